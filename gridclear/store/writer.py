"""Computing a cube's blocks and writing their chunks."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gridclear.engine import scheduling
from gridclear.engine.evaluation import evaluate
from gridclear.engine.progress import progress_bar
from gridclear.errors import CubeError
from gridclear.store import codec
from gridclear.store.claims import Claim
from gridclear.store.header import ROOT, Header
from gridclear.store.layout import Layout, Piece, chunk_key
from gridclear.store.ledger import Ledger
from gridclear.variables import VARIABLES

BLOCKS_PER_BUNDLE = 8


def encode_piece(layout: Layout, piece: Piece) -> Iterator[tuple[str, tuple[bytes, bytes]]]:
    """The key and the bytes of each chunk of a block."""
    axes = {dim: layout.grid.axes[dim][part] for dim, part in piece.block.slices.items()}
    for name, values in evaluate(layout.grid.demand, axes, piece.variables).items():
        if values.shape != layout.chunks[name]:  # Zarr stores a chunk at the edge in full
            padded = np.full(layout.chunks[name], VARIABLES[name].fill, values.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        yield chunk_key(name, piece.block.place), codec.encode(values)


@dataclass(frozen=True)
class _WritePiece:
    held: Claim
    layout: Layout

    def __call__(self, piece: Piece) -> None:
        self.held.put([(key, *parts) for key, parts in encode_piece(self.layout, piece)])


def finish(
    held: Claim,
    header: Header,
    ledger: Ledger,
    to_redo: list[Piece],
    *,
    workers: int | None,
    progress: bool,
) -> int:
    """Write the header, the blocks to redo and those not yet done. Returns how many blocks."""
    layout = header.layout
    held.remove_partials()
    for key in header.documents():
        held.files.make_folder(key.rpartition("/")[0])
    ledger.save_all(held.put)  # before the root, which would vouch for any older record
    held.put(header.contents())

    total = layout.n_blocks
    n_pieces = len(to_redo) + total - ledger.count()
    pieces = chain(to_redo, (piece for piece in layout.pieces() if piece.number not in ledger))
    with progress_bar(progress, layout.grid.n_cells, total, total - n_pieces) as advance:

        def finished(piece: Piece, _: None) -> None:
            ledger.mark(piece.number)
            ledger.save_if_due(held.put)
            advance(1)

        try:
            task = _WritePiece(held, layout)
            scheduling.run(task, pieces, finished, workers, bundle=BLOCKS_PER_BUNDLE)
        except BaseException:
            with suppress(CubeError):  # the first failure is the one to report
                ledger.save(held.put)
            raise
    ledger.save(held.put)
    held.put([(ROOT, header.marked(complete=True).root_bytes())])
    return n_pieces
