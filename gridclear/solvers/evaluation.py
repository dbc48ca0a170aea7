"""Computing named variables over a block of a grid, or at separate cells.

Stored sweeps, lazy sweeps, repairs and statistics all evaluate their blocks here.
"""

import math
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.kernels.records import aligned_empty
from gridclear.kernels.results import Results
from gridclear.kernels.runtime.choice import Job
from gridclear.kernels.runtime.parallel import compiling_ahead
from gridclear.model.axes import BEHAVIOUR_AXES
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.collection import Demands, curves_at
from gridclear.model.demand.curve import Demand, count_knots, kernel_curve
from gridclear.model.variables import VARIABLES, dims_of
from gridclear.parallel.tiling import choose_chunks
from gridclear.solvers import fixed_prices
from gridclear.solvers.fixed_prices import (
    BlockAxes,
    Cells,
    axis_values,
    is_plain,
    needs_general,
    rows_of,
)
from gridclear.solvers.prices import best_prices, percent_lost, pricing_gaps
from gridclear.solvers.surplus import surplus, theta_of

# Work is counted in cells of linear demand. One task's worth takes some tens of milliseconds.
_WORK_PER_TASK = 2**25
_BEHAVIOUR_FACTOR = 32  # The behavioural kernel must find roots, for each cell and each knot.
_SKIPPING_FACTOR = 3  # Statistics that skip the cells with no gap need far fewer.
_MODEL_FACTOR, _MARKET_FACTOR = 16, 96
_MOST_KNOTS_SEARCHED = 256  # A longer table costs no more, because the search skips its knots.
_SURPLUSES = {name for name in VARIABLES if name.startswith("surplus_")}
GAPS = ("gap_two_extreme", "gap_naive")
# Each set of outputs compiles separately, so a request is rounded up to one of these.
OUTPUT_SETS = (
    GAPS,
    ("revenue_opt",),
    tuple(name for name in Results._fields if VARIABLES[name].default),
    Results._fields,
)


class Buffers(threading.local):
    """Each thread's output arrays. Fresh memory would cost more in page faults than solving."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}

    def release(self, names: Collection[str]) -> None:
        """Leave the arrays for some variables to whoever holds them."""
        for name in names:
            self._arrays.pop(name, None)

    def get(self, name: str, size: int) -> NDArray[Any]:
        """Return the flat array for a variable, which the next call for it reuses."""
        if len(self._arrays.get(name, ())) < max(size, 1):
            self._arrays[name] = aligned_empty(size, VARIABLES[name].dtype)
        return self._arrays[name][:size]

    def results(self, names: Collection[str], size: int) -> Results:
        """Return the arrays for some variables, as a kernel's output."""
        return Results(**{name: self.get(name, size) for name in names})


_one_curve, _all_curves = Buffers(), Buffers()


def evaluate(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, names: Collection[str]
) -> dict[str, NDArray[Any]]:
    """Return the named variables over a block's axes.

    The arrays are this thread's buffers, which its next call overwrites.
    """
    shapes = {name: [len(axes[dim]) for dim in dims_of(name, axes)] for name in names}
    curves = curves_at(demand, axes)
    if len(curves) == 1:
        flat = _evaluate_one_curve(curves[0], model, axes, names)
        return {name: flat[name].reshape(shape) for name, shape in shapes.items()}

    block = {name: _all_curves.get(name, math.prod(s)).reshape(s) for name, s in shapes.items()}
    evaluate_curve = Job(_evaluate_one_curve, len(curves))
    for i, curve in enumerate(curves):
        for name, values in evaluate_curve(curve, model, axes, names).items():
            part = block[name][(slice(None),) * list(axes).index("demand") + (i,)]
            part[...] = values.reshape(part.shape)
    return block


