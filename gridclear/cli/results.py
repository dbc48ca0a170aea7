"""The commands that read results: stats, query and export."""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gridclear.analysis.gaps import summarise
from gridclear.cli import shared
from gridclear.engine.sources import NO_VALID_CELL, Computed, View
from gridclear.errors import InputError
from gridclear.model.axes import describe_axis
from gridclear.tables.writing import Columns, count_rows
from gridclear.variables import CELL_DIMS, canonical, choose_policy, choose_stored

_TERMINAL_ROWS = 50


def stats(args: Namespace) -> None:
    policy = None if args.policy is None else choose_policy(args.policy)
    view = _cube_or_grid(args)
    if policy:
        choose_stored([f"gap_{policy}"], view.source.variables)
    started = time.perf_counter()
    with shared.cluster(args):
        columns = summarise(
            view,
            shared.joined(args.by),
            args.thresholds,
            args.quantiles,
            workers=args.workers,
            progress=shared.shows_progress(),
        ).columns()
        seconds = time.perf_counter() - started
        if policy:
            columns = {
                name: values[columns["policy"] == policy] for name, values in columns.items()
            }
        if args.refine:
            columns |= _refined(view, columns, args)
    shared.print_rows([columns], args)
    if isinstance(view.source, Computed):
        n_cells = math.prod(len(view.axes[dim]) for dim in CELL_DIMS)
        axes = "; ".join(f"{dim}: {describe_axis(view.axes[dim])}" for dim in CELL_DIMS)
        demand = view.source.grid.demand
        shared.say(
            f"{n_cells:,} cells in {seconds:.3g} s ({shared.describe_speed(n_cells, seconds)}), "
            f"nothing stored; {shared.describe_valid(view.axes)}. {axes}; demand: {demand}"
        )


def _cube_or_grid(args: Namespace) -> View:
    source, flags = args.source, shared.grid_flags(args)
    if source is None and not flags:
        raise InputError("Give a cube, a TOML spec, or a grid's flags. See: gridclear stats --help")
    if source is None or Path(source).suffix.lower() == ".toml":
        return shared.open_view(shared.grid_from(source, args), args)
    if flags:
        raise InputError(
            f"--{next(iter(flags))} describes a grid, but {source} is a cube. To take a part of "
            "it, use --sel, as in --sel alpha=0.5."
        )
    return shared.open_view(source, args)


def _refined(view: View, columns: Columns, args: Namespace) -> Columns:
    """For each row, the worst case within the bounds of the axes that it reduces."""
    from gridclear.analysis.worst import worst_case

    fixed = [dim for dim in view.axes if dim in columns]
    names = ["gap", *(dim for dim in CELL_DIMS if dim not in fixed)]
    refined = {name: np.full(len(columns["policy"]), np.nan) for name in names}
    for row in np.flatnonzero(columns["n_cells"]):
        part = view.select({dim: columns[dim][row] for dim in fixed})
        worst = worst_case(part, columns["policy"][row], workers=args.workers)
        for name in names:
            refined[name][row] = worst[name]
    return {f"refined_{name}": values for name, values in refined.items()}


def query(args: Namespace) -> None:
    from gridclear.analysis.queries import Query

    if args.sort is not None and args.top is None:
        raise InputError("--sort ranks a stated number of rows. Add --top N.")
    if args.ascending and args.sort is None:
        raise InputError("--ascending needs something to rank by. Add --sort VARIABLE.")
    if args.top is not None and args.top < 1:
        raise InputError(f"--top {args.top} asks for no rows. Use 1 or more.")
    view = shared.open_view(args.cube, args)
    names = _query_variables(view, args)
    where = args.where and " and ".join(f"({condition})" for condition in args.where)
    asked = Query(view, names, where, args.sort and canonical(args.sort))

    batches: Iterable[Columns]
    batches = [asked.top(args.top, ascending=args.ascending)] if args.sort else asked.rows()
    batches = _noting_none(batches, view)
    if args.top is not None:
        batches = _first_rows(batches, args.top)
    elif sys.stdout.isatty():
        shown = list(_first_rows(batches, _TERMINAL_ROWS + 1))
        shared.print_rows(_first_rows(shown, _TERMINAL_ROWS), args)
        if sum(map(count_rows, shown)) > _TERMINAL_ROWS:
            shared.say(
                f"These are the first {_TERMINAL_ROWS} rows. For all of them, send the output to a "
                "file or a pipe, as in: --format csv > rows.csv"
            )
        return
    shared.print_rows(batches, args)


def _query_variables(view: View, args: Namespace) -> list[str]:
    stored = view.source.variables
    if (asked := shared.joined(args.variables)) is not None:
        return choose_stored(asked, stored)
    # Variables over θ would repeat every row, so they come only when θ is in question.
    without_theta = [name for name in stored if "theta" not in view.dims(name)]
    wants_theta = "theta" in view.chosen or args.sort in ("psi", "pi")
    return list(stored) if wants_theta or not without_theta else without_theta


def _noting_none(batches: Iterable[Columns], view: View) -> Iterator[Columns]:
    n_rows = 0
    for batch in batches:
        n_rows += count_rows(batch)
        yield batch
    if n_rows == 0:
        shared.say("No cell matches." if view.has_valid_cells else NO_VALID_CELL)


def _first_rows(batches: Iterable[Columns], count: int) -> Iterator[Columns]:
    for batch in batches:
        yield {name: column[:count] for name, column in batch.items()}
        count -= count_rows(batch)
        if count <= 0:
            return


def export(args: Namespace) -> None:
    from gridclear.analysis import exporting

    exporting.export(
        shared.open_view(args.cube, args),
        args.output,
        variables=shared.joined(args.variables) or "all",
        overwrite=args.overwrite,
        progress=shared.shows_progress(),
    )
    shared.say(f"Wrote {args.output}.")
