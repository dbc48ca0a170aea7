"""The plain model's fixed-price problem, over a block of the grid or over separate cases.

A *row* is (p1, p2, α), and a cell is a row with a capacity. Rows are copied into a *tile*, a small
scratch table. The vector lanes then run along each row's capacities or, where there are too few of
those, across the rows. With linear or exponential demand a row may have a salvage value, since
the closed forms hold for prices net of it.

θ is the chance of being served at p2. A *peak* is a local maximum of revenue in θ, and the
*crossing* is where sales first reach the capacity. A capacity is *sold out* if it all sells at p1,
*ample* if it covers everyone who would pay p2, and *binding* in between.
"""

import math

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import smaller
from gridclear.kernels.demand.families import (
    KernelCurve,
    advance,
    by_form,
    demand,
    find_peaks,
    is_closed_form,
    make_row,
    start,
)
from gridclear.kernels.demand.piecewise import Cursor
from gridclear.kernels.jit import inline, inline_ir, kernel, routine
from gridclear.kernels.records import (
    LANES,
    TILE_ROWS,
    Axes,
    Floats,
    Point,
    Row,
    Scratch,
    Tile,
    get_peak,
    get_row,
    put_results,
    set_row,
)
from gridclear.kernels.results import Results


@inline
def _is_only_ample(row: Row, capacity: float) -> bool:
    """Return whether a capacity is ample and not also sold out, as it can be if D(p1) = D(p2)."""
    return policies.is_ample(row, capacity) & (not policies.is_sold_out(row, capacity))


@routine
def _across_rows(curve: KernelCurve, tile: Tile, n_rows: int, out: Results, offset: int) -> None:
    """Solve each row of the tile at its own capacity, into `out` from `offset` on."""
    n_ample = 0
    for i in range(n_rows):
        row = get_row(tile, i)
        n_ample += _is_only_ample(row, tile.capacity[i]) & (row.p2 < row.p1)

    if n_ample == n_rows:
        for i in range(n_rows):
            row = get_row(tile, i)
            peak = advance(curve, row, start(curve, row, get_peak(tile, i)), math.inf)[2]
            put_results(out, offset + i, policies.ample(row, tile.capacity[i], peak))
        return

    for i in range(n_rows):
        row, capacity = get_row(tile, i), tile.capacity[i]
        _, crossing, peak = advance(curve, row, start(curve, row, get_peak(tile, i)), capacity)
        cell = policies.solve_cell(row, capacity, crossing, peak)
        put_results(out, offset + i, cell if row.p2 < row.p1 else policies.invalid())


@inline
def _binding_range(row: Row, capacities: Floats) -> tuple[int, int]:
    """Return the range of positions at which capacity binds, widened to whole vectors.

    The capacities before it are sold out, and those after it are ample.
    """
    n = len(capacities)
    low = 0
    while low + LANES <= n and policies.is_sold_out(row, capacities[low + LANES - 1]):
        low += LANES
    high = low
    while high < n and not _is_only_ample(row, capacities[high]):
        high += LANES
    return low, min(high, n)


@inline
def _binding_closed_form(
    curve: KernelCurve, row: Row, peak: Point, capacities: Floats, tile: Tile, out: Results, at: int
) -> Point:
    """Solve a row at binding capacities, and return the cursor, which here is just the peak."""
    if peak.theta > 0.0:
        for k in range(len(capacities)):
            crossing = advance(curve, row, peak, capacities[k])[1]
            put_results(out, at + k, policies.solve_cell(row, capacities[k], crossing, peak))
    else:
        # Most rows have no peak. A constant in its place lets the compiler drop a third of the
        # work.
        unreachable = Point(math.inf, 0.0)
        for k in range(len(capacities)):
            crossing = advance(curve, row, peak, capacities[k])[1]
            put_results(out, at + k, policies.solve_cell(row, capacities[k], crossing, unreachable))
    return peak


@inline
def _binding_walk(
    curve: KernelCurve,
    row: Row,
    cursor: Cursor,
    capacities: Floats,
    tile: Tile,
    out: Results,
    at: int,
) -> Cursor:
    """Solve a row of a table at binding capacities, and return the cursor.

    The walk along the knots cannot vectorise, so the comparison of policies has its own loop.
    """
    for first in range(0, len(capacities), TILE_ROWS):
        batch = capacities[first : first + TILE_ROWS]
        for k in range(len(batch)):
            cursor, crossing, peak = advance(curve, row, cursor, batch[k])
            tile.crossing_theta[k], tile.crossing_early[k] = crossing
            tile.best_theta[k], tile.best_early[k] = peak
        for k in range(len(batch)):
            crossing = Point(tile.crossing_theta[k], tile.crossing_early[k])
            peak = Point(tile.best_theta[k], tile.best_early[k])
            put_results(out, at + first + k, policies.solve_cell(row, batch[k], crossing, peak))
    return cursor


