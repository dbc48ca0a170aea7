"""Checking every file of a cube, and computing again the chunks that are damaged or missing."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from gridclear.kernels.runtime.choice import Job
from gridclear.model.customers import Model, ModelSnapshot
from gridclear.model.variables import VARIABLES
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.tiling import Block
from gridclear.sources.validation import find_mismatch, has_holes
from gridclear.store import codec, edits
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.detect import (
    ROOT,
    SPARE_ROOT,
    Contents,
    detect_contents,
    read_document,
    require_cube,
)
from gridclear.store.files import Files
from gridclear.store.header import Header, RewrittenError, changed_model_error
from gridclear.store.layout import FileTask, Layout, Place, chunk_key, spare_axis_key
from gridclear.store.lease import Lease, acquire_lease
from gridclear.store.ledger import Ledger
from gridclear.store.opening import is_single_file
from gridclear.store.origins import Origins
from gridclear.store.writer import bundle_size, complete_cube

_CELLS_CHECKED = 64  # This many cells of each chunk are compared with the model.
_WRITTEN_OVER = "does not hold the model's values (a repair keeps yours)"


class Findings(NamedTuple):
    """What the check of a cube found."""

    faults: dict[str, str]  # What is wrong with each faulty file, by key.
    to_redo: list[FileTask]  # Each has just the variables whose files are damaged.
    n_unfinished: int
    added: list[str]  # The arrays that another program added.
    edited: list[str]  # The variables that hold values which are not the model's.
    is_edited: bool  # Another program wrote to the cube, so recomputing may undo its edits.
    unchecked_model: ModelSnapshot | None  # Without its function, no value was solved again.
    stats: ChunkStats  # The statistics of the chunks, corrected but not yet saved.


class _ChunkCheck(NamedTuple):
    """The outcome of checking one chunk."""

    fault: str | None = None
    entry: ChunkEntry | None = None  # The statistics of a chunk that holds the model's values.


class _FileCheck(NamedTuple):
    """The outcome of checking one file."""

    chunks: list[_ChunkCheck]  # There is one for each block, or none if the file cannot be read.
    faults: set[str | None]  # of the file as a whole


def verify(
    files: Files, workers: int | None = None, progress: bool = False, model: Model | None = None
) -> Findings:
    """Check every file of a cube, and return what is wrong. Nothing is written."""
    return _check_cube(files, _read_header(files, model), workers, progress)


def repair(
    files: Files, workers: int | None = None, progress: bool = False, model: Model | None = None
) -> Findings:
    """Make a cube intact and complete from what its header records, and return what was wrong."""
    with acquire_lease(files, _read_header(files, None).layout, workers) as lease:
        # The header is read again, because another run may have changed it before the lease.
        return repair_leased(lease, _read_header(files, model), workers, progress)


def repair_leased(lease: Lease, header: Header, workers: int | None, progress: bool) -> Findings:
    """Do the work of `repair`, for a caller that already has the right to write the cube."""
    found = _check_cube(lease.files, header, workers, progress)
    if header.is_complete and not found.faults:
        if not found.stats.is_saved:  # A cube from an early release has no statistics.
            found.stats.save(lease.put)
        return found
    if found.unchecked_model:
        raise found.unchecked_model.absence_error()
    restart = _must_restart(header.origins(lease.files))
    if restart:
        # The cube must be marked as unfinished before the right fingerprint validates its chunks.
        lease.put([(ROOT, header.root_bytes(complete=False))])
        header = header.with_attrs(complete=0)
    elif found.is_edited:  # The values are the user's own from now on.
        header = header.with_attrs(**{edits.AMENDED: 1})
    lease.delete(chunk_key(t.variables[0], t.place) for t in found.to_redo if not t.blocks)
    to_redo = [task for task in found.to_redo if task.blocks and not restart]
    header = header.regenerated(lease.files)
    complete_cube(lease, header, workers, progress, restart, to_redo, found.stats)
    return found


def check_values(files: Files, header: Header, workers: int | None, progress: bool) -> None:
    """Raise InputError unless a model's function gives a sample of each finished chunk."""
    _check_cube(files, header, workers, progress)


