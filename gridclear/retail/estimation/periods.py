"""The period in which each row of a sales table falls: a day, a week, a month, or a label."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.model.checks import Integers
from gridclear.model.variables import PERIODS
from gridclear.retail.estimation.columns import date_like_columns
from gridclear.retail.reading import dates
from gridclear.retail.reading.roles import normalise_heading
from gridclear.retail.reading.table import Table

_UNITS = ("year", "quarter", "month", "week", "day")
_FEWEST_DAYS = 4  # Totals whose dates are all this far apart each cover a week or more.
_REGULAR = 0.9  # Daily dates are regular if this share of them follow the day before.


class Periods(NamedTuple):
    """The periods of a table's rows. One in which the table has no row is not counted."""

    numbers: Integers  # These count from 0 in order of time, and are −1 where a date is faulty.
    name: str  # This follows the word "one", as in "one week".
    from_monday: bool = False  # Days were grouped into weeks.
    holds_whole_dates: bool = False  # Each date is the total of a period of several days.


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
        """Whether the rows have different times of day, as orders do."""
        return any(self._stamps[i].has_times for i in self._calendars)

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
        if not self._calendars:
            found = self._by_label(period)
        elif are_totals and (own := self._by_calendar(stamps, None, True)).holds_whole_dates:
            # Totals of several days cannot be split, and weeks do not fit into months.
            if period not in (None, own.name):
                raise InputError(
                    f"{self._table.name} has one total for each {own.name}, which cannot be "
                    f"regrouped by {period}. Leave out --period (period=)."
                )
            found = own
        else:
            found = own if are_totals and not period else self._by_calendar(stamps, period, False)
        for row in np.flatnonzero(found.numbers < 0).tolist():
            text = stamps.days[stamps.hours[row]]
            fault = f"{text!r:.40} is not a date like the others" if text else "is empty"
            self._table.add_fault(row, "date", f"{fault}; write it like 2026-03-31")
        return found

    def _by_label(self, period: str | None) -> Periods:
        """Return the periods of labels such as week numbers, which cannot be regrouped."""
        table, heading = self._table, self._table.heading("date")
        name = [*_UNITS, "period"][_unit_rank(heading)]
        if any(stamps.has_times for stamps in self._stamps.values()) or period not in (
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

    def _by_calendar(
        self, stamps: dates.Timestamps, period: str | None, are_totals: bool
    ) -> Periods:
        """Return the periods of full dates. It asks for their order if that changes the periods."""
        readings = dates.read_days(stamps.days, self._order)
        first, *others = (_group_days(d, period, stamps, are_totals) for d in readings.values())
        if others and not (are_totals and self._table.options.period):
            (one, days), *_, (other, other_days) = readings.items()
            at = np.argmax((days != other_days) & ~np.isnat(days))
            cause = (
                f"{self._table.name}: the dates in the column {self._table.heading('date')!r} are "
                f"ambiguous: {stamps.days[at]!r} could be {days[at]} ({dates.ORDERS[one]}) or "
                f"{other_days[at]} ({dates.ORDERS[other]})."
            )
            flags = " or ".join(f"--date-order {order}" for order in readings)
            remedy = f"Say which, with {flags} (date_order=)."
            if any(not np.array_equal(first.numbers, each.numbers) for each in others):
                raise InputError(f"{cause} {remedy}")
            warn(f"{cause} Either way the rows fall into the same periods. {remedy}")
            first = first if first.name == others[0].name else first._replace(name="period")
        elif others:  # The order is asked for when the rows are grouped by the user's period.
            first = first._replace(holds_whole_dates=False)
        return first._replace(numbers=first.numbers[stamps.hours])


def _unit_rank(heading: str) -> int:
    """Return the position in `_UNITS` of the unit that a heading names, or else a higher number."""
    word = normalise_heading(heading).replace("weekday", "day").replace("wk", "week")
    word = "year" if word == "fy" else word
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


def _group_days(
    days: dates.Days, period: str | None, stamps: dates.Timestamps, are_totals: bool
) -> Periods:
    """Return the period of each day. NaT has none."""
    is_missing, numbers = np.isnat(days), days.astype(np.int64)
    gaps = np.diff(np.unique(numbers[~is_missing]))
    if are_totals and len(gaps) and gaps.min() >= _FEWEST_DAYS:
        # A holiday may shift a date, and fiscal months differ in length.
        usual = np.sort(gaps)[(len(gaps) - 1) // 2]
        name = "week" if gaps.min() <= 7 else "month" if 28 <= usual <= 35 else ""
        name = name or f"period of {'about ' if np.ptp(gaps) else ''}{usual} days"
        return Periods(_renumber(numbers, is_missing), name, holds_whole_dates=True)
    months = days.astype("datetime64[M]").astype(np.int64)
    name = period or _spacing(np.unique(numbers[~is_missing]), len(np.unique(months[~is_missing])))
    if not period and stamps.has_times and name == "day":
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
