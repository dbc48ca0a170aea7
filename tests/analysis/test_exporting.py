"""Exports to NetCDF, CSV and Parquet."""

import json

import netCDF4
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr

from gridclear import CubeError, Grid, InputError, export, gap_stats, open_cube, select, sweep
from gridclear.store import netcdf
from tests.analysis.test_queries import assert_same_rows, frame_of
from tests.helpers import contents


@pytest.mark.slow
def test_netcdf_round_trip(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(netcdf, "_CHUNK_CELLS", 100)
    cube = sweep(Grid("0.1:1:0.1", "0:1:0.1", [0, 0.5], "0.5,inf", "0:1:0.5"), tmp_path / "c.zarr")
    export(cube, tmp_path / "c.nc")
    again = open_cube(tmp_path / "c.nc")
    xr.testing.assert_identical(again, cube)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "c.nc"), cube)
    assert again.regime.dtype == "int8"
    assert gap_stats(again).n_above.equals(gap_stats(cube).n_above)
    with netCDF4.Dataset(tmp_path / "c.nc") as file:
        assert file.data_model == "NETCDF4"
        assert file["gap_naive"].filters()["zlib"]


def test_a_slice_by_flags_or_in_python(cli, paper_path, paper_cube):
    cli("export", paper_path, "a.nc", "--sel", "alpha=0.5", "p1=0.3,0.9", "--variables", "regime")
    export(select(paper_cube, alpha=0.5, p1=[0.3, 0.9]), "b.nc", variables="regime")
    assert open_cube("a.nc").equals(paper_cube[["regime"]].sel(alpha=[0.5], p1=[0.3, 0.9]))
    assert open_cube("a.nc").identical(open_cube("b.nc"))
    assert "0.3, 0.9" in cli("info", "a.nc").out
    assert len(cli("query", "a.nc").out.splitlines()) == 1 + (5 + 17) * 10


def test_a_row_for_each_valid_cell(paper_path, paper_cube, tmp_path):
    export(paper_path, tmp_path / "c.csv")
    export(paper_path, tmp_path / "c.parquet")
    assert_same_rows(pd.read_csv(tmp_path / "c.csv", engine="pyarrow"), frame_of(paper_cube))
    assert_same_rows(pd.read_parquet(tmp_path / "c.parquet"), frame_of(paper_cube))
    recorded = pyarrow.parquet.read_schema(tmp_path / "c.parquet").metadata[b"gridclear"]
    assert json.loads(recorded)["demand"] == "linear:a=1,b=1"


@pytest.mark.parametrize("name", ["out.nc", "out.csv", "out.parquet"])
def test_a_failed_export_harms_nothing(cube_copy, tmp_path, name):
    (tmp_path / name).write_text("mine")
    max((cube_copy / "regime").glob("c.*")).unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        export(cube_copy, tmp_path / name)
    with pytest.raises(CubeError, match="missing"):
        export(cube_copy, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_a_damaged_or_foreign_netcdf_file(paper_path, tmp_path):
    path = tmp_path / "c.nc"
    export(paper_path, path)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(CubeError, match="damaged"):
        open_cube(path).load()
    xr.Dataset({"regime": 1}).to_netcdf(tmp_path / "other.nc", engine="netcdf4")
    with pytest.raises(InputError, match="not a gridclear cube"):
        open_cube(tmp_path / "other.nc")
