"""Rows of risk-averse or impatient customers, with linear or exponential demand.

θ is the chance of being served at p2. On these curves the early demand d1 falls along one smooth
segment, which holds the only peak of revenue. If the segment ends before θ = 1, d1 is then constant
and sales are linear in θ. The *crossing*, where sales reach a capacity, needs a search only on the
segment. A row's values are kept in a tile's columns, so that loops across rows vectorise.
"""

import math

import numpy as np

from gridclear.kernels.arithmetic import Bracket, clip, decay, larger, log, quadratic_step, smaller
from gridclear.kernels.demand.families import (
    KernelCurve,
    decay_rate,
    demand,
    first_segment,
    get_segment,
)
from gridclear.kernels.fixed_prices.lanes import (
    Lanes,
    lane_segment,
    load_lane,
    locate_guesses,
    solve_peaks,
)
from gridclear.kernels.fixed_prices.segments import (
    MIN_LOG_ODDS,
    Node,
    Segment,
    early_at,
    loss_ratio,
)
from gridclear.kernels.jit import inline, inline_ir, routine
from gridclear.kernels.policies import theta_at
from gridclear.kernels.records import Floats, Index, Point, Row, Tile, get_row, span

_RISING = 1.0 - 1e-4  # Where the loss ratio is below this, a search has not ended at a peak.


@inline
def _segment(tile: Tile, i: Index) -> Segment:
    """Return the segment of a row."""
    row = get_row(tile, i)
    return Segment(
        markdown=tile.markdown[i],
        gamma=tile.gamma[i],
        impatience=tile.impatience[i],
        demand2=row.demand2,
        start=0.0,
        first_early=row.demand1,
        last_early=row.alpha * row.demand1,
        descent=(1.0 - row.alpha) * tile.descent[i],
    )


@inline
def set_customers(
    curve: KernelCurve, tile: Tile, i: Index, p1: float, p2: float, gamma: float, impatience: float
) -> None:
    """Fill the columns of a row that do not depend on α. The prices are as charged."""
    markdown, (phi, one_minus_phi) = p1 - p2, decay(impatience / gamma)
    price, _, descent = get_segment(curve, first_segment(curve, p1), tile.demand1[i])
    last_x = markdown * phi / one_minus_phi
    x, ends_early = smaller(price - p1, last_x), price - p1 < last_x
    tile.markdown[i], tile.gamma[i], tile.impatience[i] = markdown, gamma, impatience
    tile.descent[i], tile.first_odds[i] = descent, phi if gamma == 1.0 else 0.0
    tile.end_theta[i] = theta_at(_segment(tile, i), x) if ends_early else 1.0
    tile.end_demand[i] = 0.0 if ends_early else demand(curve, p1 + x)[0]
    # Past x = 2/b the curvature condition has changed, so no peak lies there.
    tile.most_log_odds[i] = log(smaller(x, 2.0 / decay_rate(curve)) / markdown)


@inline
def full_clearance(tile: Tile, i: Index) -> Point:
    """Return the point of a row at θ = 1."""
    alpha = tile.alpha[i]
    return Point(1.0, alpha * tile.demand1[i] + (1.0 - alpha) * tile.end_demand[i])


@inline
def _peak_bracket(tile: Tile, i: Index, k: float) -> Bracket:
    """Return the first bracket around a row's peak, in ln(x/Δ). It is closed if there is none.

    With o = x/Δ, the loss ratio is about o^ρ·(1 + o)^γ/y. The guess is near where that is 1.
    """
    row, segment = get_row(tile, i), _segment(tile, i)
    gamma, rho = segment.gamma, 1.0 - segment.gamma
    y = gamma * (row.demand2 - row.demand1) / ((1.0 + k) * segment.descent * segment.markdown)
    log_y = log(larger(y, 0.0)) + segment.impatience
    asymptote = log_y / rho if log_y < 0.0 else 0.0
    guess = asymptote + log_y * (log_y > 0.0) - gamma / (0.4 + rho + larger(log_y, 0.0))
    may_peak = (row.p2 < row.p1) & (row.p2 > 0.0) & (segment.descent > 0.0)
    high = tile.most_log_odds[i] if may_peak & (asymptote > MIN_LOG_ODDS) else MIN_LOG_ODDS
    high = larger(high, MIN_LOG_ODDS)
    return Bracket(MIN_LOG_ODDS, clip(guess, MIN_LOG_ODDS, high), high)


