"""Compiling several kernels side by side.

Numba compiles one function at a time in a process. So other processes each compile a share of the
kernels into the disk cache, from which this one then loads them.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from dask.system import CPU_COUNT

from gridclear.kernels.runtime.caching import writable_folder
from gridclear.kernels.runtime.choice import Calls, variants_to_compile
from gridclear.kernels.runtime.notice import note_compilation

_START_SECONDS = 1.5  # What a new process spends on importing Numba and setting it up.
_MOST_PROCESSES = 8  # Each needs up to half a gigabyte of memory.
_DONE = b"compiled\n"
# The child takes our import path, so that it finds the same gridclear wherever it is started.
# It exits when its input closes, which happens however we die. It moves that pipe off standard
# input, where on Windows a waiting read would block the loading of libraries.
_CHILD = f"""
import gc, os, pickle, sys, threading
gc.set_threshold(200_000, 1_000)
sys.path[:] = pickle.load(sys.stdin.buffer)
calls, pipe = pickle.load(sys.stdin.buffer), os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
threading.Thread(target=lambda: (os.read(pipe, 1), os._exit(1)), daemon=True).start()
for kernel, args in calls:
    kernel.variant(args).compile(args)
    sys.stdout.buffer.write({_DONE!r})
    sys.stdout.flush()
"""


@contextmanager
def compiling_ahead(rehearse: Callable[[], object], n_calls: float) -> Iterator[None]:
    """Compile in the background what a job `n_calls` times as large as a rehearsal needs.

    The job goes on meanwhile, and waits for each kernel when it first calls it. Other processes are
    used only where that saves time. Whatever they do not compile, the job compiles as usual.
    """
    calls = variants_to_compile(rehearse, n_calls)
    shares = share_out(calls)
    saving = _seconds(calls) - max(map(_seconds, shares), default=0.0)
    if saving > _START_SECONDS and writable_folder():
        note_compilation()
        with compiling_in_processes(shares):
            yield
    else:
        yield


def share_out(calls: Calls, n_processes: int | None = None) -> list[Calls]:
    """Divide calls into shares that take about as long to compile.

    The kernels of one family of curves stay together where they can, because they share helpers.
    """
    n_shares = n_processes or min(CPU_COUNT, _MOST_PROCESSES)
    shares: list[Calls] = [{} for _ in range(n_shares)]
    total, before = _seconds(calls), 0.0
    for variant in sorted(calls, key=lambda variant: variant.family):
        middle = before + variant.compile_seconds / 2
        shares[int(n_shares * middle / total)][variant] = calls[variant]
        before += variant.compile_seconds
    # Each share keeps the order of the calls, which is the order in which the job needs them.
    return [{key: calls[key] for key in calls if key in share} for share in shares if share]


@contextmanager
def compiling_in_processes(
    shares: list[Calls], on_compiled: Callable[[], object] = lambda: None
) -> Iterator[None]:
    """Compile each share into the cache in a process of its own, until the context ends.

    A failure is not reported: the variant is then simply missing from the cache.
    """
    with ThreadPoolExecutor(max(len(shares), 1)) as pool, ExitStack() as children:
        for share in shares:
            if child := _start_child():
                children.callback(child.kill)  # This also ends the thread that follows it.
                for variant in share:
                    variant.is_settled.clear()
                pool.submit(_follow, child, share, on_compiled)
        yield


def _start_child() -> subprocess.Popen[bytes] | None:
    """Return a new Python process that waits for kernels to compile, or None if none starts."""
    if getattr(sys, "frozen", False) or not sys.executable:  # There is no Python to start.
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("GRIDCLEAR_DEBUG") else subprocess.DEVNULL,
        )
    except OSError:
        return None


def _follow(child: subprocess.Popen[bytes], share: Calls, report: Callable[[], object]) -> None:
    """Send a child its share, and release whoever waits for each variant as it is finished."""
    assert child.stdin is not None
    assert child.stdout is not None
    try:
        with child:
            pickle.dump(sys.path, child.stdin)
            pickle.dump([(variant.kernel, args) for variant, args in share.items()], child.stdin)
            child.stdin.flush()
            # Numba's debugging settings make it print lines of its own.
            reports = (line for line in child.stdout if line.endswith(_DONE))
            for _, variant in zip(reports, share, strict=False):
                report()
                variant.is_settled.set()
    finally:
        for variant in share:
            variant.is_settled.set()


def _seconds(calls: Calls) -> float:
    """Return the time that compiling these variants one after another should take."""
    return sum(variant.compile_seconds for variant in calls)
