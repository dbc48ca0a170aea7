"""A storewide promotion does not set a plan's trend."""

import numpy as np
import pandas as pd
import pytest

from gridclear import advise_products

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")


def shop(weeks, markdowns=(5, 7, 8, 99, 99, 99)):
    """Return sales that fall by 4% a week, with b = 0.025."""
    sku, week = np.indices((len(markdowns), weeks)).reshape(2, -1)
    price = np.where(week < np.array(markdowns)[sku], 100.0, 70.0)
    units = 200 * 0.96**week * np.exp(0.025 * (100 - price))
    return pd.DataFrame({"sku": sku, "week": week + 1, "price": price, "units": units})


def promote(sales, weeks, factor):
    is_on = sales["week"].isin(weeks)
    return sales.assign(
        price=sales["price"] * np.where(is_on, 0.8, 1),
        units=sales["units"] * np.where(is_on, factor, 1),
    )


def forecast(sales):
    listed = sales.groupby("sku", as_index=False)["price"].last().assign(stock=1e6)
    return lambda history: advise_products(listed, history, horizon=4, p2=999)


@pytest.mark.parametrize("weeks", [[10], [12], [13], [14], [11, 12]])
def test_a_storewide_promotion_does_not_bend_the_trend(weeks):
    table = forecast(shop(14))(promote(shop(14), weeks, 3))
    ahead = shop(18).query("week > 14").eval("price * units").sum()
    assert table["revenue_expected"].sum() == pytest.approx(ahead, rel=0.02)
    assert ("storewide promotion" in table.attrs["backtest"]) == (weeks != [10])


def test_a_promotion_is_kept_if_it_alone_shows_the_response_to_price():
    plain = shop(14, [99] * 6)
    table = forecast(plain)(promote(plain, [12], np.exp(0.025 * 20)))
    assert not table["problem"].any()
    assert "storewide" not in table.attrs["backtest"]
