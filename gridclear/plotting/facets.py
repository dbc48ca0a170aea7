"""The panels of a plot, with one title and one legend or colour bar for them all."""

import math
import re
from collections.abc import Mapping, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.mathtext import MathTextParser

from gridclear.errors import InputError
from gridclear.plotting.captions import typeset
from gridclear.plotting.figures import Size, new_figure

_PANEL_SIZE = (3.3, 2.8)
_CHARACTERS_PER_INCH = 14


class Facets:
    """A new figure with a panel for each title, or else the user's own panel `ax`.

    `titles` run row by row, and a plot without facets has one empty title. `min_size` is the least
    size of a panel that leaves room for its tick labels.
    """

    def __init__(
        self, titles: list[str], n_columns: int, ax: Axes | None, size: Size | None, min_size: Size
    ) -> None:
        self.is_faceted, self._n_columns = any(titles), min(n_columns, len(titles))
        # An overlay is drawn over the labelled lines of an earlier plot.
        self.is_overlay = ax is not None and bool(ax.get_legend_handles_labels()[0])
        if ax is not None:
            if self.is_faceted or size:
                raise InputError("ax is one panel of your own figure. Drop row, col and figsize.")
            self.figure, self.panels = ax.figure.figure, [ax]
            return
        width, height = map(max, _PANEL_SIZE, min_size)
        height = height * math.ceil(len(titles) / self._n_columns) + 1.2
        default = max(width * self._n_columns + 1.4, 7), max(height, 0 if self.is_faceted else 5)
        self.figure, self.panels = new_figure(
            size or default, len(titles), self._n_columns, sharex=True, sharey=True
        )
        for panel, title in zip(self.panels, titles, strict=True):
            panel.set_title(typeset(title, self._characters_per_side()[0]), fontsize=10)

    def _characters_per_side(self) -> list[int]:
        """Return about how many characters fit along the width and the height of a panel."""
        pixels = self.panels[0].bbox.size
        return [max(int(_CHARACTERS_PER_INCH * side / self.figure.dpi), 16) for side in pixels]

    def label_axes(self, x: str, y: str) -> None:
        """Label the bottom row and the left column. Panels too small for a label each share one."""
        lowest, leftmost = self.panels[-self._n_columns :], self.panels[:: self._n_columns]
        for panel in lowest:  # Above a gap in the last row, shared axes would hide the ticks.
            panel.tick_params(labelbottom=True)
        last_row = lowest[-(len(self.panels) % self._n_columns) :]
        across, up = self._characters_per_side()
        for side, text, panels, room in (("x", x, last_row, across), ("y", y, leftmost, up)):
            if len(text) > 1.1 * room:
                panels, room = [panels[len(panels) // 2]], room * len(panels)
            for panel in panels:
                panel.set(**{f"{side}label": typeset(text, int(1.1 * room))})

    def set_title(self, lines: Sequence[str], *, allow_maths: bool) -> None:
        """Put the lines that are not empty above the only panel, or above the whole figure."""
        text = "\n".join(filter(None, lines))
        figure_width = int(12 * self.figure.get_figwidth())
        if not (allow_maths and _is_maths(text)):
            text = typeset(
                text, figure_width if self.is_faceted else self._characters_per_side()[0]
            )
        put = self.figure.suptitle if self.is_faceted else self.panels[0].set_title
        put(text, fontsize=11 if self.is_faceted else 10)

    def add_legend(self, entries: Mapping[str, Artist], title: str, *, below: bool = False) -> None:
        """Add a legend inside the only panel, or below the panels in as many columns as fit."""
        # Matplotlib before 3.10 drops an entry that starts with an underscore.
        legend = entries.values(), [typeset(re.sub("^_", " _", text), 44) for text in entries]
        if below or self.is_faceted:
            column_width = min(max(map(len, entries)), 44) + 8
            n_columns = max(
                int(_CHARACTERS_PER_INCH * self.figure.get_figwidth() / column_width), 1
            )
            place: dict = {"loc": "outside lower center", "ncols": min(n_columns, len(entries))}
            self.figure.legend(*legend, title=typeset(title), frameon=False, **place)
        else:
            self.panels[0].legend(*legend, title=typeset(title))

    def add_colour_bar(self, colours: ScalarMappable, title: str) -> Colorbar:
        """Add one colour bar beside all the panels, within their subfigure if they have one."""
        return self.panels[0].figure.colorbar(colours, ax=self.panels, label=typeset(title))


def _is_maths(text: str) -> bool:
    """Return whether text holds valid Matplotlib maths. Two prices in dollars do not count."""
    try:
        return bool(re.search(r"\$[^$]*[\\^_][^$]*\$", text) and MathTextParser("path").parse(text))
    except ValueError:
        return False
