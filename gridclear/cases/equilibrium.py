"""Every equilibrium for a given release share β: the solutions of (23), with revenue (24)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import optimize

from gridclear.cases.broadcasting import for_each_curve
from gridclear.core.checks import Floats, check_markdown, single_value, without_none
from gridclear.core.variables import MONEY, cf_attributes
from gridclear.demand.collection import DemandsLike
from gridclear.demand.curve import Demand, kernel_curve
from gridclear.kernels.arithmetic import ROUNDING
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear

_HALVINGS = 64


def equilibria(
    p1: float,
    p2: float,
    alpha: float,
    capacity: float = math.inf,
    beta: float = 1.0,
    demand: DemandsLike = "linear",
    *,
    risk_aversion: float | None = None,
    patience: float | None = None,
    salvage: float | None = None,
) -> xr.Dataset:
    """The beliefs θ that come true when a share β of the leftover is released.

    They solve θ·d2 = min(β·max(c − d1, 0), d2), equation (23) of the paper.

    Parameters
    ----------
    p1, p2, alpha, capacity, risk_aversion, patience, salvage : float
        One case, as in `Grid`.
    beta : float
        The share of the leftover stock that goes in the sale.
    demand : Demand, str or path, or a list or mapping of them
        Those of several curves follow each other, with `demand` as a coordinate.

    Returns
    -------
    xarray.Dataset
        Each `theta`, ascending, and its `revenue`. Where a whole interval solves the equation, its
        two ends are listed, and `starts_interval` is true at the lower one.

    Examples
    --------
    >>> curve = gridclear.Demand.table([0, 0.4, 0.6, 0.7, 1], [1, 0.6, 0.55, 0.1, 0])
    >>> gridclear.equilibria(0.5, 0.3, 0.2, 0.59, demand=curve).theta.values.round(4)
    array([0.1765, 0.3476, 0.812 ])
    """
    asked = {"p1": p1, "p2": p2, "alpha": alpha, "capacity": capacity, "beta": beta}
    asked |= without_none(risk_aversion=risk_aversion, patience=patience, salvage=salvage)
    inputs = {name: single_value(name, value) for name, value in asked.items()}
    check_markdown(inputs["p1"], inputs["p2"])

    def solve_for(curve: Demand) -> xr.Dataset:
        market = EquilibriumProblem(curve, **inputs)
        thetas, starts_interval = market.solve()
        interval_attrs = {"long_name": "every θ up to the next one solves it"}
        data = {
            "theta": (thetas, cf_attributes("theta")),
            "revenue": (market.revenue(thetas), {"long_name": "revenue", "units": MONEY}),
            "starts_interval": (starts_interval, interval_attrs),
        }
        return xr.Dataset({name: ("equilibrium", *parts) for name, parts in data.items()}, inputs)

    return for_each_curve(solve_for, demand, inputs["capacity"], along="equilibrium")


@dataclass
class EquilibriumProblem:
    """What customers may expect of a clearance, and what they then get."""

    demand: Demand
    p1: float
    p2: float
    alpha: float
    capacity: float
    beta: float
    risk_aversion: float = 0.0
    patience: float = 1.0
    salvage: float = 0.0

    @cached_property
    def demand1(self) -> float:
        return self.demand(self.p1)

    @cached_property
    def demand2(self) -> float:
        return self.demand(self.p2)

    def threshold(self, thetas: Floats) -> Floats:
        chance = (self.patience * np.asarray(thetas)) ** (1 / (1 - self.risk_aversion))
        with np.errstate(divide="ignore"):
            return self.p1 + (self.p1 - self.p2) * np.divide(chance, 1.0 - chance)

    def early(self, thetas: Floats) -> Floats:
        return self.alpha * self.demand1 + (1 - self.alpha) * self.demand(self.threshold(thetas))

    def released(self, early: Floats) -> Floats:
        """Units sold in the clearance. With no capacity limit, any β above 0 serves everyone."""
        offered = self.beta * np.maximum(self.capacity - early, 0.0) if self.beta else 0.0
        return np.minimum(offered, self.demand2 - early)

    def excess(self, thetas: Floats) -> Floats:
        """Units that customers expect to get at p2, less those that they do get."""
        early = self.early(thetas)
        return thetas * (self.demand2 - early) - self.released(early)

    def revenue(self, thetas: Floats) -> Floats:
        early = self.early(thetas)
        margin1, margin2 = self.p1 - self.salvage, self.p2 - self.salvage
        return margin1 * np.minimum(early, self.capacity) + margin2 * self.released(early)

    def solve(self) -> tuple[Floats, Floats]:
        marks = self._marks()
        excess = self.excess(marks)
        curve = kernel_curve(self.demand)
        size = self.demand2 if isinstance(curve, Exponential) else self.demand(0.0)
        signs = np.where(np.abs(excess) <= 4 * ROUNDING * size, 0.0, np.sign(excess))

        is_zero = np.concatenate([[False], signs == 0, [False]])
        starts = np.flatnonzero(is_zero[1:-1] & ~is_zero[:-2])
        ends = np.flatnonzero(is_zero[1:-1] & ~is_zero[2:])
        found = []
        for first, last in zip(marks[starts], marks[ends], strict=True):
            is_interval = last - first > 1e-9
            single_root = last if last == 1 else first
            found += [(first, True), (last, False)] if is_interval else [(single_root, False)]
        for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            root = optimize.brentq(self.excess, marks[i], marks[i + 1], xtol=1e-16, rtol=1e-15)
            found.append((root, False))
        thetas, starts_interval = zip(*sorted(found), strict=True)
        return np.array(thetas), np.array(starts_interval)

    def _marks(self) -> Floats:
        """Values of θ between which the excess has at most one root, unless it is 0 throughout."""
        marks = np.array([0.0, 1.0])
        if not isinstance(curve := kernel_curve(self.demand), Exponential):
            knots = np.array([curve.a / curve.b]) if isinstance(curve, Linear) else curve.prices
            marks = self._turning_points(knots)
        if self.capacity < self.demand1:  # up to some θ there is no leftover
            has_none = _last_true(lambda t: self.early(t) > self.capacity, np.zeros(1), np.ones(1))
            marks = np.union1d(marks, has_none)
        return np.union1d(marks, (marks[:-1] + marks[1:]) / 2)

    def _turning_points(self, knots: Floats) -> Floats:
        """The θ at each knot, and wherever (θ − β)·d2 turns. On a convex curve it only rises.

        On each segment its slope falls, and then rises: kernels/stretches.py has the conditions.
        """
        gamma, markdown = 1 - self.risk_aversion, self.p1 - self.p2
        prices = np.append(self.p1, knots[knots > self.p1])
        descents = (self.alpha - 1) * np.diff(self.demand(prices)) / np.diff(prices)
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.fmin(((prices - self.p1) / (prices - self.p2)) ** gamma / self.patience, 1)
        ends[0] = 0.0

        def is_concave(thetas: Floats) -> NDArray[np.bool_]:
            x, waiting = self.threshold(thetas) - self.p1, self.demand2 - self.early(thetas)
            return 2 * x * ((x + markdown) * descents - waiting) < (1 - gamma) * markdown * waiting

        def rises(thetas: Floats) -> NDArray[np.bool_]:
            x, waiting = self.threshold(thetas) - self.p1, self.demand2 - self.early(thetas)
            loss = (self.beta - thetas) * descents * x * (x + markdown)
            return gamma * thetas * markdown * waiting > loss

        with np.errstate(invalid="ignore"):  # x is infinite at θ = 1
            inflections = _last_true(is_concave, ends[:-1], ends[1:])
            peaks = _last_true(rises, ends[:-1], inflections)
            troughs = _last_true(lambda thetas: ~rises(thetas), inflections, ends[1:])
        return np.unique(np.concatenate([ends, [1.0], inflections, peaks, troughs]))


def _last_true(test: Callable[[Floats], NDArray[np.bool_]], low: Floats, high: Floats) -> Floats:
    """For a test that is true and then false within each interval, where it changes."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        holds = test(middle)
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return low
