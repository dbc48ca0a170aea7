"""Reads a user's table from a file or a DataFrame, finding its separator and its header.

The modules that need pandas or a workbook library are imported only for files that need them.
"""

import csv
import glob
import io
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, warn
from gridclear.io import atomic_write
from gridclear.io.decoding import decode, name_of, read_bytes
from gridclear.model.demand.read_options import ReadOptions, check_not_url
from gridclear.retail.reading.numbers import looks_numeric
from gridclear.retail.reading.roles import OptionalHeadings, Schema, column_flag, normalise_heading
from gridclear.retail.reading.several_files import join_tables
from gridclear.retail.reading.summary_rows import drop_summary_rows
from gridclear.retail.reading.table import NumberedRow, Table, TableColumn

# Where a header has one cell, the first wins: a comma in the rows below is then a decimal mark.
_DELIMITERS = ";\t|,"
_TITLE_ROWS = 100  # The header must be among this many rows, and this many characters.
_TITLE_LENGTH = 2**20
_LONG_TEXT = 2**20  # From this many characters, pandas saves more than it takes to import.
_PERIOD_HEADING = re.compile(
    r"((w|wk|week|d|day|m|month)[\W_]*)?\d[\d\W]*|\d{4}-?w\d+"
    r"|(\d+\W)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d\W]*",
    re.IGNORECASE,
)
_RECIPE = 'see "Other layouts" in docs/estimation.md'


class _Sheet(NamedTuple):
    """One way to see a file as rows: a sheet of a workbook, or text split at one separator."""

    name: str  # The name of the sheet, or the separator.
    top: list[NumberedRow]  # The first rows, among which the header is sought.
    rows: Callable[[], Iterator[NumberedRow]]  # Returns all the rows that are not empty.


def read_table(source: Any, schema: Schema, options: ReadOptions) -> Table:
    """Return the table in a file, in standard input (`-`) or in a DataFrame.

    A file's format is recognised from its content, not its name. Titles, units and totals are left
    out. It is an error if the headings lack a role that the schema requires. A list of sources, or
    a pattern such as `sales-*.csv`, gives one table of all their rows.
    """
    if isinstance(source, str | os.PathLike) and not os.path.lexists(source):
        source = sorted(glob.glob(os.path.expanduser(source))) or source  # noqa: PTH111, PTH207
    if isinstance(source, list | tuple) and source:
        tables = [read_table(each, schema, options) for each in source]
        return join_tables(tables) if len(tables) > 1 else tables[0]
    if isinstance(source, str | os.PathLike):
        check_not_url(source)
        # Path.expanduser would raise for a file called ~name.csv.
        path = Path(os.path.expanduser(source))  # noqa: PTH111
        if (read := atomic_write.inputs.get()) is not None:
            read.add(path.resolve())  # The command's output must not overwrite this file.
        table = _read_content(name_of(path), read_bytes(path), schema, options)
    elif hasattr(source, "iloc"):
        from gridclear.retail.reading.dataframes import table_of_frame

        frame = source.to_frame() if source.ndim == 1 else source
        table = table_of_frame("the DataFrame", frame, schema)
    else:
        raise InputError(f"{source!r:.60} is not a table. Give a path or a pandas DataFrame.")
    if _missing_roles(table.headings, schema):
        raise _no_header_error(table.name, [(1, table.headings)], schema)
    table.options = options
    drop_summary_rows(table)
    if _missing_roles(table.headings, schema):  # A row of units can rule a column out.
        raise _no_header_error(table.name, [(1, table.headings)], schema)
    return table


def _read_content(name: str, content: bytes, schema: Schema, options: ReadOptions) -> Table:
    """Return the table in the bytes of a Parquet file, a workbook or delimited text."""
    if content.startswith(b"PAR1"):  # Parquet starts with these bytes.
        from gridclear.retail.reading.dataframes import read_parquet, table_of_frame

        return table_of_frame(name, read_parquet(name, content), schema)
    text = None
    if content.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    ):  # These start .xlsx or .ods, and .xls.
        sheets = _workbook_sheets(name, content)
    else:
        text = decode(name, content, options.encoding, partial(_has_header, schema))
        if re.match(
            r"\s*(<(!doctype|html|table|head|meta|\?xml)|MIME-Version)", text, re.IGNORECASE
        ):
            raise InputError(
                f"{name} is a web page or XML, whatever its name says. Open it in a spreadsheet "
                "program, and save it as xlsx or CSV."
            )
        sheets = _text_sheets(text)

    try:
        headers = _find_headers(sheets, schema)
        if not headers:
            return _read_lone_column(name, sheets, schema)
        if text is None:
            sheet, start = headers[0]
            if len(headers) > 1:
                warn(f"{name} has several sheets with such a table. Only {sheet.name!r} is read.")
        else:
            # The right separator is the one that splits the header into the most cells.
            sheet, start = max(headers, key=lambda h: len(h[0].top[h[1]][1]))
            if table := _read_long_text(name, text, sheet, start, schema, options.decimal):
                return table
        rows = list(itertools.islice(sheet.rows(), start, None))
    except csv.Error as error:
        raise InputError(
            f"{name} has a quotation mark out of place, {error}. Put quotation marks around the "
            "whole cell, and double those inside it."
        ) from None
    if text and not text.endswith(("\n", "\r")):
        _check_last_row(name, rows, schema)
    return _table_of_rows(name, rows, schema, None if text is None else sheet.name)


