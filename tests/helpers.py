"""Paths and small functions that the tests share."""

import csv
import io
import socket
import subprocess
import sys
import time
from pathlib import Path

from gridclear import CubeError, InputError
from gridclear.store.opening import open_source

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-m", "gridclear"]
HANG_SECONDS = 900  # This only ends a test that hangs. No machine should come near it.


def rows_of(text):
    """Return the rows of CSV text as dictionaries."""
    return list(csv.DictReader(io.StringIO(text, newline="")))


def run_command(*arguments, timeout=HANG_SECONDS, **options):
    """Run gridclear in a new process, and capture its output."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )


def wait_for(condition, seconds=HANG_SECONDS):
    """Wait until `condition()` is true, and fail if that takes too long."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def blocks_done(cube):
    """Return how many blocks a cube records as finished, which is 0 before it exists."""
    try:
        return open_source(cube, allow_incomplete=True).n_done
    except (CubeError, InputError):
        return 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def contents(folder):
    """Return the bytes of every file below a folder, by relative path."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def chunks_of(cube):
    """Return the bytes of every chunk of a stored cube, by key."""
    return {key: data for key, data in contents(cube).items() if "/c." in key}


def shards_flag(shards):
    return "--shards" if shards else "--no-shards"
