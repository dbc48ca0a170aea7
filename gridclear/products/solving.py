"""A table with a row for each product, given back with the recommendation on each row."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.cases.pricing import price_cells
from gridclear.cases.shares import log_unsafe_shares
from gridclear.core.checks import Floats
from gridclear.core.variables import (
    BASIC_AXES,
    BEHAVIOUR_AXES,
    CASE_AXES,
    ITEMS,
    MONEY,
    PRICE,
    quantity_info,
)
from gridclear.demand.curve import Demand, closed_form, count_knots, fit_summary_of
from gridclear.errors import warn
from gridclear.io.reading.table import Table, list_lines
from gridclear.io.writing.text import Columns, with_regime_names
from gridclear.kernels.runtime.choice import Job
from gridclear.products import list_columns
from gridclear.products.row_curves import Curves, find_curves
from gridclear.solvers.fixed_prices import Cells, solve_cells
from gridclear.solvers.releases import release_results

Arrays = dict[str, NDArray[Any]]


def solve_table(source: Any, flags: Mapping[str, float], demand: str, **options: Any) -> Columns:
    """The table's columns, then the results at its prices.

    `flags` stand in for columns that the table lacks, and `demand` for its empty demand cells.
    `options` are those of `Demand.read`.
    """
    table, inputs, curves = _read(source, flags, demand, options, sets_prices=False)
    results = _by_curve(_solve_cells, inputs, curves)
    _remark_on_shares(table, inputs, curves, results)
    is_valid = inputs["p2"] < inputs["p1"]
    _warn_of_rows(table, ~is_valid, "p2 is not below p1", "Their regime is 'invalid'")
    could_sell = is_valid & (inputs["capacity"] > 0) & (inputs["p2"] > inputs.get("salvage", 0))
    advice = "Check their demand, a and b; the default curve is 1 − p"
    _warn_of_rows(
        table, could_sell & (results["units_sold"] == 0), "nobody buys at either price", advice
    )
    caveats = _caveats(table, curves, inputs["p2"], inputs["p1"], inputs["capacity"])
    return beside_inputs(table, inputs, with_regime_names(results), caveats)


def _solve_cells(curve: Demand, cells: Cells) -> Arrays:
    solved = solve_cells(curve, cells)
    return solved._asdict() | release_results(curve, cells, solved)


def price_table(source: Any, flags: Mapping[str, float], demand: str, **options: Any) -> Columns:
    """Like `solve_table`, with the optimal prices of each row."""
    table, inputs, curves = _read(source, flags, demand, options, sets_prices=True)
    results = _by_curve(price_cells, inputs, curves)
    prices = {dim: results[f"{dim}_opt"] for dim in ("p1", "p2")}
    _remark_on_shares(table, inputs | prices, curves, results)
    caveats = _caveats(table, curves, results["p2_opt"], results["p1_opt"], inputs["capacity"])
    return beside_inputs(table, inputs, results, caveats)


def _read(
    source: Any,
    flags: Mapping[str, float],
    demand: str,
    options: dict[str, Any],
    *,
    sets_prices: bool,
) -> tuple[Table, dict[str, Floats], Curves]:
    """The sound rows, their inputs and their curves."""
    unused = ("p1", "p2", "release") if sets_prices else ()
    table, options = list_columns.read_cases(source, flags, options, unused)
    inputs = list_columns.read_inputs(table, flags, options.get("decimal"))
    folder = Path(table.name).parent
    curves = find_curves(table, folder, inputs, [demand], options, sets_prices=sets_prices)
    table.report()
    sound = table.check(options.get("skip_bad_rows", False))
    if sound.all():
        return table, inputs, curves
    table.keep(sound)
    places = (np.cumsum(sound) - 1).tolist()
    curves = [c._replace(rows=[places[row] for row in c.rows if sound[row]]) for c in curves]
    return (
        table,
        {name: values[sound] for name, values in inputs.items()},
        [c for c in curves if c.rows],
    )


def _by_curve(
    solve: Callable[[Demand, Cells], Arrays], inputs: dict[str, Floats], curves: Curves
) -> Arrays:
    results: Arrays = {}
    groups = list(_in_own_units(inputs, curves))
    solve = Job(solve, len(groups))
    for curve, rows, price_unit, item_unit in groups:
        units: dict[str | None, Any] = {
            PRICE: price_unit,
            ITEMS: item_unit,
            MONEY: price_unit * item_unit,
        }
        dims = inputs.keys() & {*CASE_AXES, "release"}
        cells = {dim: inputs[dim][rows] / units.get(quantity_info(dim).units, 1) for dim in dims}
        for name, values in solve(curve, cells).items():
            column = results.setdefault(name, np.empty(len(inputs["alpha"]), values.dtype))
            column[rows] = values * units.get(quantity_info(name).units, 1)
    return results


def _in_own_units(
    inputs: dict[str, Floats], curves: Curves
) -> Iterator[tuple[Demand, Any, Any, Any]]:
    """A closed form's a and b only change the units, so all the rows of a family go together."""
    a, b = (np.nan_to_num(inputs.get(key, np.ones_like(inputs["alpha"])), nan=1.0) for key in "ab")
    families = defaultdict(list)
    for curve, rows, _ in curves:
        if form := closed_form(curve):
            families[form[0]].append((rows, form[1:]))
        else:
            yield curve, np.array(rows), 1.0, 1.0
    for family, members in families.items():
        rows_of, parameters = zip(*members, strict=True)
        every = np.fromiter(chain.from_iterable(rows_of), np.intp)
        size, slope = np.repeat(parameters, list(map(len, rows_of)), axis=0).T * [
            a[every],
            b[every],
        ]
        yield (
            getattr(Demand, family)(),
            every,
            size / slope if family == "linear" else 1 / slope,
            size,
        )


