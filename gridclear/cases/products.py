"""A table with a row for each product, given back with the recommendation on each row."""

import difflib
import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.demand.curve import Demand
from gridclear.demand.text import as_demand, names_a_file, warn_if_unsized
from gridclear.engine.cells import solve_cells
from gridclear.errors import InputError, warn
from gridclear.kernels.records import Results
from gridclear.tables.reading import Schema, plain, read_table
from gridclear.tables.table import Table
from gridclear.tables.writing import Columns, with_regime_names
from gridclear.values import Floats
from gridclear.variables import (
    AXES,
    BASIC_AXES,
    BEHAVIOUR,
    CASE_AXES,
    DEFAULTS,
    ITEMS,
    MONEY,
    PRICE,
    REQUIRED_AXES,
    VARIABLES,
)

_PATTERNS = {
    "p1": r"p1|price1|regularprice",
    "p2": r"p2|price2|clearanceprice",
    "alpha": r"alpha|α",
    "capacity": r"capacity|c",
    "risk_aversion": r"riskaversion|ρ",
    "patience": r"patience|δ",
    "salvage": r"salvage(value|price)?",
    "demand": r"demand(curve|function|model|type)?",
    "a": r"a",
    "b": r"b",
}
_DOMAINS = {dim: dim for dim in CASE_AXES} | {"a": "parameter", "b": "parameter"}
_LIKE_CAPACITY = ("capacity", "stock", "inventory")


def solve_table(
    path: Path,
    defaults: Mapping[str, float],
    demand: str,
    fit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Columns:
    """The table's columns, then the results.

    `defaults` stand in for columns that the table lacks, and `demand` for its empty demand cells.
    """
    required = [dim for dim in REQUIRED_AXES if dim not in defaults]
    table = read_table(path, Schema(_PATTERNS, [required or ["capacity"]]), encoding)
    if twice := defaults.keys() & table.found.keys():
        raise InputError(f"{min(twice)} is both a flag and a column of {path}. Drop one of them.")
    inputs = _read_inputs(table, defaults, decimal)
    curves = _read_curves(table, inputs, demand, fit, {"encoding": encoding, "decimal": decimal})
    table.check()

    results = {name: np.empty(len(table.lines), VARIABLES[name].dtype) for name in Results._fields}
    for curve, rows in curves:
        solved = _solve_rows(curve, {name: values[rows] for name, values in inputs.items()})
        for name, values in solved.items():
            results[name][rows] = values

    is_valid = inputs["p2"] < inputs["p1"]
    _warn_of_rows(table, ~is_valid, "p2 is not below p1", "Their regime is 'invalid'")
    _warn_of_rows(
        table,
        is_valid
        & (results["units_sold"] == 0)
        & (inputs["capacity"] > 0)
        & (inputs["p2"] > inputs.get("salvage", 0)),
        "nobody buys at either price",
        "Check their demand, a and b; the default curve is 1 − p",
    )
    flagged = {dim: inputs[dim] for dim in BEHAVIOUR if dim in defaults}
    return _echo(table, inputs) | with_regime_names(results) | flagged


def _warn_of_rows(table: Table, where: NDArray[np.bool_], fault: str, advice: str) -> None:
    if lines := [table.lines[i] for i in np.flatnonzero(where).tolist()]:
        more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
        warn(f"{table.path}: {fault} on line {', '.join(map(str, lines[:5]))}{more}. {advice}.")


def _read_inputs(
    table: Table, defaults: Mapping[str, float], decimal: str | None
) -> dict[str, Floats]:
    inputs = table.numbers(_DOMAINS, decimal)
    for name in inputs.keys() & REQUIRED_AXES:
        table.require_filled(name, inputs[name])
    for name in inputs.keys() & DEFAULTS.keys():
        inputs[name][np.isnan(inputs[name])] = DEFAULTS[name]
    if "capacity" not in {*inputs, *defaults}:
        for heading in table.headings:
            if difflib.get_close_matches(plain(heading), _LIKE_CAPACITY):
                warn(f"No capacity limit applies. If {heading!r} is one, head it 'capacity'.")
    absent = {"capacity": math.inf, **defaults}
    return {name: np.full(len(table.lines), value) for name, value in absent.items()} | inputs


def _read_curves(
    table: Table, inputs: dict[str, Floats], default: str, fit: str | None, reading: dict[str, Any]
) -> list[tuple[Demand, NDArray[np.intp]]]:
    """Each curve that is named, and its rows."""
    rows_of: dict[str, list[int]] = defaultdict(list)
    if "demand" in table.found:
        for row, cell in enumerate(table.columns[table.found["demand"]]):
            rows_of[cell.strip()].append(row)
    else:
        rows_of[""] = list(range(len(table.lines)))

    curves = []
    for text, listed in rows_of.items():
        rows = np.array(listed)
        try:
            folder = table.path.parent if text else Path()
            name = text or default
            curve = as_demand(name, fit if names_a_file(name) else None, folder, **reading)
        except InputError as error:
            if not text:
                raise
            table.note(listed[0], "demand", str(error).removesuffix("."))
            continue
        if curve not in (Demand.linear(), Demand.exponential()):
            for key in inputs.keys() & {"a", "b"}:
                for row in rows[~np.isnan(inputs[key][rows])].tolist():
                    table.note(row, key, "applies only to plain linear or exponential; empty it")
        if "a" not in inputs:
            warn_if_unsized([name], inputs["capacity"][rows])
        curves.append((curve, rows))
    return curves


def _solve_rows(curve: Demand, inputs: dict[str, Floats]) -> dict[str, NDArray[Any]]:
    """A row's own a and b only change the units of price and quantity."""
    a, b = (np.nan_to_num(inputs.get(name, 1.0), nan=1.0) for name in "ab")
    price_unit = a / b if curve == Demand.linear() else 1 / b
    units: dict[str | None, Any] = {PRICE: price_unit, MONEY: a * price_unit, ITEMS: a}
    cells = {dim: inputs[dim] / units.get(AXES[dim].units, 1) for dim in inputs.keys() & CASE_AXES}
    solved = solve_cells(curve, cells)._asdict()
    return {name: values * units.get(VARIABLES[name].units, 1) for name, values in solved.items()}


def _echo(table: Table, inputs: dict[str, Floats]) -> Columns:
    """The model's columns as they were understood, and all others as they were written."""
    names = {position: name for name, position in table.found.items()}
    taken = {*table.found, *inputs, *Results._fields}
    columns: Columns = {}
    for position, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True)):
        if position in names:
            columns[names[position]] = inputs.get(names[position], cells)
            continue
        name = heading if heading.strip() else f"column {position + 1}"
        while name in taken:
            name += "_input"
        taken.add(name)
        columns[name] = cells
    return columns | {dim: inputs[dim] for dim in BASIC_AXES}
