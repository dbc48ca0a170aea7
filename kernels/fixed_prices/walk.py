"""A walk along a curve's stretches as θ rises, which brackets each capacity's crossing.

It only moves forward, so one walk serves a row of ascending capacities. Every point that it passes
is attainable, and it remembers the best.
"""

import math
from typing import NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, decay, log
from gridclear.kernels.demand.chord_bounds import WeightedSum, next_candidate, plan_skip
from gridclear.kernels.demand.families import (
    KernelCurve,
    by_form,
    first_segment,
    get_segment,
    make_row,
)
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.fixed_prices.segments import (
    Node,
    Segment,
    curvature_ratio,
    early_at,
    find_peak,
    loss_ratio,
    sales_at,
)
from gridclear.kernels.jit import inline
from gridclear.kernels.policies import better_point, revenue_at, theta_at
from gridclear.kernels.records import Index, Point, Row, Rows

_FAR = 16  # knots that take as long to walk as to leap


class Walk(NamedTuple):
    row: Row  # its prices are net of salvage
    p1: float  # as charged
    last_x: float  # where θ is 1
    number: int
    segment: Segment
    left: Node
    right: Node
    best: Point  # up to `left`
    peak: Point  # within the stretch


@inline
def net_row(curve: KernelCurve, rows: Rows, i: Index) -> Row:
    """Salvage moves both prices down, and leaves the quantities as they are."""
    row, salvage = make_row(curve, rows.p1[i], rows.p2[i], rows.alpha[i]), rows.salvage[i]
    p1, p2 = row.p1 - salvage, row.p2 - salvage
    p2 = p2 if abs(p2) > ROUNDING * salvage else 0.0  # θ̄ jumps where p2 falls below salvage
    return Row(p1, p2, row.alpha, row.demand1, row.demand2, row.slack1, row.slack2)


@inline
def init_walk(curve: KernelCurve, rows: Rows, i: Index) -> Walk:
    """A walk that is about to enter its first stretch."""
    row, p1, markdown = net_row(curve, rows, i), rows.p1[i], rows.p1[i] - rows.p2[i]
    gamma, impatience = 1.0 - rows.risk_aversion[i], -log(rows.patience[i])
    phi, one_minus_phi = decay(impatience / gamma)
    empty = Segment(markdown, gamma, impatience, row.demand2, 0.0, row.demand1, row.demand1, 0.0)
    origin, point = Node(0.0, 0.0, row.demand1), Point(0.0, row.demand1)
    before_first = first_segment(curve, p1) - 1
    return Walk(
        row, p1, markdown * phi / one_minus_phi, before_first, empty, origin, origin, point, point
    )


@inline
def weighted_sum(walk: Walk, a: float, b: float) -> WeightedSum:
    segment = walk.segment
    return WeightedSum(a, b, walk.row, walk.p1, segment.markdown, segment.gamma, segment.impatience)


@inline
def end_of(curve: KernelCurve, walk: Walk, number: int) -> Node:
    """The knot that ends a segment, as if θ could pass 1."""
    row = walk.row
    price, quantity, _ = get_segment(curve, number, row.demand1)
    early = row.alpha * row.demand1 + (1.0 - row.alpha) * quantity
    return Node(price - walk.p1, theta_at(walk.segment, price - walk.p1), early)


@inline
def last_segment(curve: KernelCurve, walk: Walk) -> int:
    """The one on which θ reaches 1."""
    return first_segment(curve, walk.p1 + walk.last_x)


@inline
def make_segment(curve: KernelCurve, walk: Walk, left: Node, number: int) -> tuple[Segment, Node]:
    """A segment's stretch, and the knot at its end."""
    old, end = walk.segment, end_of(curve, walk, number)
    descent = (1.0 - walk.row.alpha) * get_segment(curve, number, walk.row.demand1)[2]
    return Segment(*old[:4], left.x, left.early, end.early, descent), end


@inline
def move_to_segment(curve: KernelCurve, walk: Walk, number: int) -> Walk:
    """The walk on a later segment. It learns nothing of the points that it passes."""
    left = walk.right if number == walk.number + 1 else end_of(curve, walk, number - 1)
    segment, right = make_segment(curve, walk, left, number)
    if right.x >= walk.last_x:
        right = Node(walk.last_x, 1.0, early_at(curve, segment, walk.last_x)[0])
    return Walk(walk.row, walk.p1, walk.last_x, number, segment, left, right, walk.best, walk.peak)


@inline
def _may_peak(curve: KernelCurve, segment: Segment, k: float, left: Node, right: Node) -> bool:
    """False if a straight stretch certainly has no peak. It spares most searches."""
    descent = segment.descent
    if descent == 0.0 or loss_ratio(segment, k, left, descent) >= 1.0:
        return False
    if curvature_ratio(curve, segment, left, descent) >= 1.0:
        return False
    ends_rising = loss_ratio(segment, k, right, descent) < 1.0
    return not (ends_rising and curvature_ratio(curve, segment, right, descent) < 1.0)


