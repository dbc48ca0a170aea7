"""Paths, URLs, locks and rival writers."""

import errno
import fcntl
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest

from gridclear import CubeError, Grid, InputError, export, gap_stats, open_cube, sweep
from gridclear.store import files
from tests.helpers import contents

LINEAR, EXPONENTIAL = (
    Grid([0.5, 0.6], 0.2, 0.5, demand=name) for name in ("linear", "exponential")
)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["run:1", "~x", "a b", "x[1]", "x*", "a::b", "é%20#?"])
def test_a_path_means_itself(cli, tmp_path, folder):
    sweep(LINEAR, f"{folder}/c.zarr")
    for ending in ("parquet", "csv", "nc"):
        cli("export", f"{folder}/c.zarr", f"{folder}/x.{ending}")
    export((tmp_path / folder / "c.zarr").as_uri(), (tmp_path / folder / "y.csv").as_uri())
    assert [path.name for path in tmp_path.iterdir()] == [folder]
    assert len(pd.read_csv(tmp_path / folder / "y.csv")) == 2
    assert open_cube(f"{folder}/x.nc").equals(sweep(LINEAR))


def test_a_url_that_went_through_pathlib(cli):
    with pytest.raises(InputError, match="lost a slash"):
        export(LINEAR, Path("s3://bucket/x.csv"))
    assert list(Path().iterdir()) == []


def test_advice_quotes_a_path_that_the_shell_would_expand(cli):
    sweep(LINEAR, "run[1].zarr")
    Path("run[1].zarr/regime/c.0.0.0.0").unlink()
    assert "--repair 'run[1].zarr'" in cli("verify", "run[1].zarr", status=1).err


@pytest.mark.slow
def test_only_our_own_half_written_files_are_removed(cube_copy, cli):
    mine, ours = cube_copy / "notes 2026-01.partial", cube_copy / "regime/c.0.0.0.0.12-34.partial"
    mine.touch()
    ours.touch()
    (cube_copy / "p1/c.0").unlink()
    cli("verify", cube_copy, "--repair")
    assert (mine.exists(), ours.exists()) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("lists", [True, False])
def test_a_cube_on_a_web_server(cube_copy, paper_cube, tmp_path, cli, monkeypatch, lists):
    class Handler(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return super().list_directory(path) if lists else self.send_error(403)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    export(cube_copy, "c.nc")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        site = f"http://127.0.0.1:{server.server_port}"
        try:
            assert open_cube(f"{site}/copy.zarr").equals(paper_cube)
            assert open_cube(f"{site}/c.nc").equals(paper_cube)
            for name in ("copy.zarr", "c.nc"):
                assert open_cube(f"{site}/{name}?token=1").equals(paper_cube)
            assert "complete" in cli("info", f"{site}/copy.zarr/").out
            assert "sound" in cli("verify", f"{site}/copy.zarr").err
            assert "no cube" in cli("stats", f"{site}/absent.zarr", status=2).err
            with pytest.raises(InputError, match="only be read"):
                sweep(LINEAR, f"{site}/new.zarr")
            max((cube_copy / "gap_naive").glob("c.*")).unlink()
            with pytest.raises(CubeError, match="missing"):
                gap_stats(f"{site}/copy.zarr")
        finally:
            server.shutdown()


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], ids=errno.errorcode.get)
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_sweep_needs_no_lock(no_locks, cube_copy):
    assert sweep(LINEAR, cube_copy, overwrite=True).equals(sweep(LINEAR))


@pytest.mark.slow
def test_a_late_chunk_of_a_replaced_writer_is_never_counted(no_locks, tmp_path, monkeypatch, cli):
    path, put, is_replaced = tmp_path / "c.zarr", files.LocalFiles.put, []

    def stalling_put(self, key, *parts):
        if key == "revenue_opt/c.0.0.0.0" and not is_replaced:
            is_replaced.append(True)
            sweep(EXPONENTIAL, path, overwrite=True)
        put(self, key, *parts)

    monkeypatch.setattr(files.LocalFiles, "put", stalling_put)
    with pytest.raises(CubeError, match="taken it over"):
        sweep(LINEAR, path)
    with pytest.raises(CubeError, match="missing"):
        open_cube(path).load()
    cli("verify", path, "--repair")
    assert open_cube(path).equals(sweep(EXPONENTIAL))


def test_repair_does_not_put_one_sweeps_labels_on_anothers_chunks(tmp_path, cli):
    sweep(LINEAR, "a.zarr")
    sweep(EXPONENTIAL, "b.zarr")
    Path("a.zarr/zarr.json").write_bytes(Path("b.zarr/zarr.json").read_bytes())
    cli("verify", "a.zarr", "--repair")
    assert open_cube("a.zarr").equals(sweep(EXPONENTIAL))


def test_a_rename_that_is_refused_once_is_tried_again(tmp_path, monkeypatch):
    replace, refused = os.replace, set()

    def reluctant(source, target):
        if Path(target).name not in refused:
            refused.add(Path(target).name)
            raise PermissionError(errno.EACCES, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", reluctant)
    export(sweep(LINEAR, tmp_path / "c.zarr"), tmp_path / "c.nc")
    assert open_cube(tmp_path / "c.nc").equals(sweep(LINEAR))
    assert not [name for name in contents(tmp_path) if "partial" in name]
