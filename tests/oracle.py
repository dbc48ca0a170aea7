"""The model by brute force, from its definitions. It shares no code with gridclear."""

import numpy as np
from scipy import optimize, special


def linear(a=1.0, b=1.0):
    return lambda p: np.maximum(a - b * np.asarray(p), 0.0)


def exponential(a=1.0, b=1.0):
    return lambda p: a * np.exp(-b * np.asarray(p))


def table(prices, quantities):
    return lambda p: np.interp(p, prices, quantities)


def random_table(rng, n_knots):
    """Return the knots of a falling curve from (0, 1) to (1, 0), with steep and flat parts."""
    prices = np.concatenate([[0], np.sort(rng.random(n_knots - 2)), [1]])
    drops = rng.random(n_knots - 1) ** 3 * (rng.random(n_knots - 1) > 0.15)
    drops[-1] += 0.01
    return prices, np.append(np.cumsum(drops[::-1])[::-1] / drops.sum(), 0.0)


class Market:
    """One case of the model, as functions of the fill rate θ in the clearance period.

    `kinks` are the prices at which the demand curve bends. The searches sample θ there too.
    """

    def __init__(
        self,
        demand,
        p1,
        p2,
        alpha,
        capacity=np.inf,
        kinks=(),
        *,
        risk_aversion=0,
        patience=1,
        salvage=0,
    ):
        self.demand, self.p1, self.p2, self.alpha, self.capacity = demand, p1, p2, alpha, capacity
        self.gamma, self.patience, self.salvage = 1 - risk_aversion, patience, salvage
        kinks = np.array([price for price in kinks if price > p1 and patience > 0])
        at_kinks = np.minimum(((kinks - p1) / (kinks - p2)) ** self.gamma / patience, 1)
        near_zero = np.geomspace(1e-12, 1e-3, 50 if risk_aversion else 0)
        self.thetas = np.unique(np.concatenate([np.linspace(0, 1, 2001), at_kinks, near_zero]))

    def d1(self, theta):
        """Return the demand in the first period, at the regular price."""
        chance = (self.patience * np.asarray(theta, float)) ** (1 / self.gamma)
        with np.errstate(divide="ignore"):
            r = self.p2 + (self.p1 - self.p2) / (1 - chance)
        return self.alpha * self.demand(self.p1) + (1 - self.alpha) * self.demand(r)

    def d2(self, theta):
        """Return the demand that is left for the clearance period."""
        return self.demand(self.p2) - self.d1(theta)

    def sales(self, theta):
        return self.d1(theta) + theta * self.d2(theta)

    def psi(self, theta):
        """Return the revenue Ψ, which ignores capacity."""
        return (self.p1 - self.salvage) * self.d1(theta) + self._clearance(theta)

    def pi(self, theta):
        """Return the revenue Π, in which first-period sales are limited by capacity."""
        early = np.minimum(self.d1(theta), self.capacity)
        return (self.p1 - self.salvage) * early + self._clearance(theta)

    def _clearance(self, theta):
        return theta * (self.p2 - self.salvage) * self.d2(theta)

    def theta_max(self):
        """Return θ̄ of the policies, none of which holds a sale below salvage."""
        return 0.0 if self.p2 < self.salvage else self.first_crossing()

    def first_crossing(self):
        """Return the first θ at which sales reach the capacity, or else 0 or 1."""
        if self.capacity <= self.demand(self.p1):
            return 0.0
        if self.capacity >= self.demand(self.p2):
            return 1.0
        first = np.argmax(self.sales(self.thetas) >= self.capacity)
        return self._root(lambda t: self.sales(t) - self.capacity, first - 1)

    def best_revenue(self):
        """Return the maximum of Π over every attainable θ, beyond `theta_max` too."""
        if self.p2 < self.salvage:
            return self.pi(0.0)
        excess = self.sales(self.thetas) - self.capacity
        candidates = [0.0, *self.thetas[excess <= 0]]
        for i in np.flatnonzero(np.diff(excess <= 0)):
            candidates.append(self._root(lambda t: self.sales(t) - self.capacity, i))
        psi = np.concatenate([[-np.inf], self.psi(self.thetas), [-np.inf]])
        for i in np.flatnonzero((psi[1:-1] > psi[:-2]) & (psi[1:-1] >= psi[2:])):
            for low, high in ((max(i - 1, 0), i), (i, min(i + 1, len(self.thetas) - 1))):
                peak = optimize.minimize_scalar(
                    lambda t: -self.psi(t),
                    bounds=self.thetas[[low, high]],
                    options={"xatol": 1e-13},
                ).x
                if self.sales(peak) <= self.capacity:
                    candidates.append(peak)
        return self.pi(np.array(candidates)).max()

    def equilibria(self, beta):
        """Return every θ that fulfils itself when a share `beta` of leftover stock is released."""

        def excess(theta):
            leftover = np.maximum(self.capacity - self.d1(theta), 0)
            return theta - np.minimum(beta * leftover / self.d2(theta), 1)

        values = excess(self.thetas)
        crossings = np.flatnonzero(values[:-1] * values[1:] < 0)
        return sorted([*self.thetas[values == 0], *(self._root(excess, i) for i in crossings)])

    def _root(self, function, i):
        """Return the root of a function between the sampled θ at `i` and the next."""
        return optimize.brentq(function, *self.thetas[i : i + 2], xtol=1e-16, rtol=1e-15)


