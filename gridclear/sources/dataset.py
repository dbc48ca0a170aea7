"""Any Dataset as a source. People work on Datasets, so only its labels and values are believed."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear.core.checks import as_floats
from gridclear.core.variables import AXES, NUMERIC_AXES, STORE_ATTRIBUTES, VARIABLES, dims_of
from gridclear.demand.collection import recorded_demand, restrict_curves
from gridclear.errors import InputError, warn
from gridclear.model.selection import Positions, as_indexer
from gridclear.parallel.scheduling import active_client
from gridclear.parallel.tiling import Edges, choose_chunks
from gridclear.sources import validation
from gridclear.sources.base import Labels, Source, VariableInfo

_READ_CELLS = 2**22


class DatasetSource(Source):
    """Every read is audited. The curve leaves `attrs` as soon as a value disagrees with it."""

    is_pristine = False

    def __init__(self, dataset: xr.Dataset) -> None:
        ours = [name for name in VARIABLES if name in dataset.data_vars]
        if not ours and not (dataset.data_vars and any(dim in dataset.coords for dim in AXES)):
            raise InputError(
                "The Dataset holds none of gridclear's variables, such as gap_naive. Pass a cube."
            )
        dims = dict.fromkeys([*(d for d in AXES if _is_axis(dataset, d)), *dataset.dims])
        attrs = {str(k): v for k, v in dataset.attrs.items() if k not in STORE_ATTRIBUTES}
        super().__init__({str(dim): _axis(dataset, dim) for dim in dims}, (), attrs, None)
        self._arrays: dict[str, xr.Variable] = {}
        for key in dict.fromkeys([*ours, *dataset.data_vars, *dataset.coords]):
            name, array = str(key), dataset.variables[key]
            if name in self.axes:
                self.axis_attrs[name] |= array.attrs
                continue
            # A selection of one value drops a dimension, and leaves the axis as a scalar.
            usual = dims_of(name, AXES) if key in ours else ()
            own = [
                dim
                for dim in dims
                if dim in array.dims or (dim in usual and dim not in dataset.dims)
            ]
            dtype = _plain(array.dtype)
            is_coordinate = key in dataset.coords
            self.variables[name] = VariableInfo(
                tuple(map(str, own)), dtype, dict(array.attrs), is_coordinate
            )
            self._arrays[name] = array
            if "incomplete" in array.attrs:
                attrs.setdefault("incomplete", array.attrs["incomplete"])
        if attrs.get("complete") == 0:
            attrs.setdefault("incomplete", "some blocks")

        self._may_lack_chunks = "incomplete" not in attrs and validation.was_read_from_zarr(dataset)
        try:
            self.curve = restrict_curves(recorded_demand(attrs), self.axes)
        except InputError as error:
            self.disown_curve(str(error))
        if not ours:
            self.disown_curve("None of gridclear's variables is left to bear out a demand curve.")
        if lost := [dim for dim in str(attrs.get("customer_axes", "")).split() if dim not in dims]:
            self.disown_curve(f"The slice has lost its {lost[0]}. Select without drop=True.")

    def edges(self, name: str) -> Edges:
        """Whole chunks of the data, several to a block, because each read has a fixed cost."""
        array = self._arrays[name]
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
        group = choose_chunks(counts, max(_READ_CELLS // chunk_cells, 1))
        return {dim: np.append(e[: -1 : group[dim]], e[-1]) for dim, e in cuts.items()}

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        axes = {dim: self.axes[dim][positions[dim]] for dim in self.variables[name].dims}
        array = self._arrays[name]
        part = array.isel({dim: as_indexer(positions[str(dim)]) for dim in array.dims})
        # This already runs on one of several threads. Data on a cluster must be computed there.
        part = part.compute(scheduler=active_client(None) or "synchronous")
        values = part.set_dims({dim: len(labels) for dim, labels in axes.items()}).values
        if name in VARIABLES:
            self._check(name, axes, values)
        return values.astype(self.variables[name].dtype, copy=False)

    def _check(self, name: str, axes: Mapping[str, Labels], values: NDArray[Any]) -> None:
        fault = self.compare(name, axes, values)
        if not self._may_lack_chunks:
            return
        # Some releases of xarray write Zarr with the fill value 0, which only the curve can expose.
        if (fault and not values.any()) or validation.has_holes(name, axes, values):
            self._may_lack_chunks = False  # once is enough
            warn(
                f"{name} lacks its value in some valid cells. Unless you masked them, a chunk is "
                "lost: plain xarray reads a missing chunk without a word. To be sure, open the "
                "original cube with gridclear.open_cube."
            )


def _is_axis(dataset: xr.Dataset, dim: str) -> bool:
    if dim in dataset.coords and dim not in NUMERIC_AXES:  # labels may lie along another dimension
        return dataset[dim].dims in ((), (dim,))
    return dim in {*dataset.dims, *dataset.coords}


def _plain(dtype: Any) -> np.dtype[Any]:
    """Text of every kind, and pandas' own types, are held as objects."""
    if not isinstance(dtype, np.dtype) or dtype.kind in "UT":
        return np.dtype(object)
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def _axis(dataset: xr.Dataset, dim: Hashable) -> Labels:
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
        return labels.astype(_plain(labels.dtype))
    labels = as_floats(str(dim), labels)
    if np.isnan(labels).any():
        raise InputError(f"Some labels of {dim} are NaN. Drop those positions, or label them.")
    return labels
