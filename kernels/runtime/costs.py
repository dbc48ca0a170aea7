"""Estimates of how long each kernel takes to compile, and to interpret.

They were measured on the machine of docs/performance.md. What matters is the ratio of the two,
which changes little between machines, because most of both is Python. A poor estimate costs time,
and never changes a result.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class _Cost(NamedTuple):
    """The times with linear demand, or for a kernel that takes only one kind of curve."""

    compile_seconds: float
    microseconds_per_unit: float
    count_units: Callable[..., float]  # It takes the kernel's arguments.


def _curve_factor(curve: Any) -> float:
    """Return how many times as long a cell takes with this curve as with a linear one."""
    if hasattr(curve, "prices"):
        return max(1.5, math.log2(len(curve.prices)) / 2)
    return 2.0 if type(curve).__name__ == "Exponential" else 1.0


def _block_units(curve: Any, axes: Any, *_: Any) -> float:
    """Count a block of the plain model: one unit for each cell, and one to start each row."""
    n_rows = len(axes.p1) * len(axes.p2) * len(axes.alpha)
    return _curve_factor(curve) * n_rows * (1 + len(axes.capacity))


def _sparse_units(curve: Any, axes: Any, customers: Any, *_: Any) -> float:
    """Count as `_block_units` does, and more for each row of customers who need a search."""
    n_searched = len(axes.p1) * len(axes.p2) * len(axes.alpha) * hasattr(customers, "gamma")
    return _block_units(curve, axes) + 60 * n_searched


def _behaviour_units(curve: Any, rows: Any, capacities: Any, *_: Any) -> float:
    """Count behavioural rows: one unit for each cell, and two for the peak of each row."""
    return math.sqrt(_curve_factor(curve)) * len(rows.p1) * (2 + capacities.shape[1])


def _revenue_curve_units(curve: Any, *args: Any) -> float:
    """Count values of Π, and those of Ψ, which cost more because they evaluate the curve."""
    psi, pi = args[-2:]
    return 4 * _curve_factor(curve) * psi.size + pi.size


def _rationing_search_units(curve: Any, *args: Any) -> float:
    """Count the cases that need the search, each once for every knot of its table."""
    lowest_p2 = args[-2]
    # The search takes a fixed number of samples from a longer table.
    return (lowest_p2 == lowest_p2).sum() * min(len(curve.prices), 300)


def _general_units(curve: Any, customers: Any, rows: Any, mesh: Any, *_: Any) -> float:
    """Count the samples of θ that the general solver takes, each of a random market twice."""
    is_valid = rows.inputs[rows.order, 1] < rows.inputs[rows.order, 0]
    spreads = rows.inputs[rows.order, 4]
    per_row, n_capacities = 200 + 1 / mesh.resolution, rows.capacities.shape[1]
    n_samples = is_valid.sum() * (per_row + 4 * n_capacities)
    n_samples += (is_valid & (spreads > 0)).sum() * n_capacities * per_row / 2
    n_tables = (spreads[1:] != spreads[:-1]).sum()
    return _curve_factor(curve) * n_samples + 10_000 * n_tables


_COSTS = {
    "demand_at": _Cost(0.6, 3, lambda curve, prices, _: len(prices)),
    "solve_block": _Cost(3.5, 9, _block_units),
    "solve_cases": _Cost(2.0, 30, lambda curve, cases, *_: _curve_factor(curve) * len(cases.p1)),
    "solve_behaviour": _Cost(5.5, 45, _behaviour_units),
    "curves_rows": _Cost(1.3, 0.4, _revenue_curve_units),
    "solve_general": _Cost(10.0, 10, _general_units),
    "curves_general": _Cost(2.5, 10, lambda *args: args[-2].size + args[-1].size),
    "tally_gaps": _Cost(2.5, 3.5, lambda gaps, *_: 2 * len(gaps)),  # A block has two policies.
    "tally_block": _Cost(4.5, 8, _block_units),
    "tally_sparsely": _Cost(4.0, 3, _sparse_units),
    "summarise_groups": _Cost(1.5, 4, lambda values, *_: len(values)),
    "compress_floats": _Cost(1.0, 2, lambda floats, *_: len(floats)),
    "count_rows_on_line": _Cost(0.7, 3, lambda prices, *_: len(prices)),
    "solve_unrationed_prices": _Cost(
        2.0, 100, lambda curve, alphas, *_: len(curve.prices) * len(alphas)
    ),
    "search_rationed_prices": _Cost(4.5, 70_000, _rationing_search_units),
    "search_behaviour_prices": _Cost(9.0, 200_000, lambda *_: 1),
    "solve_releases": _Cost(5.0, 150, lambda *args: args[-1].size),
    "solve_markdowns": _Cost(1.5, 40, lambda cases, revenue: len(revenue)),
    "least_regret": _Cost(6.0, 1_000, lambda shelf, scenarios, best, *_: len(best)),
}
CALLBACK_COMPILE_SECONDS = 1.5  # for a user's model, with the import of Numba
_COMPILE_FACTORS = {"Exponential": 1.3, "Piecewise": 1.5}


def seconds_to_compile(kernel: str, family: str) -> float:
    """Return the time to compile a kernel for a family of curves, in a new process."""
    return _COSTS[kernel].compile_seconds * _COMPILE_FACTORS.get(family, 1.0)


def seconds_to_interpret(kernel: str, args: tuple[Any, ...]) -> float:
    """Return the time to interpret one call of a kernel."""
    cost = _COSTS[kernel]
    return 1e-6 * cost.microseconds_per_unit * cost.count_units(*args)
