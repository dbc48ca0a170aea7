"""Files that lack a value or an end, or are not what their names say."""

import io
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlwt
from odf import opendocument, style, table, text

from gridclear import Demand, InputError, InputWarning

CURVE = pd.DataFrame({"price": range(10), "qty": range(9, -1, -1)})
LINE = Demand.table(CURVE["price"], CURVE["qty"])


def edit_part(path, part, change):
    """Rewrite one file within a zipped workbook."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))


def test_a_formula_that_was_never_calculated_is_a_bad_cell(cli):
    cases = pd.DataFrame({"p1": 0.5, "p2": 0.2, "alpha": ["=1-0.4", 0]})
    cases.to_excel("l.xlsx", index=False, engine="xlsxwriter")
    error = cli("solve", "--cases=l.xlsx", status=2).err
    assert "line 2, column 'alpha': '=1-0.4'" in error
    assert "line 3" not in error

    book = xlwt.Workbook()
    sheet = book.add_sheet("list")
    for i, row in enumerate(
        [["p1", "p2", "alpha", "stock"], [0.5, 0.2, 1, xlwt.Formula("1-0.4")], [0.5, 0.2, 1, ""]]
    ):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save("l.xls")
    error = cli("solve", "--cases=l.xls", status=2).err
    assert "line 2, column 'stock'" in error
    assert "line 3" not in error


@pytest.mark.parametrize(
    "damage", [lambda xml: xml.replace(b">5<", b">&<", 1), lambda xml: xml[:-900]]
)
@pytest.mark.parametrize(
    ("name", "part"), [("t.ods", "content.xml"), ("t.xlsx", "xl/worksheets/sheet1.xml")]
)
def test_broken_xml_is_an_error(tmp_path, capsys, name, part, damage):
    CURVE.to_excel(path := tmp_path / name, index=False, engine="odf" if "ods" in name else None)
    assert Demand.read(path) == LINE
    edit_part(path, part, damage)
    with pytest.raises(InputError, match="Cannot read"):
        Demand.read(path)
    assert capsys.readouterr().out == ""


def test_a_row_that_is_cut_short_is_not_unlimited_stock(cli):
    Path("l.csv").write_text("p1,p2,alpha,stock\n0.5,0.2,0.75,0.4\n0.5,0.2,0.7")
    assert "cut short" in cli("solve", "--cases=l.csv", status=2).err


def test_the_sheet_that_is_read(tmp_path):
    rows = {
        "old": [["price", "qty"], [0, 1], [1, 0]],
        "new": [[*CURVE], *CURVE.to_numpy().tolist()],
    }
    document, book = opendocument.OpenDocumentSpreadsheet(), xlwt.Workbook()
    document.automaticstyles.addElement(hidden := style.Style(name="h", family="table"))
    hidden.addElement(style.TableProperties(display="false"))
    for name, cells in rows.items():
        sheet = table.Table(name=name, **({"stylename": hidden} if name == "old" else {}))
        document.spreadsheet.addElement(sheet)
        other = book.add_sheet(name)
        other.sheet_visible = other.selected = name == "new"
        for i, values in enumerate(cells):
            sheet.addElement(row := table.TableRow())
            for j, value in enumerate(values):
                row.addElement(cell := table.TableCell(valuetype="string"))
                cell.addElement(text.P(text=str(value)))
                other.write(i, j, value)
    book.active_sheet = 1
    document.save(tmp_path / "t.ods")
    book.save(tmp_path / "t.xls")
    assert Demand.read(tmp_path / "t.ods") == LINE
    with pytest.warns(InputWarning, match="Only 'new' is read"):
        assert Demand.read(tmp_path / "t.xls") == LINE


def test_errors_give_the_true_cause(tmp_path):
    CURVE.to_excel(strict := tmp_path / "strict.xlsx", index=False)
    spaces = (
        b"schemas.openxmlformats.org/spreadsheetml/2006/main",
        b"purl.oclc.org/ooxml/spreadsheetml/main",
    )
    edit_part(strict, "xl/workbook.xml", lambda xml: xml.replace(*spaces))
    CURVE.to_html(tmp_path / "page.xls")
    CURVE.to_parquet(tmp_path / "parts.parquet", partition_cols=["qty"])
    (tmp_path / "ids.csv").write_text('id,Q1\n"a","10"\n')
    for source, cause in (
        (strict, "Strict Open XML"),
        (tmp_path / "page.xls", "web page"),
        (tmp_path / "parts.parquet", "folder of Parquet"),
        ("https://127.0.0.1:1/sales.csv", "is a URL"),
        (tmp_path / "ids.csv", "'id', 'Q1'.*--column"),
    ):
        with pytest.raises(InputError, match=cause):
            Demand.read(source)


def test_what_only_decorates_a_table_is_ignored(tmp_path):
    CURVE.assign(tags=[["a"], []] * 5, more=[{"x": "y"}] * 10).to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        CURVE.to_excel(writer, index=False)
        for cell in writer.book.active["A"]:
            cell.number_format = "0.00_%"
    assert Demand.read(tmp_path / "t.parquet") == Demand.read(tmp_path / "t.xlsx") == LINE


def test_a_lone_missing_value_keeps_its_row(cli):
    Path("l.csv").write_text("p1,p2,alpha\n0.2,0.5,1\n")
    assert (
        cli("solve", "--cases=l.csv", "--show=theta_opt", "--format=csv").out == 'theta_opt\n""\n'
    )


def test_many_bad_rows_are_summarised():
    rows = pd.DataFrame(
        {"price": [0, 9, *(f"x{i}" for i in range(400)), 3], "qty": [9, 0, *[1] * 400, None]}
    )
    with pytest.warns(InputWarning, match="401 bad rows.*399 more like it.*is empty") as said:
        Demand.read(rows, skip_bad_rows=True)
    assert len(str(said[0].message)) < 350
