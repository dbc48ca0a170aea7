"""The terms of the seasonal fit that all products share.

They are a straight trend, an effect for each period or weekday, the *dip* in the periods before a
markdown while some customers wait for it, and the *burst* in its first period when they buy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gridclear.model.checks import Floats
from gridclear.retail.estimation.poisson import Panel, SharedRegression
from gridclear.retail.estimation.summary import LEAST_MARKDOWN

_TREND, _DIP, _BURST, _FIRST_PERIOD = range(4)  # the columns of the design
_DIP_PERIODS = 3
_MOST_INFLATION = 30  # A term is dropped if it multiplies the variance of the slopes by more.


class TimeEffects(NamedTuple):
    """The fitted terms. All are in the logarithm of demand."""

    by_period: Floats  # This includes the trend.
    has_period_effects: bool
    trend_variance: float  # that of the straight trend, if there are no period effects
    dip: float  # NaN if the history cannot show it, as is `burst`
    burst: float
    b_variance: Floats  # what the doubt about these terms adds to each product's
    share_free: float  # the share of the residuals' degrees of freedom that they leave

    @property
    def share_waiting(self) -> float:
        """The share of the buyers just before a markdown who wait for it, or NaN."""
        return float(np.maximum(-np.expm1(self.dip), 0.0))

    def of_markdowns(self, rows: pd.DataFrame) -> Floats:
        """Return the effect of the dip and the burst in each of the rows of `with_markdowns`."""
        return rows[["dip", "burst"]].to_numpy(float) @ np.nan_to_num([self.dip, self.burst])


def with_markdowns(rows: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """Return rows in order of series and period, with the columns `dip` and `burst` added."""
    keys = [rows["product"], rows["store"]]
    burst = rows["price"] < (1 - LEAST_MARKDOWN) * rows["price"].groupby(keys).shift()
    time = pd.Series(times[rows["period"]], rows.index)
    next_markdown = time.where(burst).groupby(keys).shift(-1).groupby(keys).bfill()
    return rows.assign(dip=next_markdown - time <= _DIP_PERIODS, burst=burst)


def weekday_dummies(times: Floats, is_daily: bool) -> Floats:
    """Return a column for each day of the week, or none unless there are three weeks of days."""
    return np.eye(7)[times.astype(int) % 7, : 7 * (is_daily and len(times) >= 21)]


def fit_time_terms(
    panels: Sequence[Panel], rows: pd.DataFrame, times: Floats, is_daily: bool
) -> TimeEffects | None:
    """Fit the terms that the history can tell from the prices, or return None if it can tell none.

    `rows` are those of the panels, end to end, from `with_markdowns`.
    """
    period, before_now = rows["period"].to_numpy(), times - times[-1]
    dense = np.column_stack([before_now[period], rows["dip"], rows["burst"]])
    weekdays = weekday_dummies(times, is_daily)
    by_period = sparse.hstack([sparse.eye_array(len(times)), sparse.csr_array(weekdays)], "csr")
    dummies, first_weekday = by_period[period], _FIRST_PERIOD + len(times)
    model = SharedRegression(panels, sparse.hstack([sparse.csr_array(dense), dummies], "csr"))

    def is_usable(terms: list[int]) -> bool:
        return model.inflation(terms) <= _MOST_INFLATION

    if not (model.determines([_TREND]) and is_usable([_TREND])):
        return None
    terms = [*range(_FIRST_PERIOD, first_weekday), _TREND]
    has_period_effects = rows["product"].nunique() > 1 and is_usable(terms)
    if not has_period_effects:
        terms = [*range(first_weekday, first_weekday + weekdays.shape[1]), _TREND]
        terms = terms if is_usable(terms) else [_TREND]
    for term in (_BURST, _DIP):
        if model.determines([*terms, term]) and is_usable([*terms, term]):
            terms.append(term)
    fitted = model.fit(terms)
    theta = fitted.coefficients
    return TimeEffects(
        by_period @ theta[_FIRST_PERIOD:] + theta[_TREND] * before_now,
        has_period_effects,
        fitted.variances[_TREND],
        theta[_DIP] if _DIP in terms else math.nan,
        theta[_BURST] if _BURST in terms else math.nan,
        fitted.b_variance,
        fitted.share_free,
    )
