"""The optional axes reach specs, flags, cubes, statistics, queries, exports and plots."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridclear import (
    Demand,
    Grid,
    InputError,
    equilibria,
    export,
    gap_stats,
    limits,
    open_cube,
    optimal_prices,
    plot,
    select,
    solve,
    sweep,
    worst_case,
)
from gridclear.model.axes import BEHAVIOUR_AXES
from tests.helpers import EXAMPLES, rows_of

AXES = ("0.1:0.9:0.1", "0.05:0.85:0.1", [0.2, 0.8], [0.4, 0.8])
CURVES = {
    "=north": Demand.linear(),
    "south, b=2": Demand.exponential(1, 2),
    "7": Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0]),
}
GRID = Grid(*AXES, demand=CURVES, risk_aversion=[0, 0.5], salvage=0.1)
CELL = {"p1": 0.5, "p2": 0.35, "alpha": 0.2, "capacity": 0.8, "risk_aversion": 0.5}


def alone(label):
    return Grid(*AXES, demand=CURVES[label], risk_aversion=[0, 0.5], salvage=0.1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    sweep(GRID, path := tmp_path_factory.mktemp("axes") / "c.zarr")
    return path


@pytest.mark.parametrize("function", [Grid, solve, optimal_prices, equilibria])
def test_every_axis_of_the_table_is_a_keyword(function):
    parameters = inspect.signature(function).parameters
    assert {parameters[name].kind for name in BEHAVIOUR_AXES} == {inspect.Parameter.KEYWORD_ONLY}


def test_a_result_has_only_the_axes_that_were_given():
    assert list(Grid(*AXES).axes) == ["p1", "p2", "alpha", "capacity"]
    assert {*sweep(Grid(*AXES, patience=1, demand=["linear"])).dims} - {*Grid(*AXES).axes} == {
        "patience",
        "demand",
    }
    assert {*solve(0.5, 0.3, 0.5, salvage=0).coords} == {"p1", "p2", "alpha", "capacity", "salvage"}


def test_labels_from_a_list_a_range_and_a_spec(tmp_path):
    shutil.copy(EXAMPLES / "jackets.csv", tmp_path)
    spec = 'p1 = 100\np2 = 60\nalpha = 0.6\nrisk-aversion = "0:0.2:0.1"\n'
    (tmp_path / "a.toml").write_text(spec + 'demand = ["jackets.csv", "linear:a=900,b=4:5:0.5"]')
    (tmp_path / "b.toml").write_text(spec + 'fit = "linear"\n[demand]\nshop = "jackets.csv"')
    grid = Grid.from_file(tmp_path / "a.toml")
    assert list(grid.axes["demand"]) == [
        "jackets.csv",
        *(f"linear:a=900,b={b}" for b in (4, 4.5, 5)),
    ]
    assert grid.demand["linear:a=900,b=4.5"] == Demand.linear(900, 4.5)
    assert Grid.from_file(tmp_path / "b.toml").demand == {
        "shop": Demand.read(EXAMPLES / "jackets.csv", "linear")
    }
    normals = Grid(60, 40, 0.5, demand="normal:mean=50,sd=5:20:5,market_size=1000")
    assert normals.axes["demand"][1] == "normal:mean=50,sd=10,market_size=1000"
    assert normals.n_cells == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk_aversion": 0.96}, "risk_aversion = 0.96"),
        ({"patience": 1.5}, "patience = 1.5"),
        ({"salvage": -1}, "salvage = -1"),
        ({"demand": ["linear", "linear"]}, "label 'linear'"),
        ({"demand": {1: "linear", "1": "exponential"}}, "label '1'"),
        ({"demand": []}, "empty"),
        ({"demand": {"": "linear"}}, "one line of text"),
        ({"demand": {"a": "linear:b=1:2:1"}}, "several curves"),
        ({"demand": "linear:a=1:2:n=1000,b=1:2:n=1000"}, "limit of 10,000"),
        ({"demand": ["linear", "exponential"], "fit": "linear"}, "Drop the fit"),
    ],
)
def test_bad_axes(options, message):
    with pytest.raises(InputError, match=message):
        Grid(*AXES, **options)


def test_the_limit_on_knots(monkeypatch):
    monkeypatch.setattr(limits, "KNOTS_OF_ALL_CURVES", 4)
    with pytest.raises(InputError, match="knots than the limit"):
        Grid(*AXES, demand=CURVES)


@pytest.mark.slow
@pytest.mark.parametrize("label", CURVES)
def test_each_slice_is_its_own_curves_sweep(path, tmp_path, label):
    expected = sweep(alone(label))
    export(path, tmp_path / "c.nc")
    for cube in (open_cube(path), xr.open_zarr(path), sweep(GRID), open_cube(tmp_path / "c.nc")):
        assert cube.sel(demand=label, drop=True).equals(expected)
    part = select(open_cube(path), demand=label)
    assert gap_stats(part).demand == str(CURVES[label])
    assert worst_case(part).gap == worst_case(alone(label)).gap
    lines = (plot(c, x="theta", **CELL).axes[0].lines[0] for c in (part, alone(label)))
    np.testing.assert_array_equal(*(line.get_ydata() for line in lines))
    export(part, tmp_path / "part.nc")
    assert open_cube(tmp_path / "part.nc").demand_curves.count('"kind"') == 1


@pytest.mark.slow
def test_a_slice_that_cannot_know_its_curve(path):
    cube = open_cube(path)
    for lost, message in (
        (cube.sel(demand="7", drop=True), "lost its demand"),
        (cube.assign_coords(demand=["a", "b", "c"]), "No curve is recorded"),
        (cube.assign_coords(demand=list(CURVES)[::-1]), "but that gives"),
        (cube.sel(risk_aversion=0.5, drop=True), "lost its risk_aversion"),
    ):
        with pytest.raises(InputError, match=message):
            worst_case(lost)


@pytest.mark.slow
@pytest.mark.parametrize("by", [(), ("demand",), ("risk_aversion", "demand", "p1")], ids=",".join)
def test_statistics(path, by):
    gaps = open_cube(path).gap_two_extreme.load()
    others = [dim for dim in gaps.dims if dim not in by]
    for source in (GRID, path, gaps):
        stats = gap_stats(source, by).sel(policy="two_extreme")
        np.testing.assert_array_equal(stats.gap_max, gaps.max(others).transpose(*by))
        np.testing.assert_allclose(stats.gap_mean, gaps.mean(others).transpose(*by))
    if not by:
        assert gaps.sel({dim: stats[f"worst_{dim}"].item() for dim in gaps.dims}) == stats.gap_max


@pytest.mark.slow
def test_the_worst_case_names_its_curve_and_customers():
    worst = worst_case(GRID)
    assert worst.gap == max(worst_case(alone(label)).gap for label in CURVES)
    point = {name: worst[name].item() for name in worst if name not in ("gap", "demand")}
    assert solve(**point, demand=CURVES[worst["demand"].item()]).gap_two_extreme == worst.gap


@pytest.mark.slow
def test_labels_are_repaired_and_another_sweep_is_named(path, cli):
    shutil.copytree(path, "c.zarr")
    Path("c.zarr/demand/c.0").unlink()
    cli("verify", "c.zarr", "--repair")
    assert xr.open_zarr("c.zarr").equals(xr.open_zarr(path))
    other = Grid(*AXES, demand=CURVES | {"7": "linear:b=2"}, risk_aversion=[0, 0.5], salvage=0.1)
    with pytest.raises(InputError, match="other prices or quantities"):
        sweep(other, "c.zarr")
    assert "demand" not in sweep(Grid(*AXES), "c.zarr", overwrite=True).dims
    assert not Path("c.zarr/demand").exists()


@pytest.mark.slow
def test_queries_and_exports(path, cli):
    def labels(*flags):
        return {row["demand"] for row in rows_of(cli("query", path, *flags, "--format=csv").out)}

    assert labels("--sel", "demand=south, b=2", "risk-aversion=0.5") == {"south, b=2"}
    assert labels("--sel", "demand=south, b=2,7,alpha=0.2") == {"south, b=2", "7"}
    assert labels("--where", "demand = '=north' and risk_aversion > 0") == {"'=north"}
    assert labels("--where", "demand != 7", "--sort", "gap_naive", "--top", 999) == {
        "'=north",
        "south, b=2",
    }
    assert "Did you mean" in cli("query", path, "--where", "demand == north", status=2).err
    assert "==" in cli("query", path, "--where", "demand > 1", status=2).err
    cli("export", path, "c.parquet")
    rows = pd.read_parquet("c.parquet").set_index(list(GRID.axes))
    expected = open_cube(path).revenue_opt.to_series().dropna()
    assert rows.revenue_opt.to_dict() == expected.to_dict()


@pytest.mark.slow
def test_plots(path):
    panel = plot(path, "gap_two_extreme", "demand", "risk_aversion").axes[0]
    assert [tick.get_text() for tick in panel.get_xticklabels()] == list(CURVES)
    expected = open_cube(path).gap_two_extreme.max(["p1", "p2", "alpha", "salvage", "capacity"])
    np.testing.assert_array_equal(panel.collections[0].get_array(), expected)


@pytest.mark.slow
def test_flags(cli):
    case = ["--p1", 0.5, "--p2", 0.4, "--alpha", 0, "--risk-aversion", 0.5, "--format=csv"]
    both = ["--demand", "linear", "--demand", "exponential"]
    rows = rows_of(cli("solve", *case, *both).out)
    assert list(rows[0])[-4:] == ["clearance_units", "units_sold", "risk_aversion", "demand"]
    assert (rows[0]["demand"], float(rows[0]["revenue_opt"])) == ("linear", pytest.approx(0.26))
    rows = rows_of(cli("stats", *case, *both, "--policy=naive", "--by", "demand", "--refine").out)
    assert float(rows[0]["refined_gap"]) == pytest.approx(100 / 13)
    rows = rows_of(cli("prices", *case[4:], "--salvage", "0,0.2", *both).out)
    assert (len(rows), rows[0]["upper_bound"]) == (4, "")
    assert float(rows[0]["revenue_opt"]) == pytest.approx(0.26120387)
    assert "0.95" in cli("sweep", *case, "--risk-aversion", 1, "-o", "c.zarr", status=2).err
    assert not Path("c.zarr").exists()


def test_columns_of_a_case_table(cli):
    Path("t.csv").write_text(
        "p1,p2,alpha,Risk aversion,Salvage ($),a,b\n60,40,0.5,30%,10,900,9\n60,40,0.5,,,900,9\n"
    )
    rows = rows_of(cli("solve", "--cases", "t.csv", "--patience", 0.9, "--format=csv").out)
    customers = {"risk_aversion": [0.3, 0], "salvage": [10, 0], "patience": 0.9}
    expected = solve(60, 40, 0.5, demand="linear:a=900,b=9", **customers)
    for name in ("revenue_opt", "units_sold", "theta_opt"):
        assert [float(row[name]) for row in rows] == pytest.approx(expected[name].values)


def test_salvage_within_rounding_of_p2_equals_it():
    assert solve(0.9, 0.3, 0.5, salvage=0.1 + 0.2).gap_naive == pytest.approx(50)


def test_curves_are_never_paired_with_cases():
    with pytest.raises(InputError, match="not paired"):
        solve(pd.Series([0.5, 0.6]), 0.3, 0.2, demand=pd.Series(["linear", "exponential"]))


def test_cases_under_several_curves():
    solved = solve([0.5, 0.6], 0.3, 0.2, demand=CURVES, theta=[0, 1])
    found = equilibria(0.5, 0.3, 0.2, 0.59, demand=CURVES)
    for label, curve in CURVES.items():
        assert solved.sel(demand=label, drop=True).equals(
            solve([0.5, 0.6], 0.3, 0.2, demand=curve, theta=[0, 1])
        )
        own = found.theta.values[found["demand"] == label]
        np.testing.assert_array_equal(own, equilibria(0.5, 0.3, 0.2, 0.59, demand=curve).theta)
