"""A walk along a curve's stretches as θ rises, which brackets each capacity's crossing.

It only moves forward, so one walk serves a row of ascending capacities. Every point that it passes
is attainable, and it remembers the best.
"""

from typing import Any, NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, decay, log
from gridclear.kernels.families import Curve, first_segment, is_closed_form, make_row, segment
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import revenue_at
from gridclear.kernels.records import Point, Row, Rows
from gridclear.kernels.stretches import (
    Node,
    Stretch,
    bend_ratio,
    early_at,
    find_peak,
    loss_ratio,
    sales_at,
    theta_at,
)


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
def net_row(curve: Curve, rows: Rows, i: int) -> Row:
    """Salvage moves both prices down, and leaves the quantities as they are."""
    row, salvage = make_row(curve, rows.p1[i], rows.p2[i], rows.alpha[i]), rows.salvage[i]
    p1, p2 = row.p1 - salvage, row.p2 - salvage
    p2 = p2 if abs(p2) > ROUNDING * salvage else 0.0  # θ̄ jumps where p2 falls below salvage
    return Row(p1, p2, row.alpha, row.demand1, row.demand2, row.slack1, row.slack2)


@inline
def setting_out(curve: Curve, rows: Rows, i: Any) -> Walk:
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
def next_stretch(curve: Curve, walk: Walk) -> tuple[Stretch, float]:
    """The stretch that follows, and the x at which its segment ends."""
    row, old = walk.row, walk.stretch
    price, quantity, descent = segment(curve, walk.segment + 1, row.demand1)
    stretch = Stretch(
        old.markdown,
        old.gamma,
        old.impatience,
        old.demand2,
        walk.right.x,
        walk.right.early,
        row.alpha * row.demand1 + (1.0 - row.alpha) * quantity,
        (1.0 - row.alpha) * descent,
    )
    return stretch, price - walk.p1


@inline
def _may_peak(curve: Curve, stretch: Stretch, k: float, left: Node, right: Node) -> bool:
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


@routine
def step_on(curve: Curve, walk: Walk) -> Walk:
    """Into the next stretch. A closed form's one peak is already known, and stays."""
    row, left = walk.row, walk.right
    stretch, end = next_stretch(curve, walk)
    if end < walk.last_x:
        right = Node(end, theta_at(stretch, end), stretch.last_early)
    else:
        right = Node(walk.last_x, 1.0, early_at(curve, stretch, walk.last_x)[0])

    best, peak = walk.best, walk.peak
    if not is_closed_form(curve):
        best = _better(row, best_within(walk), Point(left.theta, left.early))
        peak, k = best, stretch.markdown / row.p2
        may_win = revenue_at(row, Point(right.theta, left.early)) > revenue_at(row, best)
        if may_win and _may_peak(curve, stretch, k, left, right):
            summit = find_peak(curve, stretch, k, right.x)
            peak = Point(summit.theta, summit.early)
    return Walk(row, walk.p1, walk.last_x, walk.segment + 1, stretch, left, right, best, peak)


@inline
def _highest_before_falling(curve: Curve, walk: Walk, target: float) -> Node:
    """Where the stretch's sales peak, if they do and could reach the target. Otherwise its end."""
    stretch, left, right = walk.stretch, walk.left, walk.right
    if is_closed_form(curve):  # on a convex curve they never fall
        return right
    may_reach = sales_at(stretch, Node(0.0, right.theta, left.early)) >= target
    if may_reach and _may_peak(curve, stretch, 0.0, left, right):
        top = find_peak(curve, stretch, 0.0, right.x)
        return top if sales_at(stretch, top) >= target else right
    return right


@inline
def walk_to(curve: Curve, walk: Walk, target: float) -> tuple[Walk, Node]:
    """The stretch where sales first reach the target, and a point that brackets that crossing."""
    while True:
        past = _highest_before_falling(curve, walk, target)
        if sales_at(walk.stretch, past) >= target or walk.right.x >= walk.last_x:
            return walk, past
        walk = step_on(curve, walk)


@inline
def best_within(walk: Walk) -> Point:
    return _better(walk.row, walk.best, walk.peak)


@inline
def best_of_all(curve: Curve, walk: Walk) -> Point:
    """The best point below θ = 1, for ample capacity."""
    row = walk.row
    while not is_closed_form(curve) and walk.right.x < walk.last_x:
        if revenue_at(row, Point(1.0, walk.right.early)) <= revenue_at(row, walk.best):
            break  # nothing further on can win
        walk = step_on(curve, walk)
    return best_within(walk)
