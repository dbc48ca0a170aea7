"""A real scheduler and real worker processes, all on 127.0.0.1."""

import subprocess
import sys

import distributed
import pytest

import gridclear
from gridclear import CubeError, Demand, Grid, gap_stats, sweep
from tests.helpers import (
    COMMAND,
    EXAMPLES,
    chunks_of,
    free_port,
    is_listening,
    run_command,
    shards_flag,
    wait_for,
)
from tests.store.test_faults import SLOW_SWEEP, blocks_done

pytestmark = pytest.mark.slow

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def address(spawn):
    port = free_port()
    spawn(*DASK, "scheduler", "--port", port, *LOOPBACK)
    wait_for(lambda: is_listening(port))
    return f"tcp://127.0.0.1:{port}"


@pytest.fixture
def start_worker(spawn, address, tmp_path):
    def start(preload=None):
        options = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "scratch"]
        if preload:
            (tmp_path / "preload.py").write_text(preload)
            options += ["--preload", tmp_path / "preload.py"]
        return spawn(*DASK, "worker", address, *LOOPBACK, *options)

    return start


def test_a_lost_worker_changes_nothing(address, start_worker, spawn, tmp_path, shards):
    command = [*SLOW_SWEEP, shards_flag(shards)]
    workers = [start_worker(), start_worker()]
    with distributed.Client(address) as client:
        client.wait_for_workers(2, timeout=120)
    path = tmp_path / "cluster.zarr"
    sweeping = spawn(*COMMAND, *command, "-o", path, "--scheduler", address, stderr=subprocess.PIPE)
    wait_for(lambda: blocks_done(path) > 0)
    workers[0].kill()
    assert gridclear.open_cube(path, allow_incomplete=True).attrs["complete"] == 0
    assert sweeping.wait(200) == 0, sweeping.stderr.read()
    run_command(*command, "-o", tmp_path / "local.zarr", check=True)
    assert chunks_of(path) == chunks_of(tmp_path / "local.zarr")

    on_cluster = run_command("stats", path, "--scheduler", address, "--format", "csv", check=True)
    assert on_cluster.stdout == run_command("stats", path, "--format", "csv").stdout
    max(path.glob("regime/c.*")).write_bytes(b"damaged")
    run_command("verify", path, "--repair", "--scheduler", address, check=True)
    assert chunks_of(path) == chunks_of(tmp_path / "local.zarr")


def test_an_active_client_does_the_work(address, start_worker, tmp_path, monkeypatch, small_chunks):
    curve = Demand.from_function(lambda p: (1 - p) ** 2, 1, tolerance=1e-3)
    grid = Grid(
        "0.1:1:0.05",
        "0:0.9:0.05",
        [0.3, 0.6],
        "0.1:1:0.1",
        demand=[curve, "linear"],
        patience=[0.9, 1],
    )
    cube, stats = sweep(grid).load(), gap_stats(grid, "alpha", quantiles=0.9)
    start_worker()
    monkeypatch.setattr(gridclear.parallel.scheduling, "run_on_threads", None)
    monkeypatch.chdir(tmp_path)
    with distributed.Client(address):
        assert sweep(grid, "relative.zarr").load().equals(cube)
        assert gap_stats(grid, "alpha", quantiles=0.9).equals(stats)


OTHER_VERSION = "import gridclear; gridclear.__version__ = '0.0.1'"
OWN_DISK = """
from pathlib import Path
from gridclear.store.files import LocalFiles
def elsewhere(self, state):
    self.__dict__.update(state, root=Path(state["root"]).with_name("node-local"))
LocalFiles.__setstate__ = elsewhere
"""


@pytest.mark.parametrize(
    ("preload", "message"),
    [(OTHER_VERSION, r"gridclear is 0\.0\.1"), (OWN_DISK, "cannot see")],
    ids=["version", "disk"],
)
def test_an_unfit_worker_is_an_error(
    address, start_worker, cube_copy, paper_grid, preload, message
):
    before = chunks_of(cube_copy)
    start_worker(preload)
    with distributed.Client(address), pytest.raises(CubeError, match=message):
        sweep(paper_grid, cube_copy, overwrite=True)
    assert chunks_of(cube_copy) == before


def test_each_worker_chooses_how_to_run(address, start_worker, paper_grid, tmp_path, monkeypatch):
    expected = sweep(paper_grid).load()
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache := tmp_path / "cache"))
    start_worker()
    with distributed.Client(address):
        assert sweep(paper_grid, tmp_path / "cube.zarr").load().equals(expected)
        assert sweep(paper_grid).load().equals(expected)
        assert not cache.exists()
        gap_stats(Grid.from_file(EXAMPLES / "demo.toml"))
    assert [path.name.partition("-")[0] for path in cache.rglob("*.nbi")] == ["tally_sparsely"]
