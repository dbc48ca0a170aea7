"""Markdown plans and their forecasts, scored in the weekly shop."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridclear import advise_products, backtest
from gridclear.benchmarks.harness import Result, Settings, figure
from gridclear.benchmarks.weekly_shop import AHEAD, MARKDOWNS, Season, Shop

_SEEDS = range(100, 110)  # The method was developed on seeds below 10.
SEASONS = {
    "falling": Season(-0.05, 0.2),
    "flat": Season(0.0, 0.0),
    "rising": Season(0.02, 0.2),
    "constant elasticity": Season(-0.05, 0.2, has_constant_elasticity=True),
    "sizes sell out": Season(-0.05, 0.2, has_sizes=True),
    "slow sellers are marked down": Season(-0.05, 0.2, marks_slow_sellers=True),
}
_TARGETS = {"loss": {"at_most": 3}, "error": {"at_most": 8}, "inside": {"at_least": 80}}
_MEASURES = {
    "loss": "loss against the best price and week",
    "error": "error of the forecast of total revenue",
    "bias": "the same with its sign",
    "gain": "the gain over today's prices that came true, of that promised",
    "inside": "products whose revenue is inside their range",
    "doubted": "products with a caveat",
    "backtest": "the backtest's total against what sold",
}


def score(shop: Shop, *, has_horizon: bool = True) -> dict[str, float]:
    """Return the `_MEASURES` in percent. Without a horizon, the advice is to mark down at once."""
    how = (
        {"horizon": AHEAD} if has_horizon else {"scale": AHEAD, "alpha": "0.8:1", "fit": "poisson"}
    )
    with warnings.catch_warnings(action="ignore"):  # The caveats do not change the advice.
        table = advise_products(shop.stock, shop.sales, markdown=MARKDOWNS, **how)  # type: ignore[arg-type]
        unchanged = advise_products(shop.stock, shop.sales, p2=1e6, horizon=AHEAD)
        tested = backtest(shop.sales, 4)
    if not has_horizon:
        middle = (table["revenue_min"] + table["revenue_max"]) / 2
        table = table.assign(start=0, revenue_expected=middle)
    styles = table.groupby("sku")
    price, start = styles["sale_price"].first().to_numpy(), styles["start"].first().fillna(0)
    plan = np.where(price > 0, price, shop.price), start.to_numpy()
    low, expected, high = styles[["revenue_min", "revenue_expected", "revenue_max"]].sum().T.values
    taken = shop.revenue(*plan, with_luck=True)
    bias = expected.sum() / taken.sum() - 1
    best, planned = shop.best_revenue().sum(), shop.revenue(*plan, with_luck=False).sum()
    kept = shop.revenue(shop.price, 0 * plan[1], with_luck=False).sum()
    promised = expected.sum() - unchanged["revenue_expected"].sum()
    shares = {
        "loss": 1 - planned / best,
        "gain": (planned - kept) / promised if has_horizon else np.nan,
        "error": abs(bias),
        "bias": bias,
        "inside": np.mean((low - 0.01 <= taken) & (taken <= high + 0.01)),
        "doubted": np.mean(table["caveats"] != "") if "caveats" in table else 0.0,
        "backtest": tested["predicted"].sum() / tested["sold"].sum() - 1,
    }
    return {name: 100 * float(share) for name, share in shares.items()}


def weekly_shop(settings: Settings) -> Iterator[Result]:
    """Score the plans of ten shops of 120 styles of each kind, and the advice of --scale."""
    for name, season in SEASONS.items():
        if settings.quick:
            assert score(Shop(season, _SEEDS[0], 30))["loss"] < 10
            continue
        is_plain = season == Season(season.trend, season.waiting)
        for flag in ("--horizon", "--scale"):
            scores = [score(Shop(season, s), has_horizon=flag == "--horizon") for s in _SEEDS]
            for key, value in pd.DataFrame(scores).mean().dropna().items():
                target = _TARGETS.get(key, {}) if is_plain and flag == "--horizon" else {}
                yield figure(f"{name}, {flag}", _MEASURES[key], value, "%", **target)
