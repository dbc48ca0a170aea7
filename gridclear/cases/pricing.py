"""`optimal_prices`: choosing the prices as well as the rationing (§3 and §5 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridclear.cases.broadcasting import Cases, for_each_curve
from gridclear.kernels.optimal_prices.risk_neutral import PRICE_FIELDS
from gridclear.model.axes import given_axes
from gridclear.model.checks import Floats
from gridclear.model.customers import Model, ModelSnapshot
from gridclear.model.demand.collection import DemandsLike
from gridclear.model.demand.curve import Demand, count_knots
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.scheduling import count_threads, for_each
from gridclear.solvers.fixed_prices import Cells, needs_general, solve_cells, take_cells
from gridclear.solvers.prices import best_prices, needs_search, percent_lost

_KNOTS_PER_TASK = 1_000  # This counts cases × knots.
_MOST_SEARCHES_PER_TASK = 64
_FEWEST_TASKS = 8  # enough to move the progress bar
_CLOSED_FORMS_PER_TASK = 2**16


def optimal_prices(
    alpha: ArrayLike,
    capacity: ArrayLike = math.inf,
    demand: DemandsLike = "linear",
    *,
    risk_aversion: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    salvage: ArrayLike | None = None,
    market_cv: ArrayLike | None = None,
    model: Model | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Maximise Ψ over (θ, p1, p2) with sales within capacity: problem (26) of the paper.

    Parameters
    ----------
    alpha, capacity, demand, risk_aversion, patience, salvage, market_cv, model, parameters
        As for `solve`.
    workers : int, optional
        The number of threads; by default, all cores.
    progress : bool
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        `p1_opt`, `p2_opt`, the `clearance_units` to release, and `revenue_opt`; also `theta_opt`,
        `beta_opt` and `units_sold`.
        `upper_bound` is the Lagrangian bound (29). Where it equals `revenue_opt`,
        the optimum is proved and `shadow_price` is the worth of more stock. With risk aversion,
        impatience, a random market or a model, both are NaN, and the prices come from a search.
        `gap_ignoring_strategic` is the percent lost by pricing for α = 1 and releasing everything.

    Examples
    --------
    >>> best = gridclear.optimal_prices(alpha=0.5, capacity=0.4)
    >>> float(best.p1_opt), float(best.p2_opt)
    (0.8, 0.6)
    """
    cases = Cases(given_axes(locals()), model, parameters)

    def solve_for(curve: Demand) -> xr.Dataset:
        with progress_bar(progress, None, cases.size) as advance:
            return cases.dataset(price_cells(curve, cases.cells(), cases.model, workers, advance))

    count_threads(workers)  # This refuses a bad count.
    return for_each_curve(solve_for, demand, cases.unbroadcast("capacity"), sets_prices=True)


def price_cells(
    curve: Demand,
    cells: Cells,
    model: ModelSnapshot | None = None,
    workers: int | None = None,
    advance: Callable[[float], object] = lambda count: None,
) -> dict[str, Floats]:
    """Return the variables of `optimal_prices` for flat cells, without checks or labels."""
    size = len(cells["alpha"])
    results = {
        name: np.empty(size)
        for name in (*PRICE_FIELDS, "gap_ignoring_strategic", "clearance_units", "units_sold")
    }

    def solve_part(part: slice) -> None:
        some = take_cells(cells, part)
        best = best_prices(curve, model, some)
        myopic = best_prices(curve, model, some | {"alpha": np.ones_like(some["alpha"])})
        naive = solve_cells(curve, model, some | {"p1": myopic["p1_opt"], "p2": myopic["p2_opt"]})
        earned = np.nan_to_num(naive.revenue_naive)  # With no stock p1 = p2, which is invalid.
        best["gap_ignoring_strategic"] = percent_lost(best["revenue_opt"], earned)
        best["clearance_units"], best["units_sold"] = _units(curve, model, some, best)
        for name, values in best.items():
            results[name][part] = values
        advance(len(some["alpha"]))

    step = _CLOSED_FORMS_PER_TASK
    if needs_general(model, cells):
        step = 1
    elif needs_search(curve, cells):
        step = min(_KNOTS_PER_TASK // (count_knots(curve) or 1) or 1, _MOST_SEARCHES_PER_TASK)
        step = min(step, math.ceil(size / _FEWEST_TASKS)) or 1
    for_each(solve_part, [slice(start, start + step) for start in range(0, size, step)], workers)
    return results


def _units(curve: Demand, model: ModelSnapshot | None, cells: Cells, best: Cells) -> Floats:
    """Return the units that the optimal policy sells at the `best` prices: at p2, and in all."""
    p1, p2 = best["p1_opt"], best["p2_opt"]
    solved = solve_cells(curve, model, {**cells, "p1": p1, "p2": p2})
    # The prices may be optimal at θ = 1 and tie with another θ, which the solver then prefers.
    is_tied = (best["theta_opt"] == 1) & (solved.theta_opt < 1) & (cells.get("patience", 1) == 1)
    units = np.where(is_tied, curve(p2) - cells["alpha"] * curve(p1), solved.clearance_units)
    sold = np.where(is_tied, curve(p2), solved.units_sold)
    is_sale = (p2 < p1) & (best["revenue_opt"] > 0)
    at_one_price = np.where(best["revenue_opt"] > 0, curve(p1), 0.0)
    found = np.where(is_sale, units, 0.0), np.where(is_sale, sold, at_one_price)
    return np.minimum(found, cells["capacity"])
