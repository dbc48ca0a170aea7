"""The flags and the output shared by the commands that answer case by case."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from gridclear.cli import output
from gridclear.cli.model_flags import axis_flags, demand_flag, flag_of
from gridclear.cli.table_flags import read_options
from gridclear.errors import InputError
from gridclear.model.axes import DEFAULTS

if TYPE_CHECKING:
    from xarray import Dataset

    from gridclear.io.writing.text import Columns
    from gridclear.model.demand.collection import Demands


def add_cases_flag(parser: ArgumentParser, required: str) -> None:
    """Add --cases, whose help lists the `required` columns."""
    parser.add_argument(
        "--cases",
        metavar="TABLE",
        help=f"a product list with the columns {required}, and optionally product, "
        f"{', '.join(DEFAULTS)}, demand, a and b; a flag can stand in for a column",
    )


def add_markdown_flag(parser: ArgumentParser, example: str) -> None:
    """Add --markdown, which stands in for --p2."""
    text = f"how far the sale price is below p1, such as {example}, in place of --p2"
    parser.add_argument("--markdown", metavar="PERCENT", help=text.replace("%", "%%"))


def price_flags(args: Namespace) -> dict[str, str]:
    """Return the text of the axis flags and of --markdown."""
    if args.markdown is None:
        return axis_flags(args)
    if args.p2 is not None:
        raise InputError("Both --p2 and --markdown give the sale price. Drop one of them.")
    return axis_flags(args) | {"markdown": args.markdown}


def one_number(dim: str, text: str) -> float:
    """Return the value of an axis's flag, or raise if it is a list or a range."""
    from gridclear.model.checks import single_value
    from gridclear.model.coordinates import expand_axis

    if "," in text or ":" in text:
        raise InputError(
            f"{flag_of(dim)} {text} is not one number. Write it like 0.6 or 1200; for many, use "
            "sweep or advise."
        )
    return single_value(dim, expand_axis(dim, text))


def print_cases(dataset: "Dataset", demand: "Demands", args: Namespace) -> None:
    """Print the results of `solve` or `prices`, after advice on how many units to release."""
    from gridclear.model.demand.collection import by_label
    from gridclear.retail.advice.shares import describe_release, log_unsafe_shares

    columns = output.columns_of(dataset)
    if "p1_opt" in columns:  # It came in a later release, so it goes last.
        columns["units_sold"] = columns.pop("units_sold")
    n_cases = len(columns["alpha"])
    # The results of `prices` have optimal prices in place of given ones.
    cases: Columns = {dim: columns.get(f"{dim}_opt") for dim in ("p1", "p2")} | columns
    curves = [by_label(demand)[label] for label in columns.get("demand", [""] * n_cases)]
    is_one = not dataset["clearance_units"].squeeze().dims
    if is_one and output.is_for_reading(args):
        case = {name: column[0] for name, column in cases.items()}
        output.say(describe_release(case, curves[0](0.0)))
    rows = zip(curves, range(1 if is_one else n_cases), strict=False)
    if "model" not in dataset.attrs:  # The equilibria of a user's model are not known.
        log_unsafe_shares(cases, rows, lambda row: "" if is_one else f"row {row + 1}")
    output.print_columns(columns, args)


def refuse_model(args: Namespace) -> None:
    """Raise if a model is given with --cases, whose rows are solved for the built-in customers."""
    if args.model is not None or args.parameter:
        raise InputError(
            "--cases does not support --model or --parameter. Drop them, or pass the list's "
            "columns to gridclear.solve."
        )


def print_product_list(args: Namespace, given: dict[str, float], *, sets_prices: bool) -> None:
    """Print the list that --cases names, with each row's results. `given` applies to every row."""
    from gridclear.retail.products.solving import answer_product_list, with_own_types

    refuse_model(args)
    demand = demand_flag(args) or "linear"
    if not isinstance(demand, str) or len(args.product or ()) > 1:
        raise InputError("With --cases each row has one curve. Give one, or a column of them.")
    columns, table = answer_product_list(args.cases, given, demand, read_options(args), sets_prices)
    output.print_rows(
        [with_own_types(table, columns) if output.wants_workbook(args) else columns], args
    )
