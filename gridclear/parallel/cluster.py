"""Running tasks on dask.distributed."""

import itertools
import logging
import pickle
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed

import gridclear
from gridclear.errors import CubeError
from gridclear.kernels.runtime.source import source_digest

Item = TypeVar("Item")
Result = TypeVar("Result")

_log = logging.getLogger("gridclear")
_IN_FLIGHT_PER_THREAD = 3


def installation_id() -> str:
    """Return gridclear's version and a digest of its kernels, which every worker must share."""
    return f"{gridclear.__version__} (kernels {source_digest()})"


@lru_cache(maxsize=2)
def unpickle_task(payload: bytes) -> Callable[[object], object]:
    """Return the task in a payload. A worker unpickles it once, for all the bundles that follow."""
    return pickle.loads(payload)


def run_on_cluster(
    client: Client,
    task: Callable[[Item], Result],
    bundles: Iterator[list[Item]],
    collect: Callable[[Item, Result], None],
    count_threads: Callable[[], int],
) -> None:
    """Call `task` on each item of each bundle on the cluster, and `collect` on each result here.

    Only a few bundles for each thread are in flight at once, so memory stays bounded. Dask reruns
    those of a lost worker.
    """
    expected = installation_id()

    # A nested function is pickled by value, and its data as bytes, so that even a worker with
    # another gridclear, or none, can run it and say so. Workers may join at any time.
    def run_bundle(payload: bytes, pickled_items: bytes) -> list[object] | str:
        """Return the items' results or, if this worker has another gridclear, say which."""
        try:
            from gridclear.parallel import cluster

            found = cluster.installation_id()
        except (ImportError, AttributeError) as error:
            found = f"missing or broken ({error})"
        if found != expected:
            return found
        return list(map(cluster.unpickle_task(payload), pickle.loads(pickled_items)))

    # The task is submitted and not scattered, so the scheduler can restore it if a worker is lost.
    payload = client.submit(bytes, cloudpickle.dumps(task), pure=False)
    pending: dict[Future, list[Item]] = {}
    finished = as_completed(loop=client.loop)

    def submit_more(limit: int) -> None:
        for items in itertools.islice(bundles, max(limit - len(pending), 0)):
            future = client.submit(run_bundle, payload, pickle.dumps(items), pure=False)
            pending[future] = items
            finished.add(future)

    def most_in_flight() -> int:
        return _IN_FLIGHT_PER_THREAD * max(count_threads(), 2)

    if not count_threads():
        _log.warning("The scheduler has no workers yet. Waiting for one.")
    try:
        size = most_in_flight()
        submit_more(size)
        for n_done, future in enumerate(finished, start=1):
            results = _result_of(future)
            if isinstance(results, str):
                raise CubeError(
                    f"On a worker gridclear is {results}, but here it is {expected}. Install the "
                    "same version everywhere and run again."
                )
            for item, result in zip(pending.pop(future), results, strict=True):
                collect(item, result)
            if n_done % size == 0:
                size = most_in_flight()
            submit_more(size)
    finally:
        for future in [*pending, payload]:
            future.release()


def _result_of(future: Future) -> Any:
    """Return a future's result, with the cluster's own failures as CubeError."""
    if future.cancelled():
        raise CubeError("The connection to the scheduler was lost. Restart it and run again.")
    try:
        return future.result()
    except KilledWorker as error:
        raise CubeError(
            "Several workers died on the same task. Check their logs and memory, then run again."
        ) from error
