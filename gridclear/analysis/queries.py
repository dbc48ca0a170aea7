"""A view's valid cells as rows, filtered or ranked, in bounded memory."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis.conditions import Condition
from gridclear.engine.audits import is_present, is_valid
from gridclear.engine.scheduling import batches, count_threads, for_each, run_on_threads
from gridclear.engine.sources import View
from gridclear.engine.tiling import Block
from gridclear.errors import InputError
from gridclear.model.selection import is_numeric
from gridclear.tables.writing import Columns, with_regime_names
from gridclear.variables import VARIABLES, choose_stored

_SORTED_ROWS = 2**19
_POSITION = ""  # among the names of a gathered part; no variable has this one
_FEW = 8  # values of an axis to a block, where no variable that has it sets the blocks


class Query:
    """Rows have the axes, then the chosen variables. Only chunks that can matter are read."""

    def __init__(
        self,
        view: View,
        variables: Sequence[str],
        where: str | None = None,
        sort: str | None = None,
    ) -> None:
        self._view, self._variables, self._sort = view, variables, sort
        self._condition = None
        used = set(variables)
        if where is not None:
            self._condition = Condition(where, view.axes, view.source.variables)
            used |= self._condition.names
        if sort is not None:
            used |= {sort} if sort in view.axes else {*choose_stored([sort], view.source.variables)}

        if sort in view.axes and not is_numeric(view.axes[str(sort)]):
            raise InputError(f"{sort} has labels, which have no rank. Sort by a number.")
        read = [name for name in view.source.variables if name in used]
        dims = used.union(*map(view.dims, read))
        edges = view.edges(max(read, key=lambda name: len(view.dims(name))))
        self._tiling = view.tiling(
            {
                dim: edges.get(dim, np.append(np.arange(0, len(values), _FEW), len(values)))
                for dim, values in view.axes.items()
                if dim in dims
            },
        )

    def rows(self) -> Iterator[Columns]:
        """Batches of rows, at least one. Rows ascend, unless there are too many to sort at once."""
        yield self._columns([])
        for _, slab in itertools.groupby(self._tiling, lambda block: block.place[:1]):
            parts, n_rows = [], 0
            for part in self._in_order(slab):
                parts.append(part)
                n_rows += len(part[_POSITION])
                if n_rows >= _SORTED_ROWS:
                    yield self._columns(parts)
                    parts, n_rows = [], 0
            if n_rows:
                yield self._columns(parts)

    def top(self, count: int, *, ascending: bool = False) -> Columns:
        """The rows with the largest (or smallest) values of the sort key; ties by position."""
        if not 1 <= count <= limits.TOP_ROWS:
            raise InputError(f"Cannot rank {count:,} rows. Ask for 1 to {limits.TOP_ROWS:,}.")
        leaders = _Leaders(count)
        sign = -1.0 if ascending else 1.0

        def candidates(block: Block) -> tuple[NDArray[Any], NDArray[np.intp]]:
            cells = _BlockCells(self._view, block)
            mask = self._mask(cells)
            if mask is not None:
                keys = cells.values(str(self._sort))
                best = (np.fmin if ascending else np.fmax).reduce(keys, axis=None)
                if sign * best >= leaders.bar:  # most blocks stop here
                    within = np.flatnonzero(mask & (sign * keys >= leaders.bar))
                    scores = sign * cells.at(str(self._sort), within)
                    keep = _best(scores, within, count)
                    return scores[keep], self._tiling.flat_positions(block, within[keep])
            return np.empty(0), np.empty(0, np.intp)

        run_on_threads(candidates, self._tiling, lambda _, found: leaders.add(*found))
        positions = leaders.ranked()
        parts = [
            self._gather(_BlockCells(self._view, block), within)
            for block, within in self._tiling.blocks_of(positions)
        ]
        ranks = np.argsort(np.argsort(positions))
        return {name: np.asarray(values)[ranks] for name, values in self._columns(parts).items()}

    def _in_order(self, blocks: Iterable[Block]) -> Iterator[dict[str, NDArray[Any]]]:
        """Each block's matching rows, a few blocks at a time."""
        for few in batches(blocks, 2 * count_threads(None)):
            yield from filter(None, for_each(self._matches, few))

    def _matches(self, block: Block) -> dict[str, NDArray[Any]] | None:
        cells = _BlockCells(self._view, block)
        mask = self._mask(cells)
        return None if mask is None else self._gather(cells, np.flatnonzero(mask))

    def _mask(self, cells: "_BlockCells") -> NDArray[np.bool_] | None:
        """The valid cells that meet the condition, or None if there are none."""
        view = self._view
        mask = is_valid(view.block_axes(cells.block))
        if not view.source.is_pristine:  # its owner may have put numbers where p2 ≥ p1
            for name in VARIABLES.keys() & self._variables or self._variables:
                if {"p1", "p2"} <= {*view.dims(name)}:
                    mask = mask | is_present(name, cells.values(name))
        if self._condition:
            on_axes = self._condition.holds(lambda n: cells.values(n) if n in view.axes else None)
            mask = mask & on_axes
            if mask.any():
                mask = mask & self._condition.holds(cells.values)
        return np.broadcast_to(mask, cells.block.shape) if mask.any() else None

    def _gather(self, cells: "_BlockCells", within: NDArray[np.intp]) -> dict[str, NDArray[Any]]:
        positions = self._tiling.flat_positions(cells.block, within)
        return {_POSITION: positions} | {name: cells.at(name, within) for name in self._variables}

    def _columns(self, parts: list[dict[str, NDArray[Any]]]) -> Columns:
        """Gathered parts as labelled rows, in ascending order."""

        def joined(name: str, dtype: Any) -> NDArray[Any]:
            return np.concatenate([np.empty(0, dtype), *(part[name] for part in parts)])

        positions = joined(_POSITION, np.intp)
        order = np.argsort(positions, kind="stable")
        indices = self._tiling.indices(positions[order])
        columns: Columns = {dim: self._view.axes[dim][index] for dim, index in indices.items()}
        fields = self._view.source.variables
        columns |= {name: joined(name, fields[name].dtype)[order] for name in self._variables}
        return with_regime_names(columns)


