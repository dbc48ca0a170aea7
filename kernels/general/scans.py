"""Reading a row's nodes, to give each capacity a bracket around θ̄ and the best peak before it.

In a market of known size one scan from θ = 0 serves all capacities. In a random one the revenue
depends on the capacity c, so each needs its own, unless it can be proved to have no peak.

The proof is for a *monotone* row, in which d1 never rises with θ, sales never fall, and d1 + d2 is
constant. ln N has a log-concave density, so ln G(d) is concave in ln(d/c). As c rises, θ̄ therefore
never falls, and the revenue at one θ never gains on that at a lower θ. So:

- if revenue rises all the way to θ̄ at one capacity, it does at every smaller one;
- if no θ up to some point earns more than θ = 0 at one capacity, none does at any larger one;
- a θ that beats a lower one with unlimited stock does so at every capacity.
"""

import math
from typing import Any

import numpy as np

from gridclear.kernels.arithmetic import larger, smaller
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.general.customers import NODES, ONE, Work
from gridclear.kernels.general.samples import (
    Sample,
    Seller,
    copy_capacity,
    get_sample,
    measure,
    measure_node,
)
from gridclear.kernels.general.searches import FLAT, maximise, set_answer, set_bracket
from gridclear.kernels.jit import inline, inline_ir, routine
from gridclear.kernels.records import Floats, Index, signed, span

_VALLEY_DEPTH = 1.5
_LOOKAHEAD = 2  # A fall or a valley may hide a peak this many nodes away.
_FEWEST_TO_PROVE = 4  # With fewer capacities, the proof costs more than the scans that it saves.


@routine
def _measure_nodes(work: Work, seller: Seller, lane: int, stop: int) -> None:
    """Measure the nodes for a lane, and mark the peaks of revenue or the excess, and the valleys.

    A *valley* is an interval where revenue rises far more slowly than before it and soon after. A
    peak and a trough may then both lie between two nodes nearby. Its right node is marked.
    """
    copy_capacity(work, seller, lane, NODES, stop)
    measure(work, seller, NODES, stop)
    slopes, revenue, excess = work.spare, work.revenue, work.excess
    for i in span(NODES + 1, stop):
        slopes[i] = (revenue[i] - revenue[i - ONE]) / (work.theta[i] - work.theta[i - ONE])
    slopes[NODES], slopes[stop], slopes[stop + 1] = 0.0, 0.0, 0.0
    for i in span(NODES + 1, stop):
        rises = (slopes[i] >= 0.0) & (slopes[i + ONE] < 0.0)
        sells = (excess[i] >= excess[i - ONE]) & (excess[i] > excess[i + ONE])
        work.is_peak[i] = 1.0 if rises | sells else 0.0
        sides = smaller(slopes[i - ONE], larger(slopes[i + ONE], slopes[i + ONE + ONE]))
        work.is_valley[i] = 1.0 if (slopes[i] > 0.0) & (_VALLEY_DEPTH * slopes[i] < sides) else 0.0
    work.is_peak[stop - 1] = work.is_valley[stop] = 0.0
    work.is_valley[NODES - 1] = work.is_valley[NODES] = 0.0


@inline
def _prominence(heights: Floats, i: int) -> float:
    """Return how far a node stands above its lower neighbour if it is a peak, and otherwise 0."""
    before, height, after = heights[i - 1], heights[i], heights[i + 1]
    return height - smaller(before, after) if (height > after) & (height >= before) else 0.0


@inline
def set_peak(work: Work, lane: Index, peak: Sample, valley: float) -> None:
    """Store a lane's best peak, and any θ from which to look for a hidden one before θ̄."""
    work.peak_theta[lane], work.valley[lane] = peak.theta, valley
    work.peak_regular[lane], work.peak_clearance[lane] = peak.regular, peak.clearance


