"""Reading the sheets of a workbook as numbered rows of text.

A numeric cell keeps its exact value beside its text. An error such as #DIV/0! stays as text, so
that it is reported as an invalid cell and not read as empty.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.io.decoding import too_large
from gridclear.retail.reading import opendocument
from gridclear.retail.reading.cells import typed_cell
from gridclear.retail.reading.table import NumberedRow

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet
    from xlrd.sheet import Cell as XlsCell

_NO_RESULT = "=a formula with no saved result"
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")  # It stands for one UTF-16 unit.


class _XlsxReader(ExcelReader):
    """openpyxl's reader, without its partial decoding of escapes, which cannot be finished."""

    def read_strings(self) -> None:
        if (part := self.package.find(SHARED_STRINGS)) is not None:
            with self.archive.open(part.PartName[1:]) as source:
                for _, node in iterparse(source):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()

    def load(self) -> "Workbook":
        """Read the workbook, and return it."""
        self.read()
        return self.wb


def read_sheets(name: str, content: bytes) -> dict[str, list[NumberedRow]]:
    """Return the visible sheets of an .xlsx, .xls or .ods file by name, the active one first."""
    try:
        if not content.startswith(b"PK"):
            return _xls_sheets(content)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
                raise too_large(name)
            if "content.xml" in archive.namelist():
                return opendocument.read_sheets(name, archive)
            main = b"".join(
                archive.read(p) for p in archive.namelist() if p.endswith("workbook.xml")
            )
            if b"purl.oclc.org/ooxml" in main:
                raise InputError(
                    f"{name} is a Strict Open XML workbook, which cannot be read. Save it as an "
                    "ordinary Excel workbook."
                )
            # Programs that cannot calculate save 0 for each formula, and ask Excel to recalculate.
            are_zeros_fake = bool(re.search(rb'fullCalcOnLoad="(1|true)"', main))
            # Only the slower way of loading sees merged cells.
            read_only = not any(b"mergeCell " in archive.read(part) for part in archive.namelist())
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
            book = _XlsxReader(io.BytesIO(content), read_only=read_only).load()
            results = _XlsxReader(io.BytesIO(content), read_only=True, data_only=True).load()
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets.sort(key=lambda sheet: sheet is not book.active)
            return {
                sheet.title: _xlsx_rows(sheet, results[sheet.title], are_zeros_fake)
                for sheet in sheets
            }
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). If it was cut short, fetch it again. If "
            "it is very old or encrypted, save it as plain xlsx or CSV."
        ) from error


def _xlsx_cells(sheet: "Worksheet") -> Iterator[tuple["Cell", ...]]:
    """Return an iterator over the cells of every row, whatever size the sheet declares."""
    if sheet.parent.read_only:
        sheet.reset_dimensions()  # Some programs record too small a size.
    return iter(sheet.iter_rows())


def _xlsx_rows(sheet: "Worksheet", results: "Worksheet", are_zeros_fake: bool) -> list[NumberedRow]:
    """Return a sheet's rows. `results` is the same sheet with values in place of formulas."""
    rows, has_formulas = [], False
    for number, cells in enumerate(_xlsx_cells(sheet), start=1):
        rows.append((number, list(map(_xlsx_text, cells))))
        has_formulas = has_formulas or any(cell.data_type == "f" for cell in cells)
    if has_formulas:
        # A formula that was never calculated stays as its text, rather than read as empty.
        for (_, texts), cells in zip(rows, _xlsx_cells(results), strict=False):
            for i, cell in enumerate(cells):
                is_missing = cell.value is None or (are_zeros_fake and cell.value == 0)
                if not is_missing or cell.data_type != "n":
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
    if isinstance(value, str) and "_x" in value:
        units = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
        return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return "" if value is None else typed_cell(value, cell.number_format)


def _xls_sheets(content: bytes) -> dict[str, list[NumberedRow]]:
    """Return the visible sheets of an .xls workbook by name."""
    xlrd = import_optional("xlrd", "spreadsheets", "Reading .xls")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: "XlsCell") -> str:
        """Return an .xls cell as text."""
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_TEXT:
            return cell.value or _NO_RESULT  # A cell that is really empty has another type.
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(cell.value, book.datemode)
        style = book.format_map[book.xf_list[cell.xf_index].format_key]
        return typed_cell(value, style.format_str)

    sheets, visible = {}, [sheet for sheet in book.sheets() if sheet.visibility == 0]
    # xlrd calls the active sheet "visible".
    for sheet in sorted(visible, key=lambda sheet: not sheet.sheet_visible):
        rows = [list(map(text, cells)) for cells in sheet.get_rows()]
        rows = [cells if {*cells} - {"", _NO_RESULT} else [""] * len(cells) for cells in rows]
        for top, bottom, left, _ in sheet.merged_cells:
            for cells in rows[top + 1 : bottom]:  # A merged cell applies to each of its rows.
                cells[left] = rows[top][left]
        sheets[sheet.name] = list(enumerate(rows, start=1))
    return sheets
