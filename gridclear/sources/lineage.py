"""Tracing a lazy Dataset back through its Dask graph, to tell whether it is a slice of a source.

Such a slice can be read from the source directly. That skips Dask and uses the statistics of a
cube's chunks, which makes a top-10 query about 25 times as fast.
"""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, reduce

import numpy as np
import xarray as xr
from dask.core import get
from dask.highlevelgraph import MaterializedLayer

from gridclear.grids.selection import Positions
from gridclear.sources.base import Labels, Region, Source, View

_SELECTIONS = ("getitem-", "transpose-")  # Layers with these names move values, but change none.


class Origin:
    """The view, and the variable of it, that a Dask array was made from.

    The array's graph refers to it, which keeps it in `origins` for as long as the array lives. It
    is not a dataclass or a tuple, because Dask would take those apart.
    """

    def __init__(self, view: View, name: str) -> None:
        self.view, self.name = view, name


# The keys are names of Dask arrays. Any operation gives a new name, so these arrays are unedited.
origins: "weakref.WeakValueDictionary[str, Origin]" = weakref.WeakValueDictionary()


def ancestors(dataset: xr.Dataset) -> Iterator[Source]:
    """Yield the sources that anything in a lazy Dataset is computed from."""
    for layer in getattr(dataset.__dask_graph__(), "layers", ()):
        if origin := origins.get(layer):
            yield origin.view.source


def trace_slice(dataset: xr.Dataset, axes: Mapping[str, Labels]) -> View | None:
    """Return the view that has exactly the variables of a Dataset with these axes, or None.

    Every variable must be a selection from the same view, under its own name and its own labels.
    """
    layers = {str(name): _layer_before_selections(array) for name, array in dataset.items()}
    found = [o for name, layer in layers.items() if (o := origins.get(layer)) and o.name == name]
    if len(found) < len(layers) or any(origin.view is not found[0].view for origin in found):
        return None
    view = found[0].view
    if not view.axes_of(layers).keys() <= axes.keys() <= view.axes.keys():
        return None
    region = {}
    for dim, labels in axes.items():
        axis = view.axes[dim]
        if (axis.dtype == object) != (labels.dtype == object):
            return None
        region[dim] = np.flatnonzero(np.isin(axis, labels))
        if not np.array_equal(axis[region[dim]], labels):  # Some are new, or out of order.
            return None
    if not all(_selects(dataset[name].variable, layer, region) for name, layer in layers.items()):
        return None
    return view.take({dim: at for dim, at in region.items() if len(at) < len(view.axes[dim])})


def _layer_before_selections(variable: xr.DataArray) -> str:
    """Return the name of the Dask array that a variable was selected from, or "" if not lazy."""
    if variable.chunks is None:  # Asking for its data would load the whole of a file's variable.
        return ""
    layer, graph = variable.data.name, variable.data.dask
    parents = getattr(graph, "dependencies", {})
    while layer.startswith(_SELECTIONS) and len(parents.get(layer, ())) == 1:
        (layer,) = parents[layer]
    # A persisted array keeps its name, but has values of its own, which may outlive the source.
    is_persisted = isinstance(getattr(graph, "layers", {}).get(layer), MaterializedLayer)
    return "" if is_persisted else str(layer)


def _selects(variable: xr.Variable, layer: str, region: Region) -> bool:
    """Return whether a variable's selections take exactly this region from the array `layer`.

    Labels do not prove it, because they can be reassigned. So the selections are run on an array
    that holds the number of each cell. It is enough to check one line of cells along each axis.
    """
    origin, array = origins[layer], variable.data
    edges = origin.view.edges(origin.name)
    if not {*variable.dims} <= edges.keys():
        return False
    if array.name == layer:
        return variable.dims == tuple(edges)
    shape = [cuts[-1] for cuts in edges.values()]
    strides = tuple(np.cumprod([1, *reversed(shape[1:])])[::-1].tolist())

    def numbered_chunk(*place: int) -> Positions:
        spans = (range(*cuts[i : i + 2]) for cuts, i in zip(edges.values(), place, strict=True))
        return _numbered_chunk(tuple(spans), strides)

    def line(k: int, along: int | slice) -> tuple[int | slice, ...]:
        """Return an index that is `along` on axis k, and 0 on the others."""
        return tuple(along if axis == k else 0 for axis in range(array.ndim))

    def take_line(chunk: Positions, k: int) -> Positions:
        return np.asarray(chunk)[line(k, slice(None))].flatten()  # The copy frees the chunk.

    # These are the keys of the chunks that each line passes through. A scalar has one chunk.
    lines = [[(array.name, *line(k, i)) for i in range(n)] for k, n in enumerate(array.numblocks)]
    lines = lines or [[(array.name,)]]
    tasks = {}
    for name, held in array.dask.cull({key for keys in lines for key in keys}).layers.items():
        if name.startswith(_SELECTIONS):
            tasks.update(held)
        elif name.startswith(layer):
            tasks.update({key: (numbered_chunk, *key[1:]) for key in held.get_output_keys()})
    for k, keys in enumerate(lines):
        tasks |= {("line", k, key): (take_line, key, k) for key in keys}
    found = get(tasks, [[("line", k, key) for key in keys] for k, keys in enumerate(lines)])
    for k, parts in enumerate(found):
        along = variable.dims[k : k + 1]
        at = (region[dim] if dim in along else region[dim][:1] for dim in edges)
        expected = _cell_numbers(at, strides)
        if not np.array_equal(np.concatenate(parts), expected.ravel()):
            return False
    return True


def _cell_numbers(at: Iterable[Positions], strides: tuple[int, ...]) -> Positions:
    """Return the numbers of the cells at every combination of these positions along each axis."""
    terms = [i * stride for i, stride in zip(at, strides, strict=True)]
    return reduce(lambda inner, outer: np.add.outer(outer, inner), terms[::-1])


@lru_cache(maxsize=1)  # Each variable of a point or a thin slice asks for the same chunk.
def _numbered_chunk(spans: tuple[range, ...], strides: tuple[int, ...]) -> Positions:
    return _cell_numbers((np.arange(span.start, span.stop) for span in spans), strides)
