"""Columns and rows of a list that would change the advice if they were taken at face value."""

import pandas as pd
import pytest

from gridclear import InputError, InputWarning, advise_products
from tests.retail.products.test_plans import plan, steady
from tests.retail.products.test_shared_rows import ASK, SALES, SIZES

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")


@pytest.mark.parametrize(
    ("heading", "value"), [("selling price", 63), ("now", 60), ("VK aktuell", 57.99)]
)
def test_a_second_price_is_asked_about(heading, value):
    listed = {"full price": 100, heading: value, "stock": 1300}
    with pytest.raises(InputError, match=f"'{heading}' looks like a second price"):
        plan(listed, steady(), horizon=10)
    for role, named, price in [("current_price", heading, value), ("current_price", None, 100)]:
        assert plan(listed, steady(), horizon=10, columns={role: named})["p1"] == price
    assert plan(listed, steady(), horizon=10, columns={"p2": heading})["p2"] == value


def test_other_numbers_are_not_taken_for_a_price():
    listed = pd.DataFrame({"sku": [*"ABC"], "price": [100, 80, 120], "cost": [40, 32, 48]})
    others = {"margin": [60, 48, 72], "sold": [50, 31, 77], "rival price": [95, 85, 125]}
    sales = pd.concat([steady().assign(sku=sku) for sku in "ABC"])
    assert advise_products(listed.assign(**others), sales, horizon=4)["p1"].tolist() == [
        100,
        80,
        120,
    ]


@pytest.mark.parametrize("label", ["Total", "Subtotal", "Tee total", "All sizes", ""])
@pytest.mark.parametrize("role", ["size", "store"])
def test_a_subtotal_is_not_more_stock(role, label):
    listed = pd.concat([SIZES, SIZES[:1].assign(size=label, stock=400)], ignore_index=True)
    with pytest.warns(InputWarning, match="totals.*left out"):
        table = advise_products(listed.rename(columns={"size": role}), SALES, **ASK)
    assert table["stock"].tolist() == [100, 300]
    assert table["revenue_min"].sum() == pytest.approx(12_267, rel=1e-4)


def test_each_store_may_have_a_subtotal_and_a_size_may_be_called_all():
    north = pd.concat([SIZES, SIZES[:1].assign(size="All", stock=400)]).assign(store="North")
    south = SIZES[:1].assign(size="All", stock=400, store="South")
    table = advise_products(pd.concat([north, south], ignore_index=True), SALES, **ASK)
    assert table["store"].tolist() == ["North", "North", "South"]


@pytest.mark.parametrize("heading", ["purchase price", "wholesale", "competitor price"])
def test_what_others_charge_is_no_second_price(heading):
    assert plan({"price": 100, heading: 45, "stock": 1300}, steady(), horizon=10)["p1"] == 100
