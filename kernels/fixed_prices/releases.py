"""What a release of so many units earns, and the release with the smallest largest regret.

A regret of at most t asks each scenario for some revenue, which it earns on a union of intervals
of the release. The scenarios take turns to raise the release to their next interval, until all are
content or one has none left. Bisection on t then finds the global minimum, kinks and all.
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

REGRET_TOLERANCE = 1e-10  # regrets this close, as shares, are the same
_ROUNDING_MARGIN = 1e-12  # of a revenue, for rounding


class Scenarios(NamedTuple):
    """Flat arrays of one length."""

    rows: Rows
    capacity: Floats
    curve: Integers  # its place on the shelf
    most_units: Floats  # what sells at θ̄: a result, and NaN until it is known
    naive: Floats  # what that earns; likewise


class Outcome(NamedTuple):
    number: int
    theta: float
    early: float


@inline
def _weighted_value(walk: Walk, weight: float, point: Point | Node) -> float:
    """Units released with the weight 0, units sold with 1, and revenue over p2 with p1/p2."""
    return weight * point.early + point.theta * (walk.row.demand2 - point.early)


@routine
def _root(curve: Any, walk: Walk, weight: float, level: float, low: Point, high: Node) -> Point:
    """Where the value rises to the level, between two points of the walk's stretch."""
    below, above = _weighted_value(walk, weight, low), _weighted_value(walk, weight, high)
    guess = low.theta + clip((level - below) / (above - below), 0.0, 1.0) * (high.theta - low.theta)
    bracket, early, step = Bracket(low.theta, guess, high.theta), high.early, 0
    while is_open(bracket) and step < MAX_STEPS:
        bracket, early = crossing_step(curve, walk.segment, level, bracket, step, weight)
        step += 1
    return Point(bracket.guess, clip(early, high.early, low.early))


@routine
def _outcome(curve: Any, start: Walk, release: float) -> Outcome:
    """Where θ·d2, which never falls, is the release."""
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
    # On a cliff θ hardly moves, and does not tell d1. The release does.
    early = clip(start.row.demand2 - release / theta, walk.right.early, left.early)
    return Outcome(low, theta, early)


@routine
def _next_crossing(
    curve: Any, start: Walk, after: Outcome, weight: float, level: float, slack: float
) -> Point:
    """The first point past a place at which the value reaches the level. If none, θ is infinite."""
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
    """A scenario's curve and the start of its walk. Its θ̄ is found on first use."""
    curve: Any = unpack_curve(curves, scenarios.curve[i])
    capacity = scenarios.capacity[i]
    start = init_walk(curve, scenarios.rows, i)
    if math.isnan(scenarios.most_units[i]):
        row = start.row
        limit = Point(0.0, min(row.demand1, capacity))
        if row.p2 >= 0.0 and not policies.is_sold_out(row, capacity):
            end = move_to_segment(curve, start, last_segment(curve, start)).right
            limit = Point(1.0, end.early)
            if not policies.is_ample(row, capacity):
                origin = _outcome(curve, start, 0.0)
                crossing = _next_crossing(curve, start, origin, 1.0, capacity, row.slack2)
                limit = crossing if crossing.theta < 1.0 else limit
        scenarios.most_units[i] = _weighted_value(start, 0.0, limit)
        scenarios.naive[i] = policies.revenue_at(row, limit)
    return curve, start


@inline
def _revenue(walk: Walk, outcome: Outcome, release: float) -> float:
    return walk.row.p1 * outcome.early + walk.row.p2 * release


@kernel
def solve_releases(
    curves: PackedCurves, scenarios: Scenarios, releases: Floats, thetas: Floats, revenues: Floats
) -> None:
    """Fill θ and revenue over (scenario, release). θ is infinite where θ̄ comes first.

    `releases` has a row for each scenario, or one for all.
    """
    for i in range(len(scenarios.curve)):
        scenarios.most_units[i] = math.nan
        curve, start = _load_scenario(curves, scenarios, i)
        for k, release in enumerate(releases[i if len(releases) > 1 else 0]):
            thetas[i, k], revenues[i, k] = math.inf, scenarios.naive[i]
            if release < scenarios.most_units[i]:
                outcome = _outcome(curve, start, release)
                thetas[i, k], revenues[i, k] = outcome.theta, _revenue(start, outcome, release)


@inline
def _next_release(
    curves: PackedCurves,
    scenarios: Scenarios,
    i: int,
    release: float,
    required: float,
    slack: float,
) -> float:
    """The least release from this one on that earns what is wanted; infinite if none does."""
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
    """The least release from this one on within a regret, and the last scenario to have a turn."""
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
    """The smallest largest regret, as a share from `low` to `high`, and its least release.

    `best` is what each scenario could earn. The release is infinite if there is none. The `critic`
    has the first turn; the one that is returned is the likeliest to refuse other prices too.
    """
    scenarios.most_units[:] = math.nan
    release, binding = _first_acceptable(curves, scenarios, best, high, 0.0, binding)
    n_tries = 0
    while release < math.inf and high - low > REGRET_TOLERANCE / 16 * (1.0 + low):
        # The ends come first: prices often tie with the last, or have no regret but their own.
        regret = high - 2.0 * REGRET_TOLERANCE if n_tries == 1 else 0.5 * (low + high)
        regret = low if n_tries == 0 else max(regret, low)
        raised, binding = _first_acceptable(curves, scenarios, best, regret, release, binding)
        if raised < math.inf:
            high, release = regret, raised
        else:
            low = regret
        n_tries += 1
    return high, release, binding
