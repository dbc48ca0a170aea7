"""Curves of every family behind one type, so that one compilation serves any mixture of them.

The functions of an `AnyCurve` are those of families.py. Each passes the call on to the exponential
family or to the piecewise one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridclear.kernels.demand import exponential, piecewise
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import Piecewise, make_piecewise
from gridclear.kernels.jit import inline
from gridclear.kernels.records import Floats, Integers, SegmentEnd


class PackedCurves(NamedTuple):
    """Several curves in flat arrays, which a kernel can take as one argument."""

    tables: Piecewise  # The arrays of all the tables are joined end to end.
    starts: Integers  # where each table starts, and then where the last one ends
    a: Floats  # An exponential curve has its a and b here, and an empty table. Others have 0.
    b: Floats


class AnyCurve(NamedTuple):
    """One of the packed curves. It is exponential if its b is positive, and otherwise a table."""

    table: Piecewise
    exponential: Exponential


def pack_curves(curves: Sequence[Linear | Exponential | Piecewise]) -> PackedCurves:
    """Return the curves in flat arrays. A linear curve becomes a table with two knots."""

    def as_table(curve: Linear | Exponential | Piecewise) -> Piecewise:
        if isinstance(curve, Linear):
            return make_piecewise(np.array([0, curve.a / curve.b]), np.array([curve.a, 0.0]))
        return curve if isinstance(curve, Piecewise) else make_piecewise(np.zeros(1), np.zeros(1))

    tables = list(map(as_table, curves))
    a, b = np.array([c if isinstance(c, Exponential) else (0.0, 0.0) for c in curves]).T.copy()
    starts = np.cumsum([0, *(len(table.prices) for table in tables)], dtype=np.int64)
    return PackedCurves(Piecewise(*map(np.concatenate, zip(*tables, strict=True))), starts, a, b)


@inline
def unpack_curve(curves: PackedCurves, i: int) -> AnyCurve:
    """Return the curve at a position, as views of the packed arrays."""
    part = slice(curves.starts[i], curves.starts[i + 1])
    prices, quantities, descents, offsets, lookup = curves.tables
    table = Piecewise(prices[part], quantities[part], descents[part], offsets[part], lookup[part])
    return AnyCurve(table, Exponential(curves.a[i], curves.b[i]))


@inline
def demand(curve: AnyCurve, price: float) -> tuple[float, float]:
    """Return D(p), and the size of the terms that made it, which bounds its rounding error."""
    if curve.exponential.b > 0.0:
        return exponential.demand(curve.exponential, price)
    return piecewise.demand(curve.table, price)


@inline
def first_segment(curve: AnyCurve, price: float) -> int:
    """Return the number of the segment that a price is on."""
    return piecewise.segment_of(curve.table, price)


@inline
def get_segment(curve: AnyCurve, number: int, demand1: float) -> SegmentEnd:
    """Return the price and the quantity at the end of a segment, and −D′ at its start."""
    if curve.exponential.b > 0.0:
        return exponential.get_segment(curve.exponential, number, demand1)
    return piecewise.get_segment(curve.table, number, demand1)


@inline
def decay_rate(curve: AnyCurve) -> float:
    """Return −D″/D′, which is 0 for a table."""
    return curve.exponential.b


@inline
def fall_over(curve: AnyCurve, distance: float) -> tuple[float, float]:
    """Return the fall in D over a distance, and the slope there, per unit of the first slope."""
    smooth = curve.exponential
    return exponential.fall_over(smooth, distance) if smooth.b > 0.0 else (distance, 1.0)
