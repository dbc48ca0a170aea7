"""The figure of `gridclear fit`: each demand curve over the data that it was fitted to."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gridclear.demand.curve import Demand, fit_summary_of
from gridclear.plotting.figures import LINE_COLOURS, new_panel_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARGIN = 0.15  # A curve is drawn beyond the observed prices by this share of their range.


def draw_fits(curves: Mapping[str, Demand]) -> "Figure":
    """Return a figure with a panel for each fitted curve, titled with its label."""
    figure, panels = new_panel_grid(len(curves), (3.2, 2.5), "price", "quantity")
    for panel, (label, curve) in zip(panels, curves.items(), strict=True):
        _draw_fit(panel, label, curve)
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _draw_fit(panel: "Axes", label: str, curve: Demand) -> None:
    """Draw a curve and its data. The curve is dotted where it extrapolates from the data."""
    fit = fit_summary_of(curve)
    assert fit is not None
    low, high = fit.prices[[0, -1]]
    margin = _MARGIN * (high - low)
    prices = np.union1d(np.linspace(max(low - margin, 0), high + margin, 800), [low, high])
    observed = prices if fit.is_complete else prices[(low <= prices) & (prices <= high)]
    blue, purple = LINE_COLOURS[:2]
    (dots,) = panel.plot(fit.prices, fit.quantities, "o", color=blue, alpha=0.8, label="data")
    dots.set(markersize=6, markeredgewidth=0)
    if len(fit.prices) > 100:  # Many large dots would hide each other, and swell a PDF.
        dots.set(markersize=3, alpha=0.3, rasterized=True)
    panel.plot(observed, curve(observed), color=purple, linewidth=2, label="curve")
    if not fit.is_complete:
        panel.plot(prices, curve(prices), ":", color=purple, label="beyond the data")
    title = fit.method if math.isnan(fit.r_squared) else f"{fit.method}, R² = {fit.r_squared:.2f}"
    panel.set_title(f"{label:.28}: {title}" if label else title, fontsize=10, parse_math=False)
    panel.locator_params("x", nbins=4)
    panel.set_ylim(bottom=0)
