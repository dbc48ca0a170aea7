"""The plain model's kernels reproduce values that were computed independently."""

import pytest

from gridclear import Demand, solve
from gridclear.kernels.results import REGIMES
from tests.helpers import DATA, rows_of

CASES = rows_of((DATA / "cases.csv").read_text())
INPUTS = ("p1", "p2", "alpha", "capacity")


def check_case(case, demand):
    solved = solve(*(float(case[name]) for name in INPUTS), demand=demand)
    for name in ("revenue_opt", "revenue_no_clearance", "revenue_naive"):
        assert solved[name] == pytest.approx(float(case[name]), rel=1e-12, abs=0), name
    for name in ("theta_max", "theta_opt"):
        assert solved[name] == pytest.approx(float(case[name]), abs=1e-8), name
    for name in ("gap_two_extreme", "gap_naive"):
        assert solved[name] == pytest.approx(float(case[name]), abs=1e-10), name
    assert REGIMES[int(solved.regime)] == case["regime"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(list(case.values())[:5]))
def test_fifty_digit_values(case):
    check_case(case, case["demand"])


@pytest.mark.parametrize("case", [case for case in CASES if case["demand"] == "linear"])
def test_a_straight_table_is_linear_demand(case):
    check_case(case, Demand.table([0, 0.25, 0.7, 1], [1, 0.75, 0.3, 0]))


def test_kinked_curve():
    solved = solve(0.4, 0.15, 0, demand=Demand.table([0, 0.4, 1], [1.8, 0.6, 0]))
    assert solved.theta_opt == pytest.approx(0.087129, abs=5e-7)
    assert solved.revenue_opt == pytest.approx(0.24056936, abs=5e-9)


def test_theta_max_is_the_first_of_several_crossings():
    curve = Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
    solved = solve(0.5, 0.3, 0.2, 0.59, curve)
    assert solved.theta_max == pytest.approx(0.176471, abs=5e-7)
    assert solved.revenue_naive == pytest.approx(0.290286, abs=5e-7)


def test_negative_zero_is_zero():
    solved = solve(0.3, [0.1, -0.0], -0.0, 0.8)
    assert solved.equals(solve(0.3, [0.1, 0.0], 0.0, 0.8))
    assert solved.revenue_naive[0] == pytest.approx(0.08)


def test_nobody_buys_at_a_choke_price_that_rounding_has_moved():
    solved = solve(30, 20, 0.5, 0.9, Demand.linear(0.9, 0.045))
    assert (solved.revenue_opt, solved.theta_opt) == (0, 0)
