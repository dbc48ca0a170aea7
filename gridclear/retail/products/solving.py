"""Solves or prices each row of a product list, and returns the list with the results added."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.cases.pricing import price_cells
from gridclear.errors import warn
from gridclear.io.writing.text import Columns, with_regime_names
from gridclear.kernels.results import ITEMS, MONEY, PRICE
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import BASIC_AXES, BEHAVIOUR_AXES, CASE_AXES
from gridclear.model.checks import Floats
from gridclear.model.demand.collection import cost_caveats
from gridclear.model.demand.curve import Demand, closed_form, count_knots, fit_summary_of
from gridclear.model.demand.read_options import ReadOptions
from gridclear.model.variables import quantity_info
from gridclear.retail.advice.shares import log_unsafe_shares
from gridclear.retail.products import list_columns, shared_rows
from gridclear.retail.products.row_curves import CurveGroup, find_curves, keep_valid_rows
from gridclear.retail.reading.cells import with_types
from gridclear.retail.reading.table import Table, TableColumn, list_lines
from gridclear.solvers.fixed_prices import Cells, solve_cells
from gridclear.solvers.releases import release_results

Arrays = dict[str, NDArray[Any]]
# A curve, the rows to solve on it, and for each kind of unit its size in each of those rows.
_Batch = tuple[Demand, NDArray[np.intp], dict[str | None, Floats]]


def answer_product_list(
    source: object, flags: Mapping[str, float], demand: str, options: ReadOptions, sets_prices: bool
) -> tuple[Columns, Table]:
    """Return a product list's columns, followed by the results for each row; and the list itself.

    With `sets_prices` the results are the optimal prices; otherwise they are at the list's own.
    `flags` stand in for columns that the list lacks, and `demand` for its empty demand cells.
    """
    unused = ("p1", "p2", "markdown", "release") if sets_prices else ()
    table = list_columns.read_product_list(source, flags, options, (*unused, "current_price"))
    inputs = list_columns.read_inputs(table, flags)
    groups = find_curves(table, inputs, [demand], sets_prices=sets_prices)
    costs = list_columns.read_costs(table) if sets_prices else {}
    stocks, shares = _pool_stocks(table, inputs, groups)
    if table.problems:
        groups = _drop_rows(groups, np.isin(table.lines, [*table.problems]))
    if not (is_valid := keep_valid_rows(table, may_skip_problems=True)).all():
        inputs = {name: values[is_valid] for name, values in inputs.items()}
        groups, shares = _keep_rows(groups, is_valid), shares[is_valid]
        stocks = {name: values[is_valid] for name, values in stocks.items()}

    solve = price_cells if sets_prices else _solve_with_releases
    results = _solve_groups(solve, inputs | stocks, groups)
    p1, p2 = (results[f"{dim}_opt"] if sets_prices else inputs[dim] for dim in ("p1", "p2"))
    on_tables = ((curve, row) for curve, rows, *_ in groups if count_knots(curve) for row in rows)
    log_unsafe_shares(inputs | stocks | {"p1": p1, "p2": p2} | results, on_tables, table.name_row)
    for name in results:
        if quantity_info(name).units in (ITEMS, MONEY):
            results[name] *= shares
    if not sets_prices:
        _warn_of_rows(table, p2 >= p1, "p2 is not below p1", "Their regime is 'invalid'")
        could_sell = (p2 < p1) & (inputs["capacity"] > 0) & (p2 > inputs.get("salvage", 0))
        is_unsold = could_sell & (results["units_sold"] == 0)
        advice = "Check their demand, a and b; the default curve is 1 − p"
        _warn_of_rows(table, is_unsold, "nobody buys at either price", advice)
    charged = np.where(sets_prices, np.where(results["clearance_units"] > 0, p2, p1), np.inf)
    cases = np.broadcast_arrays(p2, p1, inputs["capacity"], charged, inputs.get("salvage", 0.0))
    caveats = _caveats(table, groups, np.column_stack(cases), costs)
    shown = results if sets_prices else with_regime_names(results)
    problems = [table.problems.get(line, "") for line in table.lines.tolist()]
    if table.problems and "regime" in shown:
        shown["regime"][np.isin(table.lines, [*table.problems])] = None
    warn_of_problems(table)
    added: Columns = {"problem": problems} if table.problems else {}
    if sets_prices:
        added["units_sold"] = shown.pop("units_sold")
    return output_columns(table, inputs, shown, caveats, added), table


def _pool_stocks(
    table: Table, inputs: dict[str, Floats], groups: list[CurveGroup]
) -> tuple[dict[str, Floats], Floats]:
    """Return the stock and any release of each row's whole product, and the row's share of it."""
    stocks = {name: inputs[name].copy() for name in inputs.keys() & {"capacity", "release"}}
    others, shares = [inputs[n] for n in inputs.keys() - stocks.keys()], np.ones(len(table.lines))
    products = shared_rows.group_rows(table, groups, lambda row: repr([x[row] for x in others]))
    for rows in chain.from_iterable(products):
        if shared_rows.are_parts(table, rows):
            shares[rows] = shared_rows.shares_of(inputs["capacity"][rows])
            for values in stocks.values():
                values[rows] = values[rows].sum()
    return stocks, shares


def _drop_rows(groups: list[CurveGroup], is_dropped: NDArray[np.bool_]) -> list[CurveGroup]:
    """Return the groups without the rows that are marked."""
    kept = (g._replace(rows=[row for row in g.rows if not is_dropped[row]]) for g in groups)
    return [group for group in kept if group.rows]


def _keep_rows(groups: list[CurveGroup], is_kept: NDArray[np.bool_]) -> list[CurveGroup]:
    """Return the groups with only the rows that are kept, numbered again from 0."""
    new_index = (np.cumsum(is_kept) - 1).tolist()
    kept = _drop_rows(groups, ~is_kept)
    return [group._replace(rows=[new_index[row] for row in group.rows]) for group in kept]


def _solve_with_releases(curve: Demand, cells: Cells) -> Arrays:
    """Return the results at fixed prices, together with the units to release in the clearance."""
    solved = solve_cells(curve, None, cells)
    return solved._asdict() | release_results(curve, cells, solved)


def _solve_groups(
    solve: Callable[[Demand, Cells], Arrays], inputs: dict[str, Floats], groups: list[CurveGroup]
) -> Arrays:
    """Call `solve` on each batch of rows, and return its results in the order of the rows."""
    results: Arrays = {}
    batches = list(_batches(inputs, groups))
    solve = Job(solve, len(batches))
    dims = inputs.keys() & {*CASE_AXES, "release"}
    for curve, rows, units in batches:
        cells = {dim: inputs[dim][rows] / units.get(quantity_info(dim).units, 1) for dim in dims}
        for name, values in solve(curve, cells).items():
            if name not in results:  # A row that has no curve keeps the blank.
                blank = np.nan if values.dtype.kind == "f" else 0
                results[name] = np.full(len(inputs["alpha"]), blank, values.dtype)
            results[name][rows] = values * units.get(quantity_info(name).units, 1)
    return results


def _batches(inputs: dict[str, Floats], groups: list[CurveGroup]) -> Iterator[_Batch]:
    """Yield the sets of rows that can each be solved in one call.

    The a and b of a closed form only change the units of price and quantity. So all the linear
    rows are solved together on the curve with a = b = 1, and likewise all the exponential rows.
    """
    a, b = (np.nan_to_num(inputs.get(key, np.ones_like(inputs["alpha"])), nan=1.0) for key in "ab")
    families = defaultdict(list)
    for curve, rows, *_ in groups:
        if form := closed_form(curve):
            families[form.kind].append((rows, (form.a, form.b)))
        else:
            yield curve, np.array(rows), {}
    for family, members in families.items():
        rows_of, parameters = zip(*members, strict=True)
        batch = np.fromiter(chain.from_iterable(rows_of), np.intp)
        of_curves = np.repeat(parameters, list(map(len, rows_of)), axis=0)
        size, slope = of_curves[:, 0] * a[batch], of_curves[:, 1] * b[batch]
        price = size / slope if family == "linear" else 1 / slope
        yield getattr(Demand, family)(), batch, {PRICE: price, ITEMS: size, MONEY: price * size}


def _warn_of_rows(table: Table, where: NDArray[np.bool_], fault: str, advice: str) -> None:
    """Give one warning for all the rows that are marked, if any are."""
    if lines := table.lines[where].tolist():
        warn(f"{table.name}: {fault} on {table.place} {list_lines(lines, 5)}. {advice}.")


def _caveats(
    table: Table, groups: list[CurveGroup], cases: Floats, costs: Mapping[int, float]
) -> Columns:
    """Return a column of caveats, or none if no curve was estimated and no price is below cost.

    Each row of `cases` holds the lowest price, the highest price, the stock, the lowest advised
    price and the salvage. `costs` are the list's own, by line.
    """
    summaries = {row: found for g in groups if (found := fit_summary_of(g.curve)) for row in g.rows}
    may_lack_stock = "capacity" in table.assigned and np.isinf(cases[:, 2]).any()
    if not (summaries or costs or may_lack_stock):
        return {}
    notes = []
    for row, (*used, advised, salvage) in enumerate(cases.tolist()):
        summary = summaries.get(row)
        cost = costs.get(table.lines[row], summary.cost if summary else np.nan)
        found_here = list_columns.stock_caveats(table, [row]) + (
            summary.caveats(*used) if summary else []
        )
        notes.append("; ".join(found_here + cost_caveats(advised, cost, salvage)))
    return caveats_column(table, notes) if summaries or any(notes) else {}


def caveats_column(table: Table, notes: list[str]) -> Columns:
    """Return each row's caveats as a column, and warn once if there are any."""
    if first := next(filter(None, notes), None):
        has_note = np.array(list(map(bool, notes)))
        _warn_of_rows(table, has_note, "see the column caveats", f"For the first, {first}")
    return {"caveats": notes}