def find_changes(files: Files) -> tuple[list[str], dict[str, str]]:
    """Return the variables that another program has edited, and any faults met on the way.

    This is far quicker than `verify`, as it reads only the files that have changed.
    """
    if is_single_file(files) or detect_contents(files) is not Contents.CUBE:
        return [], {}
    try:
        header = Header.read(files)
    except RewrittenError:
        return [], {}
    origins, ledger = header.origins(files), Ledger(files, header.layout.n_all_blocks)
    edited: list[str] = []
    faults: dict[str, str] = {}
    for task in _written_files(header, ledger, origins):
        for name in task.variables:
            is_known = name in edited or any(key.startswith(f"{name}/") for key in faults)
            if not is_known and origins.may_have_changed(name, task):
                of_blocks, found = _check_files(origins, task._replace(variables=(name,)))[name]
                for fault in found.union(check.fault for check in of_blocks):
                    if fault == _WRITTEN_OVER:
                        edited.append(name)
                    elif fault:
                        faults[chunk_key(name, task.place)] = fault
    return sorted(edited), faults


def _read_header(files: Files, model: Model | None) -> Header:
    """Return a cube's header, from its spare copies if need be."""
    require_cube(files, detect_contents(files))
    return Header.read(files, use_spares=True).with_function(files, model)


def _must_restart(origins: Origins) -> bool:
    """Return whether another sweep wrote here, and its chunks cannot be told from a user's."""
    return edits.has_other_fingerprint(origins.files, origins.layout) and not origins.has_stamps


def _absent_model(layout: Layout) -> ModelSnapshot | None:
    """Return a cube's model if its function has not been given."""
    return layout.model if layout.model and layout.model.pickled is None else None


def _written_files(header: Header, ledger: Ledger, origins: Origins) -> Iterator[FileTask]:
    """Yield the files that the sweep has finished, and then any where it writes none."""
    tasks = header.layout.tasks()
    finished = tasks if header.is_complete else filter(ledger.has_finished, tasks)
    return chain(finished, origins.stray_files())


def _check_files(origins: Origins, task: FileTask) -> dict[str, _FileCheck]:
    """Check each variable's chunk of each block, and compare it with the model."""
    layout = origins.layout

    def check_chunk(name: str, block: Block, stored: bytes | None) -> _ChunkCheck:
        if stored is None:
            return _ChunkCheck("lacks a chunk")
        try:
            origins.check(name, block.place, stored)
            chunk = codec.decode(stored, layout.chunks[name], VARIABLES[name].dtype)
        except ValueError as fault:
            return _ChunkCheck(str(fault))
        grid, values = layout.grid, chunk[tuple(map(slice, block.shape))]
        axes = {dim: grid.axes[dim][part] for dim, part in block.slices.items()}
        # A sample can miss a small edit, so a chunk that has changed is checked in full.
        is_changed = origins.is_changed(name, block.place, stored)
        n_cells, model = block.n_cells if is_changed else _CELLS_CHECKED, layout.model
        if _absent_model(layout):
            differs = is_changed
        else:
            inputs = dict(zip(axes, np.ix_(*axes.values()), strict=True))
            mismatch = find_mismatch(grid.demand, model, name, inputs, values, n_cells)
            differs = has_holes(name, axes, values) or bool(mismatch)
        if differs and model and not is_changed:
            raise changed_model_error(origins.files, model)
        if differs:
            return _ChunkCheck(_WRITTEN_OVER)
        return _ChunkCheck(entry=stats_of_chunk(name, values, stored))

    def fault_of_blank(name: str, place: Place, stored: bytes) -> str:
        try:
            origins.check(name, place, stored)
        except ValueError as fault:
            return str(fault)
        return codec.find_damage(stored) or _WRITTEN_OVER

    def check_file(name: str) -> _FileCheck:
        try:
            chunks, fault = origins.chunk_files.get_all(name, chunk_key(name, task.place))
        except ValueError as error:
            return _FileCheck([], {str(error)})
        checks = []
        for block in task.blocks:
            scheduling.stop_if_cancelled()
            checks.append(job(name, block, chunks.get(layout.locate(name, block.place)[1])))
        blank = layout.blank_slots(name, task.place)
        strays = {fault_of_blank(name, blank[s], chunks[s]) for s in chunks.keys() & blank.keys()}
        return _FileCheck(checks, {fault, *strays})

    job = Job(check_chunk, len(task.variables) * len(task.blocks))
    return {name: check_file(name) for name in task.variables}


