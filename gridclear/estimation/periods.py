"""The period in which each row of a sales table falls: a day, a week, a month, or a label."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.core.checks import Integers
from gridclear.core.variables import PERIODS
from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.estimation.columns import date_like_columns
from gridclear.io.reading import dates
from gridclear.io.reading.roles import normalise_heading
from gridclear.io.reading.table import Table

_UNITS = ("year", "quarter", "month", "week", "day")
_REGULAR = 0.9  # Daily dates are regular if this share of them follow the day before.


class Periods(NamedTuple):
    """The periods of a table's rows. One in which the table has no row is not counted."""

    numbers: Integers  # These count from 0 in order of time, and are −1 where a date is faulty.
    name: str  # This follows the word "one", as in "one week".
    from_monday: bool = False  # Days were grouped into weeks.


class DateColumns:
    """The columns that say when each row was sold.

    One column of full dates is enough. Without it, columns such as year and week count together.
    """

    def __init__(self, table: Table) -> None:
        if (order := table.options.date_order) not in (None, *dates.ORDERS):
            raise unknown_name_error("order of a date:", order, dates.ORDERS)
        self._table, self._order = table, order
        candidates = sorted(date_like_columns(table), key=lambda i: _unit_rank(table.headings[i]))
        self._stamps = {i: dates.split_timestamps(table.texts(i)) for i in candidates}
        self._calendars = [i for i in candidates if self._holds_dates(i)]
        # A heading that only sounds like a date, such as "holiday", must hold real ones.
        self.positions = self._calendars[:1] or (candidates if "date" in table.candidates else [])

    def _holds_dates(self, position: int) -> bool:
        texts = [text for text in self._stamps[position].days[:200] if text]
        days, *_ = dates.read_days(texts).values()
        return bool(2 * np.count_nonzero(~np.isnat(days)) > len(texts))

    @property
    def has_clock_times(self) -> bool:
        """Whether the rows have times that vary within the hour, as orders do."""
        return any(self._stamps[i].has_minutes for i in self._calendars)

    @property
    def are_long(self) -> bool:
        """Whether the labels name months or longer, which may well hold several periods."""
        finest = _unit_rank(self._table.headings[self.positions[-1]])
        return not self._calendars and finest < _UNITS.index("week")

    @property
    def are_numbered(self) -> bool:
        """Whether the periods have labels, such as week numbers, and no dates."""
        return not self._calendars

    @cached_property
    def labels(self) -> Integers:
        """A number for each row's label, in order of time unless the labels are full dates."""
        combined = np.zeros(len(self._table.lines), np.intp)
        for stamps in map(self._stamps.__getitem__, self.positions):
            ranks = np.arange(len(stamps.days)) if self._calendars else _ranks(stamps.days)
            combined = combined * len(ranks) + ranks[stamps.hours]
        return pd.factorize(combined, sort=True)[0]

    def periods(self, *, are_totals: bool) -> Periods:
        """Return each row's period, and record as faults the dates that cannot be read.

        By default, regular dates keep their spacing, and others go into weeks.
        """
        if (period := self._table.options.period) not in (None, *PERIODS):
            raise unknown_name_error("period", period, PERIODS)
        if len({self._stamps[i].hours.tobytes() for i in self._calendars}) > 1:
            raise self._table.conflict_error("date", self._calendars)
        self._table.assigned["date"] = position = self.positions[-1]
        self._table.also_used |= dict.fromkeys(self.positions, "date")
        stamps = self._stamps[position]
        found = self._by_calendar(stamps, period) if self._calendars else self._by_label(period)
        if period and are_totals and self._calendars:
            own = self._by_calendar(stamps, None)
            if own.name not in (period, "day") and np.array_equal(own.numbers, found.numbers):
                raise InputError(
                    f"{self._table.name} has one total for each {own.name}, which cannot be split "
                    f"by {period}. Leave out --period (period=)."
                )
        for row in np.flatnonzero(found.numbers < 0).tolist():
            text = stamps.days[stamps.hours[row]]
            fault = f"{text!r:.40} is not a date like the others" if text else "is empty"
            self._table.add_fault(row, "date", f"{fault}; write it like 2026-03-31")
        return found

    def _by_label(self, period: str | None) -> Periods:
        """Return the periods of labels such as week numbers, which cannot be regrouped."""
        table, heading = self._table, self._table.heading("date")
        name = [*_UNITS, "period"][_unit_rank(heading)]
        if any(stamps.has_minutes for stamps in self._stamps.values()) or period not in (
            None,
            name,
        ):
            raise InputError(
                f"{table.name}: the column {heading!r} holds no dates that can be read, so it "
                f"cannot be summed by {period or 'week'}. Write them like 2026-03-31, or leave out "
                "--period (period=)."
            )
        is_empty = np.zeros(len(table.lines), bool)
        for stamps in map(self._stamps.__getitem__, self.positions):
            is_empty |= np.array([not text for text in stamps.days])[stamps.hours]
        return Periods(_renumber(self.labels, is_empty), name)

    def _by_calendar(self, stamps: dates.Timestamps, period: str | None) -> Periods:
        """Return the periods of full dates. It asks for their order if that changes the periods."""
        readings = dates.read_days(stamps.days, self._order)
        first, *others = (_group_days(days, period, stamps) for days in readings.values())
        if others:
            day_first, month_first = readings.values()
            at = np.argmax((day_first != month_first) & ~np.isnat(day_first))
            cause = (
                f"{self._table.name}: the dates in the column {self._table.heading('date')!r} are "
                f"ambiguous: {stamps.days[at]!r} could be {day_first[at]} (day first) or "
                f"{month_first[at]} (month first)."
            )
            remedy = "Say which, with --date-order dmy or --date-order mdy (date_order=)."
            if not np.array_equal(first.numbers, others[0].numbers):
                raise InputError(f"{cause} {remedy}")
            warn(f"{cause} Either way the rows fall into the same periods. {remedy}")
            first = first if first.name == others[0].name else first._replace(name="period")
        return first._replace(numbers=first.numbers[stamps.hours])


