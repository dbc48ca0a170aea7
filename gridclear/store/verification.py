"""Checking every file of a cube, and recomputing those that are not sound."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridclear.engine import scheduling
from gridclear.engine.progress import progress_bar
from gridclear.errors import CubeError
from gridclear.store import codec
from gridclear.store.files import Files
from gridclear.store.header import ROOT, SPARE_ROOT, STAMP, Header, spare_axis_key
from gridclear.store.layout import Piece, chunk_key
from gridclear.store.ledger import Ledger
from gridclear.store.reader import require_cube
from gridclear.store.writer import BLOCKS_PER_BUNDLE, Claim, claim, write_pieces


class Findings(NamedTuple):
    faults: dict[str, str]  # what is wrong with each faulty file
    to_redo: list[Piece]  # blocks, each with just the variables whose chunks are faulty
    n_blocks: int
    n_unfinished: int


def verify(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    require_cube(files)
    header = Header.read(files, use_spares=True)
    return _examine(files, header, Ledger(files, header.layout.n_numbers), workers, progress)


def repair(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    """Make the cube sound and complete from what it records. Returns what was wrong."""
    require_cube(files)
    with claim(files, workers) as held:
        return mend(held, Header.read(files, use_spares=True), workers, progress)


def mend(held: Claim, header: Header, workers: int | None, progress: bool) -> Findings:
    layout = header.layout
    ledger = Ledger(held.files, layout.n_numbers)
    found = _examine(held.files, header, ledger, workers, progress)
    if header.is_complete and not found.faults:
        return found

    def pieces() -> Iterator[Piece]:
        yield from found.to_redo
        if found.n_unfinished:
            yield from (piece for piece in layout.pieces() if piece.number not in ledger)

    header = header.renewed()
    held.files.remove_partials()
    header.write(held.files)
    if header.is_complete:  # the ledger may be what is damaged
        for piece in layout.pieces():
            ledger.mark(piece.number)
    n_pieces = len(found.to_redo) + found.n_unfinished
    write_pieces(held, header, ledger, pieces(), n_pieces, workers=workers, progress=progress)
    return found


@dataclass(frozen=True)
class _CheckPiece:
    files: Files

    def __call__(self, piece: Piece) -> dict[str, str]:
        """The fault of each variable that has one."""
        keys = {name: chunk_key(name, piece.block.place) for name in piece.variables}
        faults = {name: codec.fault_in(self.files.get(key)) for name, key in keys.items()}
        return {name: fault for name, fault in faults.items() if fault}


def _examine(
    files: Files, header: Header, ledger: Ledger, workers: int | None, progress: bool
) -> Findings:
    layout = header.layout
    faults = dict(_header_faults(files, header, ledger))
    to_redo = []
    n_written = layout.n_blocks if header.is_complete else ledger.count()
    written = (p for p in layout.pieces() if header.is_complete or p.number in ledger)
    with progress_bar(progress, layout.grid.n_cells, n_written) as advance:

        def checked(piece: Piece, found: dict[str, str]) -> None:
            advance(1)
            if found:
                faults.update({chunk_key(name, piece.block.place): f for name, f in found.items()})
                to_redo.append(piece._replace(variables=tuple(found)))

        scheduling.run(_CheckPiece(files), written, checked, workers, bundle=BLOCKS_PER_BUNDLE)
    return Findings(faults, to_redo, layout.n_blocks, layout.n_blocks - n_written)


def _header_faults(files: Files, header: Header, ledger: Ledger) -> Iterator[tuple[str, str]]:
    axes = header.layout.grid.axes
    keys = [*(chunk_key(name, (0,)) for name in axes), *map(spare_axis_key, axes)]
    for key in [*keys, *ledger.keys()] if header.is_complete else keys:
        if fault := codec.fault_in(files.get(key)):
            yield key, fault

    expected = {ROOT: header.root, SPARE_ROOT: header.marked(complete=False).root}
    for key, document in (expected | header.documents()).items():
        if _parsed(files, key) != document:
            yield key, "is missing or altered"
    if files.get(STAMP) != header.layout.fingerprint.encode():
        yield STAMP, "is missing or altered"


def _parsed(files: Files, key: str) -> Any:
    try:
        return json.loads(files.get(key) or b"")
    except (CubeError, ValueError):
        return None
