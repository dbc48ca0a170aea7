import csv

import numpy as np
import openpyxl
import pytest

from gridclear import Demand, InputError, InputWarning, limits
from gridclear.retail.reading.dataframes import split_with_pandas
from gridclear.retail.reading.packed_text import factorize_text, mentions, up_to

CLEAN = Demand.table([0.5, 20, 1250.75], [12000, 950, 0])
COMMAS = "price,quantity\n0.5,12000\n20,950\n1250.75,0\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Demand.read(path, **options)

    return read_content


@pytest.mark.parametrize(
    "content",
    [
        *(COMMAS.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        COMMAS.replace("\n", "\r\n"),
        COMMAS.replace("\n", "\r"),
        COMMAS.replace(",", "\t"),
        COMMAS.replace("\n", ",,\n"),
        "sep=;\nprice;quantity\n0,5;12.000\n20;950\n1.250,75;0",
        "Prices, autumn survey\n\n PRICE ($) , Units Sold \n,\n1250.75,0\n\n0.5,12000\n20,950\n",
        'note,Quantity,Price\n"a, b\nc","12,000",$0.50\n,950,$ 20\n,0,"$1,250.75"\n',
        "price;quantity\n0,50 €;12\u202f000\n20,00 €;950\n1 250,75 €;0\n",
        ",price,quantity\n,０．５,12000\n,20,950\n,1250.75,0\n",
        "price|qty\nCHF 0.5|12'000\nCHF 20|9.5e2\nCHF 1'250.75|0\n",
        'price, quantity\n"0.5", "12,000"\n"20", "950"\n"1250.75", "0"\n',
    ],
)
def test_a_table_as_people_save_it(read, content):
    assert read(content) == CLEAN


def test_a_code_page_is_named(read):
    with pytest.warns(InputWarning, match="cp1252"):
        assert read("price;quantity\n0,5 €;12000\n20 €;950\n1250,75 €;0".encode("cp1252")) == CLEAN


def test_chinese_text_is_not_taken_for_damaged_utf8(read):
    with pytest.warns(InputWarning, match="read as"):
        assert read(COMMAS.replace("price", "雨衣价格调查\nprice").encode("gbk")) == CLEAN


def test_between_commas_a_comma_parts_thousands(read):
    with pytest.warns(InputWarning, match="'1,200' is read as a thousands"):
        assert read('price,quantity\n10,"1,200"\n20,0\n')(10) == 1200


def test_an_ambiguous_number_needs_the_decimal_mark(read):
    content = "price;quantity\n10;1.200\n20;0\n"
    with pytest.raises(
        InputError, match=r"line 2, column 'quantity': '1\.200' could be 1\.2 or 1200"
    ):
        read(content)
    assert read(content, decimal=",")(10) == 1200
    assert read(content, decimal=".")(10) == 1.2
    with pytest.raises(InputError, match=r"could be 1\.2 or 1200"):
        read(content.replace(";", ","))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("price,quantity\n", "no rows"),
        ("1,5\n2,3\n", "no column price"),
        ("price quantity\n1 800\n2 700\n", "no column price"),
        ("price\n1\n2\n", "no column quantity"),
        ("price,valuation\n1,5\n2,3\n", "also 'price'"),
        ("price,value\n1,5\n2,3\n", "no column quantity"),
        ("price,quantity (000s)\n1,5\n2,0\n", "scale"),
        ("price (% off),quantity\n1,5\n2,0\n", "scale"),
        ("price,revenue\n1,5\n2,3\n", "no column quantity"),
        ("price,units,buyers\n1,5,5\n2,0,0\n", "could each be quantity"),
        ("price,quantity\n0,5,100\n1,0\n", "line 2: there are 3 cells"),
        (
            "price,quantity\n1,\n2,x\n-3,0",
            "line 2.*empty.*line 3.*'x' is not.*line 4.*out of range",
        ),
        ("price,quantity\n10%,5\n20%,0\n", "percentage"),
        ("price,quantity\n50¢,5\n$1,0\n", "not a number"),
        ("price,quantity\n1.2.3,5\n1_0,nan\n", "1.2.3.*1_0.*nan"),
        ('price,quantity\n"1,5\n2,0\n', "quotation.*line 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 3, "not a text file"),
        (b"\xd0\xcf\x11\xe0 old", "old or encrypted"),
        (b"PK\x03\x04 cut short", "workbook"),
        ("price,quantity,n\n1,5,éé\n".encode() + b"2,0,\xe9\n", "mixes"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "valuation\n1.5\n2\n4\n",
        "Valuations\nWTP (€)\n1,5\n2\n4\n",
        "id,willingness to pay\n1,4\n2,1.5\n3,2\n",
    ],
)
def test_valuations(read, content):
    assert read(content) == Demand.from_valuations([1.5, 2, 4])


def test_a_bare_column_is_a_sample_with_a_warning(read):
    with pytest.warns(InputWarning, match="one column"):
        assert read("1.5\n2\n4\n") == Demand.from_valuations([1.5, 2, 4])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (
        ["Survey"],
        [],
        [None, "Price", "Quantity"],
        [None, 0.5, "12,000.00"],
        [None, 20, 950],
    ):
        sheet.append(row)
    sheet.append([None, 1250.75, 0])
    book.save(tmp_path / "t.xlsx")
    assert Demand.read(tmp_path / "t.xlsx") == CLEAN


def test_a_file_past_the_limit_is_not_read(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(InputError, match="512 MiB"):
        Demand.read(tmp_path / "huge.csv")
    openpyxl.Workbook().save(tmp_path / "packed.xlsx")
    monkeypatch.setattr(limits, "TABLE_BYTES", (tmp_path / "packed.xlsx").stat().st_size + 1)
    with pytest.raises(InputError, match="limit"):
        Demand.read(tmp_path / "packed.xlsx")


@pytest.mark.parametrize("late", ["é", "é" * 3, "é" * 4, "x" * 7, "x" * 8, "x" * 60, '"a,b"', ""])
def test_long_text_keeps_cells_that_are_longer_than_its_first(late):
    rows = [f"{i % 7},{i},2026-03-{1 + i % 28:02} 9:{i % 60:02}" for i in range(3000)]
    columns = split_with_pandas("\n".join([*rows, f"{late},5,soon"]), ",", 3, [1])
    expected = list(zip(*csv.reader([*rows, f"{late},5,soon"]), strict=True))
    for column, cells in zip(columns[::2], expected[::2], strict=True):
        assert tuple(column) == cells
        for found, plain in ((column, cells), (up_to(column, ":"), up_to(cells, ":"))):
            np.testing.assert_equal(factorize_text(found), factorize_text(plain))
    assert mentions(columns[2], ["total", "soon"])
    assert not mentions(columns[2], ["total", "noos"])
