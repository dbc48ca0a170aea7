"""The colours of a plot: a scale for the values of a map, and a look for each line."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize, to_rgba
from matplotlib.lines import Line2D

from gridclear.errors import InputError, unknown_name_error
from gridclear.model.checks import Floats
from gridclear.plotting.captions import axis_title, symbol, typeset
from gridclear.plotting.facets import Facets
from gridclear.plotting.styles import DASHES, MARKERS, Style

LineStyle = dict[str, Any]  # The keyword arguments of a Matplotlib line.

_NORMS = {None: Normalize, "linear": Normalize, "log": LogNorm}
_MAX_LEGEND_ENTRIES = 16
_MIN_CONTRAST = 2  # between a line and its background, as WCAG defines the ratio
# It stops short of white, which means an invalid cell.
_GREYS = ListedColormap(np.linspace([0.88] * 3, [0] * 3, 256), "print")


def _colour_map(cmap: str | Colormap | None) -> Colormap:
    """Return a Matplotlib colour map. An unknown name is an InputError that suggests another."""
    if isinstance(cmap, str) and cmap not in colormaps:
        raise unknown_name_error("colour map", cmap, colormaps)
    return colormaps.get_cmap(cmap)  # type: ignore[arg-type]  # None gives the default.


@dataclass(frozen=True)
class ColourScale:
    """The user's options for the colours of a map. They mean what they do in xarray."""

    cmap: str | Colormap | None
    vmin: float | None
    vmax: float | None
    norm: str | Normalize | None
    levels: int | Sequence[float] | None
    robust: bool

    @property
    def given(self) -> set[str]:
        """The names of the options that the user has set."""
        return {k for k, value in vars(self).items() if value is not None and value is not False}

    def fit(self, values: Floats, style: Style) -> tuple[Colormap, Normalize]:
        """Return the colour map and the norm for these values, which all panels then share."""
        if isinstance(self.norm, Normalize):
            norm = copy.deepcopy(self.norm)  # Its limits are set below, and it is the user's.
        elif self.norm in _NORMS:
            norm = _NORMS[self.norm]()
        else:
            raise unknown_name_error("norm", self.norm, ["linear", "log"])
        is_log, finite = isinstance(norm, LogNorm), values[np.isfinite(values)]
        if is_log and (finite < 0).any():
            raise InputError(f"A log scale cannot show {finite.min():.4g}. Use a linear one.")
        vmin = norm.vmin if self.vmin is None else self.vmin
        vmax = norm.vmax if self.vmax is None else self.vmax
        low, high, is_diverging = self._limits(finite[finite > 0] if is_log else finite, vmin, vmax)
        if not -np.inf < low < high < np.inf or (is_log and low <= 0):
            remedy = "Give a finite vmin below vmax"
            remedy += ", and above 0 for a log scale" if is_log else ""
            raise InputError(f"The colour scale runs from {low:g} to {high:g}. {remedy}.")
        default = "RdBu_r" if is_diverging else "viridis"
        cmap = _colour_map(self.cmap or (_GREYS if style.is_print else default))

        levels: Any = self.levels
        if isinstance(levels, int | np.integer) and levels > 1:
            # A count gives round bounds, unless those would move the user's limits.
            rounded = ticker.MaxNLocator(levels - 1).tick_values(low, high)
            even = (np.geomspace if is_log else np.linspace)(low, high, levels)
            levels = rounded if vmin is None and vmax is None and not is_log else even
        if levels is not None:
            bounds = np.unique(np.asarray(levels, float))
            if not 2 <= len(bounds) < cmap.N or not np.isfinite(bounds).all():
                raise InputError(f"levels is {self.levels}. Give a count from 2, or the bounds.")
            extend = _colour_bar_arrows(finite, bounds[0], bounds[-1])
            return cmap, BoundaryNorm(bounds, cmap.N, extend=extend)
        if not isinstance(norm, BoundaryNorm):
            norm.vmin, norm.vmax = low, high
            # A colour bar looks for this attribute on any norm.
            norm.extend = _colour_bar_arrows(finite, low, high)  # type: ignore[attr-defined]
        return cmap, norm

    def _limits(
        self, values: Floats, vmin: float | None, vmax: float | None
    ) -> tuple[float, float, bool]:
        """Return the two ends of the scale, and whether it diverges symmetrically from 0.

        An end that is not given comes from the values. As in xarray, the scale diverges if it spans
        0, unless both ends are given.
        """
        percentiles = [2, 98] if self.robust else [0, 100]
        low, high = np.percentile(values, percentiles) if values.size else (1, 1)
        low, high = (low if vmin is None else vmin), (high if vmax is None else vmax)
        if None in (vmin, vmax) and low < 0 < high:
            radius = max([abs(end) for end in (vmin, vmax) if end is not None] or [-low, high])
            return -radius, radius, True
        # An empty range is widened at the end that was not given.
        if low >= high and vmax is None:
            high = low + (abs(low) or 1)
        elif low >= high and vmin is None:
            low = high - (abs(high) or 2) / 2
        return low, high, False