@inline
def has_closed_forms(curve: KernelCurve, gamma: float) -> bool:
    """Return whether the equations are quadratic: with linear demand and no risk aversion."""
    return (decay_rate(curve) == 0.0) & (gamma == 1.0)


@routine
def find_peaks(curve: KernelCurve, tile: Tile, lanes: Lanes, n_rows: int) -> None:
    """Fill the rest of the tile's columns, for rows that have been given `set_customers`.

    Revenue rises up to a row's peak, or to whatever point stands in for one. `rises_until` is the
    sales there, or infinity if it rises all the way. Capacities below `curved_until` cross on the
    segment.
    """
    n_closed = 0
    for i in span(0, n_rows):
        row, early = get_row(tile, i), full_clearance(tile, i).early
        end_sales = early + tile.end_theta[i] * (row.demand2 - early)
        until = smaller(end_sales + row.slack2, row.demand2 - row.slack2)
        tile.curved_until[i] = until if _segment(tile, i).descent > 0.0 else 0.0
        n_closed += has_closed_forms(curve, tile.gamma[i])
    if n_closed < n_rows:
        _search_peaks(curve, tile, lanes, n_rows)
    for i in span(0, n_rows if n_closed > 0 else 0):
        # Adding zero keeps the choice from becoming a slow masked store.
        found = tile.peak_theta[i] + 0.0, tile.peak_early[i] + 0.0, tile.rises_until[i] + 0.0
        closed = _closed_form_peak(tile, i)
        found = closed if tile.gamma[i] == 1.0 else found
        tile.peak_theta[i], tile.peak_early[i], tile.rises_until[i] = found


@inline
def _early_without_aversion(tile: Tile, i: Index, theta: float) -> float:
    """Return d1 at a θ on the segment, for a row that `has_closed_forms`."""
    segment, phi = _segment(tile, i), tile.first_odds[i] * theta
    early = segment.first_early - segment.descent * segment.markdown * phi / (1.0 - phi)
    return larger(early, segment.last_early)


@inline
def _closed_form_peak(tile: Tile, i: Index) -> tuple[float, float, float]:
    """Return θ and d1 at the peak, where (1 − δ·θ)² = (1 − α)·(δ·p1 − p2)/(α·p2), and the sales."""
    row, patience = get_row(tile, i), tile.first_odds[i]
    loss, gain = (1.0 - row.alpha) * (patience * row.p1 - row.p2), row.alpha * row.p2
    theta = (1.0 - np.sqrt(larger(loss, 0.0) / gain)) / patience
    early = _early_without_aversion(tile, i, theta)
    at_peak = theta, early, early + theta * (row.demand2 - early)
    without = 0.0, row.demand1, math.inf if loss < gain else row.demand1
    return at_peak if (loss < gain) & (theta < tile.end_theta[i]) else without


