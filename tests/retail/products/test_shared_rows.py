"""Matching a list to its sales: shared products, codes and names, and tax."""

from pathlib import Path

import pandas as pd
import pytest

from gridclear import InputError, advise_products
from tests.helpers import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")

SALES = pd.DataFrame(
    {"week": [1, 2, 3], "product": "Tee", "price": [40, 30, 20], "units": [20, 40, 80]}
)
SIZES = pd.DataFrame(
    {"product": "Tee", "size": ["S", "M"], "price": 40, "sale price": 20, "stock": [100, 300]}
)
ASK = {"fit": "poisson", "scale": 12, "alpha": 0.7}
FLAGS = ["--demand=sales.csv", "--fit=poisson", "--scale=12", "--alpha=0.7"]


def test_sizes_get_one_decision_on_their_whole_stock(cli):
    whole = advise_products(SIZES[:1].assign(stock=400), SALES, **ASK).iloc[0]
    table = advise_products(SIZES, SALES, **ASK)
    assert table["advice"].tolist() == [whole["advice"]] * 2
    assert table["revenue_min"].tolist() == pytest.approx([12_267 / 4, 12_267 * 3 / 4], rel=1e-4)
    assert table["release_whole"].sum() == whole["release_whole"]
    SALES.to_csv("sales.csv", index=False)
    SIZES.to_csv("list.csv", index=False)
    cli("advise", "--cases=list.csv", *FLAGS, "-o", "a.xlsx")
    sheet = pd.read_excel("a.xlsx", "decisions").set_index("Product")
    assert sheet.loc[["Tee", "Total"], "Stock"].tolist() == [400, 400]
    assert sheet.loc["Total", "Revenue, low"] == pytest.approx(whole["revenue_min"])


@pytest.mark.parametrize("command", ["solve", "prices"])
def test_other_commands_share_the_demand_too(cli, command):
    def revenues(listed):
        listed.to_csv("list.csv", index=False)
        done = cli(command, "--cases=list.csv", *FLAGS, "--format=csv")
        return [float(row["revenue_opt"]) for row in rows_of(done.out)]

    SALES.to_csv("sales.csv", index=False)
    assert sum(revenues(SIZES)) == pytest.approx(revenues(SIZES[:1].assign(stock=400))[0])
    assert revenues(SIZES.drop(columns="size"))[1] == revenues(SIZES[1:])[0]


def test_rows_with_other_prices_are_alternatives_unless_they_are_sizes():
    listed = SIZES.assign(price=[40, 36])
    table = advise_products(listed.drop(columns="size"), SALES, **ASK)
    assert table["advice"][1] == advise_products(listed[1:], SALES, **ASK)["advice"][0]
    with pytest.raises(InputError, match="The sizes of 'Tee' share its demand"):
        advise_products(listed, SALES, **ASK)


def test_the_column_that_matches_the_list_is_used():
    sales = pd.concat([SALES.assign(sku="T-S"), SALES.assign(sku="T-M")])
    by_sku = advise_products(SIZES.drop(columns="product").assign(sku=["T-S", "T-M"]), sales, **ASK)
    assert by_sku["revenue_min"][0] == pytest.approx(4000)
    named = SALES.assign(sku="T-1")
    assert not advise_products(SIZES.drop(columns="product").assign(sku="T-1"), named, **ASK)[
        "problem"
    ].any()


def test_both_files_must_be_on_one_basis_of_tax(cli):
    def ask(sales, heading, price, *flags, status=0):
        sales.to_csv("sales.csv", index=False)
        Path("list.csv").write_text(f"product,{heading},stock\nTee,{price},400\n")
        return cli("advise", "--cases=list.csv", "--markdown=50%", *FLAGS, *flags, status=status)

    excluding = SALES.rename(columns={"price": "price (excl. VAT)"})
    assert "one basis" in ask(excluding, "price (incl. VAT)", 48, status=2).err
    ask(excluding, "price ex VAT", 40)
    net = SALES.eval("tax = 0.2 * price * units").assign(
        **{"net sales": SALES.eval("price * units")}
    )
    net = net.drop(columns="price")
    assert "--column tax=tax" in ask(net, "price", 48, status=2).err
    right = ask(SALES.assign(price=1.2 * SALES["price"]), "price", 48).out
    assert ask(net, "price", 48, "--column=tax=tax").out == right
    assert ask(net, "price", 40).out == ask(SALES, "price", 40).out
    ask(net, "price", 48, "--column=p1=price")
