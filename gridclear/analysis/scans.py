"""Finding the cells of a view that meet a condition, while reading as little as possible.

To *prune* is to skip a block because the bounds on its values show that no cell in it can match.
The bounds come from the axes, and from the minimum and maximum that a cube records for each chunk.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.analysis.expressions import UNKNOWN, Expression, Interval, Mask
from gridclear.grids.selection import Positions, is_numeric
from gridclear.model.variables import VARIABLES
from gridclear.parallel.tiling import Block, regular_edges
from gridclear.sources.base import SHORT_BLOCK, View
from gridclear.sources.computed import with_variables
from gridclear.sources.validation import is_present, is_valid

_MAX_PRUNED_BLOCKS = 2**22  # Pruning holds the bounds of all the blocks in memory at once.


class Scan:
    """The blocks of a view that a query must read, and the cells in them that match.

    `shown` are the variables of the result, `used` are the names that it is sorted or grouped by,
    and `where` is the condition. A cell that is masked in every variable, or not yet swept, counts
    as invalid unless `keeps_masked`.
    """

    def __init__(
        self, view: View, shown: list[str], used: list[str], where: str | None, keeps_masked: bool
    ) -> None:
        self._condition = None if where is None else Expression(where, view, is_condition=True)
        self.condition_names = self._condition.names if self._condition else set()
        self.view = view = with_variables(view, self.condition_names)
        self._keeps_masked = keeps_masked
        self.has_condition = where is not None
        source, names = view.source, {*shown, *used, *self.condition_names}
        self.variables = [name for name in source.variables if name in names]
        dims = names.union(*map(view.dims, self.variables))
        # The blocks are the chunks of the variable that has the most dimensions.
        edges = view.edges(max(self.variables, key=lambda name: len(view.dims(name))))
        lengths = {dim: SHORT_BLOCK for dim in view.axes if dim in dims}
        self.edges = {**regular_edges(view.axes, lengths), **edges}
        self.tiling = view.tiling(self.edges)
        self.can_prune = len(self.edges) > 0 and math.prod(self.tiling.counts) <= _MAX_PRUNED_BLOCKS
        self._known_bounds: dict[str, Interval] = {}
        names = {name for name in source.variables if {*view.dims(name)} <= dims}
        names -= {*source.inputs}
        if keeps_masked:
            names &= {*shown}
        # A user may have added or masked cells. A cell exists where one of these has a value.
        self._presence_variables = sorted(
            (names - source.derived.keys()) & VARIABLES.keys() or names & {*shown}
        )
        if source.has_model_layout and (keeps_masked or "incomplete" not in source.attrs):
            self._presence_variables = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known_bounds": {}}  # A worker needs none, and they may be large.

    def bounds(self, name: str) -> Interval:
        """Return bounds on an axis or a variable in each block, to broadcast over the blocks."""
        if name not in self._known_bounds:
            self._known_bounds[name] = self._bounds(name)
        return self._known_bounds[name]

    def _bounds(self, name: str) -> Interval:
        derivation = self.view.source.derived.get(name)
        if derivation and derivation.bounds:
            return derivation.bounds(self.bounds)
        if name not in self.view.axes:
            known = self.view.chunk_ranges(name, self.edges)
            if known is None:
                return UNKNOWN
            return Interval(*known, may_be_nan=VARIABLES[name].nan_with in self.view.axes)
        labels, cuts = self.view.axes[name], self.edges[name]
        if is_numeric(labels):
            low, high = (end.reduceat(labels, cuts[:-1]) for end in (np.minimum, np.maximum))
        else:  # Labels have no order, so only a block with a single label has known bounds.
            low = labels[cuts[:-1]]
            high = np.where(np.diff(cuts) == 1, low, np.array(None))
        shape = [-1 if dim == name else 1 for dim in self.edges]
        return Interval(low.reshape(shape), high.reshape(shape))

    def candidate_numbers(self) -> Positions:
        """Return the numbers of the blocks that may match, in order. It needs `can_prune`."""
        may_match = np.ones(self.tiling.counts, bool)
        if self.view.source.has_model_layout:
            may_match &= self.bounds("p2").low < self.bounds("p1").high
        if self._condition:
            may_match &= self._condition.may_hold(self.bounds)
        return np.flatnonzero(may_match)

    def blocks(self, numbers: Positions | None = None) -> Iterator[Block]:
        """Yield the blocks with these numbers, or by default all that may hold a match."""
        if not self.can_prune:
            yield from self.tiling
            return
        numbers = self.candidate_numbers() if numbers is None else numbers
        for place in zip(*np.unravel_index(numbers, self.tiling.counts), strict=True):
            yield self.tiling.block(tuple(map(int, place)))

    def valid(self, reader: "BlockReader") -> Mask:
        """Return which cells of a block are valid, shaped to broadcast over the block."""
        has_markdown = is_valid(self.view.block_axes(reader.block))
        mask = has_markdown & (self._keeps_masked or not self._presence_variables)
        for name in self._presence_variables:
            if mask.all():
                break
            present = is_present(name, reader.values(name))
            # Beside the model's variables, one of the user's own cannot make a cell valid.
            decides = name in VARIABLES or VARIABLES.keys().isdisjoint(self.view.source.variables)
            decides &= {"p1", "p2"} <= {*self.view.dims(name)}
            mask = mask | (present if decides or self._keeps_masked else present & has_markdown)
        return mask

    def matching(self, reader: "BlockReader", valid: Mask) -> Mask | None:
        """Return which of a block's `valid` cells meet the condition, or None if none does."""
        if self._condition:
            # The axes alone may rule out every cell, and then no variable has to be read.
            if not (valid & self._condition.may_hold(reader.axis_bounds)).any():
                return None
            valid = valid & self._condition.holds(reader.values)
        return valid if valid.any() else None

    def reader(self, block: Block, wanted: Collection[str | None]) -> "BlockReader":
        """Return a reader of a block. Names in `wanted` that are not variables are ignored."""
        return BlockReader(self.view, block, [name for name in self.variables if name in wanted])


class BlockReader:
    """Reads the axes and variables of one block on demand, each at most once.

    Some variables are computed together. Reading one of those also keeps any that are `wanted`.
    """

    def __init__(self, view: View, block: Block, wanted: list[str]) -> None:
        self._view, self.block, self.wanted = view, block, wanted
        self._cache: dict[str, NDArray[Any]] = {}

    def values(self, name: str) -> NDArray[Any]:
        """Return the values of an axis or a variable, shaped to broadcast over the block."""
        view = self._view
        if name in view.axes:
            self._cache[name] = view.axes[name][self.block.slices[name]]
        elif name not in self._cache:
            unread = [other for other in self.wanted if other not in (name, *self._cache)]
            together = view.source.variable_groups([name, *unread])[0]
            self._cache |= view.read_together(together, self.block)
        dims = (name,) if name in view.axes else view.dims(name)
        sizes = zip(self.block.slices, self.block.shape, strict=True)
        return self._cache[name].reshape([n if dim in dims else 1 for dim, n in sizes])

    def axis_bounds(self, name: str) -> Interval:
        """Return bounds for each cell that need no reading: exact for an axis, else unknown."""
        if name not in self._view.axes:
            return UNKNOWN
        return Interval(self.values(name), self.values(name))

    def take(self, name: str, within: Positions) -> NDArray[Any]:
        """Return the values at these positions within the block, in C order."""
        return np.broadcast_to(self.values(name), self.block.shape).ravel()[within]
