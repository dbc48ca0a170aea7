"""Demand curves. Whatever its source, a curve is plain data: two parameters, or knots."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridclear.demand import knots, tabulation
from gridclear.errors import InputError, unknown
from gridclear.kernels.curves import demand_at
from gridclear.kernels.exponential import Exponential
from gridclear.kernels.families import Curve
from gridclear.kernels.linear import Linear
from gridclear.kernels.piecewise import Piecewise
from gridclear.values import Floats, as_floats, positive, show
from gridclear.variables import FITS

_CLOSED_FORMS: dict[str, Callable[[float, float], Curve]] = {
    "linear": Linear,
    "exponential": Exponential,
}


class Demand:
    """D(p): how many customers would pay p. Build one with a class method; call it on prices."""

    def __init__(self, _record: dict[str, Any]) -> None:
        if not isinstance(_record, dict):
            raise InputError("Build a Demand with a class method, such as Demand.linear(a, b).")
        self._record = _record

    @classmethod
    def linear(cls, a: float = 1, b: float = 1) -> Demand:
        """D(p) = max(a − b·p, 0)."""
        return cls({"kind": "linear", "a": positive("a", a), "b": positive("b", b)})

    @classmethod
    def exponential(cls, a: float = 1, b: float = 1) -> Demand:
        """D(p) = a·exp(−b·p)."""
        return cls({"kind": "exponential", "a": positive("a", a), "b": positive("b", b)})

    @classmethod
    def table(cls, prices: ArrayLike, quantities: ArrayLike, fit: str | None = None) -> Demand:
        """Straight lines between the points, which may come in any order.

        The curve is flat below the first price. If the last quantity is above zero, it goes on to
        zero at its average slope, with a warning. Points that rise need a `fit`: "isotonic",
        "linear" or "exponential", each by least squares in the quantity.
        """
        x, q = knots.checked_rows(prices, quantities)
        return cls._from_rows(x, q, fit, [f"row {i + 1}" for i in range(len(x))])

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        fit: str | None = None,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Demand:
        """A CSV, TSV or xlsx file of prices and quantities, or of one column of valuations.

        `encoding` and `decimal` ("." or ",") are needed only where the file is ambiguous.
        """
        from gridclear.demand.files import read_demand_file

        prices, quantities, places = read_demand_file(Path(path), encoding, decimal)
        if quantities is not None:
            return cls._from_rows(*knots.checked_rows(prices, quantities), fit, places)
        if fit is not None:
            raise InputError(f"{path} holds valuations, which need no fit. Leave the fit out.")
        return cls.from_valuations(prices)

    @classmethod
    def from_valuations(cls, values: ArrayLike, market_size: float | None = None) -> Demand:
        """A sample of willingness to pay, scaled to `market_size` customers (default: its size).

        The customers who share a value are spread evenly from halfway to the next lower value to
        halfway to the next higher one, which turns each step into a slope.
        """
        prices, counts = knots.knots_of_valuations(values)
        source = f"{int(counts[0]):,} valuations"
        if market_size is not None:
            counts = counts / counts[0] * positive("market_size", market_size)
        return cls._from_knots(knots.close_ends(prices, counts), source)

    @classmethod
    def from_distribution(
        cls, dist: Any, market_size: float = 1, *, tolerance: float = 1e-6
    ) -> Demand:
        """A continuous SciPy distribution of willingness to pay; see `from_function`."""
        size, tolerance = positive("market_size", market_size), positive("tolerance", tolerance)
        table = tabulation.tabulate_distribution(dist, size, tolerance)
        return cls._from_knots(table, _describe_distribution(dist), tolerance)

    @classmethod
    def from_function(
        cls, f: Callable[[Any], Any], max_price: float, *, tolerance: float = 1e-6
    ) -> Demand:
        """A continuous, non-increasing function of price on [0, max_price].

        It is tabulated at once, so finely that the optimal revenue is right to `tolerance` times
        the largest revenue of a single price. Negative values count as 0.
        """
        max_price, tolerance = positive("max_price", max_price), positive("tolerance", tolerance)
        table = tabulation.tabulate_function(f, max_price, tolerance)
        return cls._from_knots(table, "function", tolerance)

    @classmethod
    def _from_rows(cls, x: Floats, q: Floats, fit: str | None, places: Sequence[str]) -> Demand:
        if fit is None:
            return cls._from_knots(knots.close_ends(*knots.falling_knots(x, q, places)), "table")
        if fit not in FITS:
            raise unknown("fit", fit, FITS)
        from gridclear.demand import fits  # scipy.optimize is slow to import

        order = np.lexsort((q, x))  # sums in one order, so the order of rows changes no digit
        x, q = x[order], q[order]
        if fit == "isotonic":
            return cls._from_knots(knots.close_ends(*fits.isotonic(x, q)), "isotonic fit")
        if fit == "linear":
            return cls.linear(*fits.linear(x, q))
        return cls.exponential(*fits.exponential(x, q))

    @classmethod
    def _from_knots(cls, table: knots.Knots, source: str, tolerance: float = 0.0) -> Demand:
        prices, quantities = (column.tolist() for column in table)
        record = {"kind": "table", "source": source, "tolerance": tolerance}
        return cls(record | {"prices": prices, "quantities": quantities})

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
            return f"{record['kind']}:a={show(record['a'])},b={show(record['b'])}"
        accuracy = f", tolerance {record['tolerance']:g}" if record["tolerance"] else ""
        return f"{record['source']} ({len(record['prices']):,} knots{accuracy})"

    def __repr__(self) -> str:
        return f"<Demand {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demand) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __reduce__(self) -> tuple[Any, ...]:
        return Demand, (self._record,)

    @cached_property
    def _json(self) -> str:
        return json.dumps(self._record, separators=(",", ":"))

    @cached_property
    def _curve(self) -> Curve:
        record = self._record
        if record["kind"] in _CLOSED_FORMS:
            return _CLOSED_FORMS[record["kind"]](record["a"], record["b"])
        prices, quantities = np.array(record["prices"]), np.array(record["quantities"])
        descents = (quantities[:-1] - quantities[1:]) / np.diff(prices)
        return Piecewise(prices, quantities, np.append(descents, 0.0))


def kernel_curve(demand: Demand) -> Curve:
    """The curve as the kernels take it."""
    return demand._curve


def curve_json(demand: Demand) -> str:
    """The curve in full, as a cube records it."""
    return demand._json


def curve_tolerance(demand: Demand) -> float:
    """How closely a smooth curve was tabulated, or 0 if it is exact."""
    return float(demand._record.get("tolerance", 0.0))


def count_knots(demand: Demand) -> int:
    """0 for a closed form."""
    return len(demand._record.get("prices", ()))


def _describe_distribution(dist: Any) -> str:
    name = getattr(getattr(dist, "dist", None), "name", None)
    if name is None:
        return f"{type(dist).__name__} distribution"
    arguments = [*map(show, dist.args), *(f"{key}={show(v)}" for key, v in dist.kwds.items())]
    return f"{name}({', '.join(arguments)})"
