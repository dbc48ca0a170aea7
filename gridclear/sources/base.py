"""Sources of cells, and views of them. Statistics, queries, exports and plots all read a view.

A *source* holds labelled variables that can be read in parts: a grid that is computed on demand, a
stored cube, or an xarray Dataset. A *view* is a source narrowed along some of its axes. Both are
immutable. A source records a demand curve, but its values may have been edited since they were
computed, so the curve is used only through `View.validate_demand`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gridclear.errors import InputError, warn
from gridclear.grids.grid import Grid, provenance, split_model
from gridclear.grids.selection import Positions, locate_all
from gridclear.kernels.results import Results
from gridclear.model.axes import AXES, CASE_AXES, in_cube_order
from gridclear.model.checks import Floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand import collection
from gridclear.model.demand.collection import Demands, restrict_curves
from gridclear.model.variables import VARIABLES, cf_attributes, dims_of
from gridclear.parallel import scheduling
from gridclear.parallel.scheduling import Result
from gridclear.parallel.tiling import Block, Edges, PriceTiling, Tiling, regular_edges
from gridclear.solvers.evaluation import (
    cells_per_task,
    check_defined,
    choose_block,
    evaluate_to_keep,
)
from gridclear.sources.validation import Labels, Values, find_mismatch

Region = Mapping[str, Positions]  # Every combination of ascending positions along some axes.

NO_VALID_CELL = "No selected cell has p2 < p1. Select a higher p1 or a lower p2."

SHORT_BLOCK = 8  # the length of a block along an axis that the variable which sets it lacks

_SAMPLE_BLOCKS = 3
_COMPUTED_CHUNK_CELLS = 2**20
_COMPUTED_ROW = 32  # It is shorter than in a store, as a thin slice computes each chunk it touches.


class VariableInfo(NamedTuple):
    """The description of one variable of a source."""

    dims: tuple[str, ...]  # They are in the order of the source's axes.
    dtype: np.dtype[Any]
    attrs: dict[Any, Any]
    is_coordinate: bool = False


class Derivation(NamedTuple):
    """How a source makes a variable that it does not hold."""

    inputs: tuple[str, ...]  # the variables that it is made from
    template: str  # the variable whose blocks it follows
    compute: Callable[["Source", Sequence[str], Region], dict[str, Values]]
    is_shared: bool = False  # All such variables are computed together.
    bounds: Callable[[Any], Any] | None = None  # It takes a function for the bounds of its inputs.


def model_variables(names: Iterable[str], axes: Mapping[str, Labels]) -> dict[str, VariableInfo]:
    """Return the descriptions of gridclear's own variables on a grid with these axes."""
    dtypes = {name: np.dtype(VARIABLES[name].dtype) for name in names}
    return {n: VariableInfo(dims_of(n, axes), dtypes[n], cf_attributes(n)) for n in dtypes}


