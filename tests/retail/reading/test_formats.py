"""Kinds of file that come in and go out."""

import gzip
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

from gridclear import Demand, InputError, limits
from gridclear.io.writing import xlsx
from gridclear.retail.reading import reader
from tests.helpers import rows_of

FRAME = pd.DataFrame(
    {"sku": ["007", "007", "=x", "=x"], "price": [0.5, 20, 1.25, 3], "qty": [12, 0, 5, 0]}
)
CURVES = {"007": Demand.table([0.5, 20], [12, 0]), "=x": Demand.table([1.25, 3], [5, 0])}


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(FRAME), *FRAME.values.tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


WRITERS = {
    "t.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "t.parquet": FRAME.to_parquet,
    "t.ods": lambda path: FRAME.to_excel(path, index=False, engine="odf"),
    "t.xls": write_xls,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_come_in(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert Demand.read_many(path) == CURVES
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="Cannot"):
        Demand.read_many(path)


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"p,q\n0,9\n3,0"))))
    done = cli("prices", "--alpha=0", "--demand", "-", "--format=csv")
    assert float(rows_of(done.out)[0]["revenue_opt"]) == 6.75
    assert done.err.startswith("standard input: price from 'p'")


def test_the_limit_holds_once_unpacked(tmp_path, monkeypatch):
    rows = pd.DataFrame({"price": np.ones(10_000), "quantity": 1})
    rows.to_csv(tmp_path / "t.gz")
    rows.to_parquet(tmp_path / "t.parquet")
    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    sheet.addElement(row := table.TableRow(numberrowsrepeated=10**6))
    row.addElement(cell := table.TableCell(numbercolumnsrepeated=1000, valuetype="string"))
    cell.addElement(text.P(text="x"))
    document.spreadsheet.addElement(sheet)
    document.save(tmp_path / "t.ods")
    monkeypatch.setattr(limits, "TABLE_BYTES", 60_000)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < limits.TABLE_BYTES
        with pytest.raises(InputError, match="limit"):
            Demand.read(path)


@pytest.mark.parametrize(
    "content",
    [
        "sku,price,qty\na,1,5\na,2,0\n",
        'Title\n\n"sku";"price";"qty";\r\n"a;b";1,5;5;\r\n;;;\r\n"a;b";2;0;\r\n',
        'sku,price,qty\n"a\nb",1,5\n"a\nb",2,x\n',
        "sku,price,qty\na,1,5\n\na,2\n",
        "sku,price,qty\na,1,5\na,2,0,9\n",
        "sku,price,qty\na,1,5\na,NA,0\n",
        "sku,price,qty\ra,1,5\ra,2,x\r",
    ],
)
def test_the_quick_reader_agrees_with_the_slow_one(tmp_path, monkeypatch, content, recwarn):
    (path := tmp_path / "t.csv").write_bytes(content.encode())

    def outcome():
        try:
            return Demand.read_many(path)
        except InputError as error:
            return str(error)

    slow = outcome()
    monkeypatch.setattr(reader, "_LONG_TEXT", 0)
    assert outcome() == slow


def test_an_array_formula_with_no_result_is_a_bad_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in (["price", "quantity"], [1, 5], [2]):
        book.active.append(row)
    book.active["B3"] = openpyxl.worksheet.formula.ArrayFormula("B3", "=SUM(B2*0)")
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"line 3.*'=SUM\(B2\*0\)' is not a number"):
        Demand.read(tmp_path / "t.xlsx")


def test_text_goes_out_as_text(cli):
    names = ["007", "=1+1", "#N/A", "1e5"]
    pd.DataFrame({"=name": names, "p1": 0.5, "p2": [0.2, 0.2, 0.2, 0.6], "alpha": 1}).to_csv(
        "in.csv", index=False
    )
    for ending in ("xlsx", "parquet", "csv"):
        assert cli("solve", "--cases", "in.csv", "-o", f"out.{ending}").out == ""
    header, *rows = openpyxl.load_workbook("out.xlsx").active.rows
    assert [(row[0].value, row[0].data_type) for row in (header, *rows)] == [
        (n, "s") for n in ["=name", *names]
    ]
    assert [cell.value for cell in rows[-1][1:6]] == [0.5, 0.6, 1, "inf", None]
    assert pd.read_parquet("out.parquet")["=name"].tolist() == names
    assert Path("out.csv").read_text() == cli("solve", "--cases", "in.csv", "--format=csv").out


@pytest.mark.slow
@pytest.mark.parametrize("command", ["stats", "query", "info", "verify"])
def test_any_table_can_be_saved(cli, paper_path, command):
    printed = rows_of(cli(command, paper_path, "--format=csv").out)
    for ending, read in (("parquet", pd.read_parquet), ("xlsx", pd.read_excel)):
        cli(command, paper_path, "-o", f"t.{ending}")
        saved = read(f"t.{ending}")
        assert len(saved) == len(printed)
        assert not printed or list(saved) == list(printed[0])


def test_a_failed_save_leaves_everything_as_it_was(cli, paper_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_SHEET_ROWS", 10)
    for name in ("t.xlsx", "in.csv"):
        Path(name).write_text("p1,p2,alpha\n0.5,0.2,1\n")
    assert "Use .csv" in cli("query", paper_path, "-o", "t.xlsx", status=2).err
    assert "one of the inputs" in cli("solve", "--cases=in.csv", "-o", "./in.csv", status=2).err
    assert "End the name" in cli("query", paper_path, "-o", "t.txt", status=2).err
    assert [path.read_text() for path in Path().iterdir()] == ["p1,p2,alpha\n0.5,0.2,1\n"] * 2
