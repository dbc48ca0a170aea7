"""Choosing the prices as well as the rationing (§3 and §5 of the paper)."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridclear.cases.broadcasting import Cases
from gridclear.demand.curve import kernel_curve
from gridclear.demand.text import DemandLike, as_demand, warn_if_unsized
from gridclear.engine.best_prices import best_prices, percent_lost
from gridclear.engine.cells import solve_arrays
from gridclear.engine.scheduling import for_each
from gridclear.kernels.piecewise import Piecewise
from gridclear.kernels.price_search import FIELDS

_KNOTS_PER_TASK = 1_000  # cases × knots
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
    warn_if_unsized(demand, cases.given("capacity"), sets_prices=True)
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

    per_task = _CLOSED_FORMS_PER_TASK
    if isinstance(table := kernel_curve(curve), Piecewise):
        per_task = max(_KNOTS_PER_TASK // len(table.prices), 1)
    for_each(solve_part, cases.parts(per_task))
    return cases.dataset(results, curve)
