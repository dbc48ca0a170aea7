"""When a kernel is interpreted and when it is compiled."""

import os
import pickle
import signal
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import gridclear
from gridclear import Demand, Grid, InputError
from gridclear.kernels.runtime import caching, choice, parallel
from gridclear.precompile import call_every_kernel
from gridclear.store import layout
from tests.helpers import EXAMPLES, HANG_SECONDS, run_command


@pytest.fixture
def compiler(monkeypatch):
    """An empty cache, and a stand-in for Numba that records what it is asked to do.

    Interpreting takes just the time that was forecast, however fast the machine is.
    """
    seen = SimpleNamespace(compiled=[], interpreted=Counter(), cached=set(), seconds=0.0)
    interpret = choice.interpret

    def new_code(variant):
        name, function = variant.kernel.__name__, variant.kernel.interpreted
        return SimpleNamespace(
            compile=lambda args: seen.compiled.append(name),
            load=lambda args: True,
            dispatcher=lambda *args: interpret(function, args),
        )

    def counting_interpret(function, args):
        seen.interpreted[function.__name__] += 1
        seen.seconds += choice.seconds_to_interpret(function.__name__, args)
        return interpret(function, args)

    monkeypatch.setenv("GRIDCLEAR_COMPILE", "")
    monkeypatch.setattr(choice, "_variants", {})
    monkeypatch.setattr(choice, "time", SimpleNamespace(thread_time=lambda: seen.seconds))
    monkeypatch.setattr(choice, "interpret", counting_interpret)
    monkeypatch.setattr(choice, "may_be_cached", lambda kernel, _: kernel.__name__ in seen.cached)
    monkeypatch.setattr(choice.Variant, "_new_code", new_code)
    monkeypatch.setattr(parallel, "_start_child", lambda: None)
    return seen


def compiling_takes(seconds, monkeypatch):
    monkeypatch.setattr(choice, "seconds_to_compile", lambda kernel, family: seconds)


@pytest.mark.slow
def test_the_manuals_small_examples_are_interpreted(compiler, cli):
    jackets, history = EXAMPLES / "jackets.csv", EXAMPLES / "history.csv"
    cli("solve", "--p1=0.3", "--p2=0.1", "--alpha=0.8", "--capacity=0.8")
    cli("prices", "--alpha=0.6", "--capacity=800", "--risk-aversion=0.5", "--demand", jackets)
    cli("advise", "--cases", EXAMPLES / "stock.csv", "--demand", history, "--fit=linear")
    cli("sweep", EXAMPLES / "paper.toml", "-o", "paper.zarr")
    cli("stats", EXAMPLES / "paper.toml")
    assert compiler.compiled == []


JOBS = {
    "stored": lambda grid: gridclear.sweep(grid, "cube.zarr"),
    "lazy": lambda grid: gridclear.sweep(grid).load(),
    "one lazy variable": lambda grid: gridclear.sweep(grid, variables="regime").load(),
    "rows": gridclear.query,
    "top": lambda grid: gridclear.query(grid, top=1, sort="gap_naive"),
    "count": lambda grid: gridclear.query(grid, count=True, by="regime"),
    "netcdf": lambda grid: gridclear.export(grid, "cube.nc", variables="regime"),
    "plot": lambda grid: gridclear.plot(grid, "gap_naive"),
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_a_job_of_many_small_blocks_compiles_at_its_first(job, compiler, cli, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 100)
    monkeypatch.setattr("gridclear.sources.base._COMPUTED_CHUNK_CELLS", 100)
    monkeypatch.setattr("gridclear.store.netcdf._CHUNK_CELLS", 100)
    compiling_takes(0.01, monkeypatch)  # That is about ten blocks.
    JOBS[job](Grid("0.5:0.8:n=8", "0.1:0.4:n=8", "0:1:n=4", "0.1:1:n=8"))
    assert "solve_block" in compiler.compiled
    # A stored sweep first tries one cell, and a ranking ends by solving one cell in full.
    assert compiler.interpreted["solve_block"] == (job in ("stored", "top"))


def test_many_small_calls_switch_once_they_have_cost_a_compilation(compiler, monkeypatch):
    compiling_takes(1.0, monkeypatch)
    clock = iter(np.arange(1000) * 0.3)
    monkeypatch.setattr(choice, "time", SimpleNamespace(thread_time=clock.__next__))
    for _ in range(10):
        Demand.linear()(0.5)
    assert (compiler.interpreted["demand_at"], compiler.compiled) == (4, ["demand_at"])


def test_a_job_keeps_its_choice_unless_it_overruns_by_far(compiler, monkeypatch):
    compiling_takes(1.0, monkeypatch)
    clock = iter(np.arange(1000) * 0.3)
    monkeypatch.setattr(choice, "time", SimpleNamespace(thread_time=clock.__next__))
    job = choice.Job(Demand.linear(), 10)
    for _ in range(10):
        job(0.5)
    assert (compiler.interpreted["demand_at"], compiler.compiled) == (7, ["demand_at"])


def test_a_job_that_is_sent_to_a_worker_chooses_again(compiler):
    job = choice.Job(Demand.linear(), 10)
    job(0.5)
    compiler.cached.add("demand_at")
    job(0.5)
    assert compiler.interpreted["demand_at"] == 2
    assert pickle.loads(pickle.dumps(job))(0.5) == 0.5
    assert (compiler.interpreted["demand_at"], compiler.compiled) == (2, [])


def test_the_setting_overrides_the_choice(compiler, monkeypatch):
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "always")
    Demand.linear()(0.5)
    assert (compiler.interpreted["demand_at"], compiler.compiled) == (0, ["demand_at"])
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "never")
    choice.Job(Demand.linear(), 1e12)(0.5)
    choice.Job(Demand.exponential(), 1e12)(0.5)
    assert (compiler.interpreted["demand_at"], compiler.compiled) == (2, ["demand_at"])
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "yes")
    with pytest.raises(InputError, match="always or never"):
        Demand.linear()(0.5)


