"""Exporting a cube to one file: NetCDF-4, or CSV or Parquet with a row for each valid cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from gridclear import __version__
from gridclear.analysis.file_sizes import check_room, check_room_for_rows
from gridclear.analysis.queries import Query
from gridclear.errors import InputError
from gridclear.grids.grid import count_valid_cells
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix
from gridclear.io.writing.saving import save_csv, save_parquet
from gridclear.io.writing.text import Columns, count_rows
from gridclear.model.coordinates import describe_axes
from gridclear.model.variables import choose_stored, split_names
from gridclear.parallel.progress import progress_bar
from gridclear.sources.base import View
from gridclear.sources.computed import with_variables
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike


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
        Ending in .nc, or in .csv or .parquet for a row for each valid cell. A sample keeps every
        case, so that its rows match your inputs.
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
    if (ending := suffix(path)) not in (".nc", ".csv", ".parquet"):
        raise InputError(f"Cannot export to {path}. End the name in .nc, .csv or .parquet.")
    with open_view(cube, allow_incomplete) as view:
        view = with_variables(view, variables := split_names(variables))
        names = _with_coordinates(view, choose_stored(variables, view.source.variables))
        n_cells = math.prod(map(len, view.axes.values()))
        _check_size(view, names, path)
        with (
            atomic_write(path, overwrite=overwrite) as file,
            progress_bar(progress, n_cells, 1) as advance,
        ):
            if ending == ".nc":
                from gridclear.store.netcdf import write_netcdf

                write_netcdf(view, names, file, advance, lambda: _attributes(view, names))
            elif ending == ".csv":
                save_csv(_batches(view, names, advance), file)
            else:
                save_parquet(_batches(view, names, advance), file, lambda: _metadata(view, names))


def _check_size(view: View, names: list[str], path: Location) -> None:
    """Raise InputError if the file would be too large."""
    if suffix(path) == ".nc":
        from gridclear.store.netcdf import estimate_bytes

        n_values = sum(math.prod(map(len, view.axes_of([name]).values())) for name in names)
        check_room(path, n_values, partial(estimate_bytes, view, names))
    else:
        check_room_for_rows(path, Query(view, names, keeps_masked=True))


def _with_coordinates(view: View, names: list[str]) -> list[str]:
    """Return these variables, followed by the auxiliary coordinates that label their axes."""
    dims = view.axes_of(names).keys()
    stored = view.source.variables.items()
    coordinates = [name for name, info in stored if info.is_coordinate and dims >= {*info.dims}]
    return list(dict.fromkeys([*names, *coordinates]))


def _attributes(view: View, names: list[str]) -> dict[str, object]:
    """Return the global attributes of the file.

    Call it after reading the values, which may show that the recorded demand curve is wrong.
    """
    attrs = {"gridclear_version": __version__} | view.attrs_of(names)
    return attrs | {"grid": describe_axes(view.axes_of(names))}


def _metadata(view: View, names: list[str]) -> dict[str, object]:
    """Return the metadata of a Parquet file: the global attributes, and each variable's."""
    variables = {name: view.source.variables[name].attrs for name in names}
    return {"gridclear": _attributes(view, names), "variables": variables}


def _batches(view: View, names: list[str], advance: Callable[[float], object]) -> Iterator[Columns]:
    """Yield the rows in batches, and call `advance` with each batch's share of all the rows."""
    n_rows = count_valid_cells(view.axes_of(names))
    for batch in Query(view, names, keeps_masked=True).rows():
        yield batch
        advance(count_rows(batch) / max(n_rows, 1))
