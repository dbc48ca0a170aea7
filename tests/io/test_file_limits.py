"""Files that their format or their disk cannot hold, and text that a workbook would change."""

import os
import resource
import subprocess
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import gridclear
from gridclear import Demand, Grid, InputError
from gridclear.analysis.queries import Query
from gridclear.io.writing import xlsx
from gridclear.retail.reading.workbooks import read_sheets
from tests.helpers import COMMAND, HANG_SECONDS, run_command

PRICES = ["--p1=0.5:1:n=1000", "--p2=0:0.4:n=1000"]
HUGE = [*PRICES, "--alpha=0:1:n=10000", "--capacity=0.1:1:n=10000"]
NAMES = ["lot_x000D_9", "_x005F_", "_x005F_x000D_", "_x0041__x0042_", "x005F_", "a_x12_", "😀"]


@pytest.fixture
def nothing_is_solved(monkeypatch):
    def fail(*_):
        pytest.fail("work began before the refusal")

    monkeypatch.setattr(Query, "_matches_in_order", fail)
    monkeypatch.setattr("gridclear.store.netcdf.write_netcdf", fail)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["query", *PRICES, "--alpha=0.2,0.5", "-o", "t.xlsx"], "1,048,575 rows"),
        (["query", *PRICES, "--alpha=0:1:n=3", "--top=2000000", "-o", "t.xlsx"], "1,048,575 rows"),
        (["query", *HUGE, "-o", "t.csv"], "limit for one file"),
        (["export", *HUGE, "t.nc"], "limit for one file"),
        (["export", *HUGE, "t.csv"], "limit for one file"),
        (["export", *HUGE, "t.parquet"], "limit for one file"),
    ],
)
def test_too_large_a_file_is_refused_at_once(cli, nothing_is_solved, words, message):
    assert message in cli(*words, status=2).err
    assert not list(Path().iterdir())


def test_too_many_matches_are_refused_before_any_is_written(cli, paper_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_SHEET_ROWS", 100)
    monkeypatch.setattr(xlsx, "_write_results", None)
    assert "100 rows" in cli("query", paper_path, "--where=p1 > 0.2", "-o", "t.xlsx", status=2).err


def test_the_first_rows_of_too_many_are_saved(cli, paper_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_SHEET_ROWS", 3)
    monkeypatch.setattr("gridclear.limits.TOP_ROWS", 2)
    cli("query", paper_path, "--top=3", "-o", "t.xlsx")
    assert len(pd.read_excel("t.xlsx")) == 3


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nc", "csv", "parquet"])
def test_only_a_file_that_clearly_exceeds_the_free_space_is_refused(tmp_path, monkeypatch, ending):
    grid, path = Grid("0.5:1:n=20", "0:0.4:n=20", "0:1:n=10"), tmp_path / f"t.{ending}"
    gridclear.export(grid, path)
    disk = SimpleNamespace(total=10**9, free=path.stat().st_size)
    monkeypatch.setattr("shutil.disk_usage", lambda _: disk)
    gridclear.export(grid, path, overwrite=True)
    disk.free //= 20
    with pytest.raises(InputError, match=r"needs about .* is free"):
        gridclear.export(grid, path, overwrite=True)


def files_up_to(n_bytes):
    """Return what makes a new process's writes fail past a size, as they do on a full disk."""
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "room"),
    [
        *(("export t.nc", room) for room in (0, 5_000, 60_000)),
        ("export t.parquet", 5_000),
        ("query --sel=alpha=0.5 -o t.xlsx", 5_000),  # The sheet's temporary file fails.
        ("query --top=1 --variables=regime -o t.xlsx", 4_000),  # The workbook itself does.
    ],
)
def test_a_full_disk_is_named(paper_path, tmp_path, words, room):
    command, *flags = words.split()
    options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    failed = run_command(command, paper_path, *flags, preexec_fn=files_up_to(room), **options)
    (line,) = failed.stderr.splitlines()
    assert failed.returncode == 1
    assert f"Cannot write {flags[-1]}: File too large" in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_disk_under_standard_output_is_named_once(paper_path, tmp_path, unbuffered):
    with (tmp_path / "out.txt").open("w") as out:
        failed = subprocess.run(
            [*COMMAND, "info", paper_path],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=files_up_to(10),
            timeout=HANG_SECONDS,
        )
    (line,) = failed.stderr.splitlines()
    assert (failed.returncode, "File too large" in line) == (1, True)


def save_names(cli, names, status=0):
    pd.DataFrame({"name": names, "p1": 0.5, "p2": 0.2, "alpha": 1}).to_csv("in.csv", index=False)
    return cli("solve", "--cases=in.csv", "-o", "out.xlsx", status=status)


def test_text_like_an_escape_is_written_as_typed(cli):
    save_names(cli, NAMES)
    assert openpyxl.load_workbook("out.xlsx").active["A2"].value == "lot_x005F_x000D_9"
    rows = read_sheets("out.xlsx", Path("out.xlsx").read_bytes())["results"]
    assert [cells[0] for _, cells in rows[1:]] == NAMES


@pytest.mark.parametrize("is_inline", [False, True], ids=["shared", "inline"])
def test_another_programs_escapes_are_read(tmp_path, is_inline):
    names = ["lot_x000D_9", "_x005F_", "x005F_", "a\rb"]
    with xlsxwriter.Workbook(tmp_path / "t.xlsx", {"constant_memory": is_inline}) as book:
        sheet = book.add_worksheet()
        rows = [[name, *point] for name in names for point in ((1, 5), (2, 0))]
        for i, row in enumerate([["sku", "price", "quantity"], *rows]):
            sheet.write_row(i, 0, row)
    assert set(Demand.read_many(tmp_path / "t.xlsx")) == set(names)


def test_a_cells_length_is_in_utf16_units(cli):
    assert "34,000 characters" in save_names(cli, ["😀" * 17_000], status=2).err
    save_names(cli, longest := ["😀" * 16_383 + "a", "_x000D_" * 4_681])
    rows = read_sheets("out.xlsx", Path("out.xlsx").read_bytes())["results"]
    assert [cells[0] for _, cells in rows[1:]] == longest