def _remark_on_shares(table: Table, inputs: Cells, curves: Curves, results: Arrays) -> None:
    cases = ((curve, row) for curve, rows, _ in curves if count_knots(curve) for row in rows)
    log_unsafe_shares({**inputs, **results}, cases, lambda row: f"{table.place} {table.lines[row]}")


def _warn_of_rows(table: Table, where: NDArray[np.bool_], fault: str, advice: str) -> None:
    if lines := table.lines[where].tolist():
        warn(f"{table.name}: {fault} on {table.place} {list_lines(lines, 5)}. {advice}.")


def _caveats(
    table: Table, curves: Curves, lowest: Floats, highest: Floats, capacity: Floats
) -> Columns:
    """What each row must admit about its data, as a column, if any curve came from data."""
    estimated = [(seen, rows) for curve, rows, _ in curves if (seen := fit_summary_of(curve))]
    if not estimated:
        return {}
    notes, cases = [""] * len(table.lines), np.column_stack([lowest, highest, capacity]).tolist()
    for seen, rows in estimated:
        for row in rows:
            notes[row] = "; ".join(seen.caveats(*cases[row]))
    return caveats_column(table, notes)


def caveats_column(table: Table, notes: list[str]) -> Columns:
    if first := next(filter(None, notes), None):
        _warn_of_rows(
            table,
            np.array(list(map(bool, notes))),
            "see the column caveats",
            f"For the first, {first}",
        )
    return {"caveats": notes}


def beside_inputs(
    table: Table, inputs: dict[str, Floats], results: Columns, caveats: Columns
) -> Columns:
    """The model's columns as they were understood, all others as written, and then the results."""
    roles = {
        position: role for role, position in table.found.items() if role in (*inputs, "demand")
    }
    taken = {*roles.values(), *inputs, *results, *caveats}
    columns: Columns = {}
    for position, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        if position in roles:
            columns[roles[position]] = inputs.get(roles[position], cells)
            continue
        name = heading if heading.strip() else f"column {position + 1}"
        while name in taken:
            name += "_input"
        taken.add(name)
        columns[name] = cells
    basic, further = (
        {dim: inputs[dim] for dim in dims if dim in inputs}
        for dims in (BASIC_AXES, (*BEHAVIOUR_AXES, "release"))
    )
    return columns | basic | results | further | caveats
