"""The fast path of `gap_stats`: totals of the gaps for each group, from kernels made for them.

A kernel tallies each block, and the tallies are merged as they arrive. The gaps of a grid are
tallied while they are solved, so they are never held in an array.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridclear.analysis.statistics import NO_POSITION
from gridclear.errors import InputError
from gridclear.kernels.records import TILE_ROWS, Integers
from gridclear.kernels.statistics.gaps import FUSED_CELLS, Runs, Tally, tally_gaps
from gridclear.model.checks import Floats
from gridclear.model.variables import POLICIES
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.scheduling import active_client
from gridclear.parallel.tiling import Block, Tiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, choose_block
from gridclear.solvers.tallying import (
    can_tally_sparsely,
    compiling_for_tallies,
    tally_cells_with_gaps,
    tally_every_cell,
)
from gridclear.sources.base import GridSource, View

_MIN_TASK_CELLS = 2**18
_MIN_SPARSE_TASK_CELLS = 2**24  # The sparse kernel skips most cells, so its tasks are larger.
_TASKS_PER_GRID = 32  # This is enough to share among threads and to move the progress bar.
_MAX_TASK_NUMBERS = 2**20  # This bounds the memory for the statistics of one block.
_STORED_BLOCKS_PER_BUNDLE = 16


class Windows(NamedTuple):
    """The histograms to fill. A *window* is a range of `n_bins` consecutive bins."""

    first_bins: Integers  # The axes are (policy, *groups, window).
    n_bins: int
    shift: int  # A gap's bin is the bits of its float, shifted right by this much.


class GapTotals(NamedTuple):
    """Running statistics of gaps. The axes of each array begin with (policy, *groups)."""

    n_cells: Integers
    n_above: Integers  # The last axis is the threshold.
    total: Floats
    largest: Floats
    largest_at: Integers  # a position among the view's cells, in C order
    histograms: Integers  # The last axes are (window, bin).


@dataclass(frozen=True)
class GapReduction:
    """One pass that reduces the gaps of a view to statistics for each policy and group."""

    view: View
    policies: tuple[str, ...]
    group_dims: tuple[str, ...]  # They are in the order of the view's axes.
    thresholds: Floats  # The first is the largest gap that counts as zero.
    windows: Windows
    is_trusted: bool  # The values are the model's, so none can be negative.

    @cached_property
    def tiling(self) -> Tiling:
        """The blocks to tally: the source's chunks, unless the gaps are tallied while solving.

        In that case blocks are as large as can be shared among threads, and are halved until the
        statistics of one fit in `_MAX_TASK_NUMBERS`.
        """
        source, name = self.view.source, f"gap_{self.policies[0]}"
        if not isinstance(source, GridSource) or self.policies != POLICIES:
            return self.view.tiling(self.view.edges(name))
        sizes = {dim: len(self.view.axes[dim]) for dim in self.view.dims(name)}
        fewest = _MIN_SPARSE_TASK_CELLS if self._is_sparse else _MIN_TASK_CELLS
        n_cells = max(math.prod(sizes.values()) // _TASKS_PER_GRID, fewest)
        n_cells = min(
            n_cells,
            cells_per_task(source.grid.demand, source.model, self.view.axes, self._is_sparse),
        )
        n_bins = self.windows.first_bins.shape[-1] * self.windows.n_bins
        per_group = len(self.thresholds) + 4 + n_bins
        while True:
            chunks = choose_block(sizes, n_cells, FUSED_CELLS)
            if self._is_sparse:  # That kernel vectorises across p2, so blocks are long in it.
                n_p2 = min(sizes["p2"], TILE_ROWS, n_cells)
                long = {
                    dim: sizes[dim] if dim in ("p1", "alpha", "capacity") else 1 for dim in sizes
                }
                chunks = choose_block(long, n_cells // n_p2, FUSED_CELLS)
                chunks["p2"] = n_p2
            n_groups = math.prod(chunks[dim] for dim in self.group_dims)
            shape = tuple(chunks.values())
            n_runs = math.prod(shape[: _run_axes(shape, self._is_grouped)[0]])
            if n_groups * per_group + n_runs <= _MAX_TASK_NUMBERS or n_cells == 1:
                return self.view.tiling(regular_edges(self.view.axes, chunks))
            n_cells //= 2

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether to use the kernel that skips cells with no gap."""
        source, axes = self.view.source, self.view.axes
        is_solved = isinstance(source, GridSource) and self.policies == POLICIES
        if self.windows.first_bins.size and "capacity" in self.group_dims:
            return False  # It counts ample capacities together, but each has bins of its own.
        return is_solved and can_tally_sparsely(
            self.view.demand(), source.model, axes, self.group_dims
        )

    @cached_property
    def _is_grouped(self) -> tuple[bool, ...]:
        """For each dimension of the gaps, whether the statistics are grouped by it."""
        return tuple(dim in self.group_dims for dim in self.view.dims(f"gap_{self.policies[0]}"))

    def run(self, workers: int | None, progress: bool) -> GapTotals:
        """Tally every block, on threads or on the active cluster, and return the merged totals."""
        totals = self._initial(self.windows.first_bins.shape[:-1])
        compensation = np.zeros_like(totals.total)
        n_cells, source = math.prod(self.tiling.shape), self.view.source
        compiling: AbstractContextManager[None] = nullcontext()
        if isinstance(source, GridSource) and not (self._is_sparse or active_client(workers)):
            one_group = (slice(1),) * (1 + len(self.group_dims))
            _, spare = self._new_tally(self.windows.first_bins[one_group])
            compiling = compiling_for_tallies(
                source.grid.demand, source.model, self.view.axes, spare
            )
        with compiling, progress_bar(progress, n_cells, self.tiling.n_cells) as advance:

            def merge(block: Block, part: GapTotals) -> None:
                at = self._group_slices(block)
                _merge(GapTotals._make(array[at] for array in totals), compensation[at], part)
                advance(block.n_cells)

            bundle = 1 if isinstance(source, GridSource) else _STORED_BLOCKS_PER_BUNDLE
            self.view.run(self._tally, self.tiling, merge, workers, self.tiling.n_blocks, bundle)
        return totals._replace(total=totals.total + compensation)

    def _group_slices(self, block: Block) -> tuple[slice, ...]:
        """Return the index of a block's groups in an array over (policy, *groups)."""
        return (slice(None), *(block.slices[dim] for dim in self.group_dims))

    def _initial(self, shape: tuple[int, ...]) -> GapTotals:
        """Return the totals of no cells, for this shape of (policy, *groups)."""
        bins = (self.windows.first_bins.shape[-1], self.windows.n_bins)
        return GapTotals(
            np.zeros(shape, np.int64),
            np.zeros((*shape, len(self.thresholds)), np.int64),
            np.zeros(shape),
            np.full(shape, -1.0),
            np.full(shape, NO_POSITION),
            np.zeros((*shape, *bins), np.int64),
        )

    def _new_tally(self, first_bins: Integers) -> tuple[GapTotals, Tally]:
        """Return empty totals for the groups of every policy, and the tally that fills them."""
        n_groups = math.prod(first_bins.shape[:-1])
        # The kernels take the groups as one axis, which is the last in `n_above`.
        n_above = np.zeros((len(self.thresholds), n_groups), np.int64)
        totals = self._initial((n_groups,))._replace(n_above=n_above)
        first_bins = np.array(first_bins, order="C").reshape(n_groups, first_bins.shape[-1])
        return totals, Tally(self.thresholds.copy(), *totals, first_bins, self.windows.shift)

    def _tally(self, block: Block) -> GapTotals:
        """Return the totals of one block, for the groups that it touches."""
        source, runs = self.view.source, _runs(block.shape, self._is_grouped)
        first_bins = self.windows.first_bins[self._group_slices(block)]
        totals, tally = self._new_tally(first_bins)
        if not isinstance(source, GridSource) or self.policies != POLICIES:
            for i, policy in enumerate(self.policies):
                first_group = i * len(tally.n_cells) // len(self.policies)
                tally_gaps(self._read(f"gap_{policy}", block), runs, tally, first_group)
        elif self._is_sparse:
            axes = self.view.block_axes(block)
            tally_cells_with_gaps(source.grid.demand, axes, self.group_dims, runs, tally)
        else:
            axes = self.view.block_axes(block)
            tally_every_cell(source.grid.demand, source.model, axes, runs, tally)

        has_cells, largest_at = totals.n_cells > 0, totals.largest_at
        largest_at[has_cells] = self.tiling.flat_positions(block, largest_at[has_cells])
        flat, shape = totals._replace(n_above=totals.n_above.T), first_bins.shape[:-1]
        return GapTotals._make(array.reshape(*shape, *array.shape[1:]) for array in flat)

    def _read(self, name: str, block: Block) -> Floats:
        """Return a block's gaps as flat floats. Edited values are checked not to be negative."""
        values = self.view.read(name, block)
        if values.dtype.kind not in "fiub":
            raise not_a_gap_error(name, values.flat[0])
        gaps = np.require(values, np.float64, ["C", "W"]).reshape(-1)
        if not self.is_trusted and (lowest := np.fmin.reduce(gaps)) < -self.thresholds[0]:
            raise not_a_gap_error(name, f"{lowest:.6g}")
        return gaps


