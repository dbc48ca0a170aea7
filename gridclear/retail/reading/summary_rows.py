"""Finds the rows of a table that are not data: units under the header, totals and statistics."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridclear.errors import warn
from gridclear.model.checks import Floats
from gridclear.retail.reading.numbers import CURRENCY, looks_numeric, parse_column
from gridclear.retail.reading.packed_text import mentions
from gridclear.retail.reading.table import Table, list_lines

_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in |per )?({CURRENCY}|%|#|-|'?000s?|thousands?|millions?|percent|cents?|units?"
    r"|pcs\.?|pieces?|items?|each|ea\.?|count|people|persons|share|dollars?|euros?|pounds?|kg|lbs?)"
    r"( ?(/|per ) ?\w+)?",
    re.IGNORECASE,
)
_FOOTER_ROWS = 12  # Statistics are sought only in this many rows at the bottom.
_SUBTOTAL_ROWS = 10_000  # A subtotal is checked against at most this many rows above it.
_TOTAL = r"((grand|sub)[ -]?)?totals?|gesamt(ergebnis|summe)?|summe|totaal|totale"
_Statistic = Callable[[Floats], ArrayLike]
# "Max" may be a person and "All" a segment, so these labels mark a summary only at the bottom of
# the table, and only if the row's numbers agree.
_STATISTICS: dict[str, _Statistic] = {
    "sum|all|overall": np.sum,
    "average|avg|mean|overall": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "count|n": len,
    r"sd|std|st(d|andard)\.? ?dev(iation)?|stdev": lambda x: [x.std(), x.std(ddof=1)],
}


def drop_summary_rows(table: Table) -> None:
    """Remove the rows that are not data, with a warning. Units are added to the headings."""
    if len(repeats := _repeated_headers(table)) < len(table.lines):
        table.keep_rows(~np.isin(np.arange(len(table.lines)), repeats))
    is_data = np.ones(len(table.lines), bool)
    if _has_units(table):
        is_data[0] = False
        for i, column in enumerate(table.columns):
            if unit := str(column[0]).strip(" ()[]"):
                table.headings[i] += f" ({unit})"
        vars(table).pop("candidates", None)  # Units can change what a heading means.
    is_data[_summary_rows(table)] = False
    # A survey export may follow its header with the questions, and then with a row of JSON.
    for row in range(min(2, len(is_data))):
        if all(str(column[row]).startswith('{"') for column in table.columns):
            is_data[: row + 1] = False
    if not is_data.all() and is_data.any():
        lines = list_lines(table.lines[~is_data].tolist())
        warn(
            f"{table.name}: totals or units are not data, and are left out: {table.place} {lines}."
        )
        table.keep_rows(is_data)


def _number_columns(table: Table) -> list[int]:
    return table.schema.number_columns(table.headings)


def _has_units(table: Table) -> bool:
    """Return whether the first row holds units, such as "EUR", in the columns of numbers."""
    if any(isinstance(column, np.ndarray) for column in table.columns):
        return False
    cells = [cell for i in _number_columns(table) if (cell := table.columns[i][0].strip())]
    is_unit = (_UNIT.fullmatch(c) and (not looks_numeric(c) or "000" in c) for c in cells)
    return bool({*cells} - {"-"}) and all(is_unit)


def _repeated_headers(table: Table) -> list[int]:
    """Return the rows that repeat the headings, as where files were put end to end."""
    columns = [(table.headings[i].strip(), table.columns[i]) for i in _number_columns(table)]
    if not columns or any(isinstance(cells, np.ndarray) for _, cells in columns):
        return []
    rows = (row for row, cell in enumerate(columns[0][1]) if columns[0][0] in cell)
    return [row for row in rows if all(c[row].strip(" \ufeff") == h for h, c in columns)]


def _summary_rows(table: Table) -> list[int]:
    """Return the rows labelled as totals, the statistics at the bottom, and an unlabelled total."""
    rows: set[int] = set()
    n_rows = len(table.lines)
    for position, column in enumerate(table.columns):
        if not isinstance(column, np.ndarray):
            rows.update(_labelled_totals(table, column, position))
    footer = n_rows
    while footer > max(2, n_rows - _FOOTER_ROWS):
        if footer - 1 not in rows and not _named_statistics(table, footer - 1):
            break
        footer -= 1
    for row in range(footer, n_rows):
        above = [i for i in range(row) if i not in rows]
        statistics = _named_statistics(table, row)
        if _lacks_a_number(table, row) or _matches_statistic(table, row, above, statistics):
            rows.add(row)
    if footer == n_rows and _ends_with_unlabelled_total(table):
        rows.add(n_rows - 1)
    return sorted(rows)


def _named_statistics(table: Table, row: int) -> list[_Statistic]:
    """Return the statistics that a row's label could name, unless the row above has it too."""
    label = _label(table, row).lower()
    if label == _label(table, row - 1).lower():
        return []
    return [func for words, func in _STATISTICS.items() if re.match(rf"({words})\b", label)]


