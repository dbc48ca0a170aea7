"""The explorer's page: its controls, and what happens when they change."""

import io
import math
from collections.abc import Callable
from html import escape
from typing import Any

from bokeh import layouts, models

from gridclear.analysis.gaps import summarise
from gridclear.cases.shares import what_to_release, worse_outcome
from gridclear.demand.several import curves_at
from gridclear.engine.sources import Labels, View
from gridclear.errors import CubeError, InputError
from gridclear.kernels.records import Results
from gridclear.pictures.explorer_charts import RevenueCurve, SliceMap
from gridclear.pictures.markup import html_table
from gridclear.pictures.slices import drawing_order, read_picture, solve_cell, without_repeats
from gridclear.tables.writing import readable, with_regime_names, write_csv
from gridclear.values import show
from gridclear.variables import CASE_AXES, POLICIES, REGIMES

_MOST_DRAWN = 600  # values of an axis; the map has no more pixels than that
_TABLE_STYLE = "th, td { padding: 1px 10px 1px 0; text-align: left; font-variant: tabular-nums }"
_ADVICE = {
    "sold_out": "Stock runs out at the regular price. Hold no clearance.",
    "no_clearance": "Hold no clearance.",
    "rationed": "Ration the clearance. {release}",
    "full_clearance": "{release}",
}
_SAVE_AS_FILE = """
const link = document.createElement('a')
link.href = URL.createObjectURL(new Blob([held.data.csv[0]], {type: 'text/csv'}))
link.download = 'gap_stats.csv'
link.click()
"""


def _text(name: str, **options: Any) -> Any:
    return models.Div(css_classes=[name], render_as_text=True, disable_math=True, **options)


def _html(name: str, **options: Any) -> Any:
    return models.Div(css_classes=[name], disable_math=True, stylesheets=[_TABLE_STYLE], **options)


