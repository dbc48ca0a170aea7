"""Between sources and xarray: a view as a lazy Dataset, and any Dataset as a view."""

import copy
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.utils import SerializableLock
from numpy.typing import NDArray

from gridclear.demand.collection import DEMAND_ATTRIBUTES
from gridclear.kernels.runtime.choice import Job
from gridclear.sources import lineage
from gridclear.sources.base import View
from gridclear.sources.dataset import DatasetSource

_TRIAL_BLOCKS = 2


class _Readable:
    """As much of an array's interface as Dask needs. A chunk is what `take` makes of its view."""

    def __init__(self, origin: lineage.Origin, take: Callable[[View], Any], dtype: Any) -> None:
        self.origin, self.take, self.dtype = origin, take, np.dtype(dtype)
        self.dims = origin.view.dims(origin.name)
        self.shape = tuple(len(origin.view.axes[dim]) for dim in self.dims)
        self.ndim = len(self.dims)

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        spans = (np.arange(*part.indices(n)) for n, part in zip(self.shape, key, strict=True))
        return self.take(self.origin.view.take(dict(zip(self.dims, spans, strict=True))))

    def as_array(self, name: str) -> Any:
        cuts = self.origin.view.edges(self.origin.name).values()
        return dask.array.from_array(
            self,
            chunks=tuple(tuple(np.diff(edges).tolist()) for edges in cuts),
            name=name,
            meta=np.empty((0,) * self.ndim, self.dtype),
            asarray=False,
            fancy=False,
            inline_array=True,  # otherwise Dask lists the key of every chunk to compute any slice
        )


@dataclass
class _Wishes:
    """Dask does not say which variables one computation needs, so its first blocks find out."""

    offered: list[str]
    asked: set[str] = field(default_factory=set)
    n_solved: int = 0


class _SharedBlock:
    """Solved when the first of its variables is asked for, and kept for the others."""

    def __init__(self, read: Callable[..., dict[str, NDArray[Any]]], view: View) -> None:
        self._read, self._view, self._lock = read, view, SerializableLock()
        self._solved: dict[str, NDArray[Any]] = {}

    def variable(self, origin: lineage.Origin, wishes: _Wishes) -> NDArray[Any]:
        wishes.asked.add(origin.name)
        with self._lock:
            if origin.name not in self._solved:
                names = wishes.offered if wishes.n_solved < _TRIAL_BLOCKS else wishes.asked.copy()
                self._solved |= self._read(self._view, [*{*names} - self._solved.keys()])
                wishes.n_solved += self._view.has_valid_cells
        return _in_full(self._solved[origin.name])


def _in_full(values: NDArray[Any]) -> NDArray[Any]:
    """A blank block is one value, broadcast, which NumPy is slow to reduce."""
    return values.copy() if 0 in values.strides else values


def _read(name: str, view: View) -> NDArray[Any]:
    return _in_full(view.read(name))


def _lazy_variables(view: View, together: list[str], token: str) -> Iterator[tuple[str, Any]]:
    origins = [lineage.Origin(view, name) for name in together]
    # Dask does not say how many blocks a computation will read, so the job is the whole variable.
    n_blocks = view.tiling(view.edges(together[0])).n_blocks
    if len(together) > 1:
        share = partial(_SharedBlock, Job(View.read_together, n_blocks))
        blocks = _Readable(origins[0], share, object).as_array(f"blocks-{token}")
        wishes, axes = dask.delayed(_Wishes)(together), tuple(range(blocks.ndim))
    for origin in origins:
        name, dtype = f"{origin.name}-{token}", view.source.variables[origin.name].dtype
        if len(together) > 1:
            given = (blocks, axes, origin, None, wishes, None)
            meta = np.empty((0,) * len(axes), dtype)
            array = dask.array.blockwise(_SharedBlock.variable, axes, *given, name=name, meta=meta)
        else:
            read = Job(partial(_read, origin.name), n_blocks)
            array = _Readable(origin, read, dtype).as_array(name)
        lineage.origins[array.name] = origin
        yield origin.name, array


def as_dataset(view: View, names: Iterable[str] | None = None) -> xr.Dataset:
    """A Dask-backed Dataset. Nothing is read, and no graph is laid out, until it is computed."""
    source, token = view.source, uuid.uuid4().hex
    names = list(source.variables if names is None else names)
    lazy: dict[str, Any] = {}
    for together in source.variable_groups(names):
        lazy.update(_lazy_variables(view, together, token))

    # A variable that is taken out of the Dataset leaves the Dataset's attributes behind.
    mark = {key: value for key, value in source.attrs.items() if key == "incomplete"}
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {
        dim: (dim, values, source.axis_attrs[dim]) for dim, values in view.axes.items()
    }
    for name in names:
        dims, _, attrs, is_coordinate = source.variables[name]
        (coords if is_coordinate else data)[name] = dims, lazy[name], attrs | mark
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