def _check_last_row(name: str, rows: list[NumberedRow], schema: Schema) -> None:
    """Raise if a row with no line end is the only one that stops before a column of numbers."""
    *earlier, (line, cells) = rows
    needed = max(schema.number_columns(rows[0][1]), default=0)
    if earlier and len(cells) <= needed < min(len(row) for _, row in earlier):
        raise InputError(
            f"{name} seems to be cut short: it ends within line {line}. Export it again, or "
            "complete that line."
        )


def _has_header(schema: Schema, text: str) -> bool:
    """Return whether the text has a known header, which shows that it was decoded correctly."""
    return bool(_find_headers(_text_sheets(text), schema))


def _read_long_text(
    name: str, text: str, sheet: _Sheet, start: int, schema: Schema, decimal: str | None
) -> Table | None:
    """Return the table under row `start` by way of pandas, or None for short or irregular text."""
    if len(text) < _LONG_TEXT:
        return None
    from gridclear.retail.reading.dataframes import split_with_pandas

    line, headings = sheet.top[start]
    *title, body = text.split("\n", line)
    if not title or [row for _, row in _split_rows(title[-1], sheet.name, False)] != [headings]:
        return None  # The header spans lines, or lines end in a lone carriage return.
    is_plain = sheet.name == "," and decimal != ","  # Otherwise 1.234 may mean 1234.
    numbers = schema.number_columns(headings) if is_plain else []
    if (columns := split_with_pandas(body, sheet.name, len(headings), numbers)) is None:
        return None
    lines = np.arange(line + 1, line + 1 + len(columns[0]))
    table = _table_of_columns(name, schema, headings, columns, lines, sheet.name)
    if not any(isinstance(column, np.ndarray) for column in columns):  # A row may be empty.
        table.keep_rows(np.array(list(map(_is_filled, zip(*columns, strict=True)))))
    return table


def _missing_roles(headings: Sequence[str], schema: Schema) -> list[str]:
    """Return the roles that these headings lack, or [] if they make a usable header.

    That is the first role whose named column is absent, or else what the likeliest required set
    lacks.
    """
    has = schema.candidates(headings).keys()
    written = set(map(normalise_heading, headings))
    if any(normalise_heading(name) not in written for name in schema.named.get("control", ())):
        return ["control"]  # Other roles list alternatives, but every control is needed.
    for role, names in schema.named.items():
        if names and role not in has and not isinstance(names, OptionalHeadings):
            return [role]
    missing = [[role for role in roles if role not in has] for roles in schema.required]
    return missing[0] if all(missing) else []


def _is_filled(cells: Sequence[str]) -> bool:
    """Return whether any cell is not blank. The first is tried alone, which usually suffices."""
    return bool(cells) and bool(cells[0].strip() or "".join(cells).strip())


def _workbook_sheets(path: str, content: bytes) -> list[_Sheet]:
    """Return the visible sheets of a workbook, without their empty rows."""
    from gridclear.retail.reading.workbooks import read_sheets

    sheets = []
    for name, all_rows in read_sheets(path, content).items():
        rows = [row for row in all_rows if _is_filled(row[1])]
        sheets.append(_Sheet(name, rows[:_TITLE_ROWS], rows.__iter__))
    return sheets


def _text_sheets(text: str) -> list[_Sheet]:
    """Return the text as split at each of the possible separators."""
    sheets = []
    start = text[:_TITLE_LENGTH]
    for delimiter in _DELIMITERS:
        top = list(itertools.islice(_split_rows(start, delimiter, False), _TITLE_ROWS))
        sheets.append(_Sheet(delimiter, top, partial(_split_rows, text, delimiter, True)))
    return sheets


