"""A walk along a curve's segments as θ rises, which brackets each capacity's crossing.

θ is the chance of being served at p2. Strategic customers buy early at valuations above p1 + x, and
x rises with θ. The *crossing* is where sales first reach a capacity, and a *peak* is a local
maximum of revenue. Peaks are found only on a *table* of knots; one_segment.py has the others.

The walk only moves forward, so it serves all of a row's ascending capacities. Every point that it
passes is attainable, and it remembers the one that earns most.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import bits_of, decay, float_of, log
from gridclear.kernels.demand.chord_bounds import WeightedSum, next_candidate, plan_skip
from gridclear.kernels.demand.families import KernelCurve, first_segment, get_segment, make_row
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
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import better_point, net_of_salvage, revenue_at, theta_at
from gridclear.kernels.records import Index, Point, Row, Rows, span

_FAR = 16  # Skipping pays only over more knots than this.
_STRIDE = 128


class Walk(NamedTuple):
    """The state of a walk for one row."""

    row: Row  # Its prices are net of salvage.
    p1: float  # the price as charged
    last_x: float  # x at θ = 1
    number: int  # the number of the current segment, whose ends are `left` and `right`
    segment: Segment
    left: Node
    right: Node
    best: Point  # the best point up to `left`
    peak: Point  # the peak within the segment


@inline
def init_walk(curve: KernelCurve, rows: Rows, i: Index) -> Walk:
    """Return a row's walk at θ = 0, placed just before the segment that holds p1."""
    row = make_row(curve, rows.p1[i], rows.p2[i], rows.alpha[i])
    return walk_of_row(curve, net_of_salvage(row, rows.salvage[i]), rows, i)


@inline
def walk_of_row(curve: KernelCurve, row: Row, rows: Rows, i: Index) -> Walk:
    """Do `init_walk`, given the row with its prices net of salvage."""
    p1, markdown = rows.p1[i], rows.p1[i] - rows.p2[i]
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
    """Return the description of a·d1 + b·θ·d2 that chord_bounds.py needs to skip segments."""
    segment = walk.segment
    return WeightedSum(a, b, walk.row, walk.p1, segment.markdown, segment.gamma, segment.impatience)


@inline
def end_of(curve: KernelCurve, walk: Walk, number: int) -> Node:
    """Return the point at the end of a segment, even if that is beyond `last_x`."""
    row = walk.row
    price, quantity, _ = get_segment(curve, number, row.demand1)
    early = row.alpha * row.demand1 + (1.0 - row.alpha) * quantity
    return Node(price - walk.p1, theta_at(walk.segment, price - walk.p1), early)


@inline
def last_segment(curve: KernelCurve, walk: Walk) -> int:
    """Return the number of the segment on which θ reaches 1."""
    return first_segment(curve, walk.p1 + walk.last_x)


@inline
def make_segment(curve: KernelCurve, walk: Walk, left: Node, number: int) -> tuple[Segment, Node]:
    """Return the segment with this number, which starts at `left`, and the point at its end."""
    old, end = walk.segment, end_of(curve, walk, number)
    descent = (1.0 - walk.row.alpha) * get_segment(curve, number, walk.row.demand1).descent
    segment = Segment(
        markdown=old.markdown,
        gamma=old.gamma,
        impatience=old.impatience,
        demand2=old.demand2,
        start=left.x,
        first_early=left.early,
        last_early=end.early,
        descent=descent,
    )
    return segment, end


@inline
def move_to_segment(curve: KernelCurve, walk: Walk, number: int) -> Walk:
    """Return the walk on a later segment, without updating its best point or its peak."""
    left = walk.right if number == walk.number + 1 else end_of(curve, walk, number - 1)
    segment, right = make_segment(curve, walk, left, number)
    if right.x >= walk.last_x:
        right = Node(walk.last_x, 1.0, early_at(curve, segment, walk.last_x)[0])
    return Walk(walk.row, walk.p1, walk.last_x, number, segment, left, right, walk.best, walk.peak)


@inline
def _may_peak(curve: KernelCurve, segment: Segment, k: float, left: Node, right: Node) -> bool:
    """Return False if a straight segment certainly has no peak. This spares most searches.

    With k = 0 the peak is that of sales, and with k = (p1 − p2)/p2 that of revenue.
    """
    descent = segment.descent
    if descent == 0.0 or loss_ratio(segment, k, left, descent) >= 1.0:
        return False
    if curvature_ratio(curve, segment, left, descent) >= 1.0:
        return False
    ends_rising = loss_ratio(segment, k, right, descent) < 1.0
    return not (ends_rising and curvature_ratio(curve, segment, right, descent) < 1.0)


@inline
def enter_segment(curve: Piecewise, walk: Walk, number: int) -> Walk:
    """Return the walk on a later segment of a table, with its best point and peak updated."""
    walk = move_to_segment(curve, walk, number)
    row, segment, left, right = walk.row, walk.segment, walk.left, walk.right
    best = better_point(row, best_within(walk), Point(left.theta, left.early))
    peak, k = best, segment.markdown / row.p2
    may_win = revenue_at(row, Point(right.theta, left.early)) > revenue_at(row, best)
    if may_win and _may_peak(curve, segment, k, left, right):
        found = find_peak(curve, segment, k, right.x)
        peak = Point(found.theta, found.early)
    return Walk(row, walk.p1, walk.last_x, number, segment, left, right, best, peak)


@inline
def _sales_peak_or_end(curve: KernelCurve, walk: Walk, target: float) -> Node:
    """Return the peak of sales on the segment if it reaches the target, or else the segment's end.

    Sales can rise above a capacity and fall back within one segment.
    """
    segment, left, right = walk.segment, walk.left, walk.right
    may_reach = sales_at(segment, Node(0.0, right.theta, left.early)) >= target
    if may_reach and _may_peak(curve, segment, 0.0, left, right):
        peak = find_peak(curve, segment, 0.0, right.x)
        return peak if sales_at(segment, peak) >= target else right
    return right


