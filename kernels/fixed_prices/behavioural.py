"""The fixed-price problem with risk aversion, impatience and salvage.

θ is the chance of being served at p2. The optimum is at θ = 0, at a *peak* of revenue, or at the
*crossing*, where sales first reach the capacity. The last two have no closed forms here. They are
bracketed by one_segment.py, or on a table by walk.py, and then found many at once by lanes.py.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import Bracket, clip, log
from gridclear.kernels.demand.families import KernelCurve, by_form, demand, make_row
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.fixed_prices import one_segment
from gridclear.kernels.fixed_prices.lanes import Lanes, load_lane, solve_crossings
from gridclear.kernels.fixed_prices.segments import Node, sales_at
from gridclear.kernels.fixed_prices.walk import (
    Walk,
    best_overall,
    best_within,
    count_rising_segments,
    enter_segment,
    walk_of_row,
    walk_to,
)
from gridclear.kernels.jit import inline, inline_ir, kernel, routine
from gridclear.kernels.records import (
    TILE_ROWS,
    Floats,
    Point,
    Row,
    Rows,
    Scratch,
    Tile,
    get_peak,
    get_row,
    put_results,
    set_row,
)
from gridclear.kernels.results import Results

_FEWEST_CAPACITIES, _FEWEST_KNOTS = 3, 64  # With fewer, the extra walk to skip cells does not pay.


class _Queue(NamedTuple):
    """How many lanes hold crossings that are still to be found, and in how many runs."""

    n_lanes: int
    n_runs: int


class _Cells(NamedTuple):
    """The cells of a row that are not sold out."""

    row: int  # its position in the tile
    number: int  # its position among all the rows
    capacities: Floats
    at: int  # where their results go


@inline
def _prepare_closed_form(
    curve: KernelCurve, rows: Rows, first: int, n_rows: int, tile: Tile, lanes: Lanes
) -> None:
    """Give the rows in the tile their segments and their peaks."""
    for i in range(n_rows):
        k = np.uintp(first + i)
        gamma, impatience = 1.0 - rows.risk_aversion[k], -log(rows.patience[k])
        one_segment.set_customers(curve, tile, i, rows.p1[k], rows.p2[k], gamma, impatience)
    one_segment.find_peaks(curve, tile, lanes, n_rows)


@inline
def _prepare_table(
    curve: KernelCurve, rows: Rows, first: int, n_rows: int, tile: Tile, lanes: Lanes
) -> None:
    """Do nothing, because a table's peaks are found during the walk."""


_prepare = by_form(_prepare_closed_form, _prepare_table)


@inline
def _interpolate_theta(walk: Walk, upper: Node, capacity: float) -> float:
    """Return the θ at which sales would reach the capacity if they were linear up to `upper`."""
    low, high = sales_at(walk.segment, walk.left), sales_at(walk.segment, upper)
    share = clip((capacity - low) * (1.0 / (high - low)), 0.0, 1.0)
    return walk.left.theta + share * (upper.theta - walk.left.theta)


@inline
def _at_crossing(row: Row, capacity: float, limit: Point, before: Point, within: Point) -> Results:
    """Return the results of a cell whose crossing is `limit`.

    `within` is the best point up to the end of the crossing's segment. If that lies past the
    crossing, the best point `before` the segment is used.
    """
    peak = within if within.theta < limit.theta else before
    return policies.compare(row, capacity, capacity, limit, peak)


@routine
def _finish_queued(
    curve: KernelCurve, tile: Tile, lanes: Lanes, queue: _Queue, out: Results
) -> None:
    """Find the crossings that are queued in the lanes, and store the results of their cells."""
    solve_crossings(curve, lanes, queue.n_lanes)
    first = 0
    for run in range(queue.n_runs):
        row, at = get_row(tile, lanes.run_row[run]), lanes.run_cell[run]
        before = Point(lanes.before_theta[run], lanes.before_early[run])
        within = Point(lanes.within_theta[run], lanes.within_early[run])
        for k in range(lanes.run_length[run]):
            j = np.uintp(first + k)
            limit = Point(lanes.guess[j], lanes.early[j])
            put_results(out, at + k, _at_crossing(row, lanes.level[j], limit, before, within))
        first += lanes.run_length[run]


