"""Summing the rows of a sales table to one for each product, store and period.

A *series* is one product in one store. The tables here are DataFrames with integer columns
`product`, `store` and `period`, and with `units`, `price`, `is_out` (of stock) and any controls.
"""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

_SERIES = ["product", "store"]
_KEYS = [*_SERIES, "period"]
_SPARSE_STORES = -1  # This stands for the stores that are summed.
# Where this many sales in a period are usual, none at all happen by chance under 1% of the time.
_BUSY = 5
_CHAIN_WIDE = 0.8  # Stores set a value together if this share of their rows agree on it.


def sum_by_period(
    rows: pd.DataFrame,
    controls: Sequence[str],
    unfilled: Collection[int],
    *,
    are_orders: bool,
    by_store: bool,
) -> tuple[pd.DataFrame, Counter[str]]:
    """Return the sales of each series in each period, in order, and counts of what was done.

    Returns are netted, and the price is revenue over units. A period without a row, between a
    product's first and last sale, sold nothing at the price then in force, unless the product is
    among the `unfilled`. `are_orders` says that each row is one sale, and not a total. Without
    `by_store`, all stores are summed. A row that `is_mixed` has refunds netted in its price.
    """
    counts = Counter(returns=int((rows["units"] < 0).sum()))
    sold = rows["units"].clip(lower=0)
    rows = rows.assign(
        store=rows["store"] if by_store else 0,
        revenue=rows["units"] * rows["price"].fillna(0),
        n_sales=np.sign(sold) if are_orders else sold,
        n_rows=1,
        # A return may be of an earlier price.
        price=rows["price"].where((rows["units"] >= 0) & ~rows["is_mixed"]),
    )
    rows["lowest"] = rows["highest"] = rows.pop("price")
    cells = _sum(rows, controls)
    closed = _closed_stores(cells)
    if by_store:
        is_sparse = _is_sparse(cells)
        counts["sparse"] = cells.loc[is_sparse, "store"].nunique()
        if is_sparse.any():
            cells = _sum(
                cells.assign(store=cells["store"].mask(is_sparse, _SPARSE_STORES)), controls
            )

    cells = _add_empty_periods(cells, closed)
    if unfilled:
        is_invented = cells["n_rows"].isna() & cells["product"].isin(unfilled)
        cells = cells[~is_invented].reset_index(drop=True)
    cells[list(controls)] = cells[list(controls)].div(cells["n_rows"], axis=0)
    # A return at another price could otherwise give a price that nobody paid.
    paid = (cells["revenue"] / cells["units"]).where(cells["units"] > 0)
    price = paid.clip(cells["lowest"], cells["highest"]).fillna(cells["highest"])
    cells["price"] = price.where(cells["highest"].notna() | (price > 0))
    cells["units"] = _net_of_later_returns(cells)
    cells = cells[cells["price"].notna() | cells["is_in_season"]].reset_index(drop=True)

    cells[["price", *controls]] = _in_force(cells, ["price", *controls])
    # Stock that ran out stays out until the next row says otherwise.
    cells["is_out"] = cells.groupby(_SERIES)["is_out"].ffill().fillna(0) > 0
    cells = cells[cells["price"].notna()]
    counts["empty"] = int((cells["n_rows"].isna() & ~cells["is_out"]).sum())
    return cells[[*_KEYS, "units", "price", "is_out", *controls]], counts


def _sum(rows: pd.DataFrame, controls: Sequence[str]) -> pd.DataFrame:
    """Return one row for each series and period."""
    how = dict.fromkeys(["units", "revenue", "n_sales", "n_rows", *controls], "sum")
    how |= {"lowest": "min", "highest": "max", "is_out": "max"}
    # One integer key is grouped twice as fast as three. A product or a store may be −1.
    sizes = rows[_KEYS].max().to_numpy() + 2
    sums = rows.groupby(np.ravel_multi_index(tuple(rows[key] + 1 for key in _KEYS), sizes)).agg(how)
    keys = dict(zip(_KEYS, np.subtract(np.unravel_index(sums.index, sizes), 1), strict=True))
    return sums.reset_index(drop=True).assign(**keys).astype({"is_out": float})