class _BlockCells:
    """One block's axes and variables, each read at most once and shaped to broadcast."""

    def __init__(self, view: View, block: Block) -> None:
        self._view, self.block = view, block
        self._read: dict[str, NDArray[Any]] = {}

    def values(self, name: str) -> NDArray[Any]:
        if name not in self._read:
            dims: tuple[str, ...]
            if name in self._view.axes:
                values, dims = self._view.axes[name][self.block.slices[name]], (name,)
            else:
                values, dims = self._view.read(name, self.block), self._view.dims(name)
            sizes = zip(self.block.slices, self.block.shape, strict=True)
            self._read[name] = values.reshape([n if dim in dims else 1 for dim, n in sizes])
        return self._read[name]

    def at(self, name: str, within: NDArray[np.intp]) -> NDArray[Any]:
        return np.broadcast_to(self.values(name), self.block.shape).ravel()[within]


def _best(scores: NDArray[Any], positions: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """The indices of the highest scores, best first; ties go to the lowest position."""
    contenders = np.arange(len(scores))
    if len(scores) > count:
        contenders = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
    return contenders[np.lexsort((positions[contenders], -scores[contenders]))[:count]]


class _Leaders:
    """The best cells so far. `bar` is a score that a cell must reach to join them."""

    def __init__(self, count: int) -> None:
        self.bar = -math.inf
        self._count = count
        self._scores, self._positions = np.empty(0), np.empty(0, np.intp)

    def add(self, scores: NDArray[Any], positions: NDArray[np.intp]) -> None:
        if len(scores):
            scores = np.append(self._scores, scores)
            positions = np.append(self._positions, positions)
            keep = _best(scores, positions, self._count)
            self._scores, self._positions = scores[keep], positions[keep]
            if len(keep) == self._count:
                self.bar = self._scores[-1]

    def ranked(self) -> NDArray[np.intp]:
        return self._positions