@inline
def _add_run(
    lanes: Lanes, queue: _Queue, cells: _Cells, ends: tuple[int, int], before: Point, within: Point
) -> _Queue:
    """Record that the next lanes hold a row's capacities between these ends."""
    run, (start, stop) = queue.n_runs, ends
    lanes.run_row[run], lanes.run_cell[run] = cells.row, cells.at + start
    lanes.run_length[run] = stop - start
    lanes.before_theta[run], lanes.before_early[run] = before
    lanes.within_theta[run], lanes.within_early[run] = within
    return _Queue(queue.n_lanes + stop - start, run + 1)


@inline
def _solve_closed_form(
    curve: KernelCurve,
    rows: Rows,
    cells: _Cells,
    tile: Tile,
    lanes: Lanes,
    queue: _Queue,
    out: Results,
) -> _Queue:
    """Solve a row with linear or exponential demand, leaving some crossings in the queue."""
    i, levels = np.uintp(cells.row), cells.capacities
    row, peak, full = get_row(tile, i), get_peak(tile, i), one_segment.full_clearance(tile, i)
    done = n_curved = 0
    while n_curved < len(levels) and one_segment.is_curved(tile, i, levels[n_curved]):
        n_curved += 1
    if one_segment.has_closed_forms(curve, tile.gamma[i]):
        for k in range(n_curved):
            limit = one_segment.closed_form_crossing(tile, i, levels[k])
            put_results(out, cells.at + k, policies.compare(row, levels[k], levels[k], limit, peak))
        done = n_curved
    while done < n_curved:
        stop = min(n_curved, done + TILE_ROWS - queue.n_lanes)
        one_segment.queue_crossings(tile, i, levels[done:stop], lanes, queue.n_lanes)
        queue, done = _add_run(lanes, queue, cells, (done, stop), peak, peak), stop
        if queue.n_lanes == TILE_ROWS:
            _finish_queued(curve, tile, lanes, queue, out)
            queue = _Queue(0, 0)
    rest = levels[done:]
    for k in range(len(rest)):
        capacity, is_ample = rest[k], policies.is_ample(row, rest[k])
        limit = full if is_ample else one_segment.linear_crossing(row, full.early, capacity)
        cell = policies.compare(row, capacity, row.demand2 if is_ample else capacity, limit, peak)
        put_results(out, cells.at + done + k, cell)
    return queue


@inline_ir
def _walk_to_crossings(
    curve: Piecewise,
    walk: Walk,
    ceiling: float,
    cells: _Cells,
    ends: tuple[int, int],
    tile: Tile,
    lanes: Lanes,
    queue: _Queue,
    out: Results,
) -> tuple[Walk, _Queue]:
    """Solve or queue a row's binding capacities between these ends."""
    row, levels, (done, end) = walk.row, cells.capacities, ends
    while done < end:
        # Sales that come within rounding of a capacity count as reaching it.
        walk, upper = walk_to(curve, walk, levels[done] - row.slack2, ceiling)
        reached, stop = sales_at(walk.segment, upper), done + 1
        most = min(end, done + TILE_ROWS - queue.n_lanes)
        while stop < most and levels[np.uintp(stop)] - row.slack2 <= reached:
            stop += 1
        batch, within = levels[done:stop], best_within(walk)
        if walk.segment.descent == 0.0:  # Sales are linear in θ, so interpolation is exact.
            for k in range(len(batch)):
                limit = Point(_interpolate_theta(walk, upper, batch[k]), upper.early)
                cell = _at_crossing(row, batch[k], limit, within, within)
                put_results(out, cells.at + done + k, cell)
        else:
            for k in range(len(batch)):
                j, guess = np.uintp(queue.n_lanes + k), _interpolate_theta(walk, upper, batch[k])
                bracket = Bracket(walk.left.theta, guess, upper.theta)
                load_lane(lanes, j, walk.segment, batch[k], bracket)
                lanes.early[j] = upper.early
            queue = _add_run(lanes, queue, cells, (done, stop), walk.best, within)
            if queue.n_lanes == TILE_ROWS:
                _finish_queued(curve, tile, lanes, queue, out)
                queue = _Queue(0, 0)
        done = stop
    return walk, queue


