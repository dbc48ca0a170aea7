"""Benchmarks of demand curves with no closed form, at fixed prices and at optimal prices."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from gridclear import Demand, Grid, gap_stats, optimal_prices, solve
from gridclear.benchmarks import searches
from gridclear.benchmarks.formulas import KNOT_PRICES, KNOT_QUANTITIES
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, one_core
from gridclear.grids.grid import count_valid_cells


def _table_demand(price: float) -> float:
    return float(np.interp(price, KNOT_PRICES, KNOT_QUANTITIES))


# Each entry has a builder of the Demand, the curve as a plain function, and a ceiling on prices.
CURVES: dict[str, tuple[Callable[[], Demand], searches.Curve, float]] = {
    "linear": (Demand.linear, lambda price: max(1 - price, 0), 1),
    "exponential": (Demand.exponential, lambda price: math.exp(-price), 8),
    "20-knot table": (partial(Demand.table, KNOT_PRICES, KNOT_QUANTITIES), _table_demand, 1),
    "normal": (
        partial(Demand.from_distribution, stats.norm(0.5, 0.15)),
        lambda price: special.ndtr((0.5 - price) / 0.15),
        1.5,
    ),
}


def fixed_prices(settings: Settings) -> Iterator[Result]:
    """Time `solve` against a SciPy search, and each curve's statistics against linear demand's."""
    random, n_sampled = np.random.default_rng(0), settings.size(5_000, 50)
    p2, p1 = np.sort(random.random((2, n_sampled)), axis=0)
    alpha, capacity = random.random((2, n_sampled))
    sample = np.column_stack([p1, p2, alpha, capacity]).tolist()

    def search(function: searches.Curve) -> list[float]:
        return [searches.best_revenue(function, *cell) for cell in sample]

    linear = settings.grid()
    for name in ("linear", "20-knot table", "normal"):
        build, function, _ = CURVES[name]
        grid = settings.grid(build())
        ours = solve(p1, p2, alpha, capacity, grid.demand).revenue_opt.values
        advantage = ours - search(function)
        assert advantage.min() > -1e-6, "the search must never beat gridclear"
        assert np.mean(advantage < 1e-6) > 0.8, "and it must mostly agree"

        sides: Sides = {
            "gridclear": partial(solve, p1, p2, alpha, capacity, grid.demand),
            "a SciPy search": partial(search, function),
        }
        units = dict.fromkeys(sides, n_sampled)
        timings = Timings(
            f"scattered cases, {name}, per case", sides, settings.rounds(3), units=units
        )
        yield timings.speedup("a SciPy search")
        if name != "linear":
            sides = {"gridclear": partial(gap_stats, grid), "linear": partial(gap_stats, linear)}
            sides["gridclear"]()
            timings = Timings(f"statistics, {name}", sides, settings.rounds(5))
            yield timings.ratio("time against linear demand", "gridclear", "linear")


def fine_curves(settings: Settings) -> Iterator[Result]:
    """Time statistics with ten times the knots in the curve.

    The grid has one capacity, which is the worst case: no cells share a search along the curve.
    """
    prices, alpha = f"0.005:0.995:n={settings.size(128, 12)}", "0.01:0.99:n=48"
    knots = {name: np.linspace(0, 1.5, n) for name, n in (("3,600", 3_600), ("36,000", 36_000))}
    curves = {
        name: Demand.table(p, special.ndtr((0.5 - p) / 0.15) * (p < 1.5))
        for name, p in knots.items()
    }
    kinds: dict[str, Any] = {"": {}, ", risk aversion": {"risk_aversion": 0.5}}
    for kind, customers in kinds.items():
        grids = {
            n: Grid(prices, prices, alpha, 0.6, demand=c, **customers) for n, c in curves.items()
        }
        sides: Sides = {name: partial(gap_stats, grid, workers=1) for name, grid in grids.items()}
        coarse, fine = (run().gap_max for run in sides.values())
        np.testing.assert_allclose(coarse, fine, rtol=1e-3)
        units = dict.fromkeys(sides, count_valid_cells(grids["3,600"].axes))
        work = f"normal curve, one capacity{kind}, one core, per valid cell"
        timings = Timings(work, sides, settings.rounds(5), units=units)
        yield timings.ratio("time with ten times the knots", "36,000", "3,600", at_most=2)


def free_prices(settings: Settings) -> Iterator[Result]:
    """Time `optimal_prices` on a table against differential evolution."""
    alpha, capacity = np.random.default_rng(0).random((2, settings.size(50, 3)))
    ours = partial(optimal_prices, alpha, capacity, Demand.table(KNOT_PRICES, KNOT_QUANTITIES))

    def evolve() -> list[float]:
        cases = zip(alpha, capacity, strict=True)
        return [searches.best_priced_revenue(_table_demand, 1, *case) for case in cases]

    advantage = ours().revenue_opt.values / evolve() - 1
    assert advantage.min() > -1e-12, "differential evolution must never find more"
    sides: Sides = {"gridclear": ours, "differential evolution": evolve}
    work = "optimal prices, 20-knot table, one core, per case"
    with one_core():
        timings = Timings(work, sides, settings.rounds(3), units=dict.fromkeys(sides, len(alpha)))
    yield timings.speedup("differential evolution", 100)
