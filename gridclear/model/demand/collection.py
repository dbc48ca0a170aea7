"""Collections of demand curves, and the attributes in which a result records them.

`Demands` is either one curve, or a mapping from text labels to curves. The labels of a mapping are
the coordinates of a grid's demand axis.
"""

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
from gridclear.errors import InputError, warn
from gridclear.model.demand import parsing
from gridclear.model.demand.curve import (
    Demand,
    count_knots,
    curve_json,
    curve_tolerance,
    fit_summary_of,
    make_demand,
    make_demands,
)
from gridclear.model.demand.knots import ClosedForm
from gridclear.model.demand.parsing import DemandLike
from gridclear.model.demand.read_options import DEFAULT_OPTIONS, ReadOptions

Demands = Demand | Mapping[str, Demand]
DemandsLike = DemandLike | Mapping[Any, DemandLike] | list[Any] | tuple[DemandLike, ...]

DEMAND_ATTRIBUTES = ("demand", "demand_tolerance", "demand_curve", "demand_curves", "caveats")
_MOST_CURVES_NAMED = 3


def as_demands(
    demand: DemandsLike,
    options: ReadOptions = DEFAULT_OPTIONS,
    folder: Path = Path(),
    *,
    one_product: bool = False,
) -> Demands:
    """Return the curve or the labelled curves that a user's `demand` argument stands for.

    A list, a mapping, a formula with a range, or a table of several products gives labelled curves.
    `options` apply to every table, and relative paths start at `folder`. With `one_product`, a
    table of several products is an error unless the options choose among them.
    """
    is_collection = _is_collection(demand)
    labelled: Iterable[tuple[str, Any]] = (
        _labelled_sources(demand) if is_collection else [("", demand)]
    )
    sources = list(islice(labelled, limits.CURVES + 1))
    _check_count(len(sources))
    if not any(parsing.is_table_source(source) for _, source in sources):
        refuse_table_options(options)

    curves: dict[str, Demand] = {}
    n_knots = 0
    for label, source in sources:
        if label and isinstance(source, int | float | list):
            raise InputError(
                f"The curve {label!r} is {source!r:.40}. Give its text; in a spec, put other keys "
                "above [demand]."
            )
        found = _read_curves(source, options, folder, one_product)
        if not is_collection and isinstance(found, Demand):
            return found
        if hasattr(demand, "items") and is_collection and not isinstance(found, Demand):
            raise InputError(
                f"{source} has several products, and {label!r} can label one. Choose it."
            )
        for own_label, curve in by_label(found, label).items():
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


def refuse_table_options(options: ReadOptions) -> None:
    """Raise if an option that needs a table is set. The caller has found that there is none."""
    for name in ("fit", "product", "scale", "columns", "period"):
        if getattr(options, name):
            raise InputError(
                f"A {name} applies only to a table of demand, and none is named. Drop the {name}."
            )


def _read_curves(source: Any, options: ReadOptions, folder: Path, one_product: bool) -> Demands:
    """Return the curve that one source stands for, or a curve for each product of a table."""
    if not parsing.is_table_source(source):
        return parsing.as_demand(source)
    from gridclear.model.demand import readers

    table = readers.DemandTable(parsing.table_path(source, folder), options)
    if isinstance(options.product, list):
        return make_demands(table.estimate_products(options.product))
    if options.product is None and len(table.products) > 1 and not one_product:
        return make_demands(table.estimate_products())
    return make_demand(*table.estimate_one())


def _check_count(n_curves: int) -> None:
    """Raise if there are no curves, or more than the limit."""
    if n_curves == 0:
        raise InputError("demand is empty. Give at least one curve.")
    if n_curves > limits.CURVES:
        raise InputError(f"demand has more curves than the limit of {limits.CURVES:,}. Use fewer.")


def _check_label(label: str, taken: Collection[str]) -> None:
    """Raise unless the label is one line of text that no other curve has."""
    if not label.strip() or re.search(r"[\x00-\x1f]", label):
        raise InputError(f"A demand curve has the label {label!r}. Give it one line of text.")
    if label in taken:
        raise InputError(
            f"Two demand curves have the label {label!r}. Keep one, or name each in a mapping."
        )


def caveats_of(
    demand: Demand, prices: Iterable[ArrayLike], capacity: ArrayLike, *, slope_matters: bool = True
) -> list[str]:
    """Return the caveats about a curve's data that apply to results at these prices and stocks."""
    if (summary := fit_summary_of(demand)) is None:
        return []
    used = np.concatenate([np.ravel(some) for some in prices])
    used = used[np.isfinite(used)]
    least_stock = np.min(capacity, initial=np.inf)
    ends = used.min(initial=np.inf), used.max(initial=0)
    return summary.caveats(*ends, least_stock, slope_matters=slope_matters)


def has_no_buyers(curve: Demand, price: float) -> bool:
    """Return whether next to nobody buys at a price, as under the default curve at real prices."""
    return bool(curve(price) < 1e-9 * curve(0.0))


def cost_of(demand: Demand) -> float:
    """Return the cost of one unit in the table that a curve was estimated from, or NaN."""
    summary = fit_summary_of(demand)
    return summary.cost if summary else np.nan


def cost_caveats(price: float, cost: float, salvage: float) -> list[str]:
    """Return a caveat if an advised price is below a cost that salvage does not stand for."""
    if not (price < cost and salvage < cost):
        return []
    return [
        f"the price {price:.6g} is below cost ({cost:.6g}), which is sound only for stock that is "
        "already bought; for other stock, give its cost as salvage"
    ]


