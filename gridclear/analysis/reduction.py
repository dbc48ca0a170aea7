"""One pass over a view's gaps: each block is tallied, and the tallies are merged as they come."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import POLICIES
from gridclear.errors import InputError
from gridclear.kernels.records import TILE_ROWS, Integers
from gridclear.kernels.runtime.choice import Job
from gridclear.kernels.statistics.gaps import FUSED_CELLS, Runs, Tally, tally_gaps
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.scheduling import active_client
from gridclear.parallel.tiling import Block, Tiling, regular_edges
from gridclear.solvers.evaluation import (
    can_tally_sparsely,
    cells_per_task,
    choose_block,
    compiling_for_tallies,
    evaluate_into_tallies,
)
from gridclear.sources.base import GridSource, View

_FEWEST_TASK_CELLS = 2**18
_FEWEST_SPARSE_CELLS = 2**24
_TASKS_PER_GRID = 32  # enough to share among threads and to move the progress bar
_NUMBERS_PER_TASK = 2**20
_STORED_BLOCKS_PER_BUNDLE = 16
_NOWHERE = np.iinfo(np.int64).max


class Windows(NamedTuple):
    """Histograms to fill, as `Tally` describes them."""

    first_bins: Integers  # (policy, *groups, window)
    n_bins: int
    shift: int


class Totals(NamedTuple):
    """Statistics over (policy, *groups), with any further dimensions after those."""

    n_cells: Integers
    n_above: Integers  # (..., cut)
    total: Floats
    largest: Floats
    largest_at: Integers  # among the view's cells in C order
    histograms: Integers  # (..., window, bin)


@dataclass(frozen=True)
class Reduction:
    view: View
    policies: tuple[str, ...]
    kept: tuple[str, ...]  # in the order of the view's axes
    cuts: Floats
    windows: Windows
    is_trusted: bool  # The values are the model's, so none can be negative.

    @cached_property
    def tiling(self) -> Tiling:
        source = self.view.source
        if not isinstance(source, GridSource) or self.policies != POLICIES:
            return self.view.tiling(self.view.edges(f"gap_{self.policies[0]}"))
        sizes = {dim: len(self.view.axes[dim]) for dim in self._dims}
        fewest = _FEWEST_SPARSE_CELLS if self._is_sparse else _FEWEST_TASK_CELLS
        n_cells = max(math.prod(sizes.values()) // _TASKS_PER_GRID, fewest)
        n_cells = min(n_cells, cells_per_task(source.grid.demand, self.view.axes))
        per_group = len(self.cuts) + 4 + self.windows.first_bins.shape[-1] * self.windows.n_bins
        while True:
            chunks = choose_block(sizes, n_cells, FUSED_CELLS)
            if self._is_sparse:  # its lanes run across p2
                across = min(sizes["p2"], TILE_ROWS, n_cells)
                chunks = choose_block(sizes | {"p2": 1}, n_cells // across, FUSED_CELLS) | {
                    "p2": across
                }
            n_groups = math.prod(chunks[dim] for dim in self.kept)
            n_runs = math.prod(chunks.values()) // _last_run(tuple(chunks.values()), self._keeps)[1]
            if n_groups * per_group + n_runs <= _NUMBERS_PER_TASK or n_cells == 1:
                return self.view.tiling(regular_edges(self.view.axes, chunks))
            n_cells //= 2

    @cached_property
    def _is_sparse(self) -> bool:
        source, has_windows = self.view.source, self.windows.first_bins.size > 0
        assert isinstance(source, GridSource)
        return not has_windows and can_tally_sparsely(source.grid.demand, self.view.axes, self.kept)

    @property
    def _dims(self) -> tuple[str, ...]:
        return self.view.dims(f"gap_{self.policies[0]}")

    @property
    def _keeps(self) -> tuple[bool, ...]:
        return tuple(dim in self.kept for dim in self._dims)

    def run(self, workers: int | None, progress: bool) -> Totals:
        totals = self._empty(self.windows.first_bins.shape[:-1])
        lost = np.zeros_like(totals.total)
        n_cells, source = math.prod(self.tiling.shape), self.view.source
        compiling: AbstractContextManager[None] = nullcontext()
        if isinstance(source, GridSource) and not active_client(workers):
            compiling = compiling_for_tallies(source.grid.demand, self.view.axes)
        with compiling, progress_bar(progress, n_cells, self.tiling.n_cells) as advance:

            def merge(block: Block, part: Totals) -> None:
                at = self._groups_of(block)
                _merge(Totals._make(array[at] for array in totals), lost[at], part)
                advance(block.n_cells)

            bundle = 1 if isinstance(self.view.source, GridSource) else _STORED_BLOCKS_PER_BUNDLE
            task = Job(self._tally, self.tiling.n_blocks)
            self.view.run(task, self.tiling, merge, workers, bundle)
        return totals._replace(total=totals.total + lost)

    def _groups_of(self, block: Block) -> tuple[slice, ...]:
        return (slice(None), *(block.slices[dim] for dim in self.kept))

    def _empty(self, shape: tuple[int, ...]) -> Totals:
        bins = (self.windows.first_bins.shape[-1], self.windows.n_bins)
        return Totals(
            np.zeros(shape, np.int64),
            np.zeros((*shape, len(self.cuts)), np.int64),
            np.zeros(shape),
            np.full(shape, -1.0),
            np.full(shape, _NOWHERE),
            np.zeros((*shape, *bins), np.int64),
        )

    def _tally(self, block: Block) -> Totals:
        source, runs = self.view.source, _runs(block.shape, self._keeps)
        first_bins = np.array(self.windows.first_bins[self._groups_of(block)], order="C")
        *shape, n_windows = first_bins.shape
        part = self._empty(tuple(shape))
        n_groups = math.prod(shape[1:])
        n_above = np.zeros((shape[0], len(self.cuts), n_groups), np.int64)
        tallies = [
            Tally(
                self.cuts.copy(),
                part.n_cells.reshape(-1, n_groups)[i],
                n_above[i],
                part.total.reshape(-1, n_groups)[i],
                part.largest.reshape(-1, n_groups)[i],
                part.largest_at.reshape(-1, n_groups)[i],
                part.histograms[i].reshape(n_groups, n_windows, self.windows.n_bins),
                first_bins[i].reshape(n_groups, n_windows),
                self.windows.shift,
            )
            for i in range(len(self.policies))
        ]
        if isinstance(source, GridSource) and self.policies == POLICIES:
            axes = self.view.block_axes(block)
            evaluate_into_tallies(
                source.grid.demand, axes, runs, (tallies[0], tallies[1]), sparsely=self._is_sparse
            )
        else:
            for policy, tally in zip(self.policies, tallies, strict=True):
                tally_gaps(self._read(f"gap_{policy}", block), runs, tally)

        found = part.n_cells > 0
        part.largest_at[found] = self.tiling.flat_positions(block, part.largest_at[found])
        return part._replace(n_above=n_above.swapaxes(1, 2).reshape(part.n_above.shape))

    def _read(self, name: str, block: Block) -> Floats:
        values = self.view.read(name, block)
        if values.dtype.kind not in "fiub":
            raise not_a_gap(name, values.flat[0])
        gaps = np.require(values, np.float64, ["C", "W"]).reshape(-1)
        if not self.is_trusted and (lowest := np.fmin.reduce(gaps)) < -self.cuts[0]:
            raise not_a_gap(name, f"{lowest:.6g}")
        return gaps


def not_a_gap(name: str, value: object) -> InputError:
    return InputError(
        f"{name} holds {value}, and a gap is a percentage from 0 to 100. For a difference or any "
        f"other quantity use xarray's own reductions, such as cube.{name}.mean()."
    )


@np.errstate(invalid="ignore")  # an infinite gap is refused once the pass is over
def _merge(into: Totals, lost: Floats, part: Totals) -> None:
    """Add a block's tallies, in a way that the order of the blocks does not show."""
    into.n_cells[...] += part.n_cells
    into.n_above[...] += part.n_above
    into.histograms[...] += part.histograms

    # Knuth's two-sum: `lost` gathers what rounding drops from the total.
    total = into.total + part.total
    added = total - into.total
    lost += (into.total - (total - added)) + (part.total - added)
    into.total[...] = total

    is_earlier_tie = (part.largest == into.largest) & (part.largest_at < into.largest_at)
    np.copyto(
        into.largest_at, part.largest_at, where=(part.largest > into.largest) | is_earlier_tie
    )
    np.maximum(into.largest, part.largest, out=into.largest)


def _last_run(shape: tuple[int, ...], keeps: tuple[bool, ...]) -> tuple[int, int, bool]:
    """The last axes that are all kept or all reduced: the first of them, their cells, and which."""
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    spreads = bool(long_axes) and keeps[long_axes[-1]]
    first = max((axis + 1 for axis in long_axes if keeps[axis] != spreads), default=0)
    return first, math.prod(shape[first:]), spreads


@lru_cache(maxsize=8)
def _runs(shape: tuple[int, ...], keeps: tuple[bool, ...]) -> Runs:
    first, length, spreads = _last_run(shape, keeps)
    group_shape = [size if keep else 1 for size, keep in zip(shape[:first], keeps, strict=False)]
    groups = np.arange(math.prod(group_shape)).reshape(group_shape) * (length if spreads else 1)
    return Runs(length, np.broadcast_to(groups, shape[:first]).flatten(), spreads)
