"""Benchmarks of queries of stored cubes, and of statistics of their slices."""

import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from gridclear import gap_stats, query, select, sweep
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, fastest


def selective(settings: Settings) -> Iterator[Result]:
    """Time queries that can skip chunks against a copy of the cube with no chunk statistics."""
    with_stats, without_stats = settings.folder / "kept.zarr", settings.folder / "bare.zarr"
    sweep(settings.grid(alphas=480), with_stats)
    ignore_stats = shutil.ignore_patterns("extremes.*")
    shutil.copytree(with_stats, without_stats, copy_function=_link, ignore=ignore_stats)
    high = 0.99 * query(with_stats, top=1, sort="gap_two_extreme").gap_two_extreme.item()
    queries: dict[str, dict[str, Any]] = {
        "top 10": {"top": 10, "sort": "gap_naive"},
        "a rare condition": {"where": f"gap_two_extreme > {high}"},
    }
    for name, options in queries.items():
        sides: Sides = {
            "gridclear": partial(query, with_stats, **options),
            "a full scan": partial(query, without_stats, **options),
        }
        assert sides["gridclear"]().equals(sides["a full scan"]())
        yield Timings(f"{name}, 10⁹ cells", sides, settings.rounds(3)).speedup("a full scan", 10)


def _link(source: str, target: str) -> None:
    Path(target).hardlink_to(source)


def grouped(settings: Settings) -> Iterator[Result]:
    """Time finding the best prices in each group against xarray's `idxmax`."""
    path = settings.folder / "c.zarr"
    sweep(settings.grid(), path)

    def with_xarray(factor: int) -> Any:
        """Find both prices in one pass, which is quicker than stacking them."""
        stored = xr.open_zarr(path).revenue_opt.encoding["preferred_chunks"]
        chunks = {dim: factor * stored[dim] for dim in ("p1", "p2")}
        revenue = xr.open_zarr(path, chunks=chunks).revenue_opt
        over_p2 = revenue.max("p2")
        with warnings.catch_warnings(action="ignore"):  # NumPy warns of chunks that are all NaN.
            return dask.compute(
                over_p2.idxmax("p1"), revenue.max("p1").idxmax("p2"), over_p2.max("p1")
            )

    options: Any = {"top": 1, "sort": "revenue_opt", "variables": "revenue_opt"}
    ours = partial(query, path, by=["alpha", "capacity"], **options)
    p1, _, revenue = with_xarray(1)
    np.testing.assert_array_equal(
        ours()[["p1", "revenue_opt"]].T, np.reshape([p1, revenue], (2, -1))
    )
    sides: Sides = {
        "gridclear": ours,
        "xarray's idxmax": partial(with_xarray, fastest((1, 2, 4), with_xarray, rounds=1)),
    }
    timings = Timings("best prices for each α and capacity", sides, settings.rounds(5))
    yield timings.speedup("xarray's idxmax", 3)


def slices(settings: Settings) -> Iterator[Result]:
    """Time the statistics of slices, and computing a lazy sweep's variables together."""
    cube = sweep(settings.grid(), settings.folder / "c.zarr")
    parts = {
        "the whole cube": cube,
        "half of p1": cube.sel(p1=slice(0.5, 1)),
        "two thirds of α, in whole chunks": select(cube, alpha=slice(0.33, 1)),
        "half of α, through chunks": cube.sel(alpha=slice(0.5, 1)),
    }
    units = {name: float(gap_stats(part).n_cells[0]) for name, part in parts.items()}
    sides: Sides = {name: partial(gap_stats, part) for name, part in parts.items()}
    timings = Timings(
        "statistics of a slice, per valid cell", sides, settings.rounds(7), units=units
    )
    for name in list(parts)[1:]:
        yield timings.ratio(f"time with {name}", name, "the whole cube", at_most=1.3)

    lazy = sweep(settings.grid("exponential", alphas=12))
    sides = {
        "together": lambda: lazy.max().compute(),
        "one by one": lambda: [array.max().compute() for array in lazy.values()],
    }
    together, separately = (run() for run in sides.values())
    assert together.equals(xr.merge(separately))
    timings = Timings("maxima of a lazy sweep's six variables", sides, settings.rounds(3))
    yield timings.ratio("speed against computing them one by one", "one by one", "together")
