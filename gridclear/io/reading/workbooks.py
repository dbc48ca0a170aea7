"""The sheets of a workbook as rows of text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.io.reading.decoding import too_large
from gridclear.io.reading.numbers import exact_number
from gridclear.io.reading.table import NumberedRow


def read_sheets(name: str, content: bytes) -> dict[str, list[NumberedRow]]:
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


def _rows(sheet: Any, results: Any) -> list[NumberedRow]:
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


# The sheets of an .xls or an .ods workbook as rows of text. An error stays a bad cell.

_MOST_CELLS = limits.TABLE_BYTES // 16  # an .ods can repeat a cell a million times in a few bytes


def xls_sheets(content: bytes) -> dict[str, list[NumberedRow]]:
    xlrd = import_optional("xlrd", "spreadsheets", "Reading .xls")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map[book.xf_list[cell.xf_index].format_key]
            return exact_number(cell.value, style.format_str)
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.isoformat(sep=" ").removesuffix(" 00:00:00")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value)).upper()
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    sheets = {}
    for sheet in (sheet for sheet in book.sheets() if sheet.visibility == 0):
        rows = [list(map(text, cells)) for cells in sheet.get_rows()]
        for top, bottom, left, _ in sheet.merged_cells:
            for cells in rows[top + 1 : bottom]:  # a cell that spans rows applies to each of them
                cells[left] = rows[top][left]
        sheets[sheet.name] = list(enumerate(rows, start=1))
    return sheets


def ods_sheets(name: str, content: bytes) -> dict[str, list[NumberedRow]]:
    document = import_optional("odf.opendocument", "spreadsheets", "Reading .ods").load(
        io.BytesIO(content)
    )
    from odf.table import Table

    sheets = document.spreadsheet.getElementsByType(Table)
    return {sheet.getAttribute("name"): list(_ods_rows(name, sheet)) for sheet in sheets}


def _ods_rows(name: str, sheet: Any) -> Iterator[NumberedRow]:
    from odf.table import TableRow

    line, n_cells = 1, 0
    spanning: dict[int, tuple[str, int]] = {}  # a merged cell's text, and the line after its last
    for row in sheet.getElementsByType(TableRow):
        cells: list[str] = []
        position = 0
        for cell in (node for node in row.childNodes if hasattr(node, "attributes")):
            about = _attributes(cell)
            above, end = spanning.get(position, ("", 0))
            text = above if line < end else _ods_text(cell, about)
            repeats = int(about.get("number-columns-repeated", 1))
            if (height := int(about.get("number-rows-spanned", 1))) > 1:
                spanning[position] = (text, line + height)
            if text:
                if position + repeats > _MOST_CELLS:
                    raise too_large(name)
                cells += [""] * (position - len(cells)) + [text] * repeats
            position += repeats
        repeats = int(_attributes(row).get("number-rows-repeated", 1))
        if (n_cells := n_cells + repeats * len(cells)) > _MOST_CELLS:
            raise too_large(name)
        yield from ((line + i, list(cells)) for i in range(repeats if cells else 0))
        line += repeats


def _attributes(element: Any) -> dict[str, str]:
    # The standard's own value-type comes last, so that it wins over a program's extension.
    items = sorted(element.attributes.items(), key=lambda item: "opendocument" in item[0][0])
    return {name: value for (_, name), value in items}


def _ods_text(cell: Any, about: dict[str, str]) -> str:
    from odf import teletype

    paragraphs = (node for node in cell.childNodes if getattr(node, "tagName", "") == "text:p")
    shown, kind = "\n".join(map(teletype.extractText, paragraphs)), about.get("value-type")
    if kind in ("float", "currency", "percentage") and not shown.startswith(("#", "Err:")):
        style = "0%" if kind == "percentage" else "0" * len(shown) if shown.isdigit() else ""
        return exact_number(float(about["value"]), style)
    if kind == "boolean":
        return about["boolean-value"].upper()
    return shown or ("" if kind else about.get("formula", ""))
