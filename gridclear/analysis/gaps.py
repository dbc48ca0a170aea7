"""Statistics of the policy gaps, grouped by any axes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis import quantiles as quantile_search
from gridclear.analysis.reduction import Reduction, Totals, not_a_gap
from gridclear.core.axes import AxisLike, make_axis
from gridclear.core.checks import Floats, format_value
from gridclear.core.variables import (
    DEFAULT_THRESHOLDS,
    PERCENT,
    POLICIES,
    cf_attributes,
    choose_axes,
    in_column_order,
)
from gridclear.errors import InputError
from gridclear.sources.base import View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    import xarray as xr

    from gridclear.store.opening import CubeLike

ZERO_GAP = 1e-9  # a gap counts as zero up to this, and as above t only past t + this
_OWN_DIMS = ("policy", "threshold", "quantile")


class Statistic(NamedTuple):
    values: NDArray[Any]  # over (policy, *by), then over `along`
    attrs: dict[str, Any]
    along: tuple[str, ...] = ()


class Summary(NamedTuple):
    """Gap statistics as plain arrays, ready to become a Dataset or a table."""

    groups: dict[str, NDArray[Any]]  # policy and the `by` axes
    levels: dict[str, Floats]  # thresholds and quantiles
    statistics: dict[str, Statistic]
    attrs: dict[str, Any]

    def dataset(self) -> xr.Dataset:
        import xarray as xr

        coords = {
            name: (name, values, cf_attributes(name))
            for name, values in (self.groups | self.levels).items()
        }
        data = {
            name: ((*self.groups, *statistic.along), statistic.values, statistic.attrs)
            for name, statistic in self.statistics.items()
        }
        return xr.Dataset(data, coords, self.attrs)

    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each policy and group."""
        labels = np.meshgrid(*self.groups.values(), indexing="ij")
        columns = {name: values.ravel() for name, values in zip(self.groups, labels, strict=True)}
        for name, (values, _, along) in self.statistics.items():
            if not along:
                columns[name] = values.ravel()
                continue
            prefix = "above" if name == "n_above" else "quantile"
            for i, level in enumerate(self.levels[along[0]]):
                columns[f"{prefix}_{format_value(level)}"] = values[..., i].ravel()
        return columns


