"""The Poisson fit: its advice on a simulated shop, and its speed on order lines."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridclear import Demand, Grid, advise, fit_demand, solve
from gridclear.benchmarks.harness import Result, Settings, Timings
from gridclear.benchmarks.processes import measure_process
from gridclear.benchmarks.shop import SHAPES, Shop, simulate

_SEASON, _ALPHA = 12, 0.6
_MARKDOWNS = np.array([0.5, 0.4, 0.3, 0.2, 0.1])
_CONTROLS = {"control": "advertised"}
_SEEDS = range(100, 105)  # The method was developed on seeds below 10.


def score(shop: Shop, seed: int) -> dict[str, float]:
    """Return the mean loss and the two coverages, in percent, of the advice for a shop's products.

    Each product has 0.8 to 2.5 times the stock that would sell at the full price. The seller knows
    α, so all the loss comes from the curve. A product without a curve holds no sale.
    """
    with warnings.catch_warnings(action="ignore"):  # The caveats do not change the advice.
        fits = fit_demand(shop.lines, columns=_CONTROLS, scale=_SEASON).set_index("product")
        curves = Demand.read_many(shop.lines, "poisson", columns=_CONTROLS, scale=_SEASON)
        random, rows = np.random.default_rng(seed), []
        for sku, (price, _, units) in shop.products.iterrows():
            stock = round(_SEASON * units * random.uniform(0.8, 2.5))
            offered, truth = (price * (1 - _MARKDOWNS)).round(2), shop.curve(sku, _SEASON)
            choice = {
                "p2": offered[0],
                "release": 0.0,
                "revenue_min": np.nan,
                "revenue_max": np.nan,
            }
            if sku in curves:
                advice = advise(Grid(price, offered, _ALPHA, stock, demand=curves[sku]))
                choice = {name: advice[name].item() for name in choice}
            best = solve(price, offered, _ALPHA, stock, truth).revenue_opt.max().item()
            outcome = solve(price, choice["p2"], _ALPHA, stock, truth, release=choice["release"])
            earned = outcome.revenue_release.item()
            has_revenue = (
                choice["revenue_min"] / (1 + 1e-9) <= earned <= choice["revenue_max"] * (1 + 1e-9)
            )
            has_slope = fits.at[sku, "b_low"] <= _true_slope(shop, sku) <= fits.at[sku, "b_high"]
            rows.append((1 - earned / best, has_slope, has_revenue))
    return dict(zip(("loss", "slope", "revenue"), 100 * np.mean(rows, axis=0), strict=True))


def _true_slope(shop: Shop, sku: str) -> float:
    """Return the b of the exponential curve that meets the true one at full price and 35% off."""
    price, curve = shop.products.at[sku, "price"], shop.curve(sku, 1)
    return float(np.log(curve(0.65 * price) / curve(price)) / (0.35 * price))


def simulated_shop(settings: Settings) -> Iterator[Result]:
    """Score the advice against the truth, for each shape of the true curves."""
    measures: dict[str, tuple[str, dict[str, Any]]] = {
        "loss": ("mean loss against the best choice", {"at_most": 2}),
        "slope": ("true slopes inside the 90% interval", {"at_least": 85}),
        "revenue": ("true revenues inside the advised range", {"at_least": 85}),
    }
    for shape in SHAPES:
        seeds = _SEEDS[: settings.rounds(len(_SEEDS))]
        scores = pd.DataFrame(score(simulate(s, settings.size(150, 8), shape), s) for s in seeds)
        assert scores["loss"].between(-1e-6, 10).all()
        for name, (measure, target) in measures.items():
            mean, low, high = scores[name].agg(["mean", "min", "max"])
            result = Result(f"a simulated shop with {shape} demand", measure, mean, low, high, "%")
            yield result._replace(**target) if shape == "exponential" else result


def _with_pandas_and_statsmodels(path: Path) -> pd.DataFrame:
    """Return each product's b and its clustered standard error, as a careful analyst would.

    It reads only the columns that it needs, with their types, and gives statsmodels plain arrays.
    It does not fill empty weeks, shrink, or check its input.
    """
    import statsmodels.api as sm

    types = dict.fromkeys(["store", "sku", "in_stock"], "category") | {"price": float}
    needed = [*types, "date", "quantity", "advertised"]
    lines = pd.read_csv(path, usecols=needed, dtype=types)
    days = pd.to_datetime(lines["date"], format="ISO8601").to_numpy("datetime64[D]").astype(int)
    lines = lines.assign(
        week=(days + 3) // 7,
        revenue=lines["price"] * lines["quantity"],
        out=lines["in_stock"] == "no",
    )
    how = {"quantity": "sum", "revenue": "sum", "advertised": "mean", "out": "max"}
    weeks = lines.groupby(["sku", "store", "week"], as_index=False, observed=True).agg(how)
    weeks = weeks[~weeks["out"] & (weeks["quantity"] > 0)]
    stores = np.eye(len(weeks["store"].cat.categories))[weeks["store"].cat.codes]
    design = np.column_stack([-weeks["revenue"] / weeks["quantity"], weeks["advertised"], stores])
    units, week, found = weeks["quantity"].to_numpy(), weeks["week"].to_numpy(), {}
    for sku, rows in weeks.groupby("sku", observed=True).indices.items():
        if np.ptp(design[rows, 0]) > 0.01:
            model = sm.GLM(units[rows], design[rows], sm.families.Poisson())
            # It is singular if a product was advertised never, or just when it was marked down.
            with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError):
                fit = model.fit(cov_type="cluster", cov_kwds={"groups": week[rows]})
                found[sku] = fit.params[0], fit.bse[0], len(rows)
    return pd.DataFrame.from_dict(found, "index", columns=["b", "b_standard_error", "n_totals"])


def order_lines(settings: Settings) -> Iterator[Result]:
    """Read and fit about a million order lines, and ten times fewer."""
    paths, n_lines = {}, {}
    for name, n_products in (("all", settings.size(1000, 30)), ("a tenth", settings.size(100, 3))):
        lines, paths[name] = simulate(0, n_products).lines, settings.folder / f"{name}.csv"
        lines.to_csv(paths[name], index=False)
        n_lines[name] = len(lines)

    def ours(name: str = "all", shrink: bool = True) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):  # Some elasticities are borrowed.
            return fit_demand(paths[name], columns=_CONTROLS, shrink=shrink).set_index("product")

    # The two sides fit the same totals only for products that sold in every week and store.
    theirs, alone = _with_pandas_and_statsmodels(paths["all"]), ours(shrink=False)
    is_same = np.isclose(alone.loc[theirs.index, "b"], theirs["b"], rtol=1e-6)
    assert is_same.mean() > 0.4
    ratios = alone.loc[theirs.index, "b_standard_error"] / theirs["b_standard_error"]
    np.testing.assert_allclose(ratios[is_same].median(), 1, rtol=1e-5)

    work = f"{n_lines['all']:,} order lines of {len(alone):,} products: read and fitted"
    sides = {
        "gridclear": ours,
        "pandas with statsmodels": lambda: _with_pandas_and_statsmodels(paths["all"]),
    }
    yield Timings(work, sides, settings.rounds(5)).speedup("pandas with statsmodels", at_least=2)
    sides = {"all": ours, "a tenth": lambda: ours("a tenth")}
    units = {"all": 1, "a tenth": 10 * n_lines["a tenth"] / n_lines["all"]}
    timings = Timings(work, sides, settings.rounds(5), units=units)
    yield timings.ratio("time against a tenth of the lines", "all", "a tenth", at_most=12)
    if not settings.quick:
        command = ["fit", paths["all"], "--fit=poisson", "--column=control=advertised"]
        yield measure_process(work, "-m", "gridclear", *command)[1]._replace(at_most=2048)
