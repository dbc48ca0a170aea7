"""Sources of cells, and views of them. Statistics, queries, exports and plots all read a view."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.core.variables import VARIABLES, cf_attributes, dims_of
from gridclear.demand.collection import (
    DEMAND_ATTRIBUTES,
    Demands,
    demand_attributes,
    describe_demand,
    restrict_curves,
)
from gridclear.errors import InputError, warn
from gridclear.kernels.records import Results
from gridclear.model.grid import Grid, provenance
from gridclear.model.selection import Positions, locate_all
from gridclear.parallel import scheduling
from gridclear.parallel.tiling import Block, Edges, PriceTiling, Tiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, choose_block, evaluate
from gridclear.sources import validation

Labels = NDArray[Any]  # the coordinates of an axis

NO_VALID_CELL = "No selected cell has p2 < p1. Select a higher p1 or a lower p2."

_SAMPLE_BLOCKS = 3
_COMPUTED_CHUNK_CELLS = 2**20
_COMPUTED_ROW = 32  # shorter than in a store: a thin slice computes every chunk that it touches


class VariableInfo(NamedTuple):
    """A variable of a source."""

    dims: tuple[str, ...]  # in the order of the source's axes
    dtype: np.dtype[Any]
    attrs: dict[Any, Any]
    is_coordinate: bool = False


class Source(ABC):
    """Labelled variables that can be read in parts."""

    # It is laid out as the kernels wrote it: cells with p2 ≥ p1 are blank, and a cluster's workers
    # can read it for themselves.
    is_pristine = True
    was_sampled = False  # from end to end, to bear out its curve

    def __init__(
        self,
        axes: Mapping[str, Labels],
        names: Iterable[str],
        attrs: dict[str, Any],
        curve: Demands | None,
    ) -> None:
        self.axes = dict(axes)
        self.axis_attrs = {dim: cf_attributes(dim) for dim in axes}
        self.variables = {
            name: VariableInfo(
                dims_of(name, axes), np.dtype(VARIABLES[name].dtype), cf_attributes(name)
            )
            for name in names
        }
        self.attrs = attrs
        self.curve: Demands | None = (
            dict(curve) if isinstance(curve, Mapping) else curve
        )  # a proxy cannot travel
        self.doubt = ""  # why there is no curve

    @abstractmethod
    def edges(self, name: str) -> Edges:
        """The blocks in which a variable is cheapest to read."""

    @abstractmethod
    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        """A variable at every combination of ascending positions along its dimensions."""

    def variable_groups(self, names: Iterable[str]) -> list[list[str]]:
        """The variables, in sets that cost less to read together."""
        return [[name] for name in names]

    def read_together(
        self, names: Sequence[str], positions: Mapping[str, Positions]
    ) -> dict[str, NDArray[Any]]:
        """`read`, for one of the `variable_groups`."""
        return {name: self.read(name, positions) for name in names}

    def extremes(self, name: str, chunks: Positions) -> tuple[Floats, Floats] | None:
        """The least and the largest value in blocks of `edges`, by number. NaN if not known."""
        return None

    def audit(self, view: "View", names: Iterable[str]) -> None:
        """Compare a sample of these variables with the recorded curve, and disown it if need be."""
        for name in VARIABLES.keys() & names:
            for block in view.sample(name) if self.curve else ():
                self.compare(name, view.block_axes(block), view.read(name, block))

    def compare(self, name: str, axes: Mapping[str, Labels], values: NDArray[Any]) -> bool:
        """Whether these values disprove the recorded curve."""
        demand = self.curve
        if demand is None or not (fault := validation.disagreement(demand, name, axes, values)):
            return False
        self.disown_curve(
            f"The cube records {describe_demand(demand)} demand, but {fault}. Attributes "
            "outlast steps such as concat and arithmetic. Use the Grid, or the cube as it was "
            "swept."
        )
        return True

    def disown_curve(self, reason: str) -> None:
        self.curve, self.doubt = None, reason
        self.attrs = {k: v for k, v in self.attrs.items() if k not in DEMAND_ATTRIBUTES}

    def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        """Release any open file."""


class GridSource(Source):
    """A grid's variables, computed when they are read."""

    def __init__(self, grid: Grid, variables: tuple[str, ...]) -> None:
        super().__init__(grid.axes, variables, provenance(grid), grid.demand)
        self.grid = grid
        if "caveats" in self.attrs:
            warn(self.attrs["caveats"])

    def audit(self, view: "View", names: Iterable[str]) -> None:
        """Its values come from its curve."""

    def edges(self, name: str) -> Edges:
        sizes = {dim: len(self.axes[dim]) for dim in self.variables[name].dims}
        n_cells = min(_COMPUTED_CHUNK_CELLS, cells_per_task(self.grid.demand, self.grid.axes))
        return regular_edges(self.axes, choose_block(sizes, n_cells, _COMPUTED_ROW))

    def variable_groups(self, names: Iterable[str]) -> list[list[str]]:
        found: dict[str, list[str]] = {}
        for name in names:
            found.setdefault("" if name in Results._fields else name, []).append(name)
        return list(found.values())

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        return self.read_together([name], positions)[name]

    def read_together(
        self, names: Sequence[str], positions: Mapping[str, Positions]
    ) -> dict[str, NDArray[Any]]:
        axes = {dim: self.axes[dim][positions[dim]] for dim in self.variables[names[0]].dims}
        if axes["p2"][0] >= axes["p1"][-1]:
            fills = (np.array(VARIABLES[name].fill, VARIABLES[name].dtype) for name in names)
            shape = [len(axis) for axis in axes.values()]
            return {n: np.broadcast_to(fill, shape) for n, fill in zip(names, fills, strict=True)}
        return {name: v.copy() for name, v in evaluate(self.grid.demand, axes, names).items()}


