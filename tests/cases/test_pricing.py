import numpy as np
import pytest
import xarray as xr
from scipy import optimize

from gridclear import Demand, optimal_prices, solve
from gridclear.paper.checks import two_hump_demand
from tests import oracle

ALPHA = xr.DataArray([0, 0.3, 0.7, 1], dims="alpha")
CAPACITY = xr.DataArray([0.05, 0.3, 0.45, 0.6, np.inf], dims="capacity")


def textbook(family):
    """p1, p2 and revenue, from §3 and §5 of the paper."""
    alpha, c = xr.broadcast(ALPHA, CAPACITY.clip(max=9))
    if family == "linear":
        ample = c >= 2 / (4 - alpha)
        free = (3 - alpha) / (4 - alpha), (2 - alpha) / (4 - alpha), 1 / (4 - alpha)
        bound = 1 - c / 2, 1 - c, c - (4 - alpha) * c**2 / 4
    else:
        ample = c >= np.exp(alpha / np.e - 1)
        free = 2 - alpha / np.e, 1 - alpha / np.e, np.exp(alpha / np.e - 1)
        bound = 1 - np.log(c), -np.log(c), c * (alpha / np.e - np.log(c))
    return [xr.where(ample, *pair) for pair in zip(free, bound, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "exponential"])
def test_closed_forms_and_the_general_solver(family):
    p1, p2, revenue = textbook(family)
    exact = optimal_prices(ALPHA, CAPACITY, family)
    function = Demand.from_function(getattr(oracle, family)(), 40)
    general = optimal_prices(ALPHA, CAPACITY, function)
    for best, in_price, in_revenue in ((exact, 1e-14, 1e-14), (general, 2e-3, 1e-6 / np.e)):
        np.testing.assert_allclose(best.p1_opt, p1, atol=in_price, rtol=0)
        np.testing.assert_allclose(best.p2_opt, p2, atol=in_price, rtol=0)
        np.testing.assert_allclose(best.revenue_opt, revenue, atol=in_revenue, rtol=0)
        np.testing.assert_allclose(best.upper_bound, revenue, atol=in_revenue, rtol=0)
        assert (best.theta_opt == 1).all()
    np.testing.assert_allclose(general.shadow_price, exact.shadow_price, atol=2e-3)
    more = optimal_prices(ALPHA, CAPACITY + 1e-7, family)
    np.testing.assert_allclose(
        exact.shadow_price, (more.revenue_opt.values - revenue) / 1e-7, atol=1e-5
    )


@pytest.mark.parametrize("demand", ["linear:a=300,b=4", "exponential:a=300,b=0.04"])
def test_scaled_prices_earn_what_they_promise(demand):
    best = optimal_prices(0.5, [40, np.inf], demand)
    earned = solve(best.p1_opt, best.p2_opt, 0.5, best.capacity, demand).revenue_naive
    np.testing.assert_allclose(earned, best.revenue_opt, rtol=1e-13)


def test_ignoring_strategic_customers():
    lost = optimal_prices(ALPHA).gap_ignoring_strategic
    np.testing.assert_allclose(lost, 100 * (1 - ALPHA) ** 2 / 9, atol=1e-12)
    assert round(float(lost[0]), 1) == 11.1


@pytest.mark.parametrize("demand", ["linear", "exponential", Demand.table([1, 2], [3, 0])], ids=str)
def test_no_stock_earns_nothing(demand):
    best = optimal_prices(0.5, 0, demand)
    assert (best.revenue_opt, best.upper_bound, best.gap_ignoring_strategic) == (0, 0, 0)


@pytest.mark.slow
def test_two_humps():
    best = optimal_prices(0, 0.44, Demand.from_function(two_hump_demand, 1, tolerance=1e-8))
    assert best.revenue_opt == pytest.approx(0.19093842, abs=5e-9)
    assert best.upper_bound == pytest.approx(0.19093842, abs=5e-9)
    assert best.shadow_price == pytest.approx(0.046627, abs=1e-6)
    assert best.theta_opt == pytest.approx(0.5422, abs=1e-4)
    assert (best.p1_opt, best.p2_opt) == pytest.approx((0.44616, 0.38102), abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_tables(seed):
    rng = np.random.default_rng(seed)
    knots = oracle.random_table(rng, rng.integers(4, 21))
    demand, curve = oracle.table(*knots), Demand.table(*knots)
    prices = np.union1d(knots[0], np.linspace(0, 1, 81))
    fine = np.union1d(knots[0], np.linspace(0, 1, 601))
    for alpha, capacity in zip([0, *rng.random(4) ** 2], [*rng.random(4), 2.0], strict=True):
        best = {k: v.item() for k, v in optimal_prices(alpha, capacity, curve).items()}
        revenue, theta = best["revenue_opt"], best["theta_opt"]
        market = oracle.Market(demand, best["p1_opt"], best["p2_opt"], alpha, capacity)
        assert market.psi(theta) == pytest.approx(revenue, rel=1e-10)
        assert market.sales(theta) <= capacity + 1e-12
        assert oracle.best_priced_revenue(demand, alpha, capacity, prices) <= revenue * (1 + 1e-10)
        assert revenue <= best["upper_bound"]

        floor = np.interp(-capacity, -knots[1], knots[0]) + 1e-12
        bound = optimize.minimize_scalar(
            lambda cost, a=alpha, c=capacity, f=floor: oracle.lagrangian(
                demand, a, c, cost, np.append(fine, f)
            ),
            bounds=(0, 1),
            options={"xatol": 1e-9},
        ).fun
        assert best["upper_bound"] == pytest.approx(bound, abs=2e-5)
    # Proposition 1: the last capacity is ample, so rationing adds nothing.
    assert (theta, best["upper_bound"], best["shadow_price"]) == (1, revenue, 0)


@pytest.mark.slow
def test_a_price_at_a_valuation_keeps_its_cents(cli, tmp_path):
    (tmp_path / "v.csv").write_text("wtp,count\n12999.99,30\n8999.99,40\n4999.99,30\n")
    assert " 12999.99\n" in cli("prices", "--alpha=0.3", "--capacity=60", "--demand=v.csv").out


@pytest.mark.slow
@pytest.mark.parametrize("market", [1e5, 1e6, 1e7])
def test_a_tiny_stock_is_not_oversold(market):
    best = optimal_prices(0.5, 1, Demand.from_valuations([35, 65], market))
    assert best.revenue_opt == pytest.approx(65, rel=1e-7)
    assert best.clearance_units <= 1


def test_a_stock_whose_share_of_the_market_underflows_has_finite_prices():
    best = optimal_prices(0.5, 1e-300, Demand.exponential(1e50, 2))
    assert best.p2_opt.item() == pytest.approx(350 * np.log(10) / 2, rel=1e-14)
    assert best.p1_opt.item() == pytest.approx(best.p2_opt.item() + 0.5, rel=1e-14)
