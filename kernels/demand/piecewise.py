"""The plain model's exact solution for piecewise-linear demand, convex or not.

θ is the chance of being served at p2, Δ is p1 − p2, and r is the lowest valuation at which a
strategic customer buys early. d1 and d2 are the demands at p1 and p2, and Ψ is the revenue.

As θ rises, r passes the knots one by one. On the segment between two of them, sales are linear in θ
and Ψ has at most one peak. A *cursor* walks the knots and remembers the best peak so far. It only
moves forward, so one walk serves all of a row's ascending capacities. On a long table it skips the
segments that chord_bounds.py rules out. families.py lists the public functions.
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
from gridclear.kernels.records import Floats, Integers, Point, Row, SegmentEnd, Tile

_FAR = 96  # Skipping pays only over more knots than this.


class Piecewise(NamedTuple):
    """A demand curve of straight segments between knots, from price 0 to quantity 0."""

    prices: Floats
    quantities: Floats
    descents: Floats  # −D′ to the right of each knot
    offsets: Floats  # These come from `chord_offsets`, and let a search skip segments.
    lookup: Integers  # For each equal bucket of prices, this is the last knot in an earlier bucket.


def make_piecewise(prices: Floats, quantities: Floats) -> Piecewise:
    """Return the curve through these knots, with the arrays that speed up searches on it."""
    descents = np.append((quantities[:-1] - quantities[1:]) / np.diff(prices), 0.0)
    last = len(prices) - 1
    buckets = np.minimum(prices * (last / (prices[last] or 1)), last - 1).astype(np.int64)
    lookup = np.maximum(np.searchsorted(buckets, np.arange(len(prices))) - 1, 0).astype(np.int64)
    return Piecewise(prices, quantities, descents, chord_offsets(prices, quantities), lookup)


class Endpoint(NamedTuple):
    """The values at one end of a segment."""

    theta: float
    unserved: float  # 1 − θ, kept separately because it loses digits where θ is near 1
    early: float
    sales: float


class Cursor(NamedTuple):
    """A walk's current segment, with the best peak before it and the best one up to its end."""

    knot: int  # the knot at the segment's right end
    left: Endpoint
    right: Endpoint
    best_before: Point
    best_within: Point


@inline
def segment_of(curve: Piecewise, price: float) -> int:
    """Return the number of the last knot at or below the price."""
    last = len(curve.prices) - 1
    if last == 0:
        return 0
    bucket = np.uintp(clip(price * (last / curve.prices[last]), 0.0, last - 1.0))
    low = curve.lookup[bucket]
    n = curve.lookup[bucket + np.uintp(1)] - low + 1
    while n > 1:  # This binary search has no branch, because the processor could not predict one.
        low += (n >> 1) * (curve.prices[np.uintp(low + (n >> 1))] <= price)
        n -= n >> 1
    return low


@inline
def demand(curve: Piecewise, price: float) -> tuple[float, float]:
    """Return D(p), and the size of the terms that made it, which bounds its rounding error."""
    k = segment_of(curve, price)
    if k == len(curve.prices) - 1:
        return 0.0, 0.0
    # It is measured from the lower end, so that nothing cancels as demand nears zero.
    rise = curve.descents[k] * (curve.prices[k + 1] - price)
    quantity = curve.quantities[k] if price == curve.prices[k] else curve.quantities[k + 1] + rise
    return quantity, quantity + price * curve.descents[k]


@inline
def find_peaks(curve: Piecewise, tile: Tile, n_rows: int) -> None:
    """Do nothing, because a table's peaks are found during the walk."""


@inline
def find_crossings(
    curve: Piecewise, tile: Tile, n_rows: int, capacity: float, is_first: bool
) -> None:
    """Do nothing, because those are found during the walk too."""


@inline
def _early_at(curve: Piecewise, row: Row, knot: int) -> float:
    """Return d1 when r is at a knot."""
    return row.alpha * row.demand1 + (1.0 - row.alpha) * curve.quantities[np.uintp(knot)]


@inline
def _endpoint(curve: Piecewise, row: Row, knot: int) -> Endpoint:
    """Return the values when r is at a knot. One past the last knot stands for θ = 1."""
    if knot == len(curve.prices):
        return Endpoint(1.0, 0.0, row.alpha * row.demand1, row.demand2)
    price, early = curve.prices[np.uintp(knot)], _early_at(curve, row, knot)
    per_distance = 1.0 / (price - row.p2)
    theta = (price - row.p1) * per_distance
    sales = early + theta * (row.demand2 - early)
    return Endpoint(theta, (row.p1 - row.p2) * per_distance, early, sales)


