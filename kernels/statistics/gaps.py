"""Statistics of policy gaps, from arrays or computed while a block is solved.

A *gap* is the percentage of the optimal revenue that a policy loses. A *tally* holds running
statistics for each *group* of cells. A block's cells, in C order, fall into *runs* of equal length.
Either all the cells of a run belong to one group, or they belong to consecutive groups. So the
tallying does not need to know the axes.
"""

from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import bits_of, float_of, larger
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.fixed_prices.plain import count_valid_rows, solve_rows
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.records import Axes, Floats, Integers, Scratch
from gridclear.kernels.results import Results

FUSED_CELLS = 2048  # With this many cells at a time, both policies' gaps stay in the L1 cache.


class Runs(NamedTuple):
    """How the cells of a block map to groups."""

    length: int
    first_group: Integers  # There is one for each run.
    spreads: bool  # If true, a run's cells go to consecutive groups. If false, they go to one.


class Tally(NamedTuple):
    """Running statistics. The last axis is the group, except for the histograms.

    Each policy has its own groups, and those of the two-extreme policy come first.
    """

    cuts: Floats  # These thresholds ascend. The first is the largest gap that counts as zero.
    n_cells: Integers
    n_above: Integers  # These count the gaps above each threshold, over (cut, group).
    total: Floats
    largest: Floats  # It is −1 until the group has a valid cell.
    largest_at: Integers  # the first cell, counted within the block, with the largest gap
    # Gaps above the first cut are counted in bin (bits of the gap >> shift) − first_bin.
    histograms: Integers  # The axes are (group, window, bin). It may be empty.
    first_bins: Integers  # The axes are (group, window).
    shift: int


@inline
def _count_and_max(gaps: Floats) -> tuple[int, float]:
    """Return how many gaps are not NaN, and the largest. It compares bits, which vectorises."""
    n_valid, maximum = 0, np.int64(0)
    for i in range(len(gaps)):
        n_valid += gaps[i] == gaps[i]
        maximum = max(maximum, bits_of(gaps[i] if gaps[i] > 0.0 else 0.0))
    return n_valid, float_of(maximum)


@inline
def _sum_positive(values: Floats, largest: float) -> float:
    """Return the sum of the positive values, of which there may be at most `FUSED_CELLS`.

    A sum of floats depends on its order, so it cannot vectorise and keep its bits. Here each value
    is rounded to a multiple of the last place of a power of two above the largest, and those
    multiples are added as integers. That loses no more than adding the floats would.
    """
    anchor = float_of(((bits_of(largest) >> 52) + 2) << 52)
    total = -len(values) * bits_of(anchor)  # This may wrap round, and the terms below undo that.
    for i in range(len(values)):
        total += bits_of(larger(values[i], 0.0) + anchor)
    return total * 2.0**-52 * anchor


@inline
def _add_to_one_group(gaps: Floats, cell: int, group: int, tally: Tally) -> float:
    """Add the gaps of the cells from `cell` on to one group, and return the largest."""
    n_valid, maximum = _count_and_max(gaps)
    tally.n_cells[group] += n_valid
    if n_valid > 0 and maximum > tally.largest[group]:
        first = 0
        while not max(gaps[first], 0.0) == maximum:  # noqa: SIM201 - NaN must fail the test
            first += 1
        tally.largest[group], tally.largest_at[group] = maximum, cell + first
    if maximum > 0.0:
        tally.total[group] += _sum_positive(gaps, maximum)
        for t in range(len(tally.cuts)):
            cut, count = tally.cuts[t], 0
            if cut >= maximum:
                break
            for i in range(len(gaps)):
                count += gaps[i] > cut
            tally.n_above[t, group] += count
    return maximum


