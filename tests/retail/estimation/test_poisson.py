"""The Poisson fit against statsmodels, and against curves that are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gridclear import Demand, InputError, InputWarning, fit_demand
from gridclear.retail.estimation import panel_fit

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")


def totals(seed, n_products=3, n_weeks=26, n_stores=3, spread=0.5, size=30):
    """Return weekly totals from exponential curves whose full price is 20, and each true b."""
    random = np.random.default_rng(seed)
    b = random.normal(2.8, spread, n_products) / 20
    sku, store, week = np.indices((n_products, n_stores, n_weeks)).reshape(3, -1)
    shape = (n_products, n_weeks)
    price = random.choice([20, 20, 20, 20, 20, 16, 12], shape)
    price[:, :2] = 20, 12
    deal = (random.random(shape) < 0.3)[sku, week]
    luck = random.lognormal(-0.02, 0.2, shape)[sku, week]
    mean = size * (1 + store) * np.exp(-b[sku] * (price[sku, week] - 20) + 0.3 * deal) * luck
    columns = {"sku": sku, "store": store, "week": week, "price": price[sku, week] * 1.0}
    return pd.DataFrame(columns | {"units": random.poisson(mean), "deal": 1 * deal}), b


def reference(rows, controls):
    """Return a, b and b's clustered standard error from statsmodels."""
    design = pd.concat([-rows["price"], rows[controls], pd.get_dummies(rows["store"])], axis=1)
    fit = sm.GLM(rows["units"].to_numpy(), design.to_numpy(float), sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": rows["week"].to_numpy()}, tol=1e-12
    )
    levels = fit.mu * np.exp(fit.params[0] * rows["price"])
    return levels.groupby(rows["store"]).mean().sum(), fit.params[0], fit.bse[0]


@pytest.mark.parametrize("controls", [[], ["deal"], ["deal", "rain"]])
@pytest.mark.parametrize("seed", range(4))
def test_estimates_and_standard_errors_match_statsmodels(seed, controls, monkeypatch):
    monkeypatch.setattr(panel_fit, "_BATCH_ROWS", 100)
    rows, _ = totals(seed, n_stores=1 + seed, size=[30, 1, 5000, 30][seed])
    random = np.random.default_rng(seed)
    rows["rain"] = random.normal(1000, 50, len(rows))
    rows["price"] *= 1 + 0.1 * (seed % 2) * random.random(len(rows))
    shuffled = rows.sample(frac=1, random_state=seed)
    fits = fit_demand(shuffled, columns={"control": controls}, shrink=False).set_index("product")
    for sku, own in rows.groupby("sku"):
        fit = fits.loc[str(sku)]
        found = fit[["a", "b", "b_standard_error"]].tolist()
        assert found == pytest.approx(reference(own, controls), rel=1e-7)
        assert fit["elasticity"] == pytest.approx(-fit["b"] * own["price"].mean())
        assert (fit["periods"], fit["rows"], fit["borrowed"]) == (26, len(own), 0)
        assert fit["b_high"] - fit["b_low"] > 2 * 1.6 * fit["b_standard_error"]


