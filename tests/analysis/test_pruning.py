"""Queries give what pandas gives, whichever chunks the chunk statistics let them skip."""

import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from gridclear import Grid, InputError, limits, open_cube, query, select, sweep
from gridclear.kernels.results import REGIMES
from gridclear.store import chunk_stats, codec
from tests.helpers import shards_flag

GRID = Grid(
    "0.1:0.9:0.1",
    "0.05:0.85:0.1",
    "0:1:0.25",
    "0.1:1:0.15,inf",
    demand=["linear", "exponential"],
    salvage=[0, 0.2],
)
TERMS = ["gap_naive", "gap_two_extreme", "theta_opt", "revenue_opt", "theta_max", "p1", "capacity"]


@pytest.fixture
def paper_path(paper_paths, shards):
    return paper_paths(shards)


def rows_by_xarray(cube):
    frame = cube.to_dataframe(list(cube.regime.dims)).reset_index().query("p2 < p1")
    return frame.assign(regime=np.array(REGIMES)[frame.regime])


def assert_same(actual, expected):
    assert actual.values.tolist() == expected[list(actual)].values.tolist()


def random_condition(random, frame, depth=2):
    if depth and random.random() < 0.6:
        left, right = (random_condition(random, frame, depth - 1) for _ in "ab")
        return f"{random.choice(['', 'not '])}({left} {random.choice(['and', 'or'])} {right})"
    if random.random() < 0.25:
        name = random.choice(["regime", "demand"])
        return f"{name} {random.choice(['==', '!='])} '{random.choice(frame[name])}'"
    term = random.choice(TERMS)
    if random.random() < 0.4:
        term = f"{random.choice(TERMS[:5])} {random.choice(list('+-*/'))} {term}"
    values = frame.eval(term, engine="python").to_numpy()
    values = np.unique(values[np.isfinite(values)])
    value = float(
        random.choice([values[0], values[-1], *random.choice(values, 2)])
    )  # This makes ties.
    return f"{term} {random.choice(['<', '<=', '>', '>=', '==', '!='])} {value!r}"


@pytest.fixture
def cubes(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(chunk_stats, "_PAGE", 8)
    sweep(GRID, tmp_path / "kept.zarr")
    shutil.copytree(tmp_path / "kept.zarr", tmp_path / "bare.zarr")
    for page in (tmp_path / "bare.zarr" / "_gridclear").glob("extremes.*"):
        page.unlink()
    return tmp_path / "kept.zarr", tmp_path / "bare.zarr"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_pruned_and_full_scans_agree_with_pandas(cubes, seed):
    random, whole = np.random.default_rng(seed), open_cube(cubes[0]).load()
    part = [{}, {"alpha": [0, 0.5, 0.75], "p1": slice(0.3, 0.8)}][seed % 2]
    frame = rows_by_xarray(whole.sel(part))
    sources = [select(open_cube(path), **part) for path in cubes]
    sources += [whole.sel(part), sweep(GRID).sel(part)]
    for _ in range(8):
        where, key = random_condition(random, frame), random.choice(TERMS)
        top, ascending = int(random.choice([1, 3, 40])), bool(random.integers(2))
        by = random.permutation(["alpha", "demand", "p2", "regime"])[: random.integers(3)].tolist()
        matches = frame.query(where, engine="python")
        best = matches.sort_values(key, ascending=ascending, kind="stable")
        best = best.groupby(by).head(top) if by else best[:top]
        order = {"regime": REGIMES.index, "demand": list(GRID.demand).index}
        best = best.sort_values(by, kind="stable", key=lambda c: c.map(order.get(c.name, float)))
        for source in sources:
            assert_same(query(source, where), matches)
            assert_same(query(source, where, top=top, sort=key, ascending=ascending, by=by), best)
            counts = query(source, where, by=by, count=True)
            assert counts["count"].sum() == len(matches)
            if by:
                found = counts.set_index(by)["count"]
                assert found[found > 0].to_dict() == matches.groupby(by).size().to_dict()


def test_few_chunks_are_read(paper_path, paper_paths, paper_cube, chunk_reads):
    n_chunks = len(list((paper_paths(False) / "gap_naive").glob("c.*")))
    best = query(paper_path, top=1, sort="gap_naive", variables="gap_naive")
    assert best.gap_naive.item() == paper_cube.gap_naive.max()
    assert len(chunk_reads) <= 3 < n_chunks / 4
    chunk_reads.clear()
    assert query(open_cube(paper_path).sel(alpha=0.5), "gap_naive - gap_two_extreme > 100").empty
    assert not chunk_reads


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["flipped", "cut", "missing", "another sweep's"])
def test_bad_chunk_statistics_only_cost_time(
    cli, cube_copy, paper_path, paper_grid, small_chunks, damage
):
    page = cube_copy / "_gridclear" / "extremes.0"
    data = page.read_bytes()
    if damage == "missing":
        page.unlink()
    elif damage == "another sweep's":
        sweep(Grid(**paper_grid.axes, demand="exponential"), "other.zarr")
        shutil.copy("other.zarr/_gridclear/extremes.0", page)
    else:
        page.write_bytes(
            data[:30] if damage == "cut" else data[:90] + bytes([~data[90] & 255]) + data[91:]
        )
    asked = {"where": "gap_naive > 70", "top": 9, "sort": "revenue_opt"}
    pd.testing.assert_frame_equal(query(cube_copy, **asked), query(paper_path, **asked))
    is_damaged = damage in ("flipped", "cut")
    assert ("extremes.0" in str(cli("verify", cube_copy, status=int(is_damaged)))) == is_damaged
    cli("verify", cube_copy, "--repair")
    cli("verify", cube_copy)
    assert codec.find_damage(page.read_bytes()) is None


