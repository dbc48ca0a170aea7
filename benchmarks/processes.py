"""Benchmarks of whole processes: start-up time, peak memory, and very large grids."""

import csv
import io
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gridclear import Grid, gap_stats, query, sweep
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, figure
from gridclear.benchmarks.sweeps import clear_folder
from gridclear.store.files import LocalFiles
from gridclear.store.opening import as_view

_PAPER = Path(__file__).resolve().parent.parent / "examples" / "paper.toml"
_LIST_IMPORTS = """
import sys
from gridclear.cli.main import main
main(sys.argv[1:])
print(*(name for name, module in sys.modules.items() if getattr(module, "__file__", None)))
"""
# This sets up the garbage collector as the gridclear command does.
_IMPORT = "import gc; gc.set_threshold(200_000, 1_000); import {}; gc.freeze()"
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_LAZY_SLICE = """
import gridclear
lazy = gridclear.sweep(gridclear.Grid(*["0.001:1:0.001"] * 4))
assert lazy.gap_naive.sel(alpha=0.5, capacity=0.5).count() == 499_500
"""


def _python(*arguments: object, **environment: str) -> str:
    """Run Python in a new process with these extra environment variables, and return its output."""
    command = [sys.executable, *map(str, arguments)]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # Cache our bytecode, as the libraries have theirs.
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    ).stdout


def _gridclear(*arguments: object, **environment: str) -> str:
    return _python("-m", "gridclear", *arguments, **environment)


def flags_of(grid: Grid) -> list[str]:
    """Return the command-line flags for a grid whose axes are evenly spaced."""
    return [f"--{dim}={v[0]}:{v[-1]}:n={len(v)}" for dim, v in grid.axes.items()]


def measure_process(work: str, *arguments: object) -> tuple[float, Result]:
    """Run Python with these arguments, and return its seconds and a result for its peak memory."""
    started = time.perf_counter()
    peak = int(_python("-c", _MEASURE, sys.executable, *arguments))
    mebibytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - started, figure(
        work, "peak memory", mebibytes, " MiB", at_most=1024
    )


def start_up(settings: Settings) -> Iterator[Result]:
    """Time a small command against merely importing the libraries that it uses."""
    stats = partial(_gridclear, "stats", _PAPER)
    assert "2.4772" in stats()
    # Numba imports much of itself, and SciPy, only when the first kernel loads.
    modules = _python("-c", _LIST_IMPORTS, "stats", _PAPER).splitlines()[-1].split()
    libraries = [name for name in modules if re.fullmatch(r"(?!gridclear|_)[\w.]+", name)]
    sides: Sides = {
        "gridclear": stats,
        "its imports": partial(_python, "-c", _IMPORT.format(", ".join(libraries))),
        "three imports": partial(_python, "-c", _IMPORT.format("numpy, numba, dask")),
    }
    timings = Timings(
        "`gridclear stats`, the paper's grid, whole process", sides, settings.rounds(9)
    )
    yield timings.ratio(
        "time against its libraries' imports", "gridclear", "its imports", at_most=1.3
    )
    yield timings.ratio("time against `import numpy, numba, dask`", "gridclear", "three imports")


def growth(settings: Settings) -> Iterator[Result]:
    """Measure how time and peak memory grow with ten times the cells."""
    grids = {"10⁸": settings.grid(), "10⁹": settings.grid(alphas=480)}
    path, clean_up = settings.folder / "c.zarr", partial(clear_folder, settings.folder)
    jobs: dict[str, Any] = {"statistics": gap_stats, "stored sweep": partial(sweep, store=path)}
    for job, run in jobs.items():
        sides: Sides = {size: partial(run, grid) for size, grid in grids.items()}
        timings = Timings(
            f"{job}, ten times the cells", sides, settings.rounds(3), between=clean_up
        )
        yield timings.ratio("time", "10⁹", "10⁸", at_most=11)
        for size, grid in grids.items():
            command = ["stats"] if job == "statistics" else ["sweep", "-o", path]
            yield measure_process(
                f"{job}, {size} cells", "-m", "gridclear", *command, *flags_of(grid)
            )[1]
            clean_up()

    question = "describe", *flags_of(grids["10⁹"]), "revenue_opt / p1", "--quantiles=0.5"
    yield measure_process("an expression with its median, 10⁹ cells", "-m", "gridclear", *question)[
        1
    ]

    # A large page cache can cost the system more for each byte, whatever program fills it.
    def write(n_files: int) -> None:
        path.mkdir()
        for i in range(settings.size(n_files, 1)):
            (path / str(i)).write_bytes(content)

    content = os.urandom(3_600_000)
    sides = {"10⁸": partial(write, 100), "10⁹": partial(write, 1000)}
    timings = Timings("plain writes of as many bytes", sides, settings.rounds(3), between=clean_up)
    yield timings.ratio("time", "10⁹", "10⁸")


