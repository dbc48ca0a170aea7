"""Checking every file of a cube, and computing again the chunks that are damaged or missing."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from gridclear.core.variables import VARIABLES
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.sources.validation import find_mismatch, has_holes
from gridclear.store import codec, edits
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.detect import ROOT, SPARE_ROOT, detect_contents, read_document, require_cube
from gridclear.store.files import Files
from gridclear.store.header import Header, spare_axis_key
from gridclear.store.layout import BlockTask, Layout, chunk_key
from gridclear.store.lease import Lease, acquire_lease
from gridclear.store.ledger import Ledger
from gridclear.store.writer import BLOCKS_PER_BUNDLE, complete_cube

_CELLS_CHECKED = 64  # This many cells of each chunk are compared with the model.
_WRITTEN_OVER = "does not hold the model's values; a repair keeps it, and notes that it is yours"


class Findings(NamedTuple):
    """What the check of a cube found."""

    faults: dict[str, str]  # What is wrong with each faulty file, by key.
    to_redo: list[BlockTask]  # Each has just the variables whose chunks are damaged.
    n_unfinished: int
    added: list[str]  # The arrays that another program added.
    stats: ChunkStats  # The statistics of the chunks, corrected but not yet saved.


class _ChunkCheck(NamedTuple):
    """The outcome of checking one chunk. An intact chunk of an amended cube has neither field."""

    fault: str | None = None
    entry: ChunkEntry | None = None  # The statistics of a chunk that holds the model's values.


def verify(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    """Check every file of a cube, and return what is wrong. Nothing is written."""
    return _check_cube(files, _read_header(files), workers, progress)


def repair(files: Files, workers: int | None = None, progress: bool = False) -> Findings:
    """Make a cube intact and complete from what its header records, and return what was wrong."""
    with acquire_lease(files, _read_header(files).layout, workers) as lease:
        # The header is read again, because another run may have changed it before the lease.
        return repair_leased(lease, _read_header(files), workers, progress)


def repair_leased(lease: Lease, header: Header, workers: int | None, progress: bool) -> Findings:
    """Do the work of `repair`, for a caller that already has the right to write the cube."""
    found = _check_cube(lease.files, header, workers, progress)
    if header.is_complete and not found.faults:
        if not found.stats.is_saved:  # A cube from an early release has no statistics.
            found.stats.save(lease.put)
        return found
    restart = edits.has_other_fingerprint(lease.files, header.layout)
    if restart:
        # The cube must be marked as unfinished before the right fingerprint validates its chunks.
        lease.put([(ROOT, header.root_bytes(complete=False))])
        header = header.with_attrs(complete=0)
    elif _WRITTEN_OVER in found.faults.values():  # The values are the user's own from now on.
        header = header.with_attrs(**{edits.AMENDED: 1})
    header, to_redo = header.regenerated(lease.files), [] if restart else found.to_redo
    complete_cube(lease, header, workers, progress, restart, to_redo, found.stats)
    return found


def _read_header(files: Files) -> Header:
    """Return a cube's header, from its spare copies if need be."""
    require_cube(files, detect_contents(files))
    return Header.read(files, use_spares=True)


def _check_block(
    files: Files, layout: Layout | None, n_cells: int, task: BlockTask
) -> dict[str, _ChunkCheck]:
    """Check the chunk of each variable in a block, comparing `n_cells` of each with the model.

    With no layout the values may be the user's own, so only the checksums are tested.
    """

    def check_chunk(name: str) -> _ChunkCheck:
        stored = files.get(chunk_key(name, task.block.place))
        if layout is None or stored is None:
            return _ChunkCheck(codec.find_damage(stored))
        try:
            chunk = codec.decode(stored, layout.chunks[name], VARIABLES[name].dtype)
        except ValueError as fault:
            return _ChunkCheck(str(fault))
        grid, values = layout.grid, chunk[tuple(map(slice, task.block.shape))]
        axes = {dim: grid.axes[dim][part] for dim, part in task.block.slices.items()}
        if has_holes(name, axes, values) or find_mismatch(grid.demand, name, axes, values, n_cells):
            return _ChunkCheck(_WRITTEN_OVER)
        return _ChunkCheck(entry=stats_of_chunk(name, values, stored[-codec.CHECKSUM_BYTES :]))

    job = Job(check_chunk, len(task.variables))
    return {name: job(name) for name in task.variables}


def _check_cube(files: Files, header: Header, workers: int | None, progress: bool) -> Findings:
    """Check the header, every finished block, and the statistics of the chunks."""
    layout, ledger = header.layout, Ledger(files, header.layout.n_all_blocks)
    faults = dict(_header_faults(files, header, ledger))
    to_redo: list[BlockTask] = []
    stats = ChunkStats(files, layout)
    n_written = layout.n_blocks if header.is_complete else ledger.count()
    written = (task for task in layout.tasks() if header.is_complete or task.number in ledger)

    def collect(task: BlockTask, checks: dict[str, _ChunkCheck]) -> None:
        advance(1)
        # A sample can miss a small edit, so a chunk whose checksum has changed is checked in full.
        entries = {name: check.entry for name, check in checks.items() if check.entry}
        if changed := tuple(n for n in entries if stats.has_changed(task, n, entries[n])):
            again = task._replace(variables=changed)
            checks |= _check_block(files, layout, task.block.n_cells, again)
        for name, (fault, entry) in checks.items():
            if entry:
                stats.check(task, name, entry)
            if fault:
                faults[chunk_key(name, task.block.place)] = fault
        if damaged := tuple(n for n in checks if checks[n].fault not in (None, _WRITTEN_OVER)):
            to_redo.append(task._replace(variables=damaged))

    check = partial(_check_block, files, None if header.is_amended else layout, _CELLS_CHECKED)
    with progress_bar(progress, layout.grid.n_cells, n_written) as advance:
        scheduling.run(Job(check, n_written), written, collect, workers, bundle=BLOCKS_PER_BUNDLE)
    n_unfinished, added = layout.n_blocks - n_written, edits.added_arrays(files, layout)
    return Findings(faults | stats.faults, to_redo, n_unfinished, added, stats)


def _header_faults(files: Files, header: Header, ledger: Ledger) -> Iterator[tuple[str, str]]:
    """Yield the key and the fault of each faulty file of the header or the ledger."""
    axes = header.layout.grid.axes
    keys = [*(chunk_key(name, (0,)) for name in axes), *map(spare_axis_key, axes)]
    for key in [*keys, *ledger.keys()] if header.is_complete else keys:
        if fault := codec.find_damage(files.get(key)):
            yield key, fault

    if files.get(edits.FINGERPRINT) != header.layout.fingerprint.encode():
        yield edits.FINGERPRINT, "is missing or altered"

    if header.is_amended:  # Its metadata is the user's now, so any that can be read will do.
        if "gridclear_layout" not in read_document(files, ROOT).get("attributes", {}):
            yield ROOT, "lost its attributes when another program added to the cube"
        faulty = [key for key in (SPARE_ROOT, *header.documents()) if not read_document(files, key)]
    else:
        spare = header.with_attrs(complete=0).root
        expected = {ROOT: header.root, SPARE_ROOT: spare, **header.documents()}
        faulty = [key for key, content in expected.items() if read_document(files, key) != content]
    for key in faulty:
        yield key, "is missing or altered"
