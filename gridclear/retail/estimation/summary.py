"""The diagnostics of a fit, and the caveats that they attach to a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridclear.model.checks import Floats

if TYPE_CHECKING:
    from gridclear.retail.estimation.calendars import Calendar

Z_90 = NormalDist().inv_cdf(0.95)  # A 90% interval reaches this many standard errors each way.
POOR_FIT = 0.5  # A least-squares fit with a lower R² than this gets a caveat.
LEAST_MARKDOWN = 0.075  # A smaller fall of a period's mean price may be only coupons.
_RANGE_TOLERANCE = 1e-6  # A price this close to the data, relatively, counts as within them.
_HALF_CENT = 0.00501  # A markdown in percent is not rounded as the prices in the data were.
_FAR_BELOW = 0.49  # This far from the prices in the data, the shape of the curve is in doubt too.
_MANY_LENDERS = 20  # Fewer products do not show how far one can differ from the rest.
_FEW_ANSWERS, _SMALL_SHARE = 10, 0.05  # A price that fewer would pay, on both counts, is doubtful.


class Uncertainty(NamedTuple):
    """How well a curve a·exp(−b·p) is known, as two independent standard errors."""

    pivot: float  # At this price an error in b does not change the demand.
    level_error: float  # that of the logarithm of demand at the pivot
    b_error: float  # Like `level_error`, it allows for a short history, and may be infinite.
    own_b_error: float  # the usual clustered standard error of b before shrinking
    borrowed: float  # the weight of other products in b, from 0 to 1
    mean_price: float
    n_lenders: int = 0  # how many products have a slope of their own to borrow

    def band(self, prices: Floats) -> Floats:
        """Return the factor by which demand may be higher or lower, with 90% confidence."""
        error = np.hypot(min(self.level_error, 1e9), min(self.b_error, 1e9) * (prices - self.pivot))
        return np.exp(np.minimum(Z_90 * error, 50))

    def edge_curves(self, a: float, b: float, confidence: float) -> dict[str, tuple[float, float]]:
        """Return a and b of four curves on the edge of the joint confidence region, by name.

        Where the data say next to nothing the region has no edge. The slope is then kept between a
        tenth of b and three times b, and the level within a factor of e.
        """
        radius = math.sqrt(-2 * math.log1p(-confidence))  # χ² with two degrees of freedom.
        tilt, factor = radius * self.b_error, math.exp(min(radius * self.level_error, 1))
        slopes = {"steeper": b + min(tilt, 2 * b), "flatter": b - min(tilt, 0.9 * b)}
        curves = {
            name: (a * math.exp(min((slope - b) * self.pivot, 200)), slope)
            for name, slope in slopes.items()
        }
        return curves | {"higher": (a * factor, b), "lower": (a / factor, b)}


class Outlook(NamedTuple):
    """What a seasonal fit expects of one product in the periods ahead."""

    path: Floats  # each period's demand, as a multiple of the curve
    error: float  # the standard error of the logarithm of their total, at the pivot
    last_prices: Mapping[tuple[str, ...], float]  # by store, and under () for all stores
    n_idle: float  # the periods from the product's last row to the end of the history
    parts: Mapping[tuple[str, ...], float]  # the demand by size and store, as a share of the curve
    share_waiting: float  # NaN if the history cannot show it
    calendar: "Calendar"
    period: str
    backtest: str  # how the forecast did on the history, in sentences

    def periods(self, count: float) -> str:
        """Return a number of the history's periods in words, such as "3 weeks"."""
        return periods_in_words(count, self.period)


