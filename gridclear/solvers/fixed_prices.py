"""Results at separate cells, as plain arrays. Cells are flat arrays of one length, by axis."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.core.variables import BEHAVIOUR_AXES, DEFAULTS, VARIABLES
from gridclear.demand.curve import Demand, kernel_curve
from gridclear.kernels.fixed_prices.behavioural import new_lanes, solve_behaviour
from gridclear.kernels.fixed_prices.plain import solve_cases
from gridclear.kernels.fixed_prices.revenue_curves import curves_rows
from gridclear.kernels.records import Axes, Results, Rows, aligned_empty, new_tile

Cells = Mapping[str, Floats]


def allocate(names: Collection[str], size: int) -> dict[str, NDArray[Any]]:
    return {name: aligned_empty(size, VARIABLES[name].dtype) for name in names}


def axis_values(cells: Cells, dim: str) -> Floats:
    """One axis of the cells, or its default, contiguous and writable as the kernels take it."""
    if dim in cells:
        return np.require(cells[dim], np.float64, ["C", "W"])
    return np.full(len(cells["alpha"]), DEFAULTS[dim])


def kernel_rows(cells: Cells) -> Rows:
    return Rows(*(axis_values(cells, dim) for dim in Rows._fields))


def is_plain(cells: Cells, dims: Collection[str] = BEHAVIOUR_AXES) -> NDArray[np.bool_]:
    """Where these axes are at their defaults."""
    plain = np.ones(len(cells["alpha"]), bool)
    for dim in cells.keys() & dims:
        plain &= cells[dim] == DEFAULTS[dim]
    return plain


def take_cells(cells: Cells, where: Any) -> dict[str, Floats]:
    return {dim: values[where] for dim, values in cells.items()}


def solve_cells(demand: Demand, cells: Cells, out: Results | None = None) -> Results:
    """`solve` without checks or labels. A cell of the plain model always takes its closed forms."""
    curve, plain = kernel_curve(demand), is_plain(cells)
    out = out or Results(**allocate(Results._fields, len(plain)))
    if plain.all():
        solve_cases(
            curve, Axes(*(axis_values(cells, dim) for dim in Axes._fields)), new_tile(), out
        )
        return out
    capacities = axis_values(cells, "capacity").reshape(-1, 1)
    solve_behaviour(curve, kernel_rows(cells), capacities, new_tile(), new_lanes(), out)
    if plain.any():
        for values, exact in zip(out, solve_cells(demand, take_cells(cells, plain)), strict=True):
            values[plain] = exact
    return out


def fill_curves(demand: Demand, cells: Cells, thetas: Floats, psi: Floats, pi: Floats) -> None:
    """Ψ and Π over (cell, θ). `thetas` has an ascending row for each cell, or one for all."""
    capacities, scratch = (
        axis_values(cells, "capacity").reshape(-1, 1),
        np.empty((2, thetas.shape[1])),
    )
    pi = pi.reshape(len(pi), 1, -1)
    curves_rows(kernel_curve(demand), kernel_rows(cells), capacities, thetas, scratch, psi, pi)


def variable_at(demand: Demand, name: str, cells: Cells) -> NDArray[Any]:
    """Any one variable."""
    if name in Results._fields:
        return getattr(solve_cells(demand, cells), name)
    if name == "gap_pricing":
        from gridclear.solvers.prices import best_prices, percent_lost

        best = best_prices(demand, cells)["revenue_opt"]
        return percent_lost(best, solve_cells(demand, cells).revenue_opt)
    thetas = axis_values(cells, "theta").reshape(-1, 1)
    psi, pi = np.empty((2, *thetas.shape))
    fill_curves(demand, cells, thetas, psi, pi)
    return (psi if name == "psi" else pi).ravel()
