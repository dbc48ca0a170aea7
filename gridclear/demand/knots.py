"""From a user's price/quantity rows, or a sample of valuations, to the knots of a curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear import limits
from gridclear.errors import InputError, warn
from gridclear.values import Floats, align_series, checked, has_mask, show

Knots = tuple[Floats, Floats]

_OFFER_FIT = "Correct it, or choose a fit: isotonic, linear or exponential (fit= or --fit)."
_VALUATION_KNOTS = 4096


def checked_rows(prices: ArrayLike, quantities: ArrayLike) -> Knots:
    columns = align_series({"price": prices, "quantity": quantities})
    if any(map(has_mask, columns.values())) and np.shape(prices) == np.shape(quantities):
        keep = ~np.any([np.ma.getmaskarray(column) for column in columns.values()], axis=0)
        columns = {name: np.asarray(column)[keep] for name, column in columns.items()}
    x, q = (checked(name, column) for name, column in columns.items())
    if x.ndim != 1 or x.shape != q.shape:
        raise InputError(
            f"The table has {x.size} prices and {q.size} quantities. Give two flat lists of "
            "one length."
        )
    if len(x) > limits.CURVE_KNOTS:
        raise InputError(
            f"The table has {len(x):,} rows, and the limit is {limits.CURVE_KNOTS:,}. Thin it."
        )
    if len(np.unique(x)) < 2:
        raise InputError("The table has fewer than two different prices. Add rows.")
    return x, q


def falling_knots(prices: Floats, quantities: Floats, places: Sequence[str]) -> Knots:
    """The rows in order of price, if demand never rises. `places` names each row."""
    order = np.argsort(prices, kind="stable")
    x, q = prices[order], quantities[order]
    same_price, change = np.diff(x) == 0, np.diff(q)

    def pairs(where: Any) -> str:
        ends = [f"{show(q[i])} at price {show(x[i])} ({places[order[i]]})" for i in where.flat]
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
                f"Demand is {show(q[0])} at every price, so it has no end. Add a higher price at "
                "which fewer buy."
            )
        end = max(x[-1] + q[-1] * (x[-1] - x[0]) / (q[0] - q[-1]), np.nextafter(x[-1], np.inf))
        if not quietly:
            warn(
                f"Demand is still {q[-1]:.6g} at the last price, {show(x[-1])}. It continues at "
                f"its average slope and ends at price {end:.6g}. To choose the end yourself, "
                "give the price at which the quantity is 0."
            )
        x, q = np.append(x, end), np.append(q, 0.0)
    if x[0] > 0:
        x, q = np.append(0.0, x), np.append(q[0], q)
    length = np.argmax(q == 0) + 1
    return x[:length] + 0.0, q[:length] + 0.0


def knots_of_valuations(values: ArrayLike) -> Knots:
    """Counts of customers. Those of one value are spread halfway to the values on either side."""
    is_masked = has_mask(values)
    sample = checked("valuation", np.ma.compressed(values) if is_masked else values)
    shape = np.shape(values) if is_masked else sample.shape
    if sum(length > 1 for length in shape) > 1:
        raise InputError(f"The valuations have shape {shape}. Give the one column that holds them.")
    distinct, counts = np.unique(sample, return_counts=True)
    if len(distinct) < 2:
        raise InputError("The sample has fewer than two different valuations. Add more.")
    halves = np.diff(distinct) / 2
    edges = np.concatenate(
        [[max(distinct[0] - halves[0], 0.0)], distinct[:-1] + halves, [distinct[-1] + halves[-1]]]
    )
    served = np.append(0, np.cumsum(counts))
    keep = np.arange(len(edges))
    if len(edges) > _VALUATION_KNOTS:
        # Both edges of the value at each of evenly spaced ranks, so that big ties keep their step.
        after = np.searchsorted(served, np.linspace(1, served[-1], _VALUATION_KNOTS // 2))
        keep = np.union1d(after - 1, after)
    keep = keep[np.append(np.diff(edges[keep]) > 0, True)]  # neighbouring floats share an edge
    return edges[keep], (served[-1] - served[keep]).astype(float)
