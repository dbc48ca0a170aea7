"""Bounds that let a search skip a table's segments, and so take about log(knots) steps.

θ is the chance of being served at p2, and d1 and d2 are the demands at p1 and p2. Strategic
customers buy early at valuations above p1 + x, so each knot of the table has its own θ.

Units sold, revenue and units released are each a weighted sum a·d1 + b·θ·d2. With a ≥ b, at a fixed
θ, the sum rises with d1, so a line above the demand curve bounds it. A *span* is 2, 4, 8, …
segments that start at a multiple of that length. Its line is its chord, raised by an *offset* until
no knot lies above it.

The bounds only rule segments out. The others are solved as usual, so results keep their bits.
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

_MARGIN = 1e-12  # This relative margin is far above the rounding error of a bound.


class WeightedSum(NamedTuple):
    """The weights of a·d1 + b·θ·d2, and the prices and customers that it is evaluated for."""

    a: float
    b: float
    row: Row
    p1: float  # the price as charged, whereas those in `row` may be net of salvage
    markdown: float
    gamma: float
    impatience: float


def chord_offsets(prices: Floats, quantities: Floats) -> Floats:
    """Return how far each span's chord must be raised, indexed by the knot in its middle."""
    offsets, size = np.zeros(len(prices)), 2
    while size < len(prices):
        end = (len(prices) - 1) // size * size
        chords = np.interp(prices[:end], prices[: end + 1 : size], quantities[: end + 1 : size])
        offsets[size // 2 : end : size] = (quantities[:end] - chords).reshape(-1, size).max(axis=1)
        size *= 2
    return offsets


@inline
def _is_plain(total: WeightedSum) -> bool:
    """Return whether the customers are risk-neutral and patient, so that θ = x/(x + Δ)."""
    return total.gamma == 1.0 and total.impatience == 0.0


@inline
def _at_knot(
    table: "Piecewise", total: WeightedSum, knot: int, offset: float
) -> tuple[float, float]:
    """Return x and d1 at a knot whose quantity is raised by an offset."""
    i, row = np.uintp(knot), total.row
    early = row.alpha * row.demand1 + (1.0 - row.alpha) * (table.quantities[i] + offset)
    return table.prices[i] - total.p1, early


@inline
def _may_reach(table: "Piecewise", total: WeightedSum, level: float, first: int, size: int) -> bool:
    """Return False if the sum is certain to stay below the level on a span of `size` segments."""
    offset = table.offsets[np.uintp(first + (size >> 1))] if size > 1 else 0.0
    x0, early0 = _at_knot(table, total, first, offset)
    x1, early1 = _at_knot(table, total, first + size, offset)
    a, b, markdown, demand2 = total.a, total.b, total.markdown, total.row.demand2
    if _is_plain(total):  # Here (sum − level)·(x + Δ) is a concave quadratic in x.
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
    """Return the first segment from `first` on where the sum may reach the level, or `stop`.

    The segment `first` must lie above p1.
    """
    level -= _MARGIN * (level + total.b * total.row.demand2)
    size = first & -first  # The lowest bit is the length of the longest span that starts here.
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
    """Return the weighted sum at a knot."""
    x, early = _at_knot(table, total, knot, 0.0)
    theta = x / (x + total.markdown) if _is_plain(total) else theta_at(total, x)
    return total.a * early + total.b * theta * (total.row.demand2 - early)


@inline
def next_candidate(
    table: "Piecewise", total: WeightedSum, best: float, first: int, stop: int
) -> tuple[int, float]:
    """Return the next segment where the sum may match `best`, and the best value known by then.

    On a rising curve every segment beats those before it, and none could be skipped. So this first
    raises `best` to a local maximum among the knots ahead, with steps that double and then halve.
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
    """Return a segment before which sales stay under the target, and the revenue at its start."""
    if target < math.inf:
        last = next_segment(table, WeightedSum(1.0, 1.0, *revenue[2:]), target, first, last)
    return last, value_at(table, revenue, last)
