"""Maps and lines of a cube, as Matplotlib figures. No display is needed."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from gridclear import limits
from gridclear.core.variables import (
    axis_label,
    canonical_name,
    choose_axes,
    choose_stored,
    split_names,
)
from gridclear.errors import InputError
from gridclear.model.selection import is_numeric
from gridclear.plotting import captions
from gridclear.plotting import drawing as marks
from gridclear.plotting.colours import Colours
from gridclear.plotting.facets import Facets
from gridclear.plotting.figures import check_panels
from gridclear.plotting.scales import MOST_NAMED
from gridclear.plotting.slices import (
    drawing_order,
    fix_at_middles,
    holds_regimes,
    in_drawing_order,
    read_picture,
    solve_cell,
    without_repeats,
)
from gridclear.sources.base import NO_VALID_CELL, View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap, Normalize
    from matplotlib.figure import Figure

    from gridclear.store.opening import CubeLike

Roles = dict[str, str]  # the axis of each of row, col, hue, y and x that is in use, in that order

_CURVES = {"psi", "pi"}
_ROLES = ("row", "col", "hue", "y", "x")


def plot(
    cube: "CubeLike",
    variable: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    row: str | None = None,
    col: str | None = None,
    hue: str | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    col_wrap: int | None = None,
    figsize: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: "str | Normalize | None" = None,
    levels: int | Sequence[float] | None = None,
    robust: bool = False,
    add_legend: bool = True,
    add_colorbar: bool = True,
    allow_incomplete: bool = False,
    **choices: Any,
) -> "Figure":
    """Draw a map of a variable over two axes, or lines over one.

    An axis that is neither drawn nor fixed shows its maximum for a gap, and otherwise its middle
    value. The title says which.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube or a slice of one. For a grid, only what is drawn is solved.
    variable : str or list of str, optional
        By default "regime". Lines may have several, with the same units.
    x, y : str, optional
        By default the first two axes that vary. `x` alone gives lines, and `x="theta"` one cell's
        revenue over θ, even from a cube with no θ axis.
    row, col : str, optional
        Axes to give a panel for each value. All panels share their scales.
    hue : str, optional
        An axis to give a line for each value.
    ax : matplotlib.axes.Axes, optional
        A panel of your own to draw in. Lines that are there already stay, and share a legend.
    title : str, optional
        In place of ours; "" gives none. It may hold maths, as in Matplotlib.
    col_wrap : int, optional
        The most panels side by side, with `col` alone.
    figsize : (float, float), optional
        In inches.
    cmap, vmin, vmax, norm, levels, robust : optional
        The colour scale of a map, as in xarray; `norm` may also be "log". `cmap` colours hues too.
    add_legend, add_colorbar : bool
        Whether to add the key.
    allow_incomplete : bool
        Read an unfinished cube.
    **choices
        Values or ranges of axes, as in `select`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its `savefig`.

    Examples
    --------
    >>> grid = gridclear.Grid("0.1:0.9:0.02", "0.1:0.9:0.02", [0.2, 0.8], "0.1:1:0.1")
    >>> gridclear.plot(grid, "regime", col="alpha", capacity=0.7).savefig("regimes.pdf")
    >>> gridclear.plot(grid, "gap_naive", x="capacity", hue="alpha").savefig("gaps.png")
    """
    given = dict(zip(_ROLES, (row, col, hue, y, x), strict=True))
    roles = _checked_roles(given, col_wrap)
    colours = Colours(cmap, vmin, vmax, norm, levels, robust)
    facets = partial(Facets, ax=ax, col_wrap=col_wrap, figsize=figsize)
    with open_view(cube, allow_incomplete) as whole:
        view = whole.select(choices)
        if not view.has_valid_cells:
            raise InputError(NO_VALID_CELL)
        drawing = _Drawing(view, roles, colours, facets, add_legend, add_colorbar)
        names = None if variable is None else split_names(variable)
        headings = (
            drawing.revenue_curves(names)
            if drawing.is_of_one_cell(names)
            else drawing.variables(names)
        )
        warning = ["UNFINISHED CUBE"] * ("incomplete" in view.source.attrs)
    if drawing.facets.is_guest:  # short of room, and perhaps showing other plots
        headings = [] if drawing.facets.is_overlay and "y" not in roles else headings[1:]
    lines = headings if title is None else [str(title)]
    drawing.facets.title([*lines, *warning], may_be_maths=title is not None)
    return drawing.facets.figure


def _checked_roles(given: dict[str, Any], col_wrap: Any) -> Roles:
    roles = {role: canonical_name(str(dim)) for role, dim in given.items() if dim is not None}
    for (a, dim), (b, other) in itertools.combinations(roles.items(), 2):
        if dim == other:
            raise InputError(f"{b} and {a} are both {dim}. Choose two different axes.")
    if {"hue", "y"} <= roles.keys():
        raise InputError("hue gives lines, and y a map. Drop one, or use row or col for panels.")
    is_wrappable = "col" in roles and "row" not in roles
    if col_wrap is not None and not (is_wrappable and col_wrap in range(1, limits.PLOT_PANELS + 1)):
        raise InputError("col_wrap is a number of panels, from 1. Use it with col, and no row.")
    return roles


class _Drawing:
    """Each way of drawing returns the lines of the title."""

    facets: Facets

    def __init__(
        self,
        view: View,
        roles: Roles,
        colours: Colours,
        new_facets: Callable[..., Facets],
        add_legend: bool,
        add_colorbar: bool,
    ) -> None:
        self._view, self._roles, self._colours, self._new_facets = view, roles, colours, new_facets
        self._add_legend, self._add_colorbar = add_legend, add_colorbar

    def _undrawn(self, dims: Sequence[str]) -> list[str]:
        return [dim for dim in dims if dim not in self._roles.values()]

    def is_of_one_cell(self, names: list[str] | None) -> bool:
        if "x" in self._roles or "y" in self._roles:
            return self._roles.get("x") == "theta" and "y" not in self._roles
        free = (dim for dim in self._undrawn([*self._view.axes]) if dim != "theta")
        return bool(names and {*names} <= _CURVES) or all(
            len(self._view.axes[d]) == 1 for d in free
        )

    def revenue_curves(self, names: list[str] | None) -> list[str]:
        if names and not {*names} <= _CURVES:
            raise InputError(f"{names[0]} is one number here. Draw it over an axis that varies.")
        self._roles["x"] = "theta"
        dims = [dim for dim in self._view.axes if dim != "theta"]
        apart = choose_axes([dim for role, dim in self._roles.items() if role != "x"], dims)
        shown = without_repeats(fix_at_middles(self._view, self._undrawn(dims)), [], apart)
        hues = self._hues(shown)
        self.facets = self._new_facets(self._titles(shown))
        cells = [
            [
                solve_cell(cell) if cell.has_valid_cells else None
                for cell in self._parts(panel, "hue")
            ]
            for line in self._parts(shown, "row")
            for panel in self._parts(line, "col")
        ]
        notes = captions.caption(self._view, shown, self._undrawn(dims), shown.attrs_of([]))
        styles = marks.draw_revenue_curves(self.facets, cells, hues, notes)
        if self._add_legend:
            hues.explain(self.facets, styles)
        return ["Revenue over θ", notes]

    def variables(self, names: list[str] | None) -> list[str]:
        view, stored = self._view, self._view.source.variables
        names = choose_stored(names or ("regime" if "regime" in stored else [*stored][:1]), stored)
        dims = view.dims(names[0])
        self._choose_axes(dims)
        is_map, as_regimes = "y" in self._roles, holds_regimes(view, names[0])
        whats = {name: captions.quantity(view, name) for name in names}
        kinds = {(whats[name].units, view.dims(name)) for name in names}
        if len(kinds) > 1 or (len(names) > 1 and is_map):
            raise InputError(
                f"Cannot draw {', '.join(names)} together. A map takes one variable, and lines "
                "take variables with the same units."
            )
        drawn = [self._roles[role] for role in _ROLES if role in self._roles]
        if names[0].startswith("gap_"):
            shown = without_repeats(view, names, drawn)
        else:
            shown = without_repeats(fix_at_middles(view, self._undrawn(dims)), names, dims)
        titles, hues = self._titles(shown), None if is_map else self._hues(shown)
        if is_map and as_regimes and self._colours.given:
            raise InputError("Regimes have fixed colours. Drop the options of the colour scale.")
        along = [(dim, in_drawing_order(shown, dim)) for dim in drawn[::-1][: 1 + is_map]]
        shape = (len(titles) * len(titles[0]), -1, len(along[0][1]))
        pictures = [(whats[n], read_picture(shown, n, drawn).reshape(shape)) for n in names]
        notes = captions.caption(view, shown, self._undrawn(dims), shown.attrs_of(names))
        room = [
            0.2 * min(len(labels), MOST_NAMED) * (not is_numeric(labels)) for _, labels in along
        ]
        self.facets = facets = self._new_facets(titles, room=(room[0], room[-1] * is_map))
        what, values = pictures[0]
        if hues is not None:
            styles = marks.draw_lines(facets, along[0], pictures, hues, as_regimes, notes)
            if self._add_legend:
                hues.explain(facets, styles)
        else:
            mesh = marks.draw_maps(
                facets, along[0], along[1], values, None if as_regimes else self._colours
            )
            if self._add_colorbar and not as_regimes:
                facets.colour_bar(mesh, axis_label(what))
            elif self._add_colorbar and self._add_legend:
                marks.explain_regimes(facets, mesh)
        subject = what.long_name * (len(names) == 1)
        return [subject[:1].upper() + subject[1:] if subject[:1].isascii() else subject, notes]

    def _choose_axes(self, dims: tuple[str, ...]) -> None:
        roles = self._roles
        choose_axes(roles.values(), dims)
        if "x" in roles:
            return
        free = [dim for dim in self._undrawn(dims) if len(self._view.axes[dim]) > 1]
        if not free:
            raise InputError("No other axis varies here. Fix fewer axes, or name one with x.")
        roles["x"] = free[0]
        if len(free) > 1 and roles.keys().isdisjoint(["y", "hue"]):
            roles["y"] = free[1]

    def _parts(self, view: View, role: str) -> list[View]:
        if (dim := self._roles.get(role)) is None:
            return [view]
        return [view.take({dim: at}) for at in drawing_order(view.axes[dim])]

    def _titles(self, shown: View) -> list[list[str]]:
        dims = [self._roles[role] for role in ("row", "col") if role in self._roles]
        check_panels(math.prod(len(shown.axes[dim]) for dim in dims))
        return [
            [
                ", ".join(captions.setting(part, dim) for dim in dims)
                for part in self._parts(line, "col")
            ]
            for line in self._parts(shown, "row")
        ]

    def _hues(self, shown: View) -> marks.Hues:
        dim = self._roles.get("hue")
        if self._colours.given - ({"cmap"} if dim else set()):
            raise InputError("Lines have no colour scale. Drop its options, or add y for a map.")
        if dim and len(shown.axes[dim]) > limits.PLOT_HUES:
            raise InputError(
                f"hue gives {len(shown.axes[dim]):,} lines, and the limit is {limits.PLOT_HUES}. "
                f"Select fewer values of {dim}, or make it y for a map."
            )
        labels = captions.short_labels(dim, in_drawing_order(shown, dim)) if dim else []
        return marks.Hues(dim, labels, self._colours.cmap)
