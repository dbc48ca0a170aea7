"""Reading the sheets of an .xlsx, .xls or .ods workbook as numbered rows of text.

A numeric cell keeps its exact value beside its text. An error such as #DIV/0! stays as text, so
that it is reported as an invalid cell and not read as empty.
"""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

import openpyxl

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.io.reading.decoding import too_large
from gridclear.io.reading.numbers import exact_number
from gridclear.io.reading.table import NumberedRow

if TYPE_CHECKING:
    from odf.element import Element
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet
    from xlrd.sheet import Cell as XlsCell

# An .ods file can repeat a cell a million times in a few bytes, so its size is no limit.
_MAX_ODS_CELLS = limits.TABLE_BYTES // 16


def read_sheets(name: str, content: bytes) -> dict[str, list[NumberedRow]]:
    """Return a workbook's sheets by name.

    Hidden sheets of .xlsx and .xls files are left out, and the active .xlsx sheet comes first.
    """
    try:
        if not content.startswith(b"PK"):
            return _xls_sheets(content)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
                raise too_large(name)
            if "content.xml" in archive.namelist():
                return _ods_sheets(name, content)
            # Only the slower way of loading sees merged cells.
            read_only = not any(b"mergeCell " in archive.read(part) for part in archive.namelist())
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=read_only)
            results = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets.sort(key=lambda sheet: sheet is not book.active)
            return {sheet.title: _xlsx_rows(sheet, results[sheet.title]) for sheet in sheets}
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). If it is very old or encrypted, save it "
            "again as plain xlsx or CSV."
        ) from error


def _xlsx_cells(sheet: "Worksheet") -> Iterator[tuple["Cell", ...]]:
    """Return an iterator over the cells of every row, whatever size the sheet declares."""
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # Some programs record too small a size.
    return iter(sheet.iter_rows())


def _xlsx_rows(sheet: "Worksheet", results: "Worksheet") -> list[NumberedRow]:
    """Return a sheet's rows. `results` is the same sheet with values in place of formulas."""
    rows, has_formulas = [], False
    for number, cells in enumerate(_xlsx_cells(sheet), start=1):
        rows.append((number, list(map(_xlsx_text, cells))))
        has_formulas = has_formulas or any(cell.data_type == "f" for cell in cells)
    if has_formulas:
        # A formula that was never calculated stays as its text, rather than read as empty.
        for (_, texts), cells in zip(rows, _xlsx_cells(results), strict=False):
            for i, cell in enumerate(cells):
                if cell.value is not None or cell.data_type != "n":
                    texts[i] = _xlsx_text(cell)
    for merged in () if sheet.parent.read_only else sheet.merged_cells.ranges:
        (_, top), *below = rows[merged.min_row - 1 : merged.max_row]
        for _, texts in below:  # A merged cell applies to each of its rows.
            texts[merged.min_col - 1] = top[merged.min_col - 1]
    return rows


def _xlsx_text(cell: "Cell") -> str:
    """Return an .xlsx cell as text."""
    value = cell.value
    if cell.data_type == "f" and not isinstance(value, str):
        return getattr(value, "text", None) or "=TABLE()"  # An array formula is an object.
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return exact_number(value, cell.number_format) if is_number else _plain_text(value)


def _plain_text(value: object) -> str:
    """Return a value that is not a number as a spreadsheet would show it, with ISO dates."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else str(value)


def _xls_sheets(content: bytes) -> dict[str, list[NumberedRow]]:
    """Return the visible sheets of an .xls workbook by name."""
    xlrd = import_optional("xlrd", "spreadsheets", "Reading .xls")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: "XlsCell") -> str:
        """Return an .xls cell as text."""
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map[book.xf_list[cell.xf_index].format_key]
            return exact_number(cell.value, style.format_str)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _plain_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return _plain_text(bool(cell.value))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    sheets = {}
    for sheet in (sheet for sheet in book.sheets() if sheet.visibility == 0):
        rows = [list(map(text, cells)) for cells in sheet.get_rows()]
        for top, bottom, left, _ in sheet.merged_cells:
            for cells in rows[top + 1 : bottom]:  # A merged cell applies to each of its rows.
                cells[left] = rows[top][left]
        sheets[sheet.name] = list(enumerate(rows, start=1))
    return sheets


def _ods_sheets(name: str, content: bytes) -> dict[str, list[NumberedRow]]:
    """Return the sheets of an .ods workbook by name."""
    opendocument = import_optional("odf.opendocument", "spreadsheets", "Reading .ods")
    from odf.table import Table

    sheets = opendocument.load(io.BytesIO(content)).spreadsheet.getElementsByType(Table)
    return {sheet.getAttribute("name"): list(_ods_rows(name, sheet)) for sheet in sheets}


def _ods_rows(name: str, sheet: "Element") -> Iterator[NumberedRow]:
    """Yield the rows that are not empty, with repeated and merged cells expanded."""
    from odf.table import TableRow

    line, n_cells = 1, 0
    # For each column, this has the text of a merged cell and the line after its last.
    spanning: dict[int, tuple[str, int]] = {}
    for row in sheet.getElementsByType(TableRow):
        cells: list[str] = []
        position = 0
        for cell in (node for node in row.childNodes if hasattr(node, "attributes")):
            attributes = _ods_attributes(cell)
            above, end = spanning.get(position, ("", 0))
            text = above if line < end else _ods_text(cell, attributes)
            repeats = int(attributes.get("number-columns-repeated", 1))
            if (height := int(attributes.get("number-rows-spanned", 1))) > 1:
                spanning[position] = (text, line + height)
            if text:
                if position + repeats > _MAX_ODS_CELLS:
                    raise too_large(name)
                cells += [""] * (position - len(cells)) + [text] * repeats
            position += repeats
        repeats = int(_ods_attributes(row).get("number-rows-repeated", 1))
        if (n_cells := n_cells + repeats * len(cells)) > _MAX_ODS_CELLS:
            raise too_large(name)
        yield from ((line + i, list(cells)) for i in range(repeats if cells else 0))
        line += repeats


def _ods_attributes(element: "Element") -> dict[str, str]:
    """Return an XML element's attributes by name, without their namespaces."""
    # The standard's own value-type comes last, so that it wins over a program's extension.
    items = sorted(element.attributes.items(), key=lambda item: "opendocument" in item[0][0])
    return {name: value for (_, name), value in items}


def _ods_text(cell: "Element", attributes: dict[str, str]) -> str:
    """Return an .ods cell as text, or its formula if that was never calculated."""
    from odf import teletype

    paragraphs = (node for node in cell.childNodes if getattr(node, "tagName", "") == "text:p")
    shown, kind = "\n".join(map(teletype.extractText, paragraphs)), attributes.get("value-type")
    if kind in ("float", "currency", "percentage") and not shown.startswith(("#", "Err:")):
        style = "0%" if kind == "percentage" else "0" * len(shown) if shown.isdigit() else ""
        return exact_number(float(attributes["value"]), style)
    if kind == "boolean":
        return attributes["boolean-value"].upper()
    return shown or ("" if kind else attributes.get("formula", ""))
