"""Gap statistics from plain loops that Numba compiles, as a skilled user would write them.

Each loop visits only valid cells, finds whatever does not depend on capacity once for each row, and
skips the capacities that sell out at the full price. `tally` is its three arrays of statistics.
"""

import math
from typing import Any

import numba
import numpy as np

from benchmarks.formulas import KNOT_PRICES, KNOT_QUANTITIES, RISK_AVERSION
from gridclear.model.variables import DEFAULT_THRESHOLDS

Array = Any
THRESHOLDS = np.array([0.0, *DEFAULT_THRESHOLDS]) + 1e-9
_POWER = 1 / (1 - RISK_AVERSION)
_compiled = numba.njit(error_model="numpy")


@numba.njit(error_model="numpy", inline="always")
def add_gaps(
    n_above: Array, total: Array, largest: Array, i: int, none: float, naive: float, peak: float
) -> None:
    """Add the gaps of one cell at the i-th α, given what no sale, a full sale and a peak earn."""
    two_extreme = max(naive, none)
    best = max(two_extreme, peak)
    for policy, earned in enumerate((two_extreme, naive)):
        if earned < best:
            gap = 100 * (best - earned) / best
            total[policy, i] += gap
            largest[policy, i] = max(largest[policy, i], gap)
            for k in range(len(THRESHOLDS)):
                n_above[policy, i, k] += gap > THRESHOLDS[k]


@_compiled
def linear(p1s: Array, p2s: Array, alphas: Array, cs: Array, tally: Any) -> None:
    """Use the closed forms of linear demand."""
    n_above, total, largest = tally
    for p1 in p1s:
        spare = cs[cs > 1 - p1]
        for p2 in p2s[p2s < p1]:
            d1, d2, markdown = 1 - p1, 1 - p2, p1 - p2
            for i, alpha in enumerate(alphas):
                peak = min(max(1 - math.sqrt((1 - alpha) * markdown / (alpha * p2)), 0), d1 / d2)
                early = alpha * d1 + (1 - alpha) * max(d2 - markdown / (1 - peak), 0)
                at_peak = p1 * early + peak * p2 * (d2 - early)
                for c in spare:
                    limit = min((c - d1) / (alpha * markdown), (c - alpha * d1) / (d2 - alpha * d1))
                    early = alpha * d1 if c >= d2 else d2 - (d2 - c) / (1 - limit)
                    naive = p2 * min(c, d2) + markdown * early
                    add_gaps(n_above, total, largest, i, p1 * d1, naive, at_peak * (peak < limit))


@_compiled
def table(p1s: Array, p2s: Array, alphas: Array, cs: Array, tally: Any) -> None:
    """Walk the knots once for each row, merged with its ascending capacities."""
    n_above, total, largest = tally
    for p1 in p1s:
        d1 = np.interp(p1, KNOT_PRICES, KNOT_QUANTITIES)
        spare, first = cs[cs > d1], np.searchsorted(KNOT_PRICES, p1, side="right")
        for p2 in p2s[p2s < p1]:
            d2, markdown = np.interp(p2, KNOT_PRICES, KNOT_QUANTITIES), p1 - p2
            for i, alpha in enumerate(alphas):
                j, best, near, theta0, early0, sales0 = 0, 0.0, markdown, 0.0, d1, d1
                for k in range(first, len(KNOT_PRICES) + 1):
                    theta1, early1, peak, at_peak = 1.0, alpha * d1, 0.0, 0.0
                    if k < len(KNOT_PRICES):  # The segment after the last knot runs to θ = 1.
                        far = KNOT_PRICES[k] - p2
                        theta1, early1 = (
                            1 - markdown / far,
                            early1 + (1 - alpha) * KNOT_QUANTITIES[k],
                        )
                        descent = (early0 - early1) / (far - near)
                        z = math.sqrt(p2 * max((d2 - early1) / descent - far, 0))
                        z, near = min(max(z, near), far), far
                        peak, early = 1 - markdown / z, early1 + descent * (far - z)
                        at_peak = p1 * early + peak * p2 * (d2 - early)
                    sales1 = early1 + theta1 * (d2 - early1)
                    slope = (theta1 - theta0) / (sales1 - sales0)
                    while j < len(spare) and spare[j] <= sales1 and spare[j] < d2:
                        limit = theta0 + (spare[j] - sales0) * slope
                        naive = p2 * spare[j] + markdown * (d2 - (d2 - spare[j]) / (1 - limit))
                        within = max(best, at_peak * (peak < limit))
                        add_gaps(n_above, total, largest, i, p1 * d1, naive, within)
                        j += 1
                    if j == len(spare):
                        break
                    best, theta0, early0, sales0 = max(best, at_peak), theta1, early1, sales1
                for _ in range(j, len(spare)):
                    add_gaps(
                        n_above, total, largest, i, p1 * d1, p2 * d2 + markdown * alpha * d1, best
                    )


@_compiled
def _averse_peak(p2: float, markdown: float, alpha: float, end: float) -> float:
    """Return the θ up to `end` at which revenue is highest, by bisection on its slope."""
    low, high = 0.0, end
    for _ in range(26):
        theta = (low + high) / 2
        lift = theta ** (_POWER - 1)
        share = 1 / (1 - lift * theta)
        loss = (1 - alpha) * _POWER * lift * share * share * (markdown + p2 * (1 - theta))
        low, high = (theta, high) if p2 * (alpha + (1 - alpha) * share) > loss else (low, theta)
    return (low + high) / 2


@_compiled
def _averse_crossing(alpha: float, level: float, theta: float) -> tuple[float, float]:
    """Return the θ at which unserved customers over the markdown are `level`, and that slope."""
    while True:
        lift = theta ** (_POWER - 1)
        share = 1 / (1 - lift * theta)
        waiting = alpha + (1 - alpha) * share
        slope = (1 - theta) * (1 - alpha) * _POWER * lift * share * share - waiting
        step = (level - (1 - theta) * waiting) / slope
        theta += step
        if not abs(step) > 1e-7:  # The error is then about the square of that.
            return theta, slope


@_compiled
def risk_averse(p1s: Array, p2s: Array, alphas: Array, cs: Array, tally: Any) -> None:
    """With linear demand, find each crossing by Newton's method, from the one before."""
    n_above, total, largest = tally
    for p1 in p1s:
        spare = cs[cs > 1 - p1]
        for p2 in p2s[p2s < p1]:
            d1, d2, markdown = 1 - p1, 1 - p2, p1 - p2
            end = (d1 / d2) ** (1 / _POWER)  # From this θ on, only the myopic buy early.
            for i, alpha in enumerate(alphas):
                peak, myopic = _averse_peak(p2, markdown, alpha, end), alpha * d1
                early = myopic + (1 - alpha) * (d2 - markdown / (1 - peak**_POWER))
                at_peak = p1 * early + peak * p2 * (d2 - early)
                theta, level, slope = 0.0, 1.0, -1.0
                for c in spare:
                    limit, early = (c - myopic) / (d2 - myopic), myopic
                    if limit < end:
                        wanted = (d2 - c) / markdown
                        theta, slope = _averse_crossing(
                            alpha, wanted, theta + (wanted - level) / slope
                        )
                        limit, level, early = theta, wanted, d2 - (d2 - c) / (1 - theta)
                    naive = p2 * min(c, d2) + markdown * early
                    add_gaps(n_above, total, largest, i, p1 * d1, naive, at_peak * (peak < limit))


BY_FAMILY = {"linear": linear, "20-knot table": table, "risk aversion": risk_averse}
