"""Cubes that xarray has copied or added to, and NetCDF files that change while they are open."""

import pickle
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

from gridclear import (
    CubeError,
    Grid,
    InputError,
    InputWarning,
    export,
    gap_stats,
    open_cube,
    sweep,
    worst_case,
)
from gridclear.store import edits
from tests.helpers import EXAMPLES, contents

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Consolidated metadata|Object at|Failed to open"),
]
PAPER = EXAMPLES / "paper.toml"

COPIES = {
    "plain": lambda cube, path: cube.to_zarr(path),
    "rechunked": lambda cube, path: cube.drop_encoding().chunk(p1=7, p2=-1).to_zarr(path),
    "unconsolidated": lambda cube, path: cube.to_zarr(path, consolidated=False),
    "version 2": lambda cube, path: cube.drop_encoding().to_zarr(path, zarr_format=2),
}
ADDITIONS = {
    "array": lambda cube, path: cube.margin.to_zarr(path, mode="a"),
    "dataset": lambda cube, path: cube.load().to_zarr(path, mode="a"),
    "unconsolidated": lambda cube, path: cube[["margin"]].to_zarr(
        path, mode="a", consolidated=False
    ),
}


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
def test_a_copy_opens_and_is_never_replaced(paper_path, paper_cube, tmp_path, cli, copy, shards):
    # xarray refuses to write a shard from several Dask chunks.
    copy(xr.open_zarr(paper_path, chunks=None if shards else {}), path := tmp_path / "theirs.zarr")
    before = contents(path)
    assert open_cube(path).equals(paper_cube)
    for source in (path, xr.open_zarr(path)):
        xr.testing.assert_allclose(gap_stats(source), gap_stats(paper_cube))
    assert "linear:a=1,b=1" in cli("info", path).out
    for flags in ([], ["--repair"]):
        assert "is a copy" in cli("verify", path, *flags, status=2).err
    assert "never replaced" in cli("sweep", PAPER, "-o", path, "--overwrite", status=2).err
    assert contents(path) == before


@pytest.mark.slow
def test_a_copy_that_lost_a_chunk_or_was_replaced(paper_cube, tmp_path):
    paper_cube.chunk(p1=5).to_zarr(path := tmp_path / "theirs.zarr")
    (path / "gap_naive/c/2/0/0/0").unlink()
    with pytest.warns(InputWarning, match="a chunk is lost"):
        gap_stats(path)
    opened = open_cube(path)
    (paper_cube * 2).to_zarr(path, mode="w")
    with pytest.raises(CubeError, match="replaced"):
        opened.theta_opt.load()


@pytest.mark.parametrize("add", ADDITIONS.values(), ids=ADDITIONS)
def test_an_added_variable_outlives_every_command(cube_copy, paper_cube, cli, add):
    expected = paper_cube.assign(margin=paper_cube.revenue_opt / 2)
    add(xr.open_zarr(cube_copy).assign(margin=lambda cube: cube.revenue_opt / 2), cube_copy)
    assert open_cube(cube_copy).equals(expected)
    assert open_cube(cube_copy).demand == "linear:a=1,b=1"

    max((cube_copy / "regime").glob("c.*")).unlink()
    with pytest.raises(CubeError, match="--repair"):
        open_cube(cube_copy)
    assert "added margin" in cli("verify", cube_copy, "--repair").err
    cli("verify", cube_copy)
    for flags in ([], ["--overwrite"]):
        error = cli("sweep", PAPER, "--alpha", 0.3, "-o", cube_copy, *flags, status=2).err
        assert "margin" in error
        assert "overwrite" not in error
    cli("sweep", PAPER, "-o", cube_copy, "--overwrite")
    (cube_copy / "zarr.json").write_text("{")
    cli("verify", cube_copy, "--repair")
    assert xr.open_zarr(cube_copy).equals(expected)
    assert open_cube(cube_copy).equals(expected)


@pytest.mark.parametrize("read", [open_cube, xr.open_zarr])
def test_an_axis_that_xarray_extended_is_the_users_own(cube_copy, cli, read):
    more = read(cube_copy).load().isel(alpha=[0]).assign_coords(alpha=[0.9])
    more.to_zarr(cube_copy, append_dim="alpha")
    before = contents(cube_copy)
    assert gap_stats(cube_copy, "alpha").alpha.values.tolist() == [0.2, 0.5, 0.8, 0.9]
    with pytest.raises(InputError, match="records linear"):
        worst_case(cube_copy)
    assert "rewritten" in cli("verify", cube_copy, "--repair", status=1).err
    assert "rewritten" in cli("sweep", PAPER, "-o", cube_copy, "--overwrite", status=1).err
    assert contents(cube_copy) == before


@pytest.mark.slow
def test_a_netcdf_file_is_released_and_its_replacement_noticed(paper_cube, tmp_path):
    export(paper_cube, path := tmp_path / "c.nc")
    with open_cube(path) as cube:
        cube.load()
    gap_stats(path)
    paper_cube.to_netcdf(path, engine="netcdf4")
    opened = open_cube(path)
    export(sweep(Grid.from_file(PAPER, demand="exponential")), path, overwrite=True)
    with pytest.raises(CubeError, match="replaced"):
        opened.load()


