"""Numbers as people write them: 1,234.50, 1.234,50 €, 12 %. An ambiguous one is never guessed."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Self

import numpy as np

from gridclear.core.checks import Floats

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
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，％－", "0123456789.,%-")
_NO_LIMIT = {"inf", "+inf", "infinity", "infinite", "∞", "unlimited", "no limit"}


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _grammar(mark: str) -> re.Pattern[str]:
    separator = rf"(?P<separator>[{_other(mark)}'’\s])"
    grouped = rf"[1-9]\d{{0,2}}{separator}(?:\d{{3}}(?P=separator))*\d{{3}}"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if mark == "." else ""
    return re.compile(rf"(?=.*\d)(?P<whole>{grouped}|{lakhs}\d*)(?:[{mark}](?P<fraction>\d*))?")


def _evidence(mark: str) -> re.Pattern[str]:
    """Finds a number that reads only with this decimal mark."""
    m, o = f"[{mark}]", f"[{_other(mark)}]"
    return re.compile(
        rf"{m}\d\d?(?![\d.,])|{m}\d{{4}}|(?<![\w.,])0?{m}\d|\d{{4}}{m}\d|{m}\d+[eE]"
        rf"|\d[{_other(mark)}'’ \xa0\u202f]\d{{3}}{m}|{o}\d{{2,3}}{o}\d{{3}}"
    )


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
_EVIDENCE = {mark: _evidence(mark) for mark in MARKS}
_BARE = {mark: re.compile(rf"[0-9eE+\-\n{mark}]*") for mark in MARKS}


class ExactNumber(str):
    """The text of a spreadsheet's numeric cell, with its value, which needs no parsing."""

    value: float

    def __new__(cls, text: str, value: float) -> Self:
        number = super().__new__(cls, text)
        number.value = float(value)
        return number


def exact_number(value: float, number_format: str) -> ExactNumber:
    """A spreadsheet's number, as text that keeps the zeros of an identifier and a percent sign."""
    shown = repr(value).removesuffix(".0")
    if re.fullmatch("0+", number_format):  # such as 007
        shown = shown.zfill(len(number_format))
    elif "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
        shown = f"{value * 100:.15g}%"
    return ExactNumber(shown, value)


def evident_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some of these cells prove."""
    has_exact = ExactNumber in set(map(type, cells))
    text = "\n".join([cell for cell in cells if type(cell) is str] if has_exact else cells)
    return {mark for mark in MARKS if mark in text and _EVIDENCE[mark].search(text)}


def looks_numeric(cell: str) -> bool:
    return isinstance(cell, ExactNumber) or _DECORATED.fullmatch(cell.strip()) is not None


def parse_column(
    cells: Sequence[str], mark: str | None, *, only_mark: bool, in_percent: bool, is_share: bool
) -> tuple[Floats, dict[int, str]]:
    """The values, NaN where a cell is empty or faulty, and each faulty cell's fault.

    `mark` settles cells such as 1,234; with `only_mark`, every cell must agree with it.
    `in_percent` says that bare numbers are percentages. Only a share may have a percent sign.
    """
    if not in_percent and (values := _parse_bare(cells, mark)) is not None:
        return values, {}
    marks = (mark,) if mark and only_mark else MARKS
    known: dict[str, float] = {}
    values, faults = np.full(len(cells), np.nan), {}
    for i, cell in enumerate(cells):
        if isinstance(cell, ExactNumber) and (is_share or "%" not in cell):
            values[i] = cell.value / 100 if in_percent and "%" not in cell else cell.value
            continue
        try:
            if cell not in known:
                known[cell] = _parse(
                    cell.strip().translate(_FULL_WIDTH), marks, mark, in_percent, is_share
                )
            values[i] = known[cell]
        except ValueError as fault:
            faults[i] = str(fault)
    return values, faults


def _parse_bare(cells: Sequence[str], mark: str | None) -> Floats | None:
    """The quick way, for a column of nothing but plain numbers and empty cells."""
    text = "\n".join(cells)
    is_bare = _BARE[mark or "."].fullmatch(text) and (mark or "." not in text)
    if is_bare and ExactNumber not in set(map(type, cells)):
        with suppress(ValueError):
            plain = text.replace(",", ".").split("\n") if mark == "," else cells
            if len(plain) == len(cells):
                return np.array([cell or "nan" for cell in plain] if "" in plain else plain, float)
    return None


def _parse(
    text: str, marks: Sequence[str], usual_mark: str | None, in_percent: bool, is_share: bool
) -> float:
    if not text:
        return math.nan
    if text.lower() in _NO_LIMIT:
        return math.inf
    found = _DECORATED.fullmatch(text)
    readings = {}
    for mark in marks:
        if found and (parts := _GRAMMARS[mark].fullmatch(found["digits"])):
            whole = re.sub(r"\D", "", parts["whole"])
            readings[mark] = Decimal(f"0{whole}.{parts['fraction'] or 0}{found['exponent'] or ''}")
    if found is None or not readings or (found["sign"] and found["late_sign"]):
        raise ValueError(f"{text!r:.40} is not a number; write one like 12.5")
    if found["percent"] and not is_share:
        raise ValueError(f"{text!r} is a percentage, and this column needs an amount")

    value = readings.get(usual_mark or "", next(iter(readings.values())))
    if usual_mark is None and len(set(readings.values())) > 1:
        either = " or ".join(f"{reading.normalize():f}" for reading in readings.values())
        raise ValueError(f"{text!r} could be {either}; give --decimal . or --decimal ,")
    if found["percent"] or in_percent:
        value = value.scaleb(-2)
    return float(-value if {found["sign"], found["late_sign"]} & {"-", "−"} else value)
