"""`equilibria`: the outcomes that a release share β can bring about, as a Dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping

import xarray as xr

from gridclear.cases.broadcasting import for_each_curve
from gridclear.kernels.results import MONEY
from gridclear.model.axes import Feature, check_supported, given_axes
from gridclear.model.checks import check_markdown, single_value
from gridclear.model.customers import Model, as_model, parameter_axes
from gridclear.model.demand.collection import DemandsLike
from gridclear.model.demand.curve import Demand
from gridclear.model.variables import cf_attributes
from gridclear.solvers.equilibria import EquilibriumProblem


def equilibria(
    p1: float,
    p2: float,
    alpha: float,
    capacity: float = math.inf,
    beta: float = 1.0,
    demand: DemandsLike = "linear",
    *,
    risk_aversion: float | None = None,
    patience: float | None = None,
    salvage: float | None = None,
    market_cv: float | None = None,
    model: Model | None = None,
    parameters: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Return the fill rates θ that come true when a share β of the leftover is released.

    They solve θ·d2 = min(β·max(c − d1, 0), d2), equation (23) of the paper.

    Parameters
    ----------
    p1, p2, alpha, capacity, risk_aversion, patience, salvage : float
        One case, as in `Grid`.
    beta : float
        The share of the leftover stock that goes in the sale.
    demand : Demand, str or path, or a list or mapping of them
        Those of several curves follow each other, with `demand` as a coordinate.
    market_cv, model, parameters : optional
        A random market and a model are not supported, and are refused.

    Returns
    -------
    xarray.Dataset
        Each `theta`, ascending, and its `revenue`. Where a whole interval solves the equation, its
        two ends are listed, and `starts_interval` is true at the lower one. `is_stable` says if
        customers return to θ when they move their expectation gradually towards the last fill rate.

    Examples
    --------
    >>> curve = gridclear.Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
    >>> gridclear.equilibria(0.5, 0.3, 0.2, 0.59, demand=curve).theta.values.round(4)
    array([0.1765, 0.3476, 0.812 ])
    """
    asked = given_axes(locals()) | {"beta": beta}
    inputs = {name: single_value(name, value) for name, value in asked.items()}
    parameter_axes(as_model(model), parameters)
    check_supported(Feature.EQUILIBRIA, inputs, model)
    check_markdown(inputs["p1"], inputs["p2"])

    def solve_for(curve: Demand) -> xr.Dataset:
        problem = EquilibriumProblem.of_case(curve, inputs, inputs["beta"])
        thetas, starts_interval, is_stable = problem.solve()
        interval_attrs = {"long_name": "every θ up to the next one solves it"}
        data = {
            "theta": (thetas, cf_attributes("theta")),
            "revenue": (problem.revenue(thetas), {"long_name": "revenue", "units": MONEY}),
            "starts_interval": (starts_interval, interval_attrs),
            "is_stable": (is_stable, {"long_name": "expectations that stray from it return"}),
        }
        return xr.Dataset({name: ("equilibrium", *parts) for name, parts in data.items()}, inputs)

    return for_each_curve(solve_for, demand, inputs["capacity"], along="equilibrium")
