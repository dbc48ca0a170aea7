"""The numbers that a user's model computes with when it is interpreted.

They must act as they do in compiled code. Python's floats raise an error where that gives infinity
or NaN, and NumPy's compare to give booleans for which True + True is True.
"""

import math
import operator
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np


class IeeeFloat(float):
    """A Python float whose arithmetic never raises an error, and never gives a complex number."""

    __slots__ = ()


def as_ieee(value: Any) -> Any:
    """Return a float, or the floats and literals in a tuple or in code, as IeeeFloat."""
    if isinstance(value, float):
        return IeeeFloat(value)
    if isinstance(value, CodeType):
        return value.replace(co_consts=as_ieee(value.co_consts))
    return tuple.__new__(type(value), map(as_ieee, value)) if isinstance(value, tuple) else value


def _without_errors(plain: Callable[..., Any], fallback: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that calls `plain`, or where that fails its counterpart in NumPy."""

    def call(*numbers: Any) -> Any:
        try:
            result = plain(*numbers)
        except (ArithmeticError, ValueError):
            result = 1j
        return as_ieee(fallback(*map(np.float64, numbers)) if type(result) is complex else result)

    return call


def _add_operators() -> None:
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "neg", "pos", "abs"):
        function, method = getattr(operator, name), f"__{name}__"
        setattr(IeeeFloat, method, _without_errors(getattr(float, method), function))
        if reflected := getattr(float, f"__r{name}__", None):
            swapped = _without_errors(reflected, lambda a, b, f=function: f(b, a))
            setattr(IeeeFloat, f"__r{name}__", swapped)


def _log(x: float, base: float = math.e) -> float:
    return float(np.log(x) / np.log(base))


_add_operators()

# These are the functions of `math` that raise an error where compiled code gives infinity or NaN.
_RAISING = ("exp", "expm1", "log10", "log1p", "log2", "sqrt", "pow", "cosh", "sinh")
IEEE_MATH = {name: _without_errors(getattr(math, name), getattr(np, name)) for name in _RAISING}
IEEE_MATH["log"] = _without_errors(math.log, _log)
