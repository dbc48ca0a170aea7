"""Matching the sizes and stores of a list, its *parts*, to those of the sales."""

import difflib
import re
from collections.abc import Iterable, Sequence

from gridclear.errors import InputError
from gridclear.retail.estimation.labels import read_parts
from gridclear.retail.estimation.summary import Outlook
from gridclear.retail.products.list_columns import part_columns
from gridclear.retail.reading.table import Table

Part = tuple[str, ...]  # labels such as "size m" and "store 12"


def match_parts(table: Table, outlooks: Iterable[Outlook]) -> tuple[list[Part], list[str]]:
    """Return each row's sizes and store, from the columns whose labels the sales have too.

    It also returns a caveat if both files have stores, or sizes, and none is in both.
    """
    known = {label for outlook in outlooks for part in outlook.parts for label in part}
    own = {i: [x for (x,) in read_parts(table, [i])[0]] for i in part_columns(table)}
    spelling = _spelling_in_sales({x for labels in own.values() for x in labels}, known)
    shared = [i for i, labels in own.items() if any(spelling[x] in known for x in labels)]
    table.also_used |= {i: own[i][0].split()[0] for i in shared}
    labels, codes = read_parts(table, shared)
    roles = {label.split()[0] for label in known} - {label.split()[0] for label in labels[0]}
    caveats = (_unmatched(table, i, own[i], known, roles) for i in own if i not in shared)
    parts = [tuple(map(spelling.__getitem__, part)) for part in labels]
    return [parts[code] for code in codes], [*filter(None, caveats)]


def _spelling_in_sales(listed: set[str], known: set[str]) -> dict[str, str]:
    """Return each label as the sales write it, where it is the same number, such as 8.0 and 8."""

    def plain(label: str) -> str:
        number = re.fullmatch(r"(\w+ )0*([1-9]\d*|0+(?=[.,]))(?:[.,](\d*?)0*)?", label)
        return f"{number[1]}{number[2]}.{number[3] or ''}".rstrip(".") if number else label

    unclaimed = {plain(label): label for label in sorted(known - listed)}
    return {x: x if x in known else unclaimed.get(plain(x), x) for x in listed}


def _unmatched(
    table: Table, position: int, labels: Sequence[str], known: set[str], roles: set[str]
) -> str:
    """Return a caveat on a column none of whose labels the sales have. A misspelling raises."""
    role = labels[0].split()[0]
    names = [name for label in labels if (name := label.removeprefix(f"{role} "))]
    others = sorted(label.removeprefix(f"{role} ") for label in known if label.startswith(role))
    if role not in roles or not names or len(others) < 2:
        return ""
    for name in names if role == "store" else ():
        within = [other for other in others if {*other.split()} & {*name.split()}]
        if close := difflib.get_close_matches(name, others, 1, 0.75) or within:
            raise InputError(
                f"{table.name}: the sales have no store {name!r}. If it is {close[0]!r}, write "
                "them alike. If this stock serves all stores, delete the column "
                f"{table.headings[position].strip()!r}."
            )
    return f"the sales have no {role} {names[0]}, so the stock meets the demand of every {role}"


def demands_of(parts: Sequence[Part], outlook: Outlook) -> dict[Part, float]:
    """Return the share of the demand of each of these parts that the sales have."""
    if not parts[0]:
        return {(): 1.0}
    wanted, found = {frozenset(part): part for part in parts}, dict[Part, float]()
    labels = frozenset[str]().union(*wanted)
    for own, share in outlook.parts.items():
        if part := wanted.get(labels.intersection(own)):
            found[part] = found.get(part, 0.0) + share
    return found


def last_price_of(part: Part, outlook: Outlook) -> float:
    """Return the last price in a part's store, or in all stores if the sales do not have it."""
    store, prices = tuple(x for x in part if x.startswith("store ")), outlook.last_prices
    if store in prices:
        return prices[store]
    return max((price for own, price in prices.items() if {*store} <= {*own}), default=prices[()])
