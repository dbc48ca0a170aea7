"""The jobs of `warm_runs`. They use only the public interface, so any release can run them.

Run as a script, it reads the name of a job from each line of input, and prints its seconds.
"""

import gc
import shutil
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import gridclear
from gridclear import Demand, Grid

Run = Callable[[], object]

_IS_QUICK = __name__ == "__main__" and "--quick" in sys.argv
_NORMAL = "normal:mean=0.5,sd=0.15"


def _size(usual: int) -> int:
    return max(usual // 32, 3) if _IS_QUICK else usual


def _grid(n_alphas: int = 48, n_prices: int = 128, **options: Any) -> Grid:
    prices = f"0.005:0.995:n={_size(n_prices)}"
    axes: Any = {"alpha": f"0.01:0.99:n={_size(n_alphas)}", "capacity": "0.004:0.997:n=128"}
    return Grid(prices, prices, **axes | options)


def _table() -> Demand:
    quantities = np.append(np.random.default_rng(1).random(19).cumsum()[::-1], 0)
    return Demand.table(np.linspace(0, 1, 20), quantities / quantities[0])


@cache
def _cube(n_alphas: int = 48) -> str:
    gridclear.sweep(_grid(n_alphas), path := f"{n_alphas}.zarr")
    return path


def _sweep(**options: Any) -> Run:
    return partial(gridclear.sweep, _grid(**options), "new.zarr")


def _statistics(**options: Any) -> Run:
    return partial(gridclear.gap_stats, _grid(**options), "alpha", workers=1)


def _cases(n_cases: int, demand: str) -> Run:
    p2, p1, alpha, capacity = np.random.default_rng(0).random((4, _size(n_cases)))
    curve = Grid(1, 0, 0, demand=demand).demand
    return partial(gridclear.solve, np.maximum(p1, p2), np.minimum(p1, p2), alpha, capacity, curve)


def _prices(demand: Any, **customers: Any) -> Run:
    alpha, capacity = np.random.default_rng(0).random((2, _size(50)))
    return partial(gridclear.optimal_prices, alpha, capacity, demand, **customers)


def _advice() -> Run:
    p1, p2 = f"0.3:0.8:n={_size(40)}", f"0.1:0.6:n={_size(40)}"
    grid = Grid(p1, p2, "0.2:0.9:n=20", 0.7, demand="linear:a=1,b=0.9:1.1:n=10")
    return partial(gridclear.advise, grid, workers=1)


def _history() -> Run:
    random, n_products = np.random.default_rng(0), _size(3000)
    prices = random.uniform(20, 80, 100 * n_products).round(2)
    skus = [f"SKU{i}" for i in range(n_products)] * 100
    sales = pd.DataFrame({"sku": skus, "price": prices, "units": random.poisson(500 - 5 * prices)})
    sales.to_csv("history.csv", index=False)
    return partial(Demand.read_many, "history.csv", "linear", scale=12)


def _lazy_maxima(grid: Grid) -> Run:
    return lambda: gridclear.sweep(grid).max().compute()


def _query(n_alphas: int, **options: Any) -> Run:
    return partial(gridclear.query, _cube(n_alphas), **options)


def _half_of_the_cube() -> Run:
    return partial(gridclear.gap_stats, gridclear.open_cube(_cube()).sel(alpha=slice(0.5, 1)))


def _point() -> Run:
    cell = {"p1": 0.995, "p2": 0.005, "alpha": 0.01, "capacity": 0.997}
    return lambda: gridclear.query(gridclear.select(gridclear.open_cube(_cube()), **cell))


JOBS: dict[str, Callable[[], Run]] = {
    "stored sweep, linear": _sweep,
    "stored sweep, exponential": lambda: _sweep(demand="exponential"),
    "stored sweep, one capacity": lambda: _sweep(n_prices=512, capacity=np.inf),
    "stored sweep, revenue curves": lambda: _sweep(capacity=0.61, theta="0:1:n=64"),
    "stored sweep, 20 curves": lambda: _sweep(n_alphas=8, n_prices=32, demand="linear:b=1:2:n=20"),
    "statistics, linear": _statistics,
    "statistics, exponential": lambda: _statistics(demand="exponential"),
    "statistics, one capacity": lambda: _statistics(n_prices=1024, capacity=np.inf),
    "statistics, 20 knots": lambda: _statistics(demand=_table()),
    "statistics, normal": lambda: _statistics(n_alphas=8, demand=_NORMAL),
    "statistics, normal, one capacity": lambda: _statistics(capacity=0.6, demand=_NORMAL),
    "statistics, risk aversion": lambda: _statistics(n_alphas=16, risk_aversion=0.5),
    "statistics, risk aversion, exponential": lambda: _statistics(
        n_alphas=16, risk_aversion=0.5, demand="exponential"
    ),
    "statistics, risk aversion, normal": lambda: _statistics(
        n_alphas=4, risk_aversion=0.5, demand=_NORMAL
    ),
    "statistics, risk aversion, normal, one capacity": lambda: _statistics(
        n_alphas=16, capacity=0.6, risk_aversion=0.5, demand=_NORMAL
    ),
    "statistics, salvage": lambda: _statistics(salvage=0.1),
    "statistics, patience": lambda: _statistics(n_alphas=16, patience=0.8),
    "statistics, patience, one capacity": lambda: _statistics(capacity=0.6, patience=0.8),
    "statistics, risk aversion, one capacity": lambda: _statistics(capacity=0.6, risk_aversion=0.4),
    "statistics, by α and capacity": lambda: partial(
        gridclear.gap_stats, _grid(), ["alpha", "capacity"], workers=1
    ),
    "statistics from a cube": lambda: partial(gridclear.gap_stats, _cube(), "alpha"),
    "statistics of a slice": _half_of_the_cube,
    "maxima of a lazy sweep": lambda: _lazy_maxima(_grid(12, demand="exponential")),
    "a point": _point,
    "top 10": lambda: _query(480, top=10, sort="gap_naive"),
    "a rare condition": lambda: _query(480, where="gap_two_extreme > 3.5"),
    "best prices by group": lambda: _query(48, top=1, sort="revenue_opt", by="alpha,capacity"),
    "separate cases, linear": lambda: _cases(3_000_000, "linear"),
    "a few separate cases, linear": lambda: _cases(5_000, "linear"),
    "a few separate cases, normal": lambda: _cases(5_000, _NORMAL),
    "optimal prices, 20 knots": lambda: _prices(_table()),
    "optimal prices, risk aversion": lambda: _prices("linear", risk_aversion=0.5),
    "optimal prices, risk aversion, 20 knots": lambda: _prices(_table(), risk_aversion=0.5),
    "advice": _advice,
    "a sales history": _history,
}


def _serve() -> None:
    warnings.simplefilter("ignore", gridclear.InputWarning)
    prepared = cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        run = prepared(line.strip())
        gc.collect()
        started = time.perf_counter()
        run()
        seconds = time.perf_counter() - started
        shutil.rmtree("new.zarr", ignore_errors=True)
        print(seconds, flush=True)


if __name__ == "__main__":
    _serve()
