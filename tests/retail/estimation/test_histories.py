"""Sales as shops export them: order lines, dates, stores, returns, revenue and stock-outs."""

import runpy
import shutil
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from gridclear import Demand, InputError, InputWarning, fit_demand
from tests.helpers import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")

FITS = [None, "poisson", "linear", "exponential", "isotonic"]
LINE = Demand.linear(100, 2)


def orders(heading, line):
    """Return 30 lines of two units at 20 on one day, and 20 of one unit at 40 a week later."""
    sales = [("2026-03-02", 20, 2)] * 30 + [("2026-03-09", 40, 1)] * 20
    fields = (
        {"n": n, "day": d, "p": p, "q": q, "total": p * q} for n, (d, p, q) in enumerate(sales)
    )
    return [heading, *(line.format(**each) for each in fields)]


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("order id,date,price,quantity", "{n},{day},{p},{q}"),
        ("date,price,quantity", "{day},{p},{q}"),
        ("Paid at,price,quantity", "{day} 10:{n:02},{p},{q}"),
        ("customer,day,Qty,Net Sales", "c{n},{day},{q},{total}"),
        (
            "Name,Created at,Lineitem quantity,Lineitem price,Lineitem sku,Total,Lineitem discount",
            "#{n},{day} 10:{n:02}:00 -0500,{q},{p},A,{total},0.00",
        ),
    ],
)
def test_order_lines_are_summed_under_every_fit(table, fit, heading, line):
    assert Demand.read(table(orders(heading, line)), fit)([20, 40]) == pytest.approx([60, 20])


@pytest.mark.parametrize(
    ("heading", "line", "question", "columns"),
    [
        (
            "purchase-date,sku,quantity,item-price",
            "{day}T10:{n:02}:00+00:00,A,{q},{total}",
            "--column revenue=item-price.*--column price=item-price",
            {"revenue": "item-price"},
        ),
        (
            "date,qty,price,discount %",
            "{day},{q},{p},{n}",
            "may change the price",
            {"price": "price"},
        ),
        (
            "date,qty,price,revenue",
            "{day},{q},40,{total}",
            "--column revenue=revenue --column price=none",
            {"revenue": "revenue", "price": None},
        ),
        ("order id,Tag,price,qty", "{n},{day},{p},{q}", "--column date=", {"date": "Tag"}),
    ],
)
def test_a_heading_that_could_mean_two_things_is_asked_about(
    table, heading, line, question, columns
):
    path = table(orders(heading, line))
    with pytest.raises(InputError, match=question):
        Demand.read(path, "poisson")
    assert Demand.read(path, "poisson", columns=columns)([20, 40]) == pytest.approx([60, 20])


def test_a_price_that_is_a_lines_total_is_asked_about(table):
    lines = [f"2026-03-{day:02},{q},{p * q}" for day, p in ((2, 20), (9, 40)) for q in (1, 2, 3)]
    with pytest.raises(InputError, match="grows with the quantity"):
        Demand.read(table(["date,qty,price", *lines]), "linear")


