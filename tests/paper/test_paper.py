import re
from pathlib import Path

import pytest

from tests.helpers import EXAMPLES, ROOT, rows_of

pytestmark = pytest.mark.slow


def test_the_report_marks_each_correction(cli):
    assert "0 mismatch" in cli("paper", "-o", "out").err
    checks = rows_of(Path("out/checks.csv").read_text("utf-8"))
    corrected = [check["where"] for check in checks if check["verdict"] == "corrected"]
    assert corrected == [
        "Table 2",
        "Proposition 6",
        "§5.1",
        "§5.2",
        "Proposition 8",
        "§5",
        "§6.1.1",
    ]
    page = Path("out/report.html").read_text("utf-8")
    assert re.findall(r'<td class="corrected">([^<]*\*)', page) == ["115 (125) *"]
    assert "<tr class" not in page
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 8
    assert len(list(Path("out").glob("table*.csv"))) == 4
    assert len(list(Path("out").glob("*.png"))) == len(list(Path("out").glob("*.pdf"))) == 8
    assert page.index("Worked examples") < page.index("not the authors'") < page.index("Figure B1")

    # The README's finding, from the spec that it names.
    flags = ["--policy=two_extreme", "--by=risk_aversion", "--refine", "--format=csv", "--sel"]
    flags += ["patience=1", "demand=linear", "risk_aversion=0,0.5"]
    rows = rows_of(cli("stats", EXAMPLES / "beyond.toml", *flags).out)
    assert [f"{float(row['refined_gap']):.1f}%" for row in rows] == ["3.6%", "16.3%"]
    assert "from 3.6% to 16.3%" in page
    assert "from 3.6% to 16.3%" in " ".join((ROOT / "README.md").read_text("utf-8").split())


def test_any_other_mismatch_fails(cli, monkeypatch):
    monkeypatch.setattr("gridclear.paper.checks._MISPRINTS", {})
    monkeypatch.setattr("gridclear.paper.report.draw_findings", list)
    assert "Table 2: printed 125, computed 115" in cli("paper", "-o", "out", status=1).err
