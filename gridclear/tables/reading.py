"""The one reader of users' tables: finds the separator, the header and the columns."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gridclear.errors import InputError, warn
from gridclear.tables.numbers import looks_numeric
from gridclear.tables.table import Row, Table
from gridclear.tables.text import decode, read_bytes

# Where a header has one cell, the first wins: a comma in the rows below is then a decimal mark.
_DELIMITERS = ";\t|,"
_TITLE_ROWS = 100  # how far down the header may be
_TITLE_LENGTH = 2**20


class Schema(NamedTuple):
    """The columns of a kind of table."""

    patterns: Mapping[str, str]  # the headings of each column, in their `plain` form
    required: Sequence[Sequence[str]]  # alternatives, the likeliest first
    lone_column: str | None = None  # what a single column of bare numbers holds

    def recognise(self, heading: str) -> str | None:
        word = plain(heading)
        return next(
            (name for name, rule in self.patterns.items() if re.fullmatch(rule, word)), None
        )


class _Sheet(NamedTuple):
    """One way to see a file as rows: a sheet of a workbook, or text under one separator."""

    name: str  # of the sheet, or the separator
    top: list[Row]
    rows: Callable[[], Iterator[Row]]


def plain(heading: str) -> str:
    """A heading without its case, spacing, punctuation or bracketed units."""
    heading = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)(\([^)]*\)|\[[^]]*\])", "", heading))


def read_table(path: Path, schema: Schema, encoding: str | None = None) -> Table:
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook. Save it as plain xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    if is_workbook:
        sheets = _workbook_sheets(path, content)
    else:
        text = decode(path, content, encoding, lambda t: bool(_headers(_text_sheets(t), schema)))
        sheets = _text_sheets(text)

    try:
        headers = _headers(sheets, schema)
        if not headers:
            return _lone_column(path, sheets, schema)
        sheet, at = (
            headers[0] if is_workbook else max(headers, key=lambda h: len(h[0].top[h[1]][1]))
        )
        if is_workbook and len(headers) > 1:
            warn(f"{path} has several sheets with such a table. Only {sheet.name!r} is read.")
        rows = list(itertools.islice(sheet.rows(), at, None))
    except csv.Error as error:
        raise InputError(
            f"{path} has a quotation mark out of place, {error}. Put quotation marks around the "
            "whole cell, and double those inside it."
        ) from None
    return _table(path, rows, schema, None if is_workbook else sheet.name)


def _is_filled(cells: Sequence[str]) -> bool:
    return bool(cells) and bool(cells[0].strip() or "".join(cells).strip())


def _workbook_sheets(path: Path, content: bytes) -> list[_Sheet]:
    from gridclear.tables.workbooks import read_sheets

    sheets = []
    for name, all_rows in read_sheets(path, content).items():
        rows = [row for row in all_rows if _is_filled(row[1])]
        sheets.append(_Sheet(name, rows[:_TITLE_ROWS], rows.__iter__))
    return sheets


def _text_sheets(text: str) -> list[_Sheet]:
    sheets = []
    for delimiter in _DELIMITERS:
        top = list(itertools.islice(_split(text[:_TITLE_LENGTH], delimiter, False), _TITLE_ROWS))
        sheets.append(_Sheet(delimiter, top, partial(_split, text, delimiter, True)))
    return sheets


def _split(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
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
            fits = [set(map(schema.recognise, row)).issuperset(required) for _, row in sheet.top]
            if any(fits):
                at = fits.index(True)
                while fits[at + 1 : at + 2] == [True]:  # a title that reads like the header
                    at += 1
                found.append((sheet, at))
        if found:
            return found
    return []


def _table(path: Path, rows: list[Row], schema: Schema, delimiter: str | None) -> Table:
    (_, headings), *body = rows
    if not body:
        raise InputError(f"{path} has a header but no rows. Add some.")
    if delimiter is None:  # a sheet's rows end wherever their last cell is
        headings = headings + [""] * (max(len(cells) for _, cells in body) - len(headings))

    width, short = len(headings), []
    last_needed = max(_locate_columns(path, headings, schema).values())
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

    # Margins, and separators at the end of each line, make columns with nothing in them.
    columns = zip(headings, *(cells for _, cells in body), strict=True)
    filled = list(filter(_is_filled, columns))
    headings, lines = [column[0] for column in filled], [line for line, _ in body]
    found = _locate_columns(path, headings, schema)
    return Table(path, headings, [column[1:] for column in filled], lines, found, delimiter == ",")


def _locate_columns(path: Path, headings: Sequence[str], schema: Schema) -> dict[str, int]:
    found = {}
    names = list(map(schema.recognise, headings))
    for name in filter(None, dict.fromkeys(names)):
        candidates = [i for i, other in enumerate(names) if other == name]
        exact = [i for i in candidates if plain(headings[i]) == name]
        if len(candidates) > 1 and len(exact) != 1:
            listed = " and ".join(repr(headings[i]) for i in candidates)
            raise InputError(f"{path}: the columns {listed} could each be {name}. Rename one.")
        found[name] = (exact or candidates)[0]
    return found


def _lone_column(path: Path, sheets: Sequence[_Sheet], schema: Schema) -> Table:
    """One column of numbers under any heading or none, if no cell could be two numbers."""
    top = [row for sheet in sheets for row in sheet.top]
    is_other_table = any(schema.recognise(cell) for _, cells in top for cell in cells)
    if schema.lone_column and sheets and not is_other_table:
        filled = (
            (line, [cell for cell in cells if cell.strip()]) for line, cells in sheets[0].rows()
        )
        rows = list(itertools.dropwhile(lambda row: not looks_numeric(row[1][0]), filled))
        if rows and all(len(c) == 1 and not re.search(r"[,|\s]", c[0].strip()) for _, c in rows):
            name = schema.lone_column
            warn(f"{path} has one column, read as a sample: head it {name!r} if that is right.")
            cells = [cells[0] for _, cells in rows]
            return Table(path, [name], [cells], [line for line, _ in rows], {name: 0}, True)
    raise _no_header(path, top, schema)


def _no_header(path: Path, rows: Sequence[Row], schema: Schema) -> InputError:
    wanted = schema.required[0]
    remedy = " or ".join(", ".join(names) for names in schema.required)
    if not rows:
        return InputError(f"{path} is empty. It needs a header with {remedy}, and rows.")
    line, cells = max(rows, key=lambda row: len(set(map(schema.recognise, row[1])) & {*wanted}))
    missing = [name for name in wanted if name not in map(schema.recognise, cells)]
    return InputError(
        f"{path} has no column {', '.join(missing)}; line {line} holds {cells!r:.200}. Give it a "
        f"header with {remedy}, separated by commas, semicolons or tabs."
    )
