"""The search for the largest gap, checked against the oracle."""

import numpy as np
import pytest
from scipy import optimize

from gridclear import Demand, Grid, InputError, gap_stats, solve, worst_case
from gridclear.model.axes import BASIC_AXES
from tests import oracle


def two_extreme_gap(demand, p1, p2, alpha, capacity):
    market = oracle.Market(demand, p1, p2, alpha, capacity, [1])
    return 100 * (1 - max(market.pi(0.0), market.pi(market.theta_max())) / market.best_revenue())


def independent_search(demand):
    """Searches prices and α, and takes every capacity at once from a running maximum over θ."""
    thetas = np.linspace(0, 1, 20_001)

    def negative_gap(point):
        p1, share, alpha = point
        market = oracle.Market(demand, p1, 0.05 + share * (p1 - 0.05), alpha)
        psi = market.psi(thetas)[market.sales(thetas) <= 1]
        return -100 * (1 - np.maximum(psi[0], psi) / np.maximum.accumulate(psi)).max()

    bounds = [(0.06, 0.95), (0, 0.99), (0.2, 0.8)]
    return -optimize.differential_evolution(
        negative_gap, bounds, tol=1e-6, seed=0, polish=False
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "exponential"])
def test_the_worst_case_matches_an_independent_search(paper_grid, family):
    worst = worst_case(Grid(**paper_grid.axes, demand=family))
    demand, cell = getattr(oracle, family)(), [float(worst[dim]) for dim in BASIC_AXES]
    assert worst.gap == pytest.approx(two_extreme_gap(demand, *cell), rel=1e-8)
    assert worst.gap == pytest.approx(independent_search(demand), abs=2e-4)


@pytest.mark.slow
def test_the_linear_worst_case_is_a_twenty_eighth(paper_cube):
    worst = worst_case(paper_cube)
    assert worst.gap == pytest.approx(100 / 28, abs=1e-6)
    assert [worst[dim] for dim in BASIC_AXES] == pytest.approx(
        [1 / 2, 1 / 3, 2 / 3, 7 / 12], abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("capacity", ["inf", "0.5,inf"])
def test_it_stays_within_bounds_and_above_the_grid(capacity):
    grid = Grid("0.2:0.4:0.1", "0.1,0.2", 0.5, capacity)
    worst = worst_case(grid, "naive")
    assert worst.gap >= gap_stats(grid).gap_max.sel(policy="naive")
    assert worst.gap == solve(*(worst[dim] for dim in BASIC_AXES)).gap_naive
    assert all(axis[0] <= worst[dim] <= axis[-1] for dim, axis in grid.axes.items())


def test_a_single_cell_and_an_unknown_policy():
    grid = Grid(0.3, 0.1, 0.8)
    assert worst_case(grid).gap == solve(0.3, 0.1, 0.8).gap_two_extreme
    with pytest.raises(InputError, match="two_extreme, naive"):
        worst_case(grid, "greedy")


@pytest.mark.slow
def test_a_rough_curve_with_many_local_peaks():
    prices = [15, 20, 25, 105, 120, 125, 155, 170, 175, 180, 190, 195]
    quantities = [980, 980, 950, 900, 760, 660, 600, 210, 210, 170, 50, 0]
    curve = Demand.table(prices, quantities)
    worst = worst_case(Grid("5:195:n=10", "5:195:n=10", "0.1:0.9:n=3", "98:980:n=6", demand=curve))
    assert worst.gap >= 14.918
    cell = [float(worst[dim]) for dim in BASIC_AXES]
    market = oracle.Market(oracle.table(prices, quantities), *cell, prices)
    two_extreme = max(market.pi(0.0), market.pi(market.theta_max()))
    assert worst.gap == pytest.approx(100 * (1 - two_extreme / market.best_revenue()), rel=1e-6)


@pytest.mark.slow
def test_a_worst_case_for_each_group():
    axes = {"p1": [0.1, 0.4, 0.6], "p2": [0.1, 0.5], "capacity": [0.4, 0.9]}
    grid = Grid(**axes, alpha=[0.3, 0.7], demand=["linear", "exponential"])
    found = worst_case(grid, "naive", by=["demand", "p1"])
    assert found.gap.dims == ("demand", "p1")
    assert found.sel(p1=0.1).to_array().isnull().all()
    for curve in grid.demand:
        alone = worst_case(Grid(**axes | {"p1": 0.6}, alpha=[0.3, 0.7], demand=curve), "naive")
        for name in found.data_vars:
            assert found[name].sel(demand=curve, p1=0.6).item() == alone[name].item()
    assert worst_case(grid, by="alpha").demand.dims == ("alpha",)
    with pytest.raises(InputError, match="alpah"):
        worst_case(grid, by="alpah")


@pytest.mark.slow
@pytest.mark.parametrize(("demand", "gap"), [("linear", 100 / 28), ("exponential", 2.933)])
def test_wide_bounds_do_not_hide_the_worst_case(demand, gap):
    grid = Grid([0.05, 1000], [0.05, 1000], [0.2, 0.8], [0.1, 1], demand=demand)
    assert worst_case(grid).gap == pytest.approx(gap, abs=1e-3)
