"""Estimates a demand curve for each product in a user's table."""

import logging
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import format_value, positive_parameter
from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.estimation import columns, from_data
from gridclear.estimation.from_data import Estimate
from gridclear.estimation.knots import TableCurve
from gridclear.io.reading.options import ReadOptions
from gridclear.io.reading.reader import read_table
from gridclear.io.reading.roles import column_flag
from gridclear.kernels.runtime.choice import Job

_log = logging.getLogger("gridclear")
_MOST_PRODUCTS_NAMED = 5


class DemandTable:
    """A table of sales, valuations or offers whose columns have been identified.

    Fitting is a separate step, so that only the products that are asked for need valid rows.
    `products` lists their labels, and is empty if the table has no column of products.
    """

    def __init__(self, source: object, options: ReadOptions) -> None:
        self._scale = 1.0 if options.scale is None else positive_parameter("scale", options.scale)
        self._table = read_table(source, columns.SCHEMA.with_columns(options.columns), options)
        self.name, self.fit = self._table.name, options.fit
        self.observations = columns.read_observations(self._table)
        self.products, self._codes = columns.read_products(self._table, self.observations.prices)
        self._has_periods = columns.has_periods(self._table)
        self._table.log_columns()

    def estimate_one(self) -> Estimate:
        """Return the estimate for the product that the options name, or for the whole table."""
        if (product := self._table.options.product) is not None:
            return self.estimate_products([product]).popitem()[1]
        if len(self.products) > 1:
            raise InputError(
                f"{self.name}: the column {self._table.heading('product')!r} has "
                f"{len(self.products):,} products, such as {self.products[0]!r}. Choose one with "
                "--product (product=), read them all with Demand.read_many, or pool them with "
                f"{column_flag('product', None)}."
            )
        estimate = self._estimate(np.flatnonzero(self._table.valid_rows()), warn_if_extended=True)
        self._report_assumptions({"": estimate})
        return estimate

    def estimate_products(
        self,
        products: Iterable[object] | None = None,
        on_failure: Callable[[str, str], None] | None = None,
    ) -> dict[str, Estimate]:
        """Return an estimate for each of these products, or for all of them, by label.

        If no curve fits a product, `on_failure` is called with its label and the reason. Without
        `on_failure` that is an error, unless the options allow bad rows to be skipped.
        """
        if not self.products:
            raise InputError(
                f"{self.name} has no column of products. Name it with {column_flag('product')} "
                "(columns=), or read the table as one curve."
            )
        labels = self.products if products is None else [format_value(p).strip() for p in products]
        rows_of = self._rows_by_product(labels)
        estimates, failures, estimate = {}, {}, Job(self._estimate, len(rows_of))
        for label, rows in rows_of.items():
            try:
                estimates[label] = estimate(rows, warn_if_extended=len(rows_of) == 1)
            except InputError as error:
                failures[label] = str(error)
                if on_failure:
                    on_failure(label, str(error))
        if failures and not on_failure:
            self._report_failures(failures, has_others=bool(estimates))
        self._report_assumptions(estimates)
        return estimates

    def _rows_by_product(self, labels: list[str]) -> dict[str, NDArray[np.intp]]:
        """Return the indices of each product's valid rows."""
        codes = {label: code for code, label in enumerate(self.products)}
        if unknown := [label for label in labels if label not in codes]:
            raise unknown_name_error(f"product in {self.name}:", unknown[0], self.products)
        # A row with no product (code −1) could belong to any of them, so its fault always counts.
        is_wanted = np.isin(self._codes, [-1, *(codes[label] for label in labels)])
        rows = np.flatnonzero(self._table.valid_rows(is_wanted))
        # NumPy uses a radix sort for narrow integers, which is faster.
        narrow = self._codes[rows].astype(np.min_scalar_type(len(codes)))
        rows = rows[np.argsort(narrow, kind="stable")]
        starts = np.searchsorted(self._codes[rows], np.arange(len(codes) + 1)).tolist()
        return {label: rows[starts[codes[label]] : starts[codes[label] + 1]] for label in labels}

    def _estimate(self, rows: NDArray[np.intp], warn_if_extended: bool) -> Estimate:
        """Return the estimate from these rows, by the method that suits the kind of table."""
        data, fit = self.observations, self.fit
        prices, counts = data.prices[rows], data.counts[rows]
        if data.kind == "valuations":
            if fit is not None:
                raise InputError(
                    f"{self.name} holds valuations, which need no fit. Leave the fit out."
                )
            return from_data.from_valuations(prices, counts, self._scale)
        if data.offered is not None:
            size = self._scale * (offered := data.offered[rows]).sum()
            return from_data.from_offers(prices, counts, offered, fit, size, warn_if_extended)
        # Dates or repeated prices suggest that each row is one period, and not a whole season.
        is_history = self._has_periods or (fit is not None and len({*prices.tolist()}) < len(rows))
        return from_data.from_sales(
            prices,
            counts * self._scale,
            fit,
            lambda i: self._table.name_row(rows[i]),
            is_per_row=is_history and self._scale == 1,
            warn_if_extended=warn_if_extended,
        )

    def _report_failures(self, failures: Mapping[str, str], has_others: bool) -> None:
        """Raise for the products that no curve fits, or warn if they may be skipped."""
        (first, why), *rest = failures.items()
        if not (self._table.options.skip_bad_rows and has_others):
            more = f" and {len(rest):,} more" if rest else ""
            if has_others:
                why += " Or go on without them: --skip-bad-rows (skip_bad_rows=True)."
            raise InputError(f"{self.name}, product {first!r}{more}: {why}")
        warn(f"{self.name}: no curve fits {', '.join(map(repr, failures))}. For {first!r}: {why}")

    def _report_assumptions(self, estimates: Mapping[str, Estimate]) -> None:
        """Tell the user of assumptions once for the table, rather than once for each product."""
        if any(summary.is_per_row for _, summary in estimates.values()):
            message = "%s: demand is per row, such as one week's. --scale gives a season's."
            _log.info(message, self.name)
        extended = [
            repr(label)
            for label, (curve, summary) in estimates.items()
            if summary.method in ("table", "isotonic")
            and isinstance(curve, TableCurve)
            and curve.prices[-1] > summary.prices[-1]
        ]
        if extended and len(estimates) > 1:
            if len(extended) > _MOST_PRODUCTS_NAMED:
                extended[_MOST_PRODUCTS_NAMED:] = ["…"]
            warn(
                f"{self.name}: demand is still above 0 at the last price of {', '.join(extended)}. "
                "It continues at its average slope. To choose the end yourself, add a row with the "
                "quantity 0."
            )
