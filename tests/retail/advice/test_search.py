import itertools

import numpy as np
import pytest

from gridclear import Demand, Grid, InputError, advise, solve, sweep
from tests import oracle
from tests.helpers import EXAMPLES

JACKETS = Demand.table(*np.loadtxt(EXAMPLES / "jackets.csv", delimiter=",", skiprows=1).T)


def test_the_jackets():
    """The two regrets were computed by brute force from the definitions."""
    alphas = [0.4, 0.5, 0.6, 0.7, 0.8]
    gaps = [solve(100, 60, alphas, 800, JACKETS, release=q).gap_release for q in (273, 284.5)]
    assert [round(float(gap.max()), 3) for gap in gaps] == [0.450, 0.088]
    assert gaps[0].values.argmax() == 0
    advice = advise(Grid(100, 60, alphas, 800, demand=JACKETS)).squeeze()
    assert advice.release == pytest.approx(284.5, abs=0.25)
    assert 0.08 < advice.regret_max < gaps[1].max()


def random_question(seed):
    rng = np.random.default_rng(seed)
    knots = [oracle.random_table(rng, rng.choice([5, 9, 150])) for _ in range(2)]
    curves = {f"t{i}": (Demand.table(*k), oracle.table(*k), k[0]) for i, k in enumerate(knots)}
    if seed % 3 == 0:
        curves["t1"] = (Demand.linear(b=1.1), oracle.linear(b=1.1), [1 / 1.1])
        curves["e"] = (Demand.exponential(b=2), oracle.exponential(b=2), [])
    axes = {"alpha": rng.random(2).round(1), "capacity": rng.choice([0.45, 0.6, 0.8, np.inf])}
    axes |= {"p1": rng.uniform(0.35, 0.7, 1 + seed % 2), "p2": rng.uniform(0.1, 0.35, 1 + seed % 2)}
    name, values = [("risk_aversion", [0, 0.6]), ("patience", [0.7, 1]), ("salvage", [0, 0.2])][
        seed % 5 % 3
    ]
    return Grid(**axes, **{name: values}, demand={k: c[0] for k, c in curves.items()}), curves


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_against_a_dense_scan_by_the_oracle(seed):
    grid, curves = random_question(seed)
    advice = advise(grid).squeeze()
    releases = np.append(np.linspace(0, 1, 2001), advice.release.item())
    dims = [dim for dim in grid.axes if dim not in ("p1", "p2")]
    scenarios = [
        dict(zip(dims, c, strict=True)) for c in itertools.product(*map(grid.axes.get, dims))
    ]
    pairs = list(itertools.product(grid.axes["p1"], grid.axes["p2"]))

    def market(pair, demand, **scenario):
        return oracle.Market(curves[demand][1], *pair, kinks=curves[demand][2], **scenario)

    markets = [[market(pair, **scenario) for scenario in scenarios] for pair in pairs]
    best = np.max([[m.best_revenue() for m in row] for row in markets], axis=0)[:, None]
    earned = np.array([[oracle.release_revenues(m, releases) for m in row] for row in markets])
    regrets = np.where(best > 0, 100 * (best - earned) / np.maximum(best, 1e-300), 0)
    chosen = pairs.index((advice.p1, advice.p2))
    assert advice.regret_max == pytest.approx(regrets[chosen, :, -1].max(), abs=1e-7)
    assert advice.regret_max <= regrets.max(axis=1).min() + 1e-7
    assert advice.revenue_min == pytest.approx(earned[chosen, :, -1].min(), rel=1e-9)
    assert advice.revenue_max == pytest.approx(earned[chosen, :, -1].max(), rel=1e-9)
    worst = {dim: advice.get(f"worst_{dim}", advice.capacity).item() for dim in dims}
    assert regrets[chosen, scenarios.index(worst), -1] == pytest.approx(
        advice.regret_max.item(), abs=1e-7
    )
    assert advice.regret_naive == pytest.approx(regrets[chosen, :, -2].max(), abs=1e-7)
    assert advice.regret_no_clearance == pytest.approx(regrets[chosen, :, 0].max(), abs=1e-7)


@pytest.mark.parametrize("demand", ["linear:a=1400,b=9", "exponential:a=3000,b=0.02", JACKETS])
@pytest.mark.parametrize("prices", [(100, 60), (40, 30), ("80:160:10", "20:100:10")])
def test_one_scenario_gives_the_plain_optimum(demand, prices):
    grid = Grid(*prices, 0.6, [0, 300, 800, np.inf], demand=demand)
    advice = advise(grid)
    assert (advice.regret_max == 0).all()
    most = sweep(grid).revenue_opt.max(["p1", "p2", "alpha"])
    np.testing.assert_allclose(advice.revenue_min, most, rtol=1e-12)
    plain = solve(advice.p1, advice.p2, 0.6, advice.capacity, demand)
    np.testing.assert_allclose(advice.release, plain.clearance_units, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_adding_a_scenario_never_lowers_the_regret(seed):
    rng = np.random.default_rng(seed)
    curve, alphas = Demand.table(*oracle.random_table(rng, 10)), rng.random(8)
    grids = [Grid("0.3:0.8:0.1", "0.1:0.6:0.1", alphas[:n], 0.7, demand=curve) for n in range(1, 9)]
    assert np.diff([advise(grid).regret_max.item() for grid in grids]).min() > -1e-7


def test_a_scenario_that_is_indifferent_leaves_the_choice_to_the_others():
    curves = {"crowd": "linear:a=5000,b=10", "usual": "linear:a=1000,b=6"}
    advice = advise(Grid([100, 120], "30:90:10", 0.9, 600, demand=curves)).squeeze()
    alone = advise(Grid(advice.p1.item(), "30:90:10", 0.9, 600, demand=curves["usual"])).squeeze()
    assert alone.release > 0
    assert (advice.p2, advice.release) == (alone.p2, pytest.approx(alone.release.item()))


def test_where_nothing_earns_the_least_is_lost():
    advice = advise(Grid([0.3, 0.4], 0.1, [0.2, 0.8], salvage=0.5)).squeeze()
    assert (advice.p1, advice.release, advice.regret_max) == (0.4, 0, 0)


@pytest.mark.slow
def test_threads_and_a_theta_axis_change_nothing():
    axes = ("0.3:0.9:n=60", "0.1:0.6:n=60", "0:1:n=100", 0.6)
    assert advise(Grid(*axes), workers=1).equals(advise(Grid(*axes, "0,1"), progress=True))


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (("2:3:n=3000", "0:1:n=3000", 0.5), "9,000,000 pairs of prices"),
        ((1, 0.5, "0:1:n=200000"), "200,000 scenarios"),
        (("2:3:n=1000", "0:1:n=1000", "0:1:n=2000"), "combinations"),
        ((0.5, "0.5:1:0.1", 0.5), "No cell has p2 < p1"),
    ],
)
def test_questions_that_are_refused(axes, message):
    with pytest.raises(InputError, match=message):
        advise(Grid(*axes))


@pytest.mark.parametrize("stock", [5e-324, 1e-300, 1e-200])
def test_a_revenue_too_small_for_a_percentage_still_gets_advice(stock):
    curve = Demand.table([0, 1e-300, 0.5, 1], [1, 0.5, 1e-300, 0])
    advice = advise(Grid(1, 1e-17, 0.5, stock, risk_aversion=0.5, demand=curve)).squeeze()
    assert (advice.p1, advice.p2, advice.regret_max) == (1, 1e-17, 0)
    assert 0 <= advice.release <= stock
