"""The panels of a plot, with one title and one legend or colour bar for them all."""

import math
import re
from collections.abc import Mapping, Sequence

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.mathtext import MathTextParser

from gridclear.errors import InputError
from gridclear.plotting.captions import typeset
from gridclear.plotting.figures import Size, fit_height, new_figure, print_size, save_in_style
from gridclear.plotting.styles import Style

_PANEL_SIZE = (3.3, 2.8)
_CHARACTERS_PER_INCH = 14  # at 10 points


class Facets:
    """A new figure with a panel for each title, or else the user's own panel `ax`.

    `titles` run row by row, and a plot without facets has one empty title. `min_size` is the least
    size of a panel that leaves room for its tick labels.
    """

    def __init__(
        self,
        titles: list[str],
        n_columns: int,
        ax: Axes | None,
        size: Size | None,
        min_size: Size,
        style: Style,
    ) -> None:
        self._style, self._min_height = style, min_size[1]
        self._has_key_below = style.is_print and ax is None
        self._is_height_free = self._has_key_below and not size
        self._per_inch = _CHARACTERS_PER_INCH * (
            9.5 / rcParams["font.size"] if style.is_print else 1
        )
        self.is_faceted, self._n_columns = any(titles), min(n_columns, len(titles))
        # An overlay is drawn over the labelled lines of an earlier plot.
        self.is_overlay = ax is not None and bool(ax.get_legend_handles_labels()[0])
        if ax is not None:
            if self.is_faceted or size:
                raise InputError("ax is one panel of your own figure. Drop row, col and figsize.")
            self.figure, self.panels = ax.figure.figure, [ax]
            if style.is_print:
                save_in_style(self.figure, style._replace(settings={}))
            return
        width, height = map(max, _PANEL_SIZE, min_size)
        height = height * math.ceil(len(titles) / self._n_columns) + 1.2
        default = max(width * self._n_columns + 1.4, 7), max(height, 0 if self.is_faceted else 5)
        if style.is_print:
            default = print_size(len(titles), self._n_columns)
        self.figure, self.panels = new_figure(
            size or default, len(titles), self._n_columns, style, sharex=True, sharey=True
        )
        for panel, title in zip(self.panels, titles, strict=True):
            panel.set_title(typeset(title, self._characters_per_side()[0]), fontsize="medium")
            if style.is_print and self._n_columns > 1:  # Ticks such as 0.25 would touch.
                panel.locator_params(nbins=5 if self._n_columns == 2 else 3, steps=[1, 2, 4, 5, 10])

    def fit_height(self, aspect: float) -> None:
        """Give a finished figure for print the height at which its panels have this shape."""
        if self._is_height_free:
            width = self.panels[0].bbox.width / self.figure.dpi
            fit_height(self.figure, self.panels, max(aspect, 0.7 * self._min_height / width))

    def _characters_per_side(self) -> list[int]:
        """Return about how many characters fit along the width and the height of a panel."""
        width, height = (side / self.figure.dpi for side in self.panels[0].bbox.size)
        if self._is_height_free:  # The layout is yet to come, and leaves only narrow margins.
            width = (self.figure.get_figwidth() - 0.45) / self._n_columns
            height = 0.75 * width
        return [max(int(self._per_inch * side), 16) for side in (width, height)]

    def label_axes(self, x: str, y: str) -> None:
        """Label the bottom row and the left column. Panels too small for a label each share one."""
        lowest, leftmost = self.panels[-self._n_columns :], self.panels[:: self._n_columns]
        for panel in lowest:  # Above a gap in the last row, shared axes would hide the ticks.
            panel.tick_params(labelbottom=True)
        last_row = lowest[-(len(self.panels) % self._n_columns) :]
        x, y = self._style.label(x), self._style.label(y)
        across, up = self._characters_per_side()
        for side, text, panels, room in (("x", x, last_row, across), ("y", y, leftmost, up)):
            centre = 0.5
            if len(text) > 1.1 * room:
                if len(panels) % 2 == 0:  # The middle is the gap before this panel.
                    centre = -0.05 if side == "x" else 1.05
                panels, room = [panels[len(panels) // 2]], room * len(panels)
            for panel in panels:
                getattr(panel, f"set_{side}label")(typeset(text, int(1.1 * room)), **{side: centre})

    def set_title(self, lines: Sequence[str], *, allow_maths: bool) -> None:
        """Put the lines that are not empty above the only panel, or above the whole figure."""
        text = "\n".join(filter(None, lines))
        figure_width = int(12 / 14 * self._per_inch * self.figure.get_figwidth())
        if not (allow_maths and _is_maths(text)):
            text = typeset(
                text, figure_width if self.is_faceted else self._characters_per_side()[0]
            )
        put = self.figure.suptitle if self.is_faceted else self.panels[0].set_title
        put(text, fontsize=11 if self.is_faceted and not self._style.is_print else "medium")

    def add_legend(self, entries: Mapping[str, Artist], title: str, *, below: bool = False) -> None:
        """Add a legend inside the only panel, or below the panels in as many columns as fit."""
        # Matplotlib before 3.10 drops an entry that starts with an underscore.
        legend = entries.values(), [typeset(re.sub("^_", " _", text), 44) for text in entries]
        options: dict = {"title": typeset(title), "handlelength": 1.2 if below else 3}
        if below and self._has_key_below and len(self.panels) % self._n_columns:
            options |= {"loc": "center", "frameon": False}  # in the gap of the last row
            options |= {"bbox_to_anchor": (1.6, 0.4), "bbox_transform": self.panels[-1].transAxes}
            self.figure.legend(*legend, **options)
        elif below or self.is_faceted or self._has_key_below:
            column_width = min(max(map(len, entries)), 44) + (4 if below else 8)
            most = max(int(self._per_inch * self.figure.get_figwidth() / column_width), 1)
            if below and self._style.is_print and self.figure.get_figwidth() >= 3.4:
                most = len(entries)  # The regimes just fit, since most of their names are short.
            n_columns = math.ceil(len(entries) / math.ceil(len(entries) / most))
            options |= {"loc": "outside lower center", "ncols": n_columns, "frameon": False}
            self.figure.legend(*legend, **options)
        else:
            self.panels[0].legend(*legend, **options)

    def add_colour_bar(self, colours: ScalarMappable, title: str) -> Colorbar:
        """Add one colour bar for all the panels, within their subfigure if they have one."""
        options: dict = {"label": typeset(self._style.label(title))}
        if self._has_key_below:  # A column has more height to spare than width.
            options |= {"location": "bottom", "aspect": 35, "pad": 0.02}
        return self.panels[0].figure.colorbar(colours, ax=self.panels, **options)


def _is_maths(text: str) -> bool:
    """Return whether text holds valid Matplotlib maths. Two prices in dollars do not count."""
    try:
        return bool(re.search(r"\$[^$]*[\\^_][^$]*\$", text) and MathTextParser("path").parse(text))
    except ValueError:
        return False
