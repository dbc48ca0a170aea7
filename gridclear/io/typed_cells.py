"""Cells that keep their type on the way from a user's table to a workbook."""

from typing import Any, Self

SHEET_DIGITS = 15  # A spreadsheet keeps no more digits of a number than this.


class TypedCell(str):
    """The text of a cell, with the value and the spreadsheet format that it stands for."""

    value: Any
    number_format: str

    def __new__(cls, text: str, value: object, number_format: str) -> Self:
        cell = super().__new__(cls, text)
        cell.value, cell.number_format = value, number_format
        return cell


def has_too_many_digits(value: object) -> bool:
    """Return whether this is a whole number, such as a code, that a spreadsheet would round."""
    return isinstance(value, int) and abs(value) >= 10**SHEET_DIGITS
