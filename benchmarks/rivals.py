"""Rivals as a careful user would write them: valid cells only, cache-sized pieces, one pass."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr

from gridclear import Grid
from gridclear.benchmarks import formulas, loops
from gridclear.benchmarks.loops import THRESHOLDS
from gridclear.model.demand.curve import kernel_curve
from gridclear.model.variables import VARIABLES
from gridclear.parallel.scheduling import count_threads
from gridclear.store.codec import zarr_compressors

Array = Any
Item = TypeVar("Item")


def on_threads(task: Callable[[Item], Any], items: Iterable[Item]) -> list[Any]:
    """Return the results of a task for each item, on as many threads as gridclear uses."""
    with ThreadPoolExecutor(count_threads(None)) as pool:
        return list(pool.map(task, items))


class _Tally:
    """Running gap statistics by α. Unlike `gap_stats`, it does not locate the worst cell."""

    def __init__(self, n_alpha: int) -> None:
        self.n_cells = np.zeros(n_alpha, int)
        self.n_above = np.zeros((2, n_alpha, len(THRESHOLDS)), int)
        self.total, self.largest = np.zeros((2, 2, n_alpha))

    def add(self, policy: int, gaps: Array, alphas: slice = slice(None)) -> None:
        """Add one policy's gaps, whose first axis is α.

        Most gaps are 0, so the thresholds are compared only with the rest.
        """
        gaps = gaps.reshape(len(gaps), -1)
        found = np.flatnonzero(gaps > THRESHOLDS[0])
        values = gaps.ravel()[found]
        ends = np.searchsorted(found, np.arange(len(gaps) + 1) * gaps.shape[1])
        if len(values):
            rows = np.flatnonzero(np.diff(ends))
            starts, rows = ends[rows], rows + (alphas.start or 0)
            self.total[policy, rows] += np.add.reduceat(values, starts)
            largest = np.maximum.reduceat(values, starts)
            self.largest[policy, rows] = np.maximum(self.largest[policy, rows], largest)
            for k, threshold in enumerate(THRESHOLDS[largest.max() > THRESHOLDS]):
                self.n_above[policy, rows, k] += np.add.reduceat(
                    values > threshold, starts, dtype=int
                )


def _summary(tallies: list[_Tally]) -> dict[str, Array]:
    """Merge tallies into arrays that are named and shaped as in the result of `gap_stats`."""
    n_cells = np.sum([[tally.n_cells] * 2 for tally in tallies], axis=0)
    n_above = np.sum([tally.n_above for tally in tallies], axis=0)
    return {
        "n_cells": n_cells,
        "n_zero": n_cells - n_above[..., 0],
        "n_above": n_above[..., 1:],
        "gap_max": np.max([tally.largest for tally in tallies], axis=0),
        "gap_mean": np.sum([tally.total for tally in tallies], axis=0) / n_cells,
    }


def numpy_statistics(grid: Grid, family: str, piece_cells: int) -> dict[str, Array]:
    """Return gap statistics by α, solving about `piece_cells` cells at a time with NumPy.

    Capacities that sell out at p1 have no gap, so they are counted but not solved.
    """
    p1s, p2s, alpha, capacity = _basic_axes(grid)
    tally = _Tally(len(alpha))
    for p1, demand1 in zip(p1s, grid.demand(p1s), strict=True):
        lower, spare_capacity = p2s[p2s < p1], capacity[capacity > demand1]
        tally.n_cells += len(lower) * len(capacity)
        step = max(piece_cells // (len(alpha) * max(len(spare_capacity), 1)), 1)
        for start in range(0, len(lower), step):
            a, p2, c = np.ix_(alpha, lower[start : start + step], spare_capacity)
            for policy, gaps in enumerate(formulas.solve(p1, p2, a, c, family, formulas.GAPS)):
                tally.add(policy, gaps)
    return _summary([tally])


def numba_statistics(grid: Grid, family: str, by_capacity: bool = False) -> dict[str, Array]:
    """Return gap statistics by α, and perhaps by capacity, from a loop compiled by Numba."""
    p1, p2, alpha, capacity = axes = _basic_axes(grid)
    shape = 2, len(alpha), 2 * len(capacity) if by_capacity else 1
    tally = loops.Tally(np.zeros((*shape, len(THRESHOLDS) + 1), int), *np.zeros((2, *shape)))
    if family in loops.ONE_PEAK:
        loops.ONE_PEAK[family](*axes, float(grid.axes.get("salvage", [0])[0]), tally)
    else:
        curve: Any = kernel_curve(grid.demand)  # type: ignore[arg-type]
        loop = loops.averse_table if "risk_aversion" in grid.axes else loops.table
        loop(*axes, (curve.prices, curve.quantities), tally)

    def by_group(values: Array, combine: np.ufunc) -> Array:
        if not by_capacity:
            return values[:, :, 0]
        own, onwards = np.split(values, 2, axis=2)
        return combine(own, combine.accumulate(onwards, axis=2))

    n_above = by_group(tally.n_by_level, np.add)[..., :0:-1].cumsum(-1)[..., ::-1]
    n_cells = (p2 < p1[:, None]).sum() * (1 if by_capacity else len(capacity))
    return {
        "n_zero": n_cells - n_above[..., 0],
        "n_above": n_above[..., 1:],
        "gap_max": by_group(tally.largest, np.maximum),
        "gap_mean": by_group(tally.total, np.add) / n_cells,
    }


def _basic_axes(grid: Grid) -> list[Array]:
    return [grid.axes[dim] for dim in ("p1", "p2", "alpha", "capacity")]


def _blocks(axes: Iterable[Array], chunks: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Yield the slices of each chunk that holds a valid cell."""
    p1, p2, *_ = axes = list(axes)
    cuts = [
        [slice(start, start + size) for start in range(0, len(axis), size)]
        for axis, size in zip(axes, chunks, strict=True)
    ]
    return (at for at in itertools.product(*cuts) if p2[at[1]][0] < p1[at[0]][-1])