@inline
def _solve_table(
    curve: Piecewise,
    rows: Rows,
    cells: _Cells,
    tile: Tile,
    lanes: Lanes,
    queue: _Queue,
    out: Results,
) -> _Queue:
    """Solve a row of a table in one walk, leaving some crossings in the queue.

    If only the gaps are wanted, it skips the capacities at which revenue is still rising, and those
    above the `gap_limit` that an earlier walk finds.
    """
    origin = walk_of_row(curve, get_row(tile, cells.row), rows, cells.number)
    row, levels, n_binding = origin.row, cells.capacities, 0
    while n_binding < len(levels) and not policies.is_ample(row, levels[n_binding]):
        n_binding += 1
    skips = out.revenue_opt is None and len(curve.prices) >= _FEWEST_KNOTS
    n_rising = count_rising_segments(curve, origin) if skips else 0
    walk = enter_segment(curve, origin, origin.number + 1 + n_rising)
    start, stop, peak, ceiling = 0, n_binding, walk.best, math.inf
    for k in range(n_binding if skips else 0):
        start += levels[k] - row.slack2 <= sales_at(walk.segment, walk.left)
        put_results(out, cells.at + k, policies.without_sale(row, 0.0))  # It has no gap.
    if skips and stop - start >= _FEWEST_CAPACITIES:
        peak = best_overall(curve, walk)
        ceiling, limit = policies.revenue_at(row, peak), policies.gap_limit(row, peak)
        while stop > start and levels[stop - 1] > limit:
            stop -= 1
    walk, queue = _walk_to_crossings(
        curve, walk, ceiling, cells, (start, stop), tile, lanes, queue, out
    )

    if n_binding < len(levels):
        peak = peak if ceiling < math.inf else best_overall(curve, walk)
        still_early = (1.0 - row.alpha) * demand(curve, walk.p1 + walk.last_x)[0]
        full = Point(1.0, row.alpha * row.demand1 + still_early)
        for k in range(n_binding, len(levels)):
            cell = policies.compare(row, levels[np.uintp(k)], row.demand2, full, peak)
            put_results(out, cells.at + k, cell)
    return queue


_solve_row = by_form(_solve_closed_form, _solve_table)


@kernel
def solve_behaviour(
    curve: KernelCurve,
    rows: Rows,
    capacities: Floats,
    tiles: Scratch,
    lane_set: Scratch,
    out: Results,
) -> None:
    """Solve the fixed-price problem with risk aversion, impatience and salvage.

    In each cell it maximises revenue, net of salvage, over the attainable θ. This extends problem
    (34) in §6 and goes beyond the paper, whose customers are risk-neutral and patient.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    rows : Rows
        Each row's p1, p2 and salvage (currency/item), α (share), risk aversion and patience (no
        unit).
    capacities : ndarray
        Ascending capacities (items). The first axis has an entry for each row, or one for all.
    tiles, lane_set : ndarray
        Working memory from `new_tile` and `new_lanes`.
    out : Results
        Flat arrays to fill, over (row, capacity). Revenues are in currency, gaps in percent, θ and
        β are shares, and units are items.
    """
    tile, lanes, n = tiles[0], lane_set[0], capacities.shape[1]
    for first in range(0, len(rows.p1), TILE_ROWS):
        n_rows, queue = min(TILE_ROWS, len(rows.p1) - first), _Queue(0, 0)
        for i in range(n_rows):
            k = np.uintp(first + i)
            row = make_row(curve, rows.p1[k], rows.p2[k], rows.alpha[k])
            set_row(tile, i, policies.net_of_salvage(row, rows.salvage[k]))
        _prepare(curve, rows, first, n_rows, tile, lanes)
        for i in range(n_rows):
            index, row = first + i, get_row(tile, i)
            levels, at = capacities[index if len(capacities) > 1 else 0], index * n
            if row.p2 >= row.p1:
                for j in range(n):
                    put_results(out, at + j, policies.invalid())
                continue
            done = 0
            while done < n and (row.p2 < 0.0 or policies.is_sold_out(row, levels[done])):
                done += 1
            for j in range(done):
                put_results(out, at + j, policies.without_sale(row, levels[j]))
            if done < n:
                cells = _Cells(i, index, levels[done:], at + done)
                queue = _solve_row(curve, rows, cells, tile, lanes, queue, out)
        _finish_queued(curve, tile, lanes, queue, out)
