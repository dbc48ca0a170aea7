"""Solving the blocks of a cube and writing their chunks, on threads or on a cluster."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from gridclear.core.variables import VARIABLES
from gridclear.errors import CubeError
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.solvers.evaluation import compiling_for, evaluate
from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.header import ROOT, Header
from gridclear.store.layout import Layout, Piece, chunk_key
from gridclear.store.lease import Lease
from gridclear.store.ledger import Ledger

BLOCKS_PER_BUNDLE = 8  # A cluster is sent this many blocks in each task.


class Encoded(NamedTuple):
    """A chunk that is ready to write: its key, its file's two parts, and its statistics."""

    key: str
    parts: tuple[bytes, bytes]
    entry: ChunkEntry


def encode_piece(layout: Layout, piece: Piece) -> dict[str, Encoded]:
    """Solve one block, and return the encoded chunk of each of its variables."""
    axes = {dim: layout.grid.axes[dim][part] for dim, part in piece.block.slices.items()}
    chunks, find_entry = {}, Job(stats_of_chunk, len(piece.variables))
    for name, values in evaluate(layout.grid.demand, axes, piece.variables).items():
        if values.shape != layout.chunks[name]:  # Zarr stores a chunk at the edge in full.
            padded = np.full(layout.chunks[name], VARIABLES[name].fill, values.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        parts = codec.encode(values)
        chunks[name] = Encoded(
            chunk_key(name, piece.block.place), parts, find_entry(name, values, parts[1])
        )
    return chunks


@dataclass(frozen=True)
class _WritePiece:
    """The task that solves and writes one block. It is a class so that it can be pickled."""

    lease: Lease
    layout: Layout

    def __call__(self, piece: Piece) -> dict[str, ChunkEntry]:
        chunks = encode_piece(self.layout, piece)
        self.lease.put([(chunk.key, *chunk.parts) for chunk in chunks.values()])
        return {name: chunk.entry for name, chunk in chunks.items()}


def finish(
    lease: Lease,
    header: Header,
    ledger: Ledger,
    to_redo: list[Piece],
    *,
    workers: int | None,
    progress: bool,
    extremes: ChunkStats | None = None,
) -> int:
    """Complete a cube, and return how many blocks were computed.

    It writes the header, the blocks `to_redo`, and all that the ledger does not have. Progress is
    saved as it goes and on any failure, so that the sweep can resume.
    """
    layout = header.layout
    lease.remove_partials()
    for key in header.documents():
        lease.files.make_folder(key.rpartition("/")[0])
    ledger.save_all(lease.put)  # It goes before the root, which would validate an old stats.
    lease.put(header.contents())

    stats = extremes or ChunkStats(lease.files, layout)

    def save() -> None:
        stats.save(lease.put)  # This goes first, so that every marked block has its entry.
        ledger.save(lease.put)

    total = layout.n_blocks
    n_pieces = len(to_redo) + total - ledger.count()
    pieces = chain(to_redo, (piece for piece in layout.pieces() if piece.number not in ledger))
    compiling: AbstractContextManager[None] = nullcontext()
    if not scheduling.active_client(workers):
        grid = layout.grid
        compiling = compiling_for(grid.demand, grid.axes, layout.variables, n_pieces / total)
    with compiling, progress_bar(progress, layout.grid.n_cells, total, total - n_pieces) as advance:

        def finished(piece: Piece, entries: dict[str, ChunkEntry]) -> None:
            stats.note(piece, entries)
            ledger.mark(piece.number)
            if ledger.is_due:
                save()
            advance(1)

        try:
            task = Job(_WritePiece(lease, layout), n_pieces)
            scheduling.run(task, pieces, finished, workers, bundle=BLOCKS_PER_BUNDLE)
        except BaseException:
            with suppress(CubeError):  # The first failure is the one to report.
                save()
            raise
    save()
    lease.put([(ROOT, header.marked(complete=True).root_bytes())])
    return n_pieces
