"""`describe`: statistics of any expression, by any groups."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.analysis import statistics
from gridclear.analysis.grouping import choose_groups
from gridclear.analysis.quantiles import NUMBERS_PER_QUANTILE, find_quantiles
from gridclear.analysis.reduction import Reduction
from gridclear.analysis.summaries import Result, Summary, attributes, check_size, parse_levels
from gridclear.errors import InputError
from gridclear.kernels.statistics.moments import Basics
from gridclear.model.checks import Floats, as_floats
from gridclear.model.coordinates import AxisLike, expand_axis
from gridclear.model.variables import canonical_name, cf_attributes
from gridclear.sources.base import View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    import xarray as xr

    from gridclear.store.opening import CubeLike

NUMBERS_PER_GROUP = 24


def describe(
    cells: CubeLike,
    expression: str,
    by: str | Iterable[str] | None = (),
    *,
    where: str | None = None,
    weights: str | None = None,
    quantiles: AxisLike | None = (),
    bins: int | AxisLike | None = None,
    allow_incomplete: bool = False,
    progress: bool = False,
    workers: int | None = None,
) -> xr.Dataset:
    """Return the count, mean, spread and extremes of any expression over the valid cells.

    Parameters
    ----------
    cells : Grid, Dataset or path
        A grid, a cube, a slice of one, or the result of `solve`. For a grid nothing is stored.
    expression : str
        Arithmetic on axes, variables and numbers, with `abs`, `min`, `max`, `log`, `exp` and
        `sqrt`. A condition counts as 1 or 0. It is parsed, and never run as code. Cells in which it
        is NaN are left out.
    by : str or list of str, optional
        The axes to group by, and perhaps "regime".
    where : str, optional
        A condition that cells must meet, as in `query`.
    weights : str, optional
        An expression that weights the mean, the spread, the quantiles and the histogram.
    quantiles : sequence of float, optional
        From 0 to 1. They are exact, and take a few more passes.
    bins : int or sequence of float, optional
        For a histogram: a number of even bins over all the values, or their edges.
    allow_incomplete : bool
        Read an unfinished cube, whose missing cells then look invalid.
    progress : bool
        Show a progress bar for each pass.
    workers : int, optional
        The number of threads. By default an active distributed Client does the work, or all cores.

    Returns
    -------
    xarray.Dataset
        Over the groups: `n_cells`, `value_mean`, `value_std`, `value_min` and `value_max`;
        `min_<axis>` and `max_<axis>` for the first cell with each extreme; and any `value_quantile`
        and `histogram`.

    Examples
    --------
    >>> grid = gridclear.Grid("0.05:0.95:0.05", "0.05:0.9:0.05", [0.2, 0.5, 0.8], "0.1:1:0.1")
    >>> gridclear.describe(grid, "revenue_opt / p1", by="alpha").value_max.values.round(3)
    array([0.9  , 0.9  , 0.905])
    """
    with open_view(cells, allow_incomplete) as view:
        summary = describe_view(
            view, expression, by, where, weights, quantiles, bins, workers, progress
        )
    return summary.dataset()


class Description(NamedTuple):
    """The usual statistics of each group, over a reduction's `shape`."""

    n_cells: NDArray[np.int64]
    mean: Floats
    std: Floats
    least: Floats
    largest: Floats
    least_at: NDArray[np.intp]
    largest_at: NDArray[np.intp]
    quantiles: Floats  # These have a last axis, and took further passes.


@np.errstate(all="ignore")
def describe_groups(
    reduction: Reduction, levels: Floats, more: list[statistics.Statistic]
) -> tuple[Description, list[NDArray[Any]]]:
    """Return the usual statistics of a reduction, and the one total of each of `more`."""
    needed = [statistics.WEIGHT_NORM] if len(levels) else []
    totals, *rest = reduction.totals([statistics.BASICS, *more, *needed])
    basics = Basics(*totals)
    quantiles = np.empty((len(basics.n_cells), 0))
    if len(levels):
        quantiles = find_quantiles(reduction, levels, basics, *rest.pop())
    mean = np.where(basics.weight > 0, basics.pivot + basics.offset, np.nan)
    std = np.where(np.isfinite(mean), np.sqrt(basics.squares / basics.weight), np.nan)
    ends = (np.where(basics.n_cells > 0, end, np.nan) for end in (basics.least, basics.largest))
    flat = [basics.n_cells, mean, std, *ends, basics.least_at, basics.largest_at, quantiles]
    flat += [only for (only,) in rest]
    shaped = [values.reshape(*reduction.shape, *values.shape[1:]) for values in flat]
    n_usual = len(Description._fields)
    return Description(*shaped[:n_usual]), shaped[n_usual:]


