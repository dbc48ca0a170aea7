"""Rows of a product list that share one product's demand, such as its sizes.

Such rows get one decision on their whole stock. Each then has its share of the amounts, so that a
sum over the rows counts the product once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from gridclear.model.checks import Floats
from gridclear.retail.estimation.labels import read_parts
from gridclear.retail.products.row_curves import CurveGroup
from gridclear.retail.reading.table import Table


def group_rows(
    table: Table, curves: Sequence[CurveGroup], inputs_of: Callable[[int], Hashable]
) -> list[list[int]]:
    """Return each set of several rows that have one product, one curve and the same inputs.

    `inputs_of` gives a row's inputs other than its stock. Rows whose inputs differ are
    alternatives, unless they are sizes, which then get a problem.
    """
    if not (candidates := table.candidates.get("product")):
        return []
    products = table.texts(table.assigned.get("product", candidates[0]))
    curves_of, rows_of = defaultdict(list), defaultdict(list)
    for number, group in enumerate(curves):
        for row in () if group.is_per_row else group.rows:
            curves_of[row].append(number)
    for row in sorted(curves_of):
        rows_of[products[row].strip() or row, *curves_of[row]].append(row)
    table.also_used |= dict.fromkeys(positions := table.candidates.get("size", []), "size")
    groups, sizes = [], read_parts(table, positions)[1]
    for rows in (rows for rows in rows_of.values() if len(rows) > 1):
        alike = defaultdict(list)
        for row in rows:
            alike[inputs_of(row)].append(row)
        groups += [each for each in alike.values() if len(each) > 1]
        if len({frozenset(sizes[row] for row in each) for each in alike.values()}) > 1:
            problem = (
                f"The sizes of {products[rows[0]].strip()!r} share its demand, but their prices or "
                "customers differ. Make them alike, or give each size its own code in both files."
            )
            table.problems |= dict.fromkeys(table.lines[rows].tolist(), problem)
    return [rows for rows in groups if table.lines[rows[0]] not in table.problems]


def are_parts(table: Table, rows: Sequence[int]) -> bool:
    """Return whether rows differ in size, store or code, and so are not alternative stocks."""
    positions = (i for role in ("size", "store", "product") for i in table.candidates.get(role, ()))
    return any(len({table.columns[i][row] for row in rows}) > 1 for i in positions)


def shares_of(stocks: Floats) -> Floats:
    """Return each stock's share of their total. Unlimited stocks share everything equally."""
    weights = np.isinf(stocks) if np.isinf(stocks).any() else stocks + (not stocks.any())
    return weights / weights.sum()