def periods_in_words(count: float, period: str) -> str:
    """Return a number of periods in words."""
    unit = "period" if " " in period or period == "row" else period
    return f"{count:,.0f} {unit}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class FitSummary:
    """The data that a curve was estimated from, and how well the curve fits them."""

    method: str  # The name of the fit, or "table" or "sample" if the data are followed exactly.
    n_rows: int
    prices: Floats  # The prices in the data, in ascending order.
    quantities: Floats  # The quantity observed at each price.
    r_squared: float = math.nan
    parameters: Mapping[str, float] = field(default_factory=dict)
    price_range: tuple[float, float] | None = None  # Set if `prices` are averages over stores.
    answers: Floats | None = None  # In a sample of valuations, how many would pay each price.
    is_history: bool = False  # The points are the sales of periods, and not a curve's.
    period: str = ""  # What the curve is demand for, in a history that is not scaled to a season.
    has_slope: bool = True  # The data show, with 95% confidence, that sales fall with price.
    ignored_price: float = math.inf  # The curve is 0 from here on, although something sold here.
    cost: float = math.nan  # The cost of one unit, if the table gives it.
    uncertainty: Uncertainty | None = None
    left_out: tuple[Floats, Floats] | None = None  # The prices and sales of periods not fitted.
    has_bulk_prices: bool = False  # Larger order lines were cheaper.
    trend: float = math.nan  # In a seasonal fit, the growth of demand in percent a period.
    outlook: Outlook | None = None

    @property
    def seen_prices(self) -> tuple[float, float]:
        """The lowest and the highest price in the data."""
        return self.price_range or (self.prices[0], self.prices[-1])

    def as_row(self) -> dict[str, object]:
        """Return the row that `gridclear fit` prints for this fit."""
        row = {"fit": self.method, **self.parameters, "rows": self.n_rows}
        row |= dict(zip(("price_min", "price_max"), self.seen_prices, strict=True))
        row["r_squared"] = self.r_squared
        if known := self.uncertainty:
            b, margin = self.parameters["b"], Z_90 * known.b_error
            row |= {"periods": len(self.prices), "b_low": b - margin, "b_high": b + margin}
            row |= {"elasticity": -b * known.mean_price, "borrowed": known.borrowed}
            row["b_standard_error"] = known.own_b_error
        if self.outlook:
            row |= {"trend": self.trend, "share_waiting": self.outlook.share_waiting}
        return row

    def caveats(
        self,
        lowest: float,
        highest: float,
        capacity: float = math.inf,
        *,
        slope_matters: bool = True,
    ) -> list[str]:
        """Return reasons to distrust a result with prices in this range and this much stock.

        Unless `slope_matters`, the result holds for every slope in the fit's confidence region.
        """
        caveats, (first, last) = self._price_caveats(lowest, highest), self.seen_prices
        if (known := self.uncertainty) and lowest < highest:
            slope_matters |= known.borrowed > 0.9 and known.n_lenders < _MANY_LENDERS
        if known and not slope_matters:
            is_far = lowest < _FAR_BELOW * first or _FAR_BELOW * highest > last
            caveats = caveats * bool(is_far or highest >= self.ignored_price) + self._bulk_caveats()
        else:  # Between the points of a curve, demand is known whatever their slope.
            caveats += self.fit_caveats(needs_slope=self.is_history or bool(caveats))
        if self.period and capacity < math.inf:
            unit = "row of the history, such as one week's" if self.period == "row" else self.period
            caveats.append(
                f"the curve is demand per {unit}; for the whole season's stock, give the number of "
                "periods as --scale (scale=)"
            )
        return caveats

    def fit_caveats(self, needs_slope: bool = True) -> list[str]:
        """Return reasons to distrust the curve at any price."""
        caveats = []
        if self.r_squared < POOR_FIT and not self.uncertainty:
            caveats.append(f"the {self.method} fit is poor, with R² = {self.r_squared:.3f}")
        if needs_slope and not self.has_slope:
            caveats.append("the slope is not established: sales may not fall with price at all")
        if self.uncertainty and (share := self.uncertainty.borrowed) > 0.5:
            caveats.append(
                f"the response to price is mostly borrowed from other products ({share:.0%})"
            )
        return caveats + self._bulk_caveats()

    def _bulk_caveats(self) -> list[str]:
        return self.has_bulk_prices * [
            "larger orders paid lower prices, which makes a markdown look more effective than it "
            "is; if those are trade orders, leave them out"
        ]

    def _price_caveats(self, lowest: float, highest: float) -> list[str]:
        """Return reasons to distrust the curve at the ends of this range of prices."""
        if self.answers is not None:
            at = np.searchsorted(self.prices, highest * (1 - _RANGE_TOLERANCE))
            n_buyers, n_all = self.answers[at:].max(initial=0), self.answers[0]
            if 0 < n_buyers < _FEW_ANSWERS and n_buyers <= _SMALL_SHARE * n_all:
                return [
                    f"demand at {highest:.6g} rests on {n_buyers:.0f} of {n_all:,.0f} answers; "
                    "check them, and try without them"
                ]
            return []
        caveats, outside, (first, last) = [], [], self.seen_prices
        if lowest < first * (1 - _RANGE_TOLERANCE) - min(_HALF_CENT, 1e-3 * first):
            outside.append(f"{lowest:.6g}")
        if highest > last * (1 + _RANGE_TOLERANCE) and (
            self.uncertainty or self.quantities[-1] > 0
        ):
            outside.append(f"{highest:.6g}")
        if outside:
            seen = f"the data run from price {first:.6g} and end at {last:.6g}"
            seen += ", as averages of a period" if self.uncertainty else ""
            if last <= first * (1 + _RANGE_TOLERANCE):
                seen = f"the only price in the data is {first:.6g}"
            caveats.append(f"{seen}, so demand at {' and '.join(outside)} is a guess")
        if highest >= self.ignored_price:
            caveats.append(f"the curve gives no demand at {highest:.6g}, though the data show some")
        return caveats


def r_squared(observed: Floats, fitted: Floats, weights: Floats | None = None) -> float:
    """Return the coefficient of determination, or NaN if the observations are all equal."""
    mean = observed.sum() / len(observed) if weights is None else weights @ observed / weights.sum()
    errors, spread = observed - fitted, observed - mean
    if weights is not None:
        errors, spread = weights**0.5 * errors, weights**0.5 * spread
    return 1 - (errors @ errors) / total if (total := spread @ spread) > 0 else math.nan
