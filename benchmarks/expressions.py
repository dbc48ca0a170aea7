"""Benchmarks of `describe`, and of sweeping a cube again against copying it."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from gridclear import describe, open_cube, sweep
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, fastest
from gridclear.benchmarks.sweeps import clear_folder

_EXPRESSION = "revenue_opt / p1"
_REDUCED = ["p1", "p2", "capacity"]


def _mean_and_maximum(cube: xr.Dataset) -> Any:
    """Return the expression's mean and maximum by α, from one pass of Dask."""

    def of_chunk(values: Any, p1: Any) -> Any:
        ratio = values / p1
        is_number = ratio == ratio
        totals = np.sum(ratio, (0, 1, 3), where=is_number), is_number.sum((0, 1, 3))
        return np.array([*totals, np.fmax.reduce(ratio, (0, 1, 3))])

    revenue = cube.revenue_opt.data
    starts = [np.cumsum((0, *sizes)) for sizes in revenue.chunks]
    p1, p2, tasks = cube.p1.values, cube.p2.values, {}
    for (i, j, k, m), chunk in np.ndenumerate(revenue.to_delayed()):
        prices = p1[starts[0][i] : starts[0][i + 1], None, None, None]
        if p2[starts[1][j]] < prices.max():  # The other chunks are blank.
            tasks[i, j, k, m] = dask.delayed(of_chunk)(chunk, prices)
    total, count, largest = np.zeros((3, cube.sizes["alpha"]))
    for (_, _, k, _), part in dask.compute(tasks)[0].items():
        at = slice(*starts[2][k : k + 2])
        total[at], count[at] = total[at] + part[0], count[at] + part[1]
        largest[at] = np.fmax(largest[at], part[2])
    return total / count, largest


def _with_xarray(cube: xr.Dataset, factor: int) -> Any:
    """Return the same from xarray's own reductions, on chunks that are this many times as long."""
    sizes = {dim: factor * cube.chunksizes[dim][0] for dim in ("p1", "p2")}
    values = cube.revenue_opt.chunk(sizes) / cube.p1
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of chunks that are all NaN.
        return dask.compute(values.mean(_REDUCED), values.max(_REDUCED))


def expressions(settings: Settings) -> Iterator[Result]:
    """Time the mean and the maximum of an expression by α, and how that grows with the cells."""
    grid, path = settings.grid(), settings.folder / "c.zarr"
    sweep(grid, path)
    for name, cells, cube in (
        ("a cube", path, xr.open_zarr(path)),
        ("a grid", grid, sweep(grid, variables="revenue_opt")),
    ):
        factor = fastest((1, 2), partial(_with_xarray, cube), rounds=1)
        sides: Sides = {
            "gridclear": partial(describe, cells, _EXPRESSION, "alpha"),
            "xarray": partial(_with_xarray, cube, factor),
            "NumPy on Dask's chunks": partial(_mean_and_maximum, cube),
        }
        ours, *rivals = (run() for run in sides.values())
        for theirs in rivals:
            np.testing.assert_allclose(theirs, [ours.value_mean, ours.value_max], 1e-12)
        timings = Timings(f"an expression by α, from {name}", sides, settings.rounds(5))
        yield timings.speedup("xarray", 4)
        yield timings.speedup("NumPy on Dask's chunks")

    large = settings.grid(alphas=480)
    sides = {
        n: partial(describe, g, _EXPRESSION, "alpha") for n, g in [("10⁸", grid), ("10⁹", large)]
    }
    timings = Timings("an expression, ten times the cells", sides, settings.rounds(3))
    yield timings.ratio("time", "10⁹", "10⁸", at_most=11)


def copying(settings: Settings) -> Iterator[Result]:
    """Time sweeping a grid again against copying its cube, as extending it with xarray would."""
    grid, copies = settings.grid(), settings.folder / "copies"
    sweep(grid, path := settings.folder / "c.zarr")
    copies.mkdir()
    sides: Sides = {
        "gridclear": partial(sweep, grid, copies / "c.zarr"),
        "copying with xarray": lambda: open_cube(path).to_zarr(
            copies / "c.zarr", consolidated=False
        ),
    }
    timings = Timings(
        "sweeping again", sides, settings.rounds(3), between=partial(clear_folder, copies)
    )
    yield timings.speedup("copying with xarray")