@routine
def add_each(
    gaps: Floats, weights: Integers, cells: Integers, runs: Runs, tally: Tally, first_group: int
) -> None:
    """Do as `add_to_group` does, but more slowly, for cells of any groups.

    Each gap counts as often as its weight says, or once if there are no weights.
    """
    for i in range(len(gaps)):
        gap = gaps[i]
        if gap > 0.0:
            run, within = divmod(cells[i], runs.length)
            group = first_group + runs.first_group[run] + within * runs.spreads
            weight = weights[i] if len(weights) > 0 else 1
            tally.total[group] += weight * gap
            if gap >= tally.largest[group]:
                is_tie = gap == tally.largest[group] and tally.largest_at[group] < cells[i]
                tally.largest_at[group] = tally.largest_at[group] if is_tie else cells[i]
                tally.largest[group] = gap
            for t in range(len(tally.cuts)):
                tally.n_above[t, group] += weight if gap > tally.cuts[t] else 0
            _add_to_histogram(gap, weight, group, tally)


@routine
def add_to_group(
    gaps: Floats, weights: Integers, cells: Integers, group: int, tally: Tally
) -> None:
    """Add gaps, in any order and none of them NaN, to a group whose `n_cells` already counts them.

    `cells` has their positions in the block. Each gap counts as often as its weight says, or once
    if there are no weights. The gaps may be overwritten.
    """
    max_bits, is_weighted = np.int64(0), len(weights) > 0
    for i in range(len(gaps)):
        max_bits = max(max_bits, bits_of(gaps[i]))
    if max_bits == 0:
        return
    maximum = float_of(max_bits)
    if maximum >= tally.largest[group]:
        first = tally.largest_at[group] if maximum == tally.largest[group] else 2**62
        for i in range(len(gaps)):
            first = min(first, cells[i] if gaps[i] == maximum else first)
        tally.largest[group], tally.largest_at[group] = maximum, first
    for i in range(len(gaps) if tally.histograms.size > 0 else 0):
        _add_to_histogram(gaps[i], weights[i] if is_weighted else 1, group, tally)

    # Two thresholds share a pass. Their counts are the two halves of one integer.
    last = len(tally.cuts) - 1
    for t in range(0, last + 1, 2):
        low, high, counts = tally.cuts[t], tally.cuts[min(t + 1, last)], 0
        if low >= maximum:
            break
        for i in range(len(gaps)):
            weight = weights[i] if is_weighted else 1
            counts += (weight if gaps[i] > low else 0) + (weight << 32 if gaps[i] > high else 0)
        tally.n_above[t, group] += counts & (2**32 - 1)
        tally.n_above[min(t + 1, last), group] += counts >> 32 if t < last else 0
    for i in range(len(gaps) if is_weighted else 0):
        gaps[i] *= weights[i]
        max_bits = max(max_bits, bits_of(gaps[i]))
    tally.total[group] += _sum_positive(gaps, float_of(max_bits))


@inline
def _add_to_many_groups(gaps: Floats, cell: int, group: int, tally: Tally) -> float:
    """Add the gaps of the cells from `cell` on to consecutive groups, and return the largest."""
    stop = group + len(gaps)
    n_cells, largest = tally.n_cells[group:stop], tally.largest[group:stop]
    n_new_maxima, max_bits = 0, np.int64(0)
    for i in range(len(gaps)):
        n_cells[i] += gaps[i] == gaps[i]
        n_new_maxima += gaps[i] > largest[i]
        max_bits = max(max_bits, bits_of(gaps[i] if gaps[i] > 0.0 else 0.0))
    maximum = float_of(max_bits)

    if n_new_maxima > 0:
        largest_at = tally.largest_at[group:stop]
        for i in range(len(gaps)):
            is_new_maximum = gaps[i] > largest[i]
            largest_at[i] = cell + i if is_new_maximum else largest_at[i]
            largest[i] = gaps[i] if is_new_maximum else largest[i]
    if maximum > 0.0:
        total = tally.total[group:stop]
        for i in range(len(gaps)):
            total[i] += gaps[i] if gaps[i] > 0.0 else 0.0
        for t in range(len(tally.cuts)):
            cut, n_above = tally.cuts[t], tally.n_above[t, group:stop]
            if cut >= maximum:
                break
            for i in range(len(gaps)):
                n_above[i] += gaps[i] > cut
    return maximum


