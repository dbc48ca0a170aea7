"""The fixed-price problem on plain arrays, and the one dispatch to its kernels.

The *plain model* is the paper's, with no risk aversion, impatience or salvage. It has kernels of
its own, which also take salvage if demand is linear or exponential. They are several times as fast
as the *behavioural* kernel that handles all three. A user's model, or a market of random size, goes
to the *general* solver, which is slower again.
"""

import math
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.demand.families import KernelCurve, is_closed_form
from gridclear.kernels.fixed_prices.behavioural import solve_behaviour
from gridclear.kernels.fixed_prices.lanes import new_lanes
from gridclear.kernels.fixed_prices.plain import solve_block, solve_cases
from gridclear.kernels.fixed_prices.revenue_curves import curves_rows
from gridclear.kernels.records import Axes, Rows, aligned_empty, new_tile
from gridclear.kernels.results import Results
from gridclear.kernels.statistics.sparse_gaps import new_gap_batch
from gridclear.model.axes import BASIC_AXES, BEHAVIOUR_AXES, DEFAULTS, Feature, ruling_out
from gridclear.model.checks import Floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.curve import Demand, kernel_curve
from gridclear.model.variables import VARIABLES
from gridclear.solvers import general

Cells = Mapping[str, Floats]  # Separate cells, as one flat array for each axis, all of one length.
BlockAxes = Mapping[str, NDArray[Any]]  # The coordinates of a block, which has every combination.

_GENERAL_AXES = ruling_out(Feature.FAST_KERNELS)
_FAST_AXES = tuple(dim for dim in BEHAVIOUR_AXES if dim not in _GENERAL_AXES)


class _Scratch(threading.local):
    """The working memory of the kernels. Each thread has its own."""

    def __init__(self) -> None:
        self.tile, self.lanes, self.gap_batch = new_tile(), new_lanes(), new_gap_batch()


scratch = _Scratch()


def solve_cells(
    demand: Demand, model: ModelSnapshot | None, cells: Cells, out: Results | None = None
) -> Results:
    """Return every result for separate cells. It is `gridclear.solve` without checks or labels."""
    out = out or Results(**allocate(Results._fields, len(cells["alpha"])))

    def solve_plain(curve: KernelCurve, plain_out: Results) -> None:
        is_own = plain_out is out or plain_cells(cells, _behavioural_axes(demand))
        plain = cells if is_own is True else take_cells(cells, is_own)
        salvage = np.empty(0) if is_plain(plain, ["salvage"]) else axis_values(plain, "salvage")
        cases = Axes._make([*(axis_values(plain, dim) for dim in BASIC_AXES), salvage])
        solve_cases(curve, cases, scratch.tile, plain_out)

    capacities = axis_values(cells, "capacity").reshape(-1, 1)
    rows = None if has_plain_kernels(demand, model, cells) else cells
    _dispatch(demand, model, rows, capacities, out, solve_plain)
    return out


def solve_axes(demand: Demand, model: ModelSnapshot | None, axes: BlockAxes, out: Results) -> None:
    """Fill the arrays of `out` with the results for a block, flat and in C order."""
    plain_axes = kernel_axes(demand, axes)

    def solve_plain(curve: KernelCurve, plain_out: Results) -> None:
        solve_block(curve, plain_axes, scratch.tile, plain_out)

    rows = None if has_plain_kernels(demand, model, axes) else rows_of(axes)
    _dispatch(demand, model, rows, plain_axes.capacity[None], out, solve_plain)


