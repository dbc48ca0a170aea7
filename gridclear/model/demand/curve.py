"""The `Demand` class. Whatever its source, a curve is plain data: two parameters, or knots."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear.errors import InputError
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import make_piecewise
from gridclear.kernels.fixed_prices.revenue_curves import demand_at
from gridclear.model.checks import Floats, as_floats, format_value, positive_parameter, without_none
from gridclear.model.demand import reprs, tabulation
from gridclear.model.demand.knots import ClosedForm, TableCurve, checked_columns
from gridclear.model.demand.read_options import Headings, ReadOptions

if TYPE_CHECKING:
    from gridclear.retail.estimation.from_data import Estimate
    from gridclear.retail.estimation.summary import FitSummary

_CLOSED_FORMS: dict[str, type[Linear | Exponential]] = {
    "linear": Linear,
    "exponential": Exponential,
}


class Demand:
    """A demand curve D(p): the number of customers who would pay the price p.

    Build one with a class method, and call it on prices.

    Examples
    --------
    >>> curve = gridclear.Demand.linear(a=2000, b=10)
    >>> curve([50, 250])
    array([1500.,    0.])
    """

    def __init__(self, _record: dict[str, Any], _summary: FitSummary | None = None) -> None:
        if not isinstance(_record, dict):
            raise InputError("Build a Demand with a class method, such as Demand.linear(a, b).")
        # The record defines the curve, and is what a cube stores as JSON.
        self._record, self._summary = _record, _summary

    @classmethod
    def linear(cls, a: float = 1, b: float = 1) -> Demand:
        """Return the curve D(p) = max(a − b·p, 0).

        Parameters
        ----------
        a : float
            The demand at a price of 0.
        b : float
            How fast it falls.

        Returns
        -------
        Demand

        Examples
        --------
        >>> float(gridclear.Demand.linear(2000, 10)(50))
        1500.0
        """
        a, b = positive_parameter("a", a), positive_parameter("b", b)
        return cls({"kind": "linear", "a": a, "b": b})

    @classmethod
    def exponential(cls, a: float = 1, b: float = 1) -> Demand:
        """Return the curve D(p) = a·exp(−b·p).

        Parameters
        ----------
        a : float
            The demand at a price of 0.
        b : float
            How fast it falls.

        Returns
        -------
        Demand

        Examples
        --------
        >>> round(gridclear.Demand.exponential(500, 0.02)(50))
        184
        """
        a, b = positive_parameter("a", a), positive_parameter("b", b)
        return cls({"kind": "exponential", "a": a, "b": b})

    @classmethod
    def table(cls, prices: ArrayLike, quantities: ArrayLike, fit: str | None = None) -> Demand:
        """Return the curve that joins points by straight lines, or a fit to the points.

        The curve is flat below the first price. If the last quantity is above zero, it goes on to
        zero at its average slope, with a warning.

        Parameters
        ----------
        prices, quantities : array-like
            The points, in any order.
        fit : "isotonic", "linear", "exponential" or "poisson", optional
            The first three are by least squares in the quantity, and the last takes each point as
            one period's sales. Points that rise need a fit.

        Returns
        -------
        Demand

        Examples
        --------
        >>> float(gridclear.Demand.table([10, 20, 40], [90, 50, 0])(30))
        25.0
        """
        from gridclear.model.demand import readers

        x, q = checked_columns(prices=prices, quantities=quantities)
        if fit == "seasonal":
            raise InputError("The seasonal fit needs dates. Read a history with Demand.read.")
        if fit == "poisson":
            import pandas as pd  # slow to import

            table = readers.DemandTable(pd.DataFrame({"p": x, "q": q}), ReadOptions(fit))
            curve, summary = table.estimate_one()
            return make_demand(curve, replace(summary, period=""))
        curve, summary = readers.from_sales(x, q, fit, lambda i: f"row {i + 1}")
        # Without a fit the points define the curve, so results need no caveats about data.
        return make_demand(curve, summary if fit else None)

    @classmethod
    def read(
        cls,
        source: Any = None,
        fit: str | None = None,
        *,
        columns: Mapping[str, Headings] | None = None,
        product: Any = None,
        scale: float = 1,
        period: str | None = None,
        shrink: bool = True,
        date_order: str | None = None,
        skip_bad_rows: bool = False,
        encoding: str | None = None,
        decimal: str | None = None,
        path: Any = None,
    ) -> Demand:
        """Read a curve from a table of sales, valuations or answers to offers.

        Parameters
        ----------
        source : path or DataFrame
            Delimited text, perhaps gzipped; a workbook; or Parquet. `path` is another name for it.
        fit : str, optional
            As in `table` for sales, and as in `from_offers` for offers. "poisson" suits a history
            of sales, which gets it if it needs a fit and none is named. "seasonal" also allows for
            time, and gives the curve of the next period.
        columns : mapping, optional
            From roles to headings, such as {"price": "AveragePrice"}. docs/files.md lists the
            roles. "control" takes a list. None gives a role no column, so {"product": None} pools
            the products.
        product : optional
            The one to read, from a table of several.
        scale : float
            Multiplies the quantities: the periods in a season, or the market over the sample.
        period : "day", "week" or "month", optional
            What to sum sales by. By default, the spacing of regular dates, or else weeks.
        shrink : bool
            Let a Poisson fit borrow from the table's other products where its own data are weak.
        date_order : "dmy", "mdy" or "ymd", optional
            Needed only where dates such as 01/02/2026 can be read two ways.
        skip_bad_rows : bool
            Go on without rows that cannot be read, and list them.
        encoding, decimal : str, optional
            Needed only where a file is ambiguous. `decimal` is "." or ",".

        Returns
        -------
        Demand

        Examples
        --------
        >>> history = "examples/history.csv"
        >>> round(gridclear.Demand.read(history, "linear", product="J-007", scale=12)(100))
        761
        """
        from gridclear.model.demand import readers

        options = ReadOptions(
            fit,
            columns,
            product,
            scale,
            skip_bad_rows,
            encoding,
            decimal,
            period,
            shrink,
            date_order,
        )
        table = readers.DemandTable(path if source is None else source, options)
        return make_demand(*table.estimate_one())

    @classmethod
    def read_many(
        cls,
        source: Any,
        fit: str | None = None,
        *,
        columns: Mapping[str, Headings] | None = None,
        scale: float = 1,
        **reading: Any,
    ) -> dict[str, Demand]:
        """Read a curve for each product of a table.

        Parameters
        ----------
        source, fit, columns, scale, **reading
            As in `read`. A product that no curve fits is left out, with a warning.

        Returns
        -------
        dict of str to Demand
            By each product's label, ready to be a Grid's `demand`.

        Examples
        --------
        >>> list(gridclear.Demand.read_many("examples/history.csv", "linear", scale=12))
        ['J-007', 'S-012', 'B-101']
        """
        from gridclear.model.demand import readers

        table = readers.DemandTable(source, ReadOptions(fit, columns, None, scale, **reading))
        return make_demands(table.estimate_products())

    @classmethod
    def from_valuations(
        cls,
        values: ArrayLike,
        market_size: float | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> Demand:
        """Return the curve that counts how many of a sample would pay each price.

        The model needs a continuous curve, so each step is a ramp just above its value, a
        hundred-millionth of that value wide.

        Parameters
        ----------
        values : array-like
            The most that each customer would pay.
        market_size : float, optional
            The customers that the sample stands for; by default, itself.
        weights : array-like, optional
            The customers behind each value.

        Returns
        -------
        Demand

        Examples
        --------
        >>> gridclear.Demand.from_valuations([10, 20, 20, 35], 1000)([15, 20, 21])
        array([750., 750., 250.])
        """
        from gridclear.model.demand import readers

        sample, *given = checked_columns(valuations=values, **without_none(weights=weights))
        counts, scale = given[0] if given else np.ones(len(sample)), 1.0
        if market_size is not None and counts.any():
            scale = positive_parameter("market_size", market_size) / counts.sum()
        return make_demand(*readers.from_valuations(sample, counts, scale))

    @classmethod
    def from_offers(
        cls,
        prices: ArrayLike,
        accepted: ArrayLike,
        offered: ArrayLike,
        fit: str = "isotonic",
        market_size: float | None = None,
    ) -> Demand:
        """Estimate a curve from how many of those who were offered each price accepted it.

        Parameters
        ----------
        prices, accepted, offered : array-like
            For a row for each respondent, `accepted` is true or false and `offered` is 1.
        fit : str
            "isotonic", weighted by those asked; or "logistic", "normal" or "lognormal", by maximum
            likelihood.
        market_size : float, optional
            By default, everyone who was asked.

        Returns
        -------
        Demand

        Examples
        --------
        >>> float(gridclear.Demand.from_offers([10, 20, 30], [8, 5, 0], [10, 10, 10])(20))
        15.0
        """
        from gridclear.model.demand import readers

        answers: Any = accepted if hasattr(accepted, "dtype") else np.asarray(accepted)
        answers = answers.astype(float) if answers.dtype.kind == "b" else answers
        asked = np.full(np.shape(prices), offered) if np.ndim(offered) == 0 else offered
        x, yes, n = checked_columns(prices=prices, answers=answers, offers=asked)
        if (yes > n).any():
            raise InputError(
                f"At price {format_value(x[yes > n][0])} more accepted than were offered. "
                "Check that the arguments are not swapped."
            )
        size = n.sum() if market_size is None else positive_parameter("market_size", market_size)
        return make_demand(*readers.from_offers(x, yes, n, fit, size))

    @classmethod
    def from_distribution(
        cls, dist: Any, market_size: float = 1, *, tolerance: float = 1e-6
    ) -> Demand:
        """Return the curve for a distribution of willingness to pay.

        Parameters
        ----------
        dist : a frozen, continuous SciPy distribution
        market_size : float
            The number of customers.
        tolerance : float
            As in `from_function`.

        Returns
        -------
        Demand

        Examples
        --------
        >>> from scipy import stats
        >>> round(gridclear.Demand.from_distribution(stats.norm(50, 10), 1000)(60))
        159
        """
        return make_demand(tabulation.tabulate_distribution(dist, market_size, tolerance))

    @classmethod
    def from_function(
        cls, f: Callable[[Any], Any], max_price: float, *, tolerance: float = 1e-6
    ) -> Demand:
        """Return the curve for a function of price, which is tabulated at once.

        Parameters
        ----------
        f : callable
            Continuous, and never rising. Negative values count as 0.
        max_price : float
            The function is used from 0 to here.
        tolerance : float
            Optimal revenues are right to this share of the largest revenue of a single price.

        Returns
        -------
        Demand

        Examples
        --------
        >>> round(float(gridclear.Demand.from_function(lambda p: 1 - p**2, 1)(0.5)), 4)
        0.75
        """
        return make_demand(tabulation.tabulate_function(f, max_price, tolerance))

    def __call__(self, prices: ArrayLike) -> Any:
        """Return the quantities demanded, in the shape of `prices`."""
        if isinstance(prices, np.ma.MaskedArray):
            return np.ma.array(self(prices.filled(0)), mask=np.ma.getmaskarray(prices).copy())
        array = as_floats("price", prices)
        quantities = np.empty(array.shape)
        demand_at(self._curve, np.maximum(array, 0.0).ravel(), quantities.reshape(-1))
        return quantities[()]

    def __str__(self) -> str:
        record = self._record
        if record["kind"] in _CLOSED_FORMS:
            return f"{record['kind']}:a={format_value(record['a'])},b={format_value(record['b'])}"
        accuracy = f", tolerance {record['tolerance']:g}" if record["tolerance"] else ""
        return f"{record['source']} ({len(record['prices']):,} knots{accuracy})"

    def __repr__(self) -> str:
        return "\n  ".join([f"<Demand {self}>", *reprs.describe_fit(self._summary)])

    def _repr_html_(self) -> str:
        if form := closed_form(self):
            top_price = (form.a if form.kind == "linear" else 4) / form.b
        else:
            top_price = self._record["prices"][-1]
        return reprs.as_html(str(self), self, top_price, self._summary)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demand) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __reduce__(self) -> tuple[Any, ...]:
        return Demand, (self._record, self._summary)  # The cached properties are left out.

    @cached_property
    def _json(self) -> str:
        return json.dumps(self._record, separators=(",", ":"))

    @cached_property
    def _curve(self) -> KernelCurve:
        record = self._record
        if record["kind"] in _CLOSED_FORMS:
            return _CLOSED_FORMS[record["kind"]](record["a"], record["b"])
        return make_piecewise(np.array(record["prices"]), np.array(record["quantities"]))


# These are functions rather than methods, so that they stay out of the public interface of Demand.


def make_demand(curve: ClosedForm | TableCurve, summary: FitSummary | None = None) -> Demand:
    """Wrap the parameters or the knots of a curve."""
    if isinstance(curve, ClosedForm):
        return Demand(curve._asdict(), summary)
    record = {"kind": "table", "source": curve.source, "tolerance": curve.tolerance}
    knots = {"prices": curve.prices.tolist(), "quantities": curve.quantities.tolist()}
    return Demand(record | knots, summary)


def make_demands(estimates: Mapping[str, Estimate]) -> dict[str, Demand]:
    """Wrap each of several labelled estimates."""
    return {label: make_demand(*estimate) for label, estimate in estimates.items()}


def fit_summary_of(demand: Demand) -> FitSummary | None:
    """Return the summary of the data that a curve was estimated from, if there were any.

    The summary does not affect equality, and a cube does not store it.
    """
    return demand._summary


def kernel_curve(demand: Demand) -> KernelCurve:
    """Return the curve in the form that the kernels take."""
    return demand._curve


def curve_json(demand: Demand) -> str:
    """Return the whole curve as JSON, as a cube records it."""
    return demand._json


def curve_tolerance(demand: Demand) -> float:
    """Return how closely a smooth curve was tabulated, or 0 if the curve is exact."""
    return float(demand._record.get("tolerance", 0.0))


def closed_form(demand: Demand) -> ClosedForm | None:
    """Return the parameters of a linear or exponential curve, or None for a table."""
    record = demand._record
    return ClosedForm(record["kind"], record["a"], record["b"]) if "a" in record else None


def count_knots(demand: Demand) -> int:
    """Return the number of knots in a table, or 0 for a closed form."""
    return len(demand._record.get("prices", ()))


def inverse_demand(curve: KernelCurve, quantity: Floats) -> Floats:
    """Return the price at which each quantity is demanded."""
    if isinstance(curve, Linear):
        return (curve.a - quantity) / curve.b
    if isinstance(curve, Exponential):
        return (np.log(curve.a) - np.log(quantity)) / curve.b
    return np.interp(quantity, curve.quantities[::-1], curve.prices[::-1])
