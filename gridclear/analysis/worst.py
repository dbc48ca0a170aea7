"""Searching for the largest gap within a grid's bounds, between its points too.

The search starts from the grid's worst cells and from the best of a random sample. It climbs from
all of them, and polishes the highest few by differential evolution. Its seed is fixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gridclear.analysis.gaps import summarise
from gridclear.errors import InputError
from gridclear.kernels.results import PERCENT
from gridclear.model.axes import BASIC_AXES
from gridclear.model.checks import Floats
from gridclear.model.customers import model_attributes
from gridclear.model.demand.collection import curves_at, demand_attributes
from gridclear.model.demand.curve import Demand
from gridclear.model.variables import cf_attributes, choose_axes, choose_policy, in_column_order
from gridclear.solvers.evaluation import gaps_at
from gridclear.solvers.fixed_prices import needs_general
from gridclear.solvers.maximising import Objective, maxima_in_unit_cube
from gridclear.sources.base import NO_VALID_CELL, View
from gridclear.sources.computed import with_variables
from gridclear.sources.validation import is_present, is_valid
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike

_GRID_STARTS = 8
_AMPLE = 4  # An unlimited capacity is searched up to this many times the demand.


def worst_case(
    grid: CubeLike,
    policy: str = "two_extreme",
    *,
    by: str | Iterable[str] | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Return the largest gap of a policy that a search finds, between a grid's points too.

    It is a true gap, and never below the grid's own; a rough curve may hide a larger one.

    Parameters
    ----------
    grid : Grid, Dataset or path
        Its bounds and its curve are used. A mask narrows the bounds to the cells that it leaves.
    policy : "two_extreme" or "naive"
    by : str or list of str, optional
        The axes to group by. Each group has a search of its own, with those axes fixed.
    workers : int, optional
        The number of threads; by default, all cores.

    Returns
    -------
    xarray.Dataset
        Over the groups: `gap` in percent, and where it is on each other axis but `theta`. These are
        NaN for a group with no valid cell.

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> round(float(gridclear.worst_case(grid).gap), 3)
    3.571
    """
    policy = choose_policy(policy)
    with open_view(grid) as view:
        view = with_variables(view, [name := f"gap_{policy}"])
        view.require_axes(BASIC_AXES)
        by = choose_axes(() if by is None else by, view.dims(name))
        curves, shape = view.demand(), [len(view.axes[dim]) for dim in by]
        groups = (view.take(dict(zip(by, at, strict=True))) for at in np.ndindex(*shape))
        points = [_worst_of_any_curve(group, policy, workers) for group in groups]
    if not any(points):
        raise InputError(NO_VALID_CELL)
    data = {}
    for key in ["gap", *in_column_order(k for k in max(points, key=len) if k not in ("gap", *by))]:
        values = np.array([point.get(key, math.nan) for point in points], object)
        values = values if key == "demand" else values.astype(float)
        # The label names no policy, so that it stays true when two results are concatenated.
        attrs = {"long_name": "worst gap", "units": PERCENT} if key == "gap" else cf_attributes(key)
        data[key] = by, values.reshape(shape), attrs
    coords = {dim: (dim, view.axes[dim], cf_attributes(dim)) for dim in by}
    attrs = demand_attributes(curves) | model_attributes(view.source.model)
    return xr.Dataset(data, {"policy": policy, **coords}, attrs)


def _worst_of_any_curve(view: View, policy: str, workers: int | None) -> dict[str, Any]:
    """Return the largest `gap` found and its value of each axis, or nothing if no cell is valid."""
    curves, views = view.demand(), [view]
    if not isinstance(curves, Demand):
        views = [view.select({"demand": label}) for label in curves]
    points = [point for one in views if (point := _worst_of_one_curve(one, policy, workers))]
    return max(points, key=lambda point: point["gap"], default={})


