"""The Poisson fit: from summed sales to each product's curve, its uncertainty and its diagnostics.

docs/estimation.md describes the method.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gridclear import limits
from gridclear.errors import InputError
from gridclear.model.checks import Floats, Integers
from gridclear.model.demand.knots import ClosedForm
from gridclear.retail.estimation import poisson
from gridclear.retail.estimation.from_data import Estimate, check_for_ignored_sales
from gridclear.retail.estimation.history import SummedSales
from gridclear.retail.estimation.shrinkage import shrink
from gridclear.retail.estimation.summary import Z_90, FitSummary, Uncertainty, r_squared

_BATCH_ROWS = 2**15  # This many rows fit in the processor's cache.
_STRAY = 10  # A rare price this many times the usual one is taken for a mistake.


class PoissonFit:
    """The fits of all the products in a history.

    Attributes
    ----------
    outcomes
        By product, its estimate or the error that says why it has none.
    notes
        What the user should know about the fit as a whole.
    """

    def __init__(
        self, sales: SummedSales, scale: float, shrinks: bool, advance: Callable[[float], object]
    ) -> None:
        """Fit every product. `advance` is called with each share of the work as it is done."""
        self._sales, self._scale, self._advance = sales, scale, advance
        self.notes: list[str] = []
        self.outcomes: dict[int, Estimate | InputError] = {}
        rows = sales.rows
        is_stray = _has_stray_price(rows)
        if is_stray.any():
            self.notes.append(
                f"periods left out for a price far above the usual: {is_stray.sum():,}"
            )
        is_left_out = rows["is_out"] | is_stray
        rows = rows.assign(sold=rows["units"].mask(is_left_out, 0))
        has_sold = rows.groupby(["product", "store"])["sold"].transform("sum") > 0
        rows["is_open"] = _is_open(rows[has_sold])
        if n_closed := rows.loc[rows["is_open"].eq(False), "store"].nunique():
            self.notes.append(
                f"stores left out of a curve, since its sales there ended: {n_closed:,}"
            )
        self._used, self._left_out = rows[has_sold & ~is_left_out], rows[has_sold & is_left_out]
        if len(self._used):
            self._fit(shrinks)

    def _batches(self) -> Iterator[tuple[slice, poisson.Panel]]:
        """Yield the rows in use as panels of whole products, each with its products' positions."""
        used = self._used
        product = pd.factorize(used["product"])[0]
        series = used.groupby(["product", "store"]).ngroup().to_numpy()
        period, units, price = (used[name].to_numpy() for name in ("period", "units", "price"))
        is_open = used["is_open"].to_numpy(float)
        controls = used[self._sales.controls].to_numpy(float).T
        starts = np.unique(np.searchsorted(product, product[::_BATCH_ROWS]))
        for rows in map(slice, starts, [*starts[1:], len(product)]):
            numbers = product[rows] - product[rows][0], series[rows] - series[rows][0], period[rows]
            panel = poisson.Panel(
                *numbers, units[rows], price[rows], is_open[rows], controls[:, rows]
            )
            yield slice(product[rows][0], product[rows][-1] + 1), panel
            self._advance(len(panel.units) / len(product) / 2)

    def _fit(self, shrinks: bool) -> None:
        """Estimate the slopes, shrink them, estimate the levels at those slopes, and summarise."""
        prices = self._used.groupby("product")["price"].agg(["mean", "min", "max"])
        mean_price = np.maximum(prices["mean"].to_numpy(), 1 / limits.MAGNITUDE)
        found = (poisson.estimate_slopes(panel) for _, panel in self._batches())
        own = poisson.Slopes(*map(np.concatenate, zip(*found, strict=True)))
        b, variance, borrowed = own.b, _as_normal(own.variance, own.freedom), np.zeros(len(own.b))
        if shrinks:
            b, variance, borrowed = self._shrink(b, variance, mean_price)

        usable_b = np.where(b > 0, b, 0.0)
        each = (poisson.estimate_levels(panel, usable_b[at]) for at, panel in self._batches())
        levels = poisson.Levels(*map(np.concatenate, zip(*each, strict=True)))
        level_variance = _as_normal(levels.variance, levels.freedom)
        used = self._used.assign(share=levels.share)
        shares = used.groupby(["product", "store"], as_index=False)["share"].mean()
        points, left_out = self._points(used), self._points(self._left_out.merge(shares))
        with np.errstate(over="ignore"):
            a = self._scale * levels.demand * np.exp(usable_b * levels.pivot)

        for i, (product, (_, lowest, highest)) in enumerate(
            zip(prices.index, prices.values, strict=True)
        ):
            uncertainty = Uncertainty(
                pivot=levels.pivot[i],
                level_error=level_variance[i] ** 0.5,
                b_error=variance[i] ** 0.5,
                own_b_error=own.standard_error[i],
                borrowed=borrowed[i],
                mean_price=mean_price[i],
            )
            try:
                if not (b[i] > 0 and a[i] < limits.MAGNITUDE):
                    raise _refusal(b[i], lowest, highest, shrinks)
                curve = ClosedForm("exponential", float(a[i]), float(b[i]))
                summary = _summarise(curve, *points[product], uncertainty)
            except InputError as error:
                self.outcomes[product] = error
            else:
                seen, out = (lowest, highest), left_out.get(product)
                self.outcomes[product] = curve, replace(summary, price_range=seen, left_out=out)

    def _shrink(
        self, b: Floats, variance: Floats, mean_price: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return b, its variance and the share borrowed, after shrinking the elasticities."""
        # Sales that clearly rose with price were moved by something else, and say nothing of b.
        is_informative = np.isfinite(variance) & ~(b < -2 * Z_90 * np.sqrt(variance))
        if len(b) == 1 or not is_informative.any():
            return b, variance, np.zeros(len(b))
        shrunk = shrink(-b * mean_price, np.where(is_informative, variance * mean_price**2, np.inf))
        margin = Z_90 * shrunk.common_variance**0.5
        self.notes.append(
            f"the elasticity of all products together is {shrunk.common:.2f} ± {margin:.2f}"
        )
        is_used = shrunk.elasticity < 0  # The others may offer no falling curve to borrow.
        return (
            np.where(is_used, -shrunk.elasticity / mean_price, b),
            np.where(is_used, shrunk.variance / mean_price**2, variance),
            np.where(is_used, shrunk.borrowed, 0.0),
        )

    def _points(self, rows: pd.DataFrame) -> dict[int, tuple[Floats, Floats]]:
        """Return each product's price and sales in each period, in order of price.

        Sales are adjusted to all stores and to average controls, so that they compare with the
        curve. A row's `share` is the part of the curve that it is expected to sell.
        """
        rows = rows.assign(price=rows["price"] * rows["share"])
        sums = rows.groupby(["product", "period"])[["units", "price", "share"]].sum()
        product: Integers = sums.index.get_level_values(0).to_numpy()
        price, units = (
            sums[name].to_numpy() / sums["share"].to_numpy() for name in ("price", "units")
        )
        order = np.lexsort((price, product))
        products, starts = np.unique(product, return_index=True)
        parts = (np.split(values[order], starts[1:]) for values in (price, self._scale * units))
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


def _is_open(rows: pd.DataFrame) -> pd.Series:
    """Return whether each row's series lasts into the final quarter of its product's history."""
    periods = rows.groupby("product")["period"]
    first, last = periods.transform("min"), periods.transform("max")
    ended = last - rows.groupby(["product", "store"])["period"].transform("max")
    return (ended < 2) | (4 * ended <= last - first + 1)


def _has_stray_price(rows: pd.DataFrame) -> pd.Series:
    """Return which rows have a rare and very high price. One could flatten a whole curve."""
    is_high = rows["price"] > _STRAY * rows.groupby("product")["price"].transform("median")
    return is_high & (is_high.groupby(rows["product"]).transform("mean") <= 0.1)


def _as_normal(variance: Floats, freedom: Floats) -> Floats:
    """Return the variance of the normal distribution whose 90% interval is that of Student's t."""
    return variance * (special.stdtrit(freedom, 0.95) / Z_90) ** 2
