"""The prices and the release with the smallest largest regret, for one stock.

A *scenario* is one combination of the uncertain axes. The *regret* of a choice in a scenario is the
share by which it earns less than the best choice on offer for that scenario.

At given prices no release does better than each scenario's own optimum. That bounds the regret of
every pair of prices from below, and few pairs have a bound low enough to need a search of the
release.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from gridclear.kernels.fixed_prices.releases import REGRET_TOLERANCE
from gridclear.model.checks import Floats
from gridclear.model.demand.collection import Demands, curves_at
from gridclear.parallel.scheduling import run_on_threads
from gridclear.parallel.tiling import Block, PriceTiling, Tiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, choose_block, evaluate
from gridclear.solvers.fixed_prices import BlockAxes
from gridclear.solvers.releases import ReleaseScenarios

Result = TypeVar("Result")
Part = tuple[slice, ...]

_BLOCK_CELLS = 2**18
_HELD_CELLS = 2**23  # The revenues of a larger problem are computed twice, to save memory.
_CROSSED_CELLS = 2**13  # Solving this many cells takes about as long as starting a block.
_SOLVED = ("revenue_opt", "clearance_units")  # Asking for both always uses one compiled kernel.
_ZOOMS, _SAMPLES = 4, 17
_PASSES = 3  # The prices are passed for the best revenues, the bounds, and the search.


class Choice(NamedTuple):
    """Two prices and a release, with how far they fall short."""

    p1: float
    p2: float
    release: float
    regret: float  # The largest over the scenarios, as a share.
    shortfall: float  # The mean over the scenarios, which settles ties.


@dataclass
class MinimaxRegretProblem:
    """The choice of prices and a release across scenarios.

    `axes` has the prices on offer, one capacity, and the uncertain axes. Scenarios are numbered in
    C order. With `own_p2`, each p1 is offered only with the ascending prices in its own row.
    """

    demand: Demands
    axes: BlockAxes
    own_p2: Floats | None = None

    def __post_init__(self) -> None:
        self.uncertain = {d: v for d, v in self.axes.items() if d not in ("p1", "p2", "capacity")}
        shape = [len(values) for values in self.uncertain.values()]
        self._indices = dict(
            zip(self.uncertain, np.indices(shape).reshape(len(shape), -1), strict=True)
        )
        self.n_scenarios = math.prod(shape)
        offered = self.axes["p2"] if self.own_p2 is None else self.own_p2
        self._p1, self._p2 = np.broadcast_arrays(self.axes["p1"][:, None], offered)  # The pairs.
        cells = {dim: self.axes[dim][at] for dim, at in self._indices.items()}
        for dim in ("p1", "p2", "capacity"):
            cells[dim] = np.full(self.n_scenarios, self.axes[dim][0])
        curve_numbers = self._indices.get("demand", np.zeros(self.n_scenarios)).astype(np.int64)
        self.curves = curves_at(self.demand, self.axes)
        self.scenarios = ReleaseScenarios(self.curves, cells, curve_numbers)
        self.best = np.full(shape, -np.inf).ravel()  # `solve` finds each scenario's best revenue.

    def scenario(self, number: int | np.intp) -> dict[str, float | str]:
        """Return the value of each uncertain axis in a scenario."""
        return {dim: self.axes[dim][at[number]] for dim, at in self._indices.items()}

    def scenario_values(self, dim: str) -> np.ndarray | None:
        """Return an axis's value in each scenario, or None if there is no such axis."""
        return self.axes[dim][self._indices[dim]] if dim in self._indices else None

    def sale_prices(self, p1: float) -> Floats:
        """Return the prices that can be chosen as p2 after this p1."""
        offered = self._p2[np.searchsorted(self.axes["p1"], p1)]
        return offered[offered < p1]

    def regrets(self, revenues: Floats) -> Floats:
        """Return the regrets, as shares, of revenues over (scenario, choice)."""
        return np.where(self.best[:, None] > 0, self.shortfalls(revenues), 0.0)

    def shortfalls(self, revenues: Floats) -> Floats:
        """Return `regrets`, but also in the scenarios where the best choice earns nothing."""
        return shortfalls(self.best[:, None], revenues)

    def solve(self, advance: Callable[[float], object], workers: int | None) -> Choice:
        """Return the best choice.

        `advance` is called with each share of the work as it is done.
        """
        bounds, means = self._regret_bounds(advance, workers)
        order = np.lexsort((means.round(12), bounds.round(12)))[: np.isfinite(bounds).sum()]
        chosen = Choice(math.nan, math.nan, math.nan, math.inf, math.inf)
        for pair in order:
            if bounds[pair] > chosen.regret + REGRET_TOLERANCE:
                break
            advance(1 / (_PASSES * len(order)))
            if (
                bounds[pair] < chosen.regret - REGRET_TOLERANCE
                or means[pair] < chosen.shortfall - REGRET_TOLERANCE
            ):
                p1, p2 = self._p1.flat[pair], self._p2.flat[pair]
                chosen = self._try_prices(p1, p2, bounds[pair], chosen)
        return self._snap_to_optimum(chosen)

    def _regret_bounds(self, advance: Callable[[float], object], workers: int | None) -> Floats:
        """Fill `best`, and return two lower bounds for each pair of prices, flat.

        They are the largest regret and the mean shortfall if each scenario had its own optimal
        release.
        """
        tiling = self._tiling()
        best = self.best.reshape(tiling.shape[2:])
        bounds, totals = np.zeros((2, *tiling.shape[:2]))
        held: dict[int, Floats] = {}

        def optima(block: Block) -> Floats:
            """Return `_optima`, from memory if the problem is small enough to keep them."""
            if block.number not in held and tiling.n_cells <= _HELD_CELLS:
                held[block.number] = self._optima(block).copy()
            return held[block.number] if held else self._optima(block)

        def run(
            task: Callable[[Block], Result], merge: Callable[[Part, Part, Result], None]
        ) -> None:
            """Run a task on each block, and merge its result at its prices and scenarios."""

            def collect(block: Block, result: Result) -> None:
                parts = tuple(block.slices.values())
                merge(parts[:2], parts[2:], result)
                advance(block.n_cells / (_PASSES * tiling.n_cells))

            if tiling.n_blocks == 1:  # One block is not worth a thread.
                collect(only := next(iter(tiling)), task(only))
            else:
                run_on_threads(task, tiling, collect, workers, n_items=tiling.n_blocks)

        def losses(block: Block) -> tuple[Floats, Floats]:
            own = best[tuple(block.slices.values())[2:]].ravel()
            lost = shortfalls(own, optima(block).reshape(*block.shape[:2], -1))
            return lost.max(axis=2, where=own > 0, initial=0.0), lost.sum(axis=2)

        def add_losses(prices: Part, _: Part, result: tuple[Floats, Floats]) -> None:
            np.maximum(bounds[prices], result[0], out=bounds[prices])
            totals[prices] += result[1]

        run(
            lambda block: np.fmax.reduce(optima(block), axis=(0, 1)),  # Invalid pairs are NaN.
            lambda _, scenarios, most: np.fmax(best[scenarios], most, out=best[scenarios]),
        )
        best[np.abs(best) <= 1e-300] = 0.0  # No share of so small a revenue can be computed.
        run(losses, add_losses)
        bounds[self._p2 >= self._p1] = np.inf
        return np.array([bounds.ravel(), totals.ravel() / self.n_scenarios])

    def _tiling(self) -> Tiling:
        """Return the blocks of the pairs of prices and the scenarios."""
        axes = {**self.axes, "p2": self._p2[0]}
        sizes = {dim: len(values) for dim, values in axes.items()}
        n_cells = min(_BLOCK_CELLS, cells_per_task(self.demand, None, axes))
        if self.own_p2 is None:
            return PriceTiling(axes, regular_edges(axes, choose_block(sizes, n_cells)))
        # `_optima` crosses each p1 of a block with the p2 of all of them, so a block has few.
        chunks = choose_block(sizes | {"p1": 1}, n_cells)
        chunks["p1"] = max(math.isqrt(_CROSSED_CELLS // math.prod(chunks.values())), 1)
        return Tiling(regular_edges(axes, chunks))

    def _optima(self, block: Block) -> Floats:
        """Return the revenue of each cell's optimal release in a block."""
        axes = {dim: self.axes[dim][part] for dim, part in block.slices.items()}
        if self.own_p2 is None:
            return evaluate(self.demand, None, axes, _SOLVED)["revenue_opt"]
        own = self.own_p2[block.slices["p1"], block.slices["p2"]]
        axes["p2"] = np.unique(own)
        crossed = evaluate(self.demand, None, axes, _SOLVED)["revenue_opt"]
        return crossed[np.arange(len(own))[:, None], np.searchsorted(axes["p2"], own)]

    def _try_prices(self, p1: float, p2: float, bound: float, chosen: Choice) -> Choice:
        """Return the better of the choice so far and the best choice at these prices."""
        to_beat = chosen.regret
        if to_beat == math.inf:
            to_beat = self.regrets(self.scenarios.outcomes(p1, p2, [0.0]).revenue).max()
        regret, release = self.scenarios.least_regret(
            p1, p2, self.best, bound, max(to_beat, bound) + REGRET_TOLERANCE
        )
        if release == math.inf:
            return chosen
        outcomes = self.scenarios.outcomes(p1, p2, [release])
        found = Choice(p1, p2, release, regret, math.inf)
        found = self._best_of(found, np.array([release]), outcomes.revenue)

        # A scenario that has sold all it can earns the same from any larger release. Other releases
        # may then have the same largest regret, and a lower mean. The search stops just short.
        low, high = release, outcomes.most_units.max()
        has_sold_all = outcomes.most_units.min() <= release * (1 + 1e-6)
        for _ in range(_ZOOMS if has_sold_all and release < high else 0):
            found = self._best_among(found, np.linspace(low, high, _SAMPLES))
            step = (high - low) / (_SAMPLES - 1)
            low, high = max(found.release - step, low), min(found.release + step, high)
        if (
            regret < chosen.regret - REGRET_TOLERANCE
            or found.shortfall < chosen.shortfall - REGRET_TOLERANCE
        ):
            return found._replace(regret=min(regret, chosen.regret))
        return chosen

    def _best_among(self, choice: Choice, releases: Floats, margin: float = 0.0) -> Choice:
        """Return the choice with the release that has the least shortfall and no more regret."""
        revenues = self.scenarios.outcomes(choice.p1, choice.p2, releases).revenue
        return self._best_of(choice, releases, revenues, margin)

    def _best_of(
        self, choice: Choice, releases: Floats, revenues: Floats, margin: float = 0.0
    ) -> Choice:
        """Do as `_best_among` does, for releases whose revenues are known."""
        means = self.shortfalls(revenues).mean(axis=0)
        means[self.regrets(revenues).max(axis=0) > choice.regret + REGRET_TOLERANCE] = np.inf
        if means[i := means.argmin()] >= choice.shortfall + margin:
            return choice
        return choice._replace(release=releases[i], shortfall=means[i])

    def _snap_to_optimum(self, choice: Choice) -> Choice:
        """Return the choice with a scenario's own optimal release, if a nearby one is as good.

        A search stops just short of a peak, and would report 284.29999 for an exact 284.3.
        """
        prices = {"p1": np.array([choice.p1]), "p2": np.array([choice.p2])}
        own = evaluate(self.demand, None, {**self.axes, **prices}, _SOLVED)[
            "clearance_units"
        ].ravel()
        nearest = own[np.argsort(np.abs(own - choice.release))[:4]]
        return self._best_among(choice, nearest, REGRET_TOLERANCE)


def shortfalls(best: Floats, revenues: Floats) -> Floats:
    """Return how far revenues fall below the best, as a share of the size of the best.

    Unlike regret, it also ranks choices in a scenario where the best earns nothing or makes a loss.
    """
    return np.maximum(best - revenues, 0.0) / np.where(best != 0, np.abs(best), 1.0)
