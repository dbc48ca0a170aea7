"""Cubes in a moto server that the test starts on 127.0.0.1."""

import io
import os
import threading
import time
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import requests
import s3fs
import xarray as xr
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

from gridclear import CubeError, Grid, InputError, export, gap_stats, open_cube, sweep
from gridclear.store.files import RemoteFiles
from tests.helpers import HANG_SECONDS, shards_flag
from tests.store.test_faults import SLOW_SWEEP

pytestmark = pytest.mark.slow

LINEAR, EXPONENTIAL = (
    Grid([0.5, 0.6], 0.2, 0.5, demand=name) for name in ("linear", "exponential")
)


class Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@pytest.fixture
def server():
    """Logs each request, and answers deletes with `on_delete` if that is set."""
    moto = DomainDispatcherApplication(create_backend_app)
    state = SimpleNamespace(log=[], ranges=[], on_delete=None)

    def application(request, respond):
        state.log.append((request["REQUEST_METHOD"], request["PATH_INFO"], time.monotonic()))
        if request["REQUEST_METHOD"] == "GET":
            state.ranges.append((request["PATH_INFO"], request.get("HTTP_RANGE")))
        if state.on_delete and request["REQUEST_METHOD"] == "DELETE":
            respond(state.on_delete, [("Content-Length", "0")])
            return []
        return moto(request, respond)

    running = make_server("127.0.0.1", 0, application, threaded=True, request_handler=Quiet)
    threading.Thread(target=running.serve_forever, daemon=True).start()
    state.url = f"http://127.0.0.1:{running.port}"
    yield state
    requests.post(f"{state.url}/moto-api/reset", timeout=HANG_SECONDS)
    running.shutdown()


