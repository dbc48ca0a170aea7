"""Cutting labelled axes into blocks, which are the units of work.

Blocks are generated as they are needed, since a large grid has too many to list.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.model.checks import Floats

Edges = Mapping[str, NDArray[np.intp]]  # Where blocks start along each axis, and then its length.

_LONG_ROW = 128  # Kernels vectorise along the last axis, so blocks are long in it.
_VECTOR = 8  # The widest vector register holds this many floats.


class Block(NamedTuple):
    """A rectangular part of a grid, given by a slice of each axis."""

    number: int  # Its position among all the blocks, in C order.
    place: tuple[int, ...]  # Its position among the blocks along each axis.
    slices: dict[str, slice]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of the block along each axis."""
        return tuple(part.stop - part.start for part in self.slices.values())

    @property
    def n_cells(self) -> int:
        """The number of cells in the block."""
        return math.prod(self.shape)


def choose_chunks(
    sizes: Mapping[str, int], n_cells: int, long_row: int = _LONG_ROW
) -> dict[str, int]:
    """Return the lengths of a block with at most `n_cells`, for axes of these sizes.

    The block is long in the last axis, and otherwise close to a cube. That makes a slice in any
    direction cheap to read, and wastes few invalid cells along the boundary p2 = p1.
    """
    if not sizes:
        return {}
    *_, last = sizes
    chunks = dict.fromkeys(sizes, 1)
    chunks[last] = min(sizes[last], long_row, n_cells)

    def doubled(dim: str) -> int:
        return min(2 * chunks[dim], sizes[dim])

    while growing := [
        dim
        for dim in reversed(chunks)
        if chunks[dim] < sizes[dim]
        and math.prod(chunks.values()) // chunks[dim] * doubled(dim) <= n_cells
    ]:
        shortest = min(growing, key=chunks.__getitem__)
        chunks[shortest] = doubled(shortest)

    # Share each axis evenly, so that the last chunk is not mostly padding.
    even = {dim: math.ceil(size / math.ceil(size / chunks[dim])) for dim, size in sizes.items()}
    even[last] = min(_VECTOR * math.ceil(even[last] / _VECTOR), chunks[last])
    return even


def regular_edges(axes: Mapping[str, Floats], chunks: Mapping[str, int]) -> Edges:
    """Return the edges of blocks with these lengths. The last block of an axis may be shorter."""
    return {
        dim: np.append(np.arange(0, len(axes[dim]), size), len(axes[dim]))
        for dim, size in chunks.items()
    }


class Tiling:
    """The blocks that some edges cut a grid into. Iterating gives them in C order."""

    def __init__(self, edges: Edges) -> None:
        self.dims = tuple(edges)
        self.shape = tuple(int(cuts[-1]) for cuts in edges.values())
        self.counts = tuple(len(cuts) - 1 for cuts in edges.values())
        self._edges = dict(edges)

    def block(self, place: tuple[int, ...]) -> Block:
        """Return the block at a position along each axis."""
        number, slices = 0, {}
        for (dim, cuts), count, i in zip(self._edges.items(), self.counts, place, strict=True):
            number = number * count + i
            slices[dim] = slice(int(cuts[i]), int(cuts[i + 1]))
        return Block(number, place, slices)

    def __iter__(self) -> Iterator[Block]:
        return map(self.block, itertools.product(*map(range, self.counts)))

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return math.prod(self.counts)

    @property
    def n_cells(self) -> int:
        """The number of cells in all the blocks."""
        return math.prod(self.shape)

    def sample(self, size: int) -> list[Block]:
        """Return a random sample of the blocks, the same each time."""
        if self.n_blocks <= size:
            return list(self)
        places = np.random.default_rng(0).integers(self.counts, size=(size, len(self.counts)))
        return [self.block(tuple(place)) for place in places.tolist()]

    def indices(self, positions: NDArray[np.intp]) -> dict[str, NDArray[np.intp]]:
        """Return the index along each axis of cells that are given by their position in C order."""
        found = np.unravel_index(positions, self.shape) if self.dims else ()
        return dict(zip(self.dims, found, strict=True))

    def flat_positions(self, block: Block, within: NDArray[np.intp]) -> NDArray[np.intp]:
        """Convert positions within a block to positions among all the cells, both in C order."""
        if not self.dims:
            return within
        indices = np.unravel_index(within, block.shape)
        shifted = [i + part.start for i, part in zip(indices, block.slices.values(), strict=True)]
        return np.asarray(np.ravel_multi_index(shifted, self.shape))

    def blocks_of(self, positions: NDArray[np.intp]) -> Iterator[tuple[Block, NDArray[np.intp]]]:
        """Yield each block that holds some of these cells, with their positions within it."""
        if not self.dims:
            if len(positions):
                yield self.block(()), positions
            return
        indices = np.array(np.unravel_index(positions, self.shape))
        places = [
            np.searchsorted(cuts, index, side="right") - 1
            for cuts, index in zip(self._edges.values(), indices, strict=True)
        ]
        numbers = np.ravel_multi_index(places, self.counts)
        order = np.argsort(numbers, kind="stable")
        distinct, starts = np.unique(numbers[order], return_index=True)
        for number, own in zip(distinct, np.split(order, starts[1:]), strict=False):
            block = self.block(tuple(map(int, np.unravel_index(number, self.counts))))
            corner = np.array([[part.start] for part in block.slices.values()])
            within = tuple(indices[:, own] - corner)
            yield block, np.asarray(np.ravel_multi_index(within, block.shape))


