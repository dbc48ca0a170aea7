import math

import numpy as np
import pytest
from scipy import stats

from gridclear import Demand, Grid, InputError, InputWarning, gap_stats, open_cube, solve, sweep
from gridclear.model.demand.collection import recorded_demand
from gridclear.model.demand.parsing import as_demand
from tests import oracle
from tests.helpers import DATA

APPLES = DATA / "apples.csv"


def test_a_demand_is_callable_on_arrays():
    assert Demand.linear(10, 2)([[0, 4], [5, 9]]).tolist() == [[10, 2], [0, 0]]
    assert Demand.exponential(3, 2)(0.5) == pytest.approx(3 / math.e, rel=1e-15)
    assert np.isnan(Demand.linear()(np.nan))


def test_a_table_is_flat_at_first_and_ends_at_its_average_slope():
    with pytest.warns(InputWarning, match="ends at price 50"):
        curve = Demand.table([30, 10, 20], [40, 80, 50])
    assert curve([0, 10, 15, 40, 50, 99]).tolist() == [80, 80, 65, 20, 0, 0]


@pytest.mark.parametrize(
    ("prices", "quantities", "message"),
    [
        ([1, 2, 3], [5, 6, 0], r"rises.*\(row 1\).*\(row 2\).*isotonic"),
        ([1, 1, 3], [5, 4, 0], "two quantities"),
        ([1, 2], [5, 5], "no end"),
        ([1, 2], [0, 0], "0 at every price"),
        ([1], [5], "fewer than two"),
        ([1, 2], [5], "one length"),
        ([1, 2], [5, np.nan], "quantity = nan"),
    ],
)
def test_bad_tables(prices, quantities, message):
    with pytest.raises(InputError, match=message):
        Demand.table(prices, quantities)


def test_apples_need_a_fit():
    with pytest.raises(
        InputError, match=r"593 at price 0\.79 \(line 3\) then 831 .* \(line 4\).*fit"
    ):
        Demand.read(APPLES)
    with pytest.raises(InputError, match="Did you mean 'isotonic'"):
        Demand.read(APPLES, fit="isotonc")


def test_apples_with_each_fit():
    prices, quantities = np.loadtxt(APPLES, delimiter=",", skiprows=1, unpack=True)
    with pytest.warns(InputWarning, match="ends at price 2.578"):
        isotonic = Demand.read(APPLES, "isotonic")
    pooled = [867, 712, 712, *[(507 + 522 + 767) / 3] * 3, 537, 537, 431]
    np.testing.assert_allclose(isotonic(prices), pooled)
    line = Demand.read(APPLES, "linear")
    np.testing.assert_allclose(line(prices), np.polyval(np.polyfit(prices, quantities, 1), prices))
    exponential = Demand.read(APPLES, "exponential")
    fitted = exponential(prices)
    gradient = [(fitted - quantities) @ fitted, (fitted - quantities) @ (prices * fitted)]
    np.testing.assert_allclose(np.array(gradient) / (fitted @ fitted), 0, atol=1e-8)
    assert solve(1.2, 0.8, 0.5, 700, isotonic).revenue_opt >= 1.2 * isotonic(1.2)
    for curve in (line, exponential):
        with pytest.warns(InputWarning, match="fit is poor"):
            assert solve(1.2, 0.8, 0.5, 700, curve).revenue_opt >= 1.2 * curve(1.2)


def test_valuations_count_those_who_would_pay():
    curve = Demand.from_valuations([20, 10, 20, 40], market_size=400)
    assert curve([0, 10, 10.001, 20, 20.001, 40, 40.001]).tolist() == [
        400,
        400,
        300,
        300,
        100,
        100,
        0,
    ]


