"""Parses the text that names a curve: `linear`, `normal:mean=50,sd=10`, or a table's path."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice, product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gridclear import limits
from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.model.checks import format_value
from gridclear.model.coordinates import expand_axis
from gridclear.model.demand.curve import Demand, make_demand
from gridclear.model.demand.read_options import check_not_url
from gridclear.model.demand.tabulation import DISTRIBUTIONS, tabulate_named_distribution

DemandLike = Demand | str | os.PathLike[str]

_LARGEST_UNSIZED_STOCK = 10  # More stock than this cannot be meant for a market of one customer.
_PARAMETERS: dict[str, tuple[str, ...]] = {"linear": ("a", "b"), "exponential": ("a", "b")} | {
    name: (*required, "market_size", "tolerance") for name, required in DISTRIBUTIONS.items()
}


def is_table_source(demand: DemandLike) -> bool:
    """Return whether this is a table to read, rather than a curve or the formula of one."""
    if isinstance(demand, str):
        return _family(demand) not in _PARAMETERS
    return not isinstance(demand, Demand)


def as_demand(demand: DemandLike) -> Demand:
    """Return the one curve that a Demand, a formula or the path of a table stands for."""
    if isinstance(demand, Demand):
        return demand
    if has_range(demand):
        raise InputError(
            f"{demand} stands for several curves, and one is needed here. Drop the range."
        )
    if is_table_source(demand):
        return Demand.read(table_path(demand, Path()))
    return _parse_curve(_family(str(demand)), str(demand).partition(":")[2])


def table_path(demand: object, folder: Path) -> object:
    """Return the path of a table, starting at `folder` if it is relative.

    A DataFrame, or `-` for standard input, is returned as it is. A bare word that names no file is
    reported as a misspelt family of curves.
    """
    if hasattr(demand, "columns") or (isinstance(demand, str) and demand == "-"):
        return demand
    if not isinstance(demand, str | os.PathLike):
        raise InputError(
            f"demand is {demand!r:.80}. Give a Demand, a name such as 'linear', or a table's "
            "path. For a function, use Demand.from_function."
        )
    check_not_url(demand)
    # Path.expanduser would raise for a file called ~name.csv.
    path = folder / os.path.expanduser(demand)  # noqa: PTH111
    if isinstance(demand, str) and not set(_family(demand)) & set("./\\") and not path.is_file():
        error = unknown_name_error("demand curve", _family(demand), _PARAMETERS)
        raise InputError(f"{error} Or give the path of a price/quantity table.")
    return path


def has_range(demand: object) -> bool:
    """Return whether this is a formula with a range of parameters, as in `linear:b=1:2:0.5`."""
    return isinstance(demand, str) and not is_table_source(demand) and demand.count(":") > 1


def expand_ranges(text: str) -> Iterator[str]:
    """Yield the formula of each curve that a text with ranges stands for, or else the text."""
    if not has_range(text):
        yield text
        return
    family, _, arguments = text.partition(":")
    choices = []
    for argument in filter(str.strip, arguments.split(",")):
        key, _, value = (part.strip() for part in argument.partition("="))
        values: Iterable[str] = [value]
        if ":" in value:
            values = map(format_value, expand_axis(f"{key} of demand", value))
        choices.append([f"{key}={value}" for value in islice(values, limits.CURVES + 1)])
    for chosen in product(*choices):
        yield f"{family.strip()}:{','.join(chosen)}"


def warn_if_unsized(
    texts: Iterable[str], capacity: ArrayLike, *, sets_prices: bool = False
) -> None:
    """Warn if a formula leaves the market at its default of one customer, yet the stock is large.

    Unless the command `sets_prices`, a bare `linear` or `exponential` is not checked. Nobody would
    buy from those at realistic prices, which has its own warning.
    """
    for text in (t for t in texts if not is_table_source(t) and (sets_prices or ":" in t)):
        size = "market_size" if _family(text) in DISTRIBUTIONS else "a"
        if not re.search(rf"[:,]\s*{size}\s*=", text.lower()):
            if _LARGEST_UNSIZED_STOCK < (least := np.min(capacity, initial=np.inf)) < np.inf:
                warn(
                    f"The capacity is {format_value(least)}, but {text} demand is a market of one "
                    f"customer. Give its size as {size}=, or your own curve with --demand."
                )
            return


def _family(text: str) -> str:
    """Return the part of a formula before its parameters, in lower case."""
    return text.partition(":")[0].strip().lower()


def _parse_curve(name: str, arguments: str) -> Demand:
    """Return the curve of the family `name`, with parameters written like `a=2,b=0.5`."""
    values: dict[str, float] = {}
    for argument in filter(str.strip, arguments.split(",")):
        key, has_value, text = (part.strip() for part in argument.lower().partition("="))
        if has_value and key not in _PARAMETERS[name]:
            raise unknown_name_error(f"parameter of {name} demand", key, _PARAMETERS[name])
        if key in values:
            raise InputError(f"{name} demand gives {key} twice. Keep one.")
        try:
            values[key] = float(text)
        except ValueError:
            raise InputError(
                f"Cannot read {argument!r} in {name} demand. Write it like "
                f"{name}:{_PARAMETERS[name][0]}=2.5,{_PARAMETERS[name][1]}=0.5."
            ) from None
    if name in DISTRIBUTIONS:
        return make_demand(tabulate_named_distribution(name, **values))
    return Demand.linear(**values) if name == "linear" else Demand.exponential(**values)
