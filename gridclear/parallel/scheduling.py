"""Running one function over many items with Dask, in bounded batches.

Items are drawn only as needed, so memory and graph size do not grow with their number.
"""

import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, TypeVar

import dask.config
from dask.local import get_async
from dask.system import CPU_COUNT

from gridclear.errors import InputError
from gridclear.kernels.runtime.choice import Job

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCH_PER_THREAD = 128
# This raises if the run that the current task belongs to has ended.
_stop_check: ContextVar[Callable[[], None]] = ContextVar("stop_check", default=lambda: None)


def active_client(workers: int | None) -> "Client | None":
    """Return the distributed Client to use, or None. A number of `workers` means local threads."""
    distributed = sys.modules.get("distributed")
    if workers is not None or distributed is None:
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None


def count_cluster_threads(client: "Client") -> int:
    """Return the number of threads on all the workers of a cluster."""
    from gridclear.parallel.cluster import cluster_errors

    with cluster_errors(client):
        return sum(client.nthreads().values())


def count_threads(workers: int | None) -> int:
    """Return how many local threads to use: `workers`, or else Dask's setting, or all cores."""
    if workers is None:
        if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT
    if not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers = {workers!r} is not a count. Use 1 or more.")
    return int(workers)


def batches(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Yield the items in lists of `size`, drawing each list only when it is asked for."""
    remaining = iter(items)
    while batch := list(itertools.islice(remaining, size)):
        yield batch


def run(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    collect: Callable[[Item, Result], None],
    workers: int | None,
    *,
    n_items: float = 1,
    bundle: int = 1,
) -> None:
    """Call `task` on each item, on the active cluster or else on threads.

    `collect` gets each item and its result in the calling thread, in any order. A cluster is sent
    `bundle` items at a time. `n_items` says about how many there are, so that kernels are compiled
    if that pays over all of them.
    """
    client = active_client(workers)
    if client is None:
        run_on_threads(task, items, collect, workers, n_items=n_items)
    else:
        from gridclear.parallel.cluster import run_on_cluster, stop_if_unwanted

        task = partial(_call_with_check, stop_if_unwanted, Job(task, n_items))
        count = partial(count_cluster_threads, client)
        run_on_cluster(client, task, batches(items, bundle), collect, count)


def _call_with_check(
    check: Callable[[], None], task: Callable[[Item], Result], item: Item
) -> Result:
    """Call `check`, and then a task in which `stop_if_cancelled` calls it again."""
    check()
    token = _stop_check.set(check)
    try:
        return task(item)
    finally:
        _stop_check.reset(token)


def run_on_threads(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    collect: Callable[[Item, Result], None],
    workers: int | None = None,
    *,
    n_items: float = 1,
) -> None:
    """Do what `run` does, but always on local threads, whose tasks share our memory."""
    n_threads, job = count_threads(workers), Job(task, n_items)

    def run_one(item: Item) -> list[tuple[Item, Result]]:
        return [(item, job(item))]

    def collect_one(key: object, holder: list[tuple[Item, Result]], *_: object) -> None:
        # Dask keeps each result until its batch ends. Emptying the list frees the memory now.
        collect(*holder.pop())

    def stop_if_ended() -> None:
        if has_ended.is_set():
            raise CancelledError

    has_ended = threading.Event()
    pool = ThreadPoolExecutor(n_threads, "gridclear", _stop_check.set, (stop_if_ended,))
    try:
        for batch in batches(items, _BATCH_PER_THREAD * n_threads):
            graph = {("block", i): (partial(run_one, item),) for i, item in enumerate(batch)}
            # With twice as many tasks in flight as threads, no thread waits for the scheduler.
            callbacks = [(None, None, None, collect_one, None)]
            get_async(pool.submit, 2 * n_threads, graph, list(graph), callbacks=callbacks)
    finally:
        has_ended.set()
        pool.shutdown(cancel_futures=True)


def stop_if_cancelled() -> None:
    """End a long task early, if its run was interrupted or has failed elsewhere."""
    _stop_check.get()()


def for_each(
    task: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """Return the results of a few tasks, in order. They run on threads, as one job."""
    if len(items) == 1:  # One task is not worth a thread.
        return [task(items[0])]
    results: dict[int, Result] = {}
    numbers = range(len(items))
    run_on_threads(
        lambda i: task(items[i]), numbers, results.__setitem__, workers, n_items=len(items)
    )
    return [results[i] for i in range(len(items))]
