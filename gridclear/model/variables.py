"""The table of result variables, and the labels and the choice of any axis or variable by name.

The command line, the stores and the plots are all driven by this table. This module imports no
NumPy, because `gridclear --help` uses it.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gridclear.errors import InputError, unknown_name_error
from gridclear.kernels.results import (
    ITEMS,
    MONEY,
    PERCENT,
    PRICE,
    RATIO,
    REGIMES,
    RESULTS,
    Variable,
)
from gridclear.model.axes import AXES, BASIC_AXES, Axis

if TYPE_CHECKING:
    import numpy as np

POLICIES = ("two_extreme", "naive")
PERIODS = ("day", "week", "month")
HISTORY_FITS = ("poisson", "seasonal")
QUANTITY_FITS = (*HISTORY_FITS, "isotonic", "linear", "exponential")
OFFER_FITS = ("isotonic", "logistic", "normal", "lognormal")
FITS = tuple(dict.fromkeys(QUANTITY_FITS + OFFER_FITS))
PICTURE_FORMATS = (".png", ".svg", ".pdf", ".eps")
DEFAULT_THRESHOLDS = (0.1, 1.0, 10.0, 40.0, 70.0)
STATISTIC_DIMS = ("policy", "threshold", "quantile", "bin")  # Statistics add these to the axes.
# These describe a store, and would be false on a slice or a copy of its Dataset.
STORE_ATTRIBUTES = (
    "gridclear_format",
    "gridclear_layout",
    "gridclear_fingerprint",
    "gridclear_amended",
    "gridclear_model_checksum",
)
FEWEST_CUSTOMERS = 10  # In a smaller market, such as the paper's, units are shares of it.
REGIME_CODES = "Test a code, as in regime == 3: " + ", ".join(
    f"{code} {name}" for code, name in enumerate(REGIMES)
)


_COMPUTED_APART = {
    "gap_pricing": Variable("", "gap to optimal prices", PERCENT),
    "psi": Variable(
        "Ψ", "revenue without a capacity limit", MONEY, default=True, omitted_axis="capacity"
    ),
    "pi": Variable(
        "Π",
        "revenue where θ is attainable",
        MONEY,
        default=True,
        omitted_axis=None,
        nan_with="theta",
    ),
    **{
        f"surplus_{kind}_{policy}": Variable(
            "", f"surplus of {kind} customers {words}", MONEY, cube_format=4, is_on_request=True
        )
        for policy, words in {
            "opt": "under the optimal policy",
            "naive": "under the naive policy",
            "no_clearance": "with no clearance",
        }.items()
        for kind in ("myopic", "strategic")
    },
}
# A newer variable comes last, so that the cubes of earlier releases keep their order.
VARIABLES = dict(sorted((RESULTS | _COMPUTED_APART).items(), key=lambda item: item[1].cube_format))

# This adds the results of pricing, advice and worst cases, which are labelled but never in a cube.
_QUANTITIES: dict[str, Axis | Variable] = {
    **AXES,
    **VARIABLES,
    "p1_opt": Variable("p₁*", "optimal regular price", PRICE),
    "p2_opt": Variable("p₂*", "optimal clearance price", PRICE),
    "upper_bound": Variable("z̄", "Lagrangian upper bound on revenue", MONEY),
    "shadow_price": Variable("λ", "multiplier of capacity in the upper bound", PRICE),
    "gap_ignoring_strategic": Variable("", "gap from ignoring strategic customers", PERCENT),
    "release": Variable("q", "most units to sell at the clearance price", ITEMS),
    "theta_release": Variable("", "θ that the release brings about", RATIO),
    "revenue_release": Variable("", "revenue of the release", MONEY),
    "gap_release": Variable("", "gap of the release", PERCENT),
    "release_whole": Variable("", "the release in whole units, as in the advice", ITEMS),
    "action": Variable("", "what to do", None),
    "sale_price": Variable("", "the price in the sale; empty if there is none, unlike p2", PRICE),
    "markdown_percent": Variable("", "how far the sale price is below the regular one", PERCENT),
    "units_left_min": Variable("", "fewest units left unsold among the scenarios", ITEMS),
    "units_left_max": Variable("", "most units left unsold among the scenarios", ITEMS),
    "start": Variable("", "periods to wait before the markdown; 0 is at once", None),
    "start_date": Variable("", "the first day of the markdown", None),
    "revenue_expected": Variable("", "forecast revenue over the horizon", MONEY),
    "sell_through_min": Variable("", "lowest share of the stock that sells", RATIO),
    "sell_through_max": Variable("", "highest share of the stock that sells", RATIO),
    "margin_min": Variable("", "lowest takings less the cost of the units sold", MONEY),
    "margin_max": Variable("", "highest takings less the cost of the units sold", MONEY),
    "problem": Variable("", "why a row has no result", None),
    "regret_max": Variable("", "largest shortfall from the best choice in hindsight", PERCENT),
    "revenue_min": Variable("", "lowest revenue among the scenarios", MONEY),
    "revenue_max": Variable("", "highest revenue among the scenarios", MONEY),
    "regret_no_clearance": Variable("", "largest shortfall with no sale", PERCENT),
    "regret_naive": Variable("", "largest shortfall with everything released", PERCENT),
    "revenue_no_clearance_min": Variable("", "lowest revenue with no sale", MONEY),
    "revenue_no_clearance_max": Variable("", "highest revenue with no sale", MONEY),
    "revenue_naive_min": Variable("", "lowest revenue with everything released", MONEY),
    "revenue_naive_max": Variable("", "highest revenue with everything released", MONEY),
    **{
        f"worst_{name}": Variable("", f"{axis.long_name} in the worst case", axis.units)
        for name, axis in AXES.items()
    },
}
_AXIS_ALIASES = {
    alias: name for name, axis in AXES.items() for alias in (*axis.aliases, name.replace("_", "-"))
}


def dims_of(name: str, axes: Iterable[str]) -> tuple[str, ...]:
    """Return the dimensions of a variable over these axes."""
    return tuple(dim for dim in axes if dim != VARIABLES[name].omitted_axis)


def is_regime(name: str, dtype: "np.dtype") -> bool:
    """Return whether an array holds regime codes, which are int8, or floats once masked.

    The name alone does not tell, because xarray keeps it on comparisons and counts of the codes.
    """
    return name == "regime" and (dtype.kind == "f" or dtype.name == "int8")


def needs_theta(name: str) -> bool:
    """Return whether a variable can be computed only on a grid with a theta axis."""
    return VARIABLES[name].omitted_axis != "theta"


def in_column_order(names: Iterable[str]) -> list[str]:
    """Sort names for a table: the basic axes and θ, the results as given, then the other axes."""
    first = [*BASIC_AXES, "theta"]
    places = dict.fromkeys([*AXES, "release"], len(first) + 1)
    places |= {name: i for i, name in enumerate(first)}
    return sorted(names, key=lambda name: places.get(name, len(first)))


def cf_attributes(name: str) -> dict[str, Any]:
    """Return the CF metadata of an axis or a variable, which is empty for an unknown name."""
    if name not in _QUANTITIES:
        return {}
    quantity = _QUANTITIES[name]
    attrs: dict[str, Any] = {"long_name": quantity.long_name}
    if quantity.units:
        attrs["units"] = quantity.units
    if name == "regime":
        attrs |= {"flag_values": list(range(len(REGIMES))), "flag_meanings": " ".join(REGIMES)}
        attrs["comment"] = REGIME_CODES
    return attrs


def with_regime_codes(attrs: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return a Dataset's attributes, after the key to `regime` if it has that variable."""
    return ({"regime_codes": REGIME_CODES} if "regime" in names else {}) | dict(attrs)


