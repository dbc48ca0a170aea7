"""Selecting part of a cube by coordinate values.

A number matches a coordinate that differs from it only by rounding error. Any other number is an
error: it is never replaced by the nearest coordinate. A *choice* is what the user gives for one
axis: a value, a list, a slice, or text for one of those.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, unknown_name_error
from gridclear.model.checks import Floats, as_floats, format_value, unmasked
from gridclear.model.coordinates import describe_axis, expand_axis
from gridclear.model.variables import canonical_name

if TYPE_CHECKING:
    import xarray as xr

Labelled = TypeVar("Labelled", "xr.Dataset", "xr.DataArray")
# These are indices along an axis. A zero-dimensional array means that the dimension is dropped.
Positions = NDArray[np.intp]

_RELATIVE_TOLERANCE = 1e-11


def select(cube: Labelled, /, **choices: Any) -> Labelled:
    """Return a part of a cube, chosen by coordinate values, which match to within rounding.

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
    indexers: dict[str, int | slice | Positions] = {}
    for name, positions in locate_all(axes, choices).items():
        if name in cube.dims:
            indexers[name] = int(positions) if positions.ndim == 0 else as_indexer(positions)
    return cube.isel(indexers)


def as_indexer(positions: Positions) -> slice | Positions:
    """Return ascending positions as a slice if evenly spaced, because slicing copies no data."""
    if len(positions) and positions[-1] - positions[0] + 1 == len(positions):
        return slice(int(positions[0]), int(positions[-1]) + 1)
    if len(steps := np.diff(positions)) and steps.min() == steps.max() > 0:
        return slice(int(positions[0]), int(positions[-1]) + 1, int(steps[0]))
    return positions


def locate_all(axes: Mapping[str, np.ndarray], choices: Mapping[str, Any]) -> dict[str, Positions]:
    """Return the ascending positions that each choice selects, by the name of its axis."""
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
        # Integers may be identifiers, which must match exactly and can be too long for a float.
        is_identifier = axis.dtype.kind in "iu" and re.fullmatch(r"[\d\s,\[\]]+", str(choice))
        locate = _locate_numbers if is_numeric(axis) and not is_identifier else _locate_labels
        positions = locate(name, axis, choice)
        matches = np.flatnonzero(np.isin(axis, axis[positions]))  # A coordinate may be repeated.
        found[name] = positions if len(matches) == 1 and positions.ndim == 0 else matches
    return found


def is_numeric(values: np.ndarray) -> bool:
    """Return whether an array holds floats or integers."""
    return values.dtype.kind in "fiu"


def _locate_labels(name: str, axis: np.ndarray, choice: Any) -> Positions:
    """Return the positions of the chosen text, dates or identifiers, which must match exactly."""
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
    """Split a list of labels that may contain commas, taking the longest label that matches."""
    parts, found = text.split(","), []
    while parts:
        fitting = (n for n in range(len(parts), 0, -1) if ",".join(parts[:n]).strip() in labels)
        n = next(fitting, len(parts))
        found.append(",".join(parts[:n]).strip())
        parts = parts[n:]
    return found


def match_tolerance(axis: Floats, values: Floats | float) -> Floats:
    """Return how far each value may be from a coordinate of this axis and still match it."""
    sizes = np.abs(axis[np.isfinite(axis) & (axis != 0)])
    # The smallest coordinate sets a floor on the scale, so that 0.1 + 0.2 − 0.3 matches 0.
    scale = np.maximum(np.abs(values), sizes.min() if len(sizes) else 1.0)
    return np.where(np.isfinite(values), _RELATIVE_TOLERANCE * scale, 0.0)


def _round_to(name: str, values: object, dtype: np.dtype) -> Floats:
    """Return values as float64, rounded as coordinates of this dtype, such as float32, would be."""
    floats = as_floats(name, values)
    with np.errstate(over="ignore"):
        return as_floats(name, floats.astype(dtype)) if dtype.kind == "f" else floats


def _locate_numbers(name: str, coords: np.ndarray, choice: Any) -> Positions:
    """Return the positions of the chosen numbers or range. Raise if a number is not on the axis."""
    if isinstance(choice, str) and choice.count(":") == 1:
        choice = slice(*(end.strip() or None for end in choice.split(":")))
    if isinstance(choice, slice):
        return _locate_range(name, coords, choice)

    axis = as_floats(name, coords)
    values = _round_to(name, unmasked(expand_axis(name, choice)), coords.dtype)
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
    with np.errstate(invalid="ignore"):  # An infinite capacity gives inf − inf.
        to_above = np.where(ascending[above] == values, 0.0, np.abs(ascending[above] - values))
        to_below = np.abs(ascending[below] - values)
    absent = ~(np.fmin(to_above, to_below) <= match_tolerance(axis, values))
    if absent.any():
        value = values[absent].flat[0]
        raise InputError(f"{name} has no value {format_value(value)}. {_suggest(axis, value)}")
    nearest = order[np.where(to_below < to_above, below, above)]
    return np.unique(nearest) if values.ndim else np.asarray(nearest)


def _locate_range(name: str, coords: np.ndarray, choice: slice) -> Positions:
    """Return the positions within a range, with both ends included. Raise if there are none."""
    if choice.step is not None:
        raise InputError(f"The slice of {name} has a step. List the values instead.")
    axis = as_floats(name, coords)
    low = -np.inf if choice.start is None else _round_to(name, choice.start, coords.dtype).item()
    high = np.inf if choice.stop is None else _round_to(name, choice.stop, coords.dtype).item()
    highest = high + match_tolerance(axis, high)
    if low > highest:
        raise InputError(
            f"{name} range {format_value(low)}:{format_value(high)} runs backward. Put the "
            "smaller end first."
        )
    found = np.flatnonzero((axis >= low - match_tolerance(axis, low)) & (axis <= highest))
    if len(found) == 0:
        raise InputError(
            f"{name} has no value from {format_value(low)} to {format_value(high)}. "
            f"{_suggest(axis, low)}"
        )
    return found


def _suggest(axis: Floats, value: float) -> str:
    """Return a sentence that names the coordinates on either side of an absent value."""
    ascending = np.sort(axis)
    above = int(np.searchsorted(ascending, value))
    nearest = " or ".join(map(format_value, ascending[max(above - 1, 0) : above + 1]))
    return f"Use the nearest: {nearest}."
