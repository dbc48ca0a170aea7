"""The tables of axes and of result variables, which everything else is driven by."""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from gridclear import limits
from gridclear.errors import InputError, unknown_name_error

REGIMES = ("invalid", "sold_out", "no_clearance", "rationed", "full_clearance")
POLICIES = ("two_extreme", "naive")
QUANTITY_FITS = ("isotonic", "linear", "exponential")
OFFER_FITS = ("isotonic", "logistic", "normal", "lognormal")
FITS = tuple(dict.fromkeys(QUANTITY_FITS + OFFER_FITS))
PICTURE_FORMATS = (".png", ".svg", ".pdf")
DEFAULT_THRESHOLDS = (0.1, 1.0, 10.0, 40.0, 70.0)
# These describe a store, and would be false on a slice or a copy of its Dataset.
STORE_ATTRIBUTES = (
    "gridclear_format",
    "gridclear_layout",
    "gridclear_fingerprint",
    "gridclear_amended",
)

PRICE, MONEY, ITEMS, RATIO, PERCENT = "currency/item", "currency", "items", "1", "percent"


class Domain(NamedTuple):
    highest: float
    wanted: str
    lowest: float = 0.0


PRICE_DOMAIN = Domain(limits.MAGNITUDE, "a finite price of 0 or more")
SHARE_DOMAIN = Domain(1.0, "a share from 0 to 1")


class Axis(NamedTuple):
    symbol: str
    long_name: str
    units: str | None
    domain: Domain | None  # None if its labels are text
    default: float | None = None
    is_optional: bool = False  # a result has it only if it was given
    aliases: tuple[str, ...] = ()


class Variable(NamedTuple):
    symbol: str
    long_name: str
    units: str | None
    default: bool = False  # whether a sweep stores it unasked
    dtype: str = "float64"
    lacks: str | None = "theta"  # the axis that it does not vary along

    @property
    def fill(self) -> float:
        """The value of an invalid cell."""
        return float("nan") if self.dtype == "float64" else 0


# In the order of a cube's dimensions: the prices first, and last the axes that kernels run along.
AXES = {
    "p1": Axis("p₁", "regular price", PRICE, PRICE_DOMAIN),
    "p2": Axis("p₂", "clearance price", PRICE, PRICE_DOMAIN),
    "alpha": Axis("α", "share of myopic customers", RATIO, SHARE_DOMAIN, aliases=("α",)),
    "risk_aversion": Axis(
        "ρ",
        "risk aversion of strategic customers",
        RATIO,
        Domain(0.95, "a number from 0 to 0.95"),
        default=0.0,
        is_optional=True,
        aliases=("ρ",),
    ),
    "patience": Axis(
        "δ",
        "patience of strategic customers",
        RATIO,
        Domain(1.0, "a weight from 0 to 1"),
        default=1.0,
        is_optional=True,
        aliases=("δ",),
    ),
    "salvage": Axis(
        "s", "value of an unsold unit", PRICE, PRICE_DOMAIN, default=0.0, is_optional=True
    ),
    "demand": Axis("", "demand curve", None, None, is_optional=True),
    "capacity": Axis(
        "c",
        "capacity",
        ITEMS,
        Domain(math.inf, "0 or more, or inf for no limit"),
        default=math.inf,
        aliases=("c",),
    ),
    "theta": Axis(
        "θ",
        "chance of being served at the clearance price",
        RATIO,
        SHARE_DOMAIN,
        is_optional=True,
        aliases=("θ",),
    ),
}
NUMERIC_AXES = tuple(name for name, axis in AXES.items() if axis.domain)
DEFAULTS = {name: axis.default for name, axis in AXES.items() if axis.default is not None}
BASIC_AXES = tuple(name for name, axis in AXES.items() if not axis.is_optional)
REQUIRED_AXES = tuple(name for name in BASIC_AXES if name not in DEFAULTS)
BEHAVIOUR_AXES = tuple(name for name in DEFAULTS if AXES[name].is_optional)  # beyond the paper
CASE_AXES = tuple(name for name in AXES if name in (*REQUIRED_AXES, *DEFAULTS))  # a number each