@dataclass(frozen=True)
class View:
    """A source, narrowed along some of its axes. Narrowing reads nothing."""

    source: Source
    chosen: Mapping[str, Positions] = field(default_factory=dict)

    @cached_property
    def axes(self) -> dict[str, Labels]:
        return {
            dim: values[self.chosen[dim]] if dim in self.chosen else values
            for dim, values in self.source.axes.items()
        }

    @property
    def has_valid_cells(self) -> bool:
        axes = self.axes
        return not {"p1", "p2"} <= axes.keys() or bool(axes["p2"].min() < axes["p1"].max())

    def require_axes(self, dims: Iterable[str]) -> None:
        if lost := [dim for dim in dims if dim not in self.axes]:
            raise InputError(f"The slice has lost its {lost[0]}. Select without drop=True.")

    def demand(self) -> Demands:
        """The recorded curve, if it gives a sample of every variable and all that has been read."""
        source = self.source
        names = [name for name in VARIABLES if name in source.variables]
        if self.chosen or not source.was_sampled:
            source.audit(self, names)
            source.was_sampled |= not self.chosen
        if source.curve is None:
            raise InputError(source.doubt)
        return restrict_curves(source.curve, self.axes)

    def sample(self, name: str) -> Iterator[Block]:
        """A few blocks, from one end to the other."""
        tiling = self.tiling(self.edges(name))
        if isinstance(tiling, PriceTiling):
            return iter(tiling.sample(_SAMPLE_BLOCKS))
        stride = -(-tiling.n_blocks // _SAMPLE_BLOCKS) | 1
        return itertools.islice(tiling, (tiling.n_blocks - 1) % stride, None, stride)

    def attrs_of(self, names: Iterable[str]) -> dict[str, Any]:
        """What to record beside results from these variables. Ask once they have been read."""
        if self.source.is_pristine:  # any other source has audited each read
            self.source.audit(self, names)
        attrs, curves = self.source.attrs, self.source.curve
        if not isinstance(curves, Mapping):
            return attrs
        return attrs | demand_attributes(restrict_curves(curves, self.axes))

    def select(self, choices: Mapping[str, Any]) -> "View":
        """Narrowed further by coordinate values. An axis with one value stays an axis."""
        return self.take(locate_all(self.axes, choices))

    def take(self, positions: Mapping[str, Any]) -> "View":
        """Narrowed further by ascending positions."""
        narrowed = {dim: self._in_source(dim, np.atleast_1d(at)) for dim, at in positions.items()}
        return View(self.source, {**self.chosen, **narrowed})

    def edges(self, name: str) -> Edges:
        """The source's blocks, less those that hold nothing chosen."""
        return {
            dim: np.unique(np.searchsorted(self.chosen[dim], cuts)) if dim in self.chosen else cuts
            for dim, cuts in self.source.edges(name).items()
        }

    def tiling(self, edges: Edges) -> Tiling:
        """The blocks that can hold a number."""
        return PriceTiling(self.axes, edges) if self.source.is_pristine else Tiling(edges)

    def dims(self, name: str) -> tuple[str, ...]:
        return self.source.variables[name].dims

    def axes_of(self, names: Iterable[str]) -> dict[str, Labels]:
        """The axes that any of these variables has."""
        used = {dim for name in names for dim in self.dims(name)}
        return {dim: values for dim, values in self.axes.items() if dim in used}

    def block_axes(self, block: Block) -> dict[str, Labels]:
        return {dim: self.axes[dim][part] for dim, part in block.slices.items()}

    def read(self, name: str, block: Block | None = None) -> NDArray[Any]:
        """A variable over a block, which may have more dimensions, or over the whole view."""
        return self.read_together([name], block)[name]

    def extremes(self, name: str, edges: Edges) -> tuple[Floats, Floats] | None:
        """Bounds on a variable in each of these blocks, if each lies within one of its chunks."""
        numbers = np.zeros([1] * len(edges), np.intp)
        for dim, cuts in self.source.edges(name).items():
            ends = self._in_source(dim, np.array([edges[dim][:-1], edges[dim][1:] - 1]))
            first, last = np.searchsorted(cuts, ends, "right") - 1
            if (first != last).any():
                return None
            numbers = numbers * (len(cuts) - 1) + first.reshape(
                [-1 if d == dim else 1 for d in edges]
            )
        return self.source.extremes(name, numbers)

    def read_together(
        self, names: Sequence[str], block: Block | None = None
    ) -> dict[str, NDArray[Any]]:
        """`read`, for one of the source's `variable_groups`."""
        positions = {}
        for dim in self.dims(names[0]):
            part = block.slices[dim] if block else slice(0, len(self.axes[dim]))
            positions[dim] = self._in_source(dim, np.arange(part.start, part.stop))
        return self.source.read_together(names, positions)

    def run(
        self,
        task: Callable[[Block], Any],
        blocks: Iterable[Block],
        collect: Callable[[Block, Any], None],
        workers: int | None,
        bundle: int = 1,
    ) -> None:
        """Run a task that reads this view, on the active cluster if the source can go there."""
        if self.source.is_pristine:
            scheduling.run(task, blocks, collect, workers, bundle=bundle)
        else:
            scheduling.run_on_threads(task, blocks, collect, workers)

    def _in_source(self, dim: str, positions: Positions) -> Positions:
        return self.chosen[dim][positions] if dim in self.chosen else positions
