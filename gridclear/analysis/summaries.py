"""Statistics by group as plain arrays, ready to become a Dataset or a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.errors import InputError
from gridclear.kernels.results import REGIMES
from gridclear.model.checks import Floats, format_value
from gridclear.model.coordinates import AxisLike, make_axis
from gridclear.model.variables import cf_attributes
from gridclear.sources.base import Labels, View

if TYPE_CHECKING:
    import xarray as xr

_RECORDED = ("gridclear_version", "demand", "demand_tolerance", "incomplete", "caveats", "model")
_COLUMN_PREFIXES = {"threshold": "above", "quantile": "quantile"}


class Result(NamedTuple):
    """One statistic for every group, with its attributes."""

    values: NDArray[Any]  # over the groups, and then any `level`
    attrs: Mapping[str, object]
    level: str | None = None  # "threshold", "quantile" or "bin"


class Summary(NamedTuple):
    """The results for some groups."""

    groups: dict[str, Labels]
    levels: dict[str, Floats]  # For "bin", these are the edges.
    results: dict[str, Result]
    attrs: dict[str, object]
    bin_attrs: Mapping[str, object] = {}

    def dataset(self) -> xr.Dataset:
        """Return the results as a Dataset. Only this needs xarray, which is slow to import."""
        import xarray as xr

        coords: dict[str, Any] = {
            name: (name, values, {} if name == "regime" else cf_attributes(name))
            for name, values in (self._labels() | self.levels).items()
        }
        if (edges := self.levels.get("bin")) is not None:
            low, high = edges[:-1], edges[1:]  # An open bin is placed at its finite edge.
            middles = np.select(
                [np.isinf(low), np.isinf(high)],
                [high, low],
                np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2,
            )
            coords["bin"] = "bin", middles, self.bin_attrs
            coords |= {"bin_low": ("bin", low), "bin_high": ("bin", high)}
        data = {
            name: ((*self.groups, *filter(None, [level])), values, attrs)
            for name, (values, attrs, level) in self.results.items()
        }
        return xr.Dataset(data, coords, self.attrs)

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return a table with a row for each group and bin, and a column for each other level."""
        labels = np.meshgrid(*self._labels().values(), indexing="ij")
        columns = {name: values.ravel() for name, values in zip(self.groups, labels, strict=True)}
        for name, (values, _, level) in self.results.items():
            if level is None:
                columns[name] = values.ravel()
            for i, value in enumerate(self.levels[level] if level in _COLUMN_PREFIXES else ()):
                heading = f"{_COLUMN_PREFIXES[str(level)]}_{format_value(value)}"
                columns[heading] = values[..., i].ravel()
        if (edges := self.levels.get("bin")) is None:
            return columns
        counts = self.results["histogram"].values
        columns = {name: values.repeat(len(edges) - 1) for name, values in columns.items()}
        bins = {"bin_low": edges[:-1], "bin_high": edges[1:], "histogram": counts}
        flat = {name: np.broadcast_to(array, counts.shape).ravel() for name, array in bins.items()}
        return {name: columns[name] for name in self.groups} | flat | columns

    def _labels(self) -> dict[str, Labels]:
        """Return the labels of the groups, with regimes by name."""
        return {
            name: np.array(REGIMES)[labels]
            if name == "regime" and labels.dtype == np.int8
            else labels
            for name, labels in self.groups.items()
        }


def parse_levels(name: str, spec: AxisLike | None) -> Floats:
    """Return the thresholds or the quantiles as an array. Unlike an axis, it may be empty."""
    if spec is None or (isinstance(spec, str | list | tuple) and not spec):
        return np.empty(0)
    return make_axis(name, spec)


def check_size(sizes: Mapping[str, int], per_group: int) -> None:
    """Raise InputError if the statistics of groups along these dimensions would be too large."""
    if (n_numbers := math.prod(sizes.values()) * per_group) > limits.STATISTICS_NUMBERS:
        raise InputError(
            f"Statistics by {', '.join(sizes) or 'nothing'} need {n_numbers:.3g} numbers, and the "
            f"limit is {limits.STATISTICS_NUMBERS:,}. Group by fewer axes, select a part, or ask "
            "for fewer thresholds, quantiles and bins."
        )


def attributes(view: View, names: list[str], **asked: str | None) -> dict[str, object]:
    """Return what a summary of these variables records of its source, and of what was `asked`."""
    attrs = {key: value for key, value in view.attrs_of(names).items() if key in _RECORDED}
    return attrs | {key: text for key, text in asked.items() if text is not None}