def _check_cube(files: Files, header: Header, workers: int | None, progress: bool) -> Findings:
    """Check the header, every finished block, and the statistics of the chunks."""
    layout, ledger = header.layout, Ledger(files, header.layout.n_all_blocks)
    faults = dict(_header_faults(files, header, ledger))
    to_redo: list[FileTask] = []
    edited: set[str] = set()
    stats, origins = ChunkStats(files, layout), header.origins(files)
    n_written = layout.n_blocks if header.is_complete else ledger.count()

    def collect(task: FileTask, checks: dict[str, _FileCheck]) -> None:
        advance(len(task.blocks))
        damaged = []
        for name, (of_blocks, of_file) in checks.items():
            for block, check in zip(task.blocks, of_blocks, strict=False):
                if check.entry:
                    stats.check(block.number, name, check.entry)
            found = set(filter(None, of_file.union(check.fault for check in of_blocks)))
            if _WRITTEN_OVER in found:
                edited.add(name)
            if damage := found - {_WRITTEN_OVER}:
                damaged.append(name)
            # In an amended cube, the edits are already known to be the user's.
            if named := damage if header.is_amended else found:
                faults[chunk_key(name, task.place)] = ", and ".join(sorted(named))
        if damaged:
            to_redo.append(task._replace(variables=tuple(damaged), is_repair=True))

    with progress_bar(progress, layout.grid.n_cells, n_written) as advance:
        check, n_tasks = (
            partial(_check_files, origins),
            n_written * layout.n_files / layout.n_chunks,
        )
        written = _written_files(header, ledger, origins)
        scheduling.run(
            check, written, collect, workers, n_items=n_tasks, bundle=bundle_size(layout)
        )
    n_unfinished, added = layout.n_blocks - n_written, edits.added_arrays(files, layout)
    is_edited = header.is_amended or bool(edited)
    faults |= stats.faults
    if _must_restart(origins):
        edited.clear()
        faults = {k: fault.replace(_WRITTEN_OVER, codec.MISPLACED) for k, fault in faults.items()}
        faults[edits.FINGERPRINT] = "is another sweep's, so a repair computes every chunk again"
    return Findings(
        faults,
        to_redo,
        n_unfinished,
        added,
        sorted(edited),
        is_edited,
        _absent_model(layout),
        stats,
    )


def _header_faults(files: Files, header: Header, ledger: Ledger) -> Iterator[tuple[str, str]]:
    """Yield the key and the fault of each faulty file of the header or the ledger."""
    for name, labels in header.layout.grid.axes.items():
        for key in (chunk_key(name, (0,)), spare_axis_key(name)):
            if fault := codec.find_damage(files.get(key), header.layout.stamp(name, (0,))):
                yield key, fault
            elif not np.array_equal(edits.read_labels(files, key, labels), labels):
                yield key, codec.MISPLACED
    for key in ledger.keys() if header.is_complete else ():
        if fault := codec.find_damage(files.get(key)):
            yield key, fault

    if files.get(edits.FINGERPRINT) != header.layout.fingerprint.encode():
        yield edits.FINGERPRINT, "is missing or altered"

    expected = header.documents()
    if not header.is_amended:
        expected |= {ROOT: header.root, SPARE_ROOT: header.with_attrs(complete=0).root}
    else:  # The attributes are the user's now, so any that identify the sweep will do.
        for key in (ROOT, SPARE_ROOT):
            attrs = read_document(files, key).get("attributes", {})
            if attrs.get("gridclear_fingerprint") != header.layout.fingerprint:
                lost = "lost its attributes when another program added to the cube"
                yield key, lost if key == ROOT else "is missing or altered"
    for key, content in expected.items():
        if read_document(files, key) != content:
            yield key, "is missing or altered"
