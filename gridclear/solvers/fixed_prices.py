"""The fixed-price problem on plain arrays, and the one dispatch to its kernels.

The *plain model* is the paper's, with no risk aversion, impatience or salvage. It has kernels of
its own, which are about ten times as fast as the *behavioural* kernel that handles those three.
"""

import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.fixed_prices.behavioural import new_lanes, solve_behaviour
from gridclear.kernels.fixed_prices.plain import solve_block, solve_cases
from gridclear.kernels.fixed_prices.revenue_curves import curves_block, curves_rows
from gridclear.kernels.records import Axes, Rows, aligned_empty, new_tile
from gridclear.kernels.results import Results
from gridclear.kernels.statistics.sparse_gaps import new_gap_batch
from gridclear.model.axes import BEHAVIOUR_AXES, DEFAULTS
from gridclear.model.checks import Floats
from gridclear.model.demand.curve import Demand, kernel_curve
from gridclear.model.variables import VARIABLES

Cells = Mapping[str, Floats]  # Separate cells, as one flat array for each axis, all of one length.
BlockAxes = Mapping[str, NDArray[Any]]  # The coordinates of a block, which has every combination.


class _Scratch(threading.local):
    """The working memory of the kernels. Each thread has its own."""

    def __init__(self) -> None:
        self.tile, self.lanes, self.gap_batch = new_tile(), new_lanes(), new_gap_batch()


scratch = _Scratch()


def solve_cells(demand: Demand, cells: Cells, out: Results | None = None) -> Results:
    """Return every result for separate cells. It is `gridclear.solve` without checks or labels."""
    out = out or Results(**allocate(Results._fields, len(cells["alpha"])))

    def solve_plain(curve: KernelCurve, plain_out: Results) -> None:
        plain = cells if plain_out is out else take_cells(cells, plain_cells(cells))
        cases = Axes(*(axis_values(plain, dim) for dim in Axes._fields))
        solve_cases(curve, cases, scratch.tile, plain_out)

    capacities = axis_values(cells, "capacity").reshape(-1, 1)
    _dispatch(demand, None if is_plain(cells) else cells, capacities, out, solve_plain)
    return out


def solve_axes(demand: Demand, axes: BlockAxes, out: Results) -> None:
    """Fill the arrays of `out` with the results for a block, flat and in C order."""
    plain_axes = kernel_axes(axes)

    def solve_plain(curve: KernelCurve, plain_out: Results) -> None:
        solve_block(curve, plain_axes, scratch.tile, plain_out)

    rows = None if is_plain(axes) else _rows_of(axes)
    _dispatch(demand, rows, plain_axes.capacity[None], out, solve_plain)


def _dispatch(
    demand: Demand,
    rows: Cells | None,
    capacities: Floats,
    out: Results,
    solve_plain: Callable[[KernelCurve, Results], None],
) -> None:
    """Solve rows at their capacities, each with the kernel that its customers call for.

    `rows` is None if all are of the plain model, and `solve_plain` solves just those that are.
    Such a row always gets the plain kernel's values, so it has the same bits in any grid.
    """
    curve = kernel_curve(demand)
    if rows is None:
        solve_plain(curve, out)
        return
    solve_behaviour(curve, kernel_rows(rows), capacities, scratch.tile, scratch.lanes, out)
    if (plain := plain_cells(rows)).any():
        n_capacities = capacities.shape[1]
        names = [name for name, values in out._asdict().items() if values is not None]
        exact = allocate(names, int(plain.sum()) * n_capacities)
        solve_plain(curve, Results(**exact))
        for name, values in exact.items():
            getattr(out, name).reshape(-1, n_capacities)[plain] = values.reshape(-1, n_capacities)


def fill_curves(demand: Demand, cells: Cells, thetas: Floats, psi: Floats, pi: Floats) -> None:
    """Fill Ψ and Π over (cell, θ). `thetas` has an ascending row for each cell, or one for all."""
    capacities, work = axis_values(cells, "capacity").reshape(-1, 1), np.empty((2, thetas.shape[1]))
    pi = pi.reshape(len(pi), 1, -1)
    curves_rows(kernel_curve(demand), kernel_rows(cells), capacities, thetas, work, psi, pi)


def fill_block_curves(demand: Demand, axes: BlockAxes, psi: Floats, pi: Floats | None) -> None:
    """Fill flat Ψ, and Π unless it is None, over a block that has a θ axis."""
    curve, thetas, plain_axes = kernel_curve(demand), np.array(axes["theta"]), kernel_axes(axes)
    work = aligned_empty(2 * len(thetas), np.float64).reshape(2, -1)
    if pi is None:
        plain_axes, pi = plain_axes._replace(capacity=np.empty(0)), np.empty(0)
    if is_plain(axes):  # Both kernels give the same bits, but this one needs no list of the rows.
        curves_block(curve, plain_axes, thetas, work, psi, pi)
        return
    psi, capacities = psi.reshape(-1, len(thetas)), plain_axes.capacity[None]
    pi = pi.reshape(len(psi), capacities.size, len(thetas))
    curves_rows(curve, kernel_rows(_rows_of(axes)), capacities, thetas[None], work, psi, pi)


def is_plain(values: Cells | BlockAxes, dims: Collection[str] = BEHAVIOUR_AXES) -> bool:
    """Return whether these axes are absent, or at their defaults throughout."""
    return all((values[dim] == DEFAULTS[dim]).all() for dim in values.keys() & dims)


def plain_cells(cells: Cells, dims: Collection[str] = BEHAVIOUR_AXES) -> NDArray[np.bool_]:
    """Return a mask of the cells in which these axes are at their defaults."""
    plain = np.ones(len(cells["alpha"]), bool)
    for dim in cells.keys() & dims:
        plain &= cells[dim] == DEFAULTS[dim]
    return plain


def take_cells(cells: Cells, where: slice | NDArray[np.bool_ | np.intp]) -> dict[str, Floats]:
    """Return some of the cells, chosen by a slice, a mask or positions."""
    return {dim: values[where] for dim, values in cells.items()}


def allocate(names: Collection[str], size: int) -> dict[str, NDArray[Any]]:
    """Return an empty flat array for each variable, aligned for vector instructions."""
    return {name: aligned_empty(size, VARIABLES[name].dtype) for name in names}


def axis_values(cells: Cells, dim: str) -> Floats:
    """Return one axis of the cells, or its default, contiguous and writable as kernels need it."""
    if dim in cells:
        return np.require(cells[dim], np.float64, ["C", "W", "A"])
    return np.full(len(cells["alpha"]), DEFAULTS[dim])


def kernel_rows(cells: Cells) -> Rows:
    """Return the prices and the customers of the cells, as the behavioural kernels take them."""
    return Rows(*(axis_values(cells, dim) for dim in Rows._fields))


def kernel_axes(axes: BlockAxes) -> Axes:
    """Return a block's four basic axes, as the plain kernels take them."""
    # These are copies: to Numba a read-only or strided array is another type, to compile again.
    return Axes(*(np.array(axes.get(name, ()), np.float64) for name in Axes._fields))


def _rows_of(axes: BlockAxes) -> Cells:
    """Return every combination of a block's prices and customers, in C order."""
    dims = [dim for dim in axes if dim in Rows._fields]
    combinations = np.meshgrid(*(axes[dim] for dim in dims), indexing="ij")
    return {dim: values.ravel() for dim, values in zip(dims, combinations, strict=True)}