_binding = by_form(_binding_closed_form, _binding_walk)


@inline_ir
def _along_capacities(
    curve: KernelCurve, tile: Tile, n_rows: int, capacities: Floats, out: Results, offset: int
) -> None:
    """Solve each row of the tile at every capacity. The rows must all have the same p1."""
    n = len(capacities)
    low = high = 0
    for i in range(n_rows):
        row, peak, at = get_row(tile, i), get_peak(tile, i), offset + i * n
        if i == 0 or row.demand2 != tile.demand2[i - 1] or row.slack2 != tile.slack2[i - 1]:
            low, high = _binding_range(row, capacities)

        for k in range(low):
            put_results(out, at + k, policies.sold_out(row, capacities[k]))

        cursor = _binding(
            curve, row, start(curve, row, peak), capacities[low:high], tile, out, at + low
        )

        if high < n:
            peak = advance(curve, row, cursor, math.inf)[2]
            for k in range(high, n):
                put_results(out, at + k, policies.ample(row, capacities[np.uintp(k)], peak))


@inline
def count_valid_rows(axes: Axes, p1: float) -> int:
    """Return how many (p2, α) rows have p2 < p1. They come first, because p2 ascends."""
    n = 0
    while n < len(axes.p2) and axes.p2[n] < p1:
        n += 1
    return n * len(axes.alpha)


