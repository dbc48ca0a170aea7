"""Demand curves. Whatever its source, a curve is plain data: two parameters, or knots."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear.core.checks import as_floats, format_value, positive_parameter, without_none
from gridclear.errors import InputError
from gridclear.estimation import knots, tabulation
from gridclear.estimation.summary import FitSummary
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import make_piecewise
from gridclear.kernels.fixed_prices.revenue_curves import demand_at

_CLOSED_FORMS: dict[str, Callable[[float, float], KernelCurve]] = {
    "linear": Linear,
    "exponential": Exponential,
}
_DOMAINS = {"prices": "price", "valuations": "valuation"} | dict.fromkeys(
    ["quantities", "weights", "answers", "offers"], "quantity"
)


class Demand:
    """D(p): how many customers would pay p. Build one with a class method; call it on prices.

    Examples
    --------
    >>> curve = gridclear.Demand.linear(a=2000, b=10)
    >>> curve([50, 250])
    array([1500.,    0.])
    """

    def __init__(self, _record: dict[str, Any]) -> None:
        if not isinstance(_record, dict):
            raise InputError("Build a Demand with a class method, such as Demand.linear(a, b).")
        self._record = _record
        self._evidence: FitSummary | None = None

    @classmethod
    def linear(cls, a: float = 1, b: float = 1) -> Demand:
        """D(p) = max(a − b·p, 0).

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
        return cls(
            {"kind": "linear", "a": positive_parameter("a", a), "b": positive_parameter("b", b)}
        )

    @classmethod
    def exponential(cls, a: float = 1, b: float = 1) -> Demand:
        """D(p) = a·exp(−b·p).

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
        return cls(
            {
                "kind": "exponential",
                "a": positive_parameter("a", a),
                "b": positive_parameter("b", b),
            }
        )

    @classmethod
    def table(cls, prices: ArrayLike, quantities: ArrayLike, fit: str | None = None) -> Demand:
        """Straight lines between points, or a fit to them.

        The curve is flat below the first price. If the last quantity is above zero, it goes on to
        zero at its average slope, with a warning.

        Parameters
        ----------
        prices, quantities : array-like
            The points, in any order.
        fit : "isotonic", "linear" or "exponential", optional
            By least squares in the quantity. Points that rise need one.

        Returns
        -------
        Demand

        Examples
        --------
        >>> float(gridclear.Demand.table([10, 20, 40], [90, 50, 0])(30))
        25.0
        """
        from gridclear.estimation.from_data import from_rows

        x, q = knots.checked_columns(_DOMAINS, prices=prices, quantities=quantities)
        curve = from_rows(x, q, fit, lambda i: f"row {i + 1}")
        return curve if fit else Demand(curve._record)  # without a fit, the table defines the curve

    @classmethod
    def read(
        cls,
        source: Any = None,
        fit: str | None = None,
        *,
        columns: Mapping[str, str | None] | None = None,
        product: Any = None,
        scale: float = 1,
        skip_bad_rows: bool = False,
        encoding: str | None = None,
        decimal: str | None = None,
        path: Any = None,
    ) -> Demand:
        """A curve from sales, valuations or answers to offers.

        Parameters
        ----------
        source : path or DataFrame
            Delimited text, perhaps gzipped; a workbook; or Parquet. `path` is another name for it.
        fit : str, optional
            As in `table` for sales, and as in `from_offers` for offers.
        columns : mapping, optional
            From roles to headings, such as {"price": "AveragePrice"}. The roles are price,
            quantity, product, valuation, weight, accepted, refused and offered. None gives a role
            no column, so {"product": None} pools the products.
        product : optional
            The one to read, from a table of several.
        scale : float
            Multiplies the quantities: the periods in a season, or the market over the sample.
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
        from gridclear.estimation.demand_table import DemandTable

        table = DemandTable(
            path if source is None else source,
            columns=columns,
            scale=scale,
            skip_bad_rows=skip_bad_rows,
            encoding=encoding,
            decimal=decimal,
        )
        return table.one_curve(fit, product)

    @classmethod
    def read_many(
        cls,
        source: Any,
        fit: str | None = None,
        *,
        columns: Mapping[str, str | None] | None = None,
        scale: float = 1,
        **reading: Any,
    ) -> dict[str, Demand]:
        """A curve for each product of a table.

        Parameters
        ----------
        source, fit, columns, scale, **reading
            As in `read`. `skip_bad_rows` also leaves out a product that no curve fits.

        Returns
        -------
        dict of str to Demand
            By each product's label, ready to be a Grid's `demand`.

        Examples
        --------
        >>> list(gridclear.Demand.read_many("examples/history.csv", "linear", scale=12))
        ['J-007', 'S-012', 'B-101']
        """
        from gridclear.estimation.demand_table import DemandTable

        return DemandTable(source, columns=columns, scale=scale, **reading).curves(fit)

    @classmethod
    def from_valuations(
        cls,
        values: ArrayLike,
        market_size: float | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> Demand:
        """How many of a sample would pay each price.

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
        from gridclear.estimation.from_data import from_sample

        sample, *counted = knots.checked_columns(
            _DOMAINS, valuations=values, **without_none(weights=weights)
        )
        counts = counted[0] if counted else np.ones(len(sample))
        if market_size is None or not counts.any():
            return from_sample(sample, counts)
        return from_sample(
            sample, counts, positive_parameter("market_size", market_size) / counts.sum()
        )

    @classmethod
    def from_offers(
        cls,
        prices: ArrayLike,
        accepted: ArrayLike,
        offered: ArrayLike,
        fit: str = "isotonic",
        market_size: float | None = None,
    ) -> Demand:
        """From how many accepted each price, of those who were offered it.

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
        from gridclear.estimation.from_data import from_answers

        answers: Any = accepted if hasattr(accepted, "dtype") else np.asarray(accepted)
        answers = answers.astype(float) if answers.dtype.kind == "b" else answers
        asked = np.full(np.shape(prices), offered) if np.ndim(offered) == 0 else offered
        x, yes, n = knots.checked_columns(_DOMAINS, prices=prices, answers=answers, offers=asked)
        if (yes > n).any():
            raise InputError(
                f"At price {format_value(x[yes > n][0])} more accepted than were offered. "
                "Check that the arguments are not swapped."
            )
        size = n.sum() if market_size is None else positive_parameter("market_size", market_size)
        return from_answers(x, yes, n, fit, size)

    @classmethod
    def from_distribution(
        cls, dist: Any, market_size: float = 1, *, tolerance: float = 1e-6
    ) -> Demand:
        """From a distribution of willingness to pay.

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
        size, tolerance = (
            positive_parameter("market_size", market_size),
            positive_parameter("tolerance", tolerance),
        )
        table = tabulation.tabulate_distribution(dist, size, tolerance)
        return curve_of_knots(table, _describe_distribution(dist), tolerance)

    @classmethod
    def from_function(
        cls, f: Callable[[Any], Any], max_price: float, *, tolerance: float = 1e-6
    ) -> Demand:
        """From a function of price, which is tabulated at once.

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
        max_price, tolerance = (
            positive_parameter("max_price", max_price),
            positive_parameter("tolerance", tolerance),
        )
        table = tabulation.tabulate_function(f, max_price, tolerance)
        return curve_of_knots(table, "function", tolerance)

    def __call__(self, prices: ArrayLike) -> Any:
        """The quantities demanded, in the shape of `prices`."""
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
        return f"<Demand {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demand) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __reduce__(self) -> tuple[Any, ...]:
        return Demand, (self._record,), {"_evidence": self._evidence}

    @cached_property
    def _json(self) -> str:
        return json.dumps(self._record, separators=(",", ":"))

    @cached_property
    def _curve(self) -> KernelCurve:
        record = self._record
        if record["kind"] in _CLOSED_FORMS:
            return _CLOSED_FORMS[record["kind"]](record["a"], record["b"])
        return make_piecewise(np.array(record["prices"]), np.array(record["quantities"]))


def curve_of_knots(table: knots.Knots, source: str, tolerance: float = 0.0) -> Demand:
    prices, quantities = (column.tolist() for column in table)
    record = {"kind": "table", "source": source, "tolerance": tolerance}
    return Demand(record | {"prices": prices, "quantities": quantities})


def with_fit_summary(demand: Demand, evidence: FitSummary) -> Demand:
    demand._evidence = evidence
    return demand


def fit_summary_of(demand: Demand) -> FitSummary | None:
    """The data behind a curve. They are no part of its identity, and a cube does not keep them."""
    return demand._evidence


def kernel_curve(demand: Demand) -> KernelCurve:
    """The curve as the kernels take it."""
    return demand._curve


def curve_json(demand: Demand) -> str:
    """The curve in full, as a cube records it."""
    return demand._json


def curve_tolerance(demand: Demand) -> float:
    """How closely a smooth curve was tabulated, or 0 if it is exact."""
    return float(demand._record.get("tolerance", 0.0))


def closed_form(demand: Demand) -> tuple[str, float, float] | None:
    """The family, a and b."""
    record = demand._record
    return (record["kind"], record["a"], record["b"]) if "a" in record else None


def count_knots(demand: Demand) -> int:
    """0 for a closed form."""
    return len(demand._record.get("prices", ()))


def _describe_distribution(dist: Any) -> str:
    name = getattr(getattr(dist, "dist", None), "name", None)
    if name is None:
        return f"{type(dist).__name__} distribution"
    arguments = [
        *map(format_value, dist.args),
        *(f"{key}={format_value(v)}" for key, v in dist.kwds.items()),
    ]
    return f"{name}({', '.join(arguments)})"
