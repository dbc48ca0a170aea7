"""The explorer's Bokeh charts: a slice as a map or a line, and one cell's revenue curve."""

import re

import numpy as np
import xarray as xr
from bokeh import models
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from gridclear.kernels.results import REGIMES, Variable
from gridclear.model.axes import Axis
from gridclear.model.checks import Floats
from gridclear.model.variables import axis_label, quantity_info
from gridclear.plotting.captions import short_labels, symbol
from gridclear.plotting.figures import REGIME_NAMES
from gridclear.plotting.styles import LINE_COLOURS, REGIME_COLOURS
from gridclear.sources.base import Labels

_REGIME = quantity_info("regime")
_REGIME_SCALE = {"palette": REGIME_COLOURS, "low": 0.5, "high": len(REGIMES) - 0.5}

# This JavaScript turns a position or a regime code into its label, in the browser.
_TICK = (
    "return labels.data.text[tick] ?? (labels.data.text.length ? '' : `${+tick.toPrecision(6)}`)"
)
_HOVERED_POSITION = "return labels.data.text[Math.round(value)] ?? ''"
_HOVERED_VALUE = "return isNaN(value) ? 'invalid' : labels.data.text[value] ?? value.toPrecision(6)"


class _SliceChart:
    """What a map and a line have in common: labelled axes, tooltips and a ring on one cell.

    Cells are drawn at their positions 0, 1, 2, …, and the browser looks up their labels. So uneven,
    infinite and text axes need no special care.
    """

    def __init__(self, name: str) -> None:
        self._ring = models.ColumnDataSource({"x": [], "y": []})
        self._dims: list[str] = []
        self._labels = {key: models.ColumnDataSource({"text": []}) for key in ("x", "y", "value")}
        self.chart = figure(name=name, x_range=(0, 1), y_range=(0, 1), tools="box_zoom,reset,save")
        self.chart.update(sizing_mode="stretch_width", height=500, toolbar_location="above")
        self.chart.toolbar.logo = self.chart.toolbar.active_drag = None
        for colour, width in (("white", 4), ("black", 1.5)):  # One of them shows on any cell.
            ring = {"size": 13, "fill_color": None, "line_color": colour, "line_width": width}
            self.chart.scatter(source=self._ring, level="annotation", **ring)
        self._label_ticks(self.chart.xaxis, "x")
        self._hover = models.HoverTool()
        self.chart.add_tools(self._hover)

    def _label_ticks(self, axis: models.Axis, key: str) -> None:
        """Make an axis show the labels of "x" or "y" at whole positions, or those of "value"."""
        if key != "value":
            axis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)
        labels = {"labels": self._labels[key]}
        axis.formatter = models.CustomJSTickFormatter(args=labels, code=_TICK)

    def _add_tooltips(self, renderer: models.GlyphRenderer, fields: dict[str, str]) -> None:
        """Show tooltips over a renderer. `fields` maps Bokeh's fields to "x", "y" or "value"."""
        self._hover.renderers = [renderer]
        for field, key in fields.items():
            code = _HOVERED_VALUE if key == "value" else _HOVERED_POSITION
            lookup = models.CustomJSHover(args={"labels": self._labels[key]}, code=code)
            self._hover.formatters[field] = lookup

    def _set_labels(self, variable: Axis | Variable, axes: dict[str, Labels]) -> None:
        """Update the axis titles, the tick labels and the tooltips for a new slice."""
        has_new_axes, self._dims = list(axes) != self._dims, list(axes)
        for key, (dim, labels) in zip("xy", axes.items(), strict=False):
            getattr(self.chart, f"{key}axis").axis_label = _plain_label(dim)
            texts = short_labels(dim, labels)
            if has_new_axes or texts != self._labels[key].data["text"]:  # Otherwise keep the zoom.
                self._labels[key].data = {"text": texts}
                _set_range(getattr(self.chart, f"{key}_range"), -0.5, len(texts) - 0.5)
        self._labels["value"].data = {"text": ["", *REGIME_NAMES] if variable == _REGIME else []}
        names = [*map(symbol, axes), variable.long_name]
        fields = [f"{field}{{custom}}" for field in self._hover.formatters]
        self._hover.tooltips = list(zip(names, fields, strict=True))


