"""What a release earns, and the release with the smallest largest regret.

A *release* is a limit on the units sold at p2. It fixes θ, the chance of being served at p2, up to
θ̄, where the stock runs out. It is a commitment, and is honoured even where p2 is below salvage.
d1 and d2 are the demands at p1 and p2. A *scenario* is one cell that may be the true one, and its
*regret* is the share of its best revenue that is lost.

A regret of at most t requires some revenue of each scenario, which it earns on a union of intervals
of the release. The scenarios take turns to raise the release to their next interval, until all are
satisfied or one has none left. Bisection on t then finds the global minimum, even though the
largest regret has kinks and local minima.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import MAX_STEPS, Bracket, clip, is_open
from gridclear.kernels.demand.chord_bounds import next_segment
from gridclear.kernels.demand.packed import PackedCurves, unpack_curve
from gridclear.kernels.fixed_prices.segments import Node, crossing_step, find_peak
from gridclear.kernels.fixed_prices.walk import (
    Walk,
    end_of,
    init_walk,
    last_segment,
    move_to_segment,
    weighted_sum,
)
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.records import Floats, Integers, Point, Rows

REGRET_TOLERANCE = 1e-10  # Regrets, as shares, that are this close count as equal.
_ROUNDING_MARGIN = 1e-12  # A revenue may fall short by this share, to allow for rounding.


class Scenarios(NamedTuple):
    """The scenarios, as flat arrays of one length."""

    rows: Rows
    capacity: Floats
    curve: Integers  # the position of the scenario's curve among the packed curves
    most_units: Floats  # The kernels fill in the units that sell at p2 at θ̄. It is NaN until then.
    naive: Floats  # They fill in the revenue at θ̄ at the same time,
    least_early: Floats  # and the units that then sell at p1.


class Outcome(NamedTuple):
    """The θ and d1 that a release leads to, and the number of the segment that they are on."""

    number: int
    theta: float
    early: float


@inline
def _weighted_value(walk: Walk, weight: float, point: Point | Node) -> float:
    """Return weight·d1 + θ·d2 at a point.

    That is the units released if the weight is 0, the units sold if it is 1, and the revenue
    divided by p2 if it is p1/p2.
    """
    return weight * point.early + point.theta * (walk.row.demand2 - point.early)


@routine
def _root(curve: Any, walk: Walk, weight: float, level: float, low: Point, high: Node) -> Point:
    """Return where the weighted value rises to the level, between two points of a segment."""
    below, above = _weighted_value(walk, weight, low), _weighted_value(walk, weight, high)
    guess = low.theta + clip((level - below) / (above - below), 0.0, 1.0) * (high.theta - low.theta)
    bracket, early, step = Bracket(low.theta, guess, high.theta), high.early, 0
    while is_open(bracket) and step < MAX_STEPS:
        bracket, early = crossing_step(curve, walk.segment, level, bracket, step, weight)
        step += 1
    return Point(bracket.guess, clip(early, high.early, low.early))


@routine
def _outcome(curve: Any, start: Walk, release: float) -> Outcome:
    """Return the outcome of a release, which is where θ·d2 equals it. θ·d2 never falls."""
    low, high = start.number + 1, last_segment(curve, start)
    if release == 0.0:
        return Outcome(low, 0.0, start.row.demand1)
    while low < high:
        middle = (low + high) >> 1
        is_enough = _weighted_value(start, 0.0, end_of(curve, start, middle)) >= release
        low, high = (low, middle) if is_enough else (middle + 1, high)
    walk = move_to_segment(curve, start, low)
    left = Point(walk.left.theta, walk.left.early)
    theta = _root(curve, walk, 0.0, release, left, walk.right).theta
    # On a very steep segment θ hardly changes, so d1 is found from the release instead.
    early = clip(start.row.demand2 - release / theta, walk.right.early, left.early)
    return Outcome(low, theta, early)


@routine
def _next_crossing(
    curve: Any, start: Walk, after: Outcome, weight: float, level: float, slack: float
) -> Point:
    """Return the first point past `after` at which the weighted value reaches the level.

    A value within `slack` of the level reaches it. If there is no such point, θ is infinite.
    """
    number, last = after.number, last_segment(curve, start)
    while number <= last:
        walk = move_to_segment(curve, start, number)
        low, high = Point(walk.left.theta, walk.left.early), walk.right
        low = Point(after.theta, after.early) if number == after.number else low
        if _weighted_value(walk, weight, Point(high.theta, low.early)) >= level - slack:
            peak = find_peak(curve, walk.segment, weight - 1.0, high.x)
            if peak.theta > low.theta and _weighted_value(walk, weight, peak) >= level - slack:
                high = peak
            if _weighted_value(walk, weight, high) >= level - slack:
                return _root(curve, walk, weight, level, low, high)
        number += 1
        if number < last:
            total = weighted_sum(start, weight, 1.0)
            number = next_segment(curve.table, total, level - slack, number, last)
    return Point(math.inf, 0.0)


@routine
def _load_scenario(curves: PackedCurves, scenarios: Scenarios, i: int) -> tuple[Any, Walk]:
    """Return a scenario's curve and its walk at θ = 0.

    On first use it also finds θ̄, and fills in the scenario's `most_units` and `naive`.
    """
    curve: Any = unpack_curve(curves, scenarios.curve[i])
    capacity = scenarios.capacity[i]
    start = init_walk(curve, scenarios.rows, i)
    if math.isnan(scenarios.most_units[i]):
        row = start.row
        limit = Point(0.0, min(row.demand1, capacity))
        if not policies.is_sold_out(row, capacity):
            end = move_to_segment(curve, start, last_segment(curve, start)).right
            limit = Point(1.0, end.early)
            if not policies.is_ample(row, capacity):
                origin = _outcome(curve, start, 0.0)
                crossing = _next_crossing(curve, start, origin, 1.0, capacity, row.slack2)
                limit = crossing if crossing.theta < 1.0 else limit
        scenarios.most_units[i] = _weighted_value(start, 0.0, limit)
        scenarios.naive[i], scenarios.least_early[i] = policies.revenue_at(row, limit), limit.early
    return curve, start


@inline
def _revenue(walk: Walk, outcome: Outcome, release: float) -> float:
    """Return the revenue of a release that sells in full."""
    return walk.row.p1 * outcome.early + walk.row.p2 * release


@kernel
def solve_releases(
    curves: PackedCurves,
    scenarios: Scenarios,
    releases: Floats,
    thetas: Floats,
    sales: Floats,
    revenues: Floats,
) -> None:
    """Compute the θ, the sales and the revenue that each release leads to in each scenario.

    This goes beyond the paper, whose seller chooses a share β of the leftover stock (§5).

    Parameters
    ----------
    curves : PackedCurves
        The demand curves, which give items for a price in currency/item.
    scenarios : Scenarios
        Each scenario's prices and salvage (currency/item), α (share), behaviour, capacity (items)
        and curve. p2 must be below p1. `most_units` and `naive` are overwritten.
    releases : ndarray
        The releases (items). The first axis has an entry for each scenario, or one for all.
    thetas, sales, revenues : ndarray
        Arrays to fill with θ (share), the sales at both prices (items) and revenue (currency), over
        (scenario, release). θ is infinite where the release is at least what the scenario can sell.
    """
    for i in range(len(scenarios.curve)):
        scenarios.most_units[i] = math.nan
        curve, start = _load_scenario(curves, scenarios, i)
        for k, release in enumerate(releases[i if len(releases) > 1 else 0]):
            thetas[i, k], revenues[i, k] = math.inf, scenarios.naive[i]
            sales[i, k] = scenarios.least_early[i] + scenarios.most_units[i]
            if release < scenarios.most_units[i]:
                outcome = _outcome(curve, start, release)
                thetas[i, k], revenues[i, k] = outcome.theta, _revenue(start, outcome, release)
                sales[i, k] = outcome.early + release


@inline
def _next_release(
    curves: PackedCurves,
    scenarios: Scenarios,
    i: int,
    release: float,
    required: float,
    slack: float,
) -> float:
    """Return the least release from this one on that earns a scenario the required revenue.

    It is infinite if there is none.
    """
    curve, start = _load_scenario(curves, scenarios, i)
    most, row = scenarios.most_units[i], start.row
    if release < most:
        outcome = _outcome(curve, start, release)
        if _revenue(start, outcome, release) >= required - slack:
            return release
        if row.p2 > 0.0:
            level, margin = required / row.p2, 0.5 * slack / row.p2
            point = _next_crossing(curve, start, outcome, row.p1 / row.p2, level, margin)
            raised = max(_weighted_value(start, 0.0, point), release + _ROUNDING_MARGIN * most)
            if raised < most:
                return raised
    return max(release, most) if scenarios.naive[i] >= required - slack else math.inf


@routine
def _first_acceptable(
    curves: PackedCurves, scenarios: Scenarios, best: Floats, regret: float, release: float, i: int
) -> tuple[float, int]:
    """Return the least release from this one on that keeps every scenario within a regret.

    It is infinite if there is none. Scenario `i` has the first turn, and the scenario that had the
    last turn is returned too.
    """
    n_satisfied = 0
    while True:
        raised = release
        if best[i] > 0.0:
            required, slack = (1.0 - regret) * best[i], _ROUNDING_MARGIN * (1.0 + regret) * best[i]
            raised = _next_release(curves, scenarios, i, release, required, slack)
        n_satisfied = n_satisfied + 1 if raised == release else 0
        if raised == math.inf or n_satisfied == len(best):
            return raised, i
        release, i = raised, i + 1 if i + 1 < len(best) else 0


@kernel
def least_regret(
    curves: PackedCurves, scenarios: Scenarios, best: Floats, low: float, high: float, binding: int
) -> tuple[float, float, int]:
    """Find the release whose largest regret over the scenarios is smallest.

    This goes beyond the paper, whose seller knows the demand and the customers.

    Parameters
    ----------
    curves : PackedCurves
        The demand curves, which give items for a price in currency/item.
    scenarios : Scenarios
        Each scenario's prices and salvage (currency/item), α (share), behaviour, capacity (items)
        and curve. p2 must be below p1. `most_units` and `naive` are overwritten.
    best : ndarray
        The revenue (currency) against which each scenario measures its regret.
    low, high : float
        The range of regrets (share) to search.
    binding : int
        The scenario to test first.

    Returns
    -------
    regret : float
        The smallest largest regret (share).
    release : float
        The least release (items) that has it, or infinity if none stays within `high`.
    binding : int
        The scenario that was tested last, which is the likeliest to rule out other prices too.
    """
    scenarios.most_units[:] = math.nan
    release, binding = _first_acceptable(curves, scenarios, best, high, 0.0, binding)
    n_tries = 0
    while release < math.inf and high - low > REGRET_TOLERANCE / 16 * (1.0 + low):
        # The two ends are tried first, because the answer is often at one of them: prices may tie
        # with the best so far, or the release may add no regret to that of the prices.
        regret = high - 2.0 * REGRET_TOLERANCE if n_tries == 1 else 0.5 * (low + high)
        regret = low if n_tries == 0 else max(regret, low)
        raised, binding = _first_acceptable(curves, scenarios, best, regret, release, binding)
        if raised < math.inf:
            high, release = regret, raised
        else:
            low = regret
        n_tries += 1
    return high, release, binding
