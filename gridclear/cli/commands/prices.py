"""The `prices` command: the optimal prices, over axes or for a product list."""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from gridclear.cli import output
from gridclear.cli.case_flags import add_cases_flag, one_number, print_cases, print_product_list
from gridclear.cli.model_flags import (
    AXIS_FORMS,
    add_model_flags,
    axis_flags,
    demand_from,
    function_flags,
)
from gridclear.errors import InputError

SUMMARY = "find the optimal prices"


def add_flags(parser: ArgumentParser) -> None:
    add_model_flags(parser, "AXIS", without=("p1", "p2", "theta"))
    add_cases_flag(parser, "alpha")
    parser.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    output.add_output_flags(parser)
    parser.epilog = f"{AXIS_FORMS}\n\n" + output.examples(
        "prices --alpha 0:1:0.25 --capacity 0.4,inf",
        "prices --alpha 0.6 --capacity 900 --demand survey.csv --fit isotonic",
        "prices --cases products.csv --demand history.csv --fit linear --scale 12 -o prices.xlsx",
    )


def run(args: Namespace) -> None:
    """Print the optimal prices for every combination of the axes, or for each row of --cases."""
    import xarray as xr

    from gridclear import limits
    from gridclear.cases.pricing import optimal_prices
    from gridclear.model.checks import parameter_label
    from gridclear.model.coordinates import make_axis

    if args.cases is not None:
        given = {dim: one_number(dim, text) for dim, text in axis_flags(args).items()}
        print_product_list(args, given, sets_prices=True)
        return
    if args.alpha is None:
        raise InputError("The share of myopic customers is missing. Add --alpha 0.5, say.")
    specs = {"alpha": args.alpha, "capacity": "inf"} | axis_flags(args)
    axes: Any = {dim: xr.DataArray(make_axis(dim, spec), dims=dim) for dim, spec in specs.items()}
    function = function_flags(args)
    own = {
        name: xr.DataArray(make_axis(parameter_label(name), spec), dims=name)
        for name, spec in function.pop("parameters", {}).items()
    }
    if (n_cases := math.prod(axis.size for axis in (axes | own).values())) > limits.AXIS_LENGTH:
        raise InputError(
            f"That makes {n_cases:,} cases, and the limit is {limits.AXIS_LENGTH:,}. Use coarser "
            "axes."
        )
    curve = demand_from(args, axes["capacity"].values, sets_prices=True)
    print_cases(
        optimal_prices(
            demand=curve,
            parameters=own,
            workers=args.workers,
            progress=output.shows_progress(),
            **axes,
            **function,
        ),
        curve,
        args,
    )
