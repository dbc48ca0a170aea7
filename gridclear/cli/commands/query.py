"""The `query` command, which lists, ranks or counts cells."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from gridclear import limits
from gridclear.cli import cube_flags, output
from gridclear.errors import InputError
from gridclear.model.variables import split_names

if TYPE_CHECKING:
    from gridclear.io.writing.text import Columns
    from gridclear.sources.base import View

_TERMINAL_ROWS = 50

SUMMARY = "list, rank or count the cells of a cube or a grid"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `query`."""
    cube_flags.add_source_flags(parser)
    cube_flags.add_part_flags(parser)
    add = parser.add_argument
    cube_flags.add_where_flag(parser)
    add("--top", type=int, metavar="N", help="only N rows: the first, or the best by --sort")
    add("--sort", metavar="EXPRESSION", help="rank by this, largest first; needs --top")
    add("--ascending", action="store_true", help="rank the smallest first")
    add("--descending", action="store_false", dest="ascending", help="the largest, as by default")
    by_help = "rank or count within these, or regime"
    add("--by", action="extend", type=split_names, metavar="AXES", help=by_help)
    add("--count", action="store_true", help="count the matches, and give their share")
    cube_flags.add_variables_flag(parser, "the variables to show")
    output.add_output_flags(parser)
    parser.epilog = output.examples(
        "query paper.zarr --sel p1=0.3 p2=0.1 alpha=0.8 capacity=0.8",
        'query paper.zarr --where "gap_naive > 10 and alpha >= 0.5" --format csv',
        "query paper.toml --top 1 --sort revenue_opt --by alpha,capacity",
        "query paper.zarr --count --by alpha,regime",
        "query paper.zarr --top 10 --sort gap_two_extreme",
    )


def run(args: Namespace) -> None:
    """Print the matching cells or their count. A terminal gets only the first rows by default."""
    from gridclear.analysis.file_sizes import check_room_for_rows
    from gridclear.analysis.queries import Query
    from gridclear.io.writing.text import count_rows

    if args.sort is not None and args.top is None:
        raise InputError("--sort ranks a stated number of rows. Add --top N.")
    if args.ascending and args.sort is None:
        raise InputError("--ascending needs something to rank by. Add --sort VARIABLE.")
    if args.top is not None and args.top < 1:
        raise InputError(f"--top {args.top} asks for no rows. Use 1 or more.")
    view = cube_flags.cube_or_grid(args)
    where = cube_flags.condition(args)
    query = Query(
        view, args.variables, where, top=args.top, sort=args.sort, by=args.by, count=args.count
    )
    if args.count:
        output.print_columns(query.summary(progress=output.shows_progress()), args)
        return

    # A ranking or a few rows are collected in memory. Any other result is streamed.
    batches: Iterable[Columns]
    if args.sort or args.by or (args.top and args.top <= limits.TOP_ROWS):
        batches = [query.summary(ascending=args.ascending, progress=output.shows_progress())]
    else:
        batches = _first_rows(query.rows(), args.top) if args.top else query.rows()
        if args.saved_to is not None:
            is_as_stored = args.show is None and args.digits is None
            check_room_for_rows(args.saved_to, query, args.top, is_as_stored=is_as_stored)
    batches = _report_if_empty(batches, view)
    if args.top is None and sys.stdout.isatty() and args.saved_to is None and args.pivot is None:
        shown = list(_first_rows(batches, _TERMINAL_ROWS + 1))
        output.print_rows(_first_rows(shown, _TERMINAL_ROWS), args)
        if sum(map(count_rows, shown)) > _TERMINAL_ROWS:
            output.say(
                f"These are the first {_TERMINAL_ROWS} rows. For all of them, use a pipe or a "
                "file, as in: -o rows.csv"
            )
    else:
        output.print_rows(batches, args)


def _report_if_empty(batches: Iterable[Columns], view: View) -> Iterator[Columns]:
    """Yield the batches and, if none had a row, say why on standard error."""
    from gridclear.io.writing.text import count_rows
    from gridclear.sources.base import NO_VALID_CELL

    n_rows = 0
    for batch in batches:
        n_rows += count_rows(batch)
        yield batch
    if n_rows == 0:
        output.say("No cell matches." if view.has_valid_cells else NO_VALID_CELL)


def _first_rows(batches: Iterable[Columns], count: int) -> Iterator[Columns]:
    """Yield the first `count` rows, without computing any later batch."""
    from gridclear.io.writing.text import count_rows

    for batch in batches:
        yield {name: column[:count] for name, column in batch.items()}
        count -= count_rows(batch)
        if count <= 0:
            return
