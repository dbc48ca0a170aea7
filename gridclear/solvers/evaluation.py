"""The one way to evaluate a block, shared by stored and lazy sweeps, repairs and statistics."""

import math
import threading
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.variables import BEHAVIOUR_AXES, DEFAULTS, VARIABLES, dims_of
from gridclear.demand.collection import Demands, curves_at
from gridclear.demand.curve import Demand, count_knots, kernel_curve
from gridclear.kernels.fixed_prices.behavioural import new_lanes, solve_behaviour
from gridclear.kernels.fixed_prices.plain import solve_block
from gridclear.kernels.fixed_prices.revenue_curves import curves_block, curves_rows
from gridclear.kernels.records import Axes, Results, Rows, aligned_empty, new_tile
from gridclear.kernels.runtime.choice import Job
from gridclear.kernels.runtime.parallel import compiling_ahead
from gridclear.kernels.statistics.gaps import FUSED_CELLS, Runs, Tally, tally_block, tally_gaps
from gridclear.kernels.statistics.sparse_gaps import new_gap_batch, tally_sparsely
from gridclear.parallel.tiling import choose_chunks
from gridclear.solvers.fixed_prices import is_plain, kernel_rows

BlockAxes = Mapping[str, NDArray[Any]]  # its axes

_WORK_PER_TASK = 2**25  # in cells of linear demand: some tens of milliseconds
_WORK_PER_ROOT = 32  # how much more each cell and each knot costs without closed forms
_WORK_PER_LEAP = 256  # a search of any more knots costs about as much
_SPARSE_AXIS = 16
_GAPS = ("gap_two_extreme", "gap_naive")
# Each set of outputs compiles separately, so a request is rounded up to one of these.
OUTPUT_SETS = (
    _GAPS,
    tuple(name for name in Results._fields if VARIABLES[name].default),
    Results._fields,
)


class _Workspace(threading.local):
    """Each thread's buffers. Fresh memory would cost more in page faults than the kernel does."""

    def __init__(self) -> None:
        self.tile, self.lanes, self.cells = new_tile(), new_lanes(), new_gap_batch()
        self._buffers: dict[tuple[str, str], NDArray[Any]] = {}

    def buffer(self, name: str, size: int, use: str = "") -> NDArray[Any]:
        if len(self._buffers.get((name, use), ())) < max(size, 1):
            self._buffers[name, use] = aligned_empty(size, VARIABLES[name].dtype)
        return self._buffers[name, use][:size]

    def results(self, names: Collection[str], size: int, use: str = "") -> Results:
        return Results(**{name: self.buffer(name, size, use) for name in names})


_workspace = _Workspace()


def evaluate(demand: Demands, axes: BlockAxes, names: Collection[str]) -> dict[str, NDArray[Any]]:
    """The named variables over a block's axes.

    The arrays are this thread's buffers, which its next call overwrites.
    """
    shapes = {name: [len(axes[dim]) for dim in dims_of(name, axes)] for name in names}
    curves = curves_at(demand, axes)
    if len(curves) == 1:
        flat = _evaluate_flat(curves[0], axes, names)
        return {name: flat[name].reshape(shape) for name, shape in shapes.items()}

    block = {
        name: _workspace.buffer(name, math.prod(shape), "curves").reshape(shape)
        for name, shape in shapes.items()
    }
    evaluate_curve = Job(_evaluate_flat, len(curves))
    for i, curve in enumerate(curves):
        for name, values in evaluate_curve(curve, axes, names).items():
            part = block[name][(slice(None),) * list(axes).index("demand") + (i,)]
            part[...] = values.reshape(part.shape)
    return block


def compiling_for(
    demand: Demands, axes: BlockAxes, names: Collection[str], share: float = 1.0
) -> AbstractContextManager[None]:
    """Compile side by side the kernels that are worth it to evaluate a share of a grid's cells."""
    by_family = {type(kernel_curve(curve)): curve for curve in curves_at(demand, axes)}
    # One valid cell for each kind of customer at the ends of the axes calls every kernel needed.
    corner = {dim: values[-1:] for dim, values in axes.items() if dim != "demand"}
    corner |= {dim: np.unique(axes[dim][[0, -1]]) for dim in axes.keys() & BEHAVIOUR_AXES}
    corner["p2"] = axes["p2"][:1]
    # The price search behind gap_pricing does not grow with the cells, and is slow to interpret.
    names = ["revenue_opt" if name == "gap_pricing" else name for name in names]

    def rehearse() -> None:
        for curve in by_family.values():
            evaluate(curve, corner, names)

    n_cells = math.prod(len(values) for dim, values in axes.items() if dim != "theta")
    n_rehearsed = len(by_family) * math.prod(map(len, corner.values()))
    return compiling_ahead(rehearse, share * n_cells / n_rehearsed)


def compiling_for_tallies(demand: Demands, axes: BlockAxes) -> AbstractContextManager[None]:
    """`compiling_for` the two gaps, unless the plain model's fused kernels compute them."""
    if _is_plain(axes):
        return nullcontext()
    return compiling_for(demand, {dim: axes[dim] for dim in axes if dim != "theta"}, _GAPS)


