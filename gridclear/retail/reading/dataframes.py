"""Reads the tables that come through pandas: DataFrames, Parquet files and long plain text."""

import datetime
import io
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.io.decoding import too_large
from gridclear.io.typed_cells import TypedCell
from gridclear.retail.reading.cells import typed_cell
from gridclear.retail.reading.numbers import may_be_thousands
from gridclear.retail.reading.packed_text import WORD_BYTES, PackedText
from gridclear.retail.reading.roles import Schema
from gridclear.retail.reading.table import Table, TableColumn

_MOST_TYPED = 100_000  # A column of more different times is a log, which is never written back.
_SAMPLE_ROWS = 2000
_WIDEST_PACKED = 48  # Python's strings take less memory for longer text, since they share repeats.


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame whose index is a column, if that has a name or holds repeated labels."""
    outer = frame.index.get_level_values(0)
    if outer.name is None and outer.inferred_type == "string" and outer.has_duplicates:
        frame = frame.rename_axis(["index", *frame.index.names[1:]])
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(levels) if levels else frame


def table_of_frame(name: str, frame: pd.DataFrame, schema: Schema) -> Table:
    """Return a DataFrame as a Table, with its rows counted from 1."""
    frame = with_index_as_columns(frame)
    if frame.empty:
        raise InputError(f"{name} has no rows. Add some.")
    columns = [_column(series) for _, series in frame.items()]
    lines = np.arange(1, len(frame) + 1)
    return Table(name, schema, list(map(str, frame.columns)), columns, lines, True, place="row")


def _column(series: pd.Series) -> TableColumn:
    """Return a Series as an array if it holds numbers, and otherwise as a list of text."""
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if series.dtype.kind == "f":
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None), na_value=np.nan)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # A list or a record cannot be hashed.
        codes, distinct = np.where(series.isna(), -1, np.arange(len(series))), series
    if series.dtype.kind == "M" and len(distinct) > _MOST_TYPED:
        distinct = distinct.astype(str)
    texts = np.full(len(distinct) + 1, "", object)
    for i, value in enumerate(distinct.tolist()):  # An array made from a list would lose the types.
        texts[i] = value if type(value) is str else _cell(value)
    return texts[codes].tolist()


def _cell(value: object) -> str:
    """Return a value of a DataFrame as a cell. A list reads as several values."""
    if isinstance(value, list | tuple | np.ndarray):
        return "; ".join(map(_cell, value))
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, bool | datetime.datetime):
        cell = typed_cell(value)
        return (
            TypedCell(str(value), value, cell.number_format)
            if isinstance(cell, TypedCell)
            else str(value)
        )
    return typed_cell(value)


def read_parquet(name: str, content: bytes) -> pd.DataFrame:
    """Return the bytes of a Parquet file as a DataFrame, unless it would exceed the size limit."""
    parquet = import_optional("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        metadata = parquet.read_metadata(io.BytesIO(content))
        encoded = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        if max(encoded, 8 * metadata.num_rows * metadata.num_columns) > limits.TABLE_BYTES:
            raise too_large(name)
        # As categories, long text that is repeated takes no more room than it does in the file.
        texts = [c.path for c in metadata.schema if c.logical_type.type == "STRING"]
        table = parquet.read_table(io.BytesIO(content), read_dictionary=texts)
        return table.to_pandas(integer_object_nulls=True)  # As floats, long codes would be rounded.
    except InputError:
        raise
    except Exception as error:  # A damaged file can raise almost anything.
        raise InputError(f"Cannot read {name} as Parquet ({error}). Write it again.") from error


def split_with_pandas(
    text: str, delimiter: str, width: int, numbers: Collection[int]
) -> list[TableColumn] | None:
    """Return the columns of the text, or None unless each line is one row of `width` cells.

    The columns at the positions in `numbers` come as arrays, if pandas can parse them all.
    Irregular text is left to the slower reader, which can name the faulty line.
    """
    content = text.encode().rstrip(b"\r\n")
    sample = _read_csv(content, delimiter, dtype=object, nrows=_SAMPLE_ROWS)
    if sample.shape[1] != width:
        return None
    numbers = [i for i in numbers if not may_be_thousands(sample[i].fillna("").tolist())]
    texts = [i for i in range(width) if i not in numbers]
    types = {i: _packed_type(sample[i]) for i in texts}
    frame = _read_csv(content, delimiter, dtype=types)
    if frame.shape[1] != width or any(frame[i].dtype.kind not in "fiu" for i in numbers):
        return split_with_pandas(text, delimiter, width, ()) if numbers else None
    columns: list[TableColumn] = [cells.to_numpy() for _, cells in frame.items()]
    for i in texts:
        packed = (
            None if types[i] is object else PackedText(np.ascontiguousarray(frame[i], types[i]))
        )
        if packed is None:
            columns[i] = frame[i].tolist()
        elif packed.as_matrix(np.uint8)[:, -1].any():  # A longer cell may have been cut off.
            columns[i] = _read_csv(content, delimiter, dtype=object, usecols=[i])[i].tolist()
        else:
            columns[i] = packed
    # pandas pads short rows silently, so the separators outside quotes are counted to find them.
    letters = np.frombuffer(content, np.uint8)
    n_delimiters, n_breaks = (np.count_nonzero(letters == ord(c)) for c in (delimiter, "\n"))
    if b'"' in content:
        if f'{delimiter} "' in text:
            return None
        n_delimiters -= sum(_count(columns[i], delimiter) for i in texts)
    is_regular = (n_breaks + 1, n_delimiters) == (len(frame), frame.size - len(frame))
    return columns if is_regular else None


def _read_csv(content: bytes, delimiter: str, **options: Any) -> pd.DataFrame:
    """Return the cells of text as they are written, or an empty DataFrame if pandas objects."""
    options |= {"header": None, "na_filter": False, "skip_blank_lines": False}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # Later ones round correctly.
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings(action="error"):
            return pd.read_csv(io.BytesIO(content), sep=delimiter, **options)
    except (ValueError, Warning):
        return pd.DataFrame()


def _packed_type(sample: pd.Series) -> str | type[object]:
    """Return a type of bytes with room for somewhat longer cells than these, if they are short."""
    longest = max(len(cell.encode()) for cell in sample.fillna(""))
    width = WORD_BYTES * (1 + (longest + 2) // WORD_BYTES)
    return f"S{width}" if width <= _WIDEST_PACKED else object


def _count(cells: Any, letter: str) -> int:
    """Return how often a character occurs in a column of text."""
    if isinstance(cells, PackedText):
        return int(np.count_nonzero(cells.as_matrix(np.uint8) == ord(letter)))
    return "".join(cells).count(letter)
