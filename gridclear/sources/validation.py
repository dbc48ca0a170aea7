"""Telling from a block of values whether someone has edited it since the model computed it.

Attributes survive most xarray operations, so they prove nothing about the values. Every check of
values, in a Dataset, a stored cube or `gridclear verify`, uses these functions. store/edits.py
finds the edits that show in a cube's metadata.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.model.axes import BASIC_AXES
from gridclear.model.checks import outside_domain, parameter_label
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.collection import Demands
from gridclear.model.demand.curve import Demand
from gridclear.model.variables import VARIABLES, dims_of, is_regime
from gridclear.solvers.evaluation import variable_on_curves

Labels = NDArray[Any]  # The coordinates of an axis: numbers, text or dates.
Values = NDArray[Any]  # The values of a variable, which in a user's own may have any type.

_CHECKED_IN_FULL = 2**15  # A block with no more values than this is not sampled.
_PRICED_SAMPLE = 16  # Each cell of gap_pricing costs a search for optimal prices.


def is_present(name: str, values: Values) -> NDArray[np.bool_]:
    """Return where a variable holds a value: not NaN, nor a regime's 0 for an invalid cell."""
    return (values == values) & (values != 0) if is_regime(name, values.dtype) else values == values


def is_valid(axes: Mapping[str, Labels]) -> NDArray[np.bool_]:
    """Return where p2 < p1, shaped to broadcast over these axes. Without both, it is all True."""
    if not {"p1", "p2"} <= axes.keys():
        return np.ones((1,) * len(axes), bool)
    return (axes["p2"] < axes["p1"][:, None]).reshape(len(axes["p1"]), -1, *[1] * (len(axes) - 2))


def has_holes(name: str, axes: Mapping[str, Labels], values: Values) -> bool:
    """Return whether a valid cell lacks its value."""
    if name == "pi":  # Π is NaN wherever θ is not attainable, so only θ = 0 must have a value.
        values = np.where(axes.get("theta", 1.0) == 0, values, 0.0)
    elif VARIABLES[name].nan_with in axes:
        return False
    return bool((is_valid(axes) & ~is_present(name, values)).any())


def find_mismatch(
    demand: Demands,
    model: ModelSnapshot | None,
    name: str,
    inputs: Mapping[str, Labels],
    values: Values,
    size: int = 1024,
) -> str | None:
    """Return how a block of values differs from what the demand gives, or None if it agrees.

    The `inputs` broadcast over the values. The text completes the sentence "The cube records this
    demand, but ...". Masked cells are ignored. Of a large block, `size` cells are solved again.
    """
    needed = [*BASIC_AXES, *(model.parameters if model else ()), "theta"]
    needed += [] if isinstance(demand, Demand) else ["demand"]
    if lost := [dim for dim in dims_of(name, needed) if dim not in inputs]:
        return f"that cannot be checked, since {name} has lost its {lost[0]}"
    if values.dtype.kind not in "fiu":
        return f"{name} does not hold numbers"
    sample = _sample_cells(name, values, size)
    drawn = {dim: np.broadcast_to(labels, values.shape)[sample] for dim, labels in inputs.items()}
    cells = {dim: labels for dim, labels in drawn.items() if dim != "demand"}
    for dim, labels in cells.items():
        if labels.dtype.kind not in "fiu" or outside_domain(parameter_label(dim), labels).any():
            return f"{dim} is out of its range"

    found = values[sample].astype(np.float64)
    if len(found) == 0:
        return None
    expected = variable_on_curves(demand, model, name, drawn)
    # The tolerance allows for float32, and for the kernels of another release.
    scale = 100.0 if name.startswith("gap_") else np.fmax.reduce(np.abs(expected), initial=0.0)
    if len(wrong := np.flatnonzero(~(np.abs(found - expected) <= 1e-6 * scale))) == 0:
        return None
    where = ", ".join(f"{dim} = {labels[wrong[0]]:.6g}" for dim, labels in cells.items())
    return f"that gives {name} = {expected[wrong[0]]:.7g} at {where}, not {found[wrong[0]]:.7g}"


def _sample_cells(name: str, values: Values, size: int) -> tuple[NDArray[np.intp], ...]:
    """Return the indices of `size` cells that hold a value, or of all if they are few.

    The sample is the same each time.
    """
    random, most_in_full = np.random.default_rng(0), max(size, _CHECKED_IN_FULL)
    if name == "gap_pricing":
        size = most_in_full = _PRICED_SAMPLE
    if values.size > max(size, _CHECKED_IN_FULL):  # Random draws usually spare a scan of the block.
        indices = np.unravel_index(random.integers(values.size, size=4 * size), values.shape)
        if len(found := np.flatnonzero(is_present(name, values[indices]))) >= size:
            return tuple(index[found[:size]] for index in indices)
    positions = np.flatnonzero(is_present(name, values))
    if len(positions) > most_in_full:
        positions = random.choice(positions, size)
    return np.unravel_index(positions, values.shape)
