"""Computing a cube's blocks and writing their chunks."""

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

BLOCKS_PER_BUNDLE = 8


class Encoded(NamedTuple):
    key: str
    parts: tuple[bytes, bytes]
    entry: ChunkEntry


def encode_piece(layout: Layout, piece: Piece) -> dict[str, Encoded]:
    """The chunk of each variable of a block."""
    axes = {dim: layout.grid.axes[dim][part] for dim, part in piece.block.slices.items()}
    chunks, find_entry = {}, Job(stats_of_chunk, len(piece.variables))
    for name, values in evaluate(layout.grid.demand, axes, piece.variables).items():
        if values.shape != layout.chunks[name]:  # Zarr stores a chunk at the edge in full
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
    held: Lease
    layout: Layout

    def __call__(self, piece: Piece) -> dict[str, ChunkEntry]:
        chunks = encode_piece(self.layout, piece)
        self.held.put([(chunk.key, *chunk.parts) for chunk in chunks.values()])
        return {name: chunk.entry for name, chunk in chunks.items()}


def finish(
    held: Lease,
    header: Header,
    ledger: Ledger,
    to_redo: list[Piece],
    *,
    workers: int | None,
    progress: bool,
    extremes: ChunkStats | None = None,
) -> int:
    """Write the header, the blocks to redo and those not yet done. Returns how many blocks."""
    layout = header.layout
    held.remove_partials()
    for key in header.documents():
        held.files.make_folder(key.rpartition("/")[0])
    ledger.save_all(held.put)  # before the root, which would vouch for any older record
    held.put(header.contents())

    record = extremes or ChunkStats(held.files, layout)

    def save() -> None:
        record.save(held.put)  # first, so that a block that is marked has its extremes
        ledger.save(held.put)

    total = layout.n_blocks
    n_pieces = len(to_redo) + total - ledger.count()
    pieces = chain(to_redo, (piece for piece in layout.pieces() if piece.number not in ledger))
    compiling: AbstractContextManager[None] = nullcontext()
    if not scheduling.active_client(workers):
        grid = layout.grid
        compiling = compiling_for(grid.demand, grid.axes, layout.variables, n_pieces / total)
    with compiling, progress_bar(progress, layout.grid.n_cells, total, total - n_pieces) as advance:

        def finished(piece: Piece, entries: dict[str, ChunkEntry]) -> None:
            record.note(piece, entries)
            ledger.mark(piece.number)
            if ledger.is_due:
                save()
            advance(1)

        try:
            task = Job(_WritePiece(held, layout), n_pieces)
            scheduling.run(task, pieces, finished, workers, bundle=BLOCKS_PER_BUNDLE)
        except BaseException:
            with suppress(CubeError):  # the first failure is the one to report
                save()
            raise
    save()
    held.put([(ROOT, header.marked(complete=True).root_bytes())])
    return n_pieces
