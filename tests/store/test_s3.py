"""A cube in a moto server that the test starts on 127.0.0.1."""

import os
import sys

import pytest
import s3fs
import xarray as xr

from gridclear import CubeError, Grid, InputError, gap_stats, open_cube, sweep
from tests.helpers import COMMAND, free_port, is_listening, wait_for
from tests.store.test_faults import SLOW_SWEEP, blocks_done


@pytest.fixture
def bucket(spawn, monkeypatch):
    port = free_port()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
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
    spawn(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    wait_for(lambda: is_listening(port))
    s3fs.S3FileSystem.clear_instance_cache()
    store = s3fs.S3FileSystem(use_listings_cache=False)
    store.mkdir("cubes", region_name="eu-west-1")
    return store


def test_write_resume_read_and_repair(bucket, spawn, cli):
    url = "s3://cubes/sweeps/c.zarr"
    process = spawn(*COMMAND, *SLOW_SWEEP, "-o", url, "--workers", 1)
    wait_for(lambda: blocks_done(url) > 0)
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
