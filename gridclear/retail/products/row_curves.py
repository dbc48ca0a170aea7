"""Finds the demand curve of each row of a product list, from a formula or from a history."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.model.checks import Floats, format_value
from gridclear.model.demand import parsing
from gridclear.model.demand.collection import as_demands, by_label, refuse_table_options
from gridclear.model.demand.curve import Demand, make_demand
from gridclear.retail.estimation.columns import SCHEMA as DEMAND_SCHEMA
from gridclear.retail.estimation.demand_table import DemandTable
from gridclear.retail.products.list_columns import SCHEMA as LIST_SCHEMA
from gridclear.retail.products.list_columns import named_columns
from gridclear.retail.reading.roles import column_flag
from gridclear.retail.reading.table import Table


class CurveGroup(NamedTuple):
    """A demand curve, and the rows of a product list that use it."""

    curve: Demand
    rows: list[int]
    name: str  # The formula or the path, as the user wrote it.


def find_curves(
    table: Table,
    inputs: Mapping[str, Floats],
    defaults: Sequence[Any],
    *,
    sets_prices: bool = False,
    allow_several: bool = False,
) -> list[CurveGroup]:
    """Return the curves that the rows use. A row whose curve cannot be made gets a fault.

    `defaults` are the curves or histories for empty demand cells. `inputs` has each row's capacity,
    and its a and b if the list has them. With `allow_several`, a cell may name more than one curve,
    separated by semicolons or given by a range.
    """
    rows_of = {"": list(range(len(table.lines)))}
    if table.assign("demand"):
        rows_of = _rows_by_text(table.texts(table.assigned["demand"]), rows_of[""])
    named = []
    for cell, rows in rows_of.items():
        parts = map(str.strip, cell.split(";") if allow_several else [cell])
        named += [(cell, name, rows) for name in list(filter(None, parts)) or defaults]
    if not any(parsing.is_table_source(name) for _, name, _ in named):
        columns = named_columns(DEMAND_SCHEMA, table.options)
        columns = {role: h for role, h in columns.items() if role not in LIST_SCHEMA.patterns}
        refuse_table_options(replace(table.options, columns=columns))

    groups: list[CurveGroup] = []
    for cell, name, rows in named:
        try:
            if is_table := parsing.is_table_source(name):
                # A path in a cell is relative to the list, and a path in a flag is not.
                folder = Path(table.name).parent if cell else Path()
                found = _curves_of_products(table, rows, name, folder)
                label = str(name) if isinstance(name, str | PathLike) else "the given demand"
                groups += [CurveGroup(curve, own, label) for curve, own in found]
            else:
                curves = as_demands(name) if allow_several else parsing.as_demand(name)
                new = [
                    CurveGroup(c, rows, label) for label, c in by_label(curves, str(name)).items()
                ]
                groups += new
        except InputError as error:
            if not cell:
                raise
            for row in rows:
                table.add_fault(row, "demand", str(error).removesuffix("."))
            continue
        if is_table or new[0].curve not in (Demand.linear(), Demand.exponential()):
            fault = "applies only to plain linear or exponential; empty it"
            for key in inputs.keys() & {"a", "b"}:
                for row in np.array(rows)[~np.isnan(inputs[key][rows])].tolist():
                    table.add_fault(row, key, fault)
        if "a" not in inputs and isinstance(name, str):
            parsing.warn_if_unsized([name], inputs["capacity"][rows], sets_prices=sets_prices)
    return groups


def _rows_by_text(cells: Sequence[str], rows: Iterable[int]) -> dict[str, list[int]]:
    """Group these rows by the text of their cells."""
    rows_of = defaultdict(list)
    for row in rows:
        rows_of[cells[row].strip()].append(row)
    return rows_of


def _curves_of_products(
    table: Table, rows: list[int], source: Any, folder: Path
) -> Iterator[tuple[Demand, list[int]]]:
    """Yield each curve of a table of demand or of a mapping, with the rows that name its product.

    A table with only one curve serves every row.
    """
    if isinstance(source, Mapping):
        curves = {format_value(product).strip(): curve for product, curve in source.items()}
        for label, own in _join(table, rows, {*curves}, "the given demand").items():
            yield parsing.as_demand(curves[label]), own
        return
    options = replace(table.options, columns=named_columns(DEMAND_SCHEMA, table.options))
    history = DemandTable(parsing.table_path(source, folder), options)
    known, candidates = set(history.products), table.candidates.get("product", ())
    if options.product is not None or not known or (len(known) == 1 and not candidates):
        texts = map(table.texts, candidates)
        listed = {cells[row].strip() for cells in texts for row in rows}
        if others := sorted(listed & known - {format_value(options.product).strip()}):
            raise InputError(
                f"{table.name} lists {others[0]!r}, which would be given the curve of "
                f"{options.product!r}. Leave out --product (product=), and each row gets its own."
            )
        yield make_demand(*history.estimate_one()), rows
    else:
        rows_of = _join(table, rows, known, history.name)
        for label, outcome in history.outcomes(rows_of).items() if rows_of else ():
            if isinstance(outcome, InputError):
                lines = table.lines[rows_of[label]].tolist()
                table.problems |= dict.fromkeys(lines, f"{label!r} in {history.name}: {outcome}")
            else:
                yield make_demand(*outcome), rows_of[label]
    table.notes += [f"Demand is estimated from {history.name}.", *history.notes]


def _join(table: Table, rows: list[int], known: set[str], source: str) -> dict[str, list[int]]:
    """Return the rows of each known product, and record a problem for the other rows."""
    if not (candidates := table.candidates.get("product")):
        raise InputError(
            f"{source} has {len(known):,} products, and {table.name} has no column that says "
            f"which each row is. Name it with {column_flag('product')}, or choose one with "
            "--product."
        )
    # A list may have both a code and a name. Use the one that the history uses.
    best = max(candidates, key=lambda i: len(known.intersection(map(str.strip, table.texts(i)))))
    table.assigned["product"] = best
    rows_of = _rows_by_text(table.texts(best), rows)
    for label in rows_of.keys() - known:
        problem = (
            f"{label!r} in {source}: there is no such product. Check its code, or add its sales."
        )
        table.problems |= dict.fromkeys(table.lines[rows_of.pop(label)].tolist(), problem)
    return rows_of


def keep_valid_rows(table: Table, *, may_skip_problems: bool) -> NDArray[np.bool_]:
    """Drop the faulty rows of a product list, or raise for them, and return which rows are kept.

    A row whose product has no curve stays, with its entry in `table.problems`. It counts as faulty
    if no row can be answered, or if `may_skip_problems` and the user asked to skip bad rows.
    """
    has_problem = np.isin(table.lines, [*table.problems])
    is_skipped = table.options.skip_bad_rows and may_skip_problems
    is_refused = table.faults and not table.options.skip_bad_rows
    if is_skipped or is_refused or not (table.faultless_rows() & ~has_problem).any():
        for row in np.flatnonzero(has_problem).tolist():
            table.add_fault(row, "product", table.problems.pop(table.lines[row]).removesuffix("."))
    table.log_columns()
    table.keep_rows(is_valid := table.valid_rows())
    return is_valid
