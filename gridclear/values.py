"""Checks on the numbers that users supply."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear import limits
from gridclear.errors import InputError

Floats = NDArray[np.float64]


class Domain(NamedTuple):
    highest: float
    wanted: str
    lowest: float = 0.0


_PRICE = Domain(limits.MAGNITUDE, "a finite price of 0 or more")
_SHARE = Domain(1.0, "a share from 0 to 1")
DOMAINS = {
    "p1": _PRICE,
    "p2": _PRICE,
    "price": _PRICE,
    "valuation": _PRICE,
    "alpha": _SHARE,
    "theta": _SHARE,
    "beta": _SHARE,
    "quantile": _SHARE,
    "capacity": Domain(np.inf, "0 or more, or inf for no limit"),
    "quantity": Domain(limits.MAGNITUDE, "a finite quantity of 0 or more"),
    "parameter": Domain(limits.MAGNITUDE, "a finite number above 0", 1 / limits.MAGNITUDE),
    "threshold": Domain(100.0, "a percentage from 0 to 100"),
}


def show(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def as_floats(name: str, values: Any) -> Floats:
    """Real numbers as float64. A float32 0.3 becomes 0.3."""
    try:
        array = np.asarray(values)
        if values is None or array.dtype.kind in "bcmM":
            raise TypeError
        if array.dtype == np.float32:
            return _as_written(array)
        return np.asarray(array, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is {values!r:.80}. Give a number or a list of numbers.") from None


def _as_written(singles: NDArray[np.float32]) -> Floats:
    """The six-digit decimal that each float32 stands for, where there is one."""
    exact = singles.astype(np.float64)
    with np.errstate(all="ignore"):  # 0, NaN and infinity fail the test below, and stay
        scale = 10.0 ** np.maximum(5 - np.floor(np.log10(np.abs(exact))), 0)
        rounded = np.round(exact * scale) / scale
        return np.where(rounded.astype(np.float32) == singles, rounded, exact)


def outside_domain(name: str, values: Floats) -> NDArray[np.bool_]:
    return ~((values >= DOMAINS[name].lowest) & (values <= DOMAINS[name].highest))


def checked(name: str, values: ArrayLike) -> Floats:
    """The values as float64, once each is known to be in the domain of `name`."""
    array = as_floats(name, values)
    if array.size and outside_domain(name, np.array([array.min(), array.max()])).any():
        first = array[outside_domain(name, array)].flat[0]
        raise InputError(f"{name} = {show(first)} is out of range. Use {DOMAINS[name].wanted}.")
    return array


def single(name: str, value: ArrayLike) -> float:
    array = checked(name, value)
    if array.size != 1:
        raise InputError(f"{name} has {array.size} values. Give one number.")
    return array.item()


def positive(name: str, value: Any) -> float:
    """A parameter of a demand curve."""
    array = as_floats(name, value)
    if array.size != 1 or outside_domain("parameter", array).any():
        raise InputError(f"{name} = {value} is out of range. Use one finite number above 0.")
    return array.item()


def check_markdown(p1: float, p2: float) -> None:
    """For a single case, where `invalid` would be no answer."""
    if p2 >= p1:
        raise InputError(f"p2 = {show(p2)} is not below p1 = {show(p1)}. Lower p2 or raise p1.")
