"""Decides which columns of a product list hold the axes of the model, and reads their numbers."""

import difflib
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gridclear.errors import InputError, unknown_name_error, warn
from gridclear.model.axes import AXES, CASE_AXES, DEFAULTS, REQUIRED_AXES, SHARE
from gridclear.model.checks import Floats
from gridclear.model.coordinates import marked_down
from gridclear.model.demand.read_options import PlanOptions, ReadOptions
from gridclear.model.variables import canonical_name
from gridclear.retail.estimation import columns as demand_columns
from gridclear.retail.estimation import other_columns
from gridclear.retail.reading import roles
from gridclear.retail.reading.numbers import CURRENCY
from gridclear.retail.reading.reader import read_table
from gridclear.retail.reading.roles import (
    COST,
    PRODUCT,
    SIZE,
    STORE,
    Schema,
    column_flag,
    normalise_heading,
)
from gridclear.retail.reading.table import Table, list_lines

# Patterns match headings after `normalise_heading`, so they have no spaces or capitals.
_WAITING = r"(customers)?(who|that)?(would|will)?wait(ing|ers)?"
SCHEMA = Schema(
    {
        **{
            name: "|".join(filter(None, [name.replace("_", ""), *axis.aliases, axis.headings]))
            for name, axis in AXES.items()
            if name != "theta"
        },
        "markdown": r"(markdown|discount)s?(percent(age)?|pct|depth)?|(percent|pct)?off",
        "strategic": rf"{SHARE}(strategic(customers)?|{_WAITING}){SHARE}",
        "current_price": r"(current|todays?|present)(selling|retail|ticket)?price|price(now|today)",
        "release": r"(units|qty|quantity)?(to)?release(units|qty|quantity)?",
        "product": PRODUCT,
        "size": SIZE,
        "store": STORE,
        "cost": COST,
        "a": r"a",
        "b": r"b",
    },
    required=[],
    weak=r"c|price|(list|retail|base|ticket)price|msrp|rrp",
)
# The domain in which the numbers of each role must lie.
DOMAINS = {dim: dim for dim in (*CASE_AXES, "release", "markdown")}
DOMAINS |= {"strategic": "alpha", "a": "parameter", "b": "parameter", "current_price": "p1"}
_STAND_INS = {
    "p1": ["p1", "current_price"],
    "p2": ["p2", "markdown"],
    "alpha": ["alpha", "strategic"],
}
# These find a unit in a heading's brackets that is not one item, as in "Stock (cases)".
_PACKS = r"cases?|packs?|cartons?|boxe?s?|pallets?|dozens?|doz|crates?|bundles?"
_NOT_ITEMS = rf"{_PACKS}|weeks?|wks|days?|months?|cover|value|cost|retail|{CURRENCY}"
# A column with such a heading may hold an axis that would otherwise silently take its default.
_LOOKALIKES = {name: axis.lookalikes for name, axis in AXES.items() if axis.lookalikes}
_NOT_OUR_PRICE = r"%|cost|purchas|buy|supplier|trade|wholesale|landed|competit|rival"
_TOTAL = re.compile(r"\b((sub)?totals?|totaal|totale|gesamt\w*|summe)\b", re.IGNORECASE)
# A product in one size may call it "all", so these need a stock that adds up.
_MAY_BE_TOTAL = re.compile(rf"{_TOTAL.pattern}|^\W*$|\b(all|sum|overall|chain)\b", re.IGNORECASE)


