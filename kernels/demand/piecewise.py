"""The exact solution for piecewise-linear demand, convex or not.

As θ rises, the threshold r passes the knots one by one. Between two of them sales are linear in θ
and Ψ has at most one peak. A cursor walks the knots and remembers the best peak so far. It only
moves forward, so one walk serves a whole row of ascending capacities. On a long way it leaps.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import clip, larger
from gridclear.kernels.demand import linear
from gridclear.kernels.demand.chord_bounds import (
    WeightedSum,
    chord_offsets,
    next_candidate,
    plan_skip,
)
from gridclear.kernels.jit import inline
from gridclear.kernels.policies import better_point, is_ample, is_sold_out, revenue_at
from gridclear.kernels.records import Floats, Integers, Point, Row, Tile

_FAR = 96  # knots that take as long to walk as to leap


class Piecewise(NamedTuple):
    """Straight lines between knots, from price 0 to quantity 0."""

    prices: Floats
    quantities: Floats
    descents: Floats  # −D′ to the right of each knot
    offsets: Floats  # see chords.py
    lookup: Integers  # for equal buckets of price, the last knot of an earlier one


def make_piecewise(prices: Floats, quantities: Floats) -> Piecewise:
    descents = np.append((quantities[:-1] - quantities[1:]) / np.diff(prices), 0.0)
    last = len(prices) - 1
    buckets = np.minimum(prices * (last / (prices[last] or 1)), last - 1).astype(np.int64)
    lookup = np.maximum(np.searchsorted(buckets, np.arange(len(prices))) - 1, 0).astype(np.int64)
    return Piecewise(prices, quantities, descents, chord_offsets(prices, quantities), lookup)


class Endpoint(NamedTuple):
    """An end of a stretch of θ."""

    theta: float
    unserved: float  # 1 − θ, kept apart because it is tiny where θ is near 1
    early: float
    sales: float


class Cursor(NamedTuple):
    """A stretch of θ, with the best peak before it and the best one up to its end."""

    knot: int  # the knot at its right end
    left: Endpoint
    right: Endpoint
    best_before: Point
    best_within: Point


@inline
def segment_of(curve: Piecewise, price: float) -> int:
    """The last knot at or below the price."""
    last = len(curve.prices) - 1
    if last == 0:
        return 0
    bucket = np.uintp(clip(price * (last / curve.prices[last]), 0.0, last - 1.0))
    low = curve.lookup[bucket]
    n = curve.lookup[bucket + np.uintp(1)] - low + 1
    while n > 1:  # without a branch, which the processor could not predict
        low += (n >> 1) * (curve.prices[np.uintp(low + (n >> 1))] <= price)
        n -= n >> 1
    return low


@inline
def demand(curve: Piecewise, price: float) -> tuple[float, float]:
    k = segment_of(curve, price)
    if k == len(curve.prices) - 1:
        return 0.0, 0.0
    # Measured from the lower end, so that nothing cancels as demand nears zero.
    rise = curve.descents[k] * (curve.prices[k + 1] - price)
    quantity = curve.quantities[k] if price == curve.prices[k] else curve.quantities[k + 1] + rise
    return quantity, quantity + price * curve.descents[k]


@inline
def find_peaks(curve: Piecewise, tile: Tile, n_rows: int) -> None:
    """Peaks turn up during the walk."""


@inline
def _early_at(curve: Piecewise, row: Row, knot: int) -> float:
    return row.alpha * row.demand1 + (1.0 - row.alpha) * curve.quantities[np.uintp(knot)]


@inline
def _endpoint(curve: Piecewise, row: Row, knot: int) -> Endpoint:
    if knot == len(curve.prices):
        return Endpoint(1.0, 0.0, row.alpha * row.demand1, row.demand2)
    price, early = curve.prices[np.uintp(knot)], _early_at(curve, row, knot)
    per_distance = 1.0 / (price - row.p2)
    theta = (price - row.p1) * per_distance
    sales = early + theta * (row.demand2 - early)
    return Endpoint(theta, (row.p1 - row.p2) * per_distance, early, sales)


@inline
def _reaches(curve: Piecewise, row: Row, knot: int, shortfall: float) -> bool:
    """Whether sales at a knot are within `shortfall` of D2, without a division."""
    waiting = row.demand2 - _early_at(curve, row, knot)
    return (row.p1 - row.p2) * waiting <= shortfall * (curve.prices[np.uintp(knot)] - row.p2)


@inline
def _rises(curve: Piecewise, row: Row, segment: int, threshold: float, early: float) -> bool:
    """Whether Ψ rises at a threshold r on a segment: p2·d2 > (1 − α)·|D′|·r·(r − p2)."""
    loss_per_descent = (1.0 - row.alpha) * threshold * (threshold - row.p2)
    return row.p2 * (row.demand2 - early) > curve.descents[np.uintp(segment)] * loss_per_descent


@inline
def _rises_at(curve: Piecewise, row: Row, segment: int, knot: int) -> bool:
    return _rises(curve, row, segment, curve.prices[np.uintp(knot)], _early_at(curve, row, knot))


@inline
def _segment_peak(curve: Piecewise, row: Row, knot: int) -> Point:
    """The peak on the segment that ends at a knot.

    With z = r − p2, d2 = base + descent·z there, and Ψ peaks at z² = p2·base/descent.
    """
    descent = (1.0 - row.alpha) * curve.descents[knot - 1]
    early, far = _early_at(curve, row, knot), curve.prices[knot] - row.p2
    base = row.demand2 - early - descent * far
    near = larger(curve.prices[knot - 1], row.p1) - row.p2
    z = clip(np.sqrt(row.p2 * base / descent), near, far)
    return Point(1.0 - (row.p1 - row.p2) / z, early + descent * (far - z))


@inline
def start(curve: Piecewise, row: Row, peak: Point) -> Cursor:
    knot = segment_of(curve, row.p1) + 1
    before = within = Point(0.0, row.demand1)
    if (
        knot < len(curve.prices)
        and _rises(curve, row, knot - 1, row.p1, row.demand1)
        and not _rises_at(curve, row, knot - 1, knot)
    ):
        within = _segment_peak(curve, row, knot)
    origin = Endpoint(0.0, 1.0, row.demand1, row.demand1)
    return Cursor(knot, origin, _endpoint(curve, row, knot), before, within)


@inline
def _walk(curve: Piecewise, row: Row, knot: int, best: Point, shortfall: float) -> Cursor:
    """Pass a knot, and go on to the first one that `_reaches`."""
    arrives_rising = _rises_at(curve, row, knot - 1, knot)
    while True:
        leaves_rising = _rises_at(curve, row, knot, knot)
        if arrives_rising and not leaves_rising:
            corner = _endpoint(curve, row, knot)
            best = better_point(row, best, Point(corner.theta, corner.early))
        before = best
        knot += 1
        if knot == len(curve.prices):
            break
        arrives_rising = _rises_at(curve, row, knot - 1, knot)
        if leaves_rising and not arrives_rising:
            best = better_point(row, best, _segment_peak(curve, row, knot))
        if _reaches(curve, row, knot, shortfall):
            break
    return Cursor(knot, _endpoint(curve, row, knot - 1), _endpoint(curve, row, knot), before, best)


@inline
def _skip(
    curve: Piecewise, row: Row, knot: int, best: Point, shortfall: float
) -> tuple[int, Point]:
    """A later knot from which to walk, and the best peak before it if that could be the optimum."""
    revenue = WeightedSum(row.p1, row.p2, row, row.p1, row.p1 - row.p2, 1.0, 0.0)
    last, n = knot, len(curve.prices) - knot
    while n > 1:  # some crossing, which blocks then quickly show to be the first
        last += (n >> 1) * (not _reaches(curve, row, last + (n >> 1), shortfall))
        n -= n >> 1
    stop, incumbent = plan_skip(curve, revenue, row.demand2 - shortfall, knot, last)
    incumbent = larger(incumbent, revenue_at(row, best))
    while True:
        knot, incumbent = next_candidate(curve, revenue, incumbent, knot, stop)
        if knot >= stop:
            return stop, best
        best = _walk(curve, row, knot, best, math.inf).best_within
        knot += 1


@inline
def advance(
    curve: Piecewise, row: Row, cursor: Cursor, capacity: float
) -> tuple[Cursor, Point, Point]:
    # A knot that touches the capacity to within rounding reaches it.
    shortfall = -math.inf if is_ample(row, capacity) else row.demand2 - capacity + row.slack2
    has_choice = row.p2 < row.p1 and not is_sold_out(row, capacity)
    if (
        has_choice
        and cursor.knot < len(curve.prices)
        and not _reaches(curve, row, cursor.knot, shortfall)
    ):
        knot, best = cursor.knot, cursor.best_within
        if knot + _FAR < len(curve.prices) and not _reaches(curve, row, knot + _FAR, shortfall):
            knot, best = _skip(curve, row, knot, best, shortfall)
        cursor = _walk(curve, row, knot, best, shortfall)

    # θ, sales and (1 − θ)·d1 are linear in each other along a stretch.
    left, right = cursor.left, cursor.right
    share = clip((capacity - left.sales) * (1.0 / (right.sales - left.sales)), 0.0, 1.0)
    theta = left.theta + share * (right.theta - left.theta)
    weight = (1.0 - share) * left.unserved
    weight = clip(weight / (weight + share * right.unserved), 0.0, 1.0)
    early = right.early + weight * (left.early - right.early)
    peak = cursor.best_within if cursor.best_within.theta < theta else cursor.best_before
    return cursor, Point(theta, early), peak


@inline
def get_segment(curve: Piecewise, number: int, demand1: float) -> tuple[float, float, float]:
    if number + 1 >= len(curve.prices):
        return math.inf, 0.0, 0.0
    end = np.uintp(number + 1)
    return curve.prices[end], curve.quantities[end], curve.descents[np.uintp(number)]


first_segment, decay_rate, fall_over = segment_of, linear.decay_rate, linear.fall_over