@pytest.mark.slow
def test_shares_are_balanced_and_complete(compiler):
    calls = choice.variants_to_compile(call_every_kernel, np.inf)
    shares = parallel.share_out(calls, 3)
    assert sorted(id(variant) for share in shares for variant in share) == sorted(map(id, calls))
    seconds = [sum(variant.compile_seconds for variant in share) for share in shares]
    assert max(seconds) < 1.3 * min(seconds)


def test_compile_says_why_it_cannot(compiler, cli, monkeypatch):
    monkeypatch.setattr("gridclear.precompile.call_every_kernel", lambda: Demand.linear()(0.5))
    assert "1 of 1 kernels did not reach the cache" in cli("compile", status=1).err
    monkeypatch.setattr(caching, "_is_writable", lambda folder: False)
    assert "Set NUMBA_CACHE_DIR" in cli("compile", status=1).err
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "never")
    assert "Unset it" in cli("compile", status=2).err


@pytest.mark.slow
def test_a_small_job_needs_no_numba(tmp_path):
    code = "import gridclear, sys; gridclear.solve(0.3, 0.1, 0.8); print('numba' in sys.modules)"
    cold = os.environ | {"GRIDCLEAR_COMPILE": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=cold, text=True) == "False\n"


@pytest.mark.slow
def test_other_processes_compile_into_the_cache(tmp_path):
    code = """if True:
        import gridclear.precompile as p
        from gridclear.cli.main import main
        from gridclear.kernels.runtime.notice import has_compiled
        p.call_every_kernel = lambda: [p.Demand.linear()(0.5), p.Demand.exponential()(0.5)]
        print(main(["compile", "--workers=2"]), main(["compile"]), p.Demand.linear()(0.5))
        print(has_compiled())
    """
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=cold, text=True, capture_output=True)
    assert done.stdout.split() == ["0", "0", "0.5", "False"]
    assert "Compiled 2 of 2 kernels" in done.stderr
    assert done.stderr.endswith("already complete.\n")
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


HELD_COMPILATION = f"""
import os, time
from gridclear.kernels.runtime.choice import Variant
def hold(*_):
    os.write(2, b"held\\n")
    time.sleep({HANG_SECONDS})
    os.write(2, b"ran on\\n")
Variant.compile = hold
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "number"),
    [("run", signal.SIGTERM), ("main", signal.SIGTERM), ("run", signal.SIGKILL)],
    ids=["command", "library", "killed"],
)
def test_compiling_processes_end_with_their_parent(spawn, tmp_path, entry, number):
    code = f"""if True:
        from gridclear.cli.main import {entry}
        from gridclear.kernels.runtime import parallel
        parallel._CHILD = {HELD_COMPILATION!r} + parallel._CHILD
        parallel._START_SECONDS, parallel.CPU_COUNT = -1, 1
        {entry}()
    """
    cold = {"NUMBA_CACHE_DIR": str(tmp_path), "GRIDCLEAR_COMPILE": "always", "GRIDCLEAR_DEBUG": "1"}
    sweep = "sweep", EXAMPLES / "paper.toml", "-o", tmp_path / "cube.zarr"
    parent = spawn(
        sys.executable, "-c", code, *sweep, env=os.environ | cold, stderr=subprocess.PIPE
    )
    assert parent.stderr.readline() == "held\n"
    parent.send_signal(number)
    # The child shares this pipe, so it closes only when both have gone.
    assert "ran on" not in parent.communicate(timeout=HANG_SECONDS)[1]


@pytest.mark.slow
def test_nothing_compiles_after_the_compile_command(tmp_path):
    """Every kind of work, with arguments as real jobs pass them, finds its code in the cache."""
    run_command("compile", check=True, env=os.environ | {"GRIDCLEAR_COMPILE": ""})
    code = """if True:
        import os, pytest
        from gridclear.kernels.runtime.notice import has_compiled
        from tests.kernels.test_both_ways import FAMILIES, WORK, run
        for work in WORK:
            for family in FAMILIES:
                run(work, family, 0, "always", pytest.MonkeyPatch())
        print(has_compiled())
    """
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=EXAMPLES.parent, text=True)
    assert printed == "False\n"
