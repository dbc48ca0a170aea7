"""Curves from data: rows of prices and quantities, samples of valuations, and answers to offers."""

from collections.abc import Callable

import numpy as np

from gridclear import limits
from gridclear.core.checks import Floats
from gridclear.core.variables import OFFER_FITS, QUANTITY_FITS
from gridclear.demand.curve import Demand, curve_of_knots, with_fit_summary
from gridclear.errors import InputError, unknown_name_error
from gridclear.estimation import fits, knots
from gridclear.estimation.summary import FitSummary, r_squared


def from_rows(
    prices: Floats,
    quantities: Floats,
    fit: str | None,
    place_of: Callable[[int], str],
    *,
    is_per_row: bool = False,
    quietly: bool = False,
) -> Demand:
    """`quietly` leaves it to the caller to say that a curve was extended past its last price."""
    if fit not in (None, *QUANTITY_FITS):
        raise unknown_name_error("fit for prices and quantities:", fit, QUANTITY_FITS)
    order = np.lexsort((quantities, prices))  # so that the order of rows changes no digit
    x, q = prices[order], quantities[order]
    if len(x) == 0 or x[0] == x[-1]:
        raise InputError("The table has fewer than two different prices. Add rows.")

    parameters: dict[str, float] = {}
    if fit in (None, "isotonic"):
        table = fits.isotonic(x, q) if fit else knots.falling_knots(prices, quantities, place_of)
        curve = _curve_through(table, "isotonic fit" if fit else "table", quietly)
        fitted = np.interp(x, *table)
    else:
        a, b = map(float, fits.linear(x, q) if fit == "linear" else fits.exponential(x, q))
        if not 1 / limits.MAGNITUDE < min(a, b) <= max(a, b) < limits.MAGNITUDE:
            raise InputError(f"The {fit} fit gives a = {a:g} and b = {b:g}. Choose another fit.")
        parameters = {"a": a, "b": b}
        curve = Demand({"kind": fit, **parameters})
        fitted = np.maximum(a - b * x, 0) if fit == "linear" else a * np.exp(-b * x)
    quality = r_squared(q, fitted)
    evidence = FitSummary(fit or "table", len(x), x, q, quality, parameters, is_per_row=is_per_row)
    return with_fit_summary(curve, evidence)


def from_sample(values: Floats, weights: Floats, scale: float = 1.0) -> Demand:
    prices, counts = knots.willing_to_pay(values[weights > 0], weights[weights > 0])
    counts = counts * scale
    curve = curve_of_knots(knots.staircase(prices, counts), f"{len(values):,} valuations")
    return with_fit_summary(
        curve, FitSummary("sample", len(values), prices, counts, is_complete=True)
    )


def from_answers(
    prices: Floats,
    accepted: Floats,
    offered: Floats,
    fit: str | None,
    market_size: float,
    *,
    quietly: bool = False,
) -> Demand:
    fit = fit or "isotonic"
    if fit not in OFFER_FITS:
        raise unknown_name_error("fit for answers to offers:", fit, OFFER_FITS)
    if accepted.max(initial=0) <= 1 and ((accepted % 1 > 0) & (offered >= 2)).any():
        raise InputError(
            "Those who accepted look like shares. Multiply them by how many were asked."
        )
    x, which = np.unique(prices[offered > 0], return_inverse=True)
    if len(x) < 2:
        raise InputError("The offers have fewer than two different prices. Add more.")
    yes, asked = (
        np.bincount(which, column[offered > 0]).astype(float) for column in (accepted, offered)
    )
    seen, parameters = market_size * (yes / asked), {"market_size": market_size}
    if fit == "isotonic":
        curve = _curve_through(fits.isotonic(x, seen, asked), "isotonic fit to offers", quietly)
    else:
        from gridclear.demand.parsing import curve_of_distribution

        parameters = fits.distribution(fit, x, yes, asked) | parameters
        curve = curve_of_distribution(fit, dict(parameters))
    quality = r_squared(seen, curve(x), asked)
    return with_fit_summary(curve, FitSummary(fit, len(prices), x, seen, quality, parameters))


def _curve_through(table: knots.Knots, source: str, quietly: bool) -> Demand:
    if len(table[0]) > limits.CURVE_KNOTS:
        raise InputError(
            f"The table has {len(table[0]):,} different prices, and the limit is "
            f"{limits.CURVE_KNOTS:,}. Thin it, or fit a linear or exponential curve."
        )
    return curve_of_knots(knots.close_ends(*table, quietly=quietly), source)
