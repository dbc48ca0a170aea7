"""The diagnostics of a fit, and the caveats that they attach to a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from gridclear.core.checks import Floats

POOR_FIT = 0.5  # A fit with a lower R² than this gets a caveat.
_RANGE_TOLERANCE = 1e-6  # A price this close to the data, relatively, counts as within them.


@dataclass(frozen=True)
class FitSummary:
    """The data that a curve was estimated from, and how well the curve fits them."""

    method: str  # The name of the fit, or "table" or "sample" if the data are followed exactly.
    n_rows: int
    prices: Floats  # The prices in the data, in ascending order.
    quantities: Floats  # The quantity observed at each price.
    r_squared: float = math.nan
    parameters: Mapping[str, float] = field(default_factory=dict)
    is_complete: bool = False  # The data give demand at every price, as valuations do.
    is_per_row: bool = False  # The data are a history that has not been scaled to a season.

    def as_row(self) -> dict[str, object]:
        """Return the row that `gridclear fit` prints for this fit."""
        row = {"fit": self.method, **self.parameters, "rows": self.n_rows}
        row |= {"price_min": self.prices[0], "price_max": self.prices[-1]}
        return row | {"r_squared": self.r_squared}

    def caveats(self, lowest: float, highest: float, capacity: float = math.inf) -> list[str]:
        """Return reasons to distrust a result with prices in this range and this much stock."""
        caveats, outside = [], []
        first, last = self.prices[0], self.prices[-1]
        if lowest < first * (1 - _RANGE_TOLERANCE):
            outside.append(f"{lowest:.6g}")
        if highest > last * (1 + _RANGE_TOLERANCE) and self.quantities[-1] > 0:
            outside.append(f"{highest:.6g}")
        if outside and not self.is_complete:
            caveats.append(
                f"the data run from price {first:.6g} and end at {last:.6g}, so demand at "
                f"{' and '.join(outside)} is a guess"
            )
        if self.r_squared < POOR_FIT:
            caveats.append(f"the {self.method} fit is poor, with R² = {self.r_squared:.3f}")
        if self.is_per_row and capacity < math.inf:
            caveats.append(
                "the curve is demand per row of the history, such as one week's; for the whole "
                "season's stock, give the number of periods as --scale (scale=)"
            )
        return caveats


def r_squared(observed: Floats, fitted: Floats, weights: Floats | None = None) -> float:
    """Return the coefficient of determination, or NaN if the observations are all equal."""
    mean = observed.sum() / len(observed) if weights is None else weights @ observed / weights.sum()
    errors, spread = observed - fitted, observed - mean
    if weights is not None:
        errors, spread = weights**0.5 * errors, weights**0.5 * spread
    return 1 - (errors @ errors) / total if (total := spread @ spread) > 0 else math.nan
