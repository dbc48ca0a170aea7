"""Axes from numbers, sequences or text. Ranges are exact in decimal."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear import limits
from gridclear.core.checks import DOMAINS, Floats, check_domain, format_value, unmasked
from gridclear.errors import InputError, warn

AxisLike = str | ArrayLike | Iterable[float | str]

_FORMS = "Write values (0.2,0.5), a range with a step (0:1:0.05) or one with a count (0:1:n=101)."


def make_axis(name: str, spec: AxisLike) -> Floats:
    """Read-only coordinates: float64, ascending, without duplicates."""
    values = check_domain(name, unmasked(expand_axis(name, spec)))
    if values.ndim > 1:
        raise InputError(f"{name} has shape {values.shape}. Give a flat list of values.")
    if values.size == 0:
        raise InputError(f"{name} is empty. {_FORMS}")
    axis = np.unique(values) + 0.0  # the sum turns −0 into 0
    axis.flags.writeable = False
    return axis


def expand_axis(name: str, spec: Any) -> Any:
    """The values that text stands for, in the order written. Numbers pass through."""
    if isinstance(spec, str):
        _check_commas(name, spec)
        spec = [part for part in spec.split(",") if part.strip()]
    elif isinstance(spec, set | frozenset):
        spec = list(spec)
    if hasattr(spec, "__len__") and getattr(spec, "ndim", None) != 0:
        _check_length(name, len(spec))
    if not isinstance(spec, list | tuple) or not any(isinstance(part, str) for part in spec):
        return spec
    parts, length = [], 0
    for part in spec:
        parts.append(_expand_part(name, str(part).strip()))
        length += len(parts[-1])
        _check_length(name, length)
    return np.concatenate(parts)


def describe_axis(values: NDArray[Any]) -> str:
    if len(values) <= 5:
        return ("; " if values.dtype == object else ", ").join(map(format_value, values))
    first, last = (values.min(), values.max()) if values.dtype.kind == "f" else values[[0, -1]]
    return f"{len(values):,} values from {format_value(first)} to {format_value(last)}"


def describe_axes(axes: Mapping[str, NDArray[Any]]) -> str:
    return "; ".join(f"{name}: {describe_axis(values)}" for name, values in axes.items())


def _check_commas(name: str, text: str) -> None:
    """Commas part the values, so 1,200 is two of them."""
    for found in re.finditer(r"(?<![\d.])(?=((\d{1,3}),(\d{2,3}))(?![\deE]))", text):
        both, first, second = found.groups()
        reading = f"{name}: {both} is read as the two values {int(first)} and {int(second)}."
        remedy = "Write numbers without separators, as in 1200 or 0.05"
        if second.startswith("0"):
            raise InputError(f"{reading} {remedy}.")
        is_amount = name not in DOMAINS or DOMAINS[name].highest > 1000
        if is_amount and len(second) == 3 and 0 < 5 * int(first) < int(second):
            warn(f"{reading} {remedy}; if you mean both, put a space after the comma.")


def _check_length(name: str, length: int) -> None:
    if length > limits.AXIS_LENGTH:
        raise InputError(
            f"{name} would have {Decimal(length):.3g} values, and the limit is "
            f"{limits.AXIS_LENGTH:,}. Use a larger step or fewer values."
        )


def _expand_part(name: str, text: str) -> Floats:
    fields = [field.strip() for field in text.split(":")]
    if len(fields) == 1:
        return np.array([float(_decimal(name, text, text))])
    if len(fields) != 3:
        raise InputError(f"{name} range {text!r} needs three parts. {_FORMS}")

    start, stop = (_exact(name, text, field) for field in fields[:2])
    if stop < start:
        raise InputError(f"{name} range {text!r} runs backward. Put the smaller end first.")
    key, is_count, count_text = fields[2].partition("=")
    if is_count:
        count = _exact(name, text, count_text)
        if key.strip().lower() != "n" or count.denominator != 1 or count < 1 + (stop > start):
            raise InputError(f"{name} range {text!r} has a bad count. Use n=2 or a larger integer.")
        length, step = int(count), (stop - start) / max(int(count) - 1, 1)
    else:
        step = _exact(name, text, fields[2])
        if step <= 0:
            raise InputError(f"{name} range {text!r} has step {fields[2]}. Use a step above 0.")
        length = (stop - start) // step + 1
    _check_length(f"{name} range {text!r}", length)
    return _progression(start, step, length)


def _progression(start: Fraction, step: Fraction, length: int) -> Floats:
    """Each term is one division of integers, so it is the float nearest to the exact value."""
    scale = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * scale), int(step * scale)
    if max(scale, abs(first) + stride * length) < 2**53:
        return (first + stride * np.arange(length)) / scale
    return np.fromiter(((first + stride * k) / scale for k in range(length)), float, length)


def _is_share(name: str) -> bool:
    return name in DOMAINS and DOMAINS[name].highest <= 1


def _decimal(name: str, text: str, field: str) -> Decimal:
    try:
        value = Decimal(field.replace("∞", "inf").removesuffix("%" * _is_share(name)))
        if field.endswith("%") and value.is_finite():
            return value.scaleb(-2)
        if not value.is_snan():
            return value
    except InvalidOperation:
        pass
    where = "" if field == text else f" in {text!r}"
    raise InputError(f"{name}: {field!r}{where} is not a number. {_FORMS}")


def _exact(name: str, text: str, field: str) -> Fraction:
    value = _decimal(name, text, field)
    if not value.is_finite() or abs(value.adjusted()) > 300:
        raise InputError(
            f"{name} range {text!r} holds {field}. Use finite numbers of ordinary size; "
            "to include inf, list it after the range (0:1:0.1,inf)."
        )
    return Fraction(value)
