"""A global search over one price, for a function with kinks at a demand curve's knots."""

import math
from collections.abc import Callable
from typing import Any

from gridclear.kernels.demand import piecewise
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.jit import routine

RTOL = 1e-12  # Revenues with this relative difference count as equal.

_EVEN_SAMPLES = 48
_KNOT_SAMPLES = 48
_SEGMENT_SAMPLES = 5  # Even a short segment can hide a peak.
_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0

Sample = tuple[float, float, float]  # These are the value, the price and the by-product.
PriceFunction = Callable[[Piecewise, Any, float, float], tuple[float, float]]
Maximiser = Callable[[Piecewise, Any, float, float, float], Sample]


def make_maximiser(function: PriceFunction) -> Maximiser:
    """Return a helper that maximises `function(curve, problem, price, fixed)` over the price.

    The function returns a value and a by-product. `problem` and `fixed` are passed on to it. Maxima
    that are clearly below `problem.to_beat` are refined only roughly.
    """

    @routine
    def refine(
        curve: Piecewise,
        problem: Any,
        fixed: float,
        left: Sample,
        mid: Sample,
        right: Sample,
        to_beat: float,
    ) -> Sample:
        """Return the maximum around `mid` by golden-section search, or stop if it is too low."""
        for step in range(64):
            below, above = mid[1] - left[1], right[1] - mid[1]
            if step >= 3 and below > 0.0 and above > 0.0:
                # A concave function stays under the two chords, extended.
                rise = max((mid[0] - left[0]) * above / below, (mid[0] - right[0]) * below / above)
                if mid[0] + 4.0 * rise < to_beat or rise < RTOL * mid[0]:
                    break
            price = mid[1] + _GOLDEN * (above if above > below else -below)
            if price == mid[1] or (step >= 8 and min(below, above) == 0.0 and mid[0] < to_beat):
                break
            value, extra = function(curve, problem, price, fixed)
            probe = (value, price, extra)
            if value > mid[0]:
                left, right = (mid, right) if price > mid[1] else (left, mid)
                mid = probe
            else:
                left, right = (left, probe) if price > mid[1] else (probe, right)
        return mid

    @routine
    def maximise(curve: Piecewise, problem: Any, low: float, high: float, fixed: float) -> Sample:
        """Return the best sample between two prices.

        It samples the knots and even steps between them, and refines each local maximum.
        """
        knot, last_knot = piecewise.segment_of(curve, low) + 1, piecewise.segment_of(curve, high)
        stride = 1 + (last_knot - knot + 1) // _KNOT_SAMPLES
        per_segment = _SEGMENT_SAMPLES if stride == 1 else 1
        even_step = (high - low) / _EVEN_SAMPLES
        value, extra = function(curve, problem, low, fixed)
        best = left = mid = (value, low, extra)
        while True:
            stop = curve.prices[knot] if knot <= last_knot else high
            knot += stride
            begin = mid[1]
            n_steps = max(math.ceil((stop - begin) / even_step), per_segment) if stop > begin else 0
            for k in range(1, n_steps + 1):
                price = stop if k == n_steps else begin + (stop - begin) * k / n_steps
                value, extra = function(curve, problem, price, fixed)
                right = (value, price, extra)
                if left[0] <= mid[0] > value:
                    incumbent = max(best[0], problem.to_beat)
                    refined = refine(curve, problem, fixed, left, mid, right, incumbent)
                    best = refined if refined[0] > best[0] else best
                left, mid = mid, right
            if stop >= high:
                break
        if left[0] < mid[0]:
            mid = refine(curve, problem, fixed, left, mid, mid, max(best[0], problem.to_beat))
        return mid if mid[0] > best[0] else best

    return maximise
