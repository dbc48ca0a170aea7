"""Comparing the numbers and formulas that the paper prints with what gridclear computes."""

import math
from collections.abc import Iterator
from typing import NamedTuple, SupportsFloat

import numpy as np
import xarray as xr

from gridclear import Demand, gap_stats, optimal_prices, solve
from gridclear.model.checks import Floats
from gridclear.paper import gap_tables

# The right value of each entry of the tables that is misprinted.
_MISPRINTS = {("naive", 0.2, 0.6, "n_zero"): "115"}


class Check(NamedTuple):
    """A printed value beside a computed one. The printed one is text, to keep its digits."""

    where: str
    what: str
    printed: str
    computed: float
    correct: str  # This differs from `printed` only where the paper is known to be wrong.

    @property
    def verdict(self) -> str:
        """One of "agrees", "corrected" (it matches a known correction) and "MISMATCH"."""
        digits = len(self.correct.partition(".")[2])
        # The tolerance is just over half a unit of the last digit, so a tie may round either way.
        if not abs(self.computed - float(self.correct)) <= 0.5000001 * 10**-digits:
            return "MISMATCH"
        return "agrees" if self.correct == self.printed else "corrected"


def _check(
    where: str, what: str, printed: str | float, computed: SupportsFloat, correct: str | float = ""
) -> Check:
    """Return a check. Text is a number as printed, and a float is a printed formula's value."""
    printed, correct = (x if isinstance(x, str) else f"{x:.6f}" for x in (printed, correct))
    return Check(where, what, printed, float(computed), correct or printed)


def table_checks(stats: xr.Dataset) -> dict[gap_tables.Key, Check]:
    """Return a check of every entry of Tables 1 and 2, given the statistics for linear demand."""
    checks = {}
    for key, printed in gap_tables.printed_values():
        policy, alpha, capacity, statistic = key
        case = f"{policy.replace('_', '-')} policy, linear demand, α = {alpha:g}, c = {capacity:g}"
        what = f"{case}: {gap_tables.describe_statistic(statistic)}"
        table, computed = gap_tables.TABLE_OF[policy], gap_tables.value(stats, key)
        checks[key] = _check(table, what, printed, computed, _MISPRINTS.get(key, ""))
    return checks


def example_checks() -> list[Check]:
    """Return checks of the worked examples and formulas in the paper's text."""
    return [*_optimal_prices(), *_fixed_prices(), *_finite_capacity(), *_two_humps(), *_policies()]


def two_hump_demand(price: Floats) -> Floats:
    """Return demand on the curve of §5, for which rationing pays even at the best prices."""
    return np.maximum(0.8 - 2 * price**2, 0.75 * (1 - price))


def _optimal_prices() -> Iterator[Check]:
    """Check §3, in which the seller chooses both prices and capacity is ample."""
    linear = optimal_prices(0.5)
    yield _check("§3.1", "optimal p1 at α = 0.5: 5/7", 5 / 7, linear.p1_opt)
    yield _check("§3.1", "optimal p2 at α = 0.5: 3/7", 3 / 7, linear.p2_opt)
    yield _check("§3.1", "its revenue, 1/(4 − α)", 1 / 3.5, linear.revenue_opt)
    lost = optimal_prices([0.0, 0.7]).gap_ignoring_strategic
    yield _check("§3.1", "percent lost by ignoring strategic customers, α = 0", "11", lost[0])
    yield _check("§3.1", "the same at α = 0.7", "1", lost[1])

    best = optimal_prices(0.5, demand="exponential")
    revenue, myopic = math.exp(0.5 / math.e - 1), (math.e - 0.5) * math.exp(1 / math.e - 2)
    yield _check("§3.2", "optimal p1 at α = 0.5: 2 − α/e", 2 - 0.5 / math.e, best.p1_opt)
    yield _check("§3.2", "its revenue, exp(α/e − 1)", revenue, best.revenue_opt)
    earned = best.revenue_opt * (1 - best.gap_ignoring_strategic / 100)
    yield _check("§3.2", "revenue from ignoring strategic customers", myopic, earned)


def _fixed_prices() -> Iterator[Check]:
    """Check §4 and Figures 2 and 4, in which prices are given and the seller chooses θ."""
    kinked = solve(0.4, 0.15, 0, demand=Demand.table([0, 0.4, 1], [1.8, 0.6, 0]))
    yield _check("§4.1", "kinked curve: optimal θ", "0.09", kinked.theta_opt)
    yield _check("§4.1", "kinked curve: its revenue", "0.2406", kinked.revenue_opt)
    yield _check("§4.1", "kinked curve: Ψ(0)", "0.24", kinked.revenue_no_clearance)
    yield _check("§4.1", "kinked curve: Ψ(1)", "0.2025", kinked.revenue_naive)

    cell = solve(0.3, 0.1, 0.8)
    yield _check("Figure 2", "optimal θ", "0.2929", cell.theta_opt)
    yield _check("Figure 2", "its revenue", "0.2114", cell.revenue_opt)
    yield _check("Figure 2", "revenue at θ = 0", "0.21", cell.revenue_no_clearance)

    row = solve(0.4, xr.DataArray(np.arange(1, 400) / 1000, dims="p2"), 0.5)
    share = row.revenue_opt.max() / optimal_prices(0.5).revenue_opt
    yield _check("Figure 4", "the best share of the revenue at optimal prices", "0.85", share)
    last = row.p2.where(row.gap_two_extreme.cumsum() == 0).max()
    yield _check("Figure 4", "two-extreme is optimal up to this p2", "0.2", last)


