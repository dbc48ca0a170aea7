"""Faults with real processes and real files."""

import os
import resource
import signal
import subprocess

import pytest

from gridclear import CubeError, open_cube
from tests.helpers import HANG_SECONDS, blocks_done, chunks_of, run_command

pytestmark = pytest.mark.slow

# This has a few dozen blocks, and several shards.
SLOW_SWEEP = [
    *("sweep", "--p1=0.01:1:0.01", "--p2=0:0.99:0.01", "--alpha=0:1:n=192", "--capacity=0.6,inf"),
    *("--demand=normal:mean=0.5,sd=0.2,tolerance=1e-3", "--variables=regime,gap_naive"),
]


@pytest.fixture(scope="module", params=["--no-shards", "--shards"])
def flag(request):
    return request.param


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory, flag):
    path = tmp_path_factory.mktemp("whole") / "c.zarr"
    run_command(*SLOW_SWEEP, flag, "-o", path, check=True)
    return chunks_of(path)


@pytest.fixture
def paused(held_sweep, tmp_path, flag):
    """A sweep that is held part of the way through, and its cube."""
    path = tmp_path / "c.zarr"
    return held_sweep(*SLOW_SWEEP, flag, output=path, stderr=subprocess.PIPE), path


def check_resumes(path, uninterrupted):
    with pytest.raises(CubeError, match="unfinished"):
        open_cube(path)
    n_done = blocks_done(path)
    resumed = run_command(*SLOW_SWEEP, "-o", path, check=True)
    assert (f"Resumed with {n_done} of" in resumed.stderr) == (n_done > 0)
    assert chunks_of(path) == uninterrupted


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_then_the_same_command(paused, uninterrupted, number):
    process, path = paused
    process.send_signal(number)
    message = process.communicate(timeout=HANG_SECONDS)[1]
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert message.strip().endswith("run the same command again to resume.")
    check_resumes(path, uninterrupted)


def test_a_second_writer_is_refused_and_info_still_works(paused, cli):
    process, path = paused
    assert "Another process is writing" in cli(*SLOW_SWEEP, "-o", path, status=1).err
    assert "Another process" in cli(*SLOW_SWEEP, "-o", path, "--overwrite", status=1).err
    assert f"unfinished: {blocks_done(path)} of" in cli("info", path).out
    process.release()
    assert process.wait(HANG_SECONDS) == 0


def check_fails_in_one_line(path, flag, cause, **options):
    failed = run_command(*SLOW_SWEEP, flag, "-o", path, **options)
    assert failed.returncode == 1
    (line,) = failed.stderr.splitlines()
    assert cause in line
    assert "run the same sweep again" in line


def test_a_write_that_the_system_cuts_short(tmp_path, uninterrupted, flag):
    def limit_file_size():
        limit = max(map(len, uninterrupted.values())) - 1
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    check_fails_in_one_line(tmp_path / "c.zarr", flag, "File too large", preexec_fn=limit_file_size)
    check_resumes(tmp_path / "c.zarr", uninterrupted)


@pytest.mark.parametrize("scarce", ["files", "bytes"])
def test_a_disk_that_fills_up(tmp_path, uninterrupted, flag, scarce):
    def mount(options):
        command = ["mount", "-t", "tmpfs", "-o", options, "tmpfs", tmp_path]
        return subprocess.run(command, capture_output=True).returncode == 0

    # The sweep's estimate must find room enough, or it would refuse to start.
    n_bytes = sum(map(len, uninterrupted.values()))
    n_files = 28 + len(uninterrupted) // 2  # This is enough for the header, but not for all.
    options = {"files": f"size=64m,nr_inodes={n_files}", "bytes": f"size={n_bytes}"}
    if os.geteuid() != 0 or not mount(options[scarce]):
        pytest.skip("needs the right to mount a small file system")
    try:
        check_fails_in_one_line(tmp_path / "c.zarr", flag, "No space left")
        assert mount("remount,size=64m,nr_inodes=9999")
        check_resumes(tmp_path / "c.zarr", uninterrupted)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
