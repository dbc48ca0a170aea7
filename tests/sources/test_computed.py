"""Variables that a cube did not store, and samples of separate cases."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import gridclear
from gridclear import Grid, InputError, describe, export, gap_stats, open_cube, query, solve, sweep
from tests.models import waiting_cost

AXES = {"p1": "0.3:0.9:0.2", "p2": "0.1:0.7:0.2", "alpha": [0.2, 0.7], "capacity": [0.3, 0.62]}
GRID = Grid(**AXES, demand=["linear", "exponential"])


@pytest.fixture
def path(tmp_path):
    sweep(GRID, tmp_path / "c.zarr", variables="revenue_opt")
    return tmp_path / "c.zarr"


@pytest.mark.parametrize("name", ["units_sold", "regime", "surplus_strategic_opt", "gap_pricing"])
def test_a_cube_computes_what_it_did_not_store(path, name):
    expected, cube = query(GRID, variables=name), open_cube(path)
    export(path, path.with_suffix(".nc"))
    for source in (path, cube, cube.compute(), path.with_suffix(".nc")):
        pd.testing.assert_frame_equal(query(source, variables=name), expected)
    masked = cube.where(cube.revenue_opt > 0.2)
    pd.testing.assert_frame_equal(
        query(masked, variables=name), query(GRID, "revenue_opt > 0.2", variables=name)
    )


def test_every_function_can_use_them(path):
    xr.testing.assert_allclose(gap_stats(path, "alpha"), gap_stats(GRID, "alpha"))
    asked = {"expression": "units_sold", "by": "regime", "where": "theta_max > 0"}
    xr.testing.assert_allclose(describe(path, **asked), describe(GRID, **asked))
    assert gridclear.worst_case(path).gap == gridclear.worst_case(GRID).gap
    export(path, path.with_suffix(".nc"), variables="units_sold")
    expected = sweep(GRID, variables="units_sold").units_sold
    xr.testing.assert_equal(open_cube(path.with_suffix(".nc")).units_sold, expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_edited_cube_refuses(path):
    with xr.set_options(keep_attrs=True), pytest.raises(InputError, match="cannot compute"):
        describe(open_cube(path) * 2, "units_sold")
    zarr.open_array(path / "revenue_opt", mode="r+")[3, 0, 0, 0, 0] = 7
    with pytest.raises(InputError, match="does not hold units_sold, and cannot compute"):
        describe(path, "units_sold")


def test_a_models_cube_needs_its_function(tmp_path):
    grid = Grid(0.5, 0.3, 0.7, 0.62, model=waiting_cost, parameters={"cost": [0, 0.05]})
    sweep(grid, path := tmp_path / "m.zarr", variables="revenue_opt")
    with pytest.raises(InputError, match="needs the function"):
        query(path, variables="units_sold")
    found = query(open_cube(path, model=waiting_cost), variables="units_sold")
    pd.testing.assert_frame_equal(found, query(grid, variables="units_sold"))
    with pytest.raises(InputError, match="does not support a model"):
        describe(grid, "surplus_myopic_opt")


@pytest.fixture
def sample():
    random = np.random.default_rng(0)
    p1, p2, capacity, rho = random.uniform(0.05, 0.9, (4, 80))
    return solve(p1, p1 * p2, random.choice([0.2, 0.8], 80), capacity, risk_aversion=rho)


def test_statistics_of_a_sample(sample):
    table = sample.to_dataframe()
    found = gap_stats(sample, "alpha").sel(policy="naive")
    by_alpha = table.groupby("alpha").gap_naive
    np.testing.assert_allclose(found.gap_mean, by_alpha.mean())
    np.testing.assert_array_equal(found.worst_p1, table.p1[by_alpha.idxmax()])
    described = describe(sample, "revenue_opt / p1", where="risk_aversion > 0.5", quantiles=0.5)
    values = (table.revenue_opt / table.p1)[table.risk_aversion > 0.5]
    assert described.value_quantile.item() == pytest.approx(values.median())
    assert described.max_capacity == table.capacity[values.idxmax()]


def test_rows_of_a_sample(sample, tmp_path):
    table, columns = sample.to_dataframe(), ["p1", "p2", "alpha", "capacity", "gap_naive"]
    top = query(sample, "p1 > 0.3", top=3, sort="gap_naive")
    expected = table[table.p1 > 0.3].nlargest(3, "gap_naive")
    np.testing.assert_array_equal(top[columns], expected[columns])
    export(sample, tmp_path / "s.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv")[columns], table[columns], 1e-12)
    export(sample, tmp_path / "s.nc")
    xr.testing.assert_equal(gap_stats(tmp_path / "s.nc"), gap_stats(sample))
    first = query(sample, top=1, variables="surplus_myopic_opt").iloc[0]
    cell = Grid(*first[columns[:4]], risk_aversion=first.risk_aversion)
    assert describe(cell, "surplus_myopic_opt").value_mean == pytest.approx(
        first.surplus_myopic_opt
    )


def test_a_mask_over_theta_applies_to_computed_variables():
    grid = Grid(**AXES, theta=[0, 0.5, 1])
    cube, whole = sweep(grid).compute(), sweep(grid, variables=["units_sold", "pi"])
    expected = whole.units_sold.where(whole.pi > 0.2)
    found = describe(cube.where(cube.pi > 0.2), "units_sold")
    assert (found.n_cells, found.value_mean) == (expected.count(), pytest.approx(expected.mean()))
    assert describe(cube.where(cube.pi > 99), "units_sold").n_cells == 0


@pytest.mark.filterwarnings("ignore:Consolidated metadata|Object at|Failed to open")
def test_a_repair_does_not_hide_an_edit(tmp_path, cli):
    grid = Grid("0.3:0.9:n=30", "0:0.2:n=30", "0:1:n=9", "0.1:1:n=9")
    sweep(grid, path := tmp_path / "c.zarr", variables="revenue_opt")
    open_cube(path).revenue_opt.rename("mine").load().to_zarr(path, mode="a")
    assert describe(path, "units_sold").n_cells == grid.n_cells
    zarr.open_array(path / "revenue_opt", mode="r+")[3, 4, 5, 6] = 9
    cli("verify", path, "--repair")
    with pytest.raises(InputError, match="has changed since the sweep"):
        describe(path, "units_sold")
