"""Compiling a kernel with Numba. This is the one place where the compiler's flags are set."""

import inspect
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba.extending import lower_builtin, overload_method, type_callable

from gridclear.kernels.runtime.caching import CacheEntry
from gridclear.kernels.runtime.notice import note_compilation
from gridclear.kernels.runtime.source import (
    HELPERS,
    Function,
    Helper,
    Inlining,
    call_back,
    code_digest,
    helpers_of,
)

# There is no fastmath: plain IEEE arithmetic gives the same bits in the interpreter, in scalar and
# vector loops, and on every processor. Kernels never allocate, so reference counting is off.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_lock = threading.RLock()
_kernels: dict[str, "CompiledKernel"] = {}
_call_helpers: dict[Any, Function] = {}  # what calling a named tuple of each Numba type does


class CompiledKernel:
    """The machine code of one variant of a kernel. `dispatcher` is Numba's function to call."""

    def __init__(self, source: FunctionType, variant: str) -> None:
        self._source, self._variant = source, variant
        with _compiler_on():
            self.dispatcher = numba.njit(nogil=True, **_FLAGS)(_for_numba(source))
        # The dispatcher calls `compile` whenever it meets new types of arguments.
        self._compile_afresh, self.dispatcher.compile = self.dispatcher.compile, self._compile

    def load(self, args: tuple[Any, ...]) -> bool:
        """Load the code for these arguments from the cache. Return whether it was there."""
        with _compiler_on():
            return self._load(_signature(args))

    def compile(self, args: tuple[Any, ...]) -> None:
        """Compile the code for these arguments and cache it, unless it can be loaded."""
        self._compile(_signature(args))

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        """Load or compile the code for these argument types, in place of Numba's own method."""
        with _compiler_on():
            if not self._load(signature):
                note_compilation()
                for helper in helpers_of(self._source):
                    _register(helper)
                self._compile_afresh(signature)
                self._entry(signature).save_from(self.dispatcher)
            return self._compile_afresh(signature)  # By now this only looks the code up.

    def _load(self, signature: tuple[Any, ...]) -> bool:
        is_loaded = signature in self.dispatcher.signatures
        return is_loaded or self._entry(signature).load_into(self.dispatcher)

    def _entry(self, signature: tuple[Any, ...]) -> CacheEntry:
        return CacheEntry(self._source, self._variant, signature, _FLAGS)


def compiled_kernel(source: FunctionType, variant: str) -> CompiledKernel:
    """Return a variant's one CompiledKernel, so that two threads never both compile it."""
    with _lock:
        if variant not in _kernels:
            _kernels[variant] = CompiledKernel(source, variant)
        return _kernels[variant]


def user_function(function: FunctionType) -> Any:
    """Return Numba's function for one of a user's, which may allocate, unlike our own."""
    with _compiler_on():
        flags = {"error_model": "numpy", "boundscheck": True, "no_cpython_wrapper": True}
        return numba.njit(forceinline=True, **flags)(function)


def compile_callback(
    source: Any, example: tuple[Any, ...], callables: Iterable[tuple[Any, ...]], call: Function
) -> Any:
    """Compile a function for `call_back`, which returns False in place of raising an error.

    It takes arguments like the `example`. It may call named tuples like the `callables`, each with
    one number, and that calls the helper `call` with both.
    """
    with _compiler_on():
        for helper in (*helpers_of(source), call, *helpers_of(HELPERS[call].source)):  # type: ignore[union-attr]
            _register(helper)
        for each in callables:
            _make_callable(numba.typeof(each), call)
        # Checking its own indices would keep the loop from vectorising.
        inner = numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True)(source)

        def guarded(first: Any, second: Any, start: int, stop: int) -> bool:
            try:
                return inner(first, second, start, stop)
            except Exception:
                return False

        return numba.cfunc(numba.boolean(*_signature(example)), error_model="numpy")(guarded)


@cache
def _make_callable(kind: Any, call: Function) -> None:
    """Teach Numba to call a named tuple of this type."""
    _call_helpers[kind] = call

    @lower_builtin(kind, kind, numba.types.Number)
    def lower_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_function(call, signature)(builder, args)


# Numba compares the signatures of these two functions, so neither can have annotations.
@overload_method(numba.types.NamedTuple, "__call__")
def _type_tuple_call(self, number):  # type: ignore[no-untyped-def]
    if (call := _call_helpers.get(self)) and isinstance(number, numba.types.Number):
        return lambda self, number: call(self, number)
    return None


@type_callable(call_back)
def _type_call_back(context: Any) -> Function:
    return lambda address, first, second, start, stop: numba.boolean


@lower_builtin(call_back, numba.types.VarArg(numba.types.Any))
def _lower_call_back(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, *rest = args
    kind = ir.FunctionType(context.get_value_type(numba.boolean), [value.type for value in rest])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), rest)


def _signature(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return Numba's types for the arguments of a call."""
    return tuple(map(numba.typeof, args))


@contextmanager
def _compiler_on() -> Iterator[None]:
    """Hold the lock, and ignore NUMBA_DISABLE_JIT: only GRIDCLEAR_COMPILE turns compiling off."""
    with _lock:
        was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = was_disabled


@cache
def _register(function: Function) -> None:
    """Teach Numba to call a helper, which it then compiles once for each set of argument types.

    Numba's simpler ways compile a helper several times: `register_jitable` for each set of flags
    among its callers, and `njit` for each integer literal that is passed to it.
    """
    helper = HELPERS[function]

    def callee(arg_types: tuple[Any, ...]) -> Any:
        """Return the type of the function to call, which `by_type` picks by the first argument."""
        chosen = function if isinstance(helper, Helper) else helper[arg_types[0].instance_class]
        return numba.typeof(_dispatcher(chosen))

    @type_callable(function)
    def type_call(context: Any) -> Function:
        def signature(*arg_types: Any) -> Any:
            return callee(arg_types).get_call_type(context, arg_types, {})

        signature.pysig = inspect.signature(_any_helper(function).source)  # type: ignore[attr-defined]
        return signature

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def lower_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_function(callee(signature.args), signature)(builder, args)


def _any_helper(function: Function) -> Helper:
    """Return a helper or, for one from `by_type`, any of its choices, whose parameters agree."""
    helper = HELPERS[function]
    return helper if isinstance(helper, Helper) else _any_helper(next(iter(helper.values())))


@cache
def _dispatcher(function: Function) -> Any:
    """Return Numba's function for a helper. It has no wrapper, since Python never calls it."""
    source, inlining = _any_helper(function)
    return numba.njit(
        inline="always" if inlining is Inlining.NUMBA else "never",
        forceinline=inlining is Inlining.LLVM,
        no_cpython_wrapper=True,
        **_FLAGS,
    )(_for_numba(source))


def _for_numba(source: FunctionType) -> FunctionType:
    """Return the copy of a function that Numba compiles."""
    # Numba copies a helper into its caller only if the caller's global name is a dispatcher.
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        helper = HELPERS.get(value) if isinstance(value := names.get(name), FunctionType) else None
        if isinstance(helper, Helper) and helper.inlining is Inlining.NUMBA:
            names[name] = _dispatcher(value)
    copy = FunctionType(source.__code__, names, closure=source.__closure__)
    # Machine code is named after the function and a counter. Without the digest, two closures that
    # different processes compiled and cached could be linked as if they were the same.
    copy.__qualname__ = f"{source.__name__}_{code_digest(source)}"
    return copy