def read_product_list(
    source: object,
    flags: Collection[str],
    options: ReadOptions,
    unused: Collection[str] = (),
    optional: Collection[str] = (),
) -> Table:
    """Read a product list, and work out which column holds each axis.

    `flags` are the axes that were given once for every row. No column takes an `unused` role,
    and none needs to take an `optional` one.
    """
    all_roles = {**SCHEMA.patterns, **demand_columns.SCHEMA.patterns}
    if unknown := [role for role in options.columns or () if role not in all_roles]:
        raise unknown_name_error("role of a column:", unknown[0], all_roles)
    columns = named_columns(SCHEMA, options)
    if twice := [dim for dim in flags if columns.get(dim)]:
        raise InputError(f"{twice[0]} is both a flag and a --column. Drop one of them.")
    if {"p2", "markdown"} <= {*flags}:
        raise InputError("Both p2 and a markdown give the sale price. Drop one of them.")
    given = {*flags, *(["p2"] if "markdown" in flags else [])}
    lacking = [dim for dim in REQUIRED_AXES if dim not in (*given, *unused, *optional)]
    needed = [[r for r in _STAND_INS[dim] if r not in unused] for dim in lacking]
    schema = replace(SCHEMA, required=list(itertools.product(*needed)))
    table = read_table(source, schema.with_columns(dict.fromkeys(unused) | columns), options)
    # A flag overrules a guess from a heading, but not a heading that is the axis's own name.
    for dim in given:
        headings = [normalise_heading(table.headings[i]) for i in table.candidates.pop(dim, ())]
        if dim.replace("_", "") in map(canonical_name, headings):
            raise InputError(
                f"{dim} is both a flag and a column of {table.name}. Drop one of them."
            )
    _drop_subtotals(table)
    if isinstance(options, PlanOptions) and "current_price" not in {*columns, *table.candidates}:
        _check_for_second_price(table)
    if "p1" not in {*given, *table.candidates} and "current_price" in table.candidates:
        table.candidates["p1"] = table.candidates.pop("current_price")
    if "alpha" in flags:
        table.candidates.pop("strategic", None)
    if columns.get("markdown"):
        table.candidates.pop("p2", None)
    elif "p2" in {*given, *table.candidates}:  # A markdown beside a sale price only restates it.
        table.candidates.pop("markdown", None)
    _check_for_ambiguous_columns(table, flags)
    return table


def named_columns(schema: Schema, options: ReadOptions) -> dict[str, Any]:
    """Return the headings that the user gave to the roles of this schema.

    One set of `--column` flags serves both a product list and its tables of demand.
    """
    columns = {role: h for role, h in (options.columns or {}).items() if role in schema.patterns}
    # Both tables have these, and a flag may be meant for one.
    for role in ("product", "size", "cost", *(["store"] if schema is SCHEMA else [])):
        if headings := columns.get(role):
            columns[role] = roles.OptionalHeadings(
                [headings] if isinstance(headings, str) else headings
            )
    return columns


def _check_for_ambiguous_columns(table: Table, flags: Collection[str]) -> None:
    """Raise if a column could be either α or 1 − α, or looks like an axis that is not given."""
    named = table.schema.named
    for position in table.candidates.get("alpha", ()):
        heading = table.headings[position]
        if "alpha" not in named and re.search("strateg|wait", heading, re.IGNORECASE):
            reason = "could be α, the myopic share, or 1 − α, the share who wait"
            raise table.role_error(position, reason, "alpha", column_flag("strategic", heading))
    for role, units in {
        "capacity": _NOT_ITEMS,
        "release": _PACKS,
        "p1": _PACKS,
        "p2": _PACKS,
    }.items():
        for position in table.candidates.get(role, ()) if role not in named else ():
            heading = table.headings[position].strip()
            if re.search(rf"[(\[].*(?<![a-z])({units})(?![a-z])", heading, re.IGNORECASE):
                raise InputError(
                    f"{table.name}: the column {heading!r} may not be in the units that the "
                    f"demand counts. Convert it; or if it is, give "
                    f"{column_flag(role, heading)} (columns=)."
                )
    absent = [role for role in _LOOKALIKES if role not in {*table.candidates, *flags, *named}]
    for role, position in itertools.product(absent, table.unrecognised()):
        word = normalise_heading(table.headings[position])
        is_misspelt = difflib.get_close_matches(word, [role], cutoff=0.8)
        is_similar = is_misspelt or re.fullmatch(_LOOKALIKES[role], word)
        if is_similar and re.search(r"\d", "".join(table.texts(position))):
            reason = f"looks like {role}, which would change the answer"
            raise table.role_error(position, reason, role)


def _loose_numbers(table: Table, role: str) -> Floats:
    """Return the plain numbers in a role's column, with NaN for anything else or if it has none."""
    positions = table.candidates.get(role)
    return table.loose_numbers(positions[0])[0] if positions else np.full(len(table.lines), np.nan)


def _drop_subtotals(table: Table) -> None:
    """Leave out, with a warning, the rows that add up a product's sizes or stores."""
    if not (parts := [table.distinct(i) for i in part_columns(table)]):
        return
    labels = np.array([codes for _, codes in parts]).T
    is_all, says_total = (
        np.array([np.array([*map(bool, map(words.search, x))])[codes] for x, codes in parts]).T
        for words in (_MAY_BE_TOTAL, _TOTAL)
    )
    named = (table.distinct(i)[1] for i in table.candidates.get("product", ()))
    products = min(named, key=np.max, default=np.zeros(len(labels), np.intp))
    items_of, is_suspect = defaultdict(list), is_all.any(axis=1)
    for row in np.flatnonzero(~is_suspect):
        items_of[products[row]].append(row)
    stocks, is_total = _loose_numbers(table, "capacity"), np.zeros(len(labels), bool)
    for row in np.flatnonzero(is_suspect):
        items = np.array(items_of[products[row]], np.intp)
        items = items[((labels[items] == labels[row]) | is_all[row]).all(axis=1)]
        adds_up = len(items) > 1 and 0 < stocks[row] == np.nansum(stocks[items])
        is_total[row] = adds_up or (len(items) > 0 and says_total[row].any())
    if is_total.any():
        lines = f"{table.place} {list_lines(table.lines[is_total].tolist())}"
        warn(f"{table.name}: totals of sizes or stores are not data, and are left out: {lines}.")
        table.keep_rows(~is_total)