class PriceTiling(Tiling):
    """A tiling that leaves out *blank* blocks: those in which every cell has p2 ≥ p1.

    Such blocks hold only invalid cells, so they are never computed, stored or read.
    """

    def __init__(self, axes: Mapping[str, Floats], edges: Edges) -> None:
        super().__init__(edges)
        self._top_p1 = np.maximum.reduceat(axes["p1"], edges["p1"][:-1])
        self._bottom_p2 = np.minimum.reduceat(axes["p2"], edges["p2"][:-1])

    def is_blank(self, place: tuple[int, ...]) -> bool:
        """Return whether the block at this position holds only invalid cells."""
        # The prices are the first two axes of every variable.
        return bool(self._bottom_p2[place[1]] >= self._top_p1[place[0]])

    def __iter__(self) -> Iterator[Block]:
        """Yield the blocks that are not blank, in C order."""
        others = [range(count) for count in self.counts[2:]]
        for i1, top in enumerate(self._top_p1):
            for place in itertools.product(np.flatnonzero(self._bottom_p2 < top).tolist(), *others):
                yield self.block((i1, *place))

    def _weighted_total(self, weights1: NDArray[np.intp], weights2: NDArray[np.intp]) -> int:
        """Return the sum of p1 weight × p2 weight over the price blocks that are not blank."""
        order = np.argsort(self._bottom_p2)
        below = np.append(0, np.cumsum(weights2[order]))
        return int(weights1 @ below[np.searchsorted(self._bottom_p2[order], self._top_p1)])

    @property
    def n_blocks(self) -> int:
        """The number of blocks that are not blank."""
        ones1, ones2 = (np.ones(count, np.intp) for count in self.counts[:2])
        return self._weighted_total(ones1, ones2) * math.prod(self.counts[2:])

    @property
    def n_cells(self) -> int:
        """The number of cells in those blocks."""
        lengths1, lengths2 = np.diff(self._edges["p1"]), np.diff(self._edges["p2"])
        return self._weighted_total(lengths1, lengths2) * math.prod(self.shape[2:])

    def sample(self, size: int) -> list[Block]:
        """Return a random sample of the blocks, the same each time. The prices must ascend."""
        if self.n_blocks <= size:
            return list(self)
        random = np.random.default_rng(0)
        per_p1 = np.searchsorted(self._bottom_p2, self._top_p1)
        blocks = []
        for i1 in random.choice(len(per_p1), size, p=per_p1 / per_p1.sum()).tolist():
            others = random.integers([per_p1[i1], *self.counts[2:]]).tolist()
            blocks.append(self.block((i1, *others)))
        return blocks
