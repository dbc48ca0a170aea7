"""The explorer's two HTML tables: the results of one cell, and the policy gaps of a slice."""

from html import escape

import numpy as np
import xarray as xr

from gridclear.explorer.state import drawable_variables
from gridclear.io.writing.headings import statistic_in_words
from gridclear.io.writing.markup import html_table
from gridclear.io.writing.text import Columns, format_cells
from gridclear.kernels.results import PERCENT, REGIMES, Variable
from gridclear.model.demand.collection import curves_at
from gridclear.model.variables import VARIABLES, describe_in_words
from gridclear.plotting.captions import describe_fixed_axis, describe_variable
from gridclear.retail.advice.shares import describe_loss, describe_release, worse_outcome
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


def advice_table(view: View, cell: xr.Dataset) -> str:
    """Return what to do in a view's only cell, and its results. `cell` is its solution."""
    results = {str(name): cell[name] for name in cell.variables}
    (curve,) = curves_at(View(view.source).demand(), view.axes)
    text = _ADVICE[REGIMES[int(cell.regime)]].format(release=describe_release(results, curve(0.0)))
    if view.source.model is None and (lowest := worse_outcome(curve, results)) is not None:
        loss = describe_loss(lowest, results)
        text += f" Act on this amount: releasing the share β instead could lose {loss}."
    return _cell_table(view, text, [(VARIABLES[name], cell[name].values) for name in _RESULTS])


def stored_values_table(view: View, reason: str) -> str:
    """Return the `reason` why a view's only cell cannot be solved, and the values stored for it."""
    names = [name for name in drawable_variables(view) if name != "regime" and view.has_valid_cells]
    return _cell_table(view, reason, [(describe_variable(view, n), view.read(n)) for n in names])


def _cell_table(view: View, text: str, results: list[tuple[Variable, np.ndarray]]) -> str:
    """Return the cell's coordinates and a message, above a row for each variable and its value."""
    where = ", ".join(describe_fixed_axis(view, dim) for dim in view.axes if dim != "theta")
    names = [describe_in_words(v) + (" (%)" if v.units == PERCENT else "") for v, _ in results]
    values = [format_cells(value.reshape(1))[0] for _, value in results]
    table = html_table({"result": names, "value": values}) if results else ""
    return f"<p>At {escape(where)}:<br><b>{escape(text)}</b></p>{table}"


def gap_table(statistics: Columns | None) -> str:
    """Return gap statistics with a column for each policy, which suits a narrow panel."""
    if statistics is None:
        return "This cube holds no policy gaps."
    headings = {name: statistic_in_words(name) for name in statistics}
    rows = {words: format_cells(statistics[name]) for name, words in headings.items() if words}
    table = {"policy": list(rows)}
    for i, policy in enumerate(statistics["policy"]):
        table[str(policy).replace("_", "-")] = [cells[i] for cells in rows.values()]
    return f"<p><b>What simple policies lose in this slice</b></p>{html_table(table)}"