def _finite_capacity() -> Iterator[Check]:
    """Check the results for a limited capacity. Four printed results need a correction."""
    capacities = xr.DataArray(np.arange(1, 1000) / 1000, dims="capacity")
    best = optimal_prices(0.0, capacities)
    enough = best.capacity.where(best.shadow_price == 0).min()
    what = (
        "Capacity is ample once it covers demand at the unconstrained clearance price, D(p2†), not "
        "D(p1†). Shown: the least ample capacity for linear demand and α = 0"
    )
    yield _check("Proposition 6", what, "0.250", enough, "0.500")

    alpha, c = 0.5, 0.4
    best = optimal_prices(alpha, c)
    shadow = float(best.shadow_price)
    yield _check("§5.1", "λ* at α = 0.5, c = 0.4", 1 - (4 - alpha) * c / 2, shadow)
    yield _check("§5.1", "its revenue", c - (4 - alpha) * c**2 / 4, best.revenue_opt)
    printed, correct = ((2 - alpha + sign * 2 * shadow) / (4 - alpha) for sign in (-1, 1))
    what = (
        "With linear demand the clearance price for a multiplier λ is (2 − α + 2λ)/(4 − α), not "
        "(2 − α − 2λ)/(4 − α). Shown: the optimal p2 at α = 0.5, c = 0.4"
    )
    yield _check("§5.1", what, printed, best.p2_opt, correct)

    best = optimal_prices(alpha, c, "exponential")
    shadow = float(best.shadow_price)
    yield _check("§5.2", "λ* at α = 0.5, c = 0.4", alpha / math.e - 1 - math.log(c), shadow)
    printed, correct = (math.exp(k + alpha / math.e - shadow) + shadow * c for k in (-2, -1))
    what = (
        "With exponential demand the bound on revenue for a multiplier λ is exp(−1 + α/e − λ) + "
        "λc, not exp(−2 + α/e − λ) + λc. Shown: the bound at α = 0.5, c = 0.4"
    )
    yield _check("§5.2", what, printed, best.upper_bound, correct)

    row = solve(0.7, 0.5, 0.0, capacities)
    switch = row.capacity.where(row.theta_opt == 0).max()
    what = (
        "With linear demand and α = 0, holding no clearance is best up to the capacity c2 = "
        "p1·(1 − p1)/p2. Shown: c2 at p1 = 0.7, p2 = 0.5"
    )
    yield _check("Proposition 8", what, "0.620", switch, "0.420")


def _two_humps() -> Iterator[Check]:
    """Check the example of §5, whose revenue from a single price has two local maxima."""
    demand, c = Demand.from_function(two_hump_demand, 1, tolerance=1e-8), 0.44
    prices = np.linspace(0, 1, 100_001)
    single = prices * demand(prices)
    yield _check("§5", "two humps: best single price, no limit", "0.1947", single.max())
    feasible = single[demand(prices) <= c]
    yield _check("§5", "two humps: the same at c = 0.44", "0.1875", feasible.max())
    rationed = solve(0.5, 0.4, 0, c, demand, theta=0.3)
    yield _check("§5", "two humps: Ψ(0.3, 0.5, 0.4)", "0.1879", rationed.pi)

    best = optimal_prices(0, c, demand)
    what = (
        "A tight bound does not imply θ = 1. For the paper's two-hump curve at α = 0, c = 0.44, "
        f"the optimum meets the bound, {best.upper_bound:.8f}, by rationing. Shown: the optimal θ"
    )
    is_tight = best.upper_bound - best.revenue_opt < 1e-9
    yield _check("§5", what, "1", best.theta_opt.where(is_tight), "0.542")


def _policies() -> Iterator[Check]:
    """Check what §6 says about the gaps of the two-extreme and the naive policy."""
    linear = gap_stats(gap_tables.paper_grid("linear")).sel(policy="two_extreme")
    exponential = gap_stats(gap_tables.paper_grid("exponential")).sel(policy="two_extreme")
    # The grid has every pair of prices at 3 values of α and 10 capacities.
    yield _check("§6.1.1", "price pairs", "171", linear.n_cells / 30)
    yield _check("§6.1.1", "largest two-extreme gap, linear", "2.48", linear.gap_max)
    what = (
        "With exponential demand, the two-extreme policy's largest gap on the paper's grid, in "
        "percent. The printed value holds only for ample capacity"
    )
    yield _check("§6.1.1", what, "2.28", exponential.gap_max, "2.6120")
    naive = solve(0.7, [0.1, 0.3], 0.5, 0.5).gap_naive
    yield _check("§6.1.2", "naive gap at p1 = 0.7, p2 = 0.1, α = c = 0.5", "33.33", naive[0])
    yield _check("§6.1.2", "the same at p2 = 0.3", "0.00", naive[1])
