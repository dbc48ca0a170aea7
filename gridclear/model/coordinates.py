"""Building axes from numbers, sequences or text such as `0:1:0.05`. Ranges are exact in decimal."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear import limits
from gridclear.errors import InputError, warn
from gridclear.model.checks import DOMAINS, Floats, check_domain, format_value, unmasked

AxisLike = str | ArrayLike | Iterable[float | str]

_FORMS = "Write values (0.2,0.5), a range with a step (0:1:0.05) or one with a count (0:1:n=101)."


def make_axis(name: str, spec: AxisLike) -> Floats:
    """Return an axis's checked coordinates: read-only, float64, ascending and without repeats."""
    values = check_domain(name, unmasked(expand_axis(name, spec)))
    if values.ndim > 1:
        raise InputError(f"{name} has shape {values.shape}. Give a flat list of values.")
    if values.size == 0:
        raise InputError(f"{name} is empty. {_FORMS}")
    axis = np.unique(values) + 0.0  # Adding zero turns −0 into 0.
    axis.flags.writeable = False
    return axis


def expand_axis(name: str, spec: Any) -> Any:
    """Return the values that text stands for, in the order written. Numbers pass through."""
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


def marked_down(prices: ArrayLike, markdowns: ArrayLike) -> Floats:
    """Return prices less a share of them, without the rounding error that 1 − 0.7 would add."""
    return np.round(np.asarray(prices, float) * (1 - np.asarray(markdowns, float)), 10)


def describe_axis(values: np.ndarray) -> str:
    """Return a short axis's values as text, or a long one's length and ends."""
    if len(values) <= 5:
        return ("; " if values.dtype == object else ", ").join(map(format_value, values))
    first, last = (values.min(), values.max()) if values.dtype.kind == "f" else values[[0, -1]]
    return f"{len(values):,} values from {format_value(first)} to {format_value(last)}"


def describe_axes(axes: Mapping[str, np.ndarray]) -> str:
    """Return one line that names and describes each axis."""
    return "; ".join(f"{name}: {describe_axis(values)}" for name, values in axes.items())


def _check_commas(name: str, text: str) -> None:
    """Raise or warn where a comma, which separates values, looks like part of a number: 1,200."""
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
    """Raise if an axis would have more values than the limit."""
    if length > limits.AXIS_LENGTH:
        raise InputError(
            f"{name} would have {Decimal(length):.3g} values, and the limit is "
            f"{limits.AXIS_LENGTH:,}. Use a larger step or fewer values."
        )


def _expand_part(name: str, text: str) -> Floats:
    """Return the values of one list item: a number, `start:stop:step` or `start:stop:n=count`."""
    fields = [field.strip() for field in text.split(":")]
    if len(fields) == 1:
        return np.array([float(_parse_decimal(name, text, text))])
    if len(fields) == 2:
        raise InputError(
            f"{name} range {text!r} needs three parts. Add a count, as in {text}:n=11, or a step."
        )
    if len(fields) != 3:
        raise InputError(f"{name} range {text!r} needs three parts. {_FORMS}")

    start, stop = (_parse_fraction(name, text, field) for field in fields[:2])
    if stop < start:
        raise InputError(f"{name} range {text!r} runs backward. Put the smaller end first.")
    key, is_count, count_text = fields[2].partition("=")
    if is_count:
        count = _parse_fraction(name, text, count_text)
        if key.strip().lower() != "n" or count.denominator != 1 or count < 1 + (stop > start):
            raise InputError(f"{name} range {text!r} has a bad count. Use n=2 or a larger integer.")
        length, step = int(count), (stop - start) / max(int(count) - 1, 1)
    else:
        step = _parse_fraction(name, text, fields[2])
        if step <= 0:
            raise InputError(f"{name} range {text!r} has step {fields[2]}. Use a step above 0.")
        length = (stop - start) // step + 1
    _check_length(f"{name} range {text!r}", length)
    return _progression(start, step, length)


def _progression(start: Fraction, step: Fraction, length: int) -> Floats:
    """Return an arithmetic progression, with each term the float nearest to its exact value.

    Each term is one division of integers, so no rounding error builds up.
    """
    scale = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * scale), int(step * scale)
    if max(scale, abs(first) + stride * length) < 2**53:
        return (first + stride * np.arange(length)) / scale
    return np.fromiter(((first + stride * k) / scale for k in range(length)), float, length)


def _parse_decimal(name: str, text: str, field: str) -> Decimal:
    """Parse one `field` of the list item `text`. A share may be written as a percentage."""
    is_share = name in DOMAINS and DOMAINS[name].highest <= 1
    try:
        number = field.removesuffix("%") if is_share else field
        value = Decimal(number.replace("∞", "inf"))
        if field.endswith("%") and value.is_finite():
            return value.scaleb(-2)
        if not value.is_snan():
            return value
    except InvalidOperation:
        pass
    where = "" if field == text else f" in {text!r}"
    raise InputError(f"{name}: {field!r}{where} is not a number. {_FORMS}")


def _parse_fraction(name: str, text: str, field: str) -> Fraction:
    """Parse an end, step or count of the range `text` exactly. Raise unless it is finite."""
    value = _parse_decimal(name, text, field)
    if not value.is_finite() or abs(value.adjusted()) > 300:
        raise InputError(
            f"{name} range {text!r} holds {field}. Use finite numbers of ordinary size; "
            "to include inf, list it after the range (0:1:0.1,inf)."
        )
    return Fraction(value)
