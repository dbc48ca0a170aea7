"""`fit_demand` and `backtest`: the tables that `gridclear fit` prints."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from gridclear.errors import InputError
from gridclear.model.demand.collection import warn_caveats
from gridclear.model.demand.curve import Demand, make_demands
from gridclear.model.demand.read_options import Headings, ReadOptions, count_of_periods
from gridclear.parallel.progress import progress_bar
from gridclear.retail.estimation.demand_table import DemandTable

if TYPE_CHECKING:
    import pandas as pd


class Fits(NamedTuple):
    """The result of fitting every product in a table."""

    rows: "pd.DataFrame"  # This includes the products that have no curve.
    curves: dict[str, Demand]


def fit_demand(
    source: Any,
    fit: str | None = "poisson",
    *,
    columns: Mapping[str, Headings] | None = None,
    product: Any = None,
    scale: float = 1,
    period: str | None = None,
    shrink: bool = True,
    progress: bool = False,
    **reading: Any,
) -> "pd.DataFrame":
    """Fit a demand curve to each product of a table, and say how well each is known.

    Parameters
    ----------
    source, columns, scale, period, shrink, **reading
        As in `Demand.read`. A list of sources is read as one history.
    fit : str or None
        As in `Demand.read`. None chooses as `gridclear fit` does, and suits valuations and offers.
    product : optional
        One product or a list of them; by default, all.
    progress : bool
        Show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each product: `product`, `fit`, the curve's parameters, `rows`, `price_min`,
        `price_max` and `r_squared`. A Poisson fit, a·exp(−b·p), adds `periods`, the 90% interval
        `b_low` to `b_high`, `elasticity`, `borrowed` and `b_standard_error`. A seasonal fit adds
        `trend`, in percent a period, and `share_waiting`. If a product has no curve, `problem` says
        why. `attrs["notes"]` says how the rows were summed.

    Examples
    --------
    >>> fits = gridclear.fit_demand("examples/history.csv", scale=12)
    >>> fits["elasticity"].round(1).tolist()
    [-1.1, -0.9, -1.1]
    """
    options = ReadOptions(fit, columns, product, scale, period=period, shrink=shrink, **reading)
    return fit_table(source, options, progress).rows


def fit_table(source: object, options: ReadOptions, progress: bool) -> Fits:
    """Fit the products that the options name, or all, and warn of any doubtful fit."""
    import pandas as pd  # slow to import

    products = options.product
    with progress_bar(progress, None, 1) as advance:
        table = DemandTable(source, options, advance)
        wanted = products if isinstance(products, list | tuple | None) else [products]
        outcomes = table.outcomes(wanted, prefers_linear=True)
    estimates = table.successes(outcomes)
    warn_caveats({label: summary.fit_caveats() for label, (_, summary) in estimates.items()})

    rows = pd.DataFrame([summary.as_row() for _, summary in estimates.values()], [*estimates])
    if len(estimates) < len(outcomes):
        counts = rows.select_dtypes(int).columns
        rows = rows.astype(dict.fromkeys(counts, float)).reindex([*outcomes])
        rows["fit"] = rows["fit"].ffill().bfill()
        rows["problem"] = [str(o) if isinstance(o, InputError) else "" for o in outcomes.values()]
    rows = rows.reset_index(names="product", drop=not table.products)
    rows.attrs["notes"] = table.notes
    return Fits(rows, make_demands(estimates))


def backtest(sales: Any, horizon: int, *, progress: bool = False, **reading: Any) -> "pd.DataFrame":
    """Forecast the last periods of a history from those before them, at the prices charged.

    Parameters
    ----------
    sales : path, DataFrame or a list of them
        A dated history.
    horizon : int
        How many of its periods to leave out of the fit, and predict.
    progress : bool
        Show a progress bar.
    **reading
        As in `Demand.read`, such as `columns`, `period` and `product`.

    Returns
    -------
    pandas.DataFrame
        A row for each product that was on sale then, with the units of all those periods: `sold`,
        `predicted`, and `recent_mean`, which continues the mean of the four periods before.
        `attrs["summary"]` compares the two forecasts in a sentence.

    Examples
    --------
    >>> result = gridclear.backtest("examples/orders.csv", 4, columns={"control": "advertised"})
    >>> list(result.columns)
    ['product', 'sold', 'predicted', 'recent_mean']
    """
    return backtest_table(sales, horizon, ReadOptions(**reading), progress)


def backtest_table(
    source: object, horizon: int, options: ReadOptions, progress: bool
) -> "pd.DataFrame":
    """Return the table of `backtest`."""
    from gridclear.retail.estimation import backtesting  # slow to import

    horizon = count_of_periods(horizon, options, "backtest")
    with progress_bar(progress, None, 1) as advance:
        table = DemandTable(source, replace(options, fit="seasonal"), advance)
        sales = table.sales_to_test()
        result = backtesting.backtest_last_periods(sales, horizon, options.shrink)
    if (chosen := options.product) is not None:
        wanted = table.codes_of(chosen if isinstance(chosen, list | tuple) else [chosen])
        result = result[result.index.isin(wanted.values())]
    rows = result.drop(columns="variance").rename(index=dict(enumerate(table.products)))
    rows = rows.reset_index(drop=not table.products)
    summary = backtesting.describe_backtest(result, sales.period, horizon)
    rows.attrs = {"notes": table.notes, "summary": summary}
    return rows
