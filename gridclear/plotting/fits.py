"""The figure of `gridclear fit`: each demand curve over the data that it was fitted to."""

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gridclear.model.demand.curve import Demand, fit_summary_of
from gridclear.plotting.figures import fit_height, new_panel_grid
from gridclear.plotting.styles import Style, choose_style, using_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARGIN = 0.15  # A curve is drawn beyond the observed prices by this share of their range.


def draw_fits(curves: Mapping[str, Demand], *, style: str = "default") -> "Figure":
    """Return a figure with a panel for each fitted curve, titled with its label."""
    look = choose_style(style)
    with using_settings(look.settings):
        figure, panels = new_panel_grid(len(curves), (3.2, 2.5), "price", "quantity", look)
        for panel, (label, curve) in zip(panels, curves.items(), strict=True):
            _draw_fit(panel, label, curve, look)
        keys = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in panels)
        legend = {text: key for pairs in keys for key, text in pairs}
        n_columns = 2 if len(panels) == 1 else 3 if len(panels) < 5 or look.is_print else 5
        figure.legend(
            legend.values(), legend, loc="outside upper center", ncols=n_columns, frameon=False
        )
        if look.is_print:
            fit_height(figure, panels, 0.72)
    return figure


def _draw_fit(panel: "Axes", label: str, curve: Demand, style: Style) -> None:
    """Draw a curve and its data. The curve is dotted where it extrapolates from the data."""
    fit = fit_summary_of(curve)
    assert fit is not None
    low, high = fit.seen_prices
    margin = _MARGIN * (high - low) if high > 1.1 * low or not fit.uncertainty else 0.25 * high
    prices = np.union1d(np.linspace(max(low - margin, 0), high + margin, 800), [low, high])
    is_sample = fit.answers is not None  # A sample of valuations gives demand at every price.
    observed = prices if is_sample else prices[(low <= prices) & (prices <= high)]
    blue, purple, *_, red = ("0.45", "black", "black") if style.is_print else style.line_colours
    scale = 0.55 if style.is_print else 1
    data = "sales, adjusted" if fit.uncertainty else "data"
    (dots,) = panel.plot(fit.prices, fit.quantities, "o", color=blue, label=data)
    # Print has no transparency, which EPS lacks.
    dots.set(markersize=6 * scale, markeredgewidth=0, alpha=None if style.is_print else 0.8)
    if len(fit.prices) > 100:  # Many large dots would hide each other, and swell a PDF.
        dots.set(markersize=3 * scale, alpha=None if style.is_print else 0.3, rasterized=True)
    if fit.left_out is not None:
        is_near = fit.left_out[0] <= 2 * high  # A mistyped price would squash the rest.
        x, y = np.where(is_near, fit.left_out[0], prices[-1]), fit.left_out[1]
        panel.plot(x, y, "x", color=red, markersize=5 * scale, clip_on=False, label="left out")
    panel.plot(observed, curve(observed), color=purple, linewidth=2 * scale, label="curve")
    if not is_sample:
        panel.plot(prices, curve(prices), ":", color=purple, label="beyond the data")
    panel.set_ylim(0, panel.get_ylim()[1])  # A wide band must not change the scale.

    title = fit.method if math.isnan(fit.r_squared) else f"{fit.method}, R² = {fit.r_squared:.2f}"
    if known := fit.uncertainty:
        factor = known.band(prices)
        edges = curve(prices) / factor, np.minimum(curve(prices) * factor, 2 * panel.get_ylim()[1])
        fill: dict = {"color": "0.85"} if style.is_print else {"color": purple, "alpha": 0.15}
        panel.fill_between(prices, *edges, **fill, linewidth=0, label="90% band")
        title = f"elasticity {fit.as_row()['elasticity']:.1f}"
        if known.borrowed > 0.5:
            title += f",\n{known.borrowed:.0%} borrowed"
    if label:
        title = (
            f"{textwrap.fill(label[:28], 22)}\n{title}"
            if style.is_print
            else f"{label:.28}: {title}"
        )
    panel.set_title(title, fontsize="medium", parse_math=False)
    panel.locator_params("x", nbins=4)
