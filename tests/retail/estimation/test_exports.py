"""Shops' exports are read rightly, or get a question whose flags give the right answer."""

import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridclear import Demand, InputError, InputWarning, fit_demand
from gridclear.retail.reading import reader
from tests.helpers import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")

TRUTH = [320, np.log(2) / 10]  # 20 a week at 40, 40 at 30, and 80 at 20
DAYS = "2026-01-05", "2026-01-12", "2026-01-19"


def suggestions(error):
    """Return each run of --column flags in a message, as a mapping."""
    runs = re.findall(r"""(?:--column (?:"[^"]+"|[\w=-]+) ?)+""", str(error))
    found = []
    for run in runs:
        found.append({})
        for role, heading in (flag.split("=", 1) for flag in shlex.split(run)[1::2]):
            found[-1].setdefault(role, []).extend([] if heading == "none" else [heading])
    return found


def fit_following(source, choice=0, **options):
    """Return the Poisson fits, after taking a question's suggestion, and the flags that it took."""
    try:
        return fit_demand(source, **options), {}
    except InputError as error:
        columns = suggestions(error)[choice]
    return fit_demand(source, columns=columns, **options), columns


def weekly(heading, *rows):
    """Return a file's lines, in which each row stands for several, parted by |, in its week."""
    lines = (
        f"{day},{line}" for day, row in zip(DAYS, rows, strict=True) for line in row.split("|")
    )
    return [f"date,{heading}", *lines]


@pytest.mark.parametrize(
    ("lines", "choice"),
    [
        (
            weekly("qty,revenue,item-promotion-discount", "20,800,0", "40,1400,200", "80,2400,800"),
            None,
        ),
        (weekly("qty,revenue,discount", "20,800,0", "40,1400,200", "80,2400,800"), 0),
        (weekly("qty,revenue,discount", "20,800,0", "40,1200,400", "80,1600,1600"), 1),
        (weekly("qty,gross sales,discounts", "20,800,0", "40,1400,-200", "80,2400,-800"), None),
        (weekly("qty,net sales,discounts", "20,800,0", "40,1200,200", "80,1600,800"), None),
        (weekly("price,qty,Disc.%", "40,20,0", "40,40,25", "25,80,20"), 0),
        (weekly("price,qty,discount", "40,20,", "40,40,25%", "25,80,20%"), 0),
        (weekly("price,qty,discount", "40,20,0", "40,40,0.25", "40,80,0.5"), None),
        (weekly("price,qty,coupon amount", "40,20,0", "40,40,400", "25,80,400"), 0),
        (weekly("price,qty,unit discount", "40,20,0", "40,40,10", "25,80,5"), 0),
        (weekly("price,qty,coupon,total", "40,20,0,800", "40,40,400,1200", "25,80,400,1600"), None),
        (weekly("price,qty,Betrag", "40,20,800", "40,40,1200", "40,80,1600"), 0),
        (weekly("price,qty,Aktion", "40,20,40", "40,40,30", "40,80,20"), 0),
        (weekly("price,qty,promo price", "40,20,", "40,40,30", "40,80,20"), 0),
        (
            weekly("is return,price,qty", "no,40,30|yes,40,10", "no,30,50|yes,30,10", "no,20,80"),
            None,
        ),
        (
            weekly(
                "back,price,qty", "no,40,30|yes,40,10", "no,30,50|yes,30,10", "no,20,90|yes,20,10"
            ),
            2,
        ),
        (
            weekly(
                "type,price,qty",
                "Invoice,40,30|Credit Note,40,10",
                "Invoice,30,40",
                "Invoice,20,80",
            ),
            None,
        ),
        (weekly("Art,price,qty", "ok,40,20|cancelled,40,10", "ok,30,40", "ok,20,80"), 0),
        (weekly("status,price,qty", "cancelled,40,9|,40,20", ",30,40", ",20,80"), None),
        (weekly("price,qty,units returned", "40,30,10", "30,50,10", "20,90,10"), None),
        (weekly("price,net units,returns", "40,20,10", "30,40,10", "20,80,10"), None),
        (
            weekly("order,price,qty,returned", "1,40,20,no|2,40,7,yes", "3,30,40,", "4,20,80,no"),
            None,
        ),
        (weekly("price,qty", "40,(4)|40,24", "30,44|30,4-", "20,80"), None),
        (weekly("revenue,qty", "($160.00),(4)|$960.00,24", "$1200.00,40", "$1600.00,80"), None),
        (weekly("Price Each,Quantity Ordered", "40,20", "30,40", "20,80"), None),
        (weekly("sell_price,unit price,qty", "40,,20", "30,,40", "20,,80"), None),
        (weekly("price,sale price,qty", "40,40,20", "40,30,40", "40,20,80"), None),
        (weekly("cost,qty", "40,20", "30,40", "20,80"), 0),
        (weekly("size,price,qty", "S,40,5|M,40,15", "S,30,10|M,30,30", "S,20,20|M,20,60"), None),
        (weekly("team,price,qty", "a,40,5|b,40,15", "a,30,10|b,30,30", "a,20,20|b,20,60"), 0),
        (["price,qty,status", "40,20,paid", "40,9,voided", "30,40,paid", "20,80,paid"], None),
        ("date,p,q / 2026-01-05,40,20 / date,p,q / 2026-01-12,30,40 / 2026-01-19,20,80", None),
        (
            "Name,Financial Status,Created at,Lineitem quantity,Lineitem price"
            " / #1,paid,2026-01-05,20,40 / #2,paid,2026-01-12,40,30 / #3,paid,2026-01-19,80,20"
            " / #4,voided,2026-01-05,1,40 / #4,,2026-01-05,9,40",
            None,
        ),
    ],
)
def test_a_file_gives_the_true_curve_or_a_question_that_leads_to_it(table, lines, choice):
    fits, flags = fit_following(table(lines), choice)
    assert fits.loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)
    assert bool(flags) == (choice is not None)


