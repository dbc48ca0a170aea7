"""--pivot gives a column for each value of an axis."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

from gridclear.paper.gap_tables import STATISTICS, printed_values
from tests.helpers import rows_of

TABLE = ["--policy=two_extreme", "--by=alpha", "--pivot=capacity", "--digits=2"]
SMALL = [*TABLE, "--show=n_zero,gap_max", "--sel", "alpha=0.5", "capacity=0.1,0.2"]


def test_it_gives_the_papers_table_1(cli, paper_path):
    show = ",".join(STATISTICS["two_extreme"])
    header, *lines = cli("stats", paper_path, *TABLE, "--show", show).out.splitlines()
    capacities = header.removeprefix("alpha  result").replace("capacity =", "").split()
    found = {
        ("two_extreme", float(alpha), float(capacity), result): cell
        for alpha, result, *cells in map(str.split, lines)
        for capacity, cell in zip(capacities, cells, strict=True)
    }
    printed = {key: text for key, text in printed_values() if key[0] == "two_extreme"}
    assert len(printed) >= 110
    assert printed.items() <= found.items()


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("csv", ["result,capacity=0.1,capacity=0.2", "n_zero,171,168", "gap_max,0.0,1.41"]),
        ("json", ['{"result": "n_zero", "capacity=0.1": 171, "capacity=0.2": 168},']),
        ("markdown", ["| result | capacity = 0.1 | 0.2 |", "| gap_max | 0.00 | 1.41 |"]),
        ("latex", [r"\begin{tabular}{lrr}", r"n\_zero & $171$ & $168$ \\"]),
    ],
)
def test_every_format_keeps_counts_and_decimals(cli, paper_path, kind, lines):
    assert set(lines) <= set(cli("stats", paper_path, *SMALL, "--format", kind).out.splitlines())


@pytest.mark.parametrize(
    ("name", "read"), [("a.xlsx", pd.read_excel), ("a.parquet", pd.read_parquet)]
)
def test_a_binary_file_holds_numbers(cli, paper_path, name, read):
    cli("stats", paper_path, *SMALL, "-o", name)
    assert read(name)["capacity=0.2"].tolist() == [168, 1.41]


def test_headings_in_words(cli, paper_path):
    out = cli("stats", paper_path, *SMALL, "--headings=words", "--format=md").out
    assert "| result | c = 0.1 | 0.2 |" in out
    assert "| largest gap (%) | 0.00 | 1.41 |" in out


def test_text_and_missing_cells(cli, paper_path):
    flags = ["--sel", "p1=0.1,0.6", "p2=0.05,0.3", "alpha=0.5", "c=0.1", "--pivot=p2"]
    flags += ["--show=regime,theta_opt", "--format=json"]
    rows = json.loads(cli("query", paper_path, *flags).out)
    assert [list(row.values()) for row in rows] == [
        [0.1, "regime", "sold_out", None],
        [0.1, "theta_opt", 0, None],
        [0.6, "regime", "sold_out", "sold_out"],
        [0.6, "theta_opt", 0, 0],
    ]


def test_the_prices_of_a_groups_best_cell_are_results(cli, paper_path):
    flags = ["--top=1", "--sort=revenue_opt", "--by=alpha,c", "--sel", "alpha=0.5", "c=0.3,0.4"]
    (row,) = rows_of(cli("query", paper_path, *flags, "--pivot=c", "--show=p1", "--format=csv").out)
    assert row == {"result": "p1", "capacity=0.3": "0.85", "capacity=0.4": "0.8"}


def test_a_terminal_gets_the_whole_table(cli, paper_path, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    flags = ["--sel", "alpha=0.5", "p1=0.95", "--show=regime", "--pivot=c", "--format=csv"]
    assert len(rows_of(cli("query", paper_path, *flags).out)) == 18


def test_a_users_labels_stay_text(cli):
    names = ["=1+1", "result", "a|b", "\\input{x}", "007"]
    rows = "".join(f"{name},0.{i + 3},0.1,0.8,1\n" for i, name in enumerate(names))
    Path("list.csv").write_text("sku,p1,p2,alpha,capacity\n" + rows)

    def lines(kind):
        flags = ["--cases=list.csv", "--pivot=sku", "--show=p1", "--format", kind]
        return cli("solve", *flags).out.splitlines()

    assert lines("csv") == [
        "result," + ",".join(f"sku={n}" for n in names),
        "p1,0.3,0.4,0.5,0.6,0.7",
    ]
    assert lines("md")[0] == r"| result | sku = =1+1 | result\_ | a\|b | \\input{x} | 007 |"
    assert r"\textbackslash{}input\{x\}" in lines("latex")[2]


def test_no_match_gives_an_empty_table(cli, paper_path):
    result = cli("query", paper_path, "--where=gap_naive > 99", "--pivot=alpha", "--format=json")
    assert json.loads(result.out) == []
    assert "No cell matches" in result.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("stats --pivot alfa", "Unknown axis"),
        ("query --pivot gap_naive", "Choose one of: p1, p2, alpha, capacity"),
        ("query --count --pivot alpha", "drop --pivot"),
        (
            "query --top 2 --sort gap_naive --by alpha --pivot alpha",
            "Several rows have alpha = 0.2",
        ),
        ("stats --pivot alpha --show alpha", "no result"),
        ("query --sel p1=0.1 --pivot alpha -o a.parquet", "mix numbers and text"),
    ],
)
def test_bad_use(cli, paper_path, command, message):
    name, *flags = command.split()
    assert message in cli(name, paper_path, *flags, status=2).err


def test_a_large_table_is_refused(cli, paper_path, monkeypatch):
    monkeypatch.setattr("gridclear.io.writing.pivot._MAX_CELLS", 1000)
    assert "at most 1,000 cells" in cli("query", paper_path, "--pivot=alpha", status=2).err


def test_rows_may_be_labelled_in_words(cli, paper_path):
    flags = "--pivot=alpha", "--headings=words", "--show=gap_max", "--format=csv"
    rows = cli("stats", paper_path, *flags).out.splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == ["two-extreme", "naive"]
