"""Gap statistics from scalar loops that Numba compiles, as a skilled user would write them.

Each loop visits only valid cells, and finds whatever does not depend on capacity once for each row.
It skips the capacities that sell out, and those at which revenue is still rising or has passed its
peak again. It counts a row's ample capacities together, and starts each search from the last root.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from gridclear.benchmarks.formulas import PATIENCE, RISK_AVERSION
from gridclear.model.variables import DEFAULT_THRESHOLDS

Array = Any
THRESHOLDS = np.array([0.0, *DEFAULT_THRESHOLDS]) + 1e-9
_POWER = 1 / (1 - RISK_AVERSION)
_ALWAYS_RISES = -1.0  # This stands for the θ of the peak in a row that has no gap.
_FLAGS: Any = {"error_model": "numpy", "fastmath": {"afn", "arcp", "contract", "nsz", "reassoc"}}
_compiled, _inlined = numba.njit(**_FLAGS), numba.njit(forceinline=True, **_FLAGS)


class Tally(NamedTuple):
    """Running statistics over (policy, α, slot).

    By α alone there is one slot. By capacity too there is one for each, and then as many again for
    the gaps that hold from that capacity on.
    """

    n_by_level: Array  # Its last axis is the number of thresholds that a gap is above.
    total: Array
    largest: Array


class Row(NamedTuple):
    """Prices net of salvage, their demands, and the myopic share."""

    p1: float
    p2: float
    d1: float
    d2: float
    alpha: float


@_inlined
def add_gaps(
    tally: Tally, i: int, slot: int, weight: int, none: float, naive: float, peak: float
) -> None:
    """Add the gaps of some cells at the i-th α, given what no sale, a full sale and a peak earn."""
    two_extreme = max(naive, none)
    best = max(two_extreme, peak)
    for policy, earned in enumerate((two_extreme, naive)):
        if earned < best:
            gap, level = 100 * (best - earned) / best, 0
            for threshold in THRESHOLDS:
                level += gap > threshold
            tally.n_by_level[policy, i, slot, level] += weight
            tally.total[policy, i, slot] += weight * gap
            tally.largest[policy, i, slot] = max(tally.largest[policy, i, slot], gap)


def _one_peak_loop(demand: Any, find_peak: Any, find_crossing: Any, last_early: Any) -> Any:
    """Return the loop for customers whose revenue has at most one peak.

    `find_peak` gives θ and d1 there, and `find_crossing` gives d1 where sales reach a capacity.
    Each takes and returns a guess. `last_early` gives d1 at θ = 1.
    """

    @_compiled
    def loop(
        p1s: Array, p2s: Array, alphas: Array, cs: Array, salvage: float, tally: Tally
    ) -> None:
        by_capacity = tally.total.shape[2] > 1
        for p1 in p1s:
            d1 = demand(p1)
            low = np.searchsorted(cs, d1, "right")
            for p2 in p2s[(salvage < p2s) & (p2s < p1) & (low < len(cs))]:
                d2, peak_guess = demand(p2), 0.0
                high = max(np.searchsorted(cs, d2), low)
                for i, alpha in enumerate(alphas):
                    row = Row(p1 - salvage, p2 - salvage, d1, d2, alpha)
                    theta, early, peak_guess = find_peak(row, peak_guess)
                    if theta == _ALWAYS_RISES:
                        continue
                    none, sales = row.p1 * d1, early + theta * (d2 - early)
                    peak = row.p2 * sales + (p1 - p2) * early
                    if high < len(cs):
                        full = row.p2 * d2 + (p1 - p2) * last_early(row)
                        slot, weight = (len(cs) + high, 1) if by_capacity else (0, len(cs) - high)
                        add_gaps(tally, i, slot, weight, none, full, peak)
                    k, guess = low, (theta, sales, 0.0)
                    while k < high and cs[k] <= sales:
                        k += 1
                    while k < high:
                        early, guess = find_crossing(row, cs[k], guess)
                        naive = row.p2 * cs[k] + (p1 - p2) * early
                        if naive > peak:
                            break
                        add_gaps(tally, i, k * by_capacity, 1, none, naive, peak)
                        k += 1

    return loop


@_inlined
def _linear(price: float) -> float:
    return 1 - price


@_inlined
def _myopic(row: Row) -> float:
    return row.alpha * row.d1


def _risk_neutral_loop(patience: float) -> Any:
    """Return the loop for linear demand, for which risk-neutral customers have closed forms."""

    @_inlined
    def early_at(row: Row, theta: float) -> float:
        strategic = row.d2 - (row.p1 - row.p2) / (1 - patience * theta)
        return row.alpha * row.d1 + (1 - row.alpha) * max(strategic, 0)

    @_inlined
    def find_peak(row: Row, guess: float) -> tuple[float, float, float]:
        loss, gain = (1 - row.alpha) * (patience * row.p1 - row.p2), row.alpha * row.p2
        if loss >= gain:
            return 0.0, row.d1, guess
        theta = (1 - math.sqrt(max(loss, 0) / gain)) / patience
        end = row.d1 / row.d2 / patience  # From this θ on, only the myopic buy early.
        return (theta, early_at(row, theta), guess) if theta < min(end, 1) else (-1.0, 0.0, guess)

    @_inlined
    def find_crossing(row: Row, c: float, guess: Any) -> tuple[float, Any]:
        myopic = row.alpha * row.d1
        if patience * (c - myopic) * row.d2 >= row.d1 * (row.d2 - myopic):
            return myopic, guess
        served = (c - row.d1) / (row.p1 - row.p2)
        if patience == 1:
            return early_at(row, served / row.alpha), guess
        b = 1 + (row.alpha + served - 1) * patience
        return early_at(
            row, 2 * served / (b + math.sqrt(b * b - 4 * row.alpha * patience * served))
        ), guess

    @_inlined
    def last_early(row: Row) -> float:
        return _myopic(row) if patience == 1 else early_at(row, 1.0)

    return _one_peak_loop(_linear, find_peak, find_crossing, last_early)


@_inlined
def _averse_peak(row: Row, guess: float) -> tuple[float, float, float]:
    """Find the peak by Newton's method in ln θ, from that of the last α."""
    end = (row.d1 / row.d2) ** (1 / _POWER)  # From this θ on, only the myopic buy early.
    theta, strategic = guess or end / 2, 1 - row.alpha
    while True:
        phi = theta**_POWER
        share = 1 / (1 - phi)
        waiting = row.alpha + strategic * share
        rise, margin = _POWER * phi * share, row.p1 - row.p2 * theta
        ratio = strategic * share * rise * margin / (theta * row.p2 * waiting)
        slope = _POWER - 1 + rise * (2 - strategic * share / waiting) - row.p2 * theta / margin
        step = -math.log(ratio) / slope
        if theta == end and step >= 0:
            return _ALWAYS_RISES, 0.0, end
        if abs(step) < 1e-5:  # The revenue is then right to about the square of that.
            return theta, row.d2 - (row.p1 - row.p2) * waiting, theta * (1 + step)
        theta = min(theta * math.exp(step), end)


