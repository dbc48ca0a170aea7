"""`gridclear bench`, on tiny grids. No test looks at a time."""

import json
from pathlib import Path

import pytest

from gridclear.benchmarks import harness, rivals, suites
from gridclear.cli.commands import bench

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(harness.Settings, "size", lambda self, usual, tiny: tiny)
    monkeypatch.setattr(harness, "keep_freed_memory", lambda: None)


def test_a_run_is_saved_compared_and_drawn(cli):
    printed = cli("bench", "from_a_cube", "scaling", "--workers=3", "-o", "run.json").out
    assert "cells a second" in printed
    assert "against NumPy" in printed
    saved = json.loads(Path("run.json").read_text("utf-8"))
    assert saved["machine"]["threads"] == 3
    works = [row["work"] for row in saved["results"] if row["measure"] == "cells a second"]
    assert [work.rpartition(", ")[2] for work in works[1:]] == [
        "1 thread",
        "2 threads",
        "3 threads",
    ]

    saved["results"] = [saved["results"][0] | {"median": 2.0}]
    Path("run.json").write_text(json.dumps(saved), "utf-16")
    done = cli("bench", "from_a_cube", "--compare=run.json", "--format=json", "-o", "run.png")
    first, second = json.loads(done.out)
    assert first["change_percent"] == pytest.approx(100 * (first["result"] / 2 - 1))
    assert second["saved"] is None
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_a_rival_that_disagrees_stops_the_run(cli, monkeypatch):
    monkeypatch.setattr(rivals, "zarr_statistics", lambda path: {"gap_max": 101.0})
    done = cli("bench", "from_a_cube", "-o", "run.json", status=1)
    assert "different answers" in done.err
    assert not done.out
    assert not Path("run.json").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("storeles", "storeless"),
        ("-o run.csv", "End the name in .json"),
        ("--compare other.json", "not a saved run"),
        ("--compare missing.json", "missing.json"),
        ("--compare other.json -o other.json", "another name"),
        ("stored --scheduler tcp://127.0.0.1:1", "Only the suite scaling"),
        ("--workers 0", "1 or more"),
        ("--quick -o run.json", "no results to show"),
    ],
)
def test_bad_flags_are_refused_before_any_work(cli, monkeypatch, flags, message):
    monkeypatch.delattr(suites, "run_suite")
    Path("other.json").write_text('{"results": [1]}')
    assert message in cli("bench", *flags.split(), status=2).err


def test_the_help_names_every_suite():
    assert [suite for suite in suites.INSTALLED if suite.__name__ not in bench._SUITES] == []