class SliceMap(_SliceChart):
    """A variable over two axes, as an image with a colour bar."""

    def __init__(self) -> None:
        super().__init__("map")
        self._cells = models.ColumnDataSource({"image": [], "dw": [], "dh": []}, name="cells")
        self._colours = models.LinearColorMapper(nan_color=(0, 0, 0, 0), **_REGIME_SCALE)
        self.chart.grid.visible = False
        self._label_ticks(self.chart.yaxis, "y")
        image = self.chart.image(x=-0.5, y=-0.5, source=self._cells, color_mapper=self._colours)
        self._add_tooltips(image, {"$x": "x", "$y": "y", "@image": "value"})
        # There are two bars, because Bokeh does not redraw one whose ticker is replaced.
        self._value_bar = models.ColorBar(color_mapper=self._colours, width=14)
        self._regime_bar = models.ColorBar(
            color_mapper=models.LinearColorMapper(**_REGIME_SCALE),
            ticker=models.FixedTicker(ticks=list(range(1, len(REGIMES)))),
            major_label_overrides=dict(enumerate(REGIME_NAMES, start=1)),
            width=14,
        )
        self.chart.right = [self._value_bar, self._regime_bar]

    def show(self, variable: Axis | Variable, axes: dict[str, Labels], values: Floats) -> None:
        """Show `values` over (y, x). `axes` has the horizontal axis first."""
        self._set_labels(variable, axes)
        if is_regime := variable == _REGIME:
            self._colours.update(**_REGIME_SCALE)
        else:
            low, high = _finite_range(values)
            self._colours.update(palette=Viridis256, low=low, high=high)
        self._value_bar.update(visible=not is_regime, title=_plain_label(variable))
        self._regime_bar.visible = is_regime
        image = np.ascontiguousarray(values, np.float64)
        self._cells.data = {"image": [image], "dw": [image.shape[1]], "dh": [len(image)]}

    def mark(self, position: list[int]) -> None:
        """Put the ring on the cell at [x, y]."""
        self._ring.data = {"x": position[:1], "y": position[1:]}


class SliceLine(_SliceChart):
    """A variable over one axis, as dots. A line joins them, unless they are regimes."""

    def __init__(self) -> None:
        super().__init__("line")
        self._points = models.ColumnDataSource({"x": [], "y": []}, name="points")
        self._line = self.chart.line(source=self._points, color=LINE_COLOURS[0], line_width=2)
        dots = self.chart.scatter(source=self._points, color=LINE_COLOURS[0], size=6)
        self._label_ticks(self.chart.yaxis, "value")
        self._add_tooltips(dots, {"@x": "x", "@y": "value"})

    def show(self, variable: Axis | Variable, axes: dict[str, Labels], values: Floats) -> None:
        """Show `values` over the only one of the `axes`."""
        self._set_labels(variable, axes)
        self.chart.yaxis.axis_label = _plain_label(variable)
        self._line.visible = variable != _REGIME
        low, high = (1, len(REGIME_NAMES)) if variable == _REGIME else _finite_range(values)
        _set_range(self.chart.y_range, low - (high - low) / 20, high + (high - low) / 20)
        self._points.data = {"x": np.arange(len(values)), "y": values}

    def mark(self, position: list[int]) -> None:
        """Put the ring on the dot at [x]."""
        self._ring.data = {"x": position, "y": self._points.data["y"][position]}


class RevenueCurve:
    """One cell's Ψ and Π over θ, with θ̄ and the optimum marked."""

    def __init__(self) -> None:
        self._curves = models.ColumnDataSource(name="curves")
        self._optimum, self._limit = models.ColumnDataSource(), models.ColumnDataSource()
        self.show(None)
        self.chart = chart = figure(x_range=(-0.03, 1.03), tools="", toolbar_location=None)
        chart.update(sizing_mode="stretch_width", height=270)
        chart.xaxis.axis_label, chart.yaxis.axis_label = "chance of being served, θ", "revenue"
        chart.add_layout(models.Legend(orientation="horizontal", border_line_color=None), "above")
        curves, (blue, purple) = self._curves, LINE_COLOURS[:2]
        chart.line(
            "theta", "psi", source=curves, color="grey", line_dash="dashed", legend_label="Ψ"
        )
        chart.line("theta", "pi", source=curves, color=blue, line_width=3, legend_label="Π")
        chart.vspan("x", source=self._limit, color="black", line_dash="dotted", legend_label="θ̄")
        chart.scatter(source=self._optimum, marker="star", size=16, color=purple, legend_label="θ*")

    def show(self, cell: xr.Dataset | None) -> None:
        """Show a solved cell, or clear the chart."""

        def values(name: str) -> Floats:
            return np.empty(0) if cell is None else np.atleast_1d(cell[name].values)

        self._curves.data = {name: values(name) for name in ("theta", "psi", "pi")}
        self._optimum.data = {"x": values("theta_opt"), "y": values("revenue_opt")}
        self._limit.data = {"x": values("theta_max")}


def _plain_label(quantity: str | Axis | Variable) -> str:
    """Return the label of an axis or a variable, for a chart."""
    return without_maths(axis_label(quantity))


def without_maths(text: str) -> str:
    r"""Return text in a form that Bokeh will not read as maths.

    Bokeh typesets whatever follows $$, \( or \[. A zero-width space breaks up each of these.
    """
    return re.sub(r"[$\\]", "\\g<0>\u200b", text)


def _set_range(axis_range: models.Range1d, start: float, end: float) -> None:
    """Set what an axis shows now, and what the reset tool returns it to."""
    axis_range.update(start=start, end=end, reset_start=start, reset_end=end)


def _finite_range(values: Floats) -> tuple[float, float]:
    """Return the least and the largest finite value, widened if the range would be empty."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    return low, high if high > low else low + 1
