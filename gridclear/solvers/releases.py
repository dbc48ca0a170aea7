"""What releases earn in scenarios, as plain arrays."""

from collections.abc import Sequence

import numpy as np

from gridclear.core.checks import Floats
from gridclear.demand.curve import Demand, kernel_curve
from gridclear.kernels.demand.packed import pack_curves
from gridclear.kernels.fixed_prices.releases import Scenarios, least_regret, solve_releases
from gridclear.kernels.records import Integers, Results
from gridclear.solvers.fixed_prices import Cells, axis_values, kernel_rows, take_cells
from gridclear.solvers.prices import percent_lost

RELEASE_RESULTS = ("theta_release", "revenue_release", "gap_release")


class ReleaseScenarios:
    """Cells with p2 < p1, each under one of some curves. One thread may use it at a time."""

    def __init__(self, curves: Sequence[Demand], cells: Cells, which: Integers) -> None:
        self._shelf = pack_curves(list(map(kernel_curve, curves)))
        results = np.empty((2, len(which)))
        self._scenarios = Scenarios(
            kernel_rows(cells), axis_values(cells, "capacity"), which, *results
        )
        self._critic = 0

    def charge(self, p1: float, p2: float) -> None:
        self._scenarios.rows.p1.fill(p1)
        self._scenarios.rows.p2.fill(p2)

    @property
    def most_units(self) -> Floats:
        """What sold in each cell with no limit on the release, as of the last `outcomes`."""
        return self._scenarios.most_units

    def outcomes(self, releases: Floats) -> tuple[Floats, Floats]:
        """θ and revenue over (cell, release), as `solve_releases` gives them."""
        releases = np.array(releases, np.float64, ndmin=2, order="C")
        thetas, revenues = np.empty((2, len(self.most_units), releases.shape[1]))
        solve_releases(self._shelf, self._scenarios, releases, thetas, revenues)
        return thetas, revenues

    def least_regret(self, best: Floats, low: float, high: float) -> tuple[float, float]:
        regret, release, self._critic = least_regret(
            self._shelf, self._scenarios, best, low, high, self._critic
        )
        return regret, release


def release_results(demand: Demand, cells: Cells, solved: Results) -> dict[str, Floats]:
    """What each cell's `release` gives, beside its other results. It may be NaN, for none."""
    if "release" not in cells:
        return {}
    # The kernel would read outside a curve's table for an invalid cell.
    is_asked = (cells["p2"] < cells["p1"]) & ~np.isnan(cells["release"])
    release, solved = cells["release"][is_asked], Results(*(values[is_asked] for values in solved))
    market = ReleaseScenarios(
        [demand], take_cells(cells, is_asked), np.zeros(len(release), np.int64)
    )
    theta, revenue = (values[:, 0] for values in market.outcomes(release[:, None]))
    # The ends take the solver's own bits, and rounding never beats the optimum.
    is_everything = (theta >= solved.theta_max) & (release > 0)
    theta = np.where(is_everything, solved.theta_max, np.where(release > 0, theta, 0.0))
    revenue = np.where(release > 0, revenue, solved.revenue_no_clearance)
    revenue = np.minimum(np.where(is_everything, solved.revenue_naive, revenue), solved.revenue_opt)
    results = np.full((len(RELEASE_RESULTS), len(is_asked)), np.nan)
    results[:, is_asked] = theta, revenue, percent_lost(solved.revenue_opt, revenue)
    return dict(zip(RELEASE_RESULTS, results, strict=True))