@pytest.fixture
def bucket(server, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": server.url,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "eu-west-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    store = s3fs.S3FileSystem(use_listings_cache=False)
    store.mkdir("cubes", region_name="eu-west-1")
    return store


def test_write_resume_read_and_repair(bucket, held_sweep, cli, shards):
    url = "s3://cubes/sweeps/c.zarr"
    process = held_sweep(*SLOW_SWEEP, shards_flag(shards), output=url)
    process.kill()
    process.wait()
    with pytest.raises(CubeError, match="unfinished"):
        open_cube(url)
    assert "Resumed" in cli(*SLOW_SWEEP, "-o", url).err
    cli(*SLOW_SWEEP, "-o", "local.zarr")
    local = open_cube("local.zarr").load()
    assert open_cube(url).equals(local)
    assert xr.open_zarr(url).regime.equals(local.regime)

    bucket.rm(bucket.glob("cubes/sweeps/c.zarr/gap_naive/c.*")[0])
    with pytest.raises(CubeError, match="is missing"):
        gap_stats(url)
    cli("verify", url, "--repair")
    assert gap_stats(url).equals(gap_stats("local.zarr"))

    small = Grid(0.5, 0.2, 0.5)
    assert sweep(small, url, overwrite=True).equals(sweep(small))
    with pytest.raises(InputError, match="not a gridclear cube"):
        sweep(small, "s3://cubes/sweeps", overwrite=True)
    with pytest.raises(CubeError, match="Check the bucket"):
        sweep(small, "s3://absent/c.zarr")


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(RemoteFiles, "pause", 0.0)


@pytest.mark.parametrize("name", ["try[2]", "try?", "try*", "try2.zarr::x", "try%32", "try2.zarr#"])
def test_no_character_reaches_another_cube(bucket, no_pauses, name):
    def neighbour():
        return {key: bucket.cat_file(key) for key in bucket.find("cubes/try2.zarr")}

    sweep(LINEAR, "s3://cubes/try2.zarr", variables="revenue_opt")
    before, url = neighbour(), f"s3://cubes/{name}.zarr"
    sweep(LINEAR, url, variables="revenue_opt")
    replaced = sweep(EXPONENTIAL, url, variables="revenue_opt", overwrite=True)
    assert replaced.revenue_opt.equals(sweep(EXPONENTIAL).revenue_opt)
    assert neighbour() == before


@pytest.mark.parametrize("answer", ["403 Forbidden", "204 No Content"])
def test_a_delete_that_fails_is_an_error(server, bucket, no_pauses, answer):
    sweep(LINEAR, "s3://cubes/c.zarr")
    server.on_delete = answer
    with pytest.raises(CubeError, match="Cannot delete"):
        sweep(EXPONENTIAL, "s3://cubes/c.zarr", overwrite=True)
    assert open_cube("s3://cubes/c.zarr").equals(sweep(LINEAR))


def test_requests_are_few_and_no_key_is_hurried(
    server, bucket, paper_grid, small_chunks, cli, shards, monkeypatch
):
    url = "s3://cubes/c.zarr"
    old = sweep(LINEAR, url)
    assert old.equals(sweep(LINEAR))
    sweep(paper_grid, url, variables="gap_naive,gap_two_extreme", overwrite=True)
    with pytest.raises(CubeError, match="replaced"):
        old.load()
    writes = defaultdict(list)
    for method, key, moment in server.log:
        if method in ("PUT", "DELETE"):
            writes[key].append(moment)
    assert min(np.diff(moments).min(initial=9) for moments in writes.values()) >= 1

    n_files = len(bucket.glob("cubes/c.zarr/gap_naive/c.*"))
    assert n_files < 15 if shards else n_files == 30

    def requests_of(action):
        server.log.clear()
        action()
        return [key for _, key, _ in server.log]

    # What has been read is trusted for a time, so a slow machine would otherwise ask more often.
    monkeypatch.setattr(RemoteFiles, "pause", HANG_SECONDS)
    assert len(requests_of(lambda: cli("info", url))) < 10
    for read in (lambda: gap_stats(url), lambda: open_cube(url).load()):
        keys = requests_of(read)
        chunks = [key for key in keys if "/gap_" in key]
        assert len(set(chunks)) == 2 * n_files
        assert len(keys) < 1.5 * 60 + 4 * n_files * shards  # Two threads may each read an index.
    keys = requests_of(lambda: cli("query", url, "--where=gap_naive > 100"))
    assert len([key for key in keys if "/gap_" in key]) == n_files  # The end of each, and no more.


def test_a_point_is_read_by_byte_range(server, bucket, paper_path, paper_cube, shards):
    bucket.put(str(paper_path), "cubes/c.zarr", recursive=True)
    cube = open_cube("s3://cubes/c.zarr")
    assert cube.revenue_opt[-1, 0, 0, 0] == paper_cube.revenue_opt[-1, 0, 0, 0]
    ranges = [wanted for key, wanted in server.ranges if "/revenue_opt/" in key]
    assert [wanted is not None for wanted in ranges] == ([True, True] if shards else [False])


def test_a_shard_that_is_rewritten_or_cut_under_an_open_cube(bucket, paper_paths, paper_cube):
    bucket.put(str(paper_paths(True)), "cubes/c.zarr", recursive=True)
    gaps, key = open_cube("s3://cubes/c.zarr").gap_naive, "cubes/c.zarr/gap_naive/c.2.0.0.0"
    expected = paper_cube.gap_naive.copy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RemoteFiles, "pause", 600.0)  # The indexes are kept for this long.
        assert gaps.equals(expected)
        expected[-1, 0] = zarr.open_array("s3://cubes/c.zarr/gap_naive", mode="r+")[-1, 0] = 7
        assert gaps.equals(expected)
        for content in (bucket.cat_file(key)[:50], b""):
            bucket.pipe_file(key, content)
            with pytest.raises(CubeError, match="cut short"):
                gaps.compute()


def test_files_are_written_to_urls(bucket, paper_paths, paper_cube, cli):
    paper_path = paper_paths(False)
    for name in ("o[1].csv", "o.parquet", "o.nc"):
        cli("export", paper_path, f"s3://cubes/{name}")
    cli("plot", paper_path, "-o", "s3://cubes/o.png")
    assert list(Path().iterdir()) == []
    assert len(pd.read_csv(io.BytesIO(bucket.cat_file("cubes/o[1].csv")))) == 5130
    assert len(pd.read_parquet(io.BytesIO(bucket.cat_file("cubes/o.parquet")))) == 5130
    assert bucket.cat_file("cubes/o.png").startswith(b"\x89PNG")
    assert open_cube("s3://cubes/o.nc").equals(paper_cube)
    with pytest.raises(InputError, match="exists"):
        export(paper_path, "s3://cubes/o[1].csv")
    assert "Wrote" not in cli("export", paper_path, "s3://absent/o.csv", status=1).err


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_in_a_bucket(bucket, paper_cube, no_pauses):
    url, gaps = "s3://cubes/copy.zarr", paper_cube[["gap_naive"]]
    gaps.to_zarr(url)
    opened = open_cube(url)
    assert opened.gap_naive.equals(paper_cube.gap_naive)
    gaps.isel(alpha=[2, 1, 0]).to_zarr(url, mode="w")
    with pytest.raises(CubeError, match="replaced"):
        opened.load()
