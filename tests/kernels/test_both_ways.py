"""The interpreter and the compiler give the same bits, and the interpreter is silent.

Every NaN counts as the same value: its sign and payload depend on the order of operands.
"""

import itertools
import warnings
from math import inf, nan
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridclear
from gridclear import Demand, Grid
from gridclear.kernels.fixed_prices.markdowns import Markdowns, solve_markdowns
from gridclear.kernels.runtime import choice
from gridclear.kernels.runtime.source import KERNELS
from gridclear.model.demand.curve import count_knots
from gridclear.solvers.evaluation import OUTPUT_SETS, evaluate, gaps_at
from gridclear.solvers.fixed_prices import solve_cells
from gridclear.store import writer
from gridclear.store.codec import encode_floats
from tests.helpers import chunks_of
from tests.models import waiting_cost

pytestmark = pytest.mark.slow

FAMILIES = ["linear", "exponential", "table", "long table", "valuations"]
SEEDS = range(2)


def random_curve(family, random):
    if family in ("linear", "exponential"):
        return getattr(Demand, family)(*random.choice([1.0, 0.8, 1.25], 2))
    if family == "valuations":
        return Demand.from_valuations(random.integers(1, 10, 12) / 10, 1)
    n = 6 if family == "table" else 300  # Only a long table is searched in blocks of knots.
    falls = random.random(n) * (random.random(n) < 0.8) + np.eye(n)[0]
    return Demand.table(np.linspace(0, 1, n + 1), np.append(falls[::-1].cumsum()[::-1], 0) / n * 2)


def draw(random, n, *special):
    """Tenths, which make ties, mixed with arbitrary numbers and with the special values."""
    values = np.where(random.random(n) < 0.5, random.integers(0, 11, n) / 10, random.random(n))
    values[random.permutation(n)[: len(special)]] = special
    return values


def customers(random, n):
    return {
        "risk_aversion": 0.95 * draw(random, n, 0, 1),
        "patience": draw(random, n, 0, 1) ** 0.3,
        "salvage": draw(random, n, 0) * (random.random(n) < 0.5),
    }


def separate_cases(curve, random):
    n = 120
    p1, p2, alpha = draw(random, n, 0, 1e100), draw(random, n, 0, 0), draw(random, n, 0, 1)
    p2, p1 = np.where(random.random(n) < 0.9, np.sort([p1, p2], axis=0), [p2, p1])
    capacity = draw(random, n, 0, 0, inf, inf)
    capacity[:20] = np.append(curve(p1[:10]), curve(p2[10:20]))  # Stock that ties with demand.
    case = (p1, p2, alpha, capacity, curve)
    options = {"theta": "0:1:0.25", "release": draw(random, n, 0, inf)}
    awkward = {dim: draw(random, n, nan, inf, 0) for dim in ("p1", "p2", "capacity")}
    return [
        gridclear.solve(*case, **options),
        gridclear.solve(*case, **options, **customers(random, n)),
        solve_cells(curve, None, awkward | {"alpha": draw(random, n, nan)})._asdict(),
        {"gaps": gaps_at(curve, None, awkward | {"alpha": alpha}).gap_naive},
        {"demand": curve(draw(random, n, nan, inf, -inf, 0))},
    ]


def blocks(curve, random):
    found = []
    for capacities in (draw(random, 3, 0, inf), draw(random, 20, 0, inf, curve(0.5))):
        axes = (draw(random, 3, 0.5, 1), draw(random, 3, 0, 0.5), draw(random, 3, 0, 1), capacities)
        for extra in ({}, {"risk_aversion": [0, 0.6], "salvage": [0, 0.3]}, {"patience": 0}):
            grid = Grid(*axes, theta="0:1:0.25", demand=curve, **extra)
            for names in (*OUTPUT_SETS, ("psi", "pi")):
                found.append(
                    {k: v.copy() for k, v in evaluate(curve, None, grid.axes, names).items()}
                )
    return found


def statistics(curve, random):
    capacities = np.append(np.linspace(0, 1, 17), inf)
    grid = Grid(draw(random, 3, 0.3), "0:0.32:0.02", draw(random, 3, 0.8), capacities, demand=curve)
    gaps = np.where(random.random(3000) < 0.3, nan, 100 * draw(random, 3000, 0, 1, 1) ** 8)
    masked = xr.DataArray(gaps.reshape(3, -1), {"alpha": [0, 0.5, 1]}, ["alpha", "case"])
    cautious = Grid(**grid.axes, demand=curve, risk_aversion=0.4, patience=0.9, salvage=0.04)
    return [
        gridclear.gap_stats(cautious, "p2"),
        gridclear.gap_stats(Grid(0.5, 0.2, 0.8, capacities, demand=curve, salvage=[0, 0.1])),
        gridclear.gap_stats(Grid(0.5, 0.2, 0.8, capacities, demand=curve)),
        gridclear.describe(grid, "1 / gap_naive - theta_opt", "alpha"),
        gridclear.describe(grid, "revenue_opt", "regime", weights="theta_max"),
        gridclear.gap_stats(grid, "alpha"),
        gridclear.gap_stats(grid, "capacity", quantiles=0.9),
        gridclear.gap_stats(masked.rename("gap_naive"), "alpha", quantiles=0.5),
        *(
            {"span": np.array(encode_floats(values)[1:])}
            for values in (draw(random, 50, nan, -inf, -0.0), np.array([nan]), np.array([inf, -1]))
        ),
    ]