@inline_ir
def _search_peaks(curve: KernelCurve, tile: Tile, lanes: Lanes, n_rows: int) -> None:
    """Find the rows' peaks by Newton's method, and prepare the searches for their crossings."""
    for i in span(0, n_rows):
        k = tile.markdown[i] / tile.p2[i]
        load_lane(lanes, i, _segment(tile, i), k, _peak_bracket(tile, i, k))
    solve_peaks(curve, lanes, n_rows)
    locate_guesses(lanes, 0, n_rows)
    for i in span(0, n_rows):
        segment, exists = lane_segment(lanes, i), lanes.guess[i] > MIN_LOG_ODDS
        early, descent = early_at(curve, segment, lanes.x[i])
        point = Node(lanes.x[i], lanes.theta[i], early)
        is_rising = exists & (loss_ratio(segment, lanes.level[i], point, descent) < _RISING)
        theta, early = (point.theta, early) if exists else (0.0, segment.first_early)
        tile.peak_theta[i], tile.peak_early[i] = theta, early
        tile.rises_until[i] = math.inf if is_rising else early + theta * (segment.demand2 - early)
    for i in span(0, n_rows):
        _fit_sales(tile, i)


@inline
def _fit_sales(tile: Tile, i: Index) -> None:
    """Store a parabola in θ that is close to a row's sales on its segment, to start searches from.

    It passes through both ends, and through the peak or else has the true slope at θ = 0.
    """
    row, segment = get_row(tile, i), _segment(tile, i)
    end, early = tile.end_theta[i], full_clearance(tile, i).early
    end_sales = early + end * (row.demand2 - early)
    theta, early = tile.peak_theta[i], tile.peak_early[i]
    is_inside = (0.05 * end < theta) & (theta < 0.95 * end)
    to_peak = (early - row.demand1) / theta + (row.demand2 - early)
    at_zero = row.demand2 - row.demand1 - segment.descent * segment.markdown * tile.first_odds[i]
    theta, slope = (theta, to_peak) if is_inside else (0.0, at_zero)
    bend = ((end_sales - row.demand1) / end - slope) / (end - theta)
    tile.sales_slope[i], tile.sales_curvature[i] = slope - bend * theta, 2.0 * bend


@inline
def is_curved(tile: Tile, i: Index, capacity: float) -> bool:
    """Return whether a capacity that is not sold out crosses on the segment."""
    return capacity < tile.curved_until[i]


@inline
def queue_crossings(tile: Tile, i: Index, capacities: Floats, lanes: Lanes, first: int) -> None:
    """Queue the searches for a row's crossings, in the lanes from `first` on."""
    segment, end = _segment(tile, i), tile.end_theta[i]
    slope, curvature = tile.sales_slope[i], tile.sales_curvature[i]
    for k in range(len(capacities)):
        j, guess = (
            np.uintp(first + k),
            quadratic_step(segment.first_early - capacities[k], slope, curvature),
        )
        load_lane(lanes, j, segment, capacities[k], Bracket(0.0, clip(guess, 0.0, end), end))
        lanes.early[j] = segment.last_early


@inline
def linear_crossing(row: Row, early: float, capacity: float) -> Point:
    """Return a crossing beyond the segment, given d1 at θ = 1."""
    return Point(clip((capacity - early) * (1.0 / (row.demand2 - early)), 0.0, 1.0), early)


@inline
def closed_form_crossing(tile: Tile, i: Index, capacity: float) -> Point:
    """Return any crossing of a row that `has_closed_forms`.

    On the segment it solves α·δ·θ² − (a + α·δ)·θ + s = 0, where s is c's share of the way from
    D(p1) to D(p2), and a = 1 − δ + δ·s. The discriminant is written so that nothing cancels.
    """
    row, patience = get_row(tile, i), tile.first_odds[i]
    share = (capacity - row.demand1) / (row.demand2 - row.demand1)
    a, b = (1.0 - patience) + patience * share, row.alpha * patience
    discriminant = (a - b) * (a - b) + 4.0 * b * (1.0 - patience) * (1.0 - share)
    theta = clip(2.0 * share / (a + b + np.sqrt(larger(discriminant, 0.0))), 0.0, tile.end_theta[i])
    on_segment = Point(theta, _early_without_aversion(tile, i, theta))
    beyond = linear_crossing(row, full_clearance(tile, i).early, capacity)
    return on_segment if is_curved(tile, i, capacity) else beyond
