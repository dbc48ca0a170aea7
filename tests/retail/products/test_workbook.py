"""The decision sheet, and the table that programs read."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

from gridclear import Demand, InputError, InputWarning, advise_products, solve
from tests.helpers import EXAMPLES, rows_of

CURVE = "--demand=linear:a=1540,b=7.8"
WORKED = [
    "--cases",
    EXAMPLES / "stock.csv",
    "--demand",
    EXAMPLES / "history.csv",
    "--fit=linear",
    "--scale=12",
]
# These are the columns of the worked example in commit 5f60383.
RELEASED = [
    "sku",
    "name",
    "price",
    "sale price",
    "stock",
    "share who wait",
    "p1",
    "p2",
    "release_whole",
    "advice",
    "release",
    "regret_max",
    "revenue_min",
    "revenue_max",
    "worst_alpha",
    "regret_no_clearance",
    "revenue_no_clearance_min",
    "revenue_no_clearance_max",
    "regret_naive",
    "revenue_naive_min",
    "revenue_naive_max",
]
ADDED = ["action", "sale_price", "markdown_percent", "units_left_min", "units_left_max", "problem"]


def decisions(path):
    """Return the rows of the active sheet that its filter covers, by heading."""
    sheet = openpyxl.load_workbook(path).active
    header, *rows = ([cell.value for cell in row] for row in sheet[sheet.auto_filter.ref])
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_programs_find_the_released_columns_in_their_places(cli):
    cli("advise", *WORKED, "-o", "a.xlsx")
    for table in (
        pd.read_excel("a.xlsx"),
        rows_of(cli("advise", *WORKED, "--format=csv").out)[0],
        advise_products(WORKED[1], WORKED[3], fit="linear", scale=12),
    ):
        assert list(table) == RELEASED + ADDED
    Path("l.csv").write_text("price,sale_price,alpha,action\n100,60,0.9,mine\n")
    (row,) = rows_of(cli("advise", "--cases=l.csv", CURVE, "--format=csv").out)
    assert (row["sale_price"], row["action"], row["sale_price_result"]) == ("60", "mine", "60.0")


def test_the_decision_sheet(cli):
    cli("advise", *WORKED, "-o", "a.xlsx")
    book = openpyxl.load_workbook("a.xlsx")
    sheet, rows = book.active, decisions("a.xlsx")
    assert book.sheetnames == ["results", "what the columns mean", sheet.title]
    assert [bool(each.sheet_view.tabSelected) for each in book] == [False, False, True]
    assert (sheet.freeze_panes, sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight) == (
        "B2",
        1,
        0,
    )
    assert sheet.sheet_properties.pageSetUpPr.fitToPage
    gains = [row["Gain over no sale"] for row in rows]
    assert gains == sorted(gains, reverse=True)

    by_sku = {row["Product"]: row for row in rows}
    boots, jacket = by_sku["B-101"], by_sku["J-007"]
    assert (boots["Action"], boots["Sale price"], boots["Mark-down"]) == (
        "Hold no sale",
        None,
        None,
    )
    assert (jacket["Name"], jacket["Sale price"], jacket["Mark-down"]) == ("Rain jacket", 60, 0.4)
    curve = Demand.read(WORKED[3], "linear", product="J-007", scale=12)
    found = solve(
        100, 60, np.linspace(0.55, 0.8, 11), 950, curve, release=jacket["Units to mark down"]
    )
    for heading, other in (("no sale", "no_clearance"), ("marking all down", "naive")):
        gain = (found.revenue_release - found[f"revenue_{other}"]).mean().item()
        assert jacket[f"Gain over {heading}"] == pytest.approx(gain)

    totals = dict(zip(rows[0], next(r for r in sheet.values if r[0] == "Total"), strict=True))
    assert totals["Revenue, low"] == pytest.approx(sum(row["Revenue, low"] for row in rows))
    notes = "\n".join(row[0] or "" for row in sheet.values)
    assert all(f"\n{heading.partition(', or')[0]}: " in notes for heading in rows[0])
    assert "The season is 12 times" in notes


def test_every_product_has_a_row_and_a_reason(cli):
    sales = [
        f"P{i},{p},{q if i % 8 else 50}" for i in range(30) for p, q in ((50, 900), (100, 400))
    ]
    Path("h.csv").write_text("\n".join(["sku,price,units", *sales]))
    listed = [*(f"P{i},100,{700 + i}" for i in range(30)), "new,100,5", "=typo,lots,5"]
    Path("l.csv").write_text("\n".join(["sku,price,stock", *listed]))
    flags = ["--cases=l.csv", "--demand=h.csv", "--fit=linear", "--markdown=20%,40%", "--alpha=0.7"]
    cli("advise", *flags, "--skip-bad-rows", "-o", "a.xlsx")
    rows = decisions("a.xlsx")
    reasons = {row["Product"]: [*row.values()][-1] for row in rows if row["Action"] == "No advice"}
    assert (
        [*reasons]
        == ["P0", "P8", "P16", "P24", "new", "=typo"]
        == [r["Product"] for r in rows[26:]]
    )
    assert "do not fall" in reasons["P8"]
    assert "no such product" in reasons["new"]
    assert "'lots' is not a number" in reasons["=typo"]
    assert pd.read_excel("a.xlsx")["problem"].notna().sum() == 5
    assert all(c.data_type != "f" for row in openpyxl.load_workbook("a.xlsx").active for c in row)


def test_the_terminal_shows_the_same_decisions_in_80_columns(cli):
    cli("advise", *WORKED, "-o", "a.xlsx")
    lines = cli("advise", *WORKED).out.splitlines()
    assert max(map(len, lines)) <= 80
    for line, row in zip(lines[-3:], decisions("a.xlsx"), strict=True):
        assert line.startswith(row["Product"])
        assert ("no sale" in line) == (row["Sale price"] is None)
        assert f" {row['Units to mark down'] or ''} " in line


def own_cells(path, n):
    return [(c.value, c.number_format) for c in openpyxl.load_workbook(path)["results"][2][:n]]


@pytest.mark.parametrize("command", ["advise", "solve"])
def test_own_columns_keep_their_types(cli, command):
    day, flags = (
        datetime.datetime(2026, 3, 31),
        ["--p1=100", "--p2=60", "--alpha=0.5", CURVE, "-o", "a.xlsx"],
    )
    cells = [(day, "d mmm yy"), (0.125, "0.0%"), (12.5, '"£"0.00'), (7, "000"), (True, "General")]
    cells += [("123456789012345678", "General"), ("12", "General"), ("=SUM(A1)", "General")]
    book = openpyxl.Workbook()
    book.active.append(["sku", *"stuvwxy"])
    for column, (value, pattern) in enumerate(cells, start=1):
        book.active.cell(2, column, value).number_format = pattern
    book.active.cell(2, len(cells)).data_type = "s"
    book.save("l.xlsx")
    cli(command, "--cases=l.xlsx", *flags)
    assert own_cells("a.xlsx", len(cells)) == cells

    Path("l.csv").write_text(
        "sku;s;t;u;v;w;x;y;z\n"
        "1070;2026-03-31;12,5%;1.234,50 €;007;123456789012345678;31.03.2026;01/02/2026;-3\n",
        "utf-8",
    )
    cli(command, "--cases=l.csv", *flags)
    values, formats = zip(*own_cells("a.xlsx", 9), strict=True)
    assert values == (
        "1070",
        day,
        0.125,
        1234.5,
        "007",
        "123456789012345678",
        day,
        "01/02/2026",
        -3,
    )
    assert formats[2:4] == ("0.0%", '#,##0.00" €"')

    pd.DataFrame({"sku": [123456789012345678], "due": [day], "tags": [["a", "b"]]}).to_parquet(
        "l.parquet"
    )
    cli(command, "--cases=l.parquet", *flags)
    assert [value for value, _ in own_cells("a.xlsx", 3)] == ["123456789012345678", day, "a; b"]


def test_advise_products_takes_frames_and_curves():
    history = pd.read_csv(EXAMPLES / "history.csv")
    cases = pd.DataFrame({"sku": ["J-007", "B-101"], "price": [100, 140], "stock": [950, 250]})
    cases = cases.assign(markdown=[[0.4, 0.5], "20% to 50% by 10%"], due=pd.Timestamp("2026-03-31"))
    table = advise_products(cases, history, alpha="0.55:0.8", fit="linear", scale=12)
    pd.testing.assert_frame_equal(table[[*cases]], cases)
    assert table["markdown_percent"].tolist() == pytest.approx([40, np.nan], nan_ok=True)
    curves = Demand.read_many(history, "linear", scale=12)
    pd.testing.assert_frame_equal(advise_products(cases, curves, alpha="0.55:0.8"), table)
    del curves["B-101"]
    with pytest.warns(InputWarning, match="no such product"):
        assert advise_products(cases, curves, alpha=0.5)["p1"].isna().tolist() == [False, True]


@pytest.mark.parametrize("command", ["advise", "solve"])
@pytest.mark.parametrize(
    "columns", ["markdown\n0.4", "Markdown %\n40", "percent off\n40", "p2,discount\n60,no"]
)
def test_a_column_of_markdowns(cli, command, columns):
    Path("l.csv").write_text(columns + "\n")
    (row,) = rows_of(
        cli(command, "--cases=l.csv", "--p1=100", "--alpha=1", CURVE, "--format=csv").out
    )
    assert float(row["p2"]) == 60


@pytest.mark.parametrize("command", ["advise", "solve", "prices"])
def test_stock_that_is_empty_or_in_cases(cli, command):
    Path("l.csv").write_text(
        "p1,p2,alpha,Stock (cases)\n100,60,0.5,40\n100,60,0.5,\n100,60,0.5,inf\n"
    )
    flags = [command, "--cases=l.csv", CURVE, "--format=csv"]
    assert '--column "capacity=Stock (cases)"' in cli(*flags, status=2).err
    rows = rows_of(cli(*flags, "--column=capacity=Stock (cases)").out)
    assert ["no stock is given" in row["caveats"] for row in rows] == [False, True, False]


def test_mistaken_commands_are_put_right(cli):
    assert "Leave out --product" in cli("advise", *WORKED, "--product=B-101", status=2).err
    assert "after --cases" in cli("advise", "stock.xlsx", status=2).err
    assert ".xlsx suits Excel" in cli("advise", *WORKED, "-o", "a.csv").err


@pytest.mark.slow
def test_the_picture_of_a_list_shows_regret(cli):
    cli("advise", *WORKED, "-o", "a.svg")
    assert "short of the best choice" in Path("a.svg").read_text()


def test_marking_everything_down_agrees_with_the_released_columns():
    (row,) = advise_products(
        pd.DataFrame({"stock": [1000]}),
        Demand.read(EXAMPLES / "jackets.csv"),
        p1=[140, 160],
        markdown="10%,60%",
        alpha=[0.1, 0.8],
        salvage=[0, 90],
    ).to_dict("records")
    assert (row["action"] == "mark down whatever is left") == (
        row["revenue_min"] == pytest.approx(row["revenue_naive_min"])
    )
    assert row["release"] > 126  # That has the same largest regret, but a larger mean.


def test_the_evidence_of_a_formula_and_of_a_forgotten_demand(cli):
    Path("l.csv").write_text("sku,name,price,stock\nA,Hat,100,500\nB,Cap,lots,5\n")
    flags = ["advise", "--cases=l.csv", "--p2=60", "--alpha=0.5", "--skip-bad-rows", "-o", "a.xlsx"]
    cli(*flags, CURVE)
    assert [(row["Name"], row["Evidence"]) for row in decisions("a.xlsx")] == [
        ("Hat", "assumed"),
        ("Cap", "no advice"),
    ]
    assert "nobody buys even at 60" in cli(*flags).err
    assert decisions("a.xlsx")[0]["Evidence"] == "doubtful"
    with pytest.raises(InputError, match="empty list"):
        advise_products("l.csv", [], p2=60, alpha=0.5)


def test_alternative_stocks_are_not_added_up(cli):
    cli("advise", "--p1=100", "--p2=60", "--alpha=0.5", "--capacity=5,900", CURVE, "-o", "a.xlsx")
    assert "Total" not in [row[0] for row in openpyxl.load_workbook("a.xlsx").active.values]


def test_what_a_spreadsheet_cannot_hold_stays_text(cli):
    flags = ["--p1=100", "--p2=60", "--alpha=0.5", CURVE, "-o", "a.xlsx"]
    Path("l.csv").write_text("sku,rate,founded\nA,0.12345678901234567,1851-05-01\n")
    cli("advise", "--cases=l.csv", *flags)
    assert [value for value, _ in own_cells("a.xlsx", 3)[1:]] == [
        "0.12345678901234567",
        "1851-05-01",
    ]
    codes = pd.DataFrame({"sku": ["A", "B"], "ean": pd.array([2**60 + 1, None], "Int64")})
    table = pyarrow.Table.from_pandas(codes).replace_schema_metadata()
    pyarrow.parquet.write_table(table, "l.parquet")
    cli("advise", "--cases=l.parquet", *flags)
    assert own_cells("a.xlsx", 2)[1][0] == str(2**60 + 1)
    found = advise_products(codes.set_index("sku"), CURVE[9:], p1=100, p2=60, alpha=0.5)
    pd.testing.assert_frame_equal(found[["sku", "ean"]], codes)
