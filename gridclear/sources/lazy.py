"""Converting between views and xarray: a view to a lazy Dataset, and any Dataset to a view."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.utils import SerializableLock
from numpy.typing import DTypeLike

from gridclear.kernels.runtime.choice import Job
from gridclear.model.demand.collection import DEMAND_ATTRIBUTES
from gridclear.model.variables import cf_attributes, with_regime_codes
from gridclear.sources import lineage
from gridclear.sources.base import View
from gridclear.sources.dataset import DatasetSource
from gridclear.sources.validation import Values

_TRIAL_BLOCKS = 2  # This many blocks solve all their variables, to learn which are wanted.


class _ArrayAdapter:
    """As much of an array's interface as Dask needs. `load` makes a chunk from the view of it."""

    def __init__(self, origin: lineage.Origin, load: Callable[[View], object], dtype: DTypeLike):
        self.origin, self.load, self.dtype = origin, load, np.dtype(dtype)
        self.dims = origin.view.dims(origin.name)
        self.shape = tuple(len(origin.view.axes[dim]) for dim in self.dims)
        self.ndim = len(self.dims)

    def __getitem__(self, key: tuple[slice, ...]) -> object:
        spans = (np.arange(*part.indices(n)) for n, part in zip(self.shape, key, strict=True))
        return self.load(self.origin.view.take(dict(zip(self.dims, spans, strict=True))))

    def to_dask(self, name: str) -> dask.array.Array:
        """Return a Dask array with this name, whose chunks are the view's blocks."""
        cuts = self.origin.view.edges(self.origin.name).values()
        return dask.array.from_array(
            self,
            chunks=tuple(tuple(np.diff(edges).tolist()) for edges in cuts),
            name=name,
            meta=np.empty((0,) * self.ndim, self.dtype),
            asarray=False,
            fancy=False,
            inline_array=True,  # Otherwise Dask lists the key of every chunk to compute any slice.
        )


@dataclass
class _RequestedVariables:
    """The variables of a group that one Dask computation has asked for so far.

    Dask does not say which it will need. So the first blocks solve all that are available, and
    later blocks solve only those that have been requested by then.
    """

    available: list[str]
    requested: set[str] = field(default_factory=set)
    n_solved: int = 0  # Blank blocks do not count.


class _SharedBlock:
    """A block that is solved when the first of its variables is wanted, and kept for the others."""

    def __init__(self, read: Callable[[View, list[str]], dict[str, Values]], view: View) -> None:
        self._read, self._view, self._lock = read, view, SerializableLock()
        self._solved: dict[str, Values] = {}

    def variable(self, origin: lineage.Origin, group: _RequestedVariables) -> Values:
        """Return the block's values of the variable that `origin` names."""
        group.requested.add(origin.name)
        with self._lock:
            if origin.name not in self._solved:
                names = set(group.available if group.n_solved < _TRIAL_BLOCKS else group.requested)
                self._solved |= self._read(self._view, list(names - self._solved.keys()))
                group.n_solved += self._view.has_valid_cells
        return _materialise(self._solved[origin.name])


def _materialise(values: Values) -> Values:
    """Copy a blank block, which is one value broadcast, because NumPy is slow to reduce those."""
    return values.copy() if 0 in values.strides else values


def _read(name: str, view: View) -> Values:
    return _materialise(view.read(name))


def _lazy_arrays(origins: list[lineage.Origin], token: str) -> Iterator[dask.array.Array]:
    """Yield a Dask array for each variable of a group that is cheaper to read together.

    Several variables take their chunks from one array of shared blocks, so that each block is
    solved once. A lone variable is read directly, because the shared route's extra layer of tasks
    made it four times as slow.
    """
    view, names = origins[0].view, [origin.name for origin in origins]
    dtypes = [view.source.variables[name].dtype for name in names]
    # Dask does not say how many blocks a computation will read, so the job is the whole variable.
    n_blocks = view.tiling(view.edges(names[0])).n_blocks
    if len(names) == 1:
        read = Job(partial(_read, names[0]), n_blocks)
        yield _ArrayAdapter(origins[0], read, dtypes[0]).to_dask(f"{names[0]}-{token}")
        return
    share = partial(_SharedBlock, Job(View.read_together, n_blocks))
    blocks = _ArrayAdapter(origins[0], share, object).to_dask(f"blocks-{token}")
    # As a task of the graph, this is made afresh for each computation.
    requested, axes = dask.delayed(_RequestedVariables)(names), tuple(range(blocks.ndim))
    for origin, dtype in zip(origins, dtypes, strict=True):
        arguments = (blocks, axes, origin, None, requested, None)
        name, meta = f"{origin.name}-{token}", np.empty((0,) * len(axes), dtype)
        yield dask.array.blockwise(_SharedBlock.variable, axes, *arguments, name=name, meta=meta)


def as_dataset(view: View, names: Iterable[str] | None = None) -> xr.Dataset:
    """Return the named variables of a view, or all of them, as a Dask-backed Dataset.

    Nothing is read, and no task is created, until it is computed.
    """
    source, token, arrays = view.source, uuid.uuid4().hex, {}
    names = list(source.variables if names is None else names)
    for group in source.variable_groups(names):
        origins = [lineage.Origin(view, name) for name in group]
        for origin, array in zip(origins, _lazy_arrays(origins, token), strict=True):
            arrays[origin.name], lineage.origins[array.name] = array, origin

    # Each variable repeats this attribute, as one taken out of the Dataset loses the Dataset's.
    incomplete = {key: value for key, value in source.attrs.items() if key == "incomplete"}
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {
        dim: (dim, labels, cf_attributes(dim) | source.axis_attrs.get(dim, {}))
        for dim, labels in view.axes.items()
    }
    for name in names:
        dims, _, attrs, is_coordinate = source.variables[name]
        (coords if is_coordinate else data)[name] = dims, arrays[name], attrs | incomplete
    dataset = xr.Dataset(data, coords, with_regime_codes(source.attrs, names))
    dataset.set_close(source.close)
    return dataset


def view_of(dataset: xr.Dataset) -> View:
    """Return a view of a Dataset.

    If the Dataset is only a slice of a grid or a stored cube, the view reads from that, which is
    much faster. It still has the variables and the attributes that the user left in the Dataset.
    """
    own = DatasetSource.from_dataset(dataset)
    for ancestor in lineage.ancestors(dataset):
        if "incomplete" in ancestor.attrs and "incomplete" not in own.attrs:
            own = replace(own, attrs=own.attrs | {"incomplete": ancestor.attrs["incomplete"]})
        if own.model and ancestor.model and not own.can_solve:  # The values will be checked on it.
            own = (
                replace(own, model=ancestor.model)
                if own.model.source == ancestor.model.source
                else own
            )
    has_extra_coords = own.variables.keys() != dataset.data_vars.keys()
    view = None if has_extra_coords else lineage.trace_slice(dataset, own.axes)
    if view is None or not view.source.has_model_values:
        return View(own)
    axes = {dim: view.source.axes[dim] for dim in own.axes}
    attrs = own.attrs | {k: v for k, v in view.source.attrs.items() if k in DEMAND_ATTRIBUTES}
    source = replace(
        view.source, axes=axes, variables=own.variables, attrs=attrs, axis_attrs=own.axis_attrs
    )
    return View(source, view.chosen)
