import re
from pathlib import Path

from gridclear.paper import gap_tables
from tests.helpers import rows_of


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
    assert "115 (125) *" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 4
    assert len(list(Path("out").glob("table*.csv"))) == len(list(Path("out").glob("*.png"))) == 4


def test_any_other_mismatch_fails(cli, monkeypatch):
    monkeypatch.setattr(gap_tables, "_MISPRINTS", {})
    assert "Table 2: printed 125, computed 115" in cli("paper", "-o", "out", status=1).err
