"""The one table of axes and result variables, read by the store, the commands and the plots."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from gridclear.errors import InputError, unknown

REGIMES = ("invalid", "sold_out", "no_clearance", "rationed", "full_clearance")
POLICIES = ("two_extreme", "naive")
FITS = ("isotonic", "linear", "exponential")
DEFAULT_THRESHOLDS = (0.1, 1.0, 10.0, 40.0, 70.0)
# These describe a store, and would be false on a slice or a copy of its Dataset.
STORE_ATTRIBUTES = (
    "gridclear_format",
    "gridclear_layout",
    "gridclear_fingerprint",
    "gridclear_amended",
)

CELL_DIMS = ("p1", "p2", "alpha", "capacity")
PRICE, MONEY, ITEMS, RATIO, PERCENT = "currency/item", "currency", "items", "1", "percent"


class Quantity(NamedTuple):
    symbol: str
    long_name: str
    units: str | None
    dims: tuple[str, ...] = CELL_DIMS
    default: bool = False
    dtype: str = "float64"

    @property
    def fill(self) -> float:
        """The value of an invalid cell."""
        return float("nan") if self.dtype == "float64" else 0


AXES = {
    "p1": Quantity("p₁", "regular price", PRICE),
    "p2": Quantity("p₂", "clearance price", PRICE),
    "alpha": Quantity("α", "share of myopic customers", RATIO),
    "capacity": Quantity("c", "capacity", ITEMS),
    "theta": Quantity("θ", "chance of being served at the clearance price", RATIO),
}

VARIABLES = {
    "theta_max": Quantity("θ̄", "θ when all leftovers are released", RATIO, default=True),
    "theta_opt": Quantity("θ*", "optimal θ", RATIO, default=True),
    "revenue_opt": Quantity("Π(θ*)", "optimal revenue", MONEY, default=True),
    "gap_two_extreme": Quantity("", "gap of the two-extreme policy", PERCENT, default=True),
    "gap_naive": Quantity("", "gap of the naive policy", PERCENT, default=True),
    "regime": Quantity("", "kind of optimal policy", None, default=True, dtype="int8"),
    "revenue_no_clearance": Quantity("Π(0)", "revenue with no clearance", MONEY),
    "revenue_naive": Quantity("Π(θ̄)", "revenue of the naive policy", MONEY),
    "revenue_two_extreme": Quantity("", "revenue of the two-extreme policy", MONEY),
    "beta_opt": Quantity("β*", "share of the leftover to release", RATIO),
    "clearance_units": Quantity("", "units to sell at the clearance price", ITEMS),
    "gap_pricing": Quantity("", "gap to optimal prices", PERCENT),
    "psi": Quantity(
        "Ψ", "revenue without a capacity limit", MONEY, ("p1", "p2", "alpha", "theta"), True
    ),
    "pi": Quantity("Π", "revenue where θ is attainable", MONEY, (*CELL_DIMS, "theta"), True),
}

_PRICING = {
    "p1_opt": Quantity("p₁*", "optimal regular price", PRICE),
    "p2_opt": Quantity("p₂*", "optimal clearance price", PRICE),
    "upper_bound": Quantity("z̄", "Lagrangian upper bound on revenue", MONEY),
    "shadow_price": Quantity("λ", "shadow price of capacity", PRICE),
    "gap_ignoring_strategic": Quantity("", "gap from ignoring strategic customers", PERCENT),
}
_DESCRIBED = AXES | VARIABLES | _PRICING
_AXIS_ALIASES = {"c": "capacity", "α": "alpha", "θ": "theta"}


def attributes(name: str) -> dict[str, Any]:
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


def describe(name: str) -> Quantity:
    """The entry of an axis or a variable. A user's own goes by its name."""
    return _DESCRIBED.get(name) or Quantity("", name, None)


def label(name: str) -> str:
    """An axis label: the description, the symbol and the units."""
    quantity = describe(name)
    units = f" ({quantity.units})" if quantity.units not in (None, RATIO) else ""
    return ", ".join(filter(None, [quantity.long_name, quantity.symbol])) + units


def canonical(name: str) -> str:
    """The name under which an axis is stored: `c` is `capacity`."""
    return _AXIS_ALIASES.get(name, name)


def split_names(names: str | Iterable[str]) -> list[str]:
    """Names from a sequence or from comma-separated text, without repeats."""
    parts = names.split(",") if isinstance(names, str) else names
    return list(dict.fromkeys(name for part in parts if (name := str(part).strip())))


def choose_axes(names: str | Iterable[str], available: Collection[str]) -> list[str]:
    chosen = list(dict.fromkeys(map(canonical, split_names(names))))
    for name in chosen:
        if name not in available:
            raise unknown("axis", name, available)
    return chosen


def choose_policy(name: str) -> str:
    policy = name.strip().replace("-", "_")
    if policy not in POLICIES:
        raise unknown("policy", name, POLICIES)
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
                + (", and a theta axis." if "theta" in VARIABLES[name].dims else ".")
            )
        if name not in stored:
            raise unknown("variable", name, stored)
    return chosen


def choose_variables(names: str | Iterable[str] | None, axes: Collection[str]) -> tuple[str, ...]:
    """The variables to compute over these axes, in the table's order."""
    possible = [name for name, v in VARIABLES.items() if set(v.dims) <= set(axes)]
    if names is None:
        return tuple(name for name in possible if VARIABLES[name].default)
    asked = split_names(names)
    for name in asked:
        if name in VARIABLES and name not in possible:
            raise InputError(f"The variable {name} needs a theta axis. Add one, such as 0:1:0.01.")
    chosen = choose_stored(asked, possible)
    return tuple(name for name in possible if name in chosen)