def test_a_huge_sample_is_thinned_without_moving():
    values = np.random.default_rng(0).lognormal(3, 0.5, 200_000)
    values[:20_000] = 25
    prices = np.linspace(0.01, 200, 777)
    counts = len(values) - np.searchsorted(np.sort(values), prices)
    assert np.abs(Demand.from_valuations(values)(prices) - counts).max() <= len(values) / 2000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("normal:mean=50,sd=15", stats.norm(50, 15)),
        ("logistic:mean=50,scale=9", stats.logistic(50, 9)),
        ("lognormal:median=40,sigma=0.6", stats.lognorm(0.6, scale=40)),
    ],
)
def test_distributions_meet_their_tolerance(text, distribution):
    curve, rng = as_demand(text), np.random.default_rng(0)
    assert curve == Demand.from_distribution(distribution)
    prices = np.linspace(0, 200, 2001)
    allowed = 1e-6 * (prices * distribution.sf(prices)).max()
    for _ in range(25):
        p2, p1 = np.sort(rng.uniform(10, 90, 2))
        cell = (p1, p2, rng.random(), rng.uniform(curve(p1), 1.1 * curve(p2)))
        solved, market = solve(*cell, curve), oracle.Market(distribution.sf, *cell)
        assert solved.revenue_opt == pytest.approx(market.best_revenue(), abs=allowed, rel=0)
        assert solved.revenue_naive == pytest.approx(
            market.pi(market.theta_max()), abs=allowed, rel=0
        )
    assert solved.attrs["demand_tolerance"] == 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-8])
def test_a_function_meets_the_tolerance_that_is_set(tolerance):
    curve = Demand.from_function(lambda p: math.exp(-p), 40, tolerance=tolerance)
    axes = ("0.1:4:0.17", "0:3:0.13", "0:1:0.25", "0.02:1:0.07")
    cube, exact = (sweep(Grid(*axes, demand=d), variables="all") for d in (curve, "exponential"))
    for name in ("revenue_opt", "revenue_naive"):
        assert abs(cube[name] - exact[name]).max() <= tolerance / math.e
    assert cube.attrs["demand_tolerance"] == tolerance


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: 1 - p + 0.1 * np.sin(20 * p), "rises with price.*isotonic"),
        (lambda p: np.sqrt(0.5 - p), "returns nan at price"),
        (lambda p: math.sqrt(0.5 - p), "fails at price"),
        (lambda p: 1 / p, "returns inf at price 0"),
        (lambda p: (p < 0.4) * 1.0, r"jumps at price 0\.4"),
        (lambda p: 0 * p, "0 at every price"),
        (lambda p: 1.0, "no end"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(InputError, match=message):
        Demand.from_function(function, 1)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.cauchy(), "too heavy"),
        (stats.poisson(3), "continuous"),
        (stats.uniform(-2, 1), "chance 0"),
    ],
)
def test_bad_distributions(distribution, message):
    with pytest.raises(InputError, match=message):
        Demand.from_distribution(distribution)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: Demand.table([0, 0.4, 1], [1.8, 0.6, 0]),
        lambda: Demand.from_valuations([0.2, 0.5, 0.5, 0.9], 1),
        lambda: Demand.from_distribution(stats.beta(2, 3), 1.5),
        lambda: Demand.from_function(lambda p: np.sqrt(1 - p), 1),
    ],
)
def test_every_curve_is_stored_as_data(build, tmp_path):
    grid = Grid("0.1:1:0.1", "0:0.9:0.1", [0, 0.5], "0.2:1:0.2", [0, 0.5], build())
    sweep(grid, tmp_path / "c.zarr")
    cube = open_cube(tmp_path / "c.zarr")
    assert recorded_demand(cube.attrs) == grid.demand
    assert cube.equals(sweep(grid))
    assert gap_stats(cube).gap_max.equals(gap_stats(grid).gap_max)


def test_an_infinite_slope_is_no_jump():
    assert Demand.from_function(lambda p: max(1 - p, 0) ** 0.2, 1)(0.5) == pytest.approx(0.5**0.2)
    for distribution in (stats.gamma(0.05), stats.beta(2, 0.2)):
        assert Demand.from_distribution(distribution)(0.5) == pytest.approx(
            distribution.sf(0.5), abs=1e-6
        )
