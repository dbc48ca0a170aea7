"""A user's table once it is read: its cells as text, their numbers, and their faults."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridclear.errors import InputError, warn
from gridclear.tables import numbers
from gridclear.values import DOMAINS, Floats, outside_domain

Row = tuple[int, list[str]]  # its line, and its cells

_FAULTS_SHOWN = 10
_SCALE = re.compile(r"[(\[].*(000|thousand|million|\b(k|m|mn|mio|cents?)\b|¢)", re.IGNORECASE)


@dataclass
class Table:
    path: Path
    headings: list[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    found: dict[str, int]  # the position of each of the schema's columns that is there
    is_comma_separated: bool
    _faults: list[tuple[int, int, str]] = field(default_factory=list)

    def numbers(self, domains: Mapping[str, str], decimal: str | None) -> dict[str, Floats]:
        """The columns that are there, NaN where empty. Faults are noted for `check`."""
        if decimal not in (None, *numbers.MARKS):
            raise InputError(f"The decimal mark cannot be {decimal!r}. Use . or ,")
        cells = {name: self.columns[self.found[name]] for name in domains if name in self.found}
        evidence = {name: numbers.evident_marks(column) for name, column in cells.items()}
        anywhere: set[str] = set().union(*evidence.values())
        parsed = {}
        for name, column in cells.items():
            marks = evidence[name] or anywhere
            if not marks and self.is_comma_separated and decimal is None:
                marks = {"."}
                if grouped := next((cell for cell in column if "," in cell), None):
                    warn(
                        f"{self.path}: the comma in {grouped!r} is read as a thousands separator. "
                        "If it is a decimal mark, give --decimal ,"
                    )
            mark = decimal or (next(iter(marks)) if len(marks) == 1 else None)
            parsed[name] = self._parse(name, domains[name], mark, only_mark=decimal is not None)
        return parsed

    def _parse(self, name: str, domain: str, mark: str | None, only_mark: bool) -> Floats:
        heading, cells = self.headings[self.found[name]], self.columns[self.found[name]]
        is_fraction = DOMAINS[domain].highest <= 1
        is_share = is_fraction or domain == "quantity"
        scale = _SCALE.search(heading)
        if scale or ("%" in heading and not is_share):
            raise InputError(
                f"{self.path}: the heading {heading!r} gives its numbers a scale. Write them as "
                f"plain amounts, under the heading {name!r}."
            )
        in_percent = is_fraction and "%" in heading
        values, faults = numbers.parse_column(
            cells, mark, only_mark=only_mark, in_percent=in_percent, is_share=is_share
        )
        if in_percent and 0 < np.fmax.reduce(values) <= 0.01 and "%" not in "".join(cells):
            raise InputError(
                f"{self.path}: the heading {heading!r} says percent, but no value exceeds 1. Drop "
                "the % from the heading, or write it in the cells."
            )
        for i in np.flatnonzero(outside_domain(domain, values) & ~np.isnan(values)).tolist():
            faults[i] = f"{cells[i].strip()!r} is out of range; use {DOMAINS[domain].wanted}"
        for i, fault in faults.items():
            self.note(i, name, fault)
        return values

    def require_filled(self, name: str, values: Floats) -> None:
        cells = self.columns[self.found[name]]
        for i in np.flatnonzero(np.isnan(values)).tolist():
            if not cells[i].strip():
                self.note(i, name, "is empty; give a number")

    def note(self, row: int, name: str, fault: str) -> None:
        self._faults.append((self.lines[row], self.found[name], fault))

    def check(self) -> None:
        """Raise for the faults noted so far, each with its line and column."""
        if self._faults:
            faults = sorted(self._faults)
            listed = [
                f"line {line}, column {self.headings[column].strip()!r}: {fault}"
                for line, column, fault in faults[:_FAULTS_SHOWN]
            ]
            if len(faults) > _FAULTS_SHOWN:
                listed.append(f"and {len(faults) - _FAULTS_SHOWN:,} more")
            raise InputError(f"Correct {self.path}: {'. '.join(listed)}.")
