"""The explorer's two tables, in words: one cell's advice, and a slice's gaps."""

from html import escape
from typing import Any

from gridclear.cases.shares import describe_release, worse_outcome
from gridclear.core.variables import (
    PERCENT,
    REGIMES,
    Axis,
    Variable,
    describe_in_words,
    quantity_info,
)
from gridclear.demand.collection import curves_at
from gridclear.explorer.state import drawable
from gridclear.io.writing.markup import html_table
from gridclear.io.writing.text import Columns, format_cells
from gridclear.plotting.captions import quantity, setting, symbol
from gridclear.sources.base import View

_ADVICE = {
    "sold_out": "Stock runs out at the regular price. Hold no clearance.",
    "no_clearance": "Hold no clearance.",
    "rationed": "Ration the clearance. {release}",
    "full_clearance": "{release}",
}
_RESULTS = (
    "clearance_units",
    "revenue_opt",
    "revenue_no_clearance",
    "revenue_naive",
    "gap_two_extreme",
    "gap_naive",
    "theta_opt",
    "theta_max",
    "beta_opt",
)
_STATISTICS = {
    "n_cells": "valid cells",
    "n_zero": "with no gap",
    "gap_max": "largest gap (%)",
    "gap_mean": "mean gap (%)",
}


def advice(view: View, cell: Any) -> str:
    """For a view of one cell, and its solution."""
    text = _ADVICE[REGIMES[int(cell.regime)]].format(release=describe_release(cell))
    (curve,) = curves_at(View(view.source).demand(), view.axes)
    if (lowest := worse_outcome(curve, cell)) is not None:
        text += f" Act on the units: the share β alone can also earn {lowest:.6g}."
    return _about_cell(view, text, [(quantity_info(name), cell[name].values) for name in _RESULTS])


def stored_values(view: View, reason: str) -> str:
    """For a cell that cannot be solved again."""
    names = [name for name in drawable(view) if name != "regime" and view.has_valid_cells]
    return _about_cell(view, reason, [(quantity(view, name), view.read(name)) for name in names])


def _about_cell(view: View, text: str, values: list[tuple[Axis | Variable, Any]]) -> str:
    where = ", ".join(setting(view, dim) for dim in view.axes if dim != "theta")
    table = {
        "result": [
            describe_in_words(what) + " (%)" * (what.units == PERCENT) for what, _ in values
        ],
        "value": [format_cells(value.reshape(1))[0] for _, value in values],
    }
    return f"<p>At {escape(where)}:<br><b>{escape(text)}</b></p>" + html_table(table) * bool(values)


def gap_table(statistics: Columns | None) -> str:
    if statistics is None:
        return "This cube holds no policy gaps."
    rows = {}
    for name, column in statistics.items():
        kind, _, rest = name.partition("_")
        headings = {"above": f"with a gap above {rest}%", "worst": f"largest gap at {symbol(rest)}"}
        if heading := _STATISTICS.get(name) or headings.get(kind):
            rows[heading] = format_cells(column)
    policies = [str(policy).replace("_", "-") for policy in statistics["policy"]]
    table = {"policy": list(rows)} | dict(
        zip(policies, zip(*rows.values(), strict=True), strict=True)
    )
    return f"<p><b>What simple policies lose in this slice</b></p>{html_table(table)}"
