"""Reporting benchmark results as a Markdown table, as JSON and as a chart."""

import json
import os
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite.binding
from matplotlib.figure import Figure

from benchmarks.harness import Result

_LIBRARIES = ("gridclear", "numpy", "numba", "scipy", "xarray", "dask", "zarr", "jax")
_VECTOR_BITS = {"avx512f": 512, "avx": 256, "sse2": 128, "neon": 128}
HEADER = (
    "| work | measure | result | range | target | medians |\n| --- | --- | --- | --- | --- | --- |"
)


def machine() -> dict[str, Any]:
    """Return a description of the processor, the system and the versions of the libraries."""
    features = llvmlite.binding.get_host_cpu_features()
    return {
        "processor": f"{platform.machine()} {llvmlite.binding.get_host_cpu_name()}",
        "cores": os.cpu_count(),
        "vector_bits": next(
            (bits for name, bits in _VECTOR_BITS.items() if features.get(name)), None
        ),
        "system": platform.system(),
        "python": platform.python_version(),
    } | {name: metadata.version(name) for name in _LIBRARIES}


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table_row(result: Result) -> str:
    """Return a result as a row of the Markdown table that `HEADER` begins."""
    target = ""
    if result.met is not None:
        bound = f"≥ {result.at_least:,}" if result.at_least is not None else f"≤ {result.at_most:,}"
        target = bound if result.met else f"{bound}, **missed**"
    spread = f"{_number(result.low)}–{_number(result.high)}" if result.high > result.low else ""
    value = _number(result.median) + result.unit
    return f"| {' | '.join([result.work, result.measure, value, spread, target, result.detail])} |"


def write(results: Sequence[Result], stem: Path) -> None:
    """Save the results as `stem`.json, and a chart of any speed-ups as `stem`.png."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    rows = [result._asdict() | {"met": result.met} for result in results]
    document = json.dumps({"machine": machine(), "results": rows}, indent=1, ensure_ascii=False)
    stem.with_suffix(".json").write_text(document, "utf-8")
    if speedups := [result for result in results if result.measure.startswith("speed")]:
        _chart(speedups).savefig(stem.with_suffix(".png"), dpi=120)


def _chart(results: Sequence[Result]) -> Figure:
    """Draw each speed-up with its range and its target, on a logarithmic scale."""
    figure = Figure((11, 1.5 + 0.3 * len(results)), layout="constrained")
    panel = figure.add_subplot()
    for row, result in enumerate(results):
        colour = "#AA3377" if result.met is False else "#4477AA"
        panel.plot([result.low, result.high], [row, row], color=colour)
        panel.plot(result.median, row, "o", color=colour)
        beside = (max(result.high, result.at_least or 0), row)
        panel.annotate(f"  {_number(result.median)}×", beside, va="center", fontsize=8)
        if result.at_least:
            panel.plot(result.at_least, row, "k|", markersize=11)
    names = [f"{r.work}: {r.measure.removeprefix('speed ')}".replace("`", "") for r in results]
    panel.set_yticks(range(len(results)), names, fontsize=8)
    panel.set(xscale="log", xlabel="times as fast: median and range; | marks the target")
    panel.margins(x=0.12)
    panel.invert_yaxis()
    panel.grid(axis="x", alpha=0.3)
    about = machine()
    panel.set_title(
        f"{about['cores']} cores, {about['processor']}, {about['vector_bits']}-bit vectors"
    )
    return figure
