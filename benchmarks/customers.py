"""Benchmarks of statistics beyond the plainest case: other customers, curves and groups."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gridclear import Grid, gap_stats
from gridclear.benchmarks import formulas, rivals
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, assert_agree, one_core

_NORMAL = "normal:mean=0.5,sd=0.15"
_AVERSE, _IMPATIENT = {"risk_aversion": formulas.RISK_AVERSION}, {"patience": formulas.PATIENCE}
# Each case has the family of its rival's loop, and how its grid differs from the standard one.
_CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "salvage": ("salvage", {"salvage": 0.1}),
    "risk aversion, one capacity": ("risk aversion", _AVERSE | {"capacity": 0.6}),
    "patience": ("patience", _IMPATIENT),
    "patience, one capacity": ("patience", _IMPATIENT | {"capacity": 0.6}),
    "by α and capacity": ("linear", {}),
    "normal curve, risk aversion": ("fine table", _AVERSE | {"demand": _NORMAL}),
}


def customers(settings: Settings) -> Iterator[Result]:
    """Time statistics for other customers, curves and groups against Numba loops, on one core."""
    for name, (family, changes) in _CASES.items():
        axes: Any = settings.grid(alphas=16 if family == "fine table" else 48).axes
        grid, by_capacity = Grid(**axes | changes), name.endswith("and capacity")
        by = ["alpha", "capacity"] if by_capacity else ["alpha"]
        sides: Sides = {
            "gridclear": partial(gap_stats, grid, by, workers=1),
            "a plain Numba loop": partial(rivals.numba_statistics, grid, family, by_capacity),
        }
        ours, theirs = (run() for run in sides.values())
        if family == "fine table":  # That loop is approximate.
            for key in ("gap_max", "gap_mean"):
                np.testing.assert_allclose(theirs[key], ours[key], atol=0.01)
        else:
            assert_agree(ours, theirs)
        with one_core():
            timings = Timings(f"statistics, {name}, one core", sides, settings.rounds(7))
        yield timings.rate(grid.n_cells)
        yield timings.speedup("a plain Numba loop", 2.5)
