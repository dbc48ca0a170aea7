"""A cube as one file: NetCDF-4, or CSV or Parquet with a row for each valid cell."""

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from gridclear.analysis.queries import Query
from gridclear.engine.progress import progress_bar
from gridclear.engine.sources import View
from gridclear.errors import InputError, require
from gridclear.model.grid import count_valid_cells
from gridclear.store.opening import as_view
from gridclear.tables.replacing import replacing
from gridclear.tables.writing import Columns, count_rows, write_csv
from gridclear.variables import choose_stored

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike

Advance = Callable[[float], object]


def export(
    cube: "CubeLike",
    path: str | os.PathLike[str],
    *,
    variables: str | Iterable[str] = "all",
    overwrite: bool = False,
    allow_incomplete: bool = False,
    progress: bool = False,
) -> None:
    """Write a cube, or a slice of one, to a .nc, .csv or .parquet file, in bounded memory.

    The file appears only once it is whole. An existing one is replaced only with `overwrite`.
    """
    path = Path(path).expanduser()
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"Cannot export to {path.name}. End the name in .nc, .csv or .parquet.")
    view = as_view(cube, allow_incomplete)
    names = choose_stored(variables, view.source.variables)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )
    n_cells = math.prod(map(len, view.axes.values()))
    with replacing(path) as partial, progress_bar(progress, n_cells, 1) as advance:
        write(view, names, partial, advance)


def _batches(view: View, names: list[str], advance: Advance) -> Iterator[Columns]:
    n_rows = count_valid_cells(view.axes_of(names))
    for batch in Query(view, names).rows():
        yield batch
        advance(count_rows(batch) / max(n_rows, 1))


def _write_csv(view: View, names: list[str], path: Path, advance: Advance) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(_batches(view, names, advance), file)


def _write_parquet(view: View, names: list[str], path: Path, advance: Advance) -> None:
    arrow = require("pyarrow", "parquet", "Export to Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Export to Parquet")
    batches = _batches(view, names, advance)
    fields = [
        (name, arrow.string() if name == "regime" else arrow.float64()) for name in next(batches)
    ]
    schema = arrow.schema(fields, {"gridclear": json.dumps(view.source.attrs, default=str)})
    with parquet.ParquetWriter(path, schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_table(arrow.table(batch, schema=schema))


def _write_netcdf(view: View, names: list[str], path: Path, advance: Advance) -> None:
    from gridclear.store.netcdf import write_netcdf

    write_netcdf(view, names, path, advance)


_WRITERS = {".nc": _write_netcdf, ".csv": _write_csv, ".parquet": _write_parquet}
