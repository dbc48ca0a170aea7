"""The fixed-price problem with risk aversion, impatience and salvage.

θ is the chance of being served at p2. The optimum is at θ = 0, at a *peak* of revenue, or at the
*crossing*, where sales first reach the capacity. The last two have no closed forms here. A walk
along the demand curve's segments (walk.py) brackets each of these roots. They are queued in
*lanes*, which are columns of scratch memory, so that Newton's method can find many at once with
vector instructions.
"""

from collections.abc import Callable

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import MAX_STEPS, Bracket, clip, is_open, smaller
from gridclear.kernels.demand.families import KernelCurve, by_form, demand, is_closed_form
from gridclear.kernels.fixed_prices.plain import LANES
from gridclear.kernels.fixed_prices.segments import (
    Node,
    Segment,
    crossing_step,
    peak_bracket,
    peak_from_bracket,
    peak_step,
    sales_at,
)
from gridclear.kernels.fixed_prices.walk import (
    Walk,
    best_overall,
    best_within,
    enter_segment,
    init_walk,
    make_segment,
    walk_to,
)
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.records import (
    TILE_ROWS,
    Floats,
    Index,
    Point,
    Record,
    Row,
    Rows,
    Scratch,
    Tile,
    aligned_empty,
    get_row,
    put_results,
    record_type,
    set_row,
)
from gridclear.kernels.results import Results

# Each lane holds one equation, whose `level` is a capacity, or for a peak Δ/(p2 − salvage). A run
# is a set of lanes with consecutive capacities of one row that cross on one segment. It records the
# best point before that segment, and the best one up to its end.
_PER_LANE = (*Segment._fields, *Bracket._fields, "level", "early")
_PER_RUN = ("before_theta", "before_early", "within_theta", "within_early")
_LANES = record_type((*_PER_LANE, *_PER_RUN), ("run_row", "run_cell", "run_length", "n_open"))
Lanes = Record  # It has the fields of `_LANES`.


def new_lanes() -> Scratch:
    """Return the lanes, which one call of a kernel at a time may use."""
    return aligned_empty(1, _LANES)


@inline
def _lane_segment(lanes: Lanes, j: Index) -> Segment:
    """Return the segment on which a lane's root lies."""
    return Segment(
        lanes.markdown[j],
        lanes.gamma[j],
        lanes.impatience[j],
        lanes.demand2[j],
        lanes.start[j],
        lanes.first_early[j],
        lanes.last_early[j],
        lanes.descent[j],
    )


@inline
def _lane_bracket(lanes: Lanes, j: Index) -> Bracket:
    """Return the current bracket around a lane's root."""
    return Bracket(lanes.low[j], lanes.guess[j], lanes.high[j])


@inline
def _load_lane(lanes: Lanes, j: Index, segment: Segment, level: float, bracket: Bracket) -> None:
    """Write an equation and its first bracket into a lane."""
    lanes.markdown[j], lanes.gamma[j], lanes.impatience[j], lanes.demand2[j] = segment[:4]
    lanes.start[j], lanes.first_early[j], lanes.last_early[j], lanes.descent[j] = segment[4:]
    lanes.low[j], lanes.guess[j], lanes.high[j] = bracket
    lanes.level[j] = level


