"""What is particular to a cube with shards. The other tests in this folder run on both layouts."""

import itertools
import json
from concurrent.futures import CancelledError

import numpy as np
import pytest
import xarray as xr
import zarr

from gridclear import CubeError, Grid, InputError, gap_stats, open_cube, query, sweep
from gridclear.model.variables import choose_variables
from gridclear.store import files, writer
from gridclear.store.layout import Layout
from tests.helpers import EXAMPLES, chunks_of, rows_of, wait_for

SHARD = "gap_naive/c.2.0.0.0"


@pytest.fixture
def paper_path(paper_paths):
    return paper_paths(True)


def n_slots(path):
    array = zarr.open_array(path / "gap_naive", mode="r")
    return np.prod(np.array(array.shards) // array.chunks).item()


@pytest.mark.slow
def test_zarr_and_xarray_read_shards(paper_path, paper_cube):
    assert n_slots(paper_path) > 1
    plain = xr.open_zarr(paper_path)
    assert plain.equals(paper_cube)
    assert plain.gridclear_format == 3
    point = zarr.open_array(paper_path / "revenue_opt", mode="r")[11, 3, 2, 7]
    assert point == paper_cube.revenue_opt[11, 3, 2, 7]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_both_layouts_hold_the_same_for_any_shape(seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr("gridclear.store.layout._CHUNK_CELLS", int(random.integers(6, 60)))
    axes = [np.sort(random.random(n)) for n in random.integers(1, [9, 9, 5, 6, 4])]
    grid = Grid(axes[0] + 0.2, np.append(0.1, axes[1]), *axes[2:], demand=["linear", "exponential"])
    cube = sweep(grid, tmp_path / "c.zarr", variables="regime,gap_naive,pi,psi", shards=True)
    expected = sweep(grid, variables="regime,gap_naive,pi,psi").load()
    assert cube.equals(expected)
    assert xr.open_zarr(tmp_path / "c.zarr", chunks=None).equals(expected)
    asked = {"top": 5, "sort": "gap_naive", "variables": "gap_naive"}
    assert query(cube, **asked).equals(query(expected, **asked))


@pytest.mark.parametrize(
    ("lengths", "variables", "most"),
    [
        ((128, 128, 4800, 128), None, 10_000),
        ((316, 316, 316, 316), None, 10_000),
        ((10_000, 10_000, 100, 1), None, 10_000),
        ((1, 1, 100_000, 100_000), None, 10_000),
        ((128, 128, 480, 128), "regime,gap_naive", 400),
        ((178, 178, 178, 178), "regime,gap_naive", 400),
        ((1000, 1000, 10, 100), "regime,gap_naive", 400),
        ((100, 100, 100, 1000), "regime,gap_naive", 400),
        ((1, 1, 31_623, 31_623), "regime,gap_naive", 400),
    ],
)
def test_large_cubes_have_few_files(lengths, variables, most):
    axes = [np.linspace(0.99, 0.01, n) for n in lengths]
    grid = Grid(axes[0], axes[1] / (2 if lengths[1] == 1 else 1), *axes[2:])
    n_others = 50  # The header and the records of blocks have about this many files.
    assert Layout.plan(grid, choose_variables(variables, grid.axes)).n_files + n_others < most


def test_the_flags_and_the_default(cli):
    paper = ["sweep", EXAMPLES / "paper.toml", "-o", "c.zarr"]

    def cube_format():
        return rows_of(cli("info", "c.zarr", "--format=csv").out)[0]["format"]

    cli(*paper)
    assert cube_format() == "1"
    assert "it has no shards" in cli(*paper, "--shards", status=2).err
    cli(*paper, "--shards", "--overwrite")
    assert cube_format() == "3"
    assert "shard" in cli("info", "c.zarr").out
    assert "already complete" in cli(*paper).err
    assert "it has shards" in cli(*paper, "--no-shards", status=2).err
    with pytest.raises(InputError, match="True, False"):
        sweep(Grid(0.5, 0.2, 0.5), "d.zarr", shards="no")


def test_a_point_reads_only_its_chunk_and_the_index(paper_path, paper_cube, monkeypatch):
    cube, read, sizes = open_cube(paper_path), files.LocalFiles._read, []

    def recording_read(self, key, how):
        content = read(self, key, how)
        sizes.extend([len(content)] if key.startswith("revenue_opt") else [])
        return content

    monkeypatch.setattr(files.LocalFiles, "_read", recording_read)
    assert cube.revenue_opt[-1, 0, 0, 0] == paper_cube.revenue_opt[-1, 0, 0, 0]
    index, chunk = sizes
    assert index == 20 * n_slots(paper_path) + 8
    assert chunk <= 400 * 8 + 20


@pytest.mark.slow
def test_no_damage_to_a_shard_reads_as_a_wrong_number(cube_copy, paper_path, paper_cube, cli):
    whole, tail = (cube_copy / SHARD).read_bytes(), 20 * n_slots(cube_copy) + 8
    harmed = [whole[:n] for n in (0, 3, len(whole) // 2, -tail, -16, -1)]
    harmed += [whole[:-tail] + bytes(tail), whole + b"\0", whole[16:], whole[:9] + whole]
    for at in (0, len(whole) // 2, -tail - 1, -tail, -tail + tail // 5 - 1, -40, -12, -1):
        flipped = bytearray(whole)
        flipped[at] ^= 1
        harmed.append(flipped)
    for content in harmed:
        (cube_copy / SHARD).write_bytes(content)
        for read in (open_cube, xr.open_zarr):
            try:
                found = gap_stats(read(cube_copy))
            except (CubeError, ValueError, RuntimeError):  # The last two are Zarr's.
                continue
            xr.testing.assert_allclose(found, gap_stats(paper_cube))
        assert SHARD in cli("verify", cube_copy, status=1).out
        cli("verify", cube_copy, "--repair")
        assert chunks_of(cube_copy) == chunks_of(paper_path)


@pytest.mark.slow
def test_a_repair_keeps_the_intact_chunks_of_a_shard(cube_copy, paper_cube, cli):
    array = zarr.open_array(cube_copy / "gap_naive", mode="r+")
    array[-1, -1, 0, 0] = 77
    key = ".".join(map(str, np.array([18, 17, 0, 0]) // array.shards))
    path = cube_copy / f"gap_naive/c.{key}"
    path.write_bytes(b"?" + path.read_bytes()[1:])  # This is in the shard's first chunk.
    assert "fails its checksum" in cli("verify", cube_copy, status=1).out
    cli("verify", cube_copy, "--repair")
    expected = paper_cube.gap_naive.copy()
    expected[-1, -1, 0, 0] = 77
    assert xr.open_zarr(cube_copy).gap_naive.equals(expected)


@pytest.mark.slow
def test_a_chunk_that_left_its_shard_is_an_error(cube_copy, paper_path, cli):
    array = zarr.open_array(cube_copy / "gap_naive", mode="r+")
    n1, n2, *_ = array.chunks
    array[2 * n1 : 3 * n1, :n2] = np.nan  # Zarr does not store a chunk of fill values.
    for read in (open_cube, xr.open_zarr):
        with pytest.raises(CubeError, match="lacks a chunk"):
            gap_stats(read(cube_copy))
    cli("verify", cube_copy, "--repair")
    assert chunks_of(cube_copy) == chunks_of(paper_path)


def test_a_shard_whose_blocks_are_partly_marked_is_computed_again(cube_copy, paper_path, cli):
    root = json.loads((cube_copy / "_gridclear/spare.json").read_text())
    (cube_copy / "zarr.json").write_text(json.dumps(root))
    done = zarr.open_array(cube_copy / "_gridclear/done", mode="r+")
    done[np.flatnonzero(done[:])[-1].item()] = 0
    max((cube_copy / "regime").glob("c.*")).unlink()
    cli("verify", cube_copy, "--repair")
    assert chunks_of(cube_copy) == chunks_of(paper_path)


def test_a_failure_stops_the_other_workers_within_a_block(
    paper_grid, tmp_path, small_chunks, monkeypatch
):
    encode, n_calls = writer.encode_block, itertools.count()

    def is_cancelled():
        try:
            writer.scheduling.stop_if_cancelled()
        except CancelledError:
            return True
        return False

    def encode_or_fail(*arguments):
        if next(n_calls) == 1:
            raise CubeError("stopped")
        wait_for(is_cancelled)
        return encode(*arguments)

    monkeypatch.setattr(writer, "encode_block", encode_or_fail)
    with pytest.raises(CubeError, match="stopped"):
        sweep(paper_grid, tmp_path / "c.zarr", workers=2, shards=True)
    assert next(n_calls) <= 3  # The thread that failed may have begun another shard.
    assert not list(tmp_path.rglob("*.partial"))
