"""Exact quantiles of any values, from a few passes in bounded memory.

Each wanted rank has a *window* of values. A pass of histograms narrows the windows, until the cells
in them are few enough to sort. Values are binned by their *keys*, integers that sort as they do, so
neither their scale nor an infinity matters.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from gridclear.analysis.reduction import Reduction
from gridclear.analysis.statistics import Cells, Statistic, Totals
from gridclear.grids.selection import Positions
from gridclear.kernels.statistics.moments import Basics
from gridclear.model.checks import Floats

Keys = NDArray[np.uint64]

_SORTED_CELLS = 2**22
_COUNTS_IN_ALL, _FEWEST_BITS, _MOST_BITS = 2**21, 3, 13  # These set the bins of a histogram.
NUMBERS_PER_QUANTILE = 4 * (2**_FEWEST_BITS + 6)  # the least memory for one group
_SIGN, _ONE = np.uint64(1 << 63), np.uint64(1)


def find_quantiles(
    reduction: Reduction, levels: Floats, basics: Basics, weight_norm: Floats
) -> Floats:
    """Return the quantiles over (group, level), given each group's totals from a first pass.

    They interpolate as xarray's do: linearly and, with weights, over the effective number of cells.
    """
    weight, counts = basics.weight[:, None], np.where(basics.weight > 0, basics.n_cells, 0)
    n = weight if reduction.weights is None else (weight / weight_norm[:, None]) ** 2
    position = (np.where(weight > 0, n, 1) - 1) * levels
    ends = np.floor(position), np.ceil(position)
    if reduction.weights is not None:
        ends = position * weight / n, (position + 1) * weight / n
    ranks = np.stack(ends, axis=-1).reshape(len(counts), -1)
    found = _select(reduction, ranks, counts, basics.least, basics.largest)
    lower, upper = found[:, 0::2], found[:, 1::2]
    if reduction.weights is None:
        rise = (upper - lower) * (position - ends[0])
    else:  # The result is the mean of the quantile function between the two ends.
        shape = np.zeros(len(levels))
        ((passed, between),) = reduction.totals(
            [Statistic((shape, shape), partial(_between, lower, upper))]
        )
        rise = (between + (upper - lower) * np.maximum(ends[1] - passed, 0)) / (ends[1] - ends[0])
    quantiles = np.where((lower == upper) | np.isinf(lower), lower, np.fmin(lower + rise, upper))
    return np.where(weight > 0, quantiles, np.nan)


def _between(lower: Floats, upper: Floats, cells: Cells) -> Totals:
    """Return the weight below each upper value, and the weighted rise above the lower before it."""
    passed, rises = [], []
    for low, high in zip(lower[cells.groups].T, upper[cells.groups].T, strict=True):
        is_below = cells.values < cells.spread(high)
        passed.append(cells.sum(cells.weighted(is_below)))
        rises.append(
            cells.sum(cells.weighted(np.fmax(cells.values - cells.spread(low), 0) * is_below))
        )
    return np.column_stack(passed), np.column_stack(rises)


def _select(
    reduction: Reduction, ranks: Floats, counts: Positions, least: Floats, most: Floats
) -> Floats:
    """Return, over (group, rank), the least value with more weight than that at or below it."""
    is_empty, n_ranks = counts == 0, ranks.shape[1]
    low, high = (
        _keys(np.where(is_empty, 0.0, end))[:, None].repeat(n_ranks, 1) for end in (least, most)
    )
    inside = counts[:, None].repeat(n_ranks, 1)
    bits = int(np.clip(np.log2(_COUNTS_IN_ALL / ranks.size), _FEWEST_BITS, _MOST_BITS))
    while inside[low < high].sum() > _SORTED_CELLS:
        # The two ends have bins of their own, because many cells often tie there.
        shift = np.maximum(np.frexp((high - low).astype(float))[1] - bits, 0).astype(np.uint64)
        empty = np.zeros((n_ranks, 2**bits + 2))
        tally = Statistic((empty, empty), partial(_histograms, low, high, shift, 2**bits + 2))
        ((weights, numbers),) = reduction.totals([tally])
        passed = weights.cumsum(axis=-1)
        last = (passed < passed[..., -1:]).sum(axis=-1)
        chosen = np.minimum((passed <= ranks[..., None]).sum(axis=-1), last)
        taken = partial(np.take_along_axis, indices=chosen[..., None], axis=-1)
        ranks, inside = ranks - taken(passed - weights)[..., 0], taken(numbers)[..., 0]
        start = low + _ONE + ((np.maximum(chosen, 1) - 1).astype(np.uint64) << shift)
        end = start + np.minimum(high - _ONE - start, (_ONE << shift) - _ONE)
        is_low, is_high = (chosen == 0) | (low == high), chosen == 2**bits + 1
        low, high = (np.select([is_low, is_high], [low, high], inner) for inner in (start, end))
    if (low < high).any():
        low[low < high] = _sort_windows(reduction, low, high, ranks)
    return np.where(low & _SIGN, low ^ _SIGN, ~low).view(np.float64)


def _keys(values: Floats) -> Keys:
    bits = (values + 0.0).view(np.int64)  # Adding zero turns −0 into 0.
    return (bits ^ (bits >> 63 | np.int64(-(2**63)))).view(np.uint64)


def _in_window(cells: Cells, keys: Keys, low: Keys, high: Keys) -> tuple[Positions, Positions]:
    """Return the cells in their groups' open windows, and the place of each one's group."""
    width = np.where(low < high, high - low + _ONE, np.uint64(0))
    inside = np.flatnonzero(keys - cells.spread(low) < cells.spread(width))
    if cells.weights is not None:
        inside = inside[cells.weights[inside] > 0]
    counts = np.diff(np.searchsorted(inside, cells.starts), append=len(inside))
    return inside, np.repeat(np.arange(len(counts)), counts)


def _histograms(low: Keys, high: Keys, shift: Keys, n_bins: int, cells: Cells) -> Totals:
    """Return the weights and the numbers of a block's cells over (group, window, bin)."""
    keys, size = _keys(cells.values), len(cells.groups) * n_bins
    found: dict[bytes, Floats] = {}  # Windows are often the same.
    windows = list(
        zip(low[cells.groups].T, high[cells.groups].T, shift[cells.groups].T, strict=True)
    )
    names = [np.array(window).tobytes() for window in windows]
    for name, (first, last, bits) in dict(zip(names, windows, strict=True)).items():
        inside, place = _in_window(cells, keys, first, last)
        past = keys[inside] - first[place]
        bins = np.where(past == 0, 0, 1 + ((past - _ONE) >> bits[place]).view(np.int64))
        bins = np.where(keys[inside] == last[place], n_bins - 1, bins) + place * n_bins
        numbers = np.bincount(bins, minlength=size)
        weights = (
            numbers if cells.weights is None else np.bincount(bins, cells.weights[inside], size)
        )
        found[name] = np.reshape([weights, numbers], (2, -1, n_bins))
    return tuple(np.stack([found[name] for name in names], axis=2))


