"""The one way to evaluate a block, shared by stored and lazy sweeps, repairs and statistics."""

import math
import threading
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.demand.curve import Demand, kernel_curve
from gridclear.kernels.curves import curves_block
from gridclear.kernels.piecewise import Piecewise
from gridclear.kernels.records import Axes, Results, aligned_empty, new_tile
from gridclear.kernels.solver import solve_block
from gridclear.kernels.tallies import FUSED_CELLS, Runs, Tally, tally_block
from gridclear.values import Floats
from gridclear.variables import VARIABLES, dims_of

_WORK_PER_TASK = 2**25  # in cells of linear demand: some tens of milliseconds
_GAPS = ("gap_two_extreme", "gap_naive")
# Each set of outputs compiles separately, so a request is rounded up to one of these.
_OUTPUT_SETS = (
    _GAPS,
    tuple(name for name in Results._fields if VARIABLES[name].default),
    Results._fields,
)


class _Workspace(threading.local):
    """Each thread's buffers. Fresh memory would cost more in page faults than the kernel does."""

    def __init__(self) -> None:
        self.tile = new_tile()
        self._buffers: dict[str, NDArray[Any]] = {}

    def buffer(self, name: str, size: int) -> NDArray[Any]:
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = aligned_empty(size, VARIABLES[name].dtype)
        return self._buffers[name][:size]

    def results(self, names: Collection[str], size: int) -> Results:
        return Results(**{name: self.buffer(name, size) for name in names})


_workspace = _Workspace()


def evaluate(
    demand: Demand, axes: Mapping[str, Floats], names: Collection[str]
) -> dict[str, NDArray[Any]]:
    """The named variables over a block's axes.

    The arrays are this thread's buffers, which its next call overwrites.
    """
    shapes = {name: [len(axes[dim]) for dim in dims_of(name, axes)] for name in names}
    flat = {name: _workspace.buffer(name, math.prod(shape)) for name, shape in shapes.items()}
    kernel_axes = _kernel_axes(axes)

    needed = {"revenue_opt" if name == "gap_pricing" else name for name in names}
    if needed := needed.intersection(Results._fields):
        outputs = next(outputs for outputs in _OUTPUT_SETS if needed.issubset(outputs))
        results = _workspace.results(outputs, math.prod(map(len, kernel_axes)))
        solve_block(kernel_curve(demand), kernel_axes, _workspace.tile, results)
        if "gap_pricing" in names:
            from gridclear.engine.best_prices import pricing_gaps  # spares other runs its import

            flat["gap_pricing"][:] = pricing_gaps(demand, axes, results.revenue_opt)

    if "psi" in names or "pi" in names:
        thetas = np.array(axes["theta"])
        psi = _workspace.buffer("psi", math.prod(len(axes[dim]) for dim in dims_of("psi", axes)))
        if "pi" not in names:
            kernel_axes = kernel_axes._replace(capacity=np.empty(0))
        scratch = aligned_empty(2 * len(thetas), np.float64).reshape(2, -1)
        curves_block(
            kernel_curve(demand), kernel_axes, thetas, scratch, psi, flat.get("pi", np.empty(0))
        )
    return {name: flat[name].reshape(shape) for name, shape in shapes.items()}


def evaluate_into_tallies(
    demand: Demand, axes: Mapping[str, Floats], runs: Runs, tallies: tuple[Tally, Tally]
) -> None:
    """Add a block's two gaps to their tallies. The gaps never leave the processor's cache."""
    gaps = _workspace.results(_GAPS, max(FUSED_CELLS, len(axes["capacity"])))
    tally_block(kernel_curve(demand), _kernel_axes(axes), _workspace.tile, gaps, runs, tallies)


def cells_per_task(demand: Demand, axes: Mapping[str, Floats]) -> int:
    """The most cells that one task should take on, so that an interrupt is answered soon."""
    curve = kernel_curve(demand)
    work_per_row = 8 + (len(curve.prices) if isinstance(curve, Piecewise) else 0)
    return int(_WORK_PER_TASK / (1 + work_per_row / min(len(axes["capacity"]), 128)))


def _kernel_axes(axes: Mapping[str, Floats]) -> Axes:
    # Copies: a read-only or strided array is another type to Numba, and would compile again.
    return Axes(*(np.array(axes.get(name, ()), np.float64) for name in Axes._fields))
