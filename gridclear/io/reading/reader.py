"""The one reader of users' tables: finds the separator, the header and the columns."""

import csv
import io
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, warn
from gridclear.io import atomic_write
from gridclear.io.reading.decoding import decode, name_of, read_bytes
from gridclear.io.reading.numbers import looks_numeric
from gridclear.io.reading.options import ReadOptions
from gridclear.io.reading.roles import OptionalHeadings, Schema, column_flag
from gridclear.io.reading.summary_rows import trim
from gridclear.io.reading.table import NumberedRow, Table, TableColumn

# Where a header has one cell, the first wins: a comma in the rows below is then a decimal mark.
_DELIMITERS = ";\t|,"
_TITLE_ROWS = 100  # how far down the header may be
_TITLE_LENGTH = 2**20
_LONG_TEXT = 2**20  # past this, importing pandas pays


class _Sheet(NamedTuple):
    """One way to see a file as rows: a sheet of a workbook, or text under one separator."""

    name: str  # of the sheet, or the separator
    top: list[NumberedRow]
    rows: Callable[[], Iterator[NumberedRow]]


def read_table(source: Any, schema: Schema, options: ReadOptions) -> Table:
    """A file, by its content and not its name; standard input for `-`; or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 - Path's fails on ~name.csv
        if (read := atomic_write.inputs.get()) is not None:
            read.add(path.resolve())
        table = _read_content(name_of(path), read_bytes(path), schema, options)
    elif hasattr(source, "iloc"):
        from gridclear.io.reading.dataframes import table_of_frame

        frame = source.to_frame() if source.ndim == 1 else source
        table = table_of_frame("the DataFrame", frame, schema)
    else:
        raise InputError(f"{source!r:.60} is not a table. Give a path or a pandas DataFrame.")
    if _lacking(table.headings, schema):
        raise _no_header(table.name, [(1, table.headings)], schema)
    table.options = options
    trim(table)
    if _lacking(table.headings, schema):  # its units can rule a column out
        raise _no_header(table.name, [(1, table.headings)], schema)
    return table


def _read_content(name: str, content: bytes, schema: Schema, options: ReadOptions) -> Table:
    if content.startswith(b"PAR1"):
        from gridclear.io.reading.dataframes import read_parquet, table_of_frame

        return table_of_frame(name, read_parquet(name, content), schema)
    text = None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = _workbook_sheets(name, content)
    else:
        text = decode(
            name, content, options.encoding, lambda t: bool(_headers(_text_sheets(t), schema))
        )
        sheets = _text_sheets(text)

    try:
        headers = _headers(sheets, schema)
        if not headers:
            return _lone_column(name, sheets, schema)
        if text is None:
            sheet, at = headers[0]
            if len(headers) > 1:
                warn(f"{name} has several sheets with such a table. Only {sheet.name!r} is read.")
        else:
            sheet, at = max(headers, key=lambda h: len(h[0].top[h[1]][1]))
            if table := _long_table(name, text, sheet, at, schema, options.decimal):
                return table
        rows = list(itertools.islice(sheet.rows(), at, None))
    except csv.Error as error:
        raise InputError(
            f"{name} has a quotation mark out of place, {error}. Put quotation marks around the "
            "whole cell, and double those inside it."
        ) from None
    return _table(name, rows, schema, None if text is None else sheet.name)


def _long_table(
    name: str, text: str, sheet: _Sheet, at: int, schema: Schema, decimal: str | None
) -> Table | None:
    """The quick way, for long and regular text."""
    if len(text) < _LONG_TEXT:
        return None
    from gridclear.io.reading.dataframes import split_quickly

    line, headings = sheet.top[at]
    *title, body = text.split("\n", line)
    if not title or [row for _, row in _split(title[-1], sheet.name, False)] != [headings]:
        return None  # the header spans lines, or lines end in a lone carriage return
    is_plain = sheet.name == "," and decimal != ","  # otherwise 1.234 may be thousands
    numbers = schema.number_columns(headings) if is_plain else []
    if (columns := split_quickly(body, sheet.name, len(headings), numbers)) is None:
        return None
    lines = np.arange(line + 1, line + 1 + len(columns[0]))
    table = _without_margins(name, schema, headings, columns, lines, sheet.name)
    if not any(isinstance(column, np.ndarray) for column in columns):  # a row may be empty
        table.keep_rows(np.array(list(map(_is_filled, zip(*columns, strict=True)))))
    return table


def _lacking(headings: Sequence[str], schema: Schema) -> list[str]:
    """The roles that a header must have and does not."""
    has = set(map(schema.recognise, headings))
    named = [
        role
        for role, names in schema.named.items()
        if names and role not in has and not isinstance(names, OptionalHeadings)
    ]
    return named or min(([r for r in roles if r not in has] for roles in schema.required), key=bool)


def _is_filled(cells: Sequence[str]) -> bool:
    return bool(cells) and bool(cells[0].strip() or "".join(cells).strip())


def _workbook_sheets(path: str, content: bytes) -> list[_Sheet]:
    from gridclear.io.reading.workbooks import read_sheets

    sheets = []
    for name, all_rows in read_sheets(path, content).items():
        rows = [row for row in all_rows if _is_filled(row[1])]
        sheets.append(_Sheet(name, rows[:_TITLE_ROWS], rows.__iter__))
    return sheets


def _text_sheets(text: str) -> list[_Sheet]:
    sheets = []
    start = text[:_TITLE_LENGTH]
    for delimiter in _DELIMITERS:
        top = list(itertools.islice(_split(start, delimiter, False), _TITLE_ROWS))
        sheets.append(_Sheet(delimiter, top, partial(_split, text, delimiter, True)))
    return sheets


def _split(text: str, delimiter: str, strict: bool) -> Iterator[NumberedRow]:
    """The rows that are not empty."""
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=delimiter,
        strict=strict,
        skipinitialspace=f'{delimiter} "' in text[:_TITLE_LENGTH],
    )
    line = 1
    try:
        for cells in reader:
            if _is_filled(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise csv.Error(f"from line {line} ({error})") from None


def _headers(sheets: Sequence[_Sheet], schema: Schema) -> list[tuple[_Sheet, int]]:
    """Each sheet that has a header, and its place among the sheet's rows."""
    for required in schema.required:
        found = []
        for sheet in sheets:
            roles = (set(map(schema.recognise, row)) - {None} for _, row in sheet.top)
            fits = [bool(has) and has.issuperset(required) for has in roles]
            if any(fits):
                at = fits.index(True)
                # A title can read like the header. A row of data has numbers.
                while fits[at + 1 : at + 2] == [True] and not any(
                    map(looks_numeric, sheet.top[at + 1][1])
                ):
                    at += 1
                found.append((sheet, at))
        if found:
            return found
    return []


