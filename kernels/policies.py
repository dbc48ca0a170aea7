"""The three policies compared, for any demand curve.

A demand family supplies two points of the revenue curve: where sales first reach the capacity,
and the best local peak before that. The optimum is at θ = 0 or at one of them.
"""

import math
from typing import Any

from gridclear.kernels.arithmetic import ROUNDING, decay, larger, log, smaller
from gridclear.kernels.jit import inline
from gridclear.kernels.records import (
    FULL_CLEARANCE,
    INVALID,
    NO_CLEARANCE,
    RATIONED,
    SOLD_OUT,
    Point,
    Results,
    Row,
)

_SMALLEST_REVENUE = 1e-305  # below it 100 / revenue overflows


@inline
def revenue_at(row: Row, point: Point) -> float:
    """Ψ = p1·d1 + θ·p2·d2."""
    return row.p1 * point.early + point.theta * row.p2 * (row.demand2 - point.early)


@inline
def better_point(row: Row, best: Point, candidate: Point) -> Point:
    return candidate if revenue_at(row, candidate) > revenue_at(row, best) else best


@inline
def is_sold_out(row: Row, capacity: float) -> bool:
    return capacity <= row.demand1 + row.slack1


@inline
def is_ample(row: Row, capacity: float) -> bool:
    return capacity >= row.demand2 - row.slack2


@inline
def invalid() -> Results:
    nan = math.nan
    return Results(nan, nan, nan, nan, nan, INVALID, nan, nan, nan, nan, nan, nan)


@inline
def _one_price(row: Row, sales: float, regime: int) -> Results:
    revenue = row.p1 * sales
    return Results(0.0, 0.0, revenue, 0.0, 0.0, regime, revenue, revenue, revenue, 0.0, 0.0, sales)


@inline
def sold_out(row: Row, capacity: float) -> Results:
    return _one_price(row, smaller(capacity, row.demand1), SOLD_OUT)


@inline
def below_salvage(row: Row) -> Results:
    """No policy clears at a price that an unsold unit is worth more than."""
    return _one_price(row, row.demand1, NO_CLEARANCE)


@inline
def _percent_of(revenue: float) -> float:
    return 100.0 / larger(revenue, _SMALLEST_REVENUE)


@inline
def compare(row: Row, capacity: float, sales: float, limit: Point, peak: Point) -> Results:
    """Choose among θ = 0, the limit θ̄, where `sales` units sell, and the peak, in that order.

    Margins and divisions involve the row and the peak alone, so they leave the capacity loop.
    """
    no_clearance = row.p1 * row.demand1
    at_peak = revenue_at(row, peak)
    tie = 2.0 * row.p1 * row.slack1
    naive = row.p2 * sales + (row.p1 - row.p2) * limit.early
    two_extreme = larger(naive, no_clearance)

    clears = naive > no_clearance + tie
    rations = (peak.theta < limit.theta) & (two_extreme < at_peak * (1.0 - ROUNDING) - tie)
    theta = peak.theta if rations else (limit.theta if clears else 0.0)
    regime = RATIONED if rations else (FULL_CLEARANCE if clears else NO_CLEARANCE)
    units = theta * (row.demand2 - (peak.early if rations else limit.early))
    beta = units / (capacity - peak.early) if rations else (1.0 if clears else 0.0)

    below_peak = (at_peak - naive) * _percent_of(at_peak)
    below_no_clearance = (no_clearance - naive) * _percent_of(no_clearance)
    loses = naive < no_clearance - tie
    gap_naive = below_peak if rations else (below_no_clearance if loses else 0.0)
    return Results(
        limit.theta,
        theta,
        at_peak if rations else two_extreme,
        (at_peak - two_extreme) * _percent_of(at_peak) if rations else 0.0,
        smaller(gap_naive, 100.0),
        regime,
        no_clearance,
        naive,
        two_extreme,
        beta,
        units,
        peak.early + units if rations else (sales if clears else row.demand1),
    )


@inline
def _full_clearance_point(row: Row) -> Point:
    return Point(1.0, row.alpha * row.demand1)


@inline
def ample(row: Row, capacity: float, peak: Point) -> Results:
    return compare(row, capacity, row.demand2, _full_clearance_point(row), peak)


@inline
def solve_cell(row: Row, capacity: float, crossing: Point, peak: Point) -> Results:
    """The general case. It agrees to the bit with `sold_out` and `ample` where they apply."""
    has_ample_capacity = is_ample(row, capacity)
    limit = _full_clearance_point(row) if has_ample_capacity else crossing
    results = compare(row, capacity, row.demand2 if has_ample_capacity else capacity, limit, peak)
    return sold_out(row, capacity) if is_sold_out(row, capacity) else results


# Between θ and the lowest valuation r = p1 + x at which a strategic customer buys early.


@inline
def threshold_odds(gamma: float, impatience: float, theta: float) -> float:
    """x/Δ, which is φ/(1 − φ)."""
    phi, one_minus_phi = decay((impatience - log(theta)) / gamma)
    return phi / one_minus_phi


@inline
def theta_at(customers: Any, x: float) -> float:
    """`market` is any record with a markdown, a gamma and an impatience."""
    exponent = -customers.gamma * log(x / (x + customers.markdown)) - customers.impatience
    return decay(larger(exponent, 0.0))[0]
