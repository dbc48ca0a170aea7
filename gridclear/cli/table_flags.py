"""The flags that say how to read a user's table."""

from argparse import ArgumentParser, Namespace
from typing import Any

from gridclear.core.variables import FITS, canonical_name
from gridclear.errors import InputError


def add_table_flags(parser: ArgumentParser) -> None:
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


def table_flags(args: Namespace) -> dict[str, Any]:
    """Those that were given, as the keywords of `Demand.read`."""
    options = {name: getattr(args, name) for name in ("fit", "scale", "encoding", "decimal")}
    options["product"] = args.product[0] if len(args.product or ()) == 1 else args.product
    options["columns"] = _columns(args.column) or None
    options["skip_bad_rows"] = args.skip_bad_rows or None
    return {name: value for name, value in options.items() if value is not None}


def _columns(flags: list[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for flag in flags:
        role, has_heading, heading = (part.strip() for part in flag.partition("="))
        if not has_heading:
            raise InputError(
                f"Cannot read --column {flag}. Write it like --column price=AveragePrice."
            )
        role = canonical_name(role.lower())
        if (
            role in columns and role != "product"
        ):  # a list and its history may head that one differently
            raise InputError(f"--column names {role} twice. Keep one.")
        columns.setdefault(role, []).extend([] if heading in ("", "none") else [heading])
    return columns
