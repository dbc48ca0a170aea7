"""Between sources and xarray: a view as a lazy Dataset, and any Dataset as a source."""

import copy
import uuid
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear.demand.several import DEMAND_ATTRIBUTES
from gridclear.engine.dataset_source import DatasetSource
from gridclear.engine.sources import Source, View


class _SourceArray:
    """One variable of a view, with as much of an array's interface as Dask needs."""

    def __init__(self, view: View, name: str) -> None:
        self.view, self.name = view, name
        self.dims, self.dtype = view.dims(name), view.source.variables[name].dtype
        self.shape = tuple(len(view.axes[dim]) for dim in self.dims)
        self.ndim = len(self.dims)

    def __getitem__(self, key: tuple[slice | int, ...]) -> NDArray[Any]:
        spans = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(span) for span in spans if isinstance(span, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        positions = {dim: np.array(span) for dim, span in zip(self.dims, spans, strict=True)}
        return self.view.take(positions).read(self.name).reshape(shape)


# Any operation on a Dask array renames it, so a name found here is a variable that is untouched.
_untouched: "weakref.WeakValueDictionary[str, _SourceArray]" = weakref.WeakValueDictionary()


def as_dataset(view: View, names: Iterable[str] | None = None) -> xr.Dataset:
    """A Dask-backed Dataset. Nothing is read, and no graph is laid out, until it is computed."""
    source, token = view.source, uuid.uuid4().hex
    # A variable that is taken out of the Dataset leaves the Dataset's attributes behind.
    mark = {key: value for key, value in source.attrs.items() if key == "incomplete"}
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {
        dim: (dim, values, source.axis_attrs[dim]) for dim, values in view.axes.items()
    }
    for name in source.variables if names is None else names:
        array = _untouched[f"{name}-{token}"] = _SourceArray(view, name)
        lazy = dask.array.from_array(
            array,
            chunks=tuple(tuple(np.diff(cuts).tolist()) for cuts in view.edges(name).values()),
            name=f"{name}-{token}",
            meta=np.empty((0,) * array.ndim, array.dtype),
            fancy=False,
            inline_array=True,  # otherwise Dask lists the key of every chunk to compute any slice
        )
        field = source.variables[name]
        (coords if field.is_coordinate else data)[name] = (array.dims, lazy, field.attrs | mark)
    dataset = xr.Dataset(data, coords, dict(source.attrs))
    dataset.set_close(source.close)
    return dataset


def as_source(dataset: xr.Dataset) -> Source:
    """The source behind an untouched Dataset, which is faster to read, or else the Dataset."""
    wrapped = DatasetSource(dataset)
    for ancestor in _ancestors(dataset):
        if "incomplete" in ancestor.attrs:
            wrapped.attrs.setdefault("incomplete", ancestor.attrs["incomplete"])

    origins = {_origin(variable) for variable in dataset.data_vars.values()}
    origin = origins.pop()
    if (
        origins
        or origin is None
        or not origin.is_pristine
        or origin.doubt
        or not _is_alike(origin, wrapped)
    ):
        return wrapped
    source = copy.copy(origin)
    source.variables, source.axis_attrs = wrapped.variables, wrapped.axis_attrs
    source.attrs = wrapped.attrs | {k: v for k, v in origin.attrs.items() if k in DEMAND_ATTRIBUTES}
    return source


def _origin(variable: xr.DataArray) -> Source | None:
    array = _untouched.get(getattr(variable.data, "name", "")) if variable.chunks else None
    if array is None or (array.name, array.dims) != (variable.name, variable.dims):
        return None
    return array.view.source


def _ancestors(dataset: xr.Dataset) -> Iterator[Source]:
    """The sources that anything in a lazy Dataset is computed from."""
    for layer in getattr(dataset.__dask_graph__(), "layers", ()):
        if array := _untouched.get(layer):
            yield array.view.source


def _is_alike(origin: Source, other: Source) -> bool:
    if (origin.variables.keys(), origin.axes.keys()) != (other.variables.keys(), other.axes.keys()):
        return False
    return all(np.array_equal(values, other.axes[dim]) for dim, values in origin.axes.items())