def _span(cells: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Return, for each row, the number of periods from its group's first to its last."""
    periods = cells.groupby(keys)["period"]
    return periods.transform("max") - periods.transform("min") + 1


def _is_busy(cells: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Return whether each row's group sells so much that a period without a sale is no accident."""
    return cells.groupby(keys)["n_sales"].transform("sum") >= _BUSY * _span(cells, keys)


def _closed_stores(cells: pd.DataFrame) -> np.ndarray:
    """Return whether each (store, period) is closed or unrecorded, and so says nothing of demand.

    That is so where a busy store has no row for any product. The last entry is for the sparse
    stores together, which are never closed.
    """
    closed = np.zeros((cells["store"].max() + 2, cells["period"].max() + 1), bool)
    closed[cells.loc[_is_busy(cells, ["store"]), "store"]] = True
    closed[cells["store"], cells["period"]] = False
    return closed


def _is_sparse(cells: pd.DataFrame) -> pd.Series:
    """Return whether each row's series has too few rows to show its price in most periods."""
    n_periods = cells.groupby(_SERIES)["period"].transform("size")
    is_sparse = 2 * n_periods < _span(cells, ["product"])
    is_sparse &= ~(_is_busy(cells, _SERIES) & (n_periods >= 4))  # It may have been listed late.
    stores = cells["store"].where(is_sparse).groupby(cells["product"])
    return is_sparse & (stores.transform("min") < stores.transform("max"))  # One needs no sum.


def _add_empty_periods(cells: pd.DataFrame, closed: np.ndarray) -> pd.DataFrame:
    """Return the rows in order, with one of no units for each period in season that has none.

    The season runs from the product's first sale to its last. A busy series has its own, since a
    store may list a product late or drop it early.
    """
    sale_periods = cells["period"].where(cells["n_sales"] > 0)
    is_busy = _is_busy(cells, _SERIES) & (cells["store"] != _SPARSE_STORES)
    own, any_store = (sale_periods.groupby([cells[k] for k in ks]) for ks in (_SERIES, ["product"]))
    for end in ("min", "max"):
        cells[end] = own.transform(end).where(is_busy, any_store.transform(end))
    series = cells.drop_duplicates(_SERIES).dropna(subset="min")
    lengths = (series["max"] - series["min"] + 1).astype(int)
    season = series.loc[series.index.repeat(lengths), [*_SERIES, "min"]]
    season["period"] = season.pop("min").astype(int) + season.groupby(level=0).cumcount()
    season = season[~closed[season["store"], season["period"]]].assign(is_in_season=1.0)
    merged = season.merge(cells, how="outer", on=_KEYS, sort=True)
    return merged.assign(units=merged["units"].fillna(0), is_in_season=merged["is_in_season"] > 0)


def _net_of_later_returns(cells: pd.DataFrame) -> pd.Series:
    """Return the units, where a period's returns beyond its sales cancel the sales before it."""
    if (cells["units"] >= 0).all():
        return cells["units"]
    series = cells.groupby(_SERIES).ngroup()
    so_far = cells["units"].groupby(series).cumsum()
    kept = so_far[::-1].groupby(series).cummin()[::-1].clip(lower=0)
    return kept - kept.groupby(series).shift(fill_value=0)


def _in_force(cells: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the price and controls, filled in for periods in which a series does not show them.

    Where a product's stores move together it is their value in that period. Otherwise it is the
    series' last value, or its first before it has any.
    """
    values = cells[columns]
    if values.notna().all(axis=None):
        return values
    same_period = values.groupby([cells["product"], cells["period"]])
    usual = same_period.transform("median")
    agrees = ((values - usual).abs() <= 0.01 * usual.abs()).astype(float)
    agrees = agrees.where(values.notna() & (same_period.transform("count") > 1))
    is_chain_wide = agrees.groupby(cells["product"]).transform("mean") >= _CHAIN_WIDE
    series = [cells[key] for key in _SERIES]
    values = values.fillna(usual.where(is_chain_wide))
    return values.groupby(series).ffill().groupby(series).bfill()
