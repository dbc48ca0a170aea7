import numpy as np
import pytest
import xarray as xr

from gridclear import Demand, InputError, optimal_prices, solve
from tests import oracle
from tests.helpers import EXAMPLES, rows_of

JACKETS = EXAMPLES / "jackets.csv"
RANDOM = np.random.default_rng(5)
TABLES = [oracle.random_table(RANDOM, n) for n in (4, 12, 300)]
CURVES = [
    (Demand.linear(), oracle.linear(), [1]),
    (Demand.exponential(b=2), oracle.exponential(b=2), []),
    *((Demand.table(*knots), oracle.table(*knots), knots[0]) for knots in TABLES),
]


def random_cases(seed, n):
    rng = np.random.default_rng(seed)
    p2, p1 = np.sort(rng.random((2, n)), axis=0)

    def sometimes(values, otherwise):
        return np.where(rng.random(n) < 0.6, values, otherwise)

    return {
        "p1": p1,
        "p2": p2,
        "alpha": sometimes(rng.random(n), rng.integers(2, size=n)),
        "capacity": sometimes(rng.random(n), np.inf),
        "risk_aversion": sometimes(0, 0.95 * rng.random(n)),
        "patience": sometimes(1, rng.random(n).round(1)),
        "salvage": sometimes(0, 0.4 * rng.random(n)),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("demand", "function", "kinks"), CURVES)
def test_a_release_earns_what_the_definitions_give(demand, function, kinks):
    cases = random_cases(1, 60)
    releases = xr.DataArray([0, 1e-9, 0.01, 0.05, 0.1, 0.2, 0.4, 0.7, np.inf], dims="release")
    solved = solve(**cases, demand=demand, release=releases)
    for i in range(60):
        market = oracle.Market(function, kinks=kinks, **{k: v[i] for k, v in cases.items()})
        found = solved.isel(case=i)
        expected = oracle.release_revenues(market, releases.values)
        np.testing.assert_allclose(found.revenue_release, expected, rtol=1e-10, atol=1e-14)
        np.testing.assert_allclose(market.pi(found.theta_release.values), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "demand",
    [
        *(curve[0] for curve in CURVES),
        Demand.from_valuations(np.random.default_rng(0).random(200), 1),
        "normal:mean=0.5,sd=0.15",
    ],
)
def test_releasing_the_optimal_units_earns_the_optimum(demand):
    cases = random_cases(2, 20_000)
    best = solve(**cases, demand=demand)
    found = solve(**cases, demand=demand, release=best.clearance_units.values)
    np.testing.assert_allclose(found.revenue_release, best.revenue_opt, rtol=1e-10, atol=1e-14)
    assert found.gap_release.where(best.revenue_opt > 1e-5).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("demand", [curve[0] for curve in CURVES[:4]])
def test_optimal_prices_give_their_units(demand):
    cases = random_cases(3, 200)
    cases = {name: cases[name] for name in ("alpha", "capacity", "salvage")}
    best = optimal_prices(**cases, demand=demand)
    assert list(best)[-2:] == ["clearance_units", "units_sold"]
    at = {
        "p1": best.p1_opt.values,
        "p2": best.p2_opt.values,
        "release": best.clearance_units.values,
    }
    earned = solve(**cases, **at, demand=demand).revenue_release.fillna(best.revenue_opt)
    np.testing.assert_allclose(earned, best.revenue_opt, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_units_survive_the_rounding_of_printed_prices(cli):
    """The figures were computed by brute force from the definitions."""
    printed = cli("prices", "--alpha=0", "--capacity=480", "--demand", JACKETS)
    assert "Mark down the 60 that are left, to 70.91." in printed.err
    assert "could lose 16,536 (28%) of the optimal revenue of 59,364" in printed.err
    solved = solve(131.214, 70.91, 0, 480, JACKETS, release=59)
    assert float(solved.revenue_release) == pytest.approx(59_355, abs=0.5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--p1=80 --p2=60 --alpha=0.6 --c=800", "Mark down the 59 that are left, to 60."),
        ("--p1=80 --p2=60 --alpha=1 --c=761", "Mark down the 1 that is left, to 60."),
        ("--p1=100 --p2=90 --alpha=0.3 --c=625", "put 158 of your 625 units in the sale."),
        ("--p1=100 --p2=60 --alpha=1 --c=5000", "490 of your 5,000 units in the sale, as many as"),
        ("--p1=100 --p2=60 --alpha=1", "put 490 units in the sale, as many as will sell."),
        ("--p1=100 --p2=60 --alpha=1 --c=500", "Hold no clearance."),
    ],
)
def test_the_sentence_counts_whole_units_and_names_what_limits_them(cli, flags, words):
    assert words in cli("solve", *flags.split(), "--demand", JACKETS).err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve --p1=0.3 --p2=0.1 --alpha=0.8 --c=0.8", "put enough for 6.34% of the market"),
        ("advise --p1=0.3 --p2=0.1 --alpha=0.8 --c=0.8", "put enough for 6.34% of the market"),
        ("solve --p1=0.6 --p2=0.3 --alpha=1 --c=0.5", "what is left, enough for 10% of the market"),
        ("prices --alpha=1", "put enough for 33.3% of the market"),
    ],
)
def test_a_share_of_the_market_is_not_called_units(cli, command, words):
    printed = cli(*command.split())
    assert words in " ".join((printed.err + printed.out).split())


def test_the_command_says_where_the_share_is_unsafe(cli, tmp_path):
    flags = ["--p1=100", "--alpha=30%", "--capacity=625", "--demand", JACKETS]
    loss = "could lose 1,849 (3.1%) of the optimal revenue of 60,456"  # It then earns 58,606.5.
    assert loss in cli("solve", "--p2=90", *flags).err
    assert "could lose" not in cli("solve", "--p2=20", *flags).err
    (tmp_path / "list.csv").write_text("p2,release\n20,\n90,10\n95,0\n")
    printed = cli("solve", "--cases=list.csv", *flags, "--format=csv")
    assert "on line 3" in printed.err
    empty, ten, none = rows_of(printed.out)
    assert empty["revenue_release"] == ""
    assert none["revenue_release"] == none["revenue_no_clearance"]
    expected = solve(100, 90, 0.3, 625, JACKETS, release=10)
    assert float(ten["gap_release"]) == expected.gap_release


def test_a_release_is_in_the_units_of_its_own_row(cli, tmp_path):
    (tmp_path / "list.csv").write_text("p1,p2,alpha,a,b\n30,10,0.8,1000,10\n")
    (row,) = rows_of(cli("solve", "--cases=list.csv", "--release=50", "--format=csv").out)
    expected = solve(30, 10, 0.8, demand="linear:a=1000,b=10", release=50).revenue_release
    assert float(row["revenue_release"]) == pytest.approx(float(expected), rel=1e-13)


def test_invalid_cells_and_bad_releases():
    assert solve(0.3, 0.5, 0.5, release=1).revenue_release.isnull()
    assert "revenue_release" in solve(0.5, 0.3, 0.5, release=0.1, theta="0,1")
    for release in (-1, np.nan):
        with pytest.raises(InputError, match=r"release = .* is out of range"):
            solve(0.5, 0.3, 0.5, release=release)