def _split_rows(text: str, delimiter: str, strict: bool) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty. Bad quoting raises if `strict`, and else may end them."""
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


def _find_headers(sheets: Sequence[_Sheet], schema: Schema) -> list[tuple[_Sheet, int]]:
    """Return each sheet that has a header, with the header's index among its rows.

    The schema's sets of required roles are tried in order, until some sheet has one.
    """
    roles = [[set(map(schema.recognise, row)) - {None} for _, row in s.top] for s in sheets]
    for required in schema.required:
        found = []
        for sheet, roles_in_rows in zip(sheets, roles, strict=True):
            is_header = [bool(has) and has.issuperset(required) for has in roles_in_rows]
            if any(is_header):
                start = is_header.index(True)
                # A title can look like the header, so the last such row before any numbers is used.
                for i in range(start + 1, len(is_header)):
                    if not is_header[i] or any(map(looks_numeric, sheet.top[i][1])):
                        break
                    start = i
                found.append((sheet, start))
        if found:
            return found
    return []


def _table_of_rows(
    path: str, rows: list[NumberedRow], schema: Schema, delimiter: str | None
) -> Table:
    """Return the table whose header is the first row. `delimiter` is None for a workbook.

    Short rows are padded with empty cells. A row with more cells than headings is an error.
    """
    (_, headings), *body = rows
    if not body:
        raise InputError(f"{path} has a header but no rows. Add some.")
    if delimiter is None:  # The rows of a workbook end at their last filled cell.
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
    return _table_of_columns(path, schema, headings, columns, lines, delimiter)


def _table_of_columns(
    name: str,
    schema: Schema,
    headings: list[str],
    columns: Sequence[Any],
    lines: NDArray[np.intp],
    delimiter: str | None,
) -> Table:
    """Return a Table, without the empty columns that margins and trailing separators make."""
    kept = [i for i, heading in enumerate(headings) if heading.strip() or _is_filled(columns[i])]
    filled: list[TableColumn] = [columns[i] for i in kept]
    return Table(
        name, schema, [headings[i] for i in kept], filled, lines, delimiter == ",", bool(delimiter)
    )


def _read_lone_column(path: str, sheets: Sequence[_Sheet], schema: Schema) -> Table:
    """Read a file with no known header as one column of numbers, or raise if it is not that.

    A cell with a comma, a bar or a space inside might hold two numbers, and so is refused.
    """
    top = [row for sheet in sheets for row in sheet.top]
    roles = {schema.recognise(cell) for _, cells in top for cell in cells}
    if schema.lone_column and sheets and not schema.named and roles.isdisjoint(schema.required[0]):
        filled = ((line, list(filter(str.strip, cells))) for line, cells in sheets[0].rows())
        rows = []
        with suppress(
            csv.Error
        ):  # Quotation marks suggest several columns under another separator.
            rows = list(itertools.dropwhile(lambda row: not looks_numeric(row[1][0]), filled))
        if rows and all(len(c) == 1 and not re.search(r"[,|\s]", c[0].strip()) for _, c in rows):
            name = schema.lone_column
            warn(f"{path} has one column, read as a sample: head it {name!r} if that is right.")
            cells = [cells[0] for _, cells in rows]
            return Table(path, schema, [name], [cells], np.array([line for line, _ in rows]), True)
    raise _no_header_error(path, top, schema)


def _no_header_error(name: str, rows: Sequence[NumberedRow], schema: Schema) -> InputError:
    """Return the error that says what is missing from the row that is most like a header."""
    needed = " or ".join(", ".join(roles) for roles in schema.required)
    if not rows:
        return InputError(f"{name} is empty. It needs a header with {needed}, and rows.")

    def header_score(row: NumberedRow) -> tuple[int, int]:
        words = [cell for cell in row[1] if cell.strip() and not looks_numeric(cell)]
        return len(set(map(schema.recognise, words)) - {None}), len(words)

    candidates = [row for row in rows if '{"' not in "".join(row[1])] or rows  # JSON is no header.
    headings = [cell.strip() for cell in max(candidates, key=header_score)[1] if cell.strip()]
    missing = _missing_roles(headings, schema)
    listed = f"Its headings are {', '.join(map(repr, headings)):.400}."
    if names := schema.named.get(missing[0]):
        absent = next((given for given in names if given not in headings), names[0])
        return InputError(f"{name} has no column {absent!r} to be {missing[0]}. {listed}")
    cause = ""
    if sum(map(bool, map(_PERIOD_HEADING.fullmatch, headings))) >= 3:
        cause = f" It seems to have a column for each period, where a row is needed: {_RECIPE}."
    elif missing in (["price"], ["quantity"]) and "date" in schema.candidates(headings):
        cause = f" If prices and units are in two files, join them first: {_RECIPE}."
    return InputError(
        f"{name} has no column {', '.join(missing)}. {listed}{cause} It needs {needed}. Say which "
        f"heading is which, as with {column_flag(missing[0])} (columns=); the roles are "
        f"{', '.join(schema.patterns)}."
    )
