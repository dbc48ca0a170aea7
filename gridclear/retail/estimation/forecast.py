"""Each product's demand in the periods after a history, from its recent level and its trend."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.last_prices import last_prices
from gridclear.retail.estimation.panel_fit import PanelFit
from gridclear.retail.estimation.summary import Outlook
from gridclear.retail.estimation.time_terms import weekday_dummies

# These are in periods, or in weeks if the periods are days.
_LEVEL_HALF_LIFE, _TREND_HALF_LIFE = 4, 12
_DAMPING = 0.98  # Each period ahead keeps this share of the trend of the one before.
_FEW_SALES = 5  # Where fewer sales were due, having none does not show that a series ended.
_LARGEST_EFFECT = 3.0  # A control that was seen once can have any coefficient.


class _Trend(NamedTuple):
    """The course of the demand that all products share, in its logarithm."""

    slope: float
    variance: float
    by_period: Floats  # This is measured from the smoothed level of the last period.
    weekdays: Floats  # factors with a mean of 1, by the number of days after the last, modulo 7


class Forecast:
    """The forecasts of a fit. Arrays over products are in the order of the fit's.

    A row is expected to sell its series' level, times the factors of its price, its controls and
    its time. Levels are for the last period, at the product's `pivot` price.
    """

    def __init__(self, fit: PanelFit) -> None:
        self.fit, rows, calendar = fit, fit.used, fit.sales.calendar
        self._unit = 7 if fit.sales.period == "day" else 1
        self._product = pd.factorize(rows["product"])[0]
        self._series = rows.groupby(["product", "store"]).ngroup().to_numpy()
        self._last_rows = np.flatnonzero(np.diff(self._series, append=-1))
        self._units, self._period = rows["units"].to_numpy(), rows["period"].to_numpy()
        self._times = calendar.times - calendar.times[-1]
        self._weights = weights = self._recency(_LEVEL_HALF_LIFE)[self._period]
        recent = weights * self._units
        self.pivot = self._sum(recent * rows["price"].to_numpy()) / self._sum(recent)
        self._usual_controls = rows.groupby("product")[fit.sales.controls].mean().to_numpy()

        shared = self._shared_trend()
        self._weekdays = shared.weekdays
        by_period = np.exp(shared.by_period) * calendar.coverage
        self._factors = self._row_factors(rows, self._product) * by_period[self._period]
        own, own_variance = self._own_trends()
        self.trend, self._trend_variance = shared.slope + own, shared.variance + own_variance
        self._factors *= np.exp(own[self._product] * self._times[self._period])
        self._levels = self._series_levels(by_period)

        promotion = np.exp(self._control_effects(rows, self._product))
        self._promotion = self._sum(promotion) / np.bincount(self._product)
        is_open = rows["is_open"].to_numpy(float)[self._last_rows]
        open_levels = np.bincount(self._product[self._last_rows], is_open * self._levels)
        self.level = self._promotion * open_levels

        # The fit gives the variance of the mean of all periods, and so that of one period.
        cells = rows.assign(weight=weights).drop_duplicates(["product", "period"])
        groups = cells.assign(square=cells["weight"] ** 2).groupby("product")
        self._noise = fit.levels.variance * groups.size().to_numpy()
        sums = groups[["weight", "square"]].sum().to_numpy().T
        self.level_variance = self._noise * sums[1] / sums[0] ** 2
        self._age = -self._sum(weights * self._times[self._period]) / self._sum(weights)

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._product, values).astype(float)

    def _recency(self, half_life: float) -> Floats:
        return 0.5 ** np.minimum(-self._times / (half_life * self._unit), 400)

    def _control_effects(self, rows: pd.DataFrame, product: Integers) -> Floats:
        controls = rows[self.fit.sales.controls].to_numpy(float) - self._usual_controls[product]
        effects = (controls * self.fit.levels.effects[product]).sum(axis=1)
        return effects.clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)

    def _row_factors(self, rows: pd.DataFrame, product: Integers) -> Floats:
        """Return the factor of each row's price, controls, dip and burst."""
        fit = self.fit
        effects = fit.usable_b[product] * (self.pivot[product] - rows["price"].to_numpy())
        effects += fit.time.of_markdowns(rows) if fit.time else 0.0
        return np.exp(effects.clip(-200, 200) + self._control_effects(rows, product))

    def _shared_trend(self) -> _Trend:
        """Return the recent trend of the period effects, as far as it is significant."""
        time, times = self.fit.time, self._times
        if time is None:
            return _Trend(0.0, 0.0, np.zeros(len(times)), np.ones(7))
        effects, sold = time.by_period, np.bincount(self._period, self._units, len(times))
        precision = sold / (sold + 100)  # The effect of a period with few sales is mostly noise.
        weekdays = np.ones(7)
        if (dummies := weekday_dummies(times, self._unit == 7)).size:
            design = np.column_stack([dummies, times]) * np.sqrt(precision)[:, None]
            pattern = np.linalg.lstsq(design, effects * np.sqrt(precision), rcond=None)[0][:7]
            weekdays = np.exp(pattern.clip(-20, 20)) * (precision @ dummies > 0) + 1e-9
            weekdays /= weekdays.mean()
        of_weekday = np.log(weekdays)[times.astype(int) % 7]
        effects = effects - of_weekday
        slope, variance = (effects[0] - effects[-1]) / times[0], time.trend_variance
        if time.has_period_effects:
            slope, variance = _slope(times, effects, precision * self._recency(_TREND_HALF_LIFE))
        variance = min(variance, (0.2 / self._unit) ** 2)
        slope *= 1 - variance / slope**2 if slope**2 > variance else 0.0
        weights = (sold > 0) * self._recency(_LEVEL_HALF_LIFE)
        now = np.average(np.exp((effects - slope * times).clip(-200, 200)), weights=weights)
        by_period = (effects + of_weekday - math.log(now)).clip(-200, 200)
        return _Trend(slope, variance, by_period, weekdays)

    def _own_trends(self) -> tuple[Floats, Floats]:
        """Return how each product's trend differs from the shared one, and the variance of that.

        The differences are shrunk towards 0, as far as chance explains their spread.
        """
        none = np.zeros(len(self.pivot))
        if self.fit.time is None or len(none) < 5:
            return none, none
        series, times = self._series, self._times[self._period]
        weights = self._recency(_TREND_HALF_LIFE)[self._period]
        units, factors = weights * self._units, weights * self._factors
        fitted = factors * (np.bincount(series, units) / np.bincount(series, factors))[series]
        centred = (
            times - (np.bincount(series, fitted * times) / np.bincount(series, fitted))[series]
        )
        spread = self._sum(fitted * centred**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = self._sum(centred * (units - fitted)) / spread
            noise = self.fit.levels.variance * self._sum(fitted) / spread
        if (is_known := np.isfinite(slopes) & np.isfinite(noise)).sum() < 5:
            return none, none
        slopes, noise = np.where(is_known, slopes, 0.0), np.where(is_known, noise + 1e-12, np.inf)
        precision = 1 / (noise + np.median(noise[is_known]))
        excess = np.average((slopes**2 - noise)[is_known], weights=precision[is_known])
        kept = max(excess, 0.0) / (max(excess, 0.0) + noise)
        return kept * slopes, (1 - kept) * max(excess, 0.0)

    def _series_levels(self, by_period: Floats) -> Floats:
        """Return each series' level. The periods after a slow seller's last sale count as none."""
        series, last = self._series, self._last_rows
        sold = np.bincount(series, self._weights * self._units)
        exposure = np.bincount(series, self._weights * self._factors)

        def after_last(values: Floats) -> Floats:
            later = np.append(values[:0:-1].cumsum()[::-1], 0.0)
            return later[self._period[last]] * self._factors[last] / by_period[self._period[last]]

        keys = ["product", "store"]
        ran_out = (
            self.fit.used.iloc[last]
            .set_index(keys)
            .index.isin(self.fit.left_out.set_index(keys).index)
        )
        is_slow = (sold / exposure * after_last(by_period) < _FEW_SALES) & ~ran_out
        return sold / (exposure + is_slow * after_last(by_period * self._recency(_LEVEL_HALF_LIFE)))

    def notes(self) -> list[str]:
        """Return what the user should know of the time terms."""
        if (time := self.fit.time) is None:
            return []
        trend = f"{np.expm1(np.median(self.trend)):+.1%} a {self.fit.sales.period}"
        found = [f"the trend of demand is {trend}"]
        if not time.has_period_effects and len(self.trend) > 1:
            found[0] += (
                ", as a straight line, since too few products were marked down at other times"
            )
        if not math.isnan(time.dip):
            found.append(f"just before a markdown, {time.share_waiting:.0%} of buyers wait for it")
        return found

    def growth(self, ahead: Floats) -> Floats:
        """Return the logarithm of demand, per unit of trend, so many periods after the last."""
        damping = _DAMPING ** (1 / self._unit)
        return damping * (1 - damping**ahead) / (1 - damping)

    def variance(self, n_periods: int) -> Floats:
        """Return the variance of the logarithm of the demand at the pivot in the next periods."""
        reach = self.growth(np.arange(1.0, n_periods + 1)).mean() + self._age
        return self.level_variance + self._noise / n_periods + self._trend_variance * reach**2

    def predict(self, rows: pd.DataFrame, ahead: Floats) -> Floats:
        """Return the sales of rows that are so many periods ahead, or NaN for an unknown series."""
        known = pd.MultiIndex.from_frame(self.fit.used[["product", "store"]].iloc[self._last_rows])
        series = known.get_indexer(pd.MultiIndex.from_frame(rows[["product", "store"]]))
        product = self._product[self._last_rows][series]
        factors = self._row_factors(rows, product) * np.exp(
            self.trend[product] * self.growth(ahead)
        )
        factors *= self._weekdays[ahead.astype(int) % 7]
        return np.where(series >= 0, self._levels[series] * factors, np.nan)

    @property
    def next_level(self) -> Floats:
        """Each product's demand at its pivot in the first period ahead."""
        return self.level * np.exp(self.trend * self.growth(np.ones(1)))

    def row_shares(self) -> Floats:
        """Return each fitted row's expected sales over the next period's demand at its price."""
        product, price = self._product, self.fit.used["price"].to_numpy()
        of_price = (self.fit.usable_b[product] * (self.pivot[product] - price)).clip(-200, 200)
        expected = self._levels[self._series] * self._factors
        return expected / (self.next_level[product] * np.exp(of_price))

    def outlooks(self, horizon: int, widening: float, backtest: str) -> list[Outlook]:
        """Return each product's outlook. `widening` multiplies its standard errors."""
        fit, periods = self.fit, np.arange(1.0, horizon + 1)
        paths = np.exp(self.trend[:, None] * (self.growth(periods) - self.growth(periods[:1])))
        paths *= self._weekdays[periods.astype(int) % 7]
        errors = widening * np.sqrt(self.variance(horizon))
        assert fit.sales.parts
        rows = pd.concat([fit.used, fit.left_out])
        n_idle = -self._times[rows.groupby("product")["period"].max()]
        prices = map(last_prices(*fit.sales.parts).__getitem__, fit.prices.index)
        waiting = fit.time.share_waiting if fit.time else math.nan
        each = zip(paths, errors, prices, n_idle, self._parts(*fit.sales.parts), strict=True)
        shared = waiting, fit.sales.calendar, fit.sales.period, backtest
        return [Outlook(*own, *shared) for own in each]

    def _parts(
        self, lines: pd.DataFrame, labels: list[tuple[str, ...]]
    ) -> list[dict[tuple[str, ...], float]]:
        """Return, for each product, the recent demand by size and store as a share of its level."""
        found: list[dict[tuple[str, ...], float]] = [{} for _ in self.level]
        if labels == [()]:
            return found
        lines = lines.assign(product=self.fit.prices.index.get_indexer(lines["product"]))
        rows = self._with_factors(lines[lines["product"] >= 0])
        product = rows["product"].to_numpy()
        shape, period = (len(found), len(self._times)), rows["period"].to_numpy()
        cell = np.ravel_multi_index((self._product, self._period), shape)
        totals, counts = (np.bincount(cell, x, math.prod(shape)) for x in (self._factors, None))
        weights = (counts > 0).reshape(shape) * self._recency(_LEVEL_HALF_LIFE)
        means = (totals / np.maximum(counts, 1)).reshape(shape)
        exposures = weights * means
        # Units count as if they had sold at the mean factor, since stores' prices may differ.
        units = rows["units"] * (means[product, period] / rows["factor"]).fillna(1)
        rows = rows.assign(units=units).groupby(["product", "part", "period"], as_index=False)
        rows = rows.agg({"units": "sum", "is_out": "max"})
        product, period = rows[["product", "period"]].to_numpy().T
        # A part with no row in a period sold nothing there, from its first row on.
        rows = rows.assign(
            units=rows["units"] * weights[product, period] * ~rows["is_out"],
            since=exposures[:, ::-1].cumsum(axis=1)[:, ::-1][product, period],
            missed=exposures[product, period] * rows["is_out"],
        )
        sums = rows.groupby(["product", "part"]).agg(
            {"units": "sum", "since": "max", "missed": "sum"}
        )
        sums = sums[sums["missed"] < (1 - 1e-9) * sums["since"]]
        levels = sums["units"].clip(lower=0) / (sums["since"] - sums["missed"])
        for (i, part), level in zip(levels.index.tolist(), levels.tolist(), strict=True):
            found[i][labels[part]] = level * self._promotion[i] / self.level[i]
        return found

    def _with_factors(self, lines: pd.DataFrame) -> pd.DataFrame:
        """Return the units by series, part and period, with the `factor` that they sold at."""
        keys = ["product", "store", "period"]
        cells = lines.assign(revenue=lines["units"] * lines["price"])
        cells = cells.groupby([*keys, "part"], as_index=False)
        cells = cells.agg({"units": "sum", "revenue": "sum", "is_out": "max"})
        fitted = self.fit.used.assign(product=self._product, factor=self._factors).set_index(keys)
        own = cells.join(fitted["factor"], on=keys)["factor"]
        # Stores that sell seldom were summed, so each has their factor, moved to its own price.
        summed = cells.assign(store=-1).join(fitted[["factor", "price"]], on=keys)
        change = summed["price"] - (cells["revenue"] / cells["units"]).where(cells["units"] > 0)
        effect = self.fit.usable_b[cells["product"]] * change.fillna(0)
        moved = summed["factor"] * np.exp(effect.clip(-_LARGEST_EFFECT, _LARGEST_EFFECT))
        return cells.assign(factor=own.fillna(moved))


def _slope(x: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Return the slope of a weighted straight line, and its variance."""
    x, y = (values - np.average(values, weights=weights) for values in (x, y))
    n_free = weights.sum() ** 2 / (weights @ weights) - 2
    if n_free < 0.5:
        return 0.0, math.inf
    influence = weights * x / (weights @ x**2)
    slope = float(influence @ y)
    noise = np.average((y - slope * x) ** 2, weights=weights) * (n_free + 2) / n_free
    return slope, noise * (influence @ influence)