def _worst_of_one_curve(view: View, policy: str, workers: int | None) -> dict[str, Any] | None:
    """Return the largest `gap` found and its value of each axis, or None if no cell is valid."""
    name, dims, model = f"gap_{policy}", view.case_axes, view.source.model
    cells = _worst_cells(view, policy, dims, workers)
    if len(cells) == 0:
        return None
    low, high = _bounds(view, name, dims)
    view.demand([name])  # This raises if any of the gaps that were searched contradicts the curve.
    curves = view.select(dict(zip(dims, cells[0], strict=True))).demand()
    (demand,) = curves_at(curves, {"demand": view.axes.get("demand", ())[:1]})

    def gaps(points: Floats) -> Floats:
        """Return the gap at each row of points, or −1 where the point is invalid."""
        solved = gaps_at(demand, model, dict(zip(dims, points.T, strict=True)))
        return np.nan_to_num(getattr(solved, name), nan=-1.0)

    # Capacity is the last axis. More of it than the demand at the lowest p2 changes nothing.
    if not needs_general(model, view.axes):
        high[-1] = max(low[-1], min(high[-1], demand(low[1])))
    # That may not hold of other markets, and no axis can be searched up to infinity.
    for i, labels in enumerate(view.axes[dim] for dim in dims):
        finite = np.append(
            labels[np.isfinite(labels)], _AMPLE * demand(low[1]) if dims[i] == "capacity" else []
        )
        if np.isinf([low[i], high[i]]).any() and low[i] < high[i]:
            low[i], high[i] = (
                max(low[i], finite.min(initial=high[i])),
                min(high[i], finite.max(initial=low[i])),
            )
    # Prices at which next to nobody buys would take most of a sample, so a second search leaves
    # them out.
    narrow = high.copy()
    narrow[:2] = np.clip(_top_price(demand, low[1], high[0]), low[:2], high[:2])
    is_wide = (1.1 * (narrow[:2] - low[:2]) < high[:2] - low[:2]).any()
    boxes = [high, narrow] if is_wide else [high]
    points = np.vstack([cells, *(_search_box(gaps, low, top, cells) for top in boxes)])
    values = gaps(points)
    label = {} if isinstance(curves, Demand) else {"demand": view.axes["demand"][0]}
    return {"gap": values.max()} | dict(zip(dims, points[values.argmax()], strict=True)) | label


def _top_price(demand: Demand, low: float, high: float) -> float:
    """Return about where demand falls to a thousandth of that at `low`, or else `high`."""
    prices = low + (high - low) * np.geomspace(1e-12, 1, 600)
    return float(prices[demand(prices) <= 1e-3 * demand(low)].min(initial=high))


def _search_box(gaps: Objective, low: Floats, high: Floats, cells: Floats) -> Floats:
    """Return a few points with large gaps between these corners, starting from `cells`."""
    free = high > low
    span = high[free] - low[free]

    def from_unit_cube(unit_points: Floats) -> Floats:
        """Scale points to the bounds, and add the coordinates of the axes that are fixed."""
        points = np.tile(low, (len(unit_points), 1))
        points[:, free] = np.minimum(low[free] + unit_points * span, high[free])
        return points

    if not free.any():
        return cells
    starts = ((cells[:, free] - low[free]) / span).clip(0, 1)
    return from_unit_cube(
        maxima_in_unit_cube(lambda unit_points: gaps(from_unit_cube(unit_points)), starts)
    )


def _bounds(view: View, name: str, searched: list[str]) -> tuple[Floats, Floats]:
    """Return the lowest and the highest value of each searched axis.

    If the user has masked cells, only coordinates at which `name` still has a value count.
    """
    axes = dict(view.axes)
    if not view.source.has_model_layout:
        dims, is_masked = view.dims(name), False
        has_value = {dim: np.zeros(len(view.axes[dim]), bool) for dim in dims}
        for block in view.tiling(view.edges(name)):
            present = is_present(name, view.read(name, block))
            is_masked |= bool((is_valid(view.block_axes(block)) & ~present).any())
            for i, dim in enumerate(dims):
                others = tuple(k for k in range(len(dims)) if k != i)
                has_value[dim][block.slices[dim]] |= present.any(others)
        if is_masked:
            axes |= {dim: view.axes[dim][has_value[dim]] for dim in dims}
    low = [axes[dim].min(initial=math.inf) for dim in searched]
    return np.array(low), np.array([axes[dim].max(initial=0.0) for dim in searched])


def _worst_cells(view: View, policy: str, searched: list[str], workers: int | None) -> Floats:
    """Return a row of coordinates for the worst cell at each of the worst few values of α."""
    columns = summarise(view, "alpha", (), workers=workers).columns()
    rows = np.flatnonzero((columns["policy"] == policy) & (columns["n_cells"] > 0))
    rows = rows[np.argsort(-columns["gap_max"][rows], kind="stable")[:_GRID_STARTS]]
    names = [dim if dim == "alpha" else f"worst_{dim}" for dim in searched]
    return np.column_stack([columns[name][rows] for name in names])
