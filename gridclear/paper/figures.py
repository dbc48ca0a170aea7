"""Figures 1 to 4."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridclear import Grid, optimal_prices, plot, solve, sweep
from gridclear.core.variables import axis_label
from gridclear.plotting.figures import new_figure


class Drawn(NamedTuple):
    caption: str
    figure: Any
    data: xr.Dataset


def draw_figures() -> Iterator[Drawn]:
    prices = "0.0025:0.9975:0.005"
    plane = sweep(Grid(prices, prices, 0.5), variables=["regime", "gap_pricing"]).load()
    yield Drawn(
        "Where rationing beats both extremes: the prices are close and small. The paper sketches "
        "this region for any α from 1/4; here α is 0.5.",
        plot(plane, "regime"),
        plane[["regime"]],
    )

    cell = Grid(0.3, 0.1, 0.8, theta="0:1:0.005")
    yield Drawn(
        "Revenue over θ for a case where rationing pays. It is concave up to θ = 7/9, then linear.",
        plot(cell, "psi"),
        sweep(cell, variables="psi").load(),
    )

    ratio = (1 - plane.gap_pricing / 100).squeeze().rename("ratio")
    figure, (panel,) = new_figure()
    bands = panel.contourf(ratio.p1, ratio.p2, ratio.T, np.linspace(0, 1, 21), cmap="viridis")
    figure.colorbar(
        bands, label="share of the revenue at optimal prices", ticks=np.linspace(0, 1, 6)
    )
    best = optimal_prices(0.5)
    panel.plot(best.p1_opt, best.p2_opt, "k*", markersize=12, label="optimal prices (5/7, 3/7)")
    panel.set(xlabel=axis_label("p1"), ylabel=axis_label("p2"), title="α = 0.5, c = ∞")
    panel.legend(loc="upper left")
    yield Drawn("Optimal rationing does not make up for poor prices.", figure, ratio.to_dataset())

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
    panel.set(xlabel=axis_label("p2"), ylabel="share of the revenue at optimal prices")
    panel.set_title("p₁ = 0.4, α = 0.5, c = ∞")
    panel.legend()
    yield Drawn("The three policies as the clearance price varies.", figure, shares)
