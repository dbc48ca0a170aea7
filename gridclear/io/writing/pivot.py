"""Pivoting a table: a column for each value of an axis, and a row for each result."""

from collections.abc import Iterable, Sequence
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.io.writing.text import Column, Columns, as_texts, count_rows, is_mixed, is_numeric
from gridclear.model.axes import AXES
from gridclear.model.checks import format_value
from gridclear.model.variables import canonical_name, cf_attributes

_MAX_CELLS = 1_000_000
_DIMENSIONS = (*AXES, "policy", "release")
_MISSING = np.array([np.nan])


def collect(batches: Iterable[Columns]) -> Columns:
    """Return the batches as one, or raise as soon as they are too large to pivot."""
    held, n_cells = [], 0
    for batch in batches:
        _check_size(n_cells := n_cells + count_rows(batch) * len(batch))
        held.append(batch)
    return {name: np.concatenate([batch[name] for batch in held]) for name in held[0]}


def label_columns(
    columns: Columns, groups: Sequence[str] | None, own_axes: Sequence[str]
) -> list[str]:
    """Return the columns that may say which case a row is about. The others hold results.

    In a table of `groups`, any other axis is a result, such as the price of a group's best cell.
    """
    if groups:
        return [
            name
            for name in columns
            if name in ("policy", "bin_low", "bin_high", *map(canonical_name, groups))
        ]
    # A user's own columns, such as a product's name, come before the first of gridclear's results.
    leading = takewhile(lambda name: name in _DIMENSIONS or not cf_attributes(name), columns)
    texts = [name for name in leading if not is_numeric(columns[name])]
    return [name for name in columns if name in (*_DIMENSIONS, *own_axes, *texts)]


def choose_axis(name: str, labels: Sequence[str]) -> str:
    """Return the label column that --pivot names, or raise InputError."""
    for spelling in (name, canonical_name(name)):
        if spelling in labels:
            return spelling
    remedy = f"Choose one of: {', '.join(labels)}" if labels else "It has none, so drop --pivot"
    raise InputError(f"Cannot pivot on {name!r}, which is not an axis of this table. {remedy}.")


def row_labels(columns: Columns, axis: str, labels: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the labels that tell a pivoted table's rows apart, and all that are fixed in a row.

    Any other label changes along a row, as a price does from product to product, so it is a result.
    """
    texts = {name: _label_texts(columns[name]) for name in labels}

    def count(*names: str) -> int:
        return len(set(zip(*(texts[name] for name in names), strict=True))) if names else 1

    needed: list[str] = []
    for name in labels:
        if count(axis, *needed, name) > count(axis, *needed):
            needed.append(name)
    return needed, [name for name in labels if count(*needed, name) <= count(*needed)]


def pivot(columns: Columns, axis: str, labels: Sequence[str], *, is_compact: bool) -> Columns:
    """Return a column for each value of `axis`, and a row for each other label and each result.

    The new columns are mixed, so each cell keeps the type and the decimals of its result. Their
    headings are like `alpha=0.5`. If `is_compact`, only the first of them names the axis.
    """
    keys = [name for name in labels if name != axis]
    results = [name for name in columns if name not in labels]
    if not results:
        raise InputError("There is no result to pivot, only axes. Name one in --show.")
    texts = _label_texts(columns[axis])
    order = np.argsort(columns[axis]) if is_numeric(columns[axis]) else range(len(texts))
    values = list(dict.fromkeys(texts[i] for i in order))
    groups: dict[tuple[str, ...], dict[str, int]] = {}  # the row of each value, in each group
    for row, (value, *key) in enumerate(
        zip(texts, *(_label_texts(columns[name]) for name in keys), strict=True)
    ):
        if groups.setdefault(tuple(key), {}).setdefault(value, row) != row:
            case = ", ".join(map("{} = {}".format, [*keys, axis], [*key, value]))
            raise InputError(
                f"Several rows have {case}, and a pivoted table has one place for them. Keep one "
                "row of each, as with --top 1, or drop --pivot."
            )
    _check_size(len(groups) * len(results) * len(values))

    firsts = np.repeat([min(rows.values()) for rows in groups.values()], len(results)).astype(int)
    table = {name: _take(columns[name], firsts) for name in keys}
    table[_unused("result", table)] = results * len(groups)
    arrays = [np.asarray(columns[name]) for name in results]
    for i, value in enumerate(values):
        heading = (value if i else f"{axis} = {value}") if is_compact else f"{axis}={value}"
        places = (rows.get(value) for rows in groups.values())
        cells = (_MISSING if at is None else a[at : at + 1] for at in places for a in arrays)
        table[_unused(heading, table)] = np.fromiter(cells, object)
    return table


def with_plain_columns(columns: Columns) -> Columns:
    """Return a pivoted table with one type in each column, as workbooks and Parquet need."""
    plain = dict(columns)
    for name in (name for name, column in columns.items() if is_mixed(column)):
        if len({is_numeric(cell) for cell in columns[name] if cell is not _MISSING}) > 1:
            raise InputError(
                "The pivoted columns would mix numbers and text. Choose one kind with --show, or "
                "write .csv, .md or .tex."
            )
        are_numbers = all(map(is_numeric, columns[name]))
        plain[name] = np.concatenate(list(columns[name]), dtype=None if are_numbers else object)
    return plain


def _take(column: Column, rows: NDArray[np.intp]) -> Column:
    return [column[row] for row in rows] if isinstance(column, list) else column[rows]


def _label_texts(column: Column) -> list[str]:
    """Return labels as texts, which differ wherever the labels do."""
    return list(map(format_value, column.tolist())) if is_numeric(column) else as_texts(column, "-")


def _unused(heading: str, table: Columns) -> str:
    """Return a heading that no column has yet, since a user's label may be any text."""
    return _unused(heading + "_", table) if heading in table else heading


def _check_size(n_cells: int) -> None:
    if n_cells > _MAX_CELLS:
        raise InputError(
            f"--pivot takes a table of at most {_MAX_CELLS:,} cells. Select a part, as with --sel."
        )
