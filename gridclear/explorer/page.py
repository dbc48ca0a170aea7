"""The explorer's page: its controls, and what happens when they change."""

import logging
import math
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.document import Document

from gridclear.errors import CubeError, InputError
from gridclear.explorer import tables
from gridclear.explorer.charts import RevenueCurve, SliceLine, SliceMap, without_maths
from gridclear.explorer.state import Arguments, ViewState, drawable_variables
from gridclear.explorer.sync import Redraws, reload_after_disconnection
from gridclear.grids.selection import Positions, is_numeric
from gridclear.model.variables import describe_in_words, quantity_info
from gridclear.plotting import captions, slices

_log = logging.getLogger("gridclear")
_MAX_DRAWN = 600  # The map has no more pixels than this along an axis, so it skips other values.
_TABLE_STYLE = """
.bk-clearfix, table { width: 100% } table { border-collapse: collapse; font-variant: tabular-nums }
th, td { padding: 2px 8px 2px 0; text-align: left; border-bottom: 1px solid #eee }
th + th, td + td { text-align: right } p { margin: 0 0 6px; overflow-wrap: anywhere }
"""
_HELP = """
<details><summary><b>Click any cell of the chart</b> to see its revenue and what to do there. What
the words mean…</summary>
<p>A seller has c units. It charges p₁, and later holds a clearance sale at p₂. A share α of
customers buy as soon as the price suits them. The others wait for the sale if θ, their chance of
being served in it, is high enough. The seller sets θ by the number of units that it releases.</p>
<p>The best policy is of one of four kinds. <b>Sold out:</b> all the stock sells at p₁. <b>No
clearance:</b> stock is left, but a sale would lose more than it earns. <b>Rationed:</b> release
only some. <b>Full clearance:</b> release everything. A cell with p₂ ≥ p₁ is blank.</p>
<p>The <b>naive</b> policy always releases everything. The <b>two-extreme</b> policy releases
everything or nothing, whichever earns more. A <b>gap</b> is the percentage of the best revenue that
such a policy loses. The small chart shows revenue against θ: Π where the stock allows that θ, which
is up to θ̄, and Ψ if the stock had no limit.</p>
<p>The first three menus choose what is drawn. The other controls fix the remaining axes. The page's
address holds this view, so you can bookmark it.</p></details>
"""
# Without this a phone lays the page out as if it were 980 pixels wide.
_TEMPLATE = """{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">{% endblock %}"""
_SLIDER_LABEL = """
const value = labels[Math.round(tick)]
const rounded = Math.abs(value) < 1e6 ? +value.toPrecision(6) : Math.round(value)
return `${rounded}`.replace('Infinity', '∞')
"""
# Only the browser can change its URL or start a download. These scripts read the query string from
# a hidden element, which the server keeps up to date.
_UPDATE_URL = "history.replaceState(null, '', '?' + address.text)"
_DOWNLOAD = """
const link = {href: `${file}?${address.text}`, download: file}
Object.assign(document.createElement('a'), link).click()
"""


