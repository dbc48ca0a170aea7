"""Gap statistics agree with the paper and with NumPy, from every kind of source."""

import itertools

import numpy as np
import pytest
import xarray as xr

from gridclear import Demand, Grid, InputError, gap_stats, open_cube, select, sweep
from gridclear.analysis import gap_tallies
from gridclear.model.axes import BASIC_AXES
from gridclear.paper import gap_tables
from gridclear.solvers import tallying

GROUPINGS = [by for n in range(5) for by in itertools.combinations(BASIC_AXES, n)]


def assert_same(actual, expected):
    xr.testing.assert_equal(actual.drop_vars("gap_mean"), expected.drop_vars("gap_mean"))
    xr.testing.assert_allclose(actual.gap_mean, expected.gap_mean, rtol=1e-13, atol=0)


def test_the_papers_tables(paper_path):
    stats = gap_stats(open_cube(paper_path), by=["alpha", "capacity"])
    printed = dict(gap_tables.printed_values())
    assert len(printed) == 290
    assert printed["naive", 0.2, 0.6, "n_zero"] == "125"
    printed["naive", 0.2, 0.6, "n_zero"] = "115"
    assert {key: round(gap_tables.value(stats, key), 2) for key in printed} == {
        key: float(text) for key, text in printed.items()
    }
    assert (stats.n_cells == 171).all()


@pytest.mark.slow
def test_the_largest_exponential_gap(tmp_path):
    cube = sweep(gap_tables.paper_grid("exponential"), tmp_path / "c.zarr")
    stats = gap_stats(cube).sel(policy="two_extreme")
    assert round(float(stats.gap_max), 4) == 2.6120
    assert [stats[f"worst_{dim}"] for dim in BASIC_AXES] == [0.4, 0.2, 0.8, 0.8]


@pytest.mark.slow
@pytest.mark.parametrize("by", [*GROUPINGS, ("capacity", "p1", "alpha")], ids=",".join)
def test_against_numpy(paper_cube, by):
    stats = gap_stats(paper_cube, by, thresholds=[10, 0.1]).sel(policy="naive")
    others = [dim for dim in BASIC_AXES if dim not in by]
    gaps = paper_cube.gap_naive.transpose(*by, *others)
    flat = gaps.values.reshape(*gaps.shape[: len(by)], -1)
    count = (~np.isnan(flat)).sum(-1)
    np.testing.assert_array_equal(stats.n_cells, count)
    np.testing.assert_array_equal(stats.n_zero, (flat <= 1e-9).sum(-1))
    np.testing.assert_array_equal(stats.n_above.sel(threshold=10), (flat > 10 + 1e-9).sum(-1))
    np.testing.assert_array_equal(stats.gap_max, np.fmax.reduce(flat, -1))
    np.testing.assert_allclose(stats.gap_mean, np.nansum(flat, -1) / np.where(count, count, np.nan))
    first = np.nan_to_num(flat, nan=-1).argmax(-1)
    places = np.unravel_index(first, gaps.shape[len(by) :]) if others else ()
    for dim, place in zip(others, places, strict=True):
        np.testing.assert_array_equal(
            stats[f"worst_{dim}"], np.where(count, gaps[dim].values[place], np.nan)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "by", [(), ("p2",), ("alpha", "capacity"), ("capacity", "p1")], ids=",".join
)
def test_every_route_agrees(paper_grid, paper_path, paper_cube, monkeypatch, by):
    options = {"by": by, "quantiles": [0.5, 0.9]}
    expected = gap_stats(paper_grid, **options)
    routes = [
        paper_path,
        open_cube(paper_path),
        xr.open_zarr(paper_path),
        paper_cube,
        paper_cube.chunk(p1=3, capacity=4).transpose("alpha", ...),
        sweep(paper_grid),
    ]
    for route in routes:
        assert_same(gap_stats(route, **options), expected)
    for n_cells, workers in ((7, 3), (333, 1)):
        monkeypatch.setattr(gap_tallies, "_MIN_TASK_CELLS", n_cells)
        assert_same(gap_stats(paper_grid, **options, workers=workers), expected)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", ["inf", "0:1:n=3", "0:1:n=5001"])
@pytest.mark.parametrize("by", [(), "alpha", "capacity"])
def test_short_and_long_rows(capacity, by):
    grid = Grid("0.2:0.8:0.2", "0:0.7:0.1", "0:1:n=23", capacity, demand="exponential")
    assert_same(gap_stats(grid, by), gap_stats(sweep(grid).load(), by))


