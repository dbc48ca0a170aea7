"""The optimal, two-extreme and naive policies of one cell, for any demand curve.

A policy sets θ, the chance of being served at p2. The *naive* policy releases all the stock, which
gives the highest attainable θ, written θ̄. The *two-extreme* policy takes the better of that and θ
= 0. A policy's *gap* is the percentage of the optimal revenue that it loses.

A demand family supplies two points of the revenue curve: the *crossing*, where sales first reach
the capacity, and the best local *peak* before it. The optimum is at θ = 0 or at one of them.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, decay, larger, log, smaller
from gridclear.kernels.jit import inline
from gridclear.kernels.records import Point, Row
from gridclear.kernels.results import (
    FULL_CLEARANCE,
    NO_CLEARANCE,
    RATIONED,
    RESULTS,
    SOLD_OUT,
    Results,
)

_SMALLEST_REVENUE = 1e-305  # Below this, 100 / revenue overflows.
_INVALID = Results(*(variable.fill for variable in RESULTS.values()))


class Outcome(NamedTuple):
    """What one value of θ brings the seller."""

    theta: float
    revenue: float
    clearance_units: float
    units_sold: float


class Alternatives(NamedTuple):
    """The policies that the naive one is compared with. They do not depend on the capacity."""

    none: float  # the revenue with no clearance
    to_hold_back: float  # That beats a revenue below this by more than rounding.
    per_none: float  # This turns an amount into a percentage of it.
    peak_theta: float
    peak: float  # The same three follow for the peak.
    to_ration: float
    per_peak: float


@inline
def revenue_at(row: Row, point: Point) -> float:
    """Return the revenue Ψ = p1·d1 + θ·p2·d2 at a point (equation 8 of the paper)."""
    return row.p1 * point.early + point.theta * row.p2 * (row.demand2 - point.early)


@inline
def better_point(row: Row, best: Point, candidate: Point) -> Point:
    """Return the point that earns more, or `best` if they tie."""
    return candidate if revenue_at(row, candidate) > revenue_at(row, best) else best


@inline
def net_price(p2: float, salvage: float) -> float:
    """Return p2 less salvage. θ̄ jumps where that turns negative, so rounding counts as 0."""
    return p2 - salvage if abs(p2 - salvage) > ROUNDING * salvage else 0.0


@inline
def net_of_salvage(row: Row, salvage: float) -> Row:
    """Return a row with salvage subtracted from both prices. Its demands do not change."""
    p1, p2 = row.p1 - salvage, net_price(row.p2, salvage)
    # Rounding must not change which price is higher.
    p2 = (p2 if p2 < p1 else p1 - (2.0**-52 * abs(p1) + 1e-300)) if row.p2 < row.p1 else p1
    return Row(p1, p2, row.alpha, row.demand1, row.demand2, row.slack1, row.slack2)


@inline
def is_sold_out(row: Row, capacity: float) -> bool:
    """Return whether the whole capacity sells at p1, to within rounding."""
    return capacity <= row.demand1 + row.slack1


@inline
def is_ample(row: Row, capacity: float) -> bool:
    """Return whether the capacity covers everyone who would pay p2, to within rounding."""
    return capacity >= row.demand2 - row.slack2


@inline
def invalid() -> Results:
    """Return the results of a cell with p2 ≥ p1."""
    return _INVALID


@inline
def _one_price(row: Row, sales: float, regime: int) -> Results:
    """Return the results of a cell in which every policy sells only at p1."""
    revenue = row.p1 * sales
    return Results(
        theta_max=0.0,
        theta_opt=0.0,
        revenue_opt=revenue,
        gap_two_extreme=0.0,
        gap_naive=0.0,
        regime=regime,
        revenue_no_clearance=revenue,
        revenue_naive=revenue,
        revenue_two_extreme=revenue,
        beta_opt=0.0,
        clearance_units=0.0,
        units_sold=sales,
    )


@inline
def sold_out(row: Row, capacity: float) -> Results:
    """Return the results of a cell whose whole capacity sells at p1."""
    return _one_price(row, smaller(capacity, row.demand1), SOLD_OUT)


@inline
def without_sale(row: Row, capacity: float) -> Results:
    """Return the results of a cell that is sold out, or in which p2 is below salvage."""
    regime = SOLD_OUT if is_sold_out(row, capacity) else NO_CLEARANCE
    return _one_price(row, smaller(capacity, row.demand1), regime)


@inline
def _percent_of(revenue: float) -> float:
    """Return the factor that turns an amount into a percentage of this revenue."""
    return 100.0 / larger(revenue, _SMALLEST_REVENUE)


@inline
def alternatives(none: float, peak_theta: float, peak: float, tie: float) -> Alternatives:
    """Return what `gaps` needs, from the revenues with no clearance and at the peak."""
    to_ration = peak * (1.0 - ROUNDING) - tie
    to_ration = to_ration if none < to_ration else -math.inf
    return Alternatives(
        none, none - tie, _percent_of(none), peak_theta, peak, to_ration, _percent_of(peak)
    )


@inline
def gaps(others: Alternatives, theta_max: float, naive: float) -> tuple[bool, float, float]:
    """Return whether rationing is optimal and the two gaps, given θ̄ and the revenue there."""
    rations = (others.peak_theta < theta_max) & (naive < others.to_ration)
    below_none = (others.none - naive) * others.per_none if naive < others.to_hold_back else 0.0
    gap_naive = (others.peak - naive) * others.per_peak if rations else below_none
    gap_two_extreme = (others.peak - larger(naive, others.none)) * others.per_peak
    return rations, gap_two_extreme if rations else 0.0, smaller(gap_naive, 100.0)


@inline
def best_policy(
    none: Outcome, naive: Outcome, peak: Outcome, beta: float, tie: float, idle: int
) -> Results:
    """Return a cell's results from the outcomes at θ = 0, at θ̄ and at the peak.

    Revenues within `tie` of each other go to the three in that order. `beta` is the peak's share of
    the leftover, and `idle` is the regime if there is no clearance. Most divisions involve only
    θ = 0 and the peak, so the compiler moves them out of a loop over capacities.
    """
    two_extreme = larger(naive.revenue, none.revenue)
    clears = naive.revenue > none.revenue + tie
    rations, gap_two_extreme, gap_naive = gaps(
        alternatives(none.revenue, peak.theta, peak.revenue, tie), naive.theta, naive.revenue
    )
    best = peak if rations else (naive if clears else none)
    return Results(
        theta_max=naive.theta,
        theta_opt=best.theta,
        revenue_opt=peak.revenue if rations else two_extreme,
        gap_two_extreme=gap_two_extreme,
        gap_naive=gap_naive,
        regime=RATIONED if rations else (FULL_CLEARANCE if clears else idle),
        revenue_no_clearance=none.revenue,
        revenue_naive=naive.revenue,
        revenue_two_extreme=two_extreme,
        beta_opt=beta if rations else (1.0 if clears else 0.0),
        clearance_units=best.clearance_units,
        units_sold=best.units_sold,
    )


@inline
def revenue_from_sales(row: Row, sales: float, early: float) -> float:
    """Return the revenue at a point, from the units sold there and d1."""
    return row.p2 * sales + (row.p1 - row.p2) * early


@inline
def tie_of(row: Row) -> float:
    """Return the difference within which two of a row's revenues count as equal."""
    return 2.0 * row.p1 * row.slack1