@pytest.mark.slow
def test_verify_finds_false_chunk_statistics(cli, paper_grid, monkeypatch, shards):
    with monkeypatch.context() as patch:
        encode = codec.encode_floats
        patch.setattr(codec, "encode_floats", lambda *chunk: (encode(*chunk)[0], 0, 0))
        sweep(paper_grid, "c.zarr")
    assert "does not match the chunks" in str(cli("verify", "c.zarr", status=1))
    cli("verify", "c.zarr", "--repair")
    assert len(query("c.zarr", "gap_naive > 70")) == len(query(paper_grid, "gap_naive > 70")) > 0


def test_a_value_written_by_xarray_is_found(cube_copy):
    cell = xr.open_zarr(cube_copy)[["gap_naive"]].sel(
        p1=[0.9], p2=[0.85], alpha=[0.2], capacity=[0.1]
    )
    (cell.load() + 500).to_zarr(cube_copy, region="auto")
    assert query(cube_copy, top=1, sort="gap_naive").gap_naive.item() == 500
    assert len(query(cube_copy, "gap_naive > 100")) == 1


@pytest.mark.slow
def test_chunk_statistics_survive_a_kill(tmp_path, held_sweep, chunk_reads, shards):
    path, axes = tmp_path / "c.zarr", ["0.01:0.99:n=64"] * 2 + ["0:1:n=64", "0:1:n=32"]
    flags = [f"--{dim}={text}" for dim, text in zip(["p1", "p2", "alpha", "c"], axes, strict=True)]
    process = held_sweep("sweep", *flags, shards_flag(shards), output=path)
    process.kill()
    process.wait()
    sweep(Grid(*axes), path)
    chunk_reads.clear()
    assert query(path, "gap_naive > 100").empty
    assert not chunk_reads


def test_shares_of_regimes(paper_grid, paper_cube):
    shares = query(paper_grid, by=["alpha", "regime"], count=True).set_index(["alpha", "regime"])
    expected = rows_by_xarray(paper_cube).groupby("alpha").regime.value_counts(normalize=True)
    assert shares.share.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ("where", "count"),
    [
        ("p1 − p2 == 0.1", 17),
        ("p2 ÷ p1 >= 0.5", 90),
        ("-p1 × 3 == -0.3", 1),
        ("p1 - 0.1 - 0.2 == 0", 5),
    ],
)
def test_arithmetic_on_axes_is_decimal(paper_cube, where, count):
    assert len(query(paper_cube.sel(alpha=0.5, capacity=0.5), where)) == count


