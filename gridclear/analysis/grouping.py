"""The best cells of each group, and the count of each, in one pass and in bounded memory."""

import math
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis.scans import BlockCells, Scan
from gridclear.core.checks import Floats
from gridclear.core.variables import REGIMES, VARIABLES
from gridclear.errors import InputError
from gridclear.io.writing.text import Columns, regime_codes
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.scheduling import batches, run_on_threads
from gridclear.parallel.tiling import Block

_NOWHERE = np.iinfo(np.intp).max
_EARLY_BLOCKS = 32
Found = tuple[NDArray[np.intp], Floats, NDArray[np.intp]]  # groups; their scores and positions


class Groups:
    """Every combination of some axes and perhaps `regime`, numbered in C order."""

    def __init__(self, scan: Scan, by: Sequence[str], rows_each: int = 1) -> None:
        self.scan, self.by = scan, by
        self._regimes = np.arange(1, len(REGIMES), dtype=np.int8)
        self.labels = {name: scan.view.axes.get(name, self._regimes) for name in by}
        self.shape = tuple(map(len, self.labels.values()))
        self.size = math.prod(self.shape)
        if self.size * rows_each > limits.TOP_ROWS:
            raise InputError(
                f"That makes {self.size * rows_each:,} rows, and the limit is {limits.TOP_ROWS:,}. "
                "Ask for fewer, group by fewer axes, or select a part."
            )
        # A block's arrays gain a first dimension, for the regimes if they are groups.
        dims = ["regime", *scan.tiling.dims]
        self.kept = tuple(i for i, dim in enumerate(dims) if dim in by or i == 0)
        self.reduced = tuple(i for i in range(len(dims)) if i not in self.kept)
        self._kept_dims = [dims[i] for i in self.kept]
        numbers = np.arange(self.size).reshape(self.shape)
        numbers = numbers.transpose([by.index(dim) for dim in self._kept_dims if dim in by])
        self._numbers = numbers if "regime" in by else numbers[None]

    def numbers(self, block: Block) -> NDArray[np.intp]:
        """Of the groups that a block touches, over its kept dimensions."""
        return self._numbers[:, *(block.slices[dim] for dim in self._kept_dims[1:])]

    def spread(self, cells: BlockCells, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if "regime" not in self.by:
            return mask[None]
        codes = cells.values("regime")
        codes = codes if codes.dtype == np.int8 else regime_codes(codes)
        return mask & (codes == self._regimes.reshape(-1, *[1] * codes.ndim))


def counts(groups: Groups, progress: bool) -> Columns:
    """The matches of each group, and their share of the valid cells at its values of the axes."""
    scan = groups.scan
    matched, valid = np.zeros((2, groups.size), np.int64)

    def totals(block: Block, mask: NDArray[np.bool_]) -> NDArray[np.int64]:
        repeats = math.prod(block.shape[i - 1] for i in groups.reduced if mask.shape[i] == 1)
        return np.count_nonzero(mask, axis=groups.reduced) * repeats

    def count(block: Block) -> tuple[Any, Any]:
        cells = scan.cells(block, {*scan.tested, *groups.by})
        mask = scan.mask(cells) if may_match is None or block.number in may_match else None
        found = 0 if mask is None else totals(block, groups.spread(cells, mask))
        return found, totals(block, scan.valid(cells)[None])

    def add(block: Block, found: tuple[Any, Any]) -> None:
        numbers = groups.numbers(block)
        matched[numbers] += found[0]
        valid[numbers] += found[1]
        advance(block.n_cells)

    may_match = set(scan.places().tolist()) if scan.is_surveyed else None
    with progress_bar(progress, math.prod(scan.tiling.shape), scan.tiling.n_cells) as advance:
        run_on_threads(Job(count, scan.tiling.n_blocks), scan.tiling, add)
    labels = (values.ravel() for values in np.meshgrid(*groups.labels.values(), indexing="ij"))
    share = np.divide(matched, valid, out=np.full(groups.size, np.nan), where=valid > 0)
    return dict(zip(groups.by, labels, strict=True)) | {"count": matched, "share": share}


class GroupedTopK:
    """The cells with the highest scores in each group. A tie goes to the lowest position."""

    def __init__(self, groups: Groups, count: int, key: str | None, sign: float) -> None:
        """With no key, all cells tie."""
        self._groups, self._scan, self._key, self._sign = groups, groups.scan, key, sign
        is_float = key in VARIABLES and VARIABLES[key].dtype == "float64"
        is_whole = self._scan.view.source.has_model_layout and not self._scan.has_condition
        self._is_masked = is_float and is_whole and "regime" not in groups.by  # by NaN, already
        self._scores = np.full((groups.size, count), -np.inf)
        self._positions = np.full((groups.size, count), _NOWHERE)
        # What a cell must beat. Threads read it, so it is replaced whole.
        self._bar = np.full(groups.size, -np.inf), np.full(groups.size, _NOWHERE)

    def find(self, progress: bool) -> tuple[NDArray[np.intp], Floats]:
        """Their positions and keys, group by group and best first."""
        tiling = self._scan.tiling
        with progress_bar(progress, math.prod(tiling.shape), tiling.n_cells) as advance:

            def add(block: Block, found: Found | None) -> None:
                advance(block.n_cells)
                if found is not None:
                    self._add(*found)

            candidates = Job(self._candidates, tiling.n_blocks)
            for blocks in self._rounds():
                run_on_threads(candidates, blocks, add)
        is_found = self._positions < _NOWHERE
        return self._positions[is_found], self._sign * self._scores[is_found]

    def _rounds(self) -> Iterator[Iterator[Block]]:
        """The most promising blocks first, and then only those that could still have a leader."""
        scan = self._scan
        if self._key is None:  # blocks come in the order of their first cells
            early = takewhile(lambda b: self._first_of(b) < self._bar[1].max(), scan.blocks())
            yield from map(iter, batches(early, _EARLY_BLOCKS))
            return
        if not scan.is_surveyed:
            yield scan.blocks()
            return
        low, high, _ = scan.span(self._key)
        ceiling = np.broadcast_to(high if self._sign > 0 else -low, scan.tiling.counts).ravel()
        ceiling = np.where(np.isnan(ceiling), np.inf, ceiling)
        numbers = scan.places()
        numbers, size = numbers[np.argsort(-ceiling[numbers], kind="stable")], 2
        while len(numbers := numbers[ceiling[numbers] >= self._bar[0].min()]):
            blocks = scan.blocks(numbers[:size])
            yield (b for b in blocks if self._may_lead(b, ceiling[b.number]).any())
            numbers, size = numbers[size:], 4 * size

    def _may_lead(self, block: Block, best: Any) -> NDArray[np.bool_]:
        """For each group of a block, whether its best score there could be a leader's."""
        numbers, (scores, positions) = self._groups.numbers(block), self._bar
        first = self._first_of(block)
        return (best > scores[numbers]) | ((best == scores[numbers]) & (first < positions[numbers]))

    def _first_of(self, block: Block) -> int:
        corner = [part.start for part in block.slices.values()]
        return int(np.ravel_multi_index(corner, self._scan.tiling.shape)) if corner else 0

    def _candidates(self, block: Block) -> Found | None:
        groups = self._groups
        cells = self._scan.cells(block, {self._key, *groups.by, *self._scan.tested})
        if (mask := self._scan.mask(cells)) is None:
            return None
        keys = cells.values(self._key) if self._key else np.zeros([1] * mask.ndim)
        mask, keys = groups.spread(cells, mask), keys[None].astype(float, copy=False)
        scores = keys if self._is_masked or mask.all() else np.where(mask, keys, np.nan)
        shape = (len(mask), *block.shape)
        reduce = (np.fmax if self._sign > 0 else np.fmin).reduce
        best = self._sign * reduce(scores, axis=groups.reduced)
        is_open = self._may_lead(block, best)
        if not is_open.any():  # as in most blocks
            return None

        def by_group(values: NDArray[Any]) -> NDArray[Any]:
            ordered = np.broadcast_to(values, shape).transpose(*groups.kept, *groups.reduced)
            return ordered[is_open].reshape(is_open.sum(), -1)

        if (count := self._scores.shape[1]) == 1:  # truth values are quicker to rearrange
            is_best = scores == np.expand_dims(self._sign * best, groups.reduced)
            columns = by_group(is_best).argmax(axis=1, keepdims=True)
            found = np.broadcast_to(best, is_open.shape)[is_open][:, None]
        else:
            rows = self._sign * by_group(scores)
            columns = _highest(rows, count)
            found = np.take_along_axis(rows, columns, axis=1)
        indices: list[Any] = [index[:, None] for index in np.nonzero(is_open)]
        indices += (
            np.unravel_index(columns, [shape[i] for i in groups.reduced]) if groups.reduced else []
        )
        within = np.ravel_multi_index(
            [indices[i] for i in np.argsort(groups.kept + groups.reduced)], shape
        )
        positions = self._scan.tiling.flat_positions(block, within.ravel() % block.n_cells)
        positions = np.where(np.isnan(found), _NOWHERE, positions.reshape(found.shape))
        return groups.numbers(block)[is_open], np.fmax(found, -np.inf), positions

    def _add(self, numbers: NDArray[np.intp], scores: Floats, positions: NDArray[np.intp]) -> None:
        scores = np.hstack([self._scores[numbers], scores])
        positions = np.hstack([self._positions[numbers], positions])
        order = np.lexsort((positions, -scores))[:, : self._scores.shape[1]]
        self._scores[numbers] = np.take_along_axis(scores, order, axis=1)
        self._positions[numbers] = np.take_along_axis(positions, order, axis=1)
        self._bar = self._scores[:, -1].copy(), self._positions[:, -1].copy()


def _highest(rows: Floats, count: int) -> NDArray[np.intp]:
    """The columns of each row's highest values. Of equals the first are taken, and NaN last."""
    if count >= rows.shape[1]:
        return np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
    least = -np.partition(-rows, count - 1, axis=1)[:, count - 1 : count]
    is_short = np.isnan(least)  # of values
    above = np.where(is_short, rows == rows, rows > least)
    equal = np.where(is_short, ~above, rows == least)
    room = count - above.sum(axis=1, keepdims=True)
    return np.nonzero(above | (equal & (equal.cumsum(axis=1) <= room)))[1].reshape(-1, count)
