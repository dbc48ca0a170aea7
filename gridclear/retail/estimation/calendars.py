"""Where periods lie in time: their order across a new year, their lengths, and lone dates."""

import re
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.model.checks import Floats, Integers
from gridclear.retail.reading.dates import MONTHS, Days
from gridclear.retail.reading.table import Mask

_PER_YEAR = {"week": 52.18, "month": 12, "quarter": 4}
_WEEKS_OF_MONTHS = 12 * 6  # the places in a year of labels such as "Mar week 2"
_MUCH_LONGER = 1.75  # Fiscal months differ in length by less than this factor.
_FAR = 8  # A gap of this many periods can set a date apart.
FEW_SALES = 5  # Where fewer sales were due, a day without any may still have been recorded.
SURE_SALES = 20  # Where this many sales were due, none at all are no accident.


class Calendar(NamedTuple):
    """The periods of a history, with an entry of each array for each one."""

    times: Floats  # counted in periods, so that one with no rows leaves a gap
    starts: Days | None = None
    step: np.timedelta64 | None = None  # from one start to the next
    lengths: Floats | None = None  # as shares of their mean, if they differ
    ends: tuple[float, float] = (1.0, 1.0)  # the shares of the first and last that the rows span
    recorded: Floats | None = None  # the share of each one that is left, without missing days

    @property
    def coverage(self) -> Floats:
        """The share of each period that the rows cover."""
        shares = np.ones(len(self.times))
        shares[[0, -1]] = self.ends
        if self.recorded is None:
            return shares
        return np.maximum(shares + self.recorded[: len(shares)] - 1, 0.01)

    def before(self, n_periods: int) -> "Calendar":
        """Return the calendar of the first periods."""
        starts = None if self.starts is None else self.starts[:n_periods]
        return self._replace(times=self.times[:n_periods], starts=starts, ends=(self.ends[0], 1.0))

    def ending_with(self, periods: Integers, days: Integers | None, units: Floats) -> "Calendar":
        """Return the calendar up to the last of these sales, with its `ends` from their days.

        Weekends may sell more, so a day counts by its share of the sales of the whole periods.
        """
        found = self.before((last := periods.max()) + 1)
        if days is None or found.starts is None or found.step is None or last < 2:
            return found
        unit = np.datetime_data(found.step.dtype)[0]
        end = (found.starts[-1].astype(f"datetime64[{unit}]") + found.step).astype("datetime64[D]")
        offsets, is_whole = days - found.starts.astype(np.int64)[periods], periods % last > 0
        usual = np.bincount(offsets, units * is_whole) / (last - 1)
        is_over = days.max() + 1 >= end.astype(np.int64)
        missing = [
            usual[: offsets[periods == periods.min()].min()].sum(),
            0.0 if is_over else usual[offsets[periods == last].max() + 1 :].sum(),
        ]
        first, final = (max(1 - x / usual.sum(), 0.01) if x >= FEW_SALES else 1.0 for x in missing)
        return found._replace(ends=(first, final))

    def start_after(self, n_periods: int) -> date | None:
        """Return the first day of the period that has so many between it and the history."""
        if self.starts is None or self.step is None:
            return None
        unit = np.datetime_data(self.step.dtype)[0]
        start = self.starts[-1].astype(f"datetime64[{unit}]") + (n_periods + 1) * self.step
        return start.astype("datetime64[D]").item()


def find_longer_periods(days: Integers, usual: float) -> Mask:
    """Return which gaps between the ascending dates of totals are longer periods than the usual.

    A long gap is otherwise a missing period. These are calendar months, or one stretch of several.
    """
    gaps = np.diff(days)
    long, found = np.flatnonzero(gaps >= _MUCH_LONGER * usual), np.zeros(len(gaps), bool)
    runs = np.split(long, np.flatnonzero(np.diff(long) > 1) + 1) if len(long) else []
    for run in runs:
        own, edges = gaps[run], days[run[0] : run[-1] + 2]
        # The last month may run on to the first week, and the first from the last.
        n = max(len(run), 2)
        is_monthly = _start_months(edges[:n]) or _start_months(edges[-n:] + 1)
        is_monthly &= own.min() >= 28 and own.max() <= 37 and bool((own % 7).any())
        is_even = np.count_nonzero(np.abs(own / np.median(own) - 1) > 0.26) <= (len(run) > 3)
        found[run] = is_monthly or (len(runs) == 1 and len(run) >= 3 and is_even)
    return found


def _start_months(days: Integers) -> bool:
    dates = days.astype("datetime64[D]")
    return bool((dates == dates.astype("datetime64[M]")).all())


def calendar_of_mixed_totals(
    days: Integers, usual: int, is_longer: Mask, are_ends: bool
) -> Calendar:
    """Return the calendar of totals whose period changes, with lengths counted in the usual one."""
    lengths = np.where(is_longer, np.diff(days), usual)
    are_ends |= _start_months(days[1:][is_longer] + 1)
    lengths = np.append(lengths[0], lengths) if are_ends else np.append(lengths, lengths[-1])
    # Each stands at its last stretch of the usual length, after which the next begins.
    starts = days + (1 if are_ends else lengths) - usual
    times = np.append(0, np.maximum(np.round(np.diff(starts) / usual), 1).cumsum())
    step = np.timedelta64(usual, "D")
    return Calendar(times, starts.astype("datetime64[D]"), step, lengths / usual)