def _gather(low: Keys, high: Keys, cells: Cells) -> tuple[Positions, Keys, Floats]:
    """Return the flat number of the window, the key and the weight of each cell in an open one."""
    keys, parts = _keys(cells.values), []
    for k in range(low.shape[1]):
        inside, place = _in_window(cells, keys, low[cells.groups, k], high[cells.groups, k])
        weights = np.ones(len(inside)) if cells.weights is None else cells.weights[inside]
        parts.append((cells.groups[place] * low.shape[1] + k, keys[inside], weights))
    windows, found, weights = map(np.concatenate, zip(*parts, strict=True))
    return windows, found, weights


def _sort_windows(reduction: Reduction, low: Keys, high: Keys, ranks: Floats) -> Keys:
    """Return the key at the rank of each open window, by sorting all the cells in them."""
    parts: list[tuple[Positions, Keys, Floats]] = []
    reduction.run(partial(_gather, low, high), parts.append)
    windows, keys, weights = map(np.concatenate, zip(*parts, strict=True))
    order, wanted = np.lexsort((keys, windows)), np.flatnonzero(low < high)
    starts = np.searchsorted(windows[order], wanted)
    stops = np.append(starts[1:], len(order))
    # One running sum serves all the windows, once the weights in each average 1.
    means = np.add.reduceat(weights[order], starts) / (stops - starts)
    passed = np.append(0.0, np.cumsum(weights[order] / np.repeat(means, stops - starts)))
    at = np.searchsorted(passed, passed[starts] + ranks.flat[wanted] / means, "right") - 1
    return keys[order[np.clip(at, starts, stops - 1)]]