def shop(seed):
    """Return order lines, each with its list price, its discounts and what became of it."""
    random, n = np.random.default_rng(seed), 1500
    week, sku = random.integers(0, 10, n).repeat(2), random.integers(0, 4, 2 * n)
    off = random.choice([0, 0, 0.2, 0.4], (4, 10))[sku, week]
    lines = pd.DataFrame({"order": np.arange(n).repeat(2), "sku": [f"S{i}" for i in sku]})
    seconds = pd.to_timedelta(random.integers(0, 7 * 86400, n).repeat(2) + week * 7 * 86400, "s")
    lines = lines.assign(time=pd.Timestamp(DAYS[0]) + seconds, qty=random.integers(1, 4, 2 * n))
    lines = lines.assign(list=20.0 * (1 + sku), code=random.choice([0, 0, 0.1], n).repeat(2))
    lines["markdown"] = off * lines["list"] * lines["qty"]
    lines["coupon"] = lines.pop("code") * (lines["list"] * lines["qty"] - lines["markdown"])
    lines["paid"] = lines["list"] * lines["qty"] - lines["markdown"] - lines["coupon"]
    lines["fate"] = random.choice(["kept", "cancelled", "returned"], n, p=[0.9, 0.05, 0.05]).repeat(
        2
    )
    return lines[random.random(2 * n) < 0.4 + 1.4 * off].reset_index(drop=True)


def clean(lines):
    kept = lines[lines["fate"] == "kept"]
    return kept[["order", "time", "sku", "qty"]].assign(price=kept["paid"] / kept["qty"])


def of_order(lines, values):
    return values.groupby(lines["order"]).transform("sum")


def shopify_orders(lines):
    first = ~lines["order"].duplicated()
    status = lines["fate"].map({"kept": "paid", "cancelled": "voided", "returned": "refunded"})
    subtotal = of_order(lines, lines["paid"])
    return {
        "Name": "#" + lines["order"].astype(str),
        "Financial Status": status.where(first),
        "Currency": pd.Series("USD", lines.index).where(first),
        "Subtotal": subtotal.where(first),
        "Taxes": (0.2 * subtotal).where(first),
        "Total": (1.2 * subtotal).where(first),
        "Discount Amount": of_order(lines, lines["coupon"] + lines["markdown"]).where(first),
        "Created at": lines["time"].dt.strftime("%Y-%m-%d %H:%M:%S -0500"),
        "Lineitem quantity": lines["qty"],
        "Lineitem price": lines["list"],
        "Lineitem sku": lines["sku"],
        "Lineitem name": "Name of " + lines["sku"],
        "Refunded Amount": (1.2 * subtotal * (status == "refunded")).where(first),
        "Receipt Number": "",
        "Lineitem discount": lines["markdown"],
    }


def shopify_analytics(lines):
    lines = lines[lines["fate"] != "cancelled"]
    kept, gross = lines["fate"] == "kept", lines["list"] * lines["qty"]
    amounts = {"Net items sold": lines["qty"] * kept, "Gross sales": gross}
    amounts |= {"Discounts": lines["paid"] - gross, "Returns": -lines["paid"] * ~kept}
    amounts |= {"Net sales": (net := lines["paid"] * kept), "Taxes": 0.2 * net}
    keys = lines["time"].dt.date, "Name of " + lines["sku"], lines["sku"]
    sums = pd.DataFrame(amounts | {"Total sales": 1.2 * net}).groupby([*keys]).sum()
    return sums.rename_axis(["Day", "Product title", "Product variant SKU"]).reset_index()


def shopify_gross_sales(lines):
    return shopify_analytics(lines).drop(columns=["Net sales", "Total sales"])


def amazon(lines):
    return {
        "amazon-order-id": lines["order"],
        "purchase-date": lines["time"].dt.strftime("%Y-%m-%dT%H:%M:%S+00:00"),
        "order-status": lines["fate"].map(
            {
                "kept": "Shipped",
                "cancelled": "Cancelled",
                "returned": "Shipped - Returned to Seller",
            }
        ),
        "sales-channel": "Amazon.com",
        "sku": lines["sku"],
        "quantity": lines["qty"],
        "item-price": lines["list"] * lines["qty"],
        "item-tax": 0.2 * lines["paid"],
        "shipping-price": 4.99,
        "item-promotion-discount": (lines["markdown"] + lines["coupon"]).replace(0, np.nan),
        "ship-promotion-discount": 4.99,
    }


