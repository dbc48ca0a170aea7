"""A sales history: when and where each row was sold, and whether rows must be summed."""

import re
from collections.abc import Collection
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation import columns, other_columns, repeated_rows
from gridclear.retail.estimation.aggregation import sum_by_period
from gridclear.retail.estimation.calendars import Calendar, find_lone_periods
from gridclear.retail.estimation.labels import factorize, read_parts
from gridclear.retail.estimation.order_lines import OrderLines
from gridclear.retail.estimation.partial_periods import TradingDays
from gridclear.retail.estimation.periods import DateColumns, Periods
from gridclear.retail.reading.roles import column_flag, normalise_heading
from gridclear.retail.reading.table import Mask, Table

_FEW_REPEATS = 0.05  # A table of totals may have this share of rows that repeat a period.
_UNEVEN = 1.2  # Calendar months differ in length by less than this factor.
_GROUPED = ("week", "month")  # Days are grouped into these periods.
_FEW_GAPS = 50  # This many missing totals are no sign that rows were removed.
_MOST_LEVELS = 60  # the most different words in one control, which allows a year's weeks
# In totals these are stores. In order lines they more often say where a customer lives.
_PLACES = r"(country|market|state|city|town|area|territory|district|geography)(id|code|name)?"
_CYCLES = r"(month|quarter|season|weekday|dayofweek|dow)(no|num|number|ofyear)?"


class SummedSales(NamedTuple):
    """A history with one row for each product, store and period, as `sum_by_period` gives it."""

    rows: pd.DataFrame
    controls: list[str]  # These name the columns that hold controls.
    period: str
    notes: list[str]  # These tell the user how the rows were summed.
    in_bulk: set[int]  # These products seem to have discounts for quantity.
    calendar: Calendar
    is_dated: bool
    # for a forecast, the rows with their `part` and `day`, and each part's sizes and store
    parts: tuple[pd.DataFrame, list[tuple[str, ...]]] | None = None


