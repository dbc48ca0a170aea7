"""Risk aversion, impatience and salvage: reference values, the oracle and the economics."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

from gridclear import Demand, Grid, equilibria, optimal_prices, solve, sweep
from gridclear.kernels import arithmetic
from gridclear.kernels.results import REGIMES
from tests import oracle
from tests.helpers import DATA, rows_of

BEHAVIOUR_AXES = ("risk_aversion", "patience", "salvage")
CASE_AXES = ("p1", "p2", "alpha", *BEHAVIOUR_AXES, "capacity")
BUMPY = ([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
CURVES = {
    "linear": Demand.linear(),
    "exponential": Demand.exponential(),
    "bumpy": Demand.table(*BUMPY),
}
CASES = rows_of((DATA / "behaviour_cases.csv").read_text())
each_curve = pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)


def random_curve(rng, seed):
    """Return a random curve as a Demand, as the oracle's function, and as its kinks."""
    if seed % 6 == 0:
        return Demand.linear(1.3, 1.2), oracle.linear(1.3, 1.2), [1.3 / 1.2]
    if seed % 6 == 1:
        return Demand.exponential(1.2, 2.5), oracle.exponential(1.2, 2.5), []
    knots = oracle.random_table(rng, rng.integers(3, 14))
    return Demand.table(*knots), oracle.table(*knots), knots[0]


def random_customers(rng):
    return {
        "risk_aversion": rng.choice([0, 0.95, *(0.95 * rng.random(4) ** 2)]),
        "patience": rng.choice([0, 1, 1, *rng.random(4) ** 0.3]),
        "salvage": rng.choice([0, 0.3 * rng.random()]),
    }


def test_log():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 3000), np.linspace(0.5, 2, 1001)])
    np.testing.assert_allclose([arithmetic.log(value) for value in x], np.log(x), rtol=5e-16)


@pytest.mark.slow
@pytest.mark.parametrize("row", CASES, ids=range(len(CASES)))
def test_reference_cases(row):
    inputs = {dim: float(row[dim]) for dim in CASE_AXES} | {"demand": CURVES[row["demand"]]}
    solved = solve(**inputs)
    assert sweep(Grid(**inputs), variables="all").squeeze()[[*solved]].equals(solved)
    assert REGIMES[int(solved.regime)] == row["regime"]
    for name in ("revenue_opt", "revenue_no_clearance", "revenue_naive", "units_sold"):
        assert solved[name] == pytest.approx(float(row[name]), rel=1e-10)
    for name in ("theta_max", "theta_opt", "gap_two_extreme", "gap_naive"):
        assert solved[name] == pytest.approx(float(row[name]), abs=1e-9)


