"""The period in which each row of a sales table falls: a day, a week, a month, or a label."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.model.checks import Floats, Integers
from gridclear.model.variables import PERIODS
from gridclear.retail.estimation import calendars
from gridclear.retail.estimation.calendars import Calendar
from gridclear.retail.estimation.columns import Observations, date_like_columns, unrecognised_like
from gridclear.retail.reading import dates
from gridclear.retail.reading.roles import normalise_heading
from gridclear.retail.reading.table import Table

_UNITS = ("year", "quarter", "month", "week", "day")
_COUNTS_DOWN = r"(?i)(?<![a-z])(ago|back|earlier|prior|before|left|remaining|to.go)(?![a-z])"
_FEWEST_DAYS = 4  # Totals whose dates are all this far apart each cover a week or more.
_REGULAR = 0.9  # Daily dates are regular if this share of them follow the day before.


class Periods(NamedTuple):
    """The periods of a table's rows. One in which the table has no row is not counted."""

    numbers: Integers  # These count from 0 in order of time, and are −1 where a date is faulty.
    name: str  # This follows the word "one", as in "one week".
    calendar: Calendar
    from_monday: bool = False  # Days were grouped into weeks.
    holds_whole_dates: bool = False  # Each date is the total of a period of several days.
    days: Integers | None = None  # each row's day since 1970, if days were grouped
    are_mixed: bool = False  # Some totals cover much longer periods than the others.


