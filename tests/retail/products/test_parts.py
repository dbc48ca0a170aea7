"""Sizes and stores in a plan. Each product sells 100 a week at 100, and 200 at 70."""

import re

import numpy as np
import pandas as pd
import pytest

from gridclear import InputError, advise_products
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
