"""Filling the cache with every variant of every kernel, so that no later job has to compile."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gridclear import Demand, Grid, advise, describe, gap_stats, optimal_prices, solve
from gridclear.errors import InputError
from gridclear.kernels.fixed_prices.markdowns import Markdowns, solve_markdowns
from gridclear.kernels.runtime.caching import cache_folders, writable_folder
from gridclear.kernels.runtime.choice import compile_setting, variants_to_compile
from gridclear.kernels.runtime.parallel import compiling_in_processes, share_out
from gridclear.parallel.scheduling import count_threads
from gridclear.solvers.evaluation import OUTPUT_SETS, evaluate, gaps_at
from gridclear.store.codec import encode_floats


def call_every_kernel() -> None:
    """Do a tiny piece of each kind of work, with each family of demand curves."""
    for curve in (Demand.linear(), Demand.exponential(), Demand.table([0, 1], [1, 0])):
        for aversion in (0.0, 0.5):
            grid = Grid(0.5, 0.2, 0.5, theta=0.5, demand=curve, risk_aversion=aversion)
            for names in (*OUTPUT_SETS, ("psi", "pi")):
                evaluate(curve, None, grid.axes, names)
            gap_stats(grid)
            long_axes = 0.5, "0:0.4:n=16", 0.5, "0:1:n=16"  # With these, statistics skip cells.
            gap_stats(Grid(*long_axes, demand=curve, risk_aversion=aversion))
            gaps_at(curve, None, grid.axes)
            solve(0.5, 0.2, 0.5, demand=curve, risk_aversion=aversion)
            optimal_prices(0.5, demand=curve, risk_aversion=aversion)
        solve(0.5, 0.2, 0.5, 0.6, curve, theta=0.5, market_cv=0.5)  # A user's model shares these.
    optimal_prices(0, 1, Demand.table([0, 0.2, 1], [3, 0.4, 0]))  # This needs the search over θ.
    for weights in (None, "p1"):
        describe(Grid(0.5, 0.2, 0.5), "p2", weights=weights)
    advise(Grid(0.5, 0.2, [0.2, 0.8], 0.6))
    Demand.table([1, 2, 3], [2, 1, 0], "linear")
    solve_markdowns(Markdowns(*np.ones((len(Markdowns._fields), 1))), np.empty(1))
    encode_floats(np.zeros(1))


def precompile(workers: int | None, report: Callable[[int, int], object]) -> Path | None:
    """Compile whatever the cache lacks, in `workers` processes.

    Return the folder that the new code went to, or None if the cache was already complete. As each
    kernel finishes, `report` is called with the number that are done and the total.
    """
    if compile_setting() == "never":
        raise InputError("GRIDCLEAR_COMPILE is never, so nothing may be compiled. Unset it.")
    n_processes = None if workers is None else count_threads(workers)
    calls, folder = variants_to_compile(call_every_kernel, math.inf), writable_folder()
    if calls and folder is None:
        raise OSError(
            f"The cache cannot be written in {cache_folders()[0]}, nor in its other folders. Set "
            "NUMBA_CACHE_DIR to a folder that you can write to."
        )

    n_done = itertools.count(1)
    shares = share_out(calls, n_processes)
    with compiling_in_processes(shares, lambda: report(next(n_done), len(calls))):
        missing = [variant for variant, args in calls.items() if not variant.load(args)]
    if missing:
        raise OSError(
            f"{len(missing)} of {len(calls)} kernels did not reach the cache in {folder}. Check "
            "that its disk has room, and run again; GRIDCLEAR_DEBUG=1 shows any error."
        )
    return folder if calls else None
