"""Between sources and xarray: a view as a lazy Dataset, and any Dataset as a view."""

import copy
import uuid
from collections.abc import Iterable
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear.demand.several import DEMAND_ATTRIBUTES
from gridclear.engine import lineage
from gridclear.engine.dataset_source import DatasetSource
from gridclear.engine.sources import View


class _Blocks:
    """Variables that are read together, with as much of an array's interface as Dask needs.

    Each chunk is a dict of them, so computing several solves a block only once.
    """

    dtype = np.dtype(object)

    def __init__(self, view: View, names: list[str]) -> None:
        self.view, self.names, self.dims = view, names, view.dims(names[0])
        self.shape = tuple(len(view.axes[dim]) for dim in self.dims)
        self.ndim = len(self.dims)

    def __getitem__(self, key: tuple[slice, ...]) -> dict[str, NDArray[Any]]:
        spans = (np.arange(*part.indices(n)) for n, part in zip(self.shape, key, strict=True))
        return self.view.take(dict(zip(self.dims, spans, strict=True))).read_together(self.names)


def _variable_of(chunk: dict[str, NDArray[Any]], origin: lineage.Origin) -> NDArray[Any]:
    return chunk[origin.name]


def as_dataset(view: View, names: Iterable[str] | None = None) -> xr.Dataset:
    """A Dask-backed Dataset. Nothing is read, and no graph is laid out, until it is computed."""
    source, token = view.source, uuid.uuid4().hex
    names = list(source.variables if names is None else names)
    lazy = {}
    for together in source.companies(names):
        cuts = view.edges(together[0]).values()
        blocks = dask.array.from_array(
            _Blocks(view, together),
            chunks=tuple(tuple(np.diff(edges).tolist()) for edges in cuts),
            name=f"blocks-{together[0]}-{token}",
            meta=np.empty((0,) * len(cuts), object),
            asarray=False,
            fancy=False,
            inline_array=True,  # otherwise Dask lists the key of every chunk to compute any slice
        )
        for name in together:
            origin, axes = lineage.Origin(view, name), tuple(range(len(cuts)))
            meta = np.empty((0,) * len(cuts), source.variables[name].dtype)
            lazy[name] = dask.array.blockwise(
                _variable_of, axes, blocks, axes, origin, None, name=f"{name}-{token}", meta=meta
            )
            lineage.origins[lazy[name].name] = origin

    # A variable that is taken out of the Dataset leaves the Dataset's attributes behind.
    mark = {key: value for key, value in source.attrs.items() if key == "incomplete"}
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {
        dim: (dim, values, source.axis_attrs[dim]) for dim, values in view.axes.items()
    }
    for name in names:
        field = source.variables[name]
        (coords if field.is_coordinate else data)[name] = field.dims, lazy[name], field.attrs | mark
    dataset = xr.Dataset(data, coords, dict(source.attrs))
    dataset.set_close(source.close)
    return dataset


def view_of(dataset: xr.Dataset) -> View:
    """A view of the source behind a Dataset that has only been sliced, or else of the Dataset."""
    wrapped = DatasetSource(dataset)
    for ancestor in lineage.ancestors(dataset):
        if "incomplete" in ancestor.attrs:
            wrapped.attrs.setdefault("incomplete", ancestor.attrs["incomplete"])
    view = None
    if wrapped.variables.keys() == dataset.data_vars.keys():
        view = lineage.traced(dataset, wrapped.axes)
    if view is None or not view.source.is_pristine or view.source.doubt:
        return View(wrapped)
    source = copy.copy(view.source)
    source.axes = {dim: source.axes[dim] for dim in wrapped.axes}
    source.variables, source.axis_attrs = wrapped.variables, wrapped.axis_attrs
    recorded = {k: v for k, v in view.source.attrs.items() if k in DEMAND_ATTRIBUTES}
    source.attrs = wrapped.attrs | recorded
    return View(source, view.chosen)
