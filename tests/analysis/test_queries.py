"""The query command: conditions, rankings and what it reads."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from gridclear import Grid, sweep
from gridclear.analysis import queries
from gridclear.kernels.results import REGIMES


def frame_of(cube):
    frame = cube.to_dataframe(["p1", "p2", "alpha", "capacity"]).reset_index().query("p2 < p1")
    return frame.assign(regime=np.array(REGIMES)[frame.regime])


@pytest.fixture
def query(cli, paper_path):
    def run(*arguments, cube=paper_path):
        text = cli("query", cube, *arguments, "--format", "csv").out
        return pd.read_csv(io.BytesIO(text.encode()), engine="pyarrow")

    return run


def assert_same_rows(actual, expected):
    assert list(actual) == list(expected)
    assert actual.values.tolist() == expected.values.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "in_pandas"),
    [
        ("p1 > 0", None),
        ("gap_naive > 10 and alpha >= 0.5", None),
        (
            "p1 < 0.3 or gap_two_extreme > 1 and c == 0.5",
            "p1 < 0.3 or gap_two_extreme > 1 and capacity == 0.5",
        ),
        ("not (0.2 < theta_opt <= 0.5 or p2 > 0.1)", None),
        ("theta_opt < theta_max AND regime = rationed", "regime == 'rationed'"),
        ("regime != 'sold_out' & p1 == 0.30000000000000004", "regime != 'sold_out' and p1 == 0.3"),
        ("gap_naive > 100 or capacity == inf or p1 < -1", "p1 < 0"),
    ],
)
def test_conditions(query, paper_cube, condition, in_pandas):
    assert_same_rows(
        query("--where", condition), frame_of(paper_cube).query(in_pandas or condition)
    )


@pytest.mark.parametrize(
    "condition",
    [
        "open('made', 'w') > 0",
        "p1.real > 0",
        "p1 // 2 > 0",
        "gap_naive",
        "gap_naive >",
        "",
        "gap_niave > 1",
        "psi > 1",
        "p1 in [1]",
        "(" * 900 + "p1 > 0" + ")" * 900,
    ],
    ids=lambda text: text[:20],
)
def test_a_condition_is_never_run(cli, paper_path, tmp_path, condition):
    assert len(cli("query", paper_path, "--where", condition, status=2).err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["gap_two_extreme", "theta_max", "p2"])
@pytest.mark.parametrize("ascending", [False, True])
def test_top_rows_break_ties_by_position(query, paper_cube, key, ascending):
    expected = (
        frame_of(paper_cube)
        .query("alpha > 0.2")
        .sort_values(key, ascending=ascending, kind="stable")
    )
    flags = ["--top", 25, "--sort", key, "--where", "alpha > 0.2", *["--ascending"] * ascending]
    assert_same_rows(query(*flags), expected[:25])


def test_top_with_few_matches_or_no_sort(query, paper_cube):
    assert len(query("--top", 9, "--sort", "p1", "--where", "gap_naive > 100")) == 0
    assert_same_rows(query("--top", 700), frame_of(paper_cube)[:700])


def test_a_result_too_large_to_sort_is_still_whole(query, paper_cube, monkeypatch):
    monkeypatch.setattr(queries, "_SORTED_ROWS", 100)
    assert_same_rows(query().sort_values(["p1", "p2", "alpha", "capacity"]), frame_of(paper_cube))


def test_only_what_is_needed_is_read(query, chunk_reads):
    point = query(
        "--sel", "p1=0.3,p2=0.1", "alpha=0.8", "--sel", "c=0.8", "--variables", "theta_opt"
    )
    assert point.theta_opt.tolist() == pytest.approx([1 - 0.5**0.5])
    assert len(chunk_reads) == 1
    chunk_reads.clear()
    query("--where", "p1 == 0.3 and p2 == 0.1 and gap_naive == 0.5")
    assert [key.partition("/")[0] for key in chunk_reads] == ["gap_naive"]


def test_theta_and_valid_json(cli, query):
    sweep(Grid(0.3, 0.1, 0.8, [0.75, np.inf], [0, 1]), "c.zarr")
    assert "theta" not in query(cube="c.zarr")
    assert len(query("--variables", "psi,regime", cube="c.zarr")) == 4
    text = cli("query", "c.zarr", "--sel", "theta=1", "--format", "json").out
    rows = json.loads(text, parse_constant=pytest.fail)
    assert [(row["capacity"], row["pi"]) for row in rows] == [
        (0.75, None),
        ("Infinity", pytest.approx(0.202)),
    ]
