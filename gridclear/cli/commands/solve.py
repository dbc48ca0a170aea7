"""The `solve` command: the outcome at given prices, for one case or for a product list."""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from gridclear.cli import model_flags, output
from gridclear.cli.case_flags import (
    add_cases_flag,
    add_markdown_flag,
    one_number,
    price_flags,
    print_cases,
    print_product_list,
)
from gridclear.errors import InputError
from gridclear.model.axes import REQUIRED_AXES

SUMMARY = "solve one case, or a table with a row for each product"


def add_flags(parser: ArgumentParser) -> None:
    model_flags.add_model_flags(parser, "VALUE")
    parser.add_argument(
        "--release",
        metavar="UNITS",
        help="also show what this many, or each of a range, earn in the clearance",
    )
    add_markdown_flag(parser, "30%")
    add_cases_flag(parser, "p1, p2, alpha")
    output.add_output_flags(parser)
    parser.epilog = output.examples(
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --theta 0:1:0.1",
        "solve --p1 100 --p2 60 --alpha 0.6 --capacity 800 --demand jackets.csv --release 250",
        "solve --cases products.xlsx -o advice.xlsx",
    )


def run(args: Namespace) -> None:
    """Solve the case that the flags describe, or each row of --cases, and print the results."""
    from gridclear.cases import solving
    from gridclear.model.checks import check_markdown
    from gridclear.model.coordinates import marked_down

    flags = price_flags(args)
    theta = flags.pop("theta", None)
    given = {dim: one_number(dim, text) for dim, text in flags.items()}
    if args.cases is not None:
        if theta is not None:
            raise InputError("--theta applies to one case, not to --cases. Drop one of them.")
        if args.release is not None:
            given["release"] = one_number("release", args.release)
        print_product_list(args, given, sets_prices=False)
        return
    if "markdown" in given:
        given["p2"] = float(marked_down(given.get("p1", 0), given.pop("markdown")))
    if missing := [model_flags.flag_of(dim) for dim in REQUIRED_AXES if dim not in given]:
        raise InputError(f"The case lacks {', '.join(missing)}. Add that, or give --cases TABLE.")
    check_markdown(given["p1"], given["p2"])
    curve = model_flags.demand_from(args, given.get("capacity", math.inf))
    model_flags.warn_if_nobody_buys(curve, given["p2"])
    inputs: dict[str, Any] = given | model_flags.function_flags(args)
    results = solving.solve(demand=curve, theta=theta, release=args.release, **inputs)
    print_cases(results, curve, args)
