import json
import shutil

import pytest
import xarray as xr

from gridclear import CubeError, Grid, export, gap_stats, open_cube, plot, sweep
from tests.helpers import chunks_of, contents

CHUNK = "gap_naive/c.2.0.0.0"


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


HARMS = {
    "flipped": flip_a_bit,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}
each_harm = pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)


@pytest.mark.slow
@each_harm
def test_a_damaged_chunk_is_an_error_where_it_is_read(cube_copy, paper_cube, tmp_path, harm):
    harm(cube_copy / CHUNK)
    cube = open_cube(cube_copy)
    assert cube.theta_opt.equals(paper_cube.theta_opt)
    assert cube.gap_naive[0].equals(paper_cube.gap_naive[0])
    for read in (
        cube.gap_naive.load,
        lambda: gap_stats(cube),
        lambda: gap_stats(cube.isel(p1=slice(1, None))),
        lambda: plot(cube, "gap_naive"),
        lambda: export(cube, tmp_path / "out.nc"),
    ):
        with pytest.raises(CubeError, match=f"{CHUNK}.*--repair"):
            read()


@pytest.mark.slow
@each_harm
def test_repair_recomputes_just_the_damaged_chunk(cube_copy, paper_path, cli, harm):
    harm(cube_copy / CHUNK)
    stamps = {path: path.stat().st_mtime_ns for path in cube_copy.glob("*/c.*.*")}
    assert CHUNK in cli("verify", cube_copy, status=1).out
    cli("verify", cube_copy, "--repair")
    assert chunks_of(cube_copy) == chunks_of(paper_path)
    assert {path for path, was in stamps.items() if path.stat().st_mtime_ns != was} <= {
        cube_copy / CHUNK
    }
    assert cli("verify", cube_copy).out == ""


@pytest.mark.slow
@each_harm
@pytest.mark.parametrize(
    "key",
    [
        "zarr.json",
        "p1/c.0",
        "regime/zarr.json",
        "_gridclear/done/c.0",
        "_gridclear/fingerprint",
        "_gridclear/spare.json",
        "_gridclear/spare.alpha",
    ],
)
def test_every_other_file_is_repaired_too(cube_copy, paper_path, cli, key, harm):
    harm(cube_copy / key)
    assert key in cli("verify", cube_copy, status=1).out
    cli("verify", cube_copy, "--repair")
    repaired, original = contents(cube_copy), contents(paper_path)
    assert {name for name in original if repaired[name] != original[name]} <= {"_gridclear/writer"}


def test_an_altered_curve_is_noticed(cube_copy):
    root = json.loads((cube_copy / "zarr.json").read_text())
    root["attributes"]["demand_curve"] = root["attributes"]["demand_curve"].replace("1.0", "3.0")
    (cube_copy / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(CubeError, match="fingerprint"):
        open_cube(cube_copy)


def test_an_open_cube_notices_that_it_was_replaced(tmp_path):
    first = sweep(Grid(0.5, 0.2, 0.5), tmp_path / "c.zarr")
    sweep(Grid(0.6, 0.2, 0.5), tmp_path / "c.zarr", overwrite=True)
    with pytest.raises(CubeError, match="replaced"):
        first.load()


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["_gridclear", "_gridclear/done", "regime"])
def test_a_lost_folder_is_repaired(cube_copy, paper_path, cli, folder):
    shutil.rmtree(cube_copy / folder)
    cli("verify", cube_copy, "--repair")
    assert chunks_of(cube_copy) == chunks_of(paper_path)


def test_a_missing_chunk_is_noticed_behind_plain_xarray(cube_copy):
    (cube_copy / CHUNK).unlink()
    with pytest.raises(CubeError, match=f"{CHUNK} is missing"):
        gap_stats(xr.open_zarr(cube_copy).sel(alpha=0.5))