def square(lines):
    refunds = lines[lines["fate"] == "returned"].assign(sign=-1)
    lines = pd.concat([lines[lines["fate"] != "cancelled"].assign(sign=1), refunds])
    gross, paid = lines["sign"] * lines["list"] * lines["qty"], lines["sign"] * lines["paid"]
    amounts = {"Gross Sales": gross, "Discounts": paid - gross, "Net Sales": paid, "Tax": paid / 5}
    return {
        "Date": lines["time"].dt.date,
        "Time": lines["time"].dt.time,
        "Qty": lines["sign"] * lines["qty"],
        "SKU": lines["sku"],
        **{
            k: v.map("{:,.2f}".format).str.replace(r"^(-?)", r"\1$", regex=True)
            for k, v in amounts.items()
        },
        "Transaction ID": "T" + lines["order"].astype(str),
        "Location": "Main Street",
        "Event Type": np.where(lines["sign"] > 0, "Payment", "Refund"),
    }


def woocommerce(lines):
    before = lines["list"] * lines["qty"] - lines["markdown"]
    return {
        "Order Number": lines["order"],
        "Order Status": lines["fate"].replace({"kept": "Completed", "returned": "Refunded"}),
        "Order Date": lines["time"].dt.strftime("%Y-%m-%d %H:%M"),
        "Cart Discount Amount": of_order(lines, lines["coupon"]),
        "Order Subtotal Amount": of_order(lines, before),
        "Order Total Amount": 1.2 * of_order(lines, lines["paid"]),
        "SKU": lines["sku"],
        "Item #": lines.groupby("order").cumcount() + 1,
        "Item Name": "Name of " + lines["sku"],
        "Quantity (- Refund)": lines["qty"],
        "Item Cost": lines["paid"] / lines["qty"],
        "Discount Amount": of_order(lines, lines["coupon"]),
    }


def curves(fits):
    return fits.set_index("product").sort_index()[["a", "b"]]


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    "layout", [shopify_orders, shopify_analytics, shopify_gross_sales, amazon, square, woocommerce]
)
def test_each_layout_gives_the_clean_curves(layout, is_long, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_LONG_TEXT", 0 if is_long else 2**40)
    lines = shop(0)
    pd.DataFrame(layout(lines)).round(4).to_csv(tmp_path / "export.csv", index=False)
    fits, flags = fit_following(tmp_path / "export.csv", period="week")
    assert flags == ({"revenue": ["item-price"]} if layout is amazon else {})
    expected = fit_demand(clean(lines).rename(columns={"time": "date"}))
    pd.testing.assert_frame_equal(curves(fits), curves(expected), rtol=1e-4)
    kept = lines[lines["fate"] == "kept"]
    totals = f"come to {kept['qty'].sum():,} units and revenue of {kept['paid'].sum():,.2f}."
    assert f"The sales that were read for 2026-01-05 to 2026-03-15 {totals}" in fits.attrs["notes"]


@pytest.mark.parametrize("are_orders", [False, True])
def test_unrelated_columns_and_other_headings_never_give_another_number(are_orders):
    sales = clean(shop(1)).rename(columns={"time": "date"})
    if not are_orders:
        keys = [sales["date"].dt.to_period("W").dt.start_time, "sku"]
        sales = sales.groupby(keys).agg({"qty": "sum", "price": "mean"}).reset_index()
    expected, random, n = curves(fit_demand(sales)), np.random.default_rng(0), len(sales)
    others = {"date": ["Order Date", "when", "Tag"], "sku": ["Item", "code", "Product title"]}
    others |= {"qty": ["Units sold", "n", "pieces"], "price": ["Unit price", "Preis", "amount"]}
    headings = [
        "note",
        "weekend",
        "rating",
        "weight",
        "type",
        "size",
        "colour",
        "tax",
        "id",
        "country",
    ]
    headings += ["status", "year", "count", "total", "margin", "name", "returns policy", "days"]
    n_fitted = 0
    for _ in range(60):
        frame = sales.copy()
        for heading in random.choice(headings, 3, replace=False):
            kinds = [
                random.integers(0, 2, n),
                random.random(n).round(2) * 90,
                np.arange(n),
                ["x"] * n,
            ]
            frame[heading] = [*kinds, random.choice(["red", "green", ""], n)][random.integers(5)]
        names = {old: random.choice(new) for old, new in others.items() if random.random() < 0.2}
        try:
            fits = fit_demand(frame[random.permutation(frame.columns)].rename(columns=names))
        except InputError as error:
            assert suggestions(error)  # noqa: PT017
        else:
            n_fitted += 1
            pd.testing.assert_frame_equal(curves(fits), expected, rtol=1e-9)
    assert n_fitted >= 20


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            "week,sku,p,q / 51,A,40,20 / 52,A,30,40 / 1,A,20,80"
            " / 2,A,40,20 / 52,B,40,20 / 1,B,20,80",
            TRUTH,
        ),
        (
            "year,week,p,q / 2020,51,40,70 / 2020,52,30,140 / 2020,53,20,160 / 2021,53,20,120"
            " / 2021,1,40,70 / 2021,2,30,140",
            [1120, TRUTH[1]],
        ),
        (
            "date,p,q / 2025-02-02,40,80 / 2025-03-02,30,200 / 2025-04-06,40,80 / 2025-05-04,40,80",
            [320 * 17 / 4, TRUTH[1]],
        ),
        (
            "period end,p,q / 2025-03-01,40,80 / 2025-04-05,30,200"
            " / 2025-05-03,40,80 / 2025-05-31,40,80",
            [320 * 17 / 4, TRUTH[1]],
        ),
    ],
)
def test_the_calendar_is_checked(table, lines, expected):
    for found in fit_demand(table(lines), shrink=False)[["a", "b"]].to_numpy():
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("first", [1, 27, 45])
@pytest.mark.parametrize("n_weeks", [20, 52])
def test_weeks_without_a_year_keep_their_order(first, n_weeks):
    week = np.arange(n_weeks)
    mug = pd.DataFrame(
        {"week": (week + first - 1) % 52 + 1, "sku": "mug", "p": 40 - 10 * (week % 3)}
    )
    sales = pd.concat([mug[5:-3].assign(sku="coat"), mug]).eval("q = 320 / 2 ** (p / 10)")
    for rows in (sales, sales[::-1]):
        assert fit_demand(rows, shrink=False)["a"].tolist() == pytest.approx([320, 320])


