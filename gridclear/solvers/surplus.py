"""The built-in customers' surplus, from the θ that a policy brings about. See docs/model.md."""

from collections.abc import Mapping

import numpy as np

from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear
from gridclear.model.axes import DEFAULTS
from gridclear.model.checks import Floats
from gridclear.model.demand.curve import Demand, kernel_curve

# The result that holds each policy's θ. With no clearance it is 0.
THETA_OF_POLICY = {"opt": "theta_opt", "naive": "theta_max", "no_clearance": None}


def theta_of(name: str) -> str | None:
    """Return the result that a variable such as `surplus_myopic_opt` is derived from, if any."""
    return THETA_OF_POLICY[name.split("_", 2)[2]]


@np.errstate(all="ignore")
def surplus(
    demand: Demand, name: str, cells: Mapping[str, Floats], theta: Floats | float
) -> Floats:
    """Return a variable such as `surplus_myopic_opt`, given its θ. The inputs broadcast."""
    p1, p2, alpha = cells["p1"], cells["p2"], cells["alpha"]
    capacity, rho, delta, spread = (
        np.asarray(cells.get(dim, DEFAULTS[dim]))
        for dim in ("capacity", "risk_aversion", "patience", "market_cv")
    )
    chance = (delta * theta) ** (1 / (1 - rho)) if rho.any() else delta * theta
    threshold = p1 + (p1 - p2) * (chance / (1 - chance))
    share, lowest = (alpha, p1) if "myopic" in name else (1 - alpha, threshold)
    n_early, above = demand(lowest), _integral_above(demand, lowest)
    premium = np.where(n_early > 0, (lowest - p1) * n_early, 0.0)
    early = above + premium
    late = _integral_above(demand, p2) - early - (p1 - p2) * n_early
    # With a known market, stock runs out at p1 only where θ = 0.
    in_stock = np.where(theta > 0, 1.0, np.fmin(capacity / demand(p1), 1.0))
    if spread.any():
        at_p1 = alpha * demand(p1) + (1 - alpha) * demand(threshold)
        is_random = (spread > 0) & (capacity < np.inf) & (at_p1 > 0)
        in_stock = np.where(is_random, _chance_in_stock(capacity / at_p1, spread), in_stock)
    in_stock = np.where(capacity > 0, in_stock, 0.0)
    return np.where(p2 < p1, in_stock * share * (early + theta * late), np.nan)


def _integral_above(demand: Demand, prices: Floats) -> Floats:
    """Return the integral of demand from each price up: what those who pay it gain."""
    curve, quantities = kernel_curve(demand), demand(prices)
    if isinstance(curve, Linear):
        return quantities * quantities / (2 * curve.b)
    if isinstance(curve, Exponential):
        return quantities / curve.b
    areas = np.diff(curve.prices) * (curve.quantities[:-1] + curve.quantities[1:]) / 2
    beyond = np.append(np.cumsum(areas[::-1])[::-1], 0.0)
    knot = np.minimum(np.searchsorted(curve.prices, prices), len(beyond) - 1)
    width = np.maximum(curve.prices[knot] - prices, 0.0)
    return beyond[knot] + width * (quantities + curve.quantities[knot]) / 2


def _chance_in_stock(ratio: Floats, spread: Floats) -> Floats:
    """Return the mean of min(N, ratio), for a gamma N with mean 1 and this spread."""
    from scipy import special  # slow to import

    k = np.maximum(spread, 1e-12) ** -2.0
    return special.gammainc(k + 1, k * ratio) + ratio * special.gammaincc(k, k * ratio)