@inline_ir
def solve_rows(
    curve: KernelCurve,
    axes: Axes,
    p1: float,
    rows: tuple[int, int],
    tile: Tile,
    out: Results,
    at: int,
) -> None:
    """Solve a range of valid (p2, α) rows of one p1 into `out`, from position `at` on."""
    n_alpha, n_capacity = len(axes.alpha), len(axes.capacity)
    across = is_closed_form(curve) and n_capacity < LANES
    copies = n_capacity if across else 1
    position, stop = rows
    i2, i_alpha = divmod(position, n_alpha)
    per_tile = min(TILE_ROWS // copies, stop - position)
    _fill_p1(curve, tile, p1, per_tile, axes.capacity[:copies])
    has_salvage = is_closed_form(curve) and len(axes.salvage) > 0

    while position < stop:
        n_rows = min(per_tile, stop - position)
        filled = 0
        while filled < n_rows:
            pair = make_row(curve, p1, axes.p2[i2], 0.0)
            run = min(n_alpha - i_alpha, n_rows - filled)
            _fill_p2(tile, filled * copies, pair, axes.alpha[i_alpha : i_alpha + run], copies)
            for k in range(run * copies if has_salvage else 0):
                tile.p1[filled * copies + k] = p1
                tile.salvage[filled * copies + k] = axes.salvage[i_alpha + k // copies]
            filled += run
            i_alpha += run
            if i_alpha == n_alpha:
                i2, i_alpha = i2 + 1, 0

        if has_salvage:
            subtract_salvage(curve, tile, n_rows * copies)
        find_peaks(curve, tile, n_rows * copies)
        if across:
            _across_rows(curve, tile, n_rows * copies, out, at)
        else:
            _along_capacities(curve, tile, n_rows, axes.capacity, out, at)
        if has_salvage:
            _put_below_salvage(
                tile, n_rows * copies, axes.capacity[: 0 if across else n_capacity], out, at
            )
        position += n_rows
        at += n_rows * n_capacity


@routine
def subtract_salvage(curve: KernelCurve, tile: Tile, n_rows: int) -> None:
    """Make the prices of the tile's rows net of its `salvage`, and `market` the demand there."""
    for i in range(n_rows):
        tile.p1[i], tile.p2[i] = policies.net_of_salvage(get_row(tile, i), tile.salvage[i])[:2]
        tile.market[i] = demand(curve, tile.salvage[i])[0]


@routine
def _put_below_salvage(tile: Tile, n_rows: int, capacities: Floats, out: Results, at: int) -> None:
    """Replace the results of the rows whose p2 is below salvage, where no policy clears.

    With no `capacities`, each row has its own.
    """
    n = max(len(capacities), 1)
    for i in range(n_rows):
        row = get_row(tile, i)
        for k in range(n if row.p2 < smaller(row.p1, 0.0) else 0):
            capacity = capacities[k] if len(capacities) else tile.capacity[i]
            put_results(out, at + i * n + k, policies.without_sale(row, capacity))


@inline
def _fill_p1(curve: KernelCurve, tile: Tile, p1: float, n_rows: int, capacities: Floats) -> None:
    """Fill the columns that are the same in every tile of one p1.

    Each row has a copy for each of `capacities`.
    """
    row, market = make_row(curve, p1, p1, 0.0), demand(curve, 0.0)[0]
    for i in range(n_rows * len(capacities)):
        tile.p1[i], tile.demand1[i], tile.slack1[i] = row.p1, row.demand1, row.slack1
        tile.capacity[i], tile.market[i] = capacities[0], market
    for k in range(1, len(capacities)):
        for i in range(n_rows):
            tile.capacity[i * len(capacities) + k] = capacities[k]


@inline
def _fill_p2(tile: Tile, at: int, row: Row, alphas: Floats, copies: int) -> None:
    """Fill the tile from `at` on with the rows of one p2, `copies` times for each α."""
    for k in range(len(alphas) * copies):
        i = np.uintp(at + k)
        tile.p2[i], tile.demand2[i], tile.slack2[i] = row.p2, row.demand2, row.slack2
    if copies == 1:  # This case has its own loop because that loop vectorises.
        for k in range(len(alphas)):
            tile.alpha[np.uintp(at + k)] = alphas[k]
        return
    for k in range(len(alphas)):
        for j in range(at + k * copies, at + (k + 1) * copies):
            tile.alpha[np.uintp(j)] = alphas[k]


@kernel
def solve_block(curve: KernelCurve, axes: Axes, scratch: Scratch, out: Results) -> None:
    """Solve the plain model at fixed prices for every cell of a block.

    In each cell it maximises revenue over the attainable θ: problem (34) in §6 of the paper, or
    (14) in §4 if the capacity is ample. It compares the optimum with the two-extreme policy
    (§6.1.1) and the naive policy (§6.1.2).

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    axes : Axes
        Ascending values of p1 and p2 (currency/item), α (share) and capacity (items).
    scratch : ndarray
        Working memory from `new_tile`.
    out : Results
        Flat arrays to fill, over (p1, p2, α, capacity) in C order. Revenues are in currency, gaps
        in percent, θ and β are shares, and units are items.
    """
    per_p1 = len(axes.p2) * len(axes.alpha) * len(axes.capacity)
    for i1 in range(len(axes.p1)):
        n_rows = count_valid_rows(axes, axes.p1[i1])
        solve_rows(curve, axes, axes.p1[i1], (0, n_rows), scratch[0], out, i1 * per_p1)
        for k in range(n_rows * len(axes.capacity), per_p1):
            put_results(out, i1 * per_p1 + k, policies.invalid())


@kernel
def solve_cases(curve: KernelCurve, cases: Axes, scratch: Scratch, out: Results) -> None:
    """Solve the plain model at fixed prices for separate cases.

    In each case it maximises revenue over the attainable θ, which is problem (34) in §6 of the
    paper. The results have the same bits as those of `solve_block`.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    cases : Axes
        Each case's p1 and p2 (currency/item), α (share), capacity (items) and any salvage
        (currency/item), in any order.
    scratch : ndarray
        Working memory from `new_tile`.
    out : Results
        Flat arrays to fill, with a value for each case. Revenues are in currency, gaps in percent,
        θ and β are shares, and units are items.
    """
    tile, market = scratch[0], demand(curve, 0.0)[0]
    has_salvage = is_closed_form(curve) and len(cases.salvage) > 0
    for first in range(0, len(cases.p1), TILE_ROWS):
        n_rows = min(TILE_ROWS, len(cases.p1) - first)
        for i in range(n_rows):
            k = np.uintp(first + i)
            set_row(tile, i, make_row(curve, cases.p1[k], cases.p2[k], cases.alpha[k]))
            tile.capacity[i], tile.market[i] = cases.capacity[k], market
        if has_salvage:
            for i in range(n_rows):
                tile.salvage[i] = cases.salvage[first + i]
            subtract_salvage(curve, tile, n_rows)
        find_peaks(curve, tile, n_rows)
        _across_rows(curve, tile, n_rows, out, first)
        if has_salvage:
            _put_below_salvage(tile, n_rows, cases.capacity[:0], out, first)
