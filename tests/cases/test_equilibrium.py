import numpy as np
import pytest

from gridclear import Demand, InputError, equilibria, solve
from tests import oracle


def test_several_equilibria():
    curve = Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
    found = equilibria(p1=0.5, p2=0.3, alpha=0.2, capacity=0.59, beta=1, demand=curve)
    assert found.theta.dims == ("equilibrium",)
    np.testing.assert_allclose(found.theta, [0.176471, 0.347594, 0.811966], atol=5e-7, rtol=0)
    np.testing.assert_allclose(found.revenue, [0.290286, 0.283279, 0.2], atol=5e-7, rtol=0)


def test_an_interval_is_given_by_its_ends():
    found = equilibria(0.6, 0.2, alpha=0, capacity=0.4)  # sales stay at 0.4 until everyone waits
    np.testing.assert_allclose(found.theta, [0, 0.5])
    assert found.starts_interval.values.tolist() == [True, False]
    assert equilibria(3, 2, 0.5, 1).theta.values.tolist() == [0, 1]  # nobody wants the clearance


@pytest.mark.parametrize(("beta", "theta"), [(0, 0), (0.01, 1), (1, 1)])
def test_no_capacity_limit(beta, theta):
    assert equilibria(0.5, 0.2, 0.5, beta=beta).theta.values.tolist() == [theta]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "exponential", "table"])
def test_against_the_oracle_and_the_optimum(family):
    rng, most = np.random.default_rng(7), 0
    for _ in range(250):
        knots = oracle.random_table(rng, 10) if family == "table" else ()
        demand, curve = getattr(oracle, family)(*knots), getattr(Demand, family)(*knots)
        p2, p1 = np.sort(rng.random(2))
        if demand(p1) == demand(p2):
            continue
        capacity = demand(p1) + rng.uniform(-0.3, 1.2) * (demand(p2) - demand(p1))
        cell = (p1, p2, rng.random() ** 2, abs(capacity))
        market, beta = (
            oracle.Market(demand, *cell, knots[0] if knots else [1]),
            min(1.5 * rng.random(), 1),
        )
        found = equilibria(*cell, beta, curve)
        np.testing.assert_allclose(found.theta, market.equilibria(beta), atol=1e-9)
        np.testing.assert_allclose(found.revenue, market.pi(found.theta.values), atol=1e-12)
        most = max(most, found.theta.size)

        best = solve(*cell, curve)
        assert abs(equilibria(*cell, best.beta_opt, curve).theta - best.theta_opt).min() < 1e-8
    assert most >= 3 if family == "table" else most == 1


def test_bad_input():
    with pytest.raises(InputError, match="beta = 2"):
        equilibria(0.5, 0.2, 0.5, 1, 2)
    with pytest.raises(InputError, match="not below"):
        equilibria(0.5, 0.5, 0.5)


def expectation_after_many_seasons(start, p1, p2, alpha, capacity, beta, curve, risk_aversion):
    """Simulate customers who move their expectation a little towards each season's fill rate."""
    theta = np.array(start)
    for _ in range(6000):
        with np.errstate(divide="ignore"):
            threshold = p2 + (p1 - p2) / (1 - theta ** (1 / (1 - risk_aversion)))
        early = alpha * np.interp(p1, *curve) + (1 - alpha) * np.interp(threshold, *curve)
        fill_rate = beta * np.maximum(capacity - early, 0) / (np.interp(p2, *curve) - early)
        theta += 0.05 * (np.minimum(fill_rate, 1) - theta)
    return theta


@pytest.mark.slow
def test_stability_agrees_with_a_simulation():
    random, n_unstable = np.random.default_rng(0), 0
    for _ in range(60):
        prices = [0, 0.4, 0.6, random.uniform(0.62, 0.75), 1]
        curve = prices, [1, 0.6, random.uniform(0.5, 0.59), random.uniform(0.02, 0.2), 0]
        case = 0.5, 0.3, random.choice([0, 0.2, 0.5]), random.uniform(0.5, 0.72)
        beta, aversion = random.choice([0, 0.3, 0.6, 1, 1]), random.choice([0, 0.4])
        found = equilibria(*case, beta, Demand.table(*curve), risk_aversion=aversion)
        thetas = found.theta.values
        starts = np.clip(thetas + np.array([[-2e-3], [2e-3]]), 0, 1)
        ends = expectation_after_many_seasons(starts, *case, beta, curve, aversion)
        assert found.is_stable.values.tolist() == (np.abs(ends - thetas) < 1e-3).all(0).tolist()
        n_unstable += (~found.is_stable).sum()
    assert n_unstable >= 8


def test_an_interval_of_equilibria_is_not_stable():
    assert equilibria(0.5, 0.3, 0, 0.5).is_stable.values.tolist() == [False, False]
    assert equilibria(0.5, 0.3, 0.5, np.inf).is_stable.values.tolist() == [True]