@routine
def scan(
    curve: KernelCurve,
    customers: Any,
    work: Work,
    seller: Seller,
    stop: int,
    lanes: tuple[int, int],
) -> tuple[int, int]:
    """Give each lane of a span a bracket around its first crossing, and the best peak before it.

    The nodes end at `stop`. The lanes' levels ascend, and are above the excess at θ = 0. Return
    the span of the lanes that were given those. It is shorter if only gaps are wanted: earlier
    lanes then have none, and later ones have those of its last.
    """
    (lane, end), first = lanes, lanes[0]
    _measure_nodes(work, seller, lane, stop)
    earlier = peak = Sample(0.0, 0.0, 0.0, -math.inf, -math.inf)  # the two best peaks so far
    level = work.level[lane]
    for position in span(NODES + 1, stop):
        if (work.is_peak[position] == 0.0) & (work.excess[position] <= level):
            continue
        i = signed(position)
        low, top = get_sample(work, i - 1), get_sample(work, i)
        if work.is_peak[i] > 0.0:
            around, prominence = (low.theta, work.theta[i + 1]), _prominence(work.revenue, i)
            found = top
            if prominence > FLAT * top.revenue:
                found = maximise(curve, customers, work, seller, lane, False, around, top)
            if prominence > 0.0 and found.revenue > peak.revenue:
                earlier, peak = peak, found
            if _prominence(work.excess, i) > seller.slack:
                top = maximise(curve, customers, work, seller, lane, True, around, top)
        valleys = work.is_valley
        is_near_valley = valleys[i - 2] + valleys[i - 1] + valleys[i] + valleys[i + 1] > 0.0
        valley = work.theta[max(i - 3, NODES)] if is_near_valley else math.nan
        # Where revenue is rising to new heights, no policy loses, wherever the crossing is.
        has_no_gap = larger(peak.revenue, work.revenue[NODES]) <= low.revenue < top.revenue
        can_skip = (
            seller.wants_only_gaps & has_no_gap & (work.is_peak[i] == 0.0) & (not is_near_valley)
        )
        while lane == first and can_skip and top.excess > level:
            lane = first = lane + 1
            if lane == end:
                return first, end
            level = work.level[np.uintp(lane)]
        while top.excess > level:
            at = np.uintp(lane)
            set_bracket(work, at, low, top)
            is_reached = (peak.theta <= low.theta) | (peak.theta < top.theta) & (
                peak.excess <= level
            )
            set_peak(work, at, peak if is_reached else earlier, valley)
            lane += 1
            if lane == end:
                return first, end
            level = work.level[at + ONE]
    full, end = get_sample(work, stop - 1), lane + 1 if seller.wants_only_gaps else end
    for ample in span(lane, end):
        set_answer(work, ample, full)
        set_peak(work, ample, peak, math.nan)
    return first, end


@inline
def _is_monotone(work: Work, seller: Seller, stop: int) -> bool:
    """Return whether a row is monotone, to within rounding."""
    n_against = 0
    for i in span(NODES + 1, stop):
        change, late = work.early[i] - work.early[i - ONE], work.late
        gain = change + (work.theta[i] * late[i] - work.theta[i - ONE] * late[i - ONE])
        n_against += (change > seller.slack) | (gain < -seller.slack)
    return (n_against == 0) & (seller.total == seller.total)


@inline
def _may_fall(work: Work, i: Index) -> bool:
    """Return whether revenue may fall on the interval that ends at a measured node."""
    return (work.revenue[i] <= work.revenue[i - ONE]) | (work.is_valley[i] > 0.0)


@inline
def _scan_unlimited(work: Work, seller: Seller, stop: int) -> tuple[int, int]:
    """Return the nodes from which revenue with unlimited stock always rises, and is the best yet.

    The second is `stop` if there is none.
    """
    _measure_nodes(work, Seller(*seller[:3], False, *seller[4:]), 0, stop)
    rising = NODES
    for i in span(NODES + 1, stop):
        rising = max(rising, signed(i) if _may_fall(work, i) else NODES)
    ceiling, markdown, best = 0.0, seller.margin1 - seller.margin2, rising
    for i in span(NODES + 1, min(rising + 1 + _LOOKAHEAD, stop)):
        ceiling = larger(ceiling, seller.margin2 * work.excess[i] + markdown * work.early[i - ONE])
    while best < stop and work.revenue[best] < ceiling:
        best += 1
    return rising, best


