"""Placing the values of a cube's axis along a panel's axis, so that every one is visible.

Numbers keep their own coordinates, and only the panel's scale changes. So whatever else is drawn on
that panel, or on one that shares its axis, lands in the right place.
"""

import math
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter

from gridclear.grids.selection import is_numeric
from gridclear.model.checks import Floats
from gridclear.plotting.captions import axis_title, short_labels, typeset
from gridclear.sources.base import Labels

MAX_TEXT_TICKS = 60
_MAX_NUMBER_TICKS = 8
_INFINITY = 1e200  # Infinity is drawn at this coordinate, because Matplotlib needs a finite one.

# The labels that each Matplotlib axis already shows. Its formatter is the key, because shared axes
# have the same formatter, and an axis that is cleared gets a new one.
_labels_shown: WeakKeyDictionary[Formatter, list] = WeakKeyDictionary()


class AxisScale:
    """Sets the scale and ticks of a panel's "x" or "y" `side` for the `labels` of the axis `dim`.

    The labels must be in drawing order. Labels from an earlier plot in the panel stay visible.
    `coordinates` then says where to draw each label: text at 0, 1, 2, …, and a number at itself.
    """

    def __init__(self, panel: Axes, side: str, dim: str, labels: Labels) -> None:
        self._axis = panel.xaxis if side == "x" else panel.yaxis
        self._set_scale = panel.set_xscale if side == "x" else panel.set_yscale
        self.title, self.is_text = axis_title(dim), not is_numeric(labels)
        new = list(map(str, labels)) if self.is_text else labels.tolist()
        earlier = _labels_shown.get(self._axis.get_major_formatter(), [])
        earlier = [label for label in earlier if isinstance(label, str) == self.is_text]
        shown = list(dict.fromkeys([*earlier, *new]))
        if self.is_text:
            positions = {text: i for i, text in enumerate(shown)}
            self.coordinates = np.array([positions[text] for text in new], float)
            stride = math.ceil(len(shown) / MAX_TEXT_TICKS)
            texts = short_labels(dim, np.array(shown, object))
            self._set_ticks(np.arange(len(shown), dtype=float)[::stride], texts[::stride])
        else:
            self.coordinates = np.clip(labels.astype(float), -_INFINITY, _INFINITY)
            self._choose_scale(dim, np.sort(np.array(shown, float)))
        _labels_shown[self._axis.get_major_formatter()] = shown

    def mesh_cells(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the edges of a map's cells along this axis, and the values to fill them with.

        `values` has a row for each label. Text labels keep the places that an earlier plot gave
        them, so the rows may be reordered, with blank rows between them.
        """
        if self.is_text:
            rows = self.coordinates.astype(int)
            placed = np.full((rows.max() + 1, values.shape[1]), np.nan)
            placed[rows] = values
            return np.linspace(-0.5, len(placed) - 0.5, len(placed) + 1), placed
        # Edges lie halfway between the centres as they appear on the page, whatever the scale.
        transform = self._axis.get_transform()
        centres = transform.transform(self.coordinates).ravel()
        middles = (centres[:-1] + centres[1:]) / 2
        if len(centres) == 1:
            middles = centres + np.array([1, -1]) * (abs(centres[0]) or 1) / 20
        outer = 2 * centres[[0, -1]] - middles[[0, -1]]
        edges = np.hstack([outer[0], middles[: len(centres) - 1], outer[1]])
        return transform.inverted().transform(edges).ravel(), values

    def _choose_scale(self, dim: str, values: Floats) -> None:
        """Use the first scale that separates the sorted values: linear, log or piecewise linear."""
        finite = values[np.isfinite(values)]
        is_linear = _are_separated(finite)
        if len(finite) == len(values) and self._axis.get_scale() != "function":
            if is_linear:
                return
            if finite[0] > 0 and _are_separated(np.log(finite)):
                self._set_scale("log")
                return
        offsets = np.arange(len(values), dtype=float)  # Where each value appears along the axis.
        if not is_linear:
            self.title += ", not to scale"
        elif len(finite) > 1:  # Finite values stay to scale, with infinity one step beyond them.
            step = np.ptp(finite) / min(len(finite) - 1, _MAX_NUMBER_TICKS)
            offsets = np.clip(values, finite[0] - step, finite[-1] + step)
        coordinates = np.clip(values, -_INFINITY, _INFINITY)
        xs, ys = (coordinates, offsets) if len(values) > 1 else np.array([[0, _INFINITY], [0, 1]])
        functions = partial(_piecewise_linear, xs, ys), partial(_piecewise_linear, ys, xs)
        self._set_scale("function", functions=functions)
        ticks = [len(values) - 1]  # The last value always has a tick, and no tick crowds the next.
        for i in reversed(range(0, len(values) - 1, math.ceil(len(values) / _MAX_NUMBER_TICKS))):
            if offsets[ticks[0]] - offsets[i] >= np.ptp(offsets) / 10:
                ticks.insert(0, i)
        self._set_ticks(coordinates[ticks], short_labels(dim, values[ticks]))

    def _set_ticks(self, coordinates: Floats, texts: list[str]) -> None:
        """Set the ticks, and slant their labels if they would overlap along a horizontal axis."""
        is_horizontal = self._axis is self._axis.axes.xaxis
        slant: dict = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        room = min(36, 14 * self._axis.axes.bbox.width / self._axis.axes.figure.dpi)  # characters
        style = slant if is_horizontal and len(texts) * max(map(len, texts)) > room else {}
        self._axis.set_ticks(coordinates, [typeset(text, 30) for text in texts], **style)


def _are_separated(values: Floats) -> bool:
    """Return whether sorted values are spaced evenly enough to tell apart on a linear scale."""
    # By eye, a gap shows if it is a fortieth of the axis, or a third of an even share of it.
    return len(values) < 3 or np.diff(values).min() >= np.ptp(values) / max(40, 3 * len(values))


def _piecewise_linear(xs: Floats, ys: Floats, x: Floats) -> Floats:
    """Interpolate like `np.interp`, but extend the end segments, as a panel's margins need."""
    i = np.clip(np.searchsorted(xs, x, side="right"), 1, len(xs) - 1)
    return ys[i - 1] + (x - xs[i - 1]) / (xs[i] - xs[i - 1]) * (ys[i] - ys[i - 1])
