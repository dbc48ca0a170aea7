"""Passes over the cells of a view that total any statistics by group, in bounded memory."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.sizeof import sizeof
from numpy.typing import NDArray

from gridclear.analysis.expressions import Expression, Mask, parse_all
from gridclear.analysis.grouping import group_codes, group_labels
from gridclear.analysis.scans import BlockReader, Scan
from gridclear.analysis.statistics import NO_POSITION, Cells, Statistic, Totals
from gridclear.errors import InputError
from gridclear.grids.selection import Positions
from gridclear.model.checks import Floats, format_value
from gridclear.model.variables import VARIABLES, in_column_order
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.tiling import Block
from gridclear.sources.base import GridSource, View
from gridclear.sources.computed import with_variables

Part = TypeVar("Part")
_STORED_BLOCKS_PER_BUNDLE = 16
_SHORTEST_RUN = 16
_MOST_BYTES_WAITING = 2**26


class Reduction:
    """Some expressions over the valid cells that meet a condition, with their groups and weights.

    Groups are numbered in C order over `shape`, which is (expression, *by). A cell in which an
    expression is NaN is left out of its groups.
    """

    def __init__(
        self,
        view: View,
        texts: Sequence[str],
        by: Sequence[str],
        where: str | None,
        weights: str | None,
        workers: int | None,
        progress: bool,
    ) -> None:
        view, parsed = parse_all(view, [*texts, *([] if weights is None else [weights])])
        self._expressions, self._workers, self._progress = parsed[: len(texts)], workers, progress
        self.weights = None if weights is None else parsed[-1]
        view = with_variables(view, by)
        self.labels = {name: group_labels(view, name) for name in by}
        self.shape = (len(texts), *map(len, self.labels.values()))
        self._strides = {name: math.prod(self.shape[k + 2 :]) for k, name in enumerate(by)}
        self._used = sorted({*by}.union(*(expression.names for expression in parsed)))
        variables = view.source.variables
        shown = [
            name for name in self._used if name in variables and name not in view.source.inputs
        ]
        # An expression without any of the model's variables still has a value in each cell.
        main = view.source.main_variable
        if not shown or (main in VARIABLES and VARIABLES.keys().isdisjoint(shown)):
            shown.append(main)
        self._scan = Scan(view, shown, self._used, where, False)
        self.view, self.variables = self._scan.view, self._scan.variables

    def totals(self, statistics: Sequence[Statistic]) -> list[Totals]:
        """Make one pass, and return the totals of each statistic over all the groups."""
        n_groups = math.prod(self.shape)
        totals = [
            tuple(np.full((n_groups, *np.shape(start)), start) for start in statistic.empty)
            for statistic in statistics
        ]

        def merge(result: tuple[Positions, list[Totals]]) -> None:
            groups, parts = result
            for statistic, arrays, part in zip(statistics, totals, parts, strict=True):
                combined = statistic.combine(tuple(array[groups] for array in arrays), part)
                for array, values in zip(arrays, combined, strict=True):
                    array[groups] = values

        in_place = all(statistic.reads_in_place for statistic in statistics)
        self.run(partial(_of_block, statistics), merge, in_place)
        return totals

    def run(
        self, task: Callable[[Cells], Part], collect: Callable[[Part], None], in_place: bool = False
    ) -> None:
        """Make one pass, in which `collect` gets what `task` makes of each block's cells."""
        tiling, is_grid = self._scan.tiling, isinstance(self.view.source, GridSource)
        # Blocks are collected in their own order, so that sums have the same bits in every run.
        started: deque[int] = deque()
        finished: dict[int, list[Part]] = {}

        def blocks() -> Iterator[Block]:
            for block in self._scan.blocks():
                started.append(block.number)
                yield block

        @np.errstate(all="ignore")
        def collect_block(block: Block, parts: list[Part]) -> None:
            finished[block.number] = parts
            if len(finished) * sizeof(parts) > _MOST_BYTES_WAITING:
                started.remove(block.number)
                started.appendleft(block.number)
            while started and started[0] in finished:
                for part in finished.pop(started.popleft()):
                    collect(part)
            advance(block.n_cells)

        with progress_bar(self._progress, math.prod(tiling.shape), tiling.n_cells) as advance:
            self.view.run(
                partial(self._run_on_block, task, in_place),
                blocks(),
                collect_block,
                self._workers,
                tiling.n_blocks,
                1 if is_grid else _STORED_BLOCKS_PER_BUNDLE,
            )

    def places(self, positions: Positions) -> dict[str, NDArray[Any]]:
        """Return where some cells are on each axis that is no group, or NaN for `NO_POSITION`."""
        is_found = positions.ravel() != NO_POSITION
        indices = self._scan.tiling.indices(np.where(is_found, positions.ravel(), 0))
        found = {dim: self.view.axes[dim][at] for dim, at in indices.items()}
        for name in self.view.source.inputs:  # In a sample, these vary from case to case.
            if indices.keys() >= {*self.view.dims(name)}:
                found[name] = self.view.read(name)[tuple(map(indices.get, self.view.dims(name)))]
        places = {name: as_labels(found[name]) for name in in_column_order(found)}
        if not is_found.all():
            places = {name: np.where(is_found, labels, np.nan) for name, labels in places.items()}
        return {n: v.reshape(positions.shape) for n, v in places.items() if n not in self.labels}

    def _run_on_block(
        self, task: Callable[[Cells], Part], in_place: bool, block: Block
    ) -> list[Part]:
        """Return what a task makes of a block's cells, for each expression that has any."""
        scan = self._scan
        reader = scan.reader(block, {*self._used, *scan.condition_names})
        if (mask := scan.matching(reader, scan.valid(reader))) is None:
            return []
        groups = np.zeros(1, np.intp)  # those of the block's axes, for the first expression
        for dim, part in block.slices.items():
            if dim in self._strides:
                steps = np.arange(part.start, part.stop) * self._strides[dim]
                groups = np.add.outer(groups, steps).ravel()
        is_grouped = [dim in self.labels for dim in block.slices]
        n_outer = max((axis + 1 for axis, grouped in enumerate(is_grouped) if grouped), default=0)
        in_place &= math.prod(block.shape[n_outer:]) >= _SHORTEST_RUN and self.weights is None
        in_place &= self.labels.keys() <= block.slices.keys()
        parts = []
        with np.errstate(all="ignore"):
            for i, expression in enumerate(self._expressions):
                values, own = (
                    expression.values(reader.values),
                    groups + i * math.prod(self.shape[1:]),
                )
                if in_place:
                    cells = self._in_place(block, values, mask, own, is_grouped[:n_outer])
                    parts.append(task(cells))
                elif gathered := self._gathered(reader, values, mask, own):
                    parts.append(task(gathered))
        return parts

    def _in_place(
        self, block: Block, values: Floats, mask: Mask, groups: Positions, is_grouped: list[bool]
    ) -> Cells:
        """Return a block's cells where they lie. Its axes after those in `is_grouped` form runs."""
        outer, length = block.shape[: len(is_grouped)], math.prod(block.shape[len(is_grouped) :])
        runs = np.arange(0, block.n_cells, length).reshape(outer)
        starts, offsets = (
            runs[tuple(slice(None) if grouped == wanted else 0 for grouped in is_grouped)].ravel()
            for wanted in (True, False)
        )
        shared = [n if not grouped else 1 for n, grouped in zip(outer, is_grouped, strict=True)]
        shared += [1] * (len(block.shape) - len(outer))
        if np.broadcast_shapes(mask.shape, shared) == tuple(
            shared
        ):  # It keeps or drops whole runs.
            offsets = offsets[_flat(mask, tuple(shared))]
        else:
            values = np.where(mask, values, np.nan)
        values, counts = _flat(values, block.shape), np.full(len(groups), length)
        locate = partial(self._scan.tiling.flat_positions, block)
        return Cells(values, None, groups, starts, counts, locate, offsets)

    def _gathered(
        self, reader: BlockReader, values: Floats, mask: Mask, groups: Positions
    ) -> Cells | None:
        """Return a block's selected cells, group after group, or None if it has none."""
        block, tiling = reader.block, self._scan.tiling
        # With the grouped axes first, each group is one run of cells, in their own order.
        order = sorted(range(len(tiling.dims)), key=lambda i: tiling.dims[i] not in self.labels)
        flat = partial(_flat, shape=block.shape, order=order)
        values, length = flat(values), block.n_cells // len(groups)
        starts, kept = np.arange(0, block.n_cells, length), None
        is_kept = values == values if mask.all() else (values == values) & flat(mask)
        if split := [name for name in self.labels if name not in tiling.dims]:
            codes = [flat(group_codes(n, self.labels[n], reader.values(n))) for n in split]
            kept = np.flatnonzero(is_kept & np.all(np.greater_equal(codes, 0), axis=0))
            numbers = groups[kept // length]
            for name, own in zip(split, codes, strict=True):
                numbers += own[kept] * self._strides[name]
            narrow = numbers.astype(np.min_scalar_type(math.prod(self.shape)))  # to sort by radix
            ranks = np.argsort(narrow, kind="stable")
            kept, numbers = kept[ranks], numbers[ranks]
            starts = np.flatnonzero(np.diff(numbers, prepend=-1))
            groups = numbers[starts]
        elif not is_kept.all():
            kept = np.flatnonzero(is_kept)
            starts = np.searchsorted(kept, starts)
        values = values if kept is None else values.take(kept)
        if len(values) == 0:
            return None

        def locate(indices: Positions) -> Positions:
            shape = [block.shape[axis] for axis in order]
            at = np.unravel_index(indices if kept is None else kept[indices], shape or 1)
            in_order = [at[k] for k in np.argsort(order)] or at
            within = np.ravel_multi_index(in_order, block.shape or 1)
            return tiling.flat_positions(block, np.asarray(within))

        weights = None
        if self.weights is not None:
            weights = flat(self.weights.values(reader.values))
            weights = weights if kept is None else weights.take(kept)
            self._check_weights(self.weights, weights, locate)
        counts = np.diff(starts, append=len(values))
        some = counts > 0
        return Cells(values, weights, groups[some], starts[some], counts[some], locate)

    def _check_weights(
        self, expression: Expression, weights: Floats, locate: Callable[[Positions], Positions]
    ) -> None:
        """Raise InputError for a weight that is negative or not finite, and say where it is."""
        if not (weights.min() >= 0 and weights.max() < np.inf):
            first = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))[:1]
            indices = self._scan.tiling.indices(locate(first)).items()
            cell = ", ".join(f"{d} = {format_value(self.view.axes[d][at[0]])}" for d, at in indices)
            raise InputError(
                f"The weight {expression.text} is {weights[first[0]]:.6g} at {cell}. A weight must "
                "be finite and not negative: use max(…, 0), or leave such cells out with where."
            )


def _flat(values: Any, shape: tuple[int, ...], order: list[int] | None = None) -> NDArray[Any]:
    """Return values for each cell of a block, with its axes in this order."""
    # A broadcast array is read-only, so a kernel would need a copy of it.
    whole = values if np.shape(values) == shape else np.broadcast_to(values, shape)
    return (whole if order is None else whole.transpose(order)).reshape(-1)


def _of_block(statistics: Sequence[Statistic], cells: Cells) -> tuple[Positions, list[Totals]]:
    return cells.groups, [statistic.of_block(cells) for statistic in statistics]


def as_labels(values: NDArray[Any]) -> NDArray[Any]:
    """Return numbers as they are, and other labels as text, which can stand beside NaN."""
    return values if values.dtype.kind in "fiu" else values.astype(str).astype(object)