@inline
def _count_crossed(work: Work, seller: Seller, node: int, lanes: tuple[int, int]) -> int:
    """Return the end of the first lanes, whose θ̄ is before a node."""
    low, high = lanes
    while low < high:
        lane = (low + high) // 2
        has_crossed = measure_node(work, seller, node, lane).excess > work.level[lane]
        low, high = (lane + 1, high) if has_crossed else (low, lane)
    return low


@inline
def _count_rising(work: Work, seller: Seller, stop: int, lanes: tuple[int, int]) -> int:
    """Return the end of the first lanes, in which revenue rises all the way to θ̄."""
    low, high = lanes
    while low < high:
        lane, fall = (low + high) // 2, NODES + 1
        _measure_nodes(work, seller, lane, stop)
        while fall < stop and not _may_fall(work, np.uintp(fall)):
            fall += 1
        rises = fall == stop or work.excess[max(fall - 1 - _LOOKAHEAD, NODES)] > work.level[lane]
        low, high = (lane + 1, high) if rises else (low, lane)
    return low


@inline
def _is_best_at_zero(work: Work, last: int) -> bool:
    """Return whether the measured nodes up to the last have no peak, and none beats θ = 0."""
    n_against = 0
    for i in span(NODES + 1, last + 1):
        n_against += (work.revenue[i] > work.revenue[NODES]) | (work.is_peak[i] > 0.0)
    return n_against == 0


@routine
def _bracket_without_peaks(work: Work, seller: Seller, stop: int, start: int, end: int) -> None:
    """Do what `scan` would for each lane of a monotone row, given that no peak counts."""
    i, no_peak = np.uintp(NODES + 1), Sample(0.0, 0.0, 0.0, 0.0, 0.0)
    for lane in span(start, end):
        high = measure_node(work, seller, i, lane)
        while high.excess <= work.level[lane] and signed(i) < stop - 1:
            i += ONE
            high = measure_node(work, seller, i, lane)
        low = measure_node(work, seller, i - ONE, lane)
        if high.excess <= work.level[lane]:
            set_answer(work, lane, high)
        elif seller.wants_only_gaps and low.revenue > seller.margin1 * work.first_sales[lane]:
            set_answer(work, lane, low)  # There is no gap, wherever the crossing is.
        else:
            set_bracket(work, lane, low, high)
        set_peak(work, lane, no_peak, math.nan)


@inline_ir
def scan_random(
    curve: KernelCurve,
    customers: Any,
    work: Work,
    seller: Seller,
    stop: int,
    lanes: tuple[int, int],
) -> tuple[int, int]:
    """Do as `scan` does, in a random market."""
    (first, end), rising = lanes, 0
    lane, last = lanes  # Only the lanes between these may have a peak.
    can_prove = end - first >= _FEWEST_TO_PROVE and _is_monotone(work, seller, stop)
    if can_prove:
        rising, best = _scan_unlimited(work, seller, stop)
        last = _count_crossed(work, seller, best, lanes) if best < stop else end
        lane = _count_rising(work, seller, stop, (first, last))
        if seller.wants_only_gaps:
            first, end = lane, min(last + 1, end)
        _bracket_without_peaks(work, seller, stop, first, lane)
    while lane < last:
        if scan(curve, customers, work, seller, stop, (lane, lane + 1))[0] > lane:
            # It was skipped as having no gap, which an answer of θ = 0 gives too.
            idle = Sample(0.0, work.first_sales[lane], 0.0, 0.0, 0.0)
            set_answer(work, np.uintp(lane), idle)
            set_peak(work, np.uintp(lane), idle, math.nan)
        lane += 1
        if can_prove and _is_best_at_zero(work, rising):
            break
    _bracket_without_peaks(work, seller, stop, lane, end)
    return first, end
