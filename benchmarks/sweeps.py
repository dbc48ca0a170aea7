"""Benchmarks of stored sweeps and of statistics, on the standard grid and on other shapes."""

import multiprocessing
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import zarr

from gridclear import Demand, Grid, gap_stats, open_cube, sweep
from gridclear.analysis import gap_tallies
from gridclear.benchmarks import formulas, pipelines, rivals
from gridclear.benchmarks.harness import (
    Result,
    Settings,
    Sides,
    Timings,
    assert_agree,
    fastest,
    figure,
    keep_freed_memory,
    one_core,
)
from gridclear.grids.grid import count_valid_cells
from gridclear.store.files import LocalFiles
from gridclear.store.layout import FileTask, Layout, chunk_key
from gridclear.store.writer import encode_block

_TARGETS = {"NumPy with Zarr": 5, "lean NumPy": 16, "a plain Numba loop": 2.5}
_PIECE_CELLS = tuple(2**power for power in range(13, 19))
_ZARR_CHUNKS = tuple(
    (*prices, 48, 128) for prices in ((8, 8), (8, 16), (16, 16), (16, 32), (32, 32))
)


def clear_folder(folder: Path) -> None:
    """Delete the cubes in a folder."""
    for path in folder.iterdir():
        shutil.rmtree(path)


def _trial_grid(grid: Grid) -> Grid:
    """Return a sixteenth of the grid, on which to try a rival's chunk sizes."""
    axes: Any = {**grid.axes, "p1": grid.axes["p1"][::4], "p2": grid.axes["p2"][::4]}
    return Grid(**axes, demand=grid.demand)


def _grid_of(settings: Settings, family: str) -> Grid:
    """Return the standard grid for one of the families that the rivals can solve."""
    if family == "risk aversion":
        axes: Any = settings.grid().axes
        return Grid(**axes, risk_aversion=formulas.RISK_AVERSION)
    table = Demand.table(formulas.KNOT_PRICES, formulas.KNOT_QUANTITIES)
    return settings.grid(table if family == "20-knot table" else family)


def _bare_sweep(grid: Grid, folder: Path) -> None:
    """Run only the kernel, the codec and plain file writes, as a lower bound on a sweep's time.

    It has no Dask, metadata, record of progress or atomic renames.
    """
    layout = Layout.plan(grid, formulas.DEFAULT)
    for name in layout.variables:
        (folder / name).mkdir(parents=True)

    def write(task: FileTask) -> None:
        with ExitStack() as stack:
            paths = {name: folder / chunk_key(name, task.place) for name in task.variables}
            files = {name: stack.enter_context(path.open("wb")) for name, path in paths.items()}
            for block in task.blocks:
                for name, content, _ in encode_block(layout, task.variables, block):
                    files[name].write(content)

    rivals.on_threads(write, layout.tasks())


def stored(settings: Settings, family: str = "linear") -> Iterator[Result]:
    """Time a stored sweep against NumPy with Zarr, and measure the size of the cube."""
    grid, path = _grid_of(settings, family), settings.folder / "c.zarr"

    def with_numpy(grid: Grid, chunks: tuple[int, ...]) -> None:
        rivals.numpy_sweep(grid, family, path, chunks)

    # With few rounds, time matters more than the last few percent of the rival's tuning.
    chunkings = _ZARR_CHUNKS if settings.rounds(9) == 9 else _ZARR_CHUNKS[1:3]
    yield from _against_sweep(settings, family, "NumPy with Zarr", with_numpy, chunkings, grid)
    sweep(grid, path)
    size = LocalFiles(str(path), path).used_bytes() / grid.n_cells
    most = 4.5 if family == "linear" else None
    yield figure(f"stored sweep, {family}", "size", size, " B/cell", at_most=most)
    clear_folder(settings.folder)


