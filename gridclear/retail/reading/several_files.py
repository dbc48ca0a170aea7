"""Joins the tables of several files into one, such as a shop's export for each month."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from gridclear.retail.reading.packed_text import PackedText
from gridclear.retail.reading.roles import normalise_heading
from gridclear.retail.reading.table import Table, TableColumn

# Columns of these roles mean the same whatever their headings. Gross and net sales do not.
_SAME_BY_ROLE = ("product", "date", "quantity", "price", "store", "order")


def join_tables(tables: Sequence[Table]) -> Table:
    """Return the rows of all the tables. A column that one of them lacks is empty there."""
    headings: dict[object, str] = {}
    lone = [r for r in _SAME_BY_ROLE if all(len(t.candidates.get(r, ())) == 1 for t in tables)]
    positions: list[dict[object, int]] = []
    for table in tables:
        roles, seen = {table.candidates[role][0]: role for role in lone}, Counter[str]()
        positions.append(own := {})
        for i, heading in enumerate(table.headings):
            seen[word := normalise_heading(heading)] += 1
            own[key := roles.get(i, (word, seen[word]))] = i
            headings.setdefault(key, heading)
    first, sizes = tables[0], [len(table.lines) for table in tables]
    return replace(
        first,
        name=f"{first.name} and {len(tables) - 1:,} more",
        headings=[*headings.values()],
        columns=[_join(tables, [own.get(key) for own in positions]) for key in headings],
        lines=np.concatenate([table.lines for table in tables]),
        is_comma_separated=all(table.is_comma_separated for table in tables),
        files=[table.name for table in tables],
        file_of_row=np.repeat(np.arange(len(tables)), sizes),
    )


def _join(tables: Sequence[Table], positions: Sequence[int | None]) -> TableColumn:
    """Return one column of each table, end to end, as an array or packed text if all are that."""
    pairs = list(zip(tables, positions, strict=True))
    parts = [None if i is None else table.columns[i] for table, i in pairs]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    packed = [part.encoded for part in parts if isinstance(part, PackedText)]
    if len(packed) == len(parts):
        return PackedText(np.concatenate(packed))
    return list(chain(*([""] * len(t.lines) if i is None else t.texts(i) for t, i in pairs)))
