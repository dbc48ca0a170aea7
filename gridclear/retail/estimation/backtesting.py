"""Testing a forecast on a history's own last periods, and choosing the forecast by that test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.errors import InputError
from gridclear.retail.estimation.forecast import Forecast
from gridclear.retail.estimation.history import SummedSales
from gridclear.retail.estimation.panel_fit import PanelFit
from gridclear.retail.estimation.summary import Z_90, periods_in_words
from gridclear.retail.estimation.time_terms import with_markdowns
from gridclear.retail.estimation.unusual_periods import without_unusual_periods

_MOST_HOLDOUTS = 4
_FEWEST_FITTED = 6  # A plan's backtest fits at least this many periods.
_RECENT = 4  # The simple rival is the mean of this many periods.
_CLEARLY_BETTER = 0.9  # The time terms are dropped if that cuts the error to this share.
_MANY_ERRORS = 30  # Fewer errors than this can widen a range, but not narrow it.
_LARGE_MISS = 0.25
CONFOUNDED = "time and price cannot be told apart, since the prices moved in step with the periods"


class ChosenForecast(NamedTuple):
    """The forecast that did best in the backtest."""

    forecast: Forecast
    widening: float  # the factor on its standard errors that would have covered 90% of the errors
    report: str  # the result of the backtest, in sentences
    doubts: list[str]  # sentences to warn with


def choose_forecast(
    sales: SummedSales,
    horizon: int,
    shrinks: bool,
    advance: Callable[[float], object] = lambda share: None,
) -> ChosenForecast | None:
    """Return the forecast for a horizon, with or without time terms, or None if nothing sold."""
    sales, doubts = without_unusual_periods(sales, shrinks)
    n_periods = len(sales.calendar.times)
    length = min(horizon, max(n_periods // 4, 1))
    origins = range(n_periods - length, max(_FEWEST_FITTED, n_periods // 2) - 1, -length)
    origins = origins[: _MOST_HOLDOUTS if sales.is_dated else 0]
    tests: dict[bool, list[pd.DataFrame]] = {True: [], False: []}
    for origin in origins:
        for with_time, found in tests.items():
            fit = PanelFit(_before(sales, origin), shrinks, with_time=with_time)
            if len(fit.used):
                found.append(_compare(Forecast(fit), sales, origin, length).dropna())
        advance(1 / (len(origins) + 1))
    results = {key: pd.concat(found) for key, found in tests.items() if found}
    is_tested = bool(results) and results[True]["sold"].sum() > 0
    with_time = sales.is_dated and not (
        is_tested and _error(results[False]) < _CLEARLY_BETTER * _error(results[True]) - 1e-6
    )
    fit = PanelFit(sales, shrinks, with_time=with_time)
    advance(1 / (len(origins) + 1))
    if fit.used.empty:
        return None
    widening = 1.0
    if horizon > max(n_periods, _FEWEST_FITTED) and sales.is_dated:
        doubts.append("the horizon is longer than the history, so its later part is a guess.")
    if with_time and fit.time is None:
        doubts.append(f"{CONFOUNDED}. The plan assumes that demand has no trend.")
    elif fit.time and np.isnan(fit.time.burst) and fit.used["burst"].any():
        doubts.append(
            "the markdowns are too short to tell their first period from later ones. Sales often "
            "fall by a third after it, so the forecast of a longer sale may be far too high."
        )
    if not is_tested:
        report = "The history is too short for a backtest, which needs sales over at least "
        report += f"{_FEWEST_FITTED + 1} dated periods."
    else:
        result, widening = results[with_time], _widening(results[with_time])
        report = describe_backtest(result, sales.period, length, len(tests[True]))
        if not with_time:
            report += " It did better without a trend and period effects, so they are not used."
        if _has_missed(result):
            doubts.append(
                f"the backtest predicted {result['predicted'].sum():,.0f} units where "
                f"{result['sold'].sum():,.0f} sold, so expect the forecast to be as far off."
            )
    return ChosenForecast(Forecast(fit), widening, report, doubts)


def backtest_last_periods(sales: SummedSales, horizon: int, shrinks: bool) -> pd.DataFrame:
    """Return `_compare` for the last periods, of the forecast that a plan made before them had."""
    times = sales.calendar.times
    origin = int(np.searchsorted(times, times[-1] - horizon, "right"))
    tested = choose_forecast(_before(sales, origin), horizon, shrinks) if origin >= 3 else None
    if tested is None:
        raise InputError(
            f"The history has {len(times):,} periods, too few for a backtest of {horizon:,}: at "
            "least 3 with sales must come before those. Test fewer periods, or add earlier sales."
        )
    return _compare(tested.forecast, sales, origin, horizon)


def _before(sales: SummedSales, origin: int) -> SummedSales:
    """Return the history as it stood before a period."""
    rows = sales.rows[sales.rows["period"] < origin]
    return sales._replace(rows=rows, calendar=sales.calendar.before(origin), parts=None)


def _compare(forecast: Forecast, sales: SummedSales, origin: int, length: int) -> pd.DataFrame:
    """Return, by product, what was `sold` from a period on, `predicted`, and the `recent_mean`.

    It also has the `variance` of the logarithm of the prediction. Periods out of stock do not
    count, nor do new stores. A new product, or a new price without a slope, has no prediction.
    """
    fit, times, coverage = forecast.fit, sales.calendar.times, sales.calendar.coverage
    rows = sales.rows[sales.rows["period"].between(origin - 1, origin + length - 1)]
    rows = with_markdowns(rows, times)
    rows = rows[(rows["period"] >= origin) & ~rows["is_out"]]
    period, keys = rows["period"].to_numpy(), ["product", "store"]
    past = fit.used.groupby(keys).tail(_RECENT).groupby(keys)["units"].mean().rename("recent_mean")
    rows = rows.join(past, on=keys).rename(columns={"units": "sold"})
    rows["predicted"] = forecast.predict(rows, times[period] - times[origin - 1])
    rows[["predicted", "recent_mean"]] *= coverage[period, None]
    rows["revenue"] = rows["predicted"] * rows["price"]
    rows = rows[rows["predicted"].notna() | ~rows["product"].isin(fit.prices.index)]
    sums = rows.groupby("product")[["sold", "predicted", "recent_mean", "revenue"]].sum(min_count=1)

    known = {"pivot": forecast.pivot, "b": fit.usable_b, "b_variance": fit.b_variance}
    own = pd.DataFrame(known | {"variance": forecast.variance(length)}, fit.prices.index)
    own = own.reindex(sums.index)
    change = sums.pop("revenue") / sums["predicted"] - own["pivot"]
    is_same_price = change.abs() < 0.01 * own["pivot"]
    sums["predicted"] = sums["predicted"].where((own["b"] > 0) | is_same_price)
    of_price = (own["b_variance"] * change**2).mask(is_same_price, 0.0)
    return sums.assign(variance=own["variance"] + of_price)


def _error(result: pd.DataFrame, column: str = "predicted") -> float:
    """Return the absolute errors of the products' totals, as a share of all that they sold."""
    return (result[column] - result["sold"]).abs().sum() / result["sold"].sum()