VARIABLES = {
    "theta_max": Variable("θ̄", "θ when all leftovers are released", RATIO, default=True),
    "theta_opt": Variable("θ*", "optimal θ", RATIO, default=True),
    "revenue_opt": Variable("Π(θ*)", "optimal revenue", MONEY, default=True),
    "gap_two_extreme": Variable("", "gap of the two-extreme policy", PERCENT, default=True),
    "gap_naive": Variable("", "gap of the naive policy", PERCENT, default=True),
    "regime": Variable("", "kind of optimal policy", None, default=True, dtype="int8"),
    "revenue_no_clearance": Variable("Π(0)", "revenue with no clearance", MONEY),
    "revenue_naive": Variable("Π(θ̄)", "revenue of the naive policy", MONEY),
    "revenue_two_extreme": Variable("", "revenue of the two-extreme policy", MONEY),
    "beta_opt": Variable("β*", "share of the leftover to release", RATIO),
    "clearance_units": Variable("", "units to sell at the clearance price", ITEMS),
    "gap_pricing": Variable("", "gap to optimal prices", PERCENT),
    "psi": Variable("Ψ", "revenue without a capacity limit", MONEY, default=True, lacks="capacity"),
    "pi": Variable("Π", "revenue where θ is attainable", MONEY, default=True, lacks=None),
    "units_sold": Variable("S", "units sold at both prices together", ITEMS),
}

_PRICING = {
    "p1_opt": Variable("p₁*", "optimal regular price", PRICE),
    "p2_opt": Variable("p₂*", "optimal clearance price", PRICE),
    "upper_bound": Variable("z̄", "Lagrangian upper bound on revenue", MONEY),
    "shadow_price": Variable("λ", "multiplier of capacity in the upper bound", PRICE),
    "gap_ignoring_strategic": Variable("", "gap from ignoring strategic customers", PERCENT),
}
_RIVALS = {"no_clearance": "no sale", "naive": "everything released"}
_DECISIONS = {
    "release": Variable("q", "most units to sell at the clearance price", ITEMS),
    "theta_release": Variable("", "θ that the release brings about", RATIO),
    "revenue_release": Variable("", "revenue of the release", MONEY),
    "gap_release": Variable("", "gap of the release", PERCENT),
    "release_whole": Variable("", "the release in whole units, as in the advice", ITEMS),
    "regret_max": Variable("", "largest shortfall from the best choice in hindsight", PERCENT),
    "revenue_min": Variable("", "lowest revenue among the scenarios", MONEY),
    "revenue_max": Variable("", "highest revenue among the scenarios", MONEY),
    **{
        f"regret_{k}": Variable("", f"largest shortfall with {v}", PERCENT)
        for k, v in _RIVALS.items()
    },
    **{
        f"revenue_{key}_{end}": Variable("", f"{word} revenue with {rival}", MONEY)
        for key, rival in _RIVALS.items()
        for end, word in (("min", "lowest"), ("max", "highest"))
    },
    **{
        f"worst_{name}": Variable("", f"{axis.long_name} in the worst case", axis.units)
        for name, axis in AXES.items()
    },
}
_DESCRIBED: dict[str, Axis | Variable] = {**AXES, **VARIABLES, **_PRICING, **_DECISIONS}
_AXIS_ALIASES = {
    alias: name for name, axis in AXES.items() for alias in (*axis.aliases, name.replace("_", "-"))
}


def dims_of(name: str, axes: Iterable[str]) -> tuple[str, ...]:
    """The dimensions of a variable over these axes."""
    return tuple(dim for dim in axes if dim != VARIABLES[name].lacks)


def is_regime(name: str, dtype: Any) -> bool:
    """Codes are int8, or floats under a mask. Tests of them, and counts, keep only the name."""
    return name == "regime" and (dtype.kind == "f" or dtype.name == "int8")


