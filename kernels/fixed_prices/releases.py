"""What a release of so many units earns, and the release with the smallest largest regret.

A regret of at most t asks each scenario for some revenue, which it earns on a union of intervals
of the release. The scenarios take turns to raise the release to their next interval, until all are
content or one has none left. Bisection on t then finds the global minimum, kinks and all.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import MOST_STEPS, Bracket, clip, is_open
from gridclear.kernels.demand.chord_bounds import next_segment
from gridclear.kernels.demand.packed import PackedCurves, take
from gridclear.kernels.fixed_prices.segments import Node, crossing_step, find_peak
from gridclear.kernels.fixed_prices.walk import (
    Walk,
    end_of,
    last_segment,
    on_segment,
    setting_out,
    sum_of,
)
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.records import Floats, Integers, Point, Rows

REGRET_TOLERANCE = 1e-10  # regrets this close, as shares, are the same
_FORGIVEN = 1e-12  # of a revenue, for rounding


class Scenarios(NamedTuple):
    """Flat arrays of one length."""

    rows: Rows
    capacity: Floats
    curve: Integers  # its place on the shelf
    most_units: Floats  # what sells at θ̄: a result, and NaN until it is known
    naive: Floats  # what that earns; likewise


class Place(NamedTuple):
    segment: int
    theta: float
    early: float


@inline
def _value(walk: Walk, weight: float, point: Any) -> float:
    """Units released with the weight 0, units sold with 1, and revenue over p2 with p1/p2."""
    return weight * point.early + point.theta * (walk.row.demand2 - point.early)


@routine
def _root(curve: Any, walk: Walk, weight: float, level: float, low: Point, high: Node) -> Point:
    """Where the value rises to the level, between two points of the walk's stretch."""
    below, above = _value(walk, weight, low), _value(walk, weight, high)
    guess = low.theta + clip((level - below) / (above - below), 0.0, 1.0) * (high.theta - low.theta)
    bracket, early, step = Bracket(low.theta, guess, high.theta), high.early, 0
    while is_open(bracket) and step < MOST_STEPS:
        bracket, early = crossing_step(curve, walk.stretch, level, bracket, step, weight)
        step += 1
    return Point(bracket.guess, clip(early, high.early, low.early))


@routine
def _outcome(curve: Any, start: Walk, release: float) -> Place:
    """Where θ·d2, which never falls, is the release."""
    low, high = start.segment + 1, last_segment(curve, start)
    if release == 0.0:
        return Place(low, 0.0, start.row.demand1)
    while low < high:
        middle = (low + high) >> 1
        is_enough = _value(start, 0.0, end_of(curve, start, middle)) >= release
        low, high = (low, middle) if is_enough else (middle + 1, high)
    walk = on_segment(curve, start, low)
    left = Point(walk.left.theta, walk.left.early)
    theta = _root(curve, walk, 0.0, release, left, walk.right).theta
    # On a cliff θ hardly moves, and does not tell d1. The release does.
    early = clip(start.row.demand2 - release / theta, walk.right.early, left.early)
    return Place(low, theta, early)


@routine
def _next_crossing(
    curve: Any, start: Walk, after: Place, weight: float, level: float, slack: float
) -> Point:
    """The first point past a place at which the value reaches the level. If none, θ is infinite."""
    number, last = after.segment, last_segment(curve, start)
    while number <= last:
        walk = on_segment(curve, start, number)
        low, high = Point(walk.left.theta, walk.left.early), walk.right
        low = Point(after.theta, after.early) if number == after.segment else low
        if _value(walk, weight, Point(high.theta, low.early)) >= level - slack:
            top = find_peak(curve, walk.stretch, weight - 1.0, high.x)
            if top.theta > low.theta and _value(walk, weight, top) >= level - slack:
                high = top
            if _value(walk, weight, high) >= level - slack:
                return _root(curve, walk, weight, level, low, high)
        number += 1
        if number < last:
            total = sum_of(start, weight, 1.0)
            number = next_segment(curve.table, total, level - slack, number, last)
    return Point(math.inf, 0.0)


