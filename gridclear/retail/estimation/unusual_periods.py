"""Periods that sold far more or less than their neighbours at the same prices.

A holiday, or a last week that was exported early, would otherwise set a forecast's level and trend.
"""

import numpy as np

from gridclear.retail.estimation.history import SummedSales
from gridclear.retail.estimation.summary import periods_in_words

_FEWEST_STEPS = 6  # Fewer changes from period to period do not show what is usual.
_SPREADS, _LEAST_CHANGE = 4.5, 0.3  # An unusual change exceeds both, in the logarithm of sales.
_RECENT = 4


def without_unusual_periods(sales: SummedSales) -> tuple[SummedSales, list[str]]:
    """Return the sales with such periods marked to be left out, and a warning for a recent one."""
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
    if not sales.is_dated or is_known.sum() < _FEWEST_STEPS:
        return sales, []
    steps = np.where(is_known, np.log((now + 1) / (then + 1)), np.nan)
    steps -= np.nanmedian(steps)
    spread = np.maximum(1.48 * np.nanmedian(np.abs(steps)), np.sqrt(1 / (now + 1) + 1 / (then + 1)))
    jumps = np.sign(steps) * (np.abs(steps) > np.maximum(_SPREADS * spread, _LEAST_CHANGE))
    is_unusual = np.append(jumps[:-1] * jumps[1:] < 0, False)
    is_unusual[-1] = abs(jumps[-1]) > 0 and not is_unusual[-2]
    doubts = []
    for period in np.flatnonzero(is_unusual).tolist():
        if (ago := n_periods - 1 - period) < _RECENT:
            when = f"{periods_in_words(ago, sales.period)} before the last" if ago else "the last"
            doubts.append(
                f"sales in one period, {when}, were {np.exp(steps[period]):.1f} times the usual at "
                "the same prices. The forecast leaves it out, as for a holiday or an incomplete "
                "period, and is wrong if the change lasts."
            )
    is_out = rows["is_out"] | is_unusual[rows["period"]]
    return sales._replace(rows=rows.assign(is_out=is_out)), doubts
