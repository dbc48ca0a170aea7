"""Queries of stored cubes, and statistics of their slices."""

import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from benchmarks.harness import Race, Result, Settings, fastest
from benchmarks.sweeps import Sides
from gridclear import gap_stats, query, select, sweep


def selective(settings: Settings) -> Iterator[Result]:
    kept, bare = settings.folder / "kept.zarr", settings.folder / "bare.zarr"
    sweep(settings.grid(alphas=480), kept)
    without_record = shutil.ignore_patterns("extremes.*")
    shutil.copytree(kept, bare, copy_function=_link, ignore=without_record)
    high = 0.99 * query(kept, top=1, sort="gap_two_extreme").gap_two_extreme.item()
    questions: dict[str, dict[str, Any]] = {
        "top 10": {"top": 10, "sort": "gap_naive"},
        "a rare condition": {"where": f"gap_two_extreme > {high}"},
    }
    for name, options in questions.items():
        sides: Sides = {
            "gridclear": partial(query, kept, **options),
            "a full scan": partial(query, bare, **options),
        }
        assert sides["gridclear"]().equals(sides["a full scan"]())
        yield Race(f"{name}, 10⁹ cells", sides, settings.rounds(3)).speedup("a full scan", 10)


def _link(source: str, target: str) -> None:
    Path(target).hardlink_to(source)


def grouped(settings: Settings) -> Iterator[Result]:
    path = settings.folder / "c.zarr"
    sweep(settings.grid(), path)

    def with_xarray(factor: int) -> Any:
        """Both prices in one pass, which is quicker than stacking them."""
        stored = xr.open_zarr(path).revenue_opt.encoding["preferred_chunks"]
        chunks = {dim: factor * stored[dim] for dim in ("p1", "p2")}
        revenue = xr.open_zarr(path, chunks=chunks).revenue_opt
        over_p2 = revenue.max("p2")
        with warnings.catch_warnings(action="ignore"):  # about chunks that are all NaN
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
    race = Race("best prices for each α and capacity", sides, settings.rounds(5))
    yield race.speedup("xarray's idxmax", 3)


def slices(settings: Settings) -> Iterator[Result]:
    cube = sweep(settings.grid(), settings.folder / "c.zarr")
    parts = {
        "the whole cube": cube,
        "half of p1": cube.sel(p1=slice(0.5, 1)),
        "two thirds of α, in whole chunks": select(cube, alpha=slice(0.33, 1)),
        "half of α, through chunks": cube.sel(alpha=slice(0.5, 1)),
    }
    units = {name: float(gap_stats(part).n_cells[0]) for name, part in parts.items()}
    sides: Sides = {name: partial(gap_stats, part) for name, part in parts.items()}
    race = Race("statistics of a slice, per valid cell", sides, settings.rounds(7), units=units)
    for name in list(parts)[1:]:
        yield race.ratio(f"time with {name}", name, "the whole cube", at_most=1.3)

    lazy = sweep(settings.grid("exponential", alphas=12))
    sides = {
        "together": lambda: lazy.max().compute(),
        "one by one": lambda: [array.max().compute() for array in lazy.values()],
    }
    together, apart = (run() for run in sides.values())
    assert together.equals(xr.merge(apart))
    race = Race("maxima of a lazy sweep's six variables", sides, settings.rounds(3))
    yield race.ratio("speed against computing them one by one", "one by one", "together")
