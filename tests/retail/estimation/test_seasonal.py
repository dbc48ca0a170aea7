"""The seasonal fit against statsmodels, and its forecasts and backtests against known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gridclear import InputError, InputWarning, backtest, fit_demand
from gridclear.benchmarks.weekly_shop import Season, Shop
from gridclear.retail.estimation import panel_fit
from tests.helpers import EXAMPLES, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")


def declining(n_weeks=16, markdown_week=10):
    """Return one product's sales, which fall by 7% a week and have b = 0.025."""
    week = np.arange(n_weeks)
    price = np.where(week < markdown_week, 100.0, 70.0)
    units = 200 * 0.93**week * np.exp(0.025 * (100 - price))
    return pd.DataFrame({"week": week + 1, "sku": "A", "price": price, "units": units})


def staggered(seed, n_stores):
    """Return a shop with markdowns at several times, and each row's dip and burst."""
    random = np.random.default_rng(seed)
    sku, store, week = np.indices((8, n_stores, 18)).reshape(3, -1)
    first, second = random.permutation(np.arange(5, 13))[sku], 14 + sku % 3
    price = 50.0 - 10 * (week >= first) - 10 * (week >= second) * (sku < 4)
    starts = np.array([first, np.where(sku < 4, second, 99)])
    dip, burst = ((starts > week) & (starts <= week + 3)).any(0), (starts == week).any(0)
    effect = random.normal(-0.04 * np.arange(18), 0.1)[week] - 0.2 * dip + 0.3 * burst
    deal = random.random(len(sku)) < 0.3
    mean = 60 * (1 + store) * np.exp(effect + 0.2 * deal - (0.04 + sku / 500) * (price - 50))
    rows = {"sku": sku, "store": store, "week": week + 1, "price": price, "deal": 1 * deal}
    return pd.DataFrame(rows | {"units": random.poisson(mean)}), dip, burst


@pytest.mark.parametrize("controls", [[], ["deal"]])
@pytest.mark.parametrize("seed", range(3))
def test_the_seasonal_fit_matches_statsmodels(seed, controls, monkeypatch):
    monkeypatch.setattr(panel_fit, "_BATCH_ROWS", 50)
    rows, dip, burst = staggered(seed, n_stores=1 + seed)
    own = pd.get_dummies(rows["sku"]).to_numpy(float)
    design = [-own * rows[["price"]].to_numpy(), dip, burst]
    design += [own * rows[[name]].to_numpy() for name in controls]
    design += [pd.get_dummies(10 * rows["sku"] + rows["store"])]
    design += [pd.get_dummies(rows["week"], drop_first=True)]
    model = sm.GLM(rows["units"], np.column_stack(design).astype(float), sm.families.Poisson())
    expected = model.fit(tol=1e-12).params.to_numpy()

    shuffled = rows.sample(frac=1, random_state=seed)
    fits = fit_demand(shuffled, "seasonal", columns={"control": controls}, shrink=False)
    fits = fits.sort_values("product")
    assert fits["b"].to_numpy() == pytest.approx(expected[:8], rel=1e-5)
    assert fits["share_waiting"].to_numpy() == pytest.approx(-np.expm1(expected[8]), rel=1e-4)


def test_a_decline_is_not_taken_for_the_effect_of_price():
    fit = fit_demand(declining(), "seasonal").iloc[0]
    assert (fit["b"], fit["trend"]) == pytest.approx((0.025, -7), rel=1e-4)
    assert fit["a"] * np.exp(-100 * fit["b"]) == pytest.approx(200 * 0.93**16, rel=0.01)
    with pytest.warns(InputWarning, match="trend"):
        assert fit_demand(declining(), "poisson")["b"].item() < 0.01


def test_prices_that_move_in_step_with_time_are_refused():
    week = np.arange(12)
    sales = pd.DataFrame({"week": week + 1, "price": 100 - 3 * week, "units": 50 + 5 * week})
    with pytest.raises(InputError, match="time and price cannot be told apart"):
        fit_demand(sales, "seasonal")


@pytest.mark.parametrize(("trend", "waiting"), [(-0.05, 0.2), (0.0, 0.0), (0.02, 0.2)])
def test_a_shops_trend_and_waiting_are_found(trend, waiting):
    fits = fit_demand(Shop(Season(trend, waiting), 20).sales, "seasonal")
    assert fits["trend"].median() == pytest.approx(100 * trend, abs=1.2)
    assert fits["share_waiting"].iloc[0] == pytest.approx(waiting, abs=0.05)


def test_a_backtest_sums_the_last_periods_and_the_mean_before():
    sales = declining(20, 8)
    row = backtest(sales, 5).iloc[0]
    assert row["sold"] == pytest.approx(sales["units"][15:].sum())
    assert row["recent_mean"] == pytest.approx(5 * sales["units"][11:15].mean())
    assert row["predicted"] == pytest.approx(row["sold"], rel=0.02)


def test_a_backtest_does_not_see_the_sales_that_it_predicts():
    sales = Shop(Season(-0.05, 0.2), 21, 20).sales
    is_late = sales["week"] > sales["week"].max() - pd.Timedelta(weeks=4)
    tripled = backtest(sales.assign(units=sales["units"] * (1 + 2 * is_late)), 4)
    plain = backtest(sales, 4)
    assert tripled["sold"].tolist() == (3 * plain["sold"]).tolist()
    assert tripled["predicted"].to_numpy() == pytest.approx(plain["predicted"].to_numpy())
    assert "too low" in tripled.attrs["summary"]


def test_the_backtest_command(cli):
    done = cli("fit", EXAMPLES / "weekly_sales.csv", "--backtest=4", "--format=csv")
    assert [*rows_of(done.out)[0]] == ["product", "sold", "predicted", "recent_mean"]
    assert "the average of the 4 weeks before did worse" in done.err


@pytest.mark.parametrize("horizon", [0, -1, 2.5, True, "4", 14, 10**9])
def test_a_backtest_that_cannot_be_run_is_refused(horizon):
    with pytest.raises(InputError, match="backtest"):
        backtest(declining(), horizon)


@pytest.mark.parametrize(
    ("heading", "step", "pattern"),
    [
        ("week", "7D", "%d %b"),
        ("week", "7D", "w/c %b %d"),
        ("month", "MS", "%B"),
        ("month", "MS", "%b-%y"),
    ],
)
def test_labels_without_a_full_date_keep_their_order_across_a_new_year(heading, step, pattern):
    sales = declining(9, 5).drop(columns="week")
    sales[heading] = pd.date_range("2025-11-24", periods=9, freq=step).strftime(pattern)
    fit = fit_demand(sales.sort_values(heading), "seasonal").iloc[0]
    assert (fit["b"], fit["trend"]) == pytest.approx((0.025, -7), rel=1e-4)
