"""Cells that hold several numbers: `0.4; 0.6`, `80:120:5`, `40% to 80%` or `80 to 120 by 5`."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from gridclear.core.axes import make_axis
from gridclear.core.checks import DOMAINS, Floats, format_value
from gridclear.errors import InputError
from gridclear.io.reading import numbers
from gridclear.io.reading.table import Table

SPREAD = 11  # values in a range that has no step

_BETWEEN_PARTS = re.compile(r"\s*[;|]\s*|,\s+")
_WITHIN_RANGE = re.compile(
    r"\s*(?::|\b(?:to|by|step)\b|\.\.+|[–—])\s*|(?<=[\d%])\s*-\s*(?=[$€£]?[\d.])", re.IGNORECASE
)
_BARE_SHARE = re.compile(r"(?<![\d.,])0?[.,]\d+(?![\d\s]*%)")
_BARE_COMMAS = re.compile(r"[\d.%]+(,[\d.%]+)+")


def with_steps(text: str) -> str:
    """An axis in which each `low:high` has been given evenly spaced values."""
    return ",".join(
        f"{part}:n={SPREAD}" if part.count(":") == 1 else part for part in text.split(",")
    )


def read_ranges(
    table: Table, domains: Mapping[str, str], need_step: Collection[str]
) -> dict[str, list[Floats | None]]:
    """Like `Table.numbers`, with an axis for each cell, or None. Some roles must give the step."""
    decimal = table.options.decimal
    cells = {role: table.texts(table.assigned[role]) for role in domains if table.assign(role)}
    split = {role: list(map(_split, column)) for role, column in cells.items()}
    with_commas = [
        (role, row, _marks(piece, decimal), role != "capacity" and _is_list(piece, domains[role]))
        for role, rows in split.items()
        for row, parts in enumerate(rows)
        for piece in chain.from_iterable(parts)
        if _BARE_COMMAS.fullmatch(piece)
    ]
    is_settled = decimal or any(marks == [","] and not many for *_, marks, many in with_commas)
    for role, row, marks, many in with_commas:
        if many and not marks:
            split[role][row] = _split(cells[role][row].replace(",", ";"))
        elif many and not is_settled:
            remedy = f"part several with ; or, for one, give --decimal {marks[0]}"
            table.add_fault(
                row, role, f"{cells[role][row]!r} could be one number or several; {remedy}"
            )

    for role, column in cells.items():
        for row, cell in enumerate(column):
            if any("%" in part and _BARE_SHARE.search(part) for part in _BETWEEN_PARTS.split(cell)):
                table.add_fault(
                    row, role, f"{cell!r} mixes shares and percentages; write all with %"
                )

    # Every number is read as if it had a cell of its own.
    pieces = replace(table, columns=list(table.columns), faults=[])
    owners = {}
    for role, rows in split.items():
        found = [(i, text) for i, parts in enumerate(rows) for part in parts for text in part]
        found = [(i, text) for i, text in found if not text.startswith("n=")]
        owners[table.assigned[role]] = [i for i, _ in found]
        pieces.columns[table.assigned[role]] = [text for _, text in found]
    values = pieces.numbers({role: domains[role] for role in split})
    table.faults += [(owners[column][i], column, fault) for i, column, fault in pieces.faults]
    faulty = {fault[:2] for fault in table.faults}

    axes: dict[str, list[Floats | None]] = {role: [None] * len(table.lines) for role in split}
    for role, rows in split.items():
        shown = map(format_value, values[role])
        for row, parts in enumerate(rows):
            text = ", ".join(
                ":".join(piece if piece.startswith("n=") else next(shown) for piece in part)
                for part in parts
            )
            try:
                if parts and (row, table.assigned[role]) not in faulty:
                    axes[role][row] = make_axis(
                        domains[role], text if role in need_step else with_steps(text)
                    )
            except InputError as error:
                table.add_fault(row, role, str(error).removesuffix("."))
    return axes


def _split(cell: str) -> list[list[str]]:
    """A cell's parts, each a number or the two or three of a range."""
    if isinstance(cell, numbers.ExactNumber):
        return [[cell]]
    ranges = [_WITHIN_RANGE.split(part) for part in _BETWEEN_PARTS.split(cell.strip()) if part]
    # In 40-80% the sign is for both ends.
    return [
        [f"{text.removesuffix('%')}%" if text[:2] != "n=" else text for text in part]
        if any(text.endswith("%") for text in part)
        else part
        for part in ranges
    ]


def _marks(text: str, decimal: str | None) -> list[str]:
    """The decimal marks with which a text is one number."""
    options = {"only_mark": True, "in_percent": False, "is_share": True}
    marks = [decimal] if decimal in numbers.MARKS else numbers.MARKS
    return [mark for mark in marks if not numbers.parse_column([text], mark, **options)[1]]


def _is_list(text: str, domain: str) -> bool:
    """Whether commas could part values, as in 80,100 but not in 1,050 or a share of 0,6."""
    with suppress(ValueError):
        largest = max(float(part.removesuffix("%")) for part in text.split(","))
        is_within = largest / (100 if "%" in text else 1) <= DOMAINS[domain].highest
        return is_within and not re.search(r",0\d|^0,\d\d+$", text)
    return False
