"""Rivals that search numerically with SciPy, as a user with no closed form would."""

from collections.abc import Callable
from typing import Any

from scipy import optimize

Curve = Callable[[float], Any]


def _sales_and_revenue(
    demand: Curve,
    p1: float,
    p2: float,
    alpha: float,
    risk_aversion: float = 0,
    patience: float = 1,
    salvage: float = 0,
) -> Callable[[float], tuple[float, float]]:
    """Return a function from the fill rate θ to the units sold and the revenue."""
    myopic, demand2 = alpha * demand(p1), demand(p2)

    def at(theta: float) -> tuple[float, float]:
        chance = (patience * theta) ** (1 / (1 - risk_aversion))
        early = myopic + ((1 - alpha) * demand(p2 + (p1 - p2) / (1 - chance)) if chance < 1 else 0)
        cleared = theta * (demand2 - early)
        return early + cleared, (p1 - salvage) * early + (p2 - salvage) * cleared

    return at


def best_revenue(demand: Curve, p1: float, p2: float, alpha: float, capacity: float) -> float:
    """Return the best revenue at fixed prices, from one root search and one bounded search.

    On a curve with several peaks it can miss the highest.
    """
    if capacity <= demand(p1):
        return p1 * capacity
    at = _sales_and_revenue(demand, p1, p2, alpha)
    limit = 1.0 if at(1)[0] <= capacity else optimize.brentq(lambda t: at(t)[0] - capacity, 0, 1)
    peak = optimize.minimize_scalar(lambda t: -at(t)[1], bounds=(0, limit)).x
    return max(at(0)[1], at(limit)[1], at(peak)[1] if at(peak)[0] <= capacity else 0)


def best_priced_revenue(
    demand: Curve, top_price: float, alpha: float, capacity: float, *customers: float
) -> float:
    """Return the best revenue that differential evolution finds over θ and both prices.

    A point that sells more than the capacity scores worse than any that does not.
    """

    def loss(point: Any) -> float:
        theta, p1, share = point.tolist()
        sales, revenue = _sales_and_revenue(demand, p1, share * p1, alpha, *customers)(theta)
        return -revenue if sales <= capacity else top_price + sales - capacity

    bounds = [(0, 1), (0, top_price), (0, 1)]
    return float(-optimize.differential_evolution(loss, bounds, tol=1e-5, seed=0, polish=False).fun)
