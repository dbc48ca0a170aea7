"""From what people's tables mean to a curve."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from gridclear import Demand, Grid, InputError, InputWarning, optimal_prices, solve, sweep
from tests.helpers import rows_of

HISTORY = "sku,price,quantity/socks,5,900/socks,8,0/coat,150,40/coat,200,0"
SOCKS, COAT = Demand.table([5, 8], [900, 0]), Demand.table([150, 200], [40, 0])
# Offered price, yes and no, from Carson and others (1992).
OFFERS = np.array([[10, 178, 86], [30, 138, 129], [60, 129, 126], [120, 88, 169]])


@pytest.fixture
def write(tmp_path):
    def write_lines(lines, name="t.csv"):
        (tmp_path / name).write_text(lines.replace("/", "\n"), "utf-8")
        return tmp_path / name

    return write_lines


def test_a_sample_invents_no_buyers():
    values = np.repeat([10, 15, 20, 25, 500], [30, 30, 20, 19, 1])
    curve = Demand.from_valuations(values)
    assert curve(100) == 1
    with pytest.warns(InputWarning, match="rests on 1 of 100 answers"):
        assert optimal_prices(0.5, demand=curve).revenue_opt == pytest.approx(1292.5, rel=1e-7)
    counted = Demand.from_valuations(
        [10, 20, 30, 40, 50, 100], weights=[100, 200, 300, 200, 150, 50]
    )
    assert counted(30) == 700


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sample_against_counting(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.lognormal(3, 1, 6000).round(seed), rng.integers(0, 4, 6000)
    prices = np.concatenate([values[:200], values[:200] * (1 + 1e-7) + 1e-7, rng.random(200) * 100])
    expected = (values >= prices[:, None]) @ weights
    np.testing.assert_allclose(Demand.from_valuations(values, weights=weights)(prices), expected)

    few = np.unique(values[:12])
    buyers = np.arange(len(few), 0, -1)
    pairs = few * buyers + 0.6 * np.maximum(few[:, None] - few, 0) * buyers[:, None]
    best = optimal_prices(0.6, demand=Demand.from_valuations(few))
    assert best.revenue_opt == pytest.approx(pairs.max(), rel=1e-7)


def test_the_linear_fit_is_of_the_clipped_line():
    prices = np.array([10, 20, 30, 40, 50, 75, 100, 150, 200])
    curve = Demand.table(prices, np.maximum(500 - 10 * prices, 0), "linear")
    assert curve([0, 20, 50]) == pytest.approx([500, 300, 0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_clipped_line_fits_better(seed):
    rng = np.random.default_rng(seed)
    prices = rng.integers(1, 30, 25).astype(float)
    sold = rng.poisson(200 * np.exp(-prices / rng.uniform(2, 20))) * (rng.random(25) < 0.9)
    distinct = np.unique(prices)
    n_sold = [np.count_nonzero(sold[prices == price]) for price in distinct]
    steady = max(
        p for i, p in enumerate(distinct) if n_sold[i] + bool(n_sold[i] and n_sold[i - 1]) > 1
    )

    def errors(choke_prices):
        shapes = np.maximum(choke_prices[:, None] - prices, 0)
        return ((shapes * (shapes @ sold / (shapes**2).sum(1))[:, None] - sold) ** 2).sum(1)

    allowed = errors(np.linspace(steady, 120, 20_000))
    try:
        curve = Demand.table(prices, sold, "linear")
    except InputError as error:
        assert "sales there are steady" in str(error)  # noqa: PT017
        assert allowed.argmin() == 0  # The best line would end before the steady sales do.
    else:
        assert ((curve(prices) - sold) ** 2).sum() <= allowed.min() * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore:Demand is still")
def test_offers():
    prices, yes, no = OFFERS.T
    curve = Demand.from_offers(prices, yes, yes + no)
    assert curve(prices) / 1043 == pytest.approx([0.67424, 0.51685, 0.50588, 0.34241], abs=5e-6)
    logit = stats.logistic.ppf(Demand.from_offers(prices, yes, yes + no, "logistic", 1)(prices))
    assert logit == pytest.approx(0.642441 - 0.0110347 * prices, abs=2e-5)
    each = (
        np.repeat([*prices, *prices], [*yes, *no]),
        np.repeat([True, False], [yes.sum(), no.sum()]),
    )
    assert Demand.from_offers(*each, 1) == curve
    pooled = Demand.from_offers([1, 2, 3], [1, 60, 0], [10, 90, 10], market_size=1)
    assert pooled([1, 2]) == pytest.approx([0.61, 0.61])


@pytest.mark.parametrize(("fit", "scale"), [("normal", np.asarray), ("lognormal", np.log)])
def test_offers_by_maximum_likelihood(fit, scale):
    prices, yes, asked = (
        np.array([10, 20, 30, 40]),
        np.array([80, 30, 20, 1]),
        np.array([100, 50, 50, 50]),
    )

    def shares(x):
        return stats.norm.cdf(x[0] - x[1] * scale(prices))

    found = optimize.minimize(
        lambda x: -stats.binom.logpmf(yes, asked, shares(x)).sum(),
        [1, 0.05],
        method="Nelder-Mead",
        tol=1e-10,
    )
    assert Demand.from_offers(prices, yes, asked, fit, 1)(prices) == pytest.approx(
        shares(found.x), abs=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [5, 9], [8, 8]), "more accepted"),
        (([1, 2], [8, 0], [8, 8], "logistic"), "step"),
        (([1, 2], [2, 6], [8, 8], "normal"), "do not fall"),
        (([1, 2], [6, 2], [8, 8], "linear"), "isotonic, logistic"),
    ],
)
def test_offers_that_give_no_curve(arguments, message):
    with pytest.raises(InputError, match=message):
        Demand.from_offers(*arguments)


@pytest.mark.parametrize(
    ("lines", "prices", "expected"),
    [
        ("WTP,No. of respondents/10,80/20,15/30,4/40,1", [10, 20], [100, 20]),
        (
            "price,buyers,respondents/10,80,100/20,30,50/30,20,50/40,0,50",
            [10, 20, 30],
            [200, 150, 100],
        ),
        ("bid,yes,no/10,8,2/20,0,10", [10], [16]),
        ("No.,price,answer/1,10,Yes/2,10,no/3,20,N/4,20,false", [10], [2]),
        ("price,bought,weight/10,1,3/10,0,1/20,0,4", [10], [6]),
        ("Price,Sales ($),Order Quantity/10,1000,100/20,800,40/30,300,10/40,0,0", [10], [100]),
        ("Base Price,Price,Weekly_Units_Sold/30,10,100/30,20,0", [10], [100]),
        ("List price,Price,Sales,Quantity/30,10,1000,100/30,20,0,0", [10], [100]),
        ("AveragePrice,TotalVolume/10,100/20,0", [10], [100]),
    ],
)
def test_what_the_columns_mean(write, lines, prices, expected):
    assert Demand.read(write(lines))(prices) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lines", "left_out"),
    [
        ("respondent,valuation/A,10/B,20/C,30/D,40/Total,100", "6"),
        ("respondent,valuation/A,10/B,20/C,30/D,40/,100", "6"),
        ("respondent,valuation/,(EUR)/A,10/B,20/C,30/D,40/Grand total:,100/Average,25", "2, 7, 8"),
        ("respondent,valuation/A,10/B,20/Subtotal,30/Total Care,30/D,40", "4"),
    ],
)
def test_totals_and_units_are_not_data(write, lines, left_out):
    with pytest.warns(InputWarning, match=f"left out: line {left_out}\\."):
        assert Demand.read(write(lines)) == Demand.from_valuations([10, 20, 30, 40])


@pytest.mark.parametrize(
    ("lines", "message", "columns"),
    [
        (
            "T1,Y,N/10,8,2/20,0,9",
            "'T1', 'Y', 'N'.*--column price=",
            {"price": "t1", "refused": "N"},
        ),
        ("price,Y,N/10,8,2/20,0,9", "--column refused=N.*offered=N", {"refused": "N"}),
        ("price,units,buyers/1,5,4/2,0,0", "'units' and 'buyers'.*--column", {"quantity": "units"}),
        ("price,sale price,qty/9,1,5/9,2,0", "could each be price", {"price": "Sale Price"}),
        ("price,sales/1,$5/2,$0", "money", {"quantity": "sales"}),
        ("price,sales/1.5,19.5/2.5,17.5/3.5,7/9,0", "multiple of the price", {"quantity": "sales"}),
        ("price,sales/$,$/1,5/2,0", "no column quantity", {"quantity": "sales"}),
        ("wtp,customers/1,5/2,3", "--column weight=customers", {"weight": "customers"}),
        ("number,wtp/1,5/2,3/3,9", "number the rows", {"weight": None}),
        ("price,qty,respondents/1,5,9/2,0,9", "were asked", {"quantity": "qty"}),
        ("price,bought/1,5/2,0", "--column quantity=bought", {"quantity": "bought"}),
        ("what,price,qty/a,5,9/a,8,5/b,150,4/b,200,0", "tell products apart", {"product": None}),
        ("sku,price,qty/a,5,9/a,8,5/b,150,4/b,200,0", "'sku' has 2 products", {"product": None}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*totals or units")
def test_a_doubt_stops_and_a_named_column_settles_it(write, lines, message, columns):
    with pytest.raises(InputError, match=message):
        Demand.read(write(lines))
    assert Demand.read(write(lines), columns=columns)(0) > 0


@pytest.mark.parametrize(
    "lines",
    [
        HISTORY,
        "sku,price,quantity/socks,5,900/,8,0//coat,150,40/,200,0",
        "Item,Product name,price,quantity/socks,S,5,900/coat ,C,150,40/socks,S,8,0/coat,C,200,0",
        "sku,price,quantity/socks,5,900/socks,8,0/socks Total,13,900/coat,150,40/coat,200,0",
    ],
)
@pytest.mark.filterwarnings("ignore:.*totals or units|For 'socks'")
def test_a_curve_for_each_product(write, lines):
    assert Demand.read_many(write(lines)) == {"socks": SOCKS, "coat": COAT}
    assert Demand.read(write(lines), product="coat", scale=3)(150) == 120
    assert Grid(160, 150, 0.5, demand=write(lines)).demand == {"socks": SOCKS, "coat": COAT}


def test_bad_rows_and_products_can_be_left_out(write):
    path = write(HISTORY + "/coat,NA,3/,6,5/hat,9,1")
    with pytest.raises(InputError, match=r"line 6.*line 7.*name the product.*--skip-bad-rows"):
        Demand.read_many(path)
    with pytest.warns(InputWarning) as said:
        assert Demand.read_many(path, skip_bad_rows=True) == {"socks": SOCKS, "coat": COAT}
    assert "line 6, 7" in str(said[0].message)
    assert "'hat'" in str(said[1].message)
    with pytest.raises(InputError, match="Did you mean 'coat'"):
        Demand.read(path, product="cot")


def test_results_admit_what_the_data_do_not_show(write, tmp_path, cli):
    curve = Demand.read(write("price,quantity/10,100/11,99/12,99"), "linear")
    with pytest.warns(InputWarning, match="end at 12"):
        assert "end at 12" in optimal_prices(0.5, demand=pickle.loads(pickle.dumps(curve))).caveats
    assert "caveats" not in solve(12, 10, 0.5, demand=curve).attrs
    with pytest.warns(InputWarning, match="at 5 and 20 is a guess"):
        sweep(Grid(20, 5, 0.5, demand=curve), tmp_path / "c.zarr")
    assert "is a guess" in cli("stats", "c.zarr").err
    with pytest.warns(InputWarning, match="fit is poor"):
        solve(3, 1, 0.5, demand=Demand.table([1, 2, 3, 4], [9, 1, 9, 6], "linear"))
    weekly = write("week,price,quantity/1,60,70/2,60,80/3,36,170/4,36,190")
    with pytest.warns(InputWarning, match="per row.*--scale"):
        solve(60, 36, 0.5, 300, Demand.read(weekly, "linear"))
    assert solve(60, 36, 0.5, 300, Demand.read(weekly, "linear", scale=4)).regime == 1


def test_data_frames():
    frame = pd.DataFrame(
        {"P": np.float32([0.3, 0.7, 1, 2]), "units": [9, 0, 5, 0]},
        pd.Index([7, 7, 12, 12], name="sku"),
    )
    curves = Demand.read_many(frame)
    assert curves == {"7": Demand.table([0.3, 0.7], [9, 0]), "12": Demand.table([1, 2], [5, 0])}
    assert Demand.read(frame, product=7.0) == curves["7"]
    with pytest.raises(InputError, match="row 2, column 'units': is empty"):
        Demand.read_many(frame.assign(units=pd.array([9, None, 5, 0], "Int64")))
    answers = pd.DataFrame({"price": [1, 1, 2], "accepted": [True, False, False]})
    assert Demand.read(answers)(1) == 1.5


def test_the_fit_command(write, cli):
    rng = np.random.default_rng(0)
    prices = rng.uniform(10, 20, 60).round(2)
    frame = pd.DataFrame({"Date": range(60), "SELL_ID": [1070, 2051] * 30, "PRICE": prices})
    frame["QUANTITY"] = rng.poisson(60 - prices)
    frame.to_csv("cafe.csv", index=False)
    done = cli("fit", "cafe.csv", "--format=csv", "-o", "fits.csv")
    assert "product from 'SELL_ID'; not used: 'Date'" in done.err
    assert "fit is poor" in done.err
    for row, (_, own) in zip(
        rows_of(Path("fits.csv").read_text()), frame.groupby("SELL_ID"), strict=True
    ):
        line = stats.linregress(own.PRICE, own.QUANTITY)
        expected = [
            line.intercept,
            -line.slope,
            30,
            own.PRICE.min(),
            own.PRICE.max(),
            line.rvalue**2,
        ]
        assert list(map(float, list(row.values())[2:])) == pytest.approx(expected)
    assert "2051" in cli("fit", "cafe.csv", "-o", "fits.png").out
    assert Path("fits.png").read_bytes().startswith(b"\x89PNG")

    write(
        'p1 = 15\np2 = 12\nalpha = 0.5\ndemand = "cafe.csv"\nfit = "linear"\nscale = 7\n', "g.toml"
    )
    cli("sweep", "g.toml", "-o", "c.zarr")
    stored = rows_of(cli("query", "c.zarr", "--format=csv").out)
    flags = ["--p1=15", "--p2=12", "--alpha=0.5", "--demand=cafe.csv", "--fit=linear", "--scale=7"]
    (one,) = rows_of(cli("solve", *flags, "--product", 2051, "--format=csv").out)
    assert (stored[1]["demand"], stored[1]["revenue_opt"]) == ("2051", one["revenue_opt"])
    assert "Drop the scale" in cli("solve", *flags[:3], "--scale=7", status=2).err
