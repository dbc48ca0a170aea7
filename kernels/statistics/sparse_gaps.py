"""Gap statistics for the plain model, which solve only the cells that can have a gap.

A *gap* is the percentage of the optimal revenue that a policy loses. As its capacity c rises, a row
(p1, p2, α) is first *sold out* at p1, then *binding*, and then *ample* for all who would pay p2. A
sold-out cell has no gap. All the ample cells of a row have the same gap. In a binding cell,
releasing everything earns at least p2·c + (p1 − p2)·α·D(p1), so both gaps are zero once that
exceeds what the other policies earn.

With closed forms, the vector lanes run across p2, whose lowest values keep a gap longest. A table
is walked row by row. Gaps are collected in a *batch* of scratch memory, and then added to the
statistics together.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import larger, smaller
from gridclear.kernels.demand.families import (
    KernelCurve,
    advance,
    by_form,
    find_peaks,
    make_row,
    start,
)
from gridclear.kernels.demand.piecewise import Piecewise, crosses_by, crossing_on, move_to
from gridclear.kernels.fixed_prices.plain import LANES
from gridclear.kernels.jit import inline, inline_ir, kernel, routine
from gridclear.kernels.records import (
    TILE_ROWS,
    Axes,
    Floats,
    Integers,
    Point,
    Record,
    Row,
    Scratch,
    Tile,
    aligned_empty,
    get_peak,
    get_row,
    set_row,
)
from gridclear.kernels.results import Results
from gridclear.kernels.statistics.gaps import Runs, Tallies, add_scattered

_BATCH_CELLS = 1024
_GAP_BATCH = np.dtype(
    [(name, np.float64, _BATCH_CELLS + TILE_ROWS) for name in ("two_extreme", "naive")]
    + [("cell", np.int64, _BATCH_CELLS + TILE_ROWS)]
    + [("gap_limit", np.float64, TILE_ROWS), ("n_ample", np.int64, TILE_ROWS)],
    align=True,
)
GapBatch = Record  # It has the fields of `_GAP_BATCH`.


def new_gap_batch() -> Scratch:
    """Return a batch, which one call of a kernel at a time may use."""
    return aligned_empty(1, _GAP_BATCH)


@inline
def _put(batch: GapBatch, i: int, cell: int, results: Results, counts: bool) -> None:
    """Store a cell's position and its two gaps in the batch, or zero gaps unless it `counts`."""
    batch.two_extreme[np.uintp(i)] = results.gap_two_extreme if counts else 0.0
    batch.naive[np.uintp(i)] = results.gap_naive if counts else 0.0
    batch.cell[np.uintp(i)] = cell


@inline_ir
def _flush(batch: GapBatch, n: int, weights: Integers | None, group: int, tallies: Tallies) -> None:
    """Add the first n gaps of the batch to each policy's statistics."""
    add_scattered(batch.two_extreme[:n], weights, batch.cell, group, tallies[0])
    add_scattered(batch.naive[:n], weights, batch.cell, group, tallies[1])


@inline
def _best_other(row: Row, peak: Point) -> float:
    """Return a revenue above which releasing everything beats both the peak and holding no sale."""
    return larger(policies.revenue_at(row, peak), row.p1 * row.demand1) * (1.0 + 1e-12)


@routine
def _solve_ample(tile: Tile, batch: GapBatch, n_rows: int, end: int, stride: int) -> None:
    """Put each row's gaps at ample capacity in the batch, and set its `gap_limit`.

    That is the capacity above which a binding cell has no gap. `end` is the position just past the
    first row's cells, and `stride` is the distance between rows.
    """
    for i in range(n_rows):
        row, peak = get_row(tile, i), get_peak(tile, i)
        first_ample = end + i * stride - batch.n_ample[i]
        _put(batch, i, first_ample, policies.ample(row, math.inf, peak), batch.n_ample[i] > 0)
        break_even = (_best_other(row, peak) - (row.p1 - row.p2) * row.alpha * row.demand1) / row.p2
        batch.gap_limit[i] = smaller(break_even, row.demand2)


@routine
def _solve_binding(
    curve: KernelCurve,
    tile: Tile,
    batch: GapBatch,
    at: int,
    n_rows: int,
    c: float,
    first: int,
    stride: int,
) -> None:
    """Put each row's gaps at capacity c in the batch from `at` on, or zeros unless c binds.

    `first` is the position of the first row's cell, and `stride` is the distance between rows.
    """
    for i in range(n_rows):
        row, peak = get_row(tile, i), get_peak(tile, i)
        crossing = advance(curve, row, start(curve, row, peak), c)[1]
        results = policies.compare(row, c, c, crossing, peak)
        binds = (row.p2 < row.p1) & (not policies.is_ample(row, c))
        _put(batch, at + i, first + i * stride, results, binds)


@inline
def _fill_rows(
    curve: KernelCurve, axes: Axes, p1: float, i2: int, low: int, tile: Tile, batch: GapBatch
) -> int:
    """Fill the tile with a row for each valid p2 from position `i2` on, and return how many.

    It counts each row's ample capacities, of those from `low` on, and pads the tile to whole
    vectors with invalid rows.
    """
    n_rows, high = 0, len(axes.capacity)
    while n_rows < min(TILE_ROWS, len(axes.p2) - i2) and axes.p2[i2 + n_rows] < p1:
        row = make_row(curve, p1, axes.p2[i2 + n_rows], 0.0)
        while high > low and policies.is_ample(row, axes.capacity[high - 1]):
            high -= 1
        while high < len(axes.capacity) and not policies.is_ample(row, axes.capacity[high]):
            high += 1
        set_row(tile, n_rows, row)
        batch.n_ample[n_rows] = len(axes.capacity) - high
        n_rows += 1
    for i in range(n_rows, n_rows + -n_rows % LANES):
        set_row(tile, i, make_row(curve, p1, p1, 0.0))
        batch.n_ample[i] = 0
    return n_rows


