"""What the columns of discounts, or of tax, come to on each row of sales.

A bare number may be an amount for the row, a percentage, or an amount for each unit. One column may
also include another. Each plausible reading is worked out, and the table's totals or the user
choose among them.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear.errors import InputError
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import DISCOUNTS, SCHEMA, Observations, price_role
from gridclear.retail.estimation.orders import Orders
from gridclear.retail.reading.numbers import CURRENCY
from gridclear.retail.reading.roles import column_flag
from gridclear.retail.reading.table import Mask, Table

MATERIAL = 0.01  # A smaller share of a product's revenue is not worth a question.
_AMOUNT, _PERCENT, _PER_UNIT = DISCOUNTS
_MEANINGS = {
    _AMOUNT: "an amount for the row",
    _PERCENT: "a percentage",
    _PER_UNIT: "an amount for each unit",
}
_SAMPLE_ROWS = 10_000
_ROUNDING = 0.02
# These match the headings of amounts that shops export after, and before, their discounts.
_AFTER = r"(^|\W|_)net|paid|after|discounted|final"
_VENDORS = r"lineitem.(price|discount)|item.promotion|promotional.rebate"
_BEFORE = rf"gross|before|{_VENDORS}"
_SOMETHING_ELSE = (
    r"(?<![a-z])(tax(es)?|vat|ship\w*|fees?|tips?|costs?|spend|budget|refund\w*|return\w*|stock)"
    r"(?![a-z])|price\W*$"
)


class Column(NamedTuple):
    """A column that changes the price paid."""

    position: int
    heading: str
    values: Floats
    unreadable: dict[int, str]
    readings: list[str]  # These are its plausible roles, with the usual one first.
    is_of_order: bool  # Each line has its whole order's value.

    @property
    def is_of_line(self) -> bool:
        """Whether its heading says that it is a line's own."""
        return bool(re.search("line|item", self.heading, re.IGNORECASE))

    def read_as(self, role: str) -> str:
        """Return this role if it is plausible, and otherwise the usual one."""
        return role if role in self.readings else self.readings[0]


