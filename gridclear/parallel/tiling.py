"""Cutting labelled axes into blocks, without listing the blocks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats

Edges = Mapping[str, NDArray[np.intp]]  # where blocks start along each axis, then its length

_LONG_ROW = 128  # values along the last axis, where the kernels vectorise
_VECTOR = 8


class Block(NamedTuple):
    number: int  # in C order among the blocks
    place: tuple[int, ...]
    slices: dict[str, slice]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices.values())

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)


def choose_chunks(
    sizes: Mapping[str, int], n_cells: int, long_row: int = _LONG_ROW
) -> dict[str, int]:
    """A block of at most `n_cells`: long in the last axis and otherwise close to a cube.

    Near-cubes make a slice in any direction cheap, and hug the boundary p2 = p1.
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
    return {
        dim: np.append(np.arange(0, len(axes[dim]), size), len(axes[dim]))
        for dim, size in chunks.items()
    }


class Tiling:
    """Blocks over some axes."""

    def __init__(self, edges: Edges) -> None:
        self.dims = tuple(edges)
        self.shape = tuple(int(cuts[-1]) for cuts in edges.values())
        self.counts = tuple(len(cuts) - 1 for cuts in edges.values())
        self._edges = dict(edges)

    def block(self, place: tuple[int, ...]) -> Block:
        number, slices = 0, {}
        for (dim, cuts), count, i in zip(self._edges.items(), self.counts, place, strict=True):
            number = number * count + i
            slices[dim] = slice(int(cuts[i]), int(cuts[i + 1]))
        return Block(number, place, slices)

    def __iter__(self) -> Iterator[Block]:
        return map(self.block, itertools.product(*map(range, self.counts)))

    @property
    def n_blocks(self) -> int:
        return math.prod(self.counts)

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)

    def indices(self, positions: NDArray[np.intp]) -> dict[str, NDArray[np.intp]]:
        """The index along each axis of positions among all the cells, in C order."""
        found = np.unravel_index(positions, self.shape) if self.dims else ()
        return dict(zip(self.dims, found, strict=True))

    def flat_positions(self, block: Block, within: NDArray[np.intp]) -> NDArray[np.intp]:
        """Positions among all the cells, in C order, of positions within a block."""
        if not self.dims:
            return within
        indices = np.unravel_index(within, block.shape)
        shifted = [i + part.start for i, part in zip(indices, block.slices.values(), strict=True)]
        return np.asarray(np.ravel_multi_index(shifted, self.shape))

    def blocks_of(self, positions: NDArray[np.intp]) -> Iterator[tuple[Block, NDArray[np.intp]]]:
        """The inverse of `flat_positions`: each block that holds some, and where they are in it."""
        if not self.dims:
            yield from [(self.block(()), positions)] * len(positions)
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
    """Leaves out the blocks with p2 ≥ p1 throughout, which are blank."""

    def __init__(self, axes: Mapping[str, Floats], edges: Edges) -> None:
        super().__init__(edges)
        self._top_p1 = np.maximum.reduceat(axes["p1"], edges["p1"][:-1])
        self._bottom_p2 = np.minimum.reduceat(axes["p2"], edges["p2"][:-1])

    def is_blank(self, place: tuple[int, ...]) -> bool:
        # The prices are the first two axes of every variable.
        return bool(self._bottom_p2[place[1]] >= self._top_p1[place[0]])

    def __iter__(self) -> Iterator[Block]:
        """The blocks that are not blank, in C order."""
        others = [range(count) for count in self.counts[2:]]
        for i1, top in enumerate(self._top_p1):
            for place in itertools.product(np.flatnonzero(self._bottom_p2 < top).tolist(), *others):
                yield self.block((i1, *place))

    def _weighted_total(self, weights1: NDArray[np.intp], weights2: NDArray[np.intp]) -> int:
        """The sum of weight × weight over the price blocks that are not blank."""
        order = np.argsort(self._bottom_p2)
        below = np.append(0, np.cumsum(weights2[order]))
        return int(weights1 @ below[np.searchsorted(self._bottom_p2[order], self._top_p1)])

    @property
    def n_blocks(self) -> int:
        """How many blocks are not blank."""
        ones1, ones2 = (np.ones(count, np.intp) for count in self.counts[:2])
        return self._weighted_total(ones1, ones2) * math.prod(self.counts[2:])

    @property
    def n_cells(self) -> int:
        """How many cells those blocks hold."""
        lengths1, lengths2 = np.diff(self._edges["p1"]), np.diff(self._edges["p2"])
        return self._weighted_total(lengths1, lengths2) * math.prod(self.shape[2:])

    def sample(self, size: int) -> list[Block]:
        """Blocks that are not blank, drawn evenly and the same each time. Prices must ascend."""
        if self.n_blocks <= size:
            return list(self)
        random = np.random.default_rng(0)
        per_p1 = np.searchsorted(self._bottom_p2, self._top_p1)
        blocks = []
        for i1 in random.choice(len(per_p1), size, p=per_p1 / per_p1.sum()).tolist():
            others = random.integers([per_p1[i1], *self.counts[2:]]).tolist()
            blocks.append(self.block((i1, *others)))
        return blocks
