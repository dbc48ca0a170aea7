"""Tables for a terminal. One that is too wide goes in parts, so that no number is ever broken."""

import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TextIO

from gridclear.io.writing.text import (
    Columns,
    count_rows,
    escape_controls,
    format_cells,
    is_numeric,
    split_batches,
)

_GAP = 2


class _Shown(NamedTuple):
    """A column, with its heading as the first cell."""

    cells: list[str]
    is_numeric: bool
    width: int


def write_fitted(batches: Iterable[Columns], file: TextIO, width: int) -> None:
    n_rows, names = 0, []
    for batch in split_batches(batches):
        names = list(map(escape_controls, batch))
        if count_rows(batch):
            columns = [
                _shown([name, *format_cells(column)], is_numeric(column))
                for name, column in zip(names, batch.values(), strict=True)
            ]
            for i, part in enumerate(_parts(columns, width, n_rows)):
                file.write("\n" * bool(i or n_rows) + "".join(_lines(part)))
            n_rows += count_rows(batch)
    if not n_rows:
        file.write(textwrap.fill("  ".join(names), width) + "\n")


def write_fitted_record(row: Columns, file: TextIO, width: int) -> None:
    """A single row: a line for each column."""
    names = _shown(list(map(escape_controls, row)), False, width // 2)
    values = [format_cells(column)[0] for column in row.values()]
    file.writelines(_lines([names, _shown(values, False, width - names.width - _GAP)]))


def _shown(cells: list[str], is_numeric: bool, most: int = 2**31) -> _Shown:
    """Text that is wider than `most` will wrap."""
    widest_number = max(map(len, cells[1:])) if is_numeric else 2
    return _Shown(cells, is_numeric, max(min(max(map(_width, cells)), most), widest_number))


def _parts(columns: list[_Shown], width: int, n_before: int) -> Iterator[list[_Shown]]:
    """Each starts with the first columns, if they tell the rows apart, or else with row numbers."""
    if _room(columns) <= width:
        yield columns
        return
    for n in range(1, len(columns)):
        rows = list(zip(*(column.cells for column in columns[:n]), strict=True))
        if len(set(rows)) == len(rows) and _room(columns[:n]) <= width // 2:
            keys, columns = columns[:n], columns[n:]
            break
    else:
        keys = [
            _shown(["row", *(str(n_before + i) for i in range(1, len(columns[0].cells)))], True)
        ]
    part = keys
    for whole in columns:
        column = _shown(whole.cells, whole.is_numeric, width - _room(keys) - _GAP)
        if _room([*part, column]) > width and part is not keys:
            yield part
            part = keys
        part = [*part, column]
    yield part


def _room(columns: list[_Shown]) -> int:
    return sum(column.width + _GAP for column in columns) - _GAP


def _lines(columns: list[_Shown]) -> Iterator[str]:
    for cells in zip(*(column.cells for column in columns), strict=True):
        folded = [_folded(cell, column.width) for cell, column in zip(cells, columns, strict=True)]
        for i in range(max(map(len, folded))):
            texts = []
            for lines, column in zip(folded, columns, strict=True):
                text = lines[i] if i < len(lines) else ""
                padding = " " * (column.width - _width(text))
                texts.append(padding + text if column.is_numeric else text + padding)
            yield (" " * _GAP).join(texts).rstrip() + "\n"


def _folded(text: str, width: int) -> list[str]:
    if _width(text) <= width:
        return [text]
    return textwrap.wrap(text, width if _width(text) <= len(text) else width // 2)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    spacing = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)
