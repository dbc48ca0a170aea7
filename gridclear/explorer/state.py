"""What the explorer's page shows, and how that is written in the page's URL."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from urllib.parse import urlencode

import numpy as np

from gridclear.analysis.gaps import summarise
from gridclear.analysis.queries import Query, default_variables
from gridclear.errors import InputError
from gridclear.grids.selection import is_numeric
from gridclear.io.writing.text import Columns, count_rows
from gridclear.model.variables import POLICIES
from gridclear.plotting.slices import drawing_order, fix_at_middles
from gridclear.sources.base import Labels, View

Arguments = Mapping[str, list[bytes]]  # A URL's query string, as Tornado parses it.

# About this many values of each axis are searched for the cell that the page opens on.
_SEARCHED_PRICES, _SEARCHED_OTHERS = 48, 5


@dataclass(frozen=True)
class ViewState:
    """The variable, the drawn axes and the selected cell that a visitor has chosen in a cube."""

    view: View
    variable: str
    x: str
    y: str  # empty when a line is drawn
    cell: Mapping[str, int]  # The selected cell's position along every axis.

    @classmethod
    def initial(cls, view: View) -> "ViewState":
        """Return the state that a page opens in: the regimes, at a cell where policies differ."""
        if not (names := drawable_variables(view)):
            raise InputError("The cube has no variable with an axis to draw. Use query.")
        name = "regime" if "regime" in names else names[0]
        labels = {dim: values[0] for dim, values in fix_at_middles(view, view.axes).axes.items()}
        labels |= _cell_with_large_gap(view)
        cell = {dim: list(view.axes[dim]).index(label) for dim, label in labels.items()}
        return cls(view, name, "", "", cell).with_chart(name, "", None)

    def with_chart(self, variable: str, x: str, y: str | None) -> "ViewState":
        """Return the state that draws a variable over x and y, or over x alone if y is empty.

        An axis that is None, or that the variable lacks, is replaced by the first that varies.
        Moving the vertical axis to x swaps the two.
        """
        dims = self.drawable_axes(variable)
        x = x if x in dims else dims[0]
        others = [dim for dim in dims if dim != x]
        if y is None or (y and y not in others):
            y = self.x if y == x and self.x in others else next(iter(others), "")
        return replace(self, variable=variable, x=x, y=y)

    def with_cell(self, positions: Mapping[str, int]) -> "ViewState":
        """Return the state with the selected cell moved to these positions along some axes."""
        return replace(self, cell={**self.cell, **positions})

    def with_arguments(self, arguments: Arguments) -> "ViewState":
        """Return the state that a URL describes. Anything that the cube lacks is an InputError."""
        asked = {key: values[-1].decode(errors="replace") for key, values in arguments.items()}
        variable = asked.pop("variable", self.variable)
        x, y = asked.pop("x", self.x), asked.pop("y", self.y)
        unknown = [] if variable in drawable_variables(self.view) else [variable]
        unknown += [dim for dim in (x, y) if dim not in ["none", "", *self.cell]]
        cell = {dim: _position(self.view.axes[dim], asked[dim]) for dim in asked.keys() & self.cell}
        unknown += [f"{dim} = {asked[dim]}" for dim, position in cell.items() if position < 0]
        if unknown:
            raise InputError(f"The address names {', '.join(unknown):.200}, which this cube lacks.")
        return self.with_cell(cell).with_chart(variable, x, "" if y == "none" else y)

    def query_string(self) -> str:
        """Return the query string from which `with_arguments` restores this state."""
        labels = {dim: str(self.view.axes[dim][at]) for dim, at in self.cell.items()}
        return urlencode(labels | {"variable": self.variable, "x": self.x, "y": self.y or "none"})

    def drawable_axes(self, variable: str) -> list[str]:
        """Return the axes of a variable that have several values, or else its first axis."""
        dims = self.view.dims(variable)
        return [dim for dim in dims if len(self.view.axes[dim]) > 1] or [dims[0]]

    @property
    def drawn(self) -> list[str]:
        """The axes of the chart: the horizontal one, then any vertical one."""
        return [self.x, self.y] if self.y else [self.x]

    @property
    def slice(self) -> View:
        """The part of the cube that passes through the selected cell along the drawn axes."""
        return self.view.take({dim: at for dim, at in self.cell.items() if dim not in self.drawn})

    def rows(self) -> Iterator[Columns]:
        """Return the slice's cells as batches of rows, for download."""
        return Query(self.slice, default_variables(self.view, [self.variable])).rows()

    def statistics(self) -> Columns | None:
        """Return the slice's gap statistics, a row for each policy, or None if it has no gaps."""
        if not (gaps := _gap_variables(self.view)):
            return None
        fixed = [dim for dim in self.view.dims(gaps[0]) if dim not in self.drawn]
        return summarise(self.slice, fixed).columns()


def drawable_variables(view: View) -> list[str]:
    """Return the names of the variables that hold numbers and have at least one axis."""
    variables = view.source.variables.items()
    return [name for name, info in variables if info.dims and info.dtype.kind in "fiub"]


def _gap_variables(view: View) -> list[str]:
    """Return the names of the policy gaps that the cube holds."""
    return [f"gap_{policy}" for policy in POLICIES if f"gap_{policy}" in view.source.variables]


def _cell_with_large_gap(view: View) -> dict[str, object]:
    """Return the labels of the cell where a simple policy loses most, or none if none loses.

    Only an even sample of each long axis is searched, so that a large cube opens quickly.
    """
    sample = {}
    for dim, labels in view.axes.items():
        count = _SEARCHED_PRICES if dim in ("p1", "p2") else _SEARCHED_OTHERS
        step = math.ceil(len(labels) / count) if len(labels) > 2 * count else 1
        sample[dim] = np.sort(drawing_order(labels)[step // 2 :: step])
    for gap in _gap_variables(view):
        best = Query(view.take(sample), gap, f"{gap} > 1e-9", top=1, sort=gap).summary()
        if count_rows(best):
            return {dim: best[dim][0] for dim in view.dims(gap)}
    return {}


def _position(labels: Labels, text: str) -> int:
    """Return the position of the label that text from a URL stands for, or -1 if there is none."""
    try:
        if is_numeric(labels):
            return list(labels).index(float(text))
        return list(map(str, labels)).index(text)
    except ValueError:
        return -1
