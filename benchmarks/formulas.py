"""The model's closed forms as array code, which is what a user of NumPy or JAX would write.

The demand curves have a = b = 1. `xp` is the array module, and `c` is the capacity. Inputs
broadcast, so whatever does not depend on capacity is computed once for each row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import lambertw

Array = Any  # This is a NumPy array, a JAX array or a number.
DEFAULT = ("theta_max", "theta_opt", "revenue_opt", "gap_two_extreme", "gap_naive", "regime")
GAPS = ("gap_two_extreme", "gap_naive")
KNOT_PRICES = np.linspace(0, 1, 20)
KNOT_QUANTITIES = np.append(np.random.default_rng(1).random(19).cumsum()[::-1], 0)
KNOT_QUANTITIES /= KNOT_QUANTITIES[0]
RISK_AVERSION = 0.4  # At 0.5 the equations would be quadratic, which is a special case.
PATIENCE = 0.8

_TIE = 4e-15  # Revenues that are this close, relatively, count as equal.


def _linear(xp: Any, p1: Array, p2: Array, alpha: Array, c: Array) -> tuple[Array, ...]:
    """Return the quantities from which `solve` finds every result, for linear demand.

    They are the demand at p1 and at p2, the largest attainable θ and the early sales there, and the
    θ at which revenue peaks and the early sales there.
    """
    d1, d2, markdown = xp.maximum(1 - p1, 0), xp.maximum(1 - p2, 0), p1 - p2

    def early(theta: Array) -> Array:
        return alpha * d1 + (1 - alpha) * xp.fmax(d2 - markdown / (1 - theta), 0)

    theta_max = xp.fmin((c - d1) / (alpha * markdown), (c - alpha * d1) / (d2 - alpha * d1))
    theta_max = xp.clip(theta_max, 0, 1)
    peak = xp.clip(1 - xp.sqrt((1 - alpha) * markdown / (alpha * p2)), 0, d1 / d2)
    return d1, d2, theta_max, early(theta_max), peak, early(peak)


def _exponential(xp: Any, p1: Array, p2: Array, alpha: Array, c: Array) -> tuple[Array, ...]:
    """Return what `_linear` does, for exponential demand. It works only with NumPy."""
    d1, d2, markdown = np.exp(-p1), np.exp(-p2), p1 - p2
    late, strategic = d2 - alpha * d1, (1 - alpha) * d2

    binds = (c > d1) & (c < d2)  # Lambert's W is slow, so it is evaluated only here.

    def where_binding(values: Array) -> Array:
        return np.broadcast_to(values, shape)[binding]

    shape = np.broadcast_shapes(binds.shape, late.shape)
    binding = np.broadcast_to(binds, shape)
    per_k = where_binding(markdown / (d2 - c))
    a_over_k = where_binding(late) * per_k
    z = a_over_k + lambertw(-where_binding(strategic) * per_k * np.exp(-a_over_k)).real
    theta_max = np.broadcast_to(c >= d2, shape).astype(float)
    theta_max[binding] = 1 - where_binding(markdown) / z
    early_at_max = np.where(
        binds, d2 - (d2 - c) / (1 - theta_max), np.where(c >= d2, alpha * d1, d1)
    )

    r = np.broadcast_to((p1 + 2) / 2, late.shape)
    for _ in range(8):  # This is Newton's method, kept within (p1, 2).
        tail = (1 - alpha) * np.exp(-r)
        step = (tail * (p2 + r * (r - p2)) - p2 * late) / (tail * (r - p2) * (2 - r))
        r = np.clip(r - step, p1, (r + 2) / 2)
    return (
        d1,
        d2,
        theta_max,
        early_at_max,
        1 - markdown / (r - p2),
        alpha * d1 + (1 - alpha) * np.exp(-r),
    )


def _table(xp: Any, p1: Array, p2: Array, alpha: Array, c: Array) -> tuple[Array, ...]:
    """Return what `_linear` does, for the table of 20 knots. `c` ascends along the last axis.

    Each row is solved at the knots, and the results are then repeated over the capacities.
    """
    d1, d2 = (np.interp(price, KNOT_PRICES, KNOT_QUANTITIES) for price in (p1, p2))
    first = np.searchsorted(KNOT_PRICES, np.fmin.reduce(p1, axis=None, initial=0.999), "right")
    markdown, z = p1 - p2, np.maximum(KNOT_PRICES[first - 1 :], p1) - p2
    early = alpha * d1 + (1 - alpha) * np.minimum(KNOT_QUANTITIES[first - 1 :], d1)
    theta = 1 - markdown / z
    sales = early + theta * (d2 - early)
    reached = np.maximum.accumulate(sales, axis=-1)

    def over_capacities(steps: Array, *arrays: Array) -> list[Array]:
        """Return, for each capacity, the entries at the number of ascending steps below it."""
        ends = np.searchsorted(c.ravel(), steps, "right")
        counts = np.diff(ends, axis=-1, prepend=0, append=c.size).ravel()
        return [a.ravel().repeat(counts).reshape(*steps.shape[:-1], c.size) for a in arrays]

    # Sales are linear in θ on each segment, and the last one ends at θ = 1.
    slope = np.diff(theta, axis=-1, append=1) / np.diff(sales, append=d2 + 0 * sales[..., :1])
    slope, start = over_capacities(reached[..., 1:], slope, theta - slope * sales)
    theta_max = np.where(c >= d2, 1.0, np.fmax(start + slope * c, 0) * (c > d1))
    early_at_max = np.where(c >= d2, alpha * d1, d2 - (d2 - c) / (1 - theta_max))

    descent = -np.diff(early) / np.diff(z)
    top = np.sqrt(p2 * np.fmax((d2 - early[..., 1:]) / descent - z[..., 1:], 0))
    top = np.clip(top, z[..., :-1], z[..., 1:])
    early[..., 1:] += np.nan_to_num(descent) * (z[..., 1:] - top)
    theta = np.concatenate([0 * early[..., :1], 1 - markdown / top], axis=-1)
    revenue = p1 * early + theta * p2 * (d2 - early)
    is_record = revenue == np.maximum.accumulate(revenue, axis=-1)
    best = np.maximum.accumulate(is_record * np.arange(revenue.shape[-1]), axis=-1)
    needed = np.maximum(reached[..., :-1], (early + theta * (d2 - early))[..., 1:])
    peaks = (np.take_along_axis(values, best, -1) for values in (theta, early))
    return (
        d1,
        d2,
        theta_max,
        early_at_max,
        *over_capacities(np.maximum.accumulate(needed, -1), *peaks),
    )


def _risk_averse(xp: Any, p1: Array, p2: Array, alpha: Array, c: Array) -> tuple[Array, ...]:
    """Return what `_linear` does, for linear demand and risk-averse customers. It needs NumPy."""
    d1, d2, markdown, power = 1 - p1, 1 - p2, p1 - p2, 1 / (1 - RISK_AVERSION)
    end = (d1 / d2) ** (1 / power)  # From this θ on, only the myopic buy early.

    def waiting_at(theta: Array, alpha: Array) -> tuple[Array, Array]:
        """Return the customers who wait for the sale, over the markdown, and the slope of that."""
        lift = theta ** (power - 1)
        share = 1 / (1 - lift * theta)
        strategic = (1 - alpha) * share
        return alpha + strategic, power * lift * share * strategic

    theta_max = np.clip((c - alpha * d1) / (d2 - alpha * d1), 0, 1) * (c > d1)
    binds = (c > d1) & (theta_max < end)  # Only these cells need Newton's method.
    level, own = (np.broadcast_to(a, binds.shape)[binds] for a in ((d2 - c) / markdown, alpha))
    theta, step = 1 - level, np.ones(1)
    while np.abs(step).max(initial=0) > 1e-8:
        waiting, slope = waiting_at(theta, own)
        theta += (step := (level - (1 - theta) * waiting) / ((1 - theta) * slope - waiting))
    theta_max[binds] = theta
    early_at_max = np.where(binds, d2 - (d2 - c) / (1 - theta_max), alpha * d1)

    peak, half = end / 2 + 0 * alpha, end / 4
    for _ in range(26):  # This is bisection on the slope of revenue.
        waiting, slope = waiting_at(peak, alpha)
        peak += np.copysign(half, p2 * waiting - slope * (p1 - p2 * peak))
        half = half / 2
    return d1, d2, theta_max, early_at_max, peak, d2 - markdown * waiting_at(peak, alpha)[0]


_FAMILIES: dict[str, Callable[..., tuple[Array, ...]]] = {
    "linear": _linear,
    "exponential": _exponential,
    "20-knot table": _table,
    "risk aversion": _risk_averse,
}


def solve(
    p1: Array, p2: Array, alpha: Array, c: Array, family: str, names: tuple[str, ...], xp: Any = np
) -> tuple[Array, ...]:
    """Return the named variables, skipping the costlier ones that are not asked for."""
    with np.errstate(all="ignore"):
        valid = p2 < p1
        p1 = xp.where(valid, p1, np.nan)  # The NaN then propagates to every float result.
        d1, d2, theta_max, early_at_max, peak, early_at_peak = _FAMILIES[family](
            xp, p1, p2, alpha, c
        )
        peak = xp.where(peak > 1e-9, peak, np.nan)
        sold_out = c <= d1
        no_clearance = p1 * xp.minimum(d1, c)
        naive = xp.where(sold_out, no_clearance, p2 * xp.minimum(c, d2) + (p1 - p2) * early_at_max)
        two_extreme = xp.maximum(no_clearance, naive)
        rationed = p1 * early_at_peak + peak * p2 * (d2 - early_at_peak)
        rations = (peak < theta_max) & (rationed * (1 - _TIE) > two_extreme)
        best = xp.where(rations, rationed, two_extreme)
        percent = 100 / best
        results = {
            "revenue_opt": best,
            "gap_two_extreme": (best - two_extreme) * percent,
            "gap_naive": (best - naive) * percent,
            "revenue_no_clearance": no_clearance,
            "revenue_naive": naive,
            "revenue_two_extreme": two_extreme,
        }
        if "regime" in names:
            clears = naive > no_clearance * (1 + _TIE)
            theta_max = theta_max + 0 * p1
            results["theta_max"] = theta_max
            results["theta_opt"] = theta = xp.where(rations, peak, theta_max * clears)
            open_regime = xp.where(rations, np.int8(3), xp.where(clears, np.int8(4), np.int8(2)))
            results["regime"] = xp.where(sold_out, np.int8(1), open_regime) * valid
        if "beta_opt" in names:
            results["clearance_units"] = units = theta * (
                d2 - xp.where(rations, early_at_peak, early_at_max)
            )
            results["beta_opt"] = xp.where(rations, units / (c - early_at_peak), clears + 0 * p1)
            results["units_sold"] = units + xp.where(
                rations, early_at_peak, xp.where(clears, early_at_max, xp.minimum(d1, c))
            )
    return tuple(results[name] for name in names)


def revenue_curves(
    p1: Array, p2: Array, alpha: Array, c: Array, theta: Array
) -> tuple[Array, Array]:
    """Return the revenue at each θ for linear demand: Ψ ignores capacity, and Π respects it."""
    with np.errstate(divide="ignore"):
        d1, d2 = np.maximum(1 - p1, 0), np.maximum(1 - p2, 0)
        early = alpha * d1 + (1 - alpha) * np.maximum(d2 - (p1 - p2) / (1 - theta), 0)
    cleared = theta * (d2 - early)
    psi = p1 * early + p2 * cleared
    pi = np.where(early + cleared <= c, psi, np.nan)
    pi[..., :1] = p1 * np.minimum(d1, c)  # θ = 0 is always attainable.
    return psi, pi
