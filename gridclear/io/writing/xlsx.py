"""Saving batches of rows as an Excel workbook, in which text never runs as a formula."""

import io
import math
import re
import tempfile
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridclear.errors import InputError
from gridclear.io.typed_cells import TypedCell, has_too_many_digits
from gridclear.io.writing.text import Column, Columns, as_texts, count_rows, is_numeric
from gridclear.kernels.results import ITEMS, MONEY, PERCENT
from gridclear.model.variables import axis_label, cf_attributes, quantity_info

_SHEET_ROWS = 2**20 - 1
_SHEET_COLUMNS = 2**14
_MAX_FORMATTED_ROWS = 20_000
_WRAPPED = ("advice", "caveats", "problem")  # These columns hold sentences.
_NOTES = {
    "revenue_min": "Revenues are net of any salvage: the gain over salvaging all the stock.",
    "release_whole": "The advice has the figures of release_whole; the columns, of release.",
    "action": "Where the action is to salvage, it earns 0; the revenues are those of selling.",
}
_EMPTY_CELL = "XFD1"
_TALLEST_ROW = 409  # Excel allows this many points.
_CELL_LENGTH = 2**15 - 1  # in UTF-16 units
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_START_OF_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x000D_ as one character.


class ReportColumn(NamedTuple):
    """A column of a `Report`."""

    heading: str
    cells: Sequence[object]
    width: int  # in characters
    number_format: str | None = None  # A column without one holds text, which wraps.
    total: object = None
    is_printed: bool = True  # Only the last columns can be left off the page.


class Report(NamedTuple):
    """A sheet for a person to read and print: a table, its totals, and notes below them."""

    title: str
    columns: Sequence[ReportColumn]
    notes: Mapping[str, Sequence[str]]  # lines of text under their headings
    heading: Sequence[str] = ()  # a title and paragraphs, in rows above the table
    page_header: str = ""  # This is printed on every page, and takes no row.
    attached: Sequence["Report"] = ()  # further sheets


def save_xlsx(batches: Iterable[Columns], path: Path, report: Report | None = None) -> None:
    """Save rows to a sheet of results, with a second sheet that explains the known columns.

    A `report` comes last, so that programs find the results first, but the workbook opens at it.
    """
    import openpyxl

    held, n_rows = [], 0
    for batch in batches:  # Rows are far quicker to find than to write, so count them first.
        check_sheet_size(n_rows := n_rows + count_rows(batch), len(batch))
        held.append(batch)
    book = openpyxl.Workbook(write_only=True)
    try:
        names = _write_results(_Sheet(book, "results"), held)
        if known := [name for name in names if cf_attributes(name)]:
            legend = _Sheet(book, "what the columns mean")
            legend.write_header(["column", "meaning"], [28, 72])
            notes = [(None, note) for name, note in _NOTES.items() if name in names]
            for row in [*((name, axis_label(name)) for name in known), *notes]:
                legend.sheet.append(row)
        if report:
            for sheet in book.worksheets:  # Printing the whole workbook then starts at the report.
                sheet.print_area = _EMPTY_CELL
            opened = _Sheet(book, report.title)
            opened.sheet.sheet_view.tabSelected = True
            _write_report(opened, report)
            book.active = len(book.worksheets) - 1
            for other in report.attached:
                _write_report(_Sheet(book, other.title), other)
        for sheet in book.worksheets:
            sheet.close()
        # openpyxl leaves a file open if it cannot write it, and prints a traceback at exit.
        book.save(content := io.BytesIO())
    except BaseException as error:
        _discard(book)
        if isinstance(error, OSError):
            place = f"in the temporary folder {tempfile.gettempdir()}"
            raise OSError(f"{error.strerror or error}, {place}") from error
        raise
    path.write_bytes(content.getbuffer())


def check_sheet_size(n_rows: int, n_columns: int) -> None:
    """Raise InputError if a sheet cannot hold so many rows or columns."""
    if n_rows > _SHEET_ROWS or n_columns > _SHEET_COLUMNS:
        most = f"{_SHEET_ROWS:,} rows" if n_rows > _SHEET_ROWS else f"{_SHEET_COLUMNS:,} columns"
        raise InputError(f"A sheet holds {most}, too few. Use .csv or .parquet.")


