"""Sweeping a grid: into a new cube, on into an unfinished one, or lazily."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from gridclear import __version__
from gridclear.core.variables import AXES, VARIABLES, choose_variables
from gridclear.errors import CubeError, InputError
from gridclear.io.locations import Location
from gridclear.model.grid import Grid, differences
from gridclear.parallel.scheduling import count_threads
from gridclear.sources.base import GridSource, Source, View
from gridclear.store.detect import Contents, added_arrays, detect_contents
from gridclear.store.estimate import check_room
from gridclear.store.files import Files, files_at
from gridclear.store.header import Header, RewrittenError
from gridclear.store.layout import Layout
from gridclear.store.lease import acquire_lease
from gridclear.store.ledger import Ledger
from gridclear.store.opening import open_source
from gridclear.store.verification import is_stamped_by_another, mend
from gridclear.store.writer import finish

if TYPE_CHECKING:
    import xarray as xr


class Swept(NamedTuple):
    n_blocks: int
    n_computed: int
    variables: tuple[str, ...]


def sweep(
    grid: Grid,
    store: Location | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Solve every cell of a grid, into a store or as it is read.

    Parameters
    ----------
    grid : Grid
    store : path or URL, optional
        Where to write the cube, or to finish one that was stopped. With none, nothing is stored.
    variables : str or list of str, optional
        By default `theta_max`, `theta_opt`, `revenue_opt`, `gap_two_extreme`, `gap_naive` and
        `regime`, and `psi` and `pi` with a theta axis. "all" adds `clearance_units` and others.
    overwrite : bool
        Replace a different or finished cube.
    progress : bool
        Show a progress bar.
    workers : int, optional
        The number of threads. By default an active distributed Client does the work, or all cores.

    Returns
    -------
    xarray.Dataset
        Over the grid's axes, and backed by Dask. Invalid cells are NaN.

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> cube = gridclear.sweep(grid, "paper.zarr")
    >>> round(float(cube.gap_two_extreme.max()), 2)
    2.48
    """
    from gridclear.sources.lazy import as_dataset

    if not isinstance(grid, Grid):
        raise InputError(f"sweep takes a Grid, not {grid!r:.60}. See Grid and Grid.from_file.")
    names = choose_variables(variables, grid.axes)
    source: Source = GridSource(grid, names)
    if store is not None:
        write_cube(Layout.plan(grid, names), files_at(store), overwrite, workers, progress)
        source = open_source(store, allow_incomplete=False)
    return as_dataset(View(source))


def write_cube(
    layout: Layout, files: Files, overwrite: bool, workers: int | None, progress: bool
) -> Swept:
    count_threads(workers)
    header = header_to_keep(layout, files, overwrite)
    if header and header.is_complete:  # needs no lock, so it works on read-only storage
        return Swept(header.layout.n_blocks, 0, header.layout.variables)
    check_room(files, layout, workers)

    with acquire_lease(files, layout, workers) as held:
        header = header_to_keep(layout, files, overwrite)  # again, now that no one else writes
        if header and (overwrite or is_stamped_by_another(files, header)):
            found = mend(held, header, workers, progress)  # keep only what proves sound
            return Swept(
                found.n_blocks, found.n_unfinished + len(found.to_redo), header.layout.variables
            )
        if header is None:
            held.clear()
            header, ledger = (
                Header.create(layout).with_added(files),
                Ledger(files, layout.n_numbers),
            )
            ledger.forget()
        else:  # a cube keeps the chunks that it was begun with
            ledger = Ledger(files, header.layout.n_numbers)
        n_computed = finish(held, header, ledger, [], workers=workers, progress=progress)
    return Swept(header.layout.n_blocks, n_computed, header.layout.variables)


def header_to_keep(layout: Layout, files: Files, overwrite: bool) -> Header | None:
    """The cube to go on with, or None to start afresh. Raises if the place is taken."""
    if files.name.lower().endswith((".nc", ".csv", ".parquet", ".xlsx")):
        raise InputError(
            f"A sweep writes a Zarr folder, which {files.name} does not sound like. Choose another "
            "name, such as cube.zarr, and then export the cube."
        )
    found = detect_contents(files)
    if found in (Contents.OTHER, Contents.ZARR):
        raise InputError(
            f"{files.name} exists and is not a gridclear cube, so it is never replaced. Choose "
            "another output path."
        )
    if found is not Contents.CUBE:
        _refuse_to_orphan(files, added_arrays(files, None), "has lost its description")
        return None
    try:
        header = Header.read(files)
    except CubeError as error:
        if not overwrite or isinstance(error, RewrittenError):
            raise
        _refuse_to_orphan(files, added_arrays(files, None), "cannot be read")
        return None

    unlike = differences(header.layout.grid, layout.grid)
    if header.layout.variables != layout.variables and not _was_all(
        header.layout, layout, overwrite
    ):
        held, asked = ", ".join(header.layout.variables), ", ".join(layout.variables)
        unlike.append(f"its variables are {held}, not {asked}")
    if unlike:
        problem = f"holds another sweep: {'; '.join(unlike)}"
        _refuse_to_orphan(files, added_arrays(files, header.layout), problem)
        if not overwrite:
            raise InputError(
                f"{files.name} {problem}. Choose another output path, or replace it with "
                "--overwrite (overwrite=True)."
            )
    is_same_run = not unlike and header.attrs.get("gridclear_version") == __version__
    if not overwrite or (is_same_run and not header.is_complete):
        return header
    namesakes = [name for name in added_arrays(files, header.layout) if name in AXES | VARIABLES]
    _refuse_to_orphan(files, namesakes, "holds more than its sweep")
    return None


def _was_all(old: Layout, new: Layout, overwrite: bool) -> bool:
    """Whether both ask for "all", which had no `units_sold` when the cube was begun."""
    everything = choose_variables("all", new.grid.axes)
    return not overwrite and new.variables == everything == (*old.variables, "units_sold")


def _refuse_to_orphan(files: Files, added: list[str], problem: str) -> None:
    """A user's own variables would be deleted, or left under the labels of another sweep."""
    if added:
        raise InputError(
            f"{files.name} {problem}. It is never replaced, because {', '.join(added)} in it came "
            "from another program. Choose another output path."
        )