def test_too_many_rows_for_a_frame(paper_path, monkeypatch):
    monkeypatch.setattr(limits, "FRAME_ROWS", 100)
    for where in (None, "gap_naive > 1"):
        with pytest.raises(InputError, match="export"):
            query(paper_path, where)
    with pytest.raises(InputError, match="export"):
        query(Grid(*["0.001:1:0.001"] * 4))


def test_masked_cells_are_left_out(paper_cube):
    masked = paper_cube.where(paper_cube.gap_naive > 10)
    for cube in (masked, masked.gap_naive):
        assert query(cube, count=True)["count"].item() == len(query(cube)) == masked.regime.count()
    assert query(masked, count=True, by="regime").share.sum() == pytest.approx(1)


def test_unfinished_cells_are_left_out(cube_copy):
    root, done = (zarr.open(cube_copy / key, mode="r+") for key in ("", "_gridclear/done"))
    root.attrs["complete"], done[10:] = 0, 0
    counted = query(cube_copy, count=True, allow_incomplete=True)
    assert (
        0
        < counted["count"].item()
        == open_cube(cube_copy, allow_incomplete=True).gap_naive.count()
        < 5130
    )
    assert "incomplete" in counted.attrs


def test_matches_do_not_depend_on_the_columns_shown(paper_cube):
    filled = paper_cube.assign(gap_naive=paper_cube.gap_naive.fillna(99))
    for shown in ("gap_naive", "regime"):
        assert len(query(filled, "gap_naive == 99", variables=shown)) == 5130


@pytest.mark.slow
def test_a_users_own_names_come_first(paper_cube):
    is_high = paper_cube.gap_naive > 10
    own = paper_cube.assign(c=paper_cube.gap_naive, t=xr.where(is_high, "rationed", "x"))
    for where in ("c > 10", "t == 'rationed'"):
        assert len(query(own, where)) == is_high.sum()


@pytest.mark.slow
def test_the_first_rows_are_first_however_many_match(cli, paper_paths, monkeypatch):
    paper_path = paper_paths(False)
    monkeypatch.setattr("gridclear.analysis.queries._SORTED_ROWS", 1)
    shown = cli("query", paper_path, "--where=p1 > 0.6 or p1 == 0.6 and p2 > 0.5", "--top=1").out
    assert shown.splitlines()[1].split()[:2] == ["0.6", "0.55"]
    assert query(Grid(*["0.001:1:0.001"] * 4), top=2).capacity.tolist() == [0.001, 0.002]


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, 0.5, 99])
def test_one_edited_cell_is_seen_whatever_its_date(cli, value, shards):
    grid = Grid("0.5:0.9:n=20", "0.1:0.4:n=20", "0:1:n=20", "0:1:n=20")
    before = sweep(grid, "c.zarr").load()
    zarr.open_array("c.zarr/gap_two_extreme", mode="r+")[10, 2, 1, 3] = value
    os.utime("c.zarr/gap_two_extreme/c.0.0.0.0", (0, 0))
    where = "not gap_two_extreme >= 0 or gap_two_extreme == 0.5 or gap_two_extreme > 90"
    assert (len(query(before, where)), len(query("c.zarr", where))) == (0, 1)
    cli("verify", "c.zarr", status=1)
    cli("verify", "c.zarr", "--repair")
    with warnings.catch_warnings(action="ignore"):
        assert len(query("c.zarr", where)) == 1


@pytest.mark.parametrize("seed", range(4))
def test_the_extremes_of_a_chunk(seed):
    random = np.random.default_rng(seed)
    for size in (1, 1, 2, 5, 300):
        values = random.choice([np.nan, -np.nan, np.inf, -np.inf, 0, *random.normal(size=5)], size)
        expected = np.fmin.reduce(values), np.fmax.reduce(values)
        np.testing.assert_array_equal(chunk_stats.stats_of_chunk("pi", values, b"")[:2], expected)
