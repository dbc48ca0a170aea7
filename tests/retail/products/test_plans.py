"""Plans over a horizon, against a count of each week's customers."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import optimize

from gridclear import InputError, InputWarning, advise_products
from gridclear.benchmarks.plans import score
from gridclear.benchmarks.weekly_shop import Season, Shop
from gridclear.kernels.fixed_prices.markdowns import Markdowns, solve_markdowns
from tests.helpers import EXAMPLES, rows_of
from tests.retail.estimation.test_seasonal import declining

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")
EXAMPLE = ["--cases", EXAMPLES / "on_hand.csv", "--demand", EXAMPLES / "weekly_sales.csv"]


def steady(full=100.0):
    """Return sales of 100 a week at the full price and 200 at 30% off, ending on 22 March."""
    is_sale = np.resize([False, True, False, False], 20)
    week = pd.date_range(end="2026-03-16", periods=20, freq="W-MON")
    price, units = np.where(is_sale, 0.7 * full, full), np.where(is_sale, 200, 100)
    return pd.DataFrame({"week": week, "sku": "A", "price": price, "units": units})


def plan(listed, sales, **options):
    return advise_products(pd.DataFrame([{"sku": "A"} | listed]), sales, **options).iloc[0]


def best_equilibrium(p1, p2, alpha, b, before, after, stock):
    """Return the revenue at the lowest fill rate that the customers' own choices bring about."""

    def early(fill):
        return before * (alpha + (1 - alpha) * np.exp(-b * fill * (p1 - p2) / (1 - fill)))

    def excess(fill):
        left, wanting = np.maximum(stock - early(fill), 0), before + after - early(fill)
        return np.minimum(left / wanting, 1) - fill

    fills = np.linspace(0, 1 - 1e-12, 20_001)
    i = np.argmax(excess(fills) <= 0) if (excess(fills) <= 0).any() else None
    fill = fills[-1] if i is None else optimize.brentq(excess, *fills[i - 1 : i + 1]) if i else 0
    first = min(early(fill), stock)
    return p1 * first + p2 * (min(before + after, stock) - first)


def test_the_kernel_agrees_with_a_search_for_equilibria():
    random, n = np.random.default_rng(0), 300
    p1, before, after = random.uniform(20, 100, n), *random.uniform(1, 500, (2, n))
    p2, alpha, b = p1 * random.uniform(0.3, 0.95, n), random.random(n), random.uniform(1, 4, n) / p1
    cases = Markdowns(p1, p2, alpha, b, before, after, (before + after) * random.uniform(0, 1.3, n))
    solve_markdowns(cases, revenue := np.empty(n))
    assert revenue == pytest.approx([best_equilibrium(*case) for case in zip(*cases, strict=True)])


@pytest.mark.parametrize("stock", [500, 1200, 1500, 1900, 2400, 5000])
def test_a_plan_is_the_best_of_all_weeks(stock):
    def revenue(start):
        early = min(100 * start, stock)
        return 100 * early + 70 * min(200 * (12 - start), stock - early)

    row = plan({"price": 100, "stock": stock}, steady(), p2=70, alpha=1, horizon=12)
    start = 12 if np.isnan(row["sale_price"]) else int(row["start"])
    assert revenue(start) == max(map(revenue, range(13)))
    assert row["revenue_expected"] == pytest.approx(revenue(start), rel=1e-4)
    if start < 12:
        assert row["start_date"] == pd.Timestamp("2026-03-23") + pd.Timedelta(weeks=start)


def test_customers_are_not_counted_twice_and_scale_says_that_it_does(cli):
    steady().to_csv("sales.csv", index=False)
    ask = ["advise", "--p1=100", "--p2=70", "--alpha=1", "--capacity=2400", "--demand=sales.csv"]
    assert "168,000" in cli(*ask, "--horizon=12").out
    done = cli(*ask, "--scale=12")
    assert "204,000" in done.out
    assert re.search("comes back for the sale.*--horizon", done.err)


def test_a_decline_is_continued():
    row = plan({"price": 100, "current price": 70, "stock": 1800}, declining(), horizon=4, p2=70)
    ahead = declining(20)["units"][16:].sum()
    assert row["revenue_expected"] == pytest.approx(70 * ahead, rel=0.02)
    assert row["sell_through_max"] == pytest.approx(ahead / 1800, rel=0.02)


