"""Fixtures that all the tests share."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest

import gridclear
from gridclear.cli.main import main
from gridclear.store import layout
from tests.helpers import EXAMPLES


def pytest_configure():
    # Left to choose, a test would be interpreted or compiled according to those that ran before it.
    os.environ.setdefault("GRIDCLEAR_COMPILE", "always")


@pytest.fixture(scope="session")
def paper_grid():
    return gridclear.Grid.from_file(EXAMPLES / "paper.toml")


@pytest.fixture(scope="session")
def paper_path(paper_grid, tmp_path_factory):
    """The path of the paper's cube, in many chunks of uneven size. Tests must not change it."""
    path = tmp_path_factory.mktemp("cubes") / "paper.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_CHUNK_CELLS", 400)
        gridclear.sweep(paper_grid, path)
    return path


@pytest.fixture(scope="session")
def paper_cube(paper_path):
    """The paper's cube, loaded into memory."""
    return gridclear.open_cube(paper_path).load()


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
def chunk_reads(monkeypatch):
    """The keys of the result chunks that are read from local cubes."""
    from gridclear.store.files import LocalFiles

    keys, get = [], LocalFiles.get

    def recording_get(self, key):
        if key.count(".") >= 4:
            keys.append(key)
        return get(self, key)

    monkeypatch.setattr(LocalFiles, "get", recording_get)
    return keys