@_inlined
def _averse_crossing(row: Row, c: float, guess: Any) -> tuple[float, Any]:
    """Find a crossing by Newton's method, from the tangent at the last one."""
    myopic, markdown, (theta, sales, per_sale) = row.alpha * row.d1, row.p1 - row.p2, guess
    if theta >= 1:
        return myopic, guess
    most = (c - myopic) / (row.d2 - myopic)  # No more can be served, even if all but these wait.
    theta = min(theta + (c - sales) * per_sale, most)
    while True:
        lift = theta ** (_POWER - 1)
        share = 1 / (1 - lift * theta)
        waiting = row.alpha + (1 - row.alpha) * share
        if theta == most and markdown * share >= row.d2:
            return myopic, (1.0, c, 0.0)
        slope = markdown * (waiting - (1 - theta) * (1 - row.alpha) * _POWER * lift * share * share)
        step = (c - row.d2 + markdown * (1 - theta) * waiting) / slope
        if abs(step) < 1e-6 and theta + step < most:  # The error is then about the square of that.
            return row.d2 - (row.d2 - c) / (1 - theta - step), (theta + step, c, 1 / slope)
        theta = min(theta + step, most)


@_inlined
def _exponential(price: float) -> float:
    return math.exp(-price)


@_inlined
def _exponential_peak(row: Row, guess: float) -> tuple[float, float, float]:
    """Find z = r − p2 at the peak by Newton's method, from that of the last α."""
    p2, markdown, span = row.p2, row.p1 - row.p2, 2 - row.p2
    ratio = row.d1 / row.d2
    target = p2 * row.alpha * (1 - ratio) / (1 - row.alpha)
    if ratio * markdown * row.p1 - p2 * (1 - ratio) >= target:
        return 0.0, row.d1, guess
    if math.exp(-2) / row.d2 * (4 - p2) - p2 <= target:
        return _ALWAYS_RISES, 0.0, guess
    z = guess or (markdown + span) / 2
    while True:
        left = math.exp(-z)
        step = (target - left * z * (p2 + z) + p2 * (1 - left)) / (left * z * (span - z))
        if abs(step) < 1e-7:
            return 1 - markdown / z, row.alpha * row.d1 + (1 - row.alpha) * row.d2 * left, z + step
        z = min(max(z + step, (z + markdown) / 2), (z + span) / 2)


