"""How a cube's variables are cut into chunks, and how the chunks are numbered as blocks.

A *chunk* is one stored part of one variable. A *block* is one unit of work: the chunks of all the
variables that cover the same cells. A *blank* block has only invalid cells, and is not stored.
docs/cube-format.md describes the files.
"""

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

_CHUNK_CELLS = 2**18  # That is 2 MiB of float64, so a block's variables fit in the L3 cache.

Shape = tuple[int, ...]


class VariableGroup(NamedTuple):
    """Variables that have the same dimensions, and so are computed together, block by block."""

    variables: tuple[str, ...]
    tiling: PriceTiling
    first_number: int  # Blocks are numbered through all the groups in turn.


class BlockTask(NamedTuple):
    """One block, with the variables to compute or check in it."""

    number: int  # Its position in the cube's record of finished blocks.
    variables: tuple[str, ...]
    block: Block


def chunk_key(name: str, place: tuple[int, ...]) -> str:
    """Return the path of a chunk's file within the cube."""
    return f"{name}/c.{'.'.join(map(str, place))}"


@dataclass(frozen=True)
class Layout:
    """A grid, and the shape of the chunks of each variable that is stored for it."""

    grid: Grid
    chunks: dict[str, Shape]  # The shape of a chunk of each variable.

    @classmethod
    def plan(cls, grid: Grid, variables: tuple[str, ...]) -> Self:
        """Return the layout for a new cube with these variables."""
        n_cells = min(_CHUNK_CELLS, 4 * cells_per_task(grid.demand, grid.axes))
        chunks = {}
        for name in variables:
            sizes = {dim: len(grid.axes[dim]) for dim in dims_of(name, grid.axes)}
            chunks[name] = tuple(choose_block(sizes, n_cells).values())
        return cls(grid, chunks)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the stored variables."""
        return tuple(self.chunks)

    @property
    def format(self) -> int:
        """The oldest cube format that can hold this, so that older releases read all they can."""
        needs_format_2 = {*BEHAVIOUR_AXES, "demand", "units_sold"} & {*self.grid.axes, *self.chunks}
        return 2 if needs_format_2 else 1

    def chunk_sizes(self, name: str) -> dict[str, int]:
        """Return the length of a variable's chunks along each of its dimensions."""
        return dict(zip(dims_of(name, self.grid.axes), self.chunks[name], strict=True))

    @cached_property
    def groups(self) -> dict[tuple[str, ...], VariableGroup]:
        """The groups of variables, by their dimensions."""
        axes, groups, first_number = self.grid.axes, {}, 0
        for dims in dict.fromkeys(dims_of(name, axes) for name in self.chunks):
            names = tuple(name for name in self.chunks if dims_of(name, axes) == dims)
            tiling = PriceTiling(axes, regular_edges(axes, self.chunk_sizes(names[0])))
            groups[dims] = VariableGroup(names, tiling, first_number)
            first_number += math.prod(tiling.counts)
        return groups

    def tasks(self) -> Iterator[BlockTask]:
        """Yield every block that is not blank."""
        for group in self.groups.values():
            for block in group.tiling:
                yield BlockTask(group.first_number + block.number, group.variables, block)

    @property
    def n_all_blocks(self) -> int:
        """The number of blocks, blank ones included."""
        return sum(math.prod(group.tiling.counts) for group in self.groups.values())

    @property
    def n_blocks(self) -> int:
        """The number of blocks that are not blank."""
        return sum(group.tiling.n_blocks for group in self.groups.values())

    @property
    def n_chunks(self) -> int:
        """The number of chunk files in a complete cube."""
        return sum(g.tiling.n_blocks * len(g.variables) for g in self.groups.values())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides what the chunks hold. It identifies the sweep."""
        digest = hashlib.sha256(demand_json(self.grid.demand).encode())
        digest.update(json.dumps(self.chunks).encode())
        for name, values in self.grid.axes.items():
            if name != "demand":  # Its labels are already in the JSON of the curves.
                digest.update(name.encode() + values.astype("<f8").tobytes())
        return digest.hexdigest()
