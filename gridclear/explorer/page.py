"""The explorer's page: its controls, and what happens when they change."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from html import escape
from typing import Any

import numpy as np
from bokeh import events, models

from gridclear.core.variables import describe_in_words, quantity_info
from gridclear.errors import CubeError, InputError
from gridclear.explorer import tables as readouts
from gridclear.explorer.charts import RevenueCurve, SliceLine, SliceMap
from gridclear.explorer.state import ViewState, drawable
from gridclear.plotting import captions
from gridclear.plotting.slices import (
    drawing_order,
    holds_regimes,
    read_picture,
    solve_cell,
    without_repeats,
)
from gridclear.sources.base import View

_MOST_DRAWN = 600  # values of an axis; the map has no more pixels than that
_TABLE_STYLE = """
.bk-clearfix, table { width: 100% } table { border-collapse: collapse; font-variant: tabular-nums }
th, td { padding: 2px 8px 2px 0; text-align: left; border-bottom: 1px solid #eee }
th + th, td + td { text-align: right } p { margin: 0 0 6px; overflow-wrap: anywhere }
"""
_KEEP_IN_ADDRESS = "history.replaceState(null, '', '?' + address.text)"
_DOWNLOAD = """
const link = {href: `${file}?${address.text}`, download: file}
Object.assign(document.createElement('a'), link).click()
"""


def _text(name: str, **options: Any) -> Any:
    options = {"render_as_text": True, "sizing_mode": "stretch_width"} | options
    return models.Div(css_classes=[name], disable_math=True, **options)


def _html(name: str) -> Any:
    return _text(name, render_as_text=False, stylesheets=[_TABLE_STYLE])


def _described(view: View, name: str) -> Any:
    return quantity_info(name) if holds_regimes(view, name) else captions.quantity(view, name)


def _flowing(*children: Any) -> Any:
    styles = {"flex-wrap": "wrap", "align-items": "flex-start"}
    return models.Row(children=list(children), sizing_mode="stretch_width", styles=styles)


def _panel(grows: int, least_width: int, *children: Any) -> Any:
    style = f":host {{ flex: {grows} 1 {least_width}px !important; min-width: 0 !important }}"
    return models.Column(children=list(children), margin=(0, 8, 8, 0), stylesheets=[style])


class Page:
    """One visitor's page. Every change reads just the slice that is shown."""

    def __init__(
        self, document: Any, opening: ViewState, title: str, address: Mapping[str, list[bytes]]
    ) -> None:
        self._sight, self._is_updating = opening, False
        self._view = view = opening.view  # the whole of its source
        self._orders = {dim: drawing_order(labels) for dim, labels in view.axes.items()}
        self._drawn: dict[str, Any] = {}  # the positions that the chart has, in its order

        names = [
            (name, describe_in_words(captions.quantity(view, name))) for name in drawable(view)
        ]
        self._variable = models.Select(title="variable", options=names)
        self._x, self._y = (models.Select(title=title) for title in ("horizontal", "vertical"))
        for select in (self._variable, self._x, self._y):
            select.width = 220
            select.on_change("value", self._on_change(self._choose_axes))
        self._sliders = {dim: self._slider(dim) for dim in view.axes if len(view.axes[dim]) > 1}

        self._map, self._line, self._curve = (
            SliceMap(self._click),
            SliceLine(self._click),
            RevenueCurve(),
        )
        self._status = _text("status", styles={"color": "#AA3377"})
        self._advice, self._statistics = _html("advice"), _html("statistics")
        self._address = _text("address", visible=False)
        keep = models.CustomJS(args={"address": self._address}, code=_KEEP_IN_ADDRESS)
        self._address.js_on_change("text", keep)
        document.js_on_event(events.DocumentReady, keep)
        self._save_statistics = self._download("Download these statistics", "gap_stats.csv")
        save_slice = self._download("Download this slice", "slice.csv")

        panels = _flowing(
            _panel(3, 560, self._map.chart, self._line.chart, self._status),
            _panel(1, 350, self._curve.chart, self._advice),
            _panel(1, 320, self._statistics, _flowing(save_slice, self._save_statistics)),
        )
        controls = _flowing(self._variable, self._x, self._y, *self._sliders.values())
        heading = _text("heading", text=self._heading(title), styles={"font-size": "1.3em"})
        document.title = "gridclear explorer"
        document.add_root(
            models.Column(
                children=[heading, self._address, controls, panels],
                sizing_mode="stretch_width",
                styles={"padding": "10px"},
            )
        )
        complaint = ""
        try:
            self._sight = opening.following(address)
        except InputError as error:
            complaint = f"{error} This is the opening view."
        self._update(self._show_all)
        self._status.text = f"{complaint} {self._status.text}".strip()

    def _heading(self, title: str) -> str:
        view, attrs = self._view, self._view.source.attrs
        notes = [captions.setting(view, dim) for dim in view.axes if dim not in self._sliders]
        if "demand" in attrs and "demand" not in view.axes:
            notes.append(captions.name_curve(str(attrs["demand"])))
        notes += [f"unfinished: {attrs.get('incomplete')}"] * ("incomplete" in attrs)
        return f"{title} ({', '.join(notes)})" if notes else title

    def _download(self, label: str, file: str) -> Any:
        button = models.Button(label=label)
        arguments = {"file": file, "address": self._address}
        button.js_on_click(models.CustomJS(args=arguments, code=_DOWNLOAD))
        return button

    def _slider(self, dim: str) -> Any:
        """A column of its title and the slider."""
        order, title = self._orders[dim], _text("title", margin=(5, 12, 0, 12))
        slider = models.Slider(
            start=0, end=len(order) - 1, value=0, show_value=False, width=276, margin=(4, 12)
        )

        def retitle() -> None:
            setting = captions.setting(self._view.take({dim: order[round(slider.value)]}), dim)
            name = f"{quantity_info(dim).long_name}, " * bool(quantity_info(dim).symbol)
            title.text = name + setting

        def move() -> None:
            self._sight = self._sight.at({dim: int(order[round(slider.value_throttled)])})
            self._show_chart()  # which then reaches the visitor without waiting for the tables
            slider.document.add_next_tick_callback(lambda: self._update(self._show_tables))

        retitle()
        slider.on_change("value", lambda attr, old, new: retitle())
        slider.on_change("value_throttled", self._on_change(move))
        return models.Column(children=[title, slider], width=300, css_classes=[f"slider-{dim}"])

    def _on_change(self, step: Callable[[], None]) -> Callable[[str, Any, Any], None]:
        return lambda attr, old, new: self._update(step)

    def _update(self, step: Callable[[], None]) -> None:
        if self._is_updating:  # a control that the page itself has just set
            return
        self._is_updating = True
        try:
            step()
        except (CubeError, InputError) as error:
            self._status.text = str(error)
            self._map.chart.visible = self._line.chart.visible = False
            self._statistics.text = self._advice.text = ""
            self._curve.show(None)
        finally:
            self._is_updating = False

    def _choose_axes(self) -> None:
        self._sight = self._sight.showing(self._variable.value, self._x.value, self._y.value)
        self._show_all()

    def _click(self, *places: float) -> None:
        with suppress(IndexError):  # beside the cells
            if min(map(round, places)) >= 0:
                at = zip(self._drawn.items(), map(round, places), strict=False)
                self._sight = self._sight.at({dim: int(shown[i]) for (dim, shown), i in at})
                self._update(self._set_controls)
                self._update(self._show_cell)

    def _set_controls(self) -> None:
        sight = self._sight
        choices = [(dim, describe_in_words(dim)) for dim in sight.choices(sight.variable)]
        others = [choice for choice in choices if choice[0] != sight.x]
        self._variable.value = sight.variable
        self._x.update(options=choices, value=sight.x)
        self._y.update(options=[*others, ("", "none: draw a line")], value=sight.y)
        for dim, box in self._sliders.items():
            is_used = dim != "theta" or dim in self._view.dims(sight.variable)
            box.visible, slider = is_used and dim not in sight.drawn, box.children[1]
            slider.value = self._rank(dim)
            slider.set_from_json("value_throttled", slider.value)  # or a move back goes unseen
        self._address.text = sight.address

    def _rank(self, dim: str) -> int:
        return int(np.flatnonzero(self._orders[dim] == self._sight.cell[dim])[0])

    def _show_all(self) -> None:
        self._show_chart()
        self._show_tables()

    def _show_chart(self) -> None:
        self._set_controls()
        sight = self._sight
        steps = {dim: math.ceil(len(self._orders[dim]) / _MOST_DRAWN) for dim in sight.drawn}
        shown = self._view.take(
            {**sight.cell, **{dim: np.sort(self._orders[dim][::n]) for dim, n in steps.items()}}
        )
        shown = without_repeats(shown, [sight.variable], sight.drawn)
        self._drawn = {dim: shown.chosen[dim][drawing_order(shown.axes[dim])] for dim in steps}
        values = read_picture(shown, sight.variable, sight.drawn[::-1])
        chart = self._map if sight.y else self._line
        chart.show(
            _described(shown, sight.variable),
            {d: self._view.axes[d][at] for d, at in self._drawn.items()},
            values,
        )
        self._map.chart.visible, self._line.chart.visible = bool(sight.y), not sight.y
        thinned = [f"one value of {captions.symbol(d)} in {n}" for d, n in steps.items() if n > 1]
        self._status.text = f"The chart shows {' and '.join(thinned)}." * bool(thinned)

    def _show_tables(self) -> None:
        try:
            self._statistics.text = readouts.gap_table(statistics := self._sight.statistics())
        except InputError as error:  # as for a difference of cubes, whose chart still holds
            self._statistics.text, statistics = escape(str(error)), None
        self._save_statistics.visible = statistics is not None
        self._show_cell()

    def _show_cell(self) -> None:
        sight = self._sight
        ranks = {dim: np.argsort(self._orders[dim])[at] for dim, at in self._drawn.items()}
        places = [int(np.abs(each - self._rank(dim)).argmin()) for dim, each in ranks.items()]
        (self._map if sight.y else self._line).mark(*places)
        view = self._view.take(sight.cell)
        try:
            if not view.has_valid_cells:
                raise InputError("This cell is invalid: p₂ is not below p₁. Click another.")
            cell = solve_cell(view)
        except InputError as error:  # the chart still holds
            self._curve.show(None)
            self._advice.text = readouts.stored_values(view, str(error))
            return
        self._curve.show(cell)
        self._advice.text = readouts.advice(view, cell)
