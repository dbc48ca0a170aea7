"""The price that each product was last charged at, as a whole and in each store.

The mean of the last period will not do, since a price may have changed part of the way through it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridclear.retail.estimation.summary import LEAST_MARKDOWN

_CHANCE = 0.01  # So many last lines are read that all have a coupon less often than this.
_ALIKE = 0.97  # Mean prices that are closer than this are one price, less a few coupons.
Store = tuple[str, ...]  # Its labels, such as "store 12". The empty one stands for all stores.


def last_prices(
    rows: pd.DataFrame, parts: Sequence[tuple[str, ...]]
) -> dict[int, dict[Store, float]]:
    """Return the prices by product and store, from the rows and labels in `SummedSales.parts`.

    A product's own is the highest of the stores that sold it in its last period.
    """
    labels = [tuple(x for x in part if x.startswith("store ")) for part in parts]
    numbers = {store: i for i, store in enumerate(dict.fromkeys(labels))}
    # A return may be of an earlier price, and a refund in a total distorts its mean.
    is_priced = (rows["units"] >= 0) & rows["price"].notna()
    is_clean = is_priced & (rows["price"] > 0) & ~rows["is_mixed"]
    rows = rows[is_clean | (is_priced & ~is_clean.groupby(rows["product"]).transform("any"))]
    rows = rows.assign(shop=np.array([*map(numbers.__getitem__, labels)])[rows["part"]])
    rows = rows.sort_values("day", kind="stable")

    by_store = rows.groupby(["product", "shop"])
    is_last = rows["day"] == by_store["day"].transform("max")
    is_last |= by_store.cumcount(ascending=False) < _lines_to_read(rows)
    last = rows[is_last].groupby(["product", "shop"], as_index=False)
    last = last[["price", "day", "period"]].max()
    by_product = last.groupby("product")
    latest = last["price"].where(last["day"] == by_product["day"].transform("max"))
    latest = latest.groupby(last["product"]).transform("max")
    # A store that has sold nothing since the others cut their price is taken to have cut it too.
    follows = (last["price"] > latest) & (_lowest_around(rows, last) > _ALIKE * last["price"])
    price = last["price"].mask(follows, latest)
    whole = price.where(last["period"] == by_product["period"].transform("max"))
    whole = whole.groupby(last["product"]).transform("max")
    price = price.mask((price / whole).between(_ALIKE, 1 / _ALIKE), whole)

    found, stores = defaultdict[int, dict[Store, float]](dict), [*numbers]
    for product, store, own, of_all in zip(
        last["product"], last["shop"], price, whole, strict=True
    ):
        found[product] |= {stores[store]: own, (): of_all}
    return found


def _lines_to_read(rows: pd.DataFrame) -> int:
    """Return how many lines show a price, given how often one pays less than others that day."""
    same_day = rows.groupby(["product", "store", "day"])["price"]
    n_cheaper = (rows["price"] < (1 - LEAST_MARKDOWN) * same_day.transform("max")).sum()
    if not n_cheaper:
        return 1
    share = min(n_cheaper / (same_day.transform("size") > 1).sum(), 0.5)
    return math.ceil(math.log(_CHANCE) / math.log(share))


def _lowest_around(rows: pd.DataFrame, last: pd.DataFrame) -> pd.Series:
    """Return the product's lowest price on the day of each last sale, and in the period before."""
    times = last.assign(period=last["period"] - 1)
    for unit in ("day", "period"):
        lowest = rows.groupby(["product", unit])["price"].min().rename(f"in {unit}")
        times = times.join(lowest, on=["product", unit])
    return times[["in day", "in period"]].min(axis=1)
