"""Statistics of the policy gaps, grouped by any axes.

A *gap* is the percentage of the optimal revenue that a simple policy loses.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.analysis import gap_quantiles
from gridclear.analysis.descriptions import NUMBERS_PER_GROUP, describe_groups
from gridclear.analysis.gap_tallies import GapReduction, not_a_gap_error
from gridclear.analysis.grouping import choose_groups
from gridclear.analysis.quantiles import NUMBERS_PER_QUANTILE
from gridclear.analysis.reduction import Reduction, as_labels
from gridclear.analysis.statistics import count_above
from gridclear.analysis.summaries import Result, Summary, attributes, check_size, parse_levels
from gridclear.errors import InputError
from gridclear.kernels.results import PERCENT
from gridclear.model.checks import Floats
from gridclear.model.coordinates import AxisLike
from gridclear.model.variables import (
    DEFAULT_THRESHOLDS,
    POLICIES,
    cf_attributes,
    choose_axes,
    in_column_order,
    split_names,
)
from gridclear.sources.base import Labels, View
from gridclear.sources.computed import with_variables
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    import xarray as xr

    from gridclear.store.opening import CubeLike

ZERO_GAP = 1e-9  # A gap counts as zero up to this, and as above t only past t + this.


def gap_stats(
    cube: CubeLike,
    by: str | Iterable[str] | None = None,
    thresholds: AxisLike = DEFAULT_THRESHOLDS,
    quantiles: AxisLike | None = None,
    *,
    where: str | None = None,
    weights: str | None = None,
    allow_incomplete: bool = False,
    progress: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Return how much two simple policies lose, in percent of the optimal revenue.

    The naive policy releases everything. The two-extreme policy releases everything or nothing.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube, a slice of one, or the result of `solve`. For a grid nothing is stored.
    by : str or list of str, optional
        The axes to group by, and perhaps "regime".
    thresholds : sequence of float
        Gaps, in percent, above which to count cells.
    quantiles : sequence of float, optional
        From 0 to 1. They take a second pass, and are right to 0.025%, relatively.
    where, weights : str, optional
        As in `describe`. Weights change the mean and the quantiles, and not the counts.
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
    by = split_names(() if by is None else by)
    is_plain = where is None and weights is None and "regime" not in by
    needs = [f"gap_{policy}" for policy in POLICIES] if is_plain else []
    with open_view(cube, allow_incomplete, needs) as view:
        options: dict[str, Any] = {"workers": workers, "progress": progress}
        summary = summarise(
            view, by, thresholds, quantiles, where=where, weights=weights, **options
        )
    return summary.dataset()


def summarise(
    view: View,
    by: str | Iterable[str] | None = None,
    thresholds: AxisLike = DEFAULT_THRESHOLDS,
    quantiles: AxisLike | None = None,
    *,
    where: str | None = None,
    weights: str | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Summary:
    """Return the statistics of `gap_stats` for an open view, as plain arrays."""
    held = tuple(policy for policy in POLICIES if f"gap_{policy}" in view.source.variables)
    policies = held or POLICIES
    view = with_variables(view, names := [f"gap_{policy}" for policy in policies])
    dims, *others = set(map(view.dims, names))
    if others:
        raise InputError("The two gaps have different dimensions. Pass each on its own.")
    by = choose_groups(view, by)
    choose_axes([name for name in by if name in view.axes], dims)
    cuts, levels = parse_levels("threshold", thresholds), parse_levels("quantile", quantiles)
    with_zero = np.append(0.0, cuts) + ZERO_GAP
    # The fused kernels do the same as the general reduction, for whole cells in groups of axes.
    if where is None and weights is None and {*by} <= {*dims} and not view.source.inputs:
        found = _tally(view, policies, by, with_zero, levels, workers, progress)
    else:
        found = _reduce(
            Reduction(view, names, by, where, weights, workers, progress), names, with_zero, levels
        )

    n_cells, n_above, percent = found.n_cells, found.n_above, {"units": PERCENT}
    results = {
        "n_cells": Result(n_cells, {"long_name": "valid cells"}),
        "n_zero": Result(n_cells - n_above[..., 0], {"long_name": "cells with no gap"}),
        "n_above": Result(n_above[..., 1:], {"long_name": "cells with a larger gap"}, "threshold"),
        "gap_max": Result(found.largest, {"long_name": "largest gap", **percent}),
        "gap_mean": Result(found.mean, {"long_name": "mean gap", **percent}),
    }
    if len(levels):
        attrs = {"long_name": "quantile of the gap", "relative_error": 2.0**-12, **percent}
        results["gap_quantile"] = Result(found.quantiles, attrs, "quantile")
    for dim, labels in found.places.items():
        attrs = {"long_name": f"{dim} of the first cell with the largest gap"}
        results[f"worst_{dim}"] = Result(labels, cf_attributes(dim) | attrs)
    coords = {"threshold": cuts} | ({"quantile": levels} if len(levels) else {})
    recorded = attributes(view, names, where=where, weights=weights)
    return Summary({"policy": np.array(policies)} | found.groups, coords, results, recorded)


class _Gaps(NamedTuple):
    """The statistics of the gaps, each over (policy, *groups) and any last axis."""

    groups: dict[str, Labels]
    n_cells: NDArray[np.int64]
    n_above: NDArray[np.int64]
    largest: Floats
    mean: Floats
    quantiles: Floats
    places: dict[str, Labels]  # where the largest is


def _reduce(reduction: Reduction, names: list[str], cuts: Floats, levels: Floats) -> _Gaps:
    """Return the statistics from the general reduction."""
    sizes = {"policy": len(names)} | {
        name: len(labels) for name, labels in reduction.labels.items()
    }
    check_size(sizes, NUMBERS_PER_GROUP + len(cuts) + NUMBERS_PER_QUANTILE * len(levels))
    found, (n_above,) = describe_groups(reduction, levels, [count_above(cuts)])
    for name, least, largest in zip(names, found.least, found.largest, strict=True):
        if len(wrong := np.append(least[least < -ZERO_GAP], largest[largest == np.inf])):
            raise not_a_gap_error(name, f"{wrong[0]:.6g}")
    places = reduction.places(found.largest_at)
    return _Gaps(
        reduction.labels, found.n_cells, n_above, found.largest, found.mean, found.quantiles, places
    )


def _tally(
    view: View,
    policies: tuple[str, ...],
    by: list[str],
    cuts: Floats,
    levels: Floats,
    workers: int | None,
    progress: bool,
) -> _Gaps:
    """Return the statistics from the kernels that tally gaps."""
    names = [f"gap_{policy}" for policy in policies]
    group_dims = tuple(dim for dim in view.dims(names[0]) if dim in by)
    sizes = {"policy": len(policies)} | {dim: len(view.axes[dim]) for dim in group_dims}
    check_size(sizes, len(cuts) + 9 + gap_quantiles.numbers_per_group(len(levels)))
    # The gaps of a cube that was written over may be negative, so it is validated before the pass.
    windows = gap_quantiles.coarse_windows(tuple(sizes.values()), len(levels) > 0)
    reduction = GapReduction(view, policies, group_dims, cuts, windows, view.is_trusted(names))
    totals = reduction.run(workers, progress)
    for name, largest in zip(names, totals.largest, strict=True):
        # The histograms for quantiles have no bin above 100.
        if largest.max() == np.inf or (len(levels) and largest.max() > 100):
            raise not_a_gap_error(name, f"{largest.max():.6g}")
    quantiles = np.empty((*sizes.values(), 0))
    if len(levels):
        quantiles = gap_quantiles.refine(
            levels, totals, lambda fine: replace(reduction, windows=fine).run(workers, progress)
        )

    def ordered(values: NDArray[Any]) -> NDArray[Any]:
        """Return an array with its groups in the order of `by`, and not of the axes."""
        return np.moveaxis(values, [1 + group_dims.index(dim) for dim in by], range(1, 1 + len(by)))

    has_cells = totals.n_cells > 0
    indices = reduction.tiling.indices(np.where(has_cells, totals.largest_at, 0))
    places = {
        dim: ordered(np.where(has_cells, as_labels(view.axes[dim][indices[dim]]), np.nan))
        for dim in in_column_order(indices)
        if dim not in by
    }
    largest = np.where(has_cells, totals.largest, np.nan)
    mean = np.where(has_cells, totals.total / np.maximum(totals.n_cells, 1), np.nan)
    arrays = map(ordered, (totals.n_cells, totals.n_above, largest, mean, quantiles))
    return _Gaps._make([{dim: view.axes[dim] for dim in by}, *arrays, places])