class Explorer:
    """One visitor's page. Every change reads just the slice that is shown."""

    def __init__(self, view: View, title: str) -> None:
        self._view = view
        self._clicked: tuple[int, int] | None = None
        self._drawn = ("", "")
        self._shown = view
        self._is_updating = False

        names = [name for name in view.source.variables if len(view.dims(name)) > 1]
        if not names:
            raise InputError("The cube has no variable with two axes to map. Use plot or query.")
        first = "regime" if "regime" in names else names[0]
        self._variable = models.Select(title="variable", options=names, value=first)
        self._x, self._y = (models.Select(title=title) for title in ("horizontal", "vertical"))
        self._sliders = {dim: self._slider(dim) for dim in view.axes}
        for select in (self._variable, self._x, self._y):
            select.on_change("value", self._on_change(self._choose_axes))

        self._map, self._curve = SliceMap(self._click), RevenueCurve()
        self._status = _text("status", styles={"color": "#AA3377"}, width=660)
        self._advice, self._statistics = _html("advice", width=430), _html("statistics")
        self._csv = models.ColumnDataSource({"csv": [""]})
        self._download = models.Button(label="Download these statistics")
        self._download.js_on_click(models.CustomJS(args={"held": self._csv}, code=_SAVE_AS_FILE))

        attrs = view.source.attrs
        heading = f"{title}, demand: {attrs.get('demand', 'unknown')}"
        if "incomplete" in attrs:
            heading += f" (unfinished: {attrs['incomplete']})"
        self.layout = layouts.column(
            _text("heading", text=heading, styles={"font-size": "1.3em"}),
            layouts.row(self._variable, self._x, self._y, *self._sliders.values()),
            layouts.row(
                layouts.column(self._map.chart, self._status),
                layouts.column(self._curve.chart, self._advice),
                layouts.column(self._statistics, self._download),
                spacing=12,
            ),
            margin=12,
        )
        self._update(self._choose_axes)

    @staticmethod
    def _labels(view: View, dim: str) -> Labels:
        return view.axes[dim][drawing_order(view.axes[dim])]

    def _slider(self, dim: str) -> Any:
        length = len(self._view.axes[dim])
        slider = models.Slider(
            start=0,
            end=max(length - 1, 1),
            value=length // 2,
            show_value=False,
            disabled=length == 1,
            width=220,
            css_classes=[f"slider-{dim}"],
        )

        def retitle() -> None:
            slider.title = f"{dim} = {show(self._labels(self._view, dim)[round(slider.value)])}"

        retitle()
        slider.on_change("value", lambda attr, old, new: retitle())
        slider.on_change("value_throttled", self._on_change(self._show_slice))
        return slider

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
            self._map.chart.visible = self._download.visible = False
            self._statistics.text = self._advice.text = ""
            self._curve.show(None)
        finally:
            self._is_updating = False

    def _choose_axes(self) -> None:
        dims = self._view.dims(self._variable.value)
        longest_first = sorted(dims, key=lambda dim: len(self._view.axes[dim]) == 1)
        x = self._x.value if self._x.value in dims else longest_first[0]
        others = [dim for dim in longest_first if dim != x]
        y = self._y.value if self._y.value in others else others[0]
        self._x.update(options=list(dims), value=x)
        self._y.update(options=[dim for dim in dims if dim != x], value=y)
        for dim, slider in self._sliders.items():
            slider.visible = dim not in (x, y) and (dim in dims or dim != "theta")
        if (x, y) != self._drawn:
            self._clicked = None
        self._drawn = (x, y)
        self._show_slice()

    def _show_slice(self) -> None:
        name, (x, y) = self._variable.value, self._drawn
        axes = {dim: self._labels(self._view, dim) for dim in self._view.axes}
        fixed = {dim: axes[dim][round(slider.value)] for dim, slider in self._sliders.items()}
        whole = self._view.select({dim: v for dim, v in fixed.items() if dim not in (x, y)})
        strides = {dim: math.ceil(len(axes[dim]) / _MOST_DRAWN) for dim in (x, y)}
        thinned_view = whole.select({dim: axes[dim][::step] for dim, step in strides.items()})
        self._shown = without_repeats(thinned_view, [name], axes)

        values = read_picture(self._shown, name, (y, x))
        self._map.show(name, {dim: self._labels(self._shown, dim) for dim in (x, y)}, values)
        self._map.chart.visible = True
        thinned = [f"one value of {dim} in {step}" for dim, step in strides.items() if step > 1]
        self._status.text = f"The map shows {' and '.join(thinned)}." if thinned else ""
        self._show_statistics(whole)
        self._show_cell()

    def _show_statistics(self, whole: View) -> None:
        gaps = [f"gap_{policy}" for policy in POLICIES if f"gap_{policy}" in whole.source.variables]
        self._download.visible = bool(gaps)
        if not gaps:
            self._statistics.text = "This cube holds no policy gaps."
            return
        columns = summarise(
            whole, [d for d in whole.dims(gaps[0]) if d not in self._drawn]
        ).columns()
        write_csv([columns], file := io.StringIO())
        self._csv.data = {"csv": [file.getvalue()]}
        headings, *rows = [[name, *readable(column)] for name, column in columns.items()]
        table = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
        self._statistics.text = "<b>Gaps in this slice, in percent</b>" + html_table(table)

    def _click(self, i: int, j: int) -> None:
        x_values, y_values = (self._shown.axes[dim] for dim in self._drawn)
        if 0 <= i < len(x_values) and 0 <= j < len(y_values):
            self._clicked = (i, j)
            self._update(self._show_cell)

    def _show_cell(self) -> None:
        self._map.mark(self._clicked)
        self._curve.show(None)
        self._advice.text = "Click a cell to see its revenue curve and what to do there."
        if self._clicked is None:
            return
        at = zip(self._drawn, self._clicked, strict=True)
        view = self._shown.select({dim: self._labels(self._shown, dim)[i] for dim, i in at})
        if not view.has_valid_cells:
            self._advice.text = "That cell is invalid: p2 is not below p1."
            return
        try:
            cell = solve_cell(view)
        except InputError as error:  # the curve is not known, but the map still holds
            self._advice.text = escape(str(error))
            return
        self._curve.show(cell)
        names = [*(dim for dim in CASE_AXES if dim in cell.coords), *Results._fields]
        row = with_regime_names({name: cell[name].values.reshape(1) for name in names})
        if "demand" in view.axes:
            names, row = ["demand", *names], {"demand": view.axes["demand"]} | row
        advice = _ADVICE[REGIMES[int(cell.regime)]].format(release=what_to_release(cell))
        if (lowest := worse_outcome(curves_at(view.demand(), view.axes)[0], cell)) is not None:
            advice += f" Act on the units: the share β alone can also earn {lowest:.6g}."
        table = {"name": names, "value": [readable(column)[0] for column in row.values()]}
        self._advice.text = f"<b>{escape(advice)}</b>{html_table(table)}"
