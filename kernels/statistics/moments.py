"""The count, the moments and the extremes of any values, by group.

A sum of floats cannot vectorise and keep its bits, so values are added in *columns*: each position
within a stretch of values has a running total of its own, and those are added up at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import bits_of, float_of, larger, smaller
from gridclear.kernels.jit import inline, kernel
from gridclear.kernels.records import Floats, Integers, Record, Scratch, aligned_empty, record_type

_WIDTH = 128
_LARGEST_KEY = np.int64(2**63 - 1)
_COLUMNS = record_type(("first", "second"), ())


class GroupRuns(NamedTuple):
    """Where the values of each group are: in runs of one length, at offsets from its start."""

    starts: Integers
    lengths: Integers
    offsets: Integers  # These ascend, and are the same for every group.


class Basics(NamedTuple):
    """What one pass tells of each group.

    The mean is `pivot + offset`, in two parts so that a mean far larger than the spread costs no
    digits. `squares` is the weighted sum of squared deviations from it.
    """

    n_cells: Integers
    weight: Floats
    pivot: Floats
    offset: Floats
    squares: Floats
    least: Floats
    least_at: Integers  # the first position that has that value
    largest: Floats
    largest_at: Integers


def new_columns() -> Scratch:
    """Return the running totals, which one call of a kernel at a time may use."""
    return aligned_empty(1, _COLUMNS)


@inline
def _in_order(bits: np.int64) -> np.int64:
    """Turn a float's bits into a key that sorts as it does, or such a key back into the bits."""
    return bits ^ (bits >> 63 & _LARGEST_KEY)


@inline
def _add_values(
    values: Floats, weights: Floats | None, at: int, columns: Record
) -> tuple[int, np.int64, np.int64]:
    """Add a stretch of values that starts at `at`, and any weights, to the columns.

    Return their count, and the keys of their extremes. Only a minimum of integers vectorises.
    """
    count, least, largest = 0, _LARGEST_KEY, -_LARGEST_KEY
    for i in range(len(values)):
        x = values[i] + 0.0  # This turns −0 into 0.
        count += x == x
        least = min(least, _in_order(bits_of(smaller(x, math.inf))))
        largest = max(largest, _in_order(bits_of(larger(x, -math.inf))))
        if weights is None:
            columns.first[i] += x if x == x else 0.0
        else:  # A weight of 0 cancels even infinity.
            weight = weights[np.uintp(at + i)]
            columns.first[i] += weight * (x if weight > 0.0 else 0.0)
            columns.second[i] += weight
    return count, least, largest


@inline
def _add_deviations(
    values: Floats, weights: Floats | None, at: int, pivot: float, columns: Record
) -> None:
    """Add a stretch's deviations from the pivot, and their squares."""
    for i in range(len(values)):
        weight = 1.0 if weights is None else weights[np.uintp(at + i)]
        deviation = values[i] - pivot if (values[i] == values[i]) & (weight > 0.0) else 0.0
        columns.first[i] += weight * deviation
        columns.second[i] += weight * deviation * deviation


@inline
def _take_totals(columns: Record, width: int) -> tuple[float, float]:
    """Return the sum of each kind of column, and clear them."""
    first = second = 0.0
    for i in range(width):
        first, second = first + columns.first[i], second + columns.second[i]
        columns.first[i] = columns.second[i] = 0.0
    return first, second


@inline
def _extreme(values: Floats, key: np.int64, start: int) -> tuple[float, int]:
    """Return the value that has a key, and its first position from `start` on."""
    value = float_of(_in_order(key))
    while values[start] != value:
        start += 1
    return value, start


@kernel
def summarise_groups(
    values: Floats, runs: GroupRuns, weights: Floats | None, scratch: Scratch, out: Basics
) -> None:
    """Find the basic statistics of each group. This goes beyond the paper.

    Parameters
    ----------
    values : ndarray
        Flat values, in any unit. NaN marks one to leave out, unless there are weights.
    runs : GroupRuns
    weights : ndarray or None
        A weight for each value.
    scratch : ndarray
        Working memory from `new_columns`.
    out : Basics
        Arrays to fill, over the groups. The positions of an empty group are 0.
    """
    columns = scratch[0]
    for group in range(len(runs.starts)):
        length = runs.lengths[group]
        width = min(length, _WIDTH)
        columns.first[:width] = columns.second[:width] = 0.0
        count, least, largest, least_near, largest_near = 0, _LARGEST_KEY, -_LARGEST_KEY, 0, 0
        for offset in runs.offsets:
            start = runs.starts[group] + offset
            for at in range(start, start + length, _WIDTH):
                stretch = values[at : min(at + _WIDTH, start + length)]
                n, low, high = _add_values(stretch, weights, at, columns)
                if n > 0 and low < least:
                    least, least_near = low, at
                if n > 0 and high > largest:
                    largest, largest_near = high, at
                count += n
        total, weight = _take_totals(columns, width)
        weight = count * 1.0 if weights is None else weight
        pivot = total / weight if weight > 0.0 else 0.0
        for offset in runs.offsets:
            start = runs.starts[group] + offset
            for at in range(start, start + length, _WIDTH):
                stretch = values[at : min(at + _WIDTH, start + length)]
                _add_deviations(stretch, weights, at, pivot, columns)
        excess, squares = _take_totals(columns, width)
        shift = excess / weight if abs(excess / weight) < math.inf else 0.0
        out.n_cells[group], out.weight[group], out.pivot[group] = count, weight, pivot
        out.offset[group], out.squares[group] = shift, larger(0.0, squares - shift * excess)
        out.least[group], out.largest[group] = math.inf, -math.inf
        out.least_at[group] = out.largest_at[group] = 0
        if count > 0:
            out.least[group], out.least_at[group] = _extreme(values, least, least_near)
            out.largest[group], out.largest_at[group] = _extreme(values, largest, largest_near)
