"""The best prices for any customers and any market, by a search that assumes nothing of them."""

import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.runtime.choice import Job
from gridclear.model.checks import Floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.curve import Demand, inverse_demand, kernel_curve
from gridclear.solvers.fixed_prices import Cells, axis_values, solve_cells
from gridclear.solvers.maximising import evolve, far_apart

_EVEN_STEPS = np.linspace(0, 1, 25)
_SAMPLED_KNOTS = 24
_BEYOND_THE_CURVE = np.array([1.25, 1.5, 2, 3])  # A model's own customers may pay more.
_HIGHEST = 16  # The search stays within this many times the curve's range of prices.
_STARTS, _SPREAD = 4, 1 / 24
_CALLS = 40  # The whole search solves about this many times as many cells as its first scan.


def search_any_prices(
    demand: Demand, model: ModelSnapshot | None, case: Cells, p1: float, p2: float
) -> tuple[Floats, Floats]:
    """Return the best p1 and p2 found for one case, from a first guess, each as an array of one.

    It scans pairs of prices, and then climbs from the best few that are far apart.
    """
    curve, lowest = kernel_curve(demand), axis_values(case, "salvage").item()
    market = demand(lowest) or demand(0.0)
    fewest = min(axis_values(case, "capacity").item() or market, market) / 1000
    width = (float(inverse_demand(curve, np.array(fewest))) - lowest) if market else 0.0
    width = width if width > 0 else lowest or 1.0

    def revenues(points: Floats) -> Floats:
        """Return the revenue at each row of (p1, p2), as shares of the range of prices."""
        high, low = lowest + width * points.T
        cells = {dim: values.repeat(len(points)) for dim, values in case.items()}
        earned = solve_cells(demand, model, cells | {"p1": high, "p2": low}).revenue_opt
        return np.nan_to_num(earned, nan=-np.inf)

    knots = curve.prices if isinstance(curve, Piecewise) else np.empty(0)
    prices = [*knots[:: len(knots) // _SAMPLED_KNOTS + 1], p1, p2]
    prices += [*inverse_demand(curve, market * _EVEN_STEPS[1::2])] if market else []
    steps = np.concatenate([_EVEN_STEPS, _BEYOND_THE_CURVE, (np.array(prices) - lowest) / width])
    steps = np.unique(steps[(steps >= 0) & (steps < _HIGHEST)])
    pairs = np.column_stack([steps[i] for i in np.tril_indices(len(steps), -1)])
    ranked = pairs[np.argsort(-Job(revenues, _CALLS)(pairs), kind="stable")]
    best, top = evolve(revenues, far_apart(ranked, _STARTS, 2 * _SPREAD), _SPREAD, _HIGHEST)
    further = np.array([[2 * _HIGHEST, best[1]], [2 * _HIGHEST, _HIGHEST], [64 * _HIGHEST] * 2]) * [
        2,
        1,
    ]
    if revenues(further).max() > top + 1e-6 * abs(top):
        raise InputError(
            f"The revenue of the model keeps rising with the prices, past "
            f"{lowest + width * _HIGHEST:.6g}, so none are best. Let each demand fall with price."
        )
    return lowest + width * best[:1], lowest + width * best[1:]
