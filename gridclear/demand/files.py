"""Files that describe a demand curve."""

from pathlib import Path

from gridclear.errors import InputError
from gridclear.tables.reading import Schema, read_table
from gridclear.values import Floats

_SCHEMA = Schema(
    {
        "price": r"p|(unit|sale|selling|list)?prices?(per\w+|in\w+|usd|eur|gbp)?",
        "quantity": r"[qd]|(quantity|quantities|qty|units|demand|buyers|customers|volume|sales)"
        r"(sold|demanded|per\w+)?",
        "valuation": r"valuations?|wtp|willingnesstopay|reservationprices?",
        "count": r"n|counts?|number|freq(uency)?|weights?|respondents",
    },
    required=[("price", "quantity"), ("valuation",)],
    lone_column="valuation",
)


def read_demand_file(
    path: Path, encoding: str | None, decimal: str | None
) -> tuple[Floats, Floats | None, list[str]]:
    """Prices, quantities and each row's place; or valuations, None and the places."""
    table = read_table(path, _SCHEMA, encoding)
    names = next(names for names in _SCHEMA.required if set(names) <= set(table.found))
    if names == ("valuation",) and (others := table.found.keys() - {"valuation"}):
        raise InputError(
            f"{path} has valuations, and also {table.headings[table.found[others.pop()]]!r}. List "
            "one valuation for each customer, or give the columns price and quantity, where "
            "quantity counts everyone who would pay that price."
        )
    columns = table.numbers({name: name for name in names}, decimal)
    for name, values in columns.items():
        table.require_filled(name, values)
    table.check()
    return columns[names[0]], columns.get("quantity"), [f"line {line}" for line in table.lines]
