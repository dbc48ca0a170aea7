"""Gap statistics that solve only the cells that can have a gap.

A *gap* is the percentage of the optimal revenue that a policy loses. As its capacity c rises, a row
(p1, p2, α) is first *sold out* at p1, then *binding*, and then *ample* for all who would pay p2. A
sold-out cell has no gap, and all the ample cells of a row have the same one. A binding cell has
none while revenue is still rising with θ, nor above the row's `gap_limit`.

The tile holds rows that differ only in p2, whose lowest values keep a gap longest. Crossings that
have closed forms are solved across those rows, one capacity at a time. The others are searched for
row by row. Gaps are collected in a *batch*, and then added to the statistics together.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.demand.families import (
    KernelCurve,
    by_form,
    demand,
    find_crossings,
    find_peaks,
    is_closed_form,
    make_row,
    start,
)
from gridclear.kernels.demand.piecewise import Piecewise, crosses_by, crossing_on, move_to
from gridclear.kernels.fixed_prices import one_segment
from gridclear.kernels.fixed_prices.lanes import Lanes, solve_crossings
from gridclear.kernels.jit import by_type, inline, inline_ir, kernel, routine
from gridclear.kernels.policies import Alternatives
from gridclear.kernels.records import (
    LANES,
    TILE_ROWS,
    Axes,
    Floats,
    Index,
    Point,
    Record,
    Row,
    Scratch,
    Tile,
    aligned_empty,
    get_peak,
    get_row,
    set_row,
    signed,
    span,
)
from gridclear.kernels.statistics.gaps import Runs, Tally, add_each, add_to_group

_BATCH_CELLS = 1024
_PER_ROW = [*Alternatives._fields, "gap_limit", "revenue", "best_other"]
_GAP_BATCH = np.dtype(
    [(name, np.float64, _BATCH_CELLS + TILE_ROWS) for name in ("two_extreme", "naive")]
    + [("cell", np.int64, _BATCH_CELLS + TILE_ROWS)]
    + [(name, np.int64, TILE_ROWS) for name in ("n_ample", "offset")]
    + [(name, np.float64, TILE_ROWS + LANES) for name in _PER_ROW],
    align=True,
)
GapBatch = Record  # It has the fields of `_GAP_BATCH`.
_MANY_GROUPS = -1
# A batch holds any cells, or one for all of each row's ample cells, or cells that never ration.
_ANY, _AMPLE, _UNRATIONED = range(3)


class Neutral(NamedTuple):
    """The paper's customers."""

    salvage: float


class Cautious(NamedTuple):
    """Risk-averse or impatient customers. They need linear or exponential demand here."""

    salvage: float
    gamma: float  # 1 − risk aversion
    impatience: float  # −ln(patience)


Customers = Neutral | Cautious


class Grouping(NamedTuple):
    """The group of each cell of a block, and whether that depends on two of its axes."""

    runs: Runs
    by_p2: bool
    by_capacity: bool
    # By capacity, a row's ample cells count once, at the first of them, and in this other tally.
    ample: Tally


class _Rows(NamedTuple):
    """The rows in the tile, and where their cells are in the block."""

    n_valid: int
    n_padded: int
    first: int  # the position of the first row's first cell
    stride: int  # the distance between rows
    low: int  # This many capacities are sold out.
    group: int  # that of the first capacity, if all rows have the same


class _Step(NamedTuple):
    """One capacity of the first rows in the tile."""

    c: float
    is_first: bool
    n_rows: int
    n_without_peak: int  # This many rows never ration.
    at: int  # where the gaps go in the batch
    first: int  # the position of the first row's cell in the block


def new_gap_batch() -> Scratch:
    """Return a batch, which one call of a kernel at a time may use."""
    return aligned_empty(1, _GAP_BATCH)


@inline
def _alternatives(row: Row, peak: Point) -> Alternatives:
    at_peak = policies.revenue_at(row, peak)
    return policies.alternatives(row.p1 * row.demand1, peak.theta, at_peak, policies.tie_of(row))


@inline
def _gaps(row: Row, others: Alternatives, sales: float, limit: Point) -> tuple[float, float]:
    """Return the two gaps that `policies.compare` would."""
    revenue = policies.revenue_from_sales(row, sales, limit.early)
    return policies.gaps(others, limit.theta, revenue)[1:]


