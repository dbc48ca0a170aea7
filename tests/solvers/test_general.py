"""The general solver against the fast kernels, reference values, a brute force and a simulation."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

from gridclear import (
    Demand,
    Grid,
    InputError,
    Model,
    gap_stats,
    optimal_prices,
    solve,
    sweep,
    worst_case,
)
from tests import oracle
from tests.helpers import DATA, EXAMPLES
from tests.models import built_in, erratic, waiting_cost

pytestmark = pytest.mark.slow
REVENUES = ["revenue_opt", "revenue_naive", "revenue_no_clearance"]


def test_the_papers_tables_from_a_model():
    by = ["alpha", "capacity"]
    for demand in ("linear", "exponential"):
        grid = partial(Grid.from_file, EXAMPLES / "paper.toml", demand=demand)
        ours, fast = gap_stats(grid(model=built_in), by), gap_stats(grid(), by)
        assert ours[["n_cells", "n_zero", "n_above"]].equals(fast[["n_cells", "n_zero", "n_above"]])
        xr.testing.assert_allclose(ours[["gap_max", "gap_mean"]], fast[["gap_max", "gap_mean"]])


def random_curve(kind, random):
    if kind == "valuations":
        return Demand.from_valuations(random.random(12), 1)
    if kind in ("table", "cliffs"):
        prices, quantities = oracle.random_table(random, 9)
        if kind == "cliffs":
            prices[[2, 5]] = prices[[1, 4]] + 1e-7
        return Demand.table(prices, quantities)
    return getattr(Demand, kind)()


@pytest.mark.parametrize("kind", ["linear", "exponential", "table", "cliffs", "valuations"])
def test_the_built_in_customers_as_a_model_match_their_kernels(kind):
    random = np.random.default_rng(0)
    curve, n = random_curve(kind, random), 20_000 if kind in ("linear", "exponential") else 3_000

    def sometimes(usual, other):
        return np.where(random.random(n) < 0.3, other, usual)

    p1 = random.uniform(0.01, 1, n)
    p2 = p1 * sometimes(random.random(n), 1 - 10 ** random.uniform(-9, -1, n))
    alpha = sometimes(random.random(n), random.integers(2, size=n))
    capacity = curve(p1) + (curve(p2) - curve(p1)) * sometimes(random.random(n), 2)
    rho, delta = sometimes(0, 0.95 * random.random(n)), sometimes(1, random.random(n))
    case = partial(
        solve, p1, p2, alpha, capacity, curve, salvage=sometimes(0, random.random(n) / 3)
    )
    ours = case(model=built_in, parameters={"rho": rho, "delta": delta})
    fast = case(risk_aversion=rho, patience=delta)
    for name in REVENUES:
        np.testing.assert_allclose(ours[name], fast[name], rtol=2e-9, atol=1e-15, err_msg=name)
    is_near_tie = (fast.regime == 3) & (fast.gap_two_extreme < 1e-6)
    is_clear = (p2 < 0.999 * p1) & ~is_near_tie.values
    assert (ours.regime == fast.regime)[is_clear].all()
    for name in ("theta_max", "theta_opt", "clearance_units", "units_sold"):
        np.testing.assert_allclose(ours[name][is_clear], fast[name][is_clear], atol=2e-5)


@pytest.mark.parametrize("as_model", [False, True])
def test_reference_values_of_a_random_market(as_model):
    for demand, cases in pd.read_csv(DATA / "market_cases.csv").groupby("demand"):
        inputs = cases[["p1", "p2", "alpha", "capacity", "salvage", "market_cv"]]
        customers = {"risk_aversion": cases.risk_aversion, "patience": cases.patience}
        if as_model:
            parameters = {"rho": cases.risk_aversion, "delta": cases.patience}
            customers = {"model": built_in, "parameters": parameters}
        solved = solve(**inputs, demand=demand, **customers)
        for name, tolerance in {"theta_max": 1e-9, "theta_opt": 2e-6}.items():
            np.testing.assert_allclose(solved[name], cases[name], rtol=0, atol=tolerance)
        for name in REVENUES:
            np.testing.assert_allclose(solved[name], cases[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize("market_cv", [1e-15, 1e-3, 0.02, 0.3, 1, 2])
def test_expected_sales_over_many_orders_of_magnitude(market_cv):
    capacity = np.append(np.geomspace(1e-12, 1e6, 200), 0.5 + market_cv * np.linspace(-0.2, 3, 50))
    sold = solve(0.5, 0.3, 0.7, capacity, market_cv=market_cv).revenue_no_clearance / 0.5
    expected = [oracle.expected_sales(0.5, c, market_cv * (market_cv > 1e-9)) for c in capacity]
    np.testing.assert_allclose(sold, expected, rtol=1e-11)


@pytest.mark.parametrize("market_cv", [0, 0.25, 1.2])
@pytest.mark.parametrize(("model", "name"), [(waiting_cost, "cost"), (erratic, "jump")])
def test_other_customers_against_a_brute_force(model, name, market_cv):
    random = np.random.default_rng(1)
    for _ in range(12):
        (p2, p1), (alpha, share, value, salvage) = np.sort(random.random(2)), random.random(4)
        capacity, value, salvage = 0.9 - p1 + 1.5 * share * (p1 - p2) + 0.1, value / 10, salvage**6
        given = {"salvage": salvage, "market_cv": market_cv}
        solved = solve(p1, p2, alpha, capacity, model=model, parameters={name: value}, **given)
        demands = partial(model, p1=p1, p2=p2, alpha=alpha, demand=oracle.linear(), **{name: value})
        theta_max, *revenues = oracle.any_customers(demands, p1, p2, capacity, **given)
        assert solved.theta_max == pytest.approx(theta_max, abs=1e-7)
        assert [solved[name].item() for name in REVENUES] == pytest.approx(revenues, rel=1e-9)


def test_a_simulation_of_individual_customers_agrees():
    p1, p2, alpha, capacity, cv, scale = 0.5, 0.3, 0.7, 0.62, 0.3, 2000
    solved = solve(p1, p2, alpha, capacity, market_cv=cv)
    theta, random, totals = solved.theta_max.item(), np.random.default_rng(0), np.zeros(3)
    sizes = oracle.special.gammaincinv(cv**-2, (np.arange(4000) + 0.5) / 4000) * cv**2
    for size in sizes:
        valuation, kind = random.random((2, round(size * scale)))
        is_early = (valuation >= p1) & (
            (kind < alpha) | (valuation - p1 >= theta * (valuation - p2))
        )
        n_early, n_late, stock = (
            is_early.sum(),
            (valuation >= p2).sum() - is_early.sum(),
            capacity * scale,
        )
        regular = min(n_early, stock)
        cleared = min(stock - regular, n_late)
        totals += [p1 * regular + p2 * cleared, cleared, n_late * regular / max(n_early, 1)]
    assert totals[0] / len(sizes) / scale == pytest.approx(solved.revenue_naive.item(), abs=3e-4)
    assert totals[1] / totals[2] == pytest.approx(theta, abs=2e-3)


@pytest.mark.parametrize("extra", [{}, {"risk_aversion": [0, 0.4], "salvage": [0, 0.2]}])
def test_a_known_market_and_unlimited_stock_keep_their_bits(extra):
    axes = ("0.2:1:0.2", "0:0.8:0.2", [0, 0.6], [0, 0.3, 0.55, np.inf], "0:1:0.25")
    names = [name for name in sweep(Grid(*axes), variables="all") if name != "gap_pricing"]
    known = sweep(Grid(*axes, **extra), variables=names).load()
    both = sweep(Grid(*axes, market_cv=[0, 0.5], **extra), variables=names).load()
    assert both.sel(market_cv=0, drop=True).equals(known)
    assert both.sel(market_cv=0.5, capacity=np.inf, drop=True).equals(
        known.isel(capacity=-1, drop=True)
    )
    assert not both.sel(market_cv=0.5, drop=True).equals(known)


def test_a_cell_has_the_same_bits_alone_and_in_a_grid():
    options = {"model": waiting_cost, "market_cv": [0, 0.4]}
    grid = Grid([0.5, 0.7], [0.3, 0.6], 0.4, "0:1:n=300", parameters={"cost": [0, 0.03]}, **options)
    cube = sweep(grid).load()
    cells = {dim: cube[dim] for dim in cube.dims}
    alone = solve(parameters={"cost": cells.pop("cost")}, model=waiting_cost, **cells)
    assert alone[list(cube)].transpose(*cube.dims).equals(cube)


@pytest.mark.parametrize("market_cv", [0, 0.3])
def test_revenue_curves_agree_with_the_policies(market_cv):
    case = partial(solve, 0.5, 0.3, 0.7, 0.62, market_cv=market_cv)
    for customers in ({}, {"model": built_in}):
        best = case(**customers)
        curves = case(theta=[0, best.theta_opt.item(), best.theta_max.item(), 0.9], **customers)
        expected = [*(best[name].item() for name in REVENUES[2:] + REVENUES[:2]), np.nan]
        np.testing.assert_allclose(curves.pi, expected, rtol=1e-12)
        np.testing.assert_allclose(curves.psi, solve(0.5, 0.3, 0.7, theta=curves.theta.values).psi)


def test_a_random_market_has_no_share_to_release_and_seldom_sells_out():
    solved = solve(0.5, 0.3, 0.7, [0, 1e-3, 0.4, 0.62], market_cv=0.1)
    assert solved.regime.values.tolist() == [1, 1, 4, 3]
    np.testing.assert_array_equal(solved.beta_opt, [0, 0, 1, np.nan])


def test_the_best_order_when_the_market_is_uncertain():
    revenue = sweep(Grid(0.6, 0.4, 0.5, "0:1:0.005", market_cv=0.5)).revenue_opt.squeeze().load()
    profit = revenue - 0.2 * revenue.capacity
    assert (profit.idxmax().item(), profit.max().item()) == pytest.approx(
        (0.47, 0.132217), abs=5e-7
    )


@pytest.mark.parametrize(
    ("demand", "alpha", "capacity", "rho"),
    [("linear", 0.5, 0.4, 0), ("linear", 0, np.inf, 0.5), ("exponential", 0.3, 0.45, 0.5)],
)
def test_optimal_prices_of_a_model_match_the_built_in_ones(demand, alpha, capacity, rho):
    ours = optimal_prices(alpha, capacity, demand, model=built_in, parameters={"rho": rho})
    fast = optimal_prices(alpha, capacity, demand, risk_aversion=rho)
    assert ours.revenue_opt == pytest.approx(fast.revenue_opt.item(), rel=1e-9)
    for name in ("p1_opt", "p2_opt", "clearance_units", "gap_ignoring_strategic"):
        assert ours[name] == pytest.approx(fast[name].item(), abs=1e-4), name
    assert np.isnan(ours.upper_bound)


@pytest.mark.parametrize(
    "options", [{"market_cv": 0.4}, {"model": waiting_cost, "parameters": {"cost": 0.02}}]
)
def test_no_search_by_scipy_finds_better_prices(options):
    def loss(prices):
        return -np.nan_to_num(solve(*prices, 0.5, 0.4, **options).revenue_opt.values)

    rival = optimize.differential_evolution(
        loss, [(0, 1)] * 2, seed=0, tol=1e-9, vectorized=True, updating="deferred", polish=False
    )
    assert optimal_prices(0.5, 0.4, **options).revenue_opt == pytest.approx(-rival.fun, rel=1e-8)


def test_prices_that_could_rise_for_ever_are_refused():
    with pytest.raises(InputError, match="keeps rising"):
        optimal_prices(0.5, model=lambda theta, p1, p2, alpha, demand: (demand(p1), 0.1))


def test_the_worst_case_of_a_model_is_searched_over_its_parameters():
    axes = ([0.3, 0.7], [0.1, 0.5], [0.2, 0.8], [0.3, 0.9])
    ours = worst_case(Grid(*axes, model=built_in, parameters={"rho": [0, 0.5]}))
    fast = worst_case(Grid(*axes, risk_aversion=[0, 0.5]))
    assert (ours.gap, ours.rho) == pytest.approx((fast.gap.item(), 0.5), rel=1e-5)


def stepped(theta, p1, p2, alpha, demand, n=5.0):
    early = demand(p1) * (1 - (1 - alpha) * np.floor(theta * n) / n)
    return early, demand(p2) - early


@pytest.mark.parametrize("n", [2, 5, 10, 20])
def test_the_first_crossing_is_found_among_small_steps(n):
    random = np.random.default_rng(n)
    p1, share, alpha, fill = random.uniform(0.05, 0.95, (4, 4000, 1))
    p2, steps = share * p1, np.arange(n) / n
    capacity = 1 - p1 + fill * (p1 - p2)
    # Within each step sales are linear in θ, so the answer has a closed form.
    early = (1 - p1) * (1 - (1 - alpha) * steps)
    crossing = (capacity - early) / (1 - p2 - early)
    limit = np.where(crossing < steps + 1 / n, crossing, 1).min(1, keepdims=True)
    revenues = p1 * early + p2 * np.minimum(steps + 1 / n, limit) * (1 - p2 - early)
    case = (values.ravel() for values in (p1, p2, alpha, capacity))
    solved = solve(*case, model=Model(stepped), parameters={"n": n})
    np.testing.assert_allclose(solved.theta_max, limit.ravel(), 1e-9)
    np.testing.assert_allclose(
        solved.revenue_opt, np.where(steps <= limit, revenues, 0).max(1), 1e-9
    )
