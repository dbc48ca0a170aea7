"""This checkout beside an earlier commit: first runs with an empty cache, and warm runs."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gridclear.benchmarks.harness import Result, Settings, Timings, figure, seconds_of
from gridclear.benchmarks.warm_jobs import JOBS
from gridclear.model.variables import choose_variables
from gridclear.store.layout import Layout

_ROOT = Path(__file__).resolve().parent.parent
_JACKETS = "--demand examples/jackets.csv"
_HISTORY = "--demand examples/history.csv --fit linear --scale 12"
_SMALL_COMMANDS = {
    "`solve`": "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
    "`solve --release`": f"solve --p1 100 --p2 60 --alpha 0.4 --release 171 {_JACKETS}",
    "the README's `advise`": "advise --p1 100 --p2 50,60 --alpha 0.55:0.8 --capacity 950 "
    "--demand linear:a=1540,b=7.8",
    "the worked example's `advise`": f"advise --cases examples/stock.csv {_HISTORY}",
    "`prices`": f"prices --alpha 0.6 --capacity 800 {_JACKETS}",
    "`prices` with risk aversion": "prices --alpha 0.6 --capacity 800 --risk-aversion 0.5 "
    + _JACKETS,
    "`stats` of the paper's grid": "stats examples/paper.toml",
    "`sweep` of the paper's grid": "sweep examples/paper.toml -o cube.zarr --overwrite",
}
_PRICES = "0.0025:1:0.0025"
_LARGE_COMMANDS = {
    "the demo's sweep": "sweep examples/demo.toml -o cube.zarr",
    "the README's sweep": f"sweep --p1 {_PRICES} --p2 {_PRICES} --alpha 0.5 --capacity 0.7 "
    "--risk-aversion 0,0.4,0.8 -o cube.zarr",
}
_MANY_CALLS = """
import gridclear, numpy
for p2, p1 in numpy.sort(numpy.random.default_rng(0).random((600, 2, 3000)), axis=1):
    gridclear.solve(p1, p2, 0.5, 0.6)
"""


class _Installation:
    """One tree of gridclear's source, run in processes with a folder and a cache of their own."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        shutil.copytree(_ROOT / "examples", self.folder / "examples")
        self.environment = os.environ | {
            "PYTHONPATH": str(source),
            "PYTHONDONTWRITEBYTECODE": "",  # An installed package has its bytecode.
            "NUMBA_CACHE_DIR": str(self.folder / "cache"),
            "GRIDCLEAR_COMPILE": "",
        }

    def python(self, *arguments: str, cold: bool = False) -> str:
        """Run Python and return what it prints. A cold run has a new, empty cache."""
        cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.folder)} if cold else {}
        command, environment = [sys.executable, *arguments], self.environment | cache
        return subprocess.run(
            command, cwd=self.folder, env=environment, check=True, capture_output=True, text=True
        ).stdout

    def gridclear(self, command: str, cold: bool = False) -> str:
        """Run a command of gridclear's, as `python` does."""
        return self.python("-m", "gridclear", *shlex.split(command), cold=cold)

    def remove_cube(self) -> None:
        shutil.rmtree(self.folder / "cube.zarr", ignore_errors=True)