def test_a_count_of_days_is_not_a_date(table):
    for heading in ("weekend", "day"):
        lines = f"year,month,{heading},p,q / 2017,1,9,10,50 / 2017,2,8,8,80 / 2017,3,8,10,52"
        assert "Demand is per month." in fit_demand(table(lines)).attrs["notes"][-1]


@pytest.mark.parametrize("typo", ["2052-02-03", "2025-10-06", "2015-02-02"])
def test_a_lone_date_is_named_and_invents_no_periods(typo):
    mug = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=52, freq="7D"), "sku": "mug"})
    mug = mug.assign(p=40 - 10 * (mug.index % 3)).eval("q = 320 / 2 ** (p / 10)")
    coat = mug[:12].assign(sku="coat")
    coat.loc[4, "date"] = pd.Timestamp(typo)
    with pytest.warns(InputWarning, match=f"row 5: the date {typo} is far from the rest"):
        fits = fit_demand(pd.concat([coat, mug]), shrink=False)
    assert fits[["a", "b"]].to_numpy() == pytest.approx(np.array([TRUTH] * 2))


@pytest.mark.parametrize("is_long", [False, True])
def test_points_that_may_separate_thousands_are_asked_about(table, is_long, monkeypatch, cli):
    monkeypatch.setattr(reader, "_LONG_TEXT", 0 if is_long else 2**40)
    for sign in ("$", ""):
        path = table(
            weekly(
                "price,units", *(f"{sign}{p}.000,{q}" for p, q in ((40, 20), (30, 40), (20, 80)))
            )
        )
        with pytest.raises(InputError, match="could be 40 or 40000; give --decimal"):
            fit_demand(path)
        assert fit_demand(path, decimal=",").loc[0, "b"] == pytest.approx(TRUTH[1] / 1000)
    table("p1,p2,alpha,stock / 39.99,20,0.7,1.200", "list.csv")
    for command in ("solve", "advise"):
        assert "1.2 or 1200" in cli(command, "--cases=list.csv", status=2).err


def test_a_small_change_to_sales_by_size_or_store_has_a_small_effect(table):
    for heading in ("size", "store"):
        for units in (40, 41):
            rows = "S,40,20|M,40,20", f"S,30,40|M,30,{units}", "S,20,80|M,20,80"
            curve = Demand.read(table(weekly(f"{heading},p,q", *rows)))
            assert curve(30) == pytest.approx(80, rel=0.02)


def test_a_column_that_would_change_the_slope_is_named():
    random = np.random.default_rng(0)
    price = random.choice([40, 30], 60)
    is_shown = random.random(60) < np.where(price < 40, 0.7, 0.1)
    units = random.poisson(3200 / 2 ** (price / 10) * (1 + is_shown))
    sales = pd.DataFrame({"week": range(60), "price": price, "units": units, "Fenster": is_shown})
    sales = sales.assign(on_sale=price < 40, rain=random.random(60) < 0.5)
    with pytest.warns(InputWarning, match="'Fenster' moves sales too") as caught:
        fit_demand(sales)
    (columns,) = (flags for each in caught for flags in suggestions(each.message))
    with warnings.catch_warnings(action="error"):
        assert fit_demand(sales, columns=columns).loc[0, "b"] == pytest.approx(TRUTH[1], rel=0.05)


def test_controls_that_are_dates():
    week = np.arange(48)
    sales = pd.DataFrame({"week": week, "month": week // 4 + 1, "p": 40 - 10 * (week % 3)})
    sales["q"] = 320 / 2 ** (sales["p"] / 10) * (2 + np.sin(sales["month"]))
    assert fit_demand(sales, columns={"control": "month"}).loc[0, "b"] == pytest.approx(TRUTH[1])
    sales["q"] = 320 / 2 ** (sales["p"] / 10) * 0.97**week
    fits = fit_demand(sales, columns={"control": "week", "date": "week"})
    assert fits.loc[0, "b"] == pytest.approx(TRUTH[1])
    assert "Demand is per week." in fits.attrs["notes"][-1]


def test_several_files_are_one_history(cli):
    sales = clean(shop(2)).rename(columns={"time": "date"}).sort_values("date")
    sales[:700].to_csv("sales-1.csv", index=False)
    sales[700:].rename(columns={"qty": "units"}).iloc[:, ::-1].to_csv("sales-2.csv", index=False)
    expected = curves(fit_demand(sales))
    for source in (["sales-1.csv", "sales-2.csv"], "sales-*.csv"):
        pd.testing.assert_frame_equal(curves(fit_demand(source)), expected)
    sales[600:].to_csv("again.csv", index=False)
    done = cli("fit", "sales-1.csv", "again.csv", "--fit=poisson", "--format=csv")
    assert re.search(r"sales-1.csv and again.csv both cover 2026-.* 100 rows", done.err)
    assert sorted(float(row["b"]) for row in rows_of(done.out)) == pytest.approx(
        sorted(expected["b"])
    )
    Path("a.csv").write_text("week,p,q\n1,40,20\n2,30,9\n")
    Path("b.csv").write_text("week,p,q\n2,30,40\n3,20,80\n")
    assert (
        "cover 2, with different totals, at line 2 of b.csv"
        in cli("fit", "a.csv", "b.csv", status=2).err
    )


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("sku,price,W1,W2,W3 / A,40,1,2,3", "a column for each period"),
        ("sku,2026-01-05,2026-01-12,2026-01-19 / A,1,2,3", "a column for each period"),
        ("date,sku,units / 2026-01-05,A,1", "in two files"),
    ],
)
def test_other_layouts_point_to_their_recipe(table, lines, cause):
    with pytest.raises(InputError, match=f"{cause}.*Other layouts"):
        fit_demand(table(lines))


