"""Cubes of a user's model: they open without its function, and are finished only with it."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import gridclear
from gridclear import Grid, InputError, gap_stats, open_cube, query, sweep, worst_case
from tests.helpers import DATA, contents, rows_of
from tests.models import waiting_cost

pytestmark = pytest.mark.slow

AXES = ("0.3:0.9:0.2", "0.1:0.7:0.2", [0.2, 0.5, 0.8], "0.2:0.8:0.2")
FLAGS = ["--p1=0.3:0.9:0.2", "--p2=0.1:0.7:0.2", "--alpha=0.2,0.5,0.8", "--capacity=0.2:0.8:0.2"]
GRID = Grid(*AXES, model=waiting_cost, parameters={"cost": [0, 0.02]})
SOURCE = """
from gridclear import Model
SCALE = 1.0
@Model
def mine(theta, p1, p2, alpha, demand, cost=0.0):
    early = SCALE * demand(p1) * (1 - (1 - alpha) * theta * (1 - cost))
    return early, demand(p2) - early
"""
SWEEP = ["sweep", *FLAGS, "--model=mine.py:mine", "--parameter=cost=0,0.5", "-o", "c.zarr"]


@pytest.fixture
def unfinished(cli, shards, monkeypatch):
    """The cube of the command SWEEP as it would be after a kill, and its values once finished."""
    monkeypatch.setattr("gridclear.store.layout._CHUNK_CELLS", 32)
    Path("mine.py").write_text(SOURCE)
    cli(*SWEEP)
    expected = open_cube("c.zarr").load()
    shutil.copy("c.zarr/_gridclear/spare.json", "c.zarr/zarr.json")
    Path("c.zarr/_gridclear/done/c.0").unlink()
    return expected


def test_a_cube_is_read_without_its_function(tmp_path, cli):
    with_function = sweep(GRID, path := tmp_path / "c.zarr")
    cube = open_cube(path)
    assert cube.equals(sweep(GRID))
    assert (cube.model, xr.open_zarr(path).gridclear_format) == ("waiting_cost", 4)
    assert "indifferent = p1 + gain" in cube.model_source
    gridclear.export(path, "c.nc")
    for cells in (path, "c.nc", cube.load()):
        xr.testing.assert_allclose(gap_stats(cells, "cost"), gap_stats(GRID, "cost"))
        assert query(cells, "cost > 0", top=3, sort="gap_naive").cost.tolist() == [0.02] * 3
        assert gridclear.plot(cells, "gap_naive", x="cost").axes
        with pytest.raises(InputError, match="needs the function of the model waiting_cost"):
            worst_case(cells)
    assert "No value was solved again" in cli("verify", path).err
    assert rows_of(cli("info", path, "--format=csv").out)[0]["model"] == "waiting_cost"
    cell = {"p1": 0.5, "p2": 0.3, "alpha": 0.5, "cost": 0.02, "capacity": 0.6}
    for cells in (with_function, *(open_cube(p, model=waiting_cost) for p in (path, "c.nc"))):
        assert gridclear.plot(cells.sel(cell), x="theta").axes


def test_a_resume_needs_the_same_values_but_not_the_same_text(unfinished, cli):
    before = contents("c.zarr")
    for old, new in (("SCALE = 1.0", "SCALE = 0.999999"), ("(1 - cost)", "(1 - cost**2)")):
        Path("mine.py").write_text(SOURCE.replace(old, new))
        assert "now gives other values" in cli(*SWEEP, status=2).err
        repair = cli("verify", "c.zarr", "--repair", "--model=mine.py:mine", status=2)
        assert "now gives other values" in repair.err
    assert "its model is mine" in cli("sweep", *FLAGS, "-o", "c.zarr", status=2).err
    assert "--model FILE.py:mine" in cli("verify", "c.zarr", "--repair", status=2).err
    assert contents("c.zarr").items() - before.items() <= {
        item for item in contents("c.zarr").items() if item[0].endswith("writer")
    }
    Path("mine.py").write_text(SOURCE.replace("    return", "    # A remark.\n    return"))
    cli(*SWEEP)
    assert open_cube("c.zarr").equals(unfinished)


def test_a_repair_with_the_function(unfinished, cli):
    cli("verify", "c.zarr", "--repair", "--model=mine.py:mine")
    min(Path("c.zarr/gap_naive").glob("c.*")).unlink()
    cli("verify", "c.zarr", "--repair", "--model=mine.py:mine")
    assert open_cube("c.zarr").equals(unfinished)


def test_an_edit_that_the_checksum_misses_is_found_in_the_stored_values(cli, monkeypatch):
    monkeypatch.setattr("gridclear.solvers.general._CHECKSUM_SAMPLES", 1)
    Path("mine.py").write_text(SOURCE)
    cli(*SWEEP)
    Path("mine.py").write_text(SOURCE.replace("SCALE * ", "(0.9 if theta == 0 else 1.0) * "))
    assert "now gives other values" in cli(*SWEEP, status=2).err


def test_overwriting_removes_the_old_parameters(tmp_path):
    sweep(GRID, path := tmp_path / "c.zarr")
    assert sweep(Grid(*AXES), path, overwrite=True).equals(sweep(Grid(*AXES)))
    assert not list(path.rglob("*cost*"))
    with pytest.raises(InputError, match="built-in customers"):
        open_cube(path, model=waiting_cost)


def test_nothing_in_a_cube_or_a_spec_is_run(cli):
    Path("mine.py").write_text("open('ran', 'w').close()\n" + SOURCE)
    Path("spec.toml").write_text('p1 = 0.5\np2 = 0.3\nalpha = 0.5\nmodel = "mine.py:mine"\n')
    assert "never names code" in cli("stats", "spec.toml", status=2).err
    cube = sweep(GRID).load().assign_attrs(model_source="open('ran', 'w').close()")
    cube.assign_attrs(model_parameters="cost=open('ran','w'),rest").to_netcdf("c.nc")
    cli("stats", "c.nc")
    with pytest.raises(InputError, match="Unknown parameter"):
        open_cube("c.nc", model=waiting_cost)
    assert not Path("ran").exists()


def test_a_random_market_is_the_new_format_too(tmp_path, cli):
    sweep(Grid(*AXES, market_cv=[0, 0.3]), path := tmp_path / "c.zarr", variables=["beta_opt"])
    assert json.loads((path / "zarr.json").read_text())["attributes"]["gridclear_format"] == 4
    assert "every chunk is sound" in cli("verify", path).err


def test_a_stored_cube_of_format_4_opens_and_is_repaired(cli):
    shutil.unpack_archive(DATA / "format4.zip", path := Path("c.zarr"))
    grid = Grid(*AXES, market_cv=[0, 0.3], model=waiting_cost, parameters={"cost": [0, 0.02]})
    expected = sweep(grid, variables=["revenue_opt", "gap_naive", "regime"])
    xr.testing.assert_allclose(open_cube(path), expected, 1e-10, 1e-9)
    min((path / "gap_naive").glob("c.*")).unlink()
    cli("verify", path, "--repair", f"--model={DATA.parent / 'models.py'}:waiting_cost")
    xr.testing.assert_allclose(open_cube(path), expected, 1e-10, 1e-9)
