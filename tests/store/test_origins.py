"""Files that gridclear wrote for another place or another sweep, and users' own edits."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import CRC32C, Blosc

from gridclear import CubeError, Grid, gap_stats, open_cube, query, sweep
from gridclear.store import codec, layout
from tests.helpers import DATA, chunks_of, contents

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata|Object at|Failed to open")

AXES = {"p1": "0.2:0.9:0.1", "p2": "0.1:0.8:0.1", "alpha": [0.2, 0.6], "capacity": [0.3, 0.6]}
NAMES = ["gap_two_extreme", "gap_naive", "regime"]
GRID = Grid(**AXES)
LIKE_GRIDS = [Grid(**AXES, demand="exponential"), Grid(**AXES | {"alpha": [0.3, 0.7]})]


@pytest.fixture
def cubes(tmp_path, shards, monkeypatch):
    """The paths of a small cube with many files, and of two whose files have the same shapes."""
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 16)
    monkeypatch.setattr(layout, "_SHARD_CHUNKS", (2, 2))
    paths = [tmp_path / f"{i}.zarr" for i in range(3)]
    for grid, path in zip([GRID, *LIKE_GRIDS], paths, strict=True):
        sweep(grid, path, variables=NAMES)
    return paths


def amend(path):
    """Add a variable as a user would, after which the cube is read through xarray."""
    (open_cube(path).gap_naive / 2).rename("margin").load().to_zarr(path, mode="a")


def answers(path):
    yield lambda: open_cube(path)[NAMES].load().drop_attrs()
    yield lambda: gap_stats(path, "alpha").drop_attrs()
    yield lambda: query(path, "gap_naive > 5").to_xarray()[["p1", "alpha", *NAMES]].drop_attrs()


def misplace_a_file(random, path, others):
    """Swap two of a cube's files, or write over one with any file of this cube or a like one."""
    keys = [key for key in sorted(contents(path)) if not key.startswith("margin")]
    # Files are drawn by folder, so that the few that describe the cube have their turn.
    folder = random.choice(sorted({key.rpartition("/")[0] for key in keys}))
    near = [key for key in keys if key.rpartition("/")[0] == folder]
    target, source = random.choice(near), random.choice(near if random.random() < 0.7 else keys)
    old, kind = (path / target).read_bytes(), random.choice(["swap", "duplicate", "replace"])
    if kind == "replace":
        source = target if random.random() < 0.7 else source
        (path / target).write_bytes((random.choice(others) / source).read_bytes())
    else:
        (path / target).write_bytes((path / source).read_bytes())
    if kind == "swap":
        (path / source).write_bytes(old)
    return f"{kind} {source} -> {target}"


@pytest.mark.slow
@pytest.mark.parametrize("is_amended", [False, True], ids=["plain", "amended"])
def test_after_any_misplaced_file_a_read_is_right_or_refused(cubes, cli, is_amended):
    original, *others = cubes
    if is_amended:
        amend(original)
        cli("verify", original, "--repair")
    expected, n_refused = [answer() for answer in answers(original)], 0
    for seed in range(40):
        path = shutil.copytree(original, Path(f"seed{seed}.zarr"))
        change = misplace_a_file(np.random.default_rng(seed), path, others)
        for answer, right in zip(answers(path), expected, strict=True):
            try:
                assert answer().identical(right), change
            except CubeError:
                n_refused += 1
        cli("verify", path, "--repair")
        assert "every chunk is sound" in cli("verify", path).err, change
        assert next(answers(path))().identical(expected[0]), change
    assert n_refused > 20


@pytest.mark.parametrize("name", ["gap_naive", "regime"])
def test_a_file_from_another_place_is_damage(cubes, cli, name):
    path, before = cubes[0], chunks_of(cubes[0])
    first, *_, last = sorted((path / name).glob("c.*"))
    shutil.copy(first, last)
    for read in (lambda: open_cube(path).load(), lambda: query(xr.open_zarr(path), top=1)):
        with pytest.raises(CubeError, match="--repair"):
            read()
    assert last.name in cli("info", path).out
    assert "another place" in cli("verify", path, status=1).out
    assert "Another program" not in cli("verify", path, "--repair").err
    assert chunks_of(path) == before
    assert "gridclear_amended" not in xr.open_zarr(path).attrs


def test_a_file_copied_to_where_no_cell_is_valid_is_deleted(cubes, cli):
    path, before = cubes[0], chunks_of(cubes[0])
    last_place = np.subtract((array := zarr.open_array(path / "regime")).shape, 1)
    i2 = last_place[1] // (array.shards or array.chunks)[1]
    stray = path / f"regime/c.0.{i2}.0.0"
    assert not stray.exists()
    shutil.copy(max((path / "regime").glob("c.*")), stray)
    with pytest.raises(CubeError, match="another place"):
        query(xr.open_zarr(path), top=1)
    cli("verify", path, "--repair")
    assert chunks_of(path) == before


