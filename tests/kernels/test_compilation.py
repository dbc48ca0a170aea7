"""The kernels' arithmetic, and the machine code that they compile to."""

import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy.special import lambertw

from gridclear import Demand, gap_stats
from gridclear.kernels import arithmetic
from gridclear.kernels.demand import exponential
from gridclear.kernels.fixed_prices import plain
from gridclear.kernels.records import Axes, new_tile
from gridclear.kernels.results import Results
from gridclear.kernels.runtime.caching import CacheEntry
from gridclear.kernels.runtime.compiler import CompiledKernel
from gridclear.model.demand.curve import kernel_curve

PACKED_DIVISION = r"\bv?divpd\b|\bfdiv(\.2d\s+v|\s+v\d+\.2d|\s+z\d+\.d)"  # x86-64, ARM


def test_decay_is_exp():
    x = np.concatenate([np.geomspace(1e-300, 700, 3000), np.linspace(0, 3, 1000)])
    remaining, decayed = np.array([arithmetic.decay(value) for value in x]).T
    np.testing.assert_allclose(remaining, np.exp(-x), rtol=4e-16)
    np.testing.assert_allclose(decayed, -np.expm1(-x), rtol=5e-16)
    assert arithmetic.decay(np.inf) == (0, 1)


def test_lambert_estimate_is_within_its_bound():
    scaled = 1 - np.linspace(1e-3, 1, 2000) ** 2
    estimates = [exponential.lambert_estimate(z) for z in scaled]
    np.testing.assert_allclose(estimates, -lambertw(-scaled / np.e).real, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("demand", [Demand.linear(), Demand.exponential()], ids=str)
def test_inner_loops_use_vector_instructions(demand, monkeypatch):
    for method in ("load_into", "save_from"):  # Cached code cannot be inspected.
        monkeypatch.setattr(CacheEntry, method, lambda *_: False)
    fresh = CompiledKernel(plain.solve_block.source, "inspected").dispatcher
    assert fresh.targetoptions["nogil"]
    one = np.ones(1)
    out = Results(*np.empty((5, 1)), np.empty(1, np.int8))
    fresh(kernel_curve(demand), Axes(one, one, one, one, one), new_tile(), out)
    functions = re.split(r"\n(?=_+ZN\S+:)", fresh.inspect_asm(fresh.signatures[0]))
    for name in ("solve_block", "_across_rows"):
        bodies = [body for body in functions if name in body.partition("\n")[0]]
        assert any(re.search(PACKED_DIVISION, body) for body in bodies), name


def test_the_sum_of_gaps_is_as_exact_as_a_sum_of_floats():
    random = np.random.default_rng(0)
    for scale in (100.0, 1e-7, 1e-300):
        gaps = scale * random.random(5000) ** 20
        cube = xr.DataArray(gaps, {"alpha": 0.5}, ["case"], name="gap_naive")
        mean = gap_stats(cube).gap_mean.item()
        assert mean == pytest.approx(math.fsum(gaps) / len(gaps), rel=1e-14, abs=0)
