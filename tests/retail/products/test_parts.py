"""Sizes and stores in a plan. Each product sells 100 a week at 100, and 200 at 70."""

import re

import numpy as np
import pandas as pd
import pytest

from gridclear import InputError, advise_products
from tests.helpers import rows_of
from tests.retail.products.test_plans import steady
from tests.retail.products.test_shared_rows import FLAGS, SALES, SIZES

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")
KEEP = {"p2": 999, "horizon": 10}


def split(sales, role, shares):
    each = (sales.assign(**{role: x}, units=sales["units"] * share) for x, share in shares.items())
    return pd.concat(each, ignore_index=True)


def rows(**columns):
    return pd.DataFrame({"sku": "A"} | columns)


@pytest.mark.parametrize(
    ("role", "sold", "listed"),
    [
        ("size", ["8", "8.5", "10"], ["8.0", "8,50", "10.0"]),
        ("size", ["00", "0", "2.0"], ["00", "0.0", "2"]),
        ("store", ["007", "010", "100"], ["7", "10", "100"]),
    ],
)
def test_a_label_that_is_a_number_matches_however_it_is_written(role, sold, listed):
    sales = split(steady(), role, dict(zip(sold, [0.2, 0.5, 0.3], strict=True)))
    table = advise_products(rows(**{role: listed}, price=100, stock=5000), sales, **KEEP)
    assert table["revenue_expected"].tolist() == pytest.approx([20e3, 50e3, 30e3], rel=1e-3)
    assert "caveats" not in table


@pytest.mark.parametrize("role", ["size", "store"])
@pytest.mark.parametrize(
    ("stock", "matters"),
    [([1900, 0, 0], True), ([330, 330, 330], True), ([5000] * 3, False), ([20, 0, 9], False)],
)
def test_parts_that_the_sales_lack_have_a_caveat_if_it_matters(role, stock, matters):
    table = advise_products(rows(**{role: [*"SML"]}, price=100, stock=stock), steady(), **KEEP)
    assert ("sizes or stores apart" in "".join(table.get("caveats", ""))) == matters


@pytest.mark.parametrize("command", ["advise", "solve", "prices"])
def test_one_size_with_an_empty_stock_is_asked_about(cli, command):
    SALES.to_csv("sales.csv", index=False)
    SIZES.assign(stock=[400, None]).to_csv("list.csv", index=False)
    assert "Write 0 if there is none" in cli(command, "--cases=list.csv", *FLAGS, status=2).err


def test_a_plan_asks_about_an_empty_stock_too():
    with pytest.raises(InputError, match="empty stock"):
        advise_products(rows(size=[*"SM"], price=100, stock=[9, np.nan]), steady(), **KEEP)
    unlabelled = advise_products(rows(price=100, stock=[9, np.nan]), steady(), **KEEP)
    assert unlabelled["caveats"].str.contains("no stock is given").all()


def decisions(cli, listed, *flags):
    """Return the text above the sheet of decisions, and its rows by product."""
    steady().to_csv("sales.csv", index=False)
    listed.to_csv("list.csv", index=False)
    cli("advise", "--cases=list.csv", "--demand=sales.csv", *flags, "-o", "a.xlsx")
    sheet = pd.read_excel("a.xlsx", "decisions", header=None).set_index(0)
    return " ".join(map(str, sheet.index[:6])), sheet.set_axis(sheet.loc["Product"], axis=1)


def test_stores_at_two_prices_share_the_demand(cli):
    listed = rows(store=["N", "S"], price=[100, 70], stock=[6000, 2000])
    top, sheet = decisions(cli, listed, "--horizon=10", "--p2=999")
    revenues = sheet.loc[["A (N)", "A (S)", "Total"], "Revenue, expected"].tolist()
    assert revenues == pytest.approx([75_000, 35_000, 110_000], rel=1e-4)
    assert "0 of 1 products" in top
    assert "110,000" in top


@pytest.mark.parametrize("how", [["--horizon=10"], ["--scale=10", "--alpha=1"]])
def test_totals_count_alternatives_once(cli, how):
    listed = rows(price=[100, 90], stock=5000)
    top, sheet = decisions(cli, listed, "--p2=70", *how)
    first_top, first = decisions(cli, listed[:1], "--p2=70", *how)
    for column in ("Stock", "Revenue, low", "Gain over no sale"):
        assert sheet.loc["Total", column] == first.loc["Total", column]
    assert re.findall(r"Mark down.*earn \S+", top) == re.findall(r"Mark down.*earn \S+", first_top)


