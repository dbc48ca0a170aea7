"""Any xarray Dataset as a source.

A user may have sliced, masked, joined or recomputed it, so only its labels and values are trusted.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from gridclear.errors import InputError, warn
from gridclear.grids.selection import as_indexer
from gridclear.model.axes import AXES, NUMERIC_AXES, in_cube_order
from gridclear.model.checks import as_floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.collection import DEMAND_ATTRIBUTES, recorded_demand, restrict_curves
from gridclear.model.variables import STATISTIC_DIMS, STORE_ATTRIBUTES, VARIABLES, dims_of
from gridclear.parallel.scheduling import active_client
from gridclear.parallel.tiling import Edges, choose_chunks
from gridclear.sources.base import Region, Source, VariableInfo
from gridclear.sources.validation import Labels, Values, has_holes

_READ_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class DatasetSource(Source):
    """The variables and coordinates of a Dataset, with gridclear's own axes first."""

    has_model_layout = has_model_values = is_readable_on_cluster = False

    arrays: dict[str, xr.Variable]
    may_lack_chunks: bool  # Plain xarray read it from Zarr, where a lost chunk raises no error.
    _warnings_given: list[str] = field(default_factory=list, init=False)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, **subclass_fields: Any) -> Self:
        """Return the source for a Dataset, reading nothing. Raise InputError if it is no cube."""
        ours = [name for name in VARIABLES if name in dataset.data_vars]
        has_our_axes = "expression" in dataset.attrs or any(
            dim in dataset.coords for dim in (*AXES, *STATISTIC_DIMS, "regime")
        )
        if not ours and not (dataset.data_vars and has_our_axes):
            raise InputError(
                "The Dataset holds none of gridclear's variables, such as gap_naive. Pass a cube."
            )
        model = ModelSnapshot.recorded(dataset.attrs)
        known = in_cube_order([*AXES, *model.parameters], model.parameters) if model else [*AXES]
        dims = dict.fromkeys([*(d for d in known if _is_axis(dataset, d)), *dataset.dims])
        axes = {str(dim): _labels(dataset, dim) for dim in dims}
        attrs = {str(k): v for k, v in dataset.attrs.items() if k not in STORE_ATTRIBUTES}
        arrays, variables, axis_attrs = {}, {}, {}
        for key in dict.fromkeys([*ours, *dataset.data_vars, *dataset.coords]):
            name, array = str(key), dataset.variables[key]
            if name in axes:
                axis_attrs[name] = dict(array.attrs)
                continue
            # Selecting one value drops a dimension, but leaves its label. It is an axis again here.
            dropped = set(dims_of(name, known)) - set(dataset.dims) if key in ours else ()
            own = tuple(str(dim) for dim in dims if dim in array.dims or dim in dropped)
            dtype = _plain_dtype(array.dtype)
            variables[name] = VariableInfo(own, dtype, dict(array.attrs), key in dataset.coords)
            arrays[name] = array
            if "incomplete" in array.attrs:
                attrs.setdefault("incomplete", array.attrs["incomplete"])
        if attrs.get("complete") == 0:
            attrs.setdefault("incomplete", "some blocks")

        try:
            named = str(attrs.get("customer_axes", "")).split()
            if lost := [dim for dim in named if dim not in axes | variables]:
                raise InputError(f"The slice has lost its {lost[0]}. Select without drop=True.")
            if not ours:
                raise InputError("None of gridclear's variables is left to confirm a demand curve.")
            demand, demand_error = restrict_curves(recorded_demand(attrs), axes), ""
        except InputError as error:  # It is raised later, and only if the curve is needed.
            demand, demand_error = None, str(error)
            attrs = {k: v for k, v in attrs.items() if k not in DEMAND_ATTRIBUTES}
        may_lack_chunks = "incomplete" not in attrs and _was_read_from_zarr(dataset)
        fields: dict[str, Any] = {
            "demand_error": demand_error,
            "axis_attrs": axis_attrs,
            "model": model,
        }
        fields |= subclass_fields
        return cls(axes, variables, attrs, demand, arrays, may_lack_chunks, **fields)

    def edges(self, name: str) -> Edges:
        """Return blocks of several whole chunks of the data, because each read has a fixed cost."""
        array = self.arrays[name]
        on_disk = array.encoding.get("preferred_chunks", {})
        cuts = {}
        for dim in self.variables[name].dims:
            length = len(self.axes[dim])
            starts = np.arange(0, length, on_disk.get(dim, 1))
            if dim in array.chunksizes:
                starts = np.cumsum((0, *array.chunksizes[dim][:-1]))
            cuts[dim] = np.unique(np.append(starts, length))
        chunk_cells = math.prod(int(np.diff(edges).max()) for edges in cuts.values())
        counts = {dim: len(edges) - 1 for dim, edges in cuts.items()}
        per_block = choose_chunks(counts, max(_READ_CELLS // chunk_cells, 1))
        return {dim: np.append(e[: -1 : per_block[dim]], e[-1]) for dim, e in cuts.items()}

    def read(self, name: str, region: Region) -> Values:
        """Return a variable's values in a region, and warn once if a chunk seems to be lost."""
        array = self.arrays[name]
        part = array.isel({dim: as_indexer(region[str(dim)]) for dim in array.dims})
        # This already runs on one of several threads. Data on a cluster must be computed there.
        part = part.compute(scheduler=active_client(None) or "synchronous")
        values = part.set_dims({dim: len(positions) for dim, positions in region.items()}).values
        if name in VARIABLES:
            # Checking now spares `View.validate_demand` a second read, which may be a long job.
            mismatch = self.check_region(name, region, values)
            if self.may_lack_chunks and not self._warnings_given:
                self._warn_of_lost_chunk(name, region, values, mismatch)
        return values.astype(self.variables[name].dtype, copy=False)

    def _warn_of_lost_chunk(self, name: str, at: Region, values: Values, mismatch: object) -> None:
        """Warn if a block that was just read looks as if xarray had filled in a missing chunk."""
        # Some releases of xarray fill with 0, which only the curve exposes. But zeros prove nothing
        # once another block has shown that the curve is wrong.
        is_zero = bool(mismatch) and not values.any()
        is_zero_filled = is_zero and next(filter(None, [*self._mismatches.values()])) == mismatch
        if is_zero_filled or has_holes(name, self.region_axes(at), values):
            self._warnings_given.append(name)
            warn(
                f"{name} lacks its value in some valid cells. Unless you masked them, a chunk is "
                "lost: plain xarray reads a missing chunk without a word. To be sure, open the "
                "original cube with gridclear.open_cube."
            )


def _was_read_from_zarr(dataset: xr.Dataset) -> bool:
    """Return whether plain xarray read the Dataset, judging by traces that operations keep."""
    layers = getattr(dataset.__dask_graph__(), "layers", ())
    return (
        "gridclear_format" in dataset.attrs
        or any("compressors" in variable.encoding for variable in dataset.variables.values())
        or any(layer.startswith("open_dataset") for layer in layers)
    )


def _is_axis(dataset: xr.Dataset, dim: str) -> bool:
    """Return whether one of gridclear's axes is in the Dataset, as a dimension or a scalar.

    In a sample of cases it may instead vary along another dimension.
    """
    return dim in dataset.dims or (dim in dataset.coords and dataset[dim].dims == ())


def _plain_dtype(dtype: object) -> np.dtype[Any]:
    """Return the type to read as: object for text and pandas' own types, and no float16."""
    if not isinstance(dtype, np.dtype) or dtype.kind in "UT":
        return np.dtype(object)
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def _labels(dataset: xr.Dataset, dim: Hashable) -> Labels:
    """Return the labels of an axis, or raise InputError if they cannot be used."""
    if dim in NUMERIC_AXES and (dim not in dataset.coords or dataset[dim].dims not in ((), (dim,))):
        raise InputError(
            f"{dim} is not a labelled axis here. Pass a cube, or a slice along its axes."
        )
    if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1:
        raise InputError(f"{dim} is a stacked dimension. Undo that with .unstack({dim!r}).")
    labels = np.atleast_1d(dataset[dim].values)
    if len(labels) == 0:
        raise InputError(f"The slice has no values of {dim}. Widen it, or use gridclear.select.")
    if dim not in NUMERIC_AXES:
        return labels.astype(_plain_dtype(labels.dtype))
    labels = as_floats(str(dim), labels)
    if np.isnan(labels).any():
        raise InputError(f"Some labels of {dim} are NaN. Drop those positions, or label them.")
    return labels
