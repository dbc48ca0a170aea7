"""The one place where compiler flags and the disk cache are set."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: plain IEEE arithmetic gives the same bits in scalar and vector loops and on every
# processor. Kernels never allocate, so reference counting (_nrt) is off.
FLAGS = {"error_model": "numpy", "_nrt": False}

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def inline(function: Function) -> Function:
    """A helper that is merged into its caller, so that the caller's loop can vectorise."""
    return cast(Function, register_jitable(forceinline=True, **FLAGS)(function))


def routine(function: Function) -> Function:
    """A helper that is compiled once and called."""
    return cast(Function, register_jitable(**FLAGS)(function))


def summing(function: Function) -> Function:
    """A helper whose additions may be reordered, which a vectorised sum needs."""
    return cast(Function, register_jitable(fastmath={"reassoc"}, **FLAGS)(function))


def kernel(function: Function) -> Function:
    """An entry point: called from Python, releases the GIL, cached on disk."""
    # Numba watches only the function's own file, but names cache files after the function.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **FLAGS)(function)
    except RuntimeError:  # no writable cache folder: compile in each process instead
        return cast(Function, numba.njit(nogil=True, **FLAGS)(function))

    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        # Numba does not guard its cache index against other processes.
        with FileLock(Path(dispatcher.stats.cache_path) / "compile.lock"):
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return cast(Function, dispatcher)
