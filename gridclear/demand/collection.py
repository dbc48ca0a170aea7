"""One curve, or several on an axis with text labels; and what a result records of them."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear import limits
from gridclear.demand.curve import Demand, count_knots, curve_json, curve_tolerance, fit_summary_of
from gridclear.demand.parsing import (
    DemandLike,
    as_demand,
    expand_ranges,
    has_range,
    is_table_source,
    table_path,
)
from gridclear.errors import InputError, warn

Demands = Demand | Mapping[str, Demand]
DemandsLike = DemandLike | Mapping[Any, DemandLike] | list[Any] | tuple[DemandLike, ...]

DEMAND_ATTRIBUTES = ("demand", "demand_tolerance", "demand_curve", "demand_curves", "caveats")
_NAMED_IN_FULL = 3


def as_demands(
    demand: DemandsLike,
    fit: str | None = None,
    folder: Path = Path(),
    *,
    one_product: bool = False,
    **reading: Any,
) -> Demands:
    """One curve, or curves by label: from a list, a mapping, a range, or a table of products.

    `fit` and `reading`, the options of `Demand.read`, apply to each table. With `one_product`,
    a table of several is an error.
    """
    is_several = _is_several(demand)
    labelled: Iterable[tuple[str, Any]] = _labelled(demand) if is_several else [("", demand)]
    sources = list(islice(labelled, limits.CURVES + 1))
    _check_count(len(sources))
    if not any(is_table_source(source) for _, source in sources):
        refuse_table_options(fit=fit, **reading)

    curves: dict[str, Demand] = {}
    n_knots = 0
    for label, source in sources:
        if label and isinstance(source, int | float | list):
            raise InputError(
                f"The curve {label!r} is {source!r:.40}. Give its text; in a spec, put other keys "
                "above [demand]."
            )
        found = _curves_of(source, fit, folder, one_product, **reading)
        if not is_several and isinstance(found, Demand):
            return found
        if hasattr(demand, "items") and is_several and not isinstance(found, Demand):
            raise InputError(
                f"{source} has several products, and {label!r} can label one. Choose it."
            )
        for own_label, curve in ({label: found} if isinstance(found, Demand) else found).items():
            _check_label(own_label, curves)
            curves[own_label] = curve
            n_knots += count_knots(curve)
        _check_count(len(curves))
        if n_knots > limits.KNOTS_OF_ALL_CURVES:
            raise InputError(
                f"The curves have more knots than the limit of {limits.KNOTS_OF_ALL_CURVES:,} in "
                "all. Use fewer curves, or a larger tolerance, such as tolerance=1e-4."
            )
    return curves


def refuse_table_options(**options: Any) -> None:
    for name in ("fit", "product", "scale", "columns"):
        if options.get(name):
            raise InputError(
                f"A {name} applies only to a table of demand, and none is named. Drop the {name}."
            )


def _curves_of(
    source: Any,
    fit: str | None,
    folder: Path,
    one_product: bool,
    product: Any = None,
    **reading: Any,
) -> Demands:
    if not is_table_source(source):
        return as_demand(source)
    from gridclear.estimation.demand_table import DemandTable

    table = DemandTable(table_path(source, folder), **reading)
    if isinstance(product, list) or (
        product is None and len(table.products) > 1 and not one_product
    ):
        return table.curves(fit, product)
    return table.one_curve(fit, product)


def _check_count(n_curves: int) -> None:
    if n_curves == 0:
        raise InputError("demand is empty. Give at least one curve.")
    if n_curves > limits.CURVES:
        raise InputError(f"demand has more curves than the limit of {limits.CURVES:,}. Use fewer.")


def _check_label(label: str, taken: Collection[str]) -> None:
    if not label.strip() or re.search(r"[\x00-\x1f]", label):
        raise InputError(f"A demand curve has the label {label!r}. Give it one line of text.")
    if label in taken:
        raise InputError(
            f"Two demand curves have the label {label!r}. Keep one, or name each in a mapping."
        )


def caveats_of(demand: Demand, prices: Iterable[ArrayLike], capacity: ArrayLike) -> list[str]:
    """What results at these prices must admit about the data behind a curve."""
    if (evidence := fit_summary_of(demand)) is None:
        return []
    used = np.concatenate([np.ravel(some) for some in prices])
    used = used[np.isfinite(used)]
    return evidence.caveats(
        used.min(initial=np.inf), used.max(initial=0), np.min(capacity, initial=np.inf)
    )


def warn_caveats(caveats: Mapping[str, list[str]], *, aloud: bool = True) -> dict[str, str]:
    """Warn of each labelled curve's caveats. Returns them as an attribute, if there are any."""
    notes = [
        f"For {label!r}, " * bool(label) + "; ".join(found)
        for label, found in caveats.items()
        if found
    ]
    if not notes:
        return {}
    more = [f"Likewise for {len(notes) - _NAMED_IN_FULL:,} more"] * (len(notes) > _NAMED_IN_FULL)
    text = ". ".join(note[0].upper() + note[1:] for note in notes[:_NAMED_IN_FULL] + more) + "."
    if aloud:
        warn(text)
    return {"caveats": text}


