"""Benchmarks of risk aversion, impatience and salvage, and of grids with many demand curves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gridclear import Grid, gap_stats, optimal_prices, sweep
from gridclear.benchmarks import searches
from gridclear.benchmarks.any_curve import CURVES
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, one_core
from gridclear.benchmarks.processes import flags_of, measure_process
from gridclear.benchmarks.sweeps import clear_folder


def risk_aversion(settings: Settings) -> Iterator[Result]:
    """Time statistics with risk aversion against those of the plain model."""
    plain = settings.grid()
    axes: Any = plain.axes
    sides: Sides = {"plain linear": partial(gap_stats, plain, "alpha")}
    for family in ("linear", "exponential"):
        sides[family] = partial(gap_stats, Grid(**axes, demand=family, risk_aversion=0.5), "alpha")
    neutral, *averse = (run().gap_max.sel(policy="two_extreme").max() for run in sides.values())
    assert min(averse) > neutral
    timings = Timings("statistics with risk aversion", sides, settings.rounds(7))
    for family in ("linear", "exponential"):
        yield timings.ratio(
            f"time of {family} against plain linear", family, "plain linear", at_most=15
        )


def behaviour_memory(settings: Settings) -> Iterator[Result]:
    """Measure the peak memory of a stored sweep that has every optional axis but θ."""
    flags = [
        *flags_of(settings.grid()),
        "--risk-aversion=0.3,0.6",
        "--patience=0.9",
        "--salvage=0.1",
    ]
    flags += ["--demand=linear", "--demand=exponential", "-o", str(settings.folder / "c.zarr")]
    yield measure_process(
        "stored sweep, all axes, 4 × 10⁸ cells", "-m", "gridclear", "sweep", *flags
    )[1]


def many_curves(settings: Settings) -> Iterator[Result]:
    """Time one sweep with 100 curves on an axis against a separate sweep for each curve."""
    prices, n_curves = f"0.005:0.995:n={settings.size(32, 8)}", settings.size(100, 3)
    axes = (prices, prices, "0.01:0.99:n=8", "0.004:0.997:n=128")
    families = {
        "linear": f"linear:b=0.5:1.5:n={n_curves}",
        "normal": f"normal:mean=0.5,sd=0.1:0.3:n={n_curves},tolerance=1e-4",
    }
    for family, text in families.items():
        grid = Grid(*axes, demand=text)
        grids = [Grid(*axes, demand=curve) for curve in grid.demand.values()]

        def separately(grids: list[Grid] = grids) -> list[Any]:
            return [sweep(one, settings.folder / f"{i}.zarr") for i, one in enumerate(grids)]

        together = partial(sweep, grid, settings.folder / "c.zarr")
        assert together().isel(demand=-1, drop=True).equals(separately()[-1])
        sides: Sides = {"on an axis": together, "separate sweeps": separately}
        work = f"100 {family} curves of a million cells, stored"
        timings = Timings(
            work, sides, settings.rounds(3), between=partial(clear_folder, settings.folder)
        )
        yield timings.ratio("time against separate sweeps", *sides, at_most=1.5)


def behaviour_prices(settings: Settings) -> Iterator[Result]:
    """Time `optimal_prices` with all three behavioural axes against differential evolution."""
    alpha, capacity, *draws = np.random.default_rng(0).random((5, settings.size(30, 2)))
    customers = {
        "risk_aversion": 0.9 * draws[0],
        "patience": draws[1] ** 0.2,
        "salvage": draws[2] / 5,
    }
    cases = np.column_stack([alpha, capacity, *customers.values()]).tolist()
    for name in ("linear",) if settings.quick else ("linear", "exponential", "20-knot table"):
        build, function, top_price = CURVES[name]
        ours = partial(optimal_prices, alpha, capacity, build(), **customers)

        def evolve(function: searches.Curve = function, top: float = top_price) -> list[float]:
            return [searches.best_priced_revenue(function, top, *case) for case in cases]

        advantage = ours().revenue_opt.values / evolve() - 1
        assert advantage.min() > -1e-12, "differential evolution must never find more"
        sides: Sides = {"gridclear": ours, "differential evolution": evolve}
        work = f"optimal prices with all three axes, {name}, one core, per case"
        with one_core():
            timings = Timings(
                work, sides, settings.rounds(3), units=dict.fromkeys(sides, len(cases))
            )
        yield timings.speedup("differential evolution", 100)
