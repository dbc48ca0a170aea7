"""The options with which a user says how to read a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from gridclear import limits
from gridclear.errors import InputError

Headings = str | list[str] | None  # The heading of a role, its alternatives, or None for no column.


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `Demand.read`, which documents them.

    They are also flags of the command line and keys of a spec, where `product` may be a list.
    """

    fit: str | None = None
    columns: Mapping[str, Headings] | None = None
    product: object = None
    scale: float | None = None
    skip_bad_rows: bool = False
    encoding: str | None = None
    decimal: str | None = None
    period: str | None = None
    shrink: bool = True
    date_order: str | None = None


@dataclass(frozen=True)
class PlanOptions(ReadOptions):
    """The options of a history that is read for a plan, with the number of periods ahead."""

    horizon: int = 1


DEFAULT_OPTIONS = ReadOptions()


def count_of_periods(value: Any, options: ReadOptions, name: str) -> int:
    """Return the periods of a horizon or a backtest, or raise if the options do not suit it."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value <= limits.HORIZON and value % 1 == 0):
        raise InputError(
            f"The {name} of {value!r:.40} periods is out of range. Give a whole number from 1 to "
            f"{limits.HORIZON:,}."
        )
    if options.scale is not None:
        raise InputError(f"A {name} counts the periods itself. Leave out --scale (scale=).")
    if options.fit not in (None, "seasonal"):
        raise InputError(
            f"A {name} needs the seasonal fit, not {options.fit}. Leave out --fit (fit=)."
        )
    return int(value)


def check_not_url(source: object) -> None:
    """Raise if a table's source is a URL, which would otherwise be reported as a missing file."""
    if isinstance(source, str) and re.match(r"\w{2,}://", source):
        raise InputError(
            f"{source} is a URL, and tables are read only from files. Download it first."
        )
