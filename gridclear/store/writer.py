"""Solving the blocks of a cube and writing their chunks, on threads or on a cluster."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from itertools import chain, filterfalse

import numpy as np

from gridclear.errors import CubeError
from gridclear.kernels.runtime.choice import Job
from gridclear.model.variables import VARIABLES
from gridclear.parallel import scheduling
from gridclear.parallel.progress import progress_bar
from gridclear.parallel.tiling import Block
from gridclear.solvers.evaluation import compiling_for, evaluate
from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkEntry, ChunkStats, stats_of_chunk
from gridclear.store.codec import Encoded
from gridclear.store.detect import ROOT
from gridclear.store.header import Header
from gridclear.store.layout import FileTask, Layout, Place, chunk_key
from gridclear.store.lease import Lease
from gridclear.store.ledger import Ledger
from gridclear.store.origins import Origins
from gridclear.store.shards import ChunkFileWriter

_BLOCKS_PER_BUNDLE = 8

Entries = dict[int, dict[str, ChunkEntry]]  # The statistics of chunks, by block and variable.


def bundle_size(layout: Layout) -> int:
    """Return how many FileTasks to send to a cluster at once. A shard is enough work by itself."""
    return 1 if layout.shards else _BLOCKS_PER_BUNDLE


def encode_block(
    layout: Layout, names: Sequence[str], block: Block
) -> Iterator[tuple[str, Encoded, ChunkEntry]]:
    """Solve a block, and yield each variable's name, chunk and statistics.

    The next chunk overwrites the bytes of the last.
    """
    axes = {dim: layout.grid.axes[dim][part] for dim, part in block.slices.items()}
    encode_floats = Job(codec.encode_floats, len(names))
    for name, values in evaluate(layout.grid.demand, layout.model, axes, names).items():
        if values.shape != layout.chunks[name]:  # Zarr stores a chunk at the edge in full.
            padded = np.full(layout.chunks[name], VARIABLES[name].fill, values.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        stamp = layout.stamp(name, block.place)
        if values.dtype == np.float64:
            content, low, high = encode_floats(values, stamp)
            yield name, content, (low, high, codec.checksum_of(content))
        else:
            whole = codec.encode(values, stamp)
            yield name, whole, stats_of_chunk(name, values, whole)


def _write_files(lease: Lease, origins: Origins, task: FileTask) -> Entries:
    """Solve a task's blocks into a file for each variable, and return their chunks' statistics."""
    layout, first = origins.layout, task.variables[0]

    def keep(name: str, slot: int, place: Place) -> bool:
        """In a repair, copy a chunk that is intact, since it may hold the user's own values."""
        with suppress(ValueError):
            if task.is_repair and (stored := origins.chunk_files.get(name, place)):
                origins.check(name, place, stored)
                codec.decode(stored, layout.chunks[name], VARIABLES[name].dtype)
                writers[name].add(slot, stored)
                return True
        return False

    def write(block: Block) -> dict[str, ChunkEntry]:
        scheduling.stop_if_cancelled()
        (_, slot), entries = layout.locate(first, block.place), {}
        lacking = [name for name in task.variables if not keep(name, slot, block.place)]
        for name, content, entry in encode_block(layout, lacking, block):
            writers[name].add(slot, content)
            entries[name] = entry
        return entries

    with lease.create([chunk_key(name, task.place) for name in task.variables]) as files:
        new = (ChunkFileWriter(file, layout.n_slots(first)) for file in files)
        writers, job = dict(zip(task.variables, new, strict=True)), Job(write, len(task.blocks))
        by_block = {block.number: job(block) for block in task.blocks}
        for name, writer in writers.items():
            for slot, place in (
                layout.blank_slots(name, task.place).items() if task.is_repair else ()
            ):
                keep(name, slot, place)
            writer.finish()
    return by_block


def complete_cube(
    lease: Lease,
    header: Header,
    workers: int | None,
    progress: bool,
    restart: bool = False,
    to_redo: Sequence[FileTask] = (),
    stats: ChunkStats | None = None,
) -> int:
    """Write a cube's header and its unfinished blocks, and return how many blocks were computed.

    A new sweep, a resumed one and a repair all end here. With `restart`, every block counts as
    unfinished. A repair also gives the damaged files `to_redo`, and the `stats` that it corrected.
    Progress is saved as it goes and on any failure, so that the sweep can resume.
    """
    layout, ledger = header.layout, Ledger(lease.files, header.layout.n_all_blocks)
    if restart:
        ledger.forget()
    elif header.is_complete:  # The ledger itself may be what is damaged.
        for task in layout.tasks():
            for block in task.blocks:
                ledger.mark(block.number)
    lease.remove_partials()
    for key in header.documents():
        lease.files.make_folder(key.rpartition("/")[0])
    ledger.save_all(lease.put)  # It goes before the root, which would validate an old ledger.
    lease.put(header.contents())

    stats = stats or ChunkStats(lease.files, layout)

    def save() -> None:
        stats.save(lease.put)  # This goes first, so that every marked block has its entry.
        ledger.save(lease.put)

    grid, total = layout.grid, layout.n_blocks
    n_to_do = sum(len(task.blocks) for task in to_redo) + total - ledger.count()
    tasks = chain(to_redo, filterfalse(ledger.has_finished, layout.tasks()))
    compiling: AbstractContextManager[None] = nullcontext()
    if not (is_on_cluster := scheduling.active_client(workers) is not None):
        compiling = compiling_for(
            grid.demand, layout.model, grid.axes, layout.variables, n_to_do / total
        )
    with compiling, progress_bar(progress, grid.n_cells, total, total - n_to_do) as advance:

        def finished(task: FileTask, entries: Entries) -> None:
            for number, of_block in entries.items():
                stats.note(number, of_block)
                ledger.mark(number)
            if ledger.is_due:
                save()
            advance(len(task.blocks))

        try:
            write = partial(_write_files, lease, header.origins(lease.files))
            n_tasks = n_to_do * layout.n_files / layout.n_chunks
            scheduling.run(
                write, tasks, finished, workers, n_items=n_tasks, bundle=bundle_size(layout)
            )
        except BaseException:
            with suppress(CubeError):  # The first failure is the one to report.
                save()
            raise
    save()
    if is_on_cluster:  # A worker may have been lost while it wrote.
        lease.remove_partials()
    lease.put([(ROOT, header.root_bytes(complete=True))])
    return n_to_do
