"""Paths, URLs, locks and rival writers."""

import errno
import fcntl
import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from werkzeug import Response
from werkzeug.serving import make_server
from werkzeug.utils import send_file

from gridclear import CubeError, Grid, InputError, export, gap_stats, open_cube, query, sweep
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
    shutil.make_archive("c.zarr", "zip", cube_copy)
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
            assert open_cube(f"{site}/c.zarr.zip").equals(paper_cube)
            for command, name, status in [
                ("info", "copy.zarr", 0),
                ("verify", "copy.zarr", 0),
                ("stats", "absent.zarr", 2),
                ("stats", "absent.nc", 1),
            ]:
                said = cli(command, f"{site}/{name}?sig=secret", status=status)
                assert f"{name}?…" in said.out + said.err
                assert "secret" not in said.out + said.err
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
def test_a_late_chunk_of_a_replaced_writer_is_never_counted(
    no_locks, tmp_path, monkeypatch, cli, shards
):
    path, rename, is_replaced = tmp_path / "c.zarr", files.rename_over, []

    def stalling_rename(source, target):
        if target.endswith("revenue_opt/c.0.0.0.0") and not is_replaced:
            is_replaced.append(True)
            content = Path(source).read_bytes()
            sweep(EXPONENTIAL, path, overwrite=True)
            Path(source).write_bytes(content)  # An upload in flight cannot be deleted.
        rename(source, target)

    monkeypatch.setattr(files, "rename_over", stalling_rename)
    with pytest.raises(CubeError, match="taken it over"):
        sweep(LINEAR, path)
    with pytest.raises(CubeError, match="missing"):
        open_cube(path).load()
    cli("verify", path, "--repair")
    assert open_cube(path).equals(sweep(EXPONENTIAL))


def test_repair_does_not_put_one_sweeps_labels_on_anothers_chunks(tmp_path, cli, shards):
    sweep(LINEAR, "a.zarr")
    sweep(EXPONENTIAL, "b.zarr")
    Path("a.zarr/zarr.json").write_bytes(Path("b.zarr/zarr.json").read_bytes())
    cli("verify", "a.zarr", "--repair")
    assert open_cube("a.zarr").equals(sweep(LINEAR))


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


class Folders(LocalFileSystem):
    """A file system with real folders that, like Azure's, takes no range from the end."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("folders://"))

    def cat_file(self, path, start=None, end=None):
        if start is not None and (start < 0 or end is None):
            pytest.fail(f"The range {start}:{end} is not portable.")
        return super().cat_file(path, start, end)


@pytest.mark.parametrize("scheme", ["local", "folders"])
def test_a_file_system_with_real_folders(tmp_path, monkeypatch, cli, shards, scheme):
    fsspec.register_implementation("folders", Folders, clobber=True)
    monkeypatch.setattr(files.RemoteFiles, "pause", 0.0)
    url = f"{scheme}://{tmp_path}/new/c.zarr"
    sweep(LINEAR, url)
    assert sweep(EXPONENTIAL, url, overwrite=True).equals(sweep(EXPONENTIAL))
    assert open_cube(tmp_path / "new/c.zarr").equals(sweep(EXPONENTIAL))
    assert query(url, "gap_naive > 100").empty
    cli("verify", url)
    export(url, f"{scheme}://{tmp_path}/other/c.csv")
    assert len(pd.read_csv(tmp_path / "other/c.csv")) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("takes_ranges", [True, False])
def test_a_signed_link(cube_copy, paper_cube, tmp_path, monkeypatch, shards, takes_ranges):
    sent = []

    def application(request, respond):
        path = tmp_path / request["PATH_INFO"].lstrip("/")
        if request["QUERY_STRING"] != "sig=a%2Bb" or not path.is_file():
            return Response(status=403)(request, respond)
        response = send_file(path, request, conditional=takes_ranges)
        if request["REQUEST_METHOD"] == "GET" and path.parent.name == "gap_naive":
            sent.append(response.content_length)
        return response(request, respond)

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    xr.open_zarr(cube_copy)[["gap_naive"]].load().to_zarr(tmp_path / "theirs.zarr")
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        for name in ("theirs.zarr", "copy.zarr"):
            sent.clear()
            cube = open_cube(f"http://127.0.0.1:{server.port}/{name}?sig=a%2Bb")
            assert cube.gap_naive.compute(scheduler="sync").equals(paper_cube.gap_naive)
    finally:
        server.shutdown()
    assert sum(sent) < 1.5 * sum(path.stat().st_size for path in cube_copy.glob("gap_naive/c.*"))
