"""Checks that no column of a sales table is misread, or left out although it matters.

An unused column is judged by its values: by whether it would change the price paid, the units or
the fitted slope. A faulty cell in one is ignored, since the curve does not come from it.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from gridclear.errors import InputError
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import NOT_A_SALE, PERIOD, Observations, unrecognised_like
from gridclear.retail.estimation.discounts import Column, spread_within
from gridclear.retail.estimation.order_lines import NO, OF_A_RETURN, RETURN, VOID, OrderLines
from gridclear.retail.reading import dates
from gridclear.retail.reading.roles import column_flag, normalise_heading, tax_basis
from gridclear.retail.reading.table import Mask, Table

_SAMPLE_ROWS = 20_000
_MOST_FLAG_LEVELS = 12
_SLOPE_CHANGE = 0.1  # A smaller relative change of the slope is not material.
_FEW_POINTS = 30  # With fewer degrees of freedom, a real effect may well not be significant.
_DAYS = r"(n|no|num|number|trading|selling)?(of)?(days|weeks)(inperiod|atprice|onsale)?|duration"
_END = "(date|period)?({})(date)?"
_REDUCED_PRICE = r"(promo\w*|discount\w*|markdown|clearance|reduced)price|(amount)?paid"


def check_unused_columns(table: Table, sales: Observations, is_void: Mask) -> None:
    """Raise if an unused column seems to hold what was paid, or to mark void rows or returns."""
    rows = np.arange(len(table.lines)) % (len(table.lines) // _SAMPLE_ROWS + 1) == 0
    sample, prices, units = table.select(rows), sales.prices[rows], sales.counts[rows]
    named, totals = table.schema.named, table.candidates.get("revenue", [])
    for position in () if "status" in named else table.unrecognised():
        (labels, codes), heading = sample.distinct(position), table.headings[position]
        is_flag = re.fullmatch(
            rf"(is)?({NOT_A_SALE})(mode|order|flag)?", normalise_heading(heading)
        )
        pattern = "y|yes|true|1|x" if is_flag else f"{VOID}|{RETURN}"
        is_of_return = re.fullmatch(OF_A_RETURN, normalise_heading(heading))
        if is_of_return and "returned" not in table.also_used.values():
            pattern = f"(?!({NO})$).*"
        marks = [i for i, label in enumerate(labels) if re.fullmatch(pattern, label.lower())]
        marked = np.nansum(units[np.isin(codes, marks) & ~is_void[rows]].clip(0))
        if marked > 0.005 * np.nansum(np.abs(units)):
            reason = f"marks rows as {labels[marks[0]]!r}, which may mean that they are no sales"
            raise table.role_error(position, reason, "status")
    if "price" not in table.assigned or "price" in named:
        return
    settled = column_flag("price", table.heading("price"))
    for position in sorted({*totals, *table.unrecognised()} - {*unrecognised_like(table, PERIOD)}):
        values, heading = sample.loose_numbers(position)[0], table.headings[position].strip()
        if _falls_short(values, prices * units, position in totals):
            reason = (
                "is often less than price times quantity, so that price may not be what was paid"
            )
            flags = f"{column_flag('revenue', heading)} {column_flag('price', None)}"
        elif _falls_short(values, prices, position in unrecognised_like(table, _REDUCED_PRICE), 1):
            reason, flags = "is often below the price", column_flag("price", heading)
        else:
            continue
        raise InputError(
            f"{table.name}: the column {heading!r} {reason}. If it holds what customers paid, give "
            f"{flags} (columns=); otherwise {settled}."
        )


def _falls_short(values: Floats, expected: Floats, is_likely: bool, tax: float = 0.0) -> bool:
    """Return whether values look like the expected amounts after occasional markdowns.

    Unless its heading makes that likely, a column must often equal them, and never exceed them.
    """
    with np.errstate(all="ignore"):
        ratios = values / expected
    if not len(ratios := ratios[np.isfinite(ratios)]):
        return False
    # Unlike a markdown, a tax gives one ratio throughout, and an order's total one above 1.
    top = tax or min(np.quantile(ratios, 0.9), 1)
    is_alike = np.mean(np.abs(ratios - 1) < 0.002) >= 0.2 and np.mean(ratios > 1.002) <= 0.01
    is_lower = (ratios < 0.95 * top) & (ratios > 0)
    return bool((is_likely or is_alike) and is_lower.mean() > 0.02)


def check_unnamed_discount(
    lines: OrderLines, column: Column, readings: Sequence[Floats], check: "SlopeCheck"
) -> None:
    """Raise if sales follow the price better once an unused column's shares are taken off it."""
    if any(check.is_better(lines.prices * (1 - shares)) for shares in readings):
        control = column_flag("control", column.heading)
        raise lines.discounts.question(
            [column],
            f"the column {column.heading!r} looks like a discount, and sales rise with it",
            f"If it moved sales without changing the price, give {control}. ",
        )


