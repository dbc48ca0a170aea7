"""Formatting cells as text, and writing rows as CSV or JSON.

A *batch* is some rows of a table, as a dictionary of equally long columns. Every writer takes an
iterable of batches, so that a large table is never in memory at once.

A *mixed* column, as in a pivoted table, has cells of several types. Each is a column of one row.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TextIO, TypeGuard

import numpy as np
import orjson
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.kernels.results import REGIMES
from gridclear.model.variables import is_regime

Column = NDArray[Any] | list[str]
Columns = dict[str, Any]  # Each value is a Column.

_BATCH_ROWS = 2**15
_INFINITIES = ('"Infinity"', '"-Infinity"')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_PLAIN_NUMBER = re.compile(r"\s*[+-]?[\d.,]*(?:\d[eE][+-]?\d+)? ?%?")
_HARMLESS = re.compile(r"[\w .]*")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def count_rows(columns: Columns) -> int:
    """Return the number of rows in a batch."""
    return len(next(iter(columns.values())))


def regime_codes(values: NDArray[Any]) -> NDArray[np.int8]:
    """Return regimes as int8 codes, with −1 where they are masked. Raise for any other value."""
    is_masked = np.isnan(values)
    if (is_unknown := ~(is_masked | np.isin(values, range(len(REGIMES))))).any():
        raise InputError(
            f"regime holds {values[is_unknown][0]:g}, which is the code of no regime: arithmetic "
            "has changed it. Leave it out, or choose another variable."
        )
    return np.where(is_masked, -1, values).astype(np.int8)


def with_regime_names(columns: Columns) -> Columns:
    """Return the columns with the codes in `regime`, if any, replaced by their names."""
    if "regime" not in columns or not is_regime("regime", np.asarray(columns["regime"]).dtype):
        return columns
    return columns | {"regime": np.array([*REGIMES, None])[regime_codes(columns["regime"])]}


def as_texts(column: Column, missing: str | None = "") -> list[Any]:
    """Return cells that are not numbers, such as dates, as text, with `missing` for None or NaN."""
    cells = list(column)
    if all(issubclass(kind, str) for kind in set(map(type, cells))):
        return cells
    return [missing if cell is None or cell != cell else str(cell) for cell in cells]


def write_csv(batches: Iterable[Columns], file: TextIO, *, has_header: bool = True) -> None:
    """Write CSV in which numbers read back exactly, NaN is empty and no text runs as a formula."""
    for i, batch in enumerate(split_batches(batches)):
        if i == 0 and has_header:
            file.write(",".join(_csv_texts(list(batch))) + "\n")
        cells = [_exact_cells(column, _csv_texts, "", ("inf", "-inf")) for column in batch.values()]
        if len(cells) == 1:  # Readers would drop a blank line.
            cells = [[cell or '""' for cell in cells[0]]]
        file.write("\n".join([*map(",".join, zip(*cells, strict=True)), ""]))


def write_json(batches: Iterable[Columns], file: TextIO) -> None:
    """Write a list with an object for each row. NaN is null and infinity is "Infinity"."""
    separator = "\n"
    file.write("[")
    for batch in split_batches(batches):
        keys = (key.replace("%", "%%") for key in _json_texts(batch))
        template = "{" + ", ".join(f"{key}: %s" for key in keys) + "}"
        cells = [_exact_cells(each, _json_texts, "null", _INFINITIES) for each in batch.values()]
        if rows := [template % row for row in zip(*cells, strict=True)]:
            file.write(separator + ",\n".join(rows))
            separator = ",\n"
    file.write("\n]\n")


def format_cells(column: Column) -> list[str]:
    """Return cells as text for reading: floats to six digits, and "-" for a missing value.

    The metadata of a column's type may give a number of `decimals` in place of the six digits.
    """
    if is_mixed(column):
        return [format_cells(cell)[0] for cell in column]
    if not is_numeric(column):
        texts = as_texts(column, "-")
        return list(map(escape_controls, texts)) if _CONTROL.search("".join(texts)) else texts
    if column.dtype.kind != "f":
        return list(map(str, column.tolist()))
    if (decimals := dict(column.dtype.metadata or ()).get("decimals")) is not None:
        return ["-" if value != value else f"{value:.{decimals}f}" for value in column.tolist()]
    return [
        "-" if value != value else f"{value:.0f}" if 1e5 <= value < 1e15 else f"{value:.6g}"
        for value in column.tolist()
    ]


def split_batches(batches: Iterable[Columns]) -> Iterator[Columns]:
    """Yield batches small enough that their text takes little memory. An empty batch is kept."""
    for batch in batches:
        for start in range(0, max(count_rows(batch), 1), _BATCH_ROWS):
            yield {name: column[start : start + _BATCH_ROWS] for name, column in batch.items()}


def is_numeric(column: Column) -> TypeGuard[np.ndarray]:
    """Return whether a column is an array of floats or integers."""
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def is_mixed(column: Any) -> TypeGuard[Sequence[np.ndarray]]:
    """Return whether each cell of a column is an array with its own type."""
    return len(column) > 0 and isinstance(column[0], np.ndarray)


def aligns_right(column: Column) -> bool:
    """Return whether a column holds any numbers."""
    return any(map(is_numeric, column)) if is_mixed(column) else is_numeric(column)


def _exact_cells(
    column: Column, quote: Callable[[list[str]], list[str]], nan: str, infinities: Sequence[str]
) -> Sequence[str]:
    """Return cells for CSV or JSON: numbers at full precision, and text passed through `quote`.

    `nan` and `infinities` (positive, then negative) are the format's spellings of those values.
    """
    if is_mixed(column):
        return [_exact_cells(cell, quote, nan, infinities)[0] for cell in column]
    if not is_numeric(column):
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
    """Escape text cells for CSV, skipping the work if the whole column needs none."""
    return texts if _HARMLESS.fullmatch("".join(texts)) else list(map(_csv_text, texts))


def _csv_text(text: str) -> str:
    """Quote a cell if CSV requires it, and stop a spreadsheet from running it as a formula."""
    if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text  # Spreadsheets show what follows an apostrophe as text.
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json_texts(texts: Iterable[str]) -> list[str]:
    """Return each text as a JSON string."""
    return [orjson.dumps(str(text)).decode() for text in texts]


def escape_controls(text: str) -> str:
    """Replace control characters with escapes, so that a user's text cannot steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
