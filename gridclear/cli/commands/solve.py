"""The `solve` command."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from gridclear.cli import output
from gridclear.cli.model_flags import (
    add_model_flags,
    axis_flags,
    demand_flag,
    demand_from,
    flag_of,
    reading_flags,
    warn_if_nobody_buys,
)
from gridclear.errors import InputError
from gridclear.variables import REQUIRED_AXES

SUMMARY = "solve one case, or a table with a row for each product"


def add_flags(parser: ArgumentParser) -> None:
    add_model_flags(parser, "VALUE")
    parser.add_argument(
        "--cases",
        metavar="TABLE",
        help="a CSV, TSV or xlsx file with columns p1, p2, alpha, and optionally capacity, "
        "risk_aversion, patience, salvage, demand, a, b; a flag can stand in for a column",
    )
    output.add_format_flag(parser)
    parser.epilog = output.examples(
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --theta 0:1:0.1",
        "solve --cases products.xlsx --format csv > advice.csv",
    )


def run(args: Namespace) -> None:
    from gridclear.cases import solving
    from gridclear.cases.products import solve_table
    from gridclear.values import check_markdown

    flags = axis_flags(args)
    theta = flags.pop("theta", None)
    given = {dim: _one_number(dim, text) for dim, text in flags.items()}
    if args.cases is not None:
        if theta is not None:
            raise InputError("--theta applies to one case, not to --cases. Drop one of them.")
        demand, reading = demand_flag(args) or "linear", reading_flags(args)
        if not isinstance(demand, str):
            raise InputError("With --cases each row has one curve. Give one --demand, or a column.")
        output.print_rows([solve_table(Path(args.cases), given, demand, args.fit, **reading)], args)
        return
    if missing := [flag_of(dim) for dim in REQUIRED_AXES if dim not in given]:
        raise InputError(f"The case lacks {', '.join(missing)}. Add that, or give --cases TABLE.")
    check_markdown(given["p1"], given["p2"])
    curve = demand_from(args, given.get("capacity", math.inf))
    warn_if_nobody_buys(curve, given["p2"])
    output.print_dataset(solving.solve(demand=curve, theta=theta, **given), args)


def _one_number(dim: str, text: str) -> float:
    from gridclear.values import single

    try:
        number = float(text)
    except ValueError:
        raise InputError(
            f"{flag_of(dim)} {text} is not one number. Write it like 0.6 or 1200; for many, "
            "use sweep."
        ) from None
    return single(dim, number)
