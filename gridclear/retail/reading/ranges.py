"""Reads cells with several numbers: `0.4; 0.6`, `80:120:5`, `40% to 80%` or `80 to 120 by 5`."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from gridclear.errors import InputError
from gridclear.model.checks import DOMAINS, Floats, format_value
from gridclear.model.coordinates import make_axis
from gridclear.retail.reading import numbers
from gridclear.retail.reading.table import Table

_DEFAULT_COUNT = 11  # A range with no step gets this many values.

# A cell is a list of parts. Each part is one number, or the two or three pieces of a range.
_Parts = list[list[str]]

_BETWEEN_PARTS = re.compile(r"\s*[;|]\s*|,\s+")
_WITHIN_RANGE = re.compile(
    r"\s*(?::|\b(?:to|by|step)\b|\.\.+|[–—])\s*|(?<=[\d%])\s*-\s*(?=[$€£]?[\d.])", re.IGNORECASE
)
_BARE_SHARE = re.compile(r"(?<![\d.,])0?[.,]\d+(?![\d\s]*%)")
_BARE_COMMAS = re.compile(r"[\d.%]+(,[\d.%]+)+")


def with_steps(text: str) -> str:
    """Return the text of an axis, with a default count added to each bare `low:high`."""
    parts = text.split(",")
    return ",".join(f"{p}:n={_DEFAULT_COUNT}" if p.count(":") == 1 else p for p in parts)


def read_ranges(
    table: Table, domains: Mapping[str, str], need_step: Collection[str]
) -> dict[str, list[Floats | None]]:
    """Return each cell's values, or None if it is empty or faulty, for the roles in `domains`.

    Faults are recorded in the table. A range in one of the roles `need_step` must give its step;
    any other gets evenly spaced values.
    """
    cells = {role: table.texts(table.assigned[role]) for role in domains if table.assign(role)}
    split = _split_cells(table, cells, domains)
    for role, column in cells.items():
        for row, cell in enumerate(column):
            if any("%" in part and _BARE_SHARE.search(part) for part in _BETWEEN_PARTS.split(cell)):
                fault = f"{cell!r} mixes shares and percentages; write all with %"
                table.add_fault(row, role, fault)
    values = _parse_pieces(table, split, domains)
    faulty = {fault[:2] for fault in table.faults}

    # Each cell is written again with plain numbers, in the syntax of an axis.
    axes: dict[str, list[Floats | None]] = {role: [None] * len(table.lines) for role in split}
    for role, rows in split.items():
        shown = map(format_value, values[role])
        for row, parts in enumerate(rows):
            text = ", ".join(
                ":".join(piece if piece.startswith("n=") else next(shown) for piece in part)
                for part in parts
            )
            text = text if role in need_step else with_steps(text)
            try:
                if parts and (row, table.assigned[role]) not in faulty:
                    axes[role][row] = make_axis(domains[role], text)
            except InputError as error:
                table.add_fault(row, role, str(error).removesuffix("."))
    return axes


def _split_cells(
    table: Table, cells: Mapping[str, Sequence[str]], domains: Mapping[str, str]
) -> dict[str, list[_Parts]]:
    """Split every cell, deciding whether a comma between digits separates two numbers.

    A text such as 80,100 could be one number or two. That is a fault, unless the decimal mark is
    given, or another cell shows that it is a comma.
    """
    split = {role: list(map(_split, column)) for role, column in cells.items()}
    ambiguous, is_mark_known = [], bool(table.options.decimal)
    for role, rows in split.items():
        for row, parts in enumerate(rows):
            for piece in filter(_BARE_COMMAS.fullmatch, chain.from_iterable(parts)):
                marks = _possible_marks(piece, table.options.decimal)
                if role == "capacity" or not _could_be_list(piece, domains[role]):
                    is_mark_known |= marks == [","]
                elif marks:
                    ambiguous.append((role, row, marks[0]))
                else:
                    rows[row] = _split(cells[role][row].replace(",", ";"))
    if not is_mark_known:
        for role, row, mark in ambiguous:
            fault = f"{cells[role][row]!r} could be one number or several"
            remedy = f"part several with ; or, for one, give --decimal {mark}"
            table.add_fault(row, role, f"{fault}; {remedy}")
    return split


def _parse_pieces(
    table: Table, split: Mapping[str, list[_Parts]], domains: Mapping[str, str]
) -> dict[str, Floats]:
    """Return all the numbers in each role's cells, in order, and record their faults.

    Each number gets a cell of its own in a scratch table, so that it is read as any other would be.
    """
    scratch = replace(table, columns=list(table.columns), faults=[])
    row_of = {}
    for role, rows in split.items():
        pieces = [(row, text) for row, parts in enumerate(rows) for text in chain(*parts)]
        pieces = [(row, text) for row, text in pieces if not text.startswith("n=")]
        row_of[table.assigned[role]] = [row for row, _ in pieces]
        scratch.columns[table.assigned[role]] = [text for _, text in pieces]
    values = scratch.numbers({role: domains[role] for role in split})
    table.faults += [(row_of[column][i], column, fault) for i, column, fault in scratch.faults]
    return values


def _split(cell: str) -> _Parts:
    """Split a cell into its parts, and each part into its pieces."""
    if isinstance(cell, numbers.ExactNumber):
        return [[cell]]
    ranges = [_WITHIN_RANGE.split(part) for part in _BETWEEN_PARTS.split(cell.strip()) if part]
    for part in ranges:
        if any(text.endswith("%") for text in part):  # In 40-80% the sign applies to both ends.
            part[:] = [t if t.startswith("n=") else t.removesuffix("%") + "%" for t in part]
    return ranges


def _possible_marks(text: str, decimal: str | None) -> list[str]:
    """Return the decimal marks with which a text reads as one number."""
    options = {"only_mark": True, "in_percent": False, "is_share": True}
    marks = [decimal] if decimal in numbers.MARKS else numbers.MARKS
    return [mark for mark in marks if not numbers.parse_column([text], mark, **options)[1]]


def _could_be_list(text: str, domain: str) -> bool:
    """Return whether commas could separate values, as in 80,100 but not 1,050 or a share 0,6."""
    with suppress(ValueError):
        largest = max(float(part.removesuffix("%")) for part in text.split(","))
        is_within = largest / (100 if "%" in text else 1) <= DOMAINS[domain].highest
        return is_within and not re.search(r",0\d|^0,\d\d+$", text)
    return False
