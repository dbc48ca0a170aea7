"""Finds the demand curve of each row of a product list, from a formula or from a history."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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
from gridclear.model.demand.read_options import PlanOptions, ReadOptions
from gridclear.retail.estimation.columns import SCHEMA as DEMAND_SCHEMA
from gridclear.retail.estimation.demand_table import DemandTable
from gridclear.retail.products.list_columns import SCHEMA as LIST_SCHEMA
from gridclear.retail.products.list_columns import named_columns
from gridclear.retail.reading.roles import column_flag, tax_basis
from gridclear.retail.reading.table import Table

NEEDS_HISTORY = (
    "A horizon needs one history of sales for each product, and not a curve. Give the sales as "
    "--demand (demand=), or leave out --horizon (horizon=)."
)


class CurveGroup(NamedTuple):
    """A demand curve, and the rows of a product list that use it."""

    curve: Demand
    rows: list[int]
    name: str  # The formula or the path, as the user wrote it.
    is_per_row: bool = False  # Each row has all of this demand, even if rows share a product.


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
        if isinstance(table.options, PlanOptions):
            raise InputError(NEEDS_HISTORY)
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
                is_own = bool(cell or inputs.keys() & {"a", "b"})
                labelled = by_label(curves, str(name)).items()
                new = [CurveGroup(curve, rows, label, is_own) for label, curve in labelled]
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
    candidates = table.candidates.get("product", ())
    listed = {cells[row].strip() for cells in map(table.texts, candidates) for row in rows}
    history = read_history(source, options, folder, listed)
    known = set(history.products)
    if options.product is not None or not known or (len(known) == 1 and not candidates):
        if others := sorted(listed & known - {format_value(options.product).strip()}):
            raise InputError(
                f"{table.name} lists {others[0]!r}, which would be given the curve of "
                f"{options.product!r}. Leave out --product (product=), and each row gets its own."
            )
        found = [(history.estimate_one(), rows)]
    else:
        rows_of, found = _join(table, rows, known, history.name), []
        for label, outcome in history.outcomes(rows_of).items() if rows_of else ():
            if isinstance(outcome, InputError):
                lines = table.lines[rows_of[label]].tolist()
                table.problems |= dict.fromkeys(lines, f"{label!r} in {history.name}: {outcome}")
            else:
                found.append((outcome, rows_of[label]))
    _check_tax_basis(
        table, history, {own[0]: summary.seen_prices[1] for (_, summary), own in found}
    )
    yield from ((make_demand(*estimate), own) for estimate, own in found)
    table.notes += [f"Demand is estimated from {history.name}.", *history.notes]


def read_history(
    source: Any, options: ReadOptions, folder: Path = Path(), listed: Collection[str] = ()
) -> DemandTable:
    """Return the table of demand in a source, or in a list of them."""
    paths = [parsing.table_path(x, folder) for x in (source if type(source) is list else [source])]
    return DemandTable(paths, options, listed=listed)


def _check_tax_basis(table: Table, history: DemandTable, top_prices: Mapping[int, float]) -> None:
    """Raise if the list's prices may include tax and those of the sales not, or the reverse.

    `top_prices` has, by row of the list, the highest price in its product's sales.
    """
    if "p1" not in table.assigned or table.schema.named.get("p1") or not top_prices:
        return
    heading, (in_sales, tax) = table.heading("p1"), history.tax_of_prices()
    if (in_list := tax_basis(heading)) == in_sales:
        return
    prices = table.loose_numbers(table.assigned["p1"])[0][[*top_prices]]
    with np.errstate(all="ignore"):
        excess = np.median(prices / [*top_prices.values()]) - 1
    # Where only one heading says, the prices show whether the other differs by a likely tax.
    sign = 1 if in_list or in_sales is False else -1
    if None in (in_list, in_sales) and not 0.03 < sign * excess < 0.3:
        return
    add = f"add the tax with {column_flag('tax', tax)}" if tax and sign > 0 else "convert one file"
    raise InputError(
        f"{table.name}: the prices in {heading!r} seem to {'include' if sign > 0 else 'exclude'} "
        f"tax, unlike those of {history.name}. Both must be on one basis, so {add}; or if they "
        f"are, give {column_flag('p1', heading)} (columns=)."
    )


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
