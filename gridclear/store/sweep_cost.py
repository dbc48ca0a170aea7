"""Estimating the time and the disk space of a sweep, from a sample of its blocks."""

import time
from typing import NamedTuple

import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.runtime.choice import Job
from gridclear.model.variables import VARIABLES
from gridclear.parallel import scheduling
from gridclear.parallel.tiling import Block
from gridclear.store.files import Files
from gridclear.store.layout import Layout, VariableGroup
from gridclear.store.writer import encode_block

_SAMPLE_BLOCKS = 48
_DISK_BLOCK = 4096
_MARGIN = 1.25  # An estimate must exceed the free space by this factor to refuse a sweep.
_WRITE_FACTOR = 1.25  # Writing to a local disk adds about a quarter to the time.


class Estimate(NamedTuple):
    """The expected time and size of a sweep."""

    seconds: float
    n_bytes: int


def format_bytes(n_bytes: float) -> str:
    """Return a size for people to read, such as "1.2 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"


def estimate(layout: Layout, workers: int | None) -> Estimate:
    """Return what a sweep will cost. A sample is solved and encoded here, but not written."""
    per_group = [_estimate_group(layout, group, workers) for group in layout.groups.values()]
    seconds = _WRITE_FACTOR * sum(part.seconds for part in per_group)
    if client := scheduling.active_client(workers):
        n_threads = min(scheduling.count_threads(workers), _SAMPLE_BLOCKS)
        seconds *= n_threads / max(scheduling.count_cluster_threads(client), 1)
    return Estimate(seconds, sum(part.n_bytes for part in per_group))


def _estimate_group(layout: Layout, group: VariableGroup, workers: int | None) -> Estimate:
    """Return the cost of one group of variables, scaled up from a sample of its blocks."""

    def size_of(block: Block) -> int:
        chunks = encode_block(layout, group.variables, block)
        return sum(len(content) for _, content, _ in chunks)

    sample = group.tiling.sample(_SAMPLE_BLOCKS)
    task = Job(size_of, group.tiling.n_blocks)  # The sample runs as the whole sweep would.
    task(sample[0])  # This loads or compiles the kernel, which must not be timed.
    sizes: list[int] = []
    started = time.perf_counter()
    scheduling.run_on_threads(task, sample, lambda _, size: sizes.append(size), workers)
    scale = group.tiling.n_blocks / len(sample)
    return Estimate(scale * (time.perf_counter() - started), int(scale * sum(sizes)))


def check_room(files: Files, layout: Layout, workers: int | None) -> None:
    """Raise InputError if a sweep clearly will not fit on the disk.

    What the cube holds now counts as free, because the sweep reuses or deletes it.
    """
    free = files.free_bytes()
    uncompressed = layout.n_files * _DISK_BLOCK + sum(
        group.tiling.n_cells * np.dtype(VARIABLES[name].dtype).itemsize
        for group in layout.groups.values()
        for name in group.variables
    )
    if free is None or uncompressed <= free:
        return
    needed = estimate(layout, workers).n_bytes
    if needed > _MARGIN * free and needed > _MARGIN * (free + (files.used_bytes() or 0)):
        raise InputError(
            f"The cube needs about {format_bytes(needed)}, and {format_bytes(free)} is free at "
            f"{files.name}. Use fewer cells or variables, or get the statistics with nothing "
            "stored: gridclear stats GRID."
        )