def _table(path: str, rows: list[NumberedRow], schema: Schema, delimiter: str | None) -> Table:
    (_, headings), *body = rows
    if not body:
        raise InputError(f"{path} has a header but no rows. Add some.")
    if delimiter is None:  # a sheet's rows end wherever their last cell is
        headings = headings + [""] * (max(len(cells) for _, cells in body) - len(headings))

    width, short = len(headings), []
    last_needed = max((max(found) for found in schema.candidates(headings).values()), default=0)
    for line, cells in body:
        if len(cells) == width:
            continue
        if _is_filled(cells[width:]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells but {width} headings. Put "
                f"quotation marks around any cell that holds {delimiter!r}."
            )
        if delimiter and len(cells) <= last_needed:
            short.append(line)
        cells[:] = (cells + [""] * width)[:width]
    if short:
        warn(
            f"{path}: {len(short):,} rows, from line {short[0]}, have fewer cells than the header. "
            "Their last columns are read as empty."
        )

    columns = list(zip(*(cells for _, cells in body), strict=True))
    lines = np.array([line for line, _ in body])
    return _without_margins(path, schema, headings, columns, lines, delimiter)


def _without_margins(
    name: str,
    schema: Schema,
    headings: list[str],
    columns: Sequence[Any],
    lines: NDArray[np.intp],
    delimiter: str | None,
) -> Table:
    """Margins, and separators at the end of each line, make columns with nothing in them."""
    kept = [i for i, heading in enumerate(headings) if heading.strip() or _is_filled(columns[i])]
    filled: list[TableColumn] = [columns[i] for i in kept]
    return Table(name, schema, [headings[i] for i in kept], filled, lines, delimiter == ",")


def _lone_column(path: str, sheets: Sequence[_Sheet], schema: Schema) -> Table:
    """One column of numbers under any heading or none, if no cell could be two numbers."""
    top = [row for sheet in sheets for row in sheet.top]
    is_other_table = any(
        schema.recognise(cell) in (*schema.required[0], *schema.named)
        for _, cells in top
        for cell in cells
    )
    if schema.lone_column and sheets and not is_other_table and not schema.named:
        filled = (
            (line, [cell for cell in cells if cell.strip()]) for line, cells in sheets[0].rows()
        )
        rows = list(itertools.dropwhile(lambda row: not looks_numeric(row[1][0]), filled))
        if rows and all(len(c) == 1 and not re.search(r"[,|\s]", c[0].strip()) for _, c in rows):
            name = schema.lone_column
            warn(f"{path} has one column, read as a sample: head it {name!r} if that is right.")
            cells = [cells[0] for _, cells in rows]
            return Table(path, schema, [name], [cells], np.array([line for line, _ in rows]), True)
    raise _no_header(path, top, schema)


def _no_header(name: str, rows: Sequence[NumberedRow], schema: Schema) -> InputError:
    needed = " or ".join(", ".join(roles) for roles in schema.required)
    if not rows:
        return InputError(f"{name} is empty. It needs a header with {needed}, and rows.")

    def likeness(row: NumberedRow) -> tuple[int, int]:
        words = [cell for cell in row[1] if cell.strip() and not looks_numeric(cell)]
        return len(set(map(schema.recognise, words)) - {None}), len(words)

    headings = [cell.strip() for cell in max(rows, key=likeness)[1] if cell.strip()]
    missing = _lacking(headings, schema)
    listed = f"Its headings are {', '.join(map(repr, headings)):.400}."
    if names := schema.named.get(missing[0]):
        return InputError(f"{name} has no column {names[0]!r} to be {missing[0]}. {listed}")
    return InputError(
        f"{name} has no column {', '.join(missing)}. {listed} It needs {needed}. Say which heading "
        f"is which, as with {column_flag(missing[0])} (columns=); the roles are "
        f"{', '.join(schema.patterns)}."
    )
