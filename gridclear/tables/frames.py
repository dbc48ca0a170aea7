"""Tables that come through pandas: DataFrames, Parquet files, and long plain text."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gridclear import limits
from gridclear.errors import InputError, require
from gridclear.tables.roles import Schema
from gridclear.tables.table import Column, Table
from gridclear.tables.text import too_large


def table_of_frame(name: str, frame: pd.DataFrame, schema: Schema) -> Table:
    """A named index is a column like the others. Rows are counted from 1."""
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(levels) if levels else frame
    if frame.empty:
        raise InputError(f"{name} has no rows. Add some.")
    columns = [_column(series) for _, series in frame.items()]
    lines = np.arange(1, len(frame) + 1)
    return Table(name, schema, list(map(str, frame.columns)), columns, lines, True, "row")


def _column(series: pd.Series) -> Column:
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if series.dtype.kind == "f":
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None), na_value=np.nan)
    codes, distinct = pd.factorize(series)
    texts = [
        repr(value).removesuffix(".0") if type(value) is float else str(value) for value in distinct
    ]
    return np.array([*texts, ""], object)[codes].tolist()


def read_parquet(name: str, content: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        encoded = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if max(encoded, 8 * about.num_rows * about.num_columns) > limits.TABLE_BYTES:
            raise too_large(name)
        # As categories, long text that is repeated takes no more room than it does in the file.
        texts = [c.name for c in about.schema if c.logical_type.type == "STRING"]
        return parquet.read_table(io.BytesIO(content), read_dictionary=texts).to_pandas()
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"Cannot read {name} as Parquet ({error}). Write it again.") from error


def split_quickly(text: str, delimiter: str) -> list[list[str]] | None:
    """The columns of a header and its rows, if each line is one row with every cell.

    Anything less regular is left to the slower reader, which can say where it is.
    """
    content = text.rstrip("\r\n").encode()
    options: dict[str, Any] = {"header": None, "na_filter": False, "skip_blank_lines": False}
    try:
        with warnings.catch_warnings(action="error"):
            frame = pd.read_csv(io.BytesIO(content), sep=delimiter, dtype=object, **options)
    except (ValueError, Warning):
        return None
    columns = [series.tolist() for _, series in frame.items()]
    n_delimiters = content.count(delimiter.encode())
    if b'"' in content:
        n_delimiters -= sum("".join(column).count(delimiter) for column in columns)
    is_regular = (content.count(b"\n") + 1, n_delimiters) == (len(frame), frame.size - len(frame))
    return columns if is_regular and f'{delimiter} "' not in text else None