@inline
def compare(row: Row, capacity: float, sales: float, limit: Point, peak: Point) -> Results:
    """Return the `best_policy` of a cell. `limit` is the point at θ̄, where `sales` units sell."""
    at_limit = revenue_from_sales(row, sales, limit.early)
    rationed = peak.theta * (row.demand2 - peak.early)
    return best_policy(
        Outcome(0.0, row.p1 * row.demand1, 0.0, row.demand1),
        Outcome(limit.theta, at_limit, limit.theta * (row.demand2 - limit.early), sales),
        Outcome(peak.theta, revenue_at(row, peak), rationed, peak.early + rationed),
        rationed / (capacity - peak.early),
        tie_of(row),
        NO_CLEARANCE,
    )


@inline
def best_other(row: Row, peak: Point) -> float:
    """Return a revenue above which releasing everything beats both the peak and holding no sale."""
    return larger(revenue_at(row, peak), row.p1 * row.demand1) * (1.0 + 1e-12)


@inline
def gap_limit(row: Row, peak: Point) -> float:
    """Return a capacity above which no binding one has a gap, given the row's best peak.

    Whoever the customers are, releasing everything earns at least p2·c + (p1 − p2)·α·D(p1).
    """
    break_even = (best_other(row, peak) - (row.p1 - row.p2) * row.alpha * row.demand1) / row.p2
    return smaller(break_even, row.demand2)


@inline
def _full_clearance_point(row: Row) -> Point:
    """Return the point at θ = 1, where only myopic customers buy early."""
    return Point(1.0, row.alpha * row.demand1)


@inline
def ample(row: Row, capacity: float, peak: Point) -> Results:
    """Return the results of a cell whose capacity covers everyone who would pay p2."""
    return compare(row, capacity, row.demand2, _full_clearance_point(row), peak)


@inline
def solve_cell(row: Row, capacity: float, crossing: Point, peak: Point) -> Results:
    """Return the results of a valid cell at any capacity.

    They have the same bits as those of `sold_out` and `ample`, where those apply.
    """
    has_ample_capacity = is_ample(row, capacity)
    limit = _full_clearance_point(row) if has_ample_capacity else crossing
    results = compare(row, capacity, row.demand2 if has_ample_capacity else capacity, limit, peak)
    return sold_out(row, capacity) if is_sold_out(row, capacity) else results


@inline
def threshold_odds(gamma: float, impatience: float, theta: float) -> float:
    """Return x/Δ at θ, where strategic customers buy early at valuations above p1 + x.

    Δ is p1 − p2, gamma is 1 − risk aversion, and impatience is −ln(patience). The result is φ/(1 −
    φ), with φ = (patience·θ)^(1/gamma).
    """
    return odds_of_exponent(odds_exponent(gamma, impatience, theta))


@inline
def odds_exponent(gamma: float, impatience: float, theta: float) -> float:
    """Return −ln φ, which is the first half of `threshold_odds`."""
    return (impatience - log(theta)) / gamma


@inline
def odds_of_exponent(exponent: float) -> float:
    """Return φ/(1 − φ) from −ln φ."""
    phi, one_minus_phi = decay(exponent)
    return phi / one_minus_phi


@inline
def theta_at(customers: Any, x: float) -> float:
    """Return the θ at which strategic customers buy early at valuations above p1 + x.

    It is the inverse of `threshold_odds`, capped at 1. `customers` is any record with a `markdown`,
    a `gamma` and an `impatience`.
    """
    return decay(theta_exponent(customers, x))[0]


@inline
def theta_exponent(customers: Any, x: float) -> float:
    """Return −ln of `theta_at`."""
    return larger(-customers.gamma * log(x / (x + customers.markdown)) - customers.impatience, 0.0)
