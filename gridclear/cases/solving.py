"""`solve`: the fixed-price problem for separate cases, in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridclear.cases.broadcasting import Cases, for_each_curve
from gridclear.kernels.results import Results
from gridclear.model.axes import Feature, check_supported, given_axes
from gridclear.model.checks import Floats, without_none
from gridclear.model.coordinates import AxisLike, make_axis
from gridclear.model.customers import Model
from gridclear.model.demand.collection import DemandsLike
from gridclear.model.demand.curve import Demand
from gridclear.model.variables import VARIABLES, cf_attributes, with_regime_codes
from gridclear.parallel.scheduling import for_each
from gridclear.solvers.fixed_prices import (
    allocate,
    axis_values,
    fill_curves,
    needs_general,
    solve_cells,
)
from gridclear.solvers.releases import RELEASE_RESULTS, release_results

_CELLS_PER_TASK, _GENERAL_CELLS_PER_TASK = 2**18, 2**13


def solve(
    p1: ArrayLike,
    p2: ArrayLike,
    alpha: ArrayLike,
    capacity: ArrayLike = math.inf,
    demand: DemandsLike = "linear",
    *,
    theta: AxisLike | None = None,
    risk_aversion: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    salvage: ArrayLike | None = None,
    release: ArrayLike | None = None,
    market_cv: ArrayLike | None = None,
    model: Model | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> xr.Dataset:
    """Return the best clearance policy at fixed prices, and what simple policies lose, by case.

    It maximises the revenue Π(θ) = p1·min(d1, c) + θ·p2·d2 over θ, the chance of being served in
    the clearance, where d1 and d2 are the demands at the two prices if customers expect θ. Inputs
    are scalars, sequences of one length (dimension `case`) or DataArrays, which broadcast by name.

    Parameters
    ----------
    p1, p2, alpha, capacity, risk_aversion, patience, salvage, market_cv : array-like
        As in `Grid`. A case with p2 ≥ p1 is invalid, and gives NaN.
    demand : Demand, str or path, or a list or mapping of them
        As in `Grid`. Several curves add a dimension `demand`.
    theta : axis, optional
        Adds `psi` and `pi`: over a `theta` dimension, unless it is a scalar or a DataArray.
    release : array-like, optional
        Units put in the sale. Adds `theta_release`, `revenue_release` and `gap_release`.
    model, parameters : optional
        As in `Grid`. Each parameter is array-like, and broadcasts as the other inputs do.

    Returns
    -------
    xarray.Dataset
        The `clearance_units` to release, with their `revenue_opt`, `theta_opt`, `beta_opt`,
        `units_sold` and `regime`; `theta_max`, for releasing everything; and the revenues and gaps
        of the simple policies.

    Examples
    --------
    >>> solved = gridclear.solve(p1=[0.3, 0.7], p2=0.1, alpha=0.8)
    >>> solved.theta_opt.values.round(4)
    array([0.2929, 1.    ])
    """
    inputs = given_axes(locals() | {"theta": None}) | without_none(release=release)
    cases = Cases(inputs, model, parameters)
    if release is not None:
        check_supported(Feature.RELEASES, cases.cells(), model)

    def solve_for(curve: Demand) -> xr.Dataset:
        results = allocate(Results._fields, cases.size)
        released = {name: np.empty(cases.size) for name in RELEASE_RESULTS if release is not None}

        def solve_part(part: slice) -> None:
            out = Results(*(values[part] for values in results.values()))
            solve_cells(curve, cases.model, cases.cells(part), out)
            for name, values in release_results(curve, cases.cells(part), out).items():
                released[name][part] = values

        is_slow = needs_general(cases.model, cases.cells())
        for_each(solve_part, cases.parts(_GENERAL_CELLS_PER_TASK if is_slow else _CELLS_PER_TASK))
        solved = cases.dataset(results | released)
        if theta is None:
            return solved
        if isinstance(theta, xr.DataArray | int | float | np.number):
            by_case = _curves_by_case(Cases(inputs | {"theta": theta}, model, parameters), curve)
            solved = solved.merge(by_case, compat="override")
        else:
            solved = solved.assign(_curves_over_axis(cases, curve, theta))
        return solved[[name for name in (*VARIABLES, *released) if name in solved]]

    found = for_each_curve(solve_for, demand, cases.unbroadcast("capacity"))
    found.attrs = with_regime_codes(found.attrs, VARIABLES)
    return found


def _revenue_curves(
    cases: Cases, demand: Demand, n_thetas: int, thetas_of: Callable[[slice], Floats]
) -> dict[str, Floats]:
    """Return flat `psi` and `pi` over (case, θ). `thetas_of` gives the θ of a part of the cases."""
    flat = allocate(["psi", "pi"], cases.size * n_thetas)
    psi, pi = (values.reshape(cases.size, n_thetas) for values in flat.values())

    def fill(part: slice) -> None:
        cells = cases.cells(part)
        capacities = axis_values(cells, "capacity")[:, None]
        fill_curves(demand, cases.model, cells, capacities, thetas_of(part), psi[part], pi[part])

    for_each(fill, cases.parts(max(4 * _CELLS_PER_TASK // n_thetas, 1)))
    return flat


def _curves_by_case(cases: Cases, demand: Demand) -> xr.Dataset:
    """Return `psi` and `pi` where θ is an input that broadcasts with the others."""
    return cases.dataset(
        _revenue_curves(
            cases, demand, 1, lambda part: np.array(cases.cells(part)["theta"][:, None])
        )
    )


def _curves_over_axis(cases: Cases, demand: Demand, theta: AxisLike) -> dict[str, Any]:
    """Return the variables `psi` and `pi` over a new last dimension `theta`, and its coordinate."""
    thetas = np.array(make_axis("theta", theta), ndmin=2)
    curves = _revenue_curves(cases, demand, thetas.size, lambda part: thetas)
    sizes = cases.sizes | {"theta": thetas.size}
    return {"theta": ("theta", thetas[0], cf_attributes("theta"))} | {
        name: (tuple(sizes), values.reshape(tuple(sizes.values())), cf_attributes(name))
        for name, values in curves.items()
    }