@pytest.mark.parametrize(
    "lines",
    [
        "week,price,units / 1,20,64 / 1,20,-4 / 2,30,43 / 2,30,-3 / 3,40,25 / 3,40,-5",
        "week,revenue,units / 1,1280,64 / 1,-80,-4 / 2,1200,40 / 3,1000,25 / 3,200,-5",
        "week,price,units / 1,20,60 / 2,30,45 / 2,20,-5 / 3,40,20",
        "week,price,units / 1,20,60 / 2,30,40 / 3,40,920 / 4,40,-900",
        "week,price,units,type / 1,20,64,sale / 1,20,4,Return / 2,30,40,sale / 2,30,9,Cancelled",
        "order,week,price,units / a,1,20,60 / b,1,0,500 / c,2,30,40",
        "price,quantity,stock / 20,60,0 / 30,40,5 / 40,20,50",
        "date,price,quantity / 2026-03-02,20,60 / 2026-03-02,30,40 / 2026-03-02,40,20",
        "Qty,Gross Sales / 60,1200 / 40,1200 / 20,800",
        "week,price,units,in stock / 1,20,60,yes / 2,20,60,yes / 3,30,40,y / 4,40,20,Y / 5,40,0,no",
        "week,price,units,Closing stock / 1,20,60,200 / 2,30,40,160 / 3,40,20,140 / 4,10,3,0",
        "week,price,units,stock / 1,20,60,123 / 2,30,40,63 / 3,40,20,23 / 4,10,3,3",
        "week,price,units,stock / 1,20,60,7 / 2,30,40,7 / 3,40,20,7",
        "week,price,units,Out of stock / 1,20,60,0 / 2,30,40, / 3,40,20,false / 4,10,3,1",
        "week,country,price,units / 1,DE,20,50 / 1,FR,20,70 / 2,DE,30,30 / 2,FR,30,50",
        "week,price,units / 1,20,50 / 2,30,40 / 3,40,20 / 4,40,20 / 1,20,70 / 2,30,40 / 3,40,20",
        "month,price,units / Jan,20,50 / Jan,20,70 / Feb,30,35 / Feb,30,45",
        "year,week,price,units / 2025,1,20,60 / 2025,2,30,40 / 2026,1,40,20 / 2026,2,30,40",
    ],
)
def test_histories_that_follow_one_line(table, lines):
    assert Demand.read(table(lines), "linear")([0, 40]) == pytest.approx(LINE([0, 40]))


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("price,units / 20,60 / 30,-4 / 40,20", {}, "line 3.*a return needs a column of dates"),
        ("week,price,units / 1,20,60 / 2,-30,4", {}, "line 3.*negative quantity for a return"),
        ("price,units / 20,60 / 40,20", {"period": "week"}, "no column of dates"),
        ("week,price,units / 1,20,60 / 2,40,20", {"period": "month"}, "no dates that can be read"),
        ("date,price,units / 2026-03-02,20,60 / 2026-03-09,40,20", {"period": "day"}, "one total"),
        ("week,price,units / 1,20,60 / 2,40,20", {"period": "hour"}, "Unknown period"),
        (
            "date,p,q / 2026-03-02,20,60 / 2026-03-09,40,20 / 2026-02-30,9,9",
            {},
            "line 4.*not a date",
        ),
        ("week,p,q / 1,2,6 / 2,3,4 / 3,4,2 / 1,2,7 / 2,3,4 / 3,4,2", {}, "starts again"),
        ("week,p,q,in stock / 1,2,6,yes / 2,3,4,perhaps", {}, "line 3.*not yes, no or a number"),
        ("week,p,q,in stock / 1,2,6,no / 2,3,4,no", {}, "no sales to fit"),
        ("week,p,q,currency / 1,2,6,EUR / 2,9,4,PLN", {}, "in EUR and in PLN"),
        ("week,p,q / 1,2 EUR,6 / 2,9 PLN,4", {}, "in EUR and in PLN"),
        ("date,p,q / 2026-03-23,2,6 / 2026-03-30,4,2", {"period": "month"}, "total"),
        ("date,p,q / 25-01-06,2,6 / 25-01-13,4,2 / 25-02-03,2,6", {}, "--date-order ymd"),
        ("WTP / 1 / 2", {"period": "day"}, "no periods"),
    ],
)
def test_histories_that_are_refused(table, lines, options, message):
    with pytest.raises(InputError, match=message):
        Demand.read(table(lines), "poisson", **options)


def test_a_period_without_a_line_sold_nothing_unless_no_product_has_one(table):
    lines = "week,sku,price,units / 1,a,10,8 / 3,a,10,4 / 5,a,20,3 / 7,a,20,3"
    lines += "".join(f" / {week},b,{week},{9 - week}" for week in (0, 1, 2, 3, 5, 6, 7, 8))
    fit = fit_demand(table(lines), shrink=False)
    assert fit.loc[0, "periods"] == 6
    assert "Periods with no row that count as no sales: 2." in fit.attrs["notes"]
    curve = Demand.read(table(lines), "poisson", product="a", shrink=False)
    assert curve([10, 20]) == pytest.approx([12 / 3, 6 / 3])


def test_stock_stays_out_until_a_row_says_otherwise(table):
    lines = "week,sku,p,q,in stock / 1,a,10,8,y / 2,a,10,1,n / 5,a,20,2,y / 3,b,1,1,y / 4,b,2,1,y"
    assert Demand.read(table(lines), "poisson", product="a", shrink=False)(
        [10, 20]
    ) == pytest.approx([8, 2])


def test_a_busy_store_with_no_row_was_closed_and_a_quiet_one_sold_nothing(table):
    rows = [(w, s, p, q) for s in "AB" for w, (p, q) in enumerate([(10, 80), (20, 20)] * 2)]
    del rows[6]
    for scale, expected in ((1, [160, 40]), (1 / 20, [6, 2])):
        frame = pd.DataFrame(rows, columns=["week", "store", "price", "units"])
        curve = Demand.read(frame.assign(units=frame["units"] * scale), "poisson")
        assert curve([10, 20]) == pytest.approx(expected)


def test_stores_that_sell_seldom_are_summed():
    random = np.random.default_rng(0)
    week = random.choice(20, 300, p=np.tile([3, 1], 10) / 40)
    lines = pd.DataFrame({"order id": range(300), "week": week, "price": 10 + 10 * (week % 2)})
    lines = lines.assign(quantity=1, store=random.integers(100, size=300))
    expected = [(week % 2 == 0).sum() / 10, (week % 2).sum() / 10]
    assert Demand.read(lines, "poisson")([10, 20]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f+09:00", "%Y/%m/%d %H:%M", "%Y%m%d",
        "%d/%m/%Y", "%d.%m.%y %H:%M", "%m/%d/%Y %I:%M %p", "%m-%d-%y", "%d-%b-%y", "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S", "%Y-%m-%d %H:00",
        "%B %d, %Y at %I:%M%p", "%a, %d %b %Y %H:%M:%S -0800", "excel", "unix",
    ],
)  # fmt: skip
def test_every_form_of_date_gives_the_same_weeks(form):
    random = np.random.default_rng(0)
    minutes = np.sort(random.choice(6 * 7 * 1440, 400, replace=False))
    times = [datetime(2026, 2, 2) + timedelta(minutes=int(minute)) for minute in minutes]
    is_cheap = minutes // (7 * 1440) % 3 == 0
    dates = [time.strftime(form) for time in times]
    if form in ("excel", "unix"):
        dates = 46055 + minutes / 1440 if form == "excel" else 1769990400 + 60 * minutes
    lines = pd.DataFrame({"date": dates, "price": 20 - 10 * is_cheap, "qty": 1 + is_cheap})
    curve = Demand.read(lines, "poisson", period="week")
    assert curve([10, 20]) == pytest.approx([is_cheap.sum(), (~is_cheap).sum() / 4])


