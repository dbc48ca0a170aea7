"""Copying a user's function together with the globals and the other functions that it uses.

Numba takes globals as constants, and a cluster's workers may be unable to import the user's files.
So a job works on a copy, which neither a later edit nor another machine can change.
"""

import argparse
import builtins
import inspect
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from enum import Enum
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from gridclear.errors import InputError

_OBJECT = " (object)"
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(site.USER_SITE))


def plain_function(value: object) -> FunctionType | None:
    """Return the Python function that a value is, or that a Model or Numba's `njit` holds."""
    for inner in (value, getattr(value, "_function", None), getattr(value, "py_func", None)):
        if isinstance(inner, FunctionType):
            return inner
    return None


def self_contained(function: FunctionType) -> FunctionType:
    """Return a copy of a function that refers to none of the user's modules."""
    return copy_function(function, lambda value: value, lambda copy: copy)


def copy_function(
    function: FunctionType, convert: Callable[[Any], Any], wrap: Callable[[FunctionType], Any]
) -> Any:
    """Return a copy of a function, and of each function of the user's that it can reach.

    Each copy is passed through `wrap`, and every other outside value through `convert`.
    """
    copies: dict[object, Any] = {}

    def is_library(name: str | None, members: dict[str, Any]) -> bool:
        """Return whether a module is built in or installed, and not the function's package."""
        package = (name or "").partition(".")[0]
        if package == (function.__module__ or "").partition(".")[0]:
            return False
        origin = members.get("__file__") or getattr(members.get("__spec__"), "origin", None) or ""
        return package == "gridclear" or origin.startswith(
            ("built-in", "frozen", *_LIBRARY_FOLDERS)
        )

    def copy_value(value: Any, names: set[str]) -> Any:
        if isinstance(value, ModuleType) and not is_library(value.__name__, vars(value)):
            part = ModuleType(f"{value.__name__} (part)")  # No import can find it by this name.
            # A helper that an object is passed to may use any member.
            if value.__name__.endswith(_OBJECT):
                part.__name__, names = value.__name__, {n for n in vars(value) if n[:2] != "__"}
            members = sorted(names & vars(value).keys())
            vars(part).update({n: copy_value(vars(value)[n], names - {n}) for n in members})
            return part
        plain = plain_function(value)
        kind = value if isinstance(value, type) else type(value)
        module = sys.modules.get(kind.__module__)
        is_own = not is_library(kind.__module__, vars(module) if module else {})
        if plain is None and (is_own or isinstance(value, SimpleNamespace | argparse.Namespace)):
            return copy_object(value, kind, names)
        if plain is None or is_library(plain.__module__, plain.__globals__):
            return convert(value)
        return copies[plain] if plain in copies else copy_one(plain)

    def copy_object(value: Any, kind: type, names: set[str]) -> Any:
        """Return the data of one of the user's classes or objects, as a module.

        Pickling would not freeze a class, and Numba reads a module's members as constants.
        """
        members = {name: getattr(value, name) for name in dir(value) if not name.startswith("__")}
        methods = {name for name, member in members.items() if inspect.ismethod(member)}
        if names & methods or (value is not kind and callable(value)):
            raise InputError(
                f"The model {function.__name__} calls a method of the class {kind.__name__}, which "
                "cannot be copied for a job. Make that method a plain function."
            )
        if issubclass(kind, tuple | Enum):
            return convert(value)
        part = ModuleType(f"{kind.__name__}{_OBJECT}")
        vars(part).update(
            {n: copy_value(members[n], names) for n in sorted(members.keys() - methods)}
        )
        return part

    def copy_one(plain: FunctionType) -> Any:
        names = set(_names_in(plain.__code__))
        # Numba takes no keyword-only arguments, and a call by keyword works either way.
        code, defaults = plain.__code__, plain.__defaults__ or ()
        keywords = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
        if defaults or plain.__kwdefaults__:
            defaults += tuple((plain.__kwdefaults__ or {}).get(name) for name in keywords)
        file = getattr(plain, "source_file", code.co_filename)
        code = code.replace(
            co_filename=file,
            co_argcount=code.co_argcount + len(keywords),
            co_kwonlyargcount=0,
            co_posonlyargcount=0,
        )
        own: dict[str, Any] = {"__builtins__": builtins, "__name__": "__model__"}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, own, plain.__name__, tuple(map(convert, defaults)) or None, cells)
        vars(copy)["source_file"] = file  # cloudpickle drops it from the code, and errors need it.
        copies[plain] = wrap(copy)
        for name in sorted(names & plain.__globals__.keys()):
            own[name] = copy_value(plain.__globals__[name], names)
        for cell, original in zip(cells, plain.__closure__ or (), strict=True):
            cell.cell_contents = copy_value(original.cell_contents, names)
        return copies[plain]

    return copy_one(function)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that some code, or any function within it, may use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
