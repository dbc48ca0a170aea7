"""Rows that are not data: units under the header, and totals."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gridclear.core.checks import Floats
from gridclear.errors import warn
from gridclear.io.reading.numbers import CURRENCY, looks_numeric, parse_column
from gridclear.io.reading.table import Table, list_lines

_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in |per )?({CURRENCY}|%|#|-|'?000s?|thousands?|millions?|percent|cents?|units?"
    r"|pcs\.?|pieces?|items?|each|ea\.?|count|people|persons|share|dollars?|euros?|pounds?|kg|lbs?)"
    r"( ?(/|per ) ?\w+)?",
    re.IGNORECASE,
)
_FOOT, _BLOCK = 12, 10_000  # the most rows of summaries, and under one subtotal
_TOTAL = r"((grand|sub)[ -]?)?totals?|gesamt(ergebnis|summe)?|summe|totaal|totale"
# Max may be a person and All a segment, so these count only at the foot, and if the figure fits.
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "sum|all|overall": np.sum,
    "average|avg|mean|overall": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "count|n": len,
    r"sd|std|st(d|andard)\.? ?dev(iation)?|stdev": lambda values: [
        values.std(),
        values.std(ddof=1),
    ],
}


def trim(table: Table) -> None:
    is_data = np.ones(len(table.lines), bool)
    if _has_units(table):
        is_data[0] = False
        for i, column in enumerate(table.columns):
            if unit := str(column[0]).strip(" ()[]"):
                table.headings[i] += f" ({unit})"
        vars(table).pop("candidates", None)  # units can change what a heading means
    for row in _totals(table):
        is_data[row] = False
    if not is_data.all() and is_data.any():
        lines = list_lines(table.lines[~is_data].tolist())
        warn(
            f"{table.name}: totals or units are not data, and are left out: {table.place} {lines}."
        )
        table.keep_rows(is_data)


def _number_columns(table: Table) -> list[int]:
    return table.schema.number_columns(table.headings)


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
    foot = n_rows
    while foot > max(2, n_rows - _FOOT) and (foot - 1 in rows or _summaries(table, foot - 1)):
        foot -= 1
    for row in range(foot, n_rows):
        above = [i for i in range(row) if i not in rows]
        if _has_a_gap(table, row) or _sums_up(table, row, above, _summaries(table, row)):
            rows.add(row)
    if foot == n_rows and _adds_up(table):
        rows.add(n_rows - 1)
    return sorted(rows)


def _summaries(table: Table, row: int) -> list[Callable[[Floats], Any]]:
    label = _label(table, row).lower()
    if label == _label(table, row - 1).lower():
        return []
    return [how for words, how in _SUMMARIES.items() if re.match(rf"({words})\b", label)]


def _numbers(table: Table, position: int, rows: Iterable[int]) -> Floats:
    cells = [str(table.columns[position][row]) for row in rows]
    return parse_column(cells, ".", only_mark=False, in_percent=False, is_share=True)[0]


def _has_a_gap(table: Table, row: int) -> bool:
    cells = (str(table.columns[i][row]) for i in _number_columns(table))
    return not all(cell != "nan" and looks_numeric(cell) for cell in cells)


def _sums_up(
    table: Table, row: int, above: Sequence[int], summaries: Sequence[Callable[[Floats], Any]]
) -> bool:
    """Whether a figure in the row is such a summary of those above, perhaps rounded."""
    for position in _number_columns(table):
        numbers = _numbers(table, position, [*above, row])
        values, figure = numbers[:-1][~np.isnan(numbers[:-1])], numbers[-1]
        if np.isnan(figure):  # spelt in another way, so the label must do
            return True
        rounding = 0.5 if figure % 1 == 0 else 0.051
        for summary in summaries if len(values) > 1 else ():
            if np.any(np.abs(summary(values) - figure) <= rounding):
                return True
    return False


def _label(table: Table, row: int) -> str:
    """The first cell with something in it."""
    cells = (str(column[row]).strip(" :") for column in table.columns)
    return next((cell for cell in cells if cell not in ("", "nan")), "")


def _labelled_totals(table: Table, cells: Sequence[str], position: int) -> list[int]:
    """Total, or "socks Total" beside socks. A product may also be called Total Care."""
    is_product = position in table.candidates.get("product", ())
    if position > 1 and not is_product:
        return []
    distinct = {cell.strip(" :").lower(): cell for cell in dict.fromkeys(cells)}
    if not re.search(_TOTAL, "\n".join(distinct)):
        return []
    exact: set[str] = set()
    partial: set[str] = set()
    for text in distinct:
        if found := re.fullmatch(
            rf"(?:(.+) )??(?:{_TOTAL})(?:[ :]+(?:for |of )?(?P<rest>.+))?", text
        ):
            subject = found[1] or found["rest"]
            (partial if subject else exact).add(text)

    rows: list[int] = []
    counts = Counter(cells)

    def closes_a_block(row: int) -> bool:
        starts = [rows[-1] + 1 if rows else 0] + [0] * (row == len(cells) - 1)
        blocks = (sorted({*range(max(start, row - _BLOCK), row)} - {*rows}) for start in starts)
        return counts[cells[row]] == 1 and any(_sums_up(table, row, b, [np.sum]) for b in blocks)

    for row, cell in enumerate(cells):
        text = cell.strip(" :").lower()
        if text in exact or text in partial:
            is_label = is_product or _label(table, row).lower() == text
            if is_label and (
                text in exact
                or _has_a_gap(table, row)
                or _names_another(text, distinct, cells)
                or closes_a_block(row)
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
        values = _numbers(table, position, range(n_rows))
        is_sum = (
            np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-6, atol=0) and values[-1] > 0
        )
        adds_up.append(is_sum)
    return bool(adds_up) and all(adds_up)
