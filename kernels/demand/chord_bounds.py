"""Passing over a table's segments in blocks, so that a search takes about log(knots) steps.

Units sold, revenue and units released are each a sum a·d1 + b·θ·d2. With a ≥ b, at a fixed θ, it
rises with d1, so a line above the curve bounds it. A block is 2, 4, 8, … segments that start at a
multiple of that length, and its line is its chord, lifted to clear its knots.

Blocks only rule segments out. Those that are left are solved as always, so results keep their bits.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import larger
from gridclear.kernels.jit import inline
from gridclear.kernels.policies import theta_at
from gridclear.kernels.records import Floats, Row

if TYPE_CHECKING:
    from gridclear.kernels.demand.piecewise import Piecewise

_MARGIN = 1e-12  # far above the rounding of a bound


class WeightedSum(NamedTuple):
    """a·d1 + b·θ·d2 for some prices and customers."""

    a: float
    b: float
    row: Row
    p1: float  # as charged
    markdown: float
    gamma: float
    impatience: float


def chord_offsets(prices: Floats, quantities: Floats) -> Floats:
    """How far each block's chord must rise, by the number of the knot in its middle."""
    offsets, size = np.zeros(len(prices)), 2
    while size < len(prices):
        end = (len(prices) - 1) // size * size
        chords = np.interp(prices[:end], prices[: end + 1 : size], quantities[: end + 1 : size])
        offsets[size // 2 : end : size] = (quantities[:end] - chords).reshape(-1, size).max(axis=1)
        size *= 2
    return offsets


@inline
def _is_plain(total: WeightedSum) -> bool:
    return total.gamma == 1.0 and total.impatience == 0.0


@inline
def _at_knot(
    table: "Piecewise", total: WeightedSum, knot: int, offset: float
) -> tuple[float, float]:
    """x and d1."""
    i, row = np.uintp(knot), total.row
    early = row.alpha * row.demand1 + (1.0 - row.alpha) * (table.quantities[i] + offset)
    return table.prices[i] - total.p1, early


@inline
def _may_reach(table: "Piecewise", total: WeightedSum, level: float, first: int, size: int) -> bool:
    offset = table.offsets[np.uintp(first + (size >> 1))] if size > 1 else 0.0
    x0, early0 = _at_knot(table, total, first, offset)
    x1, early1 = _at_knot(table, total, first + size, offset)
    a, b, markdown, demand2 = total.a, total.b, total.markdown, total.row.demand2
    if _is_plain(total):  # (sum − level)·(x + Δ) is a concave quadratic
        start = (a * early0 - level) * (x0 + markdown) + b * x0 * (demand2 - early0)
        end = (a * early1 - level) * (x1 + markdown) + b * x1 * (demand2 - early1)
        cross_term = (a - b) * (early0 - early1) * (x1 - x0) + start + end
        has_root = (cross_term >= 0.0) & (cross_term * cross_term >= 4.0 * start * end)
        return (start >= 0.0) | (end >= 0.0) | has_root
    # θ is concave in x. With its tangent in its place, the sum is convex, and largest at an end.
    x = 0.5 * (x0 + x1)
    theta = b * theta_at(total, x)
    rise = theta * total.gamma * markdown * (x1 - x) / (x * (x + markdown))
    start = a * early0 + (theta - rise) * larger(demand2 - early0, 0.0)
    end = a * early1 + (theta + rise) * larger(demand2 - early1, 0.0)
    return (start >= level) | (end >= level)


@inline
def next_segment(
    table: "Piecewise", total: WeightedSum, level: float, first: int, stop: int
) -> int:
    """From a segment above p1 on, the first where the sum may reach the level; or else `stop`."""
    level -= _MARGIN * (level + total.b * total.row.demand2)
    size = first & -first  # The lowest bit is the length of the longest block that starts here.
    while first < stop:
        while size > stop - first:
            size >>= 1
        if not _may_reach(table, total, level, first, size):
            first += size
            size = first & -first
        elif size > 1:
            size >>= 1
        else:
            return first
    return stop


@inline
def value_at(table: "Piecewise", total: WeightedSum, knot: int) -> float:
    x, early = _at_knot(table, total, knot, 0.0)
    theta = x / (x + total.markdown) if _is_plain(total) else theta_at(total, x)
    return total.a * early + total.b * theta * (total.row.demand2 - early)


@inline
def next_candidate(
    table: "Piecewise", total: WeightedSum, best: float, first: int, stop: int
) -> tuple[int, float]:
    """`next_segment` in a search for the maximum, and the best value that is known by then.

    On a rising curve every segment beats those before it, so it first climbs to the top ahead.
    """
    while True:
        first = next_segment(table, total, best, first, stop)
        argmax, stride, is_doubling = first, 1, True
        while stride > 0 and first < stop:
            previous = argmax
            for knot in (previous + stride, previous - stride):
                if argmax == previous and first < knot <= stop:
                    value = value_at(table, total, knot)
                    argmax, best = (knot, value) if value > best else (argmax, best)
            is_doubling &= argmax != previous
            stride = stride * 2 if is_doubling else stride >> 1
        if argmax == first:
            return first, best


@inline
def plan_skip(
    table: "Piecewise", revenue: WeightedSum, target: float, first: int, last: int
) -> tuple[int, float]:
    """A segment before which sales stay under the target, and the revenue where it starts."""
    if target < math.inf:
        last = next_segment(table, WeightedSum(1.0, 1.0, *revenue[2:]), target, first, last)
    return last, value_at(table, revenue, last)