@pytest.mark.parametrize("how", [{"horizon": 12}, {"scale": 12, "alpha": 1, "fit": "poisson"}])
@pytest.mark.parametrize(("stock", "sale_price"), [(500, np.nan), (9000, 50)])
def test_a_price_is_never_raised_and_markdowns_are_off_the_full_price(how, stock, sale_price):
    sales = steady().assign(units=lambda rows: rows["units"] ** 2 / 100)
    listed = {"full price": 100, "current price": 70, "stock": stock}
    row = plan(listed, sales, markdown="20%,30%,50%", **how)
    assert (row["p1"], row["sale_price"]) == pytest.approx((70, sale_price), nan_ok=True)
    assert row["markdown_percent"] == pytest.approx(sale_price, nan_ok=True)


@pytest.mark.parametrize(("ending", "price"), [(None, 26.79), (0.99, 26.99), (0, 27), (0.5, 26.5)])
def test_prices_can_be_charged(ending, price):
    listed = {"price": 39.99, "stock": 9000}
    row = plan(listed, steady(39.99), markdown="33%", horizon=8, price_ending=ending)
    assert row["sale_price"] == price


def test_a_size_sells_no_more_than_its_own_stock():
    sales = pd.concat([steady().assign(size=size) for size in "SM"])
    listed = pd.DataFrame({"sku": "A", "size": ["M", "S"], "price": 100, "stock": [30, 9000]})
    table = advise_products(listed.assign(cost=40), sales, p2=70, alpha=1, horizon=10)
    assert table[["sale_price", "start"]].to_numpy().tolist() == [[70, 0]] * 2
    assert table["revenue_expected"].tolist() == pytest.approx([70 * 30, 70 * 2000], rel=1e-4)
    assert table["sell_through_min"].tolist() == pytest.approx([1, 2 / 9], rel=1e-4)
    assert table["margin_max"].tolist() == pytest.approx([30 * 30, 30 * 2000], rel=1e-4)


@pytest.mark.parametrize("trend", [-0.05, 0.0, 0.02])
def test_forecasts_come_true_and_caveats_are_few(trend):
    found = score(Shop(Season(trend, 0.2), 22))
    assert found["loss"] < 4
    assert found["error"] < 8
    assert found["inside"] > 80
    assert found["doubted"] < 25


def test_no_markdown_is_expected_to_lose():
    shop = Shop(Season(-0.05, 0.2), 23, 15)
    listed = shop.stock.assign(stock=3 * shop.stock["stock"])
    planned = advise_products(listed, shop.sales, horizon=10, alpha="0.3:0.9")
    kept = advise_products(listed, shop.sales, horizon=10, alpha="0.3:0.9", p2=9999)
    assert (planned["revenue_expected"] >= kept["revenue_expected"] - 1e-6).all()
    assert planned["sale_price"].notna().any()


def test_a_backtest_that_missed_is_a_warning_and_a_short_history_has_none():
    sales, listed = steady(), pd.DataFrame({"sku": ["A"], "price": 100, "stock": 900})
    sales.loc[10:, "units"] //= 4
    with pytest.warns(InputWarning, match="the backtest predicted"):
        advise_products(listed, sales, horizon=5)
    assert "too short" in advise_products(listed, steady()[:5], horizon=5).attrs["backtest"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 1.5}, "horizon"),
        ({"horizon": 4, "scale": 4}, "scale"),
        ({"horizon": 4, "fit": "linear"}, "fit"),
        ({"horizon": 4, "risk_aversion": 0.5}, "risk_aversion"),
        ({"horizon": 4, "price_ending": 99}, "price ending"),
        ({"price_ending": 0.99, "alpha": 1}, "--horizon"),
    ],
)
def test_options_that_do_not_suit_a_plan_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        plan({"price": 100, "stock": 900}, steady(), p2=70, **options)


def test_a_plan_needs_a_history():
    with pytest.raises(InputError, match="history"):
        plan({"price": 100, "stock": 900}, "linear:a=1540,b=7.8", p2=70, horizon=4)


def test_the_workbook_of_a_plan(cli):
    ask = ["advise", *EXAMPLE, "--horizon=10", "--price-ending=0.99"]
    rows = rows_of(cli(*ask, "--format=csv").out)
    cli(*ask, "-o", "plan.xlsx")
    book = openpyxl.load_workbook("plan.xlsx")
    assert (book.sheetnames[0], book.active.title) == ("results", "decisions")
    top = " ".join(str(cell.value) for cell in book.active["A"][:6])
    total = sum(float(row["revenue_expected"]) for row in rows)
    for part in ("Markdown plan", f"{total:,.0f}", "In a backtest"):
        assert part in top
    assert re.search(r"Made on \d{4}-\d\d-\d\d", top)
    changes = {row[0]: (row[2], row[4]) for row in [*book["price changes"].values][1:]}
    assert changes == {
        row["sku"]: (float(row["sale_price"]), datetime.datetime.fromisoformat(row["start_date"]))
        for row in rows
        if row["sale_price"]
    }