class History:
    """The rows of a table of sales, with their products, stores, dates and stock."""

    def __init__(
        self, table: Table, lines: OrderLines, products: Integers, asked: Collection[int] = ()
    ) -> None:
        """Read the rows. A product that is `asked` for is kept even if it totals others."""
        self._table, self._lines, self._products = table, lines, products
        self._sales, self._has_sizes = lines.sales, False
        self._unfilled: set[int] | None = None
        self._stores = np.zeros(len(products), np.intp)
        is_subtotal = repeated_rows.find_subtotals(table, lines.units, products)
        for position in table.candidates.get("store", ()):
            labels, codes = factorize(table, position, "order" not in table.candidates)
            alike = pd.factorize(np.array([label.casefold() for label in labels], object))[0]
            codes = np.append(alike, -1)[lines.orders.carried(codes, codes >= 0)]
            self._stores = _combine(self._stores, codes)
        self._is_repeat = np.zeros(len(products), bool)
        self._left_out = {
            "as repeats of an earlier row": self._is_repeat,
            "as totals of other rows": is_subtotal,
            "as the same line in another status": repeated_rows.find_status_updates(
                table, lines, products
            ),
            "as cancelled or refunded": lines.is_void,
        }
        self._stores = _combine(self._stores, is_subtotal.astype(np.intp))
        self._dates = _usable_dates(table, lines.sales, products, _combine(products, self._stores))
        if self._dates and "order" not in table.candidates and not self._dates.has_clock_times:
            self._is_repeat |= self._find_repeats()
            is_subtotal |= self._find_sums(~is_subtotal & ~self._is_repeat, asked)
        self.are_orders = self._are_orders()
        self.is_out = self._read_stock_outs()
        if self._dates is None:
            self._check_undated_rows()
        elif table.file_of_row is not None:
            self._left_out["as already in another file"] = repeated_rows.find_copies(
                table, self._keys(), lines, self._dates, self.are_orders
            )
        if not self.are_orders and "quantity" not in table.schema.named:
            self._check_stated_lengths()
        for column, readings in lines.discounts.suspects():
            other_columns.check_unnamed_discount(lines, column, readings, self._slope_check())

    def _slope_check(self) -> other_columns.SlopeCheck:
        """Return a quick regression of the rows as they were read. Each total is its own period."""
        periods = self._periods.numbers if self.are_orders else np.arange(len(self._products))
        series = self._products if self.are_orders else _combine(self._products, self._stores)
        rows = pd.DataFrame({"product": series, "period": periods, **self._controls})
        rows = rows.assign(units=self._sales.counts, price=self._sales.prices, is_out=self.is_out)
        rows = rows[self.is_kept & (periods >= 0)]
        return other_columns.SlopeCheck(rows, [*self._controls], are_orders=True)

    @cached_property
    def _groupings(self) -> tuple[Integers, Integers, Integers]:
        """Each row's product, its store or place, and its size."""
        table = self._table

        def codes_of(first: Integers, positions: list[int]) -> Integers:
            return reduce(_combine, (factorize(table, i)[1] for i in positions), first)

        stores = codes_of(self._stores.copy(), columns.unrecognised_like(table, _PLACES))
        sizes = codes_of(np.zeros_like(stores), table.candidates.get("size", []))
        return self._products, stores, sizes

    def _find_repeats(self) -> Mask:
        """Return the totals that one file has twice."""
        table = self._table
        assert self._dates is not None
        if self._dates.are_long:
            return np.zeros(len(self._products), bool)
        files = [] if table.file_of_row is None else [table.file_of_row]
        cells = reduce(_combine, [*self._groupings, *files], self._dates.labels)
        found = repeated_rows.find_repeated_totals(table, cells, self._sales.counts, self._dates)
        self._set_apart(found)
        return found

    def _set_apart(self, rows: Mask) -> None:
        """Give rows that do not count series of their own, so that they repeat no period."""
        if rows.any():
            nth = self._keys()[rows].groupby(["product", "store", "label"]).cumcount()
            self._stores[rows] += (self._stores.max() + 1) * (nth.to_numpy() + 1)

    def _find_sums(self, is_data: Mask, asked: Collection[int]) -> Mask:
        """Return the rows of any product, store or size that adds up others, with a warning."""
        table, found, groupings = self._table, np.zeros(len(is_data), bool), self._groupings
        assert self._dates is not None
        for labels in (each for each in groupings if np.ptp(each) > 1):
            cells = reduce(_combine, (x for x in groupings if x is not labels), self._dates.labels)
            rows = is_data & ~found
            found[rows] = repeated_rows.find_sums(
                labels[rows], cells[rows], self._sales.counts[rows]
            ) & ~(np.isin(self._products[rows], [*asked]) & (labels is self._products))
        if found.any():
            example = table.name_row(int(found.argmax()))
            warn(
                f"{table.name}: {found.sum():,} rows, such as {example}, "
                "are the sum of other rows in every period, and are left out as their totals."
            )
            table.faults = [fault for fault in table.faults if not found[fault[0]]]
            self._set_apart(found)
        return found

    def _check_stated_lengths(self) -> None:
        """Raise if a column gives the periods other lengths than the fit would."""
        if not (stated := other_columns.stated_lengths(self._table)):
            return
        heading, lengths = stated
        if self._dates:
            rows = self._keys().assign(length=lengths).sort_values("label")
            steps = rows.groupby(["product", "store"])["length"].diff().dropna()
            # A product's season is the same in each row, and its age grows from row to row.
            if len(steps) > 2 and ((steps == 0).all() or (steps > 0).mean() > 0.9):
                return
        if self._dates and self._dates.have_unequal_lengths:
            known = self._periods.calendar.lengths
            lengths = lengths if known is None else lengths / known[self._periods.numbers]
        if len(lengths := lengths[lengths > 0]) and lengths.max() > _UNEVEN * lengths.min():
            raise InputError(
                f"{self._table.name}: by the column {heading!r}, the rows cover periods of "
                "different lengths. Give a row for each week; or divide the units by the length, "
                f"and say so with {column_flag('quantity', self._table.heading('quantity'))}."
            )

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

    def _read_stock_outs(self) -> Mask:
        """Return which rows ran out of stock, from yes or no or from the units left."""
        table = self._table
        if not table.assign("in_stock"):
            return np.zeros(len(table.lines), bool)
        values, unreadable = table.loose_numbers(table.assigned["in_stock"])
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

    @property
    def _repeats(self) -> float:
        """The share of rows whose product, store and date an earlier row has too."""
        return float(self._keys().duplicated().mean())

    def _keys(self) -> pd.DataFrame:
        assert self._dates is not None
        keys = {"product": self._products, "store": self._stores, "label": self._dates.labels}
        if self._table.file_of_row is not None:
            keys["file"] = self._table.file_of_row
        return pd.DataFrame(keys)

    @cached_property
    def _dates_restart(self) -> bool:
        """Whether a product's rows run through the same periods again and again, in order."""
        steps = self._keys().groupby(["product", "store"])["label"].diff().dropna()
        is_ordered = max((steps > 0).mean(), (steps < 0).mean()) >= 0.6
        return bool(self._repeats > _FEW_REPEATS and is_ordered and (steps != 0).all())

    def _are_orders(self) -> bool:
        """Return whether each row is one sale, and not a period's total."""
        if self._dates is None:
            return False
        if "order" in self._table.candidates or self._dates.has_clock_times:
            return True
        if self._repeats <= _FEW_REPEATS or self._find_series() or self._dates.are_long:
            return False
        return not self._dates_restart

    def _find_series(self) -> bool:
        """Split the rows by size or by place, if each of those has a total for each period.

        If some other column has such totals, it asks what that is.
        """
        table, keys = self._table, self._keys()
        sizes, n_keys = table.candidates.get("size", []), len(keys.drop_duplicates())
        others = [] if "store" in table.schema.named else table.unrecognised()
        for positions in filter(None, [sizes, *([*sizes, i] for i in others)]):
            parts = reduce(_combine, (factorize(table, i)[1] for i in positions))
            is_dense = len(set(parts)) * max(0.6 * n_keys, 2) <= len(keys)
            if not (is_dense or positions is sizes) or keys.assign(x=parts).duplicated().any():
                continue
            heading = table.headings[positions[-1]]
            if positions is not sizes and not re.fullmatch(_PLACES, normalise_heading(heading)):
                flags = (column_flag(role, heading) for role in ("size", "returned", "product"))
                other = f"{', '.join(flags)}, or {column_flag('store', None)} to add the rows up"
                if self._dates and self._dates.are_numbered:
                    parts_of_date = [heading, *(table.headings[i] for i in self._dates.positions)]
                    as_date = " ".join(column_flag("date", each) for each in parts_of_date)
                    other = f"{as_date} if its values follow one another in time, or else {other}"
                reason = "has a total for each of its values in each period"
                raise table.role_error(positions[-1], reason, "store", other)
            table.also_used |= {i: "size" if i in sizes else "store" for i in positions}
            self._stores, self._has_sizes = _combine(self._stores, parts), bool(sizes)
            return True
        return False

    @cached_property
    def needs_summing(self) -> bool:
        """Whether the rows cannot each stand for a period, whatever the fit."""
        prices, units = self._sales.prices, self._sales.counts
        lacks_prices = (~(prices > 0) & (units == 0)).any()
        is_whole = (self.is_kept | self._is_repeat).all()
        asked = self._table.options.period is not None or self._has_sizes or not is_whole
        if self._dates is None:
            return False
        is_netted = (units < 0).any() or self._lines.is_mixed.any()
        is_uneven = self._dates.has_split_weeks or self._dates.have_unequal_lengths
        return bool(self.are_orders or asked or lacks_prices or is_netted or is_uneven)

    @property
    def is_kept(self) -> Mask:
        """Which rows are sales that count, whether or not they have faults."""
        return ~np.any([*self._left_out.values()], axis=0)

    @property
    def repeats_prices(self) -> bool:
        """Whether one period has several rows at one price, which a curve must add up."""
        if not (self._dates or self.has_stores):
            return False
        labels = self._dates.labels if self._dates else 0
        keys = {"product": self._products, "label": labels, "price": self._sales.prices}
        return bool(pd.DataFrame(keys)[~self._is_repeat].duplicated().any())

    @property
    def are_dated_orders(self) -> bool:
        """Whether the rows are orders with full dates, which no exact table could describe."""
        return bool(self._dates and self.are_orders and not self._dates.are_numbered)

    @property
    def has_stores(self) -> bool:
        """Whether the rows come from more than one store."""
        return bool(self._stores[self.is_kept].any())

    @cached_property
    def _periods(self) -> Periods:
        """Each row's period. Without dates, a series' rows are its periods, in order."""
        table = self._table
        if self._dates is None:
            series = pd.Series(self._stores).groupby([self._products, self._stores])
            numbers = series.cumcount().to_numpy()
            return Periods(numbers, "row", Calendar(np.arange(numbers.max() + 1.0)))
        if self._dates.are_numbered and not self.are_orders and self._dates_restart:
            finest = table.headings[self._dates.positions[-1]].strip()
            raise InputError(
                f"{table.name}: the column {finest!r} starts again several times, "
                f"as for other years or stores. Add a column headed year or store, or give "
                f"{column_flag('date', None)} (columns=) to take each row as a period."
            )
        return self._dates.periods(are_totals=not self.are_orders)

    @cached_property
    def _controls(self) -> dict[str, Floats]:
        """The regressors of the controls. Words other than yes and no get one for each word."""
        table, found = self._table, {}
        for position in table.candidates.get("control", ()):
            values, unreadable = table.loose_numbers(position)
            is_cycle = re.fullmatch(_CYCLES, normalise_heading(table.headings[position]))
            if not (unreadable or is_cycle):
                found[f"control {position}"] = np.nan_to_num(values)  # An empty cell says no.
                continue
            labels, codes = factorize(table, position, fills=False)
            codes, labels = pd.factorize(codes)
            if len(labels) > _MOST_LEVELS or 0 < 2 * len(unreadable) < np.isfinite(values).sum():
                row, text = next(iter(unreadable.items()), (0, table.texts(position)[0]))
                raise InputError(
                    f"{table.name}, {table.name_row(row)}: the control "
                    f"{table.headings[position]!r} has {text!r:.40}. Give numbers, or up to "
                    f"{_MOST_LEVELS} different words."
                )
            found |= {f"control {position}.{i}": 1.0 * (codes == i) for i in range(1, len(labels))}
        return found

    def describe_totals(self, is_kept: Mask) -> list[str]:
        """Return notes on what was read and left out, which a seller can check against a report."""
        units, revenue = self._sales.counts, self._sales.counts * self._sales.prices

        def totals(rows: Mask) -> str:
            n_units = f"{np.nansum(units[rows]):,.2f}".removesuffix(".00")
            return f"{n_units} units and revenue of {np.nansum(revenue[rows]):,.2f}"

        when = f" for {self._dates.span(is_kept)}" if self._dates and is_kept.any() else ""
        left_out = {"as faulty": ~self._table.faultless_rows(), **self._left_out}
        notes = [f"the sales that were read{when} come to {totals(is_kept)}", *self._lines.notes]
        return notes + [
            f"rows left out {reason}: {rows.sum():,}, with {totals(rows)}"
            for reason, rows in left_out.items()
            if rows.any()
        ]

    def _set_lone_dates_aside(self, groups: Integers, is_kept: Mask) -> set[int]:
        """Warn of dates far from the rest of a product's, and leave out those that cannot be right.

        It returns the products whose missing totals may be such rows, and so are not empty periods.
        """
        times, n_products = self._periods.calendar.times, self._products.max() + 1
        is_sale = is_kept & (self._sales.counts > 0)
        cell, keys = pd.factorize(groups[is_sale])
        period, product = np.divmod(keys, n_products)
        rows = np.bincount(cell)
        sales = rows if self.are_orders else np.bincount(cell, self._sales.counts[is_sale])
        cells = {"product": product, "time": times[period], "rows": rows, "sales": sales}
        lone = find_lone_periods(pd.DataFrame(cells))
        if self._dates is None or lone.empty:
            return set()
        rest = np.delete(times[period], lone.index)
        is_wrong = self.are_orders | ~lone["time"].between(
            rest.min() - np.ptp(rest), rest.max() + np.ptp(rest)
        )
        self._left_out["for a lone date"] = is_sale & np.isin(groups, keys[lone.index[is_wrong]])
        row = np.flatnonzero(is_sale & (groups == keys[lone["distance"].idxmax()]))[0]
        more = f", as are {len(lone) - 1:,} more" if len(lone) > 1 else ""
        warn(
            f"{self._table.name}, {self._table.name_row(row)}: the date {self._dates.text(row)} is "
            f"far from the rest of that product's sales{more}. The periods between do not count as "
            "no sales. Correct the date, or add rows of no units if it was on sale all along."
        )
        return set() if self.are_orders else set(lone["product"])

    def summed(self, *, by_store: bool, for_forecast: bool = False) -> SummedSales:
        """Return the faultless rows summed by period and, with `by_store`, by store too.

        A forecast keeps sizes apart, and allows for a period that the rows cover only in part.
        """
        table, units, prices = self._table, self._sales.counts, self._sales.prices
        periods, controls = self._periods, self._controls if by_store else {}
        groups = periods.numbers * (self._products.max() + 1) + self._products
        in_bulk: set[int] = set()
        if self.are_orders:
            other_columns.check_unit_prices(table, self._sales, groups)
            in_bulk = other_columns.find_bulk_prices(self._sales, self._products, groups)
            table.also_used |= dict.fromkeys(table.candidates.get("order", ()), "order")
            self._left_out["as free of charge"] = (
                (prices == 0) & (units != 0) & ~self._lines.is_void
            )
        for role in ("store", "control") if by_store else ():
            table.also_used |= dict.fromkeys(table.candidates.get(role, ()), role)
        is_sound = table.faultless_rows()
        if not (is_sound & self.is_kept & (units > 0)).any():
            table.valid_rows()
            raise InputError(f"{table.name} has no row that sold anything. Check its columns.")
        if self._unfilled is None:
            self._unfilled = self._set_lone_dates_aside(groups, is_sound & self.is_kept)
        is_kept, lengths = is_sound & self.is_kept, periods.calendar.lengths
        stores, sizes = self._stores, table.candidates.get("size", []) * for_forecast
        calendar, numbers = periods.calendar, periods.numbers
        if for_forecast:
            table.also_used |= dict.fromkeys(sizes, "size")
            stores = _combine(stores, read_parts(table, sizes)[1])
            # A late return is no sign that the history goes on.
            is_sale = is_kept & (units >= 0)
            numbers = np.minimum(numbers, numbers[is_sale].max())
            days = None if periods.days is None else periods.days[is_sale]
            calendar = calendar.ending_with(numbers[is_sale], days, units[is_sale])
            if self._dates:
                self._dates.check_order()
            if days is not None and calendar.starts is not None and periods.name in _GROUPED:
                n_sales = np.sign(units[is_sale]) if self.are_orders else units[is_sale]
                trading, units = TradingDays(calendar, days, n_sales), units.copy()
                calendar = calendar._replace(recorded=trading.recorded_shares())
                units[is_sale] /= trading.launch_shares(_combine(self._products, stores)[is_sale])
        self._rows = rows = pd.DataFrame(
            {
                "product": self._products,
                "store": stores,
                "period": numbers,
                "units": units if lengths is None else units / lengths[periods.numbers],
                "price": np.where((prices == 0) & (units == 0), np.nan, prices),
                "is_out": self.is_out,
                "is_mixed": self._lines.is_mixed,
                **controls,
            }
        )[is_kept]
        if table.file_of_row is not None and self._dates and not self.are_orders:
            repeated_rows.check_shared_periods(table, rows, periods.name)
        summed, counts = sum_by_period(
            rows, [*controls], self._unfilled, are_orders=self.are_orders, by_store=by_store
        )

        keys = ["product"] * ("product" in table.assigned)
        keys += ["size" if self._has_sizes else "store"] * (by_store and self.has_stores)
        keys += ["size"] * (bool(sizes) and "size" not in keys)
        how = f"{len(rows):,} rows give {len(summed):,} totals, one for each "
        how += " and ".join(filter(None, [", ".join(keys), periods.name]))
        how += " (from Monday)" if periods.from_monday else ""
        notes = [
            how if self._dates else "each row is taken as one period, since no dates part them"
        ]
        series = "sizes" if sizes else "stores"
        remarks = {
            "returns that were netted": counts["returns"],
            "periods with no row that count as no sales": counts["empty"],
            f"{series} that were summed, since they sell too seldom": counts["sparse"],
        }
        notes += self.describe_totals(is_kept)
        notes += [f"{remark}: {count:,}" for remark, count in remarks.items() if count]
        if lengths is not None and not periods.are_mixed:
            notes.append("periods differ in length, so each is scaled to their mean length")
        if controls:
            notes.append("controls are at their mean, so the curve assumes the usual promotion")
        if not self.are_orders and counts["empty"] > max(len(summed) / 4, _FEW_GAPS):
            warn(
                f"{table.name} lacks {counts['empty']:,} of its {len(summed):,} totals, which "
                "count as no sales. If you removed rows, put them back, and mark them in a control."
            )
        if (covered := calendar.ends[1]) < 1:
            notes.append(f"the last {periods.name} is incomplete, and counts as {covered:.0%}")
        if calendar.recorded is not None and (n_short := (calendar.recorded < 1).sum()):
            notes.append(f"periods that count in part, since some days have no rows: {n_short:,}")
        found = SummedSales(
            summed, [*controls], periods.name, notes, in_bulk, calendar, self._dates is not None
        )
        if not for_forecast:
            return found
        labels, parts = read_parts(table, [*sizes, *table.candidates.get("store", ())])
        day = numbers if periods.days is None else periods.days
        return found._replace(parts=(rows.assign(part=parts[is_kept], day=day[is_kept]), labels))

    def find_confounders(self) -> list[str]:
        """Return a remark on each unused column that would change the slope, after `summed`."""
        if not (flags := list(other_columns.flag_columns(self._table))):
            return []
        check = other_columns.SlopeCheck(self._rows, [*self._controls], self.are_orders)
        return [
            f"the column {heading.strip()!r} moves sales too: with it, the elasticity is about "
            f"{found[1]:.2g} and not {found[0]:.2g}. To tell promotions from prices, add "
            f"{column_flag('control', heading)} (columns=)"
            + f"; but if it is a discount, {column_flag('discount', heading)}"
            * bool(np.abs(terms[0]).max() > 1)
            for heading, terms in flags
            if (found := check.elasticities(terms))
        ]


def _combine(first: Integers, second: Integers) -> Integers:
    """Return a number for each different pair of codes, which may be −1."""
    if not second.any():
        return first
    return pd.factorize(first * (second.max() + 2) + second)[0]


def _usable_dates(
    table: Table, sales: columns.Observations, products: Integers, series: Integers
) -> DateColumns | None:
    """Return the columns of dates, unless there are none or each product has only one."""
    if not columns.has_periods(table) or not (dates := DateColumns(table, sales, series)).positions:
        return None
    if "order" in table.candidates:
        return dates
    by_product = pd.Series(dates.labels).groupby(products)
    return None if by_product.min().equals(by_product.max()) else dates
