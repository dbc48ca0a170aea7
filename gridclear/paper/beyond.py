"""Whether the paper's conclusions survive other customers and curves. These results are ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gridclear import Grid, optimal_prices, worst_case
from gridclear.core.variables import axis_label
from gridclear.paper.figures import Drawn
from gridclear.paper.gap_tables import paper_grid
from gridclear.plotting.figures import new_figure

CURVES = {
    "linear": "linear",
    "exponential": "exponential",
    "normal": "normal:mean=0.5,sd=0.2,tolerance=1e-3",
}
_GAIN_LEVELS = (0.001, 0.5, 1, 2, 4, 8, 16, 32)


def draw_findings() -> Iterator[Drawn]:
    worst = _worst_cases("risk_aversion", [0, 0.1, 0.3, 0.5, 0.7, 0.9])
    linear = worst.sel(demand="linear")
    yield _draw_worst(
        worst,
        f"The two-extreme policy is nearly optimal only for nearly risk-neutral customers. "
        f"With linear demand its worst case grows from {linear[0]:.1f}% to "
        f"{linear.sel(risk_aversion=0.5):.1f}% at "
        f"ρ = 0.5, and to {linear[-1]:.1f}% at ρ = 0.9.",
    )

    worst = _worst_cases("patience", [0, 0.2, 0.4, 0.6, 0.8, 0.9, 1])
    linear = worst.sel(demand="linear")
    yield _draw_worst(
        worst,
        f"Impatience, among risk-neutral customers. With linear demand the worst case is at most "
        f"{linear.max():.1f}%, and it vanishes where nobody waits.",
    )

    alpha = xr.DataArray(np.arange(41) / 40, dims="alpha")
    aversion = xr.DataArray(np.arange(39) / 40, dims="risk_aversion")
    for curve in ("linear", "exponential"):
        best = optimal_prices(alpha, demand=curve, risk_aversion=aversion).revenue_opt
        # Without rationing there is no risk, so those prices are the paper's.
        gain = 100 * (best / best.sel(risk_aversion=0, drop=True) - 1)
        yield _draw_gain(gain.rename("gain"), curve)


def _worst_cases(dim: str, values: list[float]) -> xr.DataArray:
    grids: list[Any] = [{**paper_grid("linear").axes, dim: value} for value in values]
    gaps = [
        [float(worst_case(Grid(**axes, demand=curve)).gap) for axes in grids]
        for curve in CURVES.values()
    ]
    return xr.DataArray(gaps, {"demand": list(CURVES), dim: values}, name="worst_gap")


def _draw_worst(worst: xr.DataArray, caption: str) -> Drawn:
    figure, (panel,) = new_figure()
    dim = str(worst.dims[1])
    for curve, marker in zip(CURVES, "os^", strict=True):
        panel.plot(worst[dim], worst.sel(demand=curve), marker=marker, label=f"{curve} demand")
    panel.set(xlabel=axis_label(dim), ylabel="largest gap of the two-extreme policy (percent)")
    panel.set_ylim(bottom=0)
    panel.legend()
    return Drawn(caption, figure, worst.to_dataset())


def _draw_gain(gain: xr.DataArray, curve: str) -> Drawn:
    from matplotlib.colors import BoundaryNorm

    figure, (panel,) = new_figure()
    shown = gain.where(gain >= _GAIN_LEVELS[0]).transpose("risk_aversion", "alpha")
    norm = BoundaryNorm(_GAIN_LEVELS, 256, extend="max")
    mesh = panel.pcolormesh(gain.alpha, gain.risk_aversion, shown, norm=norm, cmap="viridis")
    figure.colorbar(mesh, label="revenue gained by rationing (percent)", format="%g")
    panel.set(
        xlabel=axis_label("alpha"),
        ylabel=axis_label("risk_aversion"),
        title=f"{curve} demand, c = ∞",
    )
    caption = (
        f"With {curve} demand the paper never rations at optimal prices. Risk aversion makes it "
        f"pay wherever the map is coloured: by {gain.sel(alpha=0, risk_aversion=0.5):.1f}% at "
        f"α = 0 and ρ = 0.5, and by up to {gain.max():.0f}%."
    )
    return Drawn(caption, figure, gain.to_dataset())
