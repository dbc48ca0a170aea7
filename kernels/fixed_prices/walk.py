"""A walk along a curve's stretches as θ rises, which brackets each capacity's crossing.

It only moves forward, so one walk serves a row of ascending capacities. Every point that it passes
is attainable, and it remembers the best.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, decay, log
from gridclear.kernels.demand.chord_bounds import Sum, next_contender, plan_leaps
from gridclear.kernels.demand.families import KernelCurve, by_form, first_segment, make_row, segment
from gridclear.kernels.fixed_prices.segments import (
    Node,
    Stretch,
    bend_ratio,
    early_at,
    find_peak,
    loss_ratio,
    sales_at,
)
from gridclear.kernels.jit import inline
from gridclear.kernels.policies import revenue_at, theta_at
from gridclear.kernels.records import Point, Row, Rows

_FAR = 16  # knots that take as long to walk as to leap


class Walk(NamedTuple):
    row: Row  # its prices are net of salvage
    p1: float  # as charged
    last_x: float  # where θ is 1
    segment: int
    stretch: Stretch
    left: Node
    right: Node
    best: Point  # up to `left`
    peak: Point  # within the stretch


@inline
def net_row(curve: KernelCurve, rows: Rows, i: int) -> Row:
    """Salvage moves both prices down, and leaves the quantities as they are."""
    row, salvage = make_row(curve, rows.p1[i], rows.p2[i], rows.alpha[i]), rows.salvage[i]
    p1, p2 = row.p1 - salvage, row.p2 - salvage
    p2 = p2 if abs(p2) > ROUNDING * salvage else 0.0  # θ̄ jumps where p2 falls below salvage
    return Row(p1, p2, row.alpha, row.demand1, row.demand2, row.slack1, row.slack2)


@inline
def setting_out(curve: KernelCurve, rows: Rows, i: Any) -> Walk:
    """A walk that is about to enter its first stretch."""
    row, p1, markdown = net_row(curve, rows, i), rows.p1[i], rows.p1[i] - rows.p2[i]
    gamma, impatience = 1.0 - rows.risk_aversion[i], -log(rows.patience[i])
    chance, rest = decay(impatience / gamma)
    nowhere = Stretch(markdown, gamma, impatience, row.demand2, 0.0, row.demand1, row.demand1, 0.0)
    origin, point = Node(0.0, 0.0, row.demand1), Point(0.0, row.demand1)
    before_first = first_segment(curve, p1) - 1
    return Walk(
        row, p1, markdown * chance / rest, before_first, nowhere, origin, origin, point, point
    )


@inline
def sum_of(walk: Walk, a: float, b: float) -> Sum:
    stretch = walk.stretch
    return Sum(a, b, walk.row, walk.p1, stretch.markdown, stretch.gamma, stretch.impatience)


@inline
def end_of(curve: KernelCurve, walk: Walk, number: int) -> Node:
    """The knot that ends a segment, as if θ could pass 1."""
    row = walk.row
    price, quantity, _ = segment(curve, number, row.demand1)
    early = row.alpha * row.demand1 + (1.0 - row.alpha) * quantity
    return Node(price - walk.p1, theta_at(walk.stretch, price - walk.p1), early)


@inline
def last_segment(curve: KernelCurve, walk: Walk) -> int:
    """The one on which θ reaches 1."""
    return first_segment(curve, walk.p1 + walk.last_x)


@inline
def stretch_from(curve: KernelCurve, walk: Walk, left: Node, number: int) -> tuple[Stretch, Node]:
    """A segment's stretch, and the knot at its end."""
    old, end = walk.stretch, end_of(curve, walk, number)
    descent = (1.0 - walk.row.alpha) * segment(curve, number, walk.row.demand1)[2]
    return Stretch(*old[:4], left.x, left.early, end.early, descent), end


@inline
def on_segment(curve: KernelCurve, walk: Walk, number: int) -> Walk:
    """The walk on a later segment. It learns nothing of the points that it passes."""
    left = walk.right if number == walk.segment + 1 else end_of(curve, walk, number - 1)
    stretch, right = stretch_from(curve, walk, left, number)
    if right.x >= walk.last_x:
        right = Node(walk.last_x, 1.0, early_at(curve, stretch, walk.last_x)[0])
    return Walk(walk.row, walk.p1, walk.last_x, number, stretch, left, right, walk.best, walk.peak)


@inline
def _may_peak(curve: KernelCurve, stretch: Stretch, k: float, left: Node, right: Node) -> bool:
    """False if a straight stretch certainly has no peak. It spares most searches."""
    descent = stretch.descent
    if descent == 0.0 or loss_ratio(stretch, k, left, descent) >= 1.0:
        return False
    if bend_ratio(curve, stretch, left, descent) >= 1.0:
        return False
    ends_rising = loss_ratio(stretch, k, right, descent) < 1.0
    return not (ends_rising and bend_ratio(curve, stretch, right, descent) < 1.0)


