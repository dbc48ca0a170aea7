"""Running a kernel as plain Python, with the arithmetic of compiled code.

Kernels divide by zero on purpose, and rely on the infinity or NaN that results. Python's floats
raise an error there, so every float in an interpreted kernel is a NumPy float.
"""

from collections.abc import Callable
from functools import update_wrapper
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np


def with_ieee_constants(function: FunctionType) -> Callable[..., Any]:
    """Return a copy of a function whose float literals are NumPy floats."""
    code = function.__code__.replace(co_consts=_to_numpy(function.__code__.co_consts))
    copy = FunctionType(code, function.__globals__, closure=function.__closure__)
    return update_wrapper(copy, function)


def interpret(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Call a function from `with_ieee_constants`, and return what its compiled form would."""
    with np.errstate(all="ignore"):
        return _to_python(function(*_to_numpy(args)))


def _to_numpy(value: Any) -> Any:
    """Return an argument or a constant with NumPy floats, and records that have attributes."""
    if isinstance(value, float):
        return np.float64(value)
    if isinstance(value, tuple):
        return tuple.__new__(
            type(value), map(_to_numpy, value)
        )  # This keeps a named tuple's class.
    if isinstance(value, np.ndarray) and (fields := value.dtype.names):
        # Numba reads a record's fields as attributes. So does np.record, but 50 times as slowly.
        return [SimpleNamespace(**{name: record[name] for name in fields}) for record in value]
    return value


def _to_python(value: Any) -> Any:
    """Return a result with Python's own numbers in it, as compiled code gives them."""
    if isinstance(value, tuple):
        return tuple(map(_to_python, value))
    return value.item() if isinstance(value, np.generic) else value
