"""Refining what the nodes of a row show: a maximum between two of them, and crossings.

Neither search uses derivatives, because demands have kinks. Both ask for many values of θ at once,
which vectorises.
"""

import math
from typing import Any

from gridclear.kernels.arithmetic import clip, larger, smaller
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.general.customers import N_PROBES, PROBES, Work, ask
from gridclear.kernels.general.samples import Sample, Seller, copy_capacity, get_sample, measure
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Floats, Index, signed, span

FLAT = 1e-12  # Heights that differ by less than this share count as level.
_MOST_ZOOMS = 40
_TRIAL_PROBES = 8
_FIRST_TRIAL_WIDTH, _LATER_TRIAL_WIDTH = 1 / 64, 1 / 2048  # in spacings, on each side
_SECANT_STEPS = 8  # After this many, every other step halves the bracket.
_MOST_STEPS = 140
_NARROWEST = 2.0**-60


@routine
def maximise(
    curve: KernelCurve,
    customers: Any,
    work: Work,
    seller: Seller,
    lane: int,
    of_excess: bool,
    bracket: tuple[float, float],
    best: Sample,
) -> Sample:
    """Return the highest revenue, or excess, within a bracket of θ that holds the sample `best`.

    Each round probes the bracket evenly, and narrows it to the two probes around the highest. If
    the probes show where the peak is, the next round tries a far narrower bracket there.
    """
    left, right = low, high = bracket
    heights, top = (work.excess, best.excess) if of_excess else (work.revenue, best.revenue)
    level = seller.slack if of_excess else FLAT * abs(top)
    copy_capacity(work, seller, lane, PROBES, PROBES + N_PROBES)
    for _ in range(_MOST_ZOOMS):
        is_trial = left > low or right < high
        stop = PROBES + (_TRIAL_PROBES if is_trial else N_PROBES)
        spacing = (right - left) / (stop - PROBES + 1)
        for i in range(N_PROBES):
            work.theta[PROBES + i] = left + (i + 1.0) * spacing
        ask(curve, customers, work, PROBES, stop)
        measure(work, seller, PROBES, stop)
        at = 0
        for i in range(PROBES, stop):
            at = i if heights[i] > top else at
            top = larger(heights[i], top)
        if at > 0:
            best = get_sample(work, at)
        if is_trial and not PROBES < at < stop - 1:  # The peak is not where it seemed to be.
            left, right = low, high
            continue
        if best.theta == high or top - smaller(heights[PROBES], heights[stop - 1]) <= level:
            break
        left = low = larger(best.theta - spacing, low)
        right = high = smaller(best.theta + spacing, high)
        if PROBES + 2 <= at < stop - 2:
            centre = best.theta + spacing * _offset_of_peak(heights, at)
            width = spacing * (_LATER_TRIAL_WIDTH if is_trial else _FIRST_TRIAL_WIDTH)
            left, right = larger(centre - width, low), smaller(centre + width, high)
    return best


@inline
def _offset_of_peak(heights: Floats, i: int) -> float:
    """Return where five even samples put a peak, in spacings from the highest, which is at `i`."""
    outer_rise, rise = heights[i - 1] - heights[i - 2], heights[i] - heights[i - 1]
    fall, outer_fall = heights[i] - heights[i + 1], heights[i + 1] - heights[i + 2]
    bend_before, bend_after = outer_rise - rise, outer_fall - fall
    if smaller(bend_before, bend_after) > 0.5 * (rise + fall):  # It bends evenly, as a parabola.
        third = (bend_before - bend_after) / 2.0  # The third derivative moves the vertex a little.
        slope, bend = 0.5 * (rise - fall) - third / 6.0, rise + fall
        return clip((slope + 0.5 * third * (slope / bend) * (slope / bend)) / bend, -1.0, 1.0)
    if bend_before > bend_after:  # It is a kink, where the lines from the two sides meet.
        return clip(-bend_before / (outer_rise + fall), -1.0, 0.0)
    return clip(bend_after / (rise + outer_fall), 0.0, 1.0)


@inline
def set_bracket(work: Work, lane: Index, low: Sample, high: Sample) -> None:
    """Start a lane's search for the θ between two samples at which the excess is its level."""
    below, above = low.excess - work.level[lane], high.excess - work.level[lane]
    work.low[lane], work.high[lane] = low.theta, high.theta
    work.theta[lane] = low.theta + (high.theta - low.theta) * (below / (below - above))
    nearer = low if -below < above else high
    work.last_theta[lane], work.last_excess[lane] = nearer.theta, nearer.excess - work.level[lane]


@inline
def set_answer(work: Work, lane: Index, limit: Sample) -> None:
    """Give a lane the sample at its θ̄, so that it needs no search."""
    work.theta[lane], work.tolerance[lane], work.excess[lane] = limit.theta, math.inf, limit.excess
    work.regular[lane], work.clearance[lane] = limit.regular, limit.clearance


@routine
def find_crossings(
    curve: KernelCurve, customers: Any, work: Work, seller: Seller, start: int, stop: int
) -> None:
    """Move the θ of each lane to its crossing by the secant method, and measure the lanes there.

    Where the excess jumps past its level, the answer is the last θ before the jump. A lane that has
    its answer stays there, so that it does not depend on the others.
    """
    while start < stop and work.tolerance[start] == math.inf:
        start += 1
    while start < stop and work.tolerance[stop - 1] == math.inf:
        stop -= 1
    for step in range(_MOST_STEPS if start < stop else 0):
        ask(curve, customers, work, start, stop)
        measure(work, seller, start, stop)
        may_use_secant = (step < _SECANT_STEPS) | (step & 1 == 0)
        first, last = stop, -1
        for i in span(start, stop):
            theta, excess = work.theta[i], work.excess[i] - work.level[i]
            low = work.low[i] if excess > 0.0 else theta
            high = theta if excess > 0.0 else work.high[i]
            secant = theta - excess * (theta - work.last_theta[i]) / (excess - work.last_excess[i])
            middle = 0.5 * (low + high)
            guess = secant if (low < secant) & (secant < high) & may_use_secant else middle
            guess = guess if (low + _NARROWEST < middle) & (middle < high) else low
            guess = theta if abs(excess) <= work.tolerance[i] else guess
            work.low[i], work.high[i], work.theta[i] = low, high, guess
            work.last_theta[i], work.last_excess[i] = theta, excess
            is_open = guess != theta
            first, last = (
                min(first, signed(i) if is_open else stop),
                max(last, signed(i) if is_open else -1),
            )
        if last < 0:
            return
        start, stop = first, last + 1