def test_a_control_in_words_has_an_effect_for_each_word():
    rows, _ = totals(0, 1)
    rows["season"] = np.array(["spring", "summer", "autumn"])[rows["week"] // 9]
    fit = fit_demand(
        rows.assign(deal=np.where(rows["deal"], "Yes", "")), columns={"control": ["season", "deal"]}
    )
    dummies = pd.get_dummies(rows["season"], drop_first=True)
    expected = reference(rows.join(dummies), ["deal", *dummies])
    assert fit.loc[0, ["a", "b", "b_standard_error"]].tolist() == pytest.approx(expected, rel=1e-7)


def test_useless_controls_change_nothing_and_a_missing_one_is_named():
    rows, _ = totals(1, 1)
    rows = rows.assign(same=7, twice=2 * rows["deal"])
    found = fit_demand(rows, columns={"control": ["deal", "same", "twice"]})
    assert found.loc[0, ["a", "b"]].tolist() == pytest.approx(reference(rows, ["deal"])[:2])
    with pytest.raises(InputError, match="no column 'feat' to be control"):
        fit_demand(rows, columns={"control": ["deal", "feat"]})
    with pytest.raises(InputError, match="takes no controls"):
        fit_demand(rows, "linear", columns={"control": "deal"})


@pytest.mark.parametrize(("n_weeks", "shrink"), [(10, False), (26, False), (10, True), (26, True)])
def test_nine_intervals_in_ten_hold_the_truth(n_weeks, shrink):
    rows, b = totals(5, 500, n_weeks)
    fits = fit_demand(rows, columns={"control": "deal"}, shrink=shrink)
    assert 0.85 <= ((fits["b_low"] <= b) & (b <= fits["b_high"])).mean() <= 0.96


def test_shrinking_helps_weak_data_and_leaves_strong_data_alone():
    rows, b = totals(2, 200, 8, size=3)
    errors = [(fit_demand(rows, shrink=s)["b"] - b).std() for s in (True, False)]
    assert errors[0] < 0.7 * errors[1]
    exact = pd.DataFrame({"sku": 200, "store": 0, "week": range(8), "price": [20.0, 10] * 4})
    both = pd.concat([rows, exact.assign(units=[1000, 1100] * 4)])
    fit = fit_demand(both, product=200).loc[0]
    assert (fit["b"], fit["borrowed"]) == pytest.approx((np.log(1.1) / 10, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("prices", "units", "cause"),
    [
        ([50] * 6, [10, 12, 8, 11, 9, 10], "price was always 50"),
        ([50, 50, 50, 50, 50, 40], [10, 14, 6, 11, 11, 8], "do not fall"),
        ([40, 40, 50, 50, 50, 50], [10, 14, 0, 0, 0, 0], "sold at only one price"),
    ],
)
def test_a_product_without_a_slope_borrows_one_or_is_refused(prices, units, cause):
    odd = pd.DataFrame({"sku": 99, "store": 0, "week": range(6), "price": prices, "units": units})
    others, _ = totals(3, 30)
    both = pd.concat([others.drop(columns="deal"), odd])
    fits = fit_demand(both).set_index("product")
    assert fits.loc["99", "borrowed"] == 1
    assert fits.loc["99", "elasticity"] == pytest.approx(fits["elasticity"][:-1].mean(), abs=0.05)
    assert Demand.read(both, "poisson", product=99)(prices).sum() == pytest.approx(sum(units))
    with pytest.raises(InputError, match=cause):
        Demand.read(odd, "poisson")
    alone = fit_demand(both, shrink=False).set_index("product")
    assert cause in alone.loc["99", "problem"]
    assert "--no-shrink" in alone.loc["99", "problem"]
    assert alone["b"].isna().tolist() == [False] * 30 + [True]


def test_a_markdown_that_is_always_advertised_says_nothing_of_price():
    rows, _ = totals(0, 1)
    rows["price"] = np.where(rows["deal"], 15, 20)
    with pytest.raises(InputError, match="moved only with stores or controls"):
        fit_demand(rows, columns={"control": "deal"})


def test_a_product_that_cannot_be_fitted_costs_no_other_its_curve():
    rows, _ = totals(4)
    rows.loc[rows["sku"] == 1, "units"] = 0
    with pytest.warns(InputWarning, match="no curve fits '1'.*no sales"):
        curves = Demand.read_many(rows, "poisson", scale=12, shrink=False)
    assert list(curves) == ["0", "2"]
    a, b, _ = reference(rows[rows["sku"] == 2], [])
    assert pickle.loads(pickle.dumps(curves["2"]))(15) == pytest.approx(12 * a * np.exp(-15 * b))


def test_a_mistyped_price_is_left_out():
    rows, _ = totals(0, 1)
    fit = fit_demand(rows.assign(price=rows["price"].mask(rows.index == 5, 2000)))
    assert fit.loc[0, "b"] == pytest.approx(reference(rows.drop(5), [])[1])
    assert "Periods left out for a price far above the usual: 1." in fit.attrs["notes"]


def test_arrays_of_sales():
    curve = Demand.table([10, 10, 20, 20], [90, 110, 20, 30], "poisson")
    assert curve([10, 20]) == pytest.approx([100, 25])
