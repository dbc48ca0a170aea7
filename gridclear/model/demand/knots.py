"""Checks a user's points, and turns them into the knots of a piecewise linear demand curve."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gridclear import limits
from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, align_series, check_domain, format_value, has_mask

Knots = tuple[Floats, Floats]  # Ascending prices, and the quantity demanded at each.

_REMEDY = "Correct it, or choose a fit: isotonic, linear or exponential (fit= or --fit)."
_MOST_STEPS = limits.CURVE_KNOTS // 2 - 1
_RAMP_WIDTH = 1e-8  # a share of the valuation at which the ramp starts
_DOMAINS = {"prices": "price", "valuations": "valuation"}  # Any other column holds quantities.


class ClosedForm(NamedTuple):
    """The curve max(a − b·p, 0) if `kind` is "linear", or a·exp(−b·p) if it is "exponential"."""

    kind: str
    a: float
    b: float


class TableCurve(NamedTuple):
    """A piecewise linear demand curve, whose knots run from price 0 to quantity 0."""

    prices: Floats
    quantities: Floats
    source: str  # What the curve was made from, in words for the user.
    tolerance: float = 0.0  # How closely a smooth curve was tabulated, or 0 if the knots are exact.


def checked_columns(**columns: Any) -> list[Floats]:
    """Return the arguments as flat float arrays of one length, or raise if they are not valid.

    Series are paired by their index, as pandas would pair them. A row that is masked in any column
    is dropped. Each keyword names its column in errors.
    """
    columns = align_series(columns)
    lengths = {}
    for name, column in columns.items():
        shape = getattr(column, "shape", None) or np.asarray(column, object).shape
        if sum(length != 1 for length in shape) > 1:
            raise InputError(f"The {name} have shape {shape}. Give the one column that holds them.")
        lengths[name] = math.prod(shape)
    if len(set(lengths.values())) > 1:
        counts = " and ".join(f"{length} {name}" for name, length in lengths.items())
        raise InputError(f"The table has {counts}. Give flat lists of one length.")
    if any(map(has_mask, columns.values())):
        keep = ~np.any([np.ma.getmaskarray(column).ravel() for column in columns.values()], axis=0)
        columns = {name: np.asarray(column).ravel()[keep] for name, column in columns.items()}
    return [check_domain(_DOMAINS.get(name, "quantity"), c).ravel() for name, c in columns.items()]


def falling_knots(prices: Floats, quantities: Floats, name_row: Callable[[int], str]) -> Knots:
    """Return the distinct points in order of price, or raise if demand ever rises.

    `name_row` turns the index of a point into words for the error, such as "line 7".
    """
    order = np.argsort(prices, kind="stable")
    x, q = prices[order], quantities[order]
    same_price, change = np.diff(x) == 0, np.diff(q)

    def describe(i: int) -> str:
        return f"{format_value(q[i])} at price {format_value(x[i])} ({name_row(order[i])})"

    faults = {"gives one price two quantities": same_price & (change != 0)}
    faults["rises with price"] = change > 0
    for fault, is_faulty in faults.items():
        if len(starts := np.flatnonzero(is_faulty)):
            more = f"; and {len(starts) - 5} more" if len(starts) > 5 else ""
            listed = "; ".join(f"{describe(i)} then {describe(i + 1)}" for i in starts[:5])
            raise InputError(f"The demand table {fault}: {listed}{more}. {_REMEDY}")
    keep = np.append(True, ~same_price)
    return x[keep], q[keep]


def extend_to_axes(x: Floats, q: Floats, warn_if_extended: bool = True) -> Knots:
    """Extend the knots with prices `x` and quantities `q` to price 0 and to quantity 0.

    The curve is flat below the first price, and continues at its average slope above the last. The
    latter is a guess, so it warns, unless the caller turns that off to report it in another way.
    """
    if q[0] == 0:
        raise InputError("Demand is 0 at every price. Give a curve with some buyers.")
    if q[-1] > 0:
        if q[-1] == q[0]:
            raise InputError(
                f"Demand is {format_value(q[0])} at every price, so it has no end. Add a "
                "higher price at which fewer buy."
            )
        end = max(x[-1] + q[-1] * (x[-1] - x[0]) / (q[0] - q[-1]), np.nextafter(x[-1], np.inf))
        if warn_if_extended:
            warn(
                f"Demand is still {q[-1]:.6g} at the last price, {format_value(x[-1])}. It "
                f"continues at its average slope and ends at price {end:.6g}. To choose the end "
                "yourself, give the price at which the quantity is 0."
            )
        x, q = np.append(x, end), np.append(q, 0.0)
    if x[0] > 0:
        x, q = np.append(0.0, x), np.append(q[0], q)
    length = np.argmax(q == 0) + 1
    return x[:length] + 0.0, q[:length] + 0.0  # Adding 0 turns −0 into 0.


def staircase(values: Floats, counts: Floats) -> Knots:
    """Return knots that hold each count up to its value, and then fall steeply to the next count.

    The model needs a continuous curve, so each step is a narrow ramp.
    """
    if len(values) > _MOST_STEPS:
        # Each value that is dropped is rounded down to one that is kept, which invents no buyer.
        ranks = np.linspace(counts[0], counts[-1], _MOST_STEPS // 2)
        kept = np.minimum(np.searchsorted(-counts, -ranks), len(values) - 1)
        kept = np.union1d(kept, np.maximum(kept - 1, 0))  # A value that many share keeps its step.
        values, counts = values[kept], counts[kept]
    gaps = np.diff(values, append=np.inf)
    ends = values + np.minimum(_RAMP_WIDTH * np.where(values > 0, values, gaps), gaps / 2)
    prices, quantities = np.ravel([values, ends], "F"), np.append(np.repeat(counts, 2)[1:], 0.0)
    rises = np.append(True, np.diff(prices) > 0)  # Adjacent floats have no room for a ramp.
    return extend_to_axes(prices[rises], quantities[rises])
