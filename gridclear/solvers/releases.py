"""What a release earns: a limit on the units that are sold at the clearance price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridclear.kernels.demand.packed import pack_curves
from gridclear.kernels.fixed_prices.releases import Scenarios, least_regret, solve_releases
from gridclear.kernels.records import Integers
from gridclear.kernels.results import Results
from gridclear.model.axes import Feature, check_supported
from gridclear.model.checks import Floats
from gridclear.model.demand.curve import Demand, kernel_curve
from gridclear.solvers.fixed_prices import Cells, axis_values, kernel_rows, solve_cells, take_cells
from gridclear.solvers.prices import percent_lost

RELEASE_RESULTS = ("theta_release", "revenue_release", "gap_release")


class ReleaseOutcomes(NamedTuple):
    """Arrays over (cell, release), but for the last."""

    theta: Floats
    units_sold: Floats
    revenue: Floats
    most_units: Floats  # what each cell would sell at p2 with no limit


class ReleaseScenarios:
    """Cells in which to try prices with p2 < p1, and releases. One thread may use it at a time.

    `curve_numbers` says which of the `curves` each cell has.
    """

    def __init__(self, curves: Sequence[Demand], cells: Cells, curve_numbers: Integers) -> None:
        self._curves = pack_curves(list(map(kernel_curve, curves)))
        results = np.empty((3, len(curve_numbers)))
        self._scenarios = Scenarios(
            kernel_rows(cells), axis_values(cells, "capacity"), curve_numbers, *results
        )
        self._binding = 0  # The scenario that last limited the release is the first to be tried.

    def outcomes(self, p1: ArrayLike, p2: ArrayLike, releases: ArrayLike) -> ReleaseOutcomes:
        """Return what each release leads to in each cell.

        `releases` has a row for each cell, or one for all. θ is infinite where the release is more
        than the cell can sell.
        """
        releases = np.array(releases, np.float64, ndmin=2, order="C")
        scenarios = self._at(p1, p2)
        theta, sold, revenue = np.empty((3, len(scenarios.most_units), releases.shape[1]))
        solve_releases(self._curves, scenarios, releases, theta, sold, revenue)
        return ReleaseOutcomes(theta, sold, revenue, scenarios.most_units.copy())

    def least_regret(
        self, p1: float, p2: float, best: Floats, low: float, high: float
    ) -> tuple[float, float]:
        """Return the smallest largest regret between `low` and `high`, and the release that has it.

        Regret is the share by which a cell earns less than its `best`. The release is infinite if
        none stays within `high`.
        """
        regret, release, self._binding = least_regret(
            self._curves, self._at(p1, p2), best, low, high, self._binding
        )
        return regret, release

    def _at(self, p1: ArrayLike, p2: ArrayLike) -> Scenarios:
        """Return the kernels' arrays, with these prices written into them."""
        self._scenarios.rows.p1[:], self._scenarios.rows.p2[:] = p1, p2
        return self._scenarios


def release_results(demand: Demand, cells: Cells, solved: Results) -> dict[str, Floats]:
    """Return the `RELEASE_RESULTS` for the cells' `release`, or nothing if they have none.

    `solved` holds the cells' other results. An invalid cell, or a release of NaN, gives NaN.
    """
    if "release" not in cells:
        return {}
    check_supported(Feature.RELEASES, cells)
    # The kernel would read outside a curve's table for an invalid cell.
    is_asked = (cells["p2"] < cells["p1"]) & ~np.isnan(cells["release"])
    release, solved = cells["release"][is_asked], Results(*(values[is_asked] for values in solved))
    cells = take_cells(cells, is_asked)
    scenarios = ReleaseScenarios([demand], cells, np.zeros(len(release), np.int64))
    found = scenarios.outcomes(cells["p1"], cells["p2"], release[:, None])
    theta, revenue = found.theta[:, 0], found.revenue[:, 0]
    # Below salvage no policy holds a sale, so `solved` has θ̄ = 0. A release is honoured all the
    # same, up to the θ̄ at which the stock runs out.
    is_loss, theta_max = cells["p2"] < axis_values(cells, "salvage"), solved.theta_max.copy()
    if is_loss.any():
        losing = take_cells(cells, is_loss) | {"salvage": np.zeros(is_loss.sum())}
        theta_max[is_loss] = solve_cells(demand, None, losing).theta_max
    # Releasing nothing or everything must give exactly the revenue of that policy. Rounding must
    # not lift any release above the optimum.
    is_everything = (theta >= theta_max) & (release > 0)
    theta = np.where(is_everything, theta_max, np.where(release > 0, theta, 0.0))
    exact = np.minimum(np.where(is_everything, solved.revenue_naive, revenue), solved.revenue_opt)
    revenue = np.where(release > 0, np.where(is_loss, revenue, exact), solved.revenue_no_clearance)
    results = np.full((len(RELEASE_RESULTS), len(is_asked)), np.nan)
    results[:, is_asked] = theta, revenue, percent_lost(solved.revenue_opt, revenue)
    return dict(zip(RELEASE_RESULTS, results, strict=True))
