import io
import json
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from gridclear.cli.main import main
from gridclear.cli.parser import _COMMANDS
from gridclear.kernels.results import REGIMES
from tests.helpers import COMMAND, EXAMPLES, free_port, rows_of

PAPER = EXAMPLES / "paper.toml"
CELL = ["--p1", "0.3", "--p2", "0.1", "--alpha", "0.8"]


def on_a_terminal(*arguments):
    leader, follower = pty.openpty()
    termios.tcsetwinsize(follower, (24, 120))
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=follower, stderr=follower)
    os.close(follower)
    shown = b""
    with suppress(OSError), os.fdopen(leader, "rb", 0) as screen:
        while text := screen.read(4096):
            shown += text
    assert process.wait() == 0
    return shown.decode()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["", *_COMMANDS])
def test_help_has_examples_and_imports_no_numerical_library(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "gridclear", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "numba", "xarray", "dask"))


@pytest.mark.slow
def test_sweep_then_stats(cli):
    swept = cli("sweep", PAPER, "--c", "0.5,inf")
    assert swept.out == ""
    assert "19 values from 0.05 to 0.95" in swept.err
    flags = ["--by", "alpha", "--policy", "naive", "--thresholds", "0.1,10", "--quantiles", "0.9"]
    flags += ["--sel", "alpha=0.2:0.5", "--format", "csv"]
    stored = rows_of(cli("stats", "outputs/paper.zarr", *flags).out)
    assert stored == rows_of(cli("stats", PAPER, "--capacity", "0.5,inf", *flags).out)
    assert " ".join(stored[0]) == (
        "policy alpha n_cells n_zero above_0.1 above_10 gap_max gap_mean quantile_0.9 "
        "worst_p1 worst_p2 worst_capacity"
    )
    assert [row["n_zero"] for row in stored] == [str(120 + 97), str(132 + 118)]


@pytest.mark.slow
def test_refine_adds_columns(cli, paper_path):
    flags = ["--policy", "two_extreme", "--by", "alpha", "--sel", "alpha=0.5", "--refine"]
    (row,) = json.loads(cli("stats", paper_path, *flags, "--format", "json").out)
    assert row["gap_max"] < row["refined_gap"] < 100 / 28
    assert "refined_alpha" not in row


def test_solve_and_prices(cli):
    assert "rationed" in cli("solve", *CELL).out
    curve = rows_of(cli("solve", *CELL, "--c", "0.8", "--theta", "0,1", "--format", "csv").out)
    assert [row["pi"] for row in curve] == ["0.21", ""]
    rows = json.loads(
        cli("prices", "--alpha", "0,1", "--capacity", "0.4,inf", "--format", "json").out
    )
    assert [row["revenue_opt"] for row in rows] == pytest.approx([0.24, 1 / 4, 0.28, 1 / 3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--nothing"], "COMMAND"),
        (["sweep", "--p1", "1"], "lacks p2, alpha"),
        (["sweep", PAPER, "--alpha", "1.5"], "alpha = 1.5"),
        (["sweep", PAPER, "--p1", "-1:1:0.1"], "p1 = -1"),
        (["sweep", PAPER, "--capacity", "-inf"], "capacity = -inf"),
        (["sweep", PAPER, "--variables", "revenue"], "revenue_opt"),
        (["sweep", PAPER, "--workers", "0"], "workers = 0"),
        (["sweep", PAPER, "--frob"], "--frob"),
        (["sweep", "absent.toml"], "absent.toml"),
        (["sweep", PAPER, "-o", "out.csv"], "export"),
        (["solve", "table.csv"], "--cases"),
        (["stats"], "Give a cube"),
        (["stats", "absent.zarr"], "no cube"),
        (["stats", EXAMPLES], "not a gridclear cube"),
        (["stats", "c.zarr", "--alpha", "0.5"], "--sel"),
        (["stats", PAPER, "--sel", "alpha"], "alpha=0.5"),
        (["stats", PAPER, "--sel", "alpha=0.3"], "0.2 or 0.5"),
        (["info", PAPER], "not a gridclear cube"),
        (["query", "c.zarr", "--sort", "p1"], "--top"),
        (["solve", "--p1", "1"], "--p2, --alpha"),
        (["solve", *CELL, "--p2", "0.4"], "not below"),
        (["solve", *CELL, "--p1", "1,2"], "one number"),
        (["prices"], "--alpha"),
        (["plot", "c.zarr", "-o", "a.gif"], ".png"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(cli, tmp_path, arguments, message):
    failed = cli(*arguments, status=2)
    (line,) = failed.err.splitlines()
    assert message in line
    assert failed.out == ""
    assert not list(tmp_path.iterdir())


def test_flags_may_come_first_and_lists_may_have_spaces(cli, paper_path):
    spaced = cli("stats", "--sel", "p1=0.5", "c=0.6,0.7", "--by", "alpha", "c", paper_path)
    assert spaced == cli("stats", paper_path, "--by", "alpha,c", "--sel=p1=0.5", "--sel=c=0.6,0.7")


def test_an_empty_or_meaningless_result_is_explained(cli, paper_path):
    both = ["--where", "gap_naive > 70", "--where", "alpha == 0.8 or p1 > 1"]
    assert "No cell matches" in cli("query", paper_path, *both).err
    invalid = ["--sel", "p1=0.3", "p2=0.5"]
    assert "p2 < p1" in cli("query", paper_path, *invalid).err
    assert "p2 < p1" in cli("plot", paper_path, *invalid, "-o", "a.png", status=2).err
    for command in ("solve", "stats"):
        assert "nobody buys" in cli(command, "--p1", "120", "--p2", "80", "--alpha", "1").err


def test_a_missing_extra_is_named(cli, paper_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert ".[parquet]" in cli("export", paper_path, "a.parquet", status=1).err


def test_no_scheduler(cli, monkeypatch):
    monkeypatch.setattr("gridclear.cli.cube_flags._CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert "No scheduler" in cli("stats", PAPER, "--scheduler", address, status=1).err


@pytest.mark.slow
def test_a_terminal_gets_progress_and_a_short_result(tmp_path):
    assert (
        "cells/s" in on_a_terminal("sweep", PAPER, "-o", tmp_path / "c.zarr").partition(" left")[0]
    )
    lines = on_a_terminal("query", tmp_path / "c.zarr", "--variables=regime").splitlines()
    assert lines[50].endswith(REGIMES)  # That is the last row, and a wrapped message follows.
    assert not lines[51].endswith(REGIMES)
    assert "-o rows.csv" in " ".join(" ".join(lines[51:]).split())


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly(paper_path, spawn):
    process = spawn(*COMMAND, "query", paper_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert process.stdout.readline().split()[0] == "p1"
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 0)


def test_a_terminal_without_greek(paper_path, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(paper_path)]) == 0
    assert re.search(rb"\d x \d", terminal.buffer.getvalue())


def test_the_engine_does_not_load_the_sellers_tools():
    code = "import gridclear as g, sys; g.gap_stats(g.Grid(0.5, 0.2, 0.5)); print(*sys.modules)"
    assert "gridclear.retail" not in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )
