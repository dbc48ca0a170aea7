"""The largest gap anywhere within a grid's bounds, between its points too."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import optimize

from gridclear.analysis.gaps import summarise
from gridclear.core.checks import Floats
from gridclear.core.variables import (
    BASIC_AXES,
    CASE_AXES,
    cf_attributes,
    choose_policy,
    choose_stored,
    in_column_order,
)
from gridclear.demand.collection import curves_at, demand_attributes
from gridclear.demand.curve import Demand
from gridclear.errors import InputError
from gridclear.solvers.evaluation import gaps_at
from gridclear.sources.base import NO_VALID_CELL, View
from gridclear.sources.validation import is_present, is_valid
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike

Objective = Callable[[Floats], Floats]  # of rows of points in the unit box

_SCAN_POINTS = 2**17
_GRID_STARTS = 8
_CLIMBERS = 64
_APART = 0.04  # of each axis's range
_FINALISTS = 4
_POPULATION = 48


def worst_case(
    grid: CubeLike, policy: str = "two_extreme", *, workers: int | None = None
) -> xr.Dataset:
    """The largest gap of a policy that a search finds, between a grid's points too.

    It is a true gap, and never below the grid's own; a rough curve may hide a larger one.

    Parameters
    ----------
    grid : Grid, Dataset or path
        Its bounds and its curve are used. A mask narrows the bounds to the cells that it leaves.
    policy : "two_extreme" or "naive"
    workers : int, optional
        The number of threads; by default, all cores.

    Returns
    -------
    xarray.Dataset
        `gap` in percent, and where it is on each axis but `theta`.

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> round(float(gridclear.worst_case(grid).gap), 3)
    3.571
    """
    policy = choose_policy(policy)
    with open_view(grid) as view:
        (name,) = choose_stored([f"gap_{policy}"], view.source.variables)
        view.require_axes(BASIC_AXES)
        curves = view.demand()
        parts = (
            [view] if isinstance(curves, Demand) else [view.select({"demand": k}) for k in curves]
        )
        found = list(filter(None, (_worst_of_one_curve(part, policy, workers) for part in parts)))
    if not found:
        raise InputError(NO_VALID_CELL)
    worst = max(found, key=lambda point: point["gap"])
    data = {
        key: ((), worst[key], cf_attributes(name if key == "gap" else key))
        for key in ("gap", *in_column_order(list(worst)[1:]))
    }
    return xr.Dataset(data, {"policy": policy}, demand_attributes(curves))


def _worst_of_one_curve(view: View, policy: str, workers: int | None) -> dict[str, Any] | None:
    name, dims = f"gap_{policy}", [dim for dim in CASE_AXES if dim in view.axes]
    cells = _worst_cells(view, policy, dims, workers)
    if len(cells) == 0:
        return None
    low, high = _bounds(view, name, dims)
    view.demand([name])  # This raises if any of the gaps that were searched contradicts the curve.
    curves = view.select(dict(zip(dims, cells[0], strict=True))).demand()
    (demand,) = curves_at(curves, {"demand": view.axes.get("demand", ())[:1]})

    def gaps(points: Floats) -> Floats:
        solved = gaps_at(demand, dict(zip(dims, points.T, strict=True)))
        return np.nan_to_num(getattr(solved, name), nan=-1.0)

    high[-1] = max(low[-1], min(high[-1], demand(low[1])))  # more capacity changes nothing
    free = high > low
    span = high[free] - low[free]

    def placed(unit_points: Floats) -> Floats:
        points = np.tile(low, (len(unit_points), 1))
        points[:, free] = np.minimum(low[free] + unit_points * span, high[free])
        return points

    points = cells
    if free.any():
        starts = ((cells[:, free] - low[free]) / span).clip(0, 1)
        points = np.vstack([cells, placed(_search(lambda unit: gaps(placed(unit)), starts))])
    values = gaps(points)
    label = {} if isinstance(curves, Demand) else {"demand": view.axes["demand"][0]}
    return {"gap": values.max()} | dict(zip(dims, points[values.argmax()], strict=True)) | label


def _bounds(view: View, name: str, searched: list[str]) -> tuple[Floats, Floats]:
    """The ends of each axis or, under a mask, of the labels that still have a value."""
    kept = dict(view.axes)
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
            kept |= {dim: view.axes[dim][has_value[dim]] for dim in dims}
    low = [kept[dim].min(initial=math.inf) for dim in searched]
    return np.array(low), np.array([kept[dim].max(initial=0.0) for dim in searched])


def _worst_cells(view: View, policy: str, searched: list[str], workers: int | None) -> Floats:
    """The worst cell of each of the worst few values of α, as rows."""
    columns = summarise(view, "alpha", (), workers=workers).columns()
    rows = np.flatnonzero((columns["policy"] == policy) & (columns["n_cells"] > 0))
    rows = rows[np.argsort(-columns["gap_max"][rows], kind="stable")[:_GRID_STARTS]]
    names = [dim if dim == "alpha" else f"worst_{dim}" for dim in searched]
    return np.column_stack([columns[name][rows] for name in names])


def _search(objective: Objective, starts: Floats) -> Floats:
    """High points. It needs no derivatives, because the worst case tends to lie on a kink."""
    random, n_dims = np.random.default_rng(0), starts.shape[1]
    # The scan overshoots and is clipped, so that it covers faces and corners too.
    scan = random.uniform(-0.05, 1.05, (_SCAN_POINTS, n_dims)).clip(0, 1)
    ranked = scan[np.argsort(-objective(scan))[:4000]]
    climbed = _climb(objective, np.vstack([starts, _far_apart(ranked, _CLIMBERS)]), random)
    summits = []
    for start in _far_apart(climbed, _FINALISTS):
        population = (start + random.normal(0, _APART / 2, (_POPULATION, n_dims))).clip(0, 1)
        found = optimize.differential_evolution(
            lambda points: -objective(points.T),
            [(0, 1)] * n_dims,
            strategy="currenttobest1bin",
            init=np.vstack([start, population]),
            recombination=1.0,  # whole steps can follow a slanting ridge
            tol=1e-9,
            maxiter=400,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=random,
        )
        summits.append(found.x)
    return np.array(summits)


def _climb(objective: Objective, points: Floats, random: np.random.Generator) -> Floats:
    """All the points at once, uphill by random steps that shrink. Returns them, highest first."""
    rows = np.arange(len(points))
    for reach in np.geomspace(2 * _APART, 1e-3, 40):
        steps = random.normal(0, reach, (len(points), _POPULATION, points.shape[1]))
        steps *= random.random(steps.shape) < 0.7  # a ridge at a knot runs along an axis
        steps[:, 0] = 0
        tries = (points[:, None] + steps).clip(0, 1)
        values = objective(tries.reshape(-1, points.shape[1])).reshape(len(points), -1)
        points = tries[rows, values.argmax(1)]
    return points[np.argsort(-values.max(1), kind="stable")]


def _far_apart(ranked: Floats, count: int) -> Floats:
    chosen: list[Floats] = []
    while len(ranked) and len(chosen) < count:
        chosen.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(1) > _APART]
    return np.array(chosen)
