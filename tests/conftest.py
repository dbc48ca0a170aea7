"""Fixtures that all the tests share."""

import functools
import math
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gridclear
from gridclear.cli.main import main
from gridclear.store import layout
from gridclear.store.shards import ChunkFiles
from tests.helpers import EXAMPLES, ROOT, blocks_done, wait_for


def pytest_configure():
    # Left to choose, a test would be interpreted or compiled according to those that ran before it.
    os.environ.setdefault("GRIDCLEAR_COMPILE", "always")


@pytest.fixture(scope="session")
def paper_grid():
    return gridclear.Grid.from_file(EXAMPLES / "paper.toml")


@pytest.fixture(scope="session")
def paper_paths(paper_grid, tmp_path_factory):
    """A function that gives the path of the paper's cube, with or without shards."""

    @functools.cache
    def path_of(shards):
        path = tmp_path_factory.mktemp("cubes") / "paper.zarr"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(layout, "_CHUNK_CELLS", 400)
            gridclear.sweep(paper_grid, path, shards=shards)
        return path

    return path_of


@pytest.fixture(scope="session")
def paper_path(paper_paths):
    """The path of the paper's cube, in many chunks of uneven size. Tests must not change it."""
    return paper_paths(False)


@pytest.fixture(scope="session")
def paper_cube(paper_paths):
    """The paper's cube, loaded into memory."""
    return gridclear.open_cube(paper_paths(False)).load()


@pytest.fixture(params=[False, True], ids=["chunks", "shards"])
def shards(request, monkeypatch):
    """Whether cubes have shards. This process's sweeps follow it, whatever their size."""
    monkeypatch.setattr(layout, "_FEWEST_SHARDED_BLOCKS", 0 if request.param else math.inf)
    return request.param


@pytest.fixture
def cube_copy(paper_path, tmp_path):
    """The path of a copy of the paper's cube, which a test may change."""
    return shutil.copytree(paper_path, tmp_path / "copy.zarr")


@pytest.fixture
def small_chunks(monkeypatch):
    """Make sweeps use tiny chunks, so that a small grid has many."""
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 400)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """A function that runs a command in this process, in an empty folder, and checks its status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        actual = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert actual == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def spawn():
    """A function that starts a process, which is killed when the test ends."""
    started = []

    def start(*command, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
        started.append(subprocess.Popen(list(map(str, command)), text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def held_sweep(spawn, tmp_path):
    """A function that starts a sweep, and returns its process once that is held part of the way.

    The process has a method `release`, which lets it finish.
    """

    def start(*arguments, output, **options):
        gate = tmp_path / "gate"
        command = sys.executable, ROOT / "tests" / "held_sweep.py", gate, *arguments
        process = spawn(*command, "-o", output, "--workers=1", **options)
        wait_for(lambda: process.poll() is not None or blocks_done(output) > 0)
        assert process.poll() is None, "the sweep ended before it was held"
        process.release = gate.touch
        return process

    return start


@pytest.fixture
def chunk_reads(monkeypatch):
    """The keys of the result chunks that are read from cubes."""
    keys, get = [], ChunkFiles.get

    def recording_get(self, name, place):
        keys.append(layout.chunk_key(name, place))
        return get(self, name, place)

    monkeypatch.setattr(ChunkFiles, "get", recording_get)
    return keys