def with_edge_curves(demand: Demands, confidence: float) -> Demands:
    """Return the curves, each Poisson fit with four from the edge of its confidence region."""
    curves = {}
    for label, curve in by_label(demand).items():
        curves[label or "as estimated"] = curve
        if confidence and (summary := fit_summary_of(curve)) and summary.uncertainty:
            a, b = summary.parameters.values()
            for name, parameters in summary.uncertainty.edge_curves(a, b, confidence).items():
                edge = make_demand(ClosedForm("exponential", *parameters))
                curves[f"{label}, {name} than estimated".removeprefix(", ")] = edge
    return curves if len(curves) > len(by_label(demand)) else demand


def caveats_attribute(caveats: Mapping[str, list[str]]) -> dict[str, str]:
    """Return the caveats of labelled curves as one attribute of a result, or {} if none has any."""
    notes = []
    for label, reasons in caveats.items():
        if text := "; ".join(reasons):
            notes.append(f"For {label!r}, {text}" if label else text[0].upper() + text[1:])
    if len(notes) > _MOST_CURVES_NAMED:
        notes[_MOST_CURVES_NAMED:] = [f"Likewise for {len(notes) - _MOST_CURVES_NAMED:,} more"]
    return {"caveats": ". ".join(notes) + "."} if notes else {}


def warn_caveats(caveats: Mapping[str, list[str]]) -> dict[str, str]:
    """Warn of the caveats of labelled curves, and return their `caveats_attribute`."""
    if attribute := caveats_attribute(caveats):
        warn(attribute["caveats"])
    return attribute


def by_label(demand: Demands, label: str = "") -> Mapping[str, Demand]:
    """Return the curves as a mapping, in which a single curve gets `label`."""
    return {label: demand} if isinstance(demand, Demand) else demand


def texts_of(demand: DemandsLike) -> list[str]:
    """Return the formulas and paths among the curves that a user gave as text."""
    sources = (
        [source for _, source in _labelled_sources(demand)] if _is_collection(demand) else [demand]
    )
    return [source for source in sources if isinstance(source, str)]


def _is_collection(demand: Any) -> bool:
    """Return whether a `demand` argument lists its curves, rather than being one source."""
    is_array = getattr(demand, "ndim", 0) == 1
    return isinstance(demand, Mapping | list | tuple) or is_array or parsing.has_range(demand)


def _labelled_sources(demand: Any) -> Iterator[tuple[str, Any]]:
    """Yield each source in a collection with its label: its key, or else its own text."""
    if hasattr(demand, "items"):  # It is a mapping or a Series.
        yield from ((str(label), source) for label, source in demand.items())
        return
    for source in [demand] if isinstance(demand, str) else getattr(demand, "values", demand):
        if isinstance(source, str):
            yield from ((text, text) for text in parsing.expand_ranges(str(source)))
        else:
            yield os.fspath(source) if isinstance(source, os.PathLike) else str(source), source


def labels_of(demand: Mapping[str, Demand]) -> NDArray[np.object_]:
    """Return the labels as the read-only coordinates of a demand axis."""
    labels = np.array(list(demand), object)
    labels.flags.writeable = False
    return labels


def curves_at(demand: Demands, axes: Mapping[str, Any]) -> list[Demand]:
    """Return the curve of each label on the demand axis of `axes`, or the only curve."""
    return [demand] if isinstance(demand, Demand) else [demand[label] for label in axes["demand"]]


def restrict_curves(demand: Demands, axes: Mapping[str, Any]) -> Demands:
    """Return only the curves whose labels are on the demand axis of `axes`."""
    if isinstance(demand, Demand):
        return demand
    if "demand" not in axes:
        raise InputError(
            "The slice has lost its demand label, so its curve is not known. Select without "
            "drop=True."
        )
    if unknown := [label for label in axes["demand"] if label not in demand]:
        raise InputError(f"No curve is recorded for demand = {unknown[0]!r}. Use the Grid.")
    return {label: demand[label] for label in axes["demand"]}


def describe_demand(demand: Demands) -> str:
    """Return a line that describes the curve, or counts the curves and names the first few."""
    if isinstance(demand, Demand):
        return str(demand)
    if len(demand) == 1:
        return str(*demand.values())
    more = ["…"] if len(demand) > _MOST_CURVES_NAMED else []
    return f"{len(demand):,} curves: " + "; ".join([*list(demand)[:_MOST_CURVES_NAMED], *more])


def demand_json(demand: Demands) -> str:
    """Return the curve, or the mapping of curves, as JSON."""
    if isinstance(demand, Demand):
        return curve_json(demand)
    return "{" + ",".join(f"{json.dumps(k)}:{curve_json(v)}" for k, v in demand.items()) + "}"


def demand_attributes(demand: Demands) -> dict[str, Any]:
    """Return the attributes from which `recorded_demand` can rebuild a result's curves."""
    return {
        "demand": describe_demand(demand),
        "demand_tolerance": max(map(curve_tolerance, by_label(demand).values())),
        "demand_curve" if isinstance(demand, Demand) else "demand_curves": demand_json(demand),
    }


def recorded_demand(attrs: Mapping[Any, Any]) -> Demands:
    """Rebuild the curves from the attributes that `demand_attributes` gave a result."""
    if "demand_curves" in attrs:
        records = json.loads(attrs["demand_curves"])
        return {label: Demand(record) for label, record in records.items()}
    if "demand_curve" not in attrs:
        raise InputError(
            "This Dataset does not record a demand curve. Use the cube as open_cube or sweep "
            "returns it, or a slice of that."
        )
    return Demand(json.loads(attrs["demand_curve"]))
