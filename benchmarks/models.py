"""Benchmarks of the general solver: a user's model, and a market of random size."""

import math
import os
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy import special

from gridclear import Grid, gap_stats
from gridclear.benchmarks.harness import Result, Settings, Timings, fastest, figure, one_core
from gridclear.benchmarks.loops import THRESHOLDS, Tally, add_gaps
from gridclear.benchmarks.processes import flags_of, measure_process

Array = Any
_COST, _MARKET_CV = 0.02, 0.3
_SCANNED = np.linspace(0, 1, 1000)
_EXAMPLES = Path(__file__).resolve().parent.parent / "examples" / "models.py"
# This prints how much longer the first of two equal jobs takes.
_TWO_RUNS = """
import gridclear, runpy, sys, timeit, xarray
model = runpy.run_path(sys.argv[1])["waiting_cost"]
grid = gridclear.Grid(*["0:1:n=64"] * 4, model=model, parameters={"cost": 0.02})
first, second = timeit.repeat(lambda: gridclear.gap_stats(grid), repeat=2, number=1)
print(first - second)
"""


@numba.njit(error_model="numpy")
def _scan(p1s: Array, p2s: Array, alphas: Array, cs: Array, thetas: Array, tally: Tally) -> None:
    """Evaluate each row at every θ in a loop that vectorises, and merge in its capacities."""
    sales, revenue = np.empty_like(thetas), np.empty_like(thetas)
    for p1 in p1s:
        spare = cs[cs > 1 - p1]
        for p2 in p2s[p2s < p1]:
            for i, alpha in enumerate(alphas):
                for t in range(len(thetas)):
                    saving = thetas[t] * (p1 - p2) - _COST
                    threshold = p1 + saving / (1 - thetas[t]) if saving > 0 else p1
                    early = alpha * (1 - p1) + (1 - alpha) * max(1 - threshold, 0.0)
                    sales[t] = early + thetas[t] * (1 - p2 - early)
                    revenue[t] = p2 * sales[t] + (p1 - p2) * early
                t, peak = 0, revenue[0]
                for c in spare:
                    while t + 1 < len(thetas) and sales[t + 1] <= c:
                        t += 1
                        peak = max(peak, revenue[t])
                    add_gaps(tally, i, 0, 1, revenue[0], revenue[t], peak)


def own_model(settings: Settings) -> Iterator[Result]:
    """Time statistics of a waiting cost against a compiled scan of 1,000 values of θ."""
    axes: Any = settings.grid().axes
    model = runpy.run_path(str(_EXAMPLES))["waiting_cost"]
    grid = Grid(**axes, model=model, parameters={"cost": _COST})

    def scan() -> Array:
        shape = 2, len(axes["alpha"]), 1
        tally = Tally(np.zeros((*shape, len(THRESHOLDS) + 1), np.int64), *np.zeros((2, *shape)))
        _scan(*map(np.array, axes.values()), _SCANNED, tally)  # type: ignore[call-arg]
        return tally.total[..., 0]

    sides: Any = {"gridclear": partial(gap_stats, grid, "alpha", workers=1), "the scan": scan}
    ours = sides["gridclear"]()
    # The scan is this much cruder, in points of the mean gap.
    np.testing.assert_allclose(scan() / ours.n_cells.values, ours.gap_mean.values, atol=0.05)
    with one_core():
        timings = Timings("statistics of a user's model, one core", sides, settings.rounds(7))
    yield timings.speedup("the scan", 2.5)


def _in_stock(demand: Array, c: Array) -> tuple[Array, Array]:
    """Return f = G(d)/d and its derivative by d, from one incomplete gamma function."""
    k, y = _MARKET_CV**-2, c / demand
    below = special.gammainc(k, k * y)
    mean_below = below - np.exp(k * (np.log(k * y) - y) - math.lgamma(k + 1))
    return mean_below + y * (1 - below), -y * (1 - below) / demand


def _roots(function: Any, low: Array, high: Array, at_low: Array, at_high: Array) -> Array:
    """Return the roots of rising functions by the Illinois method, dropping each once it is found.

    `function` takes the positions of the roots that are still sought, and a guess for each.
    """
    roots, sought = np.empty_like(low), np.arange(len(low))
    while len(sought):
        guess = high - at_high * (high - low) / (at_high - at_low)
        value = function(sought, guess)
        roots[sought], is_across = guess, value * at_high < 0
        is_open = (np.abs(guess - high) > 1e-9) & (np.abs(value) > 1e-14)
        shrink = np.where(np.abs(value) < np.abs(at_high), 1 - value / at_high, 0.5)
        low, at_low = np.where(is_across, high, low), np.where(is_across, at_high, at_low * shrink)
        sought, low, at_low, high, at_high = (
            a[is_open] for a in (sought, low, at_low, guess, value)
        )
    return roots


