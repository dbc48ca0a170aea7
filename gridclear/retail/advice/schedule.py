"""The price and the start of one markdown over a forecast, with the smallest largest regret."""

import math
from typing import NamedTuple

import numpy as np

from gridclear import limits
from gridclear.errors import InputError
from gridclear.kernels.fixed_prices.markdowns import Markdowns, solve_markdowns
from gridclear.model.checks import Floats
from gridclear.retail.advice.regret import shortfalls
from gridclear.retail.estimation.summary import FitSummary

_CENTRAL = "as estimated"
_LEAST_CUT = 0.005  # A smaller share of the price is not worth a new ticket.


class Stock(NamedTuple):
    """What there is to sell of one product. The arrays have an entry for each size or store."""

    price: float  # today's
    sale_prices: Floats
    units: Floats
    shares: Floats  # of the product's demand


class Schedule:
    """Every choice of a markdown in every scenario, and the best of them.

    Choice 0 keeps today's price. Scenarios run over the curves, then α, then salvage. `takings` and
    `sold` are over (choice, scenario, size), and `revenue`, which is net of salvage, and `regret`
    over the first two.
    """

    def __init__(
        self, stock: Stock, fit: FitSummary, alphas: Floats, salvages: Floats, confidence: float
    ) -> None:
        assert fit.outlook
        assert fit.uncertainty
        self.stock, path = stock, fit.outlook.path
        curves = {_CENTRAL: (fit.parameters["a"], fit.parameters["b"])}
        if confidence:
            known = fit.uncertainty._replace(level_error=fit.outlook.error)
            curves |= known.edge_curves(*curves[_CENTRAL], confidence)
        curve, alpha, salvage = np.indices([len(curves), len(alphas), len(salvages)]).reshape(3, -1)
        self.curves, self.alphas = np.array([*curves])[curve], alphas[alpha]
        self.salvages, self.weights = salvages[salvage], _weights(self.curves, confidence)

        # Of choices that tie the first wins, so shallow and late markdowns come first.
        prices, starts = stock.sale_prices[::-1], np.arange(len(path))[::-1]
        self.prices = np.append(stock.price, prices.repeat(len(starts)))
        self.starts = np.append(len(path), np.tile(starts, len(prices)))
        if (n_cells := len(self.prices) * len(curve) * len(stock.units)) > limits.PLAN_CELLS:
            raise InputError(
                f"A product has {n_cells:,} combinations of price, start, scenario and size, and "
                f"the limit is {limits.PLAN_CELLS:,}. Offer fewer prices, or use longer periods."
            )
        a, b = np.array([*curves.values()])[curve].T
        self.is_flattest = b == b.min()
        self._solve(a, b, path)
        self.revenue = (self.takings - self.salvages[:, None] * self.sold).sum(axis=2)
        self.regret = shortfalls(self.revenue.max(axis=0), self.revenue)
        worst, mean = self.regret.max(axis=1), self.regret @ self.weights
        # A markdown that only hedges, and is expected to lose, is not worth making.
        expected = self.revenue @ self.weights
        worst[expected < expected[0] - 1e-9 * abs(expected[0])] = np.inf
        self.chosen = int(np.lexsort((mean.round(10), worst.round(10)))[0])

    def _solve(self, a: Floats, b: Floats, path: Floats) -> None:
        stock, p2 = self.stock, self.prices[:, None, None]
        elapsed = np.append(0, path.cumsum())
        passed, market, b = elapsed[self.starts, None, None], a[:, None] * stock.shares, b[:, None]
        before = passed * market * np.exp(-b * stock.price)
        after = (elapsed[-1] - passed) * market * np.exp(-b * p2)
        alpha = np.where(p2 < stock.price, self.alphas[:, None], 1.0)
        cases = np.broadcast_arrays(stock.price, p2, alpha, b, before, after, stock.units)
        self.takings = np.empty(before.shape)
        solve_markdowns(
            Markdowns(*(np.array(x, float).ravel() for x in cases)), self.takings.ravel()
        )
        self._demand = before + after
        self.sold = np.minimum(self._demand, stock.units)

    def expected_demand(self) -> Floats:
        """Return the units of each size that the chosen plan would sell if stock had no limit."""
        return self.weights @ self._demand[self.chosen]

    @property
    def at_once(self) -> int:
        """The choice of the chosen price at once or, if none is chosen, the best such choice."""
        at_once = self.starts == 0
        if self.chosen:
            return int(np.argmax(at_once & (self.prices == self.prices[self.chosen])))
        return int(np.argmax(np.where(at_once, self.revenue @ self.weights, -np.inf)))

    def in_sale(self) -> Floats:
        """Return the units that sell at the chosen sale price, over (scenario, size)."""
        saving = self.stock.price - self.prices[self.chosen]
        forgone = self.stock.price * self.sold[self.chosen] - self.takings[self.chosen]
        return np.maximum(forgone, 0.0) / (saving or math.inf)


def _weights(curves: np.ndarray, confidence: float) -> Floats:
    """Return weights of the scenarios that give the level and the slope their true variances."""
    if not confidence:
        return np.full(len(curves), 1 / len(curves))
    edge = min(-0.25 / math.log1p(-confidence), 0.2)
    weights = np.where(curves == _CENTRAL, 1 - 4 * edge, edge)
    return weights / weights.sum()


def chargeable(prices: Floats, below: float, ending: float | None) -> Floats:
    """Return the prices rounded to cents, or to the nearest with an ending, that cut one.

    A price is dropped if its cut is trivial, or if rounding undoes most of it.
    """
    least_cut = np.maximum(_LEAST_CUT * below, (below - prices) / 4)
    if ending is not None:
        nearest = np.maximum(np.floor(prices - ending + 0.5), 0) + ending
        # On a cheap product, the nearest could be far below the deepest markdown on offer.
        prices = nearest + (nearest < 0.95 * prices.min())
    prices = np.floor(100 * prices + 0.5 + 1e-6) / 100
    return np.unique(prices[(prices > 0) & (below - prices >= least_cut)])