def evaluate_to_keep(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, names: Collection[str]
) -> dict[str, NDArray[Any]]:
    """Do as `evaluate` does, but into arrays that no later call overwrites."""
    for buffers in (_one_curve, _all_curves):  # An earlier one may be far larger than is needed.
        buffers.release(names)
    found = evaluate(demand, model, axes, names)
    for buffers in (_one_curve, _all_curves):
        buffers.release(names)
    return found


def _evaluate_one_curve(
    demand: Demand, model: ModelSnapshot | None, axes: BlockAxes, names: Collection[str]
) -> dict[str, NDArray[Any]]:
    """Return the variables as flat arrays for one curve, whatever the `demand` axis holds."""
    axes = {dim: values for dim, values in axes.items() if dim != "demand"}

    def size_of(name: str) -> int:
        return math.prod(len(axes[dim]) for dim in dims_of(name, axes))

    flat = {name: _one_curve.get(name, size_of(name)) for name in names}
    if needed := _kernel_variables(names).intersection(Results._fields):
        outputs = next(outputs for outputs in OUTPUT_SETS if needed.issubset(outputs))
        if outputs != GAPS and needs_general(model, axes):  # That solver has no set in between.
            outputs = Results._fields
        results = _one_curve.results(outputs, size_of("revenue_opt"))
        fixed_prices.solve_axes(demand, model, axes, results)
        if "gap_pricing" in names:
            flat["gap_pricing"][:] = pricing_gaps(demand, model, axes, results.revenue_opt)
    for name in _SURPLUSES.intersection(names):
        dims = dims_of(name, axes)
        cells = dict(zip(dims, np.ix_(*(axes[dim] for dim in dims)), strict=True))
        values, source = flat[name].reshape([len(axes[dim]) for dim in dims]), theta_of(name)
        theta = getattr(results, source).reshape(values.shape) if source else 0.0
        values[...] = surplus(demand, name, cells, theta)
    if "psi" in names or "pi" in names:
        psi = _one_curve.get("psi", size_of("psi"))
        capacities = np.array([axes["capacity"] if "pi" in names else ()], np.float64)
        rows, thetas, pi = rows_of(axes), np.array([axes["theta"]]), flat.get("pi", np.empty(0))
        fixed_prices.fill_curves(demand, model, rows, capacities, thetas, psi, pi)
    return flat


def check_defined(names: Collection[str], model: ModelSnapshot | None) -> None:
    """Raise InputError if one of these variables has no meaning for a user's model."""
    if model is not None and (undefined := sorted(_SURPLUSES.intersection(names))):
        raise InputError(
            f"{undefined[0]} does not support a model of your own, which says nothing of what its "
            "customers gain. Drop that variable, or the model."
        )


def _kernel_variables(names: Collection[str]) -> set[str]:
    """Return what the fixed-price kernels must compute, for the other variables to derive from."""
    sources = (theta_of(name) if name in _SURPLUSES else name for name in names)
    return {"revenue_opt" if name == "gap_pricing" else name for name in sources if name}


def gaps_at(demand: Demand, model: ModelSnapshot | None, cells: Cells) -> Results:
    """Return only the two policy gaps at separate cells.

    For risk-averse customers it shares its compiled kernel with the statistics of a grid.
    """
    out = Results(**fixed_prices.allocate(GAPS, len(cells["alpha"])))
    return fixed_prices.solve_cells(demand, model, cells, out)


def variable_at(
    demand: Demand, model: ModelSnapshot | None, name: str, cells: Cells
) -> NDArray[Any]:
    """Return any one variable at a list of cells, such as a sample drawn to check stored values."""
    if name in Results._fields:
        return getattr(fixed_prices.solve_cells(demand, model, cells), name)
    if name == "gap_pricing":
        best = best_prices(demand, model, cells)["revenue_opt"]
        return percent_lost(best, variable_at(demand, model, "revenue_opt", cells))
    if name in _SURPLUSES:
        source = theta_of(name)
        return surplus(
            demand, name, cells, variable_at(demand, model, source, cells) if source else 0.0
        )
    # What is left is `psi`, the revenue at each θ, or `pi`, which is NaN where stock rules θ out.
    capacities, thetas = (axis_values(cells, dim)[:, None] for dim in ("capacity", "theta"))
    psi, pi = np.empty((2, *thetas.shape))
    fixed_prices.fill_curves(demand, model, cells, capacities, thetas, psi, pi)
    return (psi if name == "psi" else pi).ravel()


