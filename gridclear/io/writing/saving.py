"""Saving batches of rows to a file, in the format that its suffix names."""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gridclear.errors import InputError, import_optional
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix
from gridclear.io.writing.markup import write_latex, write_markdown
from gridclear.io.writing.text import Column, Columns, as_texts, write_csv
from gridclear.io.writing.xlsx import Report, save_xlsx


def check_table_path(location: Location) -> None:
    """Raise if the location's suffix is not that of a table format that can be written."""
    if suffix(location) not in _WRITERS:
        raise InputError(
            f"Cannot write a table to {location}. End the name in .xlsx, .csv, .parquet, .md or "
            ".tex."
        )


def save_table(
    batches: Iterable[Columns], location: Location, report: Report | None = None
) -> None:
    """Save rows to a path or a URL, whole or not at all. With a `report`, it is a workbook."""
    write = partial(save_xlsx, report=report) if report else _WRITERS[suffix(location)]
    with atomic_write(location) as temporary:
        write(batches, temporary)


def _save_text(write: Callable[..., None], batches: Iterable[Columns], path: Path) -> None:
    """Open a UTF-8 file, and pass it with the rows to `write`."""
    with path.open("w", encoding="utf-8", newline="") as file:
        write(batches, file)


save_csv = partial(_save_text, write_csv)


def save_parquet(
    batches: Iterable[Columns], path: Path, describe: Callable[[], Mapping[str, object]] = dict
) -> None:
    """Save rows as Parquet.

    `describe` is called once the rows are written, and each value that it returns is stored as JSON
    in the file's metadata.
    """
    arrow = import_optional("pyarrow", "parquet", "Writing Parquet")
    parquet = import_optional("pyarrow.parquet", "parquet", "Writing Parquet")

    def as_array(column: Column) -> Any:
        """Return an Arrow array: numbers, booleans and times as they are, and the rest as text."""
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiubMm":
            return arrow.array(column)
        return arrow.array(as_texts(column, None), arrow.string())

    def as_json(value: object) -> str:
        return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))

    tables = (arrow.table({name: as_array(c) for name, c in batch.items()}) for batch in batches)
    first = next(tables)
    # With a stored Arrow schema, readers would miss the metadata that is added after the rows.
    options = {"compression": "zstd", "store_schema": False}
    with path.open("wb") as file, parquet.ParquetWriter(file, first.schema, **options) as out:
        for table in chain([first], tables):
            if len(table):
                out.write_table(table)
        out.add_key_value_metadata({key: as_json(value) for key, value in describe().items()})


_WRITERS: dict[str, Callable[[Iterable[Columns], Path], None]] = {
    ".csv": save_csv,
    ".md": partial(_save_text, write_markdown),
    ".tex": partial(_save_text, write_latex),
    ".parquet": save_parquet,
    ".xlsx": save_xlsx,
}
