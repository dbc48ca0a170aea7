"""The results of a cell. Each is declared here once, with how it is labelled and stored.

This module imports no NumPy, because `gridclear --help` uses it.
"""

import math
from typing import Annotated, Any, NamedTuple, get_type_hints

PRICE, MONEY, ITEMS, RATIO, PERCENT = "currency/item", "currency", "items", "1", "percent"
REGIMES = ("invalid", "sold_out", "no_clearance", "rationed", "full_clearance")
INVALID, SOLD_OUT, NO_CLEARANCE, RATIONED, FULL_CLEARANCE = range(len(REGIMES))


class Variable(NamedTuple):
    """A result of the model, and how it is labelled and stored."""

    symbol: str
    long_name: str
    units: str | None
    default: bool = False  # A sweep stores these variables unless others are named.
    dtype: str = "float64"
    omitted_axis: str | None = "theta"  # The variable does not vary along this axis.
    cube_format: int = 1  # the oldest that can hold it
    is_on_request: bool = False  # It is computed only when it is named, and is not among "all".
    nan_with: str | None = None  # Where there is this axis, even a valid cell may hold NaN.

    @property
    def fill(self) -> float:
        """Return the value that an invalid cell holds."""
        return math.nan if self.dtype == "float64" else INVALID


class Results(NamedTuple):
    """One cell's results, or a flat array for each.

    An array that is None is not computed. Each pattern of Nones compiles separately.
    """

    theta_max: Annotated[
        Any, Variable("θ̄", "θ when all leftovers are released", RATIO, default=True)
    ] = None
    theta_opt: Annotated[Any, Variable("θ*", "optimal θ", RATIO, default=True)] = None
    revenue_opt: Annotated[Any, Variable("Π(θ*)", "optimal revenue", MONEY, default=True)] = None
    gap_two_extreme: Annotated[
        Any, Variable("", "gap of the two-extreme policy", PERCENT, default=True)
    ] = None
    gap_naive: Annotated[Any, Variable("", "gap of the naive policy", PERCENT, default=True)] = None
    regime: Annotated[
        Any, Variable("", "kind of optimal policy", None, default=True, dtype="int8")
    ] = None
    revenue_no_clearance: Annotated[Any, Variable("Π(0)", "revenue with no clearance", MONEY)] = (
        None
    )
    revenue_naive: Annotated[Any, Variable("Π(θ̄)", "revenue of the naive policy", MONEY)] = None
    revenue_two_extreme: Annotated[
        Any, Variable("", "revenue of the two-extreme policy", MONEY)
    ] = None
    beta_opt: Annotated[
        Any, Variable("β*", "share of the leftover to release", RATIO, nan_with="market_cv")
    ] = None
    clearance_units: Annotated[Any, Variable("", "units to sell at the clearance price", ITEMS)] = (
        None
    )
    units_sold: Annotated[
        Any, Variable("S", "units sold at both prices together", ITEMS, cube_format=2)
    ] = None


RESULTS: dict[str, Variable] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Results, include_extras=True).items()
}
