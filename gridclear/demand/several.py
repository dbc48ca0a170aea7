"""One curve, or several on an axis with text labels; and what a result records of them."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.demand.curve import Demand, count_knots, curve_json, curve_tolerance
from gridclear.demand.text import DemandLike, as_demand, has_range, names_a_file, spelt_out
from gridclear.errors import InputError

Demands = Demand | Mapping[str, Demand]
DemandsLike = DemandLike | Mapping[Any, DemandLike] | list[Any] | tuple[DemandLike, ...]

DEMAND_ATTRIBUTES = ("demand", "demand_tolerance", "demand_curve", "demand_curves")
_NAMED_IN_FULL = 3


def as_demands(
    demand: DemandsLike, fit: str | None = None, folder: Path = Path(), **reading: Any
) -> Demands:
    """One curve, or curves by label from a list, a mapping or a range in a parameter."""
    if not _is_several(demand):
        return as_demand(demand, fit, folder, **reading)  # type: ignore[arg-type]
    sources: dict[str, DemandLike] = {}
    for label, source in _labelled(demand):
        if not label.strip() or not label.isprintable():
            raise InputError(f"A demand curve has the label {label!r}. Give it one line of text.")
        if label in sources:
            raise InputError(
                f"Two demand curves have the label {label!r}. Keep one, or name each in a mapping."
            )
        sources[label] = source
        if len(sources) > limits.CURVES:
            raise InputError(
                f"demand has more curves than the limit of {limits.CURVES:,}. Use fewer."
            )
    if not sources:
        raise InputError("demand is empty. Give at least one curve.")
    if fit is not None and not any(map(names_a_file, sources.values())):
        raise InputError("A fit applies only to a table's file, and demand has none. Drop the fit.")

    curves, n_knots = {}, 0
    for label, source in sources.items():
        curves[label] = as_demand(source, fit if names_a_file(source) else None, folder, **reading)
        if (n_knots := n_knots + count_knots(curves[label])) > limits.KNOTS_OF_ALL_CURVES:
            raise InputError(
                f"The curves have more knots than the limit of {limits.KNOTS_OF_ALL_CURVES:,} in "
                "all. Use fewer curves, or a larger tolerance, such as tolerance=1e-4."
            )
    return curves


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


def _labelled(demand: Any) -> Iterator[tuple[str, DemandLike]]:
    if hasattr(demand, "items"):  # a mapping, or a Series
        yield from ((str(label), source) for label, source in demand.items())
        return
    for source in [demand] if isinstance(demand, str) else getattr(demand, "values", demand):
        if isinstance(source, str):
            yield from ((text, text) for text in spelt_out(str(source)))
        else:
            yield os.fspath(source) if isinstance(source, os.PathLike) else str(source), source


def labels_of(demand: Mapping[str, Demand]) -> NDArray[np.object_]:
    labels = np.array(list(demand), object)
    labels.flags.writeable = False
    return labels


def curves_at(demand: Demands, axes: Mapping[str, Any]) -> list[Demand]:
    """The curve of each label on these axes, or the only curve."""
    return [demand] if isinstance(demand, Demand) else [demand[label] for label in axes["demand"]]


def narrowed(demand: Demands, axes: Mapping[str, Any]) -> Demands:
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
