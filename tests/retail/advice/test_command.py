import openpyxl
import pytest

from gridclear import Grid, advise
from tests.helpers import EXAMPLES, rows_of

JACKETS = EXAMPLES / "jackets.csv"
QUESTION = ["--p1=100", "--p2=60", "--alpha=0.4:0.8:0.1", "--capacity=800", "--demand", JACKETS]
LINE = "linear:a=1500,b=9"


@pytest.mark.slow
def test_the_sentences_have_the_figures_of_whole_units(cli, tmp_path):
    text = cli("advise", *QUESTION, "-o", "a.svg").out
    assert text.startswith("Charge 100, then mark down to 60 and put up to 284 of your 800 units")
    assert text.count(". ") == 2
    for part in ("64,760 to 69,032", "0.093%", "no sale earns 56,000", "61,053 to 69,032"):
        assert part in text
    assert "the advice" in (tmp_path / "a.svg").read_text()
    (row,) = rows_of(cli("advise", *QUESTION, "--format=csv").out)
    expected = advise(Grid(100, 60, "0.4:0.8:0.1", 800, demand=JACKETS)).squeeze()
    assert {name: float(row[name]) for name in expected} == dict(expected)


def test_no_sale_and_several_stocks(cli):
    text = cli("advise", *QUESTION, "--capacity=300,800").out
    assert text.startswith("Stock of 300: Charge 100, and hold no sale.")
    assert "Stock of 800: Charge" in text


def advice_on(cli, tmp_path, table, *flags, status=0):
    (tmp_path / "list.csv").write_text(table)
    printed = cli("advise", "--cases=list.csv", "--format=csv", *flags, status=status)
    return printed.err if status else rows_of(printed.out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "cell", "axis"),
    [
        ("alpha", "0.4:0.8:0.1", "0.4:0.8:0.1"),
        ("alpha", "0.4,0.6", "0.4,0.6"),
        ("alpha", "0,6", 0.6),
        ("alpha", "0,4; 0,6", "0.4,0.6"),
        ("alpha", "40-80%", "0.4:0.8:n=11"),
        ("alpha", "0.4 to 0.8 by 0.2", "0.4,0.6,0.8"),
        ("alpha", "0:1:n=3", "0,0.5,1"),
        ("alpha", "0:0.4:0.2,0.9", "0,0.2,0.4,0.9"),
        ("alpha (%)", "40; 60", "0.4,0.6"),
        ("strategic", "10%–30%", "0.7:0.9:n=11"),
        ("p2", "$50; $70.50", "50,70.5"),
        ("p2", "50, 70", "50,70"),
        ("p2", "50,60,70", "50,60,70"),
        ("salvage", "", 0),
        ("a", "1200;1500", ["linear:a=1200,b=9", LINE]),
        ("demand", "linear:a=1200:1500:300,b=9", ["linear:a=1200,b=9", LINE]),
        ("demand", f"{LINE}; {JACKETS}", [LINE, JACKETS]),
    ],
)
def test_ranges_in_cells(cli, tmp_path, column, cell, axis):
    dim = {"strategic": "alpha", "a": "demand"}.get(column, column.split()[0])
    axes = {"p1": 100, "p2": 60, "alpha": "0.3,0.9", "capacity": 800, "demand": LINE}
    flags = [f"--{name}={value}" for name, value in axes.items() if name != dim]
    b = ("b", "9") if column == "a" else ("note", "x")
    (row,) = advice_on(
        cli, tmp_path, f'sku,{column},{b[0]}\n007,"{cell}",{b[1]}\n', *flags, *(["--p1=100"])
    )
    expected = advise(Grid(**axes | {dim: axis})).squeeze()
    assert row["sku"] == "007"
    for name in ("p2", "release", "regret_max", "revenue_min", "revenue_max"):
        assert float(row[name]) == pytest.approx(expected[name].item(), rel=1e-12)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ('"80,100",60,0.5,', "could be one number or several"),
        ('100,"70,60",0.5,', "could be one number or several"),
        ("80-120,60,0.5,", "needs three parts"),
        ("100,60,0.5:1.5:0.5,", "out of range"),
        ("100,60,,", "is empty"),
        ("100,100;120,0.5,", "No cell has p2 < p1"),
        ("100,60,0.5,5;6", "several stocks"),
    ],
)
def test_bad_cells_are_named(cli, tmp_path, cells, message):
    table = f"p1,p2,alpha,stock\n100,60,0.5,800\n{cells}\n"
    error = advice_on(cli, tmp_path, table, "--demand", LINE, status=2)
    assert "line 3" in error
    assert message in error
    assert len(advice_on(cli, tmp_path, table, "--demand", LINE, "--skip-bad-rows")) == 1


