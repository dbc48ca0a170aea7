"""Choosing the prices as well as the rationing (§3 and §5 of the paper)."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridclear.engine.broadcasting import Cases
from gridclear.engine.cases import solve_arrays
from gridclear.engine.scheduling import for_each
from gridclear.kernels.exponential import Exponential
from gridclear.kernels.linear import Linear
from gridclear.kernels.price_search import FIELDS, search_prices
from gridclear.model.demand import Demand
from gridclear.model.demand_text import DemandLike, as_demand
from gridclear.model.values import Floats

_SEARCHES_PER_TASK = 64
_CLOSED_FORMS_PER_TASK = 2**16


def optimal_prices(
    alpha: ArrayLike, capacity: ArrayLike = math.inf, demand: DemandLike = "linear"
) -> xr.Dataset:
    """Maximise Ψ over (θ, p1, p2) with sales within capacity: problem (26) of the paper.

    Inputs are as for `solve`. `upper_bound` is the Lagrangian bound (29) and `shadow_price` its λ;
    where the bound equals `revenue_opt`, the optimum is proved. `gap_ignoring_strategic` is the
    percent lost by pricing for α = 1 and releasing everything.
    """
    curve = as_demand(demand)
    cases = Cases(alpha=alpha, capacity=capacity)
    results = {name: np.empty(cases.size) for name in (*FIELDS, "gap_ignoring_strategic")}

    def solve_part(part: slice) -> None:
        alphas, capacities = cases.flat("alpha", part), cases.flat("capacity", part)
        best = best_prices(curve, alphas, capacities)
        myopic = best_prices(curve, np.ones_like(alphas), capacities)
        naive = solve_arrays(curve, myopic["p1_opt"], myopic["p2_opt"], alphas, capacities)
        earned = np.nan_to_num(naive.revenue_naive)  # with no stock the two prices coincide
        best["gap_ignoring_strategic"] = percent_lost(best["revenue_opt"], earned)
        for name, values in best.items():
            results[name][part] = values

    is_closed_form = isinstance(curve._curve, Linear | Exponential)
    for_each(
        solve_part, cases.parts(_CLOSED_FORMS_PER_TASK if is_closed_form else _SEARCHES_PER_TASK)
    )
    return cases.dataset(results, curve)


def percent_lost(best: Floats, earned: Floats) -> Floats:
    """The gap, with losses of the size of rounding as 0. NaN stays NaN."""
    gap = (best - earned) * np.divide(100.0, best, out=np.zeros_like(best), where=best > 1e-300)
    return np.where(gap < 1e-12, 0.0, np.minimum(gap, 100.0))


def best_prices(demand: Demand, alpha: Floats, capacity: Floats) -> dict[str, Floats]:
    curve = demand._curve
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
        search_prices(curve, alpha, capacity, np.empty(len(curve.prices), np.int64), out)
        return dict(zip(FIELDS, out.T, strict=True))
    everything = np.ones_like(revenue)
    columns = (p1, p2, everything, everything, revenue, revenue, shadow_price)
    return dict(zip(FIELDS, columns, strict=True))
