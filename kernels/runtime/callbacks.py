"""Running a kernel that calls a user's function, which is interpreted or compiled along with it.

Compiled, the kernel takes the function's address. So its own code stays in the disk cache, and only
the user's function is compiled again in each process.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

from gridclear.errors import InputError
from gridclear.kernels.runtime.caching import may_be_cached
from gridclear.kernels.runtime.choice import Kernel, Variant, calls_in_job, compile_setting
from gridclear.kernels.runtime.costs import CALLBACK_COMPILE_SECONDS, seconds_to_interpret
from gridclear.kernels.runtime.interpreter import interpret

_ANY_ADDRESS = 1


class Callback:
    """A function for kernels to call, in both forms.

    `compile` takes a kernel's arguments, and returns the function's address or raises InputError.
    """

    def __init__(
        self, interpreted: Callable[..., bool], compile: Callable[[tuple[Any, ...]], int]
    ) -> None:
        self.interpreted, self._compile = interpreted, compile
        self._addresses: dict[str, int] = {}  # by the family of curves
        self._seconds_interpreted = 0.0
        self._error: InputError | None = None  # why it cannot be run compiled
        self._lock = threading.Lock()

    def run(self, kernel: Any, curve: Any, *rest: Any) -> tuple[Any, bool]:
        """Call a kernel whose second argument is this callback, in the way that suits the job.

        Return its result, and whether it was compiled.
        """
        assert isinstance(kernel, Kernel)
        args, setting = (curve, _ANY_ADDRESS, *rest), compile_setting()
        variant = kernel.variant(args)
        with self._lock:
            if setting != "never" and variant.family not in self._addresses:
                self._compile_if_it_pays(variant, args, must=setting == "always")
            address = self._addresses.get(variant.family)
        if setting == "never" or address is None:
            return self.interpret(kernel, curve, *rest), False
        if variant.code is None and not variant.load(args):
            variant.compile(args)
        return variant.run((curve, address, *rest)), True

    def reject_compiled(self, error: InputError) -> None:
        """Interpret small jobs from now on, and raise this error for large ones."""
        with self._lock:
            self._error, self._addresses = error, {}

    def _compile_if_it_pays(self, variant: Variant, args: tuple[Any, ...], must: bool) -> None:
        """Compile the callback, unless interpreting is quicker. Only a large job fails with it."""
        source = variant.kernel.source
        seconds = calls_in_job() * seconds_to_interpret(source.__name__, args)
        is_cached = variant.code is not None or may_be_cached(source, variant.name)
        limit = CALLBACK_COMPILE_SECONDS + (0.0 if is_cached else variant.compile_seconds)
        must |= seconds > CALLBACK_COMPILE_SECONDS + variant.compile_seconds
        if self._error is None and (must or self._seconds_interpreted + seconds > limit):
            try:
                self._addresses[variant.family] = self._compile(args)
            except InputError as error:
                self._error = error
        if must and self._error:
            raise self._error

    def interpret(self, kernel: Any, curve: Any, *rest: Any) -> Any:
        """Call a kernel and this callback as plain Python."""
        started = time.thread_time()
        try:
            return interpret(kernel.interpreted, (curve, self.interpreted, *rest))
        finally:
            self._seconds_interpreted += time.thread_time() - started