@routine
def _enter(shelf: PackedCurves, scenarios: Scenarios, i: int) -> tuple[Any, Walk]:
    """A scenario's curve and the start of its walk. Its θ̄ is found on first use."""
    curve: Any = take(shelf, scenarios.curve[i])
    capacity = scenarios.capacity[i]
    start = setting_out(curve, scenarios.rows, i)
    if math.isnan(scenarios.most_units[i]):
        row = start.row
        limit = Point(0.0, min(row.demand1, capacity))
        if row.p2 >= 0.0 and not policies.is_sold_out(row, capacity):
            end = on_segment(curve, start, last_segment(curve, start)).right
            limit = Point(1.0, end.early)
            if not policies.is_ample(row, capacity):
                origin = _outcome(curve, start, 0.0)
                crossing = _next_crossing(curve, start, origin, 1.0, capacity, row.slack2)
                limit = crossing if crossing.theta < 1.0 else limit
        scenarios.most_units[i] = _value(start, 0.0, limit)
        scenarios.naive[i] = policies.revenue_at(row, limit)
    return curve, start


@inline
def _revenue(walk: Walk, place: Place, release: float) -> float:
    return walk.row.p1 * place.early + walk.row.p2 * release


@kernel
def solve_releases(
    shelf: PackedCurves, scenarios: Scenarios, releases: Floats, thetas: Floats, revenues: Floats
) -> None:
    """Fill θ and revenue over (scenario, release). θ is infinite where θ̄ comes first.

    `releases` has a row for each scenario, or one for all.
    """
    for i in range(len(scenarios.curve)):
        scenarios.most_units[i] = math.nan
        curve, start = _enter(shelf, scenarios, i)
        for k, release in enumerate(releases[i if len(releases) > 1 else 0]):
            thetas[i, k], revenues[i, k] = math.inf, scenarios.naive[i]
            if release < scenarios.most_units[i]:
                place = _outcome(curve, start, release)
                thetas[i, k], revenues[i, k] = place.theta, _revenue(start, place, release)


@inline
def _next_release(
    shelf: PackedCurves, scenarios: Scenarios, i: int, release: float, wanted: float, slack: float
) -> float:
    """The least release from this one on that earns what is wanted; infinite if none does."""
    curve, start = _enter(shelf, scenarios, i)
    most, row = scenarios.most_units[i], start.row
    if release < most:
        place = _outcome(curve, start, release)
        if _revenue(start, place, release) >= wanted - slack:
            return release
        if row.p2 > 0.0:
            level, margin = wanted / row.p2, 0.5 * slack / row.p2
            point = _next_crossing(curve, start, place, row.p1 / row.p2, level, margin)
            raised = max(_value(start, 0.0, point), release + _FORGIVEN * most)
            if raised < most:
                return raised
    return max(release, most) if scenarios.naive[i] >= wanted - slack else math.inf


@routine
def _first_acceptable(
    shelf: PackedCurves, scenarios: Scenarios, best: Floats, regret: float, release: float, i: int
) -> tuple[float, int]:
    """The least release from this one on within a regret, and the last scenario to have a turn."""
    n_content = 0
    while True:
        raised = release
        if best[i] > 0.0:
            wanted, slack = (1.0 - regret) * best[i], _FORGIVEN * (1.0 + regret) * best[i]
            raised = _next_release(shelf, scenarios, i, release, wanted, slack)
        n_content = n_content + 1 if raised == release else 0
        if raised == math.inf or n_content == len(best):
            return raised, i
        release, i = raised, i + 1 if i + 1 < len(best) else 0


@kernel
def least_regret(
    shelf: PackedCurves, scenarios: Scenarios, best: Floats, low: float, high: float, critic: int
) -> tuple[float, float, int]:
    """The smallest largest regret, as a share from `low` to `high`, and its least release.

    `best` is what each scenario could earn. The release is infinite if there is none. The `critic`
    has the first turn; the one that is returned is the likeliest to refuse other prices too.
    """
    scenarios.most_units[:] = math.nan
    release, critic = _first_acceptable(shelf, scenarios, best, high, 0.0, critic)
    n_tries = 0
    while release < math.inf and high - low > REGRET_TOLERANCE / 16 * (1.0 + low):
        # The ends come first: prices often tie with the last, or have no regret but their own.
        regret = (
            low
            if n_tries == 0
            else (high - 2.0 * REGRET_TOLERANCE if n_tries == 1 else 0.5 * (low + high))
        )
        regret = max(regret, low)
        raised, critic = _first_acceptable(shelf, scenarios, best, regret, release, critic)
        if raised < math.inf:
            high, release = regret, raised
        else:
            low = regret
        n_tries += 1
    return high, release, critic
