"""The `export` command, which writes results to a single file."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import cube_flags, output
from gridclear.model.variables import choose_variables

SUMMARY = "write a cube or a grid to NetCDF, CSV or Parquet"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `export`."""
    cube_flags.add_source_flags(parser)
    parser.add_argument("output", metavar="OUT", help="a name that ends in .nc, .csv or .parquet")
    cube_flags.add_part_flags(parser)
    cube_flags.add_variables_flag(
        parser, "the variables to export (default: all that a sweep stores)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.epilog = output.examples(
        "export paper.zarr paper.nc",
        "export paper.zarr half.csv --sel alpha=0.5 --variables theta_opt,regime",
    )


def run(args: Namespace) -> None:
    """Export the selected part of a cube or a grid."""
    from gridclear.analysis.exporting import export
    from gridclear.sources.base import GridSource

    view = cube_flags.cube_or_grid(args)
    default = choose_variables(None, view.axes) if isinstance(view.source, GridSource) else "all"
    names, progress = args.variables or default, output.shows_progress()
    export(view, args.output, variables=names, overwrite=args.overwrite, progress=progress)
    output.say(f"Wrote {args.output}.")
