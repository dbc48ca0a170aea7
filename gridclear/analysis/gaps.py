"""Statistics of the policy gaps, grouped by any axes.

A *gap* is the percentage of the optimal revenue that a simple policy loses.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis import quantiles as quantile_search
from gridclear.analysis.reduction import GapReduction, GapTotals, not_a_gap_error
from gridclear.errors import InputError
from gridclear.kernels.results import PERCENT
from gridclear.model.checks import Floats, format_value
from gridclear.model.coordinates import AxisLike, make_axis
from gridclear.model.variables import (
    DEFAULT_THRESHOLDS,
    POLICIES,
    STATISTIC_DIMS,
    cf_attributes,
    choose_axes,
    in_column_order,
)
from gridclear.sources.base import Labels, View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    import xarray as xr

    from gridclear.store.opening import CubeLike

ZERO_GAP = 1e-9  # A gap counts as zero up to this, and as above t only past t + this.


class Statistic(NamedTuple):
    """One statistic for every policy and group, with its attributes."""

    values: NDArray[Any]  # The axes are (policy, *by, *extra_dims).
    attrs: dict[str, object]
    extra_dims: tuple[str, ...] = ()


class GapSummary(NamedTuple):
    """Gap statistics as plain arrays, ready to become a Dataset or a table."""

    groups: dict[str, Labels]  # the policies, and the coordinates of the `by` axes
    levels: dict[str, Floats]  # the thresholds, and any quantiles
    statistics: dict[str, Statistic]
    attrs: dict[str, object]

    def dataset(self) -> xr.Dataset:
        """Return the statistics as a Dataset. Only this needs xarray, which is slow to import."""
        import xarray as xr

        axes = self.groups | self.levels
        coords = {name: (name, values, cf_attributes(name)) for name, values in axes.items()}
        data = {
            name: ((*self.groups, *statistic.extra_dims), statistic.values, statistic.attrs)
            for name, statistic in self.statistics.items()
        }
        return xr.Dataset(data, coords, self.attrs)

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return a table with a row for each policy and group, and a column for each level."""
        labels = np.meshgrid(*self.groups.values(), indexing="ij")
        columns = {name: values.ravel() for name, values in zip(self.groups, labels, strict=True)}
        for name, (values, _, extra_dims) in self.statistics.items():
            if not extra_dims:
                columns[name] = values.ravel()
                continue
            prefix = "above" if name == "n_above" else "quantile"
            for i, level in enumerate(self.levels[extra_dims[0]]):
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
    """Return how much two simple policies lose, in percent of the optimal revenue.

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
) -> GapSummary:
    """Return the statistics of `gap_stats` for an open view, as plain arrays."""
    policies = tuple(policy for policy in POLICIES if f"gap_{policy}" in view.source.variables)
    if not policies:
        raise InputError(
            "The cube holds neither gap_two_extreme nor gap_naive. Sweep it with them, or take the "
            "statistics from the grid."
        )
    dims, *others = {view.dims(f"gap_{policy}") for policy in policies}
    if others:
        raise InputError("The two gaps have different dimensions. Pass each on its own.")
    by = choose_axes(() if by is None else by, [dim for dim in dims if dim not in STATISTIC_DIMS])
    group_dims = tuple(dim for dim in dims if dim in by)
    cuts, levels = _parse_levels("threshold", thresholds), _parse_levels("quantile", quantiles)
    shape = (len(policies), *(len(view.axes[dim]) for dim in group_dims))
    per_group = len(cuts) + 10 + quantile_search.numbers_per_group(len(levels))
    if (n_numbers := math.prod(shape) * per_group) > limits.STATISTICS_NUMBERS:
        raise InputError(
            f"Statistics by {', '.join(by) or 'policy'} need {n_numbers:.3g} numbers, and the "
            f"limit is {limits.STATISTICS_NUMBERS:,}. Group by fewer axes, select a part, or "
            "ask for fewer thresholds and quantiles."
        )

    # The gaps of a cube that was written over may be negative, so it is validated before the pass.
    names = [f"gap_{policy}" for policy in policies]
    is_trusted = view.is_trusted(names)
    windows = quantile_search.coarse_windows(shape, len(levels) > 0)
    with_zero = np.append(0.0, cuts) + ZERO_GAP
    reduction = GapReduction(view, policies, group_dims, with_zero, windows, is_trusted)
    totals = reduction.run(workers, progress)
    for name, largest in zip(names, totals.largest, strict=True):
        # The histograms for quantiles have no bin above 100.
        if largest.max() == np.inf or (len(levels) and largest.max() > 100):
            raise not_a_gap_error(name, f"{largest.max():.6g}")
    statistics = _basic_statistics(totals)
    if len(levels):
        values = quantile_search.refine(
            levels, totals, lambda fine: replace(reduction, windows=fine).run(workers, progress)
        )
        attrs = {"long_name": "quantile of the gap", "units": PERCENT, "relative_error": 2.0**-12}
        statistics["gap_quantile"] = Statistic(values, attrs, ("quantile",))

    has_cells = totals.n_cells > 0
    indices = reduction.tiling.indices(np.where(has_cells, totals.largest_at, 0))
    for dim in in_column_order(indices):
        if dim not in group_dims:
            attrs = {"long_name": f"{dim} of the first cell with the largest gap"}
            labels = view.axes[dim][indices[dim]]
            labels = labels if labels.dtype.kind in "fiu" else labels.astype(str).astype(object)
            values = np.where(has_cells, labels, np.nan)
            statistics[f"worst_{dim}"] = Statistic(values, cf_attributes(dim) | attrs)

    # The reduction has the groups in the order of the axes, and the result in the order of `by`.
    order = [1 + group_dims.index(dim) for dim in by]
    for name, statistic in statistics.items():
        values = np.moveaxis(statistic.values, order, range(1, 1 + len(by)))
        statistics[name] = statistic._replace(values=values)
    groups = {"policy": np.array(policies)} | {dim: view.axes[dim] for dim in by}
    coords = {"threshold": cuts} | ({"quantile": levels} if len(levels) else {})
    recorded = ("gridclear_version", "demand", "demand_tolerance", "incomplete", "caveats", "model")
    attrs = {key: value for key, value in view.attrs_of(names).items() if key in recorded}
    return GapSummary(groups, coords, statistics, attrs)


def _parse_levels(name: str, spec: AxisLike | None) -> Floats:
    """Return the thresholds or the quantiles as an array. Unlike an axis, it may be empty."""
    if spec is None or (isinstance(spec, str | list | tuple) and not spec):
        return np.empty(0)
    return make_axis(name, spec)


def _basic_statistics(totals: GapTotals) -> dict[str, Statistic]:
    """Return the counts, the maximum and the mean. The last two are NaN for an empty group."""
    n_cells, n_above = totals.n_cells, totals.n_above[..., 1:]
    largest = np.where(n_cells > 0, totals.largest, np.nan)
    mean = np.where(n_cells > 0, totals.total / np.maximum(n_cells, 1), np.nan)
    return {
        "n_cells": Statistic(n_cells, {"long_name": "valid cells"}),
        "n_zero": Statistic(n_cells - totals.n_above[..., 0], {"long_name": "cells with no gap"}),
        "n_above": Statistic(n_above, {"long_name": "cells with a larger gap"}, ("threshold",)),
        "gap_max": Statistic(largest, {"long_name": "largest gap", "units": PERCENT}),
        "gap_mean": Statistic(mean, {"long_name": "mean gap", "units": PERCENT}),
    }
