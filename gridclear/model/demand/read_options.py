"""The options with which a user says how to read a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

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


DEFAULT_OPTIONS = ReadOptions()


def check_not_url(source: object) -> None:
    """Raise if a table's source is a URL, which would otherwise be reported as a missing file."""
    if isinstance(source, str) and re.match(r"\w{2,}://", source):
        raise InputError(
            f"{source} is a URL, and tables are read only from files. Download it first."
        )
