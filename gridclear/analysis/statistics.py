"""Statistics of grouped values. Each is one declaration: what a block gives, and how two combine.

A statistic's *totals* are a few arrays whose first axis is the group.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.grids.selection import Positions
from gridclear.kernels.statistics.moments import Basics, GroupRuns, new_columns, summarise_groups
from gridclear.model.checks import Floats

Totals = tuple[NDArray[Any], ...]

NO_POSITION = np.iinfo(np.intp).max  # It marks an empty group, and loses every tie.


class Cells(NamedTuple):
    """The selected cells of a block, group after group. No value is NaN, and no group is empty.

    For a statistic that `reads_in_place` the values may instead be the whole block, with NaN for
    the cells to leave out. Each group then has a run of its count at each of the `offsets`.
    """

    values: Floats
    weights: Floats | None
    groups: Positions  # the number of each group
    starts: Positions
    counts: Positions
    locate: Callable[[Positions], Positions]  # from indices of `values` to positions in the view
    offsets: Positions = np.zeros(1, np.intp)

    def spread(self, by_group: NDArray[Any]) -> NDArray[Any]:
        """Return each cell's entry of an array over the block's groups."""
        return np.repeat(by_group, self.counts)

    def sum(self, values: NDArray[Any], dtype: type = float) -> NDArray[Any]:
        """Return the sum of some values of the cells in each group."""
        return np.add.reduceat(values, self.starts, dtype=dtype)

    def weighted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values times their weights. A weight of 0 cancels even infinity."""
        if self.weights is None:
            return values
        return np.where(self.weights > 0, values * self.weights, 0.0)


def _add(a: Totals, b: Totals) -> Totals:
    return tuple(map(np.add, a, b))


class Statistic(NamedTuple):
    """How to total something over blocks, in any order."""

    empty: tuple[Any, ...]  # the totals of one group that has no cell
    of_block: Callable[[Cells], Totals]
    combine: Callable[[Totals, Totals], Totals] = _add
    reads_in_place: bool = False  # It spares a copy of each block.


def _basics(cells: Cells) -> Basics:
    n_groups = len(cells.groups)
    found = Basics._make(np.empty(n_groups, type(start)) for start in BASICS.empty)
    values, weights = np.require(cells.values, np.float64, ["C", "W", "A"]), cells.weights
    if weights is not None:
        weights = np.require(weights, np.float64, ["C", "W", "A"])
    runs = GroupRuns(*(np.array(a, np.int64) for a in (cells.starts, cells.counts, cells.offsets)))
    summarise_groups(values, runs, weights, new_columns(), found)
    at = cells.locate(np.concatenate([found.least_at, found.largest_at])).reshape(2, -1)
    found.least_at[:], found.largest_at[:] = np.where(found.n_cells > 0, at, NO_POSITION)
    return found


def _combine_basics(first: Totals, second: Totals) -> Basics:
    """Combine moments by the formula of Chan, Golub and LeVeque. The first extreme wins a tie."""
    a, b = Basics(*first), Basics(*second)
    weight = a.weight + b.weight
    share = np.where(b.weight > 0, b.weight / weight, 0.0)
    is_finite = np.isfinite(a.pivot) & np.isfinite(b.pivot)
    # The heavier side keeps its pivot, which is then near the mean.
    keeps_a = a.weight >= b.weight
    step = np.where(is_finite, (b.pivot - a.pivot) + (b.offset - a.offset), 0.0)
    is_lower = (b.least < a.least) | ((b.least == a.least) & (b.least_at < a.least_at))
    is_higher = (b.largest > a.largest) | ((b.largest == a.largest) & (b.largest_at < a.largest_at))
    return Basics(
        a.n_cells + b.n_cells,
        weight,
        np.where(is_finite, np.where(keeps_a, a.pivot, b.pivot), a.pivot + b.pivot),
        np.where(keeps_a, a.offset + share * step, b.offset - (1 - share) * step),
        a.squares + b.squares + (step * a.weight) * (step * share),
        np.minimum(a.least, b.least),
        np.where(is_lower, b.least_at, a.least_at),
        np.maximum(a.largest, b.largest),
        np.where(is_higher, b.largest_at, a.largest_at),
    )


_NO_BASICS = (0, 0.0, 0.0, 0.0, 0.0, np.inf, NO_POSITION, -np.inf, NO_POSITION)
BASICS = Statistic(_NO_BASICS, _basics, _combine_basics, reads_in_place=True)


def _weight_norm(cells: Cells) -> Totals:
    """Return the root of the sum of squared weights, though the squares may be out of range."""
    if cells.weights is None:
        return (np.sqrt(cells.counts),)
    scale = np.maximum.reduceat(cells.weights, cells.starts).clip(np.finfo(float).tiny)
    return (scale * np.sqrt(cells.sum((cells.weights / cells.spread(scale)) ** 2)),)


WEIGHT_NORM = Statistic((0.0,), _weight_norm, lambda a, b: tuple(map(np.hypot, a, b)))


def count_above(thresholds: Floats) -> Statistic:
    """Return the statistic that counts the cells above each threshold."""

    def of_block(cells: Cells) -> Totals:
        return (np.column_stack([cells.sum(cells.values > cut, np.int64) for cut in thresholds]),)

    return Statistic((np.zeros(len(thresholds), np.int64),), of_block)


def histogram(edges: Floats, is_weighted: bool) -> Statistic:
    """Return the statistic that sums the weights in each bin. The last bin holds both its edges."""
    n_bins = len(edges) - 1

    def of_block(cells: Cells) -> Totals:
        # Slot 0 is for values below the first edge, and the last slot for those above the last.
        slots = np.searchsorted(edges[:-1], cells.values, "right") + (cells.values > edges[-1])
        slots += cells.spread(np.arange(len(cells.groups)) * (n_bins + 2))
        sums = np.bincount(slots, cells.weights, len(cells.groups) * (n_bins + 2))
        return (sums.reshape(-1, n_bins + 2)[:, 1:-1],)

    return Statistic((np.zeros(n_bins, float if is_weighted else np.int64),), of_block)