def warn_of_problems(table: Table) -> None:
    """Give one warning for all the rows that have a `problem`, if there are any."""
    has_problem = np.isin(table.lines, [*table.problems])
    if has_problem.any():
        first = table.problems[table.lines[has_problem][0]].removesuffix(".")
        _warn_of_rows(table, has_problem, "there is no result", f"For the first, {first}")


def output_columns(
    table: Table, inputs: dict[str, Floats], results: Columns, caveats: Columns, added: Columns
) -> Columns:
    """Return the list's own columns, followed by the results, the caveats and the `added` columns.

    A column that the model used is named for its role, and holds the numbers as they were read. Any
    other stays as written, but gains the suffix `_input` if a result has its heading. The `added`
    columns came in later releases, so in a clash it is they that gain a suffix.
    """
    roles = {i: role for role, i in table.assigned.items() if role in (*inputs, "demand")}
    taken = {*roles.values(), *inputs, *results, *caveats}
    columns: Columns = {}

    def unused(name: str, suffix: str) -> str:
        while name in taken:
            name += suffix
        taken.add(name)
        return name

    for position, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        if position in roles:
            columns[roles[position]] = inputs.get(roles[position], cells)
        else:
            columns[unused(heading if heading.strip() else f"column {position + 1}", "_input")] = (
                cells
            )
    basic = {dim: inputs[dim] for dim in BASIC_AXES if dim in inputs}
    further = {dim: inputs[dim] for dim in (*BEHAVIOUR_AXES, "release") if dim in inputs}
    last = {unused(name, "_result"): column for name, column in added.items()}
    return columns | basic | results | further | caveats | last


def typed_column(table: Table, position: int) -> TableColumn:
    """Return a column of a text file with the types of its cells. Other formats have their own.

    Products are labels, even where they are made of digits.
    """
    cells = table.columns[position]
    is_label = position in table.candidates.get("product", ())
    if isinstance(cells, np.ndarray) or is_label or not table.is_text:
        return cells
    return with_types(cells, table.options.decimal or ("." if table.is_comma_separated else None))


def with_own_types(table: Table, columns: Columns) -> Columns:
    """Return the `output_columns` with the list's own columns typed, for a workbook."""
    own = {name: i for i, name in enumerate(columns) if i < len(table.columns)}
    kept = {name: i for name, i in own.items() if columns[name] is table.columns[i]}
    return columns | {name: typed_column(table, i) for name, i in kept.items()}
