"""Robust advice on a ladder of prices."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks import formulas
from benchmarks.harness import Race, Result, Settings, one_core
from benchmarks.processes import measured
from benchmarks.sweeps import Sides
from gridclear import Grid, advise

_STOCK = 0.7
_PAIRS_AT_ONCE = 8  # the arrays then stay in the cache
_SCANS = (33, 9, 9, 9, 9)  # each zooms in on the last one's best: as few as reach 0.001 points


def _scan(grid: Grid) -> float:
    """The least regret, by the closed form of θ for a release under linear demand."""
    axes, slopes = grid.axes, np.array([1 - curve(0.5) for curve in grid.demand.values()]) * 2
    p1s, p2s = (p.ravel() for p in np.meshgrid(axes["p1"], axes["p2"]))
    p1s, p2s = p1s[p2s < p1s, None, None], p2s[p2s < p1s, None, None]
    alpha, b = (x.reshape(-1, 1) for x in np.meshgrid(axes["alpha"], slopes))
    names = ("revenue_opt", "revenue_naive", "theta_max", "regime")
    optimal, naive, limit, _ = formulas.solve(b * p1s, b * p2s, alpha, _STOCK, "linear", names)
    per_best, least = 1 / optimal.max(axis=0), np.inf
    for start in range(0, len(p1s), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        p1, p2 = b * p1s[part], b * p2s[part]
        markdown, late = p1 - p2, 1 - p2 - alpha * (1 - p1)
        centre: Any = np.full((len(p1), 1, 1), _STOCK / 2)
        reach = _STOCK / 2
        for n in _SCANS:
            q = np.maximum(centre + np.linspace(-reach, reach, n), 1e-12)
            half = (markdown + q) / 2
            theta = np.maximum(q / (half + np.sqrt(half * half - alpha * markdown * q)), q / late)
            earned = np.where(theta < limit[part], p1 * (1 - p2 - q / theta) + p2 * q, naive[part])
            regret = 1 - (earned * per_best).min(axis=1, keepdims=True)
            centre = np.take_along_axis(q, regret.argmin(axis=2, keepdims=True), 2)
            reach *= 2 / (n - 1)
        least = min(least, regret.min())
    return 100 * least


def _axes(n_prices: int, n_alphas: int) -> dict[str, Any]:
    prices = {"p1": f"0.3:0.8:n={n_prices}", "p2": f"0.1:0.6:n={n_prices}"}
    scenarios = {"alpha": f"0.2:0.9:n={n_alphas}", "demand": "linear:a=1,b=0.9:1.1:n=10"}
    return prices | scenarios | {"capacity": _STOCK}


def advice(settings: Settings) -> Iterator[Result]:
    grid, work = Grid(**_axes(settings.size(40, 8), 20)), "advice, 40 × 40 prices, 200 scenarios"
    sides: Sides = {
        "gridclear": partial(advise, grid, workers=1),
        "a NumPy scan": partial(_scan, grid),
    }
    assert -1e-7 < _scan(grid) - advise(grid).regret_max.item() < 1e-3
    if settings.quick:
        return
    with one_core():
        race = Race(f"{work}, one core", sides, 5)
    yield race.speedup("a NumPy scan", 20)

    larger = {"prices": Grid(**_axes(126, 20)), "scenarios": Grid(**_axes(40, 200))}
    sides = {name: partial(advise, one) for name, one in (larger | {"as it is": grid}).items()}
    race = Race(work, sides, 5)
    for name in larger:
        yield race.ratio(f"time with ten times the {name}", name, "as it is", at_most=10)


def advice_memory(settings: Settings) -> Iterator[Result]:
    flags = [f"--{dim}={text}" for dim, text in _axes(settings.size(700, 8), 200).items()]
    yield measured("advice, 10⁹ combinations", "-m", "gridclear", "advise", *flags)[1]
