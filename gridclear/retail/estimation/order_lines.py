"""What was paid and kept on each row of sales, after discounts, returns and cancellations.

An export often gives an order's status or discount on one of its lines alone, or on all its lines
alike. Either way it is carried to each line.
"""

import re

import numpy as np
import pandas as pd

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import NOT_A_SALE, SCHEMA, Observations, price_role
from gridclear.retail.estimation.orders import Orders
from gridclear.retail.reading.numbers import CURRENCY
from gridclear.retail.reading.roles import column_flag, normalise_heading
from gridclear.retail.reading.table import Mask, Table

VOID = (
    r"(?<!not )(?<!partially.)\b(cancell?ed|void(ed)?|failed|refunded|returned|declined|expired"
    r"|draft|quot(e|ation)|trash|deleted|abandoned)\b"
)
RETURN = r"^(sales? )?(returns?|refunds?|credit( ?(note|memo))?)$"
_SOLD = (
    r"^$|paid|pay|complet|fulfil|ship|deliver|dispatch|process|pending|hold|authori|partial|sale|sold"
    r"|invoic|order|open|clos|confirm|approv|settl|success|ok|done|new|active|regular|promo|markdown"
    r"|clearance|not "
)
# Any entry under such a heading says that the row's units came back.
OF_A_RETURN = (
    r"(date|reason)?(of|for)?(return|refund|rma)(ed)?(date|reason|at|on|id|no|number|code)"
    r"|(date|reason)(of|for)?(return|refund)(ed)?"
)
NO = r"|no?|false|0|none|null|n/?a|-|not .*"
_SENT = r"ship|invoic|deliver|dispatch"  # A quantity so headed has no cancelled units in it.
_MOST_RATES = 12  # A shop has no more different percentages off than this.
_MATERIAL = 0.01  # A smaller share of a product's revenue is not worth a question.
# These match the headings of amounts that shops export after, and before, their discounts.
_AFTER = r"(^|\W|_)net|paid|after|discounted|final"
_BEFORE = r"gross|before|lineitem.(price|discount)|item.promotion|promotional.rebate"


