"""The blocks of a view that can meet a condition, and the cells in them that do."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.analysis.conditions import UNKNOWN, Condition, Span
from gridclear.core.variables import VARIABLES
from gridclear.model.selection import is_numeric
from gridclear.parallel.tiling import Block
from gridclear.sources.base import View
from gridclear.sources.validation import is_present, is_valid

_FEW = 8  # values of an axis to a block, where no variable that has it sets the blocks
_MOST_SURVEYED = 2**22  # blocks whose ranges are held at once


class Scan:
    """`shown` are the variables of the result, and `used` any other names that it depends on.

    A cell that is masked in every variable, or not yet swept, is no cell, unless `keeps_masked`.
    """

    def __init__(
        self,
        view: View,
        shown: Collection[str],
        used: Collection[str],
        where: str | None,
        keeps_masked: bool,
    ) -> None:
        self.view, self._keeps_masked = view, keeps_masked
        self._condition = (
            None if where is None else Condition(where, view.axes, view.source.variables)
        )
        self.tested = self._condition.names if self._condition else set()
        self.has_condition = where is not None
        names = {*shown, *used, *self.tested}
        self.variables = [name for name in view.source.variables if name in names]
        dims = names.union(*map(view.dims, self.variables))
        edges = view.edges(max(self.variables, key=lambda name: len(view.dims(name))))
        self.edges = {
            dim: edges.get(dim, np.append(np.arange(0, len(values), _FEW), len(values)))
            for dim, values in view.axes.items()
            if dim in dims
        }
        self.tiling = view.tiling(self.edges)
        self.is_surveyed = (
            len(self.edges) > 0 and np.prod(self.tiling.counts, dtype=float) <= _MOST_SURVEYED
        )
        self.span = cache(self._span)
        source = view.source
        names = {name for name in source.variables if {*view.dims(name)} <= dims}
        if keeps_masked:
            names &= {*shown}
        # The variables that show where the cells are. Their owner may have added or masked some.
        self._marks = sorted(names & VARIABLES.keys() or names & {*shown})
        if source.has_model_layout and (keeps_masked or "incomplete" not in source.attrs):
            self._marks = []

    def _span(self, name: str) -> Span:
        """The range of an axis or a variable in each block, shaped to broadcast over the blocks."""
        if name not in self.view.axes:
            known = self.view.chunk_ranges(name, self.edges)
            return UNKNOWN if known is None else Span(*known, has_holes=name == "pi")
        labels, cuts = self.view.axes[name], self.edges[name]
        if is_numeric(labels):
            low, high = (end.reduceat(labels, cuts[:-1]) for end in (np.minimum, np.maximum))
        else:
            low = labels[cuts[:-1]]
            high = np.where(np.diff(cuts) == 1, low, np.array(None))
        shape = [-1 if dim == name else 1 for dim in self.edges]
        return Span(low.reshape(shape), high.reshape(shape))

    def places(self) -> NDArray[np.intp]:
        """The numbers of the blocks that can matter, ascending. For a scan that `is_surveyed`."""
        may_match = np.ones(self.tiling.counts, bool)
        if self.view.source.has_model_layout:
            may_match &= self.span("p2").low < self.span("p1").high
        if self._condition:
            may_match &= self._condition.may_hold(self.span)
        return np.flatnonzero(may_match)

    def blocks(self, numbers: NDArray[np.intp] | None = None) -> Iterator[Block]:
        if not self.is_surveyed:
            yield from self.tiling
            return
        places = np.unravel_index(self.places() if numbers is None else numbers, self.tiling.counts)
        for place in zip(*places, strict=True):
            yield self.tiling.block(tuple(map(int, place)))

    def valid(self, cells: "BlockCells") -> NDArray[np.bool_]:
        priced = is_valid(self.view.block_axes(cells.block))
        mask = priced & (self._keeps_masked or not self._marks)
        for name in self._marks:
            if mask.all():
                break
            present = is_present(name, cells.values(name))
            mask = mask | (present if {"p1", "p2"} <= {*self.view.dims(name)} else present & priced)
        return mask

    def mask(self, cells: "BlockCells") -> NDArray[np.bool_] | None:
        """The valid cells that meet the condition, to broadcast; or None if there are none."""
        mask = self.valid(cells)
        if self._condition:

            def on_axes(name: str) -> Span:
                return (
                    Span(cells.values(name), cells.values(name))
                    if name in self.view.axes
                    else UNKNOWN
                )

            if not (mask & self._condition.may_hold(on_axes)).any():  # which spares the reading
                return None
            mask = mask & self._condition.holds(cells.values)
        return mask if mask.any() else None

    def cells(self, block: Block, wanted: Collection[str | None]) -> "BlockCells":
        return BlockCells(self.view, block, [name for name in self.variables if name in wanted])


class BlockCells:
    """One block's axes and variables, each read at most once and shaped to broadcast.

    Any of the `wanted` variables that come for free with another are kept.
    """

    def __init__(self, view: View, block: Block, wanted: list[str]) -> None:
        self._view, self.block, self.wanted = view, block, wanted
        self._read: dict[str, NDArray[Any]] = {}

    def values(self, name: str) -> NDArray[Any]:
        view = self._view
        if name in view.axes:
            self._read[name] = view.axes[name][self.block.slices[name]]
        elif name not in self._read:
            unread = [other for other in self.wanted if other not in (name, *self._read)]
            self._read |= view.read_together(
                view.source.variable_groups([name, *unread])[0], self.block
            )
        own = (name,) if name in view.axes else view.dims(name)
        sizes = zip(self.block.slices, self.block.shape, strict=True)
        return self._read[name].reshape([n if dim in own else 1 for dim, n in sizes])

    def at(self, name: str, within: NDArray[np.intp]) -> NDArray[Any]:
        return np.broadcast_to(self.values(name), self.block.shape).ravel()[within]