@inline
def _add_to_histogram(gap: float, weight: int, group: int, tally: Tally) -> None:
    """Count a nonzero gap in those of its group's windows of bins that cover it."""
    _, n_windows, n_bins = tally.histograms.shape
    for window in range(n_windows if gap > tally.cuts[0] else 0):
        position = (bits_of(gap) >> tally.shift) - tally.first_bins[group, window]
        if 0 <= position < n_bins:
            tally.histograms[group, window, position] += weight


@routine
def _add(gaps: Floats, first_cell: int, runs: Runs, tally: Tally, first_group: int) -> None:
    """Add the gaps of consecutive cells to a tally. They need not start or end with a run."""
    run, within = divmod(first_cell, runs.length)
    done = 0
    while done < len(gaps):
        # Long runs go in pieces, so that the later passes over a piece find it in the cache.
        n = min(runs.length - within, len(gaps) - done, FUSED_CELLS)
        piece, group = gaps[done : done + n], first_group + runs.first_group[run]
        if runs.spreads:
            group += within
            maximum = _add_to_many_groups(piece, first_cell + done, group, tally)
        else:
            maximum = _add_to_one_group(piece, first_cell + done, group, tally)
        if maximum > 0.0 and tally.histograms.size > 0:
            for i in range(n):
                _add_to_histogram(piece[i], 1, group + i * runs.spreads, tally)
        done += n
        within += n
        if within == runs.length:
            run, within = run + 1, 0


@kernel
def tally_gaps(gaps: Floats, runs: Runs, tally: Tally, first_group: int) -> None:
    """Add a block of one policy's gaps to its statistics.

    These are the statistics of Tables 1 and 2 in §6.1.1 and §6.1.2 of the paper.

    Parameters
    ----------
    gaps : ndarray
        The gaps (percent), flat and in C order. NaN marks a cell to leave out.
    runs : Runs
        The group of each of the block's cells.
    tally : Tally
        The statistics (percent), which are updated.
    first_group : int
        Where this policy's groups start in the tally.
    """
    _add(gaps, 0, runs, tally, first_group)


@kernel
def tally_block(
    curve: KernelCurve, axes: Axes, scratch: Scratch, gaps: Results, runs: Runs, tally: Tally
) -> None:
    """Solve a block of the plain model, and add its two-extreme and naive gaps to statistics.

    It solves a few rows at a time, so that the gaps never leave the cache. The problem is (34) in
    §6 of the paper, and the statistics are those of its Tables 1 and 2.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    axes : Axes
        Ascending values of p1 and p2 (currency/item), α (share) and capacity (items).
    scratch : ndarray
        Working memory from `new_tile`.
    gaps : Results
        Working memory for the two gaps (percent), each for `FUSED_CELLS` cells or for the number of
        capacities, whichever is more.
    runs : Runs
        The group of each of the block's cells.
    tally : Tally
        The statistics (percent) of the two-extreme and the naive policy, which are updated.
    """
    n_capacity = len(axes.capacity)
    per_p1 = len(axes.p2) * len(axes.alpha) * n_capacity
    step = len(gaps.gap_naive) // n_capacity
    for i1 in range(len(axes.p1)):
        n_rows = count_valid_rows(axes, axes.p1[i1])
        for first in range(0, n_rows, step):
            stop = min(first + step, n_rows)
            solve_rows(curve, axes, axes.p1[i1], (first, stop), scratch[0], gaps, 0)
            cell, n_cells = i1 * per_p1 + first * n_capacity, (stop - first) * n_capacity
            _add(gaps.gap_two_extreme[:n_cells], cell, runs, tally, 0)
            _add(gaps.gap_naive[:n_cells], cell, runs, tally, len(tally.n_cells) // 2)
