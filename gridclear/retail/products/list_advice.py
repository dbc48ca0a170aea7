"""`advise_products`, and the checks of its arguments that `gridclear advise` shares."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.errors import InputError
from gridclear.io.typed_cells import TypedCell
from gridclear.model.axes import Feature, check_supported, given_axes
from gridclear.model.checks import Floats, without_none
from gridclear.model.coordinates import AxisLike, make_axis
from gridclear.model.customers import Model, as_model, parameter_axes
from gridclear.model.demand.parsing import is_table_source
from gridclear.model.demand.read_options import PlanOptions, ReadOptions, count_of_periods
from gridclear.retail.products.decisions import advise_offers
from gridclear.retail.products.offers import read_offers
from gridclear.retail.products.plans import plan_offers
from gridclear.retail.products.row_curves import NEEDS_HISTORY
from gridclear.retail.products.solving import typed_column
from gridclear.retail.reading.ranges import with_steps

if TYPE_CHECKING:
    import pandas as pd


def advise_products(
    cases: Any,
    demand: Any = None,
    *,
    p1: AxisLike | None = None,
    p2: AxisLike | None = None,
    markdown: AxisLike | None = None,
    alpha: AxisLike | None = None,
    capacity: float | None = None,
    risk_aversion: AxisLike | None = None,
    patience: AxisLike | None = None,
    salvage: AxisLike | None = None,
    market_cv: AxisLike | None = None,
    model: Model | None = None,
    parameters: Mapping[str, AxisLike] | None = None,
    horizon: int | None = None,
    price_ending: float | None = None,
    confidence: float = 0.9,
    progress: bool = False,
    workers: int | None = None,
    **reading: Any,
) -> "pd.DataFrame":
    """Advise on each row of a product list, as `gridclear advise --cases` does.

    Parameters
    ----------
    cases : path or DataFrame
        The list. A cell may hold several values, such as "50; 60" or "20% to 45%".
    demand : optional
        For rows that name no curve: a history of sales, as a path or a DataFrame, or a mapping from
        products to curves, which are joined on the product; or one curve, or a list of scenarios.
    p1, p2, markdown, alpha, capacity, risk_aversion, patience, salvage : optional
        Values for every row, in place of a column. `markdown`, such as "20%,30%", stands in for p2.
    market_cv, model, parameters : optional
        A random market and a model are not supported, and are refused.
    horizon : int, optional
        Plan so many periods of the history ahead: choose the sale price and its start over a
        forecast. α and the sale prices are then optional, and a list of histories is read as one.
    price_ending : float, optional
        With a horizon, the cents of every sale price, such as 0.99.
    confidence, progress, workers
        As in `advise`.
    **reading
        As in `Demand.read`, such as `fit`, `scale`, `columns` and `skip_bad_rows`.

    Returns
    -------
    pandas.DataFrame
        The list's own columns; the variables of `advise`; the `advice` in sentences and any
        `caveats`; and `action`, `sale_price`, `markdown_percent`, `units_left_min`,
        `units_left_max` and, for a row that has no advice, `problem`. A horizon adds `start`,
        `start_date`, `revenue_expected`, `sell_through_min`, `sell_through_max` and, with a cost,
        `margin_min` and `margin_max`. `attrs["notes"]` says how the sales were read, and with a
        horizon `attrs["backtest"]` how the forecast did on them.

    Examples
    --------
    >>> table = gridclear.advise_products("examples/stock.csv", "examples/history.csv", scale=12)
    >>> table["action"].iloc[-1]
    'mark down whatever is left'
    """
    import pandas as pd  # slow to import

    from gridclear.retail.reading.dataframes import with_index_as_columns

    given = without_none(**given_axes(locals()), markdown=markdown)
    parameter_axes(as_model(model), parameters)
    check_supported(Feature.ADVICE, {}, model)
    demands = (
        demand if isinstance(demand, list | tuple) else ["linear" if demand is None else demand]
    )
    if not demands:
        raise InputError("demand is an empty list. Give a history or a curve, or leave it out.")
    options, sources = history_options(ReadOptions(**reading), demands, horizon, price_ending)
    listed = read_offers(cases, axes_of_flags(given), sources, options)
    if horizon is None:
        columns, backtest = advise_offers(listed, confidence, progress, workers).columns, ""
    else:
        columns, _, _, backtest = plan_offers(listed, price_ending, confidence, progress)
        last = next(name for name in reversed(columns) if name.startswith("start_date"))
        columns[last] = pd.to_datetime(
            [day if isinstance(day, str) else "" for day in columns[last]]
        )
    assert listed.table is not None
    frame = with_index_as_columns(cases) if isinstance(cases, pd.DataFrame) else None
    for position, name in enumerate([*columns][: len(listed.table.columns)]):
        if frame is not None:
            own = frame.iloc[listed.table.lines - 1, position]
            columns[name] = own.reset_index(drop=True)
        elif not isinstance(columns[name], np.ndarray):
            cells = typed_column(listed.table, position)
            columns[name] = [c.value if isinstance(c, TypedCell) else c or None for c in cells]
    table = pd.DataFrame(columns)
    table.attrs = {"notes": listed.table.notes} | ({"backtest": backtest} if backtest else {})
    return table


def axes_of_flags(flags: Mapping[str, Any]) -> dict[str, Floats]:
    """Return the values of flags. An uncertain axis may be just two ends, but a price may not."""
    needs_step = ("p1", "p2", "markdown", "capacity")
    return {
        dim: make_axis(dim, with_steps(v) if isinstance(v, str) and dim not in needs_step else v)
        for dim, v in flags.items()
    }


def history_options(
    options: ReadOptions, demands: Sequence[Any], horizon: Any, price_ending: Any
) -> tuple[ReadOptions, Sequence[Any]]:
    """Return how to read the demand, and its sources. For a plan, several files are one history."""
    if horizon is None:
        if price_ending is not None:
            raise InputError("A price ending applies only to a plan. Add --horizon (horizon=).")
        return options, demands
    n_periods = count_of_periods(horizon, options, "horizon")
    is_history = all(is_table_source(each) and not isinstance(each, Mapping) for each in demands)
    is_default = isinstance(demands[0], str) and demands == ["linear"]  # A list may name its own.
    if not (is_history or is_default):
        raise InputError(NEEDS_HISTORY)
    fields: dict[str, Any] = vars(options) | {"fit": "seasonal", "horizon": n_periods}
    return PlanOptions(**fields), [list(demands)] if len(demands) > 1 else demands