def blank_values(name: str, shape: Sequence[int]) -> Values:
    """Return a read-only array of a variable's value for invalid cells, which takes no memory."""
    return np.broadcast_to(np.array(VARIABLES[name].fill, VARIABLES[name].dtype), shape)


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """Labelled variables that can be read in parts."""

    # The cells with p2 < p1 hold values and the others are blank: nobody has masked or filled any.
    has_model_layout: ClassVar[bool] = True
    # gridclear computed the values, so a sample is enough to show whether they were written over.
    has_model_values: ClassVar[bool] = True
    # The workers of a cluster can read it for themselves.
    is_readable_on_cluster: ClassVar[bool] = True

    axes: dict[str, Labels]
    variables: dict[str, VariableInfo]
    attrs: dict[str, Any]
    recorded_demand: Demands | None  # It is not validated. None comes with a `demand_error`.
    model: ModelSnapshot | None = field(default=None, kw_only=True)  # Nor is this.
    demand_error: str = field(default="", kw_only=True)
    axis_attrs: dict[str, dict[Any, Any]] = field(default_factory=dict, kw_only=True)  # A user's.
    derived: dict[str, Derivation] = field(default_factory=dict, kw_only=True)
    # The answers of `check_region` are cached. That saves reads, and changes no result.
    _mismatches: dict[int, str | None] = field(default_factory=dict, init=False)

    @abstractmethod
    def edges(self, name: str) -> Edges:
        """Return the edges of the blocks in which a variable is cheapest to read."""

    @abstractmethod
    def read(self, name: str, region: Region) -> Values:
        """Return a variable's values in a region."""

    def variable_groups(self, names: Iterable[str]) -> list[list[str]]:
        """Split the variables into groups that cost less to read together than one by one."""
        groups: dict[str | None, list[str]] = {}
        for name in names:
            groups.setdefault(None if self._is_shared(name) else name, []).append(name)
        return list(groups.values())

    def _is_shared(self, name: str) -> bool:
        """Return whether a variable is one of those that a kernel computes together."""
        return name in self.derived and self.derived[name].is_shared

    def read_together(self, names: Sequence[str], region: Region) -> dict[str, Values]:
        """Return the values in a region of several variables from one of the `variable_groups`."""
        return {name: self.read(name, region) for name in names}

    def chunk_ranges(self, name: str, chunks: Positions) -> tuple[Floats, Floats] | None:
        """Return the minimum and maximum in the numbered blocks of `edges`, without reading them.

        An unknown one is NaN. A source that keeps no such statistics returns None.
        """
        return None

    def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        """Release any open file."""

    @property
    def can_solve(self) -> bool:
        """Whether the customers are known: the built-in ones, or a model with its function."""
        return self.model is None or self.model.pickled is not None

    def check_unedited(self) -> None:  # noqa: B027 - few sources can tell without reading values
        """Raise InputError if the files show that another program has edited the values."""

    @property
    def main_variable(self) -> str:
        """A variable that is held, and that has a value in each cell. It lacks θ if any does."""
        held = [name for name in self.variables if name not in (*self.derived, *self.inputs)]
        ours = [name for name in held if name in VARIABLES] or held
        return min(
            ours, key=lambda name: ("theta" in self.variables[name].dims, name == "beta_opt")
        )

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the model's inputs: all its axes, and a user's parameters."""
        return (*AXES, *(self.model.parameters if self.model else ()))

    @property
    def inputs(self) -> list[str]:
        """The inputs that are not axes, but variables, as they are in a sample of cases."""
        return [name for name in self.input_names if name in self.variables]

    def case_inputs(self, region: Region) -> dict[str, Values]:
        """Return each of the model's inputs that a region has, shaped to broadcast over it."""
        names = [name for name in self.input_names if name in region]
        names += [name for name in self.inputs if region.keys() >= {*self.variables[name].dims}]
        return {name: self.read_expanded(name, region) for name in names}

    def read_expanded(self, name: str, region: Region) -> Values:
        """Return an axis or any variable, shaped to broadcast over a wider region."""
        dims = (name,) if name in self.axes else self.variables[name].dims
        own = {dim: region[dim] for dim in dims}
        values = (
            self.axes[name][region[name]] if name in self.axes else self.fetch([name], own)[name]
        )
        return values.reshape([len(at) if dim in dims else 1 for dim, at in region.items()])

    def fetch(self, names: Sequence[str], region: Region) -> dict[str, Values]:
        """Do as `read_together` does, for variables that may be derived."""
        if names[0] in self.derived:
            return self.derived[names[0]].compute(self, names, region)
        return self.read_together(names, region)

    def region_axes(self, region: Region) -> dict[str, Labels]:
        """Return the labels of a region along each of its axes."""
        return {dim: self.axes[dim][positions] for dim, positions in region.items()}

    def check_region(self, name: str, region: Region, values: Values | None = None) -> str | None:
        """Return how a variable differs from the recorded demand in a region, or else None.

        A caller that already has the region's `values` passes them, so that they are read once.
        """
        key = hash((name, *(positions.tobytes() for positions in region.values())))
        if self.recorded_demand is not None and self.can_solve and key not in self._mismatches:
            values = self.read(name, region) if values is None else values
            inputs, demand = self.case_inputs(region), self.recorded_demand
            self._mismatches[key] = find_mismatch(demand, self.model, name, inputs, values)
        return self._mismatches.get(key)


@dataclass(frozen=True, eq=False)
class GridSource(Source):
    """A grid's variables, which are computed when they are read."""

    grid: Grid

    @classmethod
    def from_grid(cls, grid: Grid, names: Iterable[str]) -> Self:
        """Return the source of these variables, and warn of any caveats about the grid's demand."""
        grid, model = split_model(grid)
        check_defined(names := list(names), model)
        axes, attrs = dict(grid.axes), provenance(grid, model)
        if "caveats" in attrs:
            warn(attrs["caveats"])
        # This copies the grid's mapping proxy, which cannot be pickled for Dask workers.
        demand = restrict_curves(grid.demand, axes)
        return cls(axes, model_variables(names, axes), attrs, demand, grid, model=model)

    def edges(self, name: str) -> Edges:
        sizes = {dim: len(self.axes[dim]) for dim in self.variables[name].dims}
        n_cells = min(
            _COMPUTED_CHUNK_CELLS, cells_per_task(self.grid.demand, self.model, self.grid.axes)
        )
        return regular_edges(self.axes, choose_block(sizes, n_cells, _COMPUTED_ROW))

    def _is_shared(self, name: str) -> bool:
        return name in Results._fields

    def read(self, name: str, region: Region) -> Values:
        return self.read_together([name], region)[name]

    def read_together(self, names: Sequence[str], region: Region) -> dict[str, Values]:
        axes = self.region_axes(region)
        if axes["p2"][0] >= axes["p1"][-1]:  # No cell is valid.
            return {name: blank_values(name, [*map(len, axes.values())]) for name in names}
        return evaluate_to_keep(self.grid.demand, self.model, axes, names)