def _numbers(table: Table, position: int, rows: Iterable[int]) -> Floats:
    """Return the numbers in these rows of a column, with NaN where a cell cannot be read."""
    cells = [str(table.columns[position][row]) for row in rows]
    return parse_column(cells, ".", only_mark=False, in_percent=False, is_share=True)[0]


def _lacks_a_number(table: Table, row: int) -> bool:
    """Return whether the row has no number in a column that needs one, as summaries often do."""
    cells = (str(table.columns[i][row]) for i in _number_columns(table))
    return not all(cell != "nan" and looks_numeric(cell) for cell in cells)


def _matches_statistic(
    table: Table, row: int, above: Sequence[int], statistics: Sequence[_Statistic]
) -> bool:
    """Return whether a number in the row is such a statistic of the rows `above`, rounded."""
    for position in _number_columns(table):
        numbers = _numbers(table, position, [*above, row])
        values, figure = numbers[:-1][~np.isnan(numbers[:-1])], numbers[-1]
        if np.isnan(figure):  # The number cannot be checked, so the label is trusted.
            return True
        rounding = 0.5 if figure % 1 == 0 else 0.051
        errors = (np.abs(np.subtract(statistic(values), figure)) for statistic in statistics)
        if len(values) > 1 and any(np.any(error <= rounding) for error in errors):
            return True
    return False


def _label(table: Table, row: int) -> str:
    """Return the first cell of a row that is not empty."""
    cells = (str(column[row]).strip(" :") for column in table.columns)
    return next((cell for cell in cells if cell not in ("", "nan")), "")


def _labelled_totals(table: Table, cells: Sequence[str], position: int) -> list[int]:
    """Return the rows that this column labels as totals.

    A bare "Total" is enough. A longer label could be a product, such as "Total Care", so it needs
    more evidence: the row lacks a number; or the label appears once and names another, as "socks
    Total" does; or it appears once and the row adds up those above.
    """
    is_label = any(position in table.candidates.get(role, ()) for role in ("product", "store"))
    if not (
        (position <= 1 or is_label) and mentions(cells, ("total", "totaal", "gesamt", "summe"))
    ):
        return []
    distinct = {cell.strip(" :").lower(): cell for cell in dict.fromkeys(cells)}
    pattern = re.compile(rf"(?:(.+) )??(?:{_TOTAL})(?:[ :]+(?:for |of )?(?P<rest>.+))?")
    matches = {text: match for text in distinct if (match := pattern.fullmatch(text))}
    rows: list[int] = []
    counts = Counter(cells)

    def is_sum_of_group(row: int) -> bool:
        """Return whether the row adds up the rows since the previous total."""
        starts = [rows[-1] + 1 if rows else 0]
        if row == len(cells) - 1:  # The last row may be a grand total.
            starts.append(0)
        ranges = (range(max(start, row - _SUBTOTAL_ROWS), row) for start in starts)
        groups = (sorted({*above} - {*rows}) for above in ranges)
        return any(_matches_statistic(table, row, group, [np.sum]) for group in groups)

    for row, cell in enumerate(cells):
        text = cell.strip(" :").lower()
        if text not in matches or not (is_label or _label(table, row).lower() == text):
            continue
        subject = re.sub(rf"\b({_TOTAL})\b( for| of)?", "", text).strip(" :")
        is_bare = not (matches[text][1] or matches[text]["rest"])
        if (
            is_bare
            or _lacks_a_number(table, row)
            or (subject in distinct and counts[distinct[text]] == 1)
            or (counts[cell] == 1 and is_sum_of_group(row))
        ):
            rows.append(row)
    # If most rows look like totals, then they are the data.
    return rows if 2 * len(rows) <= len(cells) else []


def _ends_with_unlabelled_total(table: Table) -> bool:
    """Return whether the last row has a blank cell, and its numbers add up the rows above."""

    def is_blank(position: int, row: int) -> bool:
        return str(table.columns[position][row]).strip() in ("", "nan")

    n_rows, width = len(table.lines), len(table.columns)
    if n_rows < 3 or not any(is_blank(i, -1) and not is_blank(i, -2) for i in range(width)):
        return False
    adds_up = []
    for position in (i for i in _number_columns(table) if not is_blank(i, -1)):
        values = _numbers(table, position, range(n_rows))
        total = np.nansum(values[:-1])
        adds_up.append(values[-1] > 0 and np.isclose(values[-1], total, rtol=1e-6, atol=0))
    return bool(adds_up) and all(adds_up)
