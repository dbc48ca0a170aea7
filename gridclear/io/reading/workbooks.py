"""The sheets of a workbook as rows of text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from gridclear import limits
from gridclear.errors import InputError
from gridclear.io.reading.decoding import too_large
from gridclear.io.reading.numbers import exact_number
from gridclear.io.reading.other_workbooks import ods_sheets, xls_sheets
from gridclear.io.reading.table import Row


def read_sheets(name: str, content: bytes) -> dict[str, list[Row]]:
    """The visible sheets by name, the active one first."""
    try:
        if not content.startswith(b"PK"):
            return xls_sheets(content)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
                raise too_large(name)
            if "content.xml" in archive.namelist():
                return ods_sheets(name, content)
            # Only the slower way of loading sees merged cells.
            quick = not any(b"mergeCell " in archive.read(part) for part in archive.namelist())
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=quick)
            results = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets.sort(key=lambda sheet: sheet is not book.active)
            return {sheet.title: _rows(sheet, results[sheet.title]) for sheet in sheets}
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). If it is very old or encrypted, save it "
            "again as plain xlsx or CSV."
        ) from error


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # some programs record too small a size
    return iter(sheet.iter_rows())


def _rows(sheet: Any, results: Any) -> list[Row]:
    rows, has_formulas = [], False
    for number, cells in enumerate(_cells(sheet), start=1):
        rows.append((number, list(map(_text, cells))))
        has_formulas = has_formulas or any(cell.data_type == "f" for cell in cells)
    if has_formulas:
        # A formula that was never calculated stays as its text, rather than read as empty.
        for (_, texts), cells in zip(rows, _cells(results), strict=False):
            for i, cell in enumerate(cells):
                if cell.value is not None or cell.data_type != "n":
                    texts[i] = _text(cell)
    for merged in () if sheet.parent.read_only else sheet.merged_cells.ranges:
        (_, top), *below = rows[merged.min_row - 1 : merged.max_row]
        for _, texts in below:  # a cell that spans rows applies to each of them
            texts[merged.min_col - 1] = top[merged.min_col - 1]
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if cell.data_type == "f":  # an array formula is an object that holds its text
        return str(value if isinstance(value, str) else getattr(value, "text", None) or "=TABLE()")
    return exact_number(value, cell.number_format) if isinstance(value, int | float) else str(value)
