"""Telling a seller what to release, and when the share β is not safe to act on.

Releasing `clearance_units` always brings about the optimum. Releasing the share `beta_opt` of the
leftover can have other equilibria, which earn less.
"""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

from gridclear.model.demand.curve import Demand, count_knots
from gridclear.retail.advice.wording import (
    format_amount,
    format_percent,
    format_price,
    release_in_words,
)
from gridclear.solvers.equilibria import EquilibriumProblem

_log = logging.getLogger("gridclear")
_MOST_CHECKED = 100  # Each check takes some milliseconds.
_MOST_NAMED = 5


def describe_release(case: Mapping[str, Any], market: float = math.inf) -> str:
    """Return a sentence on what to mark down in a solved case, which has `market` customers."""
    units, price, stock = (float(case[name]) for name in ("clearance_units", "p2", "capacity"))
    if case["revenue_opt"] < 0:
        return "Every sale loses against salvage, so salvage any stock, and order none."
    if units == 0:
        return "Hold no clearance."
    if "p2_opt" in case:  # The table beside the sentence has six digits.
        price = float(f"{price:.6g}")
    if _is_random(case):  # No number of units brings the optimum about.
        share = format_percent(100 * float(case["theta_opt"]))
        what = (
            "all that is left"
            if case["beta_opt"] == 1
            else f"enough to serve {share} of those who want it, on average"
        )
        return f"Mark down to {format_price(price)} {what}."
    is_all_left = case["beta_opt"] == 1 and case["theta_opt"] < 1
    words = release_in_words(units, price, stock, [market], is_all_left=is_all_left)
    everyone = ", as many as will sell" if case["theta_opt"] == 1 else ""
    return f"{words.capitalize()}{everyone}."


def _is_random(case: Mapping[str, Any]) -> bool:
    return bool(case.get("market_cv", 0) > 0 and case["capacity"] < math.inf)


def describe_loss(lowest: float, case: Mapping[str, Any]) -> str:
    """Return how far a revenue falls short of a solved case's optimum."""
    best = float(case["revenue_opt"])
    loss = f"{format_amount(best - lowest)} ({format_percent(100 * (1 - lowest / best))})"
    return f"{loss} of the optimal revenue of {format_amount(best)}"


def worse_outcome(curve: Demand, case: Mapping[str, Any]) -> float | None:
    """Return the lowest revenue among the equilibria of `beta_opt`, if it is below the optimum."""
    if not _may_be_unsafe(curve, case):
        return None
    problem = EquilibriumProblem.of_case(curve, case, float(case["beta_opt"]))
    lowest = float(problem.revenue(problem.solve()[0]).min())
    return lowest if lowest < float(case["revenue_opt"]) * (1 - 1e-6) else None


def _may_be_unsafe(curve: Demand, case: Mapping[str, Any]) -> bool:
    """Return False where `beta_opt` certainly brings about the optimum, to spare the check.

    A convex curve has one equilibrium, but a table may have more. And no share of an unlimited
    stock can ration it.
    """
    may_have_others = count_knots(curve) > 0 or math.isinf(case["capacity"])
    return (
        may_have_others
        and not _is_random(case)
        and case["clearance_units"] > 0
        and case["p2"] < case["p1"]
    )


def log_unsafe_shares(
    columns: Mapping[str, Any], cases: Iterable[tuple[Demand, int]], name_row: Callable[[int], str]
) -> None:
    """Log the rows of a result in which `beta_opt` could earn less than the optimum.

    `cases` gives the curve and the number of each row to check, and `name_row` its name for the
    message.
    """
    rows = (
        (curve, row, {name: column[row] for name, column in columns.items()})
        for curve, row in cases
    )
    suspects = ((curve, row, case) for curve, row, case in rows if _may_be_unsafe(curve, case))
    found = []
    for curve, row, case in islice(suspects, _MOST_CHECKED):
        if (lowest := worse_outcome(curve, case)) is not None:
            where = f" on {name_row(row)}" if name_row(row) else ""
            found.append(describe_loss(lowest, case) + where)
    if len(found) > _MOST_NAMED:
        found[_MOST_NAMED:] = [f"and {len(found) - _MOST_NAMED} more"]
    remarks = [f"could lose {'; '.join(found)}"] if found else []
    if next(suspects, None) is not None:
        remarks.append(f"was checked on only {_MOST_CHECKED} rows")
    if remarks:
        _log.info("%s", f"Act on clearance_units: the share beta_opt {', and '.join(remarks)}.")
