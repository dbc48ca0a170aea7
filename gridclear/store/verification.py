"""Checking every file of a cube, and computing again the chunks that are damaged or missing."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from gridclear.core.variables import VARIABLES
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.tiling import Block
from gridclear.sources.validation import find_mismatch, has_holes
from gridclear.store import codec, edits
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.detect import ROOT, SPARE_ROOT, detect_contents, read_document, require_cube
from gridclear.store.files import Files
from gridclear.store.header import Header, spare_axis_key
from gridclear.store.layout import FileTask, Layout, chunk_key
from gridclear.store.lease import Lease, acquire_lease
from gridclear.store.ledger import Ledger
from gridclear.store.shards import ChunkFiles
from gridclear.store.writer import bundle_size, complete_cube

_CELLS_CHECKED = 64  # This many cells of each chunk are compared with the model.
_WRITTEN_OVER = "does not hold the model's values (a repair keeps yours)"
_FIRST_TWO_PLACES = re.compile(r"c\.(\d+)\.(\d+)(?:\.\d+)+")


class Findings(NamedTuple):
    """What the check of a cube found."""

    faults: dict[str, str]  # What is wrong with each faulty file, by key.
    to_redo: list[FileTask]  # Each has just the variables whose files are damaged.
    n_unfinished: int
    added: list[str]  # The arrays that another program added.
    is_edited: bool  # Another program wrote to the cube, so recomputing may undo its edits.
    stats: ChunkStats  # The statistics of the chunks, corrected but not yet saved.


class _ChunkCheck(NamedTuple):
    """The outcome of checking one chunk. An intact chunk of an amended cube has neither field."""

    fault: str | None = None
    entry: ChunkEntry | None = None  # The statistics of a chunk that holds the model's values.


class _FileCheck(NamedTuple):
    """The outcome of checking one file."""

    chunks: list[_ChunkCheck]  # There is one for each block, or none if the file cannot be read.
    faults: set[str | None]  # These are of the file as a whole.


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
    elif found.is_edited:  # The values are the user's own from now on.
        header = header.with_attrs(**{edits.AMENDED: 1})
    header, to_redo = header.regenerated(lease.files), [] if restart else found.to_redo
    complete_cube(lease, header, workers, progress, restart, to_redo, found.stats)
    return found


def _read_header(files: Files) -> Header:
    """Return a cube's header, from its spare copies if need be."""
    require_cube(files, detect_contents(files))
    return Header.read(files, use_spares=True)


def _check_files(
    files: Files, layout: Layout, n_cells: int | None, task: FileTask
) -> dict[str, _FileCheck]:
    """Check each variable's chunk of each block, comparing `n_cells` of it with the model.

    With None the values may be the user's own, so only the checksums are tested.
    """

    def check_chunk(name: str, block: Block, stored: bytes | None) -> _ChunkCheck:
        if n_cells is None or stored is None:
            return _ChunkCheck(codec.find_damage(stored) if stored is not None else "lacks a chunk")
        try:
            chunk = codec.decode(stored, layout.chunks[name], VARIABLES[name].dtype)
        except ValueError as fault:
            return _ChunkCheck(str(fault))
        grid, values = layout.grid, chunk[tuple(map(slice, block.shape))]
        axes = {dim: grid.axes[dim][part] for dim, part in block.slices.items()}
        if has_holes(name, axes, values) or find_mismatch(grid.demand, name, axes, values, n_cells):
            return _ChunkCheck(_WRITTEN_OVER)
        return _ChunkCheck(entry=stats_of_chunk(name, values, stored))

    def check_file(name: str) -> _FileCheck:
        try:
            chunks, fault = ChunkFiles(files, layout).get_all(name, chunk_key(name, task.place))
        except ValueError as error:
            return _FileCheck([], {str(error)})
        checks = []
        for block in task.blocks:
            scheduling.stop_if_cancelled()
            checks.append(job(name, block, chunks.get(layout.locate(name, block.place)[1])))
        if n_cells is not None and chunks.keys() & layout.blank_slots(name, task.place).keys():
            return _FileCheck(checks, {fault, _WRITTEN_OVER})
        return _FileCheck(checks, {fault})

    job = Job(check_chunk, len(task.variables) * len(task.blocks))
    return {name: check_file(name) for name in task.variables}


def _check_cube(files: Files, header: Header, workers: int | None, progress: bool) -> Findings:
    """Check the header, every finished block, and the statistics of the chunks."""
    layout, ledger = header.layout, Ledger(files, header.layout.n_all_blocks)
    faults = dict(_header_faults(files, header, ledger))
    to_redo: list[FileTask] = []
    stats = ChunkStats(files, layout)
    n_written = layout.n_blocks if header.is_complete else ledger.count()
    written = (task for task in layout.tasks() if header.is_complete or ledger.has_finished(task))

    def chunk_fault(task: FileTask, name: str, block: Block, check: _ChunkCheck) -> str | None:
        """Return a chunk's fault, and correct the record of its statistics."""
        # A sample can miss a small edit, so a chunk whose checksum has changed is checked in full.
        if check.entry and stats.has_changed(block.number, name, check.entry):
            alone = FileTask((name,), task.place, (block,))
            check = next(
                iter(_check_files(files, layout, block.n_cells, alone)[name].chunks), check
            )
        if check.entry:
            stats.check(block.number, name, check.entry)
        return check.fault

    def collect(task: FileTask, checks: dict[str, _FileCheck]) -> None:
        advance(len(task.blocks))
        damaged = []
        for name, (of_blocks, of_file) in checks.items():
            found = of_file | {*map(partial(chunk_fault, task, name), task.blocks, of_blocks)}
            if named := sorted(filter(None, found)):
                faults[chunk_key(name, task.place)] = ", and ".join(named)
            if found - {None, _WRITTEN_OVER}:
                damaged.append(name)
        if damaged:
            to_redo.append(task._replace(variables=tuple(damaged), is_repair=True))

    check = partial(_check_files, files, layout, None if header.is_amended else _CELLS_CHECKED)
    with progress_bar(progress, layout.grid.n_cells, n_written) as advance:
        job = Job(check, n_written * layout.n_files / layout.n_chunks)
        scheduling.run(job, written, collect, workers, bundle=bundle_size(layout))
    n_unfinished, added = layout.n_blocks - n_written, edits.added_arrays(files, layout)
    if not header.is_amended:
        faults |= dict.fromkeys(_files_of_blank_blocks(files, layout), _WRITTEN_OVER)
    is_edited = header.is_amended or any(_WRITTEN_OVER in fault for fault in faults.values())
    return Findings(faults | stats.faults, to_redo, n_unfinished, added, is_edited, stats)


def _files_of_blank_blocks(files: Files, layout: Layout) -> Iterator[str]:
    """Yield the keys of files where every cell is invalid. Only another program writes those."""
    for group in layout.groups.values():
        n1, n2, *_ = group.files.counts
        for name in group.variables:
            for found in filter(None, map(_FIRST_TWO_PLACES.fullmatch, files.entries(name))):
                i1, i2 = map(int, found.groups())
                if i1 < n1 and i2 < n2 and group.files.is_blank((i1, i2)):
                    yield f"{name}/{found[0]}"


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
