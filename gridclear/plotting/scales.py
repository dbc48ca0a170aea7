"""Where a picture puts the values of an axis, so that every one is seen.

Numbers keep their own coordinates, and only the panel's scale bends. So whatever else is drawn on
that panel, or on one that shares its axis, lands in the right place.
"""

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import axis_label
from gridclear.model.selection import is_numeric
from gridclear.plotting.captions import short_labels, typeset
from gridclear.sources.base import Labels

MOST_NAMED = 60  # text labels on one axis
_MOST_NUMBERED = 8
_FAR = 1e200  # stands for infinity

# What an axis already shows, by its formatter, which shared axes share and a cleared one loses.
_shown: "WeakKeyDictionary[Any, list[Any]]" = WeakKeyDictionary()


class Scale:
    """Fits a panel's axis to these labels, and to any that it has from an earlier plot."""

    def __init__(self, panel: Any, side: str, dim: str, labels: Labels) -> None:
        """`labels` are in drawing order, and `side` is x or y."""
        self._axis, self._set_scale = (
            getattr(panel, f"{side}axis"),
            getattr(panel, f"set_{side}scale"),
        )
        self.is_text = not is_numeric(labels)
        own: list[Any] = list(map(str, labels)) if self.is_text else labels.tolist()
        earlier = _shown.get(self._axis.get_major_formatter(), [])
        earlier = [each for each in earlier if isinstance(each, str) == self.is_text]
        every = list(dict.fromkeys([*earlier, *own]))
        self.title = axis_label(dim)
        if self.is_text:
            self.places = np.array(
                [*map({text: i for i, text in enumerate(every)}.get, own)], float
            )
            stride = math.ceil(len(every) / MOST_NAMED)
            texts = short_labels(dim, np.array(every, object))
            self._put_ticks(np.arange(len(every))[::stride], texts[::stride])
        else:
            self.places = np.clip(labels.astype(float), -_FAR, _FAR)
            self._bend(dim, np.sort(np.array(every, float)))
        _shown[self._axis.get_major_formatter()] = every

    def cells(self, values: Floats, along: int) -> tuple[Floats, Floats]:
        """The edges of a map's cells, and its values in their order."""
        if self.is_text:
            at = self.places.astype(int)
            spread: Floats = np.full((at.max() + 1, values.shape[1 - along]), np.nan)
            spread[at] = np.moveaxis(values, along, 0)
            return np.linspace(-0.5, len(spread) - 0.5, len(spread) + 1), np.moveaxis(
                spread, 0, along
            )
        bend = self._axis.get_transform()
        centres = bend.transform(self.places).ravel()
        middles = (centres[:-1] + centres[1:]) / 2
        if len(centres) == 1:
            middles = centres + np.array([1, -1]) * (abs(centres[0]) or 1) / 20
        outer = 2 * centres[[0, -1]] - middles[[0, -1]]
        edges = np.hstack([outer[0], middles[: len(centres) - 1], outer[1]])
        return bend.inverted().transform(edges).ravel(), values

    def _bend(self, dim: str, values: Floats) -> None:
        finite = values[np.isfinite(values)]
        is_even = _is_even(finite)
        if len(finite) == len(values) and self._axis.get_scale() != "function":
            if is_even:
                return
            if finite[0] > 0 and _is_even(np.log(finite)):
                self._set_scale("log")
                return
        spots = np.arange(len(values), dtype=float)
        if is_even and len(finite) > 1:  # to scale, with infinity one step beyond
            step = np.ptp(finite) / min(len(finite) - 1, _MOST_NUMBERED)
            spots = np.clip(values, finite[0] - step, finite[-1] + step)
        self.title += ", not to scale" * (not is_even)
        places = np.clip(values, -_FAR, _FAR)
        ends = (places, spots) if len(values) > 1 else (np.array([0, _FAR]), np.array([0.0, 1.0]))
        self._set_scale("function", functions=(partial(_join, *ends), partial(_join, *ends[::-1])))
        kept = [len(values) - 1]  # the last value always has a tick, and none crowds another
        for i in range(0, len(values) - 1, math.ceil(len(values) / _MOST_NUMBERED))[::-1]:
            kept += [i] * bool(spots[kept[-1]] - spots[i] >= np.ptp(spots) / 10)
        self._put_ticks(places[kept[::-1]], short_labels(dim, values[kept[::-1]]))

    def _put_ticks(self, places: Any, texts: list[str]) -> None:
        is_crowded = self._axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 36
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        self._axis.set_ticks(places, [typeset(text, 30) for text in texts], **slant)


def _is_even(values: Floats) -> bool:
    """Enough so that, to scale, each is seen."""
    return len(values) < 3 or np.diff(values).min() >= np.ptp(values) / max(40, 3 * len(values))


def _join(xs: Floats, ys: Floats, x: Floats) -> Floats:
    """Straight lines between the points, and on beyond them."""
    i = np.clip(np.searchsorted(xs, x, side="right"), 1, len(xs) - 1)
    return ys[i - 1] + (x - xs[i - 1]) / (xs[i] - xs[i - 1]) * (ys[i] - ys[i - 1])