def _against_sweep(
    settings: Settings,
    family: str,
    rival: str,
    run: Callable[..., None],
    chunkings: Sequence[Any],
    trial: Grid,
) -> Iterator[Result]:
    """Choose a rival's fastest chunking on `trial`, check its cube, and time it against ours."""
    grid, path = _grid_of(settings, family), settings.folder / "c.zarr"
    clean_up = partial(clear_folder, settings.folder)

    def attempt(chunks: Any) -> None:
        clean_up()
        run(trial, chunks)

    theirs = partial(run, grid, fastest(chunkings, attempt, rounds=1))
    clean_up()
    expected = sweep(grid, path).isel(p1=[3, -1]).squeeze().load()
    clean_up()
    theirs()
    cube: Any = zarr.open_group(path, mode="r")
    assert_agree(expected, {name: cube[name].oindex[[3, -1]] for name in formulas.DEFAULT})
    sides: Sides = {"gridclear": partial(sweep, grid, path), rival: theirs}
    timings = Timings(f"stored sweep, {family}", sides, settings.rounds(9), between=clean_up)
    yield timings.rate(grid.n_cells)
    yield timings.speedup(
        rival, _TARGETS.get(rival) if family in ("linear", "risk aversion") else None
    )


def theta_axis(settings: Settings) -> Iterator[Result]:
    """Time the stored sweep over all five axes, with Ψ and Π, against NumPy with Zarr."""
    prices = f"0.005:0.995:n={settings.size(64, 6)}"
    grid = Grid(prices, prices, "0.01:0.99:n=16", "0.004:0.997:n=32", "0:1:n=101")
    path, clean_up = settings.folder / "c.zarr", partial(clear_folder, settings.folder)

    def attempt(chunks: tuple[int, int]) -> None:
        clean_up()
        rivals.numpy_curves(grid, path, chunks)

    chunks = fastest([(2, 4), (4, 4), (4, 8), (8, 8)], attempt, rounds=1)
    cube: Any = zarr.open_group(path, mode="r")
    expected = sweep(grid).isel(p1=[3, -1]).load()
    assert_agree(expected, {name: cube[name].oindex[[3, -1]] for name in expected})
    sides: Sides = {
        "gridclear": partial(sweep, grid, path),
        "NumPy with Zarr": partial(rivals.numpy_curves, grid, path, chunks),
    }
    clean_up()
    assert_agree(expected, sides["gridclear"]().isel(p1=[3, -1]))
    timings = Timings("stored sweep, with a θ axis", sides, settings.rounds(7), between=clean_up)
    yield timings.rate(grid.n_cells)
    yield timings.speedup("NumPy with Zarr", 5)


def storeless(settings: Settings, family: str = "linear") -> Iterator[Result]:
    """Time statistics straight from a grid against NumPy and a Numba loop, on one core."""
    grid = _grid_of(settings, family)
    with one_core():
        trial = partial(rivals.numpy_statistics, _trial_grid(grid), family)
        piece_cells = fastest(_PIECE_CELLS, trial, rounds=3)
        sides: Sides = {
            "gridclear": partial(gap_stats, grid, "alpha", workers=1),
            "lean NumPy": partial(rivals.numpy_statistics, grid, family, piece_cells),
            "a plain Numba loop": partial(rivals.numba_statistics, grid, family),
        }
        work, targets = f"statistics, {family}, one core", _TARGETS if family == "linear" else {}
        return _against_all(work, grid, sides, settings.rounds(7), targets)


def from_a_cube(settings: Settings) -> Iterator[Result]:
    """Time statistics of a stored cube against NumPy reading it with Zarr."""
    sweep(grid := settings.grid(), path := settings.folder / "c.zarr")
    sides: Sides = {
        "gridclear": lambda: gap_stats(open_cube(path), "alpha"),
        "NumPy reading Zarr": partial(rivals.zarr_statistics, path),
    }
    return _against_all("statistics from a stored cube", grid, sides, settings.rounds(3))


def exponential(settings: Settings) -> Iterator[Result]:
    """Run `stored` and `storeless` with exponential demand."""
    yield from stored(settings, "exponential")
    yield from storeless(settings, "exponential")


def table(settings: Settings) -> Iterator[Result]:
    """Run `stored` and `storeless` with a table of 20 knots."""
    yield from stored(settings, "20-knot table")
    yield from storeless(settings, "20-knot table")


def risk_averse(settings: Settings) -> Iterator[Result]:
    """Run `stored` and `storeless` with linear demand and risk-averse customers."""
    yield from stored(settings, "risk aversion")
    yield from storeless(settings, "risk aversion")


