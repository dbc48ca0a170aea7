"""Rows that would count a sale twice: totals of other rows, and copies in overlapping files."""

import re

import numpy as np
import pandas as pd

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.order_lines import OrderLines
from gridclear.retail.estimation.periods import DateColumns
from gridclear.retail.reading.table import Mask, Table

_ALL = re.compile(r"all( (stores|shops|branches|regions|channels|sizes))?|total ?\w*", re.I)
_MAY_BE_ALL = re.compile(r"^$|\b(all|total|overall|company|chain|combined|sum)\b", re.I)


def find_subtotals(table: Table, units: Floats, products: Integers) -> Mask:
    """Return the rows for all stores or sizes: by their label, or if they add up the rest."""
    units, found = np.nan_to_num(units), np.zeros(len(units), bool)
    if "order" in table.candidates:
        return found
    for position in (i for role in ("store", "size") for i in table.candidates.get(role, ())):
        labels, codes = table.distinct(position)
        sums = np.bincount(codes, units * ~found, len(labels))
        adds_up = (np.abs(2 * sums - sums.sum()) < 0.005 * sums) & (len(labels) > 2)
        is_total = np.array([bool(_MAY_BE_ALL.search(label)) for label in labels]) & adds_up
        is_total |= [bool(_ALL.fullmatch(label)) for label in labels]
        # A product in one size may call it "all".
        has_parts = np.bincount(products + 1, ~is_total[codes])[products + 1] > 0
        found |= is_total[codes] & has_parts
    return found


def find_copies(
    table: Table, cells: pd.DataFrame, lines: OrderLines, dates: DateColumns, are_orders: bool
) -> Mask:
    """Return the rows that an earlier file has too, and report the dates that two files cover.

    `cells` has each row's product, store, date and `file`. A row is void if any copy of it is.
    """
    files, keys = cells["file"].to_numpy(), cells.drop(columns="file")
    by_cell = pd.Series(files).groupby([keys[name] for name in keys])
    first_file, last_file = (by_cell.transform(end).to_numpy() for end in ("min", "max"))
    if not len(later := np.flatnonzero(files != first_file)):
        return np.zeros(len(files), bool)
    keys = keys.assign(price=lines.sales.prices, units=lines.sales.counts)
    for position in table.candidates.get("order", ()):
        keys[position] = table.distinct(position)[1]
    keys["nth"] = keys.groupby([files, *keys], dropna=False).cumcount()
    is_copy = keys.duplicated().to_numpy()
    same = keys.groupby([*keys], dropna=False).ngroup().to_numpy()
    is_void = lines.is_void  # Either file may be the one that knows of a cancellation.
    is_void[:] = (np.bincount(same, is_void) > 0)[same] & ~is_copy
    differing = later[~is_copy[later]]
    row = differing[0] if len(differing) else later[0]
    names = f"{table.files[first_file[row]]} and {table.files[files[row]]}"
    overlap = f"{names} both cover {dates.text(row)}"
    # Without order numbers, rows are copies only if one file has all of the other's.
    is_alone = (np.bincount(same)[same] == 1) & (last_file != first_file)
    both_differ = "order" not in table.candidates and len({*files[is_alone]}) > 1
    if len(differing) and (both_differ or not are_orders):
        raise InputError(
            f"{overlap}, with different {'rows' if are_orders else 'totals'}, at "
            f"{table.name_row(row)}. Delete the one that is out of date; or if they are for "
            "different stores or tills, add a column headed store."
        )
    warn(f"{overlap}. {is_copy.sum():,} rows that are in two files are counted once.")
    return is_copy
