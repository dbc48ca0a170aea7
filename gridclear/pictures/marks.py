"""Maps, lines and revenue curves, drawn into the panels of a plot."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from gridclear.pictures.facets import Facets
from gridclear.pictures.figures import LINE_COLOURS, REGIME_COLOURS, REGIME_NAMES
from gridclear.pictures.scales import Colours, Scale, colour_map, typeset
from gridclear.pictures.wording import in_words, symbol
from gridclear.values import Floats
from gridclear.variables import VARIABLES, describe, label

_MOST_IN_LEGEND = 16


class Hues:
    """A colour for each value of an axis, or for none."""

    def __init__(self, dim: str | None, labels: Sequence[str], cmap: Any) -> None:
        self.dim, self.labels = dim, labels
        self.colours: Sequence[Any] = LINE_COLOURS[: max(len(labels), 1)]
        if cmap is not None or len(labels) > len(LINE_COLOURS):
            self.colours = list(colour_map(cmap)(np.linspace(0, 0.9, max(len(labels), 1))))

    def explain(self, facets: Facets, styles: Mapping[str, dict[str, Any]]) -> None:
        """One key to the colours, and to any styles of line."""
        from matplotlib import cm, colors, lines

        keys, title = {}, ""
        if self.dim and len(self.labels) > _MOST_IN_LEGEND:
            norm = colors.Normalize(-0.5, len(self.labels) - 0.5)
            scale = cm.ScalarMappable(norm, colors.ListedColormap(list(self.colours)))
            at = np.linspace(0, len(self.labels) - 1, 8).round().astype(int)
            bar = facets.colour_bar(scale, label(self.dim))
            bar.set_ticks(at, labels=[typeset(self.labels[i]) for i in at])
        elif self.dim:
            title, prefix = ("", f"{symbol(self.dim)} = ") if styles else (symbol(self.dim), "")
            pairs = zip(self.labels, self.colours, strict=True)
            keys = {prefix + text: lines.Line2D([], [], color=colour) for text, colour in pairs}
        keys |= {text: lines.Line2D([], [], **style) for text, style in styles.items()}
        if keys:
            facets.legend(keys, title)


def draw_maps(facets: Facets, x: Scale, y: Scale, maps: Floats, colours: Colours | None) -> Any:
    """`maps` is over (panel, y, x), and holds regimes if it has no `colours`. Returns a mesh."""
    from matplotlib.colors import ListedColormap, LogNorm, Normalize

    if colours is None:
        cmap = ListedColormap(list(REGIME_COLOURS.values()))
        norm = Normalize(0.5, cmap.N + 0.5)
    else:
        cmap, norm, extend = colours.fitted(maps)
        norm.extend = extend  # where a colour bar looks for it
        if isinstance(norm, LogNorm):  # which would leave a gap of 0 blank, as if it were invalid
            maps = np.where(maps <= 0, np.finfo(float).tiny, maps)
    for panel, values in zip(facets.panels, maps, strict=True):
        mesh = panel.pcolormesh(x.edges, y.edges, values, cmap=cmap, norm=norm, rasterized=True)
        x.put_ticks(panel.xaxis)
        y.put_ticks(panel.yaxis)
    facets.label(x.title, y.title)
    return mesh


def explain_map(facets: Facets, mesh: Any, name: str, as_regimes: bool) -> None:
    from matplotlib.patches import Patch

    if not as_regimes:
        facets.colour_bar(mesh, label(name))
    elif facets.is_guest:  # a legend would hide cells, or need room that the figure may not have
        bar = facets.colour_bar(mesh, "")
        bar.set_ticks(range(1, len(REGIME_NAMES) + 1), labels=REGIME_NAMES)
    else:
        patches = (Patch(color=colour) for colour in REGIME_COLOURS.values())
        facets.legend(dict(zip(REGIME_NAMES, patches, strict=True)), below=True)


def draw_lines(
    facets: Facets, x: Scale, lines: Mapping[str, Floats], hues: Hues, as_regimes: bool
) -> dict[str, dict[str, Any]]:
    """Each variable is over (panel, hue, x). Returns the styles that tell variables apart."""
    styles: dict[str, dict[str, Any]] = {}
    marker = "s" if as_regimes else "o" if x.is_text else "." if len(x.places) <= 50 else None
    looks = zip(lines, cycle(["-", "--", ":", "-."]), cycle(LINE_COLOURS))
    for name, dashes, colour in looks:
        style = {"linestyle": "" if as_regimes else dashes, "marker": marker}
        styles[in_words(name)] = style | {"color": "0.3" if hues.dim else colour}
        for panel, each in zip(facets.panels, lines[name], strict=True):
            for i, values in enumerate(each):
                apart = 0.5 * (i - (len(each) - 1) / 2) / len(each) * as_regimes
                shade, text = (
                    (hues.colours[i], hues.labels[i]) if hues.dim else (colour, label(name))
                )
                panel.plot(x.places, values + apart, color=shade, label=typeset(text), **style)
    for panel in facets.panels:
        x.put_ticks(panel.xaxis)
        if as_regimes:
            panel.set_yticks(range(1, len(REGIME_NAMES) + 1), REGIME_NAMES)
    facets.label(x.title, label(name) if len(lines) == 1 else describe(name).units or "")
    return styles if len(styles) > 1 else {}


def draw_revenue_curves(
    facets: Facets, cells: Iterable[Sequence[Any]], hues: Hues
) -> dict[str, dict[str, Any]]:
    """For each panel, a solved cell of each hue, or None. Returns the styles of the marks."""
    styles: dict[str, dict[str, Any]] = {
        "Ψ, without a capacity limit": {"linestyle": "--", "color": "0.45"},
        "Π, attainable": {"linewidth": 2.5, "color": "0.3" if hues.dim else hues.colours[0]},
        "θ̄": {"linestyle": ":", "color": "0.2"},
        "optimum": {"linestyle": "", "marker": "*", "markersize": 14, "color": LINE_COLOURS[1]},
    }
    for panel, each in zip(facets.panels, cells, strict=True):
        for cell, colour in zip(each, hues.colours, strict=True):
            if cell is None:
                continue
            psi, pi, limit, best = (
                s | {"color": colour} if hues.dim else s for s in styles.values()
            )
            panel.plot(cell.theta, cell.psi, **psi)
            panel.plot(cell.theta, cell.pi, marker="o", markevery=[0], **pi)
            panel.axvline(float(cell.theta_max), **limit)
            panel.plot(cell.theta_opt, cell.revenue_opt, **best)
    facets.label(label("theta"), f"revenue ({VARIABLES['pi'].units})")
    if hues.dim:
        styles["optimum"]["color"] = "0.3"
    elif not facets.is_faceted:
        styles[f"θ̄ = {cell.theta_max:.4g}"] = styles.pop("θ̄")
        optimum = f"optimum: θ* = {cell.theta_opt:.4g}, revenue {cell.revenue_opt:.6g}"
        styles[optimum] = styles.pop("optimum")
    return styles