def _discard(book: Any) -> None:
    """Close and delete the temporary files of a workbook's sheets, in whatever state they are."""
    for sheet in book.worksheets:
        for step in (sheet.close, *((w.close, w.cleanup) if (w := sheet._writer) else ())):
            with suppress(Exception):
                step()


def _escaped(text: str) -> str:
    """Return what a cell must store to show this text, or raise InputError if it is too long."""
    text = _NOT_IN_XML.sub(lambda match: repr(match[0])[1:-1], text)
    if (length := len(text.encode("utf-16-le")) // 2) > _CELL_LENGTH:
        raise InputError(
            f"A cell has {length:,} characters, counting an emoji as two, and .xlsx holds "
            f"{_CELL_LENGTH:,}. It starts {text[:20]!r}. Shorten it, or use .csv."
        )
    return _START_OF_ESCAPE.sub("_x005F_", text)


class _Sheet:
    """A sheet that is written row by row."""

    def __init__(self, book: Any, title: str) -> None:
        from openpyxl.cell import WriteOnlyCell

        self.sheet, self._book, self._new_cell = book.create_sheet(title), book, WriteOnlyCell

    def style(self, name: str, **attributes: object) -> str:
        """Define a named style, and return its name. It is far quicker to apply than its parts."""
        from openpyxl.styles import DEFAULT_FONT, NamedStyle

        if name not in self._book.named_styles:
            self._book.add_named_style(NamedStyle(name, **{"font": DEFAULT_FONT, **attributes}))
        return name

    def cell(self, value: Any, style: str | None = None) -> Any:
        """Return a cell. NaN is left empty and infinity is text, as Excel has neither."""
        number_format = None
        if isinstance(value, TypedCell) and not has_too_many_digits(value.value):
            value, number_format = value.value, value.number_format
        if isinstance(value, float) and not math.isfinite(value):
            value = None if math.isnan(value) else str(value)
        if not (isinstance(value, str) or has_too_many_digits(value) or style or number_format):
            return value
        is_text = isinstance(value, str) or has_too_many_digits(value)
        cell = self._new_cell(self.sheet, None if is_text else value)
        if is_text and value:
            # Setting `value` would find formulas and errors in text, and cut long escapes short.
            cell._value, cell.data_type = _escaped(str(value)), "s"
        if style:
            cell.style = style
        if number_format:
            cell.number_format = number_format
        return cell

    def write_header(
        self,
        names: Sequence[str],
        widths: Iterable[int],
        style: str = "",
        frozen: str = "A2",
        above: Iterable[object] = (),
    ) -> None:
        """Set the widths of the columns, and add a frozen row of headings below any cells."""
        from openpyxl.styles import Font
        from openpyxl.utils import get_column_letter

        self.sheet.freeze_panes = frozen
        for k, width in enumerate(widths, start=1):
            self.sheet.column_dimensions[get_column_letter(k)].width = width
        for cell in above:
            self.sheet.append([cell])
        style = style or self.style("bold", font=Font("Calibri", 11, bold=True))
        self.sheet.append([self.cell(name or " ", style) for name in names])


def _write_results(out: _Sheet, batches: Iterable[Columns]) -> list[str]:
    """Write the rows, and return the names of their columns."""
    from openpyxl.styles import Alignment

    def cells(name: str, column: Column) -> Iterable[object]:
        style = (
            out.style("wrapped", alignment=Alignment(wrap_text=True)) if name in _WRAPPED else None
        )
        if not is_numeric(column):
            return (out.cell(text, style) for text in as_texts(column))
        if pattern := _number_format(name, column):
            style = out.style(pattern, number_format=pattern)
        return (out.cell(value, style) for value in column.tolist())

    names = []
    for i, batch in enumerate(batches):
        if i == 0:
            names = list(map(str, batch))
            out.write_header(names, map(_width, names, batch.values()))
        for row in zip(*map(cells, names, batch.values()), strict=True):
            out.sheet.append(row)
    return names


def _write_report(out: _Sheet, report: Report) -> None:
    """Write a report with filters and frozen headings, so that it prints one page across."""
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
    from openpyxl.utils import get_column_letter

    sheet, columns, bold = out.sheet, report.columns, Font("Calibri", 11, bold=True)
    printed = [column.width for column in columns if column.is_printed]

    def lines(text: str, indent: str = "") -> list[Any]:
        return [*map(out.cell, textwrap.wrap(text, sum(printed), subsequent_indent=indent))]

    above = []
    if report.heading:
        title = out.cell(report.heading[0], out.style("title", font=Font("Calibri", 16, bold=True)))
        above = [title, *(line for text in report.heading[1:] for line in lines(text)), None]
        sheet.row_dimensions[1].height = 26
    below = []
    for name, notes in report.notes.items():
        below += [None, out.cell(name, out.style("bold", font=bold))]
        below += [line for note in notes for line in lines(note, "    ")]
    top, has_totals = len(above) + 1, any(column.total for column in columns)
    last = top + len(columns[0].cells)
    sheet.auto_filter.ref = f"A{top}:{get_column_letter(len(columns))}{last}"
    sheet.row_dimensions[top].height = 62 if report.notes else 32  # A filter's button takes a line.
    corner = f"{get_column_letter(len(printed))}{last + 2 * has_totals + len(below)}"
    _set_up_pages(sheet, f"A1:{corner}", top, report.page_header)

    def style(kind: str, column: ReportColumn, **attributes: object) -> str:
        side = "right" if column.number_format else "left"
        place = Alignment(side, "top", wrap_text=True, indent=side == "left")
        pattern = column.number_format or "General"
        return out.style(f"{kind} {pattern}", alignment=place, number_format=pattern, **attributes)

    centred = Alignment("center", "top", wrap_text=True)
    heading = out.style(
        "heading", font=bold, fill=PatternFill("solid", "DDE6F0"), alignment=centred
    )
    out.write_header(
        [c.heading for c in columns], [c.width for c in columns], heading, f"B{top + 1}", above
    )
    styles = [style("row", c, border=Border(bottom=Side("thin", "D0D0D0"))) for c in columns]
    for number, row in enumerate(zip(*(column.cells for column in columns), strict=True), top + 1):
        # Not every program makes a row tall enough for its wrapped text.
        texts = (
            (cell, c.width) for cell, c in zip(row, columns, strict=True) if isinstance(cell, str)
        )
        n_lines = max(len(textwrap.wrap(text, width - 4)) for text, width in [*texts, ("x", 9)])
        sheet.row_dimensions[number].height = min(15 * n_lines + 2, _TALLEST_ROW)
        sheet.append([*map(out.cell, row, styles)])
    if has_totals:
        sheet.append([])  # Excel would otherwise take the totals into the filter when it sorts.
        line = Border(top=Side("thin"))
        sheet.append(
            [out.cell(c.total, style("total", c, font=bold, border=line)) for c in columns]
        )
    for cell in below:
        sheet.append([cell])


def _set_up_pages(sheet: Any, area: str, header_row: int, page_header: str) -> None:
    """Make an area of a sheet print one landscape page across."""
    from openpyxl.worksheet.page import PageMargins

    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.page_setup.fitToWidth, sheet.print_area = 1, area
    sheet.print_title_rows = f"{header_row}:{header_row}"
    sheet.page_margins = PageMargins(0.4, 0.4, 0.75 if page_header else 0.5, 0.6, 0.3, 0.3)
    sheet.oddHeader.left.text = page_header.replace("&", "&&") or None
    sheet.oddFooter.right.text = "Page &P of &N"


def _width(name: str, column: Column) -> int:
    """Return a column's width in characters, judged from its heading and first cells."""
    texts = [] if is_numeric(column) else as_texts(column[:100])
    return 2 + min(max(10, len(name), *map(len, texts)), 90 if name in _WRAPPED else 40)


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
