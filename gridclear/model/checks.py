"""Converting and checking the numbers that users supply. A *domain* is a range of valid values."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear import limits
from gridclear.errors import InputError
from gridclear.model.axes import AXES, PRICE_DOMAIN, SHARE_DOMAIN, Domain

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]

DOMAINS = {name: axis.domain for name, axis in AXES.items() if axis.domain} | {
    "price": PRICE_DOMAIN,
    "valuation": PRICE_DOMAIN,
    "beta": SHARE_DOMAIN,
    "release": Domain(np.inf, "a number of units, 0 or more, or inf for everything"),
    "markdown": Domain(1.0, "a share of the price from 0 to 1, or a percentage such as 20%"),
    "quantile": SHARE_DOMAIN,
    "quantity": Domain(limits.MAGNITUDE, "a finite quantity of 0 or more"),
    "net quantity": Domain(limits.MAGNITUDE, "a finite number", -limits.MAGNITUDE),
    "net amount": Domain(limits.MAGNITUDE, "a finite amount", -limits.MAGNITUDE),
    "parameter": Domain(limits.MAGNITUDE, "a finite number above 0", 1 / limits.MAGNITUDE),
    "threshold": Domain(100.0, "a percentage from 0 to 100"),
}
_ANY_NUMBER = Domain(np.inf, "a number", -np.inf)


def parameter_label(name: str) -> str:
    """Return the name under which to check a model's parameter, which may be any number."""
    return name if name in AXES else f"the parameter {name}"


def format_value(value: object) -> str:
    """Return the shortest text that reads back as the same float, or any other label as it is."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return str(value)


def as_floats(name: str, values: Any) -> Floats:
    """Return real numbers as float64, or raise. A float32 0.3 becomes 0.3, not 0.30000001."""
    if has_mask(values):
        raise InputError(f"{name} has masked values. Leave those cases out, or fill them.")
    try:
        is_objects = getattr(values, "dtype", None) == np.dtype(object) and np.ndim(values) == 1
        is_sequence = is_objects or isinstance(values, list | tuple)
        # NumPy would widen a float32 among other numbers in binary, so each is converted alone.
        if is_sequence and {np.float16, np.float32} & set(map(type, values)):
            values = [as_floats(name, value) for value in values]
        array = np.asarray(values)
        if values is None or array.dtype.kind in "bcmM":
            raise TypeError
        if array.dtype in (np.float16, np.float32):
            return _widen_as_decimal(array)
        return np.asarray(array, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is {values!r:.80}. Give a number or a list of numbers.") from None


def _widen_as_decimal(narrow: NDArray[np.floating]) -> Floats:
    """Widen float16 or float32 values to the short decimals that they stand for, where they do."""
    written = exact = narrow.astype(np.float64)
    precision = np.finfo(narrow.dtype).precision
    with np.errstate(all="ignore"):  # 0, NaN and infinity fail the test below, and are kept.
        leading = np.floor(np.log10(np.abs(exact)))
        for digits in (precision + 1, precision):
            scale = 10.0 ** np.maximum(digits - 1 - leading, 0)
            rounded = np.round(exact * scale) / scale
            written = np.where(rounded.astype(narrow.dtype) == narrow, rounded, written)
    return written


def has_mask(values: object) -> bool:
    """Return whether this is a masked array with at least one masked value."""
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def unmasked(values: Any) -> Any:
    """Return a flat masked array without its masked values, or anything else unchanged.

    It is for the values of an axis or a selection, where a missing one can simply be left out.
    """
    return values.compressed() if has_mask(values) and values.ndim == 1 else values


def is_series(value: object) -> bool:
    """Return whether this is a pandas Series, without importing pandas."""
    pandas = sys.modules.get("pandas")  # It is slow to import, and a Series implies it is loaded.
    return pandas is not None and isinstance(value, pandas.Series)


def align_series(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs with every Series in the order of the first, as pandas would pair them."""
    series = {name: value for name, value in inputs.items() if is_series(value)}
    first = next(iter(series), "")
    aligned = dict(inputs)
    for name, value in series.items():
        index = series[first].index
        if index.nlevels > 1 and None not in index.names and {*index.names} == {*value.index.names}:
            value = aligned[name] = value.reorder_levels(index.names)
        if value.index.equals(index):
            continue
        is_unique = index.is_unique and value.index.is_unique
        if not is_unique or len(value) != len(index) or not index.isin(value.index).all():
            problem = "different labels"
        elif any(np.ndim(inputs[key]) for key in inputs.keys() - series.keys()):
            problem = "their labels in different orders, and an array could follow either"
        else:
            aligned[name] = value.reindex(index)
            continue
        raise InputError(
            f"The Series {first} and {name} have {problem}. Align them, or pair them by position "
            "with .to_numpy()."
        )
    return aligned


def outside_domain(name: str, values: Floats) -> NDArray[np.bool_]:
    """Return which values are NaN or outside the domain of `name`."""
    domain = DOMAINS.get(name, _ANY_NUMBER)
    return ~((values >= domain.lowest) & (values <= domain.highest))


def check_domain(name: str, values: ArrayLike) -> Floats:
    """Return the values as float64, or raise if one is outside the domain of `name`."""
    array = as_floats(name, values)
    if array.size and outside_domain(name, np.array([array.min(), array.max()])).any():
        first = array[outside_domain(name, array)].flat[0]
        wanted = DOMAINS.get(name, _ANY_NUMBER).wanted
        raise InputError(f"{name} = {format_value(first)} is out of range. Use {wanted}.")
    return array


def single_value(name: str, value: ArrayLike) -> float:
    """Return one number in the domain of `name`, or raise."""
    array = check_domain(name, value)
    if array.size != 1:
        raise InputError(f"{name} has {array.size} values. Give one number.")
    return array.item()


def positive_parameter(name: str, value: object) -> float:
    """Return a demand curve's parameter as a float. Raise unless it is one positive number."""
    array = as_floats(name, value)
    if array.size != 1 or outside_domain("parameter", array).any():
        raise InputError(f"{name} = {value} is out of range. Use one finite number above 0.")
    return array.item()


def without_none(**optional: Any) -> dict[str, Any]:
    """Return the keyword arguments that are not None."""
    return {name: value for name, value in optional.items() if value is not None}


def check_markdown(p1: float, p2: float) -> None:
    """Raise unless p2 < p1. A grid marks such cells invalid, but a single case needs an answer."""
    if p2 >= p1:
        raise InputError(
            f"p2 = {format_value(p2)} is not below p1 = {format_value(p1)}. Lower p2 or raise p1."
        )
