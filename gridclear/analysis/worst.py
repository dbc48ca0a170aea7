"""The largest gap anywhere within a grid's bounds, between its points too."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import optimize

from gridclear.analysis.gaps import summarise
from gridclear.engine.cases import solve_arrays
from gridclear.engine.sources import NO_VALID_CELL, View
from gridclear.errors import InputError
from gridclear.model.demand import demand_attributes, recorded_demand
from gridclear.store.opening import as_view
from gridclear.values import Floats
from gridclear.variables import CELL_DIMS, attributes, choose_policy, choose_stored

if TYPE_CHECKING:
    from gridclear.store.opening import CubeLike

_SCAN_POINTS = 2**17
_STARTS = 3  # from the grid, and as many again from the scan
_POPULATION = 48
_SPREAD = 0.05  # of each axis's range


def worst_case(
    grid: "CubeLike", policy: str = "two_extreme", *, workers: int | None = None
) -> xr.Dataset:
    """The largest gap of a policy within the bounds of a grid or a cube, and where it is.

    The search starts from the worst cells and from a seeded scan between them. It needs no
    derivatives, because the worst case tends to lie on a kink. It is never below the grid's own.
    A cube supplies its bounds and its curve; cells that are masked are searched all the same.
    """
    view, policy = as_view(grid), choose_policy(policy)
    (name,) = choose_stored([f"gap_{policy}"], view.source.variables)
    demand = recorded_demand(view.source.attrs)
    view.require_coordinates()

    def gaps(points: Floats) -> Floats:
        return np.nan_to_num(getattr(solve_arrays(demand, *points.T), name), nan=-1.0)

    cells = _worst_cells(view, policy, workers)
    low = np.array([view.axes[dim].min() for dim in CELL_DIMS])
    high = np.array([view.axes[dim].max() for dim in CELL_DIMS])
    high[-1] = max(low[-1], min(high[-1], demand(low[1])))  # more capacity changes nothing
    free = high > low
    span = high[free] - low[free]

    def placed(unit_points: Floats) -> Floats:
        points = np.tile(low, (len(unit_points), 1))
        points[:, free] = np.minimum(low[free] + unit_points * span, high[free])
        return points

    candidates = [cells]
    if free.any():
        random = np.random.default_rng(0)
        # The scan overshoots and is clipped, so that it covers faces and corners too.
        scan = random.uniform(-0.05, 1.05, (_SCAN_POINTS, len(span))).clip(0, 1)
        starts = ((cells[:, free] - low[free]) / span).clip(0, 1)
        for start in [*starts, *_far_apart(scan[np.argsort(-gaps(placed(scan)))[:1000]])]:
            population = (start + random.normal(0, _SPREAD, (_POPULATION, len(span)))).clip(0, 1)
            found = optimize.differential_evolution(
                lambda unit_points: -gaps(placed(unit_points.T)),
                [(0, 1)] * len(span),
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
            candidates.append(placed(found.x[None]))

    points = np.vstack(candidates)
    values = gaps(points)
    data = {"gap": ((), values.max(), attributes(name))} | {
        dim: ((), value, attributes(dim))
        for dim, value in zip(CELL_DIMS, points[values.argmax()], strict=True)
    }
    return xr.Dataset(data, {"policy": policy}, demand_attributes(demand))


def _worst_cells(view: View, policy: str, workers: int | None) -> Floats:
    """The worst cell of each of the worst few values of α, as rows."""
    columns = summarise(view, "alpha", (), workers=workers).columns()
    rows = np.flatnonzero((columns["policy"] == policy) & (columns["n_cells"] > 0))
    if len(rows) == 0:
        raise InputError(NO_VALID_CELL)
    rows = rows[np.argsort(-columns["gap_max"][rows], kind="stable")[:_STARTS]]
    names = [dim if dim == "alpha" else f"worst_{dim}" for dim in CELL_DIMS]
    return np.column_stack([columns[name][rows] for name in names])


def _far_apart(ranked: Floats) -> list[Floats]:
    chosen: list[Floats] = []
    for point in ranked:
        if len(chosen) < _STARTS and all(np.abs(point - c).max() > 3 * _SPREAD for c in chosen):
            chosen.append(point)
    return chosen
