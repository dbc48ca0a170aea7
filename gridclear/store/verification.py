"""Checking every file of a cube, and recomputing those that are not sound."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from gridclear.core.variables import VARIABLES
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.tiling import Block
from gridclear.sources.validation import disagreement, has_holes
from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.detect import added_arrays, detect_contents, require_cube
from gridclear.store.files import Files
from gridclear.store.header import ROOT, SPARE_ROOT, STAMP, Header, read_document, spare_axis_key
from gridclear.store.layout import Layout, Piece, chunk_key
from gridclear.store.lease import Lease, acquire_lease
from gridclear.store.ledger import Ledger
from gridclear.store.writer import BLOCKS_PER_BUNDLE, finish

_CELLS_CHECKED = 64  # of each chunk, against the model
_WRITTEN_OVER = "does not hold the model's values; a repair keeps it, and notes that it is yours"


class Findings(NamedTuple):
    faults: dict[str, str]  # what is wrong with each faulty file
    to_redo: list[Piece]  # blocks, each with just the variables whose chunks are faulty
    n_blocks: int
    n_unfinished: int
    added: list[str]  # arrays that are not the sweep's
    extremes: ChunkStats  # as they should be


def verify(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    header = _header_of(files)
    return _examine(files, header, Ledger(files, header.layout.n_numbers), workers, progress)


def repair(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    """Make the cube sound and complete from what it records. Returns what was wrong."""
    with acquire_lease(files, _header_of(files).layout, workers) as held:
        return mend(
            held, _header_of(files), workers, progress
        )  # again, now that no one else writes


def mend(held: Lease, header: Header, workers: int | None, progress: bool) -> Findings:
    files, layout = held.files, header.layout
    ledger = Ledger(files, layout.n_numbers)
    found = _examine(files, header, ledger, workers, progress)
    if header.is_complete and not found.faults:
        if not found.extremes.is_saved:  # as in a cube from a release that kept none
            found.extremes.save(held.put)
        return found
    to_redo = found.to_redo
    if is_stamped_by_another(files, header):
        header, to_redo = header.marked(complete=False), []
        held.put([(ROOT, header.root_bytes())])  # before the stamp, which would vouch for them
        ledger.forget()
    elif _WRITTEN_OVER in found.faults.values():  # they are the user's values now
        header = header.amended()
    if header.is_complete:  # the ledger may be what is damaged
        for piece in layout.pieces():
            ledger.mark(piece.number)
    finish(
        held,
        header.renewed(files),
        ledger,
        to_redo,
        workers=workers,
        progress=progress,
        extremes=found.extremes,
    )
    return found


def is_stamped_by_another(files: Files, header: Header) -> bool:
    """If so, chunks that pass their checksums may still hold another sweep's numbers."""
    stamp, ours = files.get(STAMP) or b"", header.layout.fingerprint.encode()
    return len(stamp) == len(ours) and stamp != ours


def _header_of(files: Files) -> Header:
    require_cube(files, detect_contents(files))
    return Header.read(files, use_spares=True)


@dataclass(frozen=True)
class _CheckPiece:
    files: Files
    layout: Layout | None  # if the values should be the model's
    n_cells: int = _CELLS_CHECKED

    def __call__(self, piece: Piece) -> dict[str, str | ChunkEntry]:
        """The fault of each variable, or else its extremes."""
        examine = Job(self._examine, len(piece.variables))
        return {name: examine(name, piece.block) for name in piece.variables}

    def _examine(self, name: str, block: Block) -> str | ChunkEntry:
        stored = self.files.get(chunk_key(name, block.place))
        if self.layout is None or stored is None:
            return codec.fault_in(stored) or ""
        try:
            chunk = codec.decode(stored, self.layout.chunks[name], VARIABLES[name].dtype)
        except ValueError as fault:
            return str(fault)
        grid, values = self.layout.grid, chunk[tuple(map(slice, block.shape))]
        axes = {dim: grid.axes[dim][part] for dim, part in block.slices.items()}
        if has_holes(name, axes, values) or disagreement(
            grid.demand, name, axes, values, self.n_cells
        ):
            return _WRITTEN_OVER
        return stats_of_chunk(name, values, stored[-codec.CHECKSUM_BYTES :])


def _examine(
    files: Files, header: Header, ledger: Ledger, workers: int | None, progress: bool
) -> Findings:
    layout = header.layout
    faults = dict(_header_faults(files, header, ledger))
    to_redo, extremes = [], ChunkStats(files, layout)
    n_written = layout.n_blocks if header.is_complete else ledger.count()
    written = (p for p in layout.pieces() if header.is_complete or p.number in ledger)
    with progress_bar(progress, layout.grid.n_cells, n_written) as advance:

        def checked(piece: Piece, seen: dict[str, str | ChunkEntry]) -> None:
            advance(1)
            entries = ((name, each) for name, each in seen.items() if not isinstance(each, str))
            if changed := tuple(n for n, entry in entries if extremes.has_changed(piece, n, entry)):
                seen |= _CheckPiece(files, layout, piece.block.n_cells)(
                    piece._replace(variables=changed)
                )
            found = {name: each for name, each in seen.items() if each and isinstance(each, str)}
            extremes.check(piece, {name: e for name, e in seen.items() if not isinstance(e, str)})
            if found:
                faults.update({chunk_key(name, piece.block.place): f for name, f in found.items()})
            if names := tuple(name for name in found if found[name] != _WRITTEN_OVER):
                to_redo.append(piece._replace(variables=names))

        scheduling.run(
            Job(_CheckPiece(files, None if header.is_amended else layout), n_written),
            written,
            checked,
            workers,
            bundle=BLOCKS_PER_BUNDLE,
        )
    return Findings(
        faults | extremes.faults,
        to_redo,
        layout.n_blocks,
        layout.n_blocks - n_written,
        added_arrays(files, layout),
        extremes,
    )


def _header_faults(files: Files, header: Header, ledger: Ledger) -> Iterator[tuple[str, str]]:
    axes = header.layout.grid.axes
    keys = [*(chunk_key(name, (0,)) for name in axes), *map(spare_axis_key, axes)]
    for key in [*keys, *ledger.keys()] if header.is_complete else keys:
        if fault := codec.fault_in(files.get(key)):
            yield key, fault

    if files.get(STAMP) != header.layout.fingerprint.encode():
        yield STAMP, "is missing or altered"

    if header.is_amended:  # its metadata are the user's now, so any that can be read will do
        if "gridclear_layout" not in read_document(files, ROOT).get("attributes", {}):
            yield ROOT, "lost its attributes when another program added to the cube"
        faulty = [key for key in (SPARE_ROOT, *header.documents()) if not read_document(files, key)]
    else:
        expected = {ROOT: header.root, SPARE_ROOT: header.marked(complete=False).root}
        expected |= header.documents()
        faulty = [key for key, content in expected.items() if read_document(files, key) != content]
    for key in faulty:
        yield key, "is missing or altered"
