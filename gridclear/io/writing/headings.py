"""Making a table fit for a paper, with headings in words and a fixed number of decimals."""

import re

import numpy as np

from gridclear.io.writing.text import Columns, as_texts, is_numeric
from gridclear.kernels.results import PERCENT
from gridclear.model.axes import AXES
from gridclear.model.variables import quantity_info

_STATISTICS = {
    "n_cells": "valid cells",
    "n_zero": "with no gap",
    "gap_max": "largest gap (%)",
    "gap_mean": "mean gap (%)",
    "refined_gap": "largest gap between grid points (%)",
}
_PREFIXED = {
    "above": "with a gap above {}%",
    "quantile": "{} quantile of the gap (%)",
    "worst": "{} of the largest gap",
    "refined": "{} between grid points",
}


def statistic_in_words(name: str) -> str | None:
    """Return the heading for a column of `gridclear stats`, or None if it is no statistic."""
    prefix, _, rest = name.partition("_")
    if name in _STATISTICS or prefix not in _PREFIXED or not (rest in AXES or rest[:1].isdigit()):
        return _STATISTICS.get(name)
    return _PREFIXED[prefix].format(quantity_info(rest).symbol or rest)


def in_words(columns: Columns) -> Columns:
    """Return the columns with symbols for the axes, and words for results, policies and regimes."""
    found: Columns = {}
    for name, column in columns.items():
        known = quantity_info(name)
        heading = known.long_name + " (%)" * (known.units == PERCENT)
        if name in AXES:
            heading = known.symbol or heading
        elif "regret_max" not in columns:  # There a worst case is one of regret, and not of a gap.
            heading = statistic_in_words(name) or heading
        if name == "gap_max" and "refined_gap" in columns:
            heading = "largest gap on the grid (%)"
        if name in ("policy", "regime") and not is_numeric(column):
            joint = "-" if name == "policy" else " "
            column = [text and text.replace("_", joint) for text in as_texts(column, None)]
        found[name if heading in found or heading in columns else heading] = column
    return found


def with_decimals(columns: Columns, decimals: int, own_axes: tuple[str, ...]) -> Columns:
    """Return the columns with their results rounded. Values of the axes stay as they are."""
    fixed = np.dtype(float, metadata={"decimals": decimals})
    return {
        name: (column.astype(float).round(decimals) + 0.0).view(fixed)  # −0 + 0 is 0.
        if is_numeric(column)
        and column.dtype.kind == "f"
        and re.sub("^(worst|refined|min|max)_", "", name) not in (*AXES, *own_axes)
        else column
        for name, column in columns.items()
    }
