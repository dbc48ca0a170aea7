"""The report's figures: the paper's Figures 1 to 4, and gridclear's own results beyond them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from gridclear import Grid, optimal_prices, plot, solve, sweep, worst_case
from gridclear.model.variables import describe_in_words
from gridclear.paper.gap_tables import paper_grid
from gridclear.plotting.figures import new_figure

_CURVES = {
    "linear": "linear",
    "exponential": "exponential",
    "normal": "normal:mean=0.5,sd=0.2,tolerance=1e-3",
}
_GAIN_LEVELS = (0.001, 0.5, 1, 2, 4, 8, 16, 32)
_SHARE = "share of the revenue at optimal prices"


class ReportFigure(NamedTuple):
    """A figure, with its caption and the data that the report saves beside it."""

    caption: str
    figure: Figure
    data: xr.Dataset | xr.DataArray


def draw_figures() -> Iterator[ReportFigure]:
    """Yield Figures 1 to 4 of the paper, recomputed."""
    prices = "0.0025:0.9975:0.005"
    plane = sweep(Grid(prices, prices, 0.5), variables=["regime", "gap_pricing"]).load()
    # The paper's model has no units, so the labels name none.
    over_prices = {"xlabel": describe_in_words("p1"), "ylabel": describe_in_words("p2")}
    regimes = plot(plane, "regime")
    regimes.axes[0].set(**over_prices)
    yield ReportFigure(
        "Where rationing beats both extremes: the prices are close and small. The paper sketches "
        "this region for any α from 1/4; here α is 0.5.",
        regimes,
        plane[["regime"]],
    )

    cell = Grid(0.3, 0.1, 0.8, theta="0:1:0.005")
    curve = plot(cell, "psi")
    curve.axes[0].set_ylabel("revenue")
    yield ReportFigure(
        "Revenue over θ for a case where rationing pays. It is concave up to θ = 7/9, then linear.",
        curve,
        sweep(cell, variables="psi").load(),
    )

    ratio = (1 - plane.gap_pricing / 100).squeeze().rename("ratio")
    figure, (panel,) = new_figure()
    bands = panel.contourf(ratio.p1, ratio.p2, ratio.T, np.linspace(0, 1, 21), cmap="viridis")
    figure.colorbar(bands, label=_SHARE, ticks=np.linspace(0, 1, 6))
    best = optimal_prices(0.5)
    panel.plot(best.p1_opt, best.p2_opt, "k*", markersize=12, label="optimal prices (5/7, 3/7)")
    panel.set(**over_prices, title="α = 0.5, c = ∞")
    panel.legend(loc="upper left")
    yield ReportFigure("Optimal rationing does not make up for poor prices.", figure, ratio)

    row = solve(0.4, xr.DataArray(np.arange(1, 400) / 1000, dims="p2"), 0.5)
    policies = {
        "revenue_opt": ("optimal rationing", "-"),
        "revenue_two_extreme": ("two-extreme", "--"),
        "revenue_naive": ("naive, θ = 1", ":"),
    }
    shares = row[list(policies)] / float(best.revenue_opt)
    figure, (panel,) = new_figure()
    for name, (text, dashes) in policies.items():
        panel.plot(shares.p2, shares[name], dashes, linewidth=2, label=text)
    panel.set(xlabel=describe_in_words("p2"), ylabel=_SHARE, title="p₁ = 0.4, α = 0.5, c = ∞")
    panel.legend()
    yield ReportFigure("The three policies as the clearance price varies.", figure, shares)


def draw_findings() -> Iterator[ReportFigure]:
    """Yield figures that test the paper's conclusions with risk-averse or impatient customers."""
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
    """Return the two-extreme policy's worst gap for each curve, at each value of the axis `dim`."""
    axes: dict = {**paper_grid("linear").axes, dim: values}
    return (
        worst_case(Grid(**axes, demand=_CURVES), by=["demand", dim])
        .gap.reset_coords(drop=True)
        .rename("worst_gap")
    )


def _draw_worst(worst: xr.DataArray, caption: str) -> ReportFigure:
    """Draw the result of `_worst_cases`, with a line for each demand curve."""
    figure, (panel,) = new_figure()
    dim = str(worst.dims[1])
    for curve, marker in zip(_CURVES, "os^", strict=True):
        panel.plot(worst[dim], worst.sel(demand=curve), marker=marker, label=f"{curve} demand")
    panel.set(
        xlabel=describe_in_words(dim), ylabel="largest gap of the two-extreme policy (percent)"
    )
    panel.set_ylim(bottom=0)
    panel.legend()
    return ReportFigure(caption, figure, worst)


def _draw_gain(gain: xr.DataArray, curve: str) -> ReportFigure:
    """Draw the percentage that rationing gains over α and risk aversion. Blank means no gain."""
    figure, (panel,) = new_figure()
    shown = gain.where(gain >= _GAIN_LEVELS[0]).transpose("risk_aversion", "alpha")
    norm = BoundaryNorm(_GAIN_LEVELS, 256, extend="max")
    mesh = panel.pcolormesh(gain.alpha, gain.risk_aversion, shown, norm=norm, cmap="viridis")
    figure.colorbar(mesh, label="revenue gained by rationing (percent)", format="%g")
    panel.set(xlabel=describe_in_words("alpha"), ylabel=describe_in_words("risk_aversion"))
    panel.set_title(f"{curve} demand, c = ∞")
    caption = (
        f"With {curve} demand the paper never rations at optimal prices. Risk aversion makes it "
        f"pay wherever the map is coloured: by {gain.sel(alpha=0, risk_aversion=0.5):.1f}% at "
        f"α = 0 and ρ = 0.5, and by up to {gain.max():.0f}%."
    )
    return ReportFigure(caption, figure, gain)
