"""The `describe` command, which gives statistics of any expression."""

from argparse import ArgumentParser, Namespace
from inspect import unwrap

from gridclear.cli import cube_flags, output
from gridclear.cli.model_flags import AXIS_FORMS, PAPER_GRID

SUMMARY = "the mean, spread, extremes, quantiles or histogram of any expression"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `describe`."""
    cube_flags.add_source_flags(parser)
    parser.add_argument("expression", metavar="EXPRESSION", help='such as "revenue_opt / p1"')
    cube_flags.add_group_flags(parser)
    parser.add_argument("--bins", metavar="N|EDGES", help="for a histogram, such as 20 or 0:1:0.1")
    cube_flags.add_part_flags(parser)
    cube_flags.add_worker_flags(parser)
    output.add_output_flags(parser, may_draw=True)
    parser.epilog = f"{AXIS_FORMS}\nFrom a grid, nothing is stored.\n\n" + output.examples(
        'describe paper.zarr "revenue_opt / p1" --by alpha --quantiles 0.5',
        'describe paper.zarr gap_naive --where "regime != sold_out" --bins 20 -o gaps.png',
        f"describe {PAPER_GRID} surplus_strategic_opt --by regime --weights capacity",
    )


def run(args: Namespace) -> None:
    """Print the statistics, or draw their histogram or their mean."""
    from gridclear.analysis.descriptions import describe_view

    if args.pivot is not None:
        args.by = [*(args.by or ()), args.pivot]
    view, where = cube_flags.cube_or_grid(args), cube_flags.condition(args)
    asked = args.expression, args.by, where, args.weights, args.quantiles, args.bins
    with cube_flags.cluster(args):
        summary = describe_view(view, *asked, args.workers, output.shows_progress())
    if output.wants_picture(args):
        from gridclear.plotting.plots import plot

        # Without its wrapper, `plot` does not load pyplot or start a window system.
        output.save_picture(unwrap(plot)(summary.dataset(), style=args.style), args)
        return
    columns = summary.columns()
    if args.bins is not None and args.show is None and output.is_for_reading(args):
        args.show = [*summary.groups, "bin_low", "bin_high", "histogram"]
    output.print_columns(columns, args)
