"""Reporting benchmark results as a table, as JSON and as a chart, and reading a saved run."""

import json
import math
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import llvmlite.binding
import numpy as np
from dask.system import CPU_COUNT

import gridclear
from gridclear.benchmarks.harness import Result
from gridclear.errors import InputError
from gridclear.io.atomic_write import atomic_write
from gridclear.io.decoding import read_text
from gridclear.io.locations import Location, suffix
from gridclear.parallel.scheduling import count_threads
from gridclear.plotting import figures
from gridclear.plotting.styles import LINE_COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIBRARIES = ("numpy", "numba", "xarray", "dask", "zarr")
_VECTOR_BITS = {"avx512f": 512, "avx": 256, "sse2": 128, "neon": 128}
HEADER = (
    "| work | measure | result | range | target | medians |\n| --- | --- | --- | --- | --- | --- |"
)


class Run(NamedTuple):
    """Some results, and the machine that gave them."""

    machine: dict[str, Any]
    results: list[Result]


def machine() -> dict[str, Any]:
    """Return a description of the processor, the system and the versions of the libraries."""
    features = llvmlite.binding.get_host_cpu_features()
    return {
        "processor": f"{platform.machine()} {llvmlite.binding.get_host_cpu_name()}",
        "cores": CPU_COUNT,
        "threads": count_threads(None),
        "vector_bits": next((n for name, n in _VECTOR_BITS.items() if features.get(name)), None),
        "system": platform.system(),
        "python": platform.python_version(),
        "gridclear": gridclear.__version__,
    } | {name: metadata.version(name) for name in _LIBRARIES}


def describe_machine(about: Mapping[str, Any], besides: Mapping[str, Any] = {}) -> str:
    """Return the facts about a machine, without those that it shares with another."""
    facts = {key: about.get(key, "unknown") for key in besides or about}
    own = (
        f"{key.replace('_', ' ')} {fact}" for key, fact in facts.items() if besides.get(key) != fact
    )
    return ", ".join(own) + "."


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _range(result: Result) -> str:
    return f"{_number(result.low)}–{_number(result.high)}" if result.high > result.low else ""


def table_row(result: Result) -> str:
    """Return a result as a row of the Markdown table that `HEADER` begins."""
    target = ""
    if result.met is not None:
        bound = f"≥ {result.at_least:,}" if result.at_least is not None else f"≤ {result.at_most:,}"
        target = bound if result.met else f"{bound}, **missed**"
    cells = result.work, result.measure, _number(result.median) + result.unit, _range(result)
    return f"| {' | '.join([*cells, target, result.detail])} |"


def columns(
    results: Sequence[Result], saved: Sequence[Result] | None, for_reading: bool
) -> dict[str, Any]:
    """Return the results as a table, each with any saved one and its change in percent."""
    table: dict[str, Any] = {key: [getattr(r, key) for r in results] for key in ("work", "measure")}
    medians = np.array([result.median for result in results])
    if for_reading:
        table["result"] = [_number(result.median) + result.unit for result in results]
        table["range"] = list(map(_range, results))
    else:
        table |= {"result": medians, "unit": [result.unit.strip() for result in results]}
        table |= {key: np.array([getattr(r, key) for r in results]) for key in ("low", "high")}
    if saved is None:
        return table
    by_name = {(result.work, result.measure, result.unit): result.median for result in saved}
    before = np.array([by_name.get((r.work, r.measure, r.unit), math.nan) for r in results])
    change = 100 * (medians / before - 1)
    if not for_reading:
        return table | {"saved": before, "change_percent": change}
    table["saved"] = [_number(value) if value == value else "" for value in before]
    return table | {"change": [f"{value:+.0f}%" if value == value else "" for value in change]}


def save(run: Run, path: Location) -> None:
    """Save a run as JSON, or draw its speed-ups, as the path's suffix says."""
    if suffix(path) != ".json":
        figures.save(chart(run), path)
        return
    rows = [result._asdict() | {"met": result.met} for result in run.results]
    document = json.dumps({"machine": run.machine, "results": rows}, indent=1, ensure_ascii=False)
    with atomic_write(path) as temporary:
        temporary.write_text(document + "\n", "utf-8")


def read(path: str) -> Run:
    """Return a saved run, or raise InputError."""
    text = read_text(Path(path).expanduser())
    try:
        document = json.loads(text)
        results = [
            Result(**{key: row[key] for key in Result._fields}) for row in document["results"]
        ]
        if results and all(
            0 < r.median < math.inf and r.work + r.measure + r.unit for r in results
        ):
            return Run(dict(document["machine"]), results)
    except (KeyError, RecursionError, TypeError, ValueError):
        pass
    raise InputError(f"{path} is not a saved run. Make one with: gridclear bench -o before.json")


def chart(run: Run) -> "Figure":
    """Draw each speed-up with its range, on a logarithmic scale, in a colour for each rival."""
    speedups = [result for result in run.results if result.measure.startswith("speed against")]
    works = list(dict.fromkeys(result.work for result in speedups))
    figure, (panel,) = figures.new_figure((8.5, 1.9 + 0.32 * len(works)))
    for i, measure in enumerate(dict.fromkeys(result.measure for result in speedups)):
        own = [result for result in speedups if result.measure == measure]
        rows, medians = [works.index(r.work) for r in own], [r.median for r in own]
        spreads = np.transpose([(r.median - r.low, r.high - r.median) for r in own])
        look: Any = {"color": LINE_COLOURS[i % len(LINE_COLOURS)], "fmt": "osD^v<>"[i % 7]}
        panel.errorbar(medians, rows, xerr=spreads, label=measure.removeprefix("speed "), **look)
        for row, result in zip(rows, own, strict=True):
            panel.annotate(f"  {result.median:.2g}×", (result.high, row), va="center", fontsize=8)
    panel.set_yticks(range(len(works)), [work.replace("`", "") for work in works], fontsize=9)
    panel.axvline(1, color="0.5", linewidth=0.8)
    panel.set_xscale("log")
    panel.set(xlabel="times as fast: median and range", ylim=(len(works) - 0.4, -0.6))
    panel.margins(x=0.12)
    low, high = panel.get_xlim()
    ticks = [x for x in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500) if low <= x <= high]
    panel.set_xticks(ticks, list(map(str, ticks)))
    panel.minorticks_off()
    panel.grid(alpha=0.25)
    about = run.machine
    panel.set_title(f"{about['cores']} cores, {about['processor']}", fontsize="medium")
    if speedups:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
