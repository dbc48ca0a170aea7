"""The fixed-price problem, case by case and in memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gridclear.cases.broadcasting import Cases
from gridclear.demand.curve import Demand, kernel_curve
from gridclear.demand.text import DemandLike, as_demand, warn_if_unsized
from gridclear.engine.cells import allocate
from gridclear.engine.scheduling import for_each
from gridclear.kernels.curves import curves_cases
from gridclear.kernels.records import Axes, Results, new_tile
from gridclear.kernels.solver import solve_cases
from gridclear.model.axes import AxisLike, make_axis
from gridclear.variables import attributes

_CELLS_PER_TASK = 2**18


def solve(
    p1: ArrayLike,
    p2: ArrayLike,
    alpha: ArrayLike,
    capacity: ArrayLike = math.inf,
    demand: DemandLike = "linear",
    *,
    theta: AxisLike | None = None,
) -> xr.Dataset:
    """Maximise Π(θ) on [0, θ̄] at fixed prices, and compare the policies (docs/model.md).

    Inputs are scalars, sequences of one length (dimension `case`) or DataArrays, which broadcast
    by name. The result has every variable but `gap_pricing`; a case with p2 ≥ p1 is invalid.
    `theta` adds `psi` and `pi`: over a `theta` dimension, unless it is a scalar or a DataArray.
    """
    curve = as_demand(demand)
    inputs: dict[str, Any] = {"p1": p1, "p2": p2, "alpha": alpha, "capacity": capacity}
    cases = Cases(**inputs)
    warn_if_unsized(demand, cases.given("capacity"))
    results = allocate(Results._fields, cases.size)

    def solve_part(part: slice) -> None:
        out = Results(*(values[part] for values in results.values()))
        solve_cases(kernel_curve(curve), _inputs(cases, part), new_tile(), out)

    for_each(solve_part, cases.parts(_CELLS_PER_TASK))
    solved = cases.dataset(results, curve)
    if theta is None:
        return solved
    if isinstance(theta, xr.DataArray | int | float | np.number):
        return solved.merge(_curves_by_case(Cases(**inputs, theta=theta), curve), compat="override")
    return solved.assign(_curves_over_axis(cases, curve, theta))


def _inputs(cases: Cases, part: slice) -> Axes:
    return Axes(*(cases.flat(name, part) for name in Axes._fields))


def _curves(
    cases: Cases, demand: Demand, n_thetas: int, thetas_of: Callable[[slice], NDArray[Any]]
) -> dict[str, NDArray[Any]]:
    flat = allocate(["psi", "pi"], cases.size * n_thetas)
    curves = {name: values.reshape(cases.size, n_thetas) for name, values in flat.items()}

    def fill(part: slice) -> None:
        psi, pi = curves["psi"][part], curves["pi"][part]
        inputs = _inputs(cases, part)
        curves_cases(
            kernel_curve(demand), inputs, thetas_of(part), np.empty((2, n_thetas)), psi, pi
        )

    for_each(fill, cases.parts(max(4 * _CELLS_PER_TASK // n_thetas, 1)))
    return curves


def _curves_by_case(cases: Cases, demand: Demand) -> xr.Dataset:
    curves = _curves(cases, demand, 1, lambda part: cases.flat("theta", part).reshape(-1, 1))
    return cases.dataset(curves, demand)


def _curves_over_axis(cases: Cases, demand: Demand, theta: AxisLike) -> dict[str, Any]:
    thetas = np.array(make_axis("theta", theta), ndmin=2)
    curves = _curves(cases, demand, thetas.size, lambda part: thetas)
    sizes = cases.sizes | {"theta": thetas.size}
    return {"theta": ("theta", thetas[0], attributes("theta"))} | {
        name: (tuple(sizes), values.reshape(tuple(sizes.values())), attributes(name))
        for name, values in curves.items()
    }
