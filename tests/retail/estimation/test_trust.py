"""Fits that used to mislead, and results that say how little is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridclear import Demand, Grid, InputError, InputWarning, advise, optimal_prices, solve
from gridclear.plotting.fits import draw_fits
from tests.helpers import rows_of
from tests.retail.estimation.test_poisson import totals

PROMOTED = [(100, q) for q in (38, 41, 40, 42, 39, 43, 40, 41)] + [(70, 200), (60, 500)] * 2
ASK = ["--p1=20", "--p2=12,16", "--alpha=0.6", "--capacity=4000", "--scale=12"]


def test_a_line_keeps_the_steady_sales_at_the_full_price():
    prices, units = np.transpose(PROMOTED)
    curve = Demand.table(prices, 12 * units, "linear")
    assert curve([0, 100]) == pytest.approx(np.polyval(np.polyfit(prices, 12 * units, 1), [0, 100]))
    assert solve(100, 70, 0.6, 400, curve, release=0).revenue_no_clearance == pytest.approx(
        40_000, rel=0.01
    )


@pytest.mark.parametrize("fit", ["linear", "exponential", "isotonic", "poisson"])
@pytest.mark.slow
def test_no_fit_silently_ignores_steady_sales(fit):
    random, n_fitted = np.random.default_rng(0), 0
    for _ in range(40):
        prices = random.choice([10.0, 11, 14, 17, 20, 20, 20, 20], 24)
        units = 1 + random.poisson(10 * np.exp((20 - prices) * random.uniform(0.1, 1)))
        units[prices.argmin()] *= random.choice([1, 30])
        try:
            curve = Demand.read_many(pd.DataFrame({"sku": 1, "p": prices, "q": units}), fit)["1"]
        except InputError as error:
            assert "although sales there are steady." in str(error)  # noqa: PT017
        except InputWarning:
            n_fitted += 1  # An isotonic fit warns that it goes on past the last price.
        else:
            n_fitted += 1
            assert curve(20) > 0.01 * units[prices == 20].min()
    assert n_fitted >= {"linear": 1, "isotonic": 40}.get(fit, 5)


def test_a_line_may_ignore_a_stray_sale_but_says_so():
    curve = Demand.table([10, 20, 30, 40, 50, 90], [30, 20, 10, 0, 0, 1], "linear")
    assert curve == Demand.linear(40, 1)
    with pytest.warns(InputWarning, match="no demand at 90, though"):
        solve(90, 20, 0.5, demand=curve)


@pytest.mark.slow
def test_the_exponential_fit_finds_the_global_minimum():
    random, rates = np.random.default_rng(1), np.geomspace(1e-4, 30, 4000)[:, None]
    for _ in range(150):
        prices = np.sort(random.uniform(10, 30, 8)).round(1)
        units = random.poisson(60 * np.exp(-0.1 * prices)) + 1.0
        units[0] *= random.uniform(2, 6)
        shapes = np.exp(-rates * (prices - prices[0]))
        curves = shapes * (shapes @ units / (shapes**2).sum(1))[:, None]
        best = curves[((curves - units) ** 2).sum(1).argmin()]
        try:
            fitted = Demand.table(prices, units, "exponential")(prices)
        except InputError:
            assert (best < 0.03 * units).any()
        else:
            assert ((fitted - units) ** 2).sum() <= ((best - units) ** 2).sum() * (1 + 1e-9)


@pytest.mark.parametrize("fit", ["linear", "exponential", "poisson"])
@pytest.mark.parametrize("lines", ["p,q / 10,2 / 20,1", "p,q / 10,9 / 10,5 / 20,6 / 20,2"])
def test_a_slope_that_may_be_chance_is_not_established(table, fit, lines):
    with pytest.warns(InputWarning, match="the slope is not established"):
        optimal_prices(0.5, demand=Demand.read(table(lines), fit))


def test_a_price_below_cost(table, cli):
    table("week,price,units,cost / 1,20,61,18 / 2,20,59,18 / 3,12,200,18 / 4,12,202,18")
    ask = ["advise", "--p1=20", "--p2=12", "--alpha=0.9", "--demand=sales.csv", "--fit=linear"]
    assert "price 12 is below cost (18)" in cli(*ask).err
    assert "give its cost as salvage" in cli("prices", *ask[3:]).err
    assert "below cost" not in cli(*ask, "--salvage=18").err
    table("sku,p1,p2,alpha,Unit cost / a,20,12,0.9,13 / b,20,12,0.9,11", "list.csv")
    for command in ("advise", "prices"):
        done = cli(command, "--cases=list.csv", "--demand=linear:a=400,b=17", "--format=csv")
        assert ["below cost (13)" in row["caveats"] for row in rows_of(done.out)] == [True, False]
        assert rows_of(done.out)[0]["Unit cost"] == "13"


@pytest.mark.parametrize("is_counted", [False, True])
def test_prices_that_rest_on_a_few_answers(is_counted):
    values, counts = [10, 20, 30, 9999], [30, 40, 28, 2]
    sample = (values, counts) if is_counted else (np.repeat(values, counts), None)
    with pytest.warns(InputWarning, match="at 9999 rests on 2 of 100 answers"):
        optimal_prices(0.6, demand=Demand.from_valuations(sample[0], weights=sample[1]))
    best = optimal_prices(0.6, demand=Demand.from_valuations(values[:3], weights=counts[:3]))
    assert [best.p1_opt, best.p2_opt, best.revenue_opt] == pytest.approx([30, 20, 1528])


@pytest.mark.parametrize("heading", ["final_weight", "pweight", "wt", "WTFINAL", "weight_2024"])
def test_survey_weights_are_used(table, heading):
    curve = Demand.read(table(f"respondent,WTP,{heading} / 1,10,3 / 2,20,0.5 / 3,30,0.5"))
    assert curve([10, 20, 30]) == pytest.approx([4, 1, 0.5])


def test_a_survey_export_with_three_heading_rows(table):
    ids = ",".join(f'"{{""ImportId"":""{name}""}}"' for name in ("_recordId", "QID1"))
    path = table(
        ["ResponseId,Q1", 'Response ID,"The most you would pay, in $?"', ids, "R_1,10", "R_2,20"]
    )
    with pytest.raises(InputError, match=r"'ResponseId', 'Q1'.*--column"):
        Demand.read(path)
    with pytest.warns(InputWarning, match="left out: line 2, 3"):
        assert Demand.read(path, columns={"valuation": "Q1"}) == Demand.from_valuations([10, 20])


def test_advice_allows_for_the_error_in_the_curve():
    rows, _ = totals(0, 1, 12)
    curve = Demand.read(rows, "poisson", scale=12)
    grids = [Grid(20, [12, 16], 0.6, 4000, demand=d) for d in (curve, str(curve), {"x": curve})]
    exact = advise(grids[0], confidence=0)
    assert exact.equals(advise(grids[1]))
    widths = [
        (found.revenue_max - found.revenue_min).item()
        for found in (advise(grids[0], confidence=level) for level in (0, 0.5, 0.9, 0.99))
    ]
    assert 0 == widths[0] < widths[1] < widths[2] < widths[3]
    assert advise(grids[0]).worst_demand.item().endswith("estimated")
    assert advise(grids[2]).revenue_min == advise(grids[0]).revenue_min
    for level in (1, 90, -0.1, float("nan"), "high"):
        with pytest.raises(InputError, match=r"confidence = .* out of range"):
            advise(grids[0], confidence=level)


@pytest.mark.slow
def test_advice_says_what_is_borrowed_and_what_was_not_seen(cli):
    rows, _ = totals(0, 12)
    rows.loc[rows["sku"] == 0, "price"] = 20
    rows.loc[rows["sku"] == 1, "units"] = 0
    rows.to_csv("sales.csv", index=False)
    Path("list.csv").write_text("sku\n0\n1\n2\n")
    ask = ["advise", "--cases=list.csv", "--demand=sales.csv", *ASK]
    borrower, unsold, sound = rows_of(cli(*ask, "--format=csv").out)
    assert "mostly borrowed from other products (100%)" in borrower["caveats"]
    assert "is a guess" in borrower["caveats"]
    assert (unsold["p1"], unsold["advice"]) == ("", "")
    assert "no sales to fit" in unsold["problem"]
    assert (sound["caveats"], sound["problem"]) == ("", "")
    assert "1: No advice. " in cli(*ask).out
    assert json.loads(cli(*ask, "--format=json").out)[1]["release"] is None
    cli(*ask, "-o", "advice.xlsx")
    cli(*ask, "-o", "advice.png")
    for command in (["prices", *ASK[2:]], ["solve", "--p1=20", "--p2=12", *ASK[2:]]):
        done = cli(*command, "--cases=list.csv", "--demand=sales.csv", "--format=csv")
        found = [(bool(row["revenue_opt"]), bool(row["problem"])) for row in rows_of(done.out)]
        assert found == [(True, False), (False, True), (True, False)]


def test_a_spec_takes_the_same_options_as_the_flags(cli):
    totals(0)[0].to_csv("sales.csv", index=False)
    keys = (
        'p1 = 20\np2 = [12, 16]\nalpha = 0.6\ncapacity = 4000\nscale = 12\ndemand = "sales.csv"\n'
    )
    keys += 'product = 1\nperiod = "week"\nshrink = false\nconfidence = 0.5\n'
    Path("g.toml").write_text(keys + 'columns = { control = ["deal"] }\n')
    flags = ["--demand=sales.csv", "--product=1", "--period=week", "--column=control=deal", *ASK]
    expected = cli("advise", *flags, "--no-shrink", "--confidence=0.5").out
    assert cli("advise", "g.toml").out == expected
    assert cli("advise", *flags, "--confidence=0.5").out != expected
    assert cli("advise", "g.toml", "--confidence=0.9").out != expected


def test_the_fit_command_is_linear_only_where_that_is_sound(cli):
    rows, _ = totals(0)
    rows.to_csv("sales.csv", index=False)
    done = cli("fit", "sales.csv", "--format=csv")
    assert {row["fit"] for row in rows_of(done.out)} == {"linear"}
    assert "--fit poisson is better" in done.err
    rows.assign(price=rows["price"].where(rows["sku"] > 0, 20)).to_csv("sales.csv", index=False)
    found = rows_of(cli("fit", "sales.csv", "--format=csv").out)
    assert [row["fit"] for row in found] == ["poisson"] * 3
    assert [*found[0]][:8] == [*rows_of(done.out)[0]]
    named = rows_of(cli("fit", "sales.csv", "--fit=linear", "--format=csv").out)
    assert [bool(row["problem"]) for row in named] == [True, False, False]


def test_the_picture_shows_the_band_and_the_periods_left_out():
    rows, _ = totals(0, 1, n_stores=1)
    rows["in stock"] = rows["week"] > 2
    curve = Demand.read(rows, "poisson")
    (panel,) = draw_fits({"": curve}).axes
    lines = {line.get_label(): line.get_xydata() for line in panel.lines}
    for label, kept in (("sales, adjusted", rows[3:]), ("left out", rows[:3])):
        expected = sorted(kept[["price", "units"]].to_numpy().tolist())
        np.testing.assert_allclose(sorted(lines[label].round(9).tolist()), expected)
    (band,) = panel.collections
    assert band.get_paths()[0].contains_point((16, curve(16)))
    assert not band.get_paths()[0].contains_point((16, 2 * curve(16)))


def test_discounts_for_quantity_get_a_caveat():
    random = np.random.default_rng(0)
    week, units = random.integers(0, 12, 1200), random.choice([1, 2, 12], 1200)
    sku = np.resize(["bulk", "plain"], 1200)
    price = np.where(week % 4, 10, 7) * np.where((sku == "bulk") & (units > 9), 0.8, 1)
    lines = {"order": range(1200), "week": week, "sku": sku, "price": price, "units": units}
    frame = pd.DataFrame(lines)
    curves = Demand.read_many(frame[(week % 4 == 0) | (frame.index % 5 < 3)], "poisson")
    assert ["larger orders paid" in repr(curves[name]) for name in ("bulk", "plain")] == [
        True,
        False,
    ]


def test_many_missing_totals_get_a_warning():
    store, week = np.divmod(np.arange(400), 40)
    price = np.where(week % 5, 10, 7)
    totals = pd.DataFrame({"store": store, "week": week, "price": price, "units": 700 // price})
    parts = [totals.assign(sku=i)[(store + week + i) % 2 > 0] for i in range(2)]
    with pytest.warns(InputWarning, match="If you removed rows"):
        Demand.read_many(pd.concat(parts), "poisson")
