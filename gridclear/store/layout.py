"""How a cube's variables are cut into chunks, and how the chunks are numbered as blocks.

A *chunk* is one stored part of one variable. A *block* is one unit of work: the chunks of all the
variables that cover the same cells. A *blank* block has only invalid cells, and is not stored. A
*shard* is a file that holds several chunks of one variable; without shards, each chunk is a file.
docs/cube-format.md describes the files.
"""

import hashlib
import itertools
import json
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

from gridclear.grids.grid import Grid, split_model
from gridclear.model.axes import AXES, MODEL_FORMAT
from gridclear.model.customers import Model, ModelSnapshot, model_attributes
from gridclear.model.demand.collection import demand_json
from gridclear.model.variables import VARIABLES, dims_of
from gridclear.parallel.tiling import Block, PriceTiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, check_defined, choose_block
from gridclear.solvers.general import model_checksum
from gridclear.store.codec import make_stamp
from gridclear.store.files import PRIVATE

_CHUNK_CELLS = 2**18  # That is 2 MiB of float64, so a block's variables fit in the L3 cache.
# Over many capacities Π only repeats Ψ or NaN, so a usual chunk is too little work for a task.
_PI_CHUNK_FACTOR, _MANY_CAPACITIES = 4, 16
_FEWEST_SHARDED_BLOCKS = 128  # A smaller cube has few files, and older releases can read it.
_SHARDED_FORMAT = 3
_CHECKSUM_TOLERANCE = 1e-13
_SHARD_CHUNKS = (8, 64)  # These bound the chunks in a shard, and so the work that a kill loses.

Shape = tuple[int, ...]
Place = tuple[int, ...]  # The position of a chunk or a shard along each axis.


class VariableGroup(NamedTuple):
    """Variables that have the same dimensions, and so are computed together, block by block."""

    variables: tuple[str, ...]
    tiling: PriceTiling
    first_number: int  # Blocks are numbered through all the groups in turn.
    files: PriceTiling  # This has a block for each file of a variable.


class FileTask(NamedTuple):
    """The blocks whose chunks share a file, with the variables to write or check for them."""

    variables: tuple[str, ...]
    place: Place
    blocks: tuple[Block, ...]  # Their numbers are those in the cube's record of finished blocks.
    is_repair: bool = False  # The intact chunks of the old files are kept.


def chunk_key(name: str, place: Place) -> str:
    """Return the path of a chunk's or a shard's file within the cube."""
    return f"{name}/c.{'.'.join(map(str, place))}"


def spare_axis_key(name: str) -> str:
    """Return the key of the spare copy of an axis's labels."""
    return f"{PRIVATE}/spare.{name}"


