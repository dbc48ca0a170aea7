import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from gridclear import CubeError, Demand, Grid, __version__, open_cube, sweep, worst_case
from tests.helpers import DATA

FIXTURE_GRID = Grid(
    p1="0.3:0.7:0.2",
    p2="0.1:0.7:0.2",
    alpha=[0.2, 0.8],
    capacity=[0.59, np.inf],
    theta=[0, 0.5, 1],
    demand=Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0]),
)
SECOND_GRID = Grid(
    p1=[0.5, 0.7],
    p2=[0.3, 0.6],
    alpha=0.2,
    capacity=[0.59, np.inf],
    theta=[0, 0.5],
    risk_aversion=[0, 0.5],
    patience=0.9,
    salvage=[0, 0.1],
    demand={"bumpy": FIXTURE_GRID.demand, "café, 2": "exponential"},
)
SECOND_VARIABLES = ["revenue_opt", "regime", "psi", "units_sold"]
PLAIN_READER = """
import sys, xarray
sys.modules["gridclear"] = None
cube = xarray.open_zarr(sys.argv[1])
cell = cube.sel(p1=0.3, p2=0.1, alpha=0.8, capacity=0.8)
print(cell.regime.dtype, round(float(cell.theta_opt), 6))
"""


def test_format_1_still_opens(cli):
    cube = open_cube(DATA / "format1.zarr")
    expected = sweep(FIXTURE_GRID, variables="all").drop_vars("units_sold")
    xr.testing.assert_allclose(cube, expected, rtol=1e-11, atol=1e-11)
    assert "sound" in cli("verify", DATA / "format1.zarr").err


@pytest.mark.slow
def test_xarray_reads_a_cube_without_gridclear(paper_path, paper_cube, shards):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", PLAIN_READER, paper_path]
    assert subprocess.check_output(command, text=True).split() == ["int8", "0.292893"]
    plain = xr.open_zarr(paper_path)
    assert plain.equals(paper_cube)
    assert plain.regime.flag_meanings == "invalid sold_out no_clearance rationed full_clearance"
    assert all("long_name" in array.attrs for array in plain.variables.values())
    assert plain.gridclear_format == (3 if shards else 1)
    assert (plain.complete, plain.gridclear_version) == (1, __version__)
    assert plain.demand == "linear:a=1,b=1"
    assert {"created", "grid", "demand_curve"} <= plain.attrs.keys()


def test_zarr_reads_the_record_of_finished_blocks(paper_path, paper_paths):
    done = zarr.open_array(paper_path / "_gridclear" / "done", mode="r")[:]
    assert 0 < done.sum() == len(list((paper_paths(False) / "regime").glob("c.*"))) < done.size


def test_zarr_checks_the_checksums(cube_copy):
    chunk = next((cube_copy / "gap_naive").glob("c.*"))
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(cube_copy).gap_naive.load()


def test_a_newer_format_is_refused(cube_copy, paper_grid, cli):
    root = json.loads((cube_copy / "zarr.json").read_text())
    root["attributes"]["gridclear_format"] = 5
    (cube_copy / "zarr.json").write_text(json.dumps(root))
    for attempt in (lambda: open_cube(cube_copy), lambda: sweep(paper_grid, cube_copy)):
        with pytest.raises(CubeError, match=r"format 5.*Upgrade"):
            attempt()
    assert "Upgrade" in cli("verify", cube_copy, "--repair", status=1).err


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_stored_equals_lazy_with_a_theta_axis(tmp_path, small_chunks, workers, shards):
    grid = Grid("0.1:1:0.1", "0:1:0.125", "0:1:0.25", "0:1:0.2,inf", "0:1:0.1", "exponential")
    stored = sweep(grid, tmp_path / "c.zarr", variables="all", workers=workers)
    assert stored.equals(sweep(grid, variables="all"))
    assert stored.equals(xr.open_zarr(tmp_path / "c.zarr"))
    assert list(stored.pi.dims) == list(grid.axes)


def test_format_2_still_opens(cli):
    cube = open_cube(DATA / "format2.zarr")
    xr.testing.assert_allclose(cube, sweep(SECOND_GRID, variables=SECOND_VARIABLES), 1e-11, 1e-11)
    assert "sound" in cli("verify", DATA / "format2.zarr").err


@pytest.mark.slow
def test_a_netcdf_export_of_format_1_still_opens():
    assert open_cube(DATA / "format1.nc").equals(open_cube(DATA / "format1.zarr"))
    assert worst_case(DATA / "format1.nc").gap == worst_case(FIXTURE_GRID).gap


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sweep", "repair"])
def test_an_unfinished_format_1_cube_of_all_variables_is_finished(tmp_path, cli, command):
    path = shutil.copytree(DATA / "format1.zarr", tmp_path / "c.zarr")
    shutil.copy(path / "_gridclear/spare.json", path / "zarr.json")
    for lost in (*path.glob("pi/c.*"), path / "_gridclear/done/c.0"):
        lost.unlink()
    if command == "sweep":
        sweep(FIXTURE_GRID, path, variables="all")
    else:
        cli("verify", path, "--repair")
    xr.testing.assert_allclose(open_cube(path), open_cube(DATA / "format1.zarr"), 1e-11, 1e-11)
    assert xr.open_zarr(path).gridclear_format == 1


@pytest.mark.parametrize("name", ["format1-84564bd", "format2-5f60383", "format3"])
@pytest.mark.slow
def test_a_released_cube_opens_verifies_repairs_and_resumes(cli, name):
    shutil.unpack_archive(DATA / f"{name}.zip", path := Path("c.zarr"))
    salvage = None if name.startswith("format1") else 0.05
    grid = Grid("0.3:0.9:0.2", "0.1:0.7:0.2", [0.2, 0.5, 0.8], "0.2:0.8:0.2", salvage=salvage)
    names = ["revenue_opt", "gap_naive", "regime"]

    def check():
        xr.testing.assert_allclose(open_cube(path), sweep(grid, variables=names), 1e-11, 1e-11)
        assert "sound" in cli("verify", path).err
        assert xr.open_zarr(path).gridclear_format == int(name[6])

    check()
    max(path.glob("gap_naive/c.*")).write_bytes(b"damaged")
    cli("verify", path, "--repair")
    check()
    shutil.copy(path / "_gridclear/spare.json", path / "zarr.json")
    done = zarr.open_array(path / "_gridclear/done", mode="r+")
    done[-1] = 0
    max(path.glob("regime/c.*")).unlink()
    sweep(grid, path, variables=names)
    check()


def test_the_metadata_is_what_zarr_would_write(tmp_path, shards):
    sweep(Grid(0.5, 0.2, 0.5, demand={"a": "linear"}), tmp_path / "c.zarr")
    for path in (tmp_path / "c.zarr").glob("[!_]*/zarr.json"):
        copy = zarr.from_array(memory := {}, data=zarr.open_array(path.parent), write_data=False)
        ours, theirs = json.loads(path.read_text()), json.loads(memory["zarr.json"].to_bytes())
        assert copy.metadata.dimension_names == tuple(ours["dimension_names"])
        for key in ("codecs", "chunk_grid", "data_type", "shape"):
            assert ours[key] == theirs[key]