def _make_lane_solver(take_step: Callable[..., tuple[Bracket, float]]) -> Callable[..., None]:
    """Return a helper that repeats `take_step` in every lane until all the roots are found."""

    @routine
    def solve_lanes(curve: KernelCurve, lanes: Lanes, n_lanes: int) -> None:
        """Find the roots in the first `n_lanes` lanes, skipping vectors that have converged."""
        n_vectors = -(-n_lanes // LANES)
        lanes.n_open[:n_vectors] = 1
        for step in range(MAX_STEPS):
            total = 0
            for vector in range(n_vectors):
                if lanes.n_open[vector] == 0:
                    continue
                n_open = 0
                for k in range(min(LANES, n_lanes - vector * LANES)):
                    j = np.uintp(vector * LANES + k)
                    before, level = _lane_bracket(lanes, j), lanes.level[j]
                    after, early = take_step(curve, _lane_segment(lanes, j), level, before, step)
                    lanes.low[j], lanes.guess[j], lanes.high[j] = after
                    # It is loaded either way, so that the choice needs no branch.
                    kept = lanes.early[j]
                    lanes.early[j] = early if is_open(before) else kept
                    n_open += is_open(after)
                lanes.n_open[vector] = n_open
                total += n_open
            if total == 0:
                return

    return solve_lanes


@inline
def _sales_step(
    curve: KernelCurve, segment: Segment, capacity: float, bracket: Bracket, step: int
) -> tuple[Bracket, float]:
    """Take one Newton step towards the θ at which sales equal the capacity."""
    return crossing_step(curve, segment, capacity, bracket, step, 1.0)


_solve_peaks = _make_lane_solver(peak_step)
_solve_crossings = _make_lane_solver(_sales_step)


@inline
def _find_closed_form_peaks(
    curve: KernelCurve, rows: Rows, first: int, n_rows: int, tile: Tile, lanes: Lanes
) -> None:
    """Store each row's peak in the tile, for linear or exponential demand.

    Such a curve has one peak, which is on its first segment.
    """
    for i in range(n_rows):
        k = np.uintp(first + i)
        walk = init_walk(curve, rows, k)
        segment, end = make_segment(curve, walk, walk.right, walk.number + 1)
        is_needed = (rows.p2[k] < rows.p1[k]) & (walk.row.p2 > 0.0)
        bracket = peak_bracket(curve, segment, smaller(end.x, walk.last_x) if is_needed else 0.0)
        _load_lane(lanes, i, segment, segment.markdown / walk.row.p2, bracket)
    _solve_peaks(curve, lanes, n_rows)
    for i in range(n_rows):
        peak = peak_from_bracket(curve, _lane_segment(lanes, i), _lane_bracket(lanes, i))
        tile.peak_theta[i], tile.peak_early[i] = peak.theta, peak.early


@inline
def _find_no_peaks(
    curve: KernelCurve, rows: Rows, first: int, n_rows: int, tile: Tile, lanes: Lanes
) -> None:
    """Do nothing, because a table's peaks are found during the walk."""


_find_peaks = by_form(_find_closed_form_peaks, _find_no_peaks)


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


@inline
def _enqueue(
    walk: Walk, upper: Node, capacities: Floats, lanes: Lanes, first: int, run: int
) -> None:
    """Queue the crossings of these capacities as one run, in the lanes from `first` on."""
    for k in range(len(capacities)):
        j, guess = np.uintp(first + k), _interpolate_theta(walk, upper, capacities[k])
        bracket = Bracket(walk.left.theta, guess, upper.theta)
        _load_lane(lanes, j, walk.segment, capacities[k], bracket)
        lanes.early[j] = upper.early
    lanes.before_theta[run], lanes.before_early[run] = walk.best
    lanes.within_theta[run], lanes.within_early[run] = best_within(walk)
    lanes.run_length[run] = len(capacities)


@routine
def _finish_queued(
    curve: KernelCurve, tile: Tile, lanes: Lanes, n_lanes: int, n_runs: int, out: Results
) -> None:
    """Find the crossings that are queued in the lanes, and store the results of their cells."""
    _solve_crossings(curve, lanes, n_lanes)
    first = 0
    for run in range(n_runs):
        row, at = get_row(tile, lanes.run_row[run]), lanes.run_cell[run]
        before = Point(lanes.before_theta[run], lanes.before_early[run])
        within = Point(lanes.within_theta[run], lanes.within_early[run])
        for k in range(lanes.run_length[run]):
            j = np.uintp(first + k)
            limit = Point(lanes.guess[j], lanes.early[j])
            put_results(out, at + k, _at_crossing(row, lanes.level[j], limit, before, within))
        first += lanes.run_length[run]


@inline
def _with_peak(walk: Walk, peak: Point) -> Walk:
    """Return the walk with its peak replaced."""
    return Walk(*walk[:-1], peak)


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
        n_rows, n_lanes, n_runs = min(TILE_ROWS, len(rows.p1) - first), 0, 0
        _find_peaks(curve, rows, first, n_rows, tile, lanes)
        for i in range(n_rows):
            index = first + i
            levels, at = capacities[index if len(capacities) > 1 else 0], index * n
            if rows.p2[index] >= rows.p1[index]:
                for k in range(n):
                    put_results(out, at + k, policies.invalid())
                continue
            walk = init_walk(curve, rows, index)
            row = walk.row
            set_row(tile, i, row)

            done = 0
            while done < n and policies.is_sold_out(row, levels[done]):
                done += 1
            for k in range(done):
                put_results(out, at + k, policies.sold_out(row, levels[k]))
            if row.p2 < 0.0 or done == n:
                for k in range(done, n):
                    put_results(out, at + k, policies.below_salvage(row))
                continue

            if is_closed_form(curve):
                walk = _with_peak(walk, Point(tile.peak_theta[i], tile.peak_early[i]))
            walk = enter_segment(curve, walk, walk.number + 1)
            while done < n and not policies.is_ample(row, levels[done]):
                # Sales that come within rounding of a capacity count as reaching it.
                walk, upper = walk_to(curve, walk, levels[done] - row.slack2)
                reached, stop = sales_at(walk.segment, upper), done + 1
                while (
                    stop < min(n, done + TILE_ROWS - n_lanes)
                    and levels[np.uintp(stop)] - row.slack2 <= reached
                    and not policies.is_ample(row, levels[np.uintp(stop)])
                ):
                    stop += 1
                batch = levels[done:stop]
                if walk.segment.descent == 0.0:  # Sales are linear in θ, so interpolation is exact.
                    best = best_within(walk)
                    for k in range(len(batch)):
                        limit = Point(_interpolate_theta(walk, upper, batch[k]), upper.early)
                        cell = _at_crossing(row, batch[k], limit, best, best)
                        put_results(out, at + done + k, cell)
                else:
                    _enqueue(walk, upper, batch, lanes, n_lanes, n_runs)
                    lanes.run_row[n_runs], lanes.run_cell[n_runs] = i, at + done
                    n_lanes, n_runs = n_lanes + len(batch), n_runs + 1
                    if n_lanes == TILE_ROWS:
                        _finish_queued(curve, tile, lanes, n_lanes, n_runs, out)
                        n_lanes = n_runs = 0
                done = stop

            if done < n:
                still_early = (1.0 - row.alpha) * demand(curve, walk.p1 + walk.last_x)[0]
                limit = Point(1.0, row.alpha * row.demand1 + still_early)
                peak = best_overall(curve, walk)
                for k in range(done, n):
                    cell = policies.compare(row, levels[np.uintp(k)], row.demand2, limit, peak)
                    put_results(out, at + k, cell)
        _finish_queued(curve, tile, lanes, n_lanes, n_runs, out)
