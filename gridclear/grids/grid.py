"""The Grid class, and functions that describe, count and compare grids.

A *cell* is one combination of the axes' values. A grid holds only its axes and demand curves, so
its cells take no memory.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from gridclear import __version__, limits
from gridclear.errors import InputError, warn
from gridclear.grids.spec import grid_arguments
from gridclear.io.writing.markup import html_table
from gridclear.model.axes import (
    AXES,
    BEHAVIOUR_AXES,
    Feature,
    check_supported,
    given_axes,
    in_cube_order,
)
from gridclear.model.checks import Floats, format_value, parameter_label
from gridclear.model.coordinates import AxisLike, describe_axes, describe_axis, make_axis
from gridclear.model.customers import (
    Model,
    ModelSnapshot,
    as_model,
    model_attributes,
    parameter_axes,
)
from gridclear.model.demand import collection
from gridclear.model.demand.collection import Demands, DemandsLike
from gridclear.model.demand.curve import Demand
from gridclear.model.demand.parsing import warn_if_unsized
from gridclear.model.demand.read_options import ReadOptions
from gridclear.model.variables import describe_in_words

# Two prices whose relative difference is at most this are probably meant to be equal.
_ROUNDING_TOLERANCE = 1e-12


class Grid:
    """Every combination of some prices, customers, capacities and demand curves.

    Each axis is a number, a sequence, or text: "0.2,0.5", "0.05:0.95:0.05" or "0:1:n=101". A result
    has `theta`, or an axis after `fit`, only if it is given.

    Parameters
    ----------
    p1, p2 : axis
        The regular price and the clearance price. A cell with p2 ≥ p1 is invalid.
    alpha : axis
        The share of customers who are myopic, and never wait for a sale.
    capacity : axis
        The units in stock.
    theta : axis, optional
        Chances of being served in the clearance, at which to give the revenues `psi` and `pi`.
    demand : Demand, str or path, or a list or mapping of them
        A curve, a name such as "exponential:a=500,b=0.02", or a table's file. A list, a mapping or
        a range in a parameter, as in "linear:b=1:2:0.25", gives an axis with text labels.
    fit : str, optional
        How to fit a table that `demand` names; see `Demand.read`.
    risk_aversion : axis, optional
        ρ, from 0 to 0.95: strategic customers value a surplus x at x^(1 − ρ).
    patience : axis, optional
        δ, from 0 to 1: the weight that they give to a purchase in the clearance.
    salvage : axis, optional
        What an unsold unit brings in. Revenues are then net of it.
    market_cv : axis, optional
        From 0 to 2: the coefficient of variation of a random factor on every demand. Results are
        then expected values.
    model : Model, optional
        Customers of your own, in place of `risk_aversion` and `patience`.
    parameters : mapping of str to axis, optional
        Values of the model's parameters. Each becomes an axis.

    Examples
    --------
    >>> gridclear.Grid("0.1:1:0.1", [0.2, 0.4], 0.5, demand=["linear", "exponential"]).n_cells
    40
    """

    _model: Model | None = None

    def __init__(
        self,
        p1: AxisLike,
        p2: AxisLike,
        alpha: AxisLike,
        capacity: AxisLike = math.inf,
        theta: AxisLike | None = None,
        demand: DemandsLike = "linear",
        *,
        fit: str | None = None,
        risk_aversion: AxisLike | None = None,
        patience: AxisLike | None = None,
        salvage: AxisLike | None = None,
        market_cv: AxisLike | None = None,
        model: Model | None = None,
        parameters: Mapping[str, AxisLike] | None = None,
    ) -> None:
        specs = given_axes(locals())
        axes: dict[str, Any] = {name: make_axis(name, spec) for name, spec in specs.items()}
        self._model = as_model(model)
        own = parameter_axes(self._model, parameters)
        if self._model is not None:
            check_supported(Feature.MODEL, axes)
        axes |= {name: make_axis(parameter_label(name), spec) for name, spec in own.items()}
        self._demand = collection.as_demands(demand, ReadOptions(fit))
        if not isinstance(self._demand, Demand):
            axes["demand"] = collection.labels_of(self._demand)
        self._axes = {name: axes[name] for name in in_cube_order(axes, own)}
        lowest_p2, highest_p1 = self._axes["p2"][0], self._axes["p1"][-1]
        if lowest_p2 >= highest_p1:
            raise InputError(
                f"No cell has p2 < p1: the lowest p2 is {format_value(lowest_p2)} and the "
                f"highest p1 is {format_value(highest_p1)}. Lower p2, the clearance price, or "
                "raise p1."
            )
        if self.n_cells > limits.GRID_CELLS:
            raise InputError(
                f"The grid has {self.n_cells:.3g} cells, and the limit is {limits.GRID_CELLS:.0e}. "
                "Use coarser axes."
            )
        _warn_if_nearly_equal(self._axes["p1"], self._axes["p2"])
        warn_if_unsized(collection.texts_of(demand), self._axes["capacity"])

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **overrides: Any) -> Grid:
        """Read a grid from a TOML file whose keys are the arguments of Grid.

        Parameters
        ----------
        path : path
            The spec. A demand table that it names is found relative to it.
        **overrides
            Arguments of Grid, which override the file's.

        Returns
        -------
        Grid

        Examples
        --------
        >>> gridclear.Grid.from_file("examples/paper.toml", alpha=0.5).n_cells
        3420
        """
        return cls(**grid_arguments(path, overrides))

    @property
    def axes(self) -> Mapping[str, Floats]:
        """The coordinates of each axis, in the order of a cube's dimensions."""
        return MappingProxyType(self._axes)

    @property
    def demand(self) -> Any:
        """The Demand or, if there is a `demand` axis, a mapping from each label to its own."""
        return self._demand if isinstance(self._demand, Demand) else MappingProxyType(self._demand)

    @property
    def model(self) -> Model | None:
        """The customers, or None for the built-in ones."""
        return self._model

    @property
    def n_cells(self) -> int:
        """The product of the axes' lengths, invalid cells included."""
        return math.prod(map(len, self._axes.values()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid) and self.model == other.model and not differences(self, other)
        )

    def __hash__(self) -> int:
        return hash((*collection.curves_at(self._demand, self._axes), self.n_cells))

    def __repr__(self) -> str:
        lines = [f"  {name:<9} {text}" for name, text in describe_grid(self).items()]
        return "\n".join([f"<Grid of {self.n_cells:,} cells>", *lines])

    def _repr_html_(self) -> str:
        values, n_valid = describe_grid(self), count_valid_cells(self.axes)
        table = {"axis": [*values], "meaning": [*map(describe_in_words, values)]}
        title = f"<b>Grid</b> of {self.n_cells:,} cells, of which {n_valid:,} have p2 &lt; p1"
        return f"<p>{title}</p>{html_table(table | {'values': [*values.values()]})}"