def calendar_of_totals(days: Integers, name: str, are_ends: bool) -> Calendar:
    """Return the calendar of totals for periods of several days, from their ascending dates."""
    gaps, dates = np.diff(days), days.astype("datetime64[D]")
    usual = 7 if name == "week" else int(np.sort(gaps)[(len(gaps) - 1) // 2])
    times = np.append(0, np.maximum(np.round(gaps / usual), 1).cumsum())
    if name == "month" and (gaps % 7).any():  # Calendar months count alike.
        months = dates.astype("datetime64[M]").astype("datetime64[D]")
        return Calendar(times, months, np.timedelta64(1, "M"))
    # A much longer gap is a missing period. Fiscal months repeat each quarter, as 4-5-4 weeks do.
    lengths = np.where((gaps < _MUCH_LONGER * usual) & (name != "week"), gaps, usual)[
        :: 1 - 2 * are_ends
    ]
    repeats = len(lengths) > 3 and np.mean(lengths[3:] == lengths[:-3]) > 0.7
    lengths = np.append(lengths, lengths[-3] if repeats else usual)[:: 1 - 2 * are_ends]
    shares = lengths / lengths.mean() if np.ptp(lengths) > 2 else None
    step = np.timedelta64(round(lengths.mean()), "D")
    return Calendar(times, dates - are_ends * (lengths - 1), step, shares)


def calendar_of_days(days: Integers, name: str) -> tuple[Integers, Calendar]:
    """Return the first day of the period of each of these ascending days, and their calendar."""
    dates = days.astype("datetime64[D]")
    if name == "month":
        step, firsts = np.timedelta64(1, "M"), dates.astype("datetime64[M]")
    else:
        length = {"day": 1, "week": 7}.get(name) or np.diff(days).min()
        # Day 0 was a Thursday, so this starts each week on a Monday.
        step, firsts = np.timedelta64(length, "D"), dates - (days + 3) % 7 * (name == "week")
    periods = np.unique(firsts)
    calendar = Calendar((periods - periods[0]) / step, periods.astype("datetime64[D]"), step)
    return firsts.astype(np.int64), calendar


def times_of_labels(labels: list[str], unit: str, steps: Integers) -> Floats:
    """Return the place in time of ascending labels, such as week numbers with or without a year.

    `steps` has two rows: the labels of each two rows that follow one another in a series.
    """
    found = [re.findall(r"\d{4}(?=\d\d\b)|\d+", label) for label in labels]
    found = [sorted(numbers, key=lambda n: len(n) != 4) for numbers in found]
    sizes, per_year = {len(numbers) for numbers in found}, _PER_YEAR.get(unit, 0)
    times = np.arange(len(labels), dtype=float)
    if all(re.fullmatch(r"[-−]?\d+", label) for label in labels):
        numbers = np.array([label.replace("−", "-") for label in labels], float)
        if numbers.min() < 0:
            return numbers
    if (in_year := _places_in_year(labels, found, unit)) is not None:
        places, cycle = in_year
        order = np.argsort(places)
        first = order[_first_of_cycle(places[order], cycle, np.argsort(order)[steps])]
        times = (places - places[first]) % cycle
        if cycle == _WEEKS_OF_MONTHS:
            times = np.unique(times, return_inverse=True)[1].astype(float)
        elif cycle > 12:
            times /= max(np.median(np.diff(np.sort(times))), 1)
    elif sizes == {1}:
        times = np.array(found, float)[:, 0]
        if times.min() <= 2 and per_year - 1.2 <= times.max() <= np.ceil(per_year) and per_year > 4:
            cycle = max(times.max(), int(per_year))
            times += cycle * (times < times[_first_of_cycle(times, cycle, steps)])
    elif sizes == {2} and per_year and all(len(numbers[0]) == 4 for numbers in found):
        pairs = [(int(year), int(n)) for year, n in found]
        known = set(pairs) if unit == "week" else set()
        pairs = [(year + 1, 1) if known and n == 54 else (year, n) for year, n in pairs]
        times = np.array([per_year * _year_of_week(*pair, known) + pair[1] for pair in pairs])
    is_usable = len(set(times)) == len(labels) or sizes == {2}
    return times if is_usable else np.arange(len(labels), dtype=float)


def _places_in_year(
    labels: list[str], numbers: list[list[str]], unit: str
) -> tuple[Floats, float] | None:
    """Return the place in the year, and its length, of labels such as "Aug" or "w/c 31 Aug"."""
    names = [re.search(rf"(?<![a-z])({'|'.join(MONTHS)})", label.lower()) for label in labels]
    months = np.array([MONTHS.index(name[0]) for name in names if name])
    if len(months) < max(len(labels), 2) or {*map(len, numbers)} not in ({0}, {1}):
        return None
    if not numbers[0]:
        return months + 1.0, 12
    days = np.array(numbers, float)[:, 0]
    if days.max() <= 6 and all(re.search(r"(?<![a-z])w(ee)?k?\W*\d", x.lower()) for x in labels):
        return 6.0 * months + days, _WEEKS_OF_MONTHS
    if days.max() > 31 or not (unit in ("week", "day") or np.ptp(days) > len(days) / 12 + 2):
        return None  # They are years, as in "Aug-25".
    return (np.datetime64("2000-01") + months).astype("datetime64[D]").astype(float) + days, 366


def _first_of_cycle(numbers: Floats, cycle: float, steps: Integers) -> int:
    """Return which of the ascending numbers of weeks or months came first."""
    gaps = (numbers - np.roll(numbers, 1)) % cycle
    moves = np.diff(numbers[steps], axis=0)[0] % cycle
    is_forward = (moves < cycle / 2)[moves > 0]
    if gaps.max() > cycle / 2 or not len(is_forward) or 0.2 < is_forward.mean() < 0.8:
        return int(gaps.argmax()) if gaps.max() > cycle / 6 else 0
    # The rows are in order, so the start is the number that they step onto or over least often.
    before, after = steps if is_forward.mean() > 0.5 else steps[::-1]
    entered, left = (np.bincount(each, minlength=len(numbers)) for each in (before, after))
    passes = np.append(0, np.cumsum(entered - left)[:-1])
    return 0 if passes.min() == 0 else int(np.lexsort((-gaps, passes))[0])


def _has_week_53(year: int) -> bool:
    return 0 < year < 9999 and date(year, 12, 28).isocalendar().week == 53


def find_split_weeks(rows: pd.DataFrame) -> Iterator[tuple[int, float, float]]:
    """Yield the year and the times of each week 53 and week 1 that are two parts of one week.

    Spreadsheets number weeks so. In ISO and fiscal years both are whole, and then they sell as
    much as other weeks at their prices. `rows` has `series`, `time`, `units` and `price`.
    """
    per_year, times = _PER_YEAR["week"], np.unique(rows["time"])
    for i in np.flatnonzero(np.isclose(np.diff(times), per_year + 1 - 53)).tolist():
        near = rows[
            (np.abs(rows["time"] - times[i]) < _FAR) & (rows["units"] > 0) & (rows["price"] > 0)
        ]
        cells = near.groupby(["series", "time"]).agg({"units": "sum", "price": "mean"})
        is_part = cells.index.isin(times[i : i + 2], level="time")
        usual = cells[~is_part].groupby("series").mean()
        cells = cells.assign(log=np.log(cells["units"]), price=cells["price"] / usual["price"])
        changes = cells - cells[~is_part].groupby("series").mean()
        log, price = changes.loc[~is_part, ["log", "price"]].to_numpy().T
        slope = min(log @ price / (price @ price + 1e-9), 0)
        parts = cells["units"][is_part & changes["log"].notna()]
        expected = (parts / np.exp(changes["log"] - slope * changes["price"])).sum()
        year = round((times[i] - 53) / per_year)
        # Where ISO has a week 53, it takes stronger evidence, since holidays sell less anyway.
        if parts.sum() < 0.6 * expected if _has_week_53(year) else parts.sum() <= 0.75 * expected:
            yield year, times[i], times[i + 1]


def _year_of_week(year: int, week: int, known: set[tuple[int, int]]) -> int:
    """Return the year that a week belongs to, where a calendar year stands beside an ISO week."""
    is_last_years = (week == 53 and not _has_week_53(year)) or (year, week - 1) not in known
    if week >= 52 and is_last_years and {(year - 1, week), (year, 1)} <= known:
        return year - 1
    is_next_years = week == 1 and {(year, 52), (year + 1, 1)} <= known and (year, 2) not in known
    return year + is_next_years


def find_lone_periods(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the cells that lie far from the rest of a product's steady sales.

    `cells` has `product`, `time`, `rows` and `sales`. The result adds the `distance` in periods.
    """
    cells = cells.sort_values(["product", "time"])
    is_new_product = cells["product"].diff() != 0
    run = (is_new_product | (cells["time"].diff() >= _FAR)).cumsum()
    runs = cells.groupby(run).agg(
        product=("product", "first"), first=("time", "min"), last=("time", "max"),
        periods=("time", "size"), rows=("rows", "sum"), sales=("sales", "sum"),
    )  # fmt: skip
    main = runs.loc[runs.groupby("product")["periods"].transform("idxmax")].set_axis(runs.index)
    span = main["last"] - main["first"] + 1
    distance = np.maximum(runs["first"] - main["last"], main["first"] - runs["last"])
    is_steady = (main["periods"] >= np.maximum(4, 0.75 * span)) & (
        main["sales"] * distance >= SURE_SALES * span
    )
    is_few = (runs["periods"] <= 2) & (
        runs["rows"] <= np.maximum(runs["periods"], main["rows"] / 100)
    )
    return cells.assign(distance=run.map(distance))[run.map(is_steady & is_few)]
