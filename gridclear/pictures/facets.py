"""The panels of a plot, with one title and one legend or colour bar for them all."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from gridclear.errors import InputError
from gridclear.pictures.figures import check_panels, new_figure
from gridclear.pictures.scales import typeset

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
            panel.set_title(typeset(textwrap.fill(title, 36)), fontsize=10)

    def label(self, x: str, y: str) -> None:
        width = 36 if self.is_faceted or self.is_guest else 64
        for i, panel in enumerate(self.panels):
            if i + self._n_columns >= len(self.panels):
                panel.set_xlabel(typeset(textwrap.fill(x, width)))
                panel.tick_params(labelbottom=True)
            if i % self._n_columns == 0:
                panel.set_ylabel(typeset(textwrap.fill(y, width)))

    def title(self, lines: Sequence[str]) -> None:
        holder = self.figure if self.is_faceted else self.panels[0]
        letters = max(int(12 * holder.bbox.width / self.figure.dpi), 30)
        wrapped = (textwrap.fill(part, letters) for line in lines for part in line.splitlines())
        put = self.figure.suptitle if self.is_faceted else holder.set_title
        put(typeset("\n".join(wrapped)), fontsize=11 if self.is_faceted else 10)

    def legend(self, keys: dict[str, Any], title: str = "", *, below: bool = False) -> None:
        entries = list(keys.values()), list(map(typeset, keys))
        if below or self.is_faceted:
            across = max(int(14 * self.figure.get_figwidth() / (max(map(len, keys)) + 8)), 1)
            place = {"loc": "outside lower center", "ncols": min(across, len(keys))}
            self.figure.legend(*entries, title=typeset(title), frameon=False, **place)
        else:
            self.panels[0].legend(*entries, title=typeset(title))

    def colour_bar(self, colours: Any, title: str, **options: Any) -> Any:
        holder = self.panels[0].figure
        return holder.colorbar(colours, ax=self.panels, label=typeset(title), **options)