@pytest.mark.slow
def test_values_that_xarray_wrote_over_lose_the_curve_and_are_kept(cube_copy, cli):
    theirs = sweep(Grid.from_file(PAPER, demand="exponential"))[["gap_naive"]].load()
    theirs.to_zarr(cube_copy, mode="r+")
    for _ in range(2):
        assert "demand" not in gap_stats(cube_copy).attrs
        with pytest.raises(InputError, match="records linear"):
            worst_case(cube_copy)
        cli("verify", cube_copy, "--repair")
    assert open_cube(cube_copy).gap_naive.equals(theirs.gap_naive)


@pytest.mark.slow
def test_verify_finds_a_small_region_that_was_written_over(cube_copy, paper_cube, cli):
    region = {"p1": slice(9, 10)}
    (paper_cube[["revenue_opt"]].isel(region) * 2).drop_vars(["p2", "alpha", "capacity"]).to_zarr(
        cube_copy, region=region
    )
    assert "model's values" in cli("verify", cube_copy, status=1).out


def test_a_cube_that_xarray_relabelled(cube_copy, cli, monkeypatch):
    monkeypatch.setattr(edits, "_LABEL_SECONDS", 0)  # Labels are then checked on every read.
    opened, theirs = open_cube(cube_copy), xr.open_zarr(cube_copy).load()
    theirs = theirs.assign_coords(p1=theirs.p1 * 100, p2=theirs.p2 * 100)
    theirs.to_zarr(cube_copy, mode="a")
    with pytest.raises(CubeError, match="replaced"):
        opened.load()
    assert open_cube(cube_copy).equals(theirs)
    assert gap_stats(xr.open_zarr(cube_copy)).worst_p1[0] == pytest.approx(55)
    assert "rewritten" in cli("sweep", PAPER, "-o", cube_copy, "--overwrite", status=1).err


@pytest.mark.parametrize("cell", [(0, 17, 0, 0), (3, 8, 0, 0)])
def test_a_value_written_into_a_blank_block_is_found_and_kept(cube_copy, cli, cell):
    zarr.open_array(cube_copy / "gap_naive", mode="r+")[cell] = 99
    assert "model's values" in cli("verify", cube_copy, status=1).out
    first = cube_copy / "gap_naive/c.1.0.0.0"
    first.write_bytes(b"?" + first.read_bytes()[1:])
    assert "write again any edits" in cli("verify", cube_copy, "--repair").err
    cli("verify", cube_copy)
    assert open_cube(cube_copy).gap_naive[cell] == 99


@pytest.mark.parametrize("demand", ["linear", "exponential"])
def test_an_append_that_stopped_part_of_the_way_is_undone(cube_copy, paper_cube, cli, demand):
    more = sweep(Grid.from_file(PAPER, alpha=0.9, demand=demand)).load()
    more[["gap_naive"]].to_zarr(cube_copy, append_dim="alpha")
    for command in ("stats", "info"):
        assert "stopped part of the way" in cli(command, cube_copy, status=1).err
    assert "gap_naive/zarr.json" in cli("verify", cube_copy, status=1).out
    cli("verify", cube_copy, "--repair")
    assert "every chunk is sound" in cli("verify", cube_copy).err
    assert open_cube(cube_copy).equals(paper_cube)
    assert open_cube(cube_copy).demand == "linear:a=1,b=1"


def test_an_append_that_xarray_refuses_leaves_a_cube_to_repair(paper_paths, paper_cube, cli):
    path = shutil.copytree(paper_paths(True), "c.zarr")
    more = sweep(Grid.from_file(PAPER, alpha=0.9)).load().chunk(p1=1)
    with pytest.raises(ValueError, match="chunks"):
        more.to_zarr(path, append_dim="alpha")
    cli("verify", path, "--repair")
    assert open_cube(path).equals(paper_cube)


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_zipped_cube_is_read_but_never_written(cube_copy, paper_cube, cli, has_folder):
    where = (cube_copy.parent, cube_copy.name) if has_folder else (cube_copy,)
    path = shutil.make_archive("c.zarr", "zip", *where)
    assert pickle.loads(pickle.dumps(open_cube(path))).equals(paper_cube)
    assert cli("stats", path).out == cli("stats", cube_copy).out
    assert "complete" in cli("info", path).out
    assert "sound" in cli("verify", path).err
    assert "Unpack it" in cli("verify", path, "--repair", status=2).err
    for output in (path, "new.zarr.zip"):
        assert "Zarr folder" in cli("sweep", PAPER, "-o", output, "--overwrite", status=2).err
    assert not Path("new.zarr.zip").exists()


def test_a_zipped_copy_is_read(paper_cube, tmp_path):
    paper_cube.to_zarr(tmp_path / "theirs.zarr")
    path = shutil.make_archive(tmp_path / "theirs", "zip", tmp_path, "theirs.zarr")
    assert open_cube(path).equals(paper_cube)
