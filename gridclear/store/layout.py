"""How a grid's variables are cut into chunks and numbered as blocks (docs/cube-format.md)."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from gridclear.core.variables import BEHAVIOUR_AXES, dims_of
from gridclear.demand.collection import demand_json
from gridclear.model.grid import Grid
from gridclear.parallel.tiling import Block, PriceTiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, choose_block

_CHUNK_CELLS = 2**18  # 2 MiB of float64: a block's variables stay in the L3 cache


class Group(NamedTuple):
    """Variables with the same dimensions. A block is one chunk of each of them."""

    variables: tuple[str, ...]
    tiling: PriceTiling
    first_number: int


class Piece(NamedTuple):
    """One block of work."""

    number: int  # in the cube's record of finished blocks
    variables: tuple[str, ...]
    block: Block


def chunk_key(name: str, place: tuple[int, ...]) -> str:
    return f"{name}/c.{'.'.join(map(str, place))}"


@dataclass(frozen=True)
class Layout:
    grid: Grid
    chunks: dict[str, tuple[int, ...]]  # for each variable

    @classmethod
    def plan(cls, grid: Grid, variables: tuple[str, ...]) -> Self:
        n_cells = min(_CHUNK_CELLS, 4 * cells_per_task(grid.demand, grid.axes))
        chunks = {}
        for name in variables:
            sizes = {dim: len(grid.axes[dim]) for dim in dims_of(name, grid.axes)}
            chunks[name] = tuple(choose_block(sizes, n_cells).values())
        return cls(grid, chunks)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.chunks)

    @property
    def format(self) -> int:
        """The oldest format that can hold it, so that older releases read all that they can."""
        is_beyond = {*BEHAVIOUR_AXES, "demand", "units_sold"} & {*self.grid.axes, *self.chunks}
        return 2 if is_beyond else 1

    def chunk_sizes(self, name: str) -> dict[str, int]:
        return dict(zip(dims_of(name, self.grid.axes), self.chunks[name], strict=True))

    @cached_property
    def groups(self) -> dict[tuple[str, ...], Group]:
        groups, first_number = {}, 0
        for dims in dict.fromkeys(dims_of(name, self.grid.axes) for name in self.chunks):
            names = tuple(name for name in self.chunks if dims_of(name, self.grid.axes) == dims)
            axes = self.grid.axes
            tiling = PriceTiling(axes, regular_edges(axes, self.chunk_sizes(names[0])))
            groups[dims] = Group(names, tiling, first_number)
            first_number += math.prod(tiling.counts)
        return groups

    def pieces(self) -> Iterator[Piece]:
        """Every block that is not blank."""
        for group in self.groups.values():
            for block in group.tiling:
                yield Piece(group.first_number + block.number, group.variables, block)

    @property
    def n_numbers(self) -> int:
        """How many blocks there are, blank ones included."""
        return sum(math.prod(group.tiling.counts) for group in self.groups.values())

    @property
    def n_blocks(self) -> int:
        return sum(group.tiling.n_blocks for group in self.groups.values())

    @property
    def n_chunks(self) -> int:
        return sum(g.tiling.n_blocks * len(g.variables) for g in self.groups.values())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides what the chunks hold."""
        digest = hashlib.sha256(demand_json(self.grid.demand).encode())
        digest.update(json.dumps(self.chunks).encode())
        for name, values in self.grid.axes.items():
            if name != "demand":  # its labels are with the curves
                digest.update(name.encode() + values.astype("<f8").tobytes())
        return digest.hexdigest()