def test_dates_that_read_two_ways(table):
    path = table("order,date,p,q / a,02/03/2026,20,25 / b,03/03/2026,20,35 / c,09/03/2026,40,20")
    with pytest.raises(
        InputError, match=r"'02/03/2026' could be 2026-03-02 .* 2026-02-03.*--date-order"
    ):
        Demand.read(path, "poisson", period="week")
    assert Demand.read(path, "poisson", period="week", date_order="dmy")(20) == pytest.approx(60)
    assert Demand.read(path, "poisson", period="week", date_order="mdy")(20) == pytest.approx(30)
    with pytest.warns(InputWarning, match="ambiguous.*the same periods"):
        Demand.read(table("date,p,q / 01/01/2026,2,9 / 01/02/2026,3,5"), "poisson")


@pytest.mark.parametrize(
    ("dates", "period", "name", "n_periods"),
    [
        (pd.date_range("2026-01-05", periods=28), None, "day", 28),
        (pd.date_range("2026-01-05", periods=28), "week", "week", 4),
        (pd.date_range("2026-01-01", periods=90), "month", "month", 3),
        (pd.date_range("2026-01-05", periods=20, freq="B"), None, "week", 4),
        (pd.date_range("2026-01-05", periods=168, freq="4h"), None, "week", 4),
        (pd.date_range("2026-01-03", periods=9, freq="7D").delete(3), None, "week", 8),
        (pd.date_range("2026-01-03", periods=5, freq="14D"), None, "period of 14 days", 5),
        (pd.date_range("2026-01-31", periods=6, freq="ME"), None, "month", 6),
    ],
)
def test_regular_dates_keep_their_spacing(dates, period, name, n_periods):
    steps = np.arange(len(dates))
    rows = pd.DataFrame({"date": dates, "price": 10 + steps, "units": 2 * len(dates) - steps})
    fit = fit_demand(rows, period=period)
    assert fit.loc[0, "periods"] == n_periods
    assert f"one for each {name}" in fit.attrs["notes"][0]
    assert f"Demand is per {name}." in fit.attrs["notes"][-1]


def test_a_history_that_needs_a_fit_gets_the_poisson_fit(table):
    path = table("week,price,units / 1,10,90 / 2,10,110 / 3,20,20 / 4,20,30")
    assert Demand.read(path) == Demand.read(path, "poisson")
    with pytest.raises(InputError, match="rises with price"):
        Demand.read(table("price,units / 10,90 / 20,95 / 30,0"))


def test_the_example_comes_from_its_script(tmp_path):
    runpy.run_path(shutil.copy(EXAMPLES / "make_orders.py", tmp_path), run_name="__main__")
    assert (tmp_path / "orders.csv").read_text() == (EXAMPLES / "orders.csv").read_text()


@pytest.mark.parametrize(
    "lines",
    [
        "week,store,price,units / 1,A,20,60 / 2,A,40,20 / 3,B,20,60 / 4,B,40,20",
        "FY,week,price,units / 2024,1,20,60 / 2024,2,40,20 / 2025,1,20,60 / 2025,2,40,20",
        "date,p,q / 2026-03-02,20,60 / 2026-03-08,40,20 / 2026-03-16,20,60 / 2026-03-23,40,20",
        "week,store,p,q / 1,A,20,60 / 2,A,40,20 / 1,All stores,20,60 / 2,Total US,40,20",
        "order,week,p,q,status / a,1,20,60,wc-completed / b,2,40,20, / c,2,40,9,wc-cancelled",
        "order,week,p,q,Cancelled at / a,1,20,60, / b,2,40,20, / c,2,40,9,2026-03-09",
    ],
)
def test_nothing_is_counted_twice(table, lines):
    assert Demand.read(table(lines), "poisson")([20, 40]) == pytest.approx([60, 20])


def test_a_store_is_one_whatever_spaces_its_name_has():
    stores = ["High St", "High\u00a0St", "High  St", "High St"]
    sales = {"week": [1, 2, 3, 4], "store": stores, "price": [20, 40] * 2, "units": [60, 20] * 2}
    assert Demand.read(pd.DataFrame(sales), "poisson")([20, 40]) == pytest.approx([60, 20])
