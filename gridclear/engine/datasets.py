"""Between sources and xarray: a source as a lazy Dataset, and any Dataset as a source."""

import math
import uuid
import weakref
from collections.abc import Mapping
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear.engine.scheduling import active_client
from gridclear.engine.sources import Source, placeholder
from gridclear.engine.tiling import Edges, choose_chunks
from gridclear.errors import InputError
from gridclear.model.selection import Positions, as_indexer
from gridclear.values import Floats
from gridclear.variables import AXES, CELL_DIMS, VARIABLES, attributes

_READ_CELLS = 2**22


class _SourceArray:
    """One variable of a source, with as much of an array's interface as Dask needs."""

    def __init__(self, source: Source, name: str) -> None:
        self.source, self.name = source, name
        self.dims = VARIABLES[name].dims
        self.shape = tuple(len(source.axes[dim]) for dim in self.dims)
        self.ndim, self.dtype = len(self.dims), np.dtype(VARIABLES[name].dtype)

    def __getitem__(self, key: tuple[slice | int, ...]) -> NDArray[Any]:
        spans = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(span) for span in spans if isinstance(span, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        positions = {
            dim: np.array(span, ndmin=1) for dim, span in zip(self.dims, spans, strict=True)
        }
        return self.source.read(self.name, positions).reshape(shape)


# Any operation on a Dask array renames it, so a name found here is a variable that is untouched.
_untouched: "weakref.WeakValueDictionary[str, _SourceArray]" = weakref.WeakValueDictionary()


def as_dataset(source: Source) -> xr.Dataset:
    """A Dask-backed Dataset. Nothing is read, and no graph is laid out, until it is computed."""
    data, token = {}, uuid.uuid4().hex
    for name in source.variables:
        array = _untouched[f"{name}-{token}"] = _SourceArray(source, name)
        lazy = dask.array.from_array(
            array,
            chunks=tuple(tuple(np.diff(cuts).tolist()) for cuts in source.edges(name).values()),
            name=f"{name}-{token}",
            meta=np.empty((0,) * array.ndim, array.dtype),
            fancy=False,
            inline_array=True,  # otherwise Dask lists the key of every chunk to compute any slice
        )
        data[name] = (array.dims, lazy, attributes(name))
    coords = {dim: (dim, values, attributes(dim)) for dim, values in source.axes.items()}
    return xr.Dataset(data, coords, dict(source.attrs))


def as_source(dataset: xr.Dataset) -> Source:
    """The source behind an untouched Dataset, which is faster to read, or else the Dataset."""
    wrapped = DatasetSource(dataset)
    origins = {_origin(dataset[name]) for name in wrapped.variables}
    origin = origins.pop()
    if origins or origin is None or origin.variables != wrapped.variables:
        return wrapped
    same_labels = (np.array_equal(v, wrapped.axes.get(dim, ())) for dim, v in origin.axes.items())
    return origin if all(same_labels) else wrapped


def _origin(variable: xr.DataArray) -> Source | None:
    array = _untouched.get(getattr(variable.data, "name", "")) if variable.chunks else None
    if array is None or (array.name, array.dims) != (variable.name, variable.dims):
        return None
    return array.source


class DatasetSource:
    """Any slice of a cube: in memory, under Dask or in a NetCDF file."""

    travels = False

    def __init__(self, dataset: xr.Dataset) -> None:
        self.variables = tuple(name for name in VARIABLES if name in dataset.data_vars)
        if not self.variables:
            raise InputError("The Dataset holds none of gridclear's variables. Pass a cube.")
        self._arrays = {name: dataset[name].variable for name in self.variables}
        self.attrs = {str(key): value for key, value in dataset.attrs.items()}
        needed = {dim for name in self.variables for dim in VARIABLES[name].dims}
        self.axes: Mapping[str, Floats] = {
            dim: _axis(dataset, dim) for dim in AXES if dim in needed.union(CELL_DIMS)
        }
        for name, array in self._arrays.items():
            if foreign := [dim for dim in array.dims if dim not in VARIABLES[name].dims]:
                raise InputError(
                    f"{name} has the dimension {foreign[0]!r}, which is not one of its axes. Pass "
                    "a cube, or a slice of one along its axes."
                )

    def edges(self, name: str) -> Edges:
        """Whole chunks of the data, several to a block, because each read has a fixed cost."""
        array = self._arrays[name]
        on_disk = array.encoding.get("preferred_chunks", {})
        cuts = {}
        for dim in VARIABLES[name].dims:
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
        array = self._arrays[name]
        sizes = {dim: len(positions[dim]) for dim in VARIABLES[name].dims}
        part = array.isel({dim: as_indexer(positions[str(dim)]) for dim in array.dims})
        # This already runs on one of several threads. Data on a cluster must be computed there.
        part = part.compute(scheduler=active_client(None) or "synchronous")
        values = part.set_dims(sizes).values
        if name == "regime":  # Dataset.where turns it into floats
            values = np.nan_to_num(values)
        return values.astype(VARIABLES[name].dtype, copy=False)


def _axis(dataset: xr.Dataset, dim: str) -> Floats:
    if dim not in dataset.coords and dim not in dataset.dims:
        return placeholder(dim)
    if dim not in dataset.coords or dataset[dim].dims not in ((), (dim,)):
        raise InputError(
            f"{dim} is not a labelled axis here. Pass a cube, or a slice along its axes."
        )
    if dataset[dim].size == 0:
        raise InputError(f"The slice has no values of {dim}. Widen it, or use gridclear.select.")
    return np.array(dataset[dim].values, np.float64, ndmin=1)
