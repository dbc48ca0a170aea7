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
_CHANCE = 1e-4  # A less likely absence from the start or the end of a season is no accident.
_MOST_BUYERS = 3  # A row counts as at most this many separate sales, since it may be one order.
_MANY_ROWS = 10  # Fewer rows may all be one order, and do not show when a store was open.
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
    cells = cells.assign(**_seasons(cells))
    if by_store:
        is_sparse = _is_sparse(cells)
        cells = cells.assign(**_within_opening(cells))
        counts["sparse"] = cells.loc[is_sparse, "store"].nunique()
        if is_sparse.any():
            cells["store"] = cells["store"].mask(is_sparse, _SPARSE_STORES)
            cells = _sum(cells.assign(**_seasons_of_summed_stores(cells)), controls)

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
    how |= {end: end for end in ("min", "max") if end in rows}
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


def _sale_periods(cells: pd.DataFrame, keys: list[str], end: str) -> pd.Series:
    """Return, for each row, the "min" or "max" of the periods in which its group sold anything."""
    periods = cells["period"].where(cells["n_sales"] > 0)
    return periods.groupby([cells[key] for key in keys]).transform(end)


def _seasons(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the first ("min") and last ("max") period in which each row's series was on sale.

    They are those of its product's sales, unless the series' own start later or end earlier than
    chance explains, as where a store opens or a size is renamed.
    """
    seasons = {end: _sale_periods(cells, ["product"], end) for end in ("min", "max")}
    if cells["store"].min() == cells["store"].max():
        return seasons
    series = cells.groupby(_SERIES).ngroup().to_numpy()
    buyers = cells["n_sales"].clip(upper=_MOST_BUYERS).to_numpy()
    evidence = (np.bincount(series, buyers) * (np.bincount(series, buyers > 0) > 1))[series]
    product, period = pd.factorize(cells["product"])[0], cells["period"].to_numpy()
    by_period = pd.Series(buyers).groupby([product, period]).sum()
    so_far, whole = by_period.groupby(level=0).cumsum(), np.bincount(product, buyers)[product]
    for end, outside in {"min": so_far - by_period, "max": so_far}.items():
        own = _sale_periods(cells, _SERIES, end)
        at = pd.MultiIndex.from_arrays([product, own.fillna(-1).astype(int)])
        share = outside.reindex(at).to_numpy() / np.maximum(whole, 1e-9)
        chance = (1 - share if end == "min" else share).clip(0, 1) ** evidence
        seasons[end] = own.where(chance < _CHANCE, seasons[end])
    return seasons


def _seasons_of_summed_stores(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """Return `_seasons` once the sparse stores have one number, within their own seasons."""
    together, is_summed = _seasons(cells), cells["store"] == _SPARSE_STORES
    first, last = (cells.groupby(_SERIES)[end].transform(end) for end in ("min", "max"))
    first, last = np.maximum(first, together["min"]), np.minimum(last, together["max"])
    return {"min": first.where(is_summed, cells["min"]), "max": last.where(is_summed, cells["max"])}


def _within_opening(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the seasons, cut to the first and last row of a busy store."""
    periods = cells.groupby("store")["period"]
    is_known = _is_busy(cells, ["store"]) & (periods.transform("size") >= _MANY_ROWS)
    first, last = (periods.transform(end).where(is_known) for end in ("min", "max"))
    return {"min": cells["min"].clip(lower=first), "max": cells["max"].clip(upper=last)}


def _is_sparse(cells: pd.DataFrame) -> pd.Series:
    """Return whether each row's series has too few rows to show its price in most periods."""
    n_periods = cells.groupby(_SERIES)["period"].transform("size")
    is_sparse = 2 * n_periods < cells["max"] - cells["min"] + 1
    is_sparse &= ~(_is_busy(cells, _SERIES) & (n_periods >= 4))  # It may have been listed late.
    stores = cells["store"].where(is_sparse).groupby(cells["product"])
    return is_sparse & (stores.transform("min") < stores.transform("max"))  # One needs no sum.


def _add_empty_periods(cells: pd.DataFrame, closed: np.ndarray) -> pd.DataFrame:
    """Return the rows in order, with one of no units for each period in season that has none.

    The season runs from the column "min" to "max". That of a busy series is from its first sale to
    its last, since a store may list a product late or drop it early.
    """
    is_busy = _is_busy(cells, _SERIES) & (cells["store"] != _SPARSE_STORES)
    for end in ("min", "max"):
        cells[end] = _sale_periods(cells, _SERIES, end).where(is_busy, cells[end])
    series = cells.drop_duplicates(_SERIES).dropna(subset="min")
    lengths = (series["max"] - series["min"] + 1).clip(lower=0).astype(int)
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
