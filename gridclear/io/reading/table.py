"""A user's table once it is read: its columns, their roles, their numbers and their faults."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import DOMAINS, Floats, as_floats, format_value, outside_domain
from gridclear.errors import InputError, warn
from gridclear.io.reading import numbers
from gridclear.io.reading.options import DEFAULT_OPTIONS, ReadOptions
from gridclear.io.reading.roles import Schema, column_flag

NumberedRow = tuple[int, list[str]]  # its line, and its cells
TableColumn = Sequence[str] | NDArray[Any]  # text, or numbers from a format that has types

_log = logging.getLogger("gridclear")
_FAULTS_SHOWN = 10
_LINES_SHOWN = 1000
_SCALE = re.compile(r"[(\[].*(000|thousand|million|\b(k|m|mn|mio|cents?)\b|¢)", re.IGNORECASE)


def list_lines(lines: Sequence[int], most: int = _LINES_SHOWN) -> str:
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return ", ".join(map(str, lines[:most])) + more


@dataclass
class Table:
    name: str
    schema: Schema
    headings: list[str]
    columns: list[TableColumn]
    lines: NDArray[np.intp]
    is_comma_separated: bool = False
    place: str = "line"  # what `lines` count
    options: ReadOptions = DEFAULT_OPTIONS
    assigned: dict[str, int] = field(default_factory=dict)  # the column of each role that is in use
    faults: list[tuple[int, int, str]] = field(default_factory=list)  # row, column and why

    @cached_property
    def candidates(self) -> dict[str, list[int]]:
        return self.schema.candidates(self.headings)

    def name_row(self, row: int) -> str:
        return f"{self.place} {self.lines[row]}"

    def heading(self, role: str) -> str:
        return self.headings[self.assigned.get(role, self.candidates[role][0])].strip()

    def assign(self, role: str) -> bool:
        """Whether a column plays the role. Two that claim it are an error."""
        if role not in self.assigned and role in self.candidates:
            if len(self.candidates[role]) > 1:
                raise self.conflict_error(role, self.candidates[role])
            self.assigned[role] = self.candidates[role][0]
        return role in self.assigned

    def conflict_error(self, role: str, positions: Iterable[int]) -> InputError:
        headings = [self.headings[i].strip() for i in positions]
        return InputError(
            f"{self.name}: the columns {' and '.join(map(repr, headings))} could each be {role}. "
            f"Say which, as with {column_flag(role, headings[-1])} (columns=)."
        )

    def role_error(self, position: int, reason: str, role: str, otherwise: str = "") -> InputError:
        """The question about a column that would change the answer if it played this role."""
        heading = self.headings[position].strip()
        return InputError(
            f"{self.name}: the column {heading!r} {reason}. If it is {role}, give "
            f"{column_flag(role, heading)} (columns=); if not, "
            f"{otherwise or column_flag(role, None)}."
        )

    def unrecognised(self) -> list[int]:
        claimed = {i for positions in self.candidates.values() for i in positions}
        return [i for i in range(len(self.headings)) if i not in claimed]

    def texts(self, position: int) -> Sequence[str]:
        column = self.columns[position]
        if not isinstance(column, np.ndarray):
            return column
        values = as_floats("cell", column) if column.dtype.kind == "f" else column
        return ["" if value != value else format_value(value) for value in values.tolist()]

    def keep_rows(self, rows: NDArray[np.bool_]) -> None:
        if rows.all():
            return
        self.lines = self.lines[rows]
        self.columns = [
            column[rows]
            if isinstance(column, np.ndarray)
            else [c for c, k in zip(column, rows.tolist(), strict=True) if k]
            for column in self.columns
        ]

    def log_columns(self) -> None:
        """Log the columns in use. The command line shows this."""
        used = ", ".join(f"{role} from {self.heading(role)!r}" for role in self.assigned)
        others = [h.strip() for i, h in enumerate(self.headings) if i not in self.assigned.values()]
        rest = f"; not used: {', '.join(map(repr, others))}" if others else ""
        _log.info("%s", f"{self.name}: {used or 'no column is used'}{rest}.")

    def numbers(self, domains: Mapping[str, str]) -> dict[str, Floats]:
        """The columns that are there, NaN where empty. Faults are noted for `check`."""
        if (decimal := self.options.decimal) not in (None, *numbers.MARKS):
            raise InputError(f"The decimal mark cannot be {decimal!r}. Use . or ,")
        cells = {role: self.columns[self.assigned[role]] for role in domains if self.assign(role)}
        texts = {role: [] if isinstance(c, np.ndarray) else c for role, c in cells.items()}
        evidence = {role: numbers.evident_marks(column) for role, column in texts.items()}
        anywhere: set[str] = set().union(*evidence.values())
        parsed = {}
        for role, column in texts.items():
            marks = evidence[role] or anywhere
            if not marks and self.is_comma_separated and decimal is None:
                marks = {"."}
                if "," in "".join(column):
                    warn(
                        f"{self.name}: the comma in {next(c for c in column if ',' in c)!r} is "
                        "read as a thousands separator. If it is a decimal mark, give --decimal ,"
                    )
            mark = decimal or (next(iter(marks)) if len(marks) == 1 else None)
            parsed[role] = self._parse(role, domains[role], mark, only_mark=decimal is not None)
        return parsed

    def _parse(self, role: str, domain: str, mark: str | None, only_mark: bool) -> Floats:
        heading, cells = self.heading(role), self.columns[self.assigned[role]]
        is_fraction = DOMAINS[domain].highest <= 1
        is_share = is_fraction or domain == "quantity"
        if _SCALE.search(heading) or ("%" in heading and not is_share):
            raise InputError(
                f"{self.name}: the heading {heading!r} gives its numbers a scale. Write them as "
                f"plain amounts, under the heading {role!r}."
            )
        in_percent = is_fraction and "%" in heading
        faults: dict[int, str] = {}
        if isinstance(cells, np.ndarray):
            values, has_signs = as_floats(role, cells) / (100 if in_percent else 1), False
        else:
            values, faults = numbers.parse_column(
                cells, mark, only_mark=only_mark, in_percent=in_percent, is_share=is_share
            )
            has_signs = in_percent and "%" in "".join(cells)
        if in_percent and 0 < np.fmax.reduce(values) <= 0.01 and not has_signs:
            raise InputError(
                f"{self.name}: the heading {heading!r} says percent, but no value exceeds 1. Drop "
                "the % from the heading, or write it in the cells."
            )
        for i in np.flatnonzero(outside_domain(domain, values) & ~np.isnan(values)).tolist():
            faults[i] = (
                f"{format_value(cells[i]).strip()!r} is out of range; use {DOMAINS[domain].wanted}"
            )
        for i, fault in faults.items():
            self.add_fault(i, role, fault)
        return values

    def require_filled(self, role: str, values: Floats) -> None:
        cells = self.columns[self.assigned[role]]
        for i in np.flatnonzero(np.isnan(values)).tolist():
            if isinstance(cells, np.ndarray) or not cells[i].strip():
                self.add_fault(i, role, "is empty; give a number")

    def add_fault(self, row: int, role: str, fault: str) -> None:
        self.faults.append((row, self.assigned[role], fault))

    def valid_rows(self, among: Any = True) -> NDArray[np.bool_]:
        """The sound rows. A fault `among` the rows is an error, unless it may be skipped."""
        sound = np.broadcast_to(among, self.lines.shape).copy()
        faults = sorted(fault for fault in self.faults if sound[fault[0]])
        if not faults:
            return sound
        listed = [
            f"{self.place} {self.lines[row]}, column {self.headings[column].strip()!r}: {fault}"
            for row, column, fault in faults[:_FAULTS_SHOWN]
        ]
        if len(faults) > _FAULTS_SHOWN:
            listed.append(f"and {len(faults) - _FAULTS_SHOWN:,} more")
        bad = sorted({row for row, _, _ in faults})
        sound[bad] = False
        if not self.options.skip_bad_rows or not sound.any():
            option = " Or go on without those rows: --skip-bad-rows (skip_bad_rows=True)." * bool(
                sound.any()
            )
            raise InputError(f"Correct {self.name}: {'. '.join(listed)}.{option}")
        lines = list_lines(self.lines[bad].tolist())
        warn(
            f"{self.name}: bad rows are left out, at {self.place} {lines}. Why: "
            f"{'. '.join(listed)}."
        )
        return sound
