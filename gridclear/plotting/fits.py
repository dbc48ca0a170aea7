"""Each curve drawn over the data that it came from."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.demand.curve import Demand, fit_summary_of
from gridclear.plotting.figures import LINE_COLOURS, panels_in_a_square

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARGIN = 0.15  # of the range of prices seen


def draw_fits(curves: Mapping[str, Demand]) -> "Figure":
    figure, panels = panels_in_a_square(len(curves), (3.2, 2.5))
    for panel, (label, curve) in zip(panels, curves.items(), strict=True):
        _draw_fit(panel, label, curve)
    figure.supylabel("quantity", fontsize="medium")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("price", fontsize="medium")
    return figure


def _draw_fit(panel: Any, label: str, curve: Demand) -> None:
    seen = fit_summary_of(curve)
    assert seen is not None
    low, high = seen.prices[[0, -1]]
    reach = _MARGIN * (high - low)
    wide = np.union1d(np.linspace(max(low - reach, 0), high + reach, 800), [low, high])
    within = wide if seen.is_complete else wide[(low <= wide) & (wide <= high)]
    blue, purple = LINE_COLOURS[:2]
    is_crowded = len(seen.prices) > 100
    dots = {"markersize": 3 if is_crowded else 6, "alpha": 0.3 if is_crowded else 0.8}
    panel.plot(
        seen.prices,
        seen.quantities,
        "o",
        color=blue,
        markeredgewidth=0,
        label="data",
        rasterized=is_crowded,
        **dots,
    )
    panel.plot(within, curve(within), color=purple, linewidth=2, label="curve")
    if not seen.is_complete:
        panel.plot(wide, curve(wide), ":", color=purple, label="beyond the data")
    quality = "" if math.isnan(seen.r_squared) else f", R² = {seen.r_squared:.2f}"
    panel.set_title(
        f"{label:.28}: " * bool(label) + seen.method + quality, fontsize=10, parse_math=False
    )
    panel.locator_params("x", nbins=4)
    panel.set_ylim(bottom=0)
