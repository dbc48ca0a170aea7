"""What a curve was made from, and what a result must therefore admit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from gridclear.core.checks import Floats

POOR_FIT = 0.5  # R²
_BEYOND = 1e-6  # how far outside the data a price must be, relatively


@dataclass(frozen=True)
class FitSummary:
    method: str  # the fit, or what kind of data is followed exactly
    n_rows: int
    prices: Floats  # ascending
    quantities: Floats  # what was seen at each
    r_squared: float = math.nan
    parameters: Mapping[str, float] = field(default_factory=dict)
    is_complete: bool = False  # a sample of valuations says what happens at every price
    is_per_row: bool = False  # a history that has not been scaled to a season

    def caveats(self, lowest: float, highest: float, capacity: float = math.inf) -> list[str]:
        """About a result with prices in this range, and this much stock."""
        found = []
        first, last = self.prices[0], self.prices[-1]
        is_below = lowest < first * (1 - _BEYOND)
        is_above = highest > last * (1 + _BEYOND) and self.quantities[-1] > 0
        if (is_below or is_above) and not self.is_complete:
            used = [
                f"{price:.6g}"
                for price, is_out in ((lowest, is_below), (highest, is_above))
                if is_out
            ]
            found.append(
                f"the data run from price {first:.6g} and end at {last:.6g}, so demand at "
                f"{' and '.join(used)} is a guess"
            )
        if self.r_squared < POOR_FIT:
            found.append(f"the {self.method} fit is poor, with R² = {self.r_squared:.3f}")
        if self.is_per_row and capacity < math.inf:
            found.append(
                "the curve is demand per row of the history, such as one week's; for the whole "
                "season's stock, give the number of periods as --scale (scale=)"
            )
        return found


def r_squared(seen: Floats, fitted: Floats, weights: Floats | None = None) -> float:
    if weights is None:
        errors, spread = seen - fitted, seen - seen.sum() / len(seen)
    else:
        errors, spread = (
            weights**0.5 * (seen - fitted),
            weights**0.5 * (seen - weights @ seen / weights.sum()),
        )
    return 1 - (errors @ errors) / total if (total := spread @ spread) > 0 else math.nan
