"""Benchmarks of stored sweeps and of statistics, on the standard grid and on other shapes."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import zarr

from benchmarks import formulas, pipelines, rivals
from benchmarks.harness import Result, Settings, Timings, assert_agree, fastest, figure, one_core
from gridclear import Grid, gap_stats, open_cube, sweep
from gridclear.model.grid import count_valid_cells
from gridclear.store.files import LocalFiles
from gridclear.store.layout import BlockTask, Layout
from gridclear.store.writer import encode_block

Sides = dict[str, Callable[[], Any]]  # These are the functions to time together, by name.

_TARGETS = {"NumPy with Zarr": 4, "lean NumPy": 16, "a plain Numba loop": 5}
_PIECE_CELLS = tuple(2**power for power in range(13, 19))
_ZARR_CHUNKS = tuple((*prices, 48, 128) for prices in ((8, 8), (8, 16), (16, 8), (16, 16)))


def clear_folder(folder: Path) -> None:
    """Delete the cubes in a folder."""
    for path in folder.iterdir():
        shutil.rmtree(path)


def _trial_grid(grid: Grid) -> Grid:
    """Return a sixteenth of the grid, on which to try a rival's chunk sizes."""
    p1, p2, alpha, capacity = grid.axes.values()
    return Grid(p1[::4], p2[::4], alpha, capacity, demand=grid.demand)


def _bare_sweep(grid: Grid, folder: Path) -> None:
    """Run only the kernel, the codec and plain file writes, as a lower bound on a sweep's time.

    It has no Dask, metadata, record of progress or atomic renames.
    """
    layout = Layout.plan(grid, formulas.DEFAULT)
    for name in layout.variables:
        (folder / name).mkdir(parents=True)

    def write(task: BlockTask) -> None:
        for key, parts, _ in encode_block(layout, task).values():
            with (folder / key).open("wb") as file:
                file.writelines(parts)

    rivals.on_threads(write, layout.tasks())


def stored(settings: Settings, family: str = "linear") -> Iterator[Result]:
    """Time a stored sweep against NumPy with Zarr, and measure the size of the cube."""
    grid, path = settings.grid(family), settings.folder / "c.zarr"

    def with_numpy(grid: Grid, chunks: tuple[int, ...]) -> None:
        rivals.numpy_sweep(grid, family, path, chunks)

    yield _against_sweep(settings, family, "NumPy with Zarr", with_numpy, _ZARR_CHUNKS, grid)
    sweep(grid, path)
    size = LocalFiles(str(path), path).used_bytes() / grid.n_cells
    yield figure(f"stored sweep, {family}", "size", size, " B/cell", at_most=4.5)
    clear_folder(settings.folder)


def _against_sweep(
    settings: Settings,
    family: str,
    rival: str,
    run: Callable[..., None],
    chunkings: Sequence[Any],
    trial: Grid,
) -> Result:
    """Choose a rival's fastest chunking on `trial`, check its cube, and time it against ours."""
    grid, path = settings.grid(family), settings.folder / "c.zarr"
    clean_up = partial(clear_folder, settings.folder)

    def attempt(chunks: Any) -> None:
        clean_up()
        run(trial, chunks)

    theirs = partial(run, grid, fastest(chunkings, attempt, rounds=1))
    clean_up()
    expected = sweep(grid, path).isel(p1=[3, -1]).load()
    clean_up()
    theirs()
    cube: Any = zarr.open_group(path, mode="r")
    assert_agree(expected, {name: cube[name].oindex[[3, -1]] for name in formulas.DEFAULT})
    sides: Sides = {"gridclear": partial(sweep, grid, path), rival: theirs}
    timings = Timings(f"stored sweep, {family}", sides, settings.rounds(5), between=clean_up)
    return timings.speedup(rival, _TARGETS.get(rival))


def storeless(settings: Settings, family: str = "linear") -> Iterator[Result]:
    """Time statistics straight from a grid against NumPy and a Numba loop, on one core."""
    grid = settings.grid(family)
    with one_core():
        trial = partial(rivals.numpy_statistics, _trial_grid(grid), family)
        piece_cells = fastest(_PIECE_CELLS, trial, rounds=3)
        sides: Sides = {
            "gridclear": partial(gap_stats, grid, "alpha", workers=1),
            "lean NumPy": partial(rivals.numpy_statistics, grid, family, piece_cells),
        }
        if family == "linear":
            sides["a plain Numba loop"] = partial(rivals.numba_statistics, grid)
        work = f"statistics, nothing stored, {family}, one core"
        return _against_all(work, sides, settings.rounds(7))


