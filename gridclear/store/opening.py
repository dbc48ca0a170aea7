"""Opening whatever a user hands over: a cube's location, a Dataset or a grid."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from gridclear.errors import CubeError, InputError
from gridclear.grids.grid import Grid
from gridclear.io.locations import Location, suffix
from gridclear.model.customers import Model, as_model
from gridclear.model.variables import choose_variables
from gridclear.sources.base import GridSource, Source, View
from gridclear.store.detect import Contents, detect_contents, require_cube
from gridclear.store.files import Files, LocalFiles, files_at
from gridclear.store.header import Header, RewrittenError, built_in_error, repair_command
from gridclear.store.reader import ALLOW_INCOMPLETE, StoredCube, check_files

if TYPE_CHECKING:
    import xarray as xr

    CubeLike = xr.Dataset | xr.DataArray | Grid | Location | View


def open_cube(
    store: Location, *, allow_incomplete: bool = False, model: Model | None = None
) -> xr.Dataset:
    """Open a stored cube, xarray's copy of one or a NetCDF export.

    Parameters
    ----------
    store : path or URL
    allow_incomplete : bool
        Read an unfinished cube, whose missing cells then look invalid.
    model : Model, optional
        The one that the cube was swept with. Only `worst_case` and revenue curves need it.

    Returns
    -------
    xarray.Dataset
        Backed by Dask. Reading a damaged or missing part raises CubeError.

    Examples
    --------
    >>> _ = gridclear.sweep(gridclear.Grid([0.5, 0.6], 0.2, 0.8), "small.zarr")
    >>> gridclear.open_cube("small.zarr").revenue_opt.shape
    (2, 1, 1, 1)
    """
    from gridclear.sources.lazy import as_dataset

    return as_dataset(View(open_source(store, allow_incomplete, as_model(model))))


def is_single_file(files: Files) -> bool:
    """Return whether a location is one file, such as a NetCDF export. A URL goes by its name."""
    return files.is_file() if isinstance(files, LocalFiles) else suffix(files.name) == ".nc"


def open_source(location: Location, allow_incomplete: bool, model: Model | None = None) -> Source:
    """Return the source for what is stored at a location.

    A cube that only gridclear has written is read directly. A NetCDF file, a copy, or a cube that
    another program has changed is read through xarray.
    """
    files, cube, remedy = files_at(location), None, None
    found = None if is_single_file(files) else detect_contents(files)
    if found not in (None, Contents.ZARR):
        require_cube(files, found)
        try:
            header = Header.read(files).with_function(files, model)
        except RewrittenError as error:
            remedy = str(error)  # It is read below, as any other Zarr group is.
        else:
            cube = StoredCube.open(files, header, allow_incomplete=allow_incomplete)
            if not header.is_amended:
                return cube
            remedy = f"Run: {repair_command(files)}"
            if header.is_complete:
                check_files(files, header, header.layout.variables)

    from gridclear.store.xarray_sources import open_netcdf, open_zarr

    source = open_netcdf(files) if found is None else open_zarr(files, cube, remedy)
    if "incomplete" in source.attrs and not allow_incomplete:
        source.close()
        raise CubeError(
            f"{location} was made from an unfinished cube: {source.attrs['incomplete']} were "
            f"done. Finish the sweep and make it again, {ALLOW_INCOMPLETE}."
        )
    if model is None:
        return source
    if source.model is None:
        source.close()
        raise built_in_error(files)
    return replace(source, model=source.model.with_function(model))


@contextmanager
def open_view(
    cube: CubeLike, allow_incomplete: bool = False, needs: Iterable[str] = ()
) -> Iterator[View]:
    """Yield `as_view(cube)`, and afterwards close any file that had to be opened for it.

    If a Dataset has any of the variables in `needs`, its other variables are left out.
    """
    if names := [name for name in needs if name in getattr(cube, "data_vars", ())]:
        cube = cast("xr.Dataset", cube)[names]
    view = as_view(cube, allow_incomplete)
    with closing(view.source) if isinstance(cube, str | os.PathLike) else nullcontext():
        yield view


def as_view(cube: object, allow_incomplete: bool = False) -> View:
    """Return a view of a grid, a location, a Dataset or a DataArray, or raise InputError."""
    if isinstance(cube, View):
        return cube
    if isinstance(cube, Grid):
        return View(GridSource.from_grid(cube, choose_variables("all", cube.axes)))
    if isinstance(cube, str | os.PathLike):
        return View(open_source(cube, allow_incomplete))

    import xarray as xr

    from gridclear.sources.lazy import view_of

    if isinstance(cube, xr.DataArray):
        if cube.name is None:
            raise InputError('The DataArray has no name. Say what it holds: .rename("gap_naive").')
        cube = cube.to_dataset()
    if not isinstance(cube, xr.Dataset):
        raise InputError(f"{cube!r:.60} is not a cube. Give a Dataset, a cube's path or a Grid.")
    _check_is_complete(cube, allow_incomplete)
    return view_of(cube)


def _check_is_complete(cube: xr.Dataset, allow_incomplete: bool) -> None:
    """Raise CubeError if a Dataset's cube is unfinished or damaged in a way that xarray ignores."""
    if cube.attrs.get("complete") == 0:
        # `open_cube` sets "incomplete" only if the user has already allowed an unfinished cube.
        if "incomplete" not in cube.attrs and not allow_incomplete:
            raise CubeError(f"The cube is unfinished. Run its sweep again, {ALLOW_INCOMPLETE}.")
    elif "gridclear_format" in cube.attrs and "source" in cube.encoding:
        files = files_at(cube.encoding["source"])
        if not is_single_file(files) and detect_contents(files) is Contents.CUBE:
            with suppress(RewrittenError):
                check_files(files, Header.read(files), list(map(str, cube.data_vars)))
