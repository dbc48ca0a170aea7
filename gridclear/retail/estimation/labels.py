"""The columns that say which product, size or store a row is for."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError, warn
from gridclear.model.checks import Floats
from gridclear.retail.estimation.columns import PERIOD, date_like_columns
from gridclear.retail.reading.numbers import looks_numeric
from gridclear.retail.reading.packed_text import factorize_text
from gridclear.retail.reading.roles import column_flag, normalise_heading
from gridclear.retail.reading.table import Table

_GROUPING = r"name|description|title|category|brand|type|variant|model|code|id|index"


def read_products(
    table: Table, prices: Floats, wanted: Collection[str] = ()
) -> tuple[list[str], NDArray[np.intp]]:
    """Return the labels of the products in order of appearance, and each row's index among them.

    A row with no label gets −1. A table with no column of products has no labels. Of several such
    columns, the one that has most of the `wanted` labels is used.
    """
    if "product" not in table.candidates:
        if "product" not in table.schema.named and "valuation" not in table.assigned:
            _check_for_unnamed_products(table, prices)
        return [], np.zeros(len(prices), np.intp)
    found = {i: factorize(table, i) for i in table.candidates["product"]}
    words = {i: normalise_heading(table.headings[i]) for i in found}
    matches = {i: len({*labels} & {*wanted}) for i, (labels, _) in found.items()}
    table.prefer("product", lambda i: matches[i] == max(matches.values()))
    table.prefer("product", lambda i: not words[i].endswith("title"))

    def disagree() -> bool:
        first, *others = (found[i][1] for i in table.candidates["product"])
        return any(not np.array_equal(first, other) for other in others)

    if disagree():  # A name may cover several sizes, or change, and a SKU does neither.
        table.prefer("product", lambda i: words[i].endswith("sku") and found[i][1].min() >= 0)
    if disagree():
        raise table.conflict_error("product", table.candidates["product"])
    table.assigned["product"] = position = table.candidates["product"][0]
    table.candidates["product"] = [*found]
    for row in np.flatnonzero(found[position][1] < 0).tolist():
        table.add_fault(row, "product", "is empty; name the product")
    if not table.schema.named.get("product"):
        _check_for_split_products(table, found, position)
    return found[position]


def _check_for_split_products(
    table: Table, found: Mapping[int, tuple[list[str], NDArray[np.intp]]], position: int
) -> None:
    """Raise or warn if one product seems to have two labels in the column that was chosen."""
    (labels, codes), spelling = found[position], dict[str, str]()
    for label in labels:
        if (other := spelling.setdefault(label.casefold(), label)) != label:
            raise InputError(
                f"{table.name}: the products {other!r} and {label!r} differ only in case. If they "
                "are one, write them alike; if not, give "
                f"{column_flag('product', table.headings[position])} (columns=)."
            )
    for i, (skus, own) in found.items():
        if i != position and normalise_heading(table.headings[i]).endswith("sku"):
            last = np.empty(len(skus) + 1, np.intp)
            last[own] = codes
            for row in np.flatnonzero((last[own] != codes) & (own >= 0) & (codes >= 0))[:1]:
                warn(
                    f"{table.name}: the SKU {skus[own[row]]!r} is called both "
                    f"{labels[codes[row]]!r} and {labels[last[own[row]]]!r}, and each name gets "
                    "only its own sales. If it was renamed, list it by its SKU."
                )


def factorize(
    table: Table, position: int, fills: bool = True
) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct labels in a column, and each row's index among them, or −1 if empty.

    If a label never follows another of the same, the column is read as a pivot table's: each label
    also applies to the empty cells below it, unless `fills` is false or those are not further
    periods of it.
    """
    import pandas as pd  # slow to import

    cells, texts = factorize_text(table.texts(position))
    # Labels that differ only in the encoding of their spaces or accents look alike and are one.
    words = [" ".join(unicodedata.normalize("NFC", text).split()) or None for text in texts]
    merged, distinct = pd.factorize(np.array(words, object))
    spelling = dict(zip(reversed(words), reversed(texts), strict=True))
    codes = merged[cells]
    is_written = codes >= 0
    fills = fills and not (is_written.all() or (is_written[1:] & (codes[1:] == codes[:-1])).any())
    if fills and (is_written.sum() == len(distinct) or _continue_groups(table, position, codes)):
        codes = codes[np.maximum.accumulate(np.where(is_written, np.arange(len(codes)), 0))]
    return [spelling[label].strip() for label in distinct], codes


def _continue_groups(table: Table, position: int, codes: NDArray[np.intp]) -> bool:
    """Return whether most rows without a label differ from their neighbours in period or place."""
    if not (positions := date_like_columns(table)):
        return True
    others = (i for role in ("product", "store", "size") for i in table.candidates.get(role, ()))
    role = next((r for r, found in table.candidates.items() if position in found), "")
    is_same = np.ones(len(codes) - 1, bool)
    for i in {*positions, *others} - {position, *table.candidates.get(role, ())}:
        labels, own = table.distinct(i)
        is_same &= (own[1:] == own[:-1]) & np.array([bool(x) for x in labels])[own[1:]]
    return bool((np.append(is_same, False) | np.append(False, is_same))[codes < 0].mean() <= 0.5)


def read_parts(
    table: Table, positions: Sequence[int]
) -> tuple[list[tuple[str, ...]], NDArray[np.intp]]:
    """Return the combinations of sizes or stores in these columns, and each row's index.

    A combination has a label such as "size m" for each column, which two tables can compare.
    """
    labels: list[tuple[str, ...]] = [()]
    codes = np.zeros(len(table.lines), np.intp)
    for position in positions:
        role = "store" if position in table.candidates.get("store", ()) else "size"
        words, own = factorize(table, position, "order" not in table.candidates and role == "store")
        words = [f"{role} {' '.join(word.casefold().split())}" for word in ["", *words]]
        keys, own = np.unique(codes * len(words) + own + 1, return_inverse=True)
        each = zip(*np.divmod(keys, len(words)), strict=True)
        labels, codes = [(*labels[i], words[j]) for i, j in each], own
    numbers = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return [*numbers], np.array([*map(numbers.__getitem__, labels)])[codes]


def _check_for_unnamed_products(table: Table, prices: Floats) -> None:
    """Raise if a column with no role seems to tell products apart, which would be pooled.

    Its labels must repeat, and two of them must each have several prices. Either its heading
    suggests a grouping, or the prices of two labels are far apart.
    """
    others = (i for role in ("size", "status") for i in table.candidates.get(role, ()))
    for position in (*table.unrecognised(), *others):
        heading = normalise_heading(table.headings[position])
        if re.fullmatch(PERIOD, heading):
            continue
        labels, codes = factorize(table, position)
        if not 2 <= len(labels) <= len(codes) / 2:
            continue
        # Each label gets its range of prices. The extra, last place takes the rows with code −1.
        lows, highs = np.full(len(labels) + 1, np.inf), np.zeros(len(labels) + 1)
        np.fmin.at(lows, codes, prices)
        np.fmax.at(highs, codes, prices)
        lows, highs = lows[:-1], highs[:-1]
        are_codes = all(re.fullmatch(r"\d{3,}", x) for x in labels) and (highs > lows).all()
        are_names = are_codes or not all(map(looks_numeric, labels))
        is_far_apart = lows.max() > 2 * highs.min() and are_names
        if (highs > lows).sum() >= 2 and (re.fullmatch(_GROUPING, heading) or is_far_apart):
            raise table.role_error(position, "seems to tell products apart", "product")