def _create_array(group: Any, name: str, axes: list[Array], chunks: tuple[int, ...]) -> Any:
    """Return a new Zarr array with our codecs."""
    return group.create_array(
        name,
        shape=tuple(map(len, axes)),
        chunks=chunks,
        dtype=VARIABLES[name].dtype,
        fill_value=VARIABLES[name].fill,
        compressors=zarr_compressors(),
        config={"write_empty_chunks": True},  # This spares Zarr a pass over each chunk.
    )


def numpy_curves(grid: Grid, path: Path, prices: tuple[int, int]) -> None:
    """Store a sweep with Ψ and Π over θ, in chunks of these lengths along the prices."""
    *basic, theta = axes = [*_basic_axes(grid), grid.axes["theta"]]
    chunks, group = (*prices, *map(len, axes[2:])), zarr.create_group(path)
    numpy_sweep(grid, "linear", path, (8, 8, *chunks[2:4]))
    psi = _create_array(group, "psi", [*basic[:3], theta], (*chunks[:3], chunks[4]))
    pi = _create_array(group, "pi", axes, chunks)

    def write(at: tuple[slice, ...]) -> None:
        p1, p2 = basic[0][at[0]], basic[1][at[1]]
        unlimited = np.full((len(p1), len(p2), *psi.shape[2:]), np.nan)
        limited = np.empty((len(p1), len(p2), *pi.shape[2:]))
        for i, j in np.ndindex(len(p1), len(p2)):  # One pair of prices fits in the cache.
            if p2[j] < p1[i]:
                curve, limited[i, j] = formulas.revenue_curves(p1[i], p2[j], *np.ix_(*axes[2:]))
                unlimited[i, j] = curve[:, 0]
            else:
                limited[i, j] = np.nan
        psi[at[:2]], pi[at[:2]] = unlimited, limited

    on_threads(write, _blocks(axes, chunks))


def numpy_sweep(grid: Grid, family: str, path: Path, chunks: tuple[int, ...]) -> None:
    """Solve the chunks that hold a valid cell on threads, and store them with our codecs."""
    axes, group = _basic_axes(grid), zarr.open_group(path)
    arrays = [_create_array(group, name, axes, chunks) for name in formulas.DEFAULT]

    def write(at: tuple[slice, ...]) -> None:
        p1, p2, alpha, capacity = np.ix_(*(axis[s] for axis, s in zip(axes, at, strict=True)))
        shape = (p1.size, p2.size, alpha.size, capacity.size)
        block = [np.empty(shape, array.dtype) for array in arrays]
        for i in range(len(p1)):  # A whole chunk would not fit in the cache.
            results = formulas.solve(p1[i], p2[0], alpha[0], capacity[0], family, formulas.DEFAULT)
            for values, part in zip(block, results, strict=True):
                values[i] = part
        for array, values in zip(arrays, block, strict=True):
            array[at] = values

    on_threads(write, _blocks(axes, chunks))


def _stored_blocks(cube: Any) -> Iterator[tuple[slice, ...]]:
    gaps = cube["gap_naive"]
    return _blocks([cube[dim][:] for dim in gaps.metadata.dimension_names], gaps.chunks)


def zarr_statistics(path: Path) -> dict[str, Array]:
    """Return gap statistics by α, reading the chunks that hold a valid cell with Zarr."""
    cube: Any = zarr.open_group(path, mode="r")
    arrays = [cube[name] for name in formulas.GAPS]

    def tally_of(at: tuple[slice, ...]) -> _Tally:
        tally = _Tally(arrays[0].shape[2])
        for policy, array in enumerate(arrays):
            gaps = array[at]
            tally.add(policy, np.moveaxis(gaps, 2, 0), at[2])
        tally.n_cells[at[2]] += np.count_nonzero(gaps[:, :, 0, 0] >= 0) * gaps.shape[3]
        return tally

    return _summary(on_threads(tally_of, _stored_blocks(cube)))