def test_slices(paper_path, paper_cube):
    cube = open_cube(paper_path)
    expected = gap_stats(Grid("0.3:0.6:0.05", "0.05:0.9:0.05", 0.5, [0.2, 0.7]), "alpha")
    part = select(cube, p1=slice(0.3, 0.6), alpha=0.5, capacity=[0.2, 0.7])
    assert_same(gap_stats(part, "alpha"), expected)
    assert gap_stats(part.gap_naive).policy.values.tolist() == ["naive"]
    dropped = gap_stats(part.sel(p1=0.5, drop=True))
    assert "worst_p1" not in dropped
    assert dropped.n_cells[0] == 18
    assert gap_stats(cube.sel(p1=0.3, p2=0.5)).n_cells.sum() == 0


@pytest.mark.slow
def test_a_changed_dataset_is_read_as_it_is(paper_path, paper_cube):
    cube = open_cube(paper_path)
    assert gap_stats(cube.where(cube.regime == 3)).n_cells[0] == (paper_cube.regime == 3).sum()
    halved = gap_stats(cube.assign(gap_naive=cube.gap_naive / 2))
    assert halved.gap_max.sel(policy="naive") == paper_cube.gap_naive.max() / 2
    assert gap_stats(cube.assign_coords(capacity=cube.capacity * 10)).worst_capacity[0] == 5


@pytest.mark.slow
def test_quantiles_meet_their_stated_error():
    grid = Grid("0.02:1:0.02", "0.01:1:0.02", [0, 0.4, 0.9], "0.05:1:0.05", demand="exponential")
    levels = [0, 0.3, 0.75, 0.9, 0.99, 0.9999, 1]
    stats, cube = gap_stats(grid, "alpha", quantiles=levels), sweep(grid).load()
    for policy in stats.policy.values:
        exact = np.nanquantile(cube[f"gap_{policy}"], levels, axis=(0, 1, 3)).T
        np.testing.assert_allclose(stats.gap_quantile.sel(policy=policy), exact, 2.0**-12, 1e-9)
    assert stats.gap_quantile.sel(quantile=1, drop=True).equals(stats.gap_max)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "alfa"}, "Did you mean 'alpha'"),
        ({"quantiles": [50]}, "quantile = 50"),
        ({"thresholds": [-1]}, "threshold = -1"),
        ({"by": BASIC_AXES}, "limit.*fewer axes"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        gap_stats(Grid(*["0:1:n=1000"] * 4), **options)


def test_a_cube_without_gaps(paper_cube):
    assert_same(gap_stats(paper_cube[["regime"]]), gap_stats(paper_cube))
    with pytest.raises(InputError, match="does not hold gap_two_extreme, and cannot compute"):
        gap_stats(paper_cube[["regime"]].drop_attrs())


def test_a_lazy_cube_with_one_gap(paper_grid, paper_cube):
    assert_same(
        gap_stats(sweep(paper_grid, variables="gap_naive")), gap_stats(paper_cube.gap_naive)
    )


CUSTOMERS = [
    {},
    {"salvage": [0.1, 0.45]},
    {"risk_aversion": [0, 0.01, 0.4]},
    {"patience": [0, 0.8]},
    {"risk_aversion": 0.9, "patience": 0.5, "salvage": 0.1},
]


@pytest.mark.slow
@pytest.mark.parametrize("customers", CUSTOMERS, ids=lambda axes: "-".join(axes))
@pytest.mark.parametrize("demand", ["linear", "exponential", "bumpy", "normal:mean=0.5,sd=0.2"])
@pytest.mark.filterwarnings("ignore:.*by rounding alone")
def test_skipping_cells_changes_no_statistic(demand, customers, monkeypatch):
    monkeypatch.setattr(tallying, "_FEWEST_SPARSE_CELLS", 1)
    if demand == "bumpy":
        demand = Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
    random = np.random.default_rng(0)
    p1 = [0.1 + 0.2, 0.5, 1.1, *random.random(4)]
    p2, alpha = [*np.arange(11) / 10, *random.random(12)], [0, 1, *random.random(3)]
    for capacity in ("0:1.1:0.02,inf", 0.6):
        grid = Grid(p1, p2, alpha, capacity, demand=demand, **customers)
        cube = sweep(grid).load()
        for by in ([], ["alpha", "capacity"], ["p2"], ["p1", "p2", "capacity", *customers]):
            options = {"by": by, "quantiles": 0.9 if len(by) < 3 else None}
            assert_same(gap_stats(grid, **options), gap_stats(cube, **options))