class Discounts:
    """The discounts on a table's rows. After `settle`, `taken` has those that count."""

    def __init__(
        self, table: Table, orders: Orders, sales: Observations, products: Integers
    ) -> None:
        self._table, self._orders, self._products, self._sales = table, orders, products, sales
        self._is_named = any(role in table.schema.named for role in DISCOUNTS)
        self._may_have_more = not self._is_named
        self.taken: list[Column] = []
        self.notes: list[str] = []

    @cached_property
    def _units(self) -> Floats:
        return np.abs(np.nan_to_num(self._sales.counts))

    @cached_property
    def _totals(self) -> Floats:
        return np.nan_to_num(self._sales.prices) * self._units

    def read(self, position: int, role: str = _AMOUNT) -> Column:
        """Return a column with its plausible readings. Any role but the usual one is certain."""
        orders, heading = self._orders, self._table.headings[position].strip()
        written, unreadable = self._table.loose_numbers(position)
        is_filled, values = ~np.isnan(written), np.abs(np.nan_to_num(written)).clip(max=1e15)
        cells = self._table.columns[position]
        signs = "".join(str(cells[row]) for row in np.flatnonzero(values)[:99].tolist())
        column = Column(position, heading, values, unreadable, [role], is_of_order=False)
        if values.any() and not column.is_of_line and orders.is_further.any():
            head = orders.head
            is_repeated = (values == values[head]).all() and (
                (self._totals != self._totals[head]) & (values > 0)
            ).any()
            if (
                is_repeated
                or not is_filled[orders.is_further].any()
                or re.search("order|cart", heading, re.IGNORECASE)
            ):
                np.maximum.at(largest := np.zeros(len(values)), head, values)
                column = column._replace(values=largest[head], is_of_order=True)
        if role != _AMOUNT or not values.any():
            says_percent = role == _PERCENT
        else:
            says_percent = bool(re.search(r"%|perc|pct|rate", heading + signs, re.IGNORECASE))
            readings = self._readings(column, signs, is_negative=not (written > 0).any())
            column = column._replace(readings=[_PERCENT] if says_percent else readings)
        is_share = values.max() < 1 or (values.max() == 1 and ("%" in signs or not says_percent))
        if is_share and column.readings == [_PERCENT]:
            column = column._replace(values=100 * column.values)
        return column

    def _readings(self, column: Column, signs: str, is_negative: bool) -> list[str]:
        """Return the roles that suit the heading and the values of a column without a %."""
        heading, rows = column.heading.lower().replace("_", " "), column.values > 0
        values, units = column.values[rows], self._units[rows]
        if values.max() < 1 and np.median(self._totals) > 5 and "amount" not in heading:
            return [_PERCENT]
        if re.search(r"\b(unit|each)\b", heading):
            return [_PER_UNIT]
        has_unit_price = price_role(self._table) == "price"
        if re.search(f"total|{_VENDORS}", heading) or (is_negative and not has_unit_price):
            return [_AMOUNT]
        # A rate is the same on lines of one unit and of several. An amount then grows.
        as_rate, as_amount = (
            count_prices(x[:_SAMPLE_ROWS], self._products[rows][:_SAMPLE_ROWS])
            for x in (values, values / units.clip(1))
        )
        if (units == 1).any() and as_amount < 0.9 * as_rate:
            return [_AMOUNT]
        is_slight = values.sum() < 2 * MATERIAL * self._totals[rows].sum()
        is_round = np.allclose(6 * values, np.round(6 * values), atol=0.03)  # as 12.5 or 33.33 are
        is_money = re.search(rf"amount|amt|value|coupon|voucher|{CURRENCY}", heading + signs)
        fits_price = np.mean(values > self._sales.prices[rows]) <= MATERIAL and (units != 1).any()
        is_plausible = {
            _AMOUNT: True,
            _PERCENT: values.max() <= 100 and (is_round or is_slight) and not is_money,
            _PER_UNIT: fits_price and (has_unit_price or is_slight) and not column.is_of_order,
        }
        return [role for role in DISCOUNTS if is_plausible[role]]

    def amounts(self, column: Column, role: str = _AMOUNT, off: Floats | float = 0.0) -> Floats:
        """Return what a column comes to on each row, where so much is `off` already."""
        role, totals = column.read_as(role), self._totals - off
        if role != _AMOUNT:
            return column.values * (totals / 100 if role == _PERCENT else self._units)
        if not column.is_of_order:
            return column.values
        whole = self._orders.total(totals)
        return column.values * totals / np.where(whole > 0, whole, np.inf)

    def _sum(
        self, columns: Iterable[Column], role: str = _AMOUNT, includes: bool | None = None
    ) -> Floats:
        """Return what these columns come to together, with those of lines first.

        One that is never less than those before it `includes` them, or not. By default an order's
        includes its lines', and an amount and a percentage that agree are one.
        """
        total, off_lines, seen = np.zeros(len(self._units)), np.zeros(len(self._units)), set[str]()
        for column in columns:
            amounts = self.amounts(column, role, 0.0 if column.is_of_line else off_lines)
            is_restated = column.read_as(role) not in seen and _agree(amounts, total)
            is_usual = is_restated or (off_lines.any() and not column.is_of_line)
            if seen and (is_usual if includes is None else includes):
                whole, part = self._orders.total(amounts), self._orders.total(total)
                if (whole > part - _ROUNDING).all():
                    amounts = amounts * (whole - part).clip(0) / np.where(whole > 0, whole, 1)
            total += amounts
            off_lines += amounts * column.is_of_line
            seen.add(column.read_as(role))
        return total

    def settle(self) -> Floats | None:
        """Return the discounts that the prices do not yet allow for. Without evidence, it asks."""
        table = self._table
        columns = [
            self.read(position, role)
            for role in DISCOUNTS
            if table.schema.named.get(role) or not self._is_named
            for position in table.candidates.get(role, ())
        ]
        columns = [column for column in columns if self._is_named or column.values.any()]
        columns.sort(key=lambda column: (not column.is_of_line, self.amounts(column).sum()))
        heading = table.heading(role := price_role(table))
        is_before = self._is_named or bool(
            re.search(_BEFORE, " ".join([heading, *(c.heading for c in columns)]), re.IGNORECASE)
        )
        # Naming a column that is recognised anyway says that it holds what was paid.
        is_paid = "price" in table.schema.named and SCHEMA.recognise(heading) == role
        if not self._is_named and (
            re.search(_AFTER, heading, re.IGNORECASE) or (is_paid and not is_before)
        ):
            self._may_have_more = False
        elif columns and (found := self._choose(columns, is_before)) is not None:
            self.taken = columns
            return found
        return None

    def _choose(self, columns: list[Column], is_before: bool) -> Floats | None:
        """Return the reading that has evidence, or None if the prices are after the discounts."""
        roles = [role for role in DISCOUNTS if any(role in c.readings[1:] for c in columns)]
        options: list[Floats] = []
        for role in (_AMOUNT, *roles):
            for includes in (None, False, True) if len(columns) > 1 else (None,):
                amounts = self._sum(columns, role, includes)
                options += [] if any(_agree(amounts, other) for other in options) else [amounts]
        usual = options[0]
        if not any(map(self._is_material, options)):
            return usual if is_before else None
        if is_before and len(options) == 1:
            return usual
        cases = [(sign, x) for sign in ((-1,) if is_before else (-1, 1)) for x in options]
        shares = self._shares_shown([self._totals + sign * x for sign, x in cases], usual > 0)
        if max(shares) > 0.9:
            sign, amounts = cases[int(np.argmax(shares))]
            self._may_have_more = False
            return amounts if sign < 0 else None
        # A column that equals the sum of the others may be their total, or a discount of its own.
        *others, last = columns
        is_twice = others and _agree(usual, 2 * self._sum(others))
        is_twice = is_twice and _agree(usual, 2 * self.amounts(last))
        # What was paid cannot stay the same while the discount changes.
        is_before |= spread_within(self._totals, self._units, self._products) < 1e-12
        if self._is_named or (is_before and not roles and not is_twice):
            return usual
        money = self._sum(column for column in columns if _PERCENT not in column.readings)
        n_larger = np.count_nonzero(money > self._totals + _ROUNDING)
        if not is_before and n_larger > 2 + MATERIAL * np.count_nonzero(money):
            heading, self._may_have_more = self._table.heading(price_role(self._table)), False
            self.notes.append(
                f"{heading!r} is after discounts, since it is often less than they are"
            )
            return None
        if is_twice:
            names = " and ".join(repr(column.heading) for column in others)
            raise self.question(
                columns,
                f"the column {last.heading!r} comes to the same as {names}",
                f"If it only repeats that, give {_flags([last], _AMOUNT)}. ",
            )
        doubtful = max(columns, key=lambda column: len(column.readings))
        raise self.question(columns, f"the column {doubtful.heading!r} may change the price paid")

    def _is_material(self, amounts: Floats) -> bool:
        off, totals = (np.bincount(self._products + 1, each) for each in (amounts, self._totals))
        return bool((off > MATERIAL * totals).any())

    def _is_possible(self, amounts: Floats) -> bool:
        n_larger = np.count_nonzero((amounts > self._totals + _ROUNDING) & (self._units > 0))
        return bool(n_larger <= MATERIAL * np.count_nonzero(amounts))

    def _shares_shown(self, cases: Sequence[Floats], is_discounted: Mask) -> list[float]:
        """Return how often some column of totals has each case's amounts, or their orders' sums."""
        table, rows = self._table, self._orders.total(is_discounted.astype(float)) > 0
        rows &= self._orders.head % (rows.sum() // _SAMPLE_ROWS + 1) == 0
        sample, shares = table.select(rows), [0.0] * len(cases)
        expected = [(x[rows], self._orders.total(x)[rows]) for x in cases]
        for position, heading in enumerate(table.headings):
            is_total = re.search("total|revenue|sales|paid(?!.(at|on))", heading, re.IGNORECASE)
            if is_total and position != table.assigned[price_role(table)]:
                shown = np.abs(sample.loose_numbers(position)[0])
                n_shown = max(int(np.count_nonzero(shown >= 0)), 1)
                shares = [
                    max(share, *(np.sum(np.abs(shown - x) < _ROUNDING) / n_shown for x in both))
                    for share, both in zip(shares, expected, strict=True)
                ]
        return shares

    def suspects(self) -> Iterator[tuple[Column, list[Floats]]]:
        """Yield the unused columns whose values could be discounts, and the shares they take off.

        Such a column is at times empty or 0, and is no flag or rank.
        """
        table = self._table
        if not (self._may_have_more and table.unrecognised()):
            return
        sample = table.select(np.arange(len(table.lines)) % (len(table.lines) // 2000 + 1) == 0)
        for position in sorted({*table.unrecognised()} - table.also_used.keys()):
            if re.search(_SOMETHING_ELSE, table.headings[position], re.IGNORECASE):
                continue
            values, unreadable = sample.loose_numbers(position)
            levels = np.unique(np.abs(np.nan_to_num(values)))
            is_rank = levels[-1] == 1 or np.array_equal(levels, np.arange(len(levels)))
            if unreadable or levels[0] > 0 or is_rank or np.nanmin(values) < 0 < np.nanmax(values):
                continue
            column = self.read(position)
            found = (self.amounts(column, role) for role in column.readings)
            totals = np.where(self._totals > 0, self._totals, np.inf)
            shares = [x / totals for x in found if self._is_possible(x) and self._is_material(x)]
            if shares and (column.values[self._units > 0] == 0).any():
                yield column, shares

    def question(self, columns: list[Column], cause: str, otherwise: str = "") -> InputError:
        """Return the error that offers each way to take these columns off, or to leave them."""
        table, columns = self._table, [*self.taken, *columns]
        roles = [role for role in DISCOUNTS if any(role in c.readings for c in columns)]
        roles = [role for role in roles if self._is_possible(self._sum(columns, role))] or roles
        ways = {_flags(columns, role): _MEANINGS[role] for role in reversed(roles)}
        offers = ", or ".join(
            f"{flags} if it is {meaning}" if len(ways) > 1 else flags
            for flags, meaning in reversed(ways.items())
        )
        return InputError(
            f"{table.name}: {cause}. To take {'both' if len(columns) == 2 else 'it'} off "
            f"{table.heading(price_role(table))!r}, give {offers} (columns=). {otherwise}If "
            f"nothing{' else' if self.taken else ''} is to come off, give "
            f"{_flags(self.taken, _AMOUNT) or column_flag('discount', None)}."
        )


def _flags(columns: Iterable[Column], role: str) -> str:
    return " ".join(column_flag(column.read_as(role), column.heading) for column in columns)


def _agree(amounts: Floats, others: Floats) -> bool:
    return bool((np.abs(amounts - others) < _ROUNDING).all())


def count_prices(prices: Floats, products: Integers) -> int:
    """Return how many different prices the products have. The right reading has the fewest."""
    pairs = pd.DataFrame({"product": products, "price": prices.round(2)})
    return len(pairs[prices > 0].drop_duplicates())


def spread_within(amounts: Floats, units: Floats, groups: Integers) -> float:
    """Return the sum of squares of the logarithm of amount over units, about each group's mean."""
    is_sale = (amounts > 0) & (units > 0)
    codes, logs = pd.factorize(groups[is_sale])[0], np.log(amounts[is_sale] / units[is_sale])
    return float(np.sum((logs - (np.bincount(codes, logs) / np.bincount(codes))[codes]) ** 2))
