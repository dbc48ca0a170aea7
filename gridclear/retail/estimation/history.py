"""A sales history: when and where each row was sold, and whether rows must be summed."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation import columns, other_columns
from gridclear.retail.estimation.aggregation import sum_by_period
from gridclear.retail.estimation.periods import DateColumns, Periods
from gridclear.retail.reading import numbers
from gridclear.retail.reading.packed_text import factorize_text
from gridclear.retail.reading.roles import column_flag, normalise_heading
from gridclear.retail.reading.table import Table

_FEW_REPEATS = 0.05  # A table of totals may have this share of rows that repeat a period.
_FEW_GAPS = 50  # This many missing totals are no sign that rows were removed.
_MOST_LEVELS = 60  # the most different words in one control, which allows a year's weeks
_ALL_STORES = re.compile(r"all( (stores|shops|branches|regions|channels))?|total ?\w*", re.I)
_NO = ("no", "n", "false", "f", "out", "out of stock", "sold out", "unavailable", "none")
_YES = ("yes", "y", "true", "t", "x", "in", "in stock", "available", "low", "low stock", "ok")


class SummedSales(NamedTuple):
    """A history with one row for each product, store and period, as `sum_by_period` gives it."""

    rows: pd.DataFrame
    controls: list[str]  # These name the columns that hold controls.
    period: str
    notes: list[str]  # These tell the user how the rows were summed.
    in_bulk: set[int]  # These products seem to have discounts for quantity.


class History:
    """The rows of a table of sales, with their products, stores, dates and stock."""

    def __init__(self, table: Table, sales: columns.Observations, products: Integers) -> None:
        self._table, self._sales, self._products = table, sales, products
        self._statuses = other_columns.read_statuses(table, sales.counts)
        self._dates = _usable_dates(table, products)
        self._stores, self._is_subtotal = (
            np.zeros(len(products), np.intp),
            np.zeros(len(products), bool),
        )
        for position in table.candidates.get("store", ()):
            labels, codes = columns.factorize(table, position)
            self._stores = pd.factorize(self._stores * (len(labels) + 1) + codes)[0]
            totals = [i for i, label in enumerate(labels) if _ALL_STORES.fullmatch(label)]
            self._is_subtotal |= np.isin(codes, totals) & (len(totals) < len(labels))
        self.is_out = self._read_stock_outs()
        if self._dates is None:
            self._check_undated_rows()

    def _check_undated_rows(self) -> None:
        """Without dates each row is a period, so refuse what only a sum could make sense of."""
        table = self._table
        if "order" in table.candidates or table.options.period:
            cause = "--period needs the date of each row"
            if "order" in table.candidates:
                cause = f"the column {table.heading('order')!r} suggests that its rows are orders"
                cause += f" (if not, give {column_flag('order', None)}), which need dates"
            raise InputError(
                f"{table.name} has no column of dates, but {cause}. Name one with "
                f"{column_flag('date')} (columns=)."
            )
        for row in np.flatnonzero(self._sales.counts < 0).tolist():
            fault = f"'{self._sales.counts[row]:g}' is out of range"
            table.add_fault(row, "quantity", f"{fault}; a return needs a column of dates")
        for row in np.flatnonzero(
            np.isnan(self._sales.prices) & (self._sales.counts == 0)
        ).tolist():
            table.add_fault(row, columns.price_role(table), "is empty or gives no price; give one")

    def _read_stock_outs(self) -> NDArray[np.bool_]:
        """Return which rows ran out of stock, from yes or no or from the units left."""
        table = self._table
        if not table.assign("in_stock"):
            return np.zeros(len(table.lines), bool)
        values, unreadable = _numbers_or_flags(table, table.assigned["in_stock"])
        for row, text in unreadable.items():
            fault = (
                f"{text!r:.40} is not yes, no or a number; or give {column_flag('in_stock', None)}"
            )
            table.add_fault(row, "in_stock", fault)
        heading = normalise_heading(table.heading("in_stock"))
        if re.search(columns.OUT_OF_STOCK, heading):
            return values > 0
        if "in_stock" not in table.schema.named and np.nanmax(values, initial=0) > 1:
            # It is no closing stock if there are no periods, or if it is the same in all of them.
            if not self._dates or (pd.Series(values).groupby(self._products).nunique() <= 1).all():
                del table.assigned["in_stock"]
                return np.zeros(len(values), bool)
            if heading in ("stock", "inventory", "onhand") and not self.are_orders:
                return (values <= 0) | (values == self._sales.counts)  # It may be opening stock.
        return values <= 0

    @cached_property
    def _repeats(self) -> float:
        """The share of rows whose product, store and date an earlier row has too."""
        return float(self._keys().duplicated().mean())

    def _keys(self) -> pd.DataFrame:
        assert self._dates is not None
        keys = {"product": self._products, "store": self._stores, "label": self._dates.labels}
        return pd.DataFrame(keys)

    @cached_property
    def _dates_restart(self) -> bool:
        """Whether a product's rows run through the same periods again and again, in order."""
        steps = self._keys().groupby(["product", "store"])["label"].diff().dropna()
        is_ordered = max((steps > 0).mean(), (steps < 0).mean()) >= 0.6
        return bool(self._repeats > _FEW_REPEATS and is_ordered and (steps != 0).all())

    @cached_property
    def are_orders(self) -> bool:
        """Whether each row is one sale, and not a period's total."""
        if self._dates is None:
            return False
        if "order" in self._table.candidates or self._dates.has_clock_times:
            return True
        if self._repeats <= _FEW_REPEATS or self._dates.are_long or self._find_stores():
            return False
        return not self._dates_restart

    def _find_stores(self) -> bool:
        """Take as the store a column, such as a country, that has totals for each label."""
        keys = self._keys()
        n_keys, used = len(keys.drop_duplicates()), self._table.also_used
        for position in (
            self._table.unrecognised() if "store" not in self._table.schema.named else ()
        ):
            labels, codes = columns.factorize(self._table, position)
            is_dense = len(labels) * max(0.6 * n_keys, 2) <= len(keys) and position not in used
            if is_dense and not keys.assign(other=codes).duplicated().any():
                self._table.also_used[position] = "store"
                self._stores = pd.factorize(self._stores * (len(labels) + 1) + codes)[0]
                del self._repeats
                return True
        return False

    @cached_property
    def needs_summing(self) -> bool:
        """Whether the rows cannot each stand for a period, whatever the fit."""
        prices, units = self._sales.prices, self._sales.counts
        lacks_prices = (~(prices > 0) & (units == 0)).any()
        asked = self._table.options.period is not None or np.any(self._statuses)
        return bool(self._dates and (self.are_orders or asked or lacks_prices or (units < 0).any()))

    @property
    def are_dated_orders(self) -> bool:
        """Whether the rows are orders with full dates, which no exact table could describe."""
        return bool(self._dates and self.are_orders and not self._dates.are_numbered)

    @property
    def has_stores(self) -> bool:
        """Whether the rows come from more than one store."""
        return bool(self._stores.any())

    @cached_property
    def _periods(self) -> Periods:
        """Each row's period. Without dates, a series' rows are its periods, in order."""
        table = self._table
        if self._dates is None:
            series = pd.Series(self._stores).groupby([self._products, self._stores])
            return Periods(series.cumcount().to_numpy(), "row")
        if self._dates.are_numbered and not self.are_orders and self._dates_restart:
            raise InputError(
                f"{table.name}: the column {table.heading('date')!r} starts again several times, "
                f"as for other years or stores. Add a column headed year or store, or give "
                f"{column_flag('date', None)} (columns=) to take each row as a period."
            )
        return self._dates.periods(are_totals=not self.are_orders)

    @cached_property
    def _controls(self) -> dict[str, Floats]:
        """The regressors of the controls. Words other than yes and no get one for each word."""
        table, found = self._table, {}
        for position in table.candidates.get("control", ()):
            values, unreadable = _numbers_or_flags(table, position)
            if not unreadable:
                found[f"control {position}"] = np.nan_to_num(values)  # An empty cell says no.
                continue
            codes, labels = pd.factorize(
                np.array([t.strip() for t in table.texts(position)], object)
            )
            if len(labels) > _MOST_LEVELS or 2 * len(unreadable) < np.isfinite(values).sum():
                row, text = next(iter(unreadable.items()))
                raise InputError(
                    f"{table.name}, {table.name_row(row)}: the control "
                    f"{table.headings[position]!r} has {text!r:.40}. Give numbers, or up to "
                    f"{_MOST_LEVELS} different words."
                )
            found |= {f"control {position}.{i}": 1.0 * (codes == i) for i in range(1, len(labels))}
        return found

    def summed(self, *, by_store: bool) -> SummedSales:
        """Return the faultless rows summed by period and, with `by_store`, by store too."""
        table, units, prices = self._table, self._sales.counts, self._sales.prices
        periods, controls = self._periods, self._controls if by_store else {}
        in_bulk: set[int] = set()
        if self.are_orders:
            groups = periods.numbers * (self._products.max() + 1) + self._products
            other_columns.check_order_prices(table, self._sales, groups)
            in_bulk = other_columns.find_bulk_prices(self._sales, self._products, groups)
            table.also_used |= dict.fromkeys(table.candidates.get("order", ()), "order")
        for role in ("store", "control") if by_store else ():
            table.also_used |= dict.fromkeys(table.candidates.get(role, ()), role)
        is_free = (prices == 0) & (units != 0) & self.are_orders
        is_void, is_return = self._statuses
        rows = pd.DataFrame(
            {
                "product": self._products,
                "store": self._stores,
                "period": periods.numbers,
                "units": np.where(is_return, -units, units),
                "price": np.where((prices == 0) & (units == 0), np.nan, prices),
                "is_out": self.is_out,
                **controls,
            }
        )[table.faultless_rows() & ~is_free & ~is_void & ~self._is_subtotal]
        if not (rows["units"] > 0).any():
            table.valid_rows()
            raise InputError(f"{table.name} has no row that sold anything. Check its columns.")
        summed, counts = sum_by_period(
            rows, [*controls], are_orders=self.are_orders, by_store=by_store
        )

        keys = ["product"] * ("product" in table.assigned) + ["store"] * (
            by_store and self.has_stores
        )
        how = f"{len(rows):,} rows give {len(summed):,} totals, one for each "
        how += " and ".join(filter(None, [", ".join(keys), periods.name]))
        how += " (from Monday)" if periods.from_monday else ""
        notes = (
            [how] if self._dates else ["each row is taken as one period, since there are no dates"]
        )
        remarks = {
            "returns that were netted": counts["returns"],
            "periods with no row that count as no sales": counts["empty"],
            "stores that were summed, since they sell too seldom": counts["sparse"],
            "rows left out as totals of all stores": self._is_subtotal.sum(),
            "rows left out as free of charge": is_free.sum(),
            "rows left out as cancelled or refunded": is_void.sum(),
        }
        notes += [f"{remark}: {count:,}" for remark, count in remarks.items() if count]
        if controls:
            notes.append("controls are at their mean, so the curve assumes the usual promotion")
        if not self.are_orders and counts["empty"] > max(len(summed) / 4, _FEW_GAPS):
            warn(
                f"{table.name} lacks {counts['empty']:,} of its {len(summed):,} totals, which "
                "count as no sales. If you removed rows, put them back, and mark them in a control."
            )
        return SummedSales(summed, [*controls], periods.name, notes, in_bulk)


def _usable_dates(table: Table, products: Integers) -> DateColumns | None:
    """Return the columns of dates, unless there are none or each product has only one."""
    if not columns.has_periods(table) or not (dates := DateColumns(table)).positions:
        return None
    if "order" in table.candidates:
        return dates
    by_product = pd.Series(dates.labels).groupby(products)
    return None if by_product.min().equals(by_product.max()) else dates


def _numbers_or_flags(table: Table, position: int) -> tuple[Floats, dict[int, str]]:
    """Return a column as numbers, with yes as 1 and no as 0, and the text of each other cell."""
    if isinstance(cells := table.columns[position], np.ndarray):
        return cells.astype(float), {}
    codes, distinct = factorize_text(cells)
    words = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0")
    texts = [words.get(text.strip().lower(), text) for text in distinct]
    values, errors = numbers.parse_leniently(texts, table.options.decimal)
    rows = np.flatnonzero(np.isin(codes, [*errors])).tolist()
    return values[codes], {row: cells[row] for row in rows}