def with_returns(heading, columns):
    """Return six weeks in which 0 to 5 more units than the truth's were sold, and came back."""
    rows = (
        f"{week + 1},{columns(price, units + week, week)}"
        for week, (price, units) in enumerate([(40, 20), (30, 40), (20, 80)] * 2)
    )
    return [f"week,{heading}", *rows]


def twice(heading, extra):
    """Return each week's sales as one row, with a further row of seven units that is no sale."""
    rows = (f"{p},{q},{extra[0]}|{p},7,{extra[1]}" for p, q in [(40, 20), (30, 40), (20, 80)])
    return weekly(f"price,qty,{heading}", *rows)


def in_parts(heading, label):
    rows = (
        f"{p},{q / 4},a|{p},{3 * q / 4},b|{p},{q},{label}"
        for p, q in [(40, 20), (30, 40), (20, 80)]
    )
    return weekly(f"price,qty,{heading}", *rows)


@pytest.mark.parametrize(
    "lines",
    [
        with_returns(
            "units sold,units returned,net sales", lambda p, q, r: f"{q},{r},{p * (q - r)}"
        ),
        with_returns("units sold,units returned,revenue", lambda p, q, r: f"{q},{r},{p * (q - r)}"),
        with_returns("units sold,units returned,net sales", lambda p, q, r: f"{q},{r},{p * q}"),
        with_returns(
            "gross units,returns,net sales", lambda p, q, r: f"{q},{-p * r},{p * (q - r)}"
        ),
        twice("status", ("Completed", "Draft")),
        twice("status", ("paid", "trash")),
        twice("Deleted", ("no", "yes")),
        twice("Void Reason", ("", "wrong item")),
        twice("Training Mode", ("0", "1")),
        twice("Type", ("S", "V")),
        in_parts("size", "All sizes"),
        in_parts("store", "Company Total"),
        in_parts("store", ""),
        weekly("gross price,units,units (YTD)", "40,20,20", "30,40,60", "20,80,140"),
        weekly("price,units,days", "40,20,7", "30,40,7", "20,80,7"),
        weekly(
            "quantity,product sales,promotional rebates,total",
            *("20,800,0,700", "40,1600,-400,1050", "80,3200,-1600,1400"),
        ),
        weekly(
            "receipt,price,qty,status",
            *("1,40,5,Void|1,40,20,", "2,30,10,|2,30,30,", "3,20,80,"),
        ),
    ],
)
def test_rows_that_are_not_sales_are_counted_once_or_not_at_all(table, lines):
    fits, _ = fit_following(table(lines))
    assert fits.loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH, rel=1e-6)


