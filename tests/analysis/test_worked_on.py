"""Analysis of Datasets that users have edited, with plain xarray as the oracle."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr

from gridclear import (
    Grid,
    InputError,
    InputWarning,
    export,
    gap_stats,
    open_cube,
    plot,
    select,
    sweep,
    worst_case,
)
from gridclear.kernels.results import REGIMES
from gridclear.sources import dataset

CELL = {"p1": 0.4, "p2": 0.2, "alpha": 0.8, "capacity": 0.8}


@pytest.fixture(scope="module")
def exponential(paper_grid):
    return sweep(Grid(**paper_grid.axes, demand="exponential")).load()


@pytest.fixture(scope="module")
def small_cubes():
    axes = ("0.2:0.8:0.15", "0.1:0.7:0.15", [0.2, 0.5, 0.8], [0.3, 0.6, 0.9], [0, 0.5, 1])
    return [sweep(Grid(*axes, demand=name)) for name in ("linear", "exponential")]


def any_dim(cube, rng):
    return rng.choice(sorted(cube.dims))


def shuffled(cube, rng, _):
    dim = any_dim(cube, rng)
    return cube.isel({dim: rng.permutation(cube.sizes[dim])})


def thinned(cube, rng, _):
    dim = any_dim(cube, rng)
    return cube.isel({dim: slice(rng.integers(cube.sizes[dim]), None)})


def fixed(cube, rng, _):
    dim = any_dim(cube, rng)
    return cube.isel({dim: rng.integers(cube.sizes[dim])}, drop=rng.random() < 0.3)


def extended(cube, rng, _):
    dim = rng.choice([dim for dim in cube.dims if dim in ("p1", "alpha", "capacity")] or ["run"])
    more = cube.assign_coords({dim: cube[dim] * 0.93}) if dim in cube.coords else cube
    return xr.concat([cube, more], dim, data_vars="all", join="outer")


def masked_by_axis(cube, rng, _):
    dim = any_dim(cube, rng)
    return cube.where(xr.DataArray(rng.random(cube.sizes[dim]) < 0.7, dims=dim))


STEPS = [
    shuffled,
    thinned,
    fixed,
    extended,
    masked_by_axis,
    lambda cube, rng, _: cube.where(cube.gap_naive > 1),
    lambda cube, rng, _: cube.transpose(*rng.permutation(list(cube.dims))),
    lambda cube, rng, _: cube.chunk({any_dim(cube, rng): 2}),
    lambda cube, rng, _: cube.compute(),
    lambda cube, rng, _: cube.fillna(0),
    lambda cube, rng, _: cube.astype("float32"),
    lambda cube, rng, _: cube.max(any_dim(cube, rng), keep_attrs=True),
    lambda cube, rng, _: cube.shift({any_dim(cube, rng): 1}),
    lambda cube, rng, _: cube.assign(gap_naive=cube.gap_naive / 2),
    lambda cube, rng, _: cube.assign(mine=cube.revenue_opt * 2).assign_attrs(note="mine"),
    lambda cube, rng, other: cube.assign(gap_naive=cube.gap_naive - other.gap_naive.max()),
]


def check_statistics(cube, rng):
    gaps = cube.gap_naive.astype(float)
    by = [dim for dim in gaps.dims if rng.random() < 0.3]
    if gaps.min() < 0:
        with pytest.raises(InputError, match="xarray's own"):
            gap_stats(cube, by)
        return
    stats = gap_stats(cube, by, thresholds=3).sel(policy="naive").squeeze("threshold")
    others = [dim for dim in gaps.dims if dim not in by]
    expected = {
        "n_cells": gaps.count(others),
        "n_zero": (gaps <= 1e-9).sum(others),
        "n_above": (gaps > 3 + 1e-9).sum(others),
        "gap_max": gaps.max(others),
        "gap_mean": gaps.mean(others),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(stats[name], values.transpose(*by), rtol=1e-12, err_msg=name)


def check_exports(cube, folder):
    export(cube, folder / "x.nc")
    again = xr.load_dataset(folder / "x.nc")
    assert again.attrs.get("note") == cube.attrs.get("note")
    for name, array in cube.items():
        spare = [dim for dim in again[name].dims if dim not in array.dims]
        np.testing.assert_array_equal(again[name].squeeze(spare).transpose(*array.dims), array)

    export(cube, folder / "x.parquet")
    expected = cube.expand_dims("row").to_dataframe().reset_index()
    if {"p1", "p2"} <= {*expected}:
        ours = expected[[name for name in cube if name not in ("mine", "regime")]]
        has_number = ours.notna().any(axis=1) | (expected.regime > 0)
        expected = expected[(expected.p2 < expected.p1) | has_number]
    expected["regime"] = expected.regime.map(dict(enumerate(REGIMES)))
    rows = pd.read_parquet(folder / "x.parquet")
    assert {*rows} == {*expected} - {"row"}

    def ordered(frame):
        frame = frame[[*rows]].assign(regime=frame.regime.astype(object).fillna("").astype(str))
        return frame.sort_values([*rows]).reset_index(drop=True)

    pd.testing.assert_frame_equal(ordered(rows), ordered(expected), check_dtype=False)


def check_plot(cube, rng):
    gaps = cube.gap_naive
    drawn = [dim for dim in gaps.dims if dim in gaps.indexes and gaps.indexes[dim].is_unique]
    has_valid = "p1" not in gaps.coords or "p2" not in gaps.coords or (gaps.p2 < gaps.p1).any()
    drawn = [dim for dim in drawn if dim != "theta"]
    if len(drawn) > 1 and has_valid:
        x, y = map(str, rng.choice(drawn, 2, replace=False))
        mesh = plot(cube, "gap_naive", x, y).axes[0].collections[0]
        expected = gaps.max([dim for dim in gaps.dims if dim not in (x, y)]).sortby([x, y])
        np.testing.assert_array_equal(mesh.get_array().filled(np.nan), expected.transpose(y, x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:All-NaN|Mean of empty|invalid value")
@pytest.mark.parametrize("seed", range(50))
def test_random_chains_agree_with_xarray(small_cubes, tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(dataset, "_READ_CELLS", int(rng.choice([150, 10**6])))
    cube, other = small_cubes if seed % 2 else small_cubes[::-1]
    cube = cube if seed % 3 else cube.drop_dims("theta")
    for step in rng.choice(STEPS, rng.integers(1, 5)):
        cube = step(cube, rng, other) if cube.dims else cube
    check_statistics(cube, rng)
    check_exports(cube, tmp_path)
    check_plot(cube, rng)


@pytest.mark.slow
def test_a_curve_that_does_not_give_the_values_is_never_used(paper_cube, exponential, tmp_path):
    both = xr.concat([paper_cube, exponential], pd.Index(["lin", "exp"], name="curve"))
    spliced = xr.concat([paper_cube.isel(p1=slice(18)), exponential.isel(p1=[18])], "p1")
    for cube in (both, both.sel(curve="exp"), spliced):
        for use in (worst_case, lambda cube: plot(cube, x="theta", **CELL)):
            with pytest.raises(InputError, match="records linear:a=1,b=1 demand, but"):
                use(cube)
        assert "demand" not in gap_stats(cube).attrs
        assert "linear" not in plot(cube, "gap_naive").axes[0].get_title()
        export(cube, tmp_path / "x.nc", overwrite=True)
        assert "demand_curve" not in xr.load_dataset(tmp_path / "x.nc").attrs
    assert worst_case(both.sel(curve="lin")).gap == pytest.approx(100 / 28)
    assert gap_stats(both.sel(curve="lin")).demand == "linear:a=1,b=1"
    stats = gap_stats(both).sel(policy="two_extreme")
    assert (stats.worst_curve, stats.gap_max.round(3)) == ("exp", 2.612)


def test_every_variable_validates_against_its_own_curve():
    grid = Grid("0.2:0.8:0.2", "0:0.6:0.2", [0, 0.6], "0.5,inf", "0:1:0.5", "exponential")
    for name, variable in sweep(grid, variables="all").load().items():
        alone = variable.to_dataset().assign_attrs(sweep(grid).attrs)
        assert "exponential demand" in plot(alone, name, "p1", "p2").axes[0].get_title().replace(
            "\n", " "
        )


def test_what_is_not_a_gap_or_a_regime_is_refused(paper_cube, exponential, tmp_path):
    difference = paper_cube - exponential
    with pytest.raises(InputError, match=r"holds -.*xarray's own"):
        gap_stats(difference)
    with pytest.raises(InputError, match="holds inf"):
        gap_stats((1 / paper_cube.gap_naive).rename("gap_naive"))
    with pytest.raises(InputError, match="0 to 100"):
        gap_stats(paper_cube.gap_naive * 100, quantiles=0.9)
    for use in (plot, lambda cube: export(cube, tmp_path / "x.csv")):
        with pytest.raises(InputError, match="code of no regime"):
            use(paper_cube.mean("alpha"))


@pytest.mark.slow
def test_a_missing_value_that_plain_xarray_read_may_be_a_lost_chunk(cube_copy):
    assert gap_stats(xr.open_zarr(cube_copy).gap_naive).n_cells == 5130
    (cube_copy / "gap_naive/c.2.0.0.0").unlink()
    gaps = xr.open_zarr(cube_copy).gap_naive
    for use in (gap_stats, plot):
        for variable in (
            gaps,
            gaps.compute() * 1,
            xr.concat([gaps.compute().drop_encoding(), gaps], "k"),
        ):
            with pytest.warns(InputWarning, match="a chunk is lost"):
                use(variable)


@pytest.mark.slow
def test_a_mask_narrows_the_search(paper_cube):
    assert worst_case(paper_cube.where(paper_cube.regime == 3)).gap == pytest.approx(100 / 28)
    low = worst_case(paper_cube.where(paper_cube.alpha < 0.6))
    assert low.alpha == pytest.approx(0.5)
    assert low.gap == pytest.approx(float(worst_case(paper_cube.sel(alpha=[0.2, 0.5])).gap))


def test_a_map_of_sweeps_that_overlap(paper_grid, paper_cube, exponential):
    fine = sweep(Grid(**{**paper_grid.axes, "p1": "0.3:0.5:0.01"})).load()
    both = xr.concat([paper_cube, fine], "p1")
    mesh = plot(both, "theta_opt", alpha=0.5, capacity=0.5).axes[0].collections[0]
    expected = both.theta_opt.sel(alpha=0.5, capacity=0.5).drop_duplicates("p1").sortby("p1")
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), expected.T)
    assert (np.diff(mesh.get_coordinates()[0, :, 0]) > 0).all()
    assert select(both, p1=0.3).equals(both.sel(p1=0.3))
    with pytest.raises(InputError, match="more than once"):
        plot(xr.concat([paper_cube, exponential], "p1"), "revenue_opt")


@pytest.mark.slow
@pytest.mark.parametrize("is_lazy", [True, False])
def test_an_export_keeps_what_was_added(paper_path, tmp_path, is_lazy):
    cube = open_cube(paper_path).assign_attrs(author="=A1", weights=[1, 2], draft=True)
    cube.gap_naive.attrs["comment"] = "checked"
    if not is_lazy:
        cube = cube.sel(alpha=0.5).assign(
            is_big=lambda cube: cube.gap_naive > 10,
            store=("capacity", list("abcdefghi="), {"long_name": "shop"}),
            total=3.5,
        )
        cube = cube.assign_coords(day=np.datetime64("2026-01-02", "ns"))
    for ending in ("nc", "parquet", "csv"):
        export(cube, tmp_path / f"x.{ending}")
    again = open_cube(tmp_path / "x.nc")
    xr.testing.assert_equal(again.squeeze(), cube)
    assert (again.author, list(again.weights), again.gap_naive.comment) == (
        "=A1",
        [1, 2],
        "checked",
    )
    assert ("alpha: 0.5;" in again.grid) != is_lazy
    recorded = pyarrow.parquet.read_schema(tmp_path / "x.parquet").metadata[b"gridclear"]
    assert json.loads(recorded)["weights"] == [1, 2]
    rows = pd.read_csv(tmp_path / "x.csv")
    assert {*rows} == {*cube.variables}
    if not is_lazy:
        assert (rows.is_big == (rows.gap_naive > 10)).all()
        assert rows.store.iloc[-1] == "'="


@pytest.mark.slow
def test_float32_labels_mean_what_was_written(paper_cube):
    narrow = paper_cube.assign_coords(p1=paper_cube.p1.astype("float32"))
    assert select(narrow, p1=slice(0.1, 0.3)).sizes["p1"] == 5
    assert gap_stats(narrow).equals(gap_stats(paper_cube))
    thirds = xr.DataArray([1, 2], {"alpha": np.float32([1 / 3, 2 / 3])})
    assert select(thirds, alpha=2 / 3) == 2


def test_masks_and_counts_of_regimes_are_plain_numbers(paper_cube, tmp_path):
    is_rationed = paper_cube.regime == 3
    assert not plot(is_rationed).legends
    export(is_rationed.sum("alpha"), tmp_path / "x.csv")
    assert pd.read_csv(tmp_path / "x.csv").regime.sum() == is_rationed.sum()


def test_identifiers_and_dates_match_exactly(paper_cube):
    codes = xr.concat([paper_cube] * 2, pd.Index([400638133393, 400638133395], name="sku"))
    assert select(codes, sku=400638133395).sku == 400638133395
    with pytest.raises(InputError, match="400638133396"):
        select(codes, sku=400638133396)
    days = xr.concat([paper_cube] * 2, pd.date_range("2026-01-01", periods=2, name="day"))
    assert select(days, day="2026-01-02").equals(days.isel(day=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.assign_attrs({"a/b": 1}), "Rename"),
        (lambda cube: cube.assign({"% lost": cube.gap_naive}), "Rename"),
        (lambda cube: cube.expand_dims(j=[1], k=[2]).stack(z=["j", "k"]), "unstack"),
    ],
)
def test_what_netcdf_cannot_hold(paper_cube, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        export(change(paper_cube), tmp_path / "x.nc")
    assert not list(tmp_path.iterdir())
