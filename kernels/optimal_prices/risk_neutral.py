"""Optimal prices and rationing for piecewise-linear demand, in §5 of the paper.

The best prices without rationing and the Lagrangian upper bound (29) are both exact. Where their
revenues meet, those prices are proved to solve problem (26). Otherwise a nested search over p2 and
p1 looks for a gain from rationing. It solves each pair exactly for θ, the chance of being served at
p2.

The *sell-out price* is the lowest price at which demand fits the capacity. p1 is never below it,
and rationing is only worth searching with p2 below it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gridclear.kernels import policies
from gridclear.kernels.demand import piecewise
from gridclear.kernels.demand.families import make_row
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.optimal_prices.unrationed import (
    best_p1,
    best_pair,
    find_responses,
    segment_at,
)
from gridclear.kernels.records import Floats, Integers, Point
from gridclear.kernels.results import Results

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
_RTOL = 1e-12  # Revenues with this relative difference count as equal.
_EVEN_SAMPLES = 48
_KNOT_SAMPLES = 48
_SEGMENT_SAMPLES = 5  # Even a short segment can hide a peak.
_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0
_ZOOM = 8
_NEAR_BEST = 0.995  # Revenues slightly below the best still show the search which way to go.


class Problem(NamedTuple):
    """One case, and the limits of the search for its prices."""

    alpha: float
    capacity: float
    sellout: float  # the lowest price at which demand fits the capacity
    to_beat: float  # Rationing is reported only if it earns more than this.
    p1_range: tuple[float, float]


Sample = tuple[float, float, float]  # the value, the price and the by-product
PriceFunction = Callable[[Piecewise, Problem, float, float], tuple[float, float]]
Maximiser = Callable[[Piecewise, Problem, float, float, float], Sample]


@inline
def _sellout_price(curve: Piecewise, capacity: float) -> float:
    """Return the lowest price at which demand is at most the capacity."""
    knot = 0
    while curve.quantities[knot] > capacity:
        knot += 1
    if knot == 0:
        return 0.0
    distance = (capacity - curve.quantities[knot]) / curve.descents[knot - 1]
    return max(curve.prices[knot] - distance, curve.prices[knot - 1])


@routine
def _upper_bound(curve: Piecewise, problem: Problem, responses: Integers) -> tuple[float, float]:
    """Return the Lagrangian bound on revenue, and its multiplier λ, the shadow price of capacity.

    Sales fall as λ rises, so bisection finds the λ at which they meet the capacity.
    """
    alpha, capacity, minima = problem.alpha, problem.capacity, (problem.sellout, 0.0)
    first, last = 0, len(curve.prices) - 2
    pair = best_pair(curve, alpha, 0.0, minima, (first, last), responses)
    bound, low, high = pair.profit, 0.0, curve.prices[-1]
    if pair.sales <= capacity:
        return bound, 0.0
    while high - low > 1e-15 * high + 1e-18 * curve.prices[-1]:
        cost = 0.5 * (low + high)
        pair = best_pair(curve, alpha, cost, minima, (first, last), responses)
        bound = min(bound, pair.profit + cost * capacity)
        if pair.sales > capacity:
            low, first = cost, pair.segment
        else:
            high, last = cost, pair.segment
    return bound, high


@routine
def _solve_at(curve: Piecewise, problem: Problem, p1: float, p2: float) -> tuple[Results, float]:
    """Return the results at fixed prices, and the best revenue with some clearance.

    The search follows the latter, because at θ = 0 revenue does not depend on p2, and so gives the
    search no direction.
    """
    row = make_row(curve, p1, p2, problem.alpha)
    cursor = piecewise.start(curve, row, Point(0.0, 0.0))
    _, crossing, peak = piecewise.advance(curve, row, cursor, problem.capacity)
    results = policies.solve_cell(row, problem.capacity, crossing, peak)
    at_peak = policies.revenue_at(row, peak) if peak.theta > 0.0 else 0.0
    return results, max(results.revenue_naive, at_peak)


@routine
def _value_at(curve: Piecewise, problem: Problem, p1: float, p2: float) -> tuple[float, float]:
    """Return the revenue that the search over p1 maximises, and an unused by-product."""
    return (_solve_at(curve, problem, p1, p2)[1] if p2 < p1 else 0.0), 0.0


def _make_maximiser(function: PriceFunction) -> Maximiser:
    """Return a helper that maximises `function(curve, problem, price, fixed)` over the price.

    The function returns a value and a by-product. `problem` and `fixed` are passed on to it. Maxima
    that are clearly below `problem.to_beat` are refined only roughly.
    """

    @routine
    def refine(
        curve: Piecewise,
        problem: Problem,
        fixed: float,
        left: Sample,
        mid: Sample,
        right: Sample,
        to_beat: float,
    ) -> Sample:
        """Return the maximum around `mid` by golden-section search, or stop if it is too low."""
        for step in range(64):
            below, above = mid[1] - left[1], right[1] - mid[1]
            if step >= 3 and below > 0.0 and above > 0.0:
                # A concave function stays under the two chords, extended.
                rise = max((mid[0] - left[0]) * above / below, (mid[0] - right[0]) * below / above)
                if mid[0] + 4.0 * rise < to_beat or rise < _RTOL * mid[0]:
                    break
            price = mid[1] + _GOLDEN * (above if above > below else -below)
            if price == mid[1] or (step >= 8 and min(below, above) == 0.0 and mid[0] < to_beat):
                break
            value, extra = function(curve, problem, price, fixed)
            probe = (value, price, extra)
            if value > mid[0]:
                left, right = (mid, right) if price > mid[1] else (left, mid)
                mid = probe
            else:
                left, right = (left, probe) if price > mid[1] else (probe, right)
        return mid

    @routine
    def maximise(
        curve: Piecewise, problem: Problem, low: float, high: float, fixed: float
    ) -> Sample:
        """Return the best sample between two prices.

        It samples the knots and even steps between them, and refines each local maximum.
        """
        knot, last_knot = piecewise.segment_of(curve, low) + 1, piecewise.segment_of(curve, high)
        stride = 1 + (last_knot - knot + 1) // _KNOT_SAMPLES
        per_segment = _SEGMENT_SAMPLES if stride == 1 else 1
        even_step = (high - low) / _EVEN_SAMPLES
        value, extra = function(curve, problem, low, fixed)
        best = left = mid = (value, low, extra)
        while True:
            stop = curve.prices[knot] if knot <= last_knot else high
            knot += stride
            begin = mid[1]
            n_steps = max(math.ceil((stop - begin) / even_step), per_segment) if stop > begin else 0
            for k in range(1, n_steps + 1):
                price = stop if k == n_steps else begin + (stop - begin) * k / n_steps
                value, extra = function(curve, problem, price, fixed)
                right = (value, price, extra)
                if left[0] <= mid[0] > value:
                    incumbent = max(best[0], problem.to_beat)
                    refined = refine(curve, problem, fixed, left, mid, right, incumbent)
                    best = refined if refined[0] > best[0] else best
                left, mid = mid, right
            if stop >= high:
                break
        if left[0] < mid[0]:
            mid = refine(curve, problem, fixed, left, mid, mid, max(best[0], problem.to_beat))
        return mid if mid[0] > best[0] else best

    return maximise


_maximise_over_p1 = _make_maximiser(_value_at)


@inline
def _segment_bound(curve: Piecewise, problem: Problem, p2: float, segment: int) -> float:
    """Return the bound of `_lowest_useful_p2` on revenue, for one p2 and any p1 on a segment."""
    p1 = best_p1(curve, p2, problem.sellout, segment, segment)[0]
    row = make_row(curve, p1, p2, problem.alpha)
    premium = (p1 - p2) * row.demand1
    return min(p2 * problem.capacity + premium, p2 * row.demand2 + row.alpha * premium)


@routine
def _best_value_at(curve: Piecewise, problem: Problem, p2: float, _: float) -> tuple[float, float]:
    """Return the best revenue at this p2, and its p1.

    Segments at either end of the range of p1 are left out if their bound is too low.
    """
    low, high = problem.p1_range
    first, last = segment_at(curve, low), segment_at(curve, high)
    incumbent = _NEAR_BEST * problem.to_beat
    while first < last and _segment_bound(curve, problem, p2, first) < incumbent:
        first += 1
    while first < last and _segment_bound(curve, problem, p2, last) < incumbent:
        last -= 1
    low, high = max(low, curve.prices[first]), min(high, curve.prices[last + 1])
    value, p1, _ = _maximise_over_p1(curve, problem, low, high, p2)
    return value, p1


_maximise_over_p2 = _make_maximiser(_best_value_at)


@routine
def _lowest_useful_p2(curve: Piecewise, problem: Problem, responses: Integers) -> float:
    """Return the p2 below which rationing cannot gain, or the sell-out price if it never can.

    A revenue that beats a single price is at most p2·min(c, D(p2)) + (p1 − p2)·D(p1), and at most
    p2·D(p2) + α·(p1 − p2)·D(p1).
    """
    for segment in range(segment_at(curve, problem.sellout) + 1):
        low, high = curve.prices[segment], min(curve.prices[segment + 1], problem.sellout)
        p1 = best_p1(curve, low, problem.sellout, responses[segment], responses[segment])[0]
        premium = (p1 - low) * piecewise.demand(curve, p1)[0]
        minima = (problem.sellout, 0.0)
        unlimited = best_pair(curve, problem.alpha, 0.0, minima, (segment, segment), responses)
        if min(high * problem.capacity + premium, unlimited.profit) > problem.to_beat:
            return low
    return problem.sellout


@inline
def _around(centre: float, radius: float, low: float, high: float) -> tuple[float, float]:
    """Return the interval within a radius of the centre, cut to [low, high]."""
    return max(centre - radius, low), min(centre + radius, high)


@routine
def _search(curve: Piecewise, problem: Problem, lowest: float) -> Sample:
    """Return the best (revenue, p2, p1) found with p2 between `lowest` and the sell-out price.

    Peaks narrow as the two prices approach each other, and come in clusters near knots. So the
    search of the whole range is followed by finer ones, at the sell-out price and at the best
    point.
    """
    sellout, top = problem.sellout, curve.prices[-1]
    best = _maximise_over_p2(curve, problem, lowest, sellout, 0.0)
    radius1, radius2 = top - sellout, sellout - lowest
    for _ in range(2):
        radius1, radius2 = radius1 / _ZOOM, radius2 / _ZOOM
        for p1, p2 in ((sellout, sellout), (best[2], best[1])):
            to_beat, p1_range = max(problem.to_beat, best[0]), _around(p1, radius1, sellout, top)
            near = Problem(problem.alpha, problem.capacity, sellout, to_beat, p1_range)
            low, high = _around(p2, radius2, lowest, sellout)
            found = _maximise_over_p2(curve, near, low, high, 0.0)
            best = found if found[0] > best[0] else best
    return best


@inline
def _problem(
    curve: Piecewise,
    alpha: float,
    capacity: float,
    sellout: float,
    revenue: float,
    negligible: float,
) -> Problem:
    """Return the problem of beating a revenue by more than rounding and a negligible amount."""
    to_beat = revenue * (1.0 + _RTOL) + negligible
    return Problem(alpha, capacity, sellout, to_beat, (sellout, curve.prices[-1]))


@inline
def _reported_bound(bound: float, revenue: float, capacity: float) -> float:
    """Return the bound, or the revenue if the two differ only by rounding."""
    return revenue if bound <= revenue * (1.0 + _RTOL) or capacity == 0.0 else bound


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
    """Find each case's best prices without rationing, and an upper bound on any revenue.

    It solves problem (26) in §5 of the paper with θ = 1, and computes the bound (29).

    Parameters
    ----------
    curve : Piecewise
        The demand curve, which gives items for a price in currency/item.
    alphas, capacities : ndarray
        Each case's α (share) and capacity (items).
    negligible : float
        The largest gain from rationing (currency) that is ignored.
    responses : ndarray
        Working memory, with an integer for each knot.
    lowest_p2 : ndarray
        The array to fill with the lowest p2 (currency/item) at which rationing might gain, or NaN
        where it cannot.
    out : ndarray
        The array to fill, over (case, `PRICE_FIELDS`). Prices and the shadow price are in
        currency/item, θ and β are shares, and the revenue and the bound are in currency.

    Returns
    -------
    int
        The number of cases in which rationing might gain.
    """
    last, n_unproved = len(curve.prices) - 2, 0
    for i in range(len(alphas)):
        alpha, capacity = alphas[i], capacities[i]
        sellout = _sellout_price(curve, capacity)
        first = segment_at(curve, sellout)
        find_responses(curve, sellout, responses)

        pair = best_pair(curve, alpha, 0.0, (sellout, sellout), (first, last), responses)
        # At α = 0 any p1 will do: take the one that is best as α tends to 0.
        p1 = best_p1(curve, pair.p2, sellout, first, last)[0]

        problem = _problem(curve, alpha, capacity, sellout, pair.profit, negligible)
        bound, shadow_price = _upper_bound(curve, problem, responses)
        lowest_p2[i] = math.nan
        if bound > problem.to_beat and alpha < 1.0:
            lowest = _lowest_useful_p2(curve, problem, responses)
            if lowest < sellout:
                lowest_p2[i] = lowest
                n_unproved += 1
        bound = _reported_bound(bound, pair.profit, capacity)
        for field, value in enumerate((p1, pair.p2, 1.0, 1.0, pair.profit, bound, shadow_price)):
            out[i, field] = value
    return n_unproved


@kernel
def search_rationed_prices(
    curve: Piecewise,
    alphas: Floats,
    capacities: Floats,
    negligible: float,
    lowest_p2: Floats,
    out: Floats,
) -> None:
    """Search for prices at which rationing earns more than `solve_unrationed_prices` found.

    This is problem (26) in §5 of the paper. It is a separate kernel because it is slow to compile
    and to run, and most cases do not need it.

    Parameters
    ----------
    curve : Piecewise
        The demand curve, which gives items for a price in currency/item.
    alphas, capacities : ndarray
        Each case's α (share) and capacity (items).
    negligible : float
        The largest gain from rationing (currency) that is ignored.
    lowest_p2 : ndarray
        The lowest p2 (currency/item) to search in each case, or NaN to skip the case.
    out : ndarray
        The results of `solve_unrationed_prices`, which are replaced where rationing gains.
    """
    for i in range(len(alphas)):
        if math.isnan(lowest_p2[i]):
            continue
        capacity, sellout = capacities[i], _sellout_price(curve, capacities[i])
        problem = _problem(curve, alphas[i], capacity, sellout, out[i, _REVENUE], negligible)
        value, p2, p1 = _search(curve, problem, lowest_p2[i])
        if value > problem.to_beat:
            found = _solve_at(curve, problem, p1, p2)[0]
            bound = _reported_bound(out[i, _BOUND], found.revenue_opt, capacity)
            fields = (p1, p2, found.theta_opt, found.beta_opt, found.revenue_opt, bound)
            for field, value in enumerate(fields):
                out[i, field] = value