def needs_theta(name: str) -> bool:
    return VARIABLES[name].lacks != "theta"


def in_column_order(names: Iterable[str]) -> list[str]:
    """The basic axes and θ, then the results as given, then the other axes."""
    first = [*BASIC_AXES, "theta"]
    places = dict.fromkeys([*AXES, "release"], len(first) + 1) | {
        name: i for i, name in enumerate(first)
    }
    return sorted(names, key=lambda name: places.get(name, len(first)))


def cf_attributes(name: str) -> dict[str, Any]:
    """The CF attributes of an axis or a variable; none if it is a user's own."""
    if name not in _DESCRIBED:
        return {}
    quantity = _DESCRIBED[name]
    attrs: dict[str, Any] = {"long_name": quantity.long_name}
    if quantity.units:
        attrs["units"] = quantity.units
    if name == "regime":
        attrs |= {"flag_values": list(range(len(REGIMES))), "flag_meanings": " ".join(REGIMES)}
    return attrs


def quantity_info(name: str) -> Axis | Variable:
    """The entry of an axis or a variable. A user's own goes by its name."""
    return _DESCRIBED.get(name) or Variable("", name, None)


def describe_in_words(what: str | Axis | Variable) -> str:
    quantity = quantity_info(what) if isinstance(what, str) else what
    return ", ".join(filter(None, [quantity.long_name, quantity.symbol]))


def axis_label(what: str | Axis | Variable) -> str:
    """An axis label: the description, the symbol and the units."""
    quantity = quantity_info(what) if isinstance(what, str) else what
    units = f" ({quantity.units})" if quantity.units not in (None, RATIO) else ""
    return describe_in_words(quantity) + units


def canonical_name(name: str) -> str:
    """The name under which an axis is stored: `c` is `capacity`."""
    return _AXIS_ALIASES.get(name, name)


def split_names(names: str | Iterable[str]) -> list[str]:
    """Names from a sequence or from comma-separated text, without repeats."""
    parts = names.split(",") if isinstance(names, str) else names
    return list(dict.fromkeys(name for part in parts if (name := str(part).strip())))


def choose_axes(names: str | Iterable[str], available: Collection[str]) -> list[str]:
    chosen = list(dict.fromkeys(map(canonical_name, split_names(names))))
    for name in chosen:
        if name not in available:
            raise unknown_name_error("axis", name, available)
    return chosen


def choose_policy(name: str) -> str:
    policy = name.strip().replace("-", "_")
    if policy not in POLICIES:
        raise unknown_name_error("policy", name, POLICIES)
    return policy


def choose_stored(names: str | Iterable[str], stored: Collection[str]) -> list[str]:
    """The named variables, which a cube must hold."""
    chosen = split_names(names)
    if chosen == ["all"]:
        return list(stored)
    if not chosen:
        raise InputError(f"No variable is named. Choose from: {', '.join(stored)}.")
    for name in chosen:
        if name in VARIABLES and name not in stored:
            raise InputError(
                f"The cube does not hold {name}, only {', '.join(stored)}. "
                f"Sweep again with {name} among the variables"
                + (", and a theta axis." if needs_theta(name) else ".")
            )
        if name not in stored:
            raise unknown_name_error("variable", name, stored)
    return chosen


def choose_variables(names: str | Iterable[str] | None, axes: Collection[str]) -> tuple[str, ...]:
    """The variables to compute over these axes, in the table's order."""
    possible = [name for name in VARIABLES if "theta" in axes or not needs_theta(name)]
    if names is None:
        return tuple(name for name in possible if VARIABLES[name].default)
    asked = split_names(names)
    for name in asked:
        if name in VARIABLES and name not in possible:
            raise InputError(f"The variable {name} needs a theta axis. Add one, such as 0:1:0.01.")
    chosen = choose_stored(asked, possible)
    return tuple(name for name in possible if name in chosen)