def gap_stats(
    cube: CubeLike,
    by: str | Iterable[str] | None = None,
    thresholds: AxisLike = DEFAULT_THRESHOLDS,
    quantiles: AxisLike | None = None,
    *,
    allow_incomplete: bool = False,
    progress: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """How much two simple policies lose, in percent of the optimal revenue.

    The naive policy releases everything. The two-extreme policy releases everything or nothing.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube or a slice of one. For a grid nothing is stored.
    by : str or list of str, optional
        The axes to group by.
    thresholds : sequence of float
        Gaps, in percent, above which to count cells.
    quantiles : sequence of float, optional
        From 0 to 1. They take a second pass, and are right to 0.025%, relatively.
    allow_incomplete : bool
        Read an unfinished cube, whose missing cells then look invalid.
    progress : bool
        Show a progress bar.
    workers : int, optional
        The number of threads. By default an active distributed Client does the work, or all cores.

    Returns
    -------
    xarray.Dataset
        Over `policy` and the groups: the valid `n_cells`, `n_zero` with no gap, `n_above` each
        threshold, `gap_max`, `gap_mean`, any `gap_quantile`, and `worst_<axis>` for the first cell
        that has the maximum.

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> gridclear.gap_stats(grid, by="alpha").gap_max.sel(policy="two_extreme").values.round(2)
    array([0.14, 2.48, 2.19])
    """
    with open_view(cube, allow_incomplete, [f"gap_{policy}" for policy in POLICIES]) as view:
        summary = summarise(view, by, thresholds, quantiles, workers=workers, progress=progress)
    return summary.dataset()


def summarise(
    view: View,
    by: str | Iterable[str] | None = None,
    thresholds: AxisLike = DEFAULT_THRESHOLDS,
    quantiles: AxisLike | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
) -> Summary:
    policies = tuple(policy for policy in POLICIES if f"gap_{policy}" in view.source.variables)
    if not policies:
        raise InputError(
            "The cube holds neither gap_two_extreme nor gap_naive. Sweep it with them, or take the "
            "statistics from the grid."
        )
    dims, *others = {view.dims(f"gap_{policy}") for policy in policies}
    if others:
        raise InputError("The two gaps have different dimensions. Pass each on its own.")
    by = choose_axes(() if by is None else by, [dim for dim in dims if dim not in _OWN_DIMS])
    kept = tuple(dim for dim in dims if dim in by)
    cuts, levels = _levels("threshold", thresholds), _levels("quantile", quantiles)
    shape = (len(policies), *(len(view.axes[dim]) for dim in kept))
    _check_size(shape, by, len(cuts) + 10 + quantile_search.numbers_per_group(len(levels)))

    # The gaps of a cube that was written over may be negative, so it is validated before the pass.
    names = [f"gap_{policy}" for policy in policies]
    is_trusted = view.is_trusted(names)
    windows = quantile_search.coarse_windows(shape, len(levels) > 0)
    reduction = Reduction(
        view, policies, kept, np.append(0.0, cuts) + ZERO_GAP, windows, is_trusted
    )
    totals = reduction.run(workers, progress)
    for policy, largest in zip(policies, totals.largest, strict=True):
        if largest.max() == np.inf or (len(levels) and largest.max() > 100):  # past the last bin
            raise not_a_gap(f"gap_{policy}", f"{largest.max():.6g}")
    statistics = _basic_statistics(totals)
    if len(levels):
        values = quantile_search.refine(
            levels, totals, lambda fine: replace(reduction, windows=fine).run(workers, progress)
        )
        attrs = {"long_name": "quantile of the gap", "units": PERCENT, "relative_error": 2.0**-12}
        statistics["gap_quantile"] = Statistic(values, attrs, ("quantile",))

    found = totals.n_cells > 0
    indices = reduction.tiling.indices(np.where(found, totals.largest_at, 0))
    for dim in in_column_order(indices):
        if dim not in kept:
            attrs = cf_attributes(dim) | {
                "long_name": f"{dim} of the first cell with the largest gap"
            }
            labels = view.axes[dim][indices[dim]]
            labels = labels if labels.dtype.kind in "fiu" else labels.astype(str).astype(object)
            statistics[f"worst_{dim}"] = Statistic(np.where(found, labels, np.nan), attrs)

    order = [1 + kept.index(dim) for dim in by]
    for name, statistic in statistics.items():
        values = np.moveaxis(statistic.values, order, range(1, 1 + len(by)))
        statistics[name] = statistic._replace(values=values)
    groups = {"policy": np.array(policies)} | {dim: view.axes[dim] for dim in by}
    coords = {"threshold": cuts} | ({"quantile": levels} if len(levels) else {})
    recorded = ("gridclear_version", "demand", "demand_tolerance", "incomplete", "caveats")
    attrs = {key: value for key, value in view.attrs_of(names).items() if key in recorded}
    return Summary(groups, coords, statistics, attrs)


def _levels(name: str, spec: AxisLike | None) -> Floats:
    if spec is None or (isinstance(spec, str | list | tuple) and not spec):
        return np.empty(0)
    return make_axis(name, spec)


def _check_size(shape: tuple[int, ...], by: list[str], per_group: int) -> None:
    n_numbers = math.prod(shape) * per_group
    if n_numbers > limits.STATISTICS_NUMBERS:
        raise InputError(
            f"Statistics by {', '.join(by) or 'policy'} need {n_numbers:.3g} numbers, and the "
            f"limit is {limits.STATISTICS_NUMBERS:,}. Group by fewer axes, select a part, or "
            "ask for fewer thresholds and quantiles."
        )


def _basic_statistics(totals: Totals) -> dict[str, Statistic]:
    found = totals.n_cells > 0
    mean = totals.total / np.maximum(totals.n_cells, 1)
    return {
        "n_cells": Statistic(totals.n_cells, {"long_name": "valid cells"}),
        "n_zero": Statistic(
            totals.n_cells - totals.n_above[..., 0], {"long_name": "cells with no gap"}
        ),
        "n_above": Statistic(
            totals.n_above[..., 1:], {"long_name": "cells with a larger gap"}, ("threshold",)
        ),
        "gap_max": Statistic(
            np.where(found, totals.largest, np.nan), {"long_name": "largest gap", "units": PERCENT}
        ),
        "gap_mean": Statistic(
            np.where(found, mean, np.nan), {"long_name": "mean gap", "units": PERCENT}
        ),
    }
