"""From a user's price/quantity rows, or a sample of valuations, to the knots of a curve."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gridclear import limits
from gridclear.core.checks import Floats, align_series, check_domain, format_value, has_mask
from gridclear.errors import InputError, warn

Knots = tuple[Floats, Floats]

_OFFER_FIT = "Correct it, or choose a fit: isotonic, linear or exponential (fit= or --fit)."
_MOST_STEPS = limits.CURVE_KNOTS // 2 - 1
_RAMP = 1e-8  # of the valuation that it follows


def checked_columns(domains: Mapping[str, str], **columns: Any) -> list[Floats]:
    """Columns of one length, paired as pandas would, without the rows that are masked."""
    columns = align_series(columns)
    shapes = {
        name: getattr(column, "shape", None) or np.shape(np.asarray(column, object))
        for name, column in columns.items()
    }
    flat = {name: [length for length in shape if length != 1] for name, shape in shapes.items()}
    for name, shape in flat.items():
        if len(shape) > 1:
            raise InputError(
                f"The {name} have shape {shapes[name]}. Give the one column that holds them."
            )
    if len({tuple(shape) for shape in flat.values()}) > 1:
        counts = " and ".join(f"{math.prod(shape)} {name}" for name, shape in flat.items())
        raise InputError(f"The table has {counts}. Give flat lists of one length.")
    if any(map(has_mask, columns.values())):
        keep = ~np.any([np.ma.getmaskarray(column).ravel() for column in columns.values()], axis=0)
        columns = {name: np.asarray(column).ravel()[keep] for name, column in columns.items()}
    return [check_domain(domains[name], column).ravel() for name, column in columns.items()]


def falling_knots(prices: Floats, quantities: Floats, place_of: Callable[[int], str]) -> Knots:
    """The rows in order of price, if demand never rises. `place_of` names a row."""
    order = np.argsort(prices, kind="stable")
    x, q = prices[order], quantities[order]
    same_price, change = np.diff(x) == 0, np.diff(q)

    def pairs(where: Any) -> str:
        ends = [
            f"{format_value(q[i])} at price {format_value(x[i])} ({place_of(order[i])})"
            for i in where.flat
        ]
        return "; ".join(f"{a} then {b}" for a, b in zip(ends[::2], ends[1::2], strict=True))

    for fault, faulty in (
        ("gives one price two quantities", same_price & (change != 0)),
        ("rises with price", change > 0),
    ):
        if len(found := np.flatnonzero(faulty)):
            more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
            listed = pairs(found[:5, None] + np.array([0, 1]))
            raise InputError(f"The demand table {fault}: {listed}{more}. {_OFFER_FIT}")
    keep = np.append(True, ~same_price)
    return x[keep], q[keep]


def close_ends(prices: Floats, quantities: Floats, *, quietly: bool = False) -> Knots:
    """Extend falling knots flat down to price 0, and at their average slope to quantity 0."""
    x, q = prices, quantities
    if q[0] == 0:
        raise InputError("Demand is 0 at every price. Give a curve with some buyers.")
    if q[-1] > 0:
        if q[-1] == q[0]:
            raise InputError(
                f"Demand is {format_value(q[0])} at every price, so it has no end. Add a "
                "higher price at which fewer buy."
            )
        end = max(x[-1] + q[-1] * (x[-1] - x[0]) / (q[0] - q[-1]), np.nextafter(x[-1], np.inf))
        if not quietly:
            warn(
                f"Demand is still {q[-1]:.6g} at the last price, {format_value(x[-1])}. It "
                f"continues at its average slope and ends at price {end:.6g}. To choose the end "
                "yourself, give the price at which the quantity is 0."
            )
        x, q = np.append(x, end), np.append(q, 0.0)
    if x[0] > 0:
        x, q = np.append(0.0, x), np.append(q[0], q)
    length = np.argmax(q == 0) + 1
    return x[:length] + 0.0, q[:length] + 0.0


def willing_to_pay(values: Floats, weights: Floats) -> Knots:
    """Each different valuation, and how many customers have at least that one."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("The sample has fewer than two different valuations. Add more.")
    return distinct, np.bincount(which, weights)[::-1].cumsum()[::-1]


def staircase(values: Floats, counts: Floats) -> Knots:
    """A continuous curve that keeps each count up to its value, and then falls steeply."""
    if len(values) > _MOST_STEPS:  # round the others down, which invents no buyer
        ranks = np.linspace(counts[0], counts[-1], _MOST_STEPS // 2)
        kept = np.minimum(np.searchsorted(-counts, -ranks), len(values) - 1)
        kept = np.union1d(kept, np.maximum(kept - 1, 0))  # so that a big tie keeps its step
        values, counts = values[kept], counts[kept]
    gaps = np.diff(values, append=np.inf)
    ends = values + np.minimum(_RAMP * np.where(values > 0, values, gaps), gaps / 2)
    prices, quantities = np.ravel([values, ends], "F"), np.append(np.repeat(counts, 2)[1:], 0.0)
    rises = np.append(True, np.diff(prices) > 0)  # neighbouring floats have no room for a ramp
    return close_ends(prices[rises], quantities[rises])
