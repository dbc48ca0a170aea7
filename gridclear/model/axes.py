"""The axes of the model. Each is declared here once, and every entry point reads this table.

This module imports no NumPy, because `gridclear --help` uses it.
"""

import math
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any, NamedTuple

from gridclear import limits
from gridclear.errors import InputError
from gridclear.kernels.results import ITEMS, PRICE, RATIO


class Domain(NamedTuple):
    """The range of valid values of an input, with both ends included."""

    highest: float
    wanted: str  # This completes "Use ..." in an error message.
    lowest: float = 0.0


PRICE_DOMAIN = Domain(limits.MAGNITUDE, "a finite price of 0 or more")
SHARE_DOMAIN = Domain(1.0, "a share from 0 to 1")


class Feature(Enum):
    """Something that gridclear can do only while some axes are at their defaults."""

    FAST_KERNELS = "The solver of the paper's model"
    CLOSED_FORM_PRICES = "The formula for optimal prices"
    MODEL = "A model of your own"
    RELEASES = "A release"
    EQUILIBRIA = "equilibria"
    ADVICE = "advise"


class Axis(NamedTuple):
    """An input of the model, along which a grid can vary."""

    symbol: str
    long_name: str
    units: str | None
    domain: Domain | None  # None if the labels are text
    default: float | None = None
    is_optional: bool = False  # A result has an optional axis only if it was given.
    aliases: tuple[str, ...] = ()
    everyday_name: str = ""  # for a seller who has not read the paper
    clause: str = ""  # how a sentence about a scenario states its value
    # Patterns for the heading of a product list's column, in lower case and without spaces: those
    # that mean this axis besides its names, and those that may, and so must be asked about.
    headings: str = ""
    lookalikes: str = ""
    cube_format: int = 1  # the oldest that can hold it
    rules_out: tuple[Feature, ...] = ()
    instead: str = ""  # what to do about one of those


MODEL_FORMAT = 4  # the format of a cube that the general solver computes
STOCK = r"(stock|inventory)"
SHARE = r"(share|fraction|proportion|percent|pct)?(of)?"

# This is the order of a cube's dimensions: prices first, and last the axes that kernels run along.
AXES = {
    "p1": Axis(
        "p₁",
        "regular price",
        PRICE,
        PRICE_DOMAIN,
        everyday_name="the full price",
        headings=r"price1?|msrp|rrp"
        r"|(regular|full|list|original|initial|normal|base|retail|ticket)price",
    ),
    "p2": Axis(
        "p₂",
        "clearance price",
        PRICE,
        PRICE_DOMAIN,
        everyday_name="the sale prices on offer",
        headings=r"price2|(clearance|sale|markdown|discount|discounted|reduced|promo|outlet)price",
    ),
    "alpha": Axis(
        "α",
        "share of myopic customers",
        RATIO,
        SHARE_DOMAIN,
        aliases=("α",),
        everyday_name="the share of customers who would not wait for a sale",
        headings=rf"{SHARE}myopic(customers)?{SHARE}",
    ),
    "risk_aversion": Axis(
        "ρ",
        "risk aversion of strategic customers",
        RATIO,
        Domain(0.95, "a number from 0 to 0.95"),
        default=0.0,
        is_optional=True,
        aliases=("ρ",),
        everyday_name="the customers' risk aversion",
        clause="their risk aversion is {:g}",
        lookalikes=r".*(avers|riskattitude).*|rho",
        cube_format=2,
        rules_out=(Feature.CLOSED_FORM_PRICES, Feature.MODEL),
        instead="write that behaviour into the function",
    ),
    "patience": Axis(
        "δ",
        "patience of strategic customers",
        RATIO,
        Domain(1.0, "a weight from 0 to 1"),
        default=1.0,
        is_optional=True,
        aliases=("δ",),
        everyday_name="the customers' patience",
        clause="their patience is {:g}",
        lookalikes=r".*patien.*|delta",
        cube_format=2,
        rules_out=(Feature.CLOSED_FORM_PRICES, Feature.MODEL),
        instead="write that behaviour into the function",
    ),
    "salvage": Axis(
        "s",
        "value of an unsold unit",
        PRICE,
        PRICE_DOMAIN,
        default=0.0,
        is_optional=True,
        everyday_name="the value of an unsold unit",
        clause="an unsold unit is worth {:g}",
        headings=r"(salvage|scrap|residual)(value|price)(perunit)?",
        lookalikes=r".*(salvage|scrap|residual).*",
        cube_format=2,
    ),
    "market_cv": Axis(
        "cv",
        "coefficient of variation of the market's size",
        RATIO,
        Domain(2.0, "a number from 0 to 2"),
        default=0.0,
        is_optional=True,
        everyday_name="the uncertainty of the market's size",
        clause="the market's size varies by {:g} of its mean",
        lookalikes=r"(market|demand|forecast)?(size)?(cv|coefficientofvariation)",
        cube_format=MODEL_FORMAT,
        rules_out=tuple(feature for feature in Feature if feature is not Feature.MODEL),
        instead="use solve, whose results are then expected values",
    ),
    # The parameters of a user's model go here.
    "demand": Axis(
        "",
        "demand curve",
        None,
        None,
        is_optional=True,
        clause="demand is {}",
        headings=r"demand(curve|function|model|type)",
        cube_format=2,
    ),
    "capacity": Axis(
        "c",
        "capacity",
        ITEMS,
        Domain(math.inf, "0 or more, or inf for no limit"),
        default=math.inf,
        aliases=("c",),
        everyday_name="the stock",
        headings=rf"soh|(opening|current|remaining|initial|total)?{STOCK}(level|units|qty|quantity)?"
        rf"|(units|qty|quantity|{STOCK})?(onhand|instock|available)(units|qty|quantity)?",
        lookalikes=rf".*({STOCK}|capacit|onhand|availab|supply|remaining|left|balance|bestand).*"
        r"|(oh)?(qty|quantity|units|pieces)",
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
# These axes extend the paper's model.
BEHAVIOUR_AXES = tuple(name for name in DEFAULTS if AXES[name].is_optional)
# A single case has one number for each of these axes.
CASE_AXES = tuple(name for name in AXES if name in (*REQUIRED_AXES, *DEFAULTS))


def given_axes(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the numeric axes among a function's arguments, without optional ones that are None."""
    names = [*BASIC_AXES, *(name for name in NUMERIC_AXES if arguments.get(name) is not None)]
    return {name: arguments[name] for name in names if name in arguments}


def ruling_out(feature: Feature) -> tuple[str, ...]:
    """Return the axes that rule a feature out, unless they are at their defaults."""
    return tuple(name for name, axis in AXES.items() if feature in axis.rules_out)


def check_supported(feature: Feature, axes: Mapping[str, Any], model: object = None) -> None:
    """Raise InputError if a model, or a value of one of these axes, rules a feature out."""
    if model is not None:
        raise InputError(
            f"{feature.value} does not support a model of your own. Drop the model, or use solve, "
            "whose clearance_units are the units that the best policy sells."
        )
    for name in axes.keys() & ruling_out(feature):
        axis, values = AXES[name], axes[name]
        if any(value != axis.default for value in getattr(values, "flat", [values])):
            raise InputError(
                f"{feature.value} does not support {name}. Leave it at {axis.default:g}, or "
                f"{axis.instead}."
            )


def in_cube_order(names: Collection[str], parameters: Collection[str] = ()) -> list[str]:
    """Return those of the names that are axes or a model's parameters, as a cube orders them."""
    order = list(AXES)
    order[order.index("demand") : order.index("demand")] = parameters
    return [name for name in order if name in names]
