"""The columns of a sales table that qualify its prices and quantities.

These are discounts, totals, order statuses, costs and promotions. A faulty cell in one of them is
ignored, since the curve does not come from it.
"""

import re

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import Observations, factorize, unrecognised_like
from gridclear.retail.reading.numbers import parse_leniently
from gridclear.retail.reading.roles import column_flag
from gridclear.retail.reading.table import Table

_PROMOTION = r"(is|on|has)?(deal|feat(ured?)?|promo(tion|ted)?|advert\w*|ad|display|holiday)(flag)?"
_VOID = r"(wc-)?(cancell?ed|void(ed)?|failed|refunded|returned)\b.*"
_SAMPLE_ROWS = 100_000


def check_order_prices(table: Table, sales: Observations, groups: Integers) -> None:
    """Raise if the price column of order lines seems not to hold what one unit was sold for.

    `groups` has the same number for the rows of one product and period.
    """
    if "price" not in table.assigned or "price" in table.schema.named:
        return
    position, settled = table.assigned["price"], column_flag("price", table.heading("price"))
    if _grows_with_units(sales.prices, sales.counts, groups):
        raise table.role_error(
            position, "grows with the quantity, as a total does", "revenue", settled
        )
    for other in unrecognised_like(table, r"\w*disc(ount)?s?(amount|value|pct|percent|rate)?"):
        if np.nan_to_num(_lenient_numbers(table, other)).any():
            raise InputError(
                f"{table.name}: the column {table.headings[other].strip()!r} may change the price "
                f"that was paid. If the price allows for it, give {settled} (columns=). Otherwise "
                f"give {column_flag('price', None)} and name each row's total as revenue."
            )
    for other in table.candidates.get("revenue", ()):
        with np.errstate(all="ignore"):
            ratios = _lenient_numbers(table, other) / (sales.prices * sales.counts)
        ratios = ratios[np.isfinite(ratios)]
        # Unlike a markdown, a tax gives one ratio throughout, and an order's total one above 1.
        if len(ratios) and np.mean(ratios < 0.95 * min(np.quantile(ratios, 0.9), 1)) > 0.02:
            reason = (
                "is often less than price times quantity, so that price may not be what was paid"
            )
            other_flags = (
                f"{column_flag('revenue', table.headings[other])} {column_flag('price', None)}"
            )
            raise InputError(
                f"{table.name}: the column {table.headings[other].strip()!r} {reason}. To use it, "
                f"give {other_flags} (columns=); otherwise {settled}."
            )


def _grows_with_units(amounts: Floats, units: Floats, groups: Integers) -> bool:
    """Return whether the amounts within groups are far steadier once divided by the units."""
    is_sale = (amounts > 0) & (units > 0)
    codes = np.unique(groups[is_sale][:_SAMPLE_ROWS], return_inverse=True)[1]

    def spread(values: Floats) -> float:
        logs = np.log(values[is_sale][:_SAMPLE_ROWS])
        return float(np.sum((logs - (np.bincount(codes, logs) / np.bincount(codes))[codes]) ** 2))

    with np.errstate(all="ignore"):
        return 4 * spread(amounts / units) < spread(amounts) - 1e-9


def _lenient_numbers(table: Table, position: int) -> Floats:
    """Return the numbers in a column that only informs a check, with NaN for any other cell."""
    cells = table.columns[position]
    if isinstance(cells, np.ndarray):
        return cells.astype(float)
    return parse_leniently(cells, table.options.decimal)[0]


def read_statuses(table: Table, units: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the rows with units that a status column calls void, and those it calls returns."""
    is_void, is_return = np.zeros((2, len(units)), bool)
    for position in unrecognised_like(table, r"\w*(status|type)"):
        labels, codes = factorize(table, position)
        for marked, words in ((is_void, _VOID), (is_return, "returns?|refunds?")):
            matches = [i for i, label in enumerate(labels) if re.fullmatch(words, label.lower())]
            marked |= np.isin(codes, matches) & (units > 0)
            if matches:
                table.also_used[position] = "status"
    for position in unrecognised_like(table, r"(cancell?ed|voided)(at|on|date)"):
        table.also_used[position] = "status"
        is_void |= np.array([bool(text.strip()) for text in table.texts(position)]) & (units > 0)
    return is_void, is_return


def read_costs(table: Table, groups: Integers, units: Floats | None = None) -> dict[int, float]:
    """Return the mean cost of one unit in each group of rows, or {} if no column holds costs."""
    if "cost" not in table.candidates:
        return {}
    table.also_used[table.candidates["cost"][0]] = "cost"
    costs = _lenient_numbers(table, table.candidates["cost"][0])
    if units is not None and _grows_with_units(costs, units, groups):
        costs = costs / np.where(units > 0, units, np.nan)
    is_known = (costs > 0) & (costs < np.inf) & (groups >= 0)
    totals, counts = (np.bincount(groups[is_known], weights) for weights in (costs[is_known], None))
    return {group: totals[group] / counts[group] for group in np.flatnonzero(counts).tolist()}


def suggest_controls(table: Table) -> list[str]:
    """Return a note for the user if columns without a role seem to mark promotions."""
    flags = [
        column_flag("control", table.headings[i]) for i in unrecognised_like(table, _PROMOTION)
    ]
    return [f"to tell promotions from prices, add {' '.join(flags)}"] if flags else []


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