def stated_lengths(table: Table) -> tuple[str, Floats] | None:
    """Return the heading and the values of any columns that say how many days each row covers."""
    for position in unrecognised_like(table, _DAYS):
        return table.headings[position].strip(), table.loose_numbers(position)[0]
    words = [normalise_heading(heading) for heading in table.headings]
    ends = [
        next((i for i, word in enumerate(words) if re.fullmatch(_END.format(end), word)), None)
        for end in ("start|from", "end|to")
    ]
    if ends[0] is None or ends[1] is None:
        return None
    stamps = [dates.split_timestamps(table.texts(i)) for i in (ends[0], ends[1])]
    firsts, lasts = (dates.read_days(each.days, table.options.date_order) for each in stamps)
    for order in firsts.keys() & lasts.keys():
        span = lasts[order][stamps[1].hours] - firsts[order][stamps[0].hours]
        if len(firsts) == 1 or len(lasts) == 1:
            return table.headings[ends[1]].strip(), span / np.timedelta64(1, "D") + 1
    return None


def check_unit_prices(table: Table, sales: Observations, groups: Integers) -> None:
    """Raise if the price of order lines is a total. `groups` numbers each product's periods."""
    is_guess = "price" in table.assigned and "price" not in table.schema.named
    if is_guess and _grows_with_units(sales.prices, sales.counts, groups):
        reason, settled = "grows with the quantity, as a total does", table.heading("price")
        raise table.role_error(
            table.assigned["price"], reason, "revenue", column_flag("price", settled)
        )


def _grows_with_units(amounts: Floats, units: Floats, groups: Integers) -> bool:
    """Return whether the amounts within groups are far steadier once divided by the units."""
    sample = slice(5 * _SAMPLE_ROWS)
    amounts, units, groups = amounts[sample], units[sample], groups[sample]
    as_totals, as_prices = (spread_within(amounts, x, groups) for x in (units, np.sign(units)))
    return 4 * as_totals < as_prices - 1e-9


def read_costs(table: Table, groups: Integers, units: Floats | None = None) -> dict[int, float]:
    """Return the mean cost of one unit in each group of rows, or {} if no column holds costs."""
    if "cost" not in table.candidates:
        return {}
    table.also_used[table.candidates["cost"][0]] = "cost"
    costs = table.loose_numbers(table.candidates["cost"][0])[0]
    if units is not None and _grows_with_units(costs, units, groups):
        costs = costs / np.where(units > 0, units, np.nan)
    is_known = (costs > 0) & (costs < np.inf) & (groups >= 0)
    totals, counts = (np.bincount(groups[is_known], weights) for weights in (costs[is_known], None))
    return {group: totals[group] / counts[group] for group in np.flatnonzero(counts).tolist()}


def tax_of_prices(table: Table, role: str) -> tuple[bool | None, str]:
    """Return whether the prices of sales include tax, if that is known, and any heading of tax."""
    taxes = unrecognised_like(table, r"(line|item|sales|total)?(tax(es)?|vat|gst)(amount)?")
    taxes = [i for i in taxes if np.nan_to_num(table.loose_numbers(i)[0]).any()]
    heading = table.heading(role)
    if "tax" in table.candidates:
        return True, ""
    is_net = taxes and re.search("net|gross", heading, re.IGNORECASE)
    return False if is_net else tax_basis(heading), table.headings[taxes[0]] if taxes else ""


def flag_columns(table: Table) -> Iterator[tuple[str, list[Floats]]]:
    """Yield the heading and the dummies of each unused column that has only a few values."""
    sample = table.select(np.arange(len(table.lines)) < _SAMPLE_ROWS)
    for position in set(table.unrecognised()) - table.also_used.keys():
        if len(sample.distinct(position)[0]) <= _MOST_FLAG_LEVELS:
            labels, codes = table.distinct(position)
            values = table.loose_numbers(position)[0]
            if np.isfinite(values).all():
                yield table.headings[position], [values]
            elif 2 <= len(labels) <= _MOST_FLAG_LEVELS:
                yield table.headings[position], [1.0 * (codes == i) for i in range(1, len(labels))]


