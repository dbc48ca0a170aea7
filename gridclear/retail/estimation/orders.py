"""Links the lines of each order by its number, in whatever order the rows are."""

import re
from functools import cached_property

import numpy as np

from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.columns import DISCOUNTS
from gridclear.retail.reading.table import Mask, Table

_NO_ACCIDENT = 5  # If so many orders should have two entries by chance, none having them is a rule.


class Orders:
    """The orders of a table. A row without an order number is an order of its own."""

    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def head(self) -> Integers:
        """For each row, the line that holds its order's own cells, or else the order's first."""
        table, rows = self._table, np.arange(len(self._table.lines))
        if not (positions := table.candidates.get("order")):
            return rows
        labels, codes = table.distinct(positions[0])
        codes = np.where(np.array([*map(bool, labels)])[codes], codes, len(labels) + rows)
        sizes = np.bincount(codes)
        heads = np.empty(len(sizes), np.intp)
        heads[codes[::-1]] = rows[::-1]
        roles = ("status", "revenue", "store", *DISCOUNTS)
        for position in (i for role in roles for i in table.candidates.get(role, ())):
            is_filled = table.filled(position)
            if is_filled.all() or np.bincount(own := codes[is_filled]).max(initial=0) != 1:
                continue
            is_usual = len(own) > 0.9 * np.count_nonzero(sizes)
            if (
                is_usual
                or is_filled.mean() * (sizes[own] - 1).sum() > _NO_ACCIDENT
                or re.search("order|cart|cancell?ed.at", table.headings[position].lower())
            ):
                heads[own] = rows[is_filled]
            if is_usual:
                break
        return heads[codes]

    @cached_property
    def is_further(self) -> Mask:
        """Which lines are not the head of their order."""
        return self.head != np.arange(len(self.head))

    def total(self, values: Floats) -> Floats:
        """Return, for each row, the sum over its order."""
        return np.bincount(self.head, np.nan_to_num(values)).astype(float)[self.head]

    def carried(self, values: np.ndarray, is_filled: Mask) -> np.ndarray:
        """Return the value of each order's head on all its lines, if no other is ever filled in."""
        if is_filled.all() or is_filled[self.is_further].any():
            return values
        return values[self.head]
