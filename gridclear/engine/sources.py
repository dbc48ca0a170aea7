"""Sources of cells, and views of them. Statistics, queries, exports and plots all read a view."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gridclear.engine import scheduling
from gridclear.engine.evaluation import cells_per_task, evaluate
from gridclear.engine.tiling import Block, Edges, Tiling, choose_chunks, regular_edges
from gridclear.errors import InputError
from gridclear.model.grid import Grid, provenance
from gridclear.model.selection import Positions, locate_all
from gridclear.values import Floats
from gridclear.variables import VARIABLES

NO_VALID_CELL = "No selected cell has p2 < p1. Select a higher p1 or a lower p2."

_COMPUTED_CHUNK_CELLS = 2**20
_COMPUTED_ROW = 32  # shorter than in a store: a thin slice computes every chunk that it touches


class Source(Protocol):
    """Labelled variables that can be read in parts."""

    axes: Mapping[str, Floats]
    variables: tuple[str, ...]
    attrs: dict[str, Any]
    travels: bool  # a cluster's workers can read it for themselves

    def edges(self, name: str) -> Edges:
        """The blocks in which a variable is cheapest to read."""

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        """A variable at every combination of ascending positions along its dimensions."""


def placeholder(dim: str) -> Floats:
    """A stand-in for a coordinate that was dropped from a Dataset. It keeps p2 < p1."""
    return np.array([np.finfo(float).max * (1 if dim == "p1" else -1)])


def is_placeholder(axis: Floats) -> bool:
    return len(axis) == 1 and abs(axis[0]) == np.finfo(float).max


class Computed:
    """A grid's variables, computed when they are read."""

    travels = True

    def __init__(self, grid: Grid, variables: tuple[str, ...]) -> None:
        self.grid = grid
        self.axes: Mapping[str, Floats] = dict(grid.axes)
        self.variables = variables
        self.attrs = provenance(grid)

    def edges(self, name: str) -> Edges:
        sizes = {dim: len(self.axes[dim]) for dim in VARIABLES[name].dims}
        n_cells = min(_COMPUTED_CHUNK_CELLS, cells_per_task(self.grid.demand, self.axes))
        return regular_edges(self.axes, choose_chunks(sizes, n_cells, _COMPUTED_ROW))

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        variable = VARIABLES[name]
        axes = {dim: self.axes[dim][positions[dim]] for dim in variable.dims}
        if axes["p2"][0] >= axes["p1"][-1]:
            fill = np.array(variable.fill, variable.dtype)
            return np.broadcast_to(fill, [len(axis) for axis in axes.values()])
        return evaluate(self.grid.demand, axes, [name])[name].copy()


@dataclass(frozen=True)
class View:
    """A source, narrowed along some of its axes. Narrowing reads nothing."""

    source: Source
    chosen: Mapping[str, Positions] = field(default_factory=dict)

    @cached_property
    def axes(self) -> dict[str, Floats]:
        return {
            dim: values[self.chosen[dim]] if dim in self.chosen else values
            for dim, values in self.source.axes.items()
        }

    @property
    def has_valid_cells(self) -> bool:
        return bool(self.axes["p2"].min() < self.axes["p1"].max())

    def require_coordinates(self) -> None:
        if lost := [dim for dim, values in self.axes.items() if is_placeholder(values)]:
            raise InputError(f"The slice has lost its {lost[0]}. Select without drop=True.")

    def select(self, choices: Mapping[str, Any]) -> "View":
        """Narrowed further by coordinate values. An axis with one value stays an axis."""
        found = locate_all(self.axes, choices)
        narrowed = {dim: self._in_source(dim, np.atleast_1d(at)) for dim, at in found.items()}
        return View(self.source, {**self.chosen, **narrowed})

    def edges(self, name: str) -> Edges:
        """The source's blocks, less those that hold nothing chosen."""
        return {
            dim: np.unique(np.searchsorted(self.chosen[dim], cuts)) if dim in self.chosen else cuts
            for dim, cuts in self.source.edges(name).items()
        }

    def tiling(self, name: str) -> Tiling:
        return Tiling(self.axes, self.edges(name))

    def axes_of(self, names: Iterable[str]) -> dict[str, Floats]:
        """The axes that any of these variables has."""
        used = {dim for name in names for dim in VARIABLES[name].dims}
        return {dim: values for dim, values in self.axes.items() if dim in used}

    def block_axes(self, block: Block) -> dict[str, Floats]:
        return {dim: self.axes[dim][part] for dim, part in block.slices.items()}

    def read(self, name: str, block: Block | None = None) -> NDArray[Any]:
        """A variable over a block, which may have more dimensions, or over the whole view."""
        positions = {}
        for dim in VARIABLES[name].dims:
            part = block.slices[dim] if block else slice(0, len(self.axes[dim]))
            positions[dim] = self._in_source(dim, np.arange(part.start, part.stop))
        return self.source.read(name, positions)

    def run(
        self,
        task: Callable[[Block], Any],
        blocks: Iterable[Block],
        collect: Callable[[Block, Any], None],
        workers: int | None,
        bundle: int = 1,
    ) -> None:
        """Run a task that reads this view, on the active cluster if the source can go there."""
        if self.source.travels:
            scheduling.run(task, blocks, collect, workers, bundle=bundle)
        else:
            scheduling.run_on_threads(task, blocks, collect, workers)

    def _in_source(self, dim: str, positions: Positions) -> Positions:
        return self.chosen[dim][positions] if dim in self.chosen else positions
