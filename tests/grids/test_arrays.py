"""Series, masked arrays and flags mean what they mean elsewhere, or are refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from gridclear import (
    Demand,
    Grid,
    InputError,
    InputWarning,
    open_cube,
    optimal_prices,
    solve,
    sweep,
)

P1 = pd.Series([0.3, 0.7], ["socks", "coat"])
P2 = pd.Series([0.5, 0.1], ["coat", "socks"])


def test_series_pair_by_label():
    expected = pd.Series(solve([0.3, 0.7], [0.1, 0.5], 0.8).revenue_opt, P1.index)
    assert solve(P1, P2, 0.8).revenue_opt.to_series().to_dict() == expected.to_dict()
    alpha = xr.DataArray([0.8, 0.8], {"sku": P1.index.to_numpy()})
    assert solve(P1.rename_axis("sku"), 0.1, alpha).sizes == {"sku": 2}
    assert Demand.table(P1, pd.Series([0, 9], P2.index)) == Demand.table([0.3, 0.7], [9, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((P1, P2.set_axis(["coat", "hat"]), 0.8), "different labels"),
        ((P1, P2, [0.2, 0.8]), "different orders"),
        ((np.ma.array([0.3, 0.7], mask=[0, 1]), 0.1, 0.8), "masked"),
        ((pd.Series([0.3, None], dtype="Float64"), 0.1, 0.8), "p1"),
    ],
)
def test_cases_that_cannot_be_paired(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(*arguments)


def test_masked_values_are_left_out():
    values = np.ma.masked_greater([10.0, 20, 999, 40], 100)
    assert Demand.from_valuations(values) == Demand.from_valuations([10, 20, 40])
    assert Demand.table(values, [9, 5, 7, 0]) == Demand.table([10, 20, 40], [9, 5, 0])
    assert Grid(values, 5, 0.5) == Grid([10, 20, 40], 5, 0.5)
    assert Demand.linear(50, 1)(values).tolist() == [40, 30, None, 10]


def test_valuations_are_one_column():
    frame = pd.DataFrame({"id": [1, 2, 3], "wtp": [10, 20, 40]})
    with pytest.raises(InputError, match="one column"):
        Demand.from_valuations(frame)
    assert Demand.from_valuations(frame[["wtp"]]) == Demand.from_valuations(frame.wtp)


def test_narrow_floats_among_others():
    assert Grid([np.float32(0.3), 0.5, np.float16(0.7)], 0.1, 1) == Grid([0.3, 0.5, 0.7], 0.1, 1)


def test_prices_that_differ_by_rounding_alone(tmp_path):
    with pytest.warns(InputWarning, match=r"0\.15000000000000002 is above p2 = 0\.15 .*as text"):
        grid = Grid(np.arange(0.05, 1, 0.05), "0.05:0.9:0.05", 0.5)
    sweep(grid, tmp_path / "c.zarr")
    assert open_cube(tmp_path / "c.zarr").sizes["p1"] == 19  # with no second warning


def test_commas_that_may_be_in_a_number():
    with pytest.warns(InputWarning, match="1,200 is read as the two values 1 and 200"):
        Grid(2, 1, 0.5, "1,200")
    for text in ("1,000", "500,2,050", "1,000:2,000:500", "0,05"):
        with pytest.raises(InputError, match="without separators"):
            Grid(2, 1, 0.5, text)
    for text in ("1, 200", "80,100", "300,500,800", "0,100", "0.5,100"):
        assert len(Grid(2, 1, 0.5, text).axes["capacity"]) == text.count(",") + 1


@pytest.mark.slow
def test_real_stock_for_a_market_of_one(cli):
    case = ["--p1", 100, "--p2", 60, "--alpha", 0.6, "--capacity", 800, "--demand"]
    for command in ("solve", "stats"):
        assert "market_size" in cli(command, *case, "normal:mean=100,sd=30").err
        assert "warning" not in cli(command, *case, "normal:mean=100,sd=30,market_size=900").err
    assert "--demand" in cli("prices", "--alpha", 0.6, "--capacity", 800).err
    with pytest.warns(InputWarning, match="size as a="):
        optimal_prices(0.6, 800, "exponential:b=0.02")


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="it came with SciPy 1.16")
def test_a_discrete_random_variable_is_refused():
    with pytest.raises(InputError, match="not a continuous"):
        Demand.from_distribution(stats.Binomial(n=10, p=0.5))


def test_levels_of_a_multiindex_pair_by_name():
    index = pd.MultiIndex.from_tuples([(1, 2), (2, 1)], names=["sku", "store"])
    solved = solve(pd.Series([0.3, 0.7], index), pd.Series([0.1, 0.6], index).swaplevel(), 0.5)
    assert solved.p2.values.tolist() == [0.1, 0.6]


def test_a_float32_price_with_seven_digits():
    assert solve(np.float32(12999.99), 12999.99, 0.5).regime == 0