def _widening(result: pd.DataFrame) -> float:
    result = result[np.isfinite(result["variance"]) & (result["variance"] > 1e-12)]
    if result.empty:
        return 1.0
    errors = np.log((result["sold"] + 0.5) / (result["predicted"] + 0.5))
    needed = (errors.abs() / np.sqrt(result["variance"])).quantile(0.9) / Z_90
    return max(needed, 0.7 if len(result) >= _MANY_ERRORS else 1.0)


def _has_missed(result: pd.DataFrame) -> bool:
    """Return whether the total of a backtest's predictions is far from what sold."""
    sold, predicted = result.dropna()[["sold", "predicted"]].sum()
    return bool(abs(predicted - sold) > _LARGE_MISS * sold + 3 * sold**0.5)


def describe_backtest(result: pd.DataFrame, period: str, length: int, n_holdouts: int = 1) -> str:
    """Return sentences on how far off the forecast was, and how a recent average did."""
    result = result.dropna()
    if not (sold := result["sold"].sum()):
        return "The backtest has no product that sold in its periods and has a forecast."
    span, recent = (periods_in_words(count, period) for count in (length, _RECENT))
    span = f"the last {span}" if n_holdouts == 1 else f"the last {n_holdouts} stretches of {span}"
    error, rival = _error(result), _error(result, "recent_mean")
    bias = result["predicted"].sum() / sold - 1
    total = (
        f"{abs(bias):.0%} too {'high' if bias > 0 else 'low'}" if abs(bias) >= 0.005 else "right"
    )
    verdict = "as well" if abs(error - rival) < 0.005 else "better" if rival < error else "worse"
    return (
        f"In a backtest on {span}, the forecast of a product's units was off by {error:.0%} on "
        f"average, and their total was {total}; the average of the {recent} before did "
        f"{verdict}, at {rival:.0%}."
    )
