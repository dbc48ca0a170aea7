import json
from pathlib import Path

import openpyxl
import pytest

from gridclear import Demand, optimal_prices, solve
from gridclear.kernels.results import Results
from tests.helpers import EXAMPLES, rows_of


@pytest.fixture
def advise(cli):
    def run(content, *flags, status=0):
        Path("cases.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("solve", "--cases", "cases.csv", "--format", "csv", *flags, status=status)

    return run


def test_each_row_has_its_own_curve(cli):
    rows = rows_of(cli("solve", "--cases", EXAMPLES / "products.csv", "--format", "csv").out)
    assert [row["sku"] for row in rows] == ["007", "012", "045", "101"]
    curves = [EXAMPLES / "jackets.csv", *(f"{r['demand']}:a={r['a']},b={r['b']}" for r in rows[1:])]
    for row, curve in zip(rows, curves, strict=True):
        expected = solve(row["p1"], row["p2"], row["alpha"], row["capacity"], curve)
        for name in set(Results._fields) - {"regime"}:
            assert float(row[name]) == pytest.approx(float(expected[name]), rel=1e-11), name
    assert (rows[1]["capacity"], rows[1]["regime"]) == ("inf", "rationed")


@pytest.mark.parametrize(
    "content",
    [
        "Sale\n\nP 1;P_2;α;C\n0,3 €;0,1 €;80 %;0,8\n;;;\n",
        "p1\tp2\tAlpha (%)\tCapacity\n.3\t.1\t80\t8e-1\n".encode("utf-16"),
        "p1;p2;α;c\n0,3;0,1;0,8;0,8\n".encode("cp1253"),
    ],
)
def test_variants_give_the_clean_result(advise, content):
    assert advise(content).out == advise("p1,p2,alpha,capacity\n0.3,0.1,0.8,0.8\n").out


def test_other_columns_come_back_untouched_and_formulas_stay_text(advise, cli):
    notes = [
        "007",
        " 1,50 ",
        "-3.5",
        "NA",
        "two\nlines",
        "=1+1",
        "+A1",
        "-A1",
        "@x",
        "\t=1",
        "a;=1",
    ]
    content = "=note,p1,p2,alpha,regime\n" + "".join(f'"{note}",1,0.5,1,mine\n' for note in notes)
    rows = rows_of(advise(content).out)
    assert [row["'=note"] for row in rows] == notes[:5] + [f"'{n}" for n in notes[5:-1]] + notes[
        -1:
    ]
    assert (rows[0]["regime_input"], rows[0]["regime"]) == ("mine", "full_clearance")
    as_json = json.loads(cli("solve", "--cases", "cases.csv", "--format", "json").out)
    assert [row["=note"] for row in as_json] == notes


def test_text_cannot_steer_the_terminal(advise):
    assert "\x1b" not in advise("n,p1,p2,alpha\n\x1b[2J,1,0.5,1\n", "--format", "table").out


def test_bad_rows_are_reported_by_line_and_column(advise):
    content = "p1,p2,alpha,demand,a\n1,0.5,2,,\n\nx,0.5,1,,0\n1,,1,lineal,\n1,0.5,1,linear:a=2,3\n"
    failed = advise(content, status=2)
    assert failed.out == ""
    for line, column in [(2, "alpha"), (4, "p1"), (4, "a"), (5, "p2"), (5, "demand"), (6, "a")]:
        assert f"line {line}, column '{column}'" in failed.err


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("p1,p2,alpha\n1,0.5,1\n1,2,1\n", "line 3"),
        ("p1,p2,alpha\n120,80,1\n", "nobody buys"),
        ("p1,p2,alpha,c\n1,0.5,1\n", "fewer cells"),
    ],
)
def test_doubts_are_voiced(advise, content, warning):
    assert warning in advise(content).err


def test_a_flag_stands_in_for_a_column(advise):
    assert rows_of(advise("p1,p2\n0.3,0.1\n", "--alpha", "0.8").out)[0]["regime"] == "rationed"
    assert "both" in advise("p1,p2,alpha\n1,0,1\n", "--alpha", "0.8", status=2).err


def test_a_workbook_keeps_its_formats_and_hides_no_formula(cli):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["sku", "p1", "p2", "alpha (%)", "capacity"])
    sheet.append([7, 1.234, 0.125, 0.8])
    sheet["A2"].number_format, sheet["D2"].number_format = "000", "0%"
    book.save("cases.xlsx")
    (row,) = rows_of(cli("solve", "--cases", "cases.xlsx", "--format", "csv").out)
    assert list(row.values())[:5] == ["007", "1.234", "0.125", "0.8", "inf"]
    for value in ("=B2*2", "#DIV/0!"):
        sheet["E2"] = value
        book.save("cases.xlsx")
        assert "line 2, column 'capacity'" in cli("solve", "--cases", "cases.xlsx", status=2).err


def test_a_merged_cell_applies_to_each_row(cli):
    book = openpyxl.Workbook()
    for row in (["Title"], ["p1", "p2", "alpha", "c"], [0.5, 0.2, 1, 0.7], [0.6, 0.2, 1]):
        book.active.append(row)
    book.active.merge_cells("A1:D1")
    book.active.merge_cells("D3:D4")
    book.save("cases.xlsx")
    rows = rows_of(cli("solve", "--cases", "cases.xlsx", "--format", "csv").out)
    assert [row["capacity"] for row in rows] == ["0.7", "0.7"]