def test_info_and_verify_say_that_a_cube_holds_edits(cubes, cli):
    path = cubes[0]
    assert "model's" not in cli("info", path).out
    zarr.open_array(path / "gap_naive", mode="r+")[5, 1, 0, 0] = 99
    for status in (1, 0):
        assert "gap_naive" in json.loads(cli("info", path, "--format=json").out)[0]["edits"]
        said = cli("verify", path, status=status).err
        assert "not the model's, in gap_naive" in said
        assert "every chunk is sound" not in said
        cli("verify", path, "--repair")
    assert open_cube(path).gap_naive[5, 1, 0, 0] == 99


def test_another_cubes_root_is_replaced_even_if_the_labels_have_no_stamps(cubes, cli):
    path, expected = cubes[0], open_cube(cubes[0]).load()
    amend(path)
    shutil.copy(cubes[1] / "zarr.json", path)
    assert cli("verify", path, "--format=csv", status=1).out.count("\n") == 2
    cli("verify", path, "--repair")
    assert open_cube(path)[NAMES].equals(expected[NAMES])
    assert open_cube(path).margin.equals(expected.gap_naive / 2)


@pytest.mark.parametrize("key", ["fingerprint", "extremes.0"])
def test_an_edit_is_named_and_kept_beside_another_cubes_records(cubes, cli, key):
    path = cubes[0]
    zarr.open_array(path / "gap_naive", mode="r+")[5, 1, 0, 0] = 99
    shutil.copy(cubes[1] / "_gridclear" / key, path / "_gridclear")
    assert "not the model's, in gap_naive" in cli("verify", path, "--repair").err
    assert open_cube(path).gap_naive[5, 1, 0, 0] == 99


def test_one_edited_cell_is_found_without_the_record_of_ranges(tmp_path, cli, shards):
    sweep(Grid("0.3:0.9:n=40", "0:0.2:n=40", "0:1:n=9", "0.1:1:n=9"), path := tmp_path / "c.zarr")
    zarr.open_array(path / "gap_naive", mode="r+")[5, 6, 7, 8] = 99
    (path / "_gridclear/extremes.0").unlink()
    shutil.copy(min((path / "theta_opt").glob("c.*")), min((path / "revenue_opt").glob("c.*")))
    (info,) = json.loads(cli("info", path, "--format=json").out)
    assert "gap_naive" in info["edits"]
    assert "revenue_opt" in info["damage"]
    assert "not the model's, in gap_naive" in cli("verify", path, status=1).err


def test_an_added_variable_is_no_edit_of_the_models_values(cubes, cli):
    amend(cubes[0])
    assert "model's" not in cli("info", cubes[0]).out + cli("verify", cubes[0], "--repair").err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gap_naive", "regime"])
def test_a_misplaced_shard_of_a_released_cube_is_damage(cli, name):
    shutil.unpack_archive(DATA / "format3.zip", path := Path("c.zarr"))
    expected = open_cube(path).load()
    shutil.copy(min((path / "revenue_opt").glob("c.*")), min((path / name).glob("c.*")))
    with pytest.raises(CubeError, match="--repair"):
        open_cube(path).load()
    cli("verify", path, "--repair")
    xr.testing.assert_allclose(open_cube(path), expected, 1e-11, 1e-11)


@pytest.mark.parametrize("n_values", [1, 15, 16, 17, 5000])
@pytest.mark.parametrize("kind", ["random", "constant"])
def test_zarrs_codecs_ignore_a_stamp(n_values, kind):
    values = np.random.default_rng(0).random(n_values) if kind == "random" else np.ones(n_values)
    stamp = codec.make_stamp("sweep", "psi/c.0")
    for encoded in (codec.encode(values, stamp), bytes(codec.encode_floats(values, stamp)[0])):
        assert Blosc().decode(bytes(CRC32C(location="end").decode(encoded))) == values.tobytes()
        assert codec.stamp_of(encoded) == stamp


def test_a_private_folder_from_another_sweep_is_replaced_and_not_believed(cubes, cli):
    path, other, _ = cubes
    expected = open_cube(path).load()
    shutil.copytree(other / "_gridclear", path / "_gridclear", dirs_exist_ok=True)
    cli("verify", path, "--repair")
    cli("verify", path)
    xr.testing.assert_identical(open_cube(path).load(), expected)