def best_priced_revenue(demand, alpha, capacity, prices):
    """Return the best feasible revenue with p2 < p1 ≤ r among `prices`, or with everyone served."""
    p2, p1, r = np.meshgrid(prices, prices, np.append(prices, 1e15), indexing="ij", sparse=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        theta = (r - p1) / (r - p2)
        d1 = alpha * demand(p1) + (1 - alpha) * demand(r)
        cleared = theta * (demand(p2) - d1)
        feasible = (p2 < p1) & (p1 <= r) & (d1 + cleared <= capacity)
        return np.where(feasible, p1 * d1 + p2 * cleared, 0).max()


def lagrangian(demand, alpha, capacity, cost, prices):
    """Return equation (31) of the paper, with both prices among `prices`."""
    p2, p1 = np.meshgrid(prices, prices[demand(prices) <= capacity], sparse=True)
    profit = (p2 - cost) * demand(p2) + alpha * np.maximum(p1 - p2, 0) * demand(p1)
    return profit.max() + cost * capacity


def release_revenues(market, releases):
    """Return what each release earns. Its θ solves θ·d2 = release, up to the first crossing."""
    releases = np.asarray(releases, float)
    low, high = np.zeros_like(releases), np.full_like(releases, market.first_crossing())
    for _ in range(60):
        middle = (low + high) / 2
        is_short = middle * market.d2(middle) < releases
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return market.pi(np.where(releases > 0, high, 0.0))


def expected_sales(demand, capacity, market_cv):
    """Return E[min(N·demand, capacity)] for a gamma N of mean 1."""
    if market_cv == 0 or capacity == np.inf:
        return min(demand, capacity)
    if demand == 0:
        return 0.0
    k, x = market_cv**-2, capacity / demand / market_cv**2
    return demand * special.gammainc(k + 1, x) + capacity * special.gammaincc(k, x)


def any_customers(demands, p1, p2, capacity, salvage=0.0, market_cv=0.0):
    """Return θ̄ and the optimal, naive and no-clearance revenues, for (d1, d2) = demands(θ)."""

    def state(theta):
        with np.errstate(divide="ignore"):
            d1, d2 = demands(np.float64(theta))
        f = expected_sales(d1, capacity, market_cv) / d1 if d1 else 1.0
        most = expected_sales(d1 + d2, capacity, market_cv) if market_cv else capacity
        is_short = f * (d1 + theta * d2) < most - 1e-15
        return f * ((p1 - salvage) * d1 + (p2 - salvage) * theta * d2), is_short

    low = high = 0.0
    for high in np.linspace(0, 1, 1001) if p2 >= salvage else ():
        if not state(high)[1]:
            break
        low = high
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if state(middle)[1] else (low, middle)
    thetas = np.linspace(0, low, 1001)
    revenues = np.array([-np.inf, *(state(theta)[0] for theta in thetas), -np.inf])
    best = revenues.max()
    for i in np.flatnonzero((revenues[1:-1] > revenues[:-2]) & (revenues[1:-1] >= revenues[2:])):
        near = thetas[max(i - 1, 0) : i + 2]
        for _ in range(12):
            near = np.linspace(near[0], near[-1], 21)
            values = [state(theta)[0] for theta in near]
            best, at = max(best, *values), int(np.argmax(values))
            near = near[max(at - 1, 0) : at + 2]
    return low, best, revenues[-2], revenues[1]
