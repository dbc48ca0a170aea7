"""Properties that the plain model's results must have, and the paper's propositions."""

import numpy as np
import pytest
import xarray as xr

from gridclear import Demand, Grid, solve, sweep
from tests import oracle

pytestmark = pytest.mark.slow

N = 20_000
CURVES = {
    "linear": Demand.linear(),
    "exponential": Demand.exponential(),
    "table": Demand.table(*oracle.random_table(np.random.default_rng(5), 14)),
}
each_curve = pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)


def cases(top_price=1.2):
    rng = np.random.default_rng(0)
    p2, p1 = np.sort(rng.random((2, N)), axis=0) * top_price
    return p1, p2, rng.random(N), rng.random(N) * 1.1


@each_curve
def test_policies_are_ordered_and_sales_fit(curve):
    p1, _, _, capacity = inputs = cases()
    s = solve(*inputs, curve)
    assert (s.revenue_opt >= s.revenue_two_extreme).all()
    assert (s.revenue_two_extreme >= s.revenue_naive).all()
    assert (
        (s.gap_two_extreme >= 0) & (s.gap_two_extreme <= s.gap_naive) & (s.gap_naive <= 100)
    ).all()
    assert ((s.theta_opt >= 0) & (s.theta_opt <= s.theta_max) & (s.theta_max <= 1)).all()
    assert ((s.beta_opt >= 0) & (s.beta_opt <= 1)).all()
    sold_early = (s.revenue_opt - s.p2 * s.clearance_units) / p1
    assert (sold_early + s.clearance_units <= capacity + 1e-12).all()


@each_curve
def test_more_capacity_never_lowers_the_optimum(curve):
    grid = Grid("0.03:1.1:0.07", "0:1:0.06", "0:1:0.125", "0:1.1:0.01,inf", demand=curve)
    assert sweep(grid).revenue_opt.diff("capacity").min() >= -1e-15


@each_curve
def test_theta_max_is_attainable(curve):
    inputs = cases()
    s = solve(*inputs, curve)
    np.testing.assert_allclose(
        solve(*inputs, curve, theta=s.theta_max).pi, s.revenue_naive, atol=1e-12
    )


@each_curve
@pytest.mark.parametrize("capacity", ["inf", "0.2,0.45,0.7", "0:1.1:0.1", "0:1.1:n=700"])
def test_every_loop_gives_the_same_bits(curve, capacity):
    grid = Grid("0.05:1.1:0.15", "0:1:0.1", "0:1:n=37", capacity, demand=curve)
    by_case = solve(*(xr.DataArray(values, dims=dim) for dim, values in grid.axes.items()), curve)
    cube = sweep(grid, variables=list(by_case.data_vars))
    for name in by_case.data_vars:
        np.testing.assert_array_equal(cube[name], by_case[name], err_msg=name)


@pytest.mark.parametrize(
    ("family", "price_unit"), [("linear", 500 / 0.02), ("exponential", 1 / 0.02)]
)
def test_rescaling_changes_revenue_and_leaves_the_gaps(family, price_unit):
    p1, p2, alpha, capacity = cases()
    unit = solve(p1, p2, alpha, capacity, family)
    scaled = solve(
        p1 * price_unit, p2 * price_unit, alpha, capacity * 500, f"{family}:a=500,b=0.02"
    )
    np.testing.assert_allclose(
        scaled.revenue_opt / (500 * price_unit), unit.revenue_opt, atol=1e-14
    )
    np.testing.assert_allclose(scaled.gap_naive, unit.gap_naive, atol=1e-8)
    np.testing.assert_allclose(scaled.gap_two_extreme, unit.gap_two_extreme, atol=1e-8)


@each_curve
def test_propositions_2_and_3(curve):
    p1, p2, alpha, _ = (values[:1000, None] for values in cases(1.4))
    s = solve(p1[:, 0], p2[:, 0], alpha[:, 0], demand=curve)
    q = p1 + np.linspace(0, 1.5, 3001)
    omega = ((1 - alpha) * q * curve(q) - p2 * (curve(p2) - alpha * curve(p1))).max(axis=1)
    assert (s.gap_naive[omega > 1e-9] > 0).all()
    assert (s.gap_naive[omega < -1e-2] == 0).all()
    no_higher_price_is_better = (q * curve(q)).argmax(axis=1) == 0
    assert s.gap_two_extreme[no_higher_price_is_better].max() == 0


def test_proposition_4():
    p1, p2, alpha, _ = cases(1)
    z = np.sqrt(alpha * p2 * (p1 - p2) / (1 - alpha))
    full = alpha * p1 * (1 - p1) + p2 * (1 - p2 - alpha * (1 - p1))
    regimes = [(z < p1 - p2) & (p1 * (1 - p1) >= full), (p1 - p2 <= z) & (z <= 0.5 - p2)]
    interior = full + 2 * (1 - alpha) * (p1 - p2) * (0.5 - p2 - z)
    s = solve(p1, p2, alpha)
    np.testing.assert_allclose(s.revenue_opt, np.select(regimes, [p1 * (1 - p1), interior], full))
    np.testing.assert_allclose(
        s.theta_opt, np.select(regimes, [0, 1 - (p1 - p2) / z], 1), atol=1e-12
    )
    assert (solve(p1, p2, 1).theta_opt == 1).all()
    assert (solve(p1, p2, 0).theta_opt == (p1 + p2 >= 1)).all()


def test_proposition_5():
    p1, p2, alpha, _ = cases(1.6)
    d1, d2, strategic = np.exp(-p1), np.exp(-p2), 1 - alpha
    full = alpha * p1 * d1 + p2 * (d2 - alpha * d1)
    few = strategic <= p2 * (d2 - d1) / (1 / np.e - d1 * p2)
    many = strategic >= p2 * (d2 - d1) / (p1 * d1 * (p1 - p2))
    expected = np.select([p1 >= 1, few, many], [p1 * d1 < full, 1, 0], np.nan)
    s, inside = solve(p1, p2, alpha, demand="exponential"), np.isnan(expected)
    np.testing.assert_array_equal(s.theta_opt[~inside], expected[~inside])
    assert inside.sum() > 1000
    r = p2[inside] + (p1 - p2)[inside] / (1 - s.theta_opt.values[inside])
    gain = (strategic * (p1 - p2))[inside] * np.exp(-r) * (1 - r)
    np.testing.assert_allclose(s.revenue_opt[inside], full[inside] + gain, rtol=1e-12)


@each_curve
def test_extreme_inputs_give_finite_results(curve):
    prices = [0, 1e-300, 1e-9, 0.5, np.nextafter(0.5, 1), 1, 2, 700, 750, 1e100]
    grid = Grid(
        prices,
        prices,
        [0, 1e-300, 0.5, 1 - 1e-16, 1],
        [0, 1e-310, 1e-20, 0.5, 1, 1e300, np.inf],
        demand=curve,
    )
    cube = sweep(grid, variables="all").load()
    valid = cube.p2 < cube.p1
    for name, values in cube.drop_vars("regime").items():
        assert (np.isfinite(values) == valid).all(), name
    assert ((cube.regime > 0) == valid).all()
