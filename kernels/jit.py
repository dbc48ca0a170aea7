"""The decorators that mark a function as a kernel, or as a helper that kernels call.

They compile nothing. The `runtime` package decides how a kernel runs when it is called.
"""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeVar, cast

from gridclear.kernels.runtime.choice import Kernel
from gridclear.kernels.runtime.interpreter import with_ieee_constants
from gridclear.kernels.runtime.source import HELPERS, Helper, Inlining

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Mark an entry point, which Python calls. Compiled, it releases the GIL."""
    return cast(Function, Kernel(cast(FunctionType, function)))


def inline(function: Function) -> Function:
    """Mark a helper that LLVM merges into its caller, so that the caller's loop can vectorise."""
    return _helper(function, Inlining.LLVM)


def inline_ir(function: Function) -> Function:
    """Mark a helper that Numba copies into its caller before it generates any code.

    LLVM optimises a function again for each level of calls above it. This saves one level above a
    large routine, but is slower than `inline` for a helper that is called from many places.
    """
    return _helper(function, Inlining.NUMBA)


def routine(function: Function) -> Function:
    """Mark a helper that is compiled as a function of its own."""
    return _helper(function, Inlining.NONE)


def as_routine(entry_point: Function) -> Function:
    """Return a kernel as a helper, so that another kernel can call it."""
    return cast(Function, routine(cast(Kernel, entry_point).source))


def by_type(helpers: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Return a helper that calls one of these, chosen by the class of its first argument.

    Compiled code makes the choice while it compiles, so the other helpers cost it nothing.
    """

    def dispatch(*args: Any) -> Any:
        return helpers[type(args[0])](*args)

    HELPERS[dispatch] = helpers
    return dispatch


def _helper(function: Function, inlining: Inlining) -> Function:
    """Register a helper for the compiler, and return the form of it that the interpreter runs."""
    source = cast(FunctionType, function)
    interpreted = with_ieee_constants(source)
    HELPERS[interpreted] = Helper(source, inlining)
    return cast(Function, interpreted)
