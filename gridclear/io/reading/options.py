"""The options with which a user says how to read a table."""

from collections.abc import Mapping
from dataclasses import dataclass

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
