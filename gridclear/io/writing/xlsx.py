"""Batches of rows as a workbook that can be handed on. Text stays text."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridclear.core.variables import ITEMS, MONEY, PERCENT, axis_label, cf_attributes, quantity_info
from gridclear.errors import InputError
from gridclear.io.reading.numbers import ExactNumber
from gridclear.io.writing.text import Columns, as_texts, count_rows, is_numeric

_SHEET_ROWS = 2**20 - 1
_READ_ROWS = 20_000
_PROSE = ("advice", "caveats")
_NOTES = {
    "revenue_min": "Revenues are net of any salvage: the gain over salvaging all the stock.",
    "release_whole": "The advice has the figures of release_whole; the columns, of release.",
}
_CELL_LENGTH = 2**15 - 1
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def save_xlsx(batches: Iterable[Columns], path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    wrapped = Alignment(wrap_text=True)

    def text_cell(text: str) -> Any:
        if isinstance(text, ExactNumber) and text == repr(text.value).removesuffix(".0"):
            return text.value  # it was a number in the user's own sheet
        if len(text) > _CELL_LENGTH:
            raise InputError(f"A cell has {len(text):,} characters, too many for .xlsx. Use .csv.")
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], text))
        cell.data_type = "s"  # even if it looks like a formula or an error
        return cell if text else None

    def styled(value: Any, **style: Any) -> Any:
        cell = value if hasattr(value, "data_type") else WriteOnlyCell(sheet, value)
        for key, setting in style.items():
            setattr(cell, key, setting)
        return cell

    def cells(name: str, column: Any) -> Iterable[Any]:
        if not is_numeric(column):
            found = map(text_cell, as_texts(column))
            return (styled(x, alignment=wrapped) for x in found) if name in _PROSE else found
        values = (x if math.isfinite(x) else None if x != x else str(x) for x in column.tolist())
        if (shown := _number_format(name, column)) is None:
            return values
        return (styled(value, number_format=shown) for value in values)

    def write_header(target: Any, names: Sequence[str], widths: Iterable[int]) -> None:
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
        key = book.create_sheet("what the columns mean")
        write_header(key, ["column", "meaning"], [26, 70])
        for name in known:
            key.append([name, axis_label(name)])
        for shown, note in _NOTES.items():
            if shown in names:
                key.append([None, note])
    book.save(path)


def _width(name: str, column: Any) -> int:
    texts = [] if is_numeric(column) else as_texts(column[:100])
    return min(max(10, len(name), *map(len, texts)), 90 if name in _PROSE else 40)


def _number_format(name: str, column: Any) -> str | None:
    """Fewer digits, for a sheet that is short enough for a person to read. Values stay whole."""
    if len(column) > _READ_ROWS:
        return None
    units = quantity_info(name).units
    is_large = np.abs(column[np.isfinite(column)]).max(initial=0) >= 100
    return (
        "#,##0.00"
        if units in (MONEY, ITEMS) and is_large
        else "0.000"
        if units == PERCENT
        else None
    )
