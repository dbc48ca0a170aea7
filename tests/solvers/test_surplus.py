"""Customers' surplus against reference values, and against a sum over individual valuations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridclear import Demand, Grid, open_cube, query, sweep
from tests import oracle
from tests.helpers import DATA

POLICIES = ("opt", "naive", "no_clearance")
NAMES = [f"surplus_{kind}_{policy}" for kind in ("myopic", "strategic") for policy in POLICIES]
INPUTS = ["p1", "p2", "alpha", "risk_aversion", "patience", "salvage", "capacity", "market_cv"]
CASES = pd.read_csv(DATA / "market_cases.csv")


@pytest.mark.slow
@pytest.mark.parametrize("row", CASES.index)
def test_reference_values(row):
    case = CASES.loc[row]
    found = query(Grid(**case[INPUTS], demand=case.demand), variables=NAMES)
    np.testing.assert_allclose(found[NAMES].iloc[0], case[NAMES].astype(float), atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(12))
def test_a_table_against_each_customers_own_choice(seed):
    random = np.random.default_rng(seed)
    curve = Demand.table(*oracle.random_table(random, 7))
    p2, p1 = np.sort(random.uniform(0.05, 0.8, 2))
    alpha, rho, delta = random.random(), random.choice([0, 0.5]), random.choice([1, 0.7])
    capacity = random.uniform(0.7 * curve(p1), 1.1 * curve(p2))
    grid = Grid(p1, p2, alpha, capacity, demand=curve, risk_aversion=rho, patience=delta)
    cell = query(grid, variables=[*NAMES, "theta_opt", "theta_max"]).iloc[0]
    edges = np.linspace(0, 1.5, 600_001)
    values, counts = (edges[1:] + edges[:-1]) / 2, -np.diff(curve(edges))
    now, later = np.maximum(values - p1, 0), np.maximum(values - p2, 0)
    for policy, theta in zip(POLICIES, (cell.theta_opt, cell.theta_max, 0), strict=True):
        is_early = (now > 0) & (now ** (1 - rho) >= delta * theta * later ** (1 - rho))
        for kind, share, buys in (("myopic", alpha, now > 0), ("strategic", 1 - alpha, is_early)):
            gain = (
                share * counts @ np.where(buys, now, theta * later) * min(capacity / curve(p1), 1)
            )
            assert cell[f"surplus_{kind}_{policy}"] == pytest.approx(gain, abs=3e-6)


def test_surplus_is_stored_only_when_named(tmp_path, cli):
    grid = Grid([0.3, 0.5], 0.3, 0.7, [0, 0.62, np.inf])
    assert not {*NAMES} & {*sweep(grid, variables="all")}
    sweep(grid, path := tmp_path / "s.zarr", variables=NAMES)
    xr.testing.assert_equal(open_cube(path), sweep(grid, variables=NAMES))
    assert open_cube(path)[NAMES].sel(p1=0.3).to_array().isnull().all()
    assert (open_cube(path)[NAMES].sel(p1=0.5, capacity=0).to_array() == 0).all()
    assert "every chunk is sound" in cli("verify", path).err
