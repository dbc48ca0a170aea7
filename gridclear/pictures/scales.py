"""Where a picture puts the values of an axis, and which colours it gives those of a variable."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridclear.engine.sources import Labels
from gridclear.errors import InputError, unknown
from gridclear.model.selection import is_numeric
from gridclear.pictures.wording import short_labels
from gridclear.values import Floats
from gridclear.variables import label

MOST_NAMED = 60  # text labels on one axis
_MOST_NUMBERED = 8


class Scale:
    """Numbers stand to scale, unless some would be too close to see. Then all are evenly spaced."""

    def __init__(self, dim: str, labels: Labels) -> None:
        """`labels` are in drawing order."""
        self._dim, self._labels = dim, labels
        self.places = np.arange(len(labels), dtype=float)
        self.is_text, self._is_to_scale = not is_numeric(labels), False
        if self.is_text or len(finite := labels[np.isfinite(labels)]) < 2:
            return
        span = np.ptp(finite)
        if np.diff(finite).min() >= span / max(40, 3 * len(finite)):
            step = span / min(len(finite) - 1, _MOST_NUMBERED)  # infinity goes this far beyond
            self.places = np.clip(labels.astype(float), finite[0] - step, finite[-1] + step)
            self._is_to_scale = True

    @property
    def edges(self) -> Floats:
        centres = self.places
        if len(centres) == 1:
            return np.array([-0.5, 0.5])
        middles = (centres[:-1] + centres[1:]) / 2
        return np.hstack([2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])

    @property
    def title(self) -> str:
        is_squeezed = not (self.is_text or self._is_to_scale) and len(self.places) > 2
        return label(self._dim) + ", not to scale" * is_squeezed

    def put_ticks(self, axis: Any) -> None:
        labels, places = self._labels, self.places
        if self._is_to_scale and np.isfinite(labels).all():
            return
        stride = math.ceil(len(labels) / (MOST_NAMED if self.is_text else _MOST_NUMBERED))
        at = np.arange(len(labels))
        if not self.is_text:  # the last value always has a tick, and none crowds another
            kept = [len(labels) - 1]
            for i in at[::stride][::-1]:
                kept += [i] * bool(places[kept[-1]] - places[i] >= np.ptp(places) / 10 > 0)
            at, stride = np.array(kept[::-1]), 1
        texts = short_labels(self._dim, labels if self.is_text else labels[at])[::stride]
        is_crowded = axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 36
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axis.set_ticks(places[at[::stride]], list(map(typeset, texts)), **slant)


def typeset(text: str) -> str:
    """Users' text is never read as maths. The font sets the combining bar inside the θ."""
    return text.replace("$", r"\$").replace("θ̄", r"$\bar{\theta}$")


def colour_map(cmap: Any) -> Any:
    from matplotlib import colormaps

    if isinstance(cmap, str) and cmap not in colormaps:
        raise unknown("colour map", cmap, colormaps)
    return colormaps.get_cmap(cmap)


@dataclass(frozen=True)
class Colours:
    """The options of a colour scale, which mean what they do in xarray."""

    cmap: Any = None
    vmin: float | None = None
    vmax: float | None = None
    norm: Any = None
    levels: int | Sequence[float] | None = None
    robust: bool = False

    @property
    def given(self) -> set[str]:
        return {
            key for key, value in vars(self).items() if value is not None and value is not False
        }

    def fitted(self, values: Floats) -> tuple[Any, Any, str]:
        """The colour map and the norm for every panel, and which ends the values go beyond."""
        from matplotlib import colors, ticker

        kinds = {None: colors.Normalize, "linear": colors.Normalize, "log": colors.LogNorm}
        if isinstance(self.norm, str) and self.norm not in kinds:
            raise unknown("norm", self.norm, ["linear", "log"])
        is_own = isinstance(self.norm, colors.Normalize)
        norm = copy.deepcopy(self.norm) if is_own else kinds[self.norm]()
        is_log = isinstance(norm, colors.LogNorm)
        finite = values[np.isfinite(values)]
        usable = finite[finite > 0] if is_log else finite
        ends = (
            np.percentile(usable, [2, 98] if self.robust else [0, 100]) if usable.size else (1, 1)
        )
        given = [b if a is None else a for a, b in ((self.vmin, norm.vmin), (self.vmax, norm.vmax))]
        diverges = ends[0] < 0 < ends[1] and given == [None, None]
        ends = np.array([-1, 1]) * np.abs(ends).max() if diverges else ends
        low, high = (b if a is None else a for a, b in zip(given, ends, strict=True))
        if low >= high and None in given:  # the end that is free gives way
            if given[1] is None:
                high = low + (abs(low) or 1)
            else:
                low = high - (abs(high) or 2) / 2
        if not -np.inf < low < high < np.inf or (is_log and low <= 0):
            raise InputError(
                f"The colour scale runs from {low:g} to {high:g}. Give a finite vmin below vmax"
                + ", and above 0 for a log scale." * is_log
                + "." * (not is_log)
            )
        cmap = colour_map(self.cmap or ("RdBu_r" if diverges else "viridis"))
        levels: Any = self.levels
        if isinstance(levels, int | np.integer) and levels > 1:
            spaced = np.geomspace if is_log else np.linspace
            is_round = given == [None, None] and not is_log
            locator = ticker.MaxNLocator(levels - 1)
            levels = locator.tick_values(low, high) if is_round else spaced(low, high, levels)
        if levels is not None:
            bounds = np.unique(np.asarray(levels, float))
            if not 2 <= len(bounds) < cmap.N or not np.isfinite(bounds).all():
                raise InputError(f"levels is {self.levels}. Give a count from 2, or the bounds.")
            low, high = bounds[[0, -1]]
        beyond = (finite < low).any() + 2 * (finite > high).any()
        extend: Any = ("neither", "min", "max", "both")[beyond]
        if levels is not None:
            return cmap, colors.BoundaryNorm(bounds, cmap.N, extend=extend), extend
        if not isinstance(norm, colors.BoundaryNorm):
            norm.vmin, norm.vmax = low, high
        return cmap, norm, extend
