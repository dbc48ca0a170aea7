"""Every equilibrium when a share β of the leftover stock is released.

An equilibrium is a fill rate θ that comes true when customers expect it: a solution of equation
(23) of the paper. Its revenue is equation (24).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.arithmetic import ROUNDING
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear
from gridclear.model.axes import CASE_AXES, Feature, ruling_out
from gridclear.model.checks import Floats
from gridclear.model.demand.curve import Demand, kernel_curve

_BISECTIONS = 64


@dataclass
class EquilibriumProblem:
    """One case and its release share `beta`. The methods take arrays of expected fill rates θ."""

    demand: Demand
    p1: float
    p2: float
    alpha: float
    capacity: float
    beta: float
    risk_aversion: float = 0.0
    patience: float = 1.0
    salvage: float = 0.0

    @classmethod
    def of_case(cls, demand: Demand, case: Mapping[str, Any], beta: float) -> Self:
        """Return the problem for a case's axes. Any that rule it out are at their defaults."""
        dims = (case.keys() & CASE_AXES).difference(ruling_out(Feature.EQUILIBRIA))
        return cls(demand, beta=beta, **{dim: float(case[dim]) for dim in dims})

    @cached_property
    def demand1(self) -> float:
        """D(p1), the number of customers who would pay the regular price."""
        return self.demand(self.p1)

    @cached_property
    def demand2(self) -> float:
        """D(p2), the number of customers who would pay the clearance price."""
        return self.demand(self.p2)

    def threshold(self, thetas: Floats) -> Floats:
        """Return r, the lowest valuation at which a strategic customer buys early."""
        chance = (self.patience * np.asarray(thetas)) ** (1 / (1 - self.risk_aversion))
        with np.errstate(divide="ignore"):
            return self.p1 + (self.p1 - self.p2) * np.divide(chance, 1.0 - chance)

    def early_demand(self, thetas: Floats) -> Floats:
        """Return d1, the demand at the regular price."""
        return self.alpha * self.demand1 + (1 - self.alpha) * self.demand(self.threshold(thetas))

    def released(self, early: Floats) -> Floats:
        """Return the units sold in the clearance. With no capacity limit, any β > 0 serves all."""
        offered = self.beta * np.maximum(self.capacity - early, 0.0) if self.beta else 0.0
        return np.minimum(offered, self.demand2 - early)

    def excess(self, thetas: Floats) -> Floats:
        """Return the units that customers expect at p2, less those they get: 0 in equilibrium."""
        early = self.early_demand(thetas)
        return thetas * (self.demand2 - early) - self.released(early)

    def revenue(self, thetas: Floats) -> Floats:
        """Return the revenue at both prices, net of salvage."""
        early = self.early_demand(thetas)
        margin1, margin2 = self.p1 - self.salvage, self.p2 - self.salvage
        return margin1 * np.minimum(early, self.capacity) + margin2 * self.released(early)

    def solve(self) -> tuple[Floats, NDArray[np.bool_], NDArray[np.bool_]]:
        """Return each equilibrium θ, ascending, whether it starts an interval, and if it is stable.

        Where a whole interval solves the equation, its two ends are listed. Customers who expect
        too much get less and lower their expectation. So they return to a single root if the excess
        is negative below it and positive above. They do not return to the end of an interval.
        """
        from scipy import optimize  # It is slow to import, and most commands never come here.

        breakpoints = self._breakpoints()
        excess = self.excess(breakpoints)
        curve = kernel_curve(self.demand)
        size = self.demand2 if isinstance(curve, Exponential) else self.demand(0.0)
        signs = np.where(np.abs(excess) <= 4 * ROUNDING * size, 0.0, np.sign(excess))

        is_zero = np.concatenate([[False], signs == 0, [False]])
        starts = np.flatnonzero(is_zero[1:-1] & ~is_zero[:-2])
        ends = np.flatnonzero(is_zero[1:-1] & ~is_zero[2:])
        found: list[tuple[float, bool, bool]] = []
        beside = np.concatenate([[-1.0], signs, [1.0]])  # θ cannot leave [0, 1].
        rises = (beside[starts] < 0) & (beside[ends + 2] > 0)
        for first, last, is_stable in zip(
            breakpoints[starts], breakpoints[ends], rises, strict=True
        ):
            is_interval = last - first > 1e-9
            single_root = last if last == 1 else first
            both_ends = [(first, True, False), (last, False, False)]
            found += both_ends if is_interval else [(single_root, False, is_stable)]
        for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            root = optimize.brentq(
                self.excess, breakpoints[i], breakpoints[i + 1], xtol=1e-16, rtol=1e-15
            )
            found.append((root, False, signs[i] < 0))
        thetas, starts_interval, are_stable = map(np.array, zip(*sorted(found), strict=True))
        return thetas, starts_interval, are_stable

    def _breakpoints(self) -> Floats:
        """Return values of θ between which the excess has at most one root, or is 0 throughout."""
        breakpoints = np.array([0.0, 1.0])
        if not isinstance(curve := kernel_curve(self.demand), Exponential):
            knots = np.array([curve.a / curve.b]) if isinstance(curve, Linear) else curve.prices
            breakpoints = self._turning_points(knots)
        if self.capacity < self.demand1:  # Up to some θ nothing is left for the sale.
            has_none = _bisect(
                lambda t: self.early_demand(t) > self.capacity, np.zeros(1), np.ones(1)
            )
            breakpoints = np.union1d(breakpoints, has_none)
        return np.union1d(breakpoints, (breakpoints[:-1] + breakpoints[1:]) / 2)

    def _turning_points(self, knots: Floats) -> Floats:
        """Return the θ at which r reaches each knot, and wherever (θ − β)·d2 turns.

        On a convex curve that quantity only rises. On each straight segment its slope falls and
        then rises, so it has at most one peak and one trough. The conditions are derived in
        kernels/fixed_prices/segments.py.
        """
        gamma, markdown = 1 - self.risk_aversion, self.p1 - self.p2
        prices = np.append(self.p1, knots[knots > self.p1])
        descents = (self.alpha - 1) * np.diff(self.demand(prices)) / np.diff(prices)
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.fmin(((prices - self.p1) / (prices - self.p2)) ** gamma / self.patience, 1)
        ends[0] = 0.0

        def is_concave(thetas: Floats) -> NDArray[np.bool_]:
            x, waiting = self.threshold(thetas) - self.p1, self.demand2 - self.early_demand(thetas)
            return 2 * x * ((x + markdown) * descents - waiting) < (1 - gamma) * markdown * waiting

        def rises(thetas: Floats) -> NDArray[np.bool_]:
            x, waiting = self.threshold(thetas) - self.p1, self.demand2 - self.early_demand(thetas)
            loss = (self.beta - thetas) * descents * x * (x + markdown)
            return gamma * thetas * markdown * waiting > loss

        with np.errstate(invalid="ignore"):  # x is infinite at θ = 1.
            inflections = _bisect(is_concave, ends[:-1], ends[1:])
            peaks = _bisect(rises, ends[:-1], inflections)
            troughs = _bisect(lambda thetas: ~rises(thetas), inflections, ends[1:])
        return np.unique(np.concatenate([ends, [1.0], inflections, peaks, troughs]))


def _bisect(test: Callable[[Floats], NDArray[np.bool_]], low: Floats, high: Floats) -> Floats:
    """Return where a test changes within each interval, given that it is true and then false."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        holds = test(middle)
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return low
