"""Tables of aligned columns for a person to read, in a terminal or from a pipe.

A table that is wider than the terminal is printed in *parts*, one below another, each with some of
the columns. Text may be wrapped, but a number is never broken.
"""

import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple, TextIO

from gridclear.io.writing import text

_GAP = 2


class _TextColumn(NamedTuple):
    """A column's cells as text, after any heading, with the width to pad them to."""

    cells: Sequence[str]
    is_numeric: bool
    width: int


def write_table(batches: Iterable[text.Columns], file: TextIO, width: int | None = None) -> None:
    """Write rows as aligned columns, with numbers to six significant digits.

    With a terminal's `width`, each batch is fitted to it under its own header. Without one, as for
    a pipe, there is a single header and the first batch sets the widths of the columns.
    """
    n_rows, header = 0, ""
    columns: list[_TextColumn] = []
    for batch in text.split_batches(batches):
        names = list(map(text.escape_controls, batch))
        header = "  ".join(names)
        if not text.count_rows(batch):
            continue
        if width or not columns:
            columns = [
                _measure([name, *text.format_cells(values)], text.aligns_right(values))
                for name, values in zip(names, batch.values(), strict=True)
            ]
        else:
            columns = [
                column._replace(cells=text.format_cells(values))
                for column, values in zip(columns, batch.values(), strict=True)
            ]
        parts = map(_wrap, _split(columns, width, n_rows)) if width else [columns]
        if width and n_rows:
            file.write("\n")
        file.write("\n".join(map(_align, parts)))
        n_rows += text.count_rows(batch)
    if not n_rows:
        print(textwrap.fill(header, width) if width else header, file=file)


def write_record(row: text.Columns, file: TextIO, width: int) -> None:
    """Write a single row down the page, with a name and its value on each line."""
    names = _narrow(_measure(list(map(text.escape_controls, row))), width // 2)
    values = _measure([text.format_cells(column)[0] for column in row.values()])
    file.write(_align(_wrap([names, _narrow(values, width - names.width - _GAP)])))


def _measure(cells: list[str], is_numeric: bool = False) -> _TextColumn:
    """Return a column that is as wide as its widest cell."""
    width_of = len if "".join(cells).isascii() else _display_width
    return _TextColumn(cells, is_numeric, max(map(width_of, cells)))


def _narrow(column: _TextColumn, width: int) -> _TextColumn:
    """Limit a column to `width`, but leave room for its longest number or one wide character."""
    minimum = max(map(len, column.cells[1:])) if column.is_numeric else 2
    return column._replace(width=max(min(column.width, width), minimum))


def _split(columns: list[_TextColumn], width: int, n_before: int) -> Iterator[list[_TextColumn]]:
    """Yield the parts of a table, each of which fits in `width`.

    So that rows can be matched across parts, each part repeats the leading columns that identify a
    row. If those are too wide, it numbers the rows instead, counting on from `n_before`.
    """
    if _total_width(columns) <= width:
        yield columns
        return
    for n in range(1, len(columns)):
        rows = list(zip(*(column.cells for column in columns[:n]), strict=True))
        if len(set(rows)) == len(rows) and _total_width(columns[:n]) <= width // 2:
            keys, columns = columns[:n], columns[n:]
            break
    else:
        numbers = (str(n_before + i) for i in range(1, len(columns[0].cells)))
        keys = [_measure(["row", *numbers], is_numeric=True)]
    part = keys
    for column in columns:
        narrowed = _narrow(column, width - _total_width(keys) - _GAP)
        if _total_width([*part, narrowed]) > width and part is not keys:
            yield part
            part = keys
        part = [*part, narrowed]
    yield part


def _total_width(columns: list[_TextColumn]) -> int:
    return sum(column.width + _GAP for column in columns) - _GAP


def _wrap(columns: list[_TextColumn]) -> list[_TextColumn]:
    """Spread each row over as many lines as its cells need to fit their columns."""
    wrapped = ([_wrap_cell(cell, column.width) for cell in column.cells] for column in columns)
    lines = (line for row in zip(*wrapped, strict=True) for line in zip_longest(*row, fillvalue=""))
    pairs = zip(columns, zip(*lines, strict=True), strict=True)
    return [column._replace(cells=cells) for column, cells in pairs]


def _wrap_cell(cell: str, width: int) -> list[str]:
    """Return the lines of a cell. Half as many characters fit on each if some are double-width."""
    if _display_width(cell) <= width:
        return [cell]
    return textwrap.wrap(cell, width if _display_width(cell) <= len(cell) else width // 2)


def _align(columns: list[_TextColumn]) -> str:
    """Return the rows as lines of text, with numbers aligned right and text aligned left."""
    rows = zip(*map(_pad, columns), strict=True)
    return "\n".join(map(str.rstrip, map((" " * _GAP).join, rows))) + "\n"


def _pad(column: _TextColumn) -> list[str]:
    """Return the cells padded with spaces to the column's width on the screen."""
    cells, is_numeric, width = column
    justify = str.rjust if is_numeric else str.ljust
    if "".join(cells).isascii():  # Measuring each cell would slow down a long table.
        return [justify(cell, width) for cell in cells]
    return [justify(cell, width + len(cell) - _display_width(cell)) for cell in cells]


def _display_width(cell: str) -> int:
    """Return the width on a terminal, where an accent takes no room and a CJK character two."""
    spacing = (letter for letter in cell if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)
