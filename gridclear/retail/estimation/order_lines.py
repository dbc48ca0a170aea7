"""What was paid and kept on each row of sales, after discounts, returns and cancellations.

An export often gives an order's status or discount on one of its lines alone, or on all its lines
alike. Either way it is carried to each line.
"""

import re

import numpy as np
import pandas as pd

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import NOT_A_SALE, Observations, price_role
from gridclear.retail.estimation.discounts import MATERIAL, Column, Discounts, count_prices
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
    orders, discounts
        Which rows are lines of one order, and what was taken off them.
    notes
        What the user should know about how the rows were read.
    """

    def __init__(self, table: Table, sales: Observations, products: Integers) -> None:
        self._table, self._products = table, products
        self.orders = Orders(table)
        self.prices, self.units = sales.prices, sales.counts
        self.is_void, self.is_mixed = np.zeros((2, len(products)), bool)
        self.notes: list[str] = []
        self._read_statuses()
        self.discounts = Discounts(table, self.orders, sales, products)
        if (off := self.discounts.settle()) is not None:
            self._change_prices(self.discounts.taken, -off, "discount")
            total = np.nansum(off * np.sign(self.units), where=~self.is_void)
            self.notes.append(f"discounts that were taken off: {total:,.2f}")
        self.notes += self.discounts.notes
        for position in table.candidates.get("tax", ()):
            taxes = Discounts(table, self.orders, sales._replace(prices=self.prices), products)
            self._change_prices([tax := taxes.read(position)], taxes.amounts(tax), "tax")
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
        is_unknown &= (units > MATERIAL * units.sum()) & (units < units.max())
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
        is_gross = price_role(table) == "revenue" and "gross" in table.heading("revenue").lower()
        is_settled = "returned" in table.candidates or {"revenue", "quantity"} & {
            *table.schema.named
        }
        if is_net and is_gross and not (is_settled or is_named):
            raise InputError(
                f"{table.name}: {table.heading('quantity')!r} is net of returns, and "
                f"{table.heading('revenue')!r} is not. Export net sales or returns too; or if "
                f"nothing came back, give {column_flag('revenue', table.heading('revenue'))} "
                "(columns=)."
            )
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
                if price_role(table) == "revenue":
                    self._match_net_units(position, values, in_units=bool(counts_units))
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

    def _match_net_units(self, position: int, returns: Floats, in_units: bool) -> None:
        """Beside units that are net of returns, allow for them in a revenue that is not."""
        table, heading = self._table, self._table.heading("revenue")
        self.is_mixed |= returns > 0
        if re.search(r"\bnet", heading, re.IGNORECASE):
            return
        revenue, sold = self.prices * np.abs(self.units), self.units + returns
        as_money = (revenue - returns) / np.where(self.units != 0, self.units, np.nan)
        as_units = revenue / np.where(sold > 0, sold, np.nan)
        # As money, whole numbers so small would not come to one unit each.
        is_small = (
            returns.sum() < 0.5 * np.nansum(as_money[returns > 0]) and not (returns % 1).any()
        )
        prices = as_units if in_units or is_small else as_money
        if "gross" in heading.lower() or self._count_prices(prices) < self._count_prices(
            self.prices
        ):
            self.prices = np.where(returns > 0, np.where(prices >= 0, prices, np.nan), self.prices)
            table.also_used[position] = "returned"
            self.notes.append(f"returns are taken off {heading!r}, as they are off the units")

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
        return count_prices(prices, self._products)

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
        if share > 2 * MATERIAL and not (self.units < 0).any():
            warn(
                f"{self._table.name}: the column {heading!r} seems to hold money, {share:.0%} of "
                "revenue, and names no units, so they are not netted. Export the units that came "
                f"back; or if these are units, give {column_flag('returned', heading)} (columns=)."
            )

    def _change_prices(self, columns: list[Column], amounts: Floats, role: str) -> None:
        """Add the amounts that these columns come to on each row to what was paid."""
        table, units = self._table, np.abs(self.units)
        self.prices = np.round(self.prices + amounts / np.where(units > 0, units, np.inf), 10)
        for column in columns:
            table.use(column.position, role, column.unreadable, "is not a number")
        too_large = np.flatnonzero(self.prices < -0.011).tolist()  # Shares of a cent are rounded.
        position = columns[-1].position
        table.faults += [(row, position, "is more than the row's total") for row in too_large]
        self.prices = np.where(self.prices < 0, 0.0, self.prices)