@pytest.mark.parametrize(
    ("name", "encoding", "flags"),
    [
        ("São João, Ação", "cp1252", []),
        ("Шарф шерстяной", "cp1251", []),
        ("Łódź", "cp1250", ["--encoding=cp1250"]),
    ],
)
def test_names_in_a_code_page(advise, name, encoding, flags):
    done = advise(f'name,p1,p2,alpha\n"{name}",1,0.5,1\n'.encode(encoding), *flags)
    assert rows_of(done.out)[0]["name"] == name
    assert (encoding in done.err) == (not flags)


JACKETS = ["--demand", EXAMPLES / "jackets.csv"]


@pytest.mark.parametrize(
    "content",
    [
        "sku,p1,p2,alpha,On Hand,Salvage ($)\nA1,100,60,0.6,300,10\n",
        "Item,Price,Sale price,Share who wait,Stock,Salvage value,Stock "
        "code\nA1,100,60,40%,300,10,7\n",
        "sku,p1,p2,alpha,strategic share,capacity,c,salvage\nA1,100,60,0.6,0.4,300,35,10\n",
        "sku,p1,p2,alpha,stock,salvage\n,$,$,%,units,$\nA1,100,60,60,300,10\nTotal,,,,300,\n",
    ],
)
def test_common_headings(advise, content):
    done = advise(content, *JACKETS)
    (row,) = rows_of(done.out)
    assert (row["regime"], row["alpha"], row["revenue_opt"]) == ("sold_out", "0.6", "27000.0")
    assert "capacity from" in done.err


@pytest.mark.parametrize(
    ("headings", "message", "flag", "capacity"),
    [
        ("alpha,c,stock", "'c' and 'stock'", "capacity=stock", "800.0"),
        ("alpha,cost,capacty", "--column capacity=capacty", "capacity=capacty", "800.0"),
        ("alpha,cost,Qty", "--column capacity=none", "capacity=none", "inf"),
        ("alpha (strategic share),cost,stock", "1 − α", "alpha=alpha (strategic share)", "800.0"),
        ("alpha,salvage per item,stock", "looks like salvage", "salvage=none", "800.0"),
    ],
)
def test_a_doubtful_column_stops_it(advise, headings, message, flag, capacity):
    content = f"p1,p2,{headings}\n100,60,0.6,35,800\n"
    assert message in advise(content, *JACKETS, status=2).err
    assert rows_of(advise(content, *JACKETS, "--column", flag).out)[0]["capacity"] == capacity


@pytest.mark.parametrize("fit", ["linear", "exponential", "isotonic"])
@pytest.mark.filterwarnings("ignore::gridclear.InputWarning")
def test_a_list_joins_its_history_by_product(cli, fit):
    Path("h.csv").write_text(
        "ref,price,units\n7,5,90\n7,8,40\n7,9,9\ncoat,150,40\ncoat,200,3\nold,1,1\n"
    )
    Path("l.csv").write_text(
        "item name,sku,p1,p2,stock,salvage\nC,coat,190,160,300,9\nS,7,9,2,500,\n"
    )
    flags = ["--cases=l.csv", "--demand=h.csv", "--column=product=ref", "--alpha=0.6", "--scale=10"]
    solved, priced = (
        rows_of(cli(c, *flags, "--fit", fit, "--format=csv").out) for c in ("solve", "prices")
    )
    for one, other in zip(solved, priced, strict=True):
        curve = Demand.read("h.csv", fit, columns={"product": "ref"}, product=one["sku"], scale=10)
        case = {
            "alpha": 0.6,
            "capacity": one["capacity"],
            "salvage": one["salvage"],
            "demand": curve,
        }
        assert float(one["revenue_opt"]) == pytest.approx(
            float(solve(one["p1"], one["p2"], **case).revenue_opt)
        )
        for name, value in optimal_prices(**case).items():
            assert float(other[name]) == pytest.approx(float(value), abs=1e-9), name
    assert [bool(row["caveats"]) for row in solved] == [False, True]


def test_rows_without_a_price_or_a_history_can_be_left_out(advise):
    Path("h.csv").write_text("sku,price,units\na,1,9\na,9,0\nb,1,5\nb,9,0\nc,1,1\n")
    content = "sku,p1,p2,alpha\nb,5,,1\nc,5,2,1\na,5,2,1\nd,5,2,1\n"
    failed = advise(content, "--demand=h.csv", status=2).err
    for words in ("line 2", "fewer than two", "no such product", "--skip-bad-rows"):
        assert words in failed
    done = advise(content, "--demand=h.csv", "--skip-bad-rows")
    assert [(row["sku"], row["revenue_opt"]) for row in rows_of(done.out)] == [("a", "29.25")]
    assert "line 2, 3, 5" in done.err
    assert "--column product=" in advise("p1,p2,alpha\n5,2,1\n", "--demand=h.csv", status=2).err


def test_a_list_is_not_priced_on_another_products_curve(cli):
    Path("history.csv").write_text("sku,price,units\nB,60,7\nB,36,17\n")
    Path("list.csv").write_text("sku,p1,p2,alpha\nX,60,40,.5\n")
    outcome = cli("solve", "--cases=list.csv", "--demand=history.csv", "--fit=linear", status=2)
    assert "no such product" in outcome.err
