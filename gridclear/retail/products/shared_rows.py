"""Rows of a product list that share one product's demand, such as its sizes.

Such rows get one decision on their whole stock. Each then has its share of the amounts, so that a
sum over the rows counts the product once.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np

from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.labels import read_parts
from gridclear.retail.products.list_columns import lacks_stock
from gridclear.retail.products.row_curves import CurveGroup
from gridclear.retail.reading.table import Table


def group_rows(
    table: Table, curves: Sequence[CurveGroup], inputs_of: Callable[[int], Hashable]
) -> list[list[list[int]]]:
    """Return the rows of each product and curve that has several, in groups of the same inputs.

    `inputs_of` gives a row's inputs other than its stock. A product gets a problem instead if its
    sizes differ in those, or if only some of its parts have a stock.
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
    table.also_used |= {i: x for x in ("size", "store") for i in table.candidates.get(x, ())}
    sizes, stores = (read_parts(table, table.candidates.get(x, ()))[1] for x in ("size", "store"))
    found = []
    for rows in (rows for rows in rows_of.values() if len(rows) > 1):
        alike, name, problem = defaultdict(list), products[rows[0]].strip(), ""
        for row in rows:
            alike[inputs_of(row)].append(row)
        if _splits_sizes(alike.values(), sizes, stores):
            problem = (
                f"The sizes of {name!r} share its demand, but their prices or customers differ. "
                "Make them alike, or give each size its own code in both files."
            )
        elif 0 < sum(lacks_stock(table, row) for row in rows) < len(rows) and are_parts(
            table, rows
        ):
            problem = (
                f"Some sizes or stores of {name!r} have an empty stock. Write 0 if there is none, "
                "or inf for no limit."
            )
        if problem:
            table.problems |= dict.fromkeys(table.lines[rows].tolist(), problem)
        elif table.lines[rows[0]] not in table.problems:
            found.append([*alike.values()])
    return found


def _splits_sizes(groups: Collection[list[int]], sizes: Integers, stores: Integers) -> bool:
    """Return whether the groups of rows have different sizes in any one store."""
    seen: dict[int, set[int]] = {}
    for rows in groups if len(groups) > 1 else ():
        own = defaultdict(set)
        for row in rows:
            own[stores[row]].add(sizes[row])
        if any(seen.setdefault(store, each) != each for store, each in own.items()):
            return True
    return False


def item_of(table: Table, row: int) -> tuple[Any, ...]:
    """Return a row's size, store and codes."""
    positions = (i for role in ("size", "store", "product") for i in table.candidates.get(role, ()))
    return tuple(str(table.columns[i][row]) for i in positions)


def are_parts(table: Table, rows: Sequence[int]) -> bool:
    """Return whether rows differ in size, store or code, and so are not alternative stocks."""
    return any(item_of(table, row) != item_of(table, rows[0]) for row in rows[1:])


def find_alternatives(
    groups: Sequence[list[int]], key: Callable[[int], Hashable]
) -> dict[int, int]:
    """Return, by its first row, each group that repeats an earlier one's `key`, and that one."""
    first_with: dict[Hashable, int] = {}
    found = {}
    for rows in groups:
        if earlier := [first_with[key(row)] for row in rows if key(row) in first_with]:
            found[rows[0]] = earlier[0]
        else:
            first_with |= dict.fromkeys(map(key, rows), rows[0])
    return found


def shares_of(stocks: Floats) -> Floats:
    """Return each stock's share of their total. Unlimited stocks share everything equally."""
    weights = np.isinf(stocks) if np.isinf(stocks).any() else stocks + (not stocks.any())
    return weights / weights.sum()
