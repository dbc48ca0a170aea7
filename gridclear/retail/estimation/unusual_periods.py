"""One-off periods: storewide promotions, and those that sold unusually at the same prices.

A holiday, or a last week that was exported early, would otherwise set a forecast's level and trend.
"""

import numpy as np
import pandas as pd

from gridclear.model.checks import Floats
from gridclear.retail.estimation.history import SummedSales
from gridclear.retail.estimation.summary import LEAST_MARKDOWN, periods_in_words

_FEWEST_STEPS = 6  # Fewer changes from period to period do not show what is usual.
_SPREADS, _LEAST_CHANGE = 4.5, 0.3  # An unusual change exceeds both, in the logarithm of sales.
_RECENT = 4
_STOREWIDE = 0.75  # the share of the series that a storewide promotion cuts
_RARE = 0.2  # Promotions in a larger share of the periods are part of the usual trade.
_ENOUGH_CUTS = 0.2  # Other cuts to this share of the products show the response to price.


def without_unusual_periods(sales: SummedSales, shrinks: bool) -> tuple[SummedSales, list[str]]:
    """Return the sales with such periods marked to be left out, and warnings for recent ones."""
    if not sales.is_dated:
        return sales, []
    rows, usual = sales.rows, _usual_prices(sales)
    is_promotion = _storewide_promotions(sales, usual, shrinks)
    # At its usual price, a promotion is not taken for a markdown with a dip before it.
    is_cut = is_promotion[rows["period"]]
    rows = rows.assign(price=rows["price"].mask(is_cut, usual), is_out=rows["is_out"] | is_cut)
    factors = _unusual_factors(sales._replace(rows=rows))
    doubts = []
    for ago, factor in reversed([*enumerate(factors[: -_RECENT - 1 : -1])]):
        if factor != 1:
            when = f"{periods_in_words(ago, sales.period)} before the last" if ago else "the last"
            doubts.append(
                f"sales in one period, {when}, were {factor:.1f} times the usual at the same "
                "prices. The forecast leaves it out, as for a holiday or an incomplete period, and "
                "is wrong if the change lasts."
            )
    if is_promotion[-_RECENT:].any():
        span = periods_in_words(is_promotion.sum(), sales.period)
        doubts.append(
            f"nearly all prices were cut together, for {span} in all. The forecast leaves that out "
            "as a storewide promotion, and is too low if its extra customers stay."
        )
    is_out = rows["is_out"] | (factors != 1)[rows["period"]]
    return sales._replace(rows=rows.assign(is_out=is_out)), doubts


def _usual_prices(sales: SummedSales) -> pd.Series:
    """Return each row's price without the cuts that were undone, or that are too new to tell."""
    rows, times = sales.rows, sales.calendar.times
    series = rows.groupby(["product", "store"]).ngroup()
    is_new = times[rows["period"]] > times[-1] - (7 if sales.period == "day" else 1)
    settled = rows["price"].mask(is_new).groupby(series).ffill()
    prices = pd.Series(np.fmax(rows["price"], settled), rows.index)
    return prices.groupby(series).cummax().clip(upper=prices[::-1].groupby(series).cummax()[::-1])


def _storewide_promotions(sales: SummedSales, usual: pd.Series, shrinks: bool) -> np.ndarray:
    """Return which periods had a rare cut of nearly every price, if the fit can do without them.

    No product then shows how much of the extra sales is the event's, and how much the prices'.
    """
    rows, n_periods = sales.rows, len(sales.calendar.times)
    is_cut = rows["price"] < (1 - LEAST_MARKDOWN) * usual
    n_cut, n_all = (np.bincount(rows["period"], x, n_periods) for x in (is_cut, None))
    found = n_cut > _STOREWIDE * n_all
    if not 0 < found.mean() <= _RARE or rows["product"].nunique() == 1:
        return np.zeros(n_periods, bool)
    others = rows[~found[rows["period"]] & ~rows["is_out"]].groupby(["product", "store"])["price"]
    has_cut = (others.min() < (1 - LEAST_MARKDOWN) * others.max()).groupby("product").any()
    # Without shrinking, each product needs a cut of its own.
    return found & (has_cut.mean() >= (_ENOUGH_CUTS if shrinks else 1))


def _unusual_factors(sales: SummedSales) -> Floats:
    """Return how many times the usual each unusual period sold, and 1 for the others."""
    rows, n_periods = sales.rows, len(sales.calendar.times)
    units = rows["units"].mask(rows["is_out"]) / sales.calendar.coverage[rows["period"]]
    series = rows.assign(units=units).groupby(["product", "store"])
    before, is_steady = series["units"].shift(), series["period"].diff() == 1
    for lag in (1, 2):  # The period after a markdown's first also falls, as its burst ends.
        is_steady &= ~(series["price"].diff(lag).abs() > 0.02 * rows["price"])
    is_steady &= (units + before).notna()
    now, then, whole = (
        np.bincount(rows["period"], values.fillna(0), n_periods)
        for values in (units * is_steady, before * is_steady, before)
    )
    is_known = (then > whole / 2) & (then > 0)
    if is_known.sum() < _FEWEST_STEPS:
        return np.ones(n_periods)
    steps = np.where(is_known, np.log((now + 1) / (then + 1)), np.nan)
    steps -= np.nanmedian(steps)
    spread = np.maximum(1.48 * np.nanmedian(np.abs(steps)), np.sqrt(1 / (now + 1) + 1 / (then + 1)))
    jumps = np.sign(steps) * (np.abs(steps) > np.maximum(_SPREADS * spread, _LEAST_CHANGE))
    is_unusual = np.append(jumps[:-1] * jumps[1:] < 0, False)
    is_unusual[-1] = abs(jumps[-1]) > 0 and not is_unusual[-2]
    return np.where(is_unusual, np.exp(steps), 1.0)
