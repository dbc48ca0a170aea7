"""The panels of a plot, with one title and one legend or colour bar for them all."""

import math
import re
from collections.abc import Sequence
from typing import Any

from gridclear.errors import InputError
from gridclear.plotting.captions import typeset
from gridclear.plotting.figures import check_panels, new_figure

_EACH = (3.3, 2.8)  # inches


class Facets:
    """`titles` has a row of panel titles for each row of panels."""

    def __init__(
        self,
        titles: list[list[str]],
        ax: Any,
        col_wrap: int | None,
        figsize: tuple[float, float] | None,
        room: tuple[float, float] = (0, 0),
    ) -> None:
        """`room` is the least size of a panel, for its labels."""
        flat = [title for row in titles for title in row]
        check_panels(len(flat))
        self.is_faceted, self.is_guest = any(flat), ax is not None
        self._n_columns = min(col_wrap or len(titles[0]), len(flat))
        self.is_overlay = self.is_guest and bool(ax.get_legend_handles_labels()[0])
        if self.is_guest:
            if self.is_faceted or figsize:
                raise InputError("ax is one panel of your own figure. Drop row, col and figsize.")
            self.figure, self.panels = ax.figure.figure, [ax]
            return
        n_rows = math.ceil(len(flat) / self._n_columns)
        width, height = map(max, _EACH, room)
        size = max(width * self._n_columns + 1.4, 7), height * n_rows + 1.2
        size = size if self.is_faceted else (size[0], max(size[1], 5))
        self.figure, panels = new_figure(
            figsize or size, n_rows, self._n_columns, sharex=True, sharey=True
        )
        for spare in panels[len(flat) :]:
            spare.remove()
        self.panels = panels[: len(flat)]
        for panel, title in zip(self.panels, flat, strict=True):
            panel.set_title(typeset(title, self._letters[0]), fontsize=10)

    @property
    def _letters(self) -> list[int]:
        """About as many as fit across a panel, and up it."""
        return [max(int(14 * side / self.figure.dpi), 16) for side in self.panels[0].bbox.size]

    def label(self, x: str, y: str) -> None:
        """Panels too small for a label each share one."""
        lowest, leftmost = self.panels[-self._n_columns :], self.panels[:: self._n_columns]
        for panel in lowest:
            panel.tick_params(labelbottom=True)
        lowest = lowest[-(len(self.panels) % self._n_columns) :]
        for side, text, panels, room in zip(
            "xy", (x, y), (lowest, leftmost), self._letters, strict=True
        ):
            if len(text) > 1.1 * room:
                panels, room = [panels[len(panels) // 2]], room * len(panels)
            for panel in panels:
                panel.set(**{f"{side}label": typeset(text, int(1.1 * room))})

    def title(self, lines: Sequence[str], *, may_be_maths: bool = False) -> None:
        letters = int(12 * self.figure.get_figwidth()) if self.is_faceted else self._letters[0]
        text = "\n".join(filter(None, lines))
        put = self.figure.suptitle if self.is_faceted else self.panels[0].set_title
        text = text if may_be_maths and _is_maths(text) else typeset(text, letters)
        put(text, fontsize=11 if self.is_faceted else 10)

    def legend(self, keys: dict[str, Any], title: str = "", *, below: bool = False) -> None:
        # Matplotlib before 3.10 drops an entry that starts with an underscore.
        entries = list(keys.values()), [typeset(re.sub("^_", " _", key), 44) for key in keys]
        if below or self.is_faceted:
            across = max(
                int(14 * self.figure.get_figwidth() / (min(max(map(len, keys)), 44) + 8)), 1
            )
            place = {"loc": "outside lower center", "ncols": min(across, len(keys))}
            self.figure.legend(*entries, title=typeset(title), frameon=False, **place)
        else:
            self.panels[0].legend(*entries, title=typeset(title))

    def colour_bar(self, colours: Any, title: str, **options: Any) -> Any:
        holder = self.panels[0].figure
        return holder.colorbar(colours, ax=self.panels, label=typeset(title), **options)


def _is_maths(text: str) -> bool:
    """Two prices in dollars are not."""
    from matplotlib.mathtext import MathTextParser

    try:
        return bool(re.search(r"\$[^$]*[\\^_][^$]*\$", text) and MathTextParser("path").parse(text))
    except ValueError:
        return False
