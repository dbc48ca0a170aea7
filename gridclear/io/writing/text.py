"""Columns as a readable table, CSV or JSON. Each takes batches of rows, and streams."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from gridclear.core.variables import REGIMES, is_regime
from gridclear.errors import InputError

Column = NDArray[Any] | list[str]
Columns = dict[str, Any]  # a Column for each name

_ROWS_AT_ONCE = 2**15
_INFINITIES = ('"Infinity"', '"-Infinity"')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_PLAIN_NUMBER = re.compile(r"\s*[+-]?[\d.,]*(?:\d[eE][+-]?\d+)? ?%?")
_HARMLESS = re.compile(r"[\w .]*")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def count_rows(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def regime_codes(values: NDArray[Any]) -> NDArray[np.int8]:
    """Regimes as codes, with −1 where they are masked."""
    is_masked = np.isnan(values)
    if (strays := ~(is_masked | np.isin(values, range(len(REGIMES))))).any():
        raise InputError(
            f"regime holds {values[strays][0]:g}, which is the code of no regime: arithmetic has "
            "changed it. Leave it out, or choose another variable."
        )
    return np.where(is_masked, -1, values).astype(np.int8)


def with_regime_names(columns: Columns) -> Columns:
    if "regime" not in columns or not is_regime("regime", np.asarray(columns["regime"]).dtype):
        return columns
    return columns | {"regime": np.array([*REGIMES, None])[regime_codes(columns["regime"])]}


def as_texts(column: Column, missing: Any = "") -> list[str]:
    """Cells that are not numbers, such as dates, as text."""
    cells = list(column)
    if all(issubclass(kind, str) for kind in set(map(type, cells))):
        return cells
    return [missing if cell is None or cell != cell else str(cell) for cell in cells]


def write_csv(batches: Iterable[Columns], file: TextIO, *, has_header: bool = True) -> None:
    """Numbers read back exactly, NaN is an empty cell, and no text can run as a formula."""
    for i, batch in enumerate(split_batches(batches)):
        if i == 0 and has_header:
            file.write(",".join(_csv_texts(list(batch))) + "\n")
        cells = [_cells(column, _csv_texts, "", ("inf", "-inf")) for column in batch.values()]
        file.write("\n".join([*map(",".join, zip(*cells, strict=True)), ""]))


def write_json(batches: Iterable[Columns], file: TextIO) -> None:
    """A list with an object for each row. NaN is null, and infinity is the string "Infinity"."""
    separator = "\n"
    file.write("[")
    for batch in split_batches(batches):
        template = "{" + ", ".join(f"{_json_text(n).replace('%', '%%')}: %s" for n in batch) + "}"
        cells = [_cells(column, _json_texts, "null", _INFINITIES) for column in batch.values()]
        if rows := [template % row for row in zip(*cells, strict=True)]:
            file.write(separator + ",\n".join(rows))
            separator = ",\n"
    file.write("\n]\n")


def write_table(batches: Iterable[Columns], file: TextIO) -> None:
    """Aligned columns, to six significant digits."""
    template, names = "", []
    for batch in split_batches(batches):
        names = list(map(escape_controls, batch))
        cells = [format_cells(column) for column in batch.values()]
        if not cells[0]:
            continue
        if not template:
            widths = [
                max(map(len, [name, *texts])) for name, texts in zip(names, cells, strict=True)
            ]
            signs = ["" if is_numeric(column) else "-" for column in batch.values()]
            template = "  ".join(f"%{sign}{n}s" for sign, n in zip(signs, widths, strict=True))
            file.write((template % tuple(names)).rstrip() + "\n")
        file.write("".join([(template % row).rstrip() + "\n" for row in zip(*cells, strict=True)]))
    if not template:
        file.write("  ".join(names) + "\n")


def format_cells(column: Column) -> list[str]:
    if not isinstance(column, np.ndarray) or not is_numeric(column):
        return list(map(escape_controls, as_texts(column, "-")))
    if column.dtype.kind != "f":
        return list(map(str, column.tolist()))
    return [
        "-" if value != value else f"{value:.0f}" if 1e5 <= value < 1e15 else f"{value:.6g}"
        for value in column.tolist()
    ]


def split_batches(batches: Iterable[Columns]) -> Iterator[Columns]:
    """Batches cut small enough that their text takes little memory. An empty one stays."""
    for batch in batches:
        for start in range(0, max(count_rows(batch), 1), _ROWS_AT_ONCE):
            yield {name: column[start : start + _ROWS_AT_ONCE] for name, column in batch.items()}


def is_numeric(column: Column) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def _cells(
    column: Column, quote: Callable[[list[str]], list[str]], nan: str, infinities: Sequence[str]
) -> Sequence[str]:
    if not isinstance(column, np.ndarray) or not is_numeric(column):
        return quote(as_texts(column))
    if len(column) == 0:
        return []
    # orjson prints the shortest exact decimals, ten times as fast as repr.
    printed = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
    cells = printed.decode()[1:-1].split(",")
    places = (np.isnan(column), column == np.inf, column == -np.inf)
    for text, where in zip((nan, *infinities), places, strict=True):
        for i in np.flatnonzero(where).tolist():
            cells[i] = text
    return cells


def _csv_texts(texts: list[str]) -> list[str]:
    return texts if _HARMLESS.fullmatch("".join(texts)) else list(map(_csv_text, texts))


def _json_texts(texts: list[str]) -> list[str]:
    return list(map(_json_text, texts))


def _csv_text(text: str) -> str:
    if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text  # spreadsheets show what follows an apostrophe as text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json_text(text: str) -> str:
    return orjson.dumps(str(text)).decode()


def escape_controls(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
