"""Demand curves named in text: `linear`, `normal:mean=50,sd=10`, or the path of a table."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear import limits
from gridclear.core.axes import expand_axis
from gridclear.core.checks import format_value, positive_parameter
from gridclear.demand.curve import Demand
from gridclear.errors import InputError, unknown_name_error, warn

DemandLike = Demand | str | os.PathLike[str]

_REAL_STOCK = 10
_DISTRIBUTIONS = {
    "normal": ("mean", "sd"),
    "logistic": ("mean", "scale"),
    "lognormal": ("median", "sigma"),
}
_PARAMETERS: dict[str, tuple[str, ...]] = {"linear": ("a", "b"), "exponential": ("a", "b")} | {
    name: (*required, "market_size", "tolerance") for name, required in _DISTRIBUTIONS.items()
}


def is_table_source(demand: DemandLike) -> bool:
    if isinstance(demand, str):
        return _family(demand) not in _PARAMETERS
    return not isinstance(demand, Demand)


def as_demand(demand: DemandLike) -> Demand:
    """One curve, from itself or its name."""
    if isinstance(demand, Demand):
        return demand
    if has_range(demand):
        raise InputError(
            f"{demand} stands for several curves, and one is needed here. Drop the range."
        )
    if is_table_source(demand):
        return Demand.read(table_path(demand, Path()))
    return _named(_family(str(demand)), str(demand).partition(":")[2])


def table_path(demand: Any, folder: Path) -> Any:
    """Where a table is. A relative path starts at `folder`, and a DataFrame is its own source."""
    if hasattr(demand, "columns") or (isinstance(demand, str) and demand == "-"):
        return demand
    if not isinstance(demand, str | os.PathLike):
        raise InputError(
            f"demand is {demand!r:.80}. Give a Demand, a name such as 'linear', or a table's "
            "path. For a function, use Demand.from_function."
        )
    path = folder / os.path.expanduser(demand)  # noqa: PTH111 - Path's fails on ~name.csv
    if isinstance(demand, str) and not set(_family(demand)) & set("./\\") and not path.is_file():
        error = unknown_name_error("demand curve", _family(demand), _PARAMETERS)
        raise InputError(f"{error} Or give the path of a price/quantity table.")
    return path


def has_range(demand: object) -> bool:
    return isinstance(demand, str) and not is_table_source(demand) and demand.count(":") > 1


def expand_ranges(text: str) -> Iterator[str]:
    """The text of each curve that ranges in the parameters stand for, or else the text itself."""
    if not has_range(text):
        yield text
        return
    family, _, arguments = text.partition(":")
    choices = []
    for argument in filter(str.strip, arguments.split(",")):
        key, _, value = (part.strip() for part in argument.partition("="))
        values = (
            map(format_value, expand_axis(f"{key} of demand", value)) if ":" in value else [value]
        )
        choices.append([f"{key}={value}" for value in islice(values, limits.CURVES + 1)])
    for chosen in product(*choices):
        yield f"{family.strip()}:{','.join(chosen)}"


def warn_if_unsized(
    texts: Iterable[str], capacity: ArrayLike, *, sets_prices: bool = False
) -> None:
    """A curve that is named without its size has one customer, which no real stock is meant for.

    At given prices the bare textbook curves are let be: nobody would buy at real ones.
    """
    for text in (t for t in texts if not is_table_source(t) and (sets_prices or ":" in t)):
        size = "market_size" if _family(text) in _DISTRIBUTIONS else "a"
        if not re.search(rf"[:,]\s*{size}\s*=", text.lower()):
            if _REAL_STOCK < (least := np.min(capacity, initial=np.inf)) < np.inf:
                warn(
                    f"The capacity is {format_value(least)}, but {text} demand is a market of one "
                    f"customer. Give its size as {size}=, or your own curve with --demand."
                )
            return


def _family(text: str) -> str:
    return text.partition(":")[0].strip().lower()


def _named(name: str, arguments: str) -> Demand:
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
    if name in _DISTRIBUTIONS:
        return curve_of_distribution(name, values)
    return Demand.linear(**values) if name == "linear" else Demand.exponential(**values)


def curve_of_distribution(name: str, values: dict[str, float]) -> Demand:
    from scipy import stats

    centre_key, spread_key = _DISTRIBUTIONS[name]
    if centre_key not in values or spread_key not in values:
        raise InputError(
            f"{name} demand lacks a parameter. Write {name}:{centre_key}=…,{spread_key}=…."
        )
    centre, spread = values.pop(centre_key), positive_parameter(spread_key, values.pop(spread_key))
    if name == "lognormal":
        distribution = stats.lognorm(spread, scale=positive_parameter(centre_key, centre))
    else:
        distribution = (stats.norm if name == "normal" else stats.logistic)(centre, spread)
    return Demand.from_distribution(distribution, **values)
