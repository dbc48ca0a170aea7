"""Counting the matching cells of each group, and finding its top k, in bounded memory.

A cell's *position* is its index among all the cells of the view, in C order.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis.expressions import Mask
from gridclear.analysis.scans import BlockReader, Scan
from gridclear.analysis.statistics import NO_POSITION
from gridclear.errors import InputError
from gridclear.grids.selection import Positions
from gridclear.io.writing.text import Columns, regime_codes
from gridclear.kernels.records import Integers
from gridclear.kernels.results import REGIMES
from gridclear.model.checks import Floats
from gridclear.model.variables import STATISTIC_DIMS, VARIABLES, choose_axes
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.scheduling import batches, run_on_threads
from gridclear.parallel.tiling import Block
from gridclear.sources.base import Labels, View

_MOST_VALUES = 256  # A block's mask is repeated for each value of a variable that groups it.
_UNSORTED_ROUND_BLOCKS = 32
# The numbers of some groups, then a row of scores and a row of positions for each of them.
Candidates = tuple[Positions, Floats, Positions]


def choose_groups(view: View, by: str | Iterable[str] | None) -> list[str]:
    """Return the names to group by: axes, `regime`, or a coordinate such as a sample's α."""
    coordinates = [name for name, info in view.source.variables.items() if info.is_coordinate]
    axes = [dim for dim in view.axes if dim not in STATISTIC_DIMS]
    return choose_axes(() if by is None else by, dict.fromkeys([*axes, *coordinates, "regime"]))


def group_labels(view: View, name: str) -> Labels:
    """Return the labels of the groups of an axis, or the distinct values of a variable."""
    if name in view.axes:
        return view.axes[name]
    if name == "regime":
        return np.arange(1, len(REGIMES), dtype=np.int8)
    values = view.read(name)
    return np.unique(values[values == values])


def group_codes(name: str, labels: Labels, values: Labels) -> Positions:
    """Return the position of each value of a variable among its `group_labels`, or −1 for none."""
    if name == "regime":
        return (values if values.dtype == np.int8 else regime_codes(values)).astype(np.intp) - 1
    codes, is_labelled = np.full(values.shape, -1), values == values
    codes[is_labelled] = np.searchsorted(labels, values[is_labelled])
    return codes


class Groups:
    """The groups of a query: every combination of the `by` axes, and perhaps of one variable.

    They are numbered in C order. It raises InputError if the result would have too many rows.
    """

    def __init__(self, scan: Scan, by: Sequence[str], rows_per_group: int = 1) -> None:
        self.scan, self.by = scan, by
        self.labels = {name: group_labels(scan.view, name) for name in by}
        self.variable, *others = [name for name in by if name not in scan.view.axes] or [""]
        if others or len(self.labels.get(self.variable, ())) > _MOST_VALUES:
            raise InputError(
                f"Beside axes, a query groups by one of regime and a sample's inputs, with at most "
                f"{_MOST_VALUES} values. Drop {[self.variable, *others][-1]}, or use describe."
            )
        shape = tuple(map(len, self.labels.values()))
        self.size = math.prod(shape)
        if (n_rows := self.size * rows_per_group) > limits.TOP_ROWS:
            raise InputError(
                f"That makes {n_rows:,} rows, and the limit is {limits.TOP_ROWS:,}. "
                "Ask for fewer, group by fewer axes, or select a part."
            )
        # A block's arrays gain a first axis, which has length 1 unless `by` includes a variable.
        dims = [self.variable, *scan.tiling.dims]
        self.group_axes = tuple(i for i, dim in enumerate(dims) if dim in by or i == 0)
        self.reduced_axes = tuple(i for i in range(len(dims)) if i not in self.group_axes)
        self._group_dims = [dim for dim in scan.tiling.dims if dim in by]
        numbers = np.arange(self.size).reshape(shape)
        numbers = numbers.transpose([by.index(dim) for dim in dims if dim in by])
        self._numbers = numbers if self.variable else numbers[None]

    def numbers(self, block: Block) -> Positions:
        """Return the numbers of the groups that a block touches, over its `group_axes`."""
        return self._numbers[:, *(block.slices[dim] for dim in self._group_dims)]

    def split(self, reader: BlockReader, mask: Mask) -> Mask:
        """Return a block's mask with a new first axis, over the values of any grouping variable."""
        if not self.variable:
            return mask[None]
        labels = self.labels[self.variable]
        codes = group_codes(self.variable, labels, reader.values(self.variable))
        return mask & (codes == np.arange(len(labels)).reshape(-1, *[1] * codes.ndim))


