"""What a kernel is made of: the helpers that it calls, and a digest of all their code."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

KERNELS_FOLDER = Path(__file__).resolve().parent.parent


class Inlining(Enum):
    """Which compiler, if either, must merge a helper into its callers."""

    NONE = auto()
    LLVM = auto()
    NUMBA = auto()


class Helper(NamedTuple):
    """A function that kernels call, as it was written."""

    source: Any  # A function, which mypy would take for a method.
    inlining: Inlining


Function = Callable[..., Any]


def call_back(callback: Any, *args: Any) -> bool:
    """Call a function that a kernel was given. In compiled code it is the address of one."""
    return bool(callback(*args))


KERNELS: list[FunctionType] = []  # The source of each kernel that has been imported.
# Each function that kernels may call. One from `by_type` has the function for each class instead.
HELPERS: dict[Function, Helper | Mapping[type, Function]] = {}


def helpers_of(kernel: FunctionType) -> list[Function]:
    """Return every helper that a kernel can reach, in an order that depends only on its code."""
    found: dict[Function, None] = {}
    pending = [value for _, value in _references(kernel)]
    while pending:
        value = pending.pop()
        if isinstance(value, FunctionType) and value in HELPERS and value not in found:
            found[value] = None
            pending += [value for _, value in _references_of_helper(value)]
    return list(found)


@cache
def code_digest(kernel: FunctionType) -> str:
    """Return a digest of the bytecode and the constants that a kernel and its helpers use.

    Comments, docstrings, line ends, the path of the installation and other kernels do not count.
    """
    helpers = helpers_of(kernel)

    def describe(value: Any) -> Any:
        """Return a stand-in for a value that is the same in every process."""
        if isinstance(value, FunctionType) and value in HELPERS:
            return helpers.index(value)
        if isinstance(value, type) and issubclass(value, tuple):
            return value.__module__, value.__name__, getattr(value, "_fields", ())
        # The repr of a function or a module holds an address or a path.
        return getattr(value, "__name__", None) or repr(value)

    parts = [_bytecode(kernel), [(name, describe(value)) for name, value in _references(kernel)]]
    for function in helpers:
        if isinstance(helper := HELPERS[function], Helper):
            parts += [helper.inlining.name, _bytecode(helper.source)]
        parts.append([(name, describe(value)) for name, value in _references_of_helper(function)])
    return short_digest(parts)


@cache
def source_digest() -> str:
    """Return a digest of the text of all kernels, which is the same on every operating system."""
    # Reading as text turns CRLF into LF, and sorting the texts avoids Windows's order of paths.
    return short_digest(sorted(path.read_text("utf-8") for path in KERNELS_FOLDER.rglob("*.py")))


def short_digest(value: object) -> str:
    """Return twelve hexadecimal digits that stand for the repr of a value."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _bytecode(function: FunctionType) -> Any:
    """Return the parts of a function that decide what it computes, without its docstring."""
    code = function.__code__
    constants = [None if value == function.__doc__ else value for value in code.co_consts]
    return code.co_argcount, code.co_code, code.co_names, constants


def _references_of_helper(function: Function) -> Iterator[tuple[str, Any]]:
    """Yield what a helper uses: its `_references`, or the functions that `by_type` chooses from."""
    if isinstance(helper := HELPERS[function], Helper):
        return _references(helper.source)
    return ((kind.__name__, chosen) for kind, chosen in helper.items())


def _references(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of everything outside a function that it may use."""
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, cell.cell_contents
    for name in filter(function.__globals__.__contains__, code.co_names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and value.__name__.startswith("gridclear."):
            members = vars(value)
            yield from ((member, members[member]) for member in code.co_names if member in members)
