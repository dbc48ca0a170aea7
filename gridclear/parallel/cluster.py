"""Running tasks on dask.distributed."""

import itertools
import logging
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker, Reschedule, Status, as_completed, get_worker
from distributed.comm import CommClosedError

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


def stop_if_unwanted() -> None:
    """End the task on this worker if nobody waits for it now. Dask itself would let it run on.

    The scheduler cancels the tasks that a client releases, or leaves behind when it dies.
    """
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled" or worker.status is Status.closing:
        raise Reschedule  # Unlike an error, this does no harm if the task is wanted again.


@contextmanager
def cluster_errors(client: Client) -> Iterator[None]:
    """Turn the cluster's own failures, which Dask raises as many types, into CubeError."""
    try:
        yield
    except Exception as error:
        reason = getattr(error, "reason", None)
        if isinstance(error, KilledWorker):
            cause = "Several workers died on the same task. Check their logs and memory, then run"
        elif (
            isinstance(error, CommClosedError)
            or reason == "scheduler-connection-lost"
            or (client.status != "running" and not isinstance(error, CubeError))
        ):
            cause = "The connection to the scheduler was lost. See that it is up, connect, and run"
        elif reason == "scheduler-restart":
            cause = "The cluster was restarted. Run"
        elif isinstance(error, CancelledError):
            cause = "The work was cancelled on the cluster. Run"
        else:
            raise
        raise CubeError(f"{cause} again: a sweep resumes from its finished blocks.") from error


def run_on_cluster(
    client: Client,
    task: Callable[[Item], Result],
    bundles: Iterator[list[Item]],
    collect: Callable[[Item, Result], None],
    count_threads: Callable[[], int],
) -> None:
    """Call `task` on each item of each bundle on the cluster, and `collect` on each result here.

    Only a few bundles for each thread are in flight at once, so memory stays bounded. Dask reruns
    those of a lost worker. However this call ends, the bundles that are left are cancelled.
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
    with cluster_errors(client):
        payload = client.submit(bytes, cloudpickle.dumps(task), pure=False)
    pending: dict[Future, list[Item]] = {}
    finished = as_completed(loop=client.loop)

    def submit_more(limit: int) -> None:
        for items in itertools.islice(bundles, max(limit - len(pending), 0)):
            with cluster_errors(client):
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
            with cluster_errors(client):
                results = future.result()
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
