"""Selecting by coordinate value, in spite of rounding and without snapping."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridclear.core.axes import describe_axis, expand_axis
from gridclear.core.checks import Floats, as_floats, format_value, unmasked
from gridclear.core.variables import canonical_name
from gridclear.errors import InputError, unknown_name_error

if TYPE_CHECKING:
    import xarray as xr

Labelled = TypeVar("Labelled", "xr.Dataset", "xr.DataArray")
Positions = NDArray[np.intp]  # zero-dimensional where one value was asked for

_RELATIVE = 1e-11


def select(cube: Labelled, /, **choices: Any) -> Labelled:
    """A part of a cube, chosen by coordinate values, which match to within rounding.

    Parameters
    ----------
    cube : Dataset or DataArray
    **choices
        For each axis a number, which drops the dimension; a list; a slice, with both ends; or
        text such as "0.2,0.5" or "0.2:0.5". An absent value is refused, and its neighbours named.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> dict(gridclear.select(gridclear.sweep(grid), p1=0.1 + 0.2, alpha="0.2:0.5").sizes)
    {'p2': 18, 'alpha': 2, 'capacity': 10}
    """
    if not hasattr(cube, "coords"):
        raise InputError(
            f"select takes a Dataset, not {cube!r:.60}. Call open_cube or sweep first."
        )
    axes = {
        str(name): np.atleast_1d(coord.values)
        for name, coord in cube.coords.items()
        if coord.dims in ((), (name,))
    }
    indexers: dict[str, Any] = {}
    for name, found in locate_all(axes, choices).items():
        if name in cube.dims:
            indexers[name] = int(found) if found.ndim == 0 else as_indexer(found)
    return cube.isel(indexers)


def as_indexer(positions: Positions) -> slice | Positions:
    """A slice where the positions ascend evenly, since slices copy nothing."""
    if len(positions) and positions[-1] - positions[0] + 1 == len(positions):
        return slice(int(positions[0]), int(positions[-1]) + 1)
    if len(steps := np.diff(positions)) and steps.min() == steps.max() > 0:
        return slice(int(positions[0]), int(positions[-1]) + 1, int(steps[0]))
    return positions


def locate_all(axes: Mapping[str, Any], choices: Mapping[str, Any]) -> dict[str, Positions]:
    """Ascending positions along each axis that has a choice."""
    found: dict[str, Positions] = {}
    for written, choice in choices.items():
        name = written if written in axes else canonical_name(written)
        if name not in axes:
            raise unknown_name_error("axis", written, axes)
        if name in found:
            raise InputError(f"{name} is selected twice. Keep one choice.")
        axis = axes[name]
        if len(axis) == 0:
            raise InputError(f"The slice has no values of {name}. Widen it.")
        is_identifier = axis.dtype.kind in "iu" and re.fullmatch(r"[\d\s,\[\]]+", str(choice))
        at = (_locate if is_numeric(axis) and not is_identifier else _locate_labels)(
            name, axis, choice
        )
        matches = np.flatnonzero(np.isin(axis, axis[at]))  # a label may stand more than once
        found[name] = at if len(matches) == 1 and at.ndim == 0 else matches
    return found


def is_numeric(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "fiu"


def _locate_labels(name: str, axis: NDArray[Any], choice: Any) -> Positions:
    """Text, dates and identifiers, which match exactly."""
    labels = list(map(str, axis))
    if isinstance(choice, slice):
        raise InputError(f"{name} has labels, not a range. List those that you want.")
    if isinstance(choice, str) and choice not in labels and "," in choice:
        choice = _split_labels(choice, labels)
    is_one = np.ndim(choice) == 0
    wanted = [choice] if is_one else list(choice)
    if axis.dtype.kind in "Mm":
        with suppress(TypeError, ValueError):
            wanted = list(np.array(wanted, axis.dtype))
    wanted = list(map(str, wanted))
    if not wanted:
        raise InputError(f"The choice for {name} is empty. Its values are {describe_axis(axis)}.")
    for label in wanted:
        if label not in labels:
            raise unknown_name_error(name, label, labels)
    positions = np.array([labels.index(label) for label in wanted])
    return positions.reshape(()) if is_one else positions


def _split_labels(text: str, labels: list[str]) -> list[str]:
    """A list whose labels may hold commas themselves. The longest label that fits is taken."""
    parts, found = text.split(","), []
    while parts:
        fitting = (n for n in range(len(parts), 0, -1) if ",".join(parts[:n]).strip() in labels)
        n = next(fitting, len(parts))
        found.append(",".join(parts[:n]).strip())
        parts = parts[n:]
    return found


def match_tolerance(axis: Floats, values: Any) -> Any:
    """How far from a coordinate a value may be and still mean it."""
    sizes = np.abs(axis[np.isfinite(axis) & (axis != 0)])
    near_zero = sizes.min() if len(sizes) else 1.0  # 0.1 + 0.2 − 0.3 means 0
    return np.where(np.isfinite(values), _RELATIVE * np.maximum(np.abs(values), near_zero), 0.0)


def _as_held(values: Floats, axis: NDArray[Any]) -> Floats:
    """What values would become as coordinates of this axis, which may be float32."""
    if axis.dtype.kind != "f":
        return values
    with np.errstate(over="ignore"):
        return as_floats("value", values.astype(axis.dtype))


def _locate(name: str, held: NDArray[Any], choice: Any) -> Positions:
    if isinstance(choice, str) and choice.count(":") == 1:
        choice = slice(*(end.strip() or None for end in choice.split(":")))
    if isinstance(choice, slice):
        return _locate_range(name, held, choice)

    axis = as_floats(name, held)
    values = _as_held(as_floats(name, unmasked(expand_axis(name, choice))), held)
    if values.ndim > 1:
        raise InputError(f"The choice for {name} has shape {values.shape}. Give a flat list.")
    if values.size == 0:
        raise InputError(f"The choice for {name} is empty. Its values are {describe_axis(axis)}.")
    if isinstance(choice, str) and values.size == 1:
        values = values.reshape(())
    order = np.argsort(axis, kind="stable")
    ascending = axis[order]
    above = np.minimum(np.searchsorted(ascending, values), len(axis) - 1)
    below = np.maximum(above - 1, 0)
    with np.errstate(invalid="ignore"):  # inf − inf
        to_above = np.where(ascending[above] == values, 0.0, np.abs(ascending[above] - values))
        to_below = np.abs(ascending[below] - values)
    absent = ~(np.fmin(to_above, to_below) <= match_tolerance(axis, values))
    if absent.any():
        value = values[absent].flat[0]
        raise InputError(
            f"{name} has no value {format_value(value)}. {_neighbours(ascending, value)}"
        )
    nearest = order[np.where(to_below < to_above, below, above)]
    return np.unique(nearest) if values.ndim else np.asarray(nearest)


def _locate_range(name: str, held: NDArray[Any], choice: slice) -> Positions:
    if choice.step is not None:
        raise InputError(f"The slice of {name} has a step. List the values instead.")
    axis = as_floats(name, held)
    low = -np.inf if choice.start is None else _as_held(as_floats(name, choice.start), held).item()
    high = np.inf if choice.stop is None else _as_held(as_floats(name, choice.stop), held).item()
    if low > high + match_tolerance(axis, high):
        raise InputError(
            f"{name} range {format_value(low)}:{format_value(high)} runs backward. Put the "
            "smaller end first."
        )
    found = np.flatnonzero(
        (axis >= low - match_tolerance(axis, low)) & (axis <= high + match_tolerance(axis, high))
    )
    if len(found) == 0:
        raise InputError(
            f"{name} has no value from {format_value(low)} to {format_value(high)}. "
            f"{_neighbours(np.sort(axis), low)}"
        )
    return found


def _neighbours(ascending: Floats, value: float) -> str:
    above = int(np.searchsorted(ascending, value))
    nearest = " or ".join(map(format_value, ascending[max(above - 1, 0) : above + 1]))
    return f"Use the nearest: {nearest}."
