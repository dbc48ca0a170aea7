"""A global search over one price, for a function with kinks at a curve's knots."""

import math
from collections.abc import Callable
from typing import Any

from gridclear.kernels.demand import piecewise
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.jit import routine

CLOSE = 1e-12  # revenues this close, relatively, are the same

_EVEN_SAMPLES = 48
_KNOT_SAMPLES = 48
_SEGMENT_SAMPLES = 5  # even a short segment can hide a peak
_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0

Objective = Callable[[Piecewise, Any, float, float], tuple[float, float]]
Maximiser = Callable[[Piecewise, Any, float, float, float], tuple[float, float, float]]


def maximiser(objective: Objective) -> Maximiser:
    """A global search over one price for `objective(curve, problem, price, fixed)`.

    The objective returns a value and a by-product. The search samples the knots and even steps,
    climbs each local maximum among them, and returns the best (value, price, by-product). Peaks
    that are clearly below `problem.to_beat` are climbed only roughly.
    """

    @routine
    def climb(
        curve: Piecewise,
        problem: Any,
        fixed: float,
        left: tuple[float, float, float],
        top: tuple[float, float, float],
        right: tuple[float, float, float],
        to_beat: float,
    ) -> tuple[float, float, float]:
        """Golden-section search, which gives up once the top is clearly too low."""
        for step in range(64):
            below, above = top[1] - left[1], right[1] - top[1]
            if step >= 3 and below > 0.0 and above > 0.0:
                # A concave function stays under the two chords, extended.
                rise = max((top[0] - left[0]) * above / below, (top[0] - right[0]) * below / above)
                if top[0] + 4.0 * rise < to_beat or rise < CLOSE * top[0]:
                    break
            price = top[1] + _GOLDEN * (above if above > below else -below)
            if price == top[1] or (step >= 8 and min(below, above) == 0.0 and top[0] < to_beat):
                break
            value, extra = objective(curve, problem, price, fixed)
            probe = (value, price, extra)
            if value > top[0]:
                left, right = (top, right) if price > top[1] else (left, top)
                top = probe
            else:
                left, right = (left, probe) if price > top[1] else (probe, right)
        return top

    @routine
    def maximise(
        curve: Piecewise, problem: Any, low: float, high: float, fixed: float
    ) -> tuple[float, float, float]:
        knot, last_knot = piecewise.segment_of(curve, low) + 1, piecewise.segment_of(curve, high)
        stride = 1 + (last_knot - knot + 1) // _KNOT_SAMPLES
        per_segment = _SEGMENT_SAMPLES if stride == 1 else 1
        even_step = (high - low) / _EVEN_SAMPLES
        value, extra = objective(curve, problem, low, fixed)
        best = left = top = (value, low, extra)
        while True:
            stop = curve.prices[knot] if knot <= last_knot else high
            knot += stride
            begin = top[1]
            n_steps = 0
            if stop > begin:
                n_steps = max(math.ceil((stop - begin) / even_step), per_segment)
            for k in range(1, n_steps + 1):
                price = stop if k == n_steps else begin + (stop - begin) * k / n_steps
                value, extra = objective(curve, problem, price, fixed)
                right = (value, price, extra)
                if left[0] <= top[0] > value:
                    bar = max(best[0], problem.to_beat)
                    summit = climb(curve, problem, fixed, left, top, right, bar)
                    best = summit if summit[0] > best[0] else best
                left, top = top, right
            if stop >= high:
                break
        if left[0] < top[0]:
            top = climb(curve, problem, fixed, left, top, top, max(best[0], problem.to_beat))
        return top if top[0] > best[0] else best

    return maximise
