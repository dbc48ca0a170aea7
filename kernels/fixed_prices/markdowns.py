"""A markdown that starts part of the way through a horizon, with exponential demand.

The customers who arrive before it face the paper's problem, and those who arrive later see only the
sale price. So it is a row of the paper's model in which D(p1) is the demand before the markdown,
and D(p2) is that plus the demand after it. Whatever is left is marked down: the naive policy.
"""

from typing import NamedTuple

from gridclear.kernels import policies
from gridclear.kernels.arithmetic import ROUNDING
from gridclear.kernels.demand import exponential
from gridclear.kernels.jit import kernel
from gridclear.kernels.records import Floats, Point, Row


class Markdowns(NamedTuple):
    """Separate cases, as flat arrays of one length."""

    p1: Floats
    p2: Floats
    alpha: Floats
    b: Floats  # the slope of the logarithm of demand
    before: Floats  # the demand at p1, summed over the periods before the markdown
    after: Floats  # the demand at p2, summed over the rest
    capacity: Floats


@kernel
def solve_markdowns(cases: Markdowns, revenue: Floats) -> None:
    """Solve each case for the revenue of marking down whatever is left (§6.1.2 of the paper).

    Parameters
    ----------
    cases : Markdowns
        Prices (currency/item) with p2 ≤ p1, α (share), b (item/currency), and the demands and the
        capacity (items).
    revenue : ndarray
        A flat array to fill, in currency.
    """
    for i in range(len(revenue)):
        early, total = cases.before[i], cases.before[i] + cases.after[i]
        row = Row(
            cases.p1[i],
            cases.p2[i],
            cases.alpha[i],
            early,
            total,
            ROUNDING * early,
            ROUNDING * total,
        )
        curve, no_peak = exponential.Exponential(1.0, cases.b[i]), Point(0.0, early)
        crossing = exponential.advance(curve, row, no_peak, cases.capacity[i])[1]
        revenue[i] = policies.solve_cell(row, cases.capacity[i], crossing, no_peak).revenue_naive