def not_a_gap_error(name: str, value: object) -> InputError:
    """Return the error for a gap variable that holds something other than a percentage."""
    return InputError(
        f"{name} holds {value}, and a gap is a percentage from 0 to 100. For a difference or any "
        f"other quantity use describe, or xarray's own reductions, such as cube.{name}.mean()."
    )


@np.errstate(invalid="ignore")  # An infinite gap is refused once the pass is over.
def _merge(into: GapTotals, compensation: Floats, part: GapTotals) -> None:
    """Add a block's totals in place, so that the result does not depend on the order of blocks."""
    into.n_cells[...] += part.n_cells
    into.n_above[...] += part.n_above
    into.histograms[...] += part.histograms

    # Knuth's two-sum: `compensation` accumulates what rounding drops from the total.
    total = into.total + part.total
    added = total - into.total
    compensation += (into.total - (total - added)) + (part.total - added)
    into.total[...] = total

    is_earlier_tie = (part.largest == into.largest) & (part.largest_at < into.largest_at)
    is_new_largest = (part.largest > into.largest) | is_earlier_tie
    np.copyto(into.largest_at, part.largest_at, where=is_new_largest)
    np.maximum(into.largest, part.largest, out=into.largest)


def _run_axes(shape: tuple[int, ...], is_grouped: tuple[bool, ...]) -> tuple[int, bool]:
    """Return the first of the axes that make up a run, and whether they are grouped.

    A run spans as many of a block's last axes as are either all grouped or all reduced. Axes of
    length 1 can count as either.
    """
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    spreads = bool(long_axes) and is_grouped[long_axes[-1]]
    return max((axis + 1 for axis in long_axes if is_grouped[axis] != spreads), default=0), spreads


@lru_cache(maxsize=8)
def _runs(shape: tuple[int, ...], is_grouped: tuple[bool, ...]) -> Runs:
    """Return the mapping from the cells of a block to its groups, as the kernels take it."""
    first, spreads = _run_axes(shape, is_grouped)
    length = math.prod(shape[first:])
    group_shape = [shape[axis] if is_grouped[axis] else 1 for axis in range(first)]
    groups = np.arange(math.prod(group_shape)).reshape(group_shape) * (length if spreads else 1)
    return Runs(length, np.broadcast_to(groups, shape[:first]).flatten(), spreads)
