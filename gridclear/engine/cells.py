"""Results at separate cells, as plain arrays."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear.demand.curve import Demand, kernel_curve
from gridclear.kernels.curves import curves_cases
from gridclear.kernels.records import Axes, Results, aligned_empty, new_tile
from gridclear.kernels.solver import solve_cases
from gridclear.values import Floats
from gridclear.variables import VARIABLES


def allocate(names: Collection[str], size: int) -> dict[str, NDArray[Any]]:
    return {name: aligned_empty(size, VARIABLES[name].dtype) for name in names}


def solve_arrays(demand: Demand, *inputs: ArrayLike) -> Results:
    """`solve` without checks or labels, for p1, p2, α and capacity as flat arrays or scalars."""
    cases = Axes(*(np.array(a, np.float64, ndmin=1) for a in np.broadcast_arrays(*inputs)))
    results = Results(**allocate(Results._fields, len(cases.p1)))
    solve_cases(kernel_curve(demand), cases, new_tile(), results)
    return results


def solve_cells(demand: Demand, name: str, cells: Mapping[str, Floats]) -> NDArray[Any]:
    """Any one variable, at cells that are given as flat arrays of one length."""
    inputs = Axes(*(np.array(cells[dim], np.float64) for dim in Axes._fields))
    if name in Results._fields:
        return getattr(solve_arrays(demand, *inputs), name)
    if name == "gap_pricing":
        from gridclear.engine.best_prices import best_prices, percent_lost

        best = best_prices(demand, inputs.alpha, inputs.capacity)["revenue_opt"]
        return percent_lost(best, solve_arrays(demand, *inputs).revenue_opt)
    thetas = np.array(cells["theta"], np.float64).reshape(-1, 1)
    psi, pi = np.empty((2, *thetas.shape))
    curves_cases(kernel_curve(demand), inputs, thetas, np.empty((2, 1)), psi, pi)
    return (psi if name == "psi" else pi).ravel()
