"""What a visitor is looking at, which the page's address holds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from urllib.parse import urlencode

import numpy as np

from gridclear.analysis.gaps import summarise
from gridclear.analysis.queries import Query, default_variables
from gridclear.core.variables import POLICIES
from gridclear.errors import InputError
from gridclear.io.writing.text import Columns, count_rows
from gridclear.model.selection import is_numeric
from gridclear.plotting.slices import drawing_order, fix_at_middles
from gridclear.sources.base import Labels, View

_SEARCHED_PRICES, _SEARCHED_OTHERS = 48, 5  # values of each axis, in looking for a telling cell


@dataclass(frozen=True)
class ViewState:
    view: View
    variable: str
    x: str
    y: str  # empty for a line
    cell: Mapping[str, int]  # the chosen cell's position along every axis

    @classmethod
    def opening(cls, view: View) -> "ViewState":
        """The map of regimes, at a cell where the choice of policy matters."""
        if not (names := drawable(view)):
            raise InputError("The cube has no variable with an axis to draw. Use query.")
        name = "regime" if "regime" in names else names[0]
        labels = {dim: values[0] for dim, values in fix_at_middles(view, view.axes).axes.items()}
        labels |= _telling_cell(view)
        cell = {dim: list(view.axes[dim]).index(label) for dim, label in labels.items()}
        return cls(view, name, "", "", cell).showing(name, "", None)

    def showing(self, variable: str, x: str, y: str | None) -> "ViewState":
        """An axis that the variable lacks, or None, gives way to the first that varies."""
        dims = self.choices(variable)
        x = x if x in dims else dims[0]
        others = [dim for dim in dims if dim != x]
        if y is None or (y and y not in others):
            y = self.x if y == x and self.x in others else next(iter(others), "")
        return replace(self, variable=variable, x=x, y=y)

    def choices(self, variable: str) -> list[str]:
        dims = self.view.dims(variable)
        return [dim for dim in dims if len(self.view.axes[dim]) > 1] or [dims[0]]

    def at(self, positions: Mapping[str, int]) -> "ViewState":
        return replace(self, cell={**self.cell, **positions})

    @property
    def drawn(self) -> list[str]:
        return [self.x, self.y] if self.y else [self.x]

    @property
    def slice(self) -> View:
        return self.view.take({dim: at for dim, at in self.cell.items() if dim not in self.drawn})

    @property
    def address(self) -> str:
        labels = {dim: str(self.view.axes[dim][at]) for dim, at in self.cell.items()}
        return urlencode(labels | {"variable": self.variable, "x": self.x, "y": self.y or "none"})

    def following(self, address: Mapping[str, list[bytes]]) -> "ViewState":
        """As a request's arguments say. One that does not suit this cube is an InputError."""
        asked = {key: values[-1].decode(errors="replace") for key, values in address.items()}
        variable = asked.pop("variable", self.variable)
        dims = self.choices(variable) if variable in drawable(self.view) else []
        x, y = asked.pop("x", self.x), asked.pop("y", self.y)
        strays = [variable] * (not dims) + [d for d in (x, y) if d not in ["none", "", *self.cell]]
        cell = {dim: _position(self.view.axes[dim], asked[dim]) for dim in asked.keys() & self.cell}
        strays += [f"{dim} = {asked[dim]}" for dim, at in cell.items() if at < 0]
        if strays:
            raise InputError(f"The address names {', '.join(strays):.200}, which this cube lacks.")
        return self.at(cell).showing(variable, x, "" if y == "none" else y)

    def rows(self) -> Iterator[Columns]:
        return Query(self.slice, default_variables(self.view, [self.variable])).rows()

    def statistics(self) -> Columns | None:
        if not (gaps := _gaps(self.view)):
            return None
        fixed = [dim for dim in self.view.dims(gaps[0]) if dim not in self.drawn]
        return summarise(self.slice, fixed).columns()


def drawable(view: View) -> list[str]:
    fields = view.source.variables.items()
    return [name for name, field in fields if field.dims and field.dtype.kind in "fiub"]


def _gaps(view: View) -> list[str]:
    return [f"gap_{policy}" for policy in POLICIES if f"gap_{policy}" in view.source.variables]


def _telling_cell(view: View) -> dict[str, object]:
    """Where a simple policy loses most, among a spread of cells that is quick to read."""
    spread = {}
    for dim, labels in view.axes.items():
        most = _SEARCHED_PRICES if dim in ("p1", "p2") else _SEARCHED_OTHERS
        step = math.ceil(len(labels) / most) if len(labels) > 2 * most else 1
        spread[dim] = np.sort(drawing_order(labels)[step // 2 :: step])
    for gap in _gaps(view):
        best = Query(view.take(spread), gap, f"{gap} > 1e-9", top=1, sort=gap).summary()
        if count_rows(best):
            return {dim: best[dim][0] for dim in view.dims(gap)}
    return {}


def _position(labels: Labels, text: str) -> int:
    try:
        return (
            list(labels).index(float(text))
            if is_numeric(labels)
            else [*map(str, labels)].index(text)
        )
    except ValueError:
        return -1
