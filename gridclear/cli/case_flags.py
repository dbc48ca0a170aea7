"""The flags of the commands that answer case by case."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from gridclear.cli.model_flags import demand_flag, flag_of
from gridclear.cli.table_flags import table_flags
from gridclear.errors import InputError

if TYPE_CHECKING:
    from gridclear.tables.writing import Columns


def add_cases_flag(parser: ArgumentParser, required: str) -> None:
    parser.add_argument(
        "--cases",
        metavar="TABLE",
        help=f"a product list with the columns {required}, and optionally product, capacity, "
        "risk_aversion, patience, salvage, demand, a and b; a flag can stand in for a column",
    )


def one_number(dim: str, text: str) -> float:
    from gridclear.values import single

    try:
        number = float(text)
    except ValueError:
        raise InputError(
            f"{flag_of(dim)} {text} is not one number. Write it like 0.6 or 1200; for many, use "
            "sweep."
        ) from None
    return single(dim, number)


def answer_table(args: Namespace, given: dict[str, float], *, sets_prices: bool) -> "Columns":
    from gridclear.cases import products

    demand = demand_flag(args) or "linear"
    if not isinstance(demand, str) or len(args.product or ()) > 1:
        raise InputError("With --cases each row has one curve. Give one, or a column of them.")
    answer = products.price_table if sets_prices else products.solve_table
    return answer(args.cases, given, demand, **table_flags(args))
