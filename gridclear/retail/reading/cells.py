"""Cells that remember their type, so that a user's own columns can be written back as they came.

A table's columns are text. A cell that is a number, a date or a truth value is a subclass of `str`
that also holds that value and its format in a spreadsheet.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gridclear.io.typed_cells import SHEET_DIGITS, TypedCell
from gridclear.retail.reading import numbers
from gridclear.retail.reading.numbers import CURRENCY, ExactNumber

_NUMBER = re.compile(
    rf"-?(?P<before>{CURRENCY} ?)?(?P<digits>\d[\d.,]*)(?P<after> ?(?:%|{CURRENCY}))?"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?|\d\d?([./])\d\d?\3\d{4}")


def typed_cell(value: object, number_format: str = "General") -> str:
    """Return a value as a spreadsheet would show it, but with every digit and with ISO dates."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return TypedCell(str(value).upper(), value, number_format)
    if isinstance(value, int | float):
        shown = repr(value).removesuffix(".0")
        if re.fullmatch("0+", number_format):  # The format pads with zeros, as in 007.
            shown = shown.zfill(len(number_format))
        elif "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*\]', "", number_format):  # These only decorate.
            shown = f"{value * 100:.15g}%"
        return ExactNumber(shown, value, number_format)
    text = str(value).removesuffix(" 00:00:00")
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    if not is_time or not _fits_a_sheet(value):
        return text
    if number_format == "General" and isinstance(value, datetime.date):
        number_format = "yyyy-mm-dd hh:mm:ss" if " " in text else "yyyy-mm-dd"
    return TypedCell(text, value, number_format)


def with_types(cells: Sequence[str], decimal: str | None) -> Sequence[str]:
    """Return a column from a text file with its numbers, percentages and dates as typed cells.

    `decimal` is the decimal mark, if the file shows it. Anything that could be read two ways stays
    text. So does a whole column of codes, which a leading zero or too many digits gives away.
    """
    distinct = list(dict.fromkeys(cells))
    if any(isinstance(cell, TypedCell) for cell in distinct):
        return cells
    if any(re.fullmatch(rf"0\d+|\d{{{SHEET_DIGITS + 1},}}", cell) for cell in distinct):
        return cells
    typed = _dates([cell for cell in distinct if _DATE.fullmatch(cell)])
    found = [match for cell in distinct if (match := _NUMBER.fullmatch(cell)) and cell not in typed]
    texts = [match[0] for match in found]
    marks = numbers.evident_marks(texts)
    mark = marks.pop() if len(marks) == 1 else decimal
    values, _ = numbers.parse_column(texts, mark, only_mark=True, in_percent=False, is_share=True)
    for match, value in zip(found, values.tolist(), strict=True):
        if value == value and len(re.sub(r"\D", "", match["digits"]).strip("0")) <= SHEET_DIGITS:
            typed[match[0]] = ExactNumber(match[0], value, _format_of(match, mark or "."))
    return [typed.get(cell, cell) for cell in cells]


def _format_of(number: re.Match[str], mark: str) -> str:
    """Return the spreadsheet format that shows a number as it was written."""
    whole, _, fraction = number["digits"].partition(mark)
    pattern = ("0" if whole.isdecimal() else "#,##0") + (
        "." + "0" * len(fraction) if fraction else ""
    )
    before, after = (f'"{text}"' if text else "" for text in number.group("before", "after"))
    return before + pattern + ("%" if "%" in after else after)


def _dates(texts: list[str]) -> dict[str, Any]:
    """Return typed cells for those of the texts that name one date beyond doubt."""
    typed = {}
    for text in texts:
        with suppress(ValueError):
            value = datetime.datetime.fromisoformat(text)
            typed[text] = TypedCell(text, value, "yyyy-mm-dd" + " hh:mm:ss"[: len(text) - 10])
    if others := [text for text in texts if text not in typed]:
        from gridclear.retail.reading.dates import (
            read_days,  # It needs pandas, which is slow to import.
        )

        days, *other_readings = read_days(others).values()
        for text, day in zip(others, () if other_readings else days.tolist(), strict=False):
            if day:
                typed[text] = TypedCell(text, day, "yyyy-mm-dd")
    return {text: cell for text, cell in typed.items() if _fits_a_sheet(cell.value)}


def _fits_a_sheet(time: Any) -> bool:
    """Return whether a spreadsheet can hold a date or time. It has no zones, and starts in 1900."""
    return not getattr(time, "tzinfo", None) and getattr(time, "year", 1900) >= 1900
