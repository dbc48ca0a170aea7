import pytest
import xarray as xr

from gridclear import (
    CubeError,
    Grid,
    InputError,
    export,
    gap_stats,
    open_cube,
    plot,
    sweep,
    worst_case,
)
from gridclear.store import files, writer
from tests.helpers import EXAMPLES, chunks_of, contents, rows_of

PAPER = EXAMPLES / "paper.toml"


def fail_at_write(patch, countdown):
    """Every write from this one on fails, as after a crash."""
    rename, calls = files.rename_over, iter(range(10**6))

    def failing_rename(*paths):
        if next(calls) >= countdown:
            raise CubeError("stopped")
        rename(*paths)

    patch.setattr(files, "rename_over", failing_rename)


@pytest.fixture
def unfinished(paper_grid, tmp_path, small_chunks, monkeypatch, shards):
    with monkeypatch.context() as patch:
        fail_at_write(patch, 50 if shards else 70)
        with pytest.raises(CubeError, match="stopped"):
            sweep(paper_grid, tmp_path / "part.zarr", workers=1)
    return tmp_path / "part.zarr"


def test_a_finished_cube_is_left_alone(cube_copy, cli):
    before = contents(cube_copy)
    assert "already complete" in cli("sweep", PAPER, "-o", cube_copy).err
    assert contents(cube_copy) == before


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_stop_at_any_write_resumes(tmp_path, monkeypatch, overwrite, shards):
    grid, names = Grid(0.5, [0.1, 0.2], 0.5), ["regime", "gap_naive"]
    expected = sweep(grid, variables=names).load()
    for countdown in range(100):
        path = tmp_path / f"{countdown}.zarr"
        if overwrite:
            sweep(Grid(0.6, [0.1, 0.2], 0.5), path)
        with monkeypatch.context() as patch:
            fail_at_write(patch, countdown)
            try:
                sweep(grid, path, variables=names, overwrite=overwrite)
                break
            except CubeError:
                pass
        if countdown:  # the first write comes before anything is replaced
            with pytest.raises(CubeError, match="unfinished"):
                open_cube(path)
        assert sweep(grid, path, variables=names, overwrite=overwrite).equals(expected)
    assert 20 < countdown < 99


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_resuming_recomputes_only_unfinished_blocks(
    unfinished, paper_grid, paper_path, cli, monkeypatch, overwrite
):
    (facts,) = rows_of(cli("info", unfinished, "--format", "csv").out)
    computed, evaluate = [], writer.evaluate
    monkeypatch.setattr(writer, "evaluate", lambda *a: computed.append(a) or evaluate(*a))
    sweep(paper_grid, unfinished, overwrite=overwrite)
    assert len(computed) == int(facts["blocks"]) - int(facts["blocks_done"]) < int(facts["blocks"])
    assert chunks_of(unfinished) == chunks_of(paper_path)


@pytest.mark.slow
def test_repair_finishes_a_cube_from_what_it_records(unfinished, paper_path, cli):
    assert "unfinished" in cli("verify", unfinished, status=1).err
    cli("verify", unfinished, "--repair")
    assert chunks_of(unfinished) == chunks_of(paper_path)


@pytest.mark.slow
def test_nothing_reads_an_unfinished_cube_unasked(unfinished, cli, tmp_path):
    for read in (
        open_cube,
        gap_stats,
        worst_case,
        plot,
        lambda path: export(path, tmp_path / "x.nc"),
    ):
        with pytest.raises(CubeError, match=r"unfinished: \d+ of \d+ blocks"):
            read(unfinished)
    with pytest.raises(CubeError, match="unfinished"):
        gap_stats(xr.open_zarr(unfinished))
    for command in (["stats"], ["query"], ["explore"], ["plot", "-o", "x.png"]):
        assert "--allow-incomplete" in cli(*command, unfinished, status=1).err
    assert "unfinished" in cli("info", unfinished).out


@pytest.mark.slow
def test_an_unfinished_cube_can_be_read_on_request(unfinished, paper_cube, cli):
    part = open_cube(unfinished, allow_incomplete=True).load()
    done = part.regime > 0
    assert part.revenue_opt.equals(paper_cube.revenue_opt.where(done))
    stats = gap_stats(part)
    assert 0 < stats.n_cells[0] == done.sum() < 5130
    assert "incomplete" in stats.attrs
    lazy = open_cube(unfinished, allow_incomplete=True)
    for piece in (part.gap_naive, lazy.gap_naive[1:], xr.concat([paper_cube, lazy], "alpha")):
        assert gap_stats(piece).incomplete == stats.incomplete
    assert "incomplete" in gap_stats(xr.open_zarr(unfinished), allow_incomplete=True).attrs
    assert "unfinished" in cli("export", unfinished, "part.nc", "--allow-incomplete").err
    with pytest.raises(CubeError, match="unfinished"):
        open_cube("part.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--alpha", "0.2,0.5"], "alpha is 0.2, 0.5, 0.8, not 0.2, 0.5"),
        (["--capacity", "0.1,0.25,0.3:1:0.1"], "capacity holds 0.2, not 0.25"),
        (["--theta", "0,1"], "theta is absent"),
        (["--demand", "exponential"], "demand is linear:a=1,b=1, not exponential"),
        (["--variables", "regime"], "regime, not regime"),
    ],
)
def test_another_sweep_is_refused_with_the_difference(cube_copy, cli, change, message):
    before = contents(cube_copy)
    assert message in cli("sweep", PAPER, *change, "-o", cube_copy, status=2).err
    assert contents(cube_copy) == before


def test_overwrite_replaces_the_cube_and_keeps_other_files(cube_copy):
    mine = [cube_copy / name for name in ("notes.txt", "theta", "theta_opt/c.txt")]
    for path in mine:
        path.write_text("mine")
    cube = sweep(Grid(0.5, 0.2, 0.5), cube_copy, variables="regime", overwrite=True)
    assert cube.regime.size == 1
    assert not (cube_copy / "gap_naive").exists()
    assert [path.read_text() for path in mine] == ["mine"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("target", ["folder", "folder/file", "folder/file/below", "other.zarr"])
def test_overwrite_never_replaces_anything_else(paper_grid, paper_cube, tmp_path, target):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "file").write_text("mine")
    paper_cube.to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="another"):
        sweep(paper_grid, tmp_path / target, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_sweep_that_cannot_fit_is_refused(cli, tmp_path):
    axes = [text for dim in ("p1", "p2", "alpha", "c") for text in (f"--{dim}", "0:1:n=5000")]
    assert "gridclear stats" in cli("sweep", *axes, "-o", "huge.zarr", status=2).err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_dry_run_predicts_the_disk_and_writes_nothing(cli, tmp_path, shards):
    command = ["sweep", EXAMPLES / "demo.toml", "--alpha", "0:1:0.1", "-o", "c.zarr"]
    (facts,) = rows_of(cli(*command, "--dry-run", "--format", "csv").out)
    assert not list(tmp_path.iterdir())
    cli(*command)
    sizes = [path.stat().st_size for path in tmp_path.glob("c.zarr/*/c.*.*")]
    assert (int(facts["cells"]), int(facts["files"])) == (128**3 * 11, len(sizes))
    assert (facts["chunks"] == facts["files"]) != shards
    assert 0.5 < int(facts["bytes"]) / sum(sizes) < 2