@dataclass(frozen=True)
class Layout:
    """A grid, and the shape of the chunks of each variable that is stored for it."""

    grid: Grid
    chunks: dict[str, Shape]  # The shape of a chunk of each variable, in cells.
    shards: dict[str, Shape] = field(default_factory=dict)  # If any, their shapes in chunks.
    model: ModelSnapshot | None = None  # A user's model is here, and not in the grid.
    checksum: tuple[float, ...] = ()  # of that model's values, from `model_checksum`

    @classmethod
    def plan(cls, grid: Grid, variables: tuple[str, ...], shards: bool | None = None) -> Self:
        """Return the layout for a new cube. By default it has shards if it is large."""
        grid, model = split_model(grid)
        check_defined(variables, model)
        checksum = model_checksum(grid.demand, model, grid.axes) if model else ()
        most_cells, chunks = 4 * cells_per_task(grid.demand, model, grid.axes), {}
        for name in variables:
            sizes = {dim: len(grid.axes[dim]) for dim in dims_of(name, grid.axes)}
            repeats = name == "pi" and sizes["capacity"] >= _MANY_CAPACITIES
            n_cells = min(_CHUNK_CELLS * (_PI_CHUNK_FACTOR if repeats else 1), most_cells)
            chunks[name] = tuple(choose_block(sizes, n_cells).values())
        plain = cls(grid, chunks, {}, model, checksum)
        if not (plain.n_blocks >= _FEWEST_SHARDED_BLOCKS if shards is None else shards):
            return plain
        tilings = {
            name: group.tiling for group in plain.groups.values() for name in group.variables
        }
        return replace(plain, shards={name: _choose_shard(tilings[name]) for name in chunks})

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the stored variables."""
        return tuple(self.chunks)

    @property
    def format(self) -> int:
        """The oldest cube format that can hold this, so that older releases read all they can."""
        formats = [AXES[dim].cube_format for dim in self.grid.axes.keys() & AXES]
        formats += [MODEL_FORMAT] if self.model else []
        formats += [VARIABLES[name].cube_format for name in self.chunks]
        return max(*formats, _SHARDED_FORMAT if self.shards else 1)

    def with_function(self, model: Model) -> Self | None:
        """Return a stored cube's layout with its model's function, or None if that has changed."""
        assert self.model is not None
        recorded = self.model.with_function(model)
        checksum = model_checksum(self.grid.demand, recorded, self.grid.axes)
        pairs = zip(checksum, self.checksum, strict=True)
        is_same = all(math.isclose(now, then, rel_tol=_CHECKSUM_TOLERANCE) for now, then in pairs)
        return replace(self, model=recorded) if is_same else None

    def chunk_sizes(self, name: str) -> dict[str, int]:
        """Return the length of a variable's chunks along each of its dimensions."""
        return dict(zip(dims_of(name, self.grid.axes), self.chunks[name], strict=True))

    def chunks_per_file(self, name: str) -> Shape:
        """Return how many chunks a file of a variable holds along each of its dimensions."""
        return self.shards.get(name) or (1,) * len(self.chunks[name])

    def file_sizes(self, name: str) -> dict[str, int]:
        """Return how many cells a file of a variable holds along each of its dimensions."""
        sizes = zip(self.chunk_sizes(name).items(), self.chunks_per_file(name), strict=True)
        return {dim: size * count for (dim, size), count in sizes}

    def n_slots(self, name: str) -> int | None:
        """Return how many chunks a shard of a variable has room for, or None without shards."""
        return math.prod(self.shards[name]) if self.shards else None

    def locate(self, name: str, place: Place) -> tuple[str, int]:
        """Return the key of the file that holds a chunk, and its slot there, counted in C order."""
        if not self.shards:
            return chunk_key(name, place), 0
        slot, shard = 0, self.shards[name]
        for i, count in zip(place, shard, strict=True):
            slot = slot * count + i % count
        return chunk_key(name, tuple(map(operator.floordiv, place, shard))), slot

    def stamp(self, name: str, place: Place) -> bytes:
        """Return the stamp that this sweep gives a chunk of a variable or an axis."""
        return make_stamp(self.fingerprint, chunk_key(name, place))

    def group_of(self, name: str) -> VariableGroup:
        """Return the group that a variable is in."""
        return next(group for group in self.groups.values() if name in group.variables)

    def blank_slots(self, name: str, file: Place) -> dict[int, Place]:
        """Return the place of each blank chunk in a variable's file, by slot."""
        tiling = self.group_of(name).tiling
        places = filter(tiling.is_blank, self._places_in(name, tiling, file))
        return {self.locate(name, place)[1]: place for place in places}

    def _places_in(self, name: str, tiling: PriceTiling, file: Place) -> Iterator[Place]:
        """Return the places of all the chunks that a variable's file covers, in C order."""
        sizes = zip(file, self.chunks_per_file(name), tiling.counts, strict=True)
        return itertools.product(*(range(i * n, min(i * n + n, count)) for i, n, count in sizes))

    @cached_property
    def groups(self) -> dict[tuple[str, ...], VariableGroup]:
        """The groups of variables, by their dimensions."""
        axes, groups, first_number = self.grid.axes, {}, 0
        for dims in dict.fromkeys(dims_of(name, axes) for name in self.chunks):
            names = tuple(name for name in self.chunks if dims_of(name, axes) == dims)
            tiling = PriceTiling(axes, regular_edges(axes, self.chunk_sizes(names[0])))
            files = PriceTiling(axes, regular_edges(axes, self.file_sizes(names[0])))
            groups[dims] = VariableGroup(names, tiling, first_number, files)
            first_number += math.prod(tiling.counts)
        return groups

    def tasks(self) -> Iterator[FileTask]:
        """Yield every block that is not blank, file by file."""
        for names, tiling, first_number, files in self.groups.values():
            for file in files:
                covered = self._places_in(names[0], tiling, file.place)
                places = itertools.filterfalse(tiling.is_blank, covered)
                blocks = (
                    b._replace(number=first_number + b.number) for b in map(tiling.block, places)
                )
                yield FileTask(names, file.place, tuple(blocks))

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
        """The number of chunks in a complete cube."""
        return sum(g.tiling.n_blocks * len(g.variables) for g in self.groups.values())

    @property
    def n_files(self) -> int:
        """The number of files that hold those chunks."""
        return sum(g.files.n_blocks * len(g.variables) for g in self.groups.values())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides what the chunks hold. It identifies the sweep."""
        digest = hashlib.sha256(demand_json(self.grid.demand).encode())
        digest.update(json.dumps(self.chunks).encode())
        if self.shards:
            digest.update(json.dumps(self.shards).encode())
        if self.model:
            digest.update(json.dumps([model_attributes(self.model), self.checksum]).encode())
        for name, values in self.grid.axes.items():
            if name != "demand":  # Its labels are already in the JSON of the curves.
                digest.update(name.encode() + values.astype("<f8").tobytes())
        return digest.hexdigest()


def _choose_shard(tiling: PriceTiling) -> Shape:
    """Return the shape of a shard in chunks.

    One worker writes a whole shard, so its size grows only as the square root of the cube's, which
    leaves enough shards to keep many workers busy. It spans the last axes first and the prices
    last, so that few of its chunks are blank.
    """
    room, shape = min(max(math.isqrt(tiling.n_blocks), _SHARD_CHUNKS[0]), _SHARD_CHUNKS[1]), []
    for count in reversed(tiling.counts):
        shape.append(math.ceil(count / math.ceil(count / room)))  # The axis is shared evenly.
        room //= shape[-1]
    return tuple(reversed(shape))
