"""Running tasks on dask.distributed."""

import itertools
import logging
import pickle
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import cloudpickle
from distributed import KilledWorker, as_completed

import gridclear
from gridclear.errors import CubeError
from gridclear.kernels.runtime.source import source_digest

_log = logging.getLogger("gridclear")
_IN_FLIGHT_PER_THREAD = 3


def build() -> str:
    """What must match on the client and on every worker."""
    return f"{gridclear.__version__} (kernels {source_digest()})"


@lru_cache(maxsize=2)
def load_task(payload: bytes) -> Callable[[Any], Any]:
    return pickle.loads(payload)


def run_on_cluster(
    client: Any,
    task: Callable[[Any], Any],
    bundles: Iterator[list[Any]],
    collect: Callable[[Any, Any], None],
    count_threads: Callable[[], int],
) -> None:
    """Keep a few bundles in flight for each thread. Dask reruns those of a lost worker."""
    expected = build()

    # A nested function travels by value, and its data as bytes, so that even a worker with
    # another gridclear, or none, can run it and say so. Workers may join at any time.
    def run_bundle(payload: bytes, pickled_items: bytes) -> Any:
        try:
            from gridclear.parallel import cluster

            found = cluster.build()
        except (ImportError, AttributeError) as error:
            found = f"missing or broken ({error})"
        if found != expected:
            return found
        return list(map(cluster.load_task(payload), pickle.loads(pickled_items)))

    # Submitted rather than scattered: the scheduler can then restore it after a loss.
    payload = client.submit(bytes, cloudpickle.dumps(task), pure=False)
    pending: dict[Any, list[Any]] = {}
    finished = as_completed(loop=client.loop)

    def top_up(window: int) -> None:
        for items in itertools.islice(bundles, max(window - len(pending), 0)):
            future = client.submit(run_bundle, payload, pickle.dumps(items), pure=False)
            pending[future] = items
            finished.add(future)

    def window() -> int:
        return _IN_FLIGHT_PER_THREAD * max(count_threads(), 2)

    if not count_threads():
        _log.warning("The scheduler has no workers yet. Waiting for one.")
    try:
        size = window()
        top_up(size)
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
                size = window()
            top_up(size)
    finally:
        for future in [*pending, payload]:
            future.release()


def _result_of(future: Any) -> Any:
    if future.cancelled():
        raise CubeError("The connection to the scheduler was lost. Restart it and run again.")
    try:
        return future.result()
    except KilledWorker as error:
        raise CubeError(
            "Several workers died on the same task. Check their logs and memory, then run again."
        ) from error
