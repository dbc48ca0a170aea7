"""Amounts, prices and releases in words, so that every command and the explorer say them alike."""

import math
from collections.abc import Collection

from gridclear.model.variables import FEWEST_CUSTOMERS


def format_amount(value: float) -> str:
    """Return a revenue or a number of units, to four digits or as a whole number."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"  # −0 + 0 is 0.


def format_price(value: float) -> str:
    """Return a price with every digit, since one cent can decide whether a customer buys."""
    has_one_decimal = round(value, 10) == round(value, 1) != round(value)  # 12.5 reads as 12.50.
    return f"{value:,.2f}" if has_one_decimal else f"{value:,.12g}"


def format_percent(value: float) -> str:
    """Return a percentage to two digits. A tiny one shows as 0.001%, so it never reads as none."""
    return f"{value:,.0f}%" if value >= 9.95 else f"{value:.2g}%" if value >= 1e-3 else "0.001%"


def release_in_words(
    units: float,
    price: float,
    stock: float,
    markets: Collection[float],
    *,
    is_all_left: bool = False,
    may_sell_fewer: bool = False,
) -> str:
    """Return a clause that says what to mark down. Infinite `units` mean whatever is left.

    `markets` has the number of customers in each scenario. Where that is too small to count units,
    as in the paper, the release is a share of the market.
    """
    to_price, market = f"to {format_price(price)}", max(markets)
    if math.isinf(units):
        return f"mark down whatever is left {to_price}"
    if market >= FEWEST_CUSTOMERS:
        units = round(units) or units
    up_to = "up to " if may_sell_fewer else ""
    if min(markets) == market < FEWEST_CUSTOMERS:
        amount = f"enough for {up_to}{100 * units / market:.3g}% of the market"
        left = f"what is left, {amount}"
    else:
        count = up_to + format_amount(units)
        amount = f"{count} {'unit' if units == 1 else 'units'}"
        amount = amount if math.isinf(stock) else f"{count} of your {stock:,.10g} units"
        left = f"the {count} that {'is' if units == 1 else 'are'} left"
    if is_all_left:
        return f"mark down {left}, {to_price}"
    return f"mark down {to_price} and put {amount} in the sale"
