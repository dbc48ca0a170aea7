"""Optimal prices as plain arrays: closed forms where there are some, and otherwise the search."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gridclear.demand.curve import Demand, curve_tolerance, kernel_curve
from gridclear.kernels.exponential import Exponential
from gridclear.kernels.linear import Linear
from gridclear.kernels.piecewise import Piecewise
from gridclear.kernels.price_search import FIELDS, search_prices
from gridclear.values import Floats


def percent_lost(best: Floats, earned: Floats) -> Floats:
    """The gap, with losses of the size of rounding as 0. NaN stays NaN."""
    gap = (best - earned) * np.divide(100.0, best, out=np.zeros_like(best), where=best > 1e-300)
    return np.where(gap < 1e-12, 0.0, np.minimum(gap, 100.0))


def best_prices(demand: Demand, alpha: Floats, capacity: Floats) -> dict[str, Floats]:
    curve = kernel_curve(demand)
    if isinstance(curve, Linear):
        top_price = curve.a / curve.b
        sales = np.minimum(capacity / curve.a, 2 / (4 - alpha))
        p1, p2 = top_price * (1 - sales / 2), top_price * (1 - sales)
        revenue = top_price * curve.a * sales * (1 - (4 - alpha) * sales / 4)
        shadow_price = top_price * (1 - (4 - alpha) * sales / 2)
        shadow_price[sales < capacity / curve.a] = 0.0
    elif isinstance(curve, Exponential):
        free_price = 1 - alpha / math.e
        with np.errstate(divide="ignore", invalid="ignore"):  # no stock: the price is infinite
            low = np.maximum(-np.log(capacity / curve.a), free_price)
            sales = np.minimum(capacity, curve.a * np.exp(-free_price))
            revenue = np.where(sales > 0, sales * (alpha / math.e + low) / curve.b, 0.0)
        p1, p2, shadow_price = (low + 1) / curve.b, low / curve.b, (low - free_price) / curve.b
    else:
        out = np.empty((len(alpha), len(FIELDS)))
        # The knots of a tabulated curve make ripples, from which rationing would seem to gain.
        negligible = curve_tolerance(demand) * (curve.prices * curve.quantities).max() / 4
        responses = np.empty(len(curve.prices), np.int64)
        search_prices(curve, alpha, capacity, negligible, responses, out)
        return dict(zip(FIELDS, out.T, strict=True))
    everything = np.ones_like(revenue)
    columns = (p1, p2, everything, everything, revenue, revenue, shadow_price)
    return dict(zip(FIELDS, columns, strict=True))


def pricing_gaps(demand: Demand, axes: Mapping[str, Floats], revenues: Floats) -> Floats:
    """The percent that a block's flat revenues lose against optimal prices."""
    find = _searched_revenues if isinstance(kernel_curve(demand), Piecewise) else _best_revenues
    best = find(demand, axes["alpha"].tobytes(), axes["capacity"].tobytes())
    return percent_lost(best, revenues.reshape(-1, len(best))).ravel()


def _best_revenues(demand: Demand, alphas: bytes, capacities: bytes) -> Floats:
    """Revenue at optimal prices over (α, c), flat."""
    alpha, capacity = np.meshgrid(np.frombuffer(alphas), np.frombuffer(capacities), indexing="ij")
    return best_prices(demand, alpha.ravel(), capacity.ravel())["revenue_opt"].copy()


# Every price block asks for the same values in turn, so all must fit. The search is too slow for
# them ever to take much memory.
_searched_revenues = lru_cache(maxsize=2**16)(_best_revenues)