def part_columns(table: Table) -> list[int]:
    """Return the positions of the columns of sizes and stores."""
    return [i for role in ("size", "store") for i in table.candidates.get(role, ())]


def _check_for_second_price(table: Table) -> None:
    """Raise if an unused column seems to hold today's prices, which a plan could then raise."""
    # A sale price or a cost that a flag overruled is known for what it is.
    unused = [
        i for i in table.unrecognised() if SCHEMA.recognise(table.headings[i]) in (None, "p1")
    ]
    if "p1" not in table.candidates or not unused:
        return
    full, sale, cost = (_loose_numbers(table, role) for role in ("p1", "p2", "cost"))
    for position in unused:
        heading, values = table.headings[position], table.loose_numbers(position)[0]
        is_filled = (values > 0) & (full > 0)
        restates = (np.allclose(values[is_filled], x[is_filled]) for x in (full, sale, full - cost))
        if re.search(_NOT_OUR_PRICE, heading, re.IGNORECASE) or any(restates):
            continue
        prices, shares = values[is_filled], values[is_filled] / full[is_filled]
        # A marked-down price is a round percentage off, or has an ending such as .99.
        is_round = np.abs(shares - np.round(20 * shares) / 20) * full[is_filled] < 0.011
        is_ticket = is_round | np.isin(np.round(100 * prices) % 100, (90, 95, 99))
        is_price = "price" in heading.lower() or is_ticket.mean() >= 0.5
        if is_price and np.mean((shares >= 0.2) & (shares <= 1)) >= 0.8:
            reason = f"looks like a second price, below {table.heading('p1')!r}"
            otherwise = f"{column_flag('p2', heading)} for a sale price to consider, or "
            otherwise += column_flag("current_price", None)
            raise table.role_error(position, reason, "current_price", otherwise)


def read_costs(table: Table) -> dict[int, float]:
    """Return the cost of one unit by line, for the rows of a product list that give it."""
    return other_columns.read_costs(table, table.lines)


def lacks_stock(table: Table, row: int) -> bool:
    """Return whether the list has a column of stock, and this row's cell is empty."""
    position = table.assigned.get("capacity")
    return position is not None and str(table.columns[position][row]).strip() in ("", "nan")


def stock_caveats(table: Table | None, rows: Iterable[int]) -> list[str]:
    """Return a caveat if the stock of any of these rows is empty, which may be an oversight."""
    if table is None or not any(lacks_stock(table, row) for row in rows):
        return []
    return ["no stock is given, so it is taken as unlimited (write inf if that is meant)"]


def read_inputs(table: Table, flags: Mapping[str, float]) -> dict[str, Floats]:
    """Return each row's value of each axis, and of a and b, from the columns and the flags.

    An empty cell takes the axis's default. A fault in a single cell is recorded in the table.
    """
    inputs = table.numbers(DOMAINS)
    for role in inputs.keys() & {*REQUIRED_AXES, "strategic", "markdown"}:
        table.require_filled(role, inputs[role])
    if "strategic" in inputs:
        alpha = np.round(1 - inputs.pop("strategic"), 15)
        if not np.allclose(inputs.setdefault("alpha", alpha), alpha, equal_nan=True):
            raise InputError(
                f"{table.name}: the columns {table.heading('alpha')!r} and "
                f"{table.heading('strategic')!r} do not add up to 1. Leave one out, as with "
                f"{column_flag('strategic', None)}."
            )
    for dim in inputs.keys() & DEFAULTS.keys():
        inputs[dim][np.isnan(inputs[dim])] = DEFAULTS[dim]
    absent = {"capacity": DEFAULTS["capacity"], **flags}
    inputs = {dim: np.full(len(table.lines), value) for dim, value in absent.items()} | inputs
    if "markdown" in inputs:
        inputs["p2"] = marked_down(inputs["p1"], inputs["markdown"])
    return inputs