def _colour_bar_arrows(values: Floats, low: float, high: float) -> Any:
    """Return Matplotlib's `extend`, which puts an arrow on each end that some value lies beyond."""
    if (values < low).any():
        return "both" if (values > high).any() else "min"
    return "max" if (values > high).any() else "neither"


def _luminance(colours: Floats) -> Floats:
    """Return the relative luminance of sRGB colours."""
    linear = np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    return linear @ [0.2126, 0.7152, 0.0722]


def _made_visible(colours: Floats, panel: Axes) -> Floats:
    """Return RGB colours shaded just enough to show on a panel: all alike, so they still differ."""
    *face, opacity = to_rgba(panel.get_facecolor())
    background = _luminance(opacity * np.array(face) + 1 - opacity)  # over white paper
    ink = float(background < 0.18)  # White has the more contrast below this, and black above it.
    for share in np.linspace(0, 1, 51):
        shaded = colours + share * (ink - colours)
        ratios = (_luminance(shaded) + 0.05) / (background + 0.05)
        if np.maximum(ratios, 1 / ratios).min() >= _MIN_CONTRAST:
            break
    return shaded


class Hues:
    """The looks of lines: one for each of the `labels` of the hue axis `dim`, if there is one.

    The style's colours are used if there are enough, and otherwise samples of a colour map. Lines
    also differ in their dashes or markers, so that they can be told apart in grey.
    """

    def __init__(
        self, dim: str | None, labels: list[str], cmap: str | Colormap | None, style: Style
    ) -> None:
        self.dim, self.labels, self._n_earlier = dim, labels, 0
        self.colours: Sequence[Any] = style.line_colours
        self._has_bar = len(labels) > _MAX_LEGEND_ENTRIES
        self._is_sampled = cmap is not None or len(labels) > len(self.colours)
        if self._is_sampled:
            cmap = _colour_map(cmap or ("gray" if style.is_print else None))
            self.colours = list(cmap(np.linspace(0, 0.9, len(labels)))[:, :3])

    def adapt_to(self, panel: Axes) -> None:
        """Suit the looks to a panel's background, and skip those that its lines already have."""
        self._n_earlier = sum(not str(line.get_label()).startswith("_") for line in panel.lines)
        if self._is_sampled:
            self.colours = list(map(tuple, _made_visible(np.array(self.colours), panel)))
        else:
            self.colours = np.roll(self.colours, -self._n_earlier).tolist()

    def look(self, index: int, *, dashed: bool, marked: bool) -> LineStyle:
        """Return a line's colour, with its own dashes and its own marker if those are asked for."""
        look, place = {"color": self.colours[index % len(self.colours)]}, index + self._n_earlier
        if dashed and not self._has_bar:
            look["linestyle"] = DASHES[place % len(DASHES)]
        if marked:
            look["marker"] = "." if self._has_bar else MARKERS[place % len(MARKERS)]
        return look

    def line_label(self, index: int, name: str, caption: str) -> str:
        """Return a line's full label, which tells it from the lines of other plots in its panel."""
        hue = f"{symbol(self.dim)} = {self.labels[index]}" if self.dim else ""
        return typeset("; ".join(filter(None, [name, hue, caption])), 60)

    def add_legend(
        self, facets: Facets, looks: Sequence[LineStyle], styles: Mapping[str, LineStyle]
    ) -> None:
        """Add one legend for the hues' `looks` and the named `styles`. Many get a colour bar."""
        entries, title = {}, ""
        if facets.is_overlay:  # The earlier lines need entries too, so use every line's own label.
            facets.panels[0].legend(fontsize="small", handlelength=3)
            return
        if self.dim and self._has_bar:
            norm = Normalize(-0.5, len(self.labels) - 0.5)
            scale = cm.ScalarMappable(norm, ListedColormap(list(self.colours)))
            ticks = np.linspace(0, len(self.labels) - 1, 8).round().astype(int).tolist()
            bar = facets.add_colour_bar(scale, axis_title(self.dim))
            bar.set_ticks(ticks, labels=[typeset(self.labels[i]) for i in ticks])
        elif self.dim:
            title, prefix = ("", f"{symbol(self.dim)} = ") if styles else (symbol(self.dim), "")
            pairs = zip(self.labels, looks, strict=True)
            entries = {prefix + text: Line2D([], [], **look) for text, look in pairs}
        entries |= {text: Line2D([], [], **style) for text, style in styles.items()}
        if entries:
            facets.add_legend(entries, title)
