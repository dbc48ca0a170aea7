"""The flags that say how to read a user's table."""

from argparse import ArgumentParser, Namespace

from gridclear.core.variables import FITS, canonical_name
from gridclear.errors import InputError
from gridclear.io.reading.options import ReadOptions


def add_table_flags(parser: ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`."""
    add = parser.add_argument_group("your tables").add_argument
    add("--fit", choices=FITS, help="fit a curve to sales (the first three) or to offers")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=HEADING",
        help="say what a column is, such as price=AveragePrice; product=none pools the products",
    )
    add("--product", action="append", metavar="NAME", help="one product of a history; repeatable")
    add(
        "--scale",
        type=float,
        metavar="N",
        help="multiply the quantities, as by the weeks of a season",
    )
    add("--skip-bad-rows", action="store_true", help="go on without them, and list them")
    add("--encoding", help="a table's encoding, such as cp1250 (default: detected)")
    add("--decimal", metavar="MARK", help="a table's . or , (default: detected)")


def read_options(args: Namespace) -> ReadOptions:
    """Return the options that the flags of `add_table_flags` give."""
    product = args.product[0] if len(args.product or ()) == 1 else args.product
    same_name = ("fit", "scale", "skip_bad_rows", "encoding", "decimal")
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
        if role in columns and role != "product":
            raise InputError(f"--column names {role} twice. Keep one.")
        columns.setdefault(role, []).extend([] if heading in ("", "none") else [heading])
    return columns
