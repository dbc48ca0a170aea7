"""The explorer's two Bokeh charts: a map of a slice, and one cell's revenue curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models
from bokeh.events import Tap
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from gridclear.pictures.figures import LINE_COLOURS, REGIME_COLOURS
from gridclear.tables.writing import readable
from gridclear.values import Floats
from gridclear.variables import REGIMES, label

_CLEAR = (0, 0, 0, 0)
_REGIME_MAPPING = {"palette": list(REGIME_COLOURS.values()), "low": 0.5, "high": len(REGIMES) - 0.5}


class SliceMap:
    """Cells are drawn at their positions 0, 1, 2, …, so uneven and infinite axes need no care."""

    def __init__(self, on_click: Callable[[int, int], None]) -> None:
        self._cells = models.ColumnDataSource({"image": [], "dw": [], "dh": []}, name="cells")
        self._colours = models.LinearColorMapper(nan_color=_CLEAR)
        self._ring = models.ColumnDataSource({"x": [], "y": []})
        self._labels = {key: models.ColumnDataSource({"text": []}) for key in ("x", "y", "regime")}
        self.chart = figure(
            name="map",
            width=660,
            height=520,
            x_range=(0, 1),
            y_range=(0, 1),
            tools="box_zoom,reset,save",
            toolbar_location="above",
        )
        self.chart.toolbar.logo = self.chart.toolbar.active_drag = None
        self.chart.grid.visible = False
        image = self.chart.image(
            "image", -0.5, -0.5, "dw", "dh", source=self._cells, color_mapper=self._colours
        )
        for colour, width in (("white", 4), ("black", 1.5)):
            self.chart.scatter(
                source=self._ring, size=13, fill_color=None, line_color=colour, line_width=width
            )
        for axis, key in ((self.chart.xaxis, "x"), (self.chart.yaxis, "y")):
            axis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)
            axis.formatter = models.CustomJSTickFormatter(
                args={"labels": self._labels[key]}, code="return labels.data.text[tick] ?? ''"
            )
        # Two bars, because Bokeh does not redraw one whose ticker is replaced.
        self._scale = models.ColorBar(color_mapper=self._colours, width=14)
        self._key = models.ColorBar(
            color_mapper=models.LinearColorMapper(**_REGIME_MAPPING),
            ticker=models.FixedTicker(ticks=list(range(1, len(REGIMES)))),
            major_label_overrides=dict(enumerate(REGIMES)),
            width=14,
        )
        for bar in (self._scale, self._key):
            self.chart.add_layout(bar, "right")

        def lookup(key: str, code: str) -> Any:
            return models.CustomJSHover(args={"labels": self._labels[key]}, code=code)

        coordinate = "return labels.data.text[Math.round(value)] ?? ''"
        value = "return isNaN(value) ? 'invalid' : labels.data.text[value] ?? value.toPrecision(6)"
        self._hover = models.HoverTool(
            renderers=[image],
            formatters={
                "$x": lookup("x", coordinate),
                "$y": lookup("y", coordinate),
                "@image": lookup("regime", value),
            },
        )
        self.chart.add_tools(self._hover)
        self.chart.on_event(Tap, lambda event: on_click(round(event.x), round(event.y)))

    def show(self, name: str, axes: dict[str, Floats], values: Any) -> None:
        """`axes` has the horizontal axis, then the vertical one; `values` is (y, x)."""
        (x, x_values), (y, y_values) = axes.items()
        for key, span, coordinates in (
            ("x", self.chart.x_range, x_values),
            ("y", self.chart.y_range, y_values),
        ):
            texts = readable(coordinates)
            if texts != self._labels[key].data["text"]:  # otherwise the zoom stays
                self._labels[key].data = {"text": texts}
                end = len(texts) - 0.5
                span.update(start=-0.5, end=end, reset_start=-0.5, reset_end=end)
        self.chart.xaxis.axis_label, self.chart.yaxis.axis_label = label(x), label(y)
        self._hover.tooltips = [(x, "$x{custom}"), (y, "$y{custom}"), (name, "@image{custom}")]

        is_regime = name == "regime"
        self._labels["regime"].data = {"text": list(REGIMES) if is_regime else []}
        if is_regime:
            self._colours.update(**_REGIME_MAPPING)
        else:
            finite = values[np.isfinite(values)]
            low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
            self._colours.update(palette=Viridis256, low=low, high=high if high > low else low + 1)
        self._scale.update(visible=not is_regime, title=label(name))
        self._key.visible = is_regime
        image = np.ascontiguousarray(values, np.float64)
        self._cells.data = {"image": [image], "dw": [len(x_values)], "dh": [len(y_values)]}

    def mark(self, place: tuple[int, int] | None) -> None:
        self._ring.data = {"x": [place[0]], "y": [place[1]]} if place else {"x": [], "y": []}


class RevenueCurve:
    def __init__(self) -> None:
        self._curves = models.ColumnDataSource(name="curves")
        self._optimum = models.ColumnDataSource()
        self._limit = models.ColumnDataSource()
        self.show(None)
        self.chart = chart = figure(
            width=430,
            height=320,
            x_range=(-0.03, 1.03),
            x_axis_label=label("theta"),
            y_axis_label="revenue",
            toolbar_location=None,
            tools="",
        )
        chart.add_layout(models.Legend(orientation="horizontal", border_line_color=None), "above")
        blue, purple = LINE_COLOURS[:2]
        chart.line(
            "theta", "psi", source=self._curves, color="grey", line_dash="dashed", legend_label="Ψ"
        )
        chart.line("theta", "pi", source=self._curves, color=blue, line_width=3, legend_label="Π")
        chart.vspan("x", source=self._limit, color="black", line_dash="dotted", legend_label="θ̄")
        chart.scatter(source=self._optimum, marker="star", size=16, color=purple, legend_label="θ*")

    def show(self, cell: Any) -> None:
        def values(name: str) -> Floats:
            return np.empty(0) if cell is None else np.atleast_1d(cell[name].values)

        self._curves.data = {name: values(name) for name in ("theta", "psi", "pi")}
        self._optimum.data = {"x": values("theta_opt"), "y": values("revenue_opt")}
        self._limit.data = {"x": values("theta_max")}
