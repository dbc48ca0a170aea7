"""Where periods lie in time: their order across a new year, their lengths, and lone dates."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.model.checks import Floats, Integers
from gridclear.retail.reading.dates import Days

_PER_YEAR = {"week": 52.18, "month": 12, "quarter": 4}
_FAR = 8  # A gap of this many periods can set a date apart.
_SURE = 20  # Where this many sales were due, none at all are no accident.


class Calendar(NamedTuple):
    """The periods of a history, with an entry of each array for each one."""

    times: Floats  # counted in periods, so that one with no rows leaves a gap
    starts: Days | None = None
    step: np.timedelta64 | None = None  # from one start to the next
    lengths: Floats | None = None  # as shares of their mean, if they differ
    ends: tuple[float, float] = (1.0, 1.0)  # the shares of the first and last that rows cover

    @property
    def coverage(self) -> Floats:
        """The share of each period that the rows cover."""
        shares = np.ones(len(self.times))
        shares[[0, -1]] = self.ends
        return shares

    def start_after(self, n_periods: int) -> date | None:
        """Return the first day of the period that has so many between it and the history."""
        if self.starts is None or self.step is None:
            return None
        unit = np.datetime_data(self.step.dtype)[0]
        start = self.starts[-1].astype(f"datetime64[{unit}]") + (n_periods + 1) * self.step
        return start.astype("datetime64[D]").item()


def calendar_of_totals(days: Integers, name: str, are_ends: bool) -> Calendar:
    """Return the calendar of totals for periods of several days, from their ascending dates."""
    gaps, dates = np.diff(days), days.astype("datetime64[D]")
    usual = 7 if name == "week" else int(np.sort(gaps)[(len(gaps) - 1) // 2])
    times = np.append(0, np.maximum(np.round(gaps / usual), 1).cumsum())
    if name == "month" and (gaps % 7).any():  # Calendar months count alike.
        months = dates.astype("datetime64[M]").astype("datetime64[D]")
        return Calendar(times, months, np.timedelta64(1, "M"))
    # A much longer gap is a missing period. Fiscal months repeat each quarter, as 4-5-4 weeks do.
    lengths = np.where((gaps < 1.75 * usual) & (name != "week"), gaps, usual)[:: 1 - 2 * are_ends]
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
    starts, nexts = (each.astype("datetime64[D]") for each in (periods, periods + step))
    covered = (
        np.array([nexts[0] - dates[0], dates[-1] + 1 - starts[-1]]) / (nexts - starts)[[0, -1]]
    )
    # Sales that are sparse, or that stop for the weekend, leave days out of any period.
    is_cut = (
        covered
        < np.median(np.unique(firsts, return_counts=True)[1] / (nexts - starts).astype(int)) - 0.15
    )
    ends = np.where(is_cut, covered, 1.0).tolist()
    return firsts.astype(np.int64), Calendar(
        (periods - periods[0]) / step, starts, step, None, ends
    )


def times_of_labels(labels: list[str], unit: str, steps: Integers) -> Floats:
    """Return the place in time of ascending labels, such as week numbers with or without a year.

    `steps` has two rows: the labels of each two rows that follow one another in a series.
    """
    found = [re.findall(r"\d{4}(?=\d\d\b)|\d+", label) for label in labels]
    found = [sorted(numbers, key=lambda n: len(n) != 4) for numbers in found]
    sizes, per_year = {len(numbers) for numbers in found}, _PER_YEAR.get(unit, 0)
    times = np.arange(len(labels), dtype=float)
    if sizes == {1}:
        times = np.array(found, float)[:, 0]
        if times.min() <= 2 and per_year - 1.2 <= times.max() <= np.ceil(per_year) and per_year > 4:
            cycle = max(times.max(), int(per_year))
            times += cycle * (times < times[_first_of_cycle(times, cycle, steps)])
    elif sizes == {2} and per_year and all(len(numbers[0]) == 4 for numbers in found):
        pairs = [(int(year), int(n)) for year, n in found]
        known = set(pairs) if unit == "week" else set()
        times = np.array([per_year * _year_of_week(*pair, known) + pair[1] for pair in pairs])
    is_usable = len(set(times)) == len(labels) or sizes == {2}
    return times if is_usable else np.arange(len(labels), dtype=float)


def _first_of_cycle(numbers: Floats, cycle: float, steps: Integers) -> int:
    """Return which of the ascending numbers of weeks or months came first."""
    gaps = (numbers - np.roll(numbers, 1)) % cycle
    moves = np.diff(numbers[steps], axis=0)[0] % cycle
    is_forward = (moves < cycle / 2)[moves > 0]
    if gaps.max() > cycle / 2 or not len(is_forward) or 0.2 < is_forward.mean() < 0.8:
        return int(gaps.argmax()) if gaps.max() > cycle / 2 else 0
    # The rows are in order, so the start is the number that they step onto or over least often.
    before, after = steps if is_forward.mean() > 0.5 else steps[::-1]
    entered, left = (np.bincount(each, minlength=len(numbers)) for each in (before, after))
    passes = np.append(0, np.cumsum(entered - left)[:-1])
    return 0 if passes.min() == 0 else int(np.lexsort((-gaps, passes))[0])


def _year_of_week(year: int, week: int, known: set[tuple[int, int]]) -> int:
    """Return the year that a week belongs to, where a calendar year stands beside an ISO week."""
    has_53 = 0 < year < 9999 and date(year, 12, 28).isocalendar().week == 53
    is_last_years = (week == 53 and not has_53) or (year, week - 1) not in known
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
        main["sales"] * distance >= _SURE * span
    )
    is_few = (runs["periods"] <= 2) & (
        runs["rows"] <= np.maximum(runs["periods"], main["rows"] / 100)
    )
    return cells.assign(distance=run.map(distance))[run.map(is_steady & is_few)]