@pytest.mark.parametrize(
    ("lines", "columns", "cause"),
    [
        (twice("status", ("Bezahlt", "Storniert")), {}, "'Storniert', which may not be a sale"),
        ("sku,price,qty / AB-1,40,20 / ab-1,30,40 / AB-1,20,80", {}, "differ only in case"),
        ("price,days,units / 40,14,40 / 30,7,40 / 20,7,80", {}, "different lengths"),
        (
            "start date,end date,price,units / 2026-01-05,2026-01-11,40,20"
            " / 2026-01-12,2026-01-18,30,40 / 2026-01-19,2026-02-15,20,320",
            {"date": "start date"},
            "different lengths",
        ),
        (
            weekly("price,Units (YTD)", "40,20", "30,60", "20,140"),
            {"quantity": "Units (YTD)"},
            "running total",
        ),
        (
            weekly("price,qty,refund", "40,20,80", "30,40,90", "20,80,0"),
            {"returned": "refund"},
            "more than was sold",
        ),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(table, lines, columns, cause):
    with pytest.raises(InputError, match=cause):
        fit_demand(table(lines), columns=columns)


def test_a_cancellation_in_either_of_two_files_counts(table):
    rows = "1,40,20,paid|2,40,9,{}", "3,30,40,paid", "4,20,80,paid"
    files = [
        table(weekly("order,price,qty,status", rows[0].format(word), *rows[1:]), f"{word}.csv")
        for word in ("paid", "cancelled")
    ]
    for order in (files, files[::-1]):
        assert fit_demand(order).loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


def test_two_tills_are_not_taken_for_copies(table):
    tills = [("40,1|40,1|40,2", "30,1|30,1", "20,3|20,1"), ("40,1|40,3", "30,1|30,4", "20,1|20,1")]
    files = [table(weekly("price,qty", *rows), f"{i}.csv") for i, rows in enumerate(tills)]
    with pytest.raises(InputError, match=r"different rows.*column headed store"):
        fit_demand(files)


@pytest.mark.parametrize("heading", ["product", "product name", "item"])
def test_a_renamed_product_keeps_its_code(table, heading):
    lines = weekly(
        f"{heading},sku,price,qty",
        "Tee,A,40,20|Mug,B,9,9",
        "Top,A,30,40|Mug,B,8,12",
        "Top,A,20,80|Mug,B,9,9",
    )
    fit = fit_demand(table(lines), shrink=False).set_index("product").loc["A"]
    assert fit[["a", "b"]].tolist() == pytest.approx(TRUTH)
    with pytest.warns(InputWarning, match="'A' is called both 'Tee' and 'Top'"):
        fit_demand(table(lines), product="Top")


def fates():
    """Return a shop's lines that were kept or came back, as paid, and the curves of those kept."""
    lines = shop(3).drop_duplicates(["order", "sku"]).query("fate != 'cancelled'")
    sales = lines[["order", "time", "sku", "qty"]].assign(price=lines["paid"] / lines["qty"])
    return sales, lines["fate"] == "returned", curves(fit_demand(clean(lines), "poisson"))


def with_refund_rows(sales, is_back, sign=-1, shift=0, word="Refunded"):
    refunds = sales[is_back].assign(qty=sign * sales["qty"], order=sales["order"] + shift)
    status = np.where(is_back, word, "Paid")
    return pd.concat([sales.assign(status=status), refunds.assign(status="Refunded")])


def as_log(sales, is_back):
    later = sales.assign(status=np.where(is_back, "Cancelled", "Shipped"))
    return pd.concat([sales.assign(status="Paid"), later])


@pytest.mark.parametrize(
    "layout",
    [
        with_refund_rows,
        lambda sales, is_back: with_refund_rows(sales, is_back, shift=10_000),
        lambda sales, is_back: with_refund_rows(sales, is_back, sign=1, word="Paid"),
        as_log,
        lambda sales, is_back: sales.assign(**{"Qty Cancelled": sales["qty"] * is_back}),
        lambda sales, is_back: sales.assign(**{"Return Date": sales["time"].where(is_back)}),
        lambda sales, is_back: sales.assign(**{"Return Reason": np.where(is_back, "Fit", "")}),
    ],
)
def test_a_sale_that_came_back_is_taken_off_once(layout):
    sales, is_back, expected = fates()
    fits, _ = fit_following(layout(sales, is_back), fit="poisson")
    pd.testing.assert_frame_equal(curves(fits), expected, rtol=1e-3)


def test_a_part_refund_leaves_the_rest_of_its_sale(table):
    rows = "1,40,25,Refunded|1,40,-5,Refunded", "2,30,40,Paid", "3,20,80,Paid"
    fits = fit_demand(table(weekly("order,price,qty,status", *rows)))
    assert fits.loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


def test_a_discount_that_may_be_a_percentage_is_settled_by_the_totals_or_asked_about():
    lines = shop(4).assign(coupon=0.0, fate="kept")
    lines["paid"] = lines["list"] * lines["qty"] - lines["markdown"]
    percent = (100 * lines["markdown"] / lines["list"] / lines["qty"]).round()
    sales, expected = clean(lines).assign(price=lines["list"]), curves(fit_demand(clean(lines)))
    with pytest.raises(InputError, match="give --column discount_percent=Discount"):
        fit_demand(sales.assign(Discount=percent))
    for more in ({"Discount %": percent}, {"Discount": percent, "Total": lines["paid"]}):
        pd.testing.assert_frame_equal(curves(fit_demand(sales.assign(**more))), expected)


def with_sparse_coupons(lines):
    """Return lines on which only an order's coupon, if it has one, marks a line as its first."""
    lines = lines[lines["fate"] == "kept"]
    coupons = of_order(lines, lines["coupon"]).replace(0, np.nan)
    return clean(lines).assign(
        **{"gross price": lines["list"] - lines["markdown"] / lines["qty"]},
        price=np.nan,
        coupon=coupons.mask(lines["order"].duplicated()),
    )


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("layout", [shopify_orders, with_sparse_coupons])
def test_orders_are_linked_in_any_order_of_rows(layout, is_long, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_LONG_TEXT", 0 if is_long else 2**40)
    lines = shop(0)
    export, expected = pd.DataFrame(layout(lines)), curves(fit_demand(clean(lines)))
    for rows in (export[::-1], export.sample(frac=1, random_state=0)):
        rows.to_csv(tmp_path / "export.csv", index=False)
        pd.testing.assert_frame_equal(curves(fit_demand(tmp_path / "export.csv")), expected)


def answer(source, role, **options):
    """Return the curves after the one suggestion of a question that starts with this role."""
    with pytest.raises(InputError) as caught:
        fit_demand(source, **options)
    columns = next(flags for flags in suggestions(caught.value) if flags.get(role))
    return fit_demand(source, columns=columns, **options)


@pytest.mark.parametrize("n_copies", [1, 10])
@pytest.mark.parametrize("heading", ["discount", "savings", "price reduction", "comps", "Nachlass"])
@pytest.mark.parametrize(
    ("role", "values"),
    [
        ("discount", [0, 400, 400]),
        ("discount_percent", [0, 25, 20]),
        ("discount_per_unit", [0, 10, 5]),
        ("discount_per_unit", [None, -10, -5]),
    ],
)
def test_each_reading_of_a_discount_has_a_flag(heading, role, values, n_copies):
    sales = pd.DataFrame({"price": [40, 40, 25], heading: values, "units": [20, 40, 80]})
    sales = pd.concat([sales] * n_copies).assign(week=range(3 * n_copies))
    assert answer(sales, role).loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)
    as_listed = fit_demand(sales.drop(columns=heading))
    pd.testing.assert_frame_equal(fit_demand(sales, columns={"discount": None}), as_listed)


def test_a_percentage_that_is_slight_as_an_amount_is_asked_about(table, cli):
    path = table(weekly("price,discount,units", "40,0,200", "40,25,400", "25,20,800"))
    flag = "--column discount_percent=discount"
    assert flag in cli("fit", str(path), status=2).err
    (row,) = rows_of(cli("fit", str(path), "--fit=poisson", "--format=csv", *flag.split()).out)
    assert float(row["a"]) == pytest.approx(3200)


@pytest.mark.parametrize("heading", ["% off", "promo amount", "rebate", "allowances"])
def test_a_discount_under_any_heading_is_found_among_order_lines(heading):
    lines = shop(4).assign(fate="kept").eval("paid = list * qty - markdown")
    is_percent, sales = "%" in heading, clean(lines)
    values = lines.eval("100 * markdown / list / qty" if is_percent else "markdown")
    listed = sales.assign(price=lines["list"], **{heading: values})
    fits = answer(listed, "discount_percent" if is_percent else "discount")
    pd.testing.assert_frame_equal(curves(fits), expected := curves(fit_demand(sales)))
    # Beside what was paid, or in no relation to sales, it changes nothing.
    for other in (values, values.sample(frac=1, random_state=0).to_numpy()):
        pd.testing.assert_frame_equal(
            curves(fit_demand(sales.assign(**{heading: other}))), expected
        )


def test_a_further_discount_is_offered_beside_the_known_one(table):
    rows = "20,800,0,0", "40,1600,300,100", "80,3200,600,1000"
    fits = answer(table(weekly("qty,gross sales,discounts,comps", *rows)), "discount")
    assert fits.loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


@pytest.mark.parametrize("includes_lines", [False, True])
def test_the_subtotal_shows_whether_an_orders_discount_includes_its_lines(includes_lines):
    lines = shop(5).assign(coupon=lambda x: 0.5 * x["markdown"], markdown=lambda x: x["coupon"])
    lines = lines.eval("paid = list * qty - markdown - coupon").drop_duplicates("order")
    export = pd.DataFrame(shopify_orders(lines))
    export["Discount Amount"] /= 1 if includes_lines else 2
    pd.testing.assert_frame_equal(curves(fit_demand(export)), curves(fit_demand(clean(lines))))


def test_equal_discounts_are_added_or_counted_once_by_evidence_or_by_a_flag(table):
    def found(heading, rows, choice=None):
        fits, _ = fit_following(table(weekly(f"qty,gross sales,{heading}", *rows)), choice)
        return fits.loc[0, ["a", "b"]].tolist()

    both = "20,800,0,0", "40,1600,200,200", "80,3200,800,800"
    once = "20,800,0,0", "40,1600,400,400", "80,3200,1600,1600"
    for choice, rows in enumerate([both, once]):
        assert found("discount,coupon amount", rows, choice) == pytest.approx(TRUTH)
        paid = map("{},{}".format, rows, [800, 1200, 1600])
        assert found("discount,coupon amount,paid", paid) == pytest.approx(TRUTH)
    restated = "20,800,0,0", "40,1600,25,400", "80,3200,50,1600"
    assert found("discount %,discount amount", restated) == pytest.approx(TRUTH)


def test_amazons_round_promotions_need_no_second_flag():
    lines = shop(0).assign(coupon=0.0, qty=1, markdown=lambda x: 10.0 * (x["markdown"] > 0))
    lines = lines.assign(qty=1 + lines.index % 2).eval("paid = list * qty - markdown")
    fits = fit_demand(pd.DataFrame(amazon(lines)), columns={"revenue": "item-price"})
    pd.testing.assert_frame_equal(curves(fits), curves(fit_demand(clean(lines))))


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("Gross sales,Discounts,Returns", ["1000,0,-200", "1800,-450,-150", "3400,-1700,-100"]),
        ("revenue,refunds", ["1000,200", "1350,150", "1700,100", "840,40"]),
        ("revenue,refunds", ["800,200", "1200,150", "1600,100", "800,40"]),
        ("gross sales,units returned", ["1000,5", "1350,5", "1700,5"]),
        ("gross sales,returns", ["1000,5", "1350,5", "1700,5"]),
    ],
)
def test_net_units_are_paired_with_revenue_net_of_returns(table, heading, rows):
    lines = (f"{week},{[20, 40, 80][week % 3]},{row}" for week, row in enumerate(rows))
    fits = fit_demand(table([f"week,Net items sold,{heading}", *lines]))
    assert fits.loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


