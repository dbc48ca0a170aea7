"""Lining up the scalars, sequences and DataArrays that describe separate cases."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gridclear import __version__
from gridclear.errors import InputError
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import Feature, check_supported
from gridclear.model.checks import Floats, align_series, check_domain, is_series, parameter_label
from gridclear.model.coordinates import expand_axis
from gridclear.model.customers import (
    Model,
    ModelSnapshot,
    as_model,
    model_attributes,
    parameter_axes,
)
from gridclear.model.demand.collection import (
    DemandsLike,
    as_demands,
    by_label,
    caveats_of,
    cost_caveats,
    cost_of,
    demand_attributes,
    labels_of,
    texts_of,
    warn_caveats,
)
from gridclear.model.demand.curve import Demand
from gridclear.model.demand.parsing import warn_if_unsized
from gridclear.model.variables import cf_attributes


class Cases:
    """The inputs of some cases, checked and broadcast against each other by dimension name.

    A plain sequence lies along the dimension `case`. The solvers take the cases as flat arrays.
    """

    def __init__(
        self, inputs: Mapping[str, Any], model: Model | None = None, parameters: Any = None
    ) -> None:
        model = as_model(model)
        own = parameter_axes(model, parameters)
        self.model, inputs = ModelSnapshot.take(model, own), {**inputs, **own}
        named = {dim for a in inputs.values() if isinstance(a, xr.DataArray) for dim in a.dims}
        labelled = {
            name: _as_data_array(parameter_label(name) if name in own else name, a, named)
            for name, a in align_series(inputs).items()
        }
        lengths = {name: a.sizes["case"] for name, a in labelled.items() if "case" in a.dims}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"The sequences differ in length: {listed}. Give one value for each case; for "
                "every combination, give each its own dimension, as in "
                f'{(first := next(iter(lengths)))}=xarray.DataArray([…], dims="{first}").'
            )
        try:
            aligned = xr.align(*labelled.values(), join="exact", copy=False)
        except ValueError as error:
            raise InputError(f"The DataArrays do not line up: {error}. Align them.") from None
        self._inputs = {name: a.variable for name, a in zip(labelled, aligned, strict=True)}
        self._labels = {name: c.variable for a in aligned for name, c in a.coords.items()}
        self.sizes = {dim: size for a in aligned for dim, size in a.sizes.items()}
        self.size = math.prod(self.sizes.values())
        self._flat = {
            name: variable.set_dims(self.sizes).values.reshape(-1)
            for name, variable in self._inputs.items()
        }
        if model is not None:
            check_supported(Feature.MODEL, self._flat)

    def unbroadcast(self, name: str) -> Floats:
        """Return an input in the shape that it was given."""
        return self._inputs[name].values

    def parts(self, length: int) -> list[slice]:
        """Return slices that divide the flat cases into tasks of at most this length."""
        return [slice(start, start + length) for start in range(0, self.size, length)]

    def cells(self, part: slice = slice(None)) -> dict[str, Floats]:
        """Return some of the cases, as a flat array for each input."""
        return {name: values[part] for name, values in self._flat.items()}

    def dataset(self, results: Mapping[str, NDArray[Any]]) -> xr.Dataset:
        """Return flat results as a Dataset in the cases' shape, with the inputs as coordinates."""
        shape = tuple(self.sizes.values())
        data = {
            name: (tuple(self.sizes), values.reshape(shape), cf_attributes(name))
            for name, values in results.items()
        }
        inputs = {
            name: (variable.dims, variable.values, cf_attributes(name))
            for name, variable in self._inputs.items()
            if name not in self.sizes or variable.dims == (name,)
        }
        return xr.Dataset(data, self._labels | inputs, model_attributes(self.model))


def for_each_curve(
    solve: Callable[[Demand], xr.Dataset],
    demand: DemandsLike,
    capacity: ArrayLike,
    *,
    sets_prices: bool = False,
    along: str = "demand",
) -> xr.Dataset:
    """Call `solve` on each curve of `demand`, and return the results as one Dataset.

    Several curves are joined `along` a dimension. It also warns about the curves, and records them
    in the attributes. `capacity` and `sets_prices` only decide which warnings apply.
    """
    if is_series(demand) or getattr(demand, "dims", ("demand",)) != ("demand",):
        raise InputError(
            "demand has labels of its own, but curves are not paired with cases: each is solved "
            "for every case. Give a dict for that, or use gridclear solve --cases."
        )
    curves = as_demands(demand)
    warn_if_unsized(texts_of(demand), capacity, sets_prices=sets_prices)
    solve = Job(solve, len(by_label(curves)))  # All the curves count in the choice to compile.
    solved = {label: solve(curve) for label, curve in by_label(curves).items()}
    caveats = {}
    for (label, part), curve in zip(solved.items(), by_label(curves).values(), strict=True):
        prices = (part[name].values for name in ("p1", "p2", "p1_opt", "p2_opt") if name in part)
        caveats[label] = caveats_of(curve, prices, capacity)
        if sets_prices and part["p1_opt"].size:
            charged = part["p2_opt"].where(part["clearance_units"] > 0, part["p1_opt"])
            salvage = float(part["salvage"].min()) if "salvage" in part else 0.0
            caveats[label] += cost_caveats(float(charged.min()), cost_of(curve), salvage)
    results, *_ = parts = list(solved.values())
    if not isinstance(curves, Demand):
        if "demand" in {*parts[0].dims, *parts[0].coords}:
            raise InputError("An input has a demand dimension of its own. Select one curve's part.")
        labels = labels_of(curves).repeat([part.sizes.get(along, 1) for part in parts])
        results = xr.concat(
            parts, along, data_vars="all", coords="minimal", compat="override", join="override"
        )
        results = results.assign_coords(demand=(along, labels, cf_attributes("demand")))
    attrs = {"gridclear_version": __version__} | demand_attributes(curves) | warn_caveats(caveats)
    return results.assign_attrs(attrs)


def _as_data_array(name: str, value: Any, named_dims: Collection[Hashable]) -> xr.DataArray:
    """Return one input as a checked DataArray.

    A Series keeps its index as labels, and lies along one of the `named_dims` if its index has that
    name.
    """
    if is_series(value):
        index = value.index
        dim = index.name if index.name in named_dims else "case"
        is_positional = index.nlevels > 1 or index.equals(pd.RangeIndex(len(index)))
        labels = {} if is_positional and dim == "case" else {dim: index.to_numpy()}
        return xr.DataArray(check_domain(name, value), labels, [dim])
    if isinstance(value, xr.DataArray):
        return value.copy(deep=False, data=check_domain(name, value.values))
    array = check_domain(name, expand_axis(name, value) if isinstance(value, str) else value)
    if isinstance(value, str) and array.size == 1:
        array = array.reshape(())
    if array.ndim > 1:
        raise InputError(
            f"{name} has shape {array.shape}. Give a flat sequence, or a DataArray with named "
            "dimensions."
        )
    return xr.DataArray(array, dims=["case"][: array.ndim])