@inline
def _enter_table_segment(curve: Piecewise, walk: Walk, number: int) -> Walk:
    """Into the stretch on a later segment, and find its peak."""
    walk = move_to_segment(curve, walk, number)
    row, segment, left, right = walk.row, walk.segment, walk.left, walk.right
    best = better_point(row, best_within(walk), Point(left.theta, left.early))
    peak, k = best, segment.markdown / row.p2
    may_win = revenue_at(row, Point(right.theta, left.early)) > revenue_at(row, best)
    if may_win and _may_peak(curve, segment, k, left, right):
        found = find_peak(curve, segment, k, right.x)
        peak = Point(found.theta, found.early)
    return Walk(row, walk.p1, walk.last_x, number, segment, left, right, best, peak)


# A closed form's one peak is known before its walk starts.
enter_segment = by_form(move_to_segment, _enter_table_segment)


@inline
def _sales_peak_or_end(curve: KernelCurve, walk: Walk, target: float) -> Node:
    """Where the stretch's sales peak, if they do and could reach the target. Otherwise its end."""
    segment, left, right = walk.segment, walk.left, walk.right
    may_reach = sales_at(segment, Node(0.0, right.theta, left.early)) >= target
    if may_reach and _may_peak(curve, segment, 0.0, left, right):
        peak = find_peak(curve, segment, 0.0, right.x)
        return peak if sales_at(segment, peak) >= target else right
    return right


@inline
def _plan_table_skip(curve: Piecewise, walk: Walk, target: float) -> tuple[int, float]:
    """Up to which segment to leap, and the revenue that a segment must be able to match."""
    if get_segment(curve, walk.number + 2 * _FAR, 0.0)[0] == math.inf:
        return 0, 0.0
    ahead = end_of(curve, walk, walk.number + _FAR)
    if ahead.x >= walk.last_x or sales_at(walk.segment, ahead) >= target:
        return 0, 0.0
    revenue, last = weighted_sum(walk, walk.row.p1, walk.row.p2), last_segment(curve, walk) - 1
    stop, incumbent = plan_skip(curve, revenue, target, walk.number + 1, last)
    return stop, max(incumbent, revenue_at(walk.row, best_within(walk)))


@inline
def _enter_next(curve: Piecewise, walk: Walk, stop: int, incumbent: float) -> tuple[Walk, float]:
    number = walk.number + 1
    if number < stop:
        revenue = weighted_sum(walk, walk.row.p1, walk.row.p2)
        number, incumbent = next_candidate(curve, revenue, incumbent, number, stop)
    return enter_segment(curve, walk, number), incumbent


@inline
def _walk_closed_form_to(curve: KernelCurve, walk: Walk, target: float) -> tuple[Walk, Node]:
    """Sales never fall on a convex curve, so only the end of each stretch needs a look."""
    while not (sales_at(walk.segment, walk.right) >= target or walk.right.x >= walk.last_x):
        walk = move_to_segment(curve, walk, walk.number + 1)
    return walk, walk.right


@inline
def _walk_table_to(curve: Piecewise, walk: Walk, target: float) -> tuple[Walk, Node]:
    stop, incumbent = -1, 0.0
    while True:
        upper = _sales_peak_or_end(curve, walk, target)
        if sales_at(walk.segment, upper) >= target or walk.right.x >= walk.last_x:
            return walk, upper
        if stop < 0:
            stop, incumbent = _plan_table_skip(curve, walk, target)
        walk, incumbent = _enter_next(curve, walk, stop, incumbent)


# The stretch where sales first reach the target, and a point that brackets that crossing.
walk_to = by_form(_walk_closed_form_to, _walk_table_to)


@inline
def best_within(walk: Walk) -> Point:
    return better_point(walk.row, walk.best, walk.peak)


@inline
def _best_of_closed_form(curve: KernelCurve, walk: Walk) -> Point:
    return best_within(walk)


@inline
def _best_of_table(curve: Piecewise, walk: Walk) -> Point:
    row, (stop, incumbent) = walk.row, _plan_table_skip(curve, walk, math.inf)
    while walk.right.x < walk.last_x:
        if revenue_at(row, Point(1.0, walk.right.early)) <= revenue_at(row, walk.best):
            break  # nothing further on can win
        walk, incumbent = _enter_next(curve, walk, stop, incumbent)
    return best_within(walk)


# The best point below θ = 1, for ample capacity.
best_overall = by_form(_best_of_closed_form, _best_of_table)
