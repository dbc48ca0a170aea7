"""Weeks and months of which the rows cover only some days.

A forecast would take such a period for a fall in demand. Weekends may sell more, so each day counts
by its usual share of the sales.
"""

import numpy as np
import pandas as pd

from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.calendars import FEW_SALES, SURE_SALES, Calendar

_USUALLY = 0.8  # A shop that has rows on a smaller share of its days may simply have sold none.
_FIRST_DAYS = 14  # These show how fast a new series sells.


class TradingDays:
    """The days of a history whose rows were grouped into longer periods."""

    def __init__(self, calendar: Calendar, days: Integers, sales: Floats) -> None:
        """Take each row's day since 1970, and how many separate sales it stands for."""
        assert calendar.starts is not None
        assert calendar.step is not None
        starts = calendar.starts.astype(np.int64)
        self._days, self._sales = days - starts[0], sales
        end = np.datetime64(calendar.start_after(0), "D").astype(np.int64)
        every_day = np.arange(max(end - starts[0], self._days.max() + 1))
        self._period = np.searchsorted(starts - starts[0], every_day, "right") - 1
        sold = np.bincount(self._days, sales, len(every_day))
        has_rows, weekday = np.bincount(self._days, None, len(every_day)) > 0, every_day % 7

        # A period without any row is not in the calendar, and its days are not missed.
        length = 31 if np.datetime_data(calendar.step.dtype)[0] == "M" else 7
        is_inside = (every_day >= self._days.min()) & (every_day <= self._days.max())
        is_counted = every_day - (starts - starts[0])[self._period] < length
        n_days = np.maximum(np.bincount(weekday, is_inside & is_counted, 7), 1)
        is_regular = np.bincount(weekday, has_rows, 7) >= _USUALLY * n_days
        self._usual = (np.bincount(weekday, sold, 7) / n_days)[weekday] * is_counted
        self._is_missing = is_inside & ~has_rows & is_regular[weekday] & (self._usual >= SURE_SALES)

    def recorded_shares(self) -> Floats:
        """Return the share of each period's usual sales that falls on days that have rows."""
        missing = np.bincount(self._period, self._usual * self._is_missing)
        return 1 - missing / np.maximum(np.bincount(self._period, self._usual), 1e-9)

    def launch_shares(self, series: Integers) -> Floats:
        """Return the share of its period that each row's series was on sale, if it began in it."""
        days, series = self._days, pd.factorize(series)[0]
        first = pd.Series(days).groupby(series).min().to_numpy()
        so_far, period = np.append(0, self._usual.cumsum()), self._period[first]
        start, end = (np.searchsorted(self._period, period + i) for i in (0, 1))
        early = np.bincount(series, self._sales * (days < first[series] + _FIRST_DAYS))
        until = np.minimum(first + _FIRST_DAYS, days.max() + 1)
        missed = so_far[first] - so_far[start]
        is_late = early * missed >= FEW_SALES * (so_far[until] - so_far[first]) + 1e-9
        end = np.minimum(end, days.max() + 1)
        shares = 1 - is_late * (period > 0) * missed / np.maximum(so_far[end] - so_far[start], 1e-9)
        return np.where(self._period[days] == period[series], shares[series].clip(0.01), 1.0)