@inline
def _better(row: Row, best: Point, candidate: Point) -> Point:
    return candidate if revenue_at(row, candidate) > revenue_at(row, best) else best


@inline
def _step_on_table(curve: KernelCurve, walk: Walk, number: int) -> Walk:
    """Into the stretch on a later segment, and find its peak."""
    walk = on_segment(curve, walk, number)
    row, stretch, left, right = walk.row, walk.stretch, walk.left, walk.right
    best = _better(row, best_within(walk), Point(left.theta, left.early))
    peak, k = best, stretch.markdown / row.p2
    may_win = revenue_at(row, Point(right.theta, left.early)) > revenue_at(row, best)
    if may_win and _may_peak(curve, stretch, k, left, right):
        summit = find_peak(curve, stretch, k, right.x)
        peak = Point(summit.theta, summit.early)
    return Walk(row, walk.p1, walk.last_x, number, stretch, left, right, best, peak)


# A closed form's one peak is known before its walk starts.
step_on = by_form(on_segment, _step_on_table)


@inline
def _highest_before_falling(curve: KernelCurve, walk: Walk, target: float) -> Node:
    """Where the stretch's sales peak, if they do and could reach the target. Otherwise its end."""
    stretch, left, right = walk.stretch, walk.left, walk.right
    may_reach = sales_at(stretch, Node(0.0, right.theta, left.early)) >= target
    if may_reach and _may_peak(curve, stretch, 0.0, left, right):
        top = find_peak(curve, stretch, 0.0, right.x)
        return top if sales_at(stretch, top) >= target else right
    return right


@inline
def _plan(curve: KernelCurve, walk: Walk, target: float) -> tuple[int, float]:
    """Up to which segment to leap, and the revenue that a segment must be able to match."""
    if segment(curve, walk.segment + 2 * _FAR, 0.0)[0] == math.inf:
        return 0, 0.0
    ahead = end_of(curve, walk, walk.segment + _FAR)
    if ahead.x >= walk.last_x or sales_at(walk.stretch, ahead) >= target:
        return 0, 0.0
    revenue, last = sum_of(walk, walk.row.p1, walk.row.p2), last_segment(curve, walk) - 1
    stop, bar = plan_leaps(curve, revenue, target, walk.segment + 1, last)
    return stop, max(bar, revenue_at(walk.row, best_within(walk)))


@inline
def _go_on(curve: KernelCurve, walk: Walk, stop: int, bar: float) -> tuple[Walk, float]:
    number = walk.segment + 1
    if number < stop:
        revenue = sum_of(walk, walk.row.p1, walk.row.p2)
        number, bar = next_contender(curve, revenue, bar, number, stop)
    return step_on(curve, walk, number), bar


@inline
def _walk_closed_form_to(curve: KernelCurve, walk: Walk, target: float) -> tuple[Walk, Node]:
    """Sales never fall on a convex curve, so only the end of each stretch needs a look."""
    while not (sales_at(walk.stretch, walk.right) >= target or walk.right.x >= walk.last_x):
        walk = on_segment(curve, walk, walk.segment + 1)
    return walk, walk.right


@inline
def _walk_table_to(curve: KernelCurve, walk: Walk, target: float) -> tuple[Walk, Node]:
    stop, bar = -1, 0.0
    while True:
        past = _highest_before_falling(curve, walk, target)
        if sales_at(walk.stretch, past) >= target or walk.right.x >= walk.last_x:
            return walk, past
        if stop < 0:
            stop, bar = _plan(curve, walk, target)
        walk, bar = _go_on(curve, walk, stop, bar)


# The stretch where sales first reach the target, and a point that brackets that crossing.
walk_to = by_form(_walk_closed_form_to, _walk_table_to)


@inline
def best_within(walk: Walk) -> Point:
    return _better(walk.row, walk.best, walk.peak)


@inline
def _best_of_closed_form(curve: KernelCurve, walk: Walk) -> Point:
    return best_within(walk)


@inline
def _best_of_table(curve: KernelCurve, walk: Walk) -> Point:
    row, (stop, bar) = walk.row, _plan(curve, walk, math.inf)
    while walk.right.x < walk.last_x:
        if revenue_at(row, Point(1.0, walk.right.early)) <= revenue_at(row, walk.best):
            break  # nothing further on can win
        walk, bar = _go_on(curve, walk, stop, bar)
    return best_within(walk)


# The best point below θ = 1, for ample capacity.
best_of_all = by_form(_best_of_closed_form, _best_of_table)
