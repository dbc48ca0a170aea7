"""Finding the advice for each stock of an offer, and the numbers that describe it."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridclear import limits
from gridclear.errors import InputError
from gridclear.grids.grid import Grid
from gridclear.kernels.fixed_prices.releases import REGRET_TOLERANCE
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import AXES, Feature, check_supported
from gridclear.model.checks import Floats
from gridclear.model.coordinates import make_axis, marked_down
from gridclear.model.demand.collection import (
    Demands,
    by_label,
    caveats_of,
    cost_caveats,
    cost_of,
    labels_of,
    with_edge_curves,
)
from gridclear.model.variables import FEWEST_CUSTOMERS
from gridclear.parallel.scheduling import count_threads
from gridclear.retail.advice.regret import MinimaxRegretProblem

_MATERIAL = 0.1  # A doubt that could cost this share of the revenue gets a caveat.


class Offer(NamedTuple):
    """The prices on offer, the stocks and the scenarios."""

    grid: Grid
    own_p2: Floats | None = None  # A row of sale prices for each p1; by default, the grid's p2.
    full_price: float | None = None  # If today's price is lower, markdowns are still off this.
    knows_price: bool = False  # The user gave today's price as such.
    estimates_alpha: bool = False  # The grid's α only stands in for one from the history.


def make_offer(
    markdown: Floats | None = None, current_price: float | None = None, **arguments: Any
) -> Offer:
    """Return the offer of a Grid's arguments, in which markdowns may stand in for p2.

    Each p1 is then offered only with its own markdowns. No price is above a `current_price`. An
    offer that is too large is refused.
    """
    if markdown is not None and not markdown.any():
        raise InputError("A markdown of 0 is no sale. Give one such as 20%.")
    if current_price is not None:
        p1 = make_axis("p1", arguments["p1"])
        p2 = make_axis("p2", arguments["p2"] if markdown is None else marked_down(p1[-1], markdown))
        p2 = p2[p2 < current_price * (1 - 1e-9)]
        arguments["p1"] = np.unique(np.minimum(p1, current_price)) if len(p1) > 1 else current_price
        arguments["p2"] = p2 if len(p2) else 0.0  # A sale at 0 is never chosen.
        offer = Offer(Grid(**arguments), None, float(p1[-1]))
    elif markdown is None:
        offer = Offer(Grid(**arguments))
    else:
        p1, markdown = make_axis("p1", arguments["p1"]), markdown[markdown > 0]
        _check_count(len(p1) * len(markdown), limits.ADVICE_PAIRS, "pairs of prices")
        prices = np.sort(marked_down(p1[:, None], markdown))
        arguments["p2"] = prices.ravel()
        with warnings.catch_warnings():  # One p1 may be near another's p2, but they never pair.
            warnings.filterwarnings("ignore", "p1 = .* by rounding alone")
            offer = Offer(Grid(**arguments), prices)
    checked_size(offer)
    return offer


class Advice(NamedTuple):
    """The chosen prices and release for one stock, with the problem that they solve."""

    problem: MinimaxRegretProblem
    p1: float
    p2: float
    release: float
    demand: Demands  # the curves of the question, before any scenarios were added
    most_units: Floats  # what each scenario would sell at p2 with no limit
    full_price: float  # A markdown is a share of this.

    @property
    def capacity(self) -> float:
        """The stock that the advice is for."""
        return float(self.problem.axes["capacity"][0])

    def revenues(self, releases: ArrayLike) -> Floats:
        """Return the revenue over (scenario, release) at the advised prices."""
        return self.problem.scenarios.outcomes(self.p1, self.p2, releases).revenue

    def metrics(self) -> dict[str, Any]:
        """Return the variables of `advise`: the choice, and what it and simple policies earn."""
        revenues = self.revenues([self.release, 0.0, math.inf])
        regrets = self.problem.regrets(revenues)
        largest = 100 * np.where(regrets > REGRET_TOLERANCE / 10, regrets, 0.0).max(axis=0)
        worst = self.problem.scenario(
            np.argmax(regrets[:, 0] >= regrets[:, 0].max() - REGRET_TOLERANCE)
        )
        low, high = revenues.min(axis=0), revenues.max(axis=0)
        metrics = {"p1": self.p1, "p2": self.p2, "release": self.release, "regret_max": largest[0]}
        metrics |= {"revenue_min": low[0], "revenue_max": high[0]}
        metrics |= {f"worst_{dim}": value for dim, value in worst.items()}
        for i, policy in enumerate(("no_clearance", "naive"), start=1):
            metrics[f"regret_{policy}"] = largest[i]
            metrics |= {f"revenue_{policy}_min": low[i], f"revenue_{policy}_max": high[i]}
        return metrics

    def in_whole_units(self) -> "Advice":
        """Return the advice with its release rounded up or down, whichever has less regret."""
        if max(curve(0.0) for curve in self.problem.curves) < FEWEST_CUSTOMERS:
            return self
        near = round(self.release, 6)
        wholes = np.array([math.floor(near), math.ceil(near)], float)
        regrets = self.problem.regrets(self.revenues(wholes))
        better = np.lexsort((regrets.mean(axis=0), regrets.max(axis=0).round(10)))[0]
        return self._replace(release=float(wholes[better]))

    def caveats(self, cost: float = math.nan) -> dict[str, list[str]]:
        """Return, by each curve's label, the warnings about its data that apply to this advice.

        `cost` is that of one unit. By default it comes from each curve's own table.
        """
        price = self.p2 if self.release > 0 else self.p1
        can_sell = self.most_units.max() > 0
        salvage = self.problem.uncertain.get("salvage", [0.0])[0]
        matters, at = True, self.problem.scenario_values("demand")
        if at is not None:
            matters = slope_matters(at, self.problem.regrets(self.revenues([self.release]))[:, 0])
        # Demand at p2 is of no account if the stock sells out before the sale.
        prices = [self.p1, self.p2 if can_sell and self.p2 else self.p1]
        return {
            label: caveats_of(curve, prices, self.capacity, slope_matters=matters)
            + cost_caveats(price, cost_of(curve) if math.isnan(cost) else cost, salvage)
            for label, curve in by_label(self.demand).items()
        }


def checked_size(offer: Offer) -> int:
    """Return the number of cells that advice on an offer must solve, or raise if it cannot."""
    check_supported(Feature.ADVICE, offer.grid.axes, offer.grid.model)
    sizes = {dim: len(values) for dim, values in offer.grid.axes.items() if dim != "theta"}
    n_p1, n_p2, n_stocks = map(sizes.pop, ("p1", "p2", "capacity"))
    n_pairs = n_p1 * n_p2 if offer.own_p2 is None else offer.own_p2.size
    n_cells = n_pairs * n_stocks * (n_scenarios := math.prod(sizes.values()))
    _check_count(n_pairs, limits.ADVICE_PAIRS, "pairs of prices")
    _check_count(n_scenarios, limits.ADVICE_SCENARIOS, "scenarios")
    _check_count(n_stocks, limits.ADVICE_STOCKS, "stocks")
    _check_count(n_cells, limits.ADVICE_CELLS, "combinations of prices, scenario and stock")
    return n_cells


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The question has {count:,} {what}, and the limit is {most:,}. Use larger steps."
        )


def check_confidence(confidence: Any) -> None:
    """Raise unless this is the probability of a confidence region."""
    if not (isinstance(confidence, Real) and 0 <= float(confidence) < 1):
        raise InputError(
            f"confidence = {confidence!r} is out of range. Use 0 to below 1, such as 0.9."
        )


def slope_matters(curves: NDArray[np.str_], regrets: Floats) -> bool:
    """Return whether a choice could lose much under a steeper or a flatter curve.

    The arguments give the name of each scenario's curve, and the choice's regret in it.
    """
    is_tilted = np.array([bool(re.search("steeper|flatter", name)) for name in curves.tolist()])
    return not is_tilted.any() or regrets[is_tilted].max() > _MATERIAL


def iter_advice(
    offers: Sequence[Offer],
    confidence: float,
    advance: Callable[[float], object],
    workers: int | None = None,
) -> Iterator[Advice]:
    """Return the advice for each capacity of each offer, as it is found.

    `advance` is called with each share of an offer's work as it is done.
    """
    count_threads(workers)
    check_confidence(confidence)
    solve = Job(MinimaxRegretProblem.solve, sum(len(o.grid.axes["capacity"]) for o in offers))

    def for_each_stock(offer: Offer) -> Iterator[Advice]:
        grid = offer.grid
        demand = with_edge_curves(grid.demand, confidence)
        given: dict[str, Any] = dict(grid.axes)
        if isinstance(demand, dict):
            given["demand"] = labels_of(demand)
        axes = {dim: given[dim] for dim in AXES if dim in given and dim != "theta"}
        stocks = axes["capacity"]
        for stock in stocks[:, None]:
            problem = MinimaxRegretProblem(demand, axes | {"capacity": stock}, offer.own_p2)
            choice = solve(problem, lambda share: advance(share / len(stocks)), workers)
            p1, p2, release = map(float, choice[:3])
            most_units = problem.scenarios.outcomes(p1, p2, []).most_units
            yield Advice(problem, p1, p2, release, grid.demand, most_units, offer.full_price or p1)

    return chain.from_iterable(map(for_each_stock, offers))


def rows_to_columns(rows: list[dict[str, Any]]) -> dict[str, NDArray[Any]]:
    """Return rows as an array for each column. A row that lacks a column has NaN there."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name, math.nan) for row in rows] for name in names}
    return {
        name: np.array(cells, object if any(isinstance(c, str) for c in cells) else float)
        for name, cells in columns.items()
    }
