"""Rows that are not data: units under the header, and totals."""

import re
from collections.abc import Sequence

import numpy as np

from gridclear.errors import warn
from gridclear.tables.numbers import CURRENCY, looks_numeric, parse_column
from gridclear.tables.table import Table, list_lines

_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in |per )?({CURRENCY}|%|#|-|'?000s?|thousands?|millions?|percent|cents?|units?"
    r"|pcs\.?|pieces?|items?|each|ea\.?|count|people|persons|share|dollars?|euros?|pounds?|kg|lbs?)"
    r"( ?(/|per ) ?\w+)?",
    re.IGNORECASE,
)
_TOTAL = r"((grand|sub)[ -]?)?totals?|gesamt|summe|totaal|totale"
_SUMMARY = r"sum|average|avg|mean|median|min|max|count|all|overall"  # only at the foot


def trim(table: Table) -> None:
    is_data = np.ones(len(table.lines), bool)
    if _has_units(table):
        is_data[0] = False
        for i, column in enumerate(table.columns):
            if unit := str(column[0]).strip(" ()[]"):
                table.headings[i] += f" ({unit})"
        del table.claims  # units can change what a heading means
    for row in _totals(table):
        is_data[row] = False
    if not is_data.all() and is_data.any():
        lines = list_lines(table.lines[~is_data].tolist())
        warn(
            f"{table.name}: totals or units are not data, and are left out: {table.place} {lines}."
        )
        table.keep(is_data)


def _number_columns(table: Table) -> list[int]:
    text_roles = ("product", "demand")
    return [
        i for role, positions in table.claims.items() if role not in text_roles for i in positions
    ]


def _has_units(table: Table) -> bool:
    if any(isinstance(column, np.ndarray) for column in table.columns):
        return False
    cells = [cell for i in _number_columns(table) if (cell := table.columns[i][0].strip())]
    return bool({*cells} - {"-"}) and all(map(_UNIT.fullmatch, cells))


def _totals(table: Table) -> list[int]:
    """Rows that call themselves totals, and a last row with no label that adds up the others."""
    rows: set[int] = set()
    n_rows = len(table.lines)
    for position, column in enumerate(table.columns):
        if not isinstance(column, np.ndarray):
            rows.update(_labelled_totals(table, column, position))
    last = n_rows - 1
    while last > 0 and (last in rows or re.fullmatch(_SUMMARY, _label(table, last), re.IGNORECASE)):
        rows.add(last)
        last -= 1
    if last == n_rows - 1 and _adds_up(table):
        rows.add(last)
    return sorted(rows)


def _label(table: Table, row: int) -> str:
    """The first cell with something in it."""
    cells = (str(column[row]).strip(" :") for column in table.columns)
    return next((cell for cell in cells if cell not in ("", "nan")), "")


def _labelled_totals(table: Table, cells: Sequence[str], position: int) -> list[int]:
    """Total, or "socks Total" beside socks. A product may also be called Total Care."""
    is_product = position in table.claims.get("product", ())
    if position > 1 and not is_product:
        return []
    distinct = {cell.strip(" :").lower(): cell for cell in set(cells)}
    if not re.search(_TOTAL, "\n".join(distinct)):
        return []
    exact: set[str] = set()
    partial: set[str] = set()
    for text in distinct:
        if found := re.fullmatch(
            rf"(?:(.+) )?(?:{_TOTAL})(?:[ :]+(?:for |of )?(?P<rest>.+))?", text
        ):
            subject = found[1] or found["rest"]
            (partial if subject else exact).add(text)

    def has_a_gap(row: int) -> bool:
        return any(not looks_numeric(str(table.columns[i][row])) for i in _number_columns(table))

    rows = []
    for row, cell in enumerate(cells):
        text = cell.strip(" :").lower()
        if text in exact or text in partial:
            is_label = is_product or _label(table, row).lower() == text
            if is_label and (
                text in exact or has_a_gap(row) or _names_another(text, distinct, cells)
            ):
                rows.append(row)
    return rows if 2 * len(rows) <= len(cells) else []


def _names_another(text: str, labels: dict[str, str], cells: Sequence[str]) -> bool:
    """A spreadsheet's subtotal stands once, and is named after a product."""
    subject = re.sub(rf"\b({_TOTAL})\b( for| of)?", "", text).strip(" :")
    return subject in labels and list(cells).count(labels[text]) == 1


def _adds_up(table: Table) -> bool:
    def is_blank(position: int, row: int) -> bool:
        return str(table.columns[position][row]).strip() in ("", "nan")

    n_rows, width = len(table.lines), len(table.columns)
    if n_rows < 3 or not any(is_blank(i, -1) and not is_blank(i, -2) for i in range(width)):
        return False
    adds_up = []
    for position in (i for i in _number_columns(table) if not is_blank(i, -1)):
        options = {"only_mark": False, "in_percent": False, "is_share": True}
        values = parse_column(table.texts(position), ".", **options)[0]
        is_sum = (
            np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-6, atol=0) and values[-1] > 0
        )
        adds_up.append(is_sum)
    return bool(adds_up) and all(adds_up)