def prices(curve, random):
    alpha, capacity = draw(random, 5, 0, 1), draw(random, 5, 0, inf)
    if count_knots(curve) > 100:  # The search for a gain from rationing would take a minute.
        capacity[capacity > 0] = inf
    return [
        gridclear.optimal_prices(alpha, capacity, curve, salvage=[0, 0, 0, 0.2, 2]),
        gridclear.optimal_prices(0.3, capacity[:2], curve, risk_aversion=0.5, patience=0.9),
    ]


def advice(curve, random):
    axes = ([0.5, 0.7], draw(random, 3, 0, 0.3), draw(random, 3, 0, 1), [0, 0.45, inf])
    several = {"own": curve, "other": "exponential:a=1,b=2"}
    return [
        gridclear.advise(Grid(*axes, demand=curve)),
        gridclear.advise(Grid(*axes, demand=several, risk_aversion=[0, 0.5], salvage=[0, 0.4])),
    ]


def line_fit(curve, random):
    x = draw(random, 40, 0, 1)
    sold = curve(x) * random.choice([0.9, 1, 1.1], 40) * (x < 0.7)
    fitted = Demand.read(pd.DataFrame({"price": x, "quantity": sold}), "linear")
    return [{"fit": fitted([0, 0.5])}]


def general_solver(curve, random):
    n = 12
    p2, p1 = np.sort([draw(random, n, 0, 1), draw(random, n, 0)], axis=0)
    case = (p1, p2, draw(random, n, 0, 1), draw(random, n, 0, inf), curve)
    options = {"theta": "0:1:0.25", "market_cv": random.choice([0, 0.02, 0.3], n)}
    costs = {"cost": draw(random, n, 0) / 10}
    return [
        gridclear.solve(*case, **options, **customers(random, n)),
        gridclear.solve(*case, **options, model=waiting_cost, parameters=costs),
        gridclear.sweep(Grid(0.5, 0.3, [0.2, 0.7], "0:1:0.1", demand=curve, market_cv=0.3)).load(),
    ]


def markdowns(curve, random):
    cases, revenue = Markdowns(*(draw(random, 60, 0, 1) for _ in Markdowns._fields)), np.empty(60)
    solve_markdowns(cases, revenue)
    return [{"revenue": revenue}]


WORK = [general_solver, separate_cases, blocks, statistics, prices, advice, line_fit, markdowns]


def bits(results):
    """The bytes of every array, by its place among the results and its name."""
    found = {}
    for i, result in enumerate(results):
        for name in result:
            values = np.asarray(result[name])
            if values.dtype.kind == "f":
                values = np.where(np.isnan(values), nan, values).view(np.int64)
            found[i, name] = values.tolist()
    return found


def run(work, family, seed, setting, monkeypatch):
    monkeypatch.setenv("GRIDCLEAR_COMPILE", setting)
    random = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", gridclear.InputWarning)
        return bits(work(random_curve(family, random), random))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("work", WORK)
def test_the_same_bits(work, family, seed, monkeypatch):
    interpreted = run(work, family, seed, "never", monkeypatch)
    compiled = run(work, family, seed, "always", monkeypatch)
    assert [key for key in compiled if compiled[key] != interpreted[key]] == []


def test_that_work_reaches_every_kernel(monkeypatch):
    called, run_variant = set(), choice.Variant.run

    def recording_run(variant, args):
        called.add(variant.kernel.source)
        return run_variant(variant, args)

    monkeypatch.setattr(choice.Variant, "run", recording_run)
    for work in WORK:
        for family in ("linear", "valuations"):
            run(work, family, 0, "always", monkeypatch)
    assert called == set(KERNELS)


@pytest.mark.parametrize("settings", [("never", "always"), ("always", "never")], ids="-".join)
def test_a_cube_resumes_across_interpreter_and_compiler(settings, cli, small_chunks, monkeypatch):
    flags = ["--p1=0.2:1:0.2", "--p2=0:0.8:0.2", "--alpha=0.3,0.8", "--capacity=0:1:0.1"]
    flags += ["--risk-aversion=0,0.5", "--theta=0,0.5", "--demand=linear", "--demand=exponential"]
    monkeypatch.setenv("GRIDCLEAR_COMPILE", settings[0])
    cli("sweep", *flags, "-o", "whole.zarr")
    n_encoded, encode = itertools.count(), writer.encode_block

    def encode_a_few(*args):
        if next(n_encoded) >= 3:
            raise OSError("The disk is gone.")
        return encode(*args)

    with monkeypatch.context() as patch:
        patch.setattr(writer, "encode_block", encode_a_few)
        cli("sweep", *flags, "-o", "cube.zarr", "--workers=1", status=1)
    assert 0 < len(list(Path("cube.zarr/regime").glob("c.*"))) <= 3

    monkeypatch.setenv("GRIDCLEAR_COMPILE", settings[1])
    cli("sweep", *flags, "-o", "cube.zarr")
    assert chunks_of("cube.zarr") == chunks_of("whole.zarr")
    cli("verify", "whole.zarr")
    min(Path("whole.zarr/revenue_opt").glob("c.*")).write_bytes(b"damaged")
    cli("verify", "whole.zarr", status=1)
    cli("verify", "whole.zarr", "--repair")
    assert chunks_of("whole.zarr") == chunks_of("cube.zarr")
