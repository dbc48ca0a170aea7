"""A rival written the usual way with xarray and Dask.

It solves the invalid cells too, and makes a pass for each statistic.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from gridclear import Grid
from gridclear.benchmarks import formulas
from gridclear.model.variables import DEFAULT_THRESHOLDS, VARIABLES
from gridclear.store.codec import zarr_compressors

Chunks = Mapping[str, int]
CHUNKINGS: tuple[Chunks, ...] = (
    {"p1": 4, "p2": 8},
    {"p1": 8, "p2": 8},
    {"p1": 8, "p2": 16},
    {"p1": 16, "p2": 32},
)


warnings.filterwarnings("ignore", "Increasing number of chunks")  # Broadcasting is intended.


def lazy_cube(grid: Grid, family: str, names: tuple[str, ...], chunks: Chunks) -> xr.Dataset:
    """Return a Dask-backed Dataset that applies the NumPy formulas to the grid's axes."""
    axes = [
        xr.DataArray(values, {dim: values}).chunk(chunks.get(dim, -1))
        for dim, values in grid.axes.items()
    ]
    results = xr.apply_ufunc(
        formulas.solve,
        *axes,
        kwargs={"family": family, "names": names},
        dask="parallelized",
        output_core_dims=[()] * len(names),
        output_dtypes=[VARIABLES[name].dtype for name in names],
    )
    return xr.Dataset(dict(zip(names, results, strict=True)))


def store(cube: xr.Dataset, path: Path) -> None:
    """Write a cube to Zarr with gridclear's codecs, which are faster here than Zarr's default."""
    encoding = {name: {"compressors": zarr_compressors()} for name in cube}
    with warnings.catch_warnings(action="ignore"):
        cube.to_zarr(path, encoding=encoding, consolidated=False)


def statistics(cube: xr.Dataset) -> dict[str, Any]:
    """Return gap statistics by α. Unlike `gap_stats`, it does not locate the worst cell."""
    others = ["p1", "p2", "capacity"]

    def summarise(gap: xr.DataArray) -> xr.Dataset:
        above = [(gap > threshold + 1e-9).sum(others) for threshold in DEFAULT_THRESHOLDS]
        return xr.Dataset(
            {
                "n_cells": gap.count(others),
                "n_zero": (gap <= 1e-9).sum(others),
                "n_above": xr.concat(above, "threshold").T,
                "gap_max": gap.max(others),
                "gap_mean": gap.mean(others),
            }
        )

    with warnings.catch_warnings(action="ignore"):  # NumPy warns of chunks that are all NaN.
        per_policy = dask.compute(*(summarise(cube[name]) for name in formulas.GAPS))
    return {str(name): array.values for name, array in xr.concat(per_policy, "policy").items()}
