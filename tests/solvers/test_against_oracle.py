"""The plain model's kernels agree with the independent brute-force oracle."""

import numpy as np
import pytest

from gridclear import Demand, Grid, solve, sweep
from tests import oracle


def random_cell(rng, demand, top_price):
    p2, p1 = np.sort(rng.random(2)) * top_price
    if rng.random() < 0.4:  # Rationing pays where the prices are close and small.
        p1 = p2 * (1 + rng.random())
    alpha = rng.choice([0.0, 1.0, rng.random()], p=[0.1, 0.05, 0.85])
    share = rng.choice([np.inf, rng.uniform(-0.1, 1.1)], p=[0.2, 0.8])
    return p1, p2, alpha, max(demand(p1) + share * (demand(p2) - demand(p1) + 1e-9), 0.0)


def check_cell(curve, demand, cell, kinks=()):
    market = oracle.Market(demand, *cell, kinks)
    solved = {name: value.item() for name, value in solve(*cell, demand=curve).items()}
    theta_max, best, theta = market.theta_max(), market.best_revenue(), solved["theta_opt"]
    close = {"rel": 1e-12, "abs": 1e-15 * demand(0.0)}
    assert solved["theta_max"] == pytest.approx(theta_max, abs=1e-8), cell
    assert solved["revenue_opt"] == pytest.approx(best, **close), cell
    assert market.pi(theta) == pytest.approx(best, **close), cell
    assert solved["revenue_naive"] == pytest.approx(market.pi(theta_max), **close), cell
    assert solved["revenue_no_clearance"] == pytest.approx(market.pi(0.0), **close), cell
    assert solved["clearance_units"] == pytest.approx(
        theta * market.d2(theta), abs=1e-12 * demand(0.0)
    )
    if 0 < theta < solved["theta_max"]:
        leftover = market.capacity - market.d1(theta)
        assert solved["beta_opt"] == pytest.approx(theta * market.d2(theta) / leftover, rel=1e-9)
    return solved["regime"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "exponential"])
def test_closed_forms(family):
    rng, regimes = np.random.default_rng(1), set()
    for _ in range(300):
        a, b = 10 ** rng.uniform(-2, 3, 2)
        demand = getattr(oracle, family)(a, b)
        choke = a / b if family == "linear" else 2.5 / b
        cell = random_cell(rng, demand, 1.1 * choke)
        regimes.add(check_cell(getattr(Demand, family)(a, b), demand, cell, [choke]))
    assert regimes == {1, 2, 3, 4}


@pytest.mark.slow
def test_non_convex_tables():
    rng, regimes = np.random.default_rng(2), set()
    for _ in range(100):
        prices, quantities = oracle.random_table(rng, rng.integers(3, 25))
        demand, curve = oracle.table(prices, quantities), Demand.table(prices, quantities)
        for _ in range(4):
            regimes.add(check_cell(curve, demand, random_cell(rng, demand, 1.05), prices))
    assert regimes == {1, 2, 3, 4}


@pytest.mark.parametrize("family", ["linear", "exponential", "table"])
def test_revenue_curves(family):
    knots = oracle.random_table(np.random.default_rng(3), 9) if family == "table" else ()
    demand, curve = getattr(oracle, family)(*knots), getattr(Demand, family)(*knots)
    grid = Grid(
        [0.31, 0.62], [0.13, 0.4], [0, 0.55, 1], [0.03, 0.47, 0.71, np.inf], "0:1:0.03125", curve
    )
    cube, thetas = sweep(grid).load(), grid.axes["theta"]
    assert cube.psi.dims == ("p1", "p2", "alpha", "theta")
    for index in np.ndindex(cube.regime.shape):
        cell = [grid.axes[dim][i] for dim, i in zip(cube.regime.dims, index, strict=True)]
        psi = pi = np.full(len(thetas), np.nan)
        if cell[1] < cell[0]:
            market = oracle.Market(demand, *cell)
            attainable = (thetas == 0) | (market.sales(thetas) <= market.capacity)
            psi, pi = market.psi(thetas), np.where(attainable, market.pi(thetas), np.nan)
        np.testing.assert_allclose(cube.psi.values[index[:3]], psi, rtol=1e-12, atol=1e-16)
        np.testing.assert_allclose(cube.pi.values[index], pi, rtol=1e-12, atol=1e-16)
        np.testing.assert_array_equal(solve(*cell, curve, theta=thetas).pi, cube.pi.values[index])
