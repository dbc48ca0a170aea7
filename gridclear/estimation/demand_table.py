"""The curves in a user's table: one for each product."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import format_value, positive_parameter
from gridclear.demand.curve import Demand, fit_summary_of
from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.estimation import columns as meanings
from gridclear.estimation import from_data
from gridclear.io.reading.reader import read_table
from gridclear.io.reading.roles import column_flag
from gridclear.kernels.runtime.choice import Job

_log = logging.getLogger("gridclear")
_NAMED = 5


def label_of(product: Any) -> str:
    return format_value(product).strip()


class DemandTable:
    """A table whose columns are understood. Only the products that are asked for are fitted."""

    def __init__(
        self,
        source: Any,
        *,
        columns: Mapping[str, Any] | None = None,
        scale: float | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        skip_bad_rows: bool = False,
    ) -> None:
        self._scale = 1.0 if scale is None else positive_parameter("scale", scale)
        self._skips = skip_bad_rows
        self._table = table = read_table(
            source, meanings.SCHEMA.with_columns(columns), encoding, decimal
        )
        self._seen = meanings.observations(table, decimal)
        found = meanings.products(table, self._seen.prices)
        self.products, self._codes = found or ([], np.zeros(len(table.lines), np.intp))
        self.name = table.name
        table.report()

    @property
    def needs_a_fit(self) -> bool:
        return self._seen.kind == "sales"

    def one_curve(self, fit: str | None, product: Any = None) -> Demand:
        if product is not None:
            (curve,) = self.curves(fit, [product]).values()
            return curve
        if len(self.products) > 1:
            raise InputError(
                f"{self.name}: the column {self._table.heading('product')!r} has "
                f"{len(self.products):,} products, such as {self.products[0]!r}. Choose one with "
                "--product (product=), read them all with Demand.read_many, or pool them with "
                f"{column_flag('product', None)}."
            )
        rows = np.flatnonzero(self._table.check(self._skips))
        return self._remarked({"": self._curve(rows, fit, quietly=False)})[""]

    def curves(
        self,
        fit: str | None,
        wanted: Iterable[Any] | None = None,
        on_fault: Callable[[str, str], None] | None = None,
    ) -> dict[str, Demand]:
        """A curve for each product. With `on_fault`, one that has none is no error."""
        if not self.products:
            raise InputError(
                f"{self.name} has no column of products. Name it with {column_flag('product')} "
                "(columns=), or read the table as one curve."
            )
        codes = {label: code for code, label in enumerate(self.products)}
        labels = self.products if wanted is None else list(dict.fromkeys(map(label_of, wanted)))
        if strangers := [label for label in labels if label not in codes]:
            raise unknown_name_error(f"product in {self.name}:", strangers[0], self.products)
        is_wanted = np.isin(self._codes, [-1, *(codes[label] for label in labels)])
        rows = np.flatnonzero(self._table.check(self._skips, is_wanted))
        narrow = self._codes[rows].astype(np.min_scalar_type(len(codes)))  # sorts by radix
        rows = rows[np.argsort(narrow, kind="stable")]
        starts = np.searchsorted(self._codes[rows], np.arange(len(codes) + 1)).tolist()

        curves, faults, fit_curve = {}, {}, Job(self._curve, len(labels))
        for label in labels:
            own = rows[starts[codes[label]] : starts[codes[label] + 1]]
            try:
                curves[label] = fit_curve(own, fit, quietly=len(labels) > 1)
            except InputError as error:
                faults[label] = str(error)
        if on_fault:
            for label, fault in faults.items():
                on_fault(label, fault)
        elif faults:
            self._refuse_or_skip(faults, can_go_on=bool(curves))
        return self._remarked(curves)

    def _curve(self, rows: NDArray[np.intp], fit: str | None, quietly: bool) -> Demand:
        kind, prices, counts, offered = self._seen
        if kind == "valuations":
            if fit is not None:
                raise InputError(
                    f"{self.name} holds valuations, which need no fit. Leave the fit out."
                )
            return from_data.from_sample(prices[rows], counts[rows], self._scale)
        if offered is not None:
            size = self._scale * offered[rows].sum()
            return from_data.from_answers(
                prices[rows], counts[rows], offered[rows], fit, size, quietly=quietly
            )
        table, x = self._table, prices[rows]
        is_history = self._has_periods or (fit is not None and len(set(x.tolist())) < len(x))
        return from_data.from_rows(
            x,
            counts[rows] * self._scale,
            fit,
            lambda i: f"{table.place} {table.lines[rows[i]]}",
            is_per_row=is_history and self._scale == 1,
            quietly=quietly,
        )

    @cached_property
    def _has_periods(self) -> bool:
        return meanings.has_periods(self._table)

    def _refuse_or_skip(self, faults: Mapping[str, str], can_go_on: bool) -> None:
        (first, fault), *others = faults.items()
        if self._skips and can_go_on:
            warn(
                f"{self.name}: no curve fits {', '.join(map(repr, faults))}. For {first!r}: {fault}"
            )
            return
        more = f" and {len(others):,} more" if others else ""
        option = " Or go on without them: --skip-bad-rows (skip_bad_rows=True)." * can_go_on
        raise InputError(f"{self.name}, product {first!r}{more}: {fault}{option}")

    def _remarked(self, curves: dict[str, Demand]) -> dict[str, Demand]:
        """Say once what holds for many of the curves."""
        evidence = {
            label: seen for label, curve in curves.items() if (seen := fit_summary_of(curve))
        }
        if any(seen.is_per_row for seen in evidence.values()):
            _log.info(
                "%s",
                f"{self.name}: demand is per row, such as one week's. --scale gives a season's.",
            )
        extended = [
            label
            for label, seen in evidence.items()
            if seen.method in ("table", "isotonic") and curves[label](seen.prices[-1]) > 0
        ]
        if extended and len(curves) > 1:
            named = ", ".join(map(repr, extended[:_NAMED])) + ", …" * (len(extended) > _NAMED)
            warn(
                f"{self.name}: demand is still above 0 at the last price of {named}. It continues "
                "at its average slope. To choose the end yourself, add a row with the quantity 0."
            )
        return curves
