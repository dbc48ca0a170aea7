"""Optimal prices and rationing for piecewise-linear demand: problem (26) and its bound (29).

The best prices without rationing and the bound are both exact. Where they meet, the optimum is
proved. Otherwise a nested search over p2 and p1, exact in θ, looks for a gain from rationing.
"""

import math
from typing import NamedTuple

from gridclear.kernels import policies
from gridclear.kernels.demand import piecewise
from gridclear.kernels.demand.families import make_row
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.optimal_prices.line_search import CLOSE, maximiser
from gridclear.kernels.optimal_prices.unrationed import (
    best_offer,
    best_p1,
    find_responses,
    segment_at,
)
from gridclear.kernels.records import Floats, Integers, Point, Results

PRICE_FIELDS = (
    "p1_opt",
    "p2_opt",
    "theta_opt",
    "beta_opt",
    "revenue_opt",
    "upper_bound",
    "shadow_price",
)

_REVENUE, _BOUND = PRICE_FIELDS.index("revenue_opt"), PRICE_FIELDS.index("upper_bound")
_ZOOM = 8
_NEARLY = 0.995  # revenues a little too low still show the way uphill


class Problem(NamedTuple):
    alpha: float
    capacity: float
    floor: float  # the lowest price at which demand fits the capacity
    to_beat: float
    p1_range: tuple[float, float]


@inline
def _lowest_fitting_price(curve: Piecewise, capacity: float) -> float:
    knot = 0
    while curve.quantities[knot] > capacity:
        knot += 1
    if knot == 0:
        return 0.0
    room = (capacity - curve.quantities[knot]) / curve.descents[knot - 1]
    return max(curve.prices[knot] - room, curve.prices[knot - 1])


@routine
def _upper_bound(curve: Piecewise, problem: Problem, responses: Integers) -> tuple[float, float]:
    """The Lagrangian bound and its λ, by bisection: sales fall as λ rises."""
    alpha, capacity, floors = problem.alpha, problem.capacity, (problem.floor, 0.0)
    first, last = 0, len(curve.prices) - 2
    offer = best_offer(curve, alpha, 0.0, floors, (first, last), responses)
    bound, low, high = offer.profit, 0.0, curve.prices[-1]
    if offer.sales <= capacity:
        return bound, 0.0
    while high - low > 1e-15 * high + 1e-18 * curve.prices[-1]:
        cost = 0.5 * (low + high)
        offer = best_offer(curve, alpha, cost, floors, (first, last), responses)
        bound = min(bound, offer.profit + cost * capacity)
        if offer.sales > capacity:
            low, first = cost, offer.segment
        else:
            high, last = cost, offer.segment
    return bound, high


@routine
def _solve_at(curve: Piecewise, problem: Problem, p1: float, p2: float) -> tuple[Results, float]:
    """The fixed-price results, and the best revenue with some clearance.

    The search follows the latter, because θ = 0 makes a plateau in p2 that hides the way uphill.
    """
    row = make_row(curve, p1, p2, problem.alpha)
    cursor = piecewise.start(curve, row, Point(0.0, 0.0))
    _, crossing, peak = piecewise.advance(curve, row, cursor, problem.capacity)
    results = policies.any_capacity(row, problem.capacity, crossing, peak)
    at_peak = policies.revenue_at(row, peak) if peak.theta > 0.0 else 0.0
    return results, max(results.revenue_naive, at_peak)


@routine
def _value_at(curve: Piecewise, problem: Problem, p1: float, p2: float) -> tuple[float, float]:
    return (_solve_at(curve, problem, p1, p2)[1] if p2 < p1 else 0.0), 0.0


_over_p1 = maximiser(_value_at)


@inline
def _ceiling(curve: Piecewise, problem: Problem, p2: float, segment: int) -> float:
    """The bounds of `_lowest_useful_p2`, for one p2 and any p1 on a segment."""
    p1 = best_p1(curve, p2, problem.floor, segment, segment)[0]
    row = make_row(curve, p1, p2, problem.alpha)
    premium = (p1 - p2) * row.demand1
    return min(p2 * problem.capacity + premium, p2 * row.demand2 + row.alpha * premium)


@routine
def _best_value_at(curve: Piecewise, problem: Problem, p2: float, _: float) -> tuple[float, float]:
    """The best revenue at this p2, and its p1. Hopeless segments at either end are left out."""
    low, high = problem.p1_range
    first, last = segment_at(curve, low), segment_at(curve, high)
    bar = _NEARLY * problem.to_beat
    while first < last and _ceiling(curve, problem, p2, first) < bar:
        first += 1
    while first < last and _ceiling(curve, problem, p2, last) < bar:
        last -= 1
    low, high = max(low, curve.prices[first]), min(high, curve.prices[last + 1])
    value, p1, _ = _over_p1(curve, problem, low, high, p2)
    return value, p1


_over_p2 = maximiser(_best_value_at)


