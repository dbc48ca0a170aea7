"""Stored sweeps and statistics on the standard grid, and on other shapes of its size."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from benchmarks import formulas, pipelines, rivals
from benchmarks.harness import Race, Result, Settings, assert_agree, fastest, figure, one_core
from gridclear import Grid, gap_stats, open_cube, sweep
from gridclear.model.grid import count_valid_cells
from gridclear.store.files import LocalFiles
from gridclear.store.layout import Layout, Piece
from gridclear.store.writer import encode_piece

Sides = dict[str, Callable[[], Any]]

_TARGETS = {"lean NumPy": 16, "a plain Numba loop": 5}
_PIECES = tuple(2**power for power in range(13, 19))
_ZARR_CHUNKS = tuple((*prices, 48, 128) for prices in ((8, 8), (8, 16), (16, 8), (16, 16)))


def empty(folder: Path) -> None:
    for path in folder.iterdir():
        shutil.rmtree(path)


def _trial(grid: Grid) -> Grid:
    """A part of the grid on which to try chunk sizes."""
    p1, p2, alpha, capacity = grid.axes.values()
    return Grid(p1[::4], p2[::4], alpha, capacity, demand=grid.demand)


def _floor(grid: Grid, folder: Path) -> None:
    """Kernel, codec and plain file writes: no Dask, no metadata, no record and no renames."""
    layout = Layout.plan(grid, formulas.DEFAULT)
    for name in layout.variables:
        (folder / name).mkdir(parents=True)

    def write(piece: Piece) -> None:
        for key, parts, _ in encode_piece(layout, piece).values():
            with (folder / key).open("wb") as file:
                file.writelines(parts)

    rivals.on_threads(write, layout.pieces())


def stored(settings: Settings) -> Iterator[Result]:
    return _stored(settings, "linear")


def exponential(settings: Settings) -> Iterator[Result]:
    yield from _stored(settings, "exponential")
    yield from _storeless(settings, "exponential")


def _stored(settings: Settings, family: str) -> Iterator[Result]:
    grid, path = settings.grid(family), settings.folder / "c.zarr"
    tidy = partial(empty, settings.folder)

    def pipeline(grid: Grid, chunks: pipelines.Chunks) -> None:
        pipelines.store(pipelines.lazy_cube(grid, family, formulas.DEFAULT, chunks), path)

    def with_numpy(grid: Grid, chunks: tuple[int, ...]) -> None:
        rivals.numpy_sweep(grid, family, path, chunks)

    def tuned(run: Callable[..., None], choices: Sequence[Any], trial: Grid) -> Callable[[], None]:
        def attempt(choice: Any) -> None:
            run(trial, choice)
            tidy()

        return partial(run, grid, fastest(choices, attempt, rounds=1))

    ours = partial(sweep, grid, path)
    sides: Sides = {
        "gridclear": ours,
        "NumPy with Zarr": tuned(with_numpy, _ZARR_CHUNKS, grid),
        "the usual xarray pipeline": tuned(pipeline, pipelines.CHUNKINGS, _trial(grid)),
    }
    expected = ours().isel(p1=[3, -1]).load()
    n_bytes = LocalFiles(str(path), path).used_bytes()
    for run in list(sides.values())[1:]:
        tidy()
        run()
        theirs: Any = zarr.open_group(path, mode="r")
        assert_agree(expected, {name: theirs[name].oindex[[3, -1]] for name in formulas.DEFAULT})

    work = f"stored sweep, {family}"
    race = Race(work, sides, settings.rounds(5), between=tidy)
    yield race.speedup("NumPy with Zarr", 4)
    yield race.speedup("the usual xarray pipeline")
    sides = {
        "gridclear": ours,
        "the floor": partial(_floor, grid, path),
        "one thread": partial(ours, workers=1),
    }
    race = Race(work, sides, settings.rounds(7), between=tidy)
    yield race.speedup("the floor", 0.75)
    yield race.speedup("one thread", 1.6)
    yield figure(
        work, "size", n_bytes / grid.n_cells, " B/cell", at_most=4.5 if family == "linear" else None
    )


def statistics(settings: Settings) -> Iterator[Result]:
    yield from _storeless(settings, "linear")

    path = settings.folder / "c.zarr"
    sweep(settings.grid(), path)

    def pipeline(factor: int) -> dict[str, Any]:
        stored_p1 = xr.open_zarr(path).gap_naive.encoding["chunks"][0]
        return pipelines.statistics(xr.open_zarr(path, chunks={"p1": factor * stored_p1}))

    sides: Sides = {
        "gridclear": lambda: gap_stats(open_cube(path), "alpha"),
        "NumPy with Zarr": partial(rivals.zarr_statistics, path),
        "the usual xarray pipeline": partial(pipeline, fastest((2, 8), pipeline, rounds=1)),
    }
    yield from _against_all("statistics from a stored cube", sides, settings.rounds(3))


def _storeless(settings: Settings, family: str) -> Iterator[Result]:
    def pipeline(grid: Grid, chunks: pipelines.Chunks) -> dict[str, object]:
        return pipelines.statistics(pipelines.lazy_cube(grid, family, formulas.GAPS, chunks))

    grid, work = settings.grid(family), f"statistics, nothing stored, {family}"
    ours = partial(gap_stats, grid, "alpha")
    with one_core():
        piece = fastest(_PIECES, partial(rivals.numpy_statistics, _trial(grid), family), rounds=3)
        sides: Sides = {
            "gridclear": partial(ours, workers=1),
            "lean NumPy": partial(rivals.numpy_statistics, grid, family, piece),
        }
        if family == "linear":
            sides["a plain Numba loop"] = partial(rivals.numba_statistics, grid)
        results = list(_against_all(f"{work}, one core", sides, settings.rounds(7)))
    yield from results

    chunks = fastest(pipelines.CHUNKINGS, partial(pipeline, _trial(grid)), rounds=1)
    sides = {"gridclear": ours, "the usual xarray pipeline": partial(pipeline, grid, chunks)}
    yield from _against_all(work, sides, settings.rounds(3))
    sides = {"gridclear": ours, "one thread": partial(ours, workers=1)}
    yield Race(work, sides, settings.rounds(25)).speedup("one thread", 1.8)


def _against_all(work: str, sides: Sides, rounds: int) -> Iterator[Result]:
    ours, *theirs = (run() for run in sides.values())
    for answer in theirs:
        assert_agree(ours, answer)
    race = Race(work, sides, rounds)
    return (race.speedup(rival, _TARGETS.get(rival)) for rival in list(sides)[1:])


def shapes(settings: Settings) -> Iterator[Result]:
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
            run(Grid(0.6, 0.3, 0.5, demand=family))  # loads the kernel
            sides: Sides = {name: partial(run, grid) for name, grid in grids.items()}
            race = Race(
                f"other shapes, {job}, {family}, per valid cell",
                sides,
                settings.rounds(7 if job == "statistics" else 3),
                units=units,
                between=partial(empty, settings.folder),
            )
            for name in list(grids)[1:]:
                yield race.ratio(f"time with {name}", name, "standard", at_most=3)
