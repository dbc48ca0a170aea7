"""Statistics of a closed form's gaps that solve only the cells which can have one.

Along capacity a row is sold out, then binds, then is ample. Sold out, it has no gap. Ample, it has
one gap that counts many times. Between, releasing everything earns at least p2·c + Δ·α·D1, so both
gaps end where that passes the other policies. The lanes run across p2, whose low values end last.
"""

import math
from typing import Any

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import larger, smaller
from gridclear.kernels.demand.families import KernelCurve, advance, find_peaks, make_row, start
from gridclear.kernels.fixed_prices.plain import LANES
from gridclear.kernels.jit import inline, inline_ir, kernel, routine
from gridclear.kernels.records import (
    TILE_ROWS,
    Axes,
    Point,
    Results,
    Tile,
    aligned_empty,
    get_row,
    set_row,
)
from gridclear.kernels.statistics.gaps import Runs, Tally, add_scattered

_BATCH = 1024
_CELLS = np.dtype(
    [(name, np.float64, _BATCH + TILE_ROWS) for name in ("two_extreme", "naive")]
    + [("cell", np.int64, _BATCH + TILE_ROWS)]
    + [("last_gap", np.float64, TILE_ROWS), ("n_ample", np.int64, TILE_ROWS)],
    align=True,
)
Cells = Any  # one record of that type


def new_gap_batch() -> Any:
    return aligned_empty(1, _CELLS)


@inline
def _put(cells: Cells, i: int, cell: int, results: Results, counts: bool) -> None:
    cells.two_extreme[np.uintp(i)] = results.gap_two_extreme if counts else 0.0
    cells.naive[np.uintp(i)] = results.gap_naive if counts else 0.0
    cells.cell[np.uintp(i)] = cell


@inline_ir
def _flush(cells: Cells, n: int, weights: Any, group: int, tallies: tuple[Tally, Tally]) -> None:
    add_scattered(cells.two_extreme[:n], weights, cells.cell, group, tallies[0])
    add_scattered(cells.naive[:n], weights, cells.cell, group, tallies[1])


@routine
def _ample(tile: Tile, cells: Cells, n_rows: int, end: int, stride: int) -> None:
    """Each row's gaps with room to spare, and the capacity past which it binds without a gap."""
    for i in range(n_rows):
        row, peak = get_row(tile, i), Point(tile.peak_theta[i], tile.peak_early[i])
        first_ample = end + i * stride - cells.n_ample[i]
        _put(cells, i, first_ample, policies.ample(row, math.inf, peak), cells.n_ample[i] > 0)
        rival = larger(policies.revenue_at(row, peak), row.p1 * row.demand1) * (1.0 + 1e-12)
        enough = (rival - (row.p1 - row.p2) * row.alpha * row.demand1) / row.p2
        cells.last_gap[i] = smaller(enough, row.demand2)


@routine
def _binding(
    curve: KernelCurve,
    tile: Tile,
    cells: Cells,
    at: int,
    n_rows: int,
    c: float,
    first: int,
    stride: int,
) -> None:
    for i in range(n_rows):
        row, peak = get_row(tile, i), Point(tile.peak_theta[i], tile.peak_early[i])
        crossing = advance(curve, row, start(curve, row, peak), c)[1]
        results = policies.compare(row, c, c, crossing, peak)
        binds = (row.p2 < row.p1) & (not policies.is_ample(row, c))
        _put(cells, at + i, first + i * stride, results, binds)


@inline
def _fill(
    curve: KernelCurve, axes: Axes, p1: float, i2: int, low: int, tile: Tile, cells: Cells
) -> int:
    """Rows for the valid values of p2 from one on, padded to whole vectors. Returns how many."""
    n_rows, high = 0, len(axes.capacity)
    while n_rows < min(TILE_ROWS, len(axes.p2) - i2) and axes.p2[i2 + n_rows] < p1:
        row = make_row(curve, p1, axes.p2[i2 + n_rows], 0.0)
        while high > low and policies.is_ample(row, axes.capacity[high - 1]):
            high -= 1
        while high < len(axes.capacity) and not policies.is_ample(row, axes.capacity[high]):
            high += 1
        set_row(tile, n_rows, row)
        cells.n_ample[n_rows] = len(axes.capacity) - high
        n_rows += 1
    for i in range(n_rows, n_rows + -n_rows % LANES):
        set_row(tile, i, make_row(curve, p1, p1, 0.0))
        cells.n_ample[i] = 0
    return n_rows


@kernel
def tally_sparsely(
    curve: KernelCurve,
    axes: Axes,
    scratch: Any,
    batch: Any,
    runs: Runs,
    tallies: tuple[Tally, Tally],
) -> None:
    """`tally_block`, where no group is by p2 or capacity, and there are no histograms."""
    tile, cells, n_capacity = scratch[0], batch[0], len(axes.capacity)
    stride = len(axes.alpha) * n_capacity
    for i1, p1 in enumerate(axes.p1):
        low, single = 0, make_row(curve, p1, p1, 0.0)
        while low < n_capacity and policies.is_sold_out(single, axes.capacity[low]):
            low += 1
        for i2 in range(0, len(axes.p2), TILE_ROWS):
            n_rows = _fill(curve, axes, p1, i2, low, tile, cells)
            padded = n_rows + -n_rows % LANES
            for i_alpha in range(len(axes.alpha) if n_rows else 0):
                first = (i1 * len(axes.p2) + i2) * stride + i_alpha * n_capacity
                run, within = divmod(first, runs.length)
                group = runs.first_group[run] + within * runs.spreads
                for tally in tallies:
                    tally.n_cells[group] += n_rows * n_capacity
                    if tally.largest[group] < 0.0:
                        tally.largest[group], tally.largest_at[group] = 0.0, first

                tile.alpha[:padded] = axes.alpha[i_alpha] + 0.0
                find_peaks(curve, tile, padded)
                _ample(tile, cells, padded, first + n_capacity, stride)
                _flush(cells, padded, cells.n_ample, group, tallies)
                n_open, n_held = n_rows, 0
                for k in range(low, n_capacity):
                    while n_open > 0 and cells.last_gap[np.uintp(n_open - 1)] < axes.capacity[k]:
                        n_open -= 1
                    n = n_open + -n_open % LANES
                    _binding(curve, tile, cells, n_held, n, axes.capacity[k], first + k, stride)
                    n_held += n
                    if n_held >= _BATCH or n == 0 or k == n_capacity - 1:
                        _flush(cells, n_held, None, group, tallies)
                        n_held = 0
                    if n == 0:
                        break
