"""The paper's Tables 1 and 2, of what two simple policies lose: as printed, and recomputed."""

import csv
from collections.abc import Iterator
from importlib import resources

import xarray as xr

from gridclear import Grid, gap_stats, sweep

TABLE_OF = {"two_extreme": "Table 1", "naive": "Table 2"}
STATISTICS = {
    "two_extreme": ("n_zero", "above_0.1", "above_1", "gap_max"),
    "naive": ("n_zero", "above_0.1", "above_1", "above_10", "above_40", "above_70", "gap_max"),
}

Key = tuple[str, float, float, str]  # An entry of a table: its policy, α, capacity and statistic.


def paper_grid(demand: str) -> Grid:
    """Return the grid of p1, p2, α and capacity that the tables cover, for a demand curve."""
    return Grid("0.05:0.95:0.05", "0.05:0.9:0.05", "0.2,0.5,0.8", "0.1:1:0.1", demand=demand)


def statistics(demand: str) -> xr.Dataset:
    """Return the gap statistics over all pairs of prices, for each α and capacity."""
    return gap_stats(sweep(paper_grid(demand)), by=["alpha", "capacity"])


def value(stats: xr.Dataset, key: Key) -> float:
    """Return one entry of a table from the result of `statistics`."""
    policy, alpha, capacity, statistic = key
    group = stats.sel(policy=policy, alpha=alpha, capacity=capacity)
    if statistic.startswith("above_"):
        return float(group.n_above.sel(threshold=float(statistic.removeprefix("above_"))))
    return float(group[statistic])


def describe_statistic(statistic: str) -> str:
    """Return a statistic's name, such as `above_10`, in words."""
    words = {"n_zero": "price pairs with no gap", "gap_max": "largest gap"}
    return words.get(statistic) or f"price pairs with a gap above {statistic.partition('_')[2]}%"


def printed_values() -> Iterator[tuple[Key, str]]:
    """Yield each entry's key and its text as printed, from the CSV file in this package."""
    text = resources.files("gridclear.paper").joinpath("printed_tables.csv").read_text("utf-8")
    header, *rows = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    for policy, alpha, statistic, *cells in rows:
        for capacity, printed in zip(header[3:], cells, strict=True):
            yield (policy, float(alpha), float(capacity), statistic), printed