def describe_view(
    view: View,
    expression: str,
    by: str | Iterable[str] | None,
    where: str | None,
    weights: str | None,
    quantiles: AxisLike | None,
    bins: int | AxisLike | None,
    workers: int | None,
    progress: bool,
) -> Summary:
    """Return the statistics of `describe` for an open view, as plain arrays."""
    levels, (n_bins, edges) = parse_levels("quantile", quantiles), _parse_bins(bins)
    reduction = Reduction(
        view, [expression], choose_groups(view, by), where, weights, workers, progress
    )
    sizes = {name: len(labels) for name, labels in reduction.labels.items()}
    check_size(sizes, NUMBERS_PER_GROUP + NUMBERS_PER_QUANTILE * len(levels) + 2 * n_bins)
    more = [] if edges is None else [statistics.histogram(edges, weights is not None)]
    found, counted = describe_groups(reduction, levels, more)
    if n_bins and edges is None:
        edges = _even_edges(expression, n_bins, found)
        ((flat,),) = reduction.totals([statistics.histogram(edges, weights is not None)])
        counted = [flat.reshape(*reduction.shape, n_bins)]

    known = cf_attributes(canonical_name(expression.strip()))
    subject = known.get("long_name", expression)
    units = {"units": known["units"]} if "units" in known else {}
    results = {"n_cells": Result(found.n_cells[0], {"long_name": "cells"})}
    for name, values, words in (
        ("mean", found.mean, "mean"),
        ("std", found.std, "standard deviation"),
        ("min", found.least, "minimum"),
        ("max", found.largest, "maximum"),
    ):
        results[f"value_{name}"] = Result(values[0], {"long_name": f"{words} of {subject}"} | units)
    for end, positions in (("min", found.least_at), ("max", found.largest_at)):
        for dim, labels in reduction.places(positions[0]).items():
            attrs = {"long_name": f"{dim} of the first cell with the {end}imum"}
            results[f"{end}_{dim}"] = Result(labels, cf_attributes(dim) | attrs)
    coords = {}
    if len(levels):
        attrs = {"long_name": f"quantile of {subject}"} | units
        coords["quantile"] = levels
        results["value_quantile"] = Result(found.quantiles[0], attrs, "quantile")
    if edges is not None:
        attrs = {"long_name": "cells" if weights is None else f"sum of {weights}"}
        coords["bin"], results["histogram"] = edges, Result(counted[0][0], attrs, "bin")
    asked = {"expression": expression, "where": where, "weights": weights}
    recorded = attributes(reduction.view, reduction.variables, **asked)
    return Summary(reduction.labels, coords, results, recorded, {"long_name": subject} | units)


def _parse_bins(bins: int | AxisLike | None) -> tuple[int, Floats | None]:
    """Return the number of bins, which is 0 for no histogram, and their edges if they are given."""
    if bins is None:
        return 0, None
    if isinstance(bins, str) and bins.strip().isdigit():
        bins = int(bins)
    edges = None
    if not isinstance(bins, Integral) or isinstance(bins, bool):
        edges = as_floats("bins", expand_axis("bins", bins))
        if edges.ndim != 1 or not (edges[1:] > edges[:-1]).all():
            raise InputError(f"bins is {bins!r:.60}. Give a whole number, or edges that rise.")
    n_bins = int(bins) if edges is None else len(edges) - 1  # type: ignore[arg-type]
    if not 1 <= n_bins <= limits.HISTOGRAM_BINS:
        raise InputError(f"That makes {n_bins:,} bins. Ask for 1 to {limits.HISTOGRAM_BINS:,}.")
    return n_bins, edges


def _even_edges(expression: str, n_bins: int, found: Description) -> Floats:
    """Return the edges that NumPy would choose for all the groups together."""
    values = np.append(found.least[found.n_cells > 0], found.largest[found.n_cells > 0])
    try:
        return np.histogram_bin_edges(values, n_bins)
    except ValueError:
        raise InputError(
            f"{expression} runs from {values.min():.17g} to {values.max():.17g}, which cannot be "
            f"cut into {n_bins:,} bins. Give their edges, or narrow the cells with where."
        ) from None