def test_net_units_beside_gross_sales_alone_are_asked_about(table):
    path = table(weekly("Net items sold,Gross sales", "20,800", "40,1200", "80,1600"))
    assert answer(path, "revenue").loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


def totals_from(*stretches, are_ends=False):
    """Return exact totals for the periods between these dates, at 40, 30 and 20 in turn."""
    edges = pd.DatetimeIndex(np.unique(np.concatenate(stretches)))
    price = 40 - 10 * (np.arange(len(edges) - 1) % 3)
    units = 320 / 2 ** (price / 10) * np.diff(edges) / np.timedelta64(7, "D")
    dates = edges[1:] - pd.Timedelta(days=1) if are_ends else edges[:-1]
    return pd.DataFrame({"date": dates, "price": price, "units": units})


def spaced(start, freq, n):
    return pd.date_range(start, freq=freq, periods=n + 1)


@pytest.mark.parametrize("fit", ["poisson", "exponential"])
@pytest.mark.parametrize(
    "sales",
    [
        totals_from(spaced("2025-09-01", "MS", 3), spaced("2025-12-01", "7D", 4)),
        totals_from(spaced("2025-11-01", "MS", 1), spaced("2025-12-01", "7D", 4)),
        totals_from(spaced("2025-07-01", "MS", 5), spaced("2025-12-01", "7D", 4), are_ends=True),
        totals_from(spaced("2025-11-03", "7D", 4), spaced("2025-12-01", "MS", 2)),
        totals_from(spaced("2025-09-08", "28D", 3), spaced("2025-12-01", "7D", 4)),
    ],
)
def test_totals_of_longer_periods_among_weeks_are_scaled(sales, fit):
    with pytest.warns(InputWarning, match="each is scaled to one week"):
        assert fit_demand(sales, fit).loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)


