import dask
import numpy as np
import pytest
import xarray as xr

from gridclear import Demand, Grid, InputError, optimal_prices, select, solve, sweep
from gridclear.model.variables import VARIABLES
from gridclear.solvers import prices


def test_scalars_give_every_variable_with_its_description():
    solved = solve(p1=0.3, p2=0.1, alpha=0.8, capacity=0.8, theta=0.5)
    assert set(solved.data_vars) == {
        n for n in VARIABLES if not n.startswith(("gap_pr", "surplus"))
    }
    assert solved.sizes == {}
    assert solved.psi == pytest.approx(0.3 * 0.66 + 0.5 * 0.1 * 0.24)
    assert solved.gap_naive.attrs["units"] == "percent"
    assert solved.regime.dtype == np.int8


def test_sequences_are_cases_and_data_arrays_broadcast():
    alpha = xr.DataArray([0.2, 0.8], {"segment": ["keen", "casual"]})
    solved = solve([0.3, 0.7, 0.1], 0.1, alpha, theta="0:1:0.5")
    assert solved.pi.sizes == {"case": 3, "segment": 2, "theta": 3}
    assert solved.revenue_opt.sel(segment="casual")[0] == solve(0.3, 0.1, 0.8).revenue_opt
    assert solved.regime.values[2].tolist() == [0, 0]
    assert solved.drop_vars("regime").isel(case=2).isnull().all().to_dataarray().all()


@pytest.mark.slow
def test_many_cases_and_none():
    p1 = np.linspace(0.2, 0.9, 600_001)
    assert solve(p1, 0.1, 0.8).isel(case=[0, -1]).equals(solve(p1[[0, -1]], 0.1, 0.8))
    assert solve([], [], []).sizes == {"case": 0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3], 0.5), "p1 has 2, p2 has 3"),
        ((1, 0.5, [0.5, 7]), "alpha = 7"),
        ((np.ones((2, 2)), 0.5, 1), "DataArray"),
        ((xr.DataArray([1], {"x": [0]}), xr.DataArray([1], {"x": [1]}), 1), "line up"),
    ],
)
def test_bad_cases(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(*arguments)


@pytest.mark.slow
def test_a_lazy_sweep_computes_only_when_asked():
    def forbidden(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=forbidden):
        lazy = sweep(Grid(*["0.001:1:0.001"] * 4))
        point = select(lazy, p1=0.3, p2=0.1, alpha=0.8, capacity=0.8)
    assert lazy.regime.size == 10**12
    assert point.theta_opt == solve(0.3, 0.1, 0.8, 0.8).theta_opt


@pytest.mark.slow
@pytest.mark.parametrize(
    "demand", ["linear", "exponential", "normal:mean=0.5,sd=0.2,tolerance=1e-4"]
)
def test_gap_pricing(demand):
    cube = sweep(
        Grid("0.1:0.9:0.2", "0:0.8:0.2", [0, 0.5], [0, 0.3, np.inf], demand=demand), variables="all"
    )
    best = optimal_prices(cube.alpha, cube.capacity, demand).revenue_opt
    expected = 100 * (best - cube.revenue_opt) / best.where(best > 0, 1)
    np.testing.assert_allclose(
        cube.gap_pricing, expected.transpose(*cube.gap_pricing.dims), atol=1e-11
    )


def test_bad_variables(paper_grid):
    with pytest.raises(InputError, match="Did you mean 'gap_naive'"):
        sweep(paper_grid, variables="gap_niave")
    with pytest.raises(InputError, match="psi needs a theta axis"):
        sweep(paper_grid, variables=["psi"])


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 20_000])
def test_float32_means_the_decimal_that_was_written(length):
    solved = solve(np.full(length, 0.3, np.float32), np.float32(0), 0, np.float32(0.7))
    assert (solved.p1[0], solved.p2, solved.regime[0]) == (0.3, 0, 1)


@pytest.mark.slow
def test_each_price_search_is_done_once(tmp_path, small_chunks):
    grid = Grid(
        "1:2:n=8", "0:0.9:n=8", "0:1:n=160", "0:1:n=100", demand=Demand.table([0, 3], [1, 0])
    )
    prices._cached_best_revenues.cache_clear()
    sweep(grid, tmp_path / "c.zarr", variables="gap_pricing", workers=1)
    searches = prices._cached_best_revenues.cache_info()
    assert 64 < searches.misses == searches.currsize < searches.hits


@pytest.mark.slow
def test_a_slice_of_a_lazy_sweep_lists_no_other_chunks(monkeypatch):
    monkeypatch.setattr("dask.blockwise.Blockwise.get_output_keys", None)
    lazy = sweep(Grid(*["0:1:n=5001"] * 4))
    assert lazy.gap_naive[1500, 500, 4000, 4000] == solve(0.3, 0.1, 0.8, 0.8).gap_naive