def quantity_info(name: str) -> Axis | Variable:
    """Return the entry of an axis or a variable. An unknown one is described by its name alone."""
    return _QUANTITIES.get(name) or Variable("", name, None)


def describe_in_words(what: str | Axis | Variable) -> str:
    """Return a quantity's long name and symbol, as in "regular price, p₁"."""
    quantity = quantity_info(what) if isinstance(what, str) else what
    return ", ".join(filter(None, [quantity.long_name, quantity.symbol]))


def axis_label(what: str | Axis | Variable) -> str:
    """Return a label for a plot's axis: the long name, the symbol and the units."""
    quantity = quantity_info(what) if isinstance(what, str) else what
    units = f" ({quantity.units})" if quantity.units not in (None, RATIO) else ""
    return describe_in_words(quantity) + units


def is_reserved(name: str) -> bool:
    """Return whether a name is taken, so that a model's parameter may not have it."""
    taken = (
        *_QUANTITIES,
        *_AXIS_ALIASES,
        *STATISTIC_DIMS,
        "case",
        "gap",
        "variable",
        "x",
        "y",
    )
    return name in taken or bool(
        re.match("_|(worst|refined|gap|value|surplus)_|n_(cells|zero|above)$", name)
    )


def canonical_name(name: str) -> str:
    """Return the name under which an axis is stored, such as `capacity` for `c`."""
    return _AXIS_ALIASES.get(name, name)