def test_a_store_has_its_own_demand():
    sales = pd.concat([steady().assign(store=store) for store in "ABC"])
    listed = pd.DataFrame({"sku": "A", "store": ["b", "C"], "price": 100, "stock": [9000, 0]})
    ask = {"p2": 70, "alpha": 1, "horizon": 10}
    for rows in (listed, listed[:1]):
        total = advise_products(rows, sales, **ask)["revenue_expected"].sum()
        assert total == pytest.approx(70 * 2000, rel=1e-4)
    pooled = advise_products(listed[:1].assign(store="Warehouse"), sales, **ask)
    assert pooled["revenue_expected"].item() == pytest.approx(3 * 70 * 2000, rel=1e-4)
    assert "no store warehouse, so the stock meets the demand of every" in pooled["caveats"].item()


@pytest.mark.parametrize("name", ["Nort", "North shop"])
def test_a_misspelt_store_does_not_get_the_demand_of_all(name):
    sales = pd.concat([steady().assign(store=store) for store in ("North", "Harbour")])
    with pytest.raises(InputError, match="If it is 'north', write them alike"):
        plan({"store": name, "price": 100, "stock": 900}, sales, horizon=4)


@pytest.mark.parametrize("n_weeks", [1, 5])
def test_a_product_that_stopped_selling_has_a_caveat(n_weeks):
    sales = pd.concat([steady()[:-n_weeks], steady().assign(sku="B")])
    row = plan({"price": 100, "stock": 900}, sales, horizon=4)
    assert f"no sales in the last {n_weeks} week" in row["caveats"]


@pytest.mark.parametrize("factor", [0.3, 3])
def test_one_unusual_last_week_does_not_set_the_forecast(factor):
    sales, listed = declining(20, 6), {"price": 70, "stock": 9000}
    sales.loc[19, "units"] *= factor
    with pytest.warns(InputWarning, match="times the usual at the same prices"):
        row = plan(listed, sales, horizon=4, p2=70)
    assert row["revenue_expected"] == pytest.approx(70 * declining(24, 6)["units"][20:].sum(), 0.02)


def daily(n_days):
    """Return sales from a Monday that fall by 0.5% a day, and are fourfold at weekends."""
    day = np.arange(n_days)
    price = np.where(day < 49, 100.0, 70.0)
    units = 50 * 0.995**day * np.where(day % 7 > 4, 4, 1) * np.exp(0.025 * (100 - price))
    dates = pd.date_range("2026-01-05", periods=n_days)
    return pd.DataFrame({"date": dates, "sku": "A", "price": price, "units": units})


@pytest.mark.parametrize(
    ("n_days", "how", "ahead"),
    [
        (98, {"horizon": 3}, slice(98, 101)),
        (98, {"horizon": 28}, slice(98, 126)),
        (95, {"horizon": 4, "period": "week"}, slice(98, 126)),
    ],
)
def test_weekends_neither_hide_a_trend_nor_make_one(n_days, how, ahead):
    row = plan({"price": 70, "stock": 1e6}, daily(n_days), p2=70, **how)
    assert row["revenue_expected"] == pytest.approx(70 * daily(126)["units"][ahead].sum(), 0.02)


def test_a_late_return_does_not_delay_the_start():
    late = pd.DataFrame(
        [{"week": pd.Timestamp("2026-03-23"), "sku": "A", "price": 100, "units": -1}]
    )
    row = plan({"price": 100, "stock": 9000}, pd.concat([steady(), late]), p2=70, horizon=4)
    assert row["start_date"] == pd.Timestamp("2026-03-23")


def test_an_ending_does_not_go_far_below_the_deepest_markdown():
    listed = {"price": 2.49, "stock": 9000}
    row = plan(listed, steady(2.49), markdown="50%", horizon=8, price_ending=0.99)
    assert row["sale_price"] == 1.99


def test_rows_that_may_count_twice_have_a_caveat():
    for prices, caveat in [([100, 100], "stocks are added"), ([100, 90], "all the demand")]:
        listed = pd.DataFrame({"sku": "A", "price": prices, "stock": 900})
        assert advise_products(listed, steady(), horizon=4)["caveats"].str.contains(caveat).all()


@pytest.mark.parametrize(
    ("today", "offered", "ending", "price"),
    [
        (70, 69.5, 0.99, np.nan),
        (70, 69.99, None, np.nan),
        (2, 1.8, 0.99, np.nan),
        (70, 69, 0.99, 68.99),
    ],
)
def test_a_cut_of_a_cent_is_no_markdown(today, offered, ending, price):
    listed = {"price": today, "stock": 9000}
    row = plan(listed, steady(today), p2=offered, horizon=8, price_ending=ending)
    assert (row["p2"], row["sale_price"]) == pytest.approx((price, price), nan_ok=True)
