"""`describe` against plain xarray and NumPy."""

import json
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridclear import Grid, InputError, describe, gap_stats, open_cube, plot, query, solve, sweep
from gridclear.analysis import quantiles
from gridclear.sources import dataset
from gridclear.store import layout
from gridclear.store.reader import StoredCube

GRID = Grid("0.2:0.9:0.1", "0.1:0.8:0.1", [0.2, 0.5, 0.8], "0.2:0.8:0.15")
LEVELS = [0, 0.1, 0.5, 0.77, 1]
REGIMES = ["sold_out", "no_clearance", "rationed", "full_clearance"]
FUNCTIONS = {"abs": abs, "min": np.minimum, "max": np.maximum}
FUNCTIONS |= {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
NAMES = ["revenue_opt", "gap_naive", "theta_opt", "units_sold", "theta_max"]
CONDITIONS = [None, None, "gap_naive > 1", "alpha > 0.3", "theta_opt < p1", "revenue_opt > 9"]
WEIGHTS = [None, None, "capacity", "gap_naive", "exp(9 * p2)"]


def random_expression(random, depth=3):
    """Return text that may give NaN or infinity. Each operation involves a variable."""
    if depth == 0:
        return str(random.choice(NAMES))
    inner = random_expression(random, depth - 1)
    other = random.choice(["p1", "alpha", "0.3", "2", *NAMES])
    forms = [f"({inner} {sign} {other})" for sign in "+-*/"] + [f"({other} / {inner})"]
    forms += [f"{name}({inner})" for name in ("abs", "log", "sqrt")] + [f"exp(min({inner}, 2))"]
    return str(random.choice([*forms, f"max({inner}, {other})"]))


def with_xarray(cube, text):
    with np.errstate(all="ignore"):
        return eval(text, FUNCTIONS | {name: cube[name] for name in cube.variables})


def groups_of(cube, found, by):
    """Yield the results of each group, and a mask of its cells."""
    for at in np.ndindex(found.n_cells.shape):
        group, mask = found.isel(dict(zip(by, at, strict=True))), cube.regime > 0
        for name in by:
            label = group[name].item()
            mask = mask & (cube[name] == (REGIMES.index(label) + 1 if name == "regime" else label))
        yield group, mask


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The path of a cube of many chunks."""
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 100)
    sweep(GRID, path := tmp_path / "c.zarr", variables=[*NAMES, "regime", "gap_two_extreme"])
    return path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(60))
def test_random_questions_match_xarray(stored, seed, monkeypatch):
    monkeypatch.setattr(dataset, "_READ_CELLS", 200)
    monkeypatch.setattr(quantiles, "_SORTED_CELLS", 20 if seed % 2 else 2**22)
    random, cube = np.random.default_rng(seed), open_cube(stored).load()
    text, where, weights = random_expression(random), *map(random.choice, (CONDITIONS, WEIGHTS))
    by = list(random.permutation(["p1", "alpha", "capacity", "regime"])[: random.integers(3)])
    edges = [-np.inf, -1, 0, 0.25, 1, 50]
    options = {"where": where, "weights": weights, "quantiles": LEVELS, "bins": edges}
    found = describe(stored, text, by, **options)
    for other in (GRID, cube):
        xr.testing.assert_allclose(describe(other, text, by, **options), found, 1e-12, 1e-13)

    def flat(values):
        return values.broadcast_like(cube.regime).transpose(*cube.regime.dims).values.ravel()

    values = flat(with_xarray(cube, text))
    is_chosen = (values == values) & (flat(with_xarray(cube, where)) if where else True)
    all_weights = flat(with_xarray(cube, weights or "p1 * 0 + 1"))
    for group, mask in groups_of(cube, found, by):
        kept = flat(mask) & is_chosen
        x, w = values[kept], all_weights[kept]
        assert group.n_cells == len(x)
        np.testing.assert_allclose(group.histogram, np.histogram(x, edges, weights=w)[0], 0, 1e-9)
        for end, find in (("min", np.argmin), ("max", np.argmax)):
            expected = x[find(x)] if len(x) else np.nan
            np.testing.assert_equal(group[f"value_{end}"].item(), expected)
            for dim in {*cube.dims} - {*by}:
                place = flat(cube[dim])[kept][find(x)] if len(x) else np.nan
                np.testing.assert_equal(group[f"{end}_{dim}"].item(), place)
        x, w = xr.DataArray(x[w > 0]), xr.DataArray(w[w > 0])
        np.testing.assert_allclose(group.value_mean, x.weighted(w).mean(), 1e-12, 1e-14)
        if len(x) and np.isfinite(x).all():
            np.testing.assert_allclose(group.value_std, x.weighted(w).std(), 1e-9, 1e-13)
            expected = x.weighted(w).quantile(LEVELS) if weights else x.quantile(LEVELS)
            np.testing.assert_allclose(group.value_quantile, expected, 1e-9, 1e-12 * abs(x).max())
        else:
            assert group.value_std.isnull()


@pytest.mark.parametrize("weights", [None, "capacity"])
def test_a_mean_far_larger_than_the_spread_costs_no_digits(stored, weights):
    cube = open_cube(stored).load()
    pairs = zip(
        *(a.values.ravel() for a in xr.broadcast(cube.revenue_opt, cube.capacity)), strict=True
    )
    cells = [(Fraction(1e12 + x), Fraction(w if weights else 1)) for x, w in pairs if x == x]
    total = sum(w for _, w in cells)
    mean = sum(x * w for x, w in cells) / total
    variance = sum(w * (x - mean) ** 2 for x, w in cells) / total
    found = describe(stored, "1e12 + revenue_opt", weights=weights)
    assert found.value_mean == float(mean)
    assert found.value_std == pytest.approx(float(variance) ** 0.5, rel=1e-12)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("by", [[], ["alpha"], ["p1"], ["p2", "alpha"]])
@pytest.mark.parametrize("where", [None, "p1 > 0.4", "gap_naive > 5", "revenue_opt > 9"])
def test_long_runs_of_cells_match_xarray(by, where):
    grid = Grid([0.3, 0.5, 0.9], [0.2, 0.6], [0.2, 0.8], "0.2:0.9:n=150")
    text, cube = "sqrt(theta_max - 0.1) * p1", sweep(grid).load()
    values = with_xarray(cube, text).where(with_xarray(cube, where or "p1 > 0"))
    found, reduced = describe(grid, text, by, where=where), [*{*cube.dims} - {*by}]
    assert (found.n_cells == values.count(reduced)).all()
    for name in ("mean", "std", "min", "max"):
        expected = getattr(values, name)(reduced)
        xr.testing.assert_allclose(found[f"value_{name}"], expected, 1e-13, 1e-15)
    is_largest = values == values.max(reduced)
    first_p1 = cube.p1.where(is_largest).min(reduced)
    if "p1" not in by:
        xr.testing.assert_equal(found.max_p1, first_p1)


def test_quantiles_beside_infinity():
    values = [-np.inf, 1, 2, 4, np.inf, np.nan]
    cube = xr.Dataset({"x": ("alpha", values)}, {"alpha": np.arange(6) / 5})
    found = describe(cube, "x", quantiles=[0, 0.1, 0.25, 0.375, 0.75, 0.9, 1])
    assert found.value_quantile.values.tolist() == [-np.inf, -np.inf, 1, 1.5, 4, np.inf, np.inf]


def test_a_number_of_bins_spans_all_the_groups():
    found, values = describe(GRID, "revenue_opt", "alpha", bins=7), sweep(GRID).revenue_opt.values
    counts, edges = np.histogram(values[values == values], 7)
    np.testing.assert_array_equal(found.histogram.sum("alpha"), counts)
    np.testing.assert_array_equal(found.bin_low, edges[:-1])


def test_an_axis_or_a_condition_has_a_value_in_each_valid_cell():
    cube = sweep(GRID).load()
    assert describe(GRID, "p1").value_mean == pytest.approx(cube.p1.where(cube.regime > 0).mean())
    share = (cube.regime == 3).sum() / (cube.regime > 0).sum()
    assert describe(GRID, "regime == rationed").value_mean == pytest.approx(share)


def test_a_users_variable_of_the_prices_has_a_value_in_each_valid_cell():
    cube = sweep(GRID)
    cube = cube.assign(markdown=cube.p1 - cube.p2)
    for name in ("n_cells", "value_mean", "value_min"):
        assert describe(cube, "markdown")[name] == pytest.approx(describe(GRID, "p1 - p2")[name])
    assert query(cube, variables="markdown").markdown.min() > 0


def test_extremes_are_placed_by_labels_of_any_type():
    found = describe(Grid([0.5, 0.6], 0.2, 0.5, demand=["linear", "exponential"]), "revenue_opt")
    assert (found.min_demand, found.max_demand) == ("linear", "exponential")
    for labels in (pd.date_range("2026-01-05", periods=2), [2**60, 2**60 + 1]):
        found = describe(solve(pd.Series([0.3, 0.5], labels), 0.2, 1), "p1")
        assert str(found.max_case.item())[:10] == str(labels[1])[:10]
        assert found.max_case != found.min_case


def test_chunks_that_a_condition_rules_out_are_not_read(stored, monkeypatch):
    reads, read = [], StoredCube.read
    monkeypatch.setattr(StoredCube, "read", lambda *args: reads.append(args[1]) or read(*args))
    describe(stored, "revenue_opt")
    n_all = reads.count("revenue_opt")
    reads.clear()
    assert describe(stored, "revenue_opt", where="sqrt(gap_naive) > 7.5").n_cells > 0
    assert reads.count("revenue_opt") < n_all * 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "p1 - 0.5"}, r"weight p1 - 0.5 is -0.3 at p1 = 0.2.*not negative"),
        ({"weights": "1 / gap_naive"}, "is inf at"),
        ({"expression": "revenu_opt"}, "revenue_opt"),
        ({"expression": "sin(p1)"}, "sin"),
        ({"expression": "max(p1)"}, r"max\(p1, p2\)"),
        ({"expression": "__import__('os').getcwd()"}, "Cannot read"),
        ({"expression": "p1.real"}, "Cannot read"),
        ({"expression": 3}, "Give text"),
        ({"expression": "psi"}, "theta axis"),
        ({"where": "p1 + 1"}, "as a condition"),
        ({"by": "alpah"}, "alpha"),
        ({"bins": 10**9}, "1,000,000,000 bins"),
        ({"bins": 0}, "0 bins"),
        ({"bins": [2, 1]}, "edges that rise"),
        ({"bins": 3, "expression": "1 / gap_naive"}, "Give their edges"),
        ({"bins": 10**5, "by": "p1,p2,alpha,capacity,regime"}, "fewer"),
        ({"quantiles": [50]}, "quantile"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        describe(GRID, **{"expression": "revenue_opt"} | options)


def test_gap_stats_is_a_case_of_describe(stored):
    fused = gap_stats(stored, "alpha", quantiles=[0.9])
    general = gap_stats(stored, "alpha", quantiles=[0.9], where="p1 > 0")
    xr.testing.assert_allclose(general, fused, 3e-4, 1e-9)
    options = {"where": "p2 > 0.2", "weights": "capacity"}
    gaps = gap_stats(GRID, ["regime", "alpha"], **options).sel(policy="naive", drop=True)
    described = describe(GRID, "gap_naive", ["regime", "alpha"], **options)
    for ours, theirs in (("gap_mean", "value_mean"), ("worst_p1", "max_p1"), ("n_cells",) * 2):
        xr.testing.assert_equal(gaps[ours], described[theirs])


def test_one_language_sorts_and_draws(stored):
    text, cube = "revenue_opt - 0.2 * min(capacity, 0.5)", open_cube(stored).load()
    expected = with_xarray(cube, text)
    best = query(stored, top=1, sort=text, by="alpha")
    np.testing.assert_array_equal(best[text], expected.max(["p1", "p2", "capacity"]))
    (line,) = plot(cube.sel(p1=0.7, p2=0.4, alpha=0.5), text, x="capacity").axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), expected.sel(p1=0.7, p2=0.4, alpha=0.5))


def test_plot_draws_a_histogram_for_each_group_or_else_the_means():
    found = describe(GRID, "revenue_opt", "alpha", bins=[0, 0.1, 0.2, 0.4])
    panel = plot(found).axes[0]
    for line, counts in zip(panel.lines, found.histogram.values, strict=True):
        assert line.get_xdata().tolist() == [0, 0, 0.1, 0.1, 0.2, 0.2, 0.4, 0.4]
        assert line.get_ydata()[1:-1:2].tolist() == counts.tolist()
    assert "revenue" in panel.get_xlabel()
    (line,) = plot(means := describe(GRID, "revenue_opt", "alpha")).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), means.value_mean)


def test_the_command(stored, cli, tmp_path):
    flags = "--by=alpha", "--where=p2 > 0.2", "--weights=capacity", "--quantiles=0.5"
    rows = json.loads(cli("describe", stored, "revenue_opt / p1", *flags, "--format=json").out)
    options = {"where": "p2 > 0.2", "weights": "capacity", "quantiles": [0.5]}
    found = describe(stored, "revenue_opt / p1", "alpha", **options)
    assert [row["value_mean"] for row in rows] == found.value_mean.values.tolist()
    assert [row["quantile_0.5"] for row in rows] == found.value_quantile[:, 0].values.tolist()
    axes = "--p1=0.5", "--p2=0.1,0.3", "--alpha=0.5"
    rows = json.loads(cli("describe", *axes, "p2", "--bins=0:1:0.2", "--format=json").out)
    assert [row["histogram"] for row in rows] == [1, 1, 0, 0, 0]
    cli("describe", stored, "gap_naive", "--bins=5", "--by=regime", "-o", tmp_path / "h.png")
    assert (tmp_path / "h.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("scale", ["1e-200", "1e160"])
def test_the_scale_of_the_weights_changes_no_quantile(scale):
    ask = partial(describe, Grid("0.2:1:0.1", "0:0.9:0.1", 0.5), "p1", quantiles=[0.1, 0.5, 0.9])
    found, expected = (ask(weights=text).value_quantile for text in (f"p1 * {scale}", "p1"))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
