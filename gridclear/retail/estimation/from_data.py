"""Estimates one demand curve from arrays of sales, of valuations, or of answers to offers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.errors import InputError, unknown_name_error
from gridclear.model.checks import Floats
from gridclear.model.demand import knots
from gridclear.model.demand.knots import ClosedForm, TableCurve
from gridclear.model.demand.tabulation import tabulate_named_distribution
from gridclear.model.variables import OFFER_FITS, QUANTITY_FITS
from gridclear.retail.estimation import fits
from gridclear.retail.estimation.summary import FitSummary, r_squared

Estimate = tuple[ClosedForm | TableCurve, FitSummary]

_NEXT_TO_NOTHING = 0.02  # A curve that gives a smaller share of some sales ignores them.


def from_sales(
    prices: Floats,
    quantities: Floats,
    fit: str | None,
    name_row: Callable[[int], str],
    *,
    is_noisy: bool = True,
    is_dated: bool = False,
    period: str = "",
    warn_if_extended: bool = True,
    **recorded: Any,
) -> Estimate:
    """Fit a curve to the quantity sold at each price. Without a fit, pass through every point.

    `name_row` turns an index into words for an error, such as "line 7". Points that are not
    `is_noisy` define the curve, so its slope needs no test. Dates or repeated prices suggest that
    each point is one `period`, and not a whole season. `warn_if_extended` is as in
    `knots.extend_to_axes`, and `recorded` are further fields of the summary.
    """
    if fit not in (None, *QUANTITY_FITS):
        raise unknown_name_error("fit for prices and quantities:", fit, QUANTITY_FITS)
    order = np.lexsort((quantities, prices))  # The order of the rows must not affect rounding.
    x, q = prices[order], quantities[order]
    if len(x) == 0 or x[0] == x[-1]:
        raise InputError("The table has fewer than two different prices. Add rows.")

    curve: ClosedForm | TableCurve
    if fit in (None, "isotonic"):
        points = fits.isotonic(x, q) if fit else knots.falling_knots(prices, quantities, name_row)
        curve = _curve_through(points, "isotonic fit" if fit else "table", warn_if_extended)
        r2, parameters = r_squared(q, np.interp(x, *points)), {}
        # A table can follow any noise that happens to fall, so a line tests its slope.
        explained = max(-np.corrcoef(x, q)[0, 1], 0.0) ** 2
    else:
        a, b = map(float, fits.linear(x, q) if fit == "linear" else fits.exponential(x, q))
        if not 1 / limits.MAGNITUDE < min(a, b) <= max(a, b) < limits.MAGNITUDE:
            raise InputError(f"The {fit} fit gives a = {a:g} and b = {b:g}. Choose another fit.")
        curve, parameters = ClosedForm(fit, a, b), {"a": a, "b": b}
        fitted = np.maximum(a - b * x, 0) if fit == "linear" else a * np.exp(-b * x)
        recorded["ignored_price"] = check_for_ignored_sales(fit, x, q, fitted)
        r2 = explained = r_squared(q, fitted)
    if is_dated or (fit and np.count_nonzero(x[1:] == x[:-1])):
        recorded |= {"is_history": True, "period": period}
    has_slope = not is_noisy or _is_significant(explained, len(x))
    summary = FitSummary(
        fit or "table", len(x), x, q, r2, parameters, has_slope=has_slope, **recorded
    )
    return curve, summary


def check_for_ignored_sales(fit: str, prices: Floats, quantities: Floats, fitted: Floats) -> float:
    """Raise if a curve gives next to no demand at the highest prices, although sales are steady.

    It may still ignore a single row, or stray sales. This returns the lowest price of those, or
    infinity. The prices ascend.
    """
    is_low = fitted < _NEXT_TO_NOTHING * quantities
    if not np.count_nonzero(is_low):
        return math.inf

    def is_ignored(end: int) -> NDArray[np.bool_]:
        """Return the rows before `end` that sold, and from which on the curve gives too little."""
        expected, sold = (values[:end][::-1].cumsum()[::-1] for values in (fitted, quantities))
        return is_low[:end] & (expected < _NEXT_TO_NOTHING * sold)

    steady = np.flatnonzero(is_ignored(fits.count_steady_rows(prices, quantities)))
    if len(steady) > 1:
        remedy = "Use --fit poisson (fit=), which a few large periods cannot sway"
        if fit == "poisson":
            remedy = "Name its promotions as controls, or use --fit isotonic (fit=)"
        raise InputError(
            f"The {fit} fit gives no demand at the price {prices[steady[0]]:.6g}, although sales "
            f"there are steady. {remedy}."
        )
    return float(prices[is_ignored(len(prices))].min(initial=math.inf))


def _is_significant(r2: float, n_points: int) -> bool:
    """Return whether a falling curve with this R² passes a one-sided t test at 5%."""
    if n_points <= 2 or not r2 > 0:
        return False
    t = math.sqrt((n_points - 2) * r2 / max(1 - r2, 1e-300))
    if t > 6.32:  # This passes even with one degree of freedom, and SciPy is slow to import.
        return True
    from scipy import special

    return bool(t > special.stdtrit(n_points - 2, 0.95))


def from_valuations(values: Floats, weights: Floats, scale: float) -> Estimate:
    """Return the curve that counts the customers whose valuation is at least the price.

    Each value stands for its weight times `scale` customers.
    """
    prices, which = np.unique(values[weights > 0], return_inverse=True)
    if len(prices) < 2:
        raise InputError("The sample has fewer than two different valuations. Add more.")
    counts = np.bincount(which, weights[weights > 0])[::-1].cumsum()[::-1] * scale
    curve = TableCurve(*knots.staircase(prices, counts), f"{len(values):,} valuations")
    # Whole weights count people. Any others are survey weights, and each row is then one answer.
    people = weights[weights > 0] if (weights % 1 == 0).all() else None
    answers = np.bincount(which, people)[::-1].cumsum()[::-1].astype(float)
    return curve, FitSummary("sample", len(values), prices, counts, answers=answers)


def from_offers(
    prices: Floats,
    accepted: Floats,
    offered: Floats,
    fit: str | None,
    market_size: float,
    warn_if_extended: bool = True,
) -> Estimate:
    """Fit a curve to the share of people who accepted each price, times the size of the market."""
    fit = fit or "isotonic"
    if fit not in OFFER_FITS:
        raise unknown_name_error("fit for answers to offers:", fit, OFFER_FITS)
    if accepted.max(initial=0) <= 1 and ((accepted % 1 > 0) & (offered >= 2)).any():
        raise InputError(
            "Those who accepted look like shares. Multiply them by how many were asked."
        )
    used = offered > 0
    x, which = np.unique(prices[used], return_inverse=True)
    if len(x) < 2:
        raise InputError("The offers have fewer than two different prices. Add more.")
    yes, asked = (np.bincount(which, counts[used]).astype(float) for counts in (accepted, offered))
    observed, parameters = market_size * (yes / asked), {"market_size": market_size}
    if fit == "isotonic":
        points = fits.isotonic(x, observed, asked)
        curve = _curve_through(points, "isotonic fit to offers", warn_if_extended)
    else:
        parameters = fits.distribution(fit, x, yes, asked) | parameters
        curve = tabulate_named_distribution(fit, **parameters)
    r2 = r_squared(observed, np.interp(x, curve.prices, curve.quantities), asked)
    return curve, FitSummary(fit, len(prices), x, observed, r2, parameters)


def _curve_through(points: knots.Knots, source: str, warn_if_extended: bool) -> TableCurve:
    """Return the whole curve through points that never rise, unless there are too many of them."""
    if len(points[0]) > limits.CURVE_KNOTS:
        raise InputError(
            f"The table has {len(points[0]):,} different prices, and the limit is "
            f"{limits.CURVE_KNOTS:,}. Thin it, or fit a linear or exponential curve."
        )
    return TableCurve(*knots.extend_to_axes(*points, warn_if_extended), source)