def _unit_rank(heading: str) -> int:
    """Return the position in `_UNITS` of the unit that a heading names, or else a higher number."""
    word = normalise_heading(heading).replace("weekday", "day").replace("wk", "week")
    found = re.search("|".join(_UNITS), word)
    return _UNITS.index(found[0]) if found else len(_UNITS)


def _ranks(labels: list[str]) -> Integers:
    """Return each label's place in time: by its numbers, a year first, or else as they appear."""
    keys = []
    for label in labels:
        numbers = sorted(re.findall(r"\d+", label), key=lambda number: len(number) != 4)
        months = [dates.MONTHS.index(m) for m in re.findall("|".join(dates.MONTHS), label.lower())]
        keys.append((*map(int, numbers), *months, label.lower()) if numbers else ())
    if len({len(key) for key, label in zip(keys, labels, strict=True) if label}) != 1 or not any(
        keys
    ):
        return pd.factorize(np.array(labels, object))[0]
    place = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([place[key] for key in keys])


def _group_days(days: dates.Days, period: str | None, stamps: dates.Timestamps) -> Periods:
    """Return the period of each day. NaT has none."""
    is_missing, numbers = np.isnat(days), days.astype(np.int64)
    months = days.astype("datetime64[M]").astype(np.int64)
    name = period or _spacing(np.unique(numbers[~is_missing]), len(np.unique(months[~is_missing])))
    has_times = stamps.has_minutes or len(set(stamps.days)) < len(stamps.days)
    if not period and has_times and name == "day":
        name = "week"  # Sales at different times of day are not a daily series.
    # Day 0 was a Thursday, so this starts each week on a Monday.
    keys = {"week": (numbers + 3) // 7, "month": months}.get(name, numbers)
    from_monday = name == "week" and len(np.unique(keys)) < len(np.unique(numbers))
    return Periods(_renumber(keys, is_missing), name, from_monday)


def _spacing(days: Integers, n_months: int) -> str:
    """Return the name of the period of these ascending days."""
    gaps = np.diff(days)
    if len(gaps) == 0:
        return "week"
    least = gaps.min()
    if 28 <= least <= 31 and n_months == len(days) and (gaps % 28).any():
        return "month"
    if (
        least != 7
        and not (gaps % least).any()
        and (least > 7 or np.mean(gaps == least) >= _REGULAR)
    ):
        return "day" if least == 1 else f"period of {least} days"
    return "week"


def _renumber(keys: Integers, is_missing: np.ndarray) -> Integers:
    """Return the rank of each key among those that are not missing, and −1 for the others."""
    return np.where(is_missing, -1, np.searchsorted(np.unique(keys[~is_missing]), keys))
