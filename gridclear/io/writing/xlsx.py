"""Saving batches of rows as an Excel workbook, in which text never runs as a formula."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridclear.core.variables import ITEMS, MONEY, PERCENT, axis_label, cf_attributes, quantity_info
from gridclear.errors import InputError
from gridclear.io.reading.numbers import ExactNumber
from gridclear.io.writing.text import Column, Columns, as_texts, count_rows, is_numeric

_SHEET_ROWS = 2**20 - 1
_MAX_FORMATTED_ROWS = 20_000
_WRAPPED = ("advice", "caveats")  # These columns hold sentences.
_NOTES = {
    "revenue_min": "Revenues are net of any salvage: the gain over salvaging all the stock.",
    "release_whole": "The advice has the figures of release_whole; the columns, of release.",
}
_CELL_LENGTH = 2**15 - 1
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def save_xlsx(batches: Iterable[Columns], path: Path) -> None:
    """Save rows to a sheet of results, with a second sheet that explains the known columns."""
    import openpyxl
    from openpyxl.cell import Cell, WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    wrapped = Alignment(wrap_text=True)

    def text_cell(text: str) -> Cell | float | None:
        """Return a cell that holds text literally, or None for empty text."""
        if isinstance(text, ExactNumber) and text == repr(text.value).removesuffix(".0"):
            return text.value  # It was a number in the user's own sheet.
        if len(text) > _CELL_LENGTH:
            raise InputError(f"A cell has {len(text):,} characters, too many for .xlsx. Use .csv.")
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda match: repr(match[0])[1:-1], text))
        cell.data_type = "s"  # It stays text even if it looks like a formula or an error.
        return cell if text else None

    def styled(value: object, **style: object) -> Cell:
        """Return a value or a cell as a cell with these style attributes."""
        cell = value if isinstance(value, Cell) else WriteOnlyCell(sheet, value)
        for key, setting in style.items():
            setattr(cell, key, setting)
        return cell

    def cells(name: str, column: Column) -> Iterable[object]:
        """Return a column's cells. NaN is left empty and infinity is text, as Excel has neither."""
        if not is_numeric(column):
            texts = map(text_cell, as_texts(column))
            return (styled(x, alignment=wrapped) for x in texts) if name in _WRAPPED else texts
        values = (x if math.isfinite(x) else None if x != x else str(x) for x in column.tolist())
        if (pattern := _number_format(name, column)) is None:
            return values
        return (styled(value, number_format=pattern) for value in values)

    def write_header(target: Any, names: Sequence[str], widths: Iterable[int]) -> None:
        """Set the widths of a sheet's columns, and add a bold, frozen row of headings."""
        target.freeze_panes = "A2"
        for k, width in enumerate(widths, start=1):
            target.column_dimensions[get_column_letter(k)].width = width + 2
        target.append([styled(text_cell(name or " "), font=Font(bold=True)) for name in names])

    n_rows, names = 0, []
    try:
        for i, batch in enumerate(batches):
            if i == 0:
                names = list(map(str, batch))
                write_header(sheet, names, map(_width, names, batch.values()))
            if (n_rows := n_rows + count_rows(batch)) > _SHEET_ROWS:
                raise InputError(
                    f"A sheet holds {_SHEET_ROWS:,} rows, too few. Use .csv or .parquet."
                )
            for row in zip(*map(cells, names, batch.values()), strict=True):
                sheet.append(row)
    except BaseException:
        sheet.close()
        raise
    if known := [name for name in names if cf_attributes(name)]:
        legend = book.create_sheet("what the columns mean")
        write_header(legend, ["column", "meaning"], [26, 70])
        for name in known:
            legend.append([name, axis_label(name)])
        for name, note in _NOTES.items():
            if name in names:
                legend.append([None, note])
    book.save(path)


def _width(name: str, column: Column) -> int:
    """Return a column's width in characters, judged from its heading and first cells."""
    texts = [] if is_numeric(column) else as_texts(column[:100])
    return min(max(10, len(name), *map(len, texts)), 90 if name in _WRAPPED else 40)


def _number_format(name: str, column: np.ndarray) -> str | None:
    """Return an Excel format that shows fewer digits, or None for the default.

    Only a sheet that is short enough for a person to read is formatted. The values are not rounded.
    """
    if len(column) > _MAX_FORMATTED_ROWS:
        return None
    units = quantity_info(name).units
    is_large = np.abs(column[np.isfinite(column)]).max(initial=0) >= 100
    if units in (MONEY, ITEMS) and is_large:
        return "#,##0.00"
    return "0.000" if units == PERCENT else None