class OrderLines:
    """The rows of a table of sales, each with its price paid and its units net of returns.

    Attributes
    ----------
    sales
        The prices and the units.
    is_void
        Marks the rows that were cancelled or refunded.
    is_mixed
        Marks the totals that are net of refunds, whose average is not a price that anyone paid.
    orders
        Which rows are lines of one order.
    notes
        What the user should know about how the rows were read.
    """

    def __init__(self, table: Table, sales: Observations, products: Integers) -> None:
        self._table, self._products = table, products
        self.orders = Orders(table)
        self.prices, self.units = sales.prices, sales.counts
        self.is_void, self.is_mixed = np.zeros((2, len(products)), bool)
        self.notes: list[str] = []
        self._maybe_percent: set[int] = set()  # Columns read as money that may be percentages.
        self._read_statuses()
        self._read_discounts()
        for position in table.candidates.get("tax", ()):
            self._change_prices({position: self._amounts(position)}, "tax", 1)
        self._read_returns()
        table.faults = [fault for fault in table.faults if not self.is_void[fault[0]]]
        self.sales = Observations("sales", self.prices, self.units)

    def _read_statuses(self) -> None:
        """Mark the void rows, and make returns negative, by the words or flags of any status."""
        table, is_named = self._table, bool(self._table.schema.named.get("status"))
        is_marked = np.zeros(len(self.units), bool)
        for position in table.candidates.get("status", ()):
            (labels, codes), heading = table.distinct(position), table.headings[position].lower()
            words = pd.Series(labels, dtype=object).str.lower()
            is_void, is_return = (words.map(re.compile(x).search).notna() for x in (VOID, RETURN))
            if re.fullmatch(OF_A_RETURN, normalise_heading(heading)) or (
                re.search(f"cancel|void|deleted|{NOT_A_SALE}", heading) and "type" not in heading
            ):
                is_void |= ~words.str.fullmatch(NO)
            elif is_named:
                is_void, is_return = is_void | (words == "v"), is_return | (words == "r")
            else:
                self._check_other_words(position, words.mask(is_void | is_return, ""), codes)
            if not (is_void | is_return).any():
                if is_named:
                    self.notes.append(f"no status means cancelled or a return: {labels[:9]}")
                continue
            table.also_used[position] = "status"
            # A remark on a few lines is their own, even if each happens to come first in its order.
            is_filled = (words != "").to_numpy()[codes]
            head, is_further = self.orders.head, self.orders.is_further
            with_remark = np.unique(head[is_further & is_filled[head]])
            is_usual = is_filled[~is_further].mean() > 0.9
            if is_usual or len(with_remark) >= 10 or re.search("order|cancel", heading):
                codes = self.orders.carried(codes, is_filled)
            is_marked |= is_void.to_numpy()[codes]
            self.units = np.where(is_return.to_numpy()[codes], -np.abs(self.units), self.units)
        self.is_void = is_marked & (self.units > 0)
        if self.is_void.any() and (self.units < 0).any():
            self._count_refunds_once(is_marked)

    def _count_refunds_once(self, is_marked: Mask) -> None:
        """Settle the sales that are void and also have rows of negative units.

        Where those cancel the sale, both are void. Where they are a part, the sale stands.
        """
        products, units = self._products + 1, np.nan_to_num(self.units)
        is_refund = units < 0
        # The refund may have an order number of its own, but then it has the sale's status.
        refunded, sold = (
            np.bincount(products, units * rows) for rows in (is_marked & is_refund, self.is_void)
        )
        is_settled = is_marked & is_refund & (sold == -refunded)[products]
        line = pd.factorize(self.orders.head * (products.max() + 1) + products)[0]
        refunded, sold = (np.bincount(line, units * x)[line] for x in (is_refund, self.is_void))
        self.is_void &= ~((refunded < 0) & (sold > -refunded))
        self.is_void |= is_settled | (is_refund & (sold == -refunded))

    def _check_other_words(self, position: int, words: pd.Series, codes: Integers) -> None:
        """Raise if a few of each product's sales have a status that may mean they were none."""
        table, heading = self._table, self._table.headings[position].strip()
        is_unknown = words.isin(["r", "v"]) & words.str.fullmatch("[srv]?").all()
        if re.fullmatch("(order|payment|financial|transaction)?status", normalise_heading(heading)):
            is_unknown = ~words.str.contains(_SOLD)
        units = np.bincount(codes, np.nan_to_num(self.units).clip(0), len(words))
        is_unknown &= (units > _MATERIAL * units.sum()) & (units < units.max())
        if not is_unknown.any():
            return
        if (pd.Series(codes).groupby(self._products).nunique() > 1).any():
            word = table.distinct(position)[0][is_unknown.argmax()]
            raise InputError(
                f"{table.name}: the column {heading!r} has {word!r}, which may not be a sale. If "
                "it is none, write cancelled or return in its place. Otherwise give "
                f"{column_flag('status', heading)} (columns=), under which R is a return, V is "
                "void, and other unknown words are sales."
            )

    def _read_returns(self) -> None:
        """Net the units that a column calls returned, unless the quantity is already net."""
        table, is_named = self._table, "returned" in self._table.schema.named
        is_net = re.search(r"^net|refund|return", table.heading("quantity"), re.IGNORECASE)
        for position in table.candidates.get("returned", ()):
            heading = table.headings[position].strip()
            values, unreadable = table.loose_numbers(position)
            values, word = np.abs(np.nan_to_num(values)), normalise_heading(heading)
            is_unsent = "cancel" in word and re.search(_SENT, table.heading("quantity").lower())
            if is_unsent or not (values.any() or (unreadable and is_named)):
                continue
            counts_units = re.search("units|qty|quantity|items", word)
            may_be_money = re.search("amount|value|total", word) or (
                not counts_units and values.max() > 1 and "revenue" in table.candidates
            )
            exceeds_sales = values.sum() > np.nansum(np.abs(self.units))
            has_signs = re.search(CURRENCY, "".join(table.distinct(position)[0][:99]))
            if is_named and exceeds_sales:
                raise InputError(
                    f"{table.name}: the column {heading!r} comes to more than was sold, so it is "
                    "not units. Name the units that came back, or give "
                    f"{column_flag('returned', None)}."
                )
            if is_net and not is_named:
                self.is_mixed |= (values > 0) & (price_role(table) == "revenue")
            elif (may_be_money or exceeds_sales or has_signs) and not is_named:
                self._read_refunds(position, values)
            elif is_named or 2 * len(unreadable) <= np.count_nonzero(values):
                table.use(position, "returned", unreadable, "is not a number of units, yes or no")
                if counts_units or word.endswith("s") or not np.isin(values, (0, 1)).all():
                    self._take_off_units(values)
                elif word.endswith("ed"):
                    self.is_void |= (values > 0) & (self.units > 0)
                    self.notes.append(f"a yes in {heading!r} is a sale that later came back")
                else:
                    self.units = np.where(values > 0, -np.abs(self.units), self.units)

    def _take_off_units(self, returned: Floats) -> None:
        """Net returned units. A revenue that is net of them too is that of the units kept."""
        kept = np.where(self.units >= 0, self.units - returned, self.units)
        if price_role(self._table) == "revenue":
            heading = self._table.heading("revenue")
            prices = self.prices * self.units / np.where(kept * self.units > 0, kept, np.nan)
            evidence = self._count_prices(self.prices) - self._count_prices(prices)
            if evidence > 0 or (evidence == 0 and re.search(r"\bnet", heading, re.IGNORECASE)):
                self.prices = prices
                self.notes.append(f"{heading!r} is taken to be net of returns")
        self.units = kept

    def _count_prices(self, prices: Floats) -> int:
        """Return how many different prices the products have. The right reading has the fewest."""
        pairs = pd.DataFrame({"product": self._products, "price": prices.round(2)})
        return len(pairs[prices > 0].drop_duplicates())

    def _read_refunds(self, position: int, refunds: Floats) -> None:
        """Net the units behind a column of money, if the revenue shows their price, or warn."""
        heading = self._table.headings[position].strip()
        prices = self.prices + refunds / np.where(self.units > 0, self.units, np.inf)
        is_revenue = price_role(self._table) == "revenue"
        if is_revenue and self._count_prices(prices) < self._count_prices(self.prices):
            self._table.also_used[position] = "returned"
            returned = refunds / np.where((prices > 0) & (self.units > 0), prices, np.inf)
            self.prices, self.units = prices, self.units - returned
            self.notes.append(f"the refunds in {heading!r} are netted as units at the row's price")
            return
        kept = ~self.is_void & ~self.orders.is_further
        share = refunds[kept].sum() / np.nansum(np.abs(self.prices * self.units))
        if share > 2 * _MATERIAL and not (self.units < 0).any():
            warn(
                f"{self._table.name}: the column {heading!r} seems to hold money, {share:.0%} of "
                "revenue, and names no units, so they are not netted. Export the units that came "
                f"back; or if these are units, give {column_flag('returned', heading)} (columns=)."
            )

    def _amounts(self, position: int, already_off: Floats | float = 0.0) -> Floats:
        """Return what a column of discounts or tax comes to on each row."""
        table, totals = self._table, np.abs(self.prices * self.units) - already_off
        heading, values = table.headings[position].lower(), table.loose_numbers(position)[0]
        is_filled, values = ~np.isnan(values), np.abs(np.nan_to_num(values))
        has_signs = any("%" in label for label in table.distinct(position)[0][:99])
        is_percent = bool(re.search(r"%|perc|pct|rate", heading))
        if not (has_signs or is_percent) and self._may_be_percent(position, values):
            shares = self.orders.carried(values, is_filled) / 100
            is_percent = self._is_shown(totals * (1 - shares), shares > 0)
            self._maybe_percent |= set() if is_percent else {position}
        is_share = values.max() < 1 and np.nanmedian(totals) > 5 and "amount" not in heading
        if has_signs or is_percent or is_share:
            values = values / (100 if values.max() > 1 or (is_percent and values.max() == 1) else 1)
            return self.orders.carried(values, is_filled) * totals
        if re.search(r"\b(unit|each)\b", heading.replace("_", " ")):
            return values * np.abs(self.units)
        first, later = self.orders.head, self.orders.is_further & (values[self.orders.head] > 0)
        is_repeated = (values == values[first]).all() and (totals != totals[first])[later].any()
        is_of_order = not is_filled[self.orders.is_further].any() or is_repeated
        if _is_of_line(heading) or not (is_of_order or re.search("order|cart", heading)):
            return values
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(values[first] * totals / self.orders.total(totals))

    def _may_be_percent(self, position: int, values: Floats) -> bool:
        """Return whether a column has a few whole numbers up to 100, whatever a row's units."""
        table, is_used = self._table, values > 0
        if values.max() > 100 or (values % 1).any() or not is_used.any():
            return False
        words = " ".join([table.headings[position], *table.distinct(position)[0][:99]])
        if re.search(rf"(?i:amount|amt|value|total|coupon|voucher|unit|each)|{CURRENCY}", words):
            return False
        sizes = pd.Series(np.abs(self.units[is_used])).groupby(values[is_used]).nunique()
        return len(sizes) <= _MOST_RATES and bool((sizes > 1).mean() > 0.5)

    def _is_shown(self, amounts: Floats, rows: Mask) -> bool:
        """Return whether some column of totals has these amounts, or their orders' sums."""
        table = self._table
        for position, heading in enumerate(table.headings):
            is_total = re.search("total|revenue|sales|paid", heading, re.IGNORECASE)
            if is_total and position != table.assigned[price_role(table)]:
                shown = np.abs(table.loose_numbers(position)[0])
                for expected in (amounts, self.orders.total(amounts)):
                    errors = np.abs(shown - expected)[rows & (shown >= 0)]
                    if len(errors) and np.mean(errors < 0.02) > 0.9:
                        return True
        return False

    def _change_prices(self, columns: dict[int, Floats], role: str, sign: int) -> None:
        """Add the amounts of these columns to what was paid, or take them off."""
        table, units = self._table, np.abs(self.units)
        change = sum(columns.values()) / np.where(units > 0, units, np.inf)
        self.prices = np.round(self.prices + sign * change, 10)
        for position in columns:
            table.use(position, role, table.loose_numbers(position)[1], "is not a number")
        too_large = np.flatnonzero(self.prices < -0.011).tolist()  # Shares of a cent are rounded.
        table.faults += [(row, min(columns), "is more than the row's total") for row in too_large]
        self.prices = np.where(self.prices < 0, 0.0, self.prices)

    def _read_discounts(self) -> None:
        """Take off the discounts, if the prices do not allow for them already."""
        table, found = self._table, dict[int, Floats]()
        is_named = "discount" in table.schema.named
        of_lines = {i: _is_of_line(table.headings[i]) for i in table.candidates.get("discount", ())}
        off_lines = np.zeros(len(self.units))
        for position in sorted(of_lines, key=lambda i: not of_lines[i]):
            amounts = np.nan_to_num(
                self._amounts(position, 0.0 if of_lines[position] else off_lines)
            )
            if of_lines[position]:
                off_lines += amounts
            elif off_lines.any():  # An order's discount may include those of its lines.
                whole, part = self.orders.total(amounts), self.orders.total(off_lines)
                if (whole > part - 0.011).all():
                    amounts *= np.maximum(whole - part, 0) / np.where(whole > 0, whole, 1)
            is_copy = any(np.array_equal(amounts, other) for other in found.values())
            if is_named or (amounts.any() and not is_copy):
                found[position] = amounts
        if found and (is_named or self._is_before_discounts(found)):
            self._change_prices(found, "discount", -1)
            total = np.sum(sum(found.values()) * np.sign(self.units), where=~self.is_void)
            self.notes.append(f"discounts that were taken off: {total:,.2f}")

    def _is_before_discounts(self, columns: dict[int, Floats]) -> bool:
        """Return whether the prices are before these discounts. Without evidence, it asks."""
        table, role = self._table, price_role(self._table)
        heading, names = table.heading(role), [table.headings[i].strip() for i in columns]
        if re.search(_AFTER, heading, re.IGNORECASE):
            return False
        is_money = not self._maybe_percent & columns.keys()
        if is_money and re.search(_BEFORE, " ".join([heading, *names]), re.IGNORECASE):
            return True
        if "price" in table.schema.named and SCHEMA.recognise(heading) == role:
            return False  # The flag was needed only to say that this is what was paid.
        discounts = np.sum([*columns.values()], axis=0)
        totals = np.nan_to_num(np.abs(self.prices * self.units))
        by_product = (np.bincount(self._products + 1, each) for each in (discounts, totals))
        if is_money and (next(by_product) <= _MATERIAL * next(by_product)).all():
            return False

        for sign in (-1, 1):
            if self._is_shown(totals + sign * discounts, discounts > 0.02):
                return sign < 0
        if is_money and spread_within(totals, self.units, self._products) < 1e-12:
            return True  # What was paid cannot stay the same while the discount changes.
        n_larger = np.count_nonzero(discounts > totals + 0.02)
        if is_money and n_larger > 2 + _MATERIAL * np.count_nonzero(discounts):
            self.notes.append(
                f"{heading!r} is after discounts, since it is often less than they are"
            )
            return False
        flags = " ".join(column_flag("discount", name) for name in names)
        raise InputError(
            f"{table.name}: the column {names[0]!r} may change the price that was paid. If it is "
            "a percentage, first add a % to its heading; otherwise it is an amount for the row. "
            f"If {heading!r} is before discounts, give {flags} (columns=). If it is after them, "
            f"give {column_flag('discount', None)}."
        )


def _is_of_line(heading: str) -> bool:
    return bool(re.search("line|item", heading, re.IGNORECASE))


def spread_within(amounts: Floats, units: Floats, groups: Integers) -> float:
    """Return the sum of squares of the logarithm of amount over units, about each group's mean."""
    is_sale = (amounts > 0) & (units > 0)
    codes, logs = pd.factorize(groups[is_sale])[0], np.log(amounts[is_sale] / units[is_sale])
    return float(np.sum((logs - (np.bincount(codes, logs) / np.bincount(codes))[codes]) ** 2))
