"""Sweeping a grid: into a new cube, into an unfinished one to resume it, or lazily."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridclear import __version__
from gridclear.errors import CubeError, InputError
from gridclear.grids.grid import Grid, differences
from gridclear.io.locations import Location
from gridclear.model.axes import AXES
from gridclear.model.variables import VARIABLES, choose_variables
from gridclear.parallel.scheduling import count_threads
from gridclear.sources.base import GridSource, Source, View
from gridclear.store.detect import Contents, detect_contents
from gridclear.store.edits import added_arrays, has_other_fingerprint
from gridclear.store.files import Files, ZippedFiles, files_at
from gridclear.store.header import Header, RewrittenError
from gridclear.store.layout import Layout
from gridclear.store.lease import acquire_lease
from gridclear.store.opening import open_source
from gridclear.store.sweep_cost import check_room
from gridclear.store.verification import check_values, repair_leased
from gridclear.store.writer import complete_cube

if TYPE_CHECKING:
    import xarray as xr

_FILE_SUFFIXES = (".nc", ".csv", ".parquet", ".xlsx", ".zip", ".tar", ".gz", ".tgz", ".7z")


class SweepReport(NamedTuple):
    """How many blocks a cube has, how many this run computed, and the variables that it holds."""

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
    shards: bool | None = None,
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
    shards : bool, optional
        Store several chunks in each file. By default a cube of over about 50 million cells does.

    Returns
    -------
    xarray.Dataset
        Over the grid's axes, and backed by Dask. Invalid cells are NaN. `regime` holds codes, so
        test it as in `cube.regime == 3`: 1 is sold out, 2 no clearance, 3 rationed and 4 full
        clearance.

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
    if not isinstance(shards, bool | np.bool_ | None):
        raise InputError(f"shards = {shards!r:.60}. Use True, False, or None to decide by size.")
    names = choose_variables(variables, grid.axes)
    source: Source = GridSource.from_grid(grid, names)
    if store is not None:
        layout = Layout.plan(grid, names, shards)
        write_cube(layout, files_at(store), overwrite, workers, progress, shards)
        source = open_source(store, False, grid.model)
    return as_dataset(View(source))


def write_cube(
    layout: Layout,
    files: Files,
    overwrite: bool,
    workers: int | None,
    progress: bool,
    shards: bool | None,
) -> SweepReport:
    """Sweep a layout into a location: start a cube, resume one, or leave a finished one alone."""
    count_threads(workers)  # This refuses a bad count before anything is written.
    header = header_to_keep(layout, files, overwrite, shards)
    if header and _is_rewritten(header, layout):  # The checksum can miss a change in a small part.
        check_values(files, header, workers, progress)
    if header and header.is_complete:  # This needs no lease, so it works on read-only storage.
        return SweepReport(header.layout.n_blocks, 0, header.layout.variables)
    check_room(files, layout, workers)

    with acquire_lease(files, layout, workers) as lease:
        # Another run may have changed the cube before the lease was taken.
        header = header_to_keep(layout, files, overwrite, shards)
        if header is None:
            lease.clear()
            header = Header.create(layout).with_added_arrays(files)
            n_computed = complete_cube(lease, header, workers, progress, restart=True)
        elif overwrite or has_other_fingerprint(files, header.layout):
            found = repair_leased(lease, header, workers, progress)  # It keeps intact blocks.
            n_computed = found.n_unfinished + sum(len(task.blocks) for task in found.to_redo)
        else:  # The cube keeps its own layout, even if this release would choose other chunks.
            n_computed = complete_cube(lease, header, workers, progress)
    return SweepReport(header.layout.n_blocks, n_computed, header.layout.variables)


def header_to_keep(
    layout: Layout, files: Files, overwrite: bool, shards: bool | None
) -> Header | None:
    """Return the header of the cube that a sweep should continue, or None if it starts afresh.

    Raise an error if the location holds something that the sweep may not replace. `shards` is what
    the user asked for; with None, a cube is continued whether or not it has them.
    """
    found = detect_contents(files)
    is_begun = found in (Contents.CUBE, Contents.EMPTY_CUBE) and not isinstance(files, ZippedFiles)
    if files.name.lower().endswith(_FILE_SUFFIXES) and not is_begun:
        raise InputError(
            f"A sweep writes a Zarr folder, which {files.name} does not sound like. Choose another "
            "name, such as cube.zarr, and then export or zip the cube."
        )
    if found in (Contents.OTHER, Contents.ZARR):
        raise InputError(
            f"{files.name} exists and is not a gridclear cube, so it is never replaced. Choose "
            "another output path."
        )
    if found is not Contents.CUBE:
        _protect_added_arrays(files, added_arrays(files, None), "has lost its description")
        return None
    try:
        header = Header.read(files)
    except CubeError as error:
        if not overwrite or isinstance(error, RewrittenError):
            raise
        _protect_added_arrays(files, added_arrays(files, None), "cannot be read")
        return None

    changes = differences(header.layout.grid, layout.grid)
    # "all" had no `units_sold` in earlier releases, and a cube that was begun then can be resumed.
    everything = choose_variables("all", layout.grid.axes)
    is_older_all = layout.variables == everything == (*header.layout.variables, "units_sold")
    if header.layout.variables != layout.variables and (overwrite or not is_older_all):
        held, asked = ", ".join(header.layout.variables), ", ".join(layout.variables)
        changes.append(f"its variables are {held}, not {asked}")
    if shards is not None and shards != bool(header.layout.shards):
        changes.append("it has no shards" if shards else "it has shards")
    had, has = (
        each.model.name if each.model else "the built-in one" for each in (header.layout, layout)
    )
    if bool(header.layout.model) != bool(layout.model):
        changes.append(f"its model is {had}, not {has}")
    elif layout.model and not changes:
        if same := header.layout.with_function(layout.model.as_model()):
            header = replace(header, layout=same)
        else:
            changes.append(f"{has} now gives other values, as after an edit or a changed global")
    if changes:
        problem = f"holds another sweep: {'; '.join(changes)}"
        _protect_added_arrays(files, added_arrays(files, header.layout), problem)
        if not overwrite:
            raise InputError(
                f"{files.name} {problem}. Choose another output path, or replace it with "
                "--overwrite (overwrite=True)."
            )
    is_same_run = not changes and header.attrs.get("gridclear_version") == __version__
    is_same_run &= not _is_rewritten(header, layout)
    if not overwrite or (is_same_run and not header.is_complete):
        return header
    # A sweep deletes the arrays that have its own names, even those that the user added.
    ours = {*AXES, *VARIABLES, *layout.grid.axes}
    clashing = [name for name in added_arrays(files, header.layout) if name in ours]
    _protect_added_arrays(files, clashing, "holds more than its sweep")
    return None


def _is_rewritten(header: Header, layout: Layout) -> bool:
    """Return whether the source of a sweep's model differs from the one that a cube records."""
    old, new = header.layout.model, layout.model
    return bool(old and new and old.source != new.source)


def _protect_added_arrays(files: Files, added: list[str], problem: str) -> None:
    """Raise InputError if the user has added arrays to a cube that is about to be replaced.

    They would be deleted, or left under the labels of another sweep.
    """
    if added:
        raise InputError(
            f"{files.name} {problem}. It is never replaced, because {', '.join(added)} in it came "
            "from another program. Choose another output path."
        )
