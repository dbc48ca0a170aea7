"""Benchmarks of `advise`, which finds the prices and the release with the least worst regret."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gridclear import Grid, advise
from gridclear.benchmarks import formulas
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, one_core
from gridclear.benchmarks.processes import measure_process

_STOCK = 0.7
_PAIRS_AT_ONCE = 8  # With this many price pairs, the arrays stay in the cache.
# Each scan zooms in on the best release of the last. These are the fewest points that find the
# regret to 0.001 percentage points.
_SCAN_POINTS = (33, 9, 9, 9, 9)


def _numpy_least_regret(grid: Grid) -> float:
    """Return the minimax regret in percent, by scanning releases with NumPy.

    It uses the closed form for the fill rate θ that a release gives under linear demand.
    """
    axes, slopes = grid.axes, np.array([1 - curve(0.5) for curve in grid.demand.values()]) * 2
    p1s, p2s = (p.ravel() for p in np.meshgrid(axes["p1"], axes["p2"]))
    p1s, p2s = p1s[p2s < p1s, None, None], p2s[p2s < p1s, None, None]
    alpha, b = (x.reshape(-1, 1) for x in np.meshgrid(axes["alpha"], slopes))
    names = ("revenue_opt", "revenue_naive", "theta_max", "regime")
    optimal, naive, limit, _ = formulas.solve(b * p1s, b * p2s, alpha, _STOCK, "linear", names)
    inverse_best, least = 1 / optimal.max(axis=0), np.inf
    for start in range(0, len(p1s), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        p1, p2 = b * p1s[part], b * p2s[part]
        markdown, late = p1 - p2, 1 - p2 - alpha * (1 - p1)
        centre: Any = np.full((len(p1), 1, 1), _STOCK / 2)
        half_width = _STOCK / 2
        for n in _SCAN_POINTS:
            q = np.maximum(centre + np.linspace(-half_width, half_width, n), 1e-12)
            half = (markdown + q) / 2
            theta = np.maximum(q / (half + np.sqrt(half * half - alpha * markdown * q)), q / late)
            earned = np.where(theta < limit[part], p1 * (1 - p2 - q / theta) + p2 * q, naive[part])
            regret = 1 - (earned * inverse_best).min(axis=1, keepdims=True)
            centre = np.take_along_axis(q, regret.argmin(axis=2, keepdims=True), 2)
            half_width *= 2 / (n - 1)
        least = min(least, regret.min())
    return 100 * least


def _axes(n_prices: int, n_alphas: int) -> dict[str, Any]:
    """Return the axes of a grid with `n_prices` of each price, and 10 curves for each α."""
    prices = {"p1": f"0.3:0.8:n={n_prices}", "p2": f"0.1:0.6:n={n_prices}"}
    scenarios = {"alpha": f"0.2:0.9:n={n_alphas}", "demand": "linear:a=1,b=0.9:1.1:n=10"}
    return prices | scenarios | {"capacity": _STOCK}


def advice(settings: Settings) -> Iterator[Result]:
    """Time `advise` against a NumPy scan, and with ten times the prices or the scenarios."""
    grid, work = Grid(**_axes(settings.size(40, 8), 20)), "advice, 40 × 40 prices, 200 scenarios"
    sides: Sides = {
        "gridclear": partial(advise, grid, workers=1),
        "a NumPy scan": partial(_numpy_least_regret, grid),
    }
    assert -1e-7 < _numpy_least_regret(grid) - advise(grid).regret_max.item() < 1e-3
    if settings.quick:
        return
    with one_core():
        timings = Timings(f"{work}, one core", sides, 5)
    yield timings.speedup("a NumPy scan", 20)

    larger = {"prices": Grid(**_axes(126, 20)), "scenarios": Grid(**_axes(40, 200))}
    sides = {name: partial(advise, one) for name, one in (larger | {"as it is": grid}).items()}
    timings = Timings(work, sides, 5)
    for name in larger:
        yield timings.ratio(f"time with ten times the {name}", name, "as it is", at_most=10)


def advice_memory(settings: Settings) -> Iterator[Result]:
    """Measure the peak memory of the `advise` command on a very large grid."""
    flags = [f"--{dim}={text}" for dim, text in _axes(settings.size(700, 8), 200).items()]
    yield measure_process("advice, 10⁹ combinations", "-m", "gridclear", "advise", *flags)[1]