def restored_grid(axes: Mapping[str, Floats], demand: Demands) -> Grid:
    """Return a grid of axes and curves that have been checked already. It has no model."""
    grid = Grid.__new__(Grid)
    grid._axes, grid._demand = dict(axes), demand if isinstance(demand, Demand) else dict(demand)
    return grid


def split_model(grid: Grid) -> tuple[Grid, ModelSnapshot | None]:
    """Return a grid without its model, and that model as it is now. A job starts with this."""
    return restored_grid(grid.axes, grid.demand), ModelSnapshot.take(grid.model, grid.axes)


def describe_grid(grid: Grid) -> dict[str, str]:
    """Return a line of text for each axis and one for the demand, by name."""
    lines = {name: describe_axis(values) for name, values in grid.axes.items()}
    lines |= {"model": grid.model.__name__} if grid.model else {}
    if len(grid.axes.get("demand", ())) == 1:
        return lines | {"demand": f"1 curve: {grid.axes['demand'][0]}"}
    return lines | {"demand": collection.describe_demand(grid.demand)}


def caveats_of_grid(grid: Grid) -> dict[str, list[str]]:
    """Return, by label, the caveats about each fitted curve at this grid's prices and capacity."""
    prices, capacity = (grid.axes["p2"][0], grid.axes["p1"][-1]), grid.axes["capacity"][0]
    curves = collection.by_label(grid.demand).items()
    return {label: collection.caveats_of(curve, prices, capacity) for label, curve in curves}


def count_valid_cells(axes: Mapping[str, Floats]) -> int:
    """Return how many cells have p2 < p1. If either price is not an axis, all cells count."""
    if not {"p1", "p2"} <= axes.keys():
        return math.prod(map(len, axes.values()))
    n_pairs = int(np.sort(axes["p2"]).searchsorted(axes["p1"]).sum())
    return n_pairs * math.prod(len(axis) for dim, axis in axes.items() if dim not in ("p1", "p2"))


def provenance(grid: Grid, model: ModelSnapshot | None) -> dict[str, Any]:
    """Return the attributes that record which grid, model and version produced a result."""
    attrs = {"gridclear_version": __version__, "grid": describe_axes(grid.axes)}
    if customers := [dim for dim in grid.axes if dim in BEHAVIOUR_AXES or dim not in AXES]:
        # A slice that had dropped these axes would otherwise pass for the paper's plain model.
        attrs["customer_axes"] = " ".join(customers)
    caveats = collection.caveats_attribute(caveats_of_grid(grid))
    return attrs | collection.demand_attributes(grid.demand) | model_attributes(model) | caveats


def differences(old: Grid, new: Grid) -> list[str]:
    """Return a phrase for each axis, or the demand, in which two grids differ."""
    found = []
    was, now = describe_grid(old), describe_grid(new)
    for name in dict.fromkeys([*was, *now]):
        if was.get(name) != now.get(name):
            found.append(f"{name} is {was.get(name, 'absent')}, not {now.get(name, 'absent')}")
        elif name in old.axes and len(unequal := np.flatnonzero(old.axes[name] != new.axes[name])):
            had, has = old.axes[name][unequal[0]], new.axes[name][unequal[0]]
            found.append(f"{name} holds {format_value(had)}, not {format_value(has)}")
        elif name == "demand" and old.demand != new.demand:
            found.append(f"demand is {was[name]} with other prices or quantities")
    return found


def _warn_if_nearly_equal(p1: Floats, p2: Floats) -> None:
    """Warn if a p1 is above a p2 only through rounding error, which makes their cells valid.

    For example, np.arange gives 0.15000000000000002, which counts as above 0.15.
    """
    below = p2[np.maximum(np.searchsorted(p2, p1) - 1, 0)]
    close = np.flatnonzero((below < p1) & (p1 - below <= _ROUNDING_TOLERANCE * p1))
    # If both axes list both prices, the user means them to be distinct.
    is_intended = np.isin(below[close], p1) & np.isin(p1[close], p2)
    if len(close := close[~is_intended]):
        high, low = format_value(p1[close[0]]), format_value(below[close[0]])
        warn(
            f"p1 = {high} is above p2 = {low} by rounding alone, so the pair counts as valid "
            f"(such pairs: {len(close):,}). Write the prices as text, which is exact, as in "
            'p1="0.05:0.95:0.05".'
        )
