"""A user's table once it is split into columns: their roles, their numbers and their faults."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, warn
from gridclear.model.checks import (
    DOMAINS,
    Floats,
    Integers,
    as_floats,
    format_value,
    outside_domain,
)
from gridclear.model.demand.read_options import DEFAULT_OPTIONS, ReadOptions
from gridclear.retail.reading import numbers
from gridclear.retail.reading.packed_text import PackedText, factorize_text, select_rows
from gridclear.retail.reading.roles import Schema, column_flag

NumberedRow = tuple[int, list[str]]  # A row's line number, and its cells.
TableColumn = Sequence[str] | NDArray[Any]  # Text, or numbers if the format has types.
Mask = NDArray[np.bool_]

_NO = ("no", "n", "false", "f", "out", "out of stock", "sold out", "unavailable", "none")
_YES = ("yes", "y", "true", "t", "x", "in", "in stock", "available", "low", "low stock", "ok")
_FLAGS = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0") | {"-": ""}
_log = logging.getLogger("gridclear")
_FAULTS_SHOWN = 10
_LINES_SHOWN = 5
# This finds a multiplier in a heading, as in "Units (000s)", which would otherwise be ignored.
_SCALE = re.compile(r"[(\[].*(000|thousand|million|\b(k|m|mn|mio|cents?)\b|¢)", re.IGNORECASE)


def list_lines(lines: Sequence[int], limit: int = _LINES_SHOWN) -> str:
    """Return line numbers as text, giving only a count of those past the limit."""
    more = f" and {len(lines) - limit:,} more" if len(lines) > limit else ""
    return ", ".join(map(str, lines[:limit])) + more


@dataclass
class Table:
    """The columns of a user's table, with their roles and the faults found in their cells.

    Faults are collected as the columns are read, so that `valid_rows` can report them together.
    A row is an index into the columns, and `lines` holds the number by which the user knows it.
    """

    name: str
    schema: Schema
    headings: list[str]
    columns: list[TableColumn]
    lines: NDArray[np.intp]
    is_comma_separated: bool = False
    is_text: bool = False  # It comes from a text file, whose cells have no types.
    place: str = "line"  # The word for one of `lines`, which is "row" for a DataFrame.
    options: ReadOptions = DEFAULT_OPTIONS
    assigned: dict[str, int] = field(default_factory=dict)  # The position of each role in use.
    also_used: dict[int, str] = field(default_factory=dict)  # Roles that take several columns.
    problems: dict[int, str] = field(
        default_factory=dict
    )  # By line, why a sound row has no result.
    notes: list[str] = field(default_factory=list)  # How other tables were read for this one.
    faults: list[tuple[int, int, str]] = field(default_factory=list)  # Row, position, reason.
    files: Sequence[str] = ()  # If it was joined from several, their names, and each row's index.
    file_of_row: Integers | None = None

    @cached_property
    def candidates(self) -> dict[str, list[int]]:
        """The positions of the columns that could have each role. Callers may edit it."""
        return self.schema.candidates(self.headings)

    def name_row(self, row: int) -> str:
        """Return the words for a row in a message, such as "line 7"."""
        file = "" if self.file_of_row is None else f" of {self.files[self.file_of_row[row]]}"
        return f"{self.place} {self.lines[row]}{file}"

    def heading(self, role: str) -> str:
        """Return the heading of the column that has this role, or of its first candidate."""
        return self.headings[
            self.assigned[role] if role in self.assigned else self.candidates[role][0]
        ].strip()

    def assign(self, role: str) -> bool:
        """Give a role to its one candidate column, and return whether the role has a column.

        Several candidates are an error, unless all but one are empty.
        """
        if role not in self.assigned and role in self.candidates:
            self.prefer(role, lambda i: any(self.distinct(i)[0]))
            if len(self.candidates[role]) > 1:
                raise self.conflict_error(role, self.candidates[role])
            self.assigned[role] = self.candidates[role][0]
        return role in self.assigned

    def prefer(self, role: str, is_better: Callable[[int], object]) -> None:
        """Of a role's several candidates, keep only those that pass a test, if any does."""
        if len(found := self.candidates.get(role, ())) > 1:
            self.candidates[role] = list(filter(is_better, found)) or [*found]

    def use(self, position: int, role: str, unreadable: Mapping[int, str], fault: str) -> None:
        """Give a role to one of its several columns, and record its unreadable cells as faults."""
        self.also_used[position] = role
        self.faults += [(row, position, f"{x!r:.40} {fault}") for row, x in unreadable.items()]

    def conflict_error(self, role: str, positions: Iterable[int]) -> InputError:
        """Return the error that asks which of these columns has the role."""
        headings = [self.headings[i].strip() for i in positions]
        return InputError(
            f"{self.name}: the columns {' and '.join(map(repr, headings))} could each be {role}. "
            f"Say which, as with {column_flag(role, headings[-1])} (columns=)."
        )

    def role_error(self, position: int, reason: str, role: str, otherwise: str = "") -> InputError:
        """Return the error that asks whether a column has this role, which changes the answer.

        `reason` continues the words "the column …". `otherwise` says what to do if it does not have
        the role; by default that is to give the role no column.
        """
        heading = self.headings[position].strip()
        return InputError(
            f"{self.name}: the column {heading!r} {reason}. If it is {role}, give "
            f"{column_flag(role, heading)} (columns=); if not, "
            f"{otherwise or column_flag(role, None)}."
        )

    def unrecognised(self) -> list[int]:
        """Return the positions of the columns that are not a candidate for any role."""
        claimed = {i for positions in self.candidates.values() for i in positions}
        return [i for i in range(len(self.headings)) if i not in claimed]

    def texts(self, position: int) -> Sequence[str]:
        """Return the cells of a column as text, with a missing number as an empty string."""
        column = self.columns[position]
        if not isinstance(column, np.ndarray):
            return column
        distinct, which = np.unique(column, return_inverse=True)  # Each is formatted only once.
        values = as_floats("cell", distinct) if column.dtype.kind == "f" else distinct
        texts = ["" if math.isnan(value) else format_value(value) for value in values.tolist()]
        return np.array(texts, object)[which].tolist()

    def distinct(self, position: int) -> tuple[list[str], Integers]:
        """Return the different cells of a column, stripped, and each row's index among them."""
        codes, texts = factorize_text(self.texts(position))
        return [text.strip() for text in texts], codes

    def filled(self, position: int) -> Mask:
        """Return which cells of a column are not blank."""
        if isinstance(cells := self.columns[position], np.ndarray):
            return ~np.isnan(cells)
        if isinstance(cells, PackedText):
            return (cells.encoded != b"") & ~np.strings.isspace(cells.encoded)
        return np.array([bool(cell.strip()) for cell in cells], bool)

    def loose_numbers(self, position: int) -> tuple[Floats, dict[int, str]]:
        """Return a column as numbers, with yes as 1 and no as 0, and the text of other cells."""
        if isinstance(cells := self.columns[position], np.ndarray):
            return cells.astype(float), {}
        codes, texts = factorize_text(cells)
        texts = [_FLAGS.get(text.strip().lower(), text) for text in texts]
        values, errors = numbers.parse_leniently(texts, self.options.decimal)
        rows = np.flatnonzero(np.isin(codes, [*errors]))
        return values[codes], dict(
            zip(rows.tolist(), np.array(texts, object)[codes[rows]], strict=True)
        )

    def select(self, rows: Mask) -> "Table":
        """Return a table of only the rows that are marked."""
        (chosen := replace(self)).keep_rows(rows)
        return chosen

    def keep_rows(self, rows: NDArray[np.bool_]) -> None:
        """Drop the rows that are not marked. Recorded faults keep their old row numbers."""
        if rows.all():
            return
        self.lines = self.lines[rows]
        self.file_of_row = None if self.file_of_row is None else self.file_of_row[rows]
        self.columns = [
            cells[rows] if isinstance(cells, np.ndarray) else select_rows(cells, rows)
            for cells in self.columns
        ]

    def log_columns(self) -> None:
        """Log which column has each role and which are unused. The command line shows this."""
        roles = {i: role for role, i in self.assigned.items()} | self.also_used
        used = ", ".join(f"{role} from {self.headings[i].strip()!r}" for i, role in roles.items())
        others = [h.strip() for i, h in enumerate(self.headings) if i not in roles]
        rest = f"; not used: {', '.join(map(repr, others))}" if others else ""
        _log.info("%s", f"{self.name}: {used or 'no column is used'}{rest}.")

    def numbers(self, domains: Mapping[str, str]) -> dict[str, Floats]:
        """Return the numbers of each role in `domains` that has a column, with NaN where empty.

        A cell that is unreadable or outside its role's domain is recorded as a fault. The decimal
        mark comes from the options, or else from the column's own cells, or else from the other
        columns'. With no evidence at all, a comma-separated file has thousands after its commas.
        """
        if (decimal := self.options.decimal) not in (None, *numbers.MARKS):
            raise InputError(f"The decimal mark cannot be {decimal!r}. Use . or ,")
        cells = {role: self.columns[self.assigned[role]] for role in domains if self.assign(role)}
        texts = {role: [] if isinstance(c, np.ndarray) else c for role, c in cells.items()}
        evidence = {role: numbers.evident_marks(column) for role, column in texts.items()}
        marks_in_table: set[str] = set().union(*evidence.values())
        parsed = {}
        for role, column in texts.items():
            marks = evidence[role] or marks_in_table
            # A count of 1.200 is odd beside shop prices, even if those have decimal points.
            is_odd = role in ("capacity", "quantity") and any(
                re.search(r"(?<![\d.])\d\d+(?!\.\d{3})", "\n".join(other[:99]))
                for name, other in texts.items()
                if name != role
            )
            if "," not in marks and (is_odd or not marks) and numbers.may_be_thousands(column):
                marks = set()
            elif not marks and self.is_comma_separated and decimal is None:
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
        """Return the numbers in one role's column, and record its faults.

        `mark` is the decimal mark, if it is known. With `only_mark`, the other is never tried.
        """
        heading, cells = self.heading(role), self.columns[self.assigned[role]]
        is_fraction = DOMAINS[domain].highest <= 1
        is_share = is_fraction or domain.endswith("quantity")
        if _SCALE.search(heading) or ("%" in heading and not is_share):
            raise InputError(
                f"{self.name}: the heading {heading!r} gives its numbers a scale. Write them as "
                f"plain amounts, under the heading {role!r}."
            )
        percent = "%|percent|pct" if role == "markdown" else "%"
        in_percent = is_fraction and bool(re.search(percent, heading, re.IGNORECASE))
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
            written = format_value(cells[i]).strip()
            faults[i] = f"{written!r} is out of range; use {DOMAINS[domain].wanted}"
        for i, fault in faults.items():
            self.add_fault(i, role, fault)
        return values

    def require_filled(self, role: str, values: Floats) -> None:
        """Record a fault for each empty cell of a role, given its parsed values."""
        cells = self.columns[self.assigned[role]]
        for i in np.flatnonzero(np.isnan(values)).tolist():
            if isinstance(cells, np.ndarray) or not cells[i].strip():
                self.add_fault(i, role, "is empty; give a number")

    def add_fault(self, row: int, role: str, fault: str) -> None:
        """Record what is wrong with the cell of this row and role."""
        self.faults.append((row, self.assigned[role], fault))

    def faultless_rows(self) -> NDArray[np.bool_]:
        """Return a mask of the rows in which no fault has been found so far."""
        return ~np.isin(np.arange(len(self.lines)), [row for row, _, _ in self.faults])

    def valid_rows(self, among: NDArray[np.bool_] | bool = True) -> NDArray[np.bool_]:
        """Return a mask of the rows in `among` that have no fault.

        A fault in those rows is an error. It is only a warning if the options allow bad rows to be
        skipped and some rows remain.
        """
        is_valid = np.broadcast_to(among, self.lines.shape).copy()
        faults = sorted(fault for fault in self.faults if is_valid[fault[0]])
        if not faults:
            return is_valid
        bad = sorted({row for row, _, _ in faults})
        is_valid[bad] = False
        if self.options.skip_bad_rows and is_valid.any():
            count = "1 bad row is" if len(bad) == 1 else f"{len(bad):,} bad rows are"
            lines = f"{self.place} {list_lines(self.lines[bad].tolist())}"
            warn(f"{self.name}: {count} left out, at {lines}. Why: {self._summarise(faults)}")
            return is_valid
        reasons = ". ".join(map(self.describe_fault, faults[:_FAULTS_SHOWN])) + "."
        if len(faults) > _FAULTS_SHOWN:
            reasons += f" There are {len(faults) - _FAULTS_SHOWN:,} more."
        if is_valid.any():
            reasons += " Or go on without those rows: --skip-bad-rows (skip_bad_rows=True)."
        raise InputError(f"Correct {self.name}: {reasons}")

    def describe_fault(self, fault: tuple[int, int, str]) -> str:
        """Return the words for one of `faults`, with its line and column."""
        row, column, reason = fault
        return f"{self.name_row(row)}, column {self.headings[column].strip()!r}: {reason}"

    def _summarise(self, faults: Sequence[tuple[int, int, str]]) -> str:
        """Return the first fault of each kind, with a count of the others like it."""
        kinds = defaultdict(list)
        for fault in faults:  # Faults of one kind differ only in the text that they quote.
            kinds[fault[1], re.sub(r"'.*'|[\d.]+", "", fault[2])].append(fault)
        reasons = [
            self.describe_fault(first) + (f" (and {len(rest):,} more like it)" if rest else "")
            for first, *rest in kinds.values()
        ]
        return ". ".join(reasons[:_FAULTS_SHOWN]) + "."