def test_daily_totals_are_summed_to_the_length_of_the_others():
    def daily(start, n_days, price):
        units = 320 / 2 ** (price / 10) / 7
        return pd.DataFrame(
            {"date": pd.date_range(start, periods=n_days), "price": price, "units": units}
        )

    sales = pd.concat([totals_from(spaced("2025-11-03", "7D", 4)), daily("2025-12-01", 70, 30)])
    for fit in ("poisson", "exponential"):
        assert fit_demand(sales, fit).loc[0, ["a", "b"]].tolist() == pytest.approx(TRUTH)
    sales = pd.concat([totals_from(spaced("2025-09-01", "MS", 3)), daily("2025-12-01", 31, 30)])
    with pytest.raises(InputError, match=r"cannot be split by week.*--period month"):
        fit_demand(sales, "poisson")
    assert fit_demand(sales, period="month").loc[0, "b"] == pytest.approx(TRUTH[1], rel=0.02)


def test_missing_weeks_are_not_longer_periods():
    weeks = totals_from(spaced("2025-09-01", "7D", 30))
    for missing in ([1, 2, 3], [3, 5], [1, 3, 5, 12], [10, 11, 12, 14, 15, 16]):
        assert fit_demand(weeks.drop(missing), "poisson").loc[0, "a"] == pytest.approx(320)


@pytest.mark.parametrize("year", [2023, 2025, 2026])  # 2026 has an ISO week 53.
@pytest.mark.parametrize("is_split", [False, True])
def test_a_week_that_the_new_year_splits_is_one(table, year, is_split):
    last, first = (34, 46) if is_split else (80, 80)
    lines = [
        "year,week,price,units",
        f"{year},51,40,20",
        f"{year},52,30,40",
        f"{year},53,20,{last}",
    ]
    lines += [f"{year + 1},{row}" for row in (f"1,20,{first}", "2,40,20", "3,30,40")]
    fit = fit_demand(table(lines), "poisson").loc[0]
    assert fit[["a", "b", "periods"]].tolist() == pytest.approx([*TRUTH, 6 - is_split])
    lines[0] = "year,fiscal week,price,units"
    assert fit_demand(table(lines), "poisson").loc[0, "periods"] == 6


@pytest.mark.parametrize("month", ["%m", "%B"])
def test_a_year_a_month_and_a_day_are_a_date(month):
    sales = clean(shop(0)).drop(columns="order")
    times = sales.pop("time").dt
    parts = sales.assign(day=times.day, month=times.strftime(month), year=times.year)
    for period in (None, "week"):
        expected = fit_demand(sales.assign(date=times.date), period=period)
        pd.testing.assert_frame_equal(curves(fit_demand(parts, period=period)), curves(expected))


def test_weeks_that_start_again_in_each_season_follow_one_another(table, cli):
    rows = [
        f"{season},{week + 1},{40 - 10 * week},{20 * 2**week}"
        for season in ("AW24", "SS25", "AW25")
        for week in range(3)
    ]
    fits = fit_demand(table(["season,week,price,units", *rows]), "poisson")
    assert fits.loc[0, ["a", "b", "periods"]].tolist() == pytest.approx([*TRUTH, 9])
    assert "week AW24 1 to AW25 3" in "".join(fits.attrs["notes"])
    lines = [f"{i},{row}" for i, row in enumerate(rows)]
    assert fit_demand(table(["order,season,week,price,units", *lines])).loc[
        0, "a"
    ] == pytest.approx(320)
    path, flags = table(["drop,week,price,units", *rows]), "--column date=drop --column date=week"
    assert flags in cli("fit", str(path), status=2).err
    (row,) = rows_of(cli("fit", str(path), "--fit=poisson", "--format=csv", *flags.split()).out)
    assert float(row["a"]) == pytest.approx(320)
