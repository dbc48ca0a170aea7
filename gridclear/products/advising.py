"""Advice for each row of a product list, whose cells may hold ranges."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridclear.advice.advising import Advice, checked_size, iter_advice
from gridclear.core.checks import Floats, format_value
from gridclear.core.variables import CASE_AXES, DEFAULTS, REQUIRED_AXES
from gridclear.demand.curve import Demand, closed_form
from gridclear.demand.parsing import expand_ranges
from gridclear.errors import InputError
from gridclear.io.reading.ranges import read_ranges
from gridclear.io.reading.table import Table
from gridclear.model.grid import Grid
from gridclear.parallel.progress import progress_bar
from gridclear.products import list_columns
from gridclear.products.row_curves import find_curves

Cells = Mapping[str, Sequence[Floats | None]]


def read_questions(
    source: Any, flags: Mapping[str, Floats], demands: Sequence[str], **options: Any
) -> tuple[Table, list[Grid]]:
    """The sound rows, and the question that each asks. The arguments are as for `solve_table`."""
    table, options = list_columns.read_cases(source, flags, options, unused=["release"])
    stepped = ("p1", "p2")
    cells = read_ranges(table, list_columns.DOMAINS, options.get("decimal"), stepped)
    faulty = {fault[:2] for fault in table.faults}
    for role in cells.keys() & {*REQUIRED_AXES, "strategic"}:
        for row, axis in enumerate(cells[role]):
            if axis is None and (row, table.found[role]) not in faulty:
                table.note(row, role, "is empty; give a number or a range")
    for row, axis in enumerate(cells.get("capacity", ())):
        if axis is not None and len(axis) > 1:
            table.note(row, "capacity", "has several stocks; give one, or a row for each")
    if len(flags.get("capacity", [0])) > 1:
        raise InputError("With --cases each row has one stock. Give one, or a column of them.")
    if "strategic" in cells:
        if "alpha" in cells:
            raise table.rivalry("alpha", [table.found["alpha"], table.found["strategic"]])
        cells["alpha"] = [a if a is None else np.round(1 - a, 15) for a in cells.pop("strategic")]

    curves = _curves_by_row(table, cells, flags, demands, options)
    faulty_rows, grids = {row for row, _, _ in table.faults}, {}
    for row in sorted(curves.keys() - faulty_rows):
        axes: Any = {
            dim: DEFAULTS[dim] if column[row] is None else column[row]
            for dim, column in cells.items()
            if dim in CASE_AXES
        }
        axes |= flags
        try:
            grids[row] = Grid(**axes, demand=_with_parameters(curves[row], cells, row))
            checked_size(grids[row])
        except InputError as error:
            if not table.found:
                raise
            role = "p2" if "p2" in table.found else next(iter(table.found))
            table.note(row, role, str(error).removesuffix("."))
    table.report()
    table.keep(sound := table.check(options.get("skip_bad_rows", False)))
    return table, [grids[row] for row in np.flatnonzero(sound).tolist()]


def _curves_by_row(
    table: Table,
    cells: Cells,
    flags: Mapping[str, Floats],
    demands: Sequence[str],
    options: dict[str, Any],
) -> dict[int, dict[str, Demand]]:
    def firsts(role: str, default: float) -> Floats:
        axes = cells.get(role, [flags.get(role)] * len(table.lines))
        return np.array([default if axis is None else axis[0] for axis in axes])

    inputs = {key: firsts(key, np.nan) for key in cells.keys() & {"a", "b"}}
    inputs["capacity"] = firsts("capacity", np.inf)
    defaults = [name for text in demands for name in expand_ranges(text)]
    found = find_curves(table, Path(table.name).parent, inputs, defaults, options, several=True)
    curves: dict[int, dict[str, Demand]] = {}
    for curve, rows, name in found:
        for row in rows:
            curves.setdefault(row, {})[name] = curve
    return curves


def _with_parameters(curves: dict[str, Demand], cells: Cells, row: int) -> Any:
    """A row's curve, or its several, with the values that it has of a and b."""
    given = [cells[key][row] if key in cells else None for key in "ab"]
    if any(axis is not None for axis in given):
        families = [form[0] for form in map(closed_form, curves.values()) if form]
        a, b = ([1.0] if axis is None else axis for axis in given)
        texts = [
            f"{family}:a={format_value(size)},b={format_value(slope)}"
            for family, size, slope in itertools.islice(itertools.product(families, a, b), 10**5)
        ]
        return texts if len(texts) > 1 else texts[0]
    return curves if len(curves) > 1 else next(iter(curves.values()))


def advise_each(grids: Sequence[Grid], progress: bool, workers: int | None) -> Iterator[Advice]:
    with progress_bar(progress, sum(map(checked_size, grids)), len(grids)) as advance:
        yield from iter_advice(grids, advance, workers)
