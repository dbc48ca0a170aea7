"""Every claim that a sentence or a decision makes, checked against `solve`."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

from gridclear import Demand, Grid, advise, advise_products, optimal_prices, solve
from tests.helpers import EXAMPLES, rows_of

JACKETS = EXAMPLES / "jackets.csv"
NUMBER = r"(-?[\d,]*\.?\d+(?:e-?\d+)?)"
RANGE = rf"{NUMBER}(?: to {NUMBER})?"


def numbers(pattern, text):
    """Return the numbers in the first match, or None. The second repeats the first if absent."""
    if found := re.search(pattern, text):
        groups = found.groups()
        return [float((g or groups[0]).replace(",", "")) for g in groups]
    return None


def as_printed(values):
    return pytest.approx(values, rel=6e-4, abs=0.51)


def random_product(seed):
    random = np.random.default_rng(seed)
    curves = [Demand.linear(1500, 9), Demand.exponential(3000, 0.02), Demand.read(JACKETS)]
    salvages = [[0], [0], [20], [0, 65], [75], [0, 105], [130]]
    axes = {
        "p1": sorted(random.choice([90, 100, 120], random.integers(1, 3), replace=False)),
        "p2": sorted(random.choice([20, 50, 60, 80], random.integers(1, 4), replace=False)),
        "alpha": sorted(random.choice(11, random.integers(1, 4), replace=False) / 10),
        "salvage": salvages[random.integers(len(salvages))],
        "capacity": random.choice([0, 200, 450, 600, 800, 1000, 5000, np.inf]),
    }
    return axes, curves[seed % 3]


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(s, marks=pytest.mark.slow) for s in range(40, 200))]
)
@pytest.mark.filterwarnings("ignore:.*is a guess")
def test_each_claim_is_true(seed):
    axes, curve = random_product(seed)
    (row,) = advise_products(pd.DataFrame({"sku": ["x"]}), curve, **axes).to_dict("records")
    text, stock, p1, p2 = row["advice"], axes["capacity"], row["p1"], row["p2"]
    alpha, salvage = np.transpose([*itertools.product(axes["alpha"], axes["salvage"])])

    def outcome(release, prices=(p1, p2)):
        return solve(*prices, alpha, stock, curve, salvage=salvage, release=release)

    pairs = itertools.product(axes["p1"], axes["p2"])
    best = np.max([outcome(0, pair).revenue_opt.values for pair in pairs], axis=0)

    def regret(revenue):
        return np.where(best > 0, 100 * (best - revenue) / np.where(best > 0, best, 1), 0)

    if row["action"] == "salvage the stock":
        assert text.startswith("Salvage the stock")
        assert salvage.min() > max(axes["p1"]) or (best <= 0).all()
        return
    count = numbers(rf"put (?:up to )?{NUMBER}", text)
    release = np.inf if "whatever is left" in text else count[0] if count else 0
    assert (row["action"] == "hold no sale") == (release == 0) == ("hold no sale" in text)
    assert (row["action"] == "mark down whatever is left") == (release == np.inf)
    assert np.isnan(row["sale_price"]) == np.isnan(row["markdown_percent"]) == (release == 0)
    earned, none, everything = (outcome(q).revenue_release.values for q in (release, 0, np.inf))
    assert numbers(f"That earns {RANGE}", text) == as_printed([earned.min(), earned.max()])
    if count:
        assert (earned > everything + 1e-7).any()
        assert (
            regret(earned).max() <= regret(everything).max() + 1e-7
            or earned.sum() > everything.sum()
        )

    for policy, revenue in (("holding no sale", none), ("marking everything down", everything)):
        if claimed := numbers(f"{policy} earns {RANGE}", text):
            assert claimed == as_printed([revenue.min(), revenue.max()])
            (short,) = numbers(rf"{policy} earns [-\d,.e to]*\((?:up to )?{NUMBER}%", text) or [0]
            assert short == pytest.approx(regret(revenue).max(), rel=0.05, abs=1e-3)
    counted = best > 0 if "where anything can be earned" in text else np.ones(len(best), bool)
    if "the most on offer" in text:
        assert earned[counted] == pytest.approx(best[counted], rel=1e-8)
    elif short := numbers(f"at worst {NUMBER}%", text):
        assert short[0] == pytest.approx(regret(earned).max(), rel=0.05, abs=1e-3)
        assert earned[counted & (best <= 0)] == pytest.approx(best[counted & (best <= 0)])
    else:
        assert "no price on offer earns anything" in text
        assert (best <= 0).all()
    if losses := numbers(f"loses {NUMBER}, where the best choice would lose {NUMBER}", text):
        assert any([-e, -b] == as_printed(losses) for e, b in zip(earned, best, strict=True))

    # The units sold follow from two revenues, since each one forgoes a unit of salvage.
    sold = (
        earned
        - solve(
            p1, p2, alpha, stock, curve, salvage=salvage + 1, release=release
        ).revenue_release.values
    )
    if stock < np.inf:
        left = [(stock - sold).min(), (stock - sold).max()]
        assert [row["units_left_min"], row["units_left_max"]] == pytest.approx(left, abs=1e-5)
        claimed = numbers(f"{RANGE} units stay unsold", text)
        assert claimed == (as_printed(left) if left[1] >= stock / 4 > 0 else None)
    else:
        assert np.isnan(row["units_left_max"])
    assert ("It sells out at the full price" in text) == (0 < stock <= curve(p1) + 1e-6)
    if "No unit would sell" in text or "Nothing would be left" in text:
        assert everything == pytest.approx(none)


def test_selling_out_and_leftovers(cli):
    ask = ["advise", "--p1=100", "--p2=60", "--alpha=0.5:0.8", "--demand", JACKETS]
    assert "sells out at the full price, so a higher price may pay" in cli(*ask, "--c=200").out
    assert "3,950" in cli(*ask, "--c=5000").out.partition("Of the stock, ")[2]


def test_a_release_is_honoured_below_salvage():
    found = solve(100, 60, 0.6, 800, JACKETS, salvage=70, release=[100, 0])
    assert found.revenue_release.values == pytest.approx([15_326.83, 16_800], abs=0.005)
    assert found.revenue_opt.values.tolist() == [16_800, 16_800]
    advice = advise(
        Grid(100, [60, 80], [0.7, 0.9], 1000, salvage=[0, 65], demand=JACKETS)
    ).squeeze()
    # Every release from 347 units on has that largest regret, and 368 has the least mean regret.
    assert (advice.p2, advice.release) == (80, pytest.approx(368))
    assert advice.regret_max == pytest.approx(11.58, abs=0.005)


def test_a_loss_is_not_called_the_most_on_offer(cli):
    flags = ["--p1=80,100", "--p2=20", "--alpha=0.3", "--salvage=0,105"]
    text = cli("advise", *flags, "--demand=linear:a=1000,b=6").out
    assert "it loses 13,000, where the best choice would lose 2,000" in text


@pytest.mark.parametrize("stock", [50, 1, 0.01])
@pytest.mark.slow
def test_revenue_never_exceeds_the_top_valuation_times_the_stock(stock):
    curve = Demand.from_valuations([10, 20, 40], 1e6)
    best = optimal_prices([0, 0.5, 0.9], stock, curve, risk_aversion=0.5)
    assert best.revenue_opt.values == pytest.approx(40 * stock, rel=2e-8)


def test_markdowns_stand_in_for_the_sale_price(cli):
    ask = ["--alpha=0.7", "--c=900", "--demand", JACKETS, "--format=csv"]
    for command, markdown, prices in (
        ("solve", "30%", "70"),
        ("advise", "20%,30%,50%", "80,70,50"),
    ):
        expected = cli(command, "--p1=100", f"--p2={prices}", *ask).out
        assert cli(command, "--p1=100", f"--markdown={markdown}", *ask).out == expected
    for flags, message in (
        (["--markdown=20"], "such as 20%"),
        (["--markdown=0"], "no sale"),
        (["--markdown=20%", "--p2=60"], "Drop one"),
    ):
        assert message in cli("advise", "--p1=100", *flags, *ask, status=2).err


@pytest.mark.parametrize("alpha", [0.2, 0.6, 1])
def test_each_price_is_offered_only_with_its_own_markdowns(cli, alpha):
    flags = ["--p1=80,100,150", "--markdown=10%,45%", f"--alpha={alpha}", "--c=900"]
    (row,) = rows_of(cli("advise", *flags, "--demand", JACKETS, "--format=csv").out)
    p1 = np.repeat([80, 100, 150], 2)
    best = solve(p1, p1 * np.tile([0.9, 0.55], 3), alpha, 900, JACKETS).revenue_opt.max().item()
    assert (float(row["revenue_min"]), float(row["regret_max"])) == pytest.approx((best, 0))
    assert row["markdown_percent"] in ("", "10.0", "45.0")
