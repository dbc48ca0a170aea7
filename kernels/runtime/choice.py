"""The choice between interpreting a kernel and compiling it.

Compiling takes seconds, and the interpreter is about a thousand times as slow as compiled code. So:

1. `GRIDCLEAR_COMPILE=always` or `never` decides, if it is set.
2. Code that is already loaded, or is in the disk cache, is used.
3. A job is compiled if interpreting it would take longer than compiling. Time that the process has
   already spent interpreting the same code counts too, so many small jobs add up to a large one.

A *job* is one request of the user's, such as a sweep, and may call a kernel many times. A *variant*
is a kernel for one family of demand curves and one set of outputs. Each variant compiles on its
own, so a job makes one choice for each variant that it uses.
"""

import os
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import update_wrapper
from types import FunctionType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from gridclear.errors import InputError
from gridclear.kernels.runtime.caching import may_be_cached
from gridclear.kernels.runtime.costs import seconds_to_compile, seconds_to_interpret
from gridclear.kernels.runtime.interpreter import interpret, with_ieee_constants
from gridclear.kernels.runtime.source import KERNELS, short_digest

if TYPE_CHECKING:
    from gridclear.kernels.runtime.compiler import CompiledKernel

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Calls = dict["Variant", tuple[Any, ...]]  # Variants, each with the arguments of one call.

# A job that was chosen for the interpreter is compiled after all once it has overrun this much.
_OVERRUN = 2.0


_job: ContextVar["Job[..., Any] | None"] = ContextVar("job", default=None)
_variants: dict[tuple[Any, ...], "Variant"] = {}


class Job(Generic[Arguments, Result]):
    """A function that will be called about `n_calls` times, each with a similar amount of work.

    Kernels that it calls are chosen for the work of all those calls. A job that is made while
    another runs is a part of it. A job can be called on any thread, or sent to a Dask worker, which
    makes the choice for itself because its cache may differ.
    """

    def __init__(self, function: Callable[Arguments, Result], n_calls: float) -> None:
        outer = _job.get()
        self._function = function
        self.n_calls: float = max(n_calls, 1) * (outer.n_calls if outer else 1)
        self.interpreted: set[str] = outer.interpreted if outer else set()
        self.postponed: Calls | None = outer.postponed if outer else None

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = _job.set(self)
        try:
            return self._function(*args, **kwargs)
        finally:
            _job.reset(token)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"interpreted": set()}


class Kernel:
    """A function that runs interpreted or compiled, whichever finishes the current job sooner."""

    def __init__(self, source: FunctionType) -> None:
        update_wrapper(self, source)
        self.source, self.interpreted = source, with_ieee_constants(source)
        KERNELS.append(source)

    def __call__(self, *args: Any) -> Any:
        return self.variant(args).run(args)

    def __reduce__(self) -> str:
        return self.source.__name__  # It is pickled by name, as a function is.

    def variant(self, args: tuple[Any, ...]) -> "Variant":
        """Return the variant of this kernel that takes these arguments."""
        key = (self, *map(_kind_of, args))
        return _variants.get(key) or _variants.setdefault(key, Variant(self, key[1:]))


def _kind_of(argument: Any) -> Any:
    """Return what can differ between variants: a named tuple's class, and what is None."""
    if getattr(argument, "_field_defaults", None):
        return tuple([field is not None for field in argument])
    return type(argument).__name__ if isinstance(argument, tuple | None) else None


class Variant:
    """One variant of a kernel, and what this process has done with it so far."""

    def __init__(self, kernel: Kernel, kinds: tuple[Any, ...]) -> None:
        self.kernel, self.family = kernel, str(kinds[0])  # A kernel's curve is its first argument.
        self.name = short_digest((kernel.source.__name__, kinds))
        self.code: CompiledKernel | None = None
        self.compile_seconds = seconds_to_compile(kernel.source.__name__, self.family)
        self.is_settled = threading.Event()  # It is clear while another process compiles this.
        self.is_settled.set()
        self._seconds_interpreted = 0.0

    def run(self, args: tuple[Any, ...]) -> Any:
        """Call the kernel in the way that suits the current job."""
        setting = compile_setting()
        if self.code is None and setting != "never":
            self._choose(args, must_compile=setting == "always")
        if self.code is not None and setting != "never":
            return self.code.dispatcher(*args)
        started = time.thread_time()  # This leaves out the wait for other threads.
        try:
            return interpret(self.kernel.interpreted, args)
        finally:
            self._seconds_interpreted += time.thread_time() - started

    def load(self, args: tuple[Any, ...]) -> bool:
        """Load the code from the cache. Return whether it was there."""
        self.is_settled.wait()
        if may_be_cached(self.kernel.source, self.name) and (code := self._new_code()).load(args):
            self.code = code
        return self.code is not None

    def compile(self, args: tuple[Any, ...]) -> None:
        """Compile the code, or load it if it is in the cache."""
        code = self._new_code()
        code.compile(args)
        self.code = code

    def _choose(self, args: tuple[Any, ...], must_compile: bool) -> None:
        """Load or compile the code, unless it is better to interpret this call."""
        job = _job.get()
        seconds = seconds_to_interpret(self.kernel.source.__name__, args)
        limit = self.compile_seconds
        if job is not None and self.name in job.interpreted:
            limit *= _OVERRUN
        elif self.load(args):
            return
        elif job is not None:
            seconds *= job.n_calls

        if not must_compile and self._seconds_interpreted + seconds <= limit:
            if job is not None:
                job.interpreted.add(self.name)
        elif job is not None and job.postponed is not None:
            job.postponed[self] = args
        else:
            self.compile(args)

    def _new_code(self) -> "CompiledKernel":
        """Return the holder of this variant's machine code. Only this imports Numba."""
        from gridclear.kernels.runtime.compiler import compiled_kernel  # Numba is slow to import.

        return compiled_kernel(self.kernel.source, self.name)


def variants_to_compile(rehearse: Callable[[], object], n_calls: float) -> Calls:
    """Run a small likeness of a job, and return what a job `n_calls` times as large would compile.

    Nothing is compiled here. What is in the cache is loaded, and the rest is interpreted.
    """
    job = Job(rehearse, n_calls)
    job.postponed = {}
    job()
    return job.postponed


def calls_in_job() -> float:
    """Return how many calls like the current one its job will make."""
    job = _job.get()
    return job.n_calls if job else 1.0


def compile_setting() -> str:
    """Return the value of GRIDCLEAR_COMPILE, which is empty if the choice is ours."""
    setting = os.environ.get("GRIDCLEAR_COMPILE", "")
    if setting not in ("", "always", "never"):
        raise InputError(
            f"GRIDCLEAR_COMPILE is {setting!r}. Set it to always or never, or unset it to let "
            "gridclear choose."
        )
    return setting