def _dispatch(
    demand: Demand,
    model: ModelSnapshot | None,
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
    if _has_fast_cells(model, rows, capacities):
        plain = plain_cells(rows, _behavioural_axes(demand))
        if not plain.all():
            solve_behaviour(curve, kernel_rows(rows), capacities, scratch.tile, scratch.lanes, out)
        if plain.any():
            _scatter(partial(solve_plain, curve), plain, capacities.shape[1], out)
    if needs_general(model, rows):
        general.solve_rows(demand, model, rows, capacities, out)


def _scatter(
    solve: Callable[[Results], None], rows: NDArray[np.bool_], length: int, out: Results
) -> None:
    """Put what `solve` gives into the marked rows of `out`, each of this length."""
    names = [name for name, values in out._asdict().items() if values is not None]
    exact = allocate(names, int(rows.sum()) * length)
    solve(Results(**exact))
    for name, values in exact.items():
        getattr(out, name).reshape(-1, length)[rows] = values.reshape(-1, length)


def _behavioural_axes(demand: Demand) -> list[str]:
    """Return the axes that call for the behavioural kernel when they leave their defaults."""
    takes_salvage = is_closed_form(kernel_curve(demand))
    return [dim for dim in _FAST_AXES if not (dim == "salvage" and takes_salvage)]


def has_plain_kernels(
    demand: Demand, model: ModelSnapshot | None, values: Cells | BlockAxes
) -> bool:
    """Return whether the plain model's kernels solve all these cells."""
    if model is not None or values.keys().isdisjoint(BEHAVIOUR_AXES):
        return model is None
    return is_plain(values, [*_behavioural_axes(demand), *_GENERAL_AXES])


def needs_general(model: ModelSnapshot | None, values: Cells | BlockAxes) -> bool:
    """Return whether any of these cells is for the general solver."""
    return model is not None or not is_plain(values, _GENERAL_AXES)


def _has_fast_cells(model: ModelSnapshot | None, rows: Cells, capacities: Floats) -> bool:
    """Return whether any cell has built-in customers, and a market whose size is of no account."""
    return model is None and bool(
        plain_cells(rows, _GENERAL_AXES).any() or np.isinf(capacities).any()
    )


def fill_curves(
    demand: Demand,
    model: ModelSnapshot | None,
    rows: Cells,
    capacities: Floats,
    thetas: Floats,
    psi: Floats,
    pi: Floats,
) -> None:
    """Fill Ψ over (row, θ), and Π over (row, capacity, θ). Either may be given flat.

    `capacities` and `thetas` each have an ascending row for each row, or one for all.
    """
    psi = psi.reshape(len(rows["alpha"]), thetas.shape[1])
    pi = pi.reshape(len(psi), capacities.shape[1], thetas.shape[1])
    if model is None:
        work = np.empty((3, thetas.shape[1]))
        curves_rows(kernel_curve(demand), kernel_rows(rows), capacities, thetas, work, psi, pi)
    if needs_general(model, rows):
        general.fill_row_curves(demand, model, rows, capacities, thetas, psi, pi)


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
        is_fit = cells[dim].flags.carray and cells[dim].dtype == np.float64
        return cells[dim] if is_fit else np.array(cells[dim], np.float64, order="C")
    return np.full(len(cells["alpha"]), DEFAULTS[dim])


def kernel_rows(cells: Cells) -> Rows:
    """Return the prices and the customers of the cells, as the behavioural kernels take them."""
    return Rows(*(axis_values(cells, dim) for dim in Rows._fields))


def kernel_axes(demand: Demand, axes: BlockAxes) -> Axes:
    """Return the axes of a block's cells that are for the plain kernels, as those take them."""
    # These are copies: to Numba a read-only or strided array is another type, to compile again.
    p1, p2, alpha, capacity = (np.array(axes.get(dim, ()), np.float64) for dim in BASIC_AXES)
    # Salvage and the general solver's axes come straight after α, and are merged into it.
    n_copies = math.prod(len(axes[dim]) for dim in axes.keys() & _GENERAL_AXES)
    if is_plain(axes, ["salvage"]) or "salvage" in _behavioural_axes(demand):
        return Axes(p1, p2, alpha.repeat(n_copies), capacity, np.empty(0))
    salvage = axes["salvage"].repeat(n_copies)
    return Axes(p1, p2, alpha.repeat(len(salvage)), capacity, np.tile(salvage, len(alpha)))


def rows_of(axes: BlockAxes) -> Cells:
    """Return every combination of a block's prices and customers, in C order."""
    dims = [dim for dim in axes if dim not in ("demand", "capacity", "theta")]
    # Every block comes here, and `np.meshgrid` would hold the GIL several times as long.
    table = np.empty((len(dims), *(len(axes[dim]) for dim in dims)))
    for i, dim in enumerate(dims):
        table[i] = axes[dim].reshape(-1, *[1] * (len(dims) - 1 - i))
    return dict(zip(dims, table.reshape(len(dims), -1), strict=True))
