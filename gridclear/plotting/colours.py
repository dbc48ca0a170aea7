"""The colours that a picture gives to the values of a variable."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridclear.core.checks import Floats
from gridclear.errors import InputError, unknown_name_error


def colour_map(cmap: Any) -> Any:
    from matplotlib import colormaps

    if isinstance(cmap, str) and cmap not in colormaps:
        raise unknown_name_error("colour map", cmap, colormaps)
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

    def fitted(self, values: Floats) -> tuple[Any, Any]:
        """The colour map and the norm for every panel."""
        from matplotlib import colors, ticker

        kinds = {None: colors.Normalize, "linear": colors.Normalize, "log": colors.LogNorm}
        is_own = isinstance(self.norm, colors.Normalize)
        if not is_own and self.norm not in kinds:
            raise unknown_name_error("norm", self.norm, ["linear", "log"])
        norm: Any = copy.deepcopy(self.norm) if is_own else kinds[self.norm]()
        is_log, finite = isinstance(norm, colors.LogNorm), values[np.isfinite(values)]
        if is_log and (finite < 0).any():
            raise InputError(f"A log scale cannot show {finite.min():.4g}. Use a linear one.")
        given = [b if a is None else a for a, b in ((self.vmin, norm.vmin), (self.vmax, norm.vmax))]
        low, high, diverges = self._ends(finite[finite > 0] if is_log else finite, given)
        if not -np.inf < low < high < np.inf or (is_log and low <= 0):
            raise InputError(
                f"The colour scale runs from {low:g} to {high:g}. Give a finite vmin below vmax"
                f"{', and above 0 for a log scale' * is_log}."
            )
        cmap = colour_map(self.cmap or ("RdBu_r" if diverges else "viridis"))
        levels: Any = self.levels
        if isinstance(levels, int | np.integer) and levels > 1:
            rounded = ticker.MaxNLocator(levels - 1).tick_values(low, high)
            even = (np.geomspace if is_log else np.linspace)(low, high, levels)
            levels = rounded if given == [None, None] and not is_log else even
        if levels is not None:
            bounds = np.unique(np.asarray(levels, float))
            if not 2 <= len(bounds) < cmap.N or not np.isfinite(bounds).all():
                raise InputError(f"levels is {self.levels}. Give a count from 2, or the bounds.")
            low, high = bounds[[0, -1]]
        beyond = (finite < low).any() + 2 * (finite > high).any()
        extend: Any = ("neither", "min", "max", "both")[beyond]
        if levels is not None:
            norm = colors.BoundaryNorm(bounds, cmap.N, extend=extend)
        elif not isinstance(norm, colors.BoundaryNorm):
            norm.vmin, norm.vmax, norm.extend = low, high, extend  # a colour bar looks for extend
        return cmap, norm

    def _ends(self, values: Floats, given: list[float | None]) -> tuple[float, float, bool]:
        """And whether they lie either side of 0, as far from it."""
        ends = (
            np.percentile(values, [2, 98] if self.robust else [0, 100]) if values.size else (1, 1)
        )
        low, high = (b if a is None else a for a, b in zip(given, ends, strict=True))
        if None in given and low < 0 < high:
            reach = max([abs(end) for end in given if end is not None] or [-low, high])
            return -reach, reach, True
        if low >= high and given[1] is None:  # the end that is free gives way
            high = low + (abs(low) or 1)
        elif low >= high and given[0] is None:
            low = high - (abs(high) or 2) / 2
        return low, high, False