def count_matches(groups: Groups, progress: bool) -> Columns:
    """Return a table of each group's count of matches, and their share of the valid cells.

    The share is of all the valid cells at the group's values of the axes, whatever their regime.
    """
    scan = groups.scan
    matched, valid = np.zeros((2, groups.size), np.int64)
    may_match = set(scan.candidate_numbers().tolist()) if scan.can_prune else None

    def per_group(block: Block, mask: Mask) -> Integers:
        # A mask has length 1 along the axes that it does not depend on.
        repeats = math.prod(block.shape[i - 1] for i in groups.reduced_axes if mask.shape[i] == 1)
        return np.count_nonzero(mask, axis=groups.reduced_axes) * repeats

    def count(block: Block) -> tuple[Integers | int, Integers]:
        reader = scan.reader(block, {*scan.condition_names, *groups.by})
        is_valid = scan.valid(reader)
        is_pruned = may_match is not None and block.number not in may_match
        mask = None if is_pruned else scan.matching(reader, is_valid)
        n_matched = 0 if mask is None else per_group(block, groups.split(reader, mask))
        among = is_valid[None] if groups.variable == "regime" else groups.split(reader, is_valid)
        return n_matched, per_group(block, among)

    def add(block: Block, counts: tuple[Integers | int, Integers]) -> None:
        numbers = groups.numbers(block)
        matched[numbers] += counts[0]
        valid[numbers] += counts[1]
        advance(block.n_cells)

    with progress_bar(progress, math.prod(scan.tiling.shape), scan.tiling.n_cells) as advance:
        run_on_threads(count, scan.tiling, add, n_items=scan.tiling.n_blocks)
    labels = (values.ravel() for values in np.meshgrid(*groups.labels.values(), indexing="ij"))
    share = np.divide(matched, valid, out=np.full(groups.size, np.nan), where=valid > 0)
    return dict(zip(groups.by, labels, strict=True)) | {"count": matched, "share": share}


