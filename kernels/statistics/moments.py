"""The count, the moments and the extremes of any values, by group.

A sum of floats cannot vectorise and keep its bits, so values are added in *columns*: each position
within a stretch of values has a running total of its own, and those are added up at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import larger, smaller
from gridclear.kernels.jit import inline, kernel
from gridclear.kernels.records import Floats, Integers, Record, Scratch, aligned_empty, record_type

_WIDTH = 128
_COLUMNS = record_type(("first", "second", "least", "largest"), ())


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


class _Marks(NamedTuple):
    """What the second pass compares values with. An extreme is NaN once it has been placed."""

    pivot: float
    least: float
    largest: float


def new_columns() -> Scratch:
    """Return the running totals, which one call of a kernel at a time may use."""
    return aligned_empty(1, _COLUMNS)


@inline
def _add_values(values: Floats, weights: Floats | None, at: int, columns: Record) -> int:
    """Add a stretch of values that starts at `at`, and any weights. Return their count."""
    count = 0
    for i in range(len(values)):
        x = values[i]
        count += x == x
        # Adding zero turns −0 into 0, and keeps each choice from becoming a slow masked store.
        columns.least[i] = smaller(x, columns.least[i]) + 0.0
        columns.largest[i] = larger(x, columns.largest[i]) + 0.0
        if weights is None:
            columns.first[i] += x if x == x else 0.0
        else:  # A weight of 0 cancels even infinity.
            weight = weights[np.uintp(at + i)]
            columns.first[i] += weight * (x if weight > 0.0 else 0.0)
            columns.second[i] += weight
    return count


@inline
def _add_deviations(
    values: Floats, weights: Floats | None, at: int, marks: _Marks, columns: Record
) -> bool:
    """Add a stretch's deviations from the pivot, and their squares. Say if it has an extreme."""
    n_extremes = 0
    for i in range(len(values)):
        x, weight = values[i], 1.0 if weights is None else weights[np.uintp(at + i)]
        deviation = x - marks.pivot if (x == x) & (weight > 0.0) else 0.0
        columns.first[i] += weight * deviation
        columns.second[i] += weight * deviation * deviation
        n_extremes += (x == marks.least) | (x == marks.largest)
    return n_extremes > 0


@inline
def _take_totals(columns: Record, width: int) -> tuple[float, float]:
    """Return the sum of each kind of column, and clear them."""
    first = second = 0.0
    for i in range(width):
        first, second = first + columns.first[i], second + columns.second[i]
        columns.first[i] = columns.second[i] = 0.0
    return first, second


@inline
def _place_extremes(values: Floats, at: int, marks: _Marks, out: Basics, group: int) -> _Marks:
    """Store where a stretch first has each extreme, and return the marks without those found."""
    pivot, least, largest = marks
    for i in range(len(values)):
        if values[i] == least:
            out.least_at[group], least = at + i, math.nan
        if values[i] == largest:
            out.largest_at[group], largest = at + i, math.nan
    return _Marks(pivot, least, largest)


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
        columns.least[:width], columns.largest[:width] = math.inf, -math.inf
        count, least, largest = 0, math.inf, -math.inf
        for offset in runs.offsets:
            start = runs.starts[group] + offset
            for at in range(start, start + length, _WIDTH):
                stretch = values[at : min(at + _WIDTH, start + length)]
                count += _add_values(stretch, weights, at, columns)
        for i in range(width):
            least, largest = smaller(columns.least[i], least), larger(columns.largest[i], largest)
        total, weight = _take_totals(columns, width)
        weight = count * 1.0 if weights is None else weight
        marks = _Marks(total / weight if weight > 0.0 else 0.0, least, largest)
        out.least[group], out.largest[group] = least, largest
        out.least_at[group] = out.largest_at[group] = 0
        for offset in runs.offsets:
            start = runs.starts[group] + offset
            for at in range(start, start + length, _WIDTH):
                stretch = values[at : min(at + _WIDTH, start + length)]
                if _add_deviations(stretch, weights, at, marks, columns):
                    marks = _place_extremes(stretch, at, marks, out, group)
        excess, squares = _take_totals(columns, width)
        shift = excess / weight if abs(excess / weight) < math.inf else 0.0
        out.n_cells[group], out.weight[group], out.pivot[group] = count, weight, marks.pivot
        out.offset[group], out.squares[group] = shift, larger(0.0, squares - shift * excess)
