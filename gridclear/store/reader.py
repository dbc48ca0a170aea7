"""Reading a stored cube, so that a missing or damaged chunk is an error and never a number."""

import itertools
import time
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.core.variables import VARIABLES
from gridclear.errors import CubeError
from gridclear.model.selection import Positions, as_indexer
from gridclear.parallel.tiling import Edges, regular_edges
from gridclear.sources.base import Source
from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkStats
from gridclear.store.files import Files
from gridclear.store.header import STAMP, Header, damaged, is_relabelled
from gridclear.store.layout import Layout, chunk_key
from gridclear.store.ledger import Ledger

_LABEL_SECONDS = 0.02  # quicker than xarray can write new labels
ALLOW_INCOMPLETE = "or read it as it is with allow_incomplete=True (--allow-incomplete)"


def check_chunks_exist(files: Files, layout: Layout, names: Collection[str]) -> None:
    """For a reader other than StoredCube, which would take a missing chunk for NaN."""
    for group in layout.groups.values() if files.can_list else ():
        for name in set(group.variables).intersection(names):
            present = {f"{name}/{entry}" for entry in files.entries(name)}
            for block in group.tiling:
                if (key := chunk_key(name, block.place)) not in present:
                    raise damaged(files, key, "is missing")


def describe_progress(n_done: int, n_blocks: int) -> str:
    return f"{n_done:,} of {n_blocks:,} blocks ({1000 * n_done // n_blocks / 10:g}%)"


class StoredCube(Source):
    def __init__(self, files: Files, header: Header, *, allow_incomplete: bool = False) -> None:
        super().__init__(
            header.layout.grid.axes,
            header.layout.variables,
            header.attrs,
            header.layout.grid.demand,
        )
        self.files, self.layout = files, header.layout
        self.format: int = header.root["attributes"]["gridclear_format"]
        self.n_done = self.layout.n_blocks
        self._ledger = None
        self._labels_seen = time.monotonic()
        if not header.is_complete:
            self._ledger = Ledger(files, self.layout.n_numbers)
            self.n_done = self._ledger.count()
            progress = describe_progress(self.n_done, self.layout.n_blocks)
            if not allow_incomplete:
                raise CubeError(
                    f"{files.name} is unfinished: {progress} are done. Run the same sweep again "
                    f"to finish it, {ALLOW_INCOMPLETE}."
                )
            self.attrs["incomplete"] = progress

    def edges(self, name: str) -> Edges:
        return regular_edges(self.axes, self.layout.chunk_sizes(name))

    def extremes(self, name: str, chunks: Positions) -> tuple[Floats, Floats] | None:
        """Not for unfinished blocks, which read as invalid, nor where a file comes only whole."""
        if self._ledger is not None or not self.files.can_list:
            return None
        found = ChunkStats(self.files, self.layout).of(name, chunks)
        self._check_identity()
        return found

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        sizes = self.layout.chunk_sizes(name)
        spans = [_by_chunk(positions[dim], size) for dim, size in sizes.items()]
        if all(len(span) == 1 for span in spans):
            values = self._read_part(name, [span[0] for span in spans])
        else:
            values = np.empty([len(positions[dim]) for dim in sizes], VARIABLES[name].dtype)
            for parts in itertools.product(*spans):
                values[tuple(target for _, _, target in parts)] = self._read_part(name, parts)
        self._check_identity()
        return values

    def _read_part(self, name: str, parts: Any) -> NDArray[Any]:
        variable, place = VARIABLES[name], tuple(index for index, _, _ in parts)
        group = self.layout.groups[self.variables[name].dims]
        if group.tiling.is_blank(place) or (
            self._ledger is not None
            and group.first_number + group.tiling.block(place).number not in self._ledger
        ):
            shape = [target.stop - target.start for _, _, target in parts]
            return np.broadcast_to(np.array(variable.fill, variable.dtype), shape)

        key = chunk_key(name, place)
        try:
            chunk = codec.decode(self.files.get(key), self.layout.chunks[name], variable.dtype)
        except ValueError as fault:
            self._check_identity()
            raise damaged(self.files, key, fault) from None
        size = chunk.size
        for axis, (_, within, _) in enumerate(parts):
            chunk = chunk[(slice(None),) * axis + (within,)]
        return chunk if chunk.size == size else chunk.copy()  # let go of the rest

    def _check_identity(self) -> None:
        """Sound chunks of another sweep would pass their checksums."""
        is_same = self.files.holds(STAMP, self.layout.fingerprint.encode())
        if abs((now := time.monotonic()) - self._labels_seen) > max(
            self.files.pause, _LABEL_SECONDS
        ):
            is_same = is_same and not is_relabelled(self.files, self.axes)
            self._labels_seen = now if is_same else self._labels_seen
        if not is_same:
            raise CubeError(
                f"{self.files.name} is not the cube that was opened: it was replaced or damaged, "
                "or this worker cannot see it. Open it again, or run gridclear verify on it."
            )


def _by_chunk(positions: Positions, size: int) -> list[tuple[int, slice | Positions, slice]]:
    """For each chunk touched: its index, the positions in it, and their place in the result."""
    first, last = int(positions[0]) // size, int(positions[-1]) // size
    cuts = [0, len(positions)]
    if first != last:
        cuts[1:1] = (np.flatnonzero(np.diff(positions // size)) + 1).tolist()
    return [
        (
            int(positions[start]) // size,
            as_indexer(positions[start:stop] % size),
            slice(start, stop),
        )
        for start, stop in itertools.pairwise(cuts)
    ]
