"""The `plot` command."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output
from gridclear.cli.cube_flags import add_cube_argument, add_part_flags, open_view

SUMMARY = "draw a map or lines from a cube"


def add_flags(parser: ArgumentParser) -> None:
    add_cube_argument(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .png, .svg or .pdf file")
    add("--variable", help="default: regime; psi or pi draws the revenue curve")
    add("--x", metavar="AXIS", help="the horizontal axis; alone, it draws lines")
    add("--y", metavar="AXIS", help="the vertical axis of a map")
    add_part_flags(parser)
    parser.epilog = (
        "An axis that is neither drawn nor fixed shows its maximum for a gap, and otherwise its\n"
        "middle value.\n\n"
    ) + output.examples(
        "plot paper.zarr -o regimes.png --sel alpha=0.5 capacity=0.5",
        "plot paper.zarr -o gaps.svg --variable gap_naive --x alpha --y capacity",
        "plot paper.zarr -o curve.pdf --x theta --sel p1=0.3 p2=0.1 alpha=0.8 capacity=0.8",
    )


def run(args: Namespace) -> None:
    from gridclear.pictures import figures, plots

    figures.check_picture_path(args.output)
    figure = plots.plot(open_view(args.cube, args), args.variable, args.x, args.y)
    figures.save(figure, args.output)
    output.say(f"Wrote {args.output}.")
