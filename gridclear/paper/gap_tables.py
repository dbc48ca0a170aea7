"""Tables 1 and 2, and the same for exponential demand, which the paper leaves out."""

import csv
from collections.abc import Iterator
from importlib import resources

import xarray as xr

import gridclear
from gridclear.paper.checks import Check

TABLE_OF = {"two_extreme": "Table 1", "naive": "Table 2"}
STATISTICS = {
    "two_extreme": ("n_zero", "above_0.1", "above_1", "gap_max"),
    "naive": ("n_zero", "above_0.1", "above_1", "above_10", "above_40", "above_70", "gap_max"),
}
_MISPRINTS = {("naive", 0.2, 0.6, "n_zero"): "115"}

Key = tuple[str, float, float, str]  # policy, α, capacity, statistic


def paper_grid(demand: str) -> gridclear.Grid:
    return gridclear.Grid(
        "0.05:0.95:0.05", "0.05:0.9:0.05", "0.2,0.5,0.8", "0.1:1:0.1", demand=demand
    )


def statistics(demand: str) -> xr.Dataset:
    return gridclear.gap_stats(gridclear.sweep(paper_grid(demand)), by=["alpha", "capacity"])


def value(stats: xr.Dataset, key: Key) -> float:
    policy, alpha, capacity, statistic = key
    group = stats.sel(policy=policy, alpha=alpha, capacity=capacity)
    if statistic.startswith("above_"):
        return float(group.n_above.sel(threshold=float(statistic.removeprefix("above_"))))
    return float(group[statistic])


def in_words(statistic: str) -> str:
    words = {"n_zero": "price pairs with no gap", "gap_max": "largest gap"}
    return words.get(statistic) or f"price pairs with a gap above {statistic.partition('_')[2]}%"


def printed_values() -> Iterator[tuple[Key, str]]:
    text = resources.files("gridclear.paper").joinpath("printed_tables.csv").read_text("utf-8")
    header, *rows = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    for policy, alpha, statistic, *cells in rows:
        for capacity, printed in zip(header[3:], cells, strict=True):
            yield (policy, float(alpha), float(capacity), statistic), printed


def table_checks(stats: xr.Dataset) -> dict[Key, Check]:
    return {
        key: Check(
            TABLE_OF[key[0]],
            f"{key[0].replace('_', '-')} policy, linear demand, α = {key[1]:g}, c = {key[2]:g}: "
            + in_words(key[3]),
            printed,
            value(stats, key),
            _MISPRINTS.get(key),
        )
        for key, printed in printed_values()
    }
