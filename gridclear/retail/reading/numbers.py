"""Parsing numbers as people write them: 1,234.50, 1.234,50 €, 12 %.

A *mark* is the decimal mark, a point or a comma. A number whose value depends on an unknown mark,
such as 1,234, is an error here: the caller must find the mark, as with `evident_marks`.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from gridclear.io.typed_cells import TypedCell
from gridclear.model.checks import Floats

MARKS = (".", ",")

CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[£¤¥\u20a0-\u20bf฿￥￡円元]|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|"
    r"USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|KRW|SGD|HKD)"
)
_DECORATED = re.compile(
    rf"'?(?P<sign>[-+−]?)\s*(?P<before>{CURRENCY})?\s*(?P<late_sign>[-+−]?)"
    r"(?P<digits>[\d.,](?:[\d.,'’\s]*[\d.,])?)(?P<exponent>[eE][-+]?\d{1,3})?"
    rf"\s*(?:(?P<percent>%)|(?P<after>{CURRENCY}))?"
)
_ACCOUNTING = re.compile(rf"({CURRENCY} ?)?\((?!0+\))([^()]+)\)|([^-]+)-")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，％－", "0123456789.,%-")
_NO_LIMIT = {"inf", "+inf", "infinity", "infinite", "∞", "unlimited", "no limit"}


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _grammar(mark: str) -> re.Pattern[str]:
    """Return a pattern for digits with this decimal mark, grouped in thousands, lakhs or not."""
    separator = rf"(?P<separator>[{_other_mark(mark)}'’\s])"
    grouped = rf"[1-9]\d{{0,2}}{separator}(?:\d{{3}}(?P=separator))*\d{{3}}"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if mark == "." else ""
    return re.compile(rf"(?=.*\d)(?P<whole>{grouped}|{lakhs}\d*)(?:[{mark}](?P<fraction>\d*))?")


def _evidence(mark: str) -> re.Pattern[str]:
    """Return a pattern that finds a number which can be read only with this decimal mark."""
    m, o = f"[{mark}]", f"[{_other_mark(mark)}]"
    return re.compile(
        rf"{m}\d\d?(?![\d.,])|{m}\d{{4}}|(?<![\w.,])0?{m}\d|\d{{4}}{m}\d|{m}\d+[eE]"
        rf"|\d[{_other_mark(mark)}'’ \xa0\u202f]\d{{3}}{m}|{o}\d{{2,3}}{o}\d{{3}}"
    )


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_EVIDENCE = {mark: _evidence(mark) for mark in MARKS}
_PLAIN = {mark: re.compile(rf"[0-9eE+\-\n{mark}]*") for mark in MARKS}


class ExactNumber(TypedCell):
    """A cell whose value is a number, and so needs no parsing."""


def evident_marks(cells: Sequence[str]) -> set[str]:
    """Return each decimal mark that is the only way to read one of these cells."""
    has_exact = ExactNumber in set(map(type, cells))
    text = "\n".join([cell for cell in cells if type(cell) is str] if has_exact else cells)
    return {mark for mark in MARKS if mark in text and _EVIDENCE[mark].search(text)}


def looks_numeric(cell: str) -> bool:
    """Return whether a cell has the form of a number, with any sign, currency or percent sign."""
    return isinstance(cell, ExactNumber) or bool(_DECORATED.fullmatch(_sign_first(cell.strip())))


def _sign_first(text: str) -> str:
    """Return a negative number that an accountant wrote as (4) or 4- in the form -4."""
    found = _ACCOUNTING.fullmatch(text) if text.endswith((")", "-")) else None
    return "-" + "".join(found.groups("")).strip() if found else text


def may_be_thousands(cells: Sequence[str]) -> str | None:
    """Return a cell such as 1.200, if every point in these cells could separate thousands."""
    text = "\n".join(cell for cell in cells if type(cell) is str)
    is_doubtful = "." in text and not _EVIDENCE["."].search(text)
    return next((c for c in cells if re.search(r"\d\.\d{3}", c)), None) if is_doubtful else None


def parse_column(
    cells: Sequence[str], mark: str | None, *, only_mark: bool, in_percent: bool, is_share: bool
) -> tuple[Floats, dict[int, str]]:
    """Return the values, NaN where a cell is empty or invalid, and an error message by row.

    `mark` settles cells such as 1,234; with `only_mark`, every cell must agree with it.
    `in_percent` says that bare numbers are percentages. Only a share may have a percent sign.
    """
    if not in_percent and (values := _parse_plain(cells, mark)) is not None:
        return values, {}
    marks = (mark,) if mark and only_mark else MARKS
    parsed: dict[str, float] = {}
    values, errors = np.full(len(cells), np.nan), {}
    for i, cell in enumerate(cells):
        if isinstance(cell, ExactNumber) and (is_share or "%" not in cell):
            values[i] = cell.value / 100 if in_percent and "%" not in cell else cell.value
            continue
        try:
            if cell not in parsed:
                parsed[cell] = _parse(
                    cell.strip().translate(_FULL_WIDTH), marks, mark, in_percent, is_share
                )
            values[i] = parsed[cell]
        except ValueError as error:
            errors[i] = str(error)
    return values, errors


def parse_leniently(cells: Sequence[str], mark: str | None) -> tuple[Floats, dict[int, str]]:
    """Return `parse_column` for numbers that need not be exact, taking a point if in doubt."""
    mark = mark or ("," if evident_marks(cells) == {","} else ".")
    return parse_column(cells, mark, only_mark=False, in_percent=False, is_share=True)


def _parse_plain(cells: Sequence[str], mark: str | None) -> Floats | None:
    """Parse a column in one step if it has only plain numbers and empty cells, or return None."""
    text = "\n".join(cells)
    is_plain = _PLAIN[mark or "."].fullmatch(text) and (mark or "." not in text)
    if is_plain and ExactNumber not in set(map(type, cells)):
        with suppress(ValueError):
            plain = text.replace(",", ".").split("\n") if mark == "," else cells
            if len(plain) == len(cells):
                return np.array([cell or "nan" for cell in plain] if "" in plain else plain, float)
    return None


def _parse(
    text: str, marks: Sequence[str], usual_mark: str | None, in_percent: bool, is_share: bool
) -> float:
    """Return one cell's value, or raise a ValueError with a message for the user.

    The cell is read with each of `marks`. If the readings differ, `usual_mark` decides.
    """
    if not text:
        return math.nan
    if text.lower() in _NO_LIMIT:
        return math.inf
    match = _DECORATED.fullmatch(_sign_first(text))
    readings = {}
    for mark in marks:
        if match and (parts := _GRAMMARS[mark].fullmatch(match["digits"])):
            whole = re.sub(r"\D", "", parts["whole"])
            readings[mark] = Decimal(f"0{whole}.{parts['fraction'] or 0}{match['exponent'] or ''}")
    if match is None or not readings or (match["sign"] and match["late_sign"]):
        raise ValueError(f"{text!r:.40} is not a number; write one like 12.5")
    if match["percent"] and not is_share:
        raise ValueError(f"{text!r} is a percentage, and this column needs an amount")

    value = readings.get(usual_mark or "", next(iter(readings.values())))
    if usual_mark is None and len(set(readings.values())) > 1:
        either = " or ".join(f"{reading.normalize():f}" for reading in readings.values())
        raise ValueError(f"{text!r} could be {either}; give --decimal . or --decimal ,")
    if match["percent"] or in_percent:
        value = value.scaleb(-2)
    return float(-value if {match["sign"], match["late_sign"]} & {"-", "−"} else value)