@inline
def _put(batch: GapBatch, i: int, cell: int, gaps: tuple[float, float], counts: bool) -> None:
    """Store a cell's position and its two gaps in the batch, or zero gaps unless it `counts`."""
    batch.two_extreme[np.uintp(i)] = gaps[0] if counts else 0.0
    batch.naive[np.uintp(i)] = gaps[1] if counts else 0.0
    batch.cell[np.uintp(i)] = cell


@inline_ir
def _flush(batch: GapBatch, n: int, kind: int, group: int, runs: Runs, tally: Tally) -> None:
    """Add the first n gaps of the batch to each policy's statistics."""
    weights = batch.n_ample[: n if kind == _AMPLE else 0]
    for policy in range(1 if kind == _UNRATIONED else 0, 2 if n > 0 else 0):
        gaps = batch.naive[:n] if policy else batch.two_extreme[:n]
        first_group = policy * (len(tally.n_cells) // 2)
        if group == _MANY_GROUPS:
            add_each(gaps, weights, batch.cell, runs, tally, first_group)
        else:
            add_to_group(gaps, weights, batch.cell, first_group + group, tally)


@inline
def _walk_table(
    curve: Piecewise,
    capacities: Floats,
    tile: Tile,
    batch: GapBatch,
    rows: _Rows,
    runs: Runs,
    tally: Tally,
) -> None:
    """Tally the binding cells of the paper's customers with one walk for each row, to its peak."""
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
            needed = policies.best_other(row, cursor.best_within)
            needed -= (row.p1 - row.p2) * cursor.right.early
            first, stop, n = k, min(high, k + TILE_ROWS), 0
            while k == first or (
                k < stop and crosses_by(curve, row, cursor, capacities[np.uintp(k)])
            ):
                n += row.p2 * capacities[np.uintp(k)] <= needed
                k += 1
            for j in range(n):
                c = capacities[np.uintp(first + j)]
                crossing, peak = crossing_on(cursor, c)
                gaps = _gaps(row, _alternatives(row, peak), c, crossing)
                _put(batch, held + j, rows.first + i * rows.stride + first + j, gaps, True)
            held += n
            if held >= _BATCH_CELLS:
                _flush(batch, held, _ANY, rows.group, runs, tally)
                held = 0
    _flush(batch, held, _ANY, rows.group, runs, tally)


@inline
def _find_closed_form_peaks(
    curve: KernelCurve,
    capacities: Floats,
    tile: Tile,
    batch: GapBatch,
    rows: _Rows,
    runs: Runs,
    tally: Tally,
) -> None:
    find_peaks(curve, tile, rows.n_padded)


_search_curve = by_form(_find_closed_form_peaks, _walk_table)


@inline
def _search_neutral(
    customers: Neutral,
    curve: KernelCurve,
    capacities: Floats,
    tile: Tile,
    lanes: Lanes,
    batch: GapBatch,
    rows: _Rows,
    runs: Runs,
    tally: Tally,
) -> None:
    _search_curve(curve, capacities, tile, batch, rows, runs, tally)
    for i in range(rows.n_padded):
        limit = policies.gap_limit(get_row(tile, i), get_peak(tile, i))
        batch.gap_limit[i] = limit if is_closed_form(curve) else -math.inf


@inline_ir
def _solve_queued(
    curve: KernelCurve, tile: Tile, lanes: Lanes, batch: GapBatch, n_lanes: int, n_runs: int
) -> None:
    """Find the crossings that are queued in the lanes, and put their gaps in the batch."""
    solve_crossings(curve, lanes, n_lanes)
    first = 0
    for run in range(n_runs):
        row, peak = get_row(tile, lanes.run_row[run]), get_peak(tile, lanes.run_row[run])
        cell, others = lanes.run_cell[run], _alternatives(row, peak)
        for k in range(lanes.run_length[run]):
            j = np.uintp(first + k)
            c, crossing = lanes.level[j], Point(lanes.guess[j], lanes.early[j])
            _put(batch, first + k, cell + k, _gaps(row, others, c, crossing), True)
        first += lanes.run_length[run]


@inline
def _search_cautious(
    customers: Cautious,
    curve: KernelCurve,
    capacities: Floats,
    tile: Tile,
    lanes: Lanes,
    batch: GapBatch,
    rows: _Rows,
    runs: Runs,
    tally: Tally,
) -> None:
    one_segment.find_peaks(curve, tile, lanes, rows.n_padded)
    for i in range(rows.n_padded):
        limit = policies.gap_limit(get_row(tile, i), get_peak(tile, i))
        batch.gap_limit[i] = limit if tile.rises_until[i] < limit else -math.inf
    n_lanes = n_runs = 0
    k, n = rows.low, len(capacities)
    for i in range(0 if one_segment.has_closed_forms(curve, customers.gamma) else rows.n_valid):
        lowest, highest = tile.rises_until[i] - 2.0 * tile.slack2[i], batch.gap_limit[i]
        while k > rows.low and capacities[np.uintp(k - 1)] >= lowest:
            k -= 1
        while k < n and capacities[np.uintp(k)] < min(lowest, highest):
            k += 1
        done = stop = k
        while stop < n and capacities[np.uintp(stop)] <= highest:
            if not one_segment.is_curved(tile, i, capacities[np.uintp(stop)]):
                break
            stop += 1
        if stop == n or capacities[np.uintp(stop)] > highest:  # Nothing is left for closed forms.
            batch.gap_limit[i] = -math.inf
        while done < stop or (i == rows.n_valid - 1 and n_lanes > 0):
            length = min(stop - done, TILE_ROWS - n_lanes)
            one_segment.queue_crossings(tile, i, capacities[done : done + length], lanes, n_lanes)
            lanes.run_row[n_runs], lanes.run_length[n_runs] = i, length
            lanes.run_cell[n_runs] = rows.first + i * rows.stride + done
            n_lanes, n_runs, done = n_lanes + length, n_runs + 1, done + length
            if n_lanes == TILE_ROWS or i == rows.n_valid - 1:
                _solve_queued(curve, tile, lanes, batch, n_lanes, n_runs)
                _flush(batch, n_lanes, _ANY, rows.group, runs, tally)
                n_lanes = n_runs = 0


# This finds each row's peak, and tallies the binding cells whose crossings need a search. It sets
# `gap_limit` for the others.
_search = by_type({Neutral: _search_neutral, Cautious: _search_cautious})


@inline
def _cross_neutral(
    customers: Neutral, curve: KernelCurve, tile: Tile, n: int, c: float, is_first: bool
) -> None:
    find_crossings(curve, tile, n, c, is_first)


@inline
def _cross_cautious(
    customers: Cautious, curve: KernelCurve, tile: Tile, n: int, c: float, is_first: bool
) -> None:
    if one_segment.has_closed_forms(curve, customers.gamma):
        for i in span(0, n):
            tile.crossing_theta[i], tile.crossing_early[i] = one_segment.closed_form_crossing(
                tile, i, c
            )
        return
    for i in span(0, n):
        early = one_segment.full_clearance(tile, i).early
        theta = one_segment.linear_crossing(get_row(tile, i), early, c).theta
        tile.crossing_theta[i] = -1.0 if one_segment.is_curved(tile, i, c) else theta
        tile.crossing_early[i] = early


# This stores each row's crossing in the tile. Its θ is negative where it has no closed form.
_find_crossings = by_type({Neutral: _cross_neutral, Cautious: _cross_cautious})


@inline
def _neutral_full(customers: Neutral, tile: Tile, i: Index) -> Point:
    return Point(1.0, tile.alpha[i] * tile.demand1[i])


@inline
def _cautious_full(customers: Cautious, tile: Tile, i: Index) -> Point:
    return one_segment.full_clearance(tile, i)


_full_clearance = by_type({Neutral: _neutral_full, Cautious: _cautious_full})


@inline
def _prepare_neutral(
    customers: Neutral, curve: KernelCurve, tile: Tile, i: int, p1: float, p2: float
) -> None:
    tile.market[i] = demand(curve, customers.salvage)[0]


@inline
def _prepare_cautious(
    customers: Cautious, curve: KernelCurve, tile: Tile, i: int, p1: float, p2: float
) -> None:
    one_segment.set_customers(curve, tile, i, p1, p2, customers.gamma, customers.impatience)


# This fills the columns of a row that do not depend on α.
_prepare_row = by_type({Neutral: _prepare_neutral, Cautious: _prepare_cautious})


@routine
def _solve_ample(customers: Customers, tile: Tile, batch: GapBatch, rows: _Rows, end: int) -> None:
    """Put each row's gaps at ample capacity in the batch. The first row's cells stop at `end`."""
    for i in range(rows.n_padded):
        row, full = get_row(tile, i), _full_clearance(customers, tile, i)
        others = _alternatives(row, get_peak(tile, i))
        batch.none[i], batch.to_hold_back[i], batch.per_none[i] = others[:3]
        batch.peak[i], batch.to_ration[i], batch.per_peak[i] = others[4:]
        batch.revenue[i], batch.best_other[i] = 0.0, policies.best_other(row, get_peak(tile, i))
        cell, has_cells = end + i * rows.stride - batch.n_ample[i], batch.n_ample[i] > 0
        _put(batch, i, cell, _gaps(row, others, row.demand2, full), has_cells)


@inline
def _compare_rows(
    tile: Tile, batch: GapBatch, ends: tuple[int, int], step: _Step, may_ration: bool
) -> None:
    """Put the gaps of the rows between these ends in the batch, from their crossings."""
    for i in span(ends[0], ends[1]):
        row, crossing = get_row(tile, i), Point(tile.crossing_theta[i], tile.crossing_early[i])
        others = Alternatives(
            batch.none[i],
            batch.to_hold_back[i],
            batch.per_none[i],
            tile.peak_theta[i],
            batch.peak[i],
            batch.to_ration[i] if may_ration else -math.inf,
            batch.per_peak[i],
        )
        # A padding row has p2 = p1, so any capacity that is not sold out is ample.
        counts = (not policies.is_ample(row, step.c)) & (crossing.theta >= 0.0)
        gaps, j = _gaps(row, others, step.c, crossing), signed(i)
        _put(batch, step.at + j, step.first + batch.offset[i], gaps, counts)
        revenue = policies.revenue_from_sales(row, step.c, crossing.early)
        batch.revenue[i] = revenue if counts else 0.0


@routine
def _solve_binding(
    curve: KernelCurve, customers: Customers, tile: Tile, batch: GapBatch, step: _Step
) -> None:
    """Put the first rows' gaps at one capacity in the batch, or zeros where it does not bind."""
    _find_crossings(customers, curve, tile, step.n_rows, step.c, step.is_first)
    # The lowest p2 seldom have a peak, and without one the compiler drops half of the work.
    n_plain = min(step.n_without_peak, step.n_rows)
    _compare_rows(tile, batch, (0, n_plain), step, False)
    _compare_rows(tile, batch, (n_plain, step.n_rows), step, True)


@inline
def _is_settled(batch: GapBatch, i: Index, c: float) -> bool:
    """Return whether a row has no gap left to solve from a binding capacity on.

    With one peak, revenue that has risen past it never falls again. On a bent curve that shows far
    sooner than `gap_limit`.
    """
    return (batch.gap_limit[i] < c) | (batch.revenue[i] > batch.best_other[i])


@inline_ir
def _tally_across_rows(
    customers: Customers,
    curve: KernelCurve,
    capacities: Floats,
    tile: Tile,
    batch: GapBatch,
    rows: _Rows,
    grouping: Grouping,
    tally: Tally,
) -> None:
    """Tally the ample cells, and the binding cells that have closed forms."""
    _solve_ample(customers, tile, batch, rows, rows.first + len(capacities))
    n_open, n_without_peak, held, kind = rows.n_valid, 0, 0, _ANY
    while n_without_peak < n_open and batch.to_ration[np.uintp(n_without_peak)] == -math.inf:
        n_without_peak += 1
    n_without_peak = rows.n_padded if n_without_peak == n_open else n_without_peak & -LANES
    if grouping.by_capacity:
        _flush(batch, rows.n_padded, _ANY, _MANY_GROUPS, grouping.runs, grouping.ample)
    else:
        _flush(batch, rows.n_padded, _AMPLE, rows.group, grouping.runs, tally)
    for k in range(rows.low, len(capacities)):
        c, n_left = capacities[k], len(capacities) - k
        while n_open > 0 and _is_settled(batch, np.uintp(n_open - 1), c):
            n_open -= 1
        n = n_open + -n_open % LANES
        group = rows.group + k if grouping.by_capacity and not grouping.by_p2 else rows.group
        step = _Step(c, k == rows.low, n, n_without_peak, held, rows.first + k)
        _solve_binding(curve, customers, tile, batch, step)
        if held == 0:  # Later steps have no more rows.
            kind = _UNRATIONED if n <= n_without_peak else _ANY
        held += n
        if held >= _BATCH_CELLS or n == 0 or n_left == 1 or grouping.by_capacity:
            _flush(batch, held, kind, group, grouping.runs, tally)
            held = 0
        if n == 0:
            break


@inline
def _fill_rows(
    customers: Customers,
    curve: KernelCurve,
    axes: Axes,
    p1: float,
    i2: int,
    low: int,
    tile: Tile,
    batch: GapBatch,
) -> int:
    """Fill the tile with a row for each valid p2 from position `i2` on, and return how many.

    It counts each row's ample capacities, of those from `low` on, and pads the tile to whole
    vectors with invalid rows.
    """
    n_rows, high = 0, len(axes.capacity)
    while n_rows < min(TILE_ROWS, len(axes.p2) - i2) and axes.p2[i2 + n_rows] < p1:
        n_rows += 1
    for i in range(n_rows + -n_rows % LANES):
        p2 = axes.p2[i2 + i] if i < n_rows else p1
        row = policies.net_of_salvage(make_row(curve, p1, p2, 0.0), customers.salvage)
        while high > low and policies.is_ample(row, axes.capacity[high - 1]):
            high -= 1
        while high < len(axes.capacity) and not policies.is_ample(row, axes.capacity[high]):
            high += 1
        set_row(tile, i, row)
        _prepare_row(customers, curve, tile, i, p1, p2)
        batch.n_ample[i] = len(axes.capacity) - high if i < n_rows else 0
    return n_rows


@kernel
def tally_sparsely(
    curve: KernelCurve,
    axes: Axes,
    customers: Customers,
    scratch: tuple[Scratch, Scratch, Scratch],
    grouping: Grouping,
    tally: Tally,
) -> None:
    """Add a block's gaps to statistics like `tally_block`, but skip the cells that have none.

    The problem is (34) in §6 of the paper, and the statistics are those of its Tables 1 and 2.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    axes : Axes
        Ascending values of p1 and p2 (currency/item), α (share) and capacity (items).
    customers : Neutral or Cautious
        With a table they must be neutral, with no salvage (currency/item).
    scratch : tuple of ndarray
        Working memory from `new_tile`, `new_lanes` and `new_gap_batch`.
    grouping : Grouping
    tally : Tally
        The statistics (percent) of the two-extreme and the naive policy, which are updated. It
        must already count every valid cell, as one with no gap.
    """
    tile, lanes, batch = scratch[0][0], scratch[1][0], scratch[2][0]
    runs, n_capacity = grouping.runs, len(axes.capacity)
    stride, lowest = len(axes.alpha) * n_capacity, 0
    while lowest < len(axes.p2) and policies.net_price(axes.p2[lowest], customers.salvage) < 0.0:
        lowest += 1  # No policy clears below salvage.
    for i in range(TILE_ROWS):  # Reading these is quicker than a vector product of integers.
        batch.offset[i] = i * stride
    for i1, p1 in enumerate(axes.p1):
        low, single = 0, make_row(curve, p1, p1, 0.0)
        while low < n_capacity and policies.is_sold_out(single, axes.capacity[low]):
            low += 1
        for i2 in range(lowest, len(axes.p2) if low < n_capacity else 0, TILE_ROWS):
            n_rows = _fill_rows(customers, curve, axes, p1, i2, low, tile, batch)
            padded = n_rows + -n_rows % LANES
            for i_alpha in range(len(axes.alpha) if n_rows else 0):
                first = (i1 * len(axes.p2) + i2) * stride + i_alpha * n_capacity
                run, within = divmod(first, runs.length)
                group = runs.first_group[run] + within * runs.spreads
                group = _MANY_GROUPS if grouping.by_p2 else group
                rows = _Rows(n_rows, padded, first, stride, low, group)
                group = _MANY_GROUPS if grouping.by_capacity else group
                by_row = _Rows(n_rows, padded, first, stride, low, group)
                tile.alpha[:padded] = axes.alpha[i_alpha] + 0.0
                _search(customers, curve, axes.capacity, tile, lanes, batch, by_row, runs, tally)
                _tally_across_rows(
                    customers, curve, axes.capacity, tile, batch, rows, grouping, tally
                )