def split_names(names: str | Iterable[str]) -> list[str]:
    """Return the names in a sequence or in comma-separated text, without repeats."""
    parts = _split_outside_brackets(names) if isinstance(names, str) else names
    return list(dict.fromkeys(name for part in parts if (name := str(part).strip())))


def _split_outside_brackets(text: str) -> list[str]:
    """Split text at its commas, but for those within an expression such as min(p1, p2)."""
    parts: list[str] = []
    for part in text.split(","):
        is_within = bool(parts) and parts[-1].count("(") > parts[-1].count(")")
        parts.append(f"{parts.pop()},{part}" if is_within else part)
    return parts


def choose_axes(names: str | Iterable[str], available: Collection[str]) -> list[str]:
    """Return the canonical names of the requested axes. Raise if one is not available."""
    chosen = list(dict.fromkeys(map(canonical_name, split_names(names))))
    for name in chosen:
        if name not in available:
            raise unknown_name_error("axis", name, available)
    return chosen


def choose_policy(name: str) -> str:
    """Return a policy's canonical name. Raise if there is no such policy."""
    policy = name.strip().replace("-", "_")
    if policy not in POLICIES:
        raise unknown_name_error("policy", name, POLICIES)
    return policy


def choose_stored(names: str | Iterable[str], stored: Collection[str]) -> list[str]:
    """Return the requested variables, or every one for "all". Raise if one is not stored."""
    chosen = split_names(names)
    if chosen == ["all"]:
        return list(stored)
    if not chosen:
        raise InputError(f"No variable is named. Choose from: {', '.join(stored)}.")
    for name in chosen:
        if name not in stored:
            raise unknown_name_error("variable", name, dict.fromkeys([*stored, *VARIABLES]))
    return chosen


def choose_variables(names: str | Iterable[str] | None, axes: Collection[str]) -> tuple[str, ...]:
    """Return the variables to compute over these axes in the table's order. None means defaults."""
    possible = [name for name in VARIABLES if "theta" in axes or not needs_theta(name)]
    if names is None:
        return tuple(name for name in possible if VARIABLES[name].default)
    requested = split_names(names)
    for name in requested:
        if name in VARIABLES and name not in possible:
            raise InputError(f"The variable {name} needs a theta axis. Add one, such as 0:1:0.01.")
    if requested == ["all"]:
        return tuple(name for name in possible if not VARIABLES[name].is_on_request)
    chosen = choose_stored(requested, possible)
    return tuple(name for name in possible if name in chosen)