class _Rows(NamedTuple):
    """The rows in the tile, which differ only in p2, and where their cells are in the block."""

    n_valid: int
    n_padded: int
    first: int  # the position of the first row's first cell
    stride: int  # the distance between rows
    low: int  # This many capacities are sold out.
    group: int


@inline_ir
def _tally_ample(
    tile: Tile, batch: GapBatch, rows: _Rows, n_capacity: int, tallies: Tallies
) -> None:
    """Add the gaps of the rows' ample cells to the statistics. The tile must have their peaks."""
    _solve_ample(tile, batch, rows.n_padded, rows.first + n_capacity, rows.stride)
    _flush(batch, rows.n_padded, batch.n_ample, rows.group, tallies)


@inline
def _tally_across_rows(
    curve: KernelCurve,
    capacities: Floats,
    tile: Tile,
    batch: GapBatch,
    rows: _Rows,
    tallies: Tallies,
) -> None:
    """Add the gaps of the rows to the statistics, one capacity at a time."""
    find_peaks(curve, tile, rows.n_padded)
    _tally_ample(tile, batch, rows, len(capacities), tallies)
    n_open, held = rows.n_valid, 0
    for k in range(rows.low, len(capacities)):
        while n_open > 0 and batch.gap_limit[np.uintp(n_open - 1)] < capacities[k]:
            n_open -= 1
        n = n_open + -n_open % LANES
        _solve_binding(curve, tile, batch, held, n, capacities[k], rows.first + k, rows.stride)
        held += n
        if held >= _BATCH_CELLS or n == 0 or k == len(capacities) - 1:
            _flush(batch, held, None, rows.group, tallies)
            held = 0
        if n == 0:
            break


@inline
def _tally_along_rows(
    curve: Piecewise,
    capacities: Floats,
    tile: Tile,
    batch: GapBatch,
    rows: _Rows,
    tallies: Tallies,
) -> None:
    """Add the gaps of the rows to the statistics, with one walk along a table for each row."""
    held = 0
    for i in range(rows.n_valid):
        row, high = get_row(tile, i), len(capacities) - batch.n_ample[i]
        cursor = start(curve, row, get_peak(tile, i))
        k = rows.low
        while k < len(capacities):
            c = capacities[np.uintp(k)] if k < high else math.inf
            cursor = move_to(curve, row, cursor, c)
            if k == high:
                tile.peak_theta[i], tile.peak_early[i] = crossing_on(cursor, c)[1]
                break
            # No fewer customers buy early at a crossing than at the end of its segment.
            needed = _best_other(row, cursor.best_within) - (row.p1 - row.p2) * cursor.right.early
            first, stop, n = k, min(high, k + TILE_ROWS), 0
            while k == first or (
                k < stop and crosses_by(curve, row, cursor, capacities[np.uintp(k)])
            ):
                n += row.p2 * capacities[np.uintp(k)] <= needed
                k += 1
            for j in range(n):
                c = capacities[np.uintp(first + j)]
                crossing, peak = crossing_on(cursor, c)
                results = policies.compare(row, c, c, crossing, peak)
                _put(batch, held + j, rows.first + i * rows.stride + first + j, results, True)
            held += n
            if held >= _BATCH_CELLS:
                _flush(batch, held, None, rows.group, tallies)
                held = 0
    _flush(batch, held, None, rows.group, tallies)
    _tally_ample(tile, batch, rows, len(capacities), tallies)


_tally_rows = by_form(_tally_across_rows, _tally_along_rows)


@kernel
def tally_sparsely(
    curve: KernelCurve, axes: Axes, scratch: Scratch, batches: Scratch, runs: Runs, tallies: Tallies
) -> None:
    """Add a block's gaps to statistics like `tally_block`, but skip the cells that have none.

    The problem is (34) in §6 of the paper, and the statistics are those of its Tables 1 and 2. The
    groups must not depend on p2 or capacity, and there must be no histograms.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    axes : Axes
        Ascending values of p1 and p2 (currency/item), α (share) and capacity (items).
    scratch, batches : ndarray
        Working memory from `new_tile` and `new_gap_batch`.
    runs : Runs
        The group of each of the block's cells.
    tallies : tuple of Tally
        The statistics (percent) of the two-extreme and the naive policy, which are updated.
    """
    tile, batch, n_capacity = scratch[0], batches[0], len(axes.capacity)
    stride = len(axes.alpha) * n_capacity
    for i1, p1 in enumerate(axes.p1):
        low, single = 0, make_row(curve, p1, p1, 0.0)
        while low < n_capacity and policies.is_sold_out(single, axes.capacity[low]):
            low += 1
        for i2 in range(0, len(axes.p2), TILE_ROWS):
            n_rows = _fill_rows(curve, axes, p1, i2, low, tile, batch)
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
                rows = _Rows(n_rows, padded, first, stride, low, group)
                _tally_rows(curve, axes.capacity, tile, batch, rows, tallies)