def two_prices(role="store"):
    """Return sales in which only South has been at 70, for the last eight of 14 weeks."""
    sku, part, week = np.indices((2, 2, 14)).reshape(3, -1)
    is_cut = np.where(sku, week >= 9, (part == 1) & (week >= 6))
    sales = {"sku": np.array([*"AB"])[sku], role: np.array(["North", "South"])[part]}
    sales |= {"week": week + 1, "price": 100 - 30 * is_cut, "units": 50 + 50 * is_cut}
    return pd.DataFrame(sales)


@pytest.mark.parametrize("role", ["store", "size"])
def test_demand_is_split_at_equal_prices(role):
    listed = rows(**{role: ["North", "South"]}, price=100, stock=5000)
    table = advise_products(listed, two_prices(role), **KEEP)
    assert table["revenue_expected"].tolist() == pytest.approx([50_000, 50_000], rel=1e-3)


def test_each_store_starts_from_its_own_last_price(cli):
    two_prices().to_csv("sales.csv", index=False)
    rows(store=["North", "South"], **{"full price": 100}, stock=700).to_csv("l.csv", index=False)
    done = cli("advise", "--cases=l.csv", "--demand=sales.csv", "--horizon=10", "--format=csv")
    north, south = rows_of(done.out)
    assert (north["p1"], south["p1"], south["sale_price"]) == ("100.0", "70.0", "")
    assert float(south["revenue_expected"]) == pytest.approx(49_000)
    assert "not used" not in done.err


def test_a_plan_for_all_stores_says_if_some_charge_less():
    table = advise_products(rows(price=[100], stock=1400), two_prices(), horizon=10)
    assert "some stores already charge 70" in table["caveats"].item()


def days(n_lines=1):
    """Return 14 weeks of days that end on Sunday 13 December, with one earlier week at 70."""
    date = pd.date_range(end="2026-12-13", periods=98).repeat(n_lines)
    is_cut = date.isocalendar()["week"].to_numpy() == 42
    return rows(date=date, price=100 - 30 * is_cut, units=10 + 10 * is_cut)


def price_today(sales, **columns):
    listed = rows(**columns, **{"full price": 100}, stock=900)
    return advise_products(listed, sales, horizon=10, period="week")["p1"].tolist()


@pytest.mark.parametrize("day", ["2026-12-08", "2026-12-11", "2026-12-13"])
def test_a_cut_during_the_last_week_sets_todays_price(day):
    sales = days()
    sales.loc[sales["date"] >= day, ["price", "units"]] = 70, 20
    assert price_today(sales, name=["A"]) == [70]


def test_a_coupon_on_the_last_order_is_no_markdown():
    sales = days(4).assign(order=range(392))
    sales.loc[3::5, "price"] -= 20
    assert price_today(sales[:-4], name=["A"]) == [100]
    sales.loc[388, "price"] = 80
    assert price_today(sales[:-3], name=["A"]) == [100]


def test_a_store_with_no_sale_since_a_cut_has_made_it_too():
    north, south = days().assign(store="North"), days().assign(store="South")
    north.loc[north["date"] >= "2026-12-11", ["price", "units"]] = 70, 20
    stores = {"store": ["North", "South"]}
    assert price_today(pd.concat([north, south[:-3]]), **stores) == [70, 70]
    assert price_today(pd.concat([north, south[:-1]]), **stores) == [70, 100]


def test_stores_that_were_summed_are_split_at_equal_prices_too():
    week = np.arange(1, 41)
    price = np.where(week % 4 == 0, 70, 100)
    busy = rows(store="Main", week=week, price=price, units=np.where(price == 70, 200, 100))
    north = rows(store="North", week=week[::3], price=100, units=1)
    south = north.assign(store="South", price=70, units=2)
    listed = rows(store=["North", "South"], price=100, stock=5000)
    table = advise_products(listed, pd.concat([busy, north, south]), **KEEP)
    assert "summed, since they sell too seldom" in " ".join(table.attrs["notes"])
    assert table["revenue_expected"][0] == pytest.approx(table["revenue_expected"][1], rel=0.02)
