"""A real scheduler and real worker processes, all on 127.0.0.1."""

import subprocess
import sys
from functools import partial

import distributed
import pytest
import xarray as xr

import gridclear
from gridclear import CubeError, Demand, Grid, describe, gap_stats, sweep
from tests.helpers import (
    EXAMPLES,
    HANG_SECONDS,
    blocks_done,
    chunks_of,
    free_port,
    is_listening,
    run_command,
    shards_flag,
    wait_for,
)

pytestmark = pytest.mark.slow

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SWEEP = ["sweep", EXAMPLES / "paper.toml"]
# This is the command, with the chunks of `paper_paths`. It records each block at once.
PROMPT_COMMAND = """
from gridclear.cli.main import run
from gridclear.store import layout, ledger
layout._CHUNK_CELLS, ledger.Ledger.is_due = 400, True
run()
"""
# This worker writes one bundle of files, and holds still in the next until that is cancelled.
HOLD = """
import time
from pathlib import Path
from distributed import get_worker
from gridclear.parallel.scheduling import stop_if_cancelled
from gridclear.store import writer
write_files, bundles = writer._write_files, set()
def write_or_hold(*arguments):
    bundles.add(get_worker().get_current_task())
    if len(bundles) == 1:
        return write_files(*arguments)
    Path("held").touch()
    try:
        while True:
            stop_if_cancelled()
            time.sleep(0.01)
    finally:
        Path("stopped").touch()
def dask_setup(worker):
    writer._write_files = write_or_hold
"""


@pytest.fixture
def scheduler(spawn):
    port = free_port()
    process = spawn(*DASK, "scheduler", "--port", port, *LOOPBACK)
    wait_for(lambda: is_listening(port))
    process.address = f"tcp://127.0.0.1:{port}"
    return process


@pytest.fixture
def address(scheduler):
    return scheduler.address


@pytest.fixture
def start_worker(spawn, address, tmp_path):
    def start(preload=None):
        options = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "scratch"]
        if preload:
            (tmp_path / "preload.py").write_text(preload)
            options += ["--preload", tmp_path / "preload.py"]
        return spawn(*DASK, "worker", address, *LOOPBACK, *options, cwd=tmp_path)

    return start


@pytest.fixture
def hold_sweep(address, start_worker, spawn, tmp_path):
    """A function that returns a sweep's process, worker and cube once that worker holds still."""

    def start(shards=False):
        worker, path = start_worker(HOLD), tmp_path / "cluster.zarr"
        flags = shards_flag(shards), "-o", path, "--scheduler", address
        process = spawn(
            sys.executable, "-c", PROMPT_COMMAND, *SWEEP, *flags, stderr=subprocess.PIPE
        )
        held = tmp_path / "held"
        wait_for(lambda: process.poll() is not None or (held.exists() and blocks_done(path) > 0))
        assert process.poll() is None, process.stderr.read()
        return process, worker, path

    return start


def test_a_lost_worker_changes_nothing(address, start_worker, hold_sweep, paper_paths, shards):
    sweeping, worker, path = hold_sweep(shards)
    worker.kill()
    assert gridclear.open_cube(path, allow_incomplete=True).attrs["complete"] == 0
    start_worker()
    assert sweeping.wait(HANG_SECONDS) == 0, sweeping.stderr.read()
    assert chunks_of(path) == chunks_of(paper_paths(shards))

    on_cluster = run_command("stats", path, "--scheduler", address, "--format", "csv", check=True)
    assert on_cluster.stdout == run_command("stats", path, "--format", "csv").stdout
    max(path.glob("regime/c.*")).write_bytes(b"damaged")
    run_command("verify", path, "--repair", "--scheduler", address, check=True)
    assert chunks_of(path) == chunks_of(paper_paths(shards))


def cancel_all(scheduler, _):
    with distributed.Client(scheduler.address, timeout=HANG_SECONDS) as client:
        keys = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        client.cancel([distributed.Future(key, client) for key in keys], force=True)


@pytest.mark.parametrize(
    ("interrupt", "status", "cause"),
    [
        (lambda scheduler, _: scheduler.kill(), 1, "connection to the scheduler was lost"),
        (cancel_all, 1, "was cancelled"),
        (lambda _, sweeping: sweeping.terminate(), 143, "stopped"),
    ],
    ids=["scheduler killed", "cancelled", "terminated"],
)
def test_an_interrupted_sweep_says_why_stops_its_workers_and_resumes(
    scheduler, hold_sweep, cli, paper_path, tmp_path, interrupt, status, cause
):
    sweeping, _, path = hold_sweep()
    interrupt(scheduler, sweeping)
    message = sweeping.communicate(timeout=HANG_SECONDS)[1]
    assert "Traceback" not in message
    assert sweeping.returncode == status
    assert cause in message
    assert "resume" in message
    wait_for((tmp_path / "stopped").exists)
    assert "Resumed" in cli(*SWEEP, "-o", path).err
    assert chunks_of(path) == chunks_of(paper_path)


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
    question = partial(describe, grid, "sqrt(revenue_opt)", "regime", quantiles=0.9, bins=3)
    described = question()
    start_worker()
    monkeypatch.setattr(gridclear.parallel.scheduling, "run_on_threads", None)
    monkeypatch.chdir(tmp_path)
    with distributed.Client(address):
        assert sweep(grid, "relative.zarr").load().equals(cube)
        assert gap_stats(grid, "alpha", quantiles=0.9).equals(stats)
        xr.testing.assert_allclose(question(), described, 1e-12)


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


# Time spent in the interpreter counts towards compiling, which a slow machine would then do.
STOPPED_CLOCK = """
from types import SimpleNamespace
from gridclear.kernels.runtime import choice
choice.time = SimpleNamespace(thread_time=lambda: 0.0)
"""


def test_each_worker_chooses_how_to_run(address, start_worker, paper_grid, tmp_path, monkeypatch):
    expected = sweep(paper_grid).load()
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache := tmp_path / "cache"))
    start_worker(STOPPED_CLOCK)
    with distributed.Client(address):
        assert sweep(paper_grid, tmp_path / "cube.zarr").load().equals(expected)
        assert sweep(paper_grid).load().equals(expected)
        assert not cache.exists()
        gap_stats(Grid.from_file(EXAMPLES / "demo.toml"))
    assert [path.name.partition("-")[0] for path in cache.rglob("*.nbi")] == ["tally_sparsely"]


def test_workers_run_a_model_that_they_cannot_import(address, start_worker, tmp_path, cli):
    start_worker()
    (folder := tmp_path / "mine").mkdir()
    (folder / "parts.py").write_text("def share(theta):\n    return 1 - theta / 2\n")
    (folder / "model.py").write_text(
        "import parts\n"
        "def mine(theta, p1, p2, alpha, demand):\n"
        "    return parts.share(theta) * demand(p1), demand(p2)\n"
    )
    flags = [EXAMPLES / "paper.toml", f"--model={folder / 'model.py'}:mine"]
    cli("sweep", *flags, "-o", "c.zarr", "--scheduler", address)
    on_cluster = cli("stats", *flags, "--scheduler", address).out
    assert on_cluster == cli("stats", "c.zarr").out == cli("stats", *flags).out
