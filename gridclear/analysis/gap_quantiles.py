"""Approximate quantiles of gaps, from two passes of histograms.

Counts are exact, so the result does not depend on how the cells are chunked. A gap's bin is given
by the leading bits of its float. The first pass has 8 bins for each doubling, and finds the bin
that holds each wanted rank. The second splits just those bins 256 ways. The middle of the final bin
has a relative error of at most 2^−12.
"""

from collections.abc import Callable

import numpy as np

from gridclear.analysis.gap_tallies import GapTotals, Windows
from gridclear.kernels.records import Integers
from gridclear.model.checks import Floats

_COARSE_SHIFT, _FINE_SHIFT = 49, 41  # These keep 3 and 11 of the 52 bits of the mantissa.
_FINE_BINS = 2 ** (_COARSE_SHIFT - _FINE_SHIFT)
_FIRST_BIN, _LAST_BIN = (np.array([1e-9, 100.0]).view(np.int64) >> _COARSE_SHIFT).tolist()
_COARSE_BINS = _LAST_BIN - _FIRST_BIN + 1


def numbers_per_group(n_quantiles: int) -> int:
    """Return how many histogram counts the two passes need for each group."""
    return _COARSE_BINS + 2 * n_quantiles * _FINE_BINS if n_quantiles else 0


def coarse_windows(shape: tuple[int, ...], wanted: bool) -> Windows:
    """Return the first pass's bins: one window over all gaps for each group, if `wanted`."""
    return Windows(np.full((*shape, int(wanted)), _FIRST_BIN), _COARSE_BINS, _COARSE_SHIFT)


def refine(levels: Floats, first: GapTotals, second_pass: Callable[[Windows], GapTotals]) -> Floats:
    """Run the second pass, and return the quantiles over (policy, *groups, level).

    `first` is the result of the first pass. Between ranks it interpolates linearly, as NumPy does.
    """
    last_rank = np.maximum(first.n_cells - 1, 0)[..., None]
    position = last_rank * levels
    below = np.floor(position).astype(np.int64)
    ranks = np.concatenate([below, np.minimum(below + 1, last_rank)], axis=-1)

    # Gaps of zero are not in the histograms, and have the lowest ranks.
    n_zero = (first.n_cells - first.n_above[..., 0])[..., None]
    coarse, within = _locate(first.histograms, ranks - n_zero)
    first_bins = np.where(ranks < n_zero, 0, (_FIRST_BIN + coarse) * _FINE_BINS)
    fine, _ = _locate(second_pass(Windows(first_bins, _FINE_BINS, _FINE_SHIFT)).histograms, within)

    middles = (((first_bins + fine) << _FINE_SHIFT) + 2 ** (_FINE_SHIFT - 1)).view(np.float64)
    largest = first.largest[..., None]
    gaps = np.where(ranks == last_rank, largest, np.minimum(middles, largest))
    low, high = np.split(np.where(ranks < n_zero, 0.0, gaps), 2, axis=-1)
    return np.where(first.n_cells[..., None] > 0, low + (position - below) * (high - low), np.nan)


def _locate(histograms: Integers, ranks: Integers) -> tuple[Integers, Integers]:
    """Return the bin that holds each rank, and the rank within that bin."""
    passed = histograms.cumsum(axis=-1) <= ranks[..., None]
    return passed.sum(axis=-1), ranks - (histograms * passed).sum(axis=-1)
