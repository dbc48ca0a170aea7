"""Closed forms for linear demand (§4.1 and §6.1 of the paper), as listed in families.py.

θ is the chance of being served at p2, Δ is p1 − p2, and r is the lowest valuation at which a
strategic customer buys early. Only the behavioural kernels use the functions for segments.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import ROUNDING, clip, larger, smaller
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Point, Row, SegmentEnd, Tile, get_row, span


class Linear(NamedTuple):
    """D(p) = max(a − b·p, 0)."""

    a: float
    b: float


@inline
def demand(curve: Linear, price: float) -> tuple[float, float]:
    """Return D(p), and the size of the terms that made it, which bounds its rounding error."""
    quantity = curve.a - curve.b * price
    return (quantity, curve.a) if quantity > ROUNDING * curve.a else (0.0, 0.0)


@routine
def find_peaks(curve: Linear, tile: Tile, n_rows: int) -> None:
    """Store each row's interior peak of revenue in the tile, or θ = 0 if it has none.

    The peak is at θ = 1 − sqrt((1 − α)·Δ/(α·p2)), if some strategic customers still buy early there
    (equation 19).
    """
    for i in range(n_rows):
        row = get_row(tile, i)
        loss = (1.0 - row.alpha) * (row.p1 - row.p2)
        # This is (1 − α)·(r − p2) at the peak.
        scaled_distance = np.sqrt(loss * row.alpha * row.p2)
        theta = 1.0 - loss / scaled_distance
        strategic_early = (1.0 - row.alpha) * row.demand2 - curve.b * scaled_distance
        exists = (theta > 0.0) & (strategic_early > 0.0)
        tile.peak_theta[i] = theta if exists else 0.0
        tile.peak_early[i] = row.alpha * row.demand1 + strategic_early if exists else row.demand1


@inline
def start(curve: object, row: Row, peak: Point) -> Point:
    """Return the first cursor for `advance`. With closed forms it is just the peak."""
    return peak


@inline
def advance(curve: Linear, row: Row, peak: Point, capacity: float) -> tuple[Point, Point, Point]:
    """Return the cursor, the point where sales reach the capacity, and the peak.

    Sales are the larger of two lines in θ, which hold before and after all strategic customers wait
    (equation 37).
    """
    some_wait, all_wait = _inverse_slopes(row)
    return peak, _crossing(row, capacity, some_wait, all_wait), peak


@inline
def _inverse_slopes(row: Row) -> tuple[float, float]:
    """Return dθ/dS on the two lines of `advance`."""
    some_wait, all_wait = row.demand2 - row.demand1, row.demand2 - row.alpha * row.demand1
    return 1.0 / (row.alpha * some_wait), 1.0 / all_wait


@inline
def _crossing(row: Row, capacity: float, some_wait: float, all_wait: float) -> Point:
    """Return the crossing, given the `_inverse_slopes`."""
    myopic = row.alpha * row.demand1
    theta = smaller((capacity - row.demand1) * some_wait, (capacity - myopic) * all_wait)
    theta = clip(theta, 0.0, 1.0)
    at_threshold = larger((row.demand1 - theta * row.demand2) / (1.0 - theta), 0.0)  # D(r)
    return Point(theta, myopic + (1.0 - row.alpha) * at_threshold)


@inline
def find_crossings(curve: Linear, tile: Tile, n_rows: int, capacity: float, is_first: bool) -> None:
    """Store each row's crossing in the tile, as `advance` gives it."""
    some_wait, all_wait = tile.root, tile.root_target
    for i in span(0, n_rows if is_first else 0):
        some_wait[i], all_wait[i] = _inverse_slopes(get_row(tile, i))
    for i in span(0, n_rows):
        crossing = _crossing(get_row(tile, i), capacity, some_wait[i], all_wait[i])
        tile.crossing_theta[i], tile.crossing_early[i] = crossing


@inline
def first_segment(curve: Linear, price: float) -> int:
    """Return the segment of a price: 0 while there is demand, and 1 above the choke price."""
    return 0 if demand(curve, price)[0] > 0.0 else 1


@inline
def get_segment(curve: Linear, number: int, demand1: float) -> SegmentEnd:
    """Return the price and the quantity at the end of a segment, and −D′ along it."""
    if number == 0:
        return SegmentEnd(curve.a / curve.b, 0.0, curve.b)
    return SegmentEnd(math.inf, 0.0, 0.0)


@inline
def decay_rate(curve: object) -> float:
    """Return −D″/D′, which is 0 on a straight segment."""
    return 0.0


@inline
def fall_over(curve: object, distance: float) -> tuple[float, float]:
    """Return the fall in D over a distance, and the slope there, per unit of the first slope."""
    return distance, 1.0
