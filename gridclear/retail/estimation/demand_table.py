"""Estimates a demand curve for each product in a user's table, by the method that suits it."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.kernels.runtime.choice import Job
from gridclear.model.checks import Floats, Integers, format_value, positive_parameter
from gridclear.model.demand.knots import TableCurve
from gridclear.model.demand.read_options import PlanOptions, ReadOptions
from gridclear.model.variables import HISTORY_FITS
from gridclear.retail.estimation import columns, from_data
from gridclear.retail.estimation.from_data import Estimate
from gridclear.retail.estimation.labels import read_products
from gridclear.retail.reading.reader import read_table
from gridclear.retail.reading.roles import column_flag

if TYPE_CHECKING:
    from gridclear.retail.estimation.history import History, SummedSales
    from gridclear.retail.estimation.poisson_curves import Outcomes

Outcome = Estimate | InputError  # A product's curve, or the reason why it has none.
_Outcomes = Iterator[tuple[int, Outcome]]

_log = logging.getLogger("gridclear")
_MOST_PRODUCTS_NAMED = 5
_NO_SALES = (
    "It has no sales to fit, once faulty rows, totals, returns and periods out of stock are left "
    "out. Add periods in which it sold; if the stock is misread, give "
    f"{column_flag('in_stock', None)}."
)
_SCALE_ASSUMES = (
    "with --scale, all the season's customers are assumed to be there from the start, so everyone "
    "who refuses the full price comes back for the sale; and demand does not change with time. "
    "That can overstate revenue by a third or more. To plan the periods ahead, use advise --horizon"
)


class DemandTable:
    """A table of sales, valuations or offers whose columns have been identified.

    Fitting is a separate step, so that only the products that are asked for need valid rows.
    `products` lists their labels, and is empty if the table has no column of products. After
    fitting, `notes` says how rows were summed and what was left out. `advance` is called with each
    share of the work as it is done. `listed` are labels that the caller will ask for.
    """

    def __init__(
        self,
        source: object,
        options: ReadOptions,
        advance: Callable[[float], object] = lambda share: None,
        listed: Collection[str] = (),
    ) -> None:
        self._scale = 1.0 if options.scale is None else positive_parameter("scale", options.scale)
        self._table = table = read_table(
            source, columns.SCHEMA.with_columns(options.columns), options
        )
        advance(0.4)
        self.name, self._advance = table.name, advance
        self.notes: list[str] = []
        self._data = columns.read_observations(table)
        chosen = options.product if isinstance(options.product, list | tuple) else [options.product]
        wanted = {*listed, *(format_value(each).strip() for each in chosen if each is not None)}
        self.products, self._codes = read_products(table, self._data.prices, wanted)
        self._is_dated = columns.has_periods(table)
        self._history: History | None = None
        if self._data.kind == "sales":
            # These need pandas, which is slow to import.
            from gridclear.retail.estimation import history, order_lines, other_columns

            lines = order_lines.OrderLines(table, self._data, self._codes)
            other_columns.check_unused_columns(table, lines.sales, lines.is_void)
            asked = [code for code, label in enumerate(self.products) if label in wanted]
            self._data = lines.sales
            self._history = history.History(table, lines, self._codes, asked)
            self._costs = other_columns.read_costs(table, self._codes, self._data.counts)
        elif options.fit == "seasonal":
            raise InputError(f"{self.name} holds no sales to forecast. Give a history of them.")
        elif options.period:
            raise InputError(f"{self.name} holds no sales, so it has no periods. Drop the period.")
        if table.schema.named.get("control") and options.fit not in (None, *HISTORY_FITS):
            raise InputError(f"The {options.fit} fit takes no controls. Use --fit poisson (fit=).")
        advance(0.2)

    def estimate_one(self) -> Estimate:
        """Return the estimate for the product that the options name, or for the whole table."""
        product = self._table.options.product
        if product is None and len(self.products) > 1:
            raise InputError(
                f"{self.name}: the column {self._table.heading('product')!r} has "
                f"{len(self.products):,} products, such as {self.products[0]!r}. Choose one with "
                "--product (product=), read them all with Demand.read_many, or pool them with "
                f"{column_flag('product', None)}."
            )
        (estimate,) = self.successes(self.outcomes(None if product is None else [product])).values()
        return estimate

    def estimate_products(self, products: Iterable[object] | None = None) -> dict[str, Estimate]:
        """Return an estimate for each of these products that has one, or for all, by label."""
        if not self.products:
            raise self._no_products_error()
        return self.successes(self.outcomes(products))

    def tax_of_prices(self) -> tuple[bool | None, str]:
        """Return whether the prices include tax, if that is known, and any heading of tax."""
        if self._history is None:
            return None, ""
        from gridclear.retail.estimation.other_columns import tax_of_prices

        return tax_of_prices(self._table, columns.price_role(self._table))

    def _no_products_error(self) -> InputError:
        return InputError(
            f"{self.name} has no column of products. Name it with {column_flag('product')} "
            "(columns=), or read the table as one curve."
        )

    def successes(self, outcomes: Mapping[str, Outcome]) -> dict[str, Estimate]:
        """Return the estimates, and warn of the other products. If there are none, raise."""
        estimates = {k: found for k, found in outcomes.items() if not isinstance(found, InputError)}
        if failed := [label for label in outcomes if label not in estimates]:
            first, why = failed[0], outcomes[failed[0]]
            if not estimates:
                more = f" and {len(failed) - 1:,} more" if len(failed) > 1 else ""
                raise InputError(f"{self.name}, product {first!r}{more}: {why}" if first else why)
            warn(f"{self.name}: no curve fits {_list_products(failed)}. For {first!r}: {why}")
        return estimates

    def codes_of(self, products: Iterable[object] | None) -> dict[str, int]:
        """Return the number of each of these products, or of all of them, by label."""
        codes = {label: code for code, label in enumerate(self.products or [""])}
        if products is None:
            return codes
        if not self.products:
            raise self._no_products_error()
        labels = [format_value(product).strip() for product in products]
        if unknown := [label for label in labels if label not in codes]:
            raise unknown_name_error(f"product in {self.name}:", unknown[0], self.products)
        return {label: codes[label] for label in labels}

    def outcomes(
        self, products: Iterable[object] | None = None, *, prefers_linear: bool = False
    ) -> dict[str, Outcome]:
        """Return the outcome for each of these products, or for all of them, by label.

        A table without products has the one label "". Where the options name no fit, sales are
        followed exactly, or with `prefers_linear` by a line; a history that this does not suit gets
        the Poisson fit.
        """
        codes = self.codes_of(products)
        wanted, fit = [*codes.values()], self._table.options.fit
        if self._history is None:
            found = dict(self._fit_answers(wanted, fit))
        elif fit in HISTORY_FITS or self._table.schema.named.get("control"):
            found = dict(self._fit_poisson(self._history, wanted))
        elif fit:
            found = dict(self._fit_least_squares(self._history, wanted, fit))
        else:
            found = self._fit_by_default(
                self._history, wanted, "linear" if prefers_linear else None
            )

        self._table.log_columns()
        # A row with no product (code −1) could belong to any of them, so its fault always counts.
        self._table.valid_rows(np.isin(self._codes, [-1, *wanted]))
        outcomes = {label: found[code] for label, code in codes.items()}
        self._report(outcomes)
        return outcomes

    def _fit_by_default(
        self, history: "History", wanted: list[int], fit: str | None
    ) -> dict[int, Outcome]:
        """Return the outcomes of `fit` if all are sound, and otherwise those of the Poisson fit."""
        found = {}
        if not fit and (history.are_dated_orders or history.repeats_prices):
            return self._fall_back_to_poisson(history, wanted)
        may_fail = self._table.options.skip_bad_rows and fit and not history.needs_summing
        for code, outcome in self._fit_least_squares(history, wanted, fit):
            found[code] = outcome
            if isinstance(outcome, InputError):
                is_sound = may_fail or not self._is_history(self._data.prices[self._codes == code])
            else:
                is_sound = outcome[1].has_slope or not (fit and history.needs_summing)
            if not is_sound:
                return self._fall_back_to_poisson(history, wanted)
        if fit:
            self.notes.insert(
                0,
                "these are linear fits. Other commands need --fit linear to use them. For a "
                "history of sales --fit poisson is better, and says how sure it is",
            )
        return found

    def _fall_back_to_poisson(self, history: "History", wanted: list[int]) -> dict[int, Outcome]:
        found = dict(self._fit_poisson(history, wanted))
        self.notes.insert(0, "no fit was named, so these are Poisson fits")
        return found

    def _is_history(self, prices: Floats) -> bool:
        """Return whether dates or repeated prices suggest that rows are periods, not a curve."""
        return self._is_dated or len({*prices.tolist()}) < len(prices)

    def _each_product(
        self, wanted: list[int], codes: Integers, estimate: Callable[[Integers], Estimate]
    ) -> _Outcomes:
        """Yield the outcome of `estimate` on the positions at which `codes` has each product."""
        # NumPy uses a radix sort for narrow integers, which is faster. The code −1 sorts first.
        order = np.argsort(
            (codes + 1).astype(np.min_scalar_type(len(self.products) + 1)), kind="stable"
        )
        starts = np.searchsorted(codes[order], np.arange(len(self.products) + 2)).tolist()
        estimate = Job(estimate, len(wanted))
        for code in wanted:
            try:
                yield code, estimate(order[starts[code] : starts[code + 1]])
            except InputError as error:
                yield code, error

    def _fit_answers(self, wanted: list[int], fit: str | None) -> _Outcomes:
        """Yield the outcomes for a table of valuations or of answers to offers."""
        data = self._data
        if data.kind == "valuations" and fit is not None:
            raise InputError(f"{self.name} holds valuations, which need no fit. Leave the fit out.")

        def estimate(rows: Integers) -> Estimate:
            prices, counts = data.prices[rows], data.counts[rows]
            if data.offered is None:
                return from_data.from_valuations(prices, counts, self._scale)
            size = self._scale * (offered := data.offered[rows]).sum()
            return from_data.from_offers(prices, counts, offered, fit, size, len(wanted) == 1)

        return self._each_product(
            wanted, np.where(self._table.faultless_rows(), self._codes, -1), estimate
        )

    def _fit_least_squares(
        self, history: "History", wanted: list[int], fit: str | None
    ) -> _Outcomes:
        """Yield the outcomes of a fit to one point for each period, or of passing through them."""
        is_kept = self._table.faultless_rows() & history.is_kept
        codes = np.where(is_kept, self._codes, -1)
        prices, units, is_out = self._data.prices, self._data.counts, history.is_out
        period, name_row, self.notes = "row", self._table.name_row, []
        if history.needs_summing:
            sales = history.summed(by_store=False)
            names = ("product", "price", "units", "is_out")
            codes, prices, units, is_out = (sales.rows[name].to_numpy() for name in names)
            period, name_row, self.notes = sales.period, lambda row: "a period", sales.notes
        elif history.has_stores:
            self.notes.append("each row counts as a period, so the curve is for an average store")
        if not history.needs_summing and (
            self._is_dated or not is_kept.all() or "discount" in self._table.candidates
        ):
            self.notes += history.describe_totals(is_kept)
        self._note_stock_outs(n_out := int(is_out.sum()))

        def estimate(rows: Integers) -> Estimate:
            left_out = None
            if n_out and (out := rows[is_out[rows]]).size:
                rows, left_out = rows[~is_out[rows]], (prices[out], units[out] * self._scale)
                if not rows.size:
                    raise InputError(_NO_SALES)
            return from_data.from_sales(
                prices[rows],
                units[rows] * self._scale,
                fit,
                lambda i: name_row(rows[i]),
                is_noisy=bool(fit or history.needs_summing),
                is_dated=self._is_dated,
                period=period if self._scale == 1 else "",
                warn_if_extended=len(wanted) == 1,
                left_out=left_out,
            )

        yield from self._with_costs(self._each_product(wanted, codes, estimate))

    def _fit_poisson(self, history: "History", wanted: list[int]) -> _Outcomes:
        """Yield the outcomes of the Poisson fit, which draws on every product in the table."""
        from gridclear.retail.estimation.other_columns import find_trend
        from gridclear.retail.estimation.panel_fit import PanelFit
        from gridclear.retail.estimation.poisson_curves import poisson_curves

        options = self._table.options
        sales = history.summed(by_store=True, for_forecast=options.fit == "seasonal")
        self._advance(0.2)
        self.notes = sales.notes
        self._note_stock_outs(int(sales.rows["is_out"].sum()))
        remarks = history.find_confounders()
        if options.fit == "seasonal":
            outcomes = self._fit_seasonal(sales)
        else:
            fit = PanelFit(sales, options.shrink, advance=lambda share: self._advance(0.2 * share))
            outcomes = poisson_curves(fit, self._scale)
            self.notes += fit.notes
            remarks += find_trend(fit.used, sales.controls, sales.calendar.times) * sales.is_dated
        for remark in remarks:
            warn(f"{self.name}: {remark}.")
        self.notes += remarks
        n_rows = np.bincount(self._codes + 1, self._table.faultless_rows())[1:]
        period = sales.period if self._scale == 1 and not isinstance(options, PlanOptions) else ""
        found = []
        for code in wanted:
            outcome = outcomes.get(code) or InputError(_NO_SALES)
            if not isinstance(outcome, InputError):
                summary = replace(outcome[1], n_rows=int(n_rows[code]), period=period)
                outcome = outcome[0], replace(summary, has_bulk_prices=code in sales.in_bulk)
            found.append((code, outcome))
        return self._with_costs(found)

    def _fit_seasonal(self, sales: "SummedSales") -> "Outcomes":
        """Return the curves of the next period. For a plan, a backtest chooses the terms."""
        from gridclear.retail.estimation import backtesting, forecast, panel_fit, poisson_curves

        options, horizon, widening, report = self._table.options, 1, 1.0, ""
        if isinstance(options, PlanOptions):
            horizon = options.horizon
            tested = backtesting.choose_forecast(
                sales, horizon, options.shrink, lambda share: self._advance(0.2 * share)
            )
            if tested is None:
                return {}
            ahead, widening, report, doubts = tested
            for doubt in doubts:
                warn(f"{self.name}: {doubt}")
            report = " ".join([report, *(d[0].upper() + d[1:] for d in doubts)])
        else:
            self._check_dates(sales, "The seasonal fit")
            fit = panel_fit.PanelFit(sales, options.shrink, with_time=True)
            if fit.used.empty:
                return {}
            if fit.time is None:
                raise InputError(
                    f"{self.name}: {backtesting.CONFOUNDED}. Add periods or products at other "
                    "prices, or use --fit poisson (fit=), which ignores time."
                )
            ahead = forecast.Forecast(fit)
        self.notes += ahead.fit.notes + ahead.notes()
        outlooks = ahead.outlooks(horizon, widening, report)
        return poisson_curves.seasonal_curves(ahead, self._scale, outlooks)

    def _check_dates(self, sales: "SummedSales", subject: str) -> None:
        if not sales.is_dated:
            raise InputError(
                f"{subject} needs the date of each sale, and {self.name} has no column of them. "
                f"Name one with {column_flag('date')} (columns=)."
            )

    def sales_to_test(self) -> "SummedSales":
        """Return the summed sales for a backtest, and set the `notes`."""
        assert self._history is not None
        sales = self._history.summed(by_store=True, for_forecast=True)
        self._check_dates(sales, "A backtest")
        self._table.log_columns()
        self._table.valid_rows()
        self.notes = sales.notes
        self._note_stock_outs(int(sales.rows["is_out"].sum()))
        self._report({})
        return sales

    def _note_stock_outs(self, count: int) -> None:
        if count:
            self.notes.append(f"periods left out because stock ran out: {count:,}")

    def _with_costs(self, outcomes: Iterable[tuple[int, Outcome]]) -> _Outcomes:
        """Yield the outcomes with each product's cost in its summary, if the table has costs."""
        costs = self._costs
        for code, outcome in outcomes:
            if code in costs and not isinstance(outcome, InputError):
                outcome = outcome[0], replace(outcome[1], cost=costs[code])
            yield code, outcome

    def _report(self, outcomes: Mapping[str, Outcome]) -> None:
        """Tell the user of assumptions once for the table, rather than once for each product."""
        estimates = {k: found for k, found in outcomes.items() if not isinstance(found, InputError)}
        if period := next(
            (summary.period for _, summary in estimates.values() if summary.period), ""
        ):
            unit = "row, such as one week's" if period == "row" else period
            self.notes.append(f"demand is per {unit}. --scale gives a season's")
        if self._table.options.scale not in (None, 1) and self._is_dated and self._history:
            self.notes.append(_SCALE_ASSUMES)
        self.notes = [f"{note[0].upper()}{note[1:]}." for note in self.notes]
        for note in self.notes:
            _log.info("  %s", note)
        extended = [
            label
            for label, (curve, summary) in estimates.items()
            if summary.method in ("table", "isotonic")
            and isinstance(curve, TableCurve)
            and curve.prices[-1] > summary.prices[-1]
        ]
        if extended and len(outcomes) > 1:
            warn(
                f"{self.name}: demand is still above 0 at the last price of "
                f"{_list_products(extended)}. It continues at its average slope. To choose the end "
                "yourself, add a row with the quantity 0."
            )


def _list_products(labels: Sequence[str]) -> str:
    """Return the first few labels as text, with a count of the others."""
    n_others = len(labels) - _MOST_PRODUCTS_NAMED
    more = f" and {n_others:,} more" if n_others > 0 else ""
    return ", ".join(map(repr, labels[:_MOST_PRODUCTS_NAMED])) + more