class Page:
    """One visitor's page, built in a Bokeh `document`. A change reads only the slice that is shown.

    The page opens in the `initial` state, as amended by the `arguments` of the visitor's URL.
    """

    def __init__(
        self, document: Document, initial: ViewState, title: str, arguments: Arguments
    ) -> None:
        self._document, self._state = document, initial
        self._view = view = initial.view
        # For each axis: its positions in drawing order, and each position's rank in that order.
        self._orders = {dim: slices.drawing_order(labels) for dim, labels in view.axes.items()}
        self._ranks = {dim: np.argsort(order) for dim, order in self._orders.items()}
        self._drawn: dict[str, Positions] = {}  # The positions that the chart has, in its order.

        variables = {n: captions.describe_variable(view, n) for n in drawable_variables(view)}
        options = [(name, describe_in_words(variable)) for name, variable in variables.items()]
        self._variable = models.Select(title="variable", options=options, width=220)
        self._x, self._y = (models.Select(title=t, width=220) for t in ("horizontal", "vertical"))
        # Numbers get a slider. Labels, such as those of curves, have no order and get a menu.
        varied = [dim for dim, labels in view.axes.items() if len(labels) > 1]
        self._pickers = {dim: self._menu(dim) for dim in varied if not is_numeric(view.axes[dim])}
        self._pickers |= {dim: self._slider(dim) for dim in varied if dim not in self._pickers}
        self._controls = [self._variable, self._x, self._y, *self._pickers.values()]

        self._map, self._line, self._curve = SliceMap(), SliceLine(), RevenueCurve()
        for chart in (self._map.chart, self._line.chart):
            chart.on_event(events.Tap, self._on_click)
        self._status = _div("status", styles={"color": "#AA3377"})
        self._advice = _div("advice", is_html=True, stylesheets=[_TABLE_STYLE])
        self._statistics = _div("statistics", is_html=True, stylesheets=[_TABLE_STYLE])
        self._address = _div("address", visible=False)
        update_url = models.CustomJS(args={"address": self._address}, code=_UPDATE_URL)
        self._address.js_on_change("text", update_url)
        document.js_on_event(events.DocumentReady, update_url)
        self._save_statistics = self._download_button("Download these statistics", "gap_stats.csv")
        save_slice = self._download_button("Download this slice", "slice.csv")

        panels = _wrapping_row(
            _panel(3, 560, self._map.chart, self._line.chart, self._status),
            _panel(1, 350, self._curve.chart, self._advice),
            _panel(1, 320, self._statistics, _wrapping_row(save_slice, self._save_statistics)),
        )
        self._redraws = Redraws(document, self._controls, panels, self._on_request)
        reload_after_disconnection(document)
        heading = _div("heading", text=self._heading(title), styles={"font-size": "1.3em"})
        root = models.Column(sizing_mode="stretch_width", styles={"padding": "10px"})
        root.children = [
            heading,
            _div("help", is_html=True, text=_HELP),
            self._address,
            _wrapping_row(*self._controls),
            panels,
        ]
        document.title, document.template = "gridclear explorer", _TEMPLATE
        document.add_root(root)
        warning = ""
        try:
            self._state = initial.with_arguments(arguments)
        except InputError as error:
            warning = f"{error} This is the opening view."
        self._finish(self._show_chart, self._show_tables)
        self._status.text = f"{warning} {self._status.text}".strip()

    def _heading(self, title: str) -> str:
        """Return the title, followed by what no control shows: the fixed axes and the curve."""
        view, attrs = self._view, self._view.source.attrs
        notes = [captions.describe_fixed_axis(view, d) for d, v in view.axes.items() if len(v) == 1]
        if "demand" in attrs and "demand" not in view.axes:
            notes.append(captions.name_curve(str(attrs["demand"])))
        if "incomplete" in attrs:
            notes.append(f"unfinished: {attrs['incomplete']}")
        return f"{title} ({', '.join(notes)})" if notes else title

    def _download_button(self, label: str, file: str) -> models.Button:
        """Return a button that downloads a file from the server, for the state that is shown."""
        script = models.CustomJS(args={"file": file, "address": self._address}, code=_DOWNLOAD)
        return models.Button(label=label, js_event_callbacks={"button_click": [script]})

    def _menu(self, dim: str) -> models.Select:
        """Return a menu of an axis's labels, whose value is the rank of one, as text."""
        labels = captions.short_labels(dim, self._view.axes[dim])
        options = [(str(rank), label) for rank, label in zip(self._ranks[dim], labels, strict=True)]
        title = quantity_info(dim).long_name
        return models.Select(title=title, options=options, width=220, css_classes=[f"menu-{dim}"])

    def _slider(self, dim: str) -> models.Slider:
        """Return a slider whose value is the rank of a label of the axis. It shows the label."""
        labels = self._view.axes[dim][self._orders[dim]].astype(np.float64)
        slider = models.Slider(start=0, end=len(labels) - 1, value=0, width=276, margin=(5, 12))
        slider.format = models.CustomJSTickFormatter(args={"labels": labels}, code=_SLIDER_LABEL)
        slider.update(title=without_maths(describe_in_words(dim)), css_classes=[f"slider-{dim}"])
        return slider

    def _update(self, *steps: Callable[[], None]) -> bool:
        """Run steps that change the page. If one fails, show its error in place of the results."""
        try:
            for step in steps:
                step()
        except Exception as error:  # Whatever the cause, the old results must not stay.
            if not isinstance(error, CubeError | InputError):
                _log.exception("The explorer could not draw a view.")
            self._status.text = str(error)
            self._map.chart.visible = self._line.chart.visible = False
            self._statistics.text = self._advice.text = ""
            self._curve.show(None)
            return False
        return True

    def _finish(self, *steps: Callable[[], None]) -> None:
        """Run the last steps of a redraw, and tell the browser that it is done."""
        self._update(*steps)
        self._redraws.finish(self._control_values())

    def _on_request(self, values: list[Any]) -> None:
        """Redraw the page for the values of the controls."""
        variable, x, y, *ranks = values
        chosen = zip(self._pickers, ranks, strict=True)
        cell = {d: int(self._orders[d][round(float(r))]) for d, r in chosen if r is not None}
        self._state = self._state.with_cell(cell).with_chart(variable, x, y)
        steps = [self._show_tables] if self._update(self._show_chart) else []
        # The tables come on the next tick, so that the visitor gets the chart without waiting.
        self._document.add_next_tick_callback(lambda: self._finish(*steps))

    def _on_click(self, event: events.Tap) -> None:
        """Select the cell of the chart that was clicked. A click beside the cells does nothing."""
        indices = dict(zip(self._drawn, (round(event.x), round(event.y)), strict=False))
        if all(0 <= i < len(self._drawn[dim]) for dim, i in indices.items()):
            cell = {dim: int(self._drawn[dim][i]) for dim, i in indices.items()}
            self._state = self._state.with_cell(cell)
            self._update(self._set_controls, self._show_cell)

    def _control_values(self) -> list[object]:
        """Return the value that each control has in this state, or None if it is hidden."""
        state = self._state
        values: list[object] = [state.variable, state.x, state.y]
        for dim, picker in self._pickers.items():
            # Every axis but θ affects the cell's advice, even if the variable lacks it.
            is_used = dim != "theta" or dim in self._view.dims(state.variable)
            rank = int(self._ranks[dim][state.cell[dim]])
            value = rank if isinstance(picker, models.Slider) else str(rank)
            values.append(value if is_used and dim not in state.drawn else None)
        return values

    def _set_controls(self) -> None:
        """Make the menus, the sliders and the URL agree with the state."""
        state = self._state
        options = [(dim, describe_in_words(dim)) for dim in state.drawable_axes(state.variable)]
        others = [option for option in options if option[0] != state.x]
        self._x.options, self._y.options = options, [*others, ("", "none: draw a line")]
        for control, value in zip(self._controls, self._control_values(), strict=True):
            control.visible = value is not None
            if control.visible:
                control.value = value
        self._address.text = state.query_string()

    def _show_chart(self) -> None:
        """Update the controls, then read the slice and show it as a map or a line."""
        self._set_controls()
        state, name = self._state, self._state.variable
        steps = {dim: math.ceil(len(self._orders[dim]) / _MAX_DRAWN) for dim in state.drawn}
        sample = {dim: np.sort(self._orders[dim][::step]) for dim, step in steps.items()}
        shown = slices.drop_duplicates(state.slice.take(sample), [name], state.drawn)
        self._drawn = {d: shown.chosen[d][slices.drawing_order(shown.axes[d])] for d in steps}
        values = slices.read_slice(shown, name, state.drawn[::-1])
        is_regime = slices.holds_regimes(shown, name)
        variable = quantity_info(name) if is_regime else captions.describe_variable(shown, name)
        axes = {dim: slices.sorted_labels(shown, dim) for dim in state.drawn}
        (self._map if state.y else self._line).show(variable, axes, values)
        self._map.chart.visible, self._line.chart.visible = bool(state.y), not state.y
        skips = [f"one value of {captions.symbol(d)} in {n}" for d, n in steps.items() if n > 1]
        self._status.text = f"The chart shows {' and '.join(skips)}." if skips else ""

    def _show_tables(self) -> None:
        """Show the slice's gap statistics, and then the selected cell."""
        try:
            self._statistics.text = tables.gap_table(statistics := self._state.statistics())
        except InputError as error:  # A difference of cubes has no statistics, but has a chart.
            self._statistics.text, statistics = escape(str(error)), None
        self._save_statistics.visible = statistics is not None
        self._show_cell()

    def _show_cell(self) -> None:
        """Ring the selected cell in the chart, and show its revenue curve and its advice."""
        state, nearest = self._state, []
        for dim, drawn in self._drawn.items():  # The chart may have skipped the cell itself.
            ranks = self._ranks[dim]
            nearest.append(int(np.abs(ranks[drawn] - ranks[state.cell[dim]]).argmin()))
        (self._map if state.y else self._line).mark(nearest)
        view = self._view.take(state.cell)
        try:
            if not view.has_valid_cells:
                raise InputError("This cell is invalid: p₂ is not below p₁. Click another.")
            cell = slices.solve_cell(view)
        except InputError as error:  # The chart is still right, so it stays.
            self._curve.show(None)
            self._advice.text = tables.stored_values_table(view, str(error))
        else:
            self._curve.show(cell)
            self._advice.text = tables.advice_table(view, cell)


def _div(css_class: str, is_html: bool = False, **options: object) -> models.Div:
    """Return a block of text. It is literal by default, since a cube's text may hold markup."""
    options |= {"render_as_text": not is_html, "disable_math": True, "sizing_mode": "stretch_width"}
    return models.Div(css_classes=[css_class], **options)


def _wrapping_row(*children: models.UIElement) -> models.Row:
    """Return a row that continues on the next line when the window is narrow."""
    styles = {"flex-wrap": "wrap", "align-items": "flex-start"}
    return models.Row(children=list(children), sizing_mode="stretch_width", styles=styles)


def _panel(weight: int, width: int, *children: models.UIElement) -> models.Column:
    """Return a column `width` pixels wide, which takes a share of spare room by its `weight`."""
    style = f":host {{ flex: {weight} 1 {width}px !important; min-width: 0 !important }}"
    return models.Column(children=list(children), margin=(0, 8, 8, 0), stylesheets=[style])
