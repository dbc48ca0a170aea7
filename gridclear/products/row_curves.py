"""The demand curve of each row of a product list: named in the row, or joined from a history."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridclear.core.checks import Floats
from gridclear.demand.collection import as_demands, by_label, refuse_table_options
from gridclear.demand.curve import Demand
from gridclear.demand.parsing import (
    as_demand,
    has_range,
    is_table_source,
    table_path,
    warn_if_unsized,
)
from gridclear.errors import InputError
from gridclear.estimation.demand_table import DemandTable
from gridclear.io.reading.roles import column_flag
from gridclear.io.reading.table import Table


class Found(NamedTuple):
    curve: Demand
    rows: list[int]
    name: str  # as it was given


Curves = list[Found]


def _rows_by_text(cells: Sequence[str], rows: Sequence[int]) -> dict[str, list[int]]:
    found = defaultdict(list)
    for row in rows:
        found[cells[row].strip()].append(row)
    return found


def find_curves(
    table: Table,
    folder: Path,
    inputs: Mapping[str, Floats],
    defaults: Sequence[str],
    options: dict[str, Any],
    *,
    sets_prices: bool = False,
    several: bool = False,
) -> Curves:
    """`defaults` stand in for empty demand cells. A row that has no curve is noted in the table.

    With `several`, a cell may name more than one curve, parted by ; or by a range.
    """
    every_row = range(len(table.lines))
    rows_of = {"": list(every_row)}
    if table.use("demand"):
        rows_of = _rows_by_text(table.texts(table.found["demand"]), every_row)
    if not any(
        is_table_source(name) for text in rows_of for name in _parts(text, several) or defaults
    ):
        refuse_table_options(**options | {"columns": options["columns"].keys() - {"product"}})

    curves: Curves = []
    named = (
        (t, name, rows) for t, rows in rows_of.items() for name in _parts(t, several) or defaults
    )
    for text, name, rows in named:
        try:
            if is_table_source(name):
                source = table_path(name, folder if text else Path())
                found = [Found(*pair, name) for pair in _from_table(table, rows, source, **options)]
            elif several and has_range(name):
                found = [Found(c, rows, label) for label, c in by_label(as_demands(name)).items()]
            else:
                found = [Found(as_demand(name), rows, name)]
        except InputError as error:
            if not text:
                raise
            for row in rows:
                table.note(row, "demand", str(error).removesuffix("."))
            continue
        if is_table_source(name) or found[0][0] not in (Demand.linear(), Demand.exponential()):
            for key in inputs.keys() & {"a", "b"}:
                for row in np.array(rows)[~np.isnan(inputs[key][rows])].tolist():
                    table.note(row, key, "applies only to plain linear or exponential; empty it")
        if "a" not in inputs:
            warn_if_unsized([name], inputs["capacity"][rows], sets_prices=sets_prices)
        curves += found
    return curves


def _parts(text: str, several: bool) -> list[str]:
    return [part.strip() for part in (text.split(";") if several else [text]) if part.strip()]


def _from_table(
    table: Table,
    rows: list[int],
    source: Any,
    fit: str | None = None,
    product: Any = None,
    **reading: Any,
) -> Iterator[tuple[Demand, list[int]]]:
    history = DemandTable(source, **reading)
    known = set(history.products)
    # Of several columns that name the product, take the one that speaks the history's language.
    matches = {
        i: len(known & {*map(str.strip, table.texts(i))}) for i in table.claims.get("product", ())
    }
    if product is not None or not known or (len(known) == 1 and not matches):
        yield history.one_curve(fit, product), rows
        return
    if not matches:
        raise InputError(
            f"{history.name} has {len(known):,} products, and {table.name} has no column that says "
            f"which each row is. Name it with {column_flag('product')}, or choose one with "
            "--product."
        )
    table.found["product"] = max(matches, key=matches.__getitem__)
    rows_of = _rows_by_text(table.texts(table.found["product"]), rows)

    def note(label: str, fault: str) -> None:
        for row in rows_of[label]:
            table.note(row, "product", f"{label!r} in {history.name}: {fault.removesuffix('.')}")

    for label in rows_of.keys() - known:
        note(label, "there is no such product; correct it, or give --product")
    for label, curve in history.curves(fit, [k for k in rows_of if k in known], note).items():
        yield curve, rows_of[label]