def point(settings: Settings) -> Iterator[Result]:
    """Time opening a cube and querying one cell, which should not depend on the cube's size."""
    paths = {size: settings.folder / f"{i}.zarr" for i, size in enumerate(("10⁷", "10⁹"))}
    for path, alphas in zip(paths.values(), (5, 480), strict=True):
        sweep(settings.grid(alphas=alphas), path)

    def revenue(path: Path) -> object:
        view = as_view(path).select({"p1": 0.995, "p2": 0.005, "alpha": 0.01, "capacity": 0.997})
        return query(view).revenue_opt.item()

    assert revenue(paths["10⁷"]) == revenue(paths["10⁹"])
    sides: Sides = {size: partial(revenue, path) for size, path in paths.items()}
    timings = Timings("opening a cube and querying a point", sides, settings.rounds(15))
    yield timings.ratio("time at 10⁹ cells against 10⁷", "10⁹", "10⁷", at_most=2)


def case_table(settings: Settings) -> Iterator[Result]:
    """Time the `solve` command on a CSV file of a million cases."""
    n_rows, path = settings.size(1_000_000, 1_000), settings.folder / "cases.csv"
    values = np.random.default_rng(0).random((n_rows, 4))
    columns = np.column_stack([np.arange(n_rows), values[:, 0] + values[:, 1], values[:, 1:]])
    formats = ["%07d", *["%.4f"] * 4]
    np.savetxt(path, columns, formats, ",", header="sku,p1,p2,alpha,capacity", comments="")
    started = time.perf_counter()
    printed = _gridclear("solve", "--cases", path, "--format", "csv")
    seconds = time.perf_counter() - started
    assert printed.count("\n") == n_rows + 1
    path.unlink()
    yield figure("`solve --cases`, a million rows, whole process", "time", seconds, " s")


def large(settings: Settings) -> Iterator[Result]:
    """Measure time and memory on very large grids, and check the estimates of `--dry-run`.

    It takes minutes and 15 GB of disk. `make bench-large` runs it.
    """

    def cubic(length: int) -> list[str]:
        return flags_of(Grid(*[f"0.001:0.999:n={settings.size(length, 20)}"] * 4))

    path, export = settings.folder / "c.zarr", settings.folder / "c.nc"
    (expected,) = csv.DictReader(
        io.StringIO(_gridclear("sweep", *cubic(212), "--dry-run", "--format=csv"))
    )
    gridclear = ("-m", "gridclear")
    runs: dict[str, tuple[object, ...]] = {
        "statistics over 10¹¹ cells, nothing stored": (
            *gridclear,
            "stats",
            *cubic(563),
            "--by=alpha",
        ),
        "stored sweep of 2 × 10⁹ cells": (*gridclear, "sweep", *cubic(212), "-o", path),
        "one variable of it to NetCDF": (
            *gridclear,
            "export",
            path,
            export,
            "--variables=gap_naive",
        ),
        "lazy sweep of 10¹² cells, one price map": ("-c", _LAZY_SLICE),
    }
    for work, arguments in runs.items():
        seconds, memory = measure_process(work, *arguments)
        yield figure(work, "time, whole process", seconds, " s")
        yield memory
        if work.startswith("stored"):
            used = LocalFiles(str(path), path).used_bytes()
            for name, actual in (("seconds", seconds), ("bytes", used)):
                error_factor = max(actual / float(expected[name]), float(expected[name]) / actual)
                yield figure(work, f"error of `--dry-run` in {name}", error_factor, "×", at_most=2)
    shutil.rmtree(path)
    export.unlink()