def usual_pipeline(settings: Settings) -> Iterator[Result]:
    """Time a stored sweep and statistics against the usual xarray and Dask code."""
    grid, path, rival = settings.grid(), settings.folder / "c.zarr", "the usual xarray pipeline"

    def store(grid: Grid, chunks: pipelines.Chunks) -> None:
        pipelines.store(pipelines.lazy_cube(grid, "linear", formulas.DEFAULT, chunks), path)

    def statistics(grid: Grid, chunks: pipelines.Chunks) -> dict[str, object]:
        return pipelines.statistics(pipelines.lazy_cube(grid, "linear", formulas.GAPS, chunks))

    yield from _against_sweep(
        settings, "linear", rival, store, pipelines.CHUNKINGS, _trial_grid(grid)
    )
    chunks = fastest(pipelines.CHUNKINGS, partial(statistics, _trial_grid(grid)))
    sides: Sides = {
        "gridclear": partial(gap_stats, grid, "alpha"),
        rival: partial(statistics, grid, chunks),
    }
    yield from _against_all("statistics, nothing stored", grid, sides, settings.rounds(3))


def skipping(settings: Settings) -> Iterator[Result]:
    """Measure how often the policies agree with the optimum, and what skipping such cells saves."""
    ours, work = partial(gap_stats, settings.grid(), workers=1), "statistics, nothing stored"
    found = ours()
    for policy, share in (100 * found.n_zero / found.n_cells).to_series().items():
        yield figure(work, f"valid cells where {policy} has no gap", share, "%")

    def solving_every_cell() -> Any:
        with mock.patch.object(gap_tallies, "can_tally_sparsely", return_value=False):
            return ours()

    assert solving_every_cell().n_zero.equals(found.n_zero)
    sides: Sides = {"gridclear": ours, "solving every valid cell": solving_every_cell}
    yield Timings(work, sides, settings.rounds(15)).speedup("solving every valid cell")


def _sweep_alone(grid: Grid, folder: Path, name: str) -> None:
    sweep(grid, folder / name, workers=1)


def overheads(settings: Settings) -> Iterator[Result]:
    """Time a sweep against its lower bound, and all threads against one."""
    grid, path = settings.grid(), settings.folder / "c.zarr"
    busy = []

    def with_all_threads() -> None:
        started = time.process_time(), time.perf_counter()
        sweep(grid, path)
        busy.append((time.process_time() - started[0]) / (time.perf_counter() - started[1]))

    # Virtual cores may be two threads of one real core. Processes share nothing else, and so show
    # the most that a second worker can gain.
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), keep_freed_memory)
    alone = partial(_sweep_alone, grid, settings.folder)
    sides: Sides = {
        "gridclear": with_all_threads,
        "two processes": lambda: list(pool.map(alone, "ab")),
        "the floor": partial(_bare_sweep, grid, path),
        "one thread": partial(sweep, grid, path, workers=1),
    }
    units, clean_up = (
        {name: 1 + (name == "two processes") for name in sides},
        partial(clear_folder, settings.folder),
    )
    with pool:
        sides["two processes"]()  # This starts them.
        timings = Timings("stored sweep", sides, settings.rounds(15), units=units, between=clean_up)
    yield timings.speedup("the floor", 0.75)
    yield timings.speedup("one thread", 1.7)
    yield timings.ratio("speed of two separate sweeps at once", "one thread", "two processes")
    yield figure("stored sweep", "cores kept busy", median(busy), "")
    ours = partial(gap_stats, grid, "alpha")
    sides = {"gridclear": ours, "one thread": partial(ours, workers=1)}
    yield Timings("statistics, nothing stored", sides, settings.rounds(25)).speedup(
        "one thread", 1.8
    )


def _against_all(
    work: str, grid: Grid, sides: Sides, rounds: int, targets: Mapping[str, float] = {}
) -> Iterator[Result]:
    """Check that every rival agrees with the first side, and return our speed-up over each."""
    ours, *theirs = (run() for run in sides.values())
    for answer in theirs:
        assert_agree(ours, answer)
    timings = Timings(work, sides, rounds)
    speedups = [timings.speedup(rival, targets.get(rival)) for rival in list(sides)[1:]]
    return iter([timings.rate(grid.n_cells), *speedups])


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
