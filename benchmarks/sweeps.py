"""Stored sweeps and statistics on the standard grid, and on other shapes of its size."""

import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import xarray as xr

from benchmarks import formulas, pipelines
from benchmarks.harness import Race, Result, Settings, assert_agree, fastest, figure
from gridclear import Grid, gap_stats, open_cube, sweep
from gridclear.engine.scheduling import count_threads
from gridclear.model.grid import count_valid_cells
from gridclear.store.files import LocalFiles
from gridclear.store.layout import Layout, Piece
from gridclear.store.writer import encode_piece

Sides = dict[str, Callable[[], object]]


def empty(folder: Path) -> None:
    for path in folder.iterdir():
        shutil.rmtree(path)


def _trial(grid: Grid) -> Grid:
    """A part of the grid on which to try chunk sizes."""
    p1, p2, alpha, capacity = grid.axes.values()
    return Grid(p1[::8], p2[::2], alpha, capacity)


def _floor(grid: Grid, folder: Path) -> None:
    """Kernel, codec and plain file writes: no Dask, no metadata, no record and no renames."""
    layout = Layout.plan(grid, formulas.DEFAULT)
    for name in layout.variables:
        (folder / name).mkdir(parents=True)

    def write(piece: Piece) -> None:
        for key, parts in encode_piece(layout, piece):
            with (folder / key).open("wb") as file:
                file.writelines(parts)

    with ThreadPoolExecutor(count_threads(None)) as pool:
        list(pool.map(write, layout.pieces()))


def stored(settings: Settings) -> Iterator[Result]:
    for family, target in (("linear", 6), ("exponential", 5)):
        yield from _stored(settings, family, target)

    grid, path = settings.grid(alphas=12), settings.folder / "rival.zarr"

    def with_xyzpy() -> xr.Dataset:
        cube = pipelines.xyzpy_cube(grid, count_threads(None))
        pipelines.store(cube.chunk(p1=8, p2=16), path)
        return cube

    ours = partial(sweep, grid, settings.folder / "c.zarr")
    assert_agree(ours().isel(p1=[3, -1]), with_xyzpy().isel(p1=[3, -1]))
    sides: Sides = {"gridclear": ours, "xyzpy": with_xyzpy}
    work = "stored sweep, linear, a quarter of the grid"
    yield Race(work, sides, settings.rounds(3), between=partial(empty, settings.folder)).speedup(
        "xyzpy"
    )


def _stored(settings: Settings, family: str, target: float) -> Iterator[Result]:
    grid, path = settings.grid(family), settings.folder / "c.zarr"
    tidy = partial(empty, settings.folder)

    def pipeline(grid: Grid, chunks: pipelines.Chunks) -> None:
        pipelines.store(pipelines.lazy_cube(grid, family, formulas.DEFAULT, chunks), path)

    def try_out(chunks: pipelines.Chunks) -> None:
        pipeline(_trial(grid), chunks)
        tidy()

    chunks = fastest(pipelines.CHUNKINGS, try_out)
    theirs = pipelines.lazy_cube(grid, family, formulas.DEFAULT, chunks)
    assert_agree(sweep(grid, path).isel(p1=[3, -1]), theirs.isel(p1=[3, -1]).compute())
    n_bytes = LocalFiles(str(path)).used_bytes()

    work, ours = f"stored sweep, {family}", partial(sweep, grid, path)
    sides: Sides = {"gridclear": ours, "xarray": partial(pipeline, grid, chunks)}
    yield Race(work, sides, settings.rounds(3), between=tidy).speedup("xarray", target)
    sides = {
        "gridclear": ours,
        "the floor": partial(_floor, grid, path),
        "one thread": partial(ours, workers=1),
    }
    race = Race(work, sides, settings.rounds(7), between=tidy)
    yield race.speedup("the floor", 0.75)
    yield race.speedup("one thread", 1.6)
    yield figure(
        work, "size", n_bytes / grid.n_cells, " B/cell", at_most=5 if family == "linear" else None
    )


def statistics(settings: Settings) -> Iterator[Result]:
    for family, target in (("linear", 40), ("exponential", 20)):
        yield from _storeless(settings, family, target)

    large = partial(gap_stats, settings.grid(alphas=480), "alpha")
    work = "statistics, nothing stored, linear, 10⁹ cells"
    both: Sides = {"gridclear": large, "one thread": partial(large, workers=1)}
    yield Race(work, both, settings.rounds(7)).speedup("one thread", 1.8)

    path = settings.folder / "c.zarr"
    sweep(settings.grid(), path)

    def plain(factor: int) -> object:
        stored_p1 = xr.open_zarr(path).gap_naive.encoding["chunks"][0]
        return pipelines.statistics(xr.open_zarr(path, chunks={"p1": factor * stored_p1}))

    def ours() -> xr.Dataset:
        return gap_stats(open_cube(path), "alpha")

    assert_agree(ours(), pipelines.statistics(xr.open_zarr(path)))
    sides: Sides = {"gridclear": ours, "xarray": partial(plain, fastest((2, 8), plain))}
    yield Race("statistics from a stored cube", sides, settings.rounds(3)).speedup("xarray", 3)


def _storeless(settings: Settings, family: str, target: float) -> Iterator[Result]:
    def pipeline(grid: Grid, chunks: pipelines.Chunks) -> dict[str, object]:
        return pipelines.statistics(pipelines.lazy_cube(grid, family, formulas.GAPS, chunks))

    grid = settings.grid(family)
    chunks = fastest(pipelines.CHUNKINGS, partial(pipeline, _trial(grid)))
    work, ours = f"statistics, nothing stored, {family}", partial(gap_stats, grid, "alpha")
    assert_agree(ours(), pipeline(grid, chunks))
    sides: Sides = {"gridclear": ours, "xarray": partial(pipeline, grid, chunks)}
    yield Race(work, sides, settings.rounds(3)).speedup("xarray", target)
    sides = {"gridclear": ours, "one thread": partial(ours, workers=1)}
    yield Race(work, sides, settings.rounds(25)).speedup("one thread", 1.8)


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
