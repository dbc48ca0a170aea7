"""The flags that say how to read a user's table."""

from argparse import ArgumentParser, Namespace

from gridclear.errors import InputError
from gridclear.model.demand.read_options import DEFAULT_OPTIONS, ReadOptions
from gridclear.model.variables import FITS, PERIODS, canonical_name


def add_table_flags(parser: ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`."""
    add = parser.add_argument_group("your tables").add_argument
    add(
        "--fit",
        choices=FITS,
        help="fit sales (the first five; poisson and seasonal suit a history), or offers",
    )
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=HEADING",
        help="say what a column is, such as price=AveragePrice; product=none pools the products, "
        "and control=promotion may be repeated",
    )
    add("--product", action="append", metavar="NAME", help="one product of a history; repeatable")
    add(
        "--scale",
        type=float,
        metavar="N",
        help="multiply the quantities, as by the weeks of a season",
    )
    add(
        "--period", choices=PERIODS, help="sum sales by this (default: the dates' spacing, or week)"
    )
    add(
        "--no-shrink",
        dest="shrink",
        action="store_false",
        help="fit each product alone, without borrowing from the others",
    )
    add(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="how to read 01/02/26 (default: detected)",
    )
    add("--skip-bad-rows", action="store_true", help="go on without them, and list them")
    add("--encoding", help="a table's encoding, such as cp1250 (default: detected)")
    add("--decimal", metavar="MARK", help="a table's . or , (default: detected)")


def read_options(args: Namespace) -> ReadOptions:
    """Return the options that the flags of `add_table_flags` give."""
    product = args.product[0] if len(args.product or ()) == 1 else args.product
    same_name = vars(DEFAULT_OPTIONS).keys() - {"columns", "product"}
    options = {name: getattr(args, name) for name in same_name}
    return ReadOptions(columns=_parse_columns(args.column) or None, product=product, **options)


def _parse_columns(flags: list[str]) -> dict[str, list[str]]:
    """Return the headings that `--column ROLE=HEADING` flags give each role; `none` gives none."""
    columns: dict[str, list[str]] = {}
    for flag in flags:
        role, has_heading, heading = (part.strip() for part in flag.partition("="))
        if not has_heading:
            raise InputError(
                f"Cannot read --column {flag}. Write it like --column price=AveragePrice."
            )
        role = canonical_name(role.lower())
        # A product list and its history may have different headings for the product.
        may_repeat = ("product", "control", "discount", "status", "size", "date")
        if role in columns and not role.startswith(may_repeat):
            raise InputError(f"--column names {role} twice. Keep one.")
        columns.setdefault(role, []).extend([] if heading in ("", "none") else [heading])
    return columns
