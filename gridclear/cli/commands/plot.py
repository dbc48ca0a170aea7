"""The `plot` command, which saves a figure of a cube or a grid."""

from argparse import ArgumentParser, Namespace
from inspect import unwrap

from gridclear.cli import cube_flags, output

SUMMARY = "draw a map or lines from a cube or a grid"

_OPTIONS = "variable x y row col hue col_wrap title figsize style"
_OPTIONS += " cmap vmin vmax norm levels robust"


def numbers(text: str) -> int | list[float]:
    """Parse --levels as a count or a list of bounds. Argparse shows this name in its error."""
    return list(map(float, text.split(","))) if "," in text else int(text)


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `plot`."""
    cube_flags.add_source_flags(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .png, .svg, .pdf or .eps file")
    add(
        "--variable",
        help="a name or an expression (default: regime); psi or pi draws the revenue curve",
    )
    add("--x", metavar="AXIS", help="the horizontal axis; alone, it draws lines")
    add("--y", metavar="AXIS", help="the vertical axis of a map")
    add("--row", metavar="AXIS", help="a row of panels for each value")
    add("--col", metavar="AXIS", help="a column of panels for each value")
    add("--hue", metavar="AXIS", help="a line for each value")
    add("--col-wrap", type=int, metavar="N", help="the most panels side by side")
    add("--title", metavar="TEXT", help='in place of ours; "" gives none')
    add("--figsize", type=float, nargs=2, metavar=("WIDTH", "HEIGHT"), help="in inches")
    output.add_style_flag(parser)
    add = parser.add_argument_group("the colour scale").add_argument
    add("--cmap", metavar="NAME", help="a Matplotlib colour map")
    add("--vmin", type=float, help="its lower end")
    add("--vmax", type=float, help="its upper end")
    add("--norm", choices=("linear", "log"))
    add("--levels", type=numbers, metavar="N|LIST", help="bands: how many bounds, or 0,1,10")
    add("--robust", action="store_true", help="end at the 2nd and 98th percentiles")
    cube_flags.add_part_flags(parser)
    parser.epilog = (
        "An axis that is neither drawn nor fixed shows its maximum for a gap, and otherwise its\n"
        "middle value.\n\n"
    ) + output.examples(
        "plot paper.zarr -o regimes.png --sel alpha=0.5 capacity=0.5",
        "plot paper.zarr -o gaps.svg --variable gap_naive --x alpha --y capacity",
        "plot paper.toml -o lines.pdf --variable gap_naive --x capacity --hue alpha",
        "plot paper.zarr -o panels.pdf --col alpha --sel capacity=0.5 --style print",
        "plot paper.zarr -o curve.pdf --x theta --sel p1=0.3 p2=0.1 alpha=0.8 capacity=0.8",
    )


def run(args: Namespace) -> None:
    """Draw the figure and save it."""
    from gridclear.plotting import figures, plots

    figures.check_picture_path(args.output)
    options = {name: vars(args)[name] for name in _OPTIONS.split()}
    # Without its wrapper, `plot` does not load pyplot or start a window system.
    figure = unwrap(plots.plot)(cube_flags.cube_or_grid(args), **options)
    figures.save(figure, args.output)
    output.say(f"Wrote {args.output}.")