class DateColumns:
    """The columns that say when each row was sold.

    One column of full dates is enough. Without it, columns such as year and week count together.
    """

    def __init__(self, table: Table, sales: Observations, series: Integers) -> None:
        if (order := table.options.date_order) not in (None, *dates.ORDERS):
            raise unknown_name_error("order of a date:", order, dates.ORDERS)
        self._table, self._order, self._sales, self._series = table, order, sales, series
        candidates = sorted(date_like_columns(table), key=self._coarseness)
        self._stamps = {i: dates.split_timestamps(table.texts(i)) for i in candidates}
        self._calendars = [i for i in candidates if self._holds_dates(i)]
        # A heading that only sounds like a date, such as "holiday", must hold real ones.
        self.positions = self._calendars[:1] or (candidates if "date" in table.candidates else [])
        # A finer unit divides a coarser one. A column such as a month's count of days does not.
        while (
            len(self.positions) > 1
            and 0 < self._rank(self.positions[:-1]).max() == self._rank(self.positions).max()
        ):
            self.positions.pop()
        self._parts: list[int] = []  # the year and month, if the day's stamps include them
        if self.positions and not self._calendars:
            self._join_parts()
        if self.positions and not self._calendars and "date" not in table.schema.named:
            self._add_seasons()

    def _coarseness(self, position: int) -> int:
        """Return a column's `_unit_rank`. One of no known unit is coarsest if it is named first."""
        rank, names = (
            _unit_rank(heading := self._table.headings[position]),
            self._table.schema.named,
        )
        is_first = [*map(normalise_heading, names.get("date", ())[:1])] == [
            normalise_heading(heading)
        ]
        return -1 if is_first and rank == len(_UNITS) else rank

    def _join_parts(self) -> None:
        """Make full dates of the columns for the year, the month and the day of the month."""
        units = {_unit_rank(self._table.headings[i]): i for i in self.positions}
        *parts, day = (units.get(_UNITS.index(unit), -1) for unit in ("year", "month", "day"))
        if min(*parts, day) < 0 or re.search("week", self._table.headings[day], re.IGNORECASE):
            return
        _, rows, codes = np.unique(
            self._rank([*parts, day]), return_index=True, return_inverse=True
        )
        stamps = [self._stamps[i] for i in (*parts, day)]
        texts = ["-".join(each.days[each.hours[row]] for each in stamps) for row in rows]
        is_weekday = _UNITS.index("week") in units and len(stamps[-1].days) <= 7
        if not is_weekday and np.isnat(dates.read_days(texts, "ymd")["ymd"]).mean() < 0.5:
            self._stamps[day] = dates.Timestamps(codes, texts, has_times=False)
            self._parts, self._calendars, self.positions, self._order = parts, [day], [day], "ymd"

    def _add_seasons(self) -> None:
        """Count a column of seasons as a part of the date, if the labels start again in each."""
        for position in unrecognised_like(self._table, "season(code|id|name|no)?"):
            self._stamps[position] = dates.split_timestamps(self._table.texts(position))
            n_with, n_without = (
                len(pd.unique(self._rank(each) * (self._series.max() + 2) + self._series))
                for each in ([position, *self.positions], self.positions)
            )
            # A week or two may straddle the turn of a season.
            if n_with > 1.1 * n_without:
                self.positions.insert(0, position)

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

    @property
    def _unit(self) -> str:
        return [*_UNITS, "period"][_unit_rank(self._table.headings[self.positions[-1]])]

    def _rank(self, positions: list[int]) -> Integers:
        """Return the rank of each row's labels in these columns, which is arbitrary for dates."""
        combined = np.zeros(len(self._table.lines), np.intp)
        for stamps in map(self._stamps.__getitem__, positions):
            ranks = np.arange(len(stamps.days)) if self._calendars else _ranks(stamps.days)
            combined = combined * len(ranks) + ranks[stamps.hours]
        return pd.factorize(combined, sort=True)[0]

    @cached_property
    def _times(self) -> Floats:
        """The place in time of each row's label, such as a week's number."""
        ranks = self._rank(self.positions)
        examples = np.empty(ranks.max() + 1, np.intp)
        examples[ranks] = np.arange(len(ranks))
        before = pd.Series(ranks).groupby(self._series).shift(fill_value=-1).to_numpy()
        steps = np.array([before, ranks])[:, before >= 0]
        labels = [*map(self.text, examples)]
        if re.search(_COUNTS_DOWN, f"{self._table.headings[self.positions[-1]]} {labels[-1]}"):
            labels = ["-" + "".join(re.findall(r"\d+", label)[:1] or "0") for label in labels]
        times = calendars.times_of_labels(labels, self._unit, steps)[ranks]
        headings = " ".join(self._table.headings[i] for i in self.positions)
        if self._unit == "week" and not re.search("iso|fiscal|fy", headings, re.IGNORECASE):
            rows = {
                "series": self._series,
                "units": self._sales.counts,
                "price": self._sales.prices,
            }
            for year, last, first in calendars.find_split_weeks(
                pd.DataFrame(rows).assign(time=times)
            ):
                times[times == last] = first
                warn(
                    f"{self._table.name}: week 53 of {year} and the next week 1 seem to be parts "
                    "of one week, and are added. If each is whole, head the column 'fiscal week'."
                )
        return times

    def check_order(self) -> None:
        """Raise if the order of the labels in time is in doubt, as a forecast cannot allow."""
        if self._calendars:
            return
        firsts = np.unique(self.labels, return_index=True)[1]
        texts = [self.text(row) for row in np.sort(firsts)]
        steps = np.sign(np.diff(self.labels[np.sort(firsts)]))
        appearance = pd.Series(pd.factorize(self.labels)[0]).groupby(self._series).diff()
        rows_differ = np.ptp(steps) > 0 and not (appearance < 0).any() and texts != sorted(texts)
        has_numbers = any(len(re.findall(r"(?<!\d)\d\d?(?!\d)", text)) > 1 for text in texts)
        is_yearless = all(re.fullmatch(r"\D*\d\d?[/.]\d\d?\D*", text) for text in texts)
        if len(self.positions) == 1 and (is_yearless or (rows_differ and has_numbers)):
            raise InputError(
                f"{self._table.name}: a forecast needs the order of the periods, and labels such "
                f"as {texts[0]!r} leave it in doubt. Write dates like 2026-03-31, or number them."
            )

    @cached_property
    def labels(self) -> Integers:
        """A number for each row's label, in order of time unless the labels are full dates."""
        if self._calendars:
            return self._rank(self.positions)
        return pd.factorize(self._times, sort=True)[0]

    def comparable_labels(self, *, by_hour: bool) -> Integers:
        """Return `labels` that are the same for one day, however it is written.

        With `by_hour`, hours stay apart on a day that is written in one way.
        """
        if not self._calendars:
            return self.labels
        stamps = self._stamps[self.positions[0]]
        days, *_ = dates.read_days(stamps.days, self._order).values()
        numbers, own = days.astype(np.int64), np.arange(len(days))
        is_own = np.isnat(days)
        if by_hour and self.has_clock_times:
            is_own |= pd.Series(stamps.days).groupby(numbers).transform("nunique").to_numpy() == 1
        return np.where(is_own, own, len(days) + pd.factorize(numbers)[0])[stamps.hours]

    @property
    def has_split_weeks(self) -> bool:
        """Whether a week at the turn of a year has two labels."""
        return not self._calendars and self.labels.max() < self._rank(self.positions).max()

    @property
    def have_unequal_lengths(self) -> bool:
        """Whether the dates, if they are those of totals, give periods of different lengths."""
        if not self._calendars:
            return False
        stamps = self._stamps[self.positions[0]]
        readings = dates.read_days(stamps.days, self._order).values()
        found = (_group_days(days, None, stamps, True, False) for days in readings)
        return all(each.are_mixed or each.calendar.lengths is not None for each in found)

    def text(self, row: int) -> str:
        """Return a row's date or label, as it is written."""
        return " ".join(self._stamps[i].days[self._stamps[i].hours[row]] for i in self.positions)

    def span(self, rows: np.ndarray) -> str:
        """Return the first and the last date of the marked rows, in words."""
        if not self._calendars:
            first, last = (
                np.flatnonzero(rows)[f(self.labels[rows])] for f in (np.argmin, np.argmax)
            )
            return f"{self._unit} {self.text(first)} to {self.text(last)}"
        stamps = self._stamps[self.positions[0]]
        is_used, spans = np.bincount(stamps.hours[rows], minlength=len(stamps.days)) > 0, []
        for days in dates.read_days(stamps.days, self._order).values():
            if len(days := days[is_used & ~np.isnat(days)]):
                spans.append(f"{days.min()} to {days.max()}")
        return " or ".join(spans)

    def periods(self, *, are_totals: bool) -> Periods:
        """Return each row's period, and record as faults the dates that cannot be read.

        By default, regular dates keep their spacing, and others go into weeks.
        """
        if (period := self._table.options.period) not in (None, *PERIODS):
            raise unknown_name_error("period", period, PERIODS)
        if len({self._stamps[i].hours.tobytes() for i in self._calendars}) > 1:
            raise self._table.conflict_error("date", self._calendars)
        self._table.assigned["date"] = position = self.positions[-1]
        self._table.also_used |= dict.fromkeys([*self._parts, *self.positions], "date")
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
            # A heading that names the day says what each total covers.
            period = period or ("day" if self._parts and are_totals and not own.are_mixed else None)
            found = own if are_totals and not period else self._by_calendar(stamps, period, False)
        if self._calendars and are_totals and own.are_mixed:
            self._check_mixed_periods(own, found.name)
        for row in np.flatnonzero(found.numbers < 0).tolist():
            text = stamps.days[stamps.hours[row]]
            fault = f"{text!r:.40} is not a date like the others" if text else "is empty"
            self._table.add_fault(row, "date", f"{fault}; write it like 2026-03-31")
        return found

    def _check_mixed_periods(self, own: Periods, name: str) -> None:
        """Warn that totals of different periods are scaled, or raise if they cannot be summed."""
        cause = f"{self._table.name}: by their dates, some totals cover longer periods than others"
        if own.days is None:
            warn(
                f"{cause}, so each is scaled to one {name}. If each is one {name}'s, and nothing "
                "sold between them, add rows of no units."
            )
        elif name != "month":
            days = np.unique(own.days[own.numbers >= 0])
            if name == "day" or calendars.find_longer_periods(days, 7).any():
                raise InputError(
                    f"{cause}, which cannot be split by {name}. Give a row for each {name}; or if "
                    "none is longer than a month, give --period month (period=)."
                )

    def _by_label(self, period: str | None) -> Periods:
        """Return the periods of labels such as week numbers, which cannot be regrouped."""
        table, heading = self._table, self._table.heading("date")
        name = self._unit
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
        times = np.unique(self._times[~is_empty])
        times = np.append(0, np.maximum(np.diff(times).round(), 1).cumsum())
        return Periods(_renumber(self.labels, is_empty), name, Calendar(times))

    def _by_calendar(
        self, stamps: dates.Timestamps, period: str | None, are_totals: bool
    ) -> Periods:
        """Return the periods of full dates. It asks for their order if that changes the periods."""
        readings = dates.read_days(stamps.days, self._order)
        are_ends = "end" in self._table.heading("date").lower().replace("calendar", "")
        first, *others = (
            _group_days(days, period, stamps, are_totals, are_ends) for days in readings.values()
        )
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
            times = np.arange(len(first.calendar.times), dtype=float)
            first = first._replace(calendar=Calendar(times))
        elif others:  # The order is asked for when the rows are grouped by the user's period.
            first = first._replace(holds_whole_dates=False)
        of_rows = None if first.days is None else first.days[stamps.hours]
        return first._replace(numbers=first.numbers[stamps.hours], days=of_rows)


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
        # A month comes after its year, which may be a lone short number, and before its days.
        n_years = int(bool(numbers) and (len(numbers[0]) == 4 or len(numbers) == 1))
        years, rest = map(int, numbers[:n_years]), map(int, numbers[n_years:])
        is_later = not label.lower().startswith("s")  # Spring and summer come before autumn.
        keys.append((*years, *months[:1], *rest, is_later, label.lower()) if numbers else ())
    if len({len(key) for key, label in zip(keys, labels, strict=True) if label}) != 1 or not any(
        keys
    ):
        return pd.factorize(np.array(labels, object))[0]
    place = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([place[key] for key in keys])


