"""Reading a stored cube, so that a missing or damaged chunk is an error and never a number."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridclear.errors import CubeError, InputError
from gridclear.grids.selection import Positions, as_indexer
from gridclear.model.checks import Floats
from gridclear.model.demand.collection import restrict_curves
from gridclear.model.variables import VARIABLES
from gridclear.parallel.tiling import Edges, regular_edges
from gridclear.sources.base import Region, Source, Values, blank_values, model_variables
from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkStats
from gridclear.store.edits import FINGERPRINT, Snapshot
from gridclear.store.files import Files
from gridclear.store.header import Header, damage_error
from gridclear.store.layout import FileTask, Layout, chunk_key
from gridclear.store.ledger import Ledger
from gridclear.store.origins import Origins

ALLOW_INCOMPLETE = "or read it as it is with allow_incomplete=True (--allow-incomplete)"


def check_files(files: Files, header: Header, names: Collection[str]) -> None:
    """Raise CubeError for a missing or misplaced file of these variables, which xarray would read.

    This reads little more than the end of each file.
    """
    if not files.can_list:
        return
    layout, origins = header.layout, header.origins(files)
    for name in layout.grid.axes:
        key = chunk_key(name, (0,))
        if codec.find_damage(files.get(key), layout.stamp(name, (0,))) == codec.MISPLACED:
            raise damage_error(files, key, codec.MISPLACED)
    present = {f"{name}/{entry}" for name in names for entry in files.entries(name)}
    for task in itertools.chain(layout.tasks(), origins.stray_files()):
        for name in set(task.variables).intersection(names):
            if (key := chunk_key(name, task.place)) not in present:
                raise damage_error(files, key, "is missing")
            try:
                _check_file(origins, name, task)
            except ValueError as fault:
                raise damage_error(files, key, fault) from None


def _check_file(origins: Origins, name: str, task: FileTask) -> None:
    """Raise ValueError if a file lacks a chunk, or if gridclear wrote it for another place."""
    layout, key = origins.layout, chunk_key(name, task.place)
    if layout.shards:
        index = origins.chunk_files.index(name, key)
        for block in task.blocks:
            index.span(layout.locate(name, block.place)[1])
    if not task.blocks:
        chunks, _ = origins.chunk_files.get_all(name, key)
        for slot, place in layout.blank_slots(name, task.place).items():
            origins.check(name, place, chunks.get(slot))
    elif origins.may_have_changed(name, task):  # A file is misplaced whole, so one chunk shows it.
        place = task.blocks[0].place
        origins.check(name, place, origins.chunk_files.get(name, place))


def describe_progress(n_done: int, n_blocks: int) -> str:
    """Return text such as "3 of 8 blocks (37.5%)". It rounds down, so 100% means finished."""
    return f"{n_done:,} of {n_blocks:,} blocks ({1000 * n_done // n_blocks / 10:g}%)"


class _Span(NamedTuple):
    """The part of a read that falls in one chunk, along one axis."""

    chunk: int
    in_chunk: slice | Positions
    in_result: slice


@dataclass(frozen=True, eq=False)
class StoredCube(Source):
    """A cube that a sweep wrote, whose chunks are read and decoded without Zarr or xarray."""

    files: Files
    layout: Layout
    format: int
    ledger: Ledger | None  # Only an unfinished cube needs its record of finished blocks.
    snapshot: Snapshot
    origins: Origins

    @classmethod
    def open(cls, files: Files, header: Header, *, allow_incomplete: bool = False) -> Self:
        """Return the cube with this header. Raise CubeError if it is unfinished, unless allowed."""
        layout, attrs, ledger = header.layout, header.attrs, None
        if not header.is_complete:
            ledger = Ledger(files, layout.n_all_blocks)
            attrs["incomplete"] = progress = describe_progress(ledger.count(), layout.n_blocks)
            if not allow_incomplete:
                raise CubeError(
                    f"{files.name} is unfinished: {progress} are done. Run the same sweep again "
                    f"to finish it, {ALLOW_INCOMPLETE}."
                )
        replaced = (
            f"{files.name} is not the cube that was opened: it was replaced or damaged, its link "
            "has expired, or this worker cannot see it. Open it again, or run gridclear "
            "verify on it."
        )
        axes, version = dict(layout.grid.axes), header.root["attributes"]["gridclear_format"]
        snapshot = Snapshot(files, replaced, {FINGERPRINT: layout.fingerprint.encode()}, axes)
        # This copies the grid's mapping proxy, which cannot be pickled for Dask workers.
        demand = restrict_curves(layout.grid.demand, axes)
        variables = model_variables(layout.variables, axes)
        stored = files, layout, version, ledger, snapshot, header.origins(files)
        return cls(axes, variables, attrs, demand, *stored, model=layout.model)

    @property
    def n_done(self) -> int:
        """The number of blocks that were finished when the cube was opened."""
        return self.layout.n_blocks if self.ledger is None else self.ledger.count()

    def check_unedited(self) -> None:
        for task in self.layout.tasks() if self.files.can_list and self.ledger is None else ():
            for name in task.variables:
                if self.origins.may_have_changed(name, task):
                    raise InputError(
                        f"Its file {chunk_key(name, task.place)} has changed since the sweep. Use "
                        "the Grid. If you did not edit the cube, run gridclear verify --repair."
                    )

    def edges(self, name: str) -> Edges:
        return regular_edges(self.axes, self.layout.chunk_sizes(name))

    def chunk_ranges(self, name: str, chunks: Positions) -> tuple[Floats, Floats] | None:
        # Unfinished blocks read as invalid, whatever is recorded for them. And a web server may
        # send a whole chunk when only its checksum is wanted, so nothing would be saved.
        if self.ledger is not None or not self.files.can_list:
            return None
        ranges = ChunkStats(self.files, self.layout).ranges(name, chunks)
        self.snapshot.check()
        return ranges

    def read(self, name: str, region: Region) -> Values:
        sizes = self.layout.chunk_sizes(name)
        by_axis = [_split_by_chunk(region[dim], size) for dim, size in sizes.items()]
        if all(len(spans) == 1 for spans in by_axis):  # One chunk needs no copy.
            values = self._read_chunk(name, [spans[0] for spans in by_axis])
        else:
            values = np.empty([len(region[dim]) for dim in sizes], VARIABLES[name].dtype)
            for spans in itertools.product(*by_axis):
                values[tuple(span.in_result for span in spans)] = self._read_chunk(name, spans)
        self.snapshot.check()
        return values

    def _read_chunk(self, name: str, spans: Sequence[_Span]) -> Values:
        """Return the wanted part of one chunk. A blank or unfinished one reads as invalid cells."""
        place = tuple(span.chunk for span in spans)
        group = self.layout.groups[self.variables[name].dims]
        if group.tiling.is_blank(place) or (
            self.ledger is not None
            and group.first_number + group.tiling.block(place).number not in self.ledger
        ):
            return blank_values(name, [s.in_result.stop - s.in_result.start for s in spans])

        try:
            stored = self.origins.chunk_files.get(name, place)
            self.origins.check(name, place, stored)
            part = chunk = codec.decode(stored, self.layout.chunks[name], VARIABLES[name].dtype)
        except ValueError as fault:
            self.snapshot.check()  # A cube that was replaced must not be reported as damaged.
            raise damage_error(self.files, self.layout.locate(name, place)[0], fault) from None
        for axis, span in enumerate(spans):
            part = part[(slice(None),) * axis + (span.in_chunk,)]
        return part if part.size == chunk.size else part.copy()  # The copy frees the rest.


def _split_by_chunk(positions: Positions, size: int) -> list[_Span]:
    """Split ascending positions along an axis among the chunks, of this size, that hold them."""
    (chunk, first), count = divmod(positions.item(0), size), len(positions)
    if positions.item(-1) == chunk * size + first + count - 1 and first + count <= size:
        return [
            _Span(chunk, slice(first, first + count), slice(0, count))
        ]  # This is the usual case.
    cuts = [0, *(np.flatnonzero(np.diff(positions // size)) + 1).tolist(), count]
    return [
        _Span(positions.item(a) // size, as_indexer(positions[a:b] % size), slice(a, b))
        for a, b in itertools.pairwise(cuts)
    ]