@routine
def _lowest_useful_p2(curve: Piecewise, problem: Problem, responses: Integers) -> float:
    """Below this p2 rationing cannot win. The floor means that it cannot win at all.

    To beat a single price, Ψ must be at most p2·min(c, D2) + Δ·D1 and p2·D2 + α·Δ·D1.
    """
    for segment in range(segment_at(curve, problem.floor) + 1):
        low, high = curve.prices[segment], min(curve.prices[segment + 1], problem.floor)
        p1 = best_p1(curve, low, problem.floor, responses[segment], responses[segment])[0]
        premium = (p1 - low) * piecewise.demand(curve, p1)[0]
        floors = (problem.floor, 0.0)
        unlimited = best_offer(curve, problem.alpha, 0.0, floors, (segment, segment), responses)
        if min(high * problem.capacity + premium, unlimited.profit) > problem.to_beat:
            return low
    return problem.floor


@inline
def _around(centre: float, reach: float, low: float, high: float) -> tuple[float, float]:
    return max(centre - reach, low), min(centre + reach, high)


@routine
def _search(curve: Piecewise, problem: Problem, lowest: float) -> tuple[float, float, float]:
    """The best (revenue, p2, p1) found with p2 between `lowest` and the floor.

    Peaks narrow as the two prices approach each other, and come in clusters as r passes knots. So
    the search of the whole range is followed by finer ones, at the floor and at the best point.
    """
    floor, top = problem.floor, curve.prices[-1]
    best = _over_p2(curve, problem, lowest, floor, 0.0)
    reach1, reach2 = top - floor, floor - lowest
    for _ in range(2):
        reach1, reach2 = reach1 / _ZOOM, reach2 / _ZOOM
        for p1, p2 in ((floor, floor), (best[2], best[1])):
            to_beat, p1_range = max(problem.to_beat, best[0]), _around(p1, reach1, floor, top)
            near = Problem(problem.alpha, problem.capacity, floor, to_beat, p1_range)
            low, high = _around(p2, reach2, lowest, floor)
            found = _over_p2(curve, near, low, high, 0.0)
            best = found if found[0] > best[0] else best
    return best


@inline
def _problem(
    curve: Piecewise, alpha: float, capacity: float, floor: float, revenue: float, negligible: float
) -> Problem:
    to_beat = revenue * (1.0 + CLOSE) + negligible
    return Problem(alpha, capacity, floor, to_beat, (floor, curve.prices[-1]))


@inline
def _reported_bound(bound: float, revenue: float, capacity: float) -> float:
    """The bound, or the revenue where only rounding parts the two."""
    return revenue if bound <= revenue * (1.0 + CLOSE) or capacity == 0.0 else bound


@kernel
def solve_unrationed_prices(
    curve: Piecewise,
    alphas: Floats,
    capacities: Floats,
    negligible: float,
    responses: Integers,
    lowest_p2: Floats,
    out: Floats,
) -> int:
    """Fill `out`, of shape (case, FIELDS), with the best prices without rationing, and the bound.

    Where rationing might gain more than `negligible` revenue, `lowest_p2` gets the lowest p2 at
    which it might; elsewhere it gets NaN. Returns how many such cases there are. `responses` is
    scratch, one integer for each knot.
    """
    last, n_open = len(curve.prices) - 2, 0
    for i in range(len(alphas)):
        alpha, capacity = alphas[i], capacities[i]
        floor = _lowest_fitting_price(curve, capacity)
        first = segment_at(curve, floor)
        find_responses(curve, floor, responses)

        offer = best_offer(curve, alpha, 0.0, (floor, floor), (first, last), responses)
        # At α = 0 any p1 will do: take the one that is best as α tends to 0.
        p1 = best_p1(curve, offer.p2, floor, first, last)[0]

        problem = _problem(curve, alpha, capacity, floor, offer.profit, negligible)
        bound, shadow_price = _upper_bound(curve, problem, responses)
        lowest_p2[i] = math.nan
        if bound > problem.to_beat and alpha < 1.0:
            lowest = _lowest_useful_p2(curve, problem, responses)
            if lowest < floor:
                lowest_p2[i] = lowest
                n_open += 1
        bound = _reported_bound(bound, offer.profit, capacity)
        for field, value in enumerate((p1, offer.p2, 1.0, 1.0, offer.profit, bound, shadow_price)):
            out[i, field] = value
    return n_open


@kernel
def search_rationed_prices(
    curve: Piecewise,
    alphas: Floats,
    capacities: Floats,
    negligible: float,
    lowest_p2: Floats,
    out: Floats,
) -> None:
    """Improve what `solve_unrationed_prices` left in `out`, wherever rationing earns more.

    It is a kernel of its own because it is slow to compile and to run, and most cases skip it.
    """
    for i in range(len(alphas)):
        if math.isnan(lowest_p2[i]):
            continue
        capacity, floor = capacities[i], _lowest_fitting_price(curve, capacities[i])
        problem = _problem(curve, alphas[i], capacity, floor, out[i, _REVENUE], negligible)
        value, p2, p1 = _search(curve, problem, lowest_p2[i])
        if value > problem.to_beat:
            found = _solve_at(curve, problem, p1, p2)[0]
            bound = _reported_bound(out[i, _BOUND], found.revenue_opt, capacity)
            fields = (p1, p2, found.theta_opt, found.beta_opt, found.revenue_opt, bound)
            for field, value in enumerate(fields):
                out[i, field] = value
