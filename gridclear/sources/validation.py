"""Checks on values that may no longer be as the kernels wrote them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import outside_domain
from gridclear.core.variables import BASIC_AXES, NUMERIC_AXES, dims_of, is_regime
from gridclear.demand.collection import Demands
from gridclear.demand.curve import Demand
from gridclear.solvers.evaluation import variable_at
from gridclear.solvers.fixed_prices import take_cells

if TYPE_CHECKING:
    import xarray as xr

_CHECKED_IN_FULL = 2**15  # cells of one read
_PRICED_SAMPLE = 16  # each costs a search for optimal prices


def was_read_from_zarr(dataset: "xr.Dataset") -> bool:
    """Whether plain xarray read it. Coordinates keep their encoding through most operations."""
    encodings = (variable.encoding for variable in dataset.variables.values())
    steps = getattr(dataset.__dask_graph__(), "layers", ())
    return (
        "gridclear_format" in dataset.attrs
        or any("compressors" in encoding for encoding in encodings)
        or any(step.startswith("open_dataset") for step in steps)
    )


def is_present(name: str, values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a variable holds something other than the mark of an invalid cell."""
    return (values == values) & (values != 0) if is_regime(name, values.dtype) else values == values


def is_valid(axes: Mapping[str, NDArray[Any]]) -> NDArray[np.bool_]:
    """Where p2 < p1, shaped to broadcast over these axes. Without both prices, everywhere."""
    if not {"p1", "p2"} <= axes.keys():
        return np.ones((1,) * len(axes), bool)
    return (axes["p2"] < axes["p1"][:, None]).reshape(len(axes["p1"]), -1, *[1] * (len(axes) - 2))


def has_holes(name: str, axes: Mapping[str, NDArray[Any]], values: NDArray[Any]) -> bool:
    """Whether a valid cell lacks its value."""
    if name == "pi":  # NaN where θ is not attainable, which is never so at θ = 0
        values = np.where(axes.get("theta", 1.0) == 0, values, 0.0)
    return bool((is_valid(axes) & ~is_present(name, values)).any())


def disagreement(
    demand: Demands,
    name: str,
    axes: Mapping[str, NDArray[Any]],
    values: NDArray[Any],
    size: int = 1024,
) -> str | None:
    """How a block of values differs from what the curve gives. Masked cells do not count."""
    if lost := [dim for dim in dims_of(name, [*BASIC_AXES, "theta"]) if dim not in axes]:
        return f"that cannot be checked, since {name} has lost its {lost[0]}"
    if values.dtype.kind not in "fiu":
        return f"{name} does not hold numbers"
    indices = _sample(name, values, size)
    cells = {
        dim: axes[dim][at] for dim, at in zip(axes, indices, strict=True) if dim in NUMERIC_AXES
    }
    if strays := [dim for dim, labels in cells.items() if outside_domain(dim, labels).any()]:
        return f"{strays[0]} is out of its range"

    found = values[indices].astype(np.float64)
    if len(found) == 0:
        return None
    if isinstance(demand, Demand):
        expected = variable_at(demand, name, cells)
    elif "demand" not in axes:
        return f"that cannot be checked, since {name} has lost its demand"
    else:
        expected, curves = np.empty(len(found)), indices[list(axes).index("demand")]
        for i in np.unique(curves):
            own = curves == i
            expected[own] = variable_at(demand[axes["demand"][i]], name, take_cells(cells, own))
    # Room for float32, and for the kernels of another release.
    scale = 100.0 if name.startswith("gap_") else np.fmax.reduce(np.abs(expected), initial=0.0)
    if len(wrong := np.flatnonzero(~(np.abs(found - expected) <= 1e-6 * scale))) == 0:
        return None
    where = ", ".join(f"{dim} = {labels[wrong[0]]:.6g}" for dim, labels in cells.items())
    return f"that gives {name} = {expected[wrong[0]]:.7g} at {where}, not {found[wrong[0]]:.7g}"


def _sample(name: str, values: NDArray[Any], size: int) -> tuple[NDArray[np.intp], ...]:
    """The indices of some cells that hold a value, the same each time."""
    random = np.random.default_rng(0)
    size = _PRICED_SAMPLE if name == "gap_pricing" else size
    if values.size > max(size, _CHECKED_IN_FULL):
        indices = np.unravel_index(random.integers(values.size, size=4 * size), values.shape)
        if len(found := np.flatnonzero(is_present(name, values[indices]))) >= size:
            return tuple(index[found[:size]] for index in indices)
    positions = np.flatnonzero(is_present(name, values))
    if len(positions) > (size if name == "gap_pricing" else max(size, _CHECKED_IN_FULL)):
        positions = random.choice(positions, size)
    return np.unravel_index(positions, values.shape)
