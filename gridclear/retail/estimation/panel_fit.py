"""The Poisson regression of a whole history: which rows it uses, and each product's estimates."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from gridclear import limits
from gridclear.model.checks import Floats
from gridclear.retail.estimation import poisson
from gridclear.retail.estimation.history import SummedSales
from gridclear.retail.estimation.shrinkage import shrink
from gridclear.retail.estimation.summary import Z_90
from gridclear.retail.estimation.time_terms import TimeEffects, fit_time_terms, with_markdowns

_BATCH_ROWS = 2**15  # This many rows fit in the processor's cache.
_STRAY = 10  # A rare price this many times the usual one is taken for a mistake.


class PanelFit:
    """The estimates for all the products of a history that sold anything.

    Attributes
    ----------
    used, left_out
        The rows that were fitted, and those that ran out of stock or have a stray price.
    prices
        The mean, min and max price of each product. Arrays over products are in its order.
    own, b, b_variance, borrowed
        The slopes before shrinking; and after it, with the weight of the other products.
    levels
        The levels at those slopes, with the variance of the normal that has the same 90% interval.
    time
        The seasonal terms, if they were asked for and can be told from the prices.
    """

    def __init__(
        self,
        sales: SummedSales,
        shrinks: bool,
        *,
        with_time: bool = False,
        advance: Callable[[float], object] = lambda share: None,
    ) -> None:
        """Fit every product. `advance` is called with each share of the work as it is done."""
        self.sales, self.shrinks = sales, shrinks
        self.notes: list[str] = []
        self.time: TimeEffects | None = None
        rows = with_markdowns(sales.rows, sales.calendar.times) if with_time else sales.rows
        self.used, self.left_out = self._split(rows)
        self.prices = self.used.groupby("product")["price"].agg(["mean", "min", "max"])
        if self.used.empty:
            return
        offset = np.log(sales.calendar.coverage)[self.used["period"]]
        if with_time:
            panels = [panel for _, panel in self._batches(offset)]
            self.time = fit_time_terms(
                panels, self.used, sales.calendar.times, sales.period == "day"
            )
        if self.time:
            offset += self.time.by_period[self.used["period"]] + self.time.of_markdowns(self.used)
        batches = self._batches(offset)
        self._fit_slopes([panel for _, panel in batches])
        advance(0.5)
        each = (poisson.estimate_levels(panel, self.usable_b[at]) for at, panel in batches)
        levels = poisson.Levels(*map(np.concatenate, zip(*each, strict=True)))
        self.levels = levels._replace(variance=self._as_normal(levels.variance, levels.freedom))
        advance(0.5)

    @property
    def usable_b(self) -> Floats:
        """Each product's b, or 0 if its sales are not known to fall with price."""
        return np.where(self.b > 0, self.b, 0.0)

    def _split(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the rows to fit and those to leave out, of the series that sold anything."""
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
        return rows[has_sold & ~is_left_out], rows[has_sold & is_left_out]

    def _batches(self, offset: Floats) -> list[tuple[slice, poisson.Panel]]:
        """Return the rows in use as panels of whole products, each with its products' positions."""
        used, batches = self.used, []
        product = pd.factorize(used["product"])[0]
        series = used.groupby(["product", "store"]).ngroup().to_numpy()
        period, units, price = (used[name].to_numpy() for name in ("period", "units", "price"))
        is_open = used["is_open"].to_numpy(float)
        controls = used[self.sales.controls].to_numpy(float).T
        starts = np.unique(np.searchsorted(product, product[::_BATCH_ROWS]))
        for rows in map(slice, starts, [*starts[1:], len(product)]):
            numbers = product[rows] - product[rows][0], series[rows] - series[rows][0], period[rows]
            panel = poisson.Panel(
                *numbers, units[rows], price[rows], is_open[rows], controls[:, rows], offset[rows]
            )
            batches.append((slice(product[rows][0], product[rows][-1] + 1), panel))
        return batches

    def _fit_slopes(self, panels: list[poisson.Panel]) -> None:
        """Estimate each product's b, and shrink the elasticities if that is asked for."""
        found = map(poisson.estimate_slopes, panels)
        self.own = own = poisson.Slopes(*map(np.concatenate, zip(*found, strict=True)))
        self.b, self.b_variance = own.b, self._as_normal(own.variance, own.freedom)
        self.borrowed = np.zeros(len(own.b))
        if self.shrinks:
            self._shrink()
        if self.time:  # All products share this error, so borrowing does not lessen it.
            self.b_variance = self.b_variance + self.time.b_variance

    def _shrink(self) -> None:
        b, variance = self.b, self.b_variance
        # Late in a season, the mean price depends on whether a product is marked down yet.
        price = self.prices["max" if self.time else "mean"].to_numpy()
        price = np.maximum(price, 1 / limits.MAGNITUDE)
        # Sales that clearly rose with price were moved by something else, and say nothing of b.
        is_informative = np.isfinite(variance) & ~(b < -2 * Z_90 * np.sqrt(variance))
        if len(b) == 1 or not is_informative.any():
            return
        shrunk = shrink(-b * price, np.where(is_informative, variance * price**2, np.inf))
        shared = np.mean((self.time.b_variance * price**2)[is_informative]) if self.time else 0
        margin = Z_90 * (shrunk.common_variance + shared) ** 0.5
        self.notes.append(
            f"the elasticity of all products together is {shrunk.common:.2f} ± {margin:.2f}"
        )
        is_used = shrunk.elasticity < 0  # The others may offer no falling curve to borrow.
        self.b = np.where(is_used, -shrunk.elasticity / price, b)
        self.b_variance = np.where(is_used, shrunk.variance / price**2, variance)
        self.borrowed = np.where(is_used, shrunk.borrowed, 0.0)

    def _as_normal(self, variance: Floats, freedom: Floats) -> Floats:
        """Return the variance of the normal whose 90% interval is that of Student's t."""
        share = self.time.share_free if self.time else 1.0
        if share < 1e-3:
            return np.full_like(variance, np.inf)
        return variance / share * (special.stdtrit(np.fmax(share * freedom, 1), 0.95) / Z_90) ** 2


def _is_open(rows: pd.DataFrame) -> pd.Series:
    """Return whether each row's series lasts into the final quarter of its product's history.

    One that ends before another begins is not open, since that may be the same store renamed.
    """
    periods, own = (rows.groupby(keys)["period"] for keys in ("product", ["product", "store"]))
    first, last = periods.transform("min"), periods.transform("max")
    ended = last - own.transform("max")
    newest = own.transform("min").groupby(rows["product"]).transform("max")
    is_replaced = (ended > 0) & (newest >= last - ended) & (newest > own.transform("min"))
    return ((ended < 2) | (4 * ended <= last - first + 1)) & ~is_replaced


def _has_stray_price(rows: pd.DataFrame) -> pd.Series:
    """Return which rows have a rare and very high price. One could flatten a whole curve."""
    is_high = rows["price"] > _STRAY * rows.groupby("product")["price"].transform("median")
    return is_high & (is_high.groupby(rows["product"]).transform("mean") <= 0.1)
