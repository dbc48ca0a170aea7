"""Batches of rows as a .csv, .parquet or .xlsx file, in which text stays text."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gridclear.errors import InputError, require
from gridclear.locations import Location, suffix
from gridclear.tables.numbers import ExactNumber
from gridclear.tables.replacing import replacing
from gridclear.tables.writing import Columns, as_texts, count_rows, is_numeric, write_csv

_SHEET_ROWS = 2**20 - 1
_CELL_LENGTH = 2**15 - 1
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def check_table_path(location: Location) -> None:
    if suffix(location) not in _WRITERS:
        raise InputError(
            f"Cannot write a table to {location}. End the name in .xlsx, .csv or .parquet."
        )


def save_table(batches: Iterable[Columns], location: Location) -> None:
    with replacing(location) as partial:
        _WRITERS[suffix(location)](batches, partial)


def save_csv(batches: Iterable[Columns], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(batches, file)


def save_parquet(
    batches: Iterable[Columns], path: Path, describe: Callable[[], Mapping[str, Any]] = dict
) -> None:
    """What `describe` gives, once the rows are written, is stored as JSON under each key."""
    arrow = require("pyarrow", "parquet", "Writing Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Writing Parquet")

    def as_array(column: Any) -> Any:
        if isinstance(column, np.ndarray) and column.dtype.kind in "fiubMm":
            return arrow.array(column)
        return arrow.array(as_texts(column, None), arrow.string())

    def as_json(value: object) -> str:
        return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))

    tables = (arrow.table({name: as_array(c) for name, c in batch.items()}) for batch in batches)
    first = next(tables)
    options = {"compression": "zstd", "store_schema": False}  # or readers miss late metadata
    with path.open("wb") as file, parquet.ParquetWriter(file, first.schema, **options) as out:
        for table in chain([first], tables):
            if len(table):
                out.write_table(table)
        out.add_key_value_metadata({key: as_json(value) for key, value in describe().items()})


def _save_xlsx(batches: Iterable[Columns], path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def text_cell(text: str) -> Any:
        if isinstance(text, ExactNumber) and text == repr(text.value).removesuffix(".0"):
            return text.value  # it was a number in the user's own sheet
        if len(text) > _CELL_LENGTH:
            raise InputError(f"A cell has {len(text):,} characters, too many for .xlsx. Use .csv.")
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], text))
        cell.data_type = "s"  # even if it looks like a formula or an error
        return cell if text else None

    def cells(column: Any) -> Iterable[Any]:
        if not is_numeric(column):
            return map(text_cell, as_texts(column))
        return (x if math.isfinite(x) else None if x != x else str(x) for x in column.tolist())

    n_rows = 0
    try:
        for i, batch in enumerate(batches):
            if i == 0:
                sheet.freeze_panes = "A2"
                header = [text_cell(name or " ") for name in map(str, batch)]
                for k, cell in enumerate(header, start=1):
                    cell.font = Font(bold=True)
                    sheet.column_dimensions[get_column_letter(k)].width = (
                        max(len(cell.value), 10) + 2
                    )
                sheet.append(header)
            if (n_rows := n_rows + count_rows(batch)) > _SHEET_ROWS:
                raise InputError(
                    f"A sheet holds {_SHEET_ROWS:,} rows, too few. Use .csv or .parquet."
                )
            for row in zip(*map(cells, batch.values()), strict=True):
                sheet.append(row)
    except BaseException:
        sheet.close()
        raise
    book.save(path)


_WRITERS: dict[str, Callable[[Iterable[Columns], Path], None]] = {
    ".csv": save_csv,
    ".parquet": save_parquet,
    ".xlsx": _save_xlsx,
}
