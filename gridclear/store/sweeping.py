"""Sweeping a grid: into a new cube, on into an unfinished one, or lazily."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from gridclear import __version__
from gridclear.engine.scheduling import count_threads
from gridclear.engine.sources import Computed, Source
from gridclear.errors import CubeError, InputError
from gridclear.model.grid import Grid, differences
from gridclear.store.estimate import check_room
from gridclear.store.files import Files, Location, files_at
from gridclear.store.header import Header
from gridclear.store.layout import Layout
from gridclear.store.ledger import Ledger
from gridclear.store.reader import Occupant, StoredCube, occupant
from gridclear.store.verification import mend
from gridclear.store.writer import claim, clear, write_pieces
from gridclear.variables import choose_variables

if TYPE_CHECKING:
    import xarray as xr


class Swept(NamedTuple):
    n_blocks: int
    n_computed: int


def sweep(
    grid: Grid,
    store: Location | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
) -> "xr.Dataset":
    """Solve every cell of a grid, and return the results as a Dask-backed Dataset.

    With a `store`, a path or a URL, the cube is written there, or finished if it was interrupted.
    Without one, cells are computed as they are read. `variables` is a list of names, or "all".
    `overwrite` lets a different or finished cube be replaced. An active distributed Client does
    the work; otherwise, or if `workers` is given, that many threads do (default: all cores).
    """
    from gridclear.engine.datasets import as_dataset

    if not isinstance(grid, Grid):
        raise InputError(f"sweep takes a Grid, not {grid!r:.60}. See Grid and Grid.from_file.")
    names = choose_variables(variables, grid.axes)
    source: Source = Computed(grid, names)
    if store is not None:
        files = files_at(store)
        write_cube(Layout.plan(grid, names), files, overwrite, workers, progress)
        source = StoredCube(files)
    return as_dataset(source)


def write_cube(
    layout: Layout, files: Files, overwrite: bool, workers: int | None, progress: bool
) -> Swept:
    count_threads(workers)
    header = header_to_keep(layout, files, overwrite)
    if header and header.is_complete:  # needs no lock, so it works on read-only storage
        return Swept(header.layout.n_blocks, 0)
    check_room(files, layout, workers)

    with claim(files, workers) as held:
        header = header_to_keep(layout, files, overwrite)  # again, now that no one else writes
        if header and overwrite:  # asked for a fresh cube: keep only what proves sound
            found = mend(held, header, workers, progress)
            return Swept(found.n_blocks, found.n_unfinished + len(found.to_redo))
        if header is None:
            clear(files)
            header = Header.create(layout)
        files.remove_partials()
        header.write(files)

        layout = header.layout  # a cube keeps the chunks that it was begun with
        ledger = Ledger(files, layout.n_numbers)
        n_pieces = layout.n_blocks - ledger.count()
        pieces = (piece for piece in layout.pieces() if piece.number not in ledger)
        write_pieces(held, header, ledger, pieces, n_pieces, workers=workers, progress=progress)
    return Swept(layout.n_blocks, n_pieces)


def header_to_keep(layout: Layout, files: Files, overwrite: bool) -> Header | None:
    """The cube to go on with, or None to start afresh. Raises if the place is taken."""
    if files.name.lower().endswith((".nc", ".csv", ".parquet", ".xlsx")):
        raise InputError(
            f"A sweep writes a Zarr folder, which {files.name} does not sound like. Choose another "
            "name, such as cube.zarr, and then export the cube."
        )
    found = occupant(files)
    if found is Occupant.OTHER:
        raise InputError(
            f"{files.name} exists and is not a gridclear cube, so it is never replaced. Choose "
            "another output path."
        )
    if found is not Occupant.CUBE:
        return None
    try:
        header = Header.read(files)
    except CubeError:
        if overwrite:
            return None
        raise

    unlike = differences(header.layout.grid, layout.grid)
    if header.layout.variables != layout.variables:
        held, asked = ", ".join(header.layout.variables), ", ".join(layout.variables)
        unlike.append(f"its variables are {held}, not {asked}")
    if overwrite:
        is_same_run = not unlike and header.attrs.get("gridclear_version") == __version__
        return header if is_same_run and not header.is_complete else None
    if unlike:
        raise InputError(
            f"{files.name} holds another sweep: {'; '.join(unlike)}. Choose another output path, "
            "or replace it with --overwrite (overwrite=True)."
        )
    return header
