"""A cube as one file: NetCDF-4, or CSV or Parquet with a row for each valid cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridclear import __version__
from gridclear.analysis.queries import Query
from gridclear.core.axes import describe_axes
from gridclear.core.variables import choose_stored
from gridclear.errors import InputError
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix
from gridclear.io.writing.saving import save_csv, save_parquet
from gridclear.io.writing.text import Columns, count_rows
from gridclear.model.grid import count_valid_cells
from gridclear.parallel.progress import progress_bar
from gridclear.sources.base import View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike

Advance = Callable[[float], object]


def export(
    cube: CubeLike,
    path: Location,
    *,
    variables: str | Iterable[str] = "all",
    overwrite: bool = False,
    allow_incomplete: bool = False,
    progress: bool = False,
) -> None:
    """Write a cube to one file, in bounded memory. The file appears only once it is whole.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube or a slice of one. For a grid nothing is stored. Your own additions are kept.
    path : path or URL
        Ending in .nc, or in .csv or .parquet for a row for each valid cell.
    variables : str or list of str
        The variables to write.
    overwrite : bool
        Replace an existing file.
    allow_incomplete : bool
        Read an unfinished cube, whose missing cells then look invalid.
    progress : bool
        Show a progress bar.

    Examples
    --------
    >>> gridclear.export(gridclear.Grid([0.5, 0.6], 0.2, 0.8), "cells.csv", variables="regime")
    >>> open("cells.csv").readline()
    'p1,p2,alpha,capacity,regime\\n'
    """
    write = _WRITERS.get(suffix(path))
    if write is None:
        raise InputError(f"Cannot export to {path}. End the name in .nc, .csv or .parquet.")
    with open_view(cube, allow_incomplete) as view:
        names = _with_coordinates(view, choose_stored(variables, view.source.variables))
        n_cells = math.prod(map(len, view.axes.values()))
        with (
            atomic_write(path, overwrite=overwrite) as partial_file,
            progress_bar(progress, n_cells, 1) as advance,
        ):
            write(view, names, partial_file, advance)


def _with_coordinates(view: View, names: list[str]) -> list[str]:
    """Coordinates go with the variables that they label."""
    dims = view.axes_of(names).keys()
    fields = view.source.variables.items()
    labels = [name for name, field in fields if field.is_coordinate and dims >= {*field.dims}]
    return list(dict.fromkeys([*names, *labels]))


def _attributes(view: View, names: list[str]) -> dict[str, Any]:
    """To be asked once the values are read, since they may disprove the recorded curve."""
    attrs = {"gridclear_version": __version__} | view.attrs_of(names)
    return attrs | {"grid": describe_axes(view.axes_of(names))}


def _batches(view: View, names: list[str], advance: Advance) -> Iterator[Columns]:
    n_rows = count_valid_cells(view.axes_of(names))
    for batch in Query(view, names, keeps_masked=True).rows():
        yield batch
        advance(count_rows(batch) / max(n_rows, 1))


def _write_csv(view: View, names: list[str], path: Path, advance: Advance) -> None:
    save_csv(_batches(view, names, advance), path)


def _write_parquet(view: View, names: list[str], path: Path, advance: Advance) -> None:
    def describe() -> dict[str, Any]:
        variables = {name: view.source.variables[name].attrs for name in names}
        return {"gridclear": _attributes(view, names), "variables": variables}

    save_parquet(_batches(view, names, advance), path, describe)


def _write_netcdf(view: View, names: list[str], path: Path, advance: Advance) -> None:
    from gridclear.store.netcdf import write_netcdf

    write_netcdf(view, names, path, advance, partial(_attributes, view, names))


_WRITERS = {".nc": _write_netcdf, ".csv": _write_csv, ".parquet": _write_parquet}
