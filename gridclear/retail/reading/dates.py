"""Dates as people and programs write them. One that reads two ways gives both readings.

A date is taken as it is written: its time of day and its time zone never move it to another day.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridclear.model.checks import Integers
from gridclear.retail.reading.packed_text import factorize_text, up_to

Days = NDArray[np.datetime64]

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_HOUR = re.compile(r"(?:T|[\s,_-]+(?:at )?)\d{1,2}:$")
_MINUTES = re.compile(r":\d\d(?::\d\d)?")
_TIME_WITHOUT_COLON = re.compile(
    r"(?<=\d)T\d{4,6}.*|(?<=^\d{8})\d{4}(\d\d)?$|\s+\d{1,2} ?[ap]m$|(?<=\d)Z$", re.IGNORECASE
)
_RANGE = re.compile(r"\s+(?:-|to)\s+|\s*[–—]\s*")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(MONTHS)})", re.IGNORECASE)
_SAMPLE = 1000
# A number in one of these ranges is a date. Each has its units in a day, and its day at 1970-01-01.
_COUNTS = {
    (2e4, 8e4): (1, 25569),  # Spreadsheets count days.
    (5e8, 4e9): (86400, 0),  # Unix counts seconds.
    (5e11, 4e12): (86_400_000, 0),  # JavaScript counts milliseconds.
}


class Timestamps(NamedTuple):
    """A column of dates, without the minutes and seconds that make nearly every cell different."""

    hours: Integers  # Rows that have the same number here are in the same hour of the same day.
    days: list[str]  # the text of each hour's day
    has_times: bool  # The time of day varies, as that of orders does.


def split_timestamps(cells: Sequence[str]) -> Timestamps:
    """Return a column's different days and hours, so that each is parsed only once."""
    sample = [cell for cell in cells[:: len(cells) // _SAMPLE + 1] if cell.strip()]
    for (low, high), (per_day, epoch) in _COUNTS.items():
        if sample and all(re.fullmatch(r"[\d.]+", x) and low < _number(x) < high for x in sample):
            days = np.array(list(map(_number, cells))) / per_day - epoch
            times = pd.Series(pd.to_datetime(days, unit="D", errors="coerce").round("s"))
            return split_timestamps(times.astype(str).fillna("").replace("NaT", "").tolist())
    minutes = {found[0] for cell in sample if (found := _MINUTES.search(cell))}
    numbers, distinct = factorize_text(up_to(cells, ":") if minutes else cells)
    days = [_TIME_WITHOUT_COLON.sub("", _HOUR.sub("", text.strip())) for text in distinct]
    times = {
        text.strip().removeprefix(day) for text, day in zip(distinct, days, strict=True) if day
    }
    starts = {day: _start_of_range(day) for day in set(days)}
    days = [starts[day] for day in days]
    # Daylight saving can give regular totals two different hours.
    return Timestamps(numbers, days, len(minutes) > 1 or len(times) > 2)


def _start_of_range(text: str) -> str:
    """Return the first date of a range such as "2 - 8 Mar 2026", or any other text as it is."""
    first, *rest = _RANGE.split(text)
    if len(rest) != 1 or not (re.search(r"\d", first) and re.search(r"\d", last := rest[0])):
        return text
    if _read_day(first, "dmy") or _read_day(first, "mdy"):
        return first
    own, other = (_MONTH.findall(part) for part in (first, last))
    days = [re.findall(r"(?<!\d)\d\d?(?!\d)", part) for part in (first, last)]
    if not (own or other) or len(days[0]) != 1 or len(days[1]) != 1:
        return text
    month, end = (MONTHS.index(names[0].lower()) for names in (own or other, other or own))
    month -= not own and int(days[0][0]) > int(days[1][0])
    years = [str(int(year) - (not 0 <= month <= end)) for year in re.findall(r"\d{4}", last)]
    return " ".join([days[0][0], MONTHS[month].title(), *years])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def read_days(texts: Sequence[str], order: str | None = None) -> dict[str, Days]:
    """Return the days under each of the `ORDERS` that reads the most texts, with NaT for the rest.

    Orders that give the same days are listed once, so several entries mean that the texts are
    ambiguous. Few people write a short year first, so that order counts only if it reads more,
    or if the others scatter the days over a far longer time.
    """
    numbers, distinct = pd.factorize(np.array(texts, object))
    readings: dict[str, Days] = {}
    most = -1
    for each in [order] if order else ORDERS:
        days = np.array([_read_day(text, each) for text in distinct], "datetime64[D]")[numbers]
        n_read = int(np.count_nonzero(~np.isnat(days)))
        if n_read > most:
            readings, most = {each: days}, n_read
        elif n_read == most > 0 and all(
            _is_rival(each, days, other) for other in readings.values()
        ):
            readings[each] = days
    return readings


def _is_rival(order: str, days: Days, other: Days) -> bool:
    """Return whether a reading in this order is a plausible alternative to another."""
    own_span, other_span = (np.ptp(d[~np.isnat(d)].astype(int)) for d in (days, other))
    return days.tobytes() != other.tobytes() and (order != "ymd" or bool(3 * own_span < other_span))


def _read_day(text: str, order: str) -> date | None:
    """Return the day that a text names, or None. `order` settles only what the text leaves open."""
    numbers = re.findall(r"\d+", text)
    months = [word[:3] for word in re.findall(r"[a-z]+", text.lower()) if word[:3] in MONTHS]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if months and len(numbers) == 2:
        numbers.insert(1, str(MONTHS.index(months[-1]) + 1))
        order = "ymd" if order == "ymd" else "dmy"
    if len(numbers) != 3 or re.search(r"\dW\d|-W\d", text):  # 2024-W05-1 is no day in May.
        return None
    if len(numbers[0]) == 4:
        order = "ymd"
    elif len(numbers[2]) == 4 and order == "ymd":
        return None
    year, month, day = (int(numbers[order.index(part)][:5]) for part in "ymd")
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    with suppress(ValueError):
        return date(year, month, day) if 1900 <= year < 2200 else None
    return None
