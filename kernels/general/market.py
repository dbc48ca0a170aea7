"""Expected sales when every demand is multiplied by a random N, which is gamma with mean 1.

A demand d then sells G(d) = E[min(N·d, c)] = min(d, c)·(1 − V(t)) of a capacity c, where t is the
larger of d and c over the smaller. The share V is tabulated for each of the two *sides*, d ≤ c and
d > c. Its second derivative is g(t) on the first and g(1/t)/t³ on the second, with g the density of
N. Integrating that twice takes some tens of microseconds, so each case may have a spread of its
own; SciPy's incomplete gamma function would take a millisecond for a table.

The table is a polynomial on each *piece*. Pieces are even within each octave of w = 1 + (t − 1)/s,
where s is about the spread of N. So the bits of w give the piece, with no logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import bits_of, clip, decay, float_of, larger, log, smaller
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Record

_PIECE_BITS = 5
_SHIFT = 52 - _PIECE_BITS
_OCTAVES = 48  # Past these, t is taken to be no larger.
_PIECES = (_OCTAVES << _PIECE_BITS) + 1  # on each side
_TERMS = 6
_BITS_OF_ONE = 1023 << 52
_LEAST_CV = 1e-12  # A smaller spread is lost in rounding.
_NEGLIGIBLE = 1e-22

# The fields that a record needs to hold the table.
TABLE_FIELDS = [
    ("table_cv", "f8", 1),
    ("table_scale", "f8", 1),  # 1/s
    ("table_end", "f8", 2),  # the largest w of each side
    ("table", "f8", 2 * _PIECES * _TERMS),
]

_ROOTS = [math.sqrt(3 / 7 + sign * 2 / 7 * math.sqrt(1.2)) / 2 for sign in (1, -1)]
_NODES = tuple(0.5 + sign * root for root in _ROOTS for sign in (1, -1))  # Gauss's, on [0, 1]
# For each node, the terms from x² to x⁵ of its Lagrange polynomial when integrated twice.
_INTEGRALS = tuple(
    tuple((np.polyint(basis, 2)[3::-1] / np.polyval(basis, node)).tolist())
    for node in _NODES
    for basis in [np.poly([other for other in _NODES if other != node])]
)


@inline
def _density(k: float, side: int, t: float) -> float:
    """Return V″(t) for a gamma of shape k, but for a constant factor."""
    if side == 0:
        return decay(k * larger((t - 1.0) - log(t), 0.0))[0] / t
    return decay(k * larger(log(t) - (t - 1.0) / t, 0.0))[0] / (t * t)


@inline
def _start_of(piece: int) -> float:
    """Return w − 1 where a piece starts."""
    return float_of(np.int64(_BITS_OF_ONE + (piece << _SHIFT))) - 1.0


@routine
def _fill_side(work: Record, k: float, spread: float, side: int) -> tuple[float, float, int]:
    """Integrate one side from its tail to t = 1. Return V and −V′ there, and the last piece."""
    last, t = 0, 1.0
    while last < _PIECES - 1 and _density(k, side, t) * t * t > _NEGLIGIBLE:
        last += 1 << _PIECE_BITS
        t = 1.0 + spread * _start_of(last)
    t = 1.0 + spread * _start_of(last + 1)
    work.table_end[side] = 1.0 + _start_of(last)
    # Where the tail is not negligible, it is a power of t.
    fall = _density(k, side, t) * t / (k + 1.0)
    value = fall * t / k
    for piece in range(last, -1, -1):
        width = spread * (_start_of(piece + 1) - _start_of(piece))
        terms = work.table[(side * _PIECES + piece) * _TERMS :]
        terms[0], terms[1] = value, fall * width
        terms[2] = terms[3] = terms[4] = terms[5] = 0.0
        for i in range(len(_NODES)):
            t = 1.0 + (spread * _start_of(piece + 1) - width * _NODES[i])
            curvature = _density(k, side, t) * width * width
            for power in range(2, _TERMS):
                terms[power] += curvature * _INTEGRALS[i][power - 2]
        for power in range(2, _TERMS):
            fall += power * terms[power] / width
        value += terms[1] + (terms[2] + terms[3]) + (terms[4] + terms[5])
    return value, fall, last


@routine
def prepare_market(work: Record, cv: float) -> None:
    """Fill the table for this coefficient of variation, unless that is done."""
    if work.table_cv[0] == cv:
        return
    work.table_cv[0] = math.nan  # An interrupt must not leave half a table in use.
    spread = larger(cv, _LEAST_CV)
    k, spread = 1.0 / (spread * spread), smaller(spread, 0.5)
    _, chance_above, last_below = _fill_side(work, k, spread, 0)
    value, fall, last_above = _fill_side(work, k, spread, 1)
    factor = 1.0 / (chance_above + value + fall)  # That sum is P(N > 1) + P(N < 1).
    for side, last in ((0, last_below), (1, last_above)):
        for i in range(side * _PIECES * _TERMS, (side * _PIECES + last + 1) * _TERMS):
            work.table[i] *= factor
    work.table_scale[0], work.table_cv[0] = 1.0 / spread, cv


class TableScale(NamedTuple):
    """What turns t into w. A loop vectorises only if this is read from the record before it."""

    per_spread: float
    end_if_ample: float
    end_if_short: float


@inline
def table_scale(work: Record) -> TableScale:
    """Return the scale of the table that is prepared."""
    return TableScale(work.table_scale[0], work.table_end[0], work.table_end[1])


@inline
def locate_in_table(scale: TableScale, demand: float, capacity: float) -> tuple[np.int64, float]:
    """Return where the terms of a demand's piece start, and the point x on that piece."""
    is_short = demand > capacity
    t = larger(demand, capacity) / smaller(demand, capacity)
    end = scale.end_if_short if is_short else scale.end_if_ample
    bits = bits_of(clip(1.0 + (t - 1.0) * scale.per_spread, 1.0, end))
    piece = ((bits - _BITS_OF_ONE) >> _SHIFT) + (_PIECES if is_short else 0)
    # A piece's polynomial runs from its upper end, as it was integrated.
    x = 2.0 - float_of(((bits & ((1 << _SHIFT) - 1)) << _PIECE_BITS) | _BITS_OF_ONE)
    return piece * _TERMS, x


@inline
def sold_share(work: Record, at: np.int64, x: float) -> float:
    """Return 1 − V: the expected sales, as a share of the smaller of demand and capacity."""
    terms, x2 = work.table, x * x
    low = terms[np.uintp(at)] + x * terms[np.uintp(at + 1)]
    middle = terms[np.uintp(at + 2)] + x * terms[np.uintp(at + 3)]
    high = terms[np.uintp(at + 4)] + x * terms[np.uintp(at + 5)]
    return 1.0 - larger(low + x2 * (middle + x2 * high), 0.0)


@inline
def expected_sales(work: Record, demand: float, capacity: float) -> float:
    """Return G(d)."""
    at, x = locate_in_table(table_scale(work), demand, capacity)
    return smaller(demand, capacity) * sold_share(work, at, x)


@inline
def chance_in_stock(demand: float, capacity: float, share: float) -> float:
    """Return f = G(d)/d, the chance of finding the product in stock, given the `sold_share`."""
    return smaller(capacity / demand, 1.0) * share
