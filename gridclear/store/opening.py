"""Opening whatever a user hands over: a cube's location, a Dataset or a grid."""

import os
from typing import TYPE_CHECKING, Any

from gridclear.engine.sources import Computed, Source, View
from gridclear.errors import CubeError, InputError
from gridclear.model.grid import Grid
from gridclear.store.files import LocalFiles, Location, files_at
from gridclear.store.reader import (
    ALLOW_INCOMPLETE,
    Occupant,
    StoredCube,
    check_chunks_exist,
    occupant,
)
from gridclear.variables import choose_variables

if TYPE_CHECKING:
    import xarray as xr

    CubeLike = xr.Dataset | xr.DataArray | Grid | Location | View


def open_cube(store: Location, *, allow_incomplete: bool = False) -> "xr.Dataset":
    """A stored cube, or a NetCDF export of one, as a Dask-backed Dataset.

    Reading a damaged part raises CubeError. So does opening an unfinished cube, unless
    `allow_incomplete` is set: its missing cells then read as invalid ones.
    """
    from gridclear.engine.datasets import as_dataset

    return as_dataset(open_source(store, allow_incomplete))


def is_local_file(location: Location) -> bool:
    files = files_at(location)
    return isinstance(files, LocalFiles) and files.is_file()


def open_source(location: Location, allow_incomplete: bool) -> Source:
    if not is_local_file(location):
        return StoredCube(files_at(location), allow_incomplete=allow_incomplete)
    from gridclear.store.netcdf import NetcdfCube

    source = NetcdfCube(location)
    if "incomplete" in source.attrs and not allow_incomplete:
        raise CubeError(
            f"{location} was exported from an unfinished cube: {source.attrs['incomplete']} were "
            f"done. Finish the sweep and export again, {ALLOW_INCOMPLETE}."
        )
    return source


def as_view(cube: Any, allow_incomplete: bool = False) -> View:
    if isinstance(cube, View):
        return cube
    if isinstance(cube, Grid):
        return View(Computed(cube, choose_variables("all", cube.axes)))
    if isinstance(cube, str | os.PathLike):
        return View(open_source(cube, allow_incomplete))

    import xarray as xr

    from gridclear.engine.datasets import as_source

    if isinstance(cube, xr.DataArray) and cube.name is not None:
        cube = cube.to_dataset()
    if not isinstance(cube, xr.Dataset):
        raise InputError(f"{cube!r:.60} is not a cube. Give a Dataset, a cube's path or a Grid.")
    _check_is_whole(cube, allow_incomplete)
    return View(as_source(cube))


def _check_is_whole(cube: "xr.Dataset", allow_incomplete: bool) -> None:
    """Plain xarray opens an unfinished cube, and reads a missing chunk, without a word."""
    if cube.attrs.get("complete") == 0:
        if "incomplete" not in cube.attrs and not allow_incomplete:  # open_cube notes consent
            raise CubeError(f"The cube is unfinished. Run its sweep again, {ALLOW_INCOMPLETE}.")
    elif "gridclear_format" in cube.attrs and "source" in cube.encoding:
        files = files_at(cube.encoding["source"])
        if occupant(files) is Occupant.CUBE:
            check_chunks_exist(files, list(map(str, cube.data_vars)))