def _group_days(
    days: dates.Days, period: str | None, stamps: dates.Timestamps, are_totals: bool, are_ends: bool
) -> Periods:
    """Return the period of each day. NaT has none."""
    is_missing, numbers = np.isnat(days), days.astype(np.int64)
    distinct = np.unique(numbers[~is_missing])
    gaps = np.diff(distinct)
    if are_totals and len(gaps) and gaps.min() >= _FEWEST_DAYS:
        # A holiday may shift a date, and fiscal months differ in length.
        usual, short = np.sort(gaps)[(len(gaps) - 1) // 2], gaps[gaps < 1.5 * gaps.min()]
        shortest = 7 if gaps.min() <= 7 else round(short.mean())
        is_longer = calendars.find_longer_periods(distinct, shortest)
        usual, spread = (shortest, np.ptp(short)) if is_longer.any() else (usual, np.ptp(gaps))
        name = "week" if gaps.min() <= 7 else "month" if 28 <= usual <= 35 else ""
        name = name or f"period of {'about ' if spread else ''}{usual} days"
        if are_mixed := bool(is_longer.any()):
            calendar = calendars.calendar_of_mixed_totals(distinct, usual, is_longer, are_ends)
        else:
            calendar = calendars.calendar_of_totals(distinct, name, are_ends)
        numbers = _renumber(numbers, is_missing)
        return Periods(numbers, name, calendar, holds_whole_dates=True, are_mixed=are_mixed)
    months = days.astype("datetime64[M]").astype(np.int64)
    name = period or _spacing(distinct, len(np.unique(months[~is_missing])))
    if not period and stamps.has_times and name == "day":
        name = "week"  # Sales at different times of day are not a daily series.
    # Weekly totals and daily ones can be summed by week, but no longer ones.
    are_mixed = are_totals and bool(calendars.find_longer_periods(distinct, 4).any())
    name = "week" if are_mixed else name
    if not len(distinct):
        return Periods(np.full(len(days), -1), name, Calendar(np.empty(0)))
    firsts, calendar = calendars.calendar_of_days(distinct, name)
    keys = firsts[np.searchsorted(distinct, numbers).clip(max=len(distinct) - 1)]
    from_monday = name == "week" and len(calendar.times) < len(distinct)
    return Periods(
        _renumber(keys, is_missing), name, calendar, from_monday, days=numbers, are_mixed=are_mixed
    )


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