@inline
def _reaches(curve: Piecewise, row: Row, knot: int, shortfall: float) -> bool:
    """Return whether sales at a knot are within `shortfall` of D(p2), without a division."""
    waiting = row.demand2 - _early_at(curve, row, knot)
    return (row.p1 - row.p2) * waiting <= shortfall * (curve.prices[np.uintp(knot)] - row.p2)


@inline
def _rises(curve: Piecewise, row: Row, segment: int, threshold: float, early: float) -> bool:
    """Return whether Ψ rises with θ at a threshold r: p2·d2 > (1 − α)·(−D′)·r·(r − p2)."""
    loss_per_descent = (1.0 - row.alpha) * threshold * (threshold - row.p2)
    return row.p2 * (row.demand2 - early) > curve.descents[np.uintp(segment)] * loss_per_descent


@inline
def _rises_at(curve: Piecewise, row: Row, segment: int, knot: int) -> bool:
    """Return whether Ψ rises at a knot, with the slope of the segment before or after it."""
    return _rises(curve, row, segment, curve.prices[np.uintp(knot)], _early_at(curve, row, knot))


@inline
def _segment_peak(curve: Piecewise, row: Row, knot: int) -> Point:
    """Return the peak of Ψ on the segment that ends at a knot.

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
    """Return the cursor at θ = 0, on the segment that holds p1."""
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
    """Return the cursor at the first later knot where sales are within `shortfall` of D(p2).

    `best` is the best peak up to `knot`. Peaks on the way, at knots or between them, update it.
    """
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
    """Return a later knot from which to walk, and the best peak before it.

    It solves only the segments that the bounds cannot rule out, so it may miss a peak that could
    not be the optimum.
    """
    revenue = WeightedSum(row.p1, row.p2, row, row.p1, row.p1 - row.p2, 1.0, 0.0)
    last, n = knot, len(curve.prices) - knot
    while n > 1:  # Bisection finds some crossing. The bounds then find whether one comes earlier.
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
def _shortfall(row: Row, capacity: float) -> float:
    """Return how far below D(p2) sales are when they reach the capacity, to within rounding."""
    return -math.inf if is_ample(row, capacity) else row.demand2 - capacity + row.slack2


@inline
def crosses_by(curve: Piecewise, row: Row, cursor: Cursor, capacity: float) -> bool:
    """Return whether sales reach the capacity by the end of the cursor's segment."""
    is_last = cursor.knot >= len(curve.prices)
    return is_last or _reaches(curve, row, cursor.knot, _shortfall(row, capacity))


@inline
def move_to(curve: Piecewise, row: Row, cursor: Cursor, capacity: float) -> Cursor:
    """Return the cursor on the segment where sales first reach a capacity that is not sold out."""
    if crosses_by(curve, row, cursor, capacity):
        return cursor
    knot, best, shortfall = cursor.knot, cursor.best_within, _shortfall(row, capacity)
    if knot + _FAR < len(curve.prices) and not _reaches(curve, row, knot + _FAR, shortfall):
        knot, best = _skip(curve, row, knot, best, shortfall)
    return _walk(curve, row, knot, best, shortfall)


@inline
def advance(
    curve: Piecewise, row: Row, cursor: Cursor, capacity: float
) -> tuple[Cursor, Point, Point]:
    """Return the next cursor, the point where sales first reach the capacity, and the best peak."""
    if row.p2 < row.p1 and not is_sold_out(row, capacity):
        cursor = move_to(curve, row, cursor, capacity)
    crossing, peak = crossing_on(cursor, capacity)
    return cursor, crossing, peak


@inline
def crossing_on(cursor: Cursor, capacity: float) -> tuple[Point, Point]:
    """Return the crossing on the cursor's segment, and the best peak before it."""
    # θ, sales and (1 − θ)·d1 are linear in each other along a segment.
    left, right = cursor.left, cursor.right
    share = clip((capacity - left.sales) * (1.0 / (right.sales - left.sales)), 0.0, 1.0)
    theta = left.theta + share * (right.theta - left.theta)
    weight = (1.0 - share) * left.unserved
    weight = clip(weight / (weight + share * right.unserved), 0.0, 1.0)
    early = right.early + weight * (left.early - right.early)
    peak = cursor.best_within if cursor.best_within.theta < theta else cursor.best_before
    return Point(theta, early), peak


@inline
def get_segment(curve: Piecewise, number: int, demand1: float) -> SegmentEnd:
    """Return the price and the quantity at the end of a segment, and −D′ along it."""
    if number + 1 >= len(curve.prices):
        return SegmentEnd(math.inf, 0.0, 0.0)
    end = np.uintp(number + 1)
    return SegmentEnd(curve.prices[end], curve.quantities[end], curve.descents[np.uintp(number)])


first_segment, decay_rate, fall_over = segment_of, linear.decay_rate, linear.fall_over
