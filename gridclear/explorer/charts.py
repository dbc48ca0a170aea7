"""The explorer's Bokeh charts: a slice as a map or a line, and one cell's revenue curve."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models
from bokeh.events import Tap
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from gridclear.core.checks import Floats
from gridclear.core.variables import REGIMES, Axis, Variable, axis_label, quantity_info
from gridclear.plotting.captions import short_labels, symbol
from gridclear.plotting.figures import LINE_COLOURS, REGIME_COLOURS, REGIME_NAMES
from gridclear.sources.base import Labels

_REGIME = quantity_info("regime")
_CLEAR = (0, 0, 0, 0)
_REGIME_MAPPING = {"palette": list(REGIME_COLOURS.values()), "low": 0.5, "high": len(REGIMES) - 0.5}
_TICK = (
    "return labels.data.text[tick] ?? (labels.data.text.length ? '' : `${+tick.toPrecision(6)}`)"
)
_HOVERED_PLACE = "return labels.data.text[Math.round(value)] ?? ''"
_HOVERED_VALUE = "return isNaN(value) ? 'invalid' : labels.data.text[value] ?? value.toPrecision(6)"


def _as_text(text: str) -> str:
    """Bokeh would typeset whatever stands between $$, \\( or \\[ and its closing mark."""
    return re.sub(r"[$\\]", "\\g<0>\u200b", text)


class _SliceChart:
    """Cells are drawn at their positions 0, 1, 2, …, so uneven and infinite axes need no care."""

    def __init__(self, name: str, on_click: Callable[..., None]) -> None:
        self._ring = models.ColumnDataSource({"x": [], "y": []})
        self._labels = {key: models.ColumnDataSource({"text": []}) for key in ("x", "y", "value")}
        self.chart = figure(
            name=name,
            sizing_mode="stretch_width",
            height=500,
            x_range=(0, 1),
            y_range=(0, 1),
            tools="box_zoom,reset,save",
            toolbar_location="above",
        )
        self.chart.toolbar.logo = self.chart.toolbar.active_drag = None
        for colour, width in (("white", 4), ("black", 1.5)):
            self.chart.scatter(
                source=self._ring, size=13, fill_color=None, line_color=colour, line_width=width
            ).level = "annotation"
        self._label_places(self.chart.xaxis, "x")
        self._hover = models.HoverTool()
        self.chart.add_tools(self._hover)
        self.chart.on_event(Tap, on_click)

    def _label_places(self, axis: Any, key: str) -> None:
        axis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)
        axis.formatter = models.CustomJSTickFormatter(
            args={"labels": self._labels[key]}, code=_TICK
        )

    def _lookup(self, key: str) -> Any:
        code = _HOVERED_VALUE if key == "value" else _HOVERED_PLACE
        return models.CustomJSHover(args={"labels": self._labels[key]}, code=code)

    def _label(self, what: Axis | Variable, axes: dict[str, Labels]) -> None:
        for key, (dim, labels) in zip("xy", axes.items(), strict=False):
            getattr(self.chart, f"{key}axis").axis_label = _as_text(axis_label(dim))
            if (texts := short_labels(dim, labels)) != self._labels[key].data[
                "text"
            ]:  # or the zoom stays
                self._labels[key].data, end = {"text": texts}, len(texts) - 0.5
                span = getattr(self.chart, f"{key}_range")
                span.update(start=-0.5, end=end, reset_start=-0.5, reset_end=end)
        self._labels["value"].data = {"text": ["", *REGIME_NAMES] if what == _REGIME else []}
        fields = [f"{field}{{custom}}" for field in self._hover.formatters]
        self._hover.tooltips = list(zip([*map(symbol, axes), what.long_name], fields, strict=True))


class SliceMap(_SliceChart):
    def __init__(self, on_click: Callable[[float, float], None]) -> None:
        super().__init__("map", lambda event: on_click(event.x, event.y))
        self._cells = models.ColumnDataSource({"image": [], "dw": [], "dh": []}, name="cells")
        self._colours = models.LinearColorMapper(nan_color=_CLEAR, **_REGIME_MAPPING)
        self.chart.grid.visible = False
        self._label_places(self.chart.yaxis, "y")
        image = self.chart.image(
            "image", -0.5, -0.5, "dw", "dh", source=self._cells, color_mapper=self._colours
        )
        fields = {"$x": "x", "$y": "y", "@image": "value"}
        self._hover.update(
            renderers=[image], formatters={f: self._lookup(k) for f, k in fields.items()}
        )
        # Two bars, because Bokeh does not redraw one whose ticker is replaced.
        self._scale = models.ColorBar(color_mapper=self._colours, width=14)
        self._key = models.ColorBar(
            color_mapper=models.LinearColorMapper(**_REGIME_MAPPING),
            ticker=models.FixedTicker(ticks=list(range(1, len(REGIMES)))),
            major_label_overrides=dict(enumerate(REGIME_NAMES, start=1)),
            width=14,
        )
        for bar in (self._scale, self._key):
            self.chart.add_layout(bar, "right")

    def show(self, what: Axis | Variable, axes: dict[str, Labels], values: Floats) -> None:
        """`axes` has the horizontal axis, then the vertical one; `values` is (y, x)."""
        self._label(what, axes)
        if is_regime := what == _REGIME:
            self._colours.update(**_REGIME_MAPPING)
        else:
            low, high = _ends(values)
            self._colours.update(palette=Viridis256, low=low, high=high)
        self._scale.update(visible=not is_regime, title=_as_text(axis_label(what)))
        self._key.visible = is_regime
        image = np.ascontiguousarray(values, np.float64)
        self._cells.data = {"image": [image], "dw": [image.shape[1]], "dh": [len(image)]}

    def mark(self, *place: int) -> None:
        self._ring.data = {"x": [place[0]], "y": [place[1]]}


class SliceLine(_SliceChart):
    def __init__(self, on_click: Callable[[float], None]) -> None:
        super().__init__("line", lambda event: on_click(event.x))
        self._points = models.ColumnDataSource({"x": [], "y": []}, name="points")
        self._joins = self.chart.line(source=self._points, color=LINE_COLOURS[0], line_width=2)
        dots = self.chart.scatter(source=self._points, color=LINE_COLOURS[0], size=6)
        self.chart.yaxis.formatter = models.CustomJSTickFormatter(
            args={"labels": self._labels["value"]}, code=_TICK
        )
        formatters = {"@x": self._lookup("x"), "@y": self._lookup("value")}
        self._hover.update(renderers=[dots], formatters=formatters)

    def show(self, what: Axis | Variable, axes: dict[str, Labels], values: Floats) -> None:
        self._label(what, axes)
        self.chart.yaxis.axis_label, self._joins.visible = (
            _as_text(axis_label(what)),
            what != _REGIME,
        )
        low, high = (1, len(REGIME_NAMES)) if what == _REGIME else _ends(values)
        low, high = low - (high - low) / 20, high + (high - low) / 20
        self.chart.y_range.update(start=low, end=high, reset_start=low, reset_end=high)
        self._points.data = {"x": np.arange(len(values)), "y": values}

    def mark(self, *place: int) -> None:
        self._ring.data = {"x": [place[0]], "y": self._points.data["y"][list(place)]}


def _ends(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    return low, high if high > low else low + 1


class RevenueCurve:
    def __init__(self) -> None:
        self._curves = models.ColumnDataSource(name="curves")
        self._optimum = models.ColumnDataSource()
        self._limit = models.ColumnDataSource()
        self.show(None)
        self.chart = chart = figure(
            sizing_mode="stretch_width",
            height=270,
            x_range=(-0.03, 1.03),
            x_axis_label="chance of being served, θ",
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
