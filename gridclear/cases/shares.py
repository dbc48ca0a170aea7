"""What to release: a number of units, which is safe to act on where the share β is not."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

from gridclear.core.variables import CASE_AXES
from gridclear.demand.curve import Demand, count_knots

_log = logging.getLogger("gridclear")
_MOST_CHECKED = 100  # each takes some milliseconds
_MOST_NAMED = 5


def what_to_release(case: Mapping[Any, Any]) -> str:
    units, price = float(case["clearance_units"]), float(case["p2"])
    if units == 0:
        return "Hold no clearance."
    limit = ", and hold back the rest" if case["beta_opt"] < 1 else ", as many as will sell"
    return f"Release {units:.6g} units at {price:.6g}{limit}."


def worse_outcome(curve: Demand, case: Mapping[Any, Any]) -> float | None:
    """The lowest revenue that a solved case's `beta_opt` sustains, if it is below the optimum."""
    if not _may_be_unsafe(curve, case):
        return None
    from gridclear.cases.equilibrium import EquilibriumProblem

    inputs = {dim: float(case[dim]) for dim in CASE_AXES if dim in case}
    beliefs = EquilibriumProblem(curve, beta=float(case["beta_opt"]), **inputs)
    lowest = float(beliefs.revenue(beliefs.solve()[0]).min())
    return lowest if lowest < float(case["revenue_opt"]) * (1 - 1e-6) else None


def _may_be_unsafe(curve: Demand, case: Mapping[Any, Any]) -> bool:
    """A convex curve has one equilibrium, and no share of an unlimited stock rations it."""
    is_doubtful = count_knots(curve) > 0 or math.isinf(case["capacity"])
    return is_doubtful and case["clearance_units"] > 0 and case["p2"] < case["p1"]


def remark_on_shares(
    columns: Mapping[str, Any], cases: Iterable[tuple[Demand, int]], place: Callable[[int], str]
) -> None:
    """Log which of these rows, each with its curve, must be acted on by their units."""
    rows = (
        (curve, row, {name: column[row] for name, column in columns.items()})
        for curve, row in cases
    )
    doubtful = (each for each in rows if _may_be_unsafe(each[0], each[2]))
    found = [
        f"{lowest:.6g} instead of {case['revenue_opt']:.6g}"
        + f" on {place(row)}" * bool(place(row))
        for curve, row, case in islice(doubtful, _MOST_CHECKED)
        if (lowest := worse_outcome(curve, case)) is not None
    ]
    more = [f"and {len(found) - _MOST_NAMED} more"] * (len(found) > _MOST_NAMED)
    remarks = [f"can also earn {', '.join(found[:_MOST_NAMED] + more)}"] * bool(found)
    remarks += [f"was checked on only {_MOST_CHECKED} rows"] * (next(doubtful, None) is not None)
    if remarks:
        _log.info("%s", f"Act on clearance_units: the share beta_opt {', and '.join(remarks)}.")
