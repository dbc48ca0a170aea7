"""From a Poisson regression to each product's curve, its uncertainty and its diagnostics.

docs/estimation.md describes the method.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridclear import limits
from gridclear.errors import InputError
from gridclear.model.checks import Floats, Integers
from gridclear.model.demand.knots import ClosedForm
from gridclear.retail.estimation.forecast import Forecast
from gridclear.retail.estimation.from_data import Estimate, check_for_ignored_sales
from gridclear.retail.estimation.panel_fit import PanelFit
from gridclear.retail.estimation.summary import Z_90, FitSummary, Outlook, Uncertainty, r_squared

Outcomes = dict[int, Estimate | InputError]  # by product, its curve or why it has none


def poisson_curves(fit: PanelFit, scale: float) -> Outcomes:
    """Return the curves for an average period of the history."""
    if fit.used.empty:
        return {}
    levels = fit.levels
    return _curves(fit, scale, levels.pivot, levels.demand, levels.variance, levels.share)


def seasonal_curves(forecast: Forecast, scale: float, outlooks: list[Outlook]) -> Outcomes:
    """Return the curves for the next period, each with its outlook."""
    fit, shares = forecast.fit, forecast.row_shares()
    found = _curves(
        fit, scale, forecast.pivot, forecast.next_level, forecast.level_variance, shares
    )
    trends = 100 * np.expm1(forecast.trend)
    for (product, outcome), outlook, trend in zip(found.items(), outlooks, trends, strict=True):
        if not isinstance(outcome, InputError):
            summary = replace(outcome[1], method="seasonal", trend=trend, outlook=outlook)
            found[product] = outcome[0], summary
    return found


def _curves(
    fit: PanelFit, scale: float, pivot: Floats, demand: Floats, variance: Floats, shares: Floats
) -> Outcomes:
    """Return the curves with this demand at the pivot. The arguments are as in `poisson.Levels`."""
    used, outcomes = fit.used.assign(share=shares), Outcomes()
    of_series = used.groupby(["product", "store"], as_index=False)["share"].mean()
    points, left_out = _points(used, scale), _points(fit.left_out.merge(of_series), scale)
    with np.errstate(over="ignore"):
        a = scale * demand * np.exp(fit.usable_b * pivot)
    n_lenders = int(np.isfinite(fit.own.variance).sum())

    for i, (product, mean_price, lowest, highest) in enumerate(fit.prices.itertuples()):
        uncertainty = Uncertainty(
            pivot=pivot[i],
            level_error=variance[i] ** 0.5,
            b_error=fit.b_variance[i] ** 0.5,
            own_b_error=fit.own.standard_error[i],
            borrowed=fit.borrowed[i],
            mean_price=max(mean_price, 1 / limits.MAGNITUDE),
            n_lenders=n_lenders,
        )
        try:
            if not (fit.b[i] > 0 and a[i] < limits.MAGNITUDE):
                raise _refusal(fit.b[i], lowest, highest, fit.shrinks)
            curve = ClosedForm("exponential", float(a[i]), float(fit.b[i]))
            summary = _summarise(curve, *points[product], uncertainty)
        except InputError as error:
            outcomes[product] = error
        else:
            seen, out = (lowest, highest), left_out.get(product)
            outcomes[product] = curve, replace(summary, price_range=seen, left_out=out)
    return outcomes


def _points(rows: pd.DataFrame, scale: float) -> dict[int, tuple[Floats, Floats]]:
    """Return each product's price and sales in each period, in order of price.

    Sales are adjusted to all stores, to average controls and to the curve's time, so that they
    compare with it. A row's `share` is the part of the curve that it is expected to sell.
    """
    rows = rows.assign(price=rows["price"] * rows["share"])
    sums = rows.groupby(["product", "period"])[["units", "price", "share"]].sum()
    product: Integers = sums.index.get_level_values(0).to_numpy()
    price, units = (sums[name].to_numpy() / sums["share"].to_numpy() for name in ("price", "units"))
    order = np.lexsort((price, product))
    products, starts = np.unique(product, return_index=True)
    parts = (np.split(values[order], starts[1:]) for values in (price, scale * units))
    return dict(zip(products.tolist(), zip(*parts, strict=True), strict=False))


def _summarise(curve: ClosedForm, prices: Floats, sales: Floats, known: Uncertainty) -> FitSummary:
    """Return the summary of a curve and its periods' sales, or raise if it ignores steady sales."""
    fitted = curve.a * np.exp(-curve.b * prices)
    return FitSummary(
        "poisson",
        len(prices),
        prices,
        sales,
        r_squared(sales, fitted),
        {"a": curve.a, "b": curve.b},
        is_history=True,
        has_slope=curve.b > Z_90 * known.b_error,
        ignored_price=check_for_ignored_sales("poisson", prices, sales, fitted),
        uncertainty=known,
    )


def _refusal(b: float, lowest: float, highest: float, shrinks: bool) -> InputError:
    """Return the error for a product whose b is not usable."""
    if b > 0:
        cause = "Its sales fall so steeply with price that the curve cannot be computed"
    elif b <= 0:
        cause = "Its sales do not fall with price"
    elif highest <= lowest * 1.01:
        cause = f"Its price was always {lowest:.6g}, so its sales show no effect of price"
    else:
        cause = "It sold at only one price, or its price moved only with stores or controls"
    others = "read it in one file with products whose sales do fall with price"
    if not shrinks:
        others = "leave out --no-shrink (shrink=) to borrow the slope of other products"
    return InputError(f"{cause}. Add periods at other prices, or {others}.")