def by_label(demand: Demands) -> Mapping[str, Demand]:
    return {"": demand} if isinstance(demand, Demand) else demand


def texts_of(demand: DemandsLike) -> list[str]:
    """The curves that were given as text."""
    sources = [source for _, source in _labelled(demand)] if _is_several(demand) else [demand]
    return [source for source in sources if isinstance(source, str)]


def _is_several(demand: Any) -> bool:
    return (
        isinstance(demand, Mapping | list | tuple)
        or getattr(demand, "ndim", 0) == 1
        or has_range(demand)
    )


def _labelled(demand: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(demand, "items"):  # a mapping, or a Series
        yield from ((str(label), source) for label, source in demand.items())
        return
    for source in [demand] if isinstance(demand, str) else getattr(demand, "values", demand):
        if isinstance(source, str):
            yield from ((text, text) for text in expand_ranges(str(source)))
        else:
            yield os.fspath(source) if isinstance(source, os.PathLike) else str(source), source


def labels_of(demand: Mapping[str, Demand]) -> NDArray[np.object_]:
    labels = np.array(list(demand), object)
    labels.flags.writeable = False
    return labels


def curves_at(demand: Demands, axes: Mapping[str, Any]) -> list[Demand]:
    """The curve of each label on these axes, or the only curve."""
    return [demand] if isinstance(demand, Demand) else [demand[label] for label in axes["demand"]]


def restrict_curves(demand: Demands, axes: Mapping[str, Any]) -> Demands:
    """Without the curves that these axes do not have."""
    if isinstance(demand, Demand):
        return demand
    if "demand" not in axes:
        raise InputError(
            "The slice has lost its demand label, so its curve is not known. Select without "
            "drop=True."
        )
    if strangers := [label for label in axes["demand"] if label not in demand]:
        raise InputError(f"No curve is recorded for demand = {strangers[0]!r}. Use the Grid.")
    return {label: demand[label] for label in axes["demand"]}


def describe_demand(demand: Demands) -> str:
    if isinstance(demand, Demand):
        return str(demand)
    if len(demand) == 1:
        return str(*demand.values())
    more = ["…"] if len(demand) > _NAMED_IN_FULL else []
    return f"{len(demand):,} curves: " + "; ".join([*list(demand)[:_NAMED_IN_FULL], *more])


def demand_json(demand: Demands) -> str:
    if isinstance(demand, Demand):
        return curve_json(demand)
    return "{" + ",".join(f"{json.dumps(k)}:{curve_json(v)}" for k, v in demand.items()) + "}"


def demand_attributes(demand: Demands) -> dict[str, Any]:
    """What a result records about its curves: enough to rebuild them."""
    curves = [demand] if isinstance(demand, Demand) else demand.values()
    return {
        "demand": describe_demand(demand),
        "demand_tolerance": max(map(curve_tolerance, curves)),
        "demand_curve" if isinstance(demand, Demand) else "demand_curves": demand_json(demand),
    }


def recorded_demand(attrs: Mapping[Any, Any]) -> Demands:
    """The inverse of `demand_attributes`."""
    if "demand_curves" in attrs:
        return {
            label: Demand(record) for label, record in json.loads(attrs["demand_curves"]).items()
        }
    if "demand_curve" not in attrs:
        raise InputError(
            "This Dataset does not record a demand curve. Use the cube as open_cube or sweep "
            "returns it, or a slice of that."
        )
    return Demand(json.loads(attrs["demand_curve"]))