@pytest.mark.slow
def test_the_workbook(cli, tmp_path):
    (tmp_path / "list.csv").write_text("sku,p1,stock\n=1+1,90:120:10,800\n007,100,500\n")
    flags = ["--cases=list.csv", "--p2=40:80:10", "--alpha=0.3:0.9", "--demand", JACKETS]
    cli("advise", *flags, "-o", "advice.xlsx")
    results, key, _ = openpyxl.load_workbook(tmp_path / "advice.xlsx")
    header, *rows = results.values
    first = dict(zip(header, rows[0], strict=True))
    expected = advise(Grid("90:120:10", "40:80:10", "0.3:0.9:n=11", 800, demand=JACKETS))
    assert first["release"] == pytest.approx(expected.release.item(), rel=1e-14)
    assert (first["sku"], results["A2"].data_type, rows[1][0]) == ("=1+1", "s", "007")
    assert first["p1_input"] == "90:120:10"
    assert first["advice"].startswith(f"Charge {first['p1']}")
    assert "shortfall" in dict(key.values)["regret_max"]
    assert "007: Charge 100" in cli("advise", *flags, "-o", "advice.png").out


def test_products_are_not_scenarios(cli, tmp_path):
    (tmp_path / "h.csv").write_text("sku,price,units\nA,50,90\nA,120,0\nB,50,900\nB,120,0\n")
    flags = ["--p1=100", "--p2=60", "--alpha=0.5", "--demand=h.csv"]
    assert "2 products" in cli("advise", *flags, status=2).err
    assert "not scenarios" in cli("advise", *flags, "--product=A", "--product=B", status=2).err


CURVE_FLAG = "--demand=linear:a=1540,b=7.8"


def listed(tmp_path, share):
    (tmp_path / "s.csv").write_text(f"price,sale price,stock,share who wait\n100,60,950,{share}\n")
    return "advise", "--cases", "s.csv", CURVE_FLAG


@pytest.mark.parametrize("share", ["0.2 to 0.4 by 5%", "20% to 0.4"])
def test_shares_and_percentages_do_not_mix(cli, tmp_path, share):
    assert "mixes" in cli(*listed(tmp_path, share), status=2).err


@pytest.mark.parametrize("flag", ["--alpha=0.6:0.8", "--p2=50", "--capacity=900"])
def test_a_flag_overrules_a_guessed_heading(cli, tmp_path, flag):
    flags = ["--p1=100", "--p2=60", "--capacity=950", "--alpha=0.5", flag]
    assert (
        cli(*listed(tmp_path, "50%"), flag).out
        == "Line 2: " + cli("advise", CURVE_FLAG, *flags).out
    )


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--salvage=0", "mark down whatever is left to 60"),
        ("--salvage=0,70", "if an unsold unit is worth"),
        ("--salvage=120", "Salvage the stock"),
    ],
)
def test_the_sentences_leave_no_wrong_impression(cli, flag, words):
    assert (
        words
        in cli("advise", "--p1=100", "--p2=60", "--alpha=0.9", "--c=1100", CURVE_FLAG, flag).out
    )


def test_a_percentage_in_a_workbook_is_no_price(cli):
    book = openpyxl.Workbook()
    book.active.append(["price", "sale price", "alpha"])
    book.active.append([100, 0.3, 0.5])
    book.active["B2"].number_format = "0%"
    book.save("s.xlsx")
    for command in ("advise", "solve"):
        assert "30%" in cli(command, "--cases", "s.xlsx", CURVE_FLAG, status=2).err
