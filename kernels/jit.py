"""The one place where compiler flags and the disk cache are set."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from gridclear.kernels.caching import SharedCache

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: plain IEEE arithmetic gives the same bits in scalar and vector loops and on every
# processor. Kernels never allocate, so reference counting (_nrt) is off.
FLAGS = {"error_model": "numpy", "_nrt": False}

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


_kernels: list[Any] = []


def inline(function: Function) -> Function:
    """A helper that is merged into its caller, so that the caller's loop can vectorise."""
    return cast(Function, register_jitable(forceinline=True, **FLAGS)(function))


def pasted(function: Function) -> Function:
    """A helper that is never compiled alone: Numba optimises a callee again for each caller."""
    with _compiler_on():
        return cast(Function, numba.njit(inline="always", **FLAGS)(function))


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
    with _compiler_on():
        dispatcher = numba.njit(nogil=True, **FLAGS)(function)
    with suppress(RuntimeError):  # no writable cache folder: compile in each process instead
        dispatcher._cache = SharedCache(function)
    dispatcher.compile = _compiler_on()(dispatcher.compile)
    _kernels.append(dispatcher)
    return cast(Function, dispatcher)


def has_compiled() -> bool:
    """Whether this process had to compile a kernel, which then dominates a short run."""
    return any(dispatcher.stats.cache_misses for dispatcher in _kernels)


@contextmanager
def _compiler_on() -> Iterator[None]:
    """Kernels ignore NUMBA_DISABLE_JIT: they divide by zero on purpose, where Python raises."""
    with global_compiler_lock:
        was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = was_disabled
