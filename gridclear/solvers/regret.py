"""The prices and the release with the smallest largest regret, for one stock.

No release does better than each scenario's own optimum at the same prices. That bounds the regret
of every pair of prices from below, and few pairs get past their bound to a search of the release.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.demand.collection import Demands, curves_at
from gridclear.kernels.fixed_prices.releases import REGRET_TOLERANCE
from gridclear.kernels.runtime.choice import Job
from gridclear.parallel.scheduling import run_on_threads
from gridclear.parallel.tiling import Block, PriceTiling, regular_edges
from gridclear.solvers.evaluation import cells_per_task, choose_block, evaluate
from gridclear.solvers.releases import ReleaseScenarios

_BLOCK_CELLS = 2**18
_HELD_CELLS = 2**23  # a larger question is solved twice
_SOLVED = ("revenue_opt", "clearance_units")  # always together, which compiles one kernel
_ZOOMS, _SAMPLES = 4, 17
PASSES = 3  # over the prices: the best of each scenario, the bounds, and the search


class Choice(NamedTuple):
    p1: float
    p2: float
    release: float
    regret: float  # the largest, as a share
    shortfall: float  # the mean over the scenarios, which settles ties


@dataclass
class MinimaxRegretProblem:
    """`axes` are a block's, with one capacity. Scenarios are flat, in C order."""

    demand: Demands
    axes: Mapping[str, NDArray[Any]]

    def __post_init__(self) -> None:
        self.uncertain = {d: v for d, v in self.axes.items() if d not in ("p1", "p2", "capacity")}
        shape = [len(values) for values in self.uncertain.values()]
        self._places = dict(
            zip(self.uncertain, np.indices(shape).reshape(len(shape), -1), strict=True)
        )
        self.n_scenarios = math.prod(shape)
        cells = {dim: self.axes[dim][at] for dim, at in self._places.items()}
        for dim in ("p1", "p2", "capacity"):
            cells[dim] = np.full(self.n_scenarios, self.axes[dim][0])
        which = self._places.get("demand", np.zeros(self.n_scenarios)).astype(np.int64)
        self.curves = curves_at(self.demand, self.axes)
        self.market = ReleaseScenarios(self.curves, cells, which)
        self.best = np.full(shape, -np.inf).ravel()  # of each scenario, once it is answered

    def scenario(self, number: Any) -> dict[str, Any]:
        return {dim: self.axes[dim][at[number]] for dim, at in self._places.items()}

    def regrets(self, revenues: Floats) -> Floats:
        """As shares, over (scenario, …)."""
        return np.where(self.best[:, None] > 0, _shortfalls(self.best[:, None], revenues), 0.0)

    def answer(self, advance: Callable[[float], object], workers: int | None) -> Choice:
        """`advance` hears of each share of the work. The market is left at the chosen prices."""
        floors, means = self._bounds(advance, workers)
        order = np.lexsort((means.round(12), floors.round(12)))[: np.isfinite(floors).sum()]
        chosen = Choice(math.nan, math.nan, math.nan, math.inf, math.inf)
        for pair in order:
            if floors[pair] > chosen.regret + REGRET_TOLERANCE:
                break
            advance(1 / (PASSES * len(order)))
            if (
                floors[pair] < chosen.regret - REGRET_TOLERANCE
                or means[pair] < chosen.shortfall - REGRET_TOLERANCE
            ):
                i1, i2 = divmod(pair, len(self.axes["p2"]))
                chosen = self._tried(self.axes["p1"][i1], self.axes["p2"][i2], floors[pair], chosen)
        return self._exact(chosen)

    def _bounds(self, advance: Callable[[float], object], workers: int | None) -> Floats:
        """Find `best`, and each pair's largest regret and mean shortfall at its own optima."""
        sizes = {dim: len(values) for dim, values in self.axes.items()}
        chunks = choose_block(sizes, min(_BLOCK_CELLS, cells_per_task(self.demand, self.axes)))
        tiling = PriceTiling(self.axes, regular_edges(self.axes, chunks))
        best = self.best.reshape(tiling.shape[2:])
        floors, totals = np.zeros((2, *tiling.shape[:2]))
        held: dict[int, Floats] = {}

        def optima(block: Block) -> Floats:
            axes = {dim: self.axes[dim][part] for dim, part in block.slices.items()}
            if block.number not in held and tiling.n_cells <= _HELD_CELLS:
                held[block.number] = evaluate(self.demand, axes, _SOLVED)["revenue_opt"].copy()
            return (
                held[block.number] if held else evaluate(self.demand, axes, _SOLVED)["revenue_opt"]
            )

        def run(task: Callable[[Block], Any], merge: Callable[[Any, Any, Any], None]) -> None:
            def collect(block: Block, result: Any) -> None:
                parts = tuple(block.slices.values())
                merge(parts[:2], parts[2:], result)
                advance(block.n_cells / (PASSES * tiling.n_cells))

            if tiling.n_blocks == 1:  # not worth a thread
                collect(only := next(iter(tiling)), task(only))
            else:
                run_on_threads(Job(task, tiling.n_blocks), tiling, collect, workers)

        def losses(block: Block) -> tuple[Floats, Floats]:
            own = best[tuple(block.slices.values())[2:]].ravel()
            lost = _shortfalls(own, optima(block).reshape(*block.shape[:2], -1))
            return lost.max(axis=2, where=own > 0, initial=0.0), lost.sum(axis=2)

        def add_losses(prices: Any, _: Any, result: tuple[Floats, Floats]) -> None:
            np.maximum(floors[prices], result[0], out=floors[prices])
            totals[prices] += result[1]

        run(
            lambda block: np.fmax.reduce(optima(block), axis=(0, 1)),
            lambda _, scenarios, most: np.fmax(best[scenarios], most, out=best[scenarios]),
        )
        run(losses, add_losses)
        floors[self.axes["p2"] >= self.axes["p1"][:, None]] = np.inf
        return np.array([floors.ravel(), totals.ravel() / self.n_scenarios])

    def _tried(self, p1: float, p2: float, floor: float, chosen: Choice) -> Choice:
        """The better of the choice so far and the best at these prices."""
        self.market.charge(p1, p2)
        to_beat = chosen.regret
        if to_beat == math.inf:
            to_beat = self.regrets(self.market.outcomes(np.zeros(1))[1]).max()
        regret, release = self.market.least_regret(
            self.best, floor, max(to_beat, floor) + REGRET_TOLERANCE
        )
        if release == math.inf:
            return chosen
        found = self._best_among(Choice(p1, p2, release, regret, math.inf), np.array([release]))

        # A scenario that has sold all it can is indifferent to more, which leaves the others a say.
        low, high = release, self.market.most_units.max()
        for _ in range(_ZOOMS if self.market.most_units.min() <= release < high else 0):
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
        """The release with the least mean shortfall, of those with no larger regret."""
        revenues = self.market.outcomes(releases)[1]
        means = _shortfalls(self.best[:, None], revenues).mean(axis=0)
        means[self.regrets(revenues).max(axis=0) > choice.regret + REGRET_TOLERANCE] = np.inf
        if means[i := means.argmin()] >= choice.shortfall + margin:
            return choice
        return choice._replace(release=releases[i], shortfall=means[i])

    def _exact(self, choice: Choice) -> Choice:
        """A search ends just short of a peak. Where that is a scenario's own, take it."""
        self.market.charge(choice.p1, choice.p2)
        prices = {"p1": np.array([choice.p1]), "p2": np.array([choice.p2])}
        own = evaluate(self.demand, {**self.axes, **prices}, _SOLVED)["clearance_units"].ravel()
        nearest = own[np.argsort(np.abs(own - choice.release))[:4]]
        return self._best_among(choice, nearest, REGRET_TOLERANCE)


def _shortfalls(best: Floats, revenues: Floats) -> Floats:
    """Regret as a share, which also ranks losses where the best earns nothing."""
    return np.maximum(best - revenues, 0.0) / np.where(np.abs(best) > 1e-300, np.abs(best), 1.0)