class SlopeCheck:
    """A quick regression of log sales on log price, by product and period, pooled over products.

    It tells whether a further term would change the slope, at a small part of a fit's cost.
    """

    def __init__(self, rows: pd.DataFrame, controls: Sequence[str], are_orders: bool) -> None:
        rows = rows[(rows["units"] > 0) & (rows["price"] > 0) & ~rows["is_out"]]
        product, period, units, price = (
            rows[name].to_numpy() for name in ("product", "period", "units", "price")
        )
        self._rows, self._units = rows.index.to_numpy(), units
        self._cells, keys = pd.factorize(product * (n := period.max(initial=0) + 1) + period)
        self._counts, self._products = np.bincount(self._cells), pd.factorize(keys // n)[0]
        sold, self._sizes = np.bincount(self._cells, units), np.bincount(self._products)
        self._sales = self._centred(np.log(sold if are_orders else sold / self._counts))
        self._terms = [self._centred(np.log(np.bincount(self._cells, units * price) / sold))]
        self._terms += [self._by_cell(rows[name].to_numpy()) for name in controls]

    def _centred(self, values: Floats) -> Floats:
        means = np.bincount(self._products, values) / self._sizes
        return values - means[self._products]

    def _by_cell(self, values: Floats) -> Floats:
        return self._centred(np.bincount(self._cells, values) / self._counts)

    def is_better(self, prices: Floats) -> bool:
        """Return whether other prices for the table's rows explain sales better than their own."""
        sold = np.bincount(self._cells, self._units)
        paid = np.bincount(self._cells, self._units * prices[self._rows]) / sold
        own, *controls = self._terms

        def error(terms: list[Floats]) -> float:
            design = np.transpose([*terms, *controls, np.zeros(len(own))])
            slopes = np.linalg.lstsq(design, self._sales, rcond=1e-9)[0]
            if terms and slopes[0] > 0:  # Sales that rise with a price are not explained by it.
                return error([])
            return float(np.sum((self._sales - design @ slopes) ** 2)) + 1e-9

        # Sales may be a power of the price, or exponential in it.
        before, after = (
            min(error([logs]), error([self._centred(np.exp(logs))]))
            for logs in (own, self._centred(np.log(paid.clip(0.01))))
        )
        freedom, gain = len(sold) - len(self._sizes) - len(self._terms), before / after - 1
        if freedom < _FEW_POINTS:
            return bool(gain > 0.1)
        return bool(gain > 0 and special.fdtrc(1, freedom, gain * freedom) < 0.01)

    def elasticities(self, terms: Sequence[Floats]) -> tuple[float, float] | None:
        """Return the elasticity without and with terms over the table's rows, if they matter."""

        def fit(values: Floats, regressors: list[Floats]) -> tuple[float, float]:
            design = np.transpose(regressors)
            coefficients = np.linalg.lstsq(design, values, rcond=1e-9)[0]
            return coefficients[0], np.sum((values - design @ coefficients) ** 2) + 1e-18

        added, (price, *controls) = [self._by_cell(x[self._rows]) for x in terms], self._terms
        freedom = len(price) - self._products.max(initial=0) - 1 - len(self._terms) - len(added)
        # A term that only restates the price, such as a flag for a sale, tells nothing.
        if freedom < 3 or fit(price, added + controls)[1] < 0.05 * (price @ price) + 1e-9:
            return None
        (before, error), (after, less) = (fit(self._sales, self._terms + x) for x in ([], added))
        chance = special.fdtrc(len(added), freedom, max(error / less - 1, 0) * freedom / len(added))
        is_material = abs(after - before) > _SLOPE_CHANGE * max(abs(before), abs(after))
        return (before, after) if chance < 1e-3 and is_material else None


def find_trend(rows: pd.DataFrame, controls: Sequence[str], times: Floats) -> list[str]:
    """Return a remark if a trend over time would change the slope of these summed rows."""
    check = SlopeCheck(rows := rows.reset_index(drop=True), controls, are_orders=False)
    if not (found := check.elasticities([times[rows["period"]]])):
        return []
    return [
        f"sales have a trend over time, which distorts the slope: with it, the elasticity is about "
        f"{found[1]:.2g} and not {found[0]:.2g}. Use --fit seasonal (fit=), or advise --horizon"
    ]


def find_bulk_prices(sales: Observations, products: Integers, groups: Integers) -> set[int]:
    """Return the products whose larger order lines are cheaper, even within one period.

    `groups` has the same number for the rows of one product and period.
    """
    is_sale = (sales.counts > 0) & (sales.prices > 0) & (products >= 0) & (groups >= 0)
    products, groups = products[is_sale], groups[is_sale]
    sizes = np.maximum(np.bincount(groups), 1)
    logs = (np.log(values[is_sale]) for values in (sales.prices, sales.counts))
    price, units = (x - (np.bincount(groups, x) / sizes)[groups] for x in logs)
    n_lines, both, of_price, of_units = (
        np.bincount(products, terms) for terms in (None, price * units, price**2, units**2)
    )
    correlation = both / np.sqrt(of_price * of_units + 1e-300)
    # The link must be strong and beyond chance, and prices must differ by over 2%.
    is_bulk = (correlation < -0.3) & (correlation**2 * n_lines > 16) & (of_price > 4e-4 * n_lines)
    return set(np.flatnonzero(is_bulk).tolist())
