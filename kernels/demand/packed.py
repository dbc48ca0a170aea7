"""Curves of every family behind one type, so that one compilation serves any mixture of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridclear.kernels.demand import exponential, piecewise
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import Piecewise, make_piecewise
from gridclear.kernels.jit import inline
from gridclear.kernels.records import Floats, Integers


class PackedCurves(NamedTuple):
    tables: Piecewise  # end to end
    starts: Integers  # of each table, and then their end
    a: Floats  # of each exponential curve, whose table is empty; otherwise 0
    b: Floats


class AnyCurve(NamedTuple):
    table: Piecewise
    smooth: Exponential


def pack_curves(curves: Sequence[Any]) -> PackedCurves:
    def as_table(curve: Any) -> Piecewise:
        if isinstance(curve, Linear):
            return make_piecewise(np.array([0, curve.a / curve.b]), np.array([curve.a, 0.0]))
        return curve if isinstance(curve, Piecewise) else make_piecewise(np.zeros(1), np.zeros(1))

    tables = list(map(as_table, curves))
    a, b = np.array([c if isinstance(c, Exponential) else (0.0, 0.0) for c in curves]).T.copy()
    starts = np.cumsum([0, *(len(table.prices) for table in tables)], dtype=np.int64)
    return PackedCurves(Piecewise(*map(np.concatenate, zip(*tables, strict=True))), starts, a, b)


@inline
def take(shelf: PackedCurves, i: int) -> AnyCurve:
    part = slice(shelf.starts[i], shelf.starts[i + 1])
    prices, quantities, descents, lifts, guide = shelf.tables
    table = Piecewise(prices[part], quantities[part], descents[part], lifts[part], guide[part])
    return AnyCurve(table, Exponential(shelf.a[i], shelf.b[i]))


@inline
def demand(curve: AnyCurve, price: float) -> tuple[float, float]:
    if curve.smooth.b > 0.0:
        return exponential.demand(curve.smooth, price)
    return piecewise.demand(curve.table, price)


@inline
def first_segment(curve: AnyCurve, price: float) -> int:
    return piecewise.segment_of(curve.table, price)


@inline
def segment(curve: AnyCurve, number: int, demand1: float) -> tuple[float, float, float]:
    if curve.smooth.b > 0.0:
        return exponential.segment(curve.smooth, number, demand1)
    return piecewise.segment(curve.table, number, demand1)


@inline
def decay_rate(curve: AnyCurve) -> float:
    return curve.smooth.b


@inline
def bend(curve: AnyCurve, distance: float) -> tuple[float, float]:
    return exponential.bend(curve.smooth, distance) if curve.smooth.b > 0.0 else (distance, 1.0)