@dataclass(frozen=True)
class View:
    """A source that is narrowed along some of its axes. Narrowing reads nothing."""

    source: Source
    chosen: Region = field(default_factory=dict)  # An axis that is not named here is whole.

    @cached_property
    def axes(self) -> dict[str, Labels]:
        """The labels that are left along each axis."""
        return self.source.axes | self.source.region_axes(self.chosen)

    @property
    def has_valid_cells(self) -> bool:
        """Whether any cell has p2 < p1. Without both price axes, every cell counts as valid."""
        axes = self.axes
        return not {"p1", "p2"} <= axes.keys() or bool(axes["p2"].min() < axes["p1"].max())

    @property
    def case_axes(self) -> list[str]:
        """The axes on which one case has a number: the model's own, and a user's parameters."""
        parameters = self.source.model.parameters if self.source.model else ()
        return in_cube_order([d for d in self.axes if d in (*CASE_AXES, *parameters)], parameters)

    def require_axes(self, dims: Iterable[str]) -> None:
        """Raise InputError if the user's selection has dropped any of these axes."""
        if lost := [dim for dim in dims if dim not in self.axes]:
            raise InputError(
                f"The slice has lost its {lost[0]}. Select without drop=True, and do not reduce or "
                "rename that axis."
            )

    def validate_demand(
        self, used: Collection[str], sampled: Collection[str] = ()
    ) -> Demands | InputError:
        """Return the recorded curves if they give the view's values, or else the reason why not.

        `used` names the variables that a result rests on. Each of their blocks is checked, unless
        the source `has_model_values`. Otherwise, and for those in `sampled`, a few blocks are. The
        values of a model whose function is absent cannot be checked.
        """
        source, demand = self.source, self.source.recorded_demand
        if demand is None:
            return InputError(source.demand_error)
        of_model = f" and the model {source.model.name}" if source.model else ""
        used = {*used}.union(
            *(source.derived[name].inputs for name in source.derived.keys() & used)
        )
        names = [n for n in VARIABLES if (n in used or n in sampled) and n not in source.derived]
        for name in () if isinstance(source, GridSource) else names:  # A grid cannot be edited.
            tiling = self.tiling(self.edges(name))
            in_full = name in used and not source.has_model_values
            for block in tiling if in_full else _sample_blocks(tiling):
                if mismatch := source.check_region(name, self._region(name, block)):
                    return InputError(
                        f"The cube records {collection.describe_demand(demand)} demand{of_model}, "
                        f"but {mismatch}. Attributes outlast steps such as concat and arithmetic. "
                        "Use the Grid, or the cube as it was swept."
                    )
        return restrict_curves(demand, self.axes)

    def demand(self, used: Collection[str] = ()) -> Demands:
        """Return the curves, validated on `used` and a sample of all variables. Raise if wrong."""
        if self.source.model and not self.source.can_solve:
            raise self.source.model.absence_error()
        demand = self.validate_demand(used, sampled=self.source.variables)
        if isinstance(demand, InputError):
            raise demand
        return demand

    def is_trusted(self, names: Collection[str]) -> bool:
        """Return whether gridclear computed these variables, and a sample shows them unedited."""
        is_ours = self.source.has_model_values and self.source.can_solve
        return is_ours and not isinstance(self.validate_demand(names), InputError)

    def attrs_of(self, names: Collection[str]) -> dict[str, Any]:
        """Return the attributes for a result from these variables, naming only validated curves.

        Ask after reading the variables, because blocks that were checked then are not read again.
        """
        attrs, demand = self.source.attrs, self.validate_demand(names)
        if isinstance(demand, InputError):
            return {k: v for k, v in attrs.items() if k not in collection.DEMAND_ATTRIBUTES}
        return attrs | collection.demand_attributes(demand) if isinstance(demand, dict) else attrs

    def select(self, choices: Mapping[str, Any]) -> "View":
        """Return the view narrowed by coordinate values. An axis with one value stays an axis."""
        return self.take(locate_all(self.axes, choices))

    def take(self, positions: Mapping[str, ArrayLike]) -> "View":
        """Return the view narrowed by ascending positions along its own axes."""
        narrowed = {dim: self._in_source(dim, np.atleast_1d(at)) for dim, at in positions.items()}
        return View(self.source, {**self.chosen, **narrowed})

    def edges(self, name: str) -> Edges:
        """Return the edges of the source's blocks within the view, leaving out empty blocks."""
        return {
            dim: np.unique(np.searchsorted(self.chosen[dim], cuts)) if dim in self.chosen else cuts
            for dim, cuts in self._source_edges(name).items()
        }

    def tiling(self, edges: Edges) -> Tiling:
        """Return the blocks with these edges, without any that are known to be blank."""
        return PriceTiling(self.axes, edges) if self.source.has_model_layout else Tiling(edges)

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a variable."""
        return self.source.variables[name].dims

    def axes_of(self, names: Iterable[str]) -> dict[str, Labels]:
        """Return the axes that any of these variables has."""
        used = {dim for name in names for dim in self.dims(name)}
        return {dim: values for dim, values in self.axes.items() if dim in used}

    def block_axes(self, block: Block) -> dict[str, Labels]:
        """Return the labels of a block along each of its axes."""
        return {dim: self.axes[dim][part] for dim, part in block.slices.items()}

    def read(self, name: str, block: Block | None = None) -> Values:
        """Return a variable in a block, which may have more dimensions, or in the whole view."""
        return self.read_together([name], block)[name]

    def read_together(self, names: Sequence[str], block: Block | None = None) -> dict[str, Values]:
        """Do as `read` does, for several variables from one of the source's `variable_groups`."""
        return self.source.fetch(names, self._region(names[0], block))

    def chunk_ranges(self, name: str, edges: Edges) -> tuple[Floats, Floats] | None:
        """Return a lower and an upper bound on a variable in each block with these edges.

        The bounds come from the source's statistics of its chunks, so nothing is read. The result
        is None if there are no statistics, or if a block spans several chunks.
        """
        if name in self.source.derived:
            return None
        numbers = np.zeros([1] * len(edges), np.intp)
        for dim, cuts in self.source.edges(name).items():
            ends = self._in_source(dim, np.array([edges[dim][:-1], edges[dim][1:] - 1]))
            first, last = np.searchsorted(cuts, ends, "right") - 1
            if (first != last).any():
                return None
            shape = [-1 if other == dim else 1 for other in edges]
            numbers = numbers * (len(cuts) - 1) + first.reshape(shape)
        return self.source.chunk_ranges(name, numbers)

    def run(
        self,
        task: Callable[[Block], Result],
        blocks: Iterable[Block],
        collect: Callable[[Block, Result], None],
        workers: int | None,
        n_blocks: int,
        bundle: int = 1,
    ) -> None:
        """Run a task on blocks of this view: on the active cluster if it can, else on threads."""
        if self.source.is_readable_on_cluster:
            scheduling.run(task, blocks, collect, workers, n_items=n_blocks, bundle=bundle)
        else:
            scheduling.run_on_threads(task, blocks, collect, workers, n_items=n_blocks)

    def _source_edges(self, name: str) -> Edges:
        """Return the edges of a variable's blocks. One that is derived follows its template."""
        source = self.source
        if name not in source.derived:
            return source.edges(name)
        edges = regular_edges(source.axes, dict.fromkeys(self.dims(name), SHORT_BLOCK))
        followed = self._source_edges(source.derived[name].template)
        return {dim: followed.get(dim, cuts) for dim, cuts in edges.items()}

    def _region(self, name: str, block: Block | None) -> Region:
        """Return where a variable's block, or with None the whole view, lies in the source."""
        region = {}
        for dim in self.dims(name):
            part = block.slices[dim] if block else slice(0, len(self.axes[dim]))
            region[dim] = self._in_source(dim, np.arange(part.start, part.stop))
        return region

    def _in_source(self, dim: str, positions: Positions) -> Positions:
        """Convert positions along an axis of the view to positions in the source."""
        return self.chosen[dim][positions] if dim in self.chosen else positions


def _sample_blocks(tiling: Tiling) -> list[Block]:
    """Return a few blocks from all over a tiling, the same each time."""
    if isinstance(tiling, PriceTiling):
        return tiling.sample(_SAMPLE_BLOCKS)
    # The sample includes the last block, where concat appends. An odd stride is less likely to
    # return to the same place along an axis.
    stride = -(-tiling.n_blocks // _SAMPLE_BLOCKS) | 1
    numbers = range((tiling.n_blocks - 1) % stride, tiling.n_blocks, stride)
    return [tiling.block(tuple(map(int, np.unravel_index(n, tiling.counts)))) for n in numbers]
