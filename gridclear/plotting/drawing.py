"""Maps, lines and revenue curves, drawn into the panels of a plot."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import VARIABLES, Axis, Variable, axis_label
from gridclear.plotting.captions import symbol, typeset
from gridclear.plotting.colours import Colours, colour_map
from gridclear.plotting.facets import Facets
from gridclear.plotting.figures import LINE_COLOURS, REGIME_COLOURS, REGIME_NAMES
from gridclear.plotting.scales import Scale
from gridclear.sources.base import Labels

Along = tuple[str, Labels]  # an axis, in drawing order
_MOST_IN_LEGEND = 16


class Hues:
    """A colour for each value of an axis, or for none."""

    def __init__(self, dim: str | None, labels: Sequence[str], cmap: Any) -> None:
        self.dim, self.labels = dim, labels
        self.colours: Sequence[Any] = LINE_COLOURS[: max(len(labels), 1)]
        self._is_usual = cmap is None and len(labels) <= len(LINE_COLOURS)
        if not self._is_usual:
            self.colours = list(colour_map(cmap)(np.linspace(0, 0.9, max(len(labels), 1))))

    def continue_from(self, panel: Any, count: int) -> None:
        """On a panel that has lines already, take the colours that come after theirs."""
        if self._is_usual:
            start = sum(not line.get_label().startswith("_") for line in panel.lines)
            self.colours = [*islice(cycle(LINE_COLOURS), start, start + count)]

    def explain(self, facets: Facets, styles: Mapping[str, dict[str, Any]]) -> None:
        """One key to the colours, and to any styles of line."""
        from matplotlib import cm, colors, lines

        keys, title = {}, ""
        if facets.is_overlay:  # each line is labelled in full
            facets.panels[0].legend(fontsize="small")
            return
        if self.dim and len(self.labels) > _MOST_IN_LEGEND:
            norm = colors.Normalize(-0.5, len(self.labels) - 0.5)
            scale = cm.ScalarMappable(norm, colors.ListedColormap(list(self.colours)))
            at = np.linspace(0, len(self.labels) - 1, 8).round().astype(int)
            bar = facets.colour_bar(scale, axis_label(self.dim))
            bar.set_ticks(at, labels=[typeset(self.labels[i]) for i in at])
        elif self.dim:
            title, prefix = ("", f"{symbol(self.dim)} = ") if styles else (symbol(self.dim), "")
            pairs = zip(self.labels, self.colours, strict=True)
            keys = {prefix + text: lines.Line2D([], [], color=colour) for text, colour in pairs}
        keys |= {text: lines.Line2D([], [], **style) for text, style in styles.items()}
        if keys:
            facets.legend(keys, title)


def draw_maps(facets: Facets, x: Along, y: Along, maps: Floats, colours: Colours | None) -> Any:
    """`maps` is over (panel, y, x), and holds regimes if it has no `colours`. Returns a mesh."""
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    cmap, norm = (
        ListedColormap(list(REGIME_COLOURS.values())),
        Normalize(0.5, len(REGIME_NAMES) + 0.5),
    )
    if colours is not None:
        cmap, norm = colours.fitted(maps)
    if isinstance(norm, LogNorm):  # which would leave a gap of 0 blank, as if it were invalid
        maps = np.where(maps == 0, np.finfo(float).tiny, maps)
    for panel, whole in zip(facets.panels, maps, strict=True):
        across, up = Scale(panel, "x", *x), Scale(panel, "y", *y)
        x_edges, values = across.cells(whole, 1)
        y_edges, values = up.cells(values, 0)
        mesh = panel.pcolormesh(x_edges, y_edges, values, cmap=cmap, norm=norm, rasterized=True)
    facets.label(across.title, up.title)
    return mesh


def explain_regimes(facets: Facets, mesh: Any) -> None:
    from matplotlib.patches import Patch

    if facets.is_guest:  # a legend would hide cells, or need room that the figure may not have
        names = [name.replace(" ", "\n") for name in REGIME_NAMES]
        style = {"rotation": 90, "va": "center", "ma": "center", "fontsize": "small"}
        facets.colour_bar(mesh, "").set_ticks(range(1, len(names) + 1), labels=names, **style)
    else:
        patches = (Patch(color=colour) for colour in REGIME_COLOURS.values())
        facets.legend(dict(zip(REGIME_NAMES, patches, strict=True)), below=True)


def draw_lines(
    facets: Facets,
    x: Along,
    lines: Sequence[tuple[Axis | Variable, Floats]],
    hues: Hues,
    as_regimes: bool,
    caption: str,
) -> dict[str, dict[str, Any]]:
    """Each variable is over (panel, hue, x). Returns the styles that tell variables apart."""
    styles: dict[str, dict[str, Any]] = {}
    hues.continue_from(facets.panels[0], len(hues.labels) or len(lines))
    scale, *_ = (Scale(panel, "x", *x) for panel in facets.panels)
    order = np.argsort(scale.places)
    marker = "s" if as_regimes else "o" if scale.is_text else "." if len(order) <= 50 else None
    looks = zip(lines, cycle(["-", "--", ":", "-."]), cycle(hues.colours))
    for (what, panels), dashes, colour in looks:
        style = {"linestyle": "" if as_regimes else dashes, "marker": marker}
        styles[what.long_name] = style | {"color": "0.3" if hues.dim else colour}
        for panel, each in zip(facets.panels, panels, strict=True):
            for i, values in enumerate(each):
                apart = 0.5 * (i - (len(each) - 1) / 2) / len(each) * as_regimes
                hue = [f"{symbol(hues.dim)} = {hues.labels[i]}"] if hues.dim else []
                text = typeset("; ".join(filter(None, [what.long_name, *hue, caption])), 60)
                shade = hues.colours[i] if hues.dim else colour
                panel.plot(
                    scale.places[order], values[order] + apart, color=shade, label=text, **style
                )
            if as_regimes:
                panel.set_yticks(range(1, len(REGIME_NAMES) + 1), REGIME_NAMES)
    facets.label(scale.title, axis_label(what) if len(lines) == 1 else what.units or "")
    return styles if len(styles) > 1 else {}


def draw_revenue_curves(
    facets: Facets, cells: Iterable[Sequence[Any]], hues: Hues, caption: str
) -> dict[str, dict[str, Any]]:
    """For each panel, a solved cell of each hue, or None. Returns the styles of the marks."""
    hues.continue_from(facets.panels[0], max(len(hues.labels), 1))
    styles: dict[str, dict[str, Any]] = {
        "Ψ, without a capacity limit": {"linestyle": "--", "color": "0.45"},
        "Π, attainable": {"linewidth": 2.5, "color": "0.3" if hues.dim else hues.colours[0]},
        "θ̄": {"linestyle": ":", "color": "0.2"},
        "optimum": {"linestyle": "", "marker": "*", "markersize": 14, "color": LINE_COLOURS[1]},
    }
    for panel, each in zip(facets.panels, cells, strict=True):
        for cell, colour, hue in zip(each, hues.colours, hues.labels or [""], strict=True):
            if cell is None:
                continue
            psi, pi, limit, best = (
                s | {"color": colour} if hues.dim else s for s in styles.values()
            )
            text = typeset(
                "; ".join(filter(None, [hues.dim and f"{symbol(hues.dim)} = {hue}", caption])), 60
            )
            panel.plot(cell.theta, cell.psi, **psi)
            panel.plot(cell.theta, cell.pi, marker="o", markevery=[0], label=text, **pi)
            panel.axvline(float(cell.theta_max), **limit)
            panel.plot(cell.theta_opt, cell.revenue_opt, **best)
    facets.label(axis_label("theta"), f"revenue ({VARIABLES['pi'].units})")
    if hues.dim:
        styles["optimum"]["color"] = "0.3"
    elif not facets.is_faceted:
        styles[f"θ̄ = {cell.theta_max:.4g}"] = styles.pop("θ̄")
        optimum = f"optimum: θ* = {cell.theta_opt:.4g}, revenue {cell.revenue_opt:.6g}"
        styles[optimum] = styles.pop("optimum")
    return styles
