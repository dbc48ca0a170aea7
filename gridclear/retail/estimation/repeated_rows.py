"""Rows that would count a sale twice: totals of other rows, and copies from overlapping exports."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats, Integers
from gridclear.retail.estimation.calendars import FEW_SALES
from gridclear.retail.estimation.order_lines import OrderLines
from gridclear.retail.estimation.periods import DateColumns
from gridclear.retail.reading.table import Mask, Table

_ALL = re.compile(r"all( (stores|shops|branches|regions|channels|sizes))?|total ?\w*", re.I)
_MAY_BE_ALL = re.compile(r"^$|\b(all|total|overall|company|chain|combined|sum)\b", re.I)
_MOST_FOR_SUBSETS, _MOST_FOR_RUNS = 14, 1000  # labels among which each such group is tried
_MOST_CANDIDATES = 5000
_LOG_SHARE = 0.2  # Where this share of the lines repeat another, the file logs each status.
_MOST_COPIES = 3  # More rows for one period are order lines, and not exports that overlap.
_CHANCE = 1e-6  # A sum that is less likely to agree than this is no accident.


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
        for bare in (i for i, label in enumerate(labels) if label.casefold() == "all"):
            # That word alone may be a size of its own, unless it sells as much as the rest.
            is_beside = np.isin(products, products[codes == bare]) & ~is_total[codes]
            is_total[bare] = sums[bare] >= 0.9 * units[is_beside & ~found].sum()
        # A product in one size may call it "all".
        has_parts = np.bincount(products + 1, ~is_total[codes])[products + 1] > 0
        found |= is_total[codes] & has_parts
    return found


def find_sums(labels: Integers, cells: Integers, units: Floats) -> Mask:
    """Return the rows of each label whose units are, in every cell, the sum of some other labels'.

    Such as a region among its stores, where a cell is a product's week. Rows with the label −1
    may be the totals of several groups.
    """
    codes, distinct = pd.factorize(labels)
    is_total = np.zeros(len(distinct), bool)
    follow: list[bool] = []  # whether each total comes after its parts
    if len(distinct) < 3:
        return is_total[codes]
    cents = np.round(100 * np.nan_to_num(units).clip(-1e12, 1e12))
    # Labels can add up only if these checksums do, which is quick to search for.
    weights = np.random.default_rng(0).integers(1, 2**16, cells.max() + 1)
    checksums = np.bincount(codes, cents * weights[cells]).astype(float)
    for _ in range(3):  # A total of totals shows once those are set aside.
        rest, n_found = np.flatnonzero(~is_total & (checksums > 0)), len(follow)
        groups = _groups_with_sum(checksums[rest], distinct[rest] < 0)
        for total, parts, times in islice(groups, _MOST_CANDIDATES):
            total, parts = rest[total], rest[parts]
            if not is_total[total] and _adds_up(codes, cells, cents, total, parts, times):
                is_total[total] = True
                follow.append(total > parts[0])
        if len(follow) == n_found:
            break
    if follow:  # A group of one has a total too.
        is_total |= pd.Series(checksums).duplicated("first" if follow[0] else "last") & (
            checksums > 0
        )
    return is_total[codes]


def _groups_with_sum(values: Floats, is_blank: Mask) -> Iterator[tuple[int, Integers, int]]:
    """Yield each value's index with those of others that add up to it, and how many times they do.

    Among many values it tries only neighbours, as a report lists a group's members together.
    """
    n, so_far = len(values), np.append(0, values.cumsum())
    for i in np.flatnonzero(is_blank).tolist():  # A blank may head subtotals and a grand total.
        if n > 2 and (times := values[i] / (so_far[-1] - values[i])) in (1, 2, 3):
            yield i, np.delete(np.arange(n), i), int(times)
    if n <= _MOST_FOR_SUBSETS:
        subsets = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 > 0
        subsets = subsets[subsets.sum(axis=1) > 1]
        for subset, i in np.argwhere((subsets @ values)[:, None] == values).tolist():
            yield i, np.flatnonzero(subsets[subset]), 1
        return
    totals = np.arange(n)
    if n <= _MOST_FOR_RUNS:
        starts = np.broadcast_to(totals, (n, n))
    else:
        starts = np.column_stack([totals + 1, np.searchsorted(so_far, so_far[:-1] - values)])
    ends = np.searchsorted(so_far, wanted := so_far[starts] + values[:, None]).clip(max=n)
    for i, j in np.argwhere((so_far[ends] == wanted) & (ends > starts + 1)).tolist():
        yield i, np.arange(starts[i, j], ends[i, j]), 1


def _adds_up(
    labels: Integers, cells: Integers, cents: Floats, total: int, parts: Integers, times: int
) -> bool:
    """Return whether a label is `times` the sum of these others in every cell, beyond chance."""
    is_total, is_part, n_cells = labels == total, np.isin(labels, parts), cells.max() + 1
    whole, summed = (np.bincount(cells[x], cents[x], n_cells) for x in (is_total, is_part))
    if not np.array_equal(whole, times * summed):
        return False
    # In a made-up table, where stores are in fixed proportions, one may well equal two others.
    labels, cells, cents = labels[is_part], cells[is_part], cents[is_part]
    expected = summed[cells] * np.bincount(labels, cents)[labels] / summed.sum()
    varies = np.unique(cells[np.abs(cents - expected) > 100])
    chance = -np.log1p(2 * np.pi * np.abs(summed) / 100).sum() / 2
    n_tries = max(labels.max(), total, _MOST_FOR_SUBSETS) ** 3
    return len(varies) >= 3 and bool(chance + np.log(n_tries) < np.log(_CHANCE))


def find_status_updates(table: Table, lines: OrderLines, products: Integers) -> Mask:
    """Return the order lines that repeat an earlier one under another status, as in a log.

    The first is then void if any of them is. A single line that was voided and entered again is
    no such repeat.
    """
    found = np.zeros(len(products), bool)
    for position in table.candidates.get("status", ()) if "order" in table.candidates else ():
        (words, status), order = table.distinct(position), lines.orders.head
        is_filled = np.array([bool(word) for word in words])[status]
        differs = is_filled & is_filled[order] & (status != status[order])
        if not len(rows := np.flatnonzero(np.isin(order, order[differs]) & is_filled & ~found)):
            continue
        same = {"order": order, "product": products, "price": lines.prices, "units": lines.units}
        same |= {f"{i}": table.distinct(i)[1] for i in table.candidates.get("size", ())}
        keys = pd.DataFrame(same).iloc[rows]
        keys["nth"] = keys.groupby([status[rows], *keys], dropna=False).cumcount()
        line = keys.groupby([*keys], dropna=False).ngroup().to_numpy()
        is_repeat = keys.duplicated().to_numpy()
        if is_repeat.sum() < _LOG_SHARE * len(products):
            is_refund = np.array([bool(re.search("refund|return", x, re.I)) for x in words])
            is_repeat = is_repeat & (np.bincount(line, is_refund[status[rows]]) > 0)[line]
        is_merged = (np.bincount(line, is_repeat) > 0)[line]
        is_void = (np.bincount(line, lines.is_void[rows]) > 0)[line] & ~is_repeat
        lines.is_void[rows[is_merged]], found[rows] = is_void[is_merged], is_repeat
    return found


def find_repeated_totals(table: Table, cells: Integers, units: Floats, dates: DateColumns) -> Mask:
    """Return the totals that repeat an earlier row, as where two exports were pasted together.

    `cells` numbers the periods of each series. Order lines may well be alike too, but they have
    few units, and in other periods they differ.
    """
    sizes, found = np.bincount(cells), np.zeros(len(cells), bool)
    if not 1 < sizes.max() <= _MOST_COPIES:
        return found
    repeated = table.select(is_repeated := sizes[cells] > 1)
    same = pd.DataFrame({i: repeated.distinct(i)[1] for i in range(len(table.headings))})
    found[is_repeated] = same.assign(cell=cells[is_repeated]).duplicated()
    differs = pd.Series(cells).duplicated().to_numpy() & ~found
    chance = (pd.Series(units).value_counts(normalize=True) ** 2).sum()  # that two rows agree
    are_totals = found.any() and (
        np.median(units[found]) >= FEW_SALES or (chance ** found.sum() < 1e-3 and not differs.any())
    )
    # Labels without a year come round again, with other totals.
    if not are_totals or chance > 0.5 or differs.sum() > found.sum() * (not dates.are_numbered):
        return np.zeros(len(cells), bool)
    if differs.any():
        raise InputError(
            f"{table.name} repeats some periods, as overlapping exports do, and "
            f"{table.name_row(int(differs.argmax()))} has other totals than before. Delete the "
            "rows that are out of date; or if all count, add a column headed store or order."
        )
    warn(
        f"{table.name}: rows that repeat an earlier one, as overlapping exports do, count once: "
        f"{found.sum():,}, from {table.name_row(int(found.argmax()))}. If they are further sales, "
        "add a column headed store or order."
    )
    return found


def find_copies(
    table: Table, cells: pd.DataFrame, lines: OrderLines, dates: DateColumns, are_orders: bool
) -> Mask:
    """Return the rows that an earlier file has too, and report the dates that two files cover.

    `cells` has each row's product, store, date and `file`. A row is void if any copy of it is.
    """
    files, keys = cells["file"].to_numpy(), cells.drop(columns="file")
    keys["label"] = dates.comparable_labels(by_hour="order" not in table.candidates)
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


def check_shared_periods(table: Table, totals: pd.DataFrame, period: str) -> None:
    """Raise if two files have totals for the same periods under different dates.

    `totals` has the `product`, `store` and `period` of the rows that count. Files that follow one
    another may well share the period in which they meet.
    """
    assert table.file_of_row is not None
    totals = totals.assign(file=table.file_of_row[totals.index])
    files = totals.groupby(["product", "store", "period"])["file"].agg(["min", "max"]).reset_index()
    shared = files[files["min"] < files["max"]].groupby(["min", "max"])["period"].nunique()
    if (shared > 2).any():
        first, second = (table.files[i] for i in shared.idxmax())
        raise InputError(
            f"{first} and {second} both have totals for the same {period} {shared.max():,} times, "
            "under different dates. Delete what is repeated; or if they are for different stores, "
            "add a column headed store; or if for different days, put them in one file."
        )
