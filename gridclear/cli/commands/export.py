"""The `export` command."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output
from gridclear.cli.cube_flags import (
    add_cube_argument,
    add_part_flags,
    add_variables_flag,
    joined,
    open_view,
)

SUMMARY = "write a cube to NetCDF, CSV or Parquet"


def add_flags(parser: ArgumentParser) -> None:
    add_cube_argument(parser)
    parser.add_argument("output", metavar="OUT", help="a name that ends in .nc, .csv or .parquet")
    add_part_flags(parser)
    add_variables_flag(parser, "the variables to export (default: all)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.epilog = output.examples(
        "export paper.zarr paper.nc",
        "export paper.zarr half.csv --sel alpha=0.5 --variables theta_opt,regime",
    )


def run(args: Namespace) -> None:
    from gridclear.analysis import exporting

    exporting.export(
        open_view(args.cube, args),
        args.output,
        variables=joined(args.variables) or "all",
        overwrite=args.overwrite,
        progress=output.shows_progress(),
    )
    output.say(f"Wrote {args.output}.")
