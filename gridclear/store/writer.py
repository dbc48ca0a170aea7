"""Computing a cube's blocks and writing their chunks."""

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from gridclear.engine import scheduling
from gridclear.engine.evaluation import evaluate
from gridclear.engine.progress import progress_bar
from gridclear.errors import CubeError
from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files
from gridclear.store.header import ROOT, SPARE_ROOT, STAMP, Header, spare_axis_key
from gridclear.store.layout import Layout, Piece, chunk_key
from gridclear.store.ledger import LEDGER, Ledger
from gridclear.variables import AXES, VARIABLES

_TOKEN = f"{PRIVATE}/writer"
_ARRAY_FILE = re.compile(r"(zarr\.json|c(\.\d+)+)(\.\d+-\d+\.partial)?")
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
class Claim:
    """One run's hold on a cube. Its token is new, so an old copy of the cube does not have it."""

    files: Files
    token: bytes

    def check(self, _: object = None) -> None:
        if self.files.get(_TOKEN) != self.token:
            raise CubeError(
                f"A worker cannot see {self.files.name}, or another sweep has taken it over. Put "
                "the cube on storage that every worker shares, and write it from one place."
            )


@contextmanager
def claim(files: Files, workers: int | None) -> Iterator[Claim]:
    with files.exclusive():
        held = Claim(files, uuid.uuid4().hex.encode())
        files.put(_TOKEN, held.token)
        if scheduling.active_client(workers):  # fail before anything is replaced
            scheduling.run(held.check, [None], lambda item, result: None, workers)
        yield held


def clear(files: Files) -> None:
    """Remove a cube, and nothing else that is in its folder. Cut short, it leaves no cube."""
    for key in (STAMP, SPARE_ROOT, ROOT, *map(spare_axis_key, AXES)):
        folder, _, name = key.rpartition("/")
        files.remove(folder, [name])
    for array in (LEDGER, *AXES, *VARIABLES):
        files.remove(array, list(filter(_ARRAY_FILE.fullmatch, files.entries(array))))


@dataclass(frozen=True)
class _WritePiece:
    held: Claim
    layout: Layout

    def __call__(self, piece: Piece) -> None:
        self.held.check()
        for key, parts in encode_piece(self.layout, piece):
            self.held.files.put(key, *parts)


def write_pieces(
    held: Claim,
    header: Header,
    ledger: Ledger,
    pieces: Iterable[Piece],
    n_pieces: int,
    *,
    workers: int | None,
    progress: bool,
) -> None:
    """Write the blocks that the cube still lacks, then mark it complete."""
    layout = header.layout
    total = layout.n_blocks
    with progress_bar(progress, layout.grid.n_cells, total, total - n_pieces) as advance:

        def finished(piece: Piece, _: None) -> None:
            ledger.mark(piece.number)
            advance(1)

        try:
            task = _WritePiece(held, layout)
            scheduling.run(task, pieces, finished, workers, bundle=BLOCKS_PER_BUNDLE)
        except BaseException:
            with suppress(CubeError):  # the first failure is the one to report
                held.check()
                ledger.save()
            raise
    held.check()
    ledger.save_all()
    header.marked(complete=True).write_root(held.files)