class GroupedTopK:
    """Finds the `count` matching cells with the highest scores in each group.

    A cell's score is `sign` times its value of `key`, so a sign of −1 finds the lowest values. A
    tie goes to the lowest position. With no key all cells tie, so it finds the first.
    """

    def __init__(self, groups: Groups, count: int, key: str | None, sign: float) -> None:
        self._groups, self._scan, self._key, self._sign = groups, groups.scan, key, sign
        is_float = key in VARIABLES and VARIABLES[key].dtype == "float64"
        is_whole = self._scan.view.source.has_model_layout and not self._scan.has_condition
        # If the key is already NaN in just the cells to leave out, it needs no masking.
        self._invalid_is_nan = is_float and is_whole and not groups.variable
        self._scores = np.full((groups.size, count), -np.inf)
        self._positions = np.full((groups.size, count), NO_POSITION)
        # The score and the position of each group's last cell, which a new cell must beat. Other
        # threads read the pair, so it is replaced and never modified.
        self._cutoff = np.full(groups.size, -np.inf), np.full(groups.size, NO_POSITION)

    def find(self, progress: bool) -> tuple[Positions, Floats]:
        """Return the positions and the keys of the top cells, group by group and best first."""
        tiling = self._scan.tiling

        def add(block: Block, candidates: Candidates | None) -> None:
            advance(block.n_cells)
            if candidates is not None:
                self._merge(*candidates)

        with progress_bar(progress, math.prod(tiling.shape), tiling.n_cells) as advance:
            for blocks in self._rounds():
                run_on_threads(self._candidates, blocks, add, n_items=tiling.n_blocks)
        is_found = self._positions < NO_POSITION
        return self._positions[is_found], self._sign * self._scores[is_found]

    def _rounds(self) -> Iterator[Iterable[Block]]:
        """Yield the blocks to read, in rounds. Each round is chosen after the last is merged.

        The blocks with the highest bounds on the score come first. They raise the cutoff, so that
        most other blocks are never read.
        """
        scan = self._scan
        if self._key is None:
            # Blocks come in the order of their first cells, so the first that is too late ends it.
            early = takewhile(lambda b: self._start(b) < self._cutoff[1].max(), scan.blocks())
            yield from batches(early, _UNSORTED_ROUND_BLOCKS)
            return
        if not scan.can_prune:
            yield scan.blocks()
            return
        low, high, _ = scan.bounds(self._key)
        best = np.broadcast_to(high if self._sign > 0 else -low, scan.tiling.counts).ravel()
        best = np.where(np.isnan(best), np.inf, best)
        numbers = scan.candidate_numbers()
        numbers, size = numbers[np.argsort(-best[numbers], kind="stable")], 2
        while len(numbers := numbers[best[numbers] >= self._cutoff[0].min()]):
            blocks = scan.blocks(numbers[:size])
            yield (block for block in blocks if self._may_enter(block, best[block.number]).any())
            numbers, size = numbers[size:], 4 * size

    def _may_enter(self, block: Block, best: Floats) -> Mask:
        """Return, for each group of a block, whether a score of `best` could beat the cutoff."""
        numbers, (scores, positions) = self._groups.numbers(block), self._cutoff
        first = self._start(block)
        return (best > scores[numbers]) | ((best == scores[numbers]) & (first < positions[numbers]))

    def _start(self, block: Block) -> int:
        """Return the position of a block's first cell."""
        corner = [part.start for part in block.slices.values()]
        return int(np.ravel_multi_index(corner, self._scan.tiling.shape)) if corner else 0

    def _candidates(self, block: Block) -> Candidates | None:
        """Return a block's top cells for the groups whose cutoff it may beat, or None if none."""
        groups, scan = self._groups, self._scan
        reader = scan.reader(block, {self._key, *groups.by, *scan.condition_names})
        if (mask := scan.matching(reader, scan.valid(reader))) is None:
            return None
        keys = reader.values(self._key) if self._key else np.zeros([1] * mask.ndim)
        mask, keys = groups.split(reader, mask), keys[None].astype(float, copy=False)
        scores = keys if self._invalid_is_nan or mask.all() else np.where(mask, keys, np.nan)
        shape = (len(mask), *block.shape)
        reduce = (np.fmax if self._sign > 0 else np.fmin).reduce
        best = self._sign * reduce(scores, axis=groups.reduced_axes)
        may_enter = self._may_enter(block, best)
        if not may_enter.any():  # Most blocks end here.
            return None
        axes = groups.group_axes + groups.reduced_axes

        def by_group(values: NDArray[Any]) -> NDArray[Any]:
            """Return a row of the block's values for each group in `may_enter`."""
            ordered = np.broadcast_to(values, shape).transpose(axes)
            return (ordered if may_enter.all() else ordered[may_enter]).reshape(may_enter.sum(), -1)

        if (count := self._scores.shape[1]) == 1:  # Booleans are quicker to transpose than floats.
            is_best = scores == np.expand_dims(self._sign * best, groups.reduced_axes)
            columns = by_group(is_best).argmax(axis=1, keepdims=True)
            top = np.broadcast_to(best, may_enter.shape)[may_enter][:, None]
        else:
            rows = by_group(scores) if self._sign > 0 else -by_group(scores)
            columns = _top_columns(rows, count)
            top = np.take_along_axis(rows, columns, axis=1)
        # Convert each row and column back to a position in the block, and then in the view.
        indices = [index[:, None] for index in np.nonzero(may_enter)]
        if groups.reduced_axes:
            indices += np.unravel_index(columns, [shape[i] for i in groups.reduced_axes])
        within = np.ravel_multi_index([indices[i] for i in np.argsort(axes)], shape)
        positions = scan.tiling.flat_positions(block, within.ravel() % block.n_cells)
        positions = np.where(np.isnan(top), NO_POSITION, positions.reshape(top.shape))
        return groups.numbers(block)[may_enter], np.fmax(top, -np.inf), positions

    def _merge(self, numbers: Positions, scores: Floats, positions: Positions) -> None:
        """Merge a block's candidates into the top cells of their groups, and update the cutoff."""
        scores = np.hstack([self._scores[numbers], scores])
        positions = np.hstack([self._positions[numbers], positions])
        order = np.lexsort((positions, -scores))[:, : self._scores.shape[1]]
        self._scores[numbers] = np.take_along_axis(scores, order, axis=1)
        self._positions[numbers] = np.take_along_axis(positions, order, axis=1)
        self._cutoff = self._scores[:, -1].copy(), self._positions[:, -1].copy()


def _top_columns(rows: Floats, count: int) -> Positions:
    """Return the columns of each row's `count` highest values, without sorting the rows.

    Of equal values the first are taken. NaN ranks last.
    """
    if count >= rows.shape[1]:
        return np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
    negated = -rows  # Partitioning puts NaN last.
    negated.partition(count - 1, axis=1)
    least = -negated[:, count - 1 : count]
    above, equal = rows > least, rows == least
    for row in np.flatnonzero(np.isnan(least)):  # It has fewer than `count` numbers.
        equal[row] = np.isnan(rows[row])
        above[row] = ~equal[row]
    room = count - np.count_nonzero(above, axis=1, keepdims=True)
    if (np.count_nonzero(equal, axis=1, keepdims=True) > room).any():
        equal &= equal.cumsum(axis=1) <= room
    return np.flatnonzero(above | equal).reshape(-1, count) % rows.shape[1]
