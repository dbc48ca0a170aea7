"""Solving a block of a grid straight into statistics of its gaps, with the kernel that suits it."""

import math
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.arithmetic import log
from gridclear.kernels.demand.families import is_closed_form
from gridclear.kernels.statistics.gaps import FUSED_CELLS, Runs, Tally, tally_block, tally_gaps
from gridclear.kernels.statistics.sparse_gaps import Cautious, Grouping, Neutral, tally_sparsely
from gridclear.model.axes import BASIC_AXES, DEFAULTS
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.collection import Demands, curves_at
from gridclear.model.demand.curve import kernel_curve
from gridclear.solvers.evaluation import GAPS, Buffers, compiling_for, evaluate
from gridclear.solvers.fixed_prices import (
    BlockAxes,
    has_plain_kernels,
    is_plain,
    kernel_axes,
    needs_general,
    scratch,
)

_SHORTEST_SPARSE_AXIS = 16
_FEWEST_SPARSE_CELLS = 2**17  # A block has one curve and one kind of customer, at a fixed cost.
_PREFERENCES = ("risk_aversion", "patience")

_buffers = Buffers()


def can_tally_sparsely(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, grouped_by: Collection[str]
) -> bool:
    """Return whether it is possible, and pays, to use the kernel that skips cells with no gap."""
    are_closed = all(is_closed_form(kernel_curve(curve)) for curve in curves_at(demand, axes))
    if needs_general(model, axes) or not (are_closed or is_plain(axes)):
        return False
    # The paper's customers cost so little that only many capacities repay the set-up. With closed
    # forms, solving every cell is also quicker than adding gaps to another group for each p2.
    is_neutral = is_plain(axes, _PREFERENCES)
    if is_neutral and are_closed and "p2" in grouped_by:
        return False
    long_axes = ("p2", "capacity") if is_neutral else ("p2",)
    n_kinds = math.prod(len(axes[dim]) for dim in axes.keys() - {*BASIC_AXES, "theta"})
    n_rows = math.prod(len(axes[dim]) for dim in ("p1", "p2", "alpha"))
    is_large = n_kinds == 1 or n_rows * (8 + len(axes["capacity"])) >= _FEWEST_SPARSE_CELLS
    return is_large and all(len(axes[dim]) >= _SHORTEST_SPARSE_AXIS for dim in long_axes)


def tally_every_cell(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, runs: Runs, tally: Tally
) -> None:
    """Add a block's two policy gaps to their running statistics.

    For the plain model one kernel both solves and counts, so the gaps stay in the cache.
    """
    curve, *others = curves_at(demand, axes)
    if others or not has_plain_kernels(curve, model, axes):
        solved = evaluate(demand, model, axes, GAPS)
        for i, values in enumerate(solved.values()):
            tally_gaps(values.reshape(-1), runs, tally, i * len(tally.n_cells) // 2)
        return
    gaps = _buffers.results(GAPS, max(FUSED_CELLS, len(axes["capacity"])))
    tally_block(kernel_curve(curve), kernel_axes(curve, axes), scratch.tile, gaps, runs, tally)


def tally_cells_with_gaps(
    demand: Demands, axes: BlockAxes, grouped_by: Collection[str], runs: Runs, tally: Tally
) -> None:
    """Do the same for a new tally, solving only the cells that can have a gap.

    The block must have one curve and one kind of customer. By capacity, it fills no histograms.
    """
    (curve,) = curves_at(demand, axes)
    rho, delta, salvage = (
        float(axes[dim][0]) if dim in axes else DEFAULTS[dim] for dim in (*_PREFERENCES, "salvage")
    )
    customers: Neutral | Cautious = Neutral(salvage)
    if not is_plain(axes, _PREFERENCES):
        # The kernels' own logarithm gives the same bits as in a sweep.
        customers = Cautious(salvage, 1.0 - rho, -float(log(np.float64(delta))))
    by_p2, by_capacity = (dim in grouped_by and len(axes[dim]) > 1 for dim in ("p2", "capacity"))
    grouping = Grouping(runs, by_p2, by_capacity, deepcopy(tally) if by_capacity else tally)
    _count_valid_cells(axes, grouped_by, tally)
    memory = scratch.tile, scratch.lanes, scratch.gap_batch
    basic = kernel_axes(curve, {dim: axes[dim] for dim in BASIC_AXES})
    tally_sparsely(kernel_curve(curve), basic, customers, memory, grouping, tally)
    if by_capacity:
        _add_ample_cells(grouping.ample, len(axes["capacity"]), tally)


def _add_ample_cells(ample: Tally, n_capacity: int, tally: Tally) -> None:
    """Add the gaps of each row's first ample cell to its group, and to those of more capacity."""

    def so_far(values: NDArray[Any], function: np.ufunc = np.add) -> NDArray[Any]:
        """Return a running result over the capacities. The first axis must be the group."""
        by_capacity = values.reshape(len(values) // n_capacity, n_capacity, *values.shape[1:])
        return function.accumulate(by_capacity, axis=1).reshape(values.shape)

    tally.total[:] += so_far(ample.total)
    tally.n_above[:] += so_far(ample.n_above.T).T
    # Complex numbers sort by their real part first, so the first row wins a tie.
    best = so_far(ample.largest - 1j * (ample.largest_at // n_capacity), np.maximum)
    place = -best.imag * n_capacity + np.arange(len(best)) % n_capacity
    wins = (best.real > tally.largest) | (best.real == tally.largest) & (place < tally.largest_at)
    wins &= best.real > 0
    tally.largest[wins], tally.largest_at[wins] = best.real[wins], place[wins]


def _count_valid_cells(axes: BlockAxes, grouped_by: Collection[str], tally: Tally) -> None:
    """Fill a new tally as if no valid cell of a block had a gap."""
    is_valid = axes["p2"] < axes["p1"][:, None]
    prices = tuple(i for i, dim in enumerate(("p1", "p2")) if dim not in grouped_by)
    pairs = np.where(is_valid, np.arange(is_valid.size).reshape(is_valid.shape), is_valid.size)
    per_pair = np.arange(len(axes["alpha"]) * len(axes["capacity"])).reshape(len(axes["alpha"]), -1)
    firsts = per_pair[*(slice(None if dim in grouped_by else 1) for dim in ("alpha", "capacity"))]
    counts = np.repeat(is_valid.sum(prices) * (per_pair.size // firsts.size), firsts.size)
    first_cells = np.add.outer(pairs.min(prices) * per_pair.size, firsts).ravel()
    tally.n_cells[:], tally.largest_at[:] = np.tile(counts, 2), np.tile(first_cells, 2)
    tally.largest[tally.n_cells > 0] = 0.0


def compiling_for_tallies(
    demand: Demands, model: ModelSnapshot | None, axes: BlockAxes, tally: Tally
) -> AbstractContextManager[None]:
    """Return `compiling_for` the gaps and a spare tally, unless one kernel solves and counts."""
    if all(has_plain_kernels(curve, model, axes) for curve in curves_at(demand, axes)):
        return nullcontext()
    count = partial(tally_gaps, np.zeros(1), Runs(1, np.zeros(1, np.int64), False), tally, 0)
    return compiling_for(demand, model, axes, GAPS, use=count)
