"""The best two prices without rationing, found exactly for piecewise-linear demand.

The *profit* is (p2 − λ)·D(p2) + α·(p1 − p2)·D(p1), where λ is the cost of a unit and α the myopic
share. With λ = 0 it is equation (1) of the paper. On each pair of segments it is a quadratic. The
*response* to a p2 is the segment of the best p1. It never falls as p2 rises, so the pairs worth
trying number about twice the knots.
"""

import math
from typing import NamedTuple

from gridclear.kernels.arithmetic import clip
from gridclear.kernels.demand.piecewise import Piecewise, segment_of
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Integers


class Line(NamedTuple):
    """The part of a segment between two prices, with its quantity at `high` and its −D′."""

    low: float
    high: float
    end_quantity: float
    descent: float


class PricePair(NamedTuple):
    """Two prices, with the profit that they earn and the units that they sell."""

    profit: float
    p1: float
    p2: float
    sales: float
    segment: int  # the number of the segment that p2 is on


@inline
def _line(curve: Piecewise, segment: int, lowest: float) -> Line:
    """Return the part of a segment that is at or above the `lowest` price."""
    return Line(
        max(curve.prices[segment], lowest),
        curve.prices[segment + 1],
        curve.quantities[segment + 1],
        curve.descents[segment],
    )


@inline
def _quantity(line: Line, price: float) -> float:
    """Return the quantity on a line at a price, extending the line if necessary."""
    return line.end_quantity + line.descent * (line.high - price)


@inline
def _markup_price(line: Line, cost: float) -> float:
    """Return the price on the line that maximises (price − cost)·quantity."""
    if line.descent == 0.0:
        return line.high
    return clip(0.5 * (cost + line.high + line.end_quantity / line.descent), line.low, line.high)


@inline
def segment_at(curve: Piecewise, price: float) -> int:
    """Return the segment that a price is on, or the last one if it is beyond the table."""
    return min(segment_of(curve, price), len(curve.prices) - 2)


@routine
def best_p1(curve: Piecewise, p2: float, lowest: float, first: int, last: int) -> tuple[float, int]:
    """Return the p1 ≥ `lowest` that maximises (p1 − p2)·D(p1), and its segment.

    Only the segments from `first` to `last`, inclusive, are searched.
    """
    best, best_price, best_segment = -math.inf, lowest, first
    for segment in range(first, last + 1):
        line = _line(curve, segment, lowest)
        price = _markup_price(line, p2)
        premium = (price - p2) * _quantity(line, price)
        if premium > best:
            best, best_price, best_segment = premium, price, segment
    return best_price, best_segment


@routine
def find_responses(curve: Piecewise, lowest: float, responses: Integers) -> None:
    """Fill in the response to a p2 at each knot, for p1 ≥ `lowest`, by divide and conquer."""
    end = len(curve.prices) - 1
    responses[0] = best_p1(curve, 0.0, lowest, segment_at(curve, lowest), end - 1)[1]
    responses[end] = end - 1
    stride = 1
    while 2 * stride < end:
        stride *= 2
    while stride > 0:
        for knot in range(stride, end, 2 * stride):
            first, last = responses[knot - stride], responses[min(knot + stride, end)]
            responses[knot] = best_p1(curve, curve.prices[knot], lowest, first, last)[1]
        stride //= 2


@routine
def _best_on_lines(upper: Line, lower: Line, alpha: float, cost: float, segment: int) -> PricePair:
    """Return the best prices with p1 on the upper line and p2 on the lower one.

    The profit is quadratic, so its maximum is on one of the four edges of that rectangle or at the
    one stationary point.
    """
    best = PricePair(-math.inf, 0.0, 0.0, 0.0, segment)
    for candidate in range(5):
        if candidate < 2:
            p1 = upper.low if candidate == 0 else upper.high
            diverted = alpha * _quantity(upper, p1)
            if lower.descent > 0.0:
                p2 = _markup_price(lower, cost - diverted / lower.descent)
            else:
                p2 = lower.high if lower.end_quantity >= diverted else lower.low
        else:
            if candidate < 4:
                p2 = lower.low if candidate == 2 else lower.high
            else:
                intercept = _quantity(lower, -cost) - 0.5 * alpha * _quantity(upper, 0.0)
                p2 = intercept / (2.0 * lower.descent - 0.5 * alpha * upper.descent)
                p2 = clip(p2, lower.low, lower.high)
            p1 = _markup_price(upper, p2)
        sales = _quantity(lower, p2)
        profit = (p2 - cost) * sales + alpha * (p1 - p2) * _quantity(upper, p1)
        if profit > best.profit:
            best = PricePair(profit, p1, p2, sales, segment)
    return best


@routine
def best_pair(
    curve: Piecewise,
    alpha: float,
    cost: float,
    minima: tuple[float, float],
    segments: tuple[int, int],
    responses: Integers,
) -> PricePair:
    """Return the best (p1, p2) at or above `minima`, with p2 on an inclusive range of segments."""
    best = PricePair(-math.inf, 0.0, 0.0, 0.0, segments[0])
    for segment in range(segments[0], segments[1] + 1):
        lower = _line(curve, segment, minima[1])
        for response in range(responses[segment], responses[segment + 1] + 1):
            pair = _best_on_lines(_line(curve, response, minima[0]), lower, alpha, cost, segment)
            if pair.profit > best.profit:
                best = pair
    return best
