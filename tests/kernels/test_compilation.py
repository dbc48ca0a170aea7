import os
import re
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.special import lambertw

from gridclear import Demand
from gridclear.demand.curve import kernel_curve
from gridclear.kernels import arithmetic, exponential, solver
from gridclear.kernels.jit import FLAGS
from gridclear.kernels.records import Axes, Results, new_tile
from tests.helpers import ROOT

PACKED_DIVISION = r"\bv?divpd\b|\bfdiv(\.2d\s+v|\s+v\d+\.2d|\s+z\d+\.d)"  # x86-64, ARM
PROBE = """
from gridclear import Demand
from gridclear.kernels.curves import demand_at
print(Demand.linear()(0.25), sum(demand_at.stats.cache_hits.values()))
"""


def test_decay_is_exp():
    x = np.concatenate([np.geomspace(1e-300, 700, 3000), np.linspace(0, 3, 1000)])
    tails, heads = np.array([arithmetic.decay(value) for value in x]).T
    np.testing.assert_allclose(tails, np.exp(-x), rtol=4e-16)
    np.testing.assert_allclose(heads, -np.expm1(-x), rtol=5e-16)
    assert arithmetic.decay(np.inf) == (0, 1)


def test_lambert_estimate_is_within_its_bound():
    scaled = 1 - np.linspace(1e-3, 1, 2000) ** 2
    estimates = [exponential.lambert_estimate(z) for z in scaled]
    np.testing.assert_allclose(estimates, -lambertw(-scaled / np.e).real, atol=1e-6, rtol=0)


@pytest.mark.parametrize("demand", [Demand.linear(), Demand.exponential()], ids=str)
def test_inner_loops_use_vector_instructions(demand):
    assert solver.solve_block.targetoptions["nogil"]
    fresh = numba.njit(**FLAGS)(solver.solve_block.py_func)  # cached code cannot be inspected
    one = np.ones(1)
    out = Results(*np.empty((5, 1)), np.empty(1, np.int8))
    fresh(kernel_curve(demand), Axes(one, one, one, one), new_tile(), out)
    functions = re.split(r"\n(?=_+ZN\S+:)", fresh.inspect_asm(fresh.signatures[0]))
    for name in ("_along_capacities", "_across_rows"):
        bodies = [body for body in functions if name in body.partition("\n")[0]]
        assert any(re.search(PACKED_DIVISION, body) for body in bodies), name


@pytest.fixture
def probe(tmp_path):
    """Runs a kernel from a private copy of the package, and returns its value and cache hits."""
    shutil.copytree(ROOT / "gridclear", tmp_path / "gridclear", ignore=lambda *_: ["__pycache__"])
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def run(**environment):
        return subprocess.check_output(
            [sys.executable, "-B", "-c", PROBE],
            cwd=tmp_path,
            env=inherited | environment,
            text=True,
        ).split()

    return run


def test_the_cache_is_used_and_an_edit_to_a_callee_renews_it(probe, tmp_path):
    assert probe() == ["0.75", "0"]
    assert probe() == ["0.75", "1"]
    callee = tmp_path / "gridclear" / "kernels" / "linear.py"
    callee.write_text(callee.read_text("utf-8").replace("a - curve.b", "a + curve.b"), "utf-8")
    assert probe() == ["1.25", "0"]


def test_kernels_run_with_no_writable_cache_folder(probe, tmp_path):
    blocker = tmp_path / "gridclear" / "kernels" / "__pycache__"
    blocker.touch()
    assert probe(HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == ["0.75", "0"]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_again(probe, tmp_path, ending):
    probe()
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(b"")
    assert probe() == ["0.75", "0"]
    assert probe() == ["0.75", "1"]


def test_kernels_compile_where_numba_is_told_not_to(probe):
    assert probe(NUMBA_DISABLE_JIT="1") == ["0.75", "0"]