def installations(settings: Settings) -> tuple[_Installation, _Installation]:
    """Return this checkout and the baseline. A quick run needs no history, and has this twice."""
    baseline = _ROOT
    if not settings.quick:
        archive = subprocess.check_output(["git", "archive", settings.baseline], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(baseline := settings.folder / "baseline", filter="data")
    return _Installation(_ROOT, settings.folder), _Installation(baseline, settings.folder)


def first_runs(settings: Settings) -> Iterator[Result]:
    """Whole processes. It takes about a quarter of an hour, most of it the baseline's compiling."""
    ours, theirs = installations(settings)
    warm, cold = f"{settings.baseline} warm", f"{settings.baseline} cold"
    for work, command in _SMALL_COMMANDS.items():
        assert ours.gridclear(command, cold=True) == theirs.gridclear(command)
        if not settings.quick:
            sides = {
                "gridclear": partial(ours.gridclear, command, cold=True),
                warm: partial(theirs.gridclear, command),
            }
            timings = Timings(f"first run of {work}", sides, 3)
            yield timings.ratio(f"time against {warm}", "gridclear", warm, at_most=2.5)
    if settings.quick:
        return

    for work, command in _LARGE_COMMANDS.items():
        yield _compile_times(work, command, ours, theirs, settings.baseline)
    for work, arguments, rounds, at_most in (
        ("600 calls of `solve` on 3,000 cells", ("-c", _MANY_CALLS), 2, 2.0),
        ("`paper`", ("-m", "gridclear", "paper"), 1, 0.5),
    ):
        sides = {
            "gridclear": partial(ours.python, *arguments, cold=True),
            cold: partial(theirs.python, *arguments, cold=True),
        }
        timings = Timings(f"first run of {work}", sides, rounds)
        yield timings.ratio(f"time against {cold}", "gridclear", cold, at_most=at_most)


def _compile_times(
    work: str, command: str, ours: _Installation, theirs: _Installation, baseline: str
) -> Result:
    """Compare how much longer a command takes with an empty cache than with a warm one."""

    def extra_seconds(installation: _Installation) -> float:
        seconds = []
        for cold in (True, False):
            installation.remove_cube()
            seconds.append(seconds_of(partial(installation.gridclear, command, cold)))
        return seconds[0] - seconds[1]

    for installation in (ours, theirs):
        installation.remove_cube()
        installation.gridclear(command)
    sides = {"gridclear": partial(extra_seconds, ours), baseline: partial(extra_seconds, theirs)}
    timings = Timings(f"first run of {work}", sides, 3, sides_time_themselves=True)
    return timings.ratio(f"time compiling against {baseline}", "gridclear", baseline, at_most=0.75)


def warm_runs(settings: Settings) -> Iterator[Result]:
    """Time gridclear's side of the other suites against the baseline."""
    return _against_baseline(settings, dict.fromkeys(JOBS, 1.05))


def shards(settings: Settings) -> Iterator[Result]:
    """Count the files of large cubes, and time shards against the baseline, which has none."""
    for alphas, variables, most in ((4800, None, 10_000), (480, "regime,gap_naive", 400)):
        grid = settings.grid(alphas=alphas)
        layout = Layout.plan(grid, choose_variables(variables, grid.axes))
        work = f"{len(layout.variables)} variables of {grid.n_cells:.0e} cells"
        count = figure(work, "files of chunks", layout.n_files, "", at_most=most)
        yield count._replace(detail=f"{layout.n_chunks:,} without shards")
    reads = dict.fromkeys(["a point", "statistics of a slice", "statistics from a cube"], 1.1)
    yield from _against_baseline(settings, {"stored sweep, linear": 1, "top 10": 0.5, **reads})


def _against_baseline(settings: Settings, limits: Mapping[str, float]) -> Iterator[Result]:
    """Time the named `JOBS` in two processes that take turns. Each has a limit on its ratio."""
    with ExitStack() as stack:
        servers = []
        for installation in installations(settings)[: 1 if settings.quick else 2]:
            environment = installation.environment | {"GRIDCLEAR_COMPILE": "always"}
            if settings.quick:  # The checkout's own cache spares it the compiling.
                environment["NUMBA_CACHE_DIR"] = os.environ.get("NUMBA_CACHE_DIR", "")
            script = [sys.executable, "-P", str(Path(__file__).with_name("warm_jobs.py"))]
            server = subprocess.Popen(
                [*script, *["--quick"] * settings.quick],
                cwd=installation.folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            servers.append(stack.enter_context(server))

        for name, limit in limits.items():
            runs = [partial(_ask, server, name) for server in servers]
            for run in runs:
                run()  # The first run makes the job's inputs, and compiles.
            if not settings.quick:
                sides = dict(zip(("gridclear", settings.baseline), runs, strict=True))
                rounds = int(min(max(8 / runs[0](), 9), 41))
                timings = Timings(name, sides, rounds, sides_time_themselves=True)
                yield timings.ratio(f"time against {settings.baseline}", *sides, at_most=limit)


def _ask(server: subprocess.Popen[str], job: str) -> float:
    assert server.stdin is not None
    assert server.stdout is not None
    print(job, file=server.stdin, flush=True)
    return float(server.stdout.readline())