def variable_on_curves(
    demand: Demands, model: ModelSnapshot | None, name: str, cells: BlockAxes
) -> NDArray[Any]:
    """Do as `variable_at` does, for cells that may each have a label of `demand`."""
    numbers = {dim: values for dim, values in cells.items() if dim != "demand"}
    if isinstance(demand, Demand):
        return variable_at(demand, model, name, numbers)
    found = np.empty(len(cells["demand"]), VARIABLES[name].dtype)
    for label in set(cells["demand"].tolist()):
        own = cells["demand"] == label
        found[own] = variable_at(demand[label], model, name, fixed_prices.take_cells(numbers, own))
    return found


def compiling_for(
    demand: Demands,
    model: ModelSnapshot | None,
    axes: BlockAxes,
    names: Collection[str],
    share: float = 1.0,
    use: Callable[[], object] = lambda: None,
) -> AbstractContextManager[None]:
    """Return a context that compiles, side by side, what evaluating a share of a grid needs.

    `use` does with one cell whatever the job does with its results.
    """
    by_family = {type(kernel_curve(curve)): curve for curve in curves_at(demand, axes)}
    # One valid cell for each kind of customer at the ends of the axes calls every kernel needed.
    corner = {dim: values[-1:] for dim, values in axes.items() if dim != "demand"}
    corner |= {dim: np.unique(axes[dim][[0, -1]]) for dim in axes.keys() & BEHAVIOUR_AXES}
    corner["p2"] = axes["p2"][:1]
    if model is not None:  # A random market has the same kernels, and one cell costs about a row.
        corner |= {"market_cv": np.ones(1), "capacity": np.ones(1)}
        share /= len(axes["capacity"])

    def rehearse() -> None:
        for curve in by_family.values():
            # This leaves out the price search, which does not grow with the number of cells.
            evaluate(curve, None, corner, _kernel_variables(names))
        use()

    n_cells = math.prod(len(values) for dim, values in axes.items() if dim != "theta")
    n_rehearsed = len(by_family) * math.prod(map(len, corner.values()))
    return compiling_ahead(rehearse, share * n_cells / n_rehearsed)


def cells_per_task(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, skips: bool = False
) -> int:
    """Return the most cells that one task should take on, so that an interrupt is answered soon."""
    n_knots = max(map(count_knots, curves_at(demand, axes)))
    # The cells of a row, which differ only in capacity, share the search along the curve.
    work = 1 + (8 + min(n_knots, _MOST_KNOTS_SEARCHED)) / min(len(axes["capacity"]), 128)
    if needs_general(model, axes):
        work *= _MARKET_FACTOR if "market_cv" in axes else _MODEL_FACTOR
        return int(_WORK_PER_TASK / work) or 1
    factor = 1 if is_plain(axes) else _SKIPPING_FACTOR if skips else _BEHAVIOUR_FACTOR
    return int(_WORK_PER_TASK / (work * factor)) or 1


def choose_block(sizes: Mapping[str, int], n_cells: int, *long_row: int) -> dict[str, int]:
    """Return the shape of a block as `choose_chunks` does, but with as few curves as fill it.

    Each curve is a separate call of a kernel, so blocks take several only where they are small.
    """
    if "demand" not in sizes:
        return choose_chunks(sizes, n_cells, *long_row)
    chunks = choose_chunks({**sizes, "demand": 1}, n_cells, *long_row)
    spare = min(n_cells, 2**18) // math.prod(chunks.values())
    return chunks | {"demand": max(min(spare, sizes["demand"]), 1)}
