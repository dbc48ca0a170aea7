"""Kernels that skip segments or cells give the same results as those that visit them all."""

import numpy as np
import pytest
import xarray as xr

from gridclear import Demand, Grid, gap_stats, solve, sweep
from gridclear.kernels.demand.piecewise import segment_of
from gridclear.kernels.results import Results
from gridclear.model.demand.curve import kernel_curve
from tests import oracle
from tests.models import waiting_cost

CURVES = {
    "normal": lambda: Grid(1, 0, 0, demand="normal:mean=0.5,sd=0.15").demand,
    "lognormal": lambda: Grid(1, 0, 0, demand="lognormal:median=0.4,sigma=0.8").demand,
    "rough": lambda: Demand.table(*oracle.random_table(np.random.default_rng(0), 700)),
    "steps": lambda: Demand.from_valuations(np.random.default_rng(0).beta(2, 3, 500), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(
    "customers", [{}, {"risk_aversion": 0.6}, {"patience": 0.8, "salvage": 0.1}]
)
def test_skipping_segments_changes_nothing(name, customers):
    rng = np.random.default_rng(1)
    p2, p1 = np.sort(rng.random((2, 3000)).round(2), axis=0)
    alpha, capacity = rng.random(3000).round(1), 1.2 * rng.random(3000)
    curve, unbounded = CURVES[name](), CURVES[name]()
    kernel_curve(unbounded).offsets[:] = 1e6  # No span can then be ruled out.
    expected = solve(p1, p2, alpha, capacity, unbounded, **customers)
    assert (expected.regime == 3).any()
    assert solve(p1, p2, alpha, capacity, curve, **customers).equals(expected)

    grid = Grid([0.5, 0.7], [0.2, 0.45], [0, 0.4], "0:1:n=400", demand=curve, **customers)
    rows = sweep(grid, variables=Results._fields).squeeze().load()
    cases = solve(rows.p1, rows.p2, rows.alpha, rows.capacity, curve, **customers)
    for variable in cases:
        np.testing.assert_array_equal(rows[variable], cases[variable])


@pytest.mark.parametrize("name", CURVES)
def test_the_bucket_index_finds_each_segment(name):
    table = kernel_curve(CURVES[name]())
    prices = np.concatenate([table.prices, np.nextafter(table.prices[1:], 0), [np.inf]])
    expected = np.searchsorted(table.prices, prices, "right") - 1
    assert [segment_of(table, price) for price in prices] == expected.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("demand", ["linear", "exponential", "linear:a=1.3,b=2", "bumpy", *CURVES])
@pytest.mark.parametrize("by", [None, "alpha", "p1", ["alpha", "p1"]])
def test_statistics_that_skip_cells_are_those_of_every_cell(demand, by):
    bumpy = Demand.table([0, 0.4, 0.6, 0.7, 0.8, 1], [1, 0.6, 0.6, 0.1, 0.08, 0])
    demand = bumpy if demand == "bumpy" else CURVES[demand]() if demand in CURVES else demand
    grid = Grid("0:1.2:0.1", "0:1.2:0.004", "0:1:0.25", "0:1:0.04,inf", demand=demand)
    found, expected = gap_stats(grid, by), gap_stats(sweep(grid).load(), by)
    np.testing.assert_allclose(found.gap_mean, expected.gap_mean, rtol=1e-12)
    assert found.drop_vars("gap_mean").equals(expected.drop_vars("gap_mean"))


@pytest.mark.slow
@pytest.mark.parametrize("demand", ["linear", "exponential", "normal:mean=0.5,sd=0.15"])
@pytest.mark.parametrize(
    "customers",
    [
        {},
        {"risk_aversion": 0.5, "patience": 0.9, "salvage": 0.1},
        {"model": waiting_cost, "parameters": {"cost": 0.02}},
    ],
    ids=["plain", "cautious", "model"],
)
def test_capacities_that_are_not_scanned_in_a_random_market_are_as_if_alone(demand, customers):
    axes = "0.1:1:0.15", "0.05:0.95:0.1", [0, 0.2, 0.5, 0.8, 0.95, 1], "0:2:0.025"
    grid = Grid(*axes, demand=demand, market_cv=[0.03, 0.3, 1.5], **customers)
    rows = sweep(grid, variables=Results._fields).load()
    cells = {dim: rows[dim] for dim in ("p1", "p2", "alpha", "market_cv", "capacity")}
    alone = solve(**cells, demand=demand, **customers)
    rows = rows.squeeze(drop=True).transpose(*alone.regime.dims)
    assert (alone.regime == 3).any()
    for variable in Results._fields:
        np.testing.assert_allclose(rows[variable], alone[variable], 1e-12, 1e-12, err_msg=variable)
    xr.testing.assert_allclose(
        *(gap_stats(cells, "alpha")[["n_zero", "gap_max", "gap_mean"]] for cells in (grid, rows))
    )