def _evaluate_flat(
    demand: Demand, axes: BlockAxes, names: Collection[str]
) -> dict[str, NDArray[Any]]:
    """Under one curve, whatever the block's `demand` axis holds."""
    axes = {dim: values for dim, values in axes.items() if dim != "demand"}
    sizes = {name: math.prod(len(axes[dim]) for dim in dims_of(name, axes)) for name in names}
    flat = {name: _workspace.buffer(name, size) for name, size in sizes.items()}

    needed = {"revenue_opt" if name == "gap_pricing" else name for name in names}
    if needed := needed.intersection(Results._fields):
        results = _solve(demand, axes, next(s for s in OUTPUT_SETS if needed.issubset(s)))
        if "gap_pricing" in names:
            from gridclear.solvers.prices import pricing_gaps  # spares other runs its import

            flat["gap_pricing"][:] = pricing_gaps(demand, axes, results.revenue_opt)
    if "psi" in names or "pi" in names:
        _fill_curves(demand, axes, flat.get("pi"))
    return flat


def _solve(demand: Demand, axes: BlockAxes, outputs: Collection[str]) -> Results:
    """A cell of the plain model always takes its closed forms, so it has the same bits anywhere."""
    curve, plain_axes = kernel_curve(demand), _kernel_axes(axes)
    n_plain = math.prod(map(len, plain_axes))
    if _is_plain(axes):
        results = _workspace.results(outputs, n_plain)
        solve_block(curve, plain_axes, _workspace.tile, results)
        return results

    cells, capacities = _rows_of(axes), plain_axes.capacity[None]
    results = _workspace.results(outputs, len(cells["p1"]) * capacities.size)
    solve_behaviour(
        curve, kernel_rows(cells), capacities, _workspace.tile, _workspace.lanes, results
    )
    if (plain := is_plain(cells)).any():
        exact = _workspace.results(outputs, n_plain, "plain")
        solve_block(curve, plain_axes, _workspace.tile, exact)
        for name in outputs:
            by_row = getattr(exact, name).reshape(-1, capacities.size)
            getattr(results, name).reshape(-1, capacities.size)[plain] = by_row
    return results


def _fill_curves(demand: Demand, axes: BlockAxes, pi: NDArray[Any] | None) -> None:
    curve, thetas = kernel_curve(demand), np.array(axes["theta"])
    psi = _workspace.buffer("psi", math.prod(len(axes[dim]) for dim in dims_of("psi", axes)))
    scratch = aligned_empty(2 * len(thetas), np.float64).reshape(2, -1)
    plain_axes = _kernel_axes(axes)
    if pi is None:
        plain_axes, pi = plain_axes._replace(capacity=np.empty(0)), np.empty(0)
    if _is_plain(axes):
        curves_block(curve, plain_axes, thetas, scratch, psi, pi)
        return
    psi, capacities = psi.reshape(-1, len(thetas)), plain_axes.capacity[None]
    pi = pi.reshape(len(psi), capacities.size, len(thetas))
    curves_rows(curve, kernel_rows(_rows_of(axes)), capacities, thetas[None], scratch, psi, pi)


def evaluate_into_tallies(
    demand: Demands, axes: BlockAxes, runs: Runs, tallies: tuple[Tally, Tally], *, sparsely: bool
) -> None:
    """Add a block's two gaps to their tallies. The plain model's never leave the cache."""
    curve, *others = curves_at(demand, axes)
    if others or not _is_plain(axes):
        for values, tally in zip(evaluate(demand, axes, _GAPS).values(), tallies, strict=True):
            tally_gaps(values.reshape(-1), runs, tally)
        return
    if sparsely and not count_knots(curve):
        scratch = _workspace.tile, _workspace.cells
        tally_sparsely(kernel_curve(curve), _kernel_axes(axes), *scratch, runs, tallies)
        return
    gaps = _workspace.results(_GAPS, max(FUSED_CELLS, len(axes["capacity"])))
    tally_block(kernel_curve(curve), _kernel_axes(axes), _workspace.tile, gaps, runs, tallies)


def can_tally_sparsely(demand: Demands, axes: BlockAxes, kept: Collection[str]) -> bool:
    """Whether it pays to solve only the cells that can have a gap."""
    is_long = all(len(axes[dim]) >= _SPARSE_AXIS and dim not in kept for dim in ("p2", "capacity"))
    return is_long and _is_plain(axes) and not all(map(count_knots, curves_at(demand, axes)))


def cells_per_task(demand: Demands, axes: BlockAxes) -> int:
    """The most cells that one task should take on, so that an interrupt is answered soon."""
    work_per_row = 8 + min(max(map(count_knots, curves_at(demand, axes))), _WORK_PER_LEAP)
    work = 1 + work_per_row / min(len(axes["capacity"]), 128)
    return int(_WORK_PER_TASK / (work if _is_plain(axes) else work * _WORK_PER_ROOT)) or 1


def choose_block(sizes: Mapping[str, int], n_cells: int, *long_row: int) -> dict[str, int]:
    """`choose_chunks`, with one curve to a block unless there is room to spare."""
    chunks = choose_chunks(
        {**sizes, "demand": 1} if "demand" in sizes else sizes, n_cells, *long_row
    )
    if "demand" in sizes:
        spare = min(n_cells, 2**18) // math.prod(chunks.values())
        chunks["demand"] = max(min(spare, sizes["demand"]), 1)
    return chunks


def _is_plain(axes: BlockAxes) -> bool:
    return all(axes[dim].tolist() == [DEFAULTS[dim]] for dim in axes.keys() & BEHAVIOUR_AXES)


def _rows_of(axes: BlockAxes) -> dict[str, NDArray[Any]]:
    dims = [dim for dim in axes if dim in Rows._fields]
    spread = np.meshgrid(*(axes[dim] for dim in dims), indexing="ij")
    return {dim: values.ravel() for dim, values in zip(dims, spread, strict=True)}


def _kernel_axes(axes: BlockAxes) -> Axes:
    # Copies: a read-only or strided array is another type to Numba, and would compile again.
    return Axes(*(np.array(axes.get(name, ()), np.float64) for name in Axes._fields))