@_inlined
def _exponential_crossing(row: Row, c: float, guess: Any) -> tuple[float, Any]:
    """Solve x = u + v·(1 − exp(−x)) for x = r − p1, by Halley's method from the last root."""
    strategic, per_shortfall = (1 - row.alpha) * row.d1, (row.p1 - row.p2) / (row.d2 - c)
    u, v = (c - row.d1) * per_shortfall, strategic * per_shortfall
    x = u + v * (guess[2] or 1.0)
    while True:
        left = math.exp(-x)
        value, slope = x - u - v * (1 - left), 1 - v * left
        root = math.sqrt(max(slope * slope - 2 * value * v * left, 0))
        step = -2 * value / (slope + root) if slope > 0 else (root - slope) / (v * left)
        x += step
        if abs(step) < 1e-4:
            left *= 1 - step * (1 - step / 2)
            return row.alpha * row.d1 + strategic * left, (0.0, c, 1 - left)


@_compiled
def table(
    p1s: Array, p2s: Array, alphas: Array, cs: Array, knots: tuple[Array, Array], tally: Tally
) -> None:
    """Walk a table's knots once for each row, merged with its ascending capacities."""
    prices, quantities = knots
    for p1 in p1s:
        d1 = np.interp(p1, prices, quantities)
        spare, first = cs[cs > d1], np.searchsorted(prices, p1, side="right")
        for p2 in p2s[p2s < p1]:
            d2, markdown = np.interp(p2, prices, quantities), p1 - p2
            for i, alpha in enumerate(alphas):
                j, best, near, theta0, early0, sales0 = 0, p1 * d1, markdown, 0.0, d1, d1
                for k in range(first, len(prices) + 1):
                    theta1, early1, peak, at_peak = 1.0, alpha * d1, 0.0, 0.0
                    if k < len(prices):  # The segment after the last knot runs to θ = 1.
                        far = prices[k] - p2
                        theta1, early1 = 1 - markdown / far, early1 + (1 - alpha) * quantities[k]
                        descent = (early0 - early1) / (far - near)
                        z = math.sqrt(p2 * max((d2 - early1) / descent - far, 0))
                        z, near = min(max(z, near), far), far
                        peak, early = 1 - markdown / z, early1 + descent * (far - z)
                        at_peak = p1 * early + peak * p2 * (d2 - early)
                    sales1, needed = early1 + theta1 * (d2 - early1), max(best, at_peak)
                    slope = (theta1 - theta0) / (sales1 - sales0)
                    while j < len(spare) and spare[j] <= sales1 and spare[j] < d2:
                        if p2 * spare[j] + markdown * early1 < needed:
                            limit = theta0 + (spare[j] - sales0) * slope
                            naive = p2 * spare[j] + markdown * (d2 - (d2 - spare[j]) / (1 - limit))
                            add_gaps(
                                tally, i, 0, 1, p1 * d1, naive, needed if peak < limit else best
                            )
                        j += 1
                    if j == len(spare):
                        break
                    best, theta0, early0, sales0 = needed, theta1, early1, sales1
                if j < len(spare):
                    full = p2 * d2 + markdown * alpha * d1
                    add_gaps(tally, i, 0, len(spare) - j, p1 * d1, full, best)


@_compiled
def averse_table(
    p1s: Array, p2s: Array, alphas: Array, cs: Array, knots: tuple[Array, Array], tally: Tally
) -> None:
    """Scan a fine table for risk-averse customers. It only interpolates between the knots."""
    prices, quantities = knots
    for p1 in p1s:
        d1, first = np.interp(p1, prices, quantities), np.searchsorted(prices, p1, side="right")
        spare, above = cs[cs > d1], np.append(quantities[first:], 0.0)
        for p2 in p2s[(p2s < p1) & (len(spare) > 0)]:
            d2, markdown = np.interp(p2, prices, quantities), p1 - p2
            thetas = np.append(((prices[first:] - p1) / (prices[first:] - p2)) ** (1 / _POWER), 1.0)
            for i, alpha in enumerate(alphas):
                j, none, myopic = 0, p1 * d1, alpha * d1
                best, sales0, revenue0 = none, d1, none
                for k in range(len(thetas)):
                    early = myopic + (1 - alpha) * above[k]
                    sales = early + thetas[k] * (d2 - early)
                    revenue = p2 * sales + markdown * early
                    while j < len(spare) and spare[j] <= sales and spare[j] < d2:
                        naive = revenue0 + (revenue - revenue0) * (spare[j] - sales0) / (
                            sales - sales0
                        )
                        add_gaps(tally, i, 0, 1, none, naive, best)
                        j += 1
                    if j == len(spare):
                        break
                    best, sales0, revenue0 = max(best, revenue), sales, revenue
                if j < len(spare):
                    add_gaps(tally, i, 0, len(spare) - j, none, revenue0, best)


linear = _risk_neutral_loop(1.0)
ONE_PEAK: dict[str, Callable[..., None]] = {
    "linear": linear,
    "salvage": linear,
    "patience": _risk_neutral_loop(PATIENCE),
    "risk aversion": _one_peak_loop(_linear, _averse_peak, _averse_crossing, _myopic),
    "exponential": _one_peak_loop(_exponential, _exponential_peak, _exponential_crossing, _myopic),
}
