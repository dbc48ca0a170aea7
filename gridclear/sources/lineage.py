"""Telling when a lazy variable is no more than a part of one of ours, which is faster to read."""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from dask.core import get
from dask.highlevelgraph import MaterializedLayer
from numpy.typing import NDArray

from gridclear.model.selection import Positions
from gridclear.sources.base import Source, View

_SELECTIONS = ("getitem-", "transpose-")


class Origin:
    def __init__(self, view: View, name: str) -> None:
        self.view, self.name = view, name


# Any operation on a Dask array renames it, so a name found here is a variable as we made it.
origins: "weakref.WeakValueDictionary[str, Origin]" = weakref.WeakValueDictionary()


def ancestors(dataset: xr.Dataset) -> Iterator[Source]:
    """The sources that anything in a lazy Dataset is computed from."""
    for layer in getattr(dataset.__dask_graph__(), "layers", ()):
        if origin := origins.get(layer):
            yield origin.view.source


def traced(dataset: xr.Dataset, axes: Mapping[str, NDArray[Any]]) -> View | None:
    """The view whose variables these are, under their own names and labels, if there is one."""
    layers = {name: _selected_from(variable) for name, variable in dataset.data_vars.items()}
    found = {name: origins.get(layer) for name, layer in layers.items()}
    view = getattr(next(iter(found.values())), "view", None)
    if view is None or any(
        o is None or (o.view is not view or o.name != n) for n, o in found.items()
    ):
        return None
    if not view.axes_of(map(str, found)).keys() <= axes.keys() <= view.axes.keys():
        return None
    positions = {dim: _positions(view.axes[dim], labels) for dim, labels in axes.items()}
    if any(at is None for at in positions.values()):
        return None
    for name, layer in layers.items():
        if not _holds(dataset[name].variable, layer, positions):
            return None
    return view.take({d: at for d, at in positions.items() if len(at) < len(view.axes[d])})


def _selected_from(variable: xr.DataArray) -> str:
    """The name of the array that is left once every selection is undone."""
    if variable.chunks is None:  # asking for its data would load the whole of a file's variable
        return ""
    layer, parents = variable.data.name, getattr(variable.data.dask, "dependencies", {})
    while layer.startswith(_SELECTIONS) and len(parents.get(layer, ())) == 1:
        (layer,) = parents[layer]
    is_persisted = isinstance(
        getattr(variable.data.dask, "layers", {}).get(layer), MaterializedLayer
    )
    return "" if is_persisted else str(layer)  # that has values of its own


def _positions(axis: NDArray[Any], labels: NDArray[Any]) -> Any:
    """Where the labels are on the axis, if they are there in its order."""
    if (axis.dtype == object) != (labels.dtype == object):
        return None
    found = np.flatnonzero(np.isin(axis, labels))
    return found if np.array_equal(axis[found], labels) else None


def _holds(variable: xr.Variable, layer: str, positions: Mapping[str, Positions]) -> bool:
    """Labels can be reassigned. So the selections run on cell numbers, along one line each way."""
    origin, array = origins[layer], variable.data
    edges = origin.view.edges(origin.name)
    if not {*variable.dims} <= edges.keys():
        return False
    if array.name == layer:
        return variable.dims == tuple(edges)
    steps = np.cumprod([1, *(cuts[-1] for cuts in [*edges.values()][:0:-1])])[::-1]

    def numbers(at: Iterable[Positions]) -> NDArray[np.intp]:
        terms = [i * step for i, step in zip(at, steps, strict=True)]
        return reduce(lambda inner, outer: np.add.outer(outer, inner), terms[::-1])

    def chunk_of_numbers(*place: int) -> NDArray[np.intp]:
        return numbers(np.arange(*e[i : i + 2]) for e, i in zip(edges.values(), place, strict=True))

    def line(k: int, along: Any) -> tuple[Any, ...]:
        return tuple(along if axis == k else 0 for axis in range(array.ndim))

    lines = [[(array.name, *line(k, i)) for i in range(n)] for k, n in enumerate(array.numblocks)]
    lines = lines or [[(array.name,)]]
    tasks = {}
    for name, held in array.dask.cull({key for keys in lines for key in keys}).layers.items():
        if name.startswith(_SELECTIONS):
            tasks.update(held)
        elif name.startswith(layer):
            tasks.update({key: (chunk_of_numbers, *key[1:]) for key in held.get_output_keys()})
    for k, keys in enumerate(lines):
        tasks |= {("line", k, key): (_copy_of, key, line(k, slice(None))) for key in keys}
    found = get(tasks, [[("line", k, key) for key in keys] for k, keys in enumerate(lines)])
    for k, parts in enumerate(found):
        along = variable.dims[k : k + 1]
        expected = numbers(positions[dim][: None if dim in along else 1] for dim in edges)
        if not np.array_equal(np.concatenate(parts), expected.ravel()):
            return False
    return True


def _copy_of(chunk: Any, part: tuple[Any, ...]) -> NDArray[np.intp]:
    return np.asarray(chunk)[part].flatten()