def from_a_cube(settings: Settings) -> Iterator[Result]:
    """Time statistics of a stored cube against NumPy reading it with Zarr."""
    sweep(settings.grid(), path := settings.folder / "c.zarr")
    sides: Sides = {
        "gridclear": lambda: gap_stats(open_cube(path), "alpha"),
        "NumPy reading Zarr": partial(rivals.zarr_statistics, path),
    }
    return _against_all("statistics from a stored cube", sides, settings.rounds(3))


def exponential(settings: Settings) -> Iterator[Result]:
    """Run `stored` and `storeless` with exponential demand."""
    yield from stored(settings, "exponential")
    yield from storeless(settings, "exponential")


def usual_pipeline(settings: Settings) -> Iterator[Result]:
    """Time a stored sweep and statistics against the usual xarray and Dask code."""
    grid, path, rival = settings.grid(), settings.folder / "c.zarr", "the usual xarray pipeline"

    def store(grid: Grid, chunks: pipelines.Chunks) -> None:
        pipelines.store(pipelines.lazy_cube(grid, "linear", formulas.DEFAULT, chunks), path)

    def statistics(grid: Grid, chunks: pipelines.Chunks) -> dict[str, object]:
        return pipelines.statistics(pipelines.lazy_cube(grid, "linear", formulas.GAPS, chunks))

    yield _against_sweep(settings, "linear", rival, store, pipelines.CHUNKINGS, _trial_grid(grid))
    chunks = fastest(pipelines.CHUNKINGS, partial(statistics, _trial_grid(grid)))
    sides: Sides = {
        "gridclear": partial(gap_stats, grid, "alpha"),
        rival: partial(statistics, grid, chunks),
    }
    yield from _against_all("statistics, nothing stored", sides, settings.rounds(3))


def overheads(settings: Settings) -> Iterator[Result]:
    """Time a sweep against its lower bound, and all threads against one."""
    grid, path = settings.grid(), settings.folder / "c.zarr"
    sides: Sides = {
        "gridclear": partial(sweep, grid, path),
        "the floor": partial(_bare_sweep, grid, path),
        "one thread": partial(sweep, grid, path, workers=1),
    }
    timings = Timings(
        "stored sweep", sides, settings.rounds(7), between=partial(clear_folder, settings.folder)
    )
    yield timings.speedup("the floor", 0.75)
    yield timings.speedup("one thread", 1.6)
    ours = partial(gap_stats, grid, "alpha")
    sides = {"gridclear": ours, "one thread": partial(ours, workers=1)}
    yield Timings("statistics, nothing stored", sides, settings.rounds(25)).speedup(
        "one thread", 1.8
    )


def _against_all(work: str, sides: Sides, rounds: int) -> Iterator[Result]:
    """Check that every rival agrees with the first side, and return our speed-up over each."""
    ours, *theirs = (run() for run in sides.values())
    for answer in theirs:
        assert_agree(ours, answer)
    timings = Timings(work, sides, rounds)
    return (timings.speedup(rival, _TARGETS.get(rival)) for rival in list(sides)[1:])


def shapes(settings: Settings) -> Iterator[Result]:
    """Time grids with one capacity or one pair of prices against the standard grid."""
    prices, long = (f"0.005:0.995:n={settings.size(n, 60)}" for n in (2_000, 10_000))
    for family in ("linear", "exponential"):
        grids = {
            "standard": settings.grid(family),
            "capacity inf": Grid(prices, prices, "0.01:0.99:n=25", demand=family),
            "one price pair": Grid(0.6, 0.3, long, long, demand=family),
        }
        units = {name: count_valid_cells(grid.axes) for name, grid in grids.items()}
        jobs: dict[str, Callable[[Grid], object]] = {
            "statistics": gap_stats,
            "stored": partial(sweep, store=settings.folder / "c.zarr"),
        }
        for job, run in jobs.items():
            run(Grid(0.6, 0.3, 0.5, demand=family))  # This loads the kernel before timing.
            sides: Sides = {name: partial(run, grid) for name, grid in grids.items()}
            timings = Timings(
                f"other shapes, {job}, {family}, per valid cell",
                sides,
                settings.rounds(7 if job == "statistics" else 3),
                units=units,
                between=partial(clear_folder, settings.folder),
            )
            for name in list(grids)[1:]:
                yield timings.ratio(f"time with {name}", name, "standard", at_most=3)
