"""Drawing a view of a cube as maps, as lines, or as single cells' revenue curves over θ."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gridclear import limits
from gridclear.analysis.expressions import with_expressions
from gridclear.errors import InputError
from gridclear.grids.selection import is_numeric
from gridclear.kernels.results import MONEY, Variable
from gridclear.model.checks import Floats
from gridclear.model.variables import STATISTIC_DIMS, axis_label, choose_axes, choose_stored
from gridclear.plotting import captions, slices
from gridclear.plotting.colours import ColourScale, Hues, LineStyle
from gridclear.plotting.facets import Facets
from gridclear.plotting.figures import REGIME_NAMES, Size, check_panels
from gridclear.plotting.scales import MAX_TEXT_TICKS, AxisScale
from gridclear.plotting.styles import DASHES, Style
from gridclear.sources.base import View

_USUAL_VARIABLES = ("regime", "histogram", "value_mean")
# Below this risk aversion, the gain from rationing is often lost in rounding.
_SLIGHT_AVERSION = 0.25
_CURVES = {"psi", "pi"}
_ROLES = (
    "row",
    "col",
    "hue",
    "y",
    "x",
)  # The order of the dimensions of the arrays that are drawn.
_MAX_MARKERS = 25  # A line with more points is marked at only a few of them.
_REVENUE_LABEL = f"revenue ({MONEY})"
_REGIME_CODES = range(1, len(REGIME_NAMES) + 1)


@dataclass
class Drawing:
    """One call of `gridclear.plot`, whose arguments these fields hold.

    `view` is the user's selection. `roles` names the axis for each of row, col, hue, y and x that
    is in use. Drawing fills in x and y if the user left them out.
    """

    view: View
    roles: dict[str, str]
    colours: ColourScale
    ax: Axes | None
    col_wrap: int | None
    figsize: Size | None
    add_legend: bool
    add_colorbar: bool
    style: Style
    _shown: View = field(init=False)  # The part of the view that is read.
    _facets: Facets = field(init=False)

    def draw(self, names: list[str] | None, title: str | None) -> Figure:
        """Draw the named variables, or the default one, and return the figure with its title."""
        draw = self._draw_revenue_curves if self._is_over_theta(names) else self._draw_variables
        lines = draw(names)
        if title is not None:
            lines = [str(title)]
        elif self.ax is not None:  # The user's panel is short of room, and may show other plots.
            lines = [] if self._facets.is_overlay and "y" not in self.roles else lines[1:]
        if "incomplete" in self.view.source.attrs:
            lines.append("UNFINISHED CUBE")
        self._facets.set_title(lines, allow_maths=title is not None)
        self._facets.fit_height(0.9 if "y" in self.roles or self._facets.is_faceted else 0.72)
        return self._facets.figure

    def _is_over_theta(self, names: list[str] | None) -> bool:
        """Return whether to draw revenue curves: they were asked for, or nothing else varies."""
        if "x" in self.roles or "y" in self.roles:
            return self.roles.get("x") == "theta" and "y" not in self.roles
        if "expression" in self.view.source.attrs:  # It is the result of `describe`.
            return False
        asks_for_curves = bool(names and set(names) <= _CURVES)
        return asks_for_curves or set(self._free_axes(self.view.axes)) <= {"theta"}

    def _draw_revenue_curves(self, names: list[str] | None) -> list[str]:
        """Draw Ψ and Π over θ for the cell of each panel and hue. Return the title's two lines."""
        if names and not set(names) <= _CURVES:
            raise InputError(f"{names[0]} is one number here. Draw it over an axis that varies.")
        self.roles["x"] = "theta"
        dims = [dim for dim in self.view.axes if dim != "theta"]
        split = choose_axes([dim for role, dim in self.roles.items() if role != "x"], dims)
        undrawn = self._undrawn(dims)
        shown = slices.drop_duplicates(slices.fix_at_middles(self.view, undrawn), [], split)
        self._shown = shown
        hues = self._choose_hues()
        views = self._panel_views()
        facets = self._create_facets(views)
        hues.adapt_to(facets.panels[0])
        caption = captions.caption(self.view, shown, undrawn, shown.attrs_of([]))
        width, size = rcParams["lines.linewidth"], rcParams["lines.markersize"]
        star = "black" if self.style.is_print else self.style.line_colours[1]
        styles: dict[str, LineStyle] = {
            "Ψ, without a capacity limit": {"linestyle": "--", "color": "0.45"},
            "Π, attainable": {
                "linewidth": width * 5 / 3,
                "color": "0.3" if hues.dim else hues.colours[0],
            },
            "θ̄": {"linestyle": ":", "color": "0.2"},
            "optimum": {"linestyle": "", "marker": "*", "markersize": size * 7 / 3, "color": star},
        }
        looks = [hues.look(i, dashed=False, marked=True) for i in range(len(hues.labels) or 1)]
        for panel, view in zip(facets.panels, views, strict=True):
            for i, part in enumerate(self._split(view, "hue")):
                if not part.has_valid_cells:
                    continue
                cell, label = slices.solve_cell(part), hues.line_label(i, "", caption)
                colour = {"color": hues.colours[i]} if hues.dim else {}
                psi, pi, limit, best = (style | colour for style in styles.values())
                # Π may be a single point, at θ = 0. Hues need markers, as the dashes are taken.
                marked = slice(0, None, 50) if hues.dim else [0]
                panel.plot(cell.theta, cell.psi, **psi)
                panel.plot(cell.theta, cell.pi, markevery=marked, label=label, **looks[i] | pi)
                panel.axvline(float(cell.theta_max), **limit)
                panel.plot(cell.theta_opt, cell.revenue_opt, **best)
        facets.label_axes(axis_label("theta"), _REVENUE_LABEL)
        if hues.dim:
            styles["optimum"]["color"] = "0.3"
        elif not facets.is_faceted:  # There is only one cell, so the legend can give its numbers.
            styles[f"θ̄ = {cell.theta_max:.4g}"] = styles.pop("θ̄")
            optimum = f"optimum: θ* = {cell.theta_opt:.4g}, revenue {cell.revenue_opt:.6g}"
            styles[optimum] = styles.pop("optimum")
        if self.add_legend:
            hues.add_legend(facets, looks, styles)
        return ["Revenue over θ", caption]

    def _draw_variables(self, names: list[str] | None) -> list[str]:
        """Draw maps if there is a y axis, and lines otherwise. Return the title's two lines."""
        self.view = view = with_expressions(self.view, names or ())
        stored = view.source.variables
        suited = [name for name in stored if {*self.roles.values()} <= {*view.dims(name)}]
        usual = [
            name for name in _USUAL_VARIABLES if name in (stored if name == "regime" else suited)
        ]
        names = choose_stored(names or [*usual, *suited, *stored][:1], stored)
        dims = view.dims(names[0])
        if lacking := [dim for dim in self.roles.values() if dim in view.axes and dim not in dims]:
            raise InputError(
                f"{names[0]} does not vary over {lacking[0]}. Draw it over {' or '.join(dims)}, or "
                "draw another variable."
            )
        if "bin" in dims and not self.roles.keys() & {"x", "y"}:  # A histogram is drawn as lines.
            self.roles["x"] = "bin"
            if free := self._free_axes(dims):
                self.roles.setdefault("hue", free[0])
        self._separate_statistics(dims)
        self._choose_x_and_y(dims)
        is_map, is_regime = "y" in self.roles, slices.holds_regimes(view, names[0])
        variables = {name: captions.describe_variable(view, name) for name in names}
        kinds = {(variables[name].units, view.dims(name)) for name in names}
        if len(kinds) > 1 or (len(names) > 1 and is_map):
            raise InputError(
                f"Cannot draw {', '.join(names)} together. A map takes one variable, and lines "
                "take variables with the same units."
            )
        if is_map and is_regime and self.colours.given:
            raise InputError("Regimes have fixed colours. Drop the options of the colour scale.")
        drawn, undrawn = self._axes_of(*_ROLES), self._undrawn(dims)
        if names[0].startswith("gap_"):  # A gap shows its maximum over the undrawn axes.
            shown = slices.drop_duplicates(view, names, drawn)
        else:
            shown = slices.drop_duplicates(slices.fix_at_middles(view, undrawn), names, dims)
        self._shown = shown
        views, hues = self._panel_views(), None if is_map else self._choose_hues()
        shape = (len(views), -1, len(shown.axes[self.roles["x"]]))
        data = [(variables[n], slices.read_slice(shown, n, drawn).reshape(shape)) for n in names]
        caption = captions.caption(view, shown, undrawn, shown.attrs_of(names))
        aversions = shown.axes.get("risk_aversion", np.zeros(1))
        if is_regime and ((aversions > 0) & (aversions < _SLIGHT_AVERSION)).any():
            caption += "; at ρ > 0, no clearance means that rationing gains less than rounding"
        if any(np.isinf(values).any() for _, values in data):
            caption += "; infinite values are left blank"
        self._create_facets(views, (self._room_for_ticks("x"), self._room_for_ticks("y")))
        if hues is None:
            self._draw_maps(*data[0], is_regime)
        else:
            self._draw_lines(data, hues, is_regime, caption)
        subject = data[0][0].long_name if len(names) == 1 else ""
        # The capital of a Greek letter, or of a name in an expression, would mean something else.
        is_words = subject[:1].isascii() and not (
            subject == names[0] and names[0] in view.source.derived
        )
        return [subject[:1].upper() + subject[1:] if is_words else subject, caption.lstrip("; ")]

    def _draw_maps(self, variable: Variable, maps: Floats, is_regime: bool) -> None:
        """Draw `maps`, an array over (panel, y, x), and add the key to its colours."""
        facets = self._facets
        fills = self.style.regime_colours
        regime_scale = ListedColormap(fills), Normalize(0.5, len(fills) + 0.5)
        cmap, norm = regime_scale if is_regime else self.colours.fit(maps, self.style)
        if isinstance(norm, LogNorm):  # A log scale would leave 0 blank, like an invalid cell.
            maps = np.where(maps == 0, np.finfo(float).tiny, maps)
        for panel, values in zip(facets.panels, maps, strict=True):
            x, y = self._scale(panel, "x"), self._scale(panel, "y")
            x_edges, columns = x.mesh_cells(values.T)
            y_edges, rows = y.mesh_cells(columns.T)
            mesh = panel.pcolormesh(x_edges, y_edges, rows, cmap=cmap, norm=norm, rasterized=True)
        facets.label_axes(x.title, y.title)
        if not self.add_colorbar or (is_regime and not self.add_legend):
            return
        if not is_regime:
            facets.add_colour_bar(mesh, axis_label(variable))
        elif self.ax is None:
            patches = (Patch(color=colour) for colour in fills)
            facets.add_legend(dict(zip(REGIME_NAMES, patches, strict=True)), "", below=True)
        else:  # A legend would hide cells, or need room that the user's figure may not have.
            labels = [name.replace(" ", "\n") for name in REGIME_NAMES]
            style: dict = {"rotation": 90, "va": "center", "ma": "center", "fontsize": "small"}
            facets.add_colour_bar(mesh, "").set_ticks(_REGIME_CODES, labels=labels, **style)

    def _draw_lines(
        self, data: list[tuple[Variable, Floats]], hues: Hues, is_regime: bool, caption: str
    ) -> None:
        """Draw each variable's array over (panel, hue, x) as lines, and add their legend.

        With a hue axis and several variables, the dashes tell the variable and the markers the hue.
        Regimes are categories, so they are drawn as markers that no line joins.
        """
        facets, styles = self._facets, {}
        hues.adapt_to(facets.panels[0])
        x, *_ = [self._scale(panel, "x") for panel in facets.panels]
        order, n_looks = np.argsort(x.coordinates), len(hues.labels) or len(data)
        is_crossed = bool(hues.dim) and len(data) > 1
        marked = is_regime or is_crossed or x.is_text or len(order) <= 50 or n_looks > 4
        size = {"markersize": rcParams["lines.markersize"] * (1 if is_regime else 0.75)}
        looks = [hues.look(i, dashed=not is_crossed, marked=marked) | size for i in range(n_looks)]
        is_histogram = self.roles["x"] == "bin" and "bin_low" in self._shown.source.variables
        if is_regime or is_histogram:
            looks = [look | ({"linestyle": ""} if is_regime else {"marker": ""}) for look in looks]
        for k, (variable, array) in enumerate(data):
            dashes: LineStyle = {"linestyle": DASHES[k % len(DASHES)]} if is_crossed else {}
            styles[variable.long_name] = dashes | {"color": "0.3"} if hues.dim else looks[k]
            for panel, lines in zip(facets.panels, array, strict=True):
                for i, values in enumerate(lines[:, order]):
                    style = looks[i if hues.dim else k] | dashes
                    if is_regime:  # Shift each hue a little, or equal regimes would hide it.
                        values = values + 0.5 * (i - (len(lines) - 1) / 2) / len(lines)
                    elif not x.is_text and len(values) > _MAX_MARKERS:
                        style["markevery"] = _marked_points(values, (i + k) / n_looks)
                    label = hues.line_label(i, variable.long_name, caption)
                    if is_histogram:
                        panel.plot(*self._steps(values), label=label, **style)
                    else:
                        panel.plot(x.coordinates[order], values, label=label, **style)
                if is_regime:
                    panel.set_yticks(_REGIME_CODES, REGIME_NAMES)
        shared = _REVENUE_LABEL if variable.units == MONEY else variable.units or ""
        facets.label_axes(
            self._bin_title() or x.title, axis_label(variable) if len(data) == 1 else shared
        )
        if self.add_legend:
            hues.add_legend(facets, looks, styles if len(styles) > 1 else {})

    def _steps(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return the x and y of a histogram's outline. An open bin is as wide as the others."""
        edges = np.column_stack([self._shown.read(name) for name in ("bin_low", "bin_high")])
        finite = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
        width = np.ptp(finite) / len(edges) or 1.0
        x = np.sort(edges.clip(finite.min() - width, finite.max() + width), axis=None)
        return np.pad(x, 1, "edge"), np.pad(counts.repeat(2), 1)

    def _bin_title(self) -> str:
        """Return what a histogram's bins are of, or "" if the x axis is another."""
        attrs = self.view.source.axis_attrs.get("bin", {}) if self.roles["x"] == "bin" else {}
        label = Variable("", str(attrs.get("long_name", "")), attrs.get("units"))
        ends = {"bin_low", "bin_high"} & self._shown.source.variables.keys()
        is_open = any(np.isinf(self._shown.read(name)).any() for name in ends)
        title = self.style.label(axis_label(label))
        return title + ", with open-ended outer bins" * is_open if attrs else ""

    def _separate_statistics(self, dims: tuple[str, ...]) -> None:
        """Give each policy, threshold and quantile a panel or a line, so that none is merged."""
        for dim in STATISTIC_DIMS:
            free = self._free_axes(dims)
            if dim not in free or (free == [dim] and "x" not in self.roles):
                continue
            roles = ["col", "row"][: 1 if self.col_wrap else 2] if self.ax is None else []
            roles += [] if "y" in self.roles else ["hue"]
            if not (role := next((role for role in roles if role not in self.roles), None)):
                example = f"{dim}={self.view.axes[dim].tolist()[0]!r}"
                raise InputError(f"There is no room for each {dim}. Choose one, as {example}.")
            self.roles[role] = dim

    def _choose_x_and_y(self, dims: tuple[str, ...]) -> None:
        """Check that the roles name axes among `dims`. Without an x, take the first that vary."""
        choose_axes(self.roles.values(), dims)
        if "x" in self.roles:
            return
        if not (free := self._free_axes(dims)):
            raise InputError("No other axis varies here. Fix fewer axes, or name one with x.")
        self.roles["x"] = free[0]
        if len(free) > 1 and "hue" not in self.roles:
            self.roles.setdefault("y", free[1])

    def _choose_hues(self) -> Hues:
        """Return the colours of the lines, after checking that the options suit lines."""
        dim = self.roles.get("hue")
        if self.colours.given - ({"cmap"} if dim else set()):
            raise InputError("Lines have no colour scale. Drop its options, or add y for a map.")
        if dim and (n_lines := len(self._shown.axes[dim])) > limits.PLOT_HUES:
            raise InputError(
                f"hue gives {n_lines:,} lines, and the limit is {limits.PLOT_HUES}. "
                f"Select fewer values of {dim}, or make it y for a map."
            )
        labels = captions.short_labels(dim, slices.sorted_labels(self._shown, dim)) if dim else []
        return Hues(dim, labels, self.colours.cmap, self.style)

    def _panel_views(self) -> list[View]:
        """Return the part of the cube that each panel shows, row by row."""
        check_panels(math.prod(len(self._shown.axes[dim]) for dim in self._axes_of("row", "col")))
        return [part for row in self._split(self._shown, "row") for part in self._split(row, "col")]

    def _create_facets(self, views: list[View], min_size: Size = (0, 0)) -> Facets:
        """Create and return the panels for these views, titled with their row and column values."""
        dims = self._axes_of("row", "col")
        titles = [", ".join(captions.describe_fixed_axis(view, d) for d in dims) for view in views]
        n_columns = self.col_wrap or len(self._split(self._shown, "col"))
        if self.style.is_print and not (self.col_wrap or self.figsize or "row" in self.roles):
            n_columns = 2 if n_columns <= 8 else 3 if n_columns <= 15 else 8
        self._facets = Facets(titles, n_columns, self.ax, self.figsize, min_size, self.style)
        return self._facets

    def _room_for_ticks(self, side: str) -> float:
        """Return the inches that a panel's "x" or "y" side needs if its labels are text, or 0."""
        if side not in self.roles or is_numeric(labels := self._shown.axes[self.roles[side]]):
            return 0
        return 0.2 * min(len(labels), MAX_TEXT_TICKS)

    def _scale(self, panel: Axes, side: str) -> AxisScale:
        """Fit the "x" or "y" side of a panel to the axis that has that role."""
        dim = self.roles[side]
        return AxisScale(panel, side, dim, slices.sorted_labels(self._shown, dim))

    def _split(self, view: View, role: str) -> list[View]:
        """Return a view for each value of the axis that has a role, or the whole if none has it."""
        if (dim := self.roles.get(role)) is None:
            return [view]
        return [view.take({dim: at}) for at in slices.drawing_order(view.axes[dim])]

    def _axes_of(self, *roles: str) -> list[str]:
        """Return the axes of those of the roles that are in use."""
        return [self.roles[role] for role in roles if role in self.roles]

    def _undrawn(self, dims: Iterable[str]) -> list[str]:
        """Return those of the axes that have no role."""
        return [dim for dim in dims if dim not in self.roles.values()]

    def _free_axes(self, dims: Iterable[str]) -> list[str]:
        """Return those of the axes that have no role, and more than one selected value."""
        return [dim for dim in self._undrawn(dims) if len(self.view.axes[dim]) > 1]


def _marked_points(values: Floats, phase: float) -> list[int]:
    """Return a few points, staggered by `phase`, and any that no line joins to a neighbour."""
    is_drawn, step = np.pad(np.isfinite(values), 1), len(values) // 8
    is_marked = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    is_marked[np.flatnonzero(is_drawn[1:-1])[int(phase * step) % step :: step]] = True
    return np.flatnonzero(is_marked).tolist()