@pytest.mark.parametrize(
    ("top", "p2", "salvage", "expected"),
    [(2, 0.8, 0, (0.5, 8 / 15, 0.52)), (1.5, 0.7, 0.2, (0.351000, 0.385295, 0.284217))],
)
def test_liu_and_van_ryzin(top, p2, salvage, expected):
    solved = solve(1, p2, 0, demand=Demand.linear(1, 1 / top), risk_aversion=0.5, salvage=salvage)
    found = [solved.theta_opt, solved.units_sold, solved.revenue_opt]
    assert found == pytest.approx(expected, abs=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_against_the_oracle(seed):
    rng = np.random.default_rng(seed)
    curve, function, kinks = random_curve(rng, seed)
    for _ in range(12):
        (p2, p1), alpha = np.sort(rng.random(2)), rng.choice([0, *rng.random(3)])
        customers = random_customers(rng)
        capacity = rng.choice([np.inf, *rng.uniform(0.9 * function(p1), function(p2), 4)])
        market = oracle.Market(function, p1, p2, alpha, capacity, kinks, **customers)
        solved = solve(p1, p2, alpha, capacity, curve, theta="0:1:0.125", **customers)
        theta = float(solved.theta_opt)
        assert solved.revenue_opt == pytest.approx(market.best_revenue(), rel=1e-10, abs=1e-14)
        assert solved.revenue_opt == pytest.approx(market.pi(theta), rel=1e-10, abs=1e-14)
        assert solved.theta_max == pytest.approx(market.theta_max(), abs=1e-8)
        assert solved.units_sold == pytest.approx(min(market.sales(theta), capacity), abs=1e-10)
        thetas = solved.theta.values
        attainable = (market.sales(thetas) <= capacity) | (thetas == 0)
        np.testing.assert_allclose(solved.psi, market.psi(thetas), atol=1e-13)
        expected = np.where(attainable, market.pi(thetas), np.nan)
        np.testing.assert_allclose(solved.pi, expected, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_equilibria_against_the_oracle(seed):
    rng = np.random.default_rng(seed)
    curve, function, kinks = random_curve(rng, seed)
    for _ in range(10):
        p2, p1, alpha, beta = *np.sort(rng.random(2) * 0.9), 0.3 * rng.random(), rng.random() ** 0.1
        if function(p2) - function(p1) < 1e-3:
            continue
        capacity, customers = rng.uniform(function(p1), function(p2)), random_customers(rng)
        market = oracle.Market(function, p1, p2, alpha, capacity, kinks, **customers)
        found = equilibria(p1, p2, alpha, capacity, beta, curve, **customers)
        np.testing.assert_allclose(found.theta, market.equilibria(beta), atol=1e-9)
        np.testing.assert_allclose(found.revenue, market.pi(found.theta.values), atol=1e-9)


@pytest.mark.slow
@each_curve
def test_every_route_gives_the_same_bits(curve, tmp_path, small_chunks):
    customers = {"risk_aversion": [0, 0.4], "patience": [0.7, 1], "salvage": [0, 0.25]}
    axes = ("0.2:1:0.2", "0:0.9:0.3", [0, 0.5, 1], "0:1:n=21,inf", [0, 0.3, 1])
    names = ["theta_max", "theta_opt", "revenue_opt", "regime", "units_sold", "psi", "pi"]
    grid = Grid(*axes, demand=curve, **customers)
    cube = sweep(grid, tmp_path / "c.zarr", variables=names).load()
    assert cube.equals(sweep(grid, variables=names))
    solved = solve(**{dim: cube[dim] for dim in CASE_AXES}, demand=curve, theta=axes[-1])
    solved = solved.assign(psi=solved.psi.isel(capacity=0, drop=True))
    assert solved[names].transpose(*cube.pi.dims).equals(cube)
    defaults = cube.sel(risk_aversion=0, patience=1, salvage=0, drop=True)
    assert defaults.equals(sweep(Grid(*axes, demand=curve), variables=names))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_revenue_rises_with_risk_aversion_and_falls_with_patience(seed):
    curve = random_curve(np.random.default_rng(seed), seed)[0]
    customers = {"risk_aversion": "0,1e-9,0.05:0.95:0.15", "patience": "0:1:0.25,0.999999"}
    grid = Grid("0.1:1:0.1", "0:1:0.1", [0, 0.4], "0.1:1:0.3,inf", demand=curve, **customers)
    revenue = sweep(grid).revenue_opt.load()
    assert revenue.diff("risk_aversion").min() > -1e-13
    assert revenue.diff("patience").max() < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("customers", [{}, {"risk_aversion": 0.3, "patience": 0.9}])
def test_salvage_is_a_shift_of_the_prices_and_the_curve(customers):
    rng, salvage = np.random.default_rng(0), 0.25
    shifted = {
        "linear": Demand.linear(0.75, 1),
        "exponential": Demand.exponential(np.exp(-0.25), 1),
        "bumpy": Demand.table(np.array([0.25, *BUMPY[0][1:]]) - 0.25, [0.75, *BUMPY[1][1:]]),
    }
    (p2, p1), (alpha, capacity) = np.sort(rng.random((2, 2000)) * 0.7, 0), rng.random((2, 2000))
    for name, curve in CURVES.items():
        net = solve(
            p1 + salvage, p2 + salvage, alpha, capacity, curve, salvage=salvage, **customers
        )
        plain = solve(p1, p2, alpha, capacity, shifted[name], **customers)
        xr.testing.assert_allclose(
            net.reset_coords(drop=True), plain.reset_coords(drop=True), atol=1e-7
        )
        net = optimal_prices(alpha[:9], capacity[:9], curve, salvage=salvage, **customers)
        plain = optimal_prices(alpha[:9], capacity[:9], shifted[name], **customers)
        for result in ("revenue_opt", "upper_bound"):
            np.testing.assert_allclose(net[result], plain[result], rtol=1e-10)
        np.testing.assert_allclose(net.p2_opt - salvage, plain.p2_opt, atol=1e-5)


@pytest.mark.slow
@each_curve
def test_extreme_inputs_give_finite_results(curve):
    prices = [0, 1e-300, 1e-9, 0.5, np.nextafter(0.5, 1), 1, 2, 700, 750, 1e100]
    customers = {
        "risk_aversion": [0, 1e-300, 1e-3, 0.95],
        "patience": [0, 1e-300, 0.5, 1 - 1e-16, 1],
        "salvage": [0, 0.5, 1e100],
    }
    capacities = [0, 1e-310, 1e-20, 0.5, 0.55, 1, 1e300, np.inf]
    grid = Grid(prices, prices, [0, 0.5, 1], capacities, demand=curve, **customers)
    cube = sweep(grid, variables="theta_max,theta_opt,revenue_opt,gap_naive,units_sold").load()
    for name, values in cube.items():
        assert (np.isfinite(values) == (cube.p2 < cube.p1)).all(), name
    assert not (cube.theta_opt > cube.theta_max).any()
    assert not ((cube.gap_naive < 0) | (cube.gap_naive > 100)).any()


@pytest.mark.slow
def test_the_optimal_prices_of_the_manual():
    best = optimal_prices(0, risk_aversion=0.5)
    assert best.revenue_opt == pytest.approx(0.26120387, abs=5e-9)
    found = [best.p1_opt, best.p2_opt, best.theta_opt]
    assert found == pytest.approx([0.52241, 0.36940, 0.41421], abs=5e-6)
    assert np.isnan([best.upper_bound, best.shadow_price]).all()
    best = optimal_prices(0.3, 0.45, "exponential", risk_aversion=0.5)
    assert (best.revenue_opt, best.theta_opt) == (pytest.approx(0.41080519, abs=5e-9), 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_optimal_prices_are_true_and_never_below_differential_evolution(seed):
    rng = np.random.default_rng(seed)
    curve, function, _ = random_curve(rng, seed)
    for _ in range(3):
        alpha, capacity, customers = *rng.random(2), random_customers(rng)
        gamma, patience, salvage = 1 - customers["risk_aversion"], *list(customers.values())[1:]

        def outcome(theta, p1, p2, alpha=alpha, gamma=gamma, patience=patience, salvage=salvage):
            with np.errstate(divide="ignore", invalid="ignore"):
                r = p2 + (p1 - p2) / (1 - (patience * theta) ** (1 / gamma))
            early = alpha * function(p1) + (1 - alpha) * function(r)
            sales = early + theta * (function(p2) - early)
            return (p2 - salvage) * sales + (p1 - p2) * early, sales

        def loss(x, capacity=capacity, outcome=outcome):
            revenue, sales = outcome(x[0], x[1], x[1] * x[2])
            return np.where(sales <= capacity, -revenue, sales)

        options = {"tol": 1e-9, "seed": 0, "polish": False, "updating": "deferred"}
        reference = optimize.differential_evolution(
            loss, [(0, 1), (0, 3 if seed == 1 else 1.1), (0, 1)], vectorized=True, **options
        )
        best = optimal_prices(alpha, capacity, curve, **customers)
        revenue, sales = outcome(*np.array([best.theta_opt, best.p1_opt, best.p2_opt]))
        assert best.revenue_opt == pytest.approx(revenue, rel=1e-10)
        assert sales <= capacity + 1e-12
        assert best.revenue_opt >= -reference.fun * (1 - 1e-11)


@pytest.mark.slow
@each_curve
def test_gap_pricing_and_prices_at_the_edges(curve):
    customers = {"risk_aversion": [0, 0.5], "patience": [0, 1], "salvage": [0, 0.3, 2]}
    grid = Grid([0.2, 0.6], [0.1, 0.4], [0, 1], [0, 0.3, np.inf], demand=curve, **customers)
    cube = sweep(grid, variables=["revenue_opt", "gap_pricing"]).load()
    best = optimal_prices(cube.alpha, cube.capacity, curve, **{d: cube[d] for d in BEHAVIOUR_AXES})
    assert (best.revenue_opt >= 0).all()
    assert not (cube.revenue_opt > best.revenue_opt + 1e-13).any()
    is_plain = (best.risk_aversion == 0) & (best.patience == 1)
    assert (best.upper_bound.notnull() == is_plain).all()
    expected = (
        100
        * (best.revenue_opt - cube.revenue_opt)
        / best.revenue_opt.where(lambda r: r > 0, np.inf)
    )
    np.testing.assert_allclose(
        cube.gap_pricing, expected.transpose(*cube.gap_pricing.dims), atol=1e-10
    )
