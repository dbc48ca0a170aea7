"""Solving the blocks of a cube and writing their chunks, on threads or on a cluster."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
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
from gridclear.store.detect import ROOT
from gridclear.store.header import Header
from gridclear.store.layout import BlockTask, Layout, chunk_key
from gridclear.store.lease import Lease
from gridclear.store.ledger import Ledger

BLOCKS_PER_BUNDLE = 8  # A cluster is sent this many blocks in each task.


class EncodedChunk(NamedTuple):
    """A chunk that is ready to write: its key, its file's two parts, and its statistics."""

    key: str
    parts: tuple[bytes, bytes]
    entry: ChunkEntry


def encode_block(layout: Layout, task: BlockTask) -> dict[str, EncodedChunk]:
    """Solve one block, and return the encoded chunk of each of its variables."""
    axes = {dim: layout.grid.axes[dim][part] for dim, part in task.block.slices.items()}
    chunks, find_entry = {}, Job(stats_of_chunk, len(task.variables))
    for name, values in evaluate(layout.grid.demand, axes, task.variables).items():
        if values.shape != layout.chunks[name]:  # Zarr stores a chunk at the edge in full.
            padded = np.full(layout.chunks[name], VARIABLES[name].fill, values.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        parts = codec.encode(values)
        key = chunk_key(name, task.block.place)
        chunks[name] = EncodedChunk(key, parts, find_entry(name, values, parts[1]))
    return chunks


def _write_block(lease: Lease, layout: Layout, task: BlockTask) -> dict[str, ChunkEntry]:
    """Solve and write one block, and return the statistics of each of its chunks."""
    chunks = encode_block(layout, task)
    lease.put([(chunk.key, *chunk.parts) for chunk in chunks.values()])
    return {name: chunk.entry for name, chunk in chunks.items()}


def complete_cube(
    lease: Lease,
    header: Header,
    workers: int | None,
    progress: bool,
    restart: bool = False,
    to_redo: Sequence[BlockTask] = (),
    stats: ChunkStats | None = None,
) -> int:
    """Write a cube's header and its unfinished blocks, and return how many blocks were computed.

    A new sweep, a resumed one and a repair all end here. With `restart`, every block counts as
    unfinished. A repair also gives the damaged blocks `to_redo`, and the `stats` that it corrected.
    Progress is saved as it goes and on any failure, so that the sweep can resume.
    """
    layout, ledger = header.layout, Ledger(lease.files, header.layout.n_all_blocks)
    if restart:
        ledger.forget()
    elif header.is_complete:  # The ledger itself may be what is damaged.
        for task in layout.tasks():
            ledger.mark(task.number)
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
    n_tasks = len(to_redo) + total - ledger.count()
    tasks = chain(to_redo, (task for task in layout.tasks() if task.number not in ledger))
    compiling: AbstractContextManager[None] = nullcontext()
    if not scheduling.active_client(workers):
        compiling = compiling_for(grid.demand, grid.axes, layout.variables, n_tasks / total)
    with compiling, progress_bar(progress, grid.n_cells, total, total - n_tasks) as advance:

        def finished(task: BlockTask, entries: dict[str, ChunkEntry]) -> None:
            stats.note(task, entries)
            ledger.mark(task.number)
            if ledger.is_due:
                save()
            advance(1)

        try:
            job = Job(partial(_write_block, lease, layout), n_tasks)
            scheduling.run(job, tasks, finished, workers, bundle=BLOCKS_PER_BUNDLE)
        except BaseException:
            with suppress(CubeError):  # The first failure is the one to report.
                save()
            raise
    save()
    lease.put([(ROOT, header.root_bytes(complete=True))])
    return n_tasks
