"""The part of a cube that a picture shows, and nothing more."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear import limits
from gridclear.engine.cases import solve
from gridclear.engine.scheduling import run_on_threads
from gridclear.engine.sources import View
from gridclear.engine.tiling import Block
from gridclear.errors import InputError
from gridclear.model.demand import recorded_demand
from gridclear.values import check_markdown
from gridclear.variables import CELL_DIMS, VARIABLES

# Paul Tol's "bright" colours, which readers with any colour blindness can tell apart.
REGIME_COLOURS = {
    "sold_out": "#BBBBBB",
    "no_clearance": "#4477AA",
    "rationed": "#AA3377",
    "full_clearance": "#CCBB44",
}
LINE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#CCBB44", "#66CCEE", "#EE6677")


def fix_at_middles(view: View, dims: Collection[str]) -> View:
    """Fix these axes at their middle values; a price, at the middle of those that are valid."""
    for dim in (dim for dim in view.axes if dim in dims):
        values = view.axes[dim]
        valid = values
        if dim == "p1":
            valid = values[values > view.axes["p2"].min()]
        elif dim == "p2":
            valid = values[values < view.axes["p1"].max()]
        choices = np.sort(valid if len(valid) else values)
        view = view.select({dim: choices[len(choices) // 2]})
    return view


def read_picture(view: View, name: str, drawn: Sequence[str]) -> NDArray[Any]:
    """A variable over the drawn axes, in that order, as its maximum over any other axes."""
    variable = VARIABLES[name]
    kept = [dim for dim in variable.dims if dim in drawn]
    shape = [len(view.axes[dim]) for dim in kept]
    if math.prod(shape) > limits.PLOT_CELLS:
        raise InputError(
            f"That picture has {math.prod(shape):,} cells, and the limit is {limits.PLOT_CELLS:,}. "
            "Select a part."
        )
    others = tuple(i for i, dim in enumerate(variable.dims) if dim not in drawn)
    picture = np.full(shape, variable.fill, variable.dtype)

    def place(block: Block, values: NDArray[Any]) -> None:
        part = picture[tuple(block.slices[dim] for dim in kept)]
        np.fmax(part, values, out=part)

    run_on_threads(lambda b: np.fmax.reduce(view.read(name, b), others), view.tiling(name), place)
    return picture.transpose([kept.index(dim) for dim in drawn])


def solve_cell(view: View) -> xr.Dataset:
    """The results for a view of one cell, with Ψ and Π over a fine θ axis through θ̄ and θ*."""
    view.require_coordinates()
    cell = {dim: view.axes[dim].item() for dim in CELL_DIMS}
    check_markdown(cell["p1"], cell["p2"])
    demand = recorded_demand(view.source.attrs)
    solved = solve(**cell, demand=demand)
    thetas = np.append(np.linspace(0, 1, 401), [solved.theta_max, solved.theta_opt])
    return solve(**cell, demand=demand, theta=thetas)
