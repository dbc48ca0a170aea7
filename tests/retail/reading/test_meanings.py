"""Rows and columns that look like data and are not, or the other way round."""

import numpy as np
import pandas as pd
import pytest

from gridclear import Demand, InputError
from gridclear.retail.reading import reader

PEOPLE = "who,WTP/A,10/B,20/C,30/D,45/"
WEEKS = "week,price,units/1,10,100/2,20,50/3,30,10/"


@pytest.fixture
def read(tmp_path):
    def curve(rows, **options):
        (path := tmp_path / "t.csv").write_text(rows.replace("/", "\n"))
        return Demand.read(path, **options)

    return curve


@pytest.mark.parametrize(
    ("body", "foot", "fit"),
    [
        (PEOPLE, "Total WTP,105", None),
        (PEOPLE, "Average WTP,26.3", None),
        (PEOPLE, "Average,26.25/Median,25/Std dev,14.9/Max,45", None),
        (WEEKS, "Total 2025,20,160", "linear"),
        (WEEKS, "Q1 total,20,160", "linear"),
        (WEEKS, "Gesamtergebnis,20,160", "linear"),
        ("sku,price,units/A,10,100/A,20,50/A,30,10/", "Grand Total,20,160", "linear"),
    ],
)
def test_summaries_are_left_out(read, body, foot, fit):
    with pytest.warns(UserWarning, match="are not data"):
        assert read(body + foot, fit=fit) == read(body, fit=fit)


@pytest.mark.parametrize(
    ("rows", "market"),
    [
        ("name,valuation/Al,10/Bo,20/Max,30", 3),
        ("income,valuation/low,10/high,20/high,30/average,40", 4),
        ("segment,price,quantity/All,10,100/All,20,50/All,30,0", 100),
        ("scenario,price,quantity/min,10,100/average,20,50/max,30,0", 100),
        ("WTP,wgt/10,80/20,20", 100),
        ("WTP,Weight (kg)/10,80/20,70", 2),
    ],
)
def test_what_only_sounds_like_something_else_is_read_as_it_is(read, rows, market):
    assert read(rows)(10) == market


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("price,yes,asked/10,80%,200/20,30%,200", "is a percentage"),
        ("price,yes (%),no (%),asked/10,80,20,200/20,30,70,200", "is a percentage"),
        ("price,yes,asked/10,0.8,200/20,0.3,200", "look like shares"),
        (
            "week,ref,price,units/1,1001,5,900/2,1001,8,500/1,1002,150,40/2,1002,200,0",
            "product=ref",
        ),
        ("WTP,Total/10,80/20,15", "weight=Total"),
        ("WTP,count (cumulative)/10,100/20,20", "Running totals"),
        ("price,buyers,visitors/10,80,100/20,30,50", "offered=visitors"),
        ("price,promo price,units/100,,10/100,80,30/90,45,90", "price=price"),
        ("List price,Paid,units/30,10,100/40,20,50", "what customers paid"),
        ("price,Units (cumulative)/10,100/20,150", "quantity"),
    ],
)
def test_a_column_that_would_change_the_answer_is_questioned(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


def test_products_in_an_unnamed_index_are_not_pooled():
    socks = pd.DataFrame({"price": [5, 8], "units": [900, 0]})
    with pytest.raises(InputError, match="product=index"):
        Demand.read(pd.concat({"socks": socks, "coat": socks * 20}), fit="linear")


def test_long_text_is_split_quickly_and_to_the_last_bit(read, monkeypatch):
    prices = np.sort(np.random.default_rng(0).uniform(0, 1, 3000))
    quantities = np.arange(len(prices))[::-1]
    rows = "/".join(f"{p!r},{q}" for p, q in zip(prices.tolist(), quantities, strict=True))
    monkeypatch.setattr(reader, "_LONG_TEXT", 0)
    monkeypatch.delattr(reader, "_table_of_rows")  # the slow way
    assert read("price,quantity/" + rows) == Demand.table(prices, quantities)