@inline
def _plan_table_skip(curve: Piecewise, walk: Walk, target: float) -> tuple[int, float]:
    """Return the segment up to which the walk may skip, and the revenue that a segment must match.

    Both are 0 if the rest of the walk is too short for skipping to pay.
    """
    if get_segment(curve, walk.number + 2 * _FAR, 0.0).price == math.inf:
        return 0, 0.0
    ahead = end_of(curve, walk, walk.number + _FAR)
    if ahead.x >= walk.last_x or sales_at(walk.segment, ahead) >= target:
        return 0, 0.0
    revenue, last = weighted_sum(walk, walk.row.p1, walk.row.p2), last_segment(curve, walk) - 1
    stop, incumbent = plan_skip(curve, revenue, target, walk.number + 1, last)
    return stop, max(incumbent, revenue_at(walk.row, best_within(walk)))


@inline
def _enter_next(curve: Piecewise, walk: Walk, stop: int, incumbent: float) -> tuple[Walk, float]:
    """Move to the next segment, skipping those before `stop` that cannot match `incumbent`.

    It returns the walk, and the new `incumbent`, which is the best revenue known.
    """
    number = walk.number + 1
    if number < stop and incumbent == math.inf:
        number = stop
    elif number < stop:
        revenue = weighted_sum(walk, walk.row.p1, walk.row.p2)
        number, incumbent = next_candidate(curve, revenue, incumbent, number, stop)
    return enter_segment(curve, walk, number), incumbent


@inline
def _rises(
    curve: Piecewise, walk: Walk, k: float, left: Node, right: Node, first: int, stop: int
) -> bool:
    """Return True if revenue, or with k = 0 sales, certainly rise from `left` to `right`.

    On the way θ/x falls and d2 rises. So the loss ratio is at most what the steepest segment gives
    with the worse end's value of each term.
    """
    row, segment, steepest = walk.row, walk.segment, np.int64(0)
    for i in span(first, stop):
        steepest = max(steepest, bits_of(abs(curve.descents[i])))
    loss = (1.0 - left.theta + k) * (1.0 - row.alpha) * float_of(steepest)
    gain = segment.gamma * right.theta * segment.markdown * (row.demand2 - left.early)
    return loss * right.x * (right.x + segment.markdown) < gain


@routine
def _guess_stop(curve: Piecewise, walk: Walk, target: float) -> int:
    """Return a segment just short of the crossing, or 0 unless sales certainly rise up to it.

    Two secant steps are usually enough on a smooth curve, and cost less than its bounds.
    """
    earlier, later, stop, end = walk.left, walk.right, 0, walk.right
    for _ in range(2):
        low, high = sales_at(walk.segment, earlier), sales_at(walk.segment, later)
        x = later.x + (target - high) * (later.x - earlier.x) / (high - low)
        number = first_segment(curve, walk.p1 + x) if walk.right.x < x < walk.last_x else 0
        if not walk.number + 1 < number < len(curve.prices) - 1:
            break
        earlier, later = later, end_of(curve, walk, number - 1)
        if sales_at(walk.segment, later) < target:
            stop, end = number, later
    return stop if _rises(curve, walk, 0.0, walk.right, end, walk.number + 1, stop) else 0


@inline
def walk_to(curve: Piecewise, walk: Walk, target: float, ceiling: float) -> tuple[Walk, Node]:
    """Walk to the segment where sales first reach a target. They can fall as well as rise.

    It returns the walk, and the upper end of a bracket around that crossing. No point earns more
    than `ceiling`, so once the walk has reached that it looks for no other peak.
    """
    stop, incumbent = -1, 0.0
    while True:
        upper = _sales_peak_or_end(curve, walk, target)
        if not (sales_at(walk.segment, upper) < target and walk.right.x < walk.last_x):  # NaN too.
            return walk, upper
        is_settled = revenue_at(walk.row, best_within(walk)) >= ceiling
        if stop < 0 and is_settled:
            stop = _guess_stop(curve, walk, target) or -1
        if stop < 0:
            stop, incumbent = _plan_table_skip(curve, walk, target)
        walk, incumbent = _enter_next(curve, walk, stop, math.inf if is_settled else incumbent)


@inline
def best_within(walk: Walk) -> Point:
    """Return the best point up to the current segment, or that segment's peak if it earns more."""
    return better_point(walk.row, walk.best, walk.peak)


@routine
def best_overall(curve: Piecewise, walk: Walk) -> Point:
    """Return the best point below θ = 1, by walking the rest of a table."""
    row, (stop, incumbent) = walk.row, _plan_table_skip(curve, walk, math.inf)
    while walk.right.x < walk.last_x:
        if revenue_at(row, Point(1.0, walk.right.early)) <= revenue_at(row, walk.best):
            break  # No later point can earn more.
        walk, incumbent = _enter_next(curve, walk, stop, incumbent)
    return best_within(walk)


@routine
def count_rising_segments(curve: Piecewise, start: Walk) -> int:
    """Return over how many segments from θ = 0 revenue, and so sales, certainly rise."""
    k, left = start.segment.markdown / start.row.p2, start.left
    number, stride = start.number + 1, _STRIDE
    last = min(last_segment(curve, start), len(curve.prices) - 1)
    while stride >= _STRIDE // 16:
        right = end_of(curve, start, number + stride - 1)
        if number + stride <= last and _rises(
            curve, start, k, left, right, number, number + stride
        ):
            left, number = right, number + stride
        else:
            stride //= 2
    return number - (start.number + 1)
