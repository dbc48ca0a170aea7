"""Every equilibrium for a given release share β: the solutions of (23), with revenue (24)."""

import math

import numpy as np
import xarray as xr
from scipy import optimize

from gridclear.demand.curve import Demand, demand_attributes, kernel_curve
from gridclear.demand.text import DemandLike, as_demand, warn_if_unsized
from gridclear.kernels.arithmetic import ROUNDING
from gridclear.kernels.exponential import Exponential
from gridclear.kernels.linear import Linear
from gridclear.values import Floats, check_markdown, single
from gridclear.variables import MONEY, attributes


def equilibria(
    p1: float,
    p2: float,
    alpha: float,
    capacity: float = math.inf,
    beta: float = 1.0,
    demand: DemandLike = "linear",
) -> xr.Dataset:
    """The beliefs θ that come true when a share β of the leftover is released.

    They solve θ·d2 = min(β·max(c − d1, 0), d2), and are listed in ascending order. Where a whole
    interval solves it, its two ends are listed, and `starts_interval` is true at the lower one.
    """
    given = {"p1": p1, "p2": p2, "alpha": alpha, "capacity": capacity, "beta": beta}
    inputs = {name: single(name, value) for name, value in given.items()}
    check_markdown(inputs["p1"], inputs["p2"])
    curve = as_demand(demand)
    warn_if_unsized(demand, inputs["capacity"])
    market = _Market(curve, **inputs)
    thetas, starts_interval = market.solve()
    data = {
        "theta": (thetas, attributes("theta")),
        "revenue": (market.revenue(thetas), {"long_name": "revenue", "units": MONEY}),
        "starts_interval": (starts_interval, {"long_name": "every θ up to the next one solves it"}),
    }
    variables = {name: ("equilibrium", *parts) for name, parts in data.items()}
    return xr.Dataset(variables, inputs, demand_attributes(curve))


class _Market:
    def __init__(
        self, demand: Demand, p1: float, p2: float, alpha: float, capacity: float, beta: float
    ) -> None:
        self.demand, self.p1, self.p2, self.alpha = demand, p1, p2, alpha
        self.capacity, self.beta = capacity, beta
        self.demand1, self.demand2 = demand([p1, p2])

    def early(self, thetas: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            threshold = self.p1 + (self.p1 - self.p2) * np.divide(thetas, 1.0 - thetas)
        return self.alpha * self.demand1 + (1 - self.alpha) * self.demand(threshold)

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
        return self.p1 * np.minimum(early, self.capacity) + self.p2 * self.released(early)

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
        curve = kernel_curve(self.demand)
        if isinstance(curve, Exponential):  # sales and θ·d2 both rise, so there is one solution
            return np.array([0.0, 0.5, 1.0])
        knots = np.array([curve.a / curve.b]) if isinstance(curve, Linear) else curve.prices
        knots = knots[knots > self.p1]
        marks = np.unique([0.0, *((knots - self.p1) / (knots - self.p2)), 1.0])

        # Between knots (1 − θ)·d1 is linear, which places the θ where d1 falls to the capacity.
        if self.capacity < self.demand1:
            surplus = (1 - marks) * (self.early(marks) - self.capacity)
            for i in np.flatnonzero((surplus[:-1] > 0) & (surplus[1:] < 0)):
                share = surplus[i] / (surplus[i] - surplus[i + 1])
                marks = np.union1d(marks, marks[i] + share * (marks[i + 1] - marks[i]))

        # There (1 − θ)·(θ·d2 − β·(c − d1)) is a parabola: its vertex parts its two roots.
        middles, half_widths = (marks[:-1] + marks[1:]) / 2, np.diff(marks) / 2
        left, middle, right = map(self._parabola, (marks[:-1], middles, marks[1:]))
        with np.errstate(divide="ignore", invalid="ignore"):
            offsets = (left - right) / (2 * (left - 2 * middle + right))
        inside = np.abs(offsets) < 1
        vertices = middles[inside] + offsets[inside] * half_widths[inside]
        return np.unique(np.concatenate([marks, middles, vertices]))

    def _parabola(self, thetas: Floats) -> Floats:
        early = self.early(thetas)
        offered = self.beta * (self.capacity - early) if math.isfinite(self.capacity) else 0.0
        return (1 - thetas) * (thetas * (self.demand2 - early) - offered)