def _market_gaps(p1: float, p2s: Array, alphas: Array, cs: Array) -> Array:
    """Return both gaps over (policy, p2, α, c), for linear demand in a random market."""
    shape = (len(p2s), len(alphas), len(cs))
    all_sales = (1 - p2s[:, None, None]) * _in_stock(1 - p2s[:, None, None], cs)[0]
    at_zero = _in_stock(1 - p1, cs)
    p2, alpha, c, all_sales, f0, slope0 = (
        np.broadcast_to(a, shape).ravel()
        for a in (p2s[:, None, None], alphas[:, None], cs, all_sales, *at_zero)
    )

    def state(at: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the excess of sales, the revenue, and its slope while strategic customers buy."""
        markdown, total, myopic = p1 - p2[at], 1 - p2[at], alpha[at]
        early = myopic * (1 - p1) + (1 - myopic) * np.maximum(total - markdown / (1 - theta), 0)
        (f, slope), late = _in_stock(early, c[at]), total - early
        psi, fall = p1 * early + theta * p2[at] * late, (1 - myopic) * markdown / (1 - theta) ** 2
        rise = f * (p2[at] * late - fall * (p1 - theta * p2[at])) - slope * fall * psi
        return f * (early + theta * late) - all_sales[at], f * psi, rise

    every, none = np.arange(len(c)), f0 * p1 * (1 - p1)
    choke = (1 - p1) / (1 - p2)  # From here on d1 is constant, so θ̄ has a closed form.
    at_choke, _, _ = state(every, choke)
    f1 = _in_stock(alphas[:, None] * (1 - p1), cs)[0] * np.ones(shape)
    limit = (all_sales / f1.ravel() - alpha * (1 - p1)) / (1 - p2 - alpha * (1 - p1))
    start = f0 * (1 - p1) - all_sales
    limit[start > -1e-15] = 0
    some = np.flatnonzero((at_choke > 0) & (start <= -1e-15))
    bracket = np.zeros(len(some)), choke[some], start[some], at_choke[some]
    limit[some] = _roots(lambda at, theta: state(some[at], theta)[0], *bracket)
    with np.errstate(divide="ignore", invalid="ignore"):
        _, naive, last_rise = state(every, np.minimum(limit, 1))
    past = np.flatnonzero(limit > choke)
    end, last_rise[past] = np.minimum(limit, choke), state(past, choke[past])[2]

    fall = (1 - alpha) * (p1 - p2)
    first_rise = f0 * (p2 * (p1 - p2) - fall * p1) - slope0 * fall * p1 * (1 - p1)
    some = np.flatnonzero((first_rise > 0) & (last_rise < 0))
    bracket = np.zeros(len(some)), end[some], -first_rise[some], -last_rise[some]
    peak = _roots(lambda at, theta: -state(some[at], theta)[2], *bracket)
    best = np.maximum(none, naive)
    earned = np.array([best, naive])
    best[some] = np.maximum(best[some], state(some, peak)[1])
    return (100 * (1 - earned / best)).reshape(2, *shape)


def random_market(settings: Settings) -> Iterator[Result]:
    """Time statistics with `market_cv` against NumPy with SciPy's incomplete gamma function."""
    axes: Any = settings.grid(alphas=4).axes
    p1s, p2s, alphas, cs = axes.values()

    def with_numpy(n_prices: int) -> Array:
        total, largest = np.zeros((2, 2, len(alphas)))
        n_above = np.zeros((len(THRESHOLDS), 2, len(alphas)), np.int64)
        for p1 in p1s:
            for start in range(0, len(lower := p2s[p2s < p1]), n_prices):
                gaps = _market_gaps(p1, lower[start : start + n_prices], alphas, cs)
                total += gaps.sum((1, 3))
                largest = np.maximum(largest, gaps.max((1, 3)))
                n_above += [np.count_nonzero(gaps > cut, axis=(1, 3)) for cut in THRESHOLDS]
        return total

    ours = partial(gap_stats, Grid(**axes, market_cv=_MARKET_CV), "alpha", workers=1)
    found = ours()
    np.testing.assert_allclose(
        with_numpy(32) / found.n_cells.values, found.gap_mean.values, atol=1e-6
    )
    n_prices = 32 if settings.quick else fastest([16, 64], with_numpy, 1)
    sides: Any = {"gridclear": ours, "NumPy with SciPy": partial(with_numpy, n_prices)}
    with one_core():
        timings = Timings("statistics with a random market, one core", sides, settings.rounds(3))
    yield timings.speedup("NumPy with SciPy", 20)


def model_processes(settings: Settings) -> Iterator[Result]:
    """Measure the memory for 10⁹ cells of a model, and how long its first runs spend compiling."""
    command = [
        "-m",
        "gridclear",
        "stats",
        f"--model={_EXAMPLES}:waiting_cost",
        "--parameter=cost=0.02",
    ]
    work = "statistics of a user's model, 10⁹ cells"
    yield measure_process(work, *command, *flags_of(settings.grid(alphas=480)))[1]
    if settings.quick:
        return
    cache = tempfile.mkdtemp(dir=settings.folder)
    for state in ("an empty cache", "a full cache"):
        script = [sys.executable, "-P", "-c", _TWO_RUNS, str(_EXAMPLES)]
        seconds = subprocess.check_output(script, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        work = f"first large run of a user's model, with {state}"
        yield figure(work, "time compiling", float(seconds), " s", at_most=10)
