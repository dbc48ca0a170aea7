"""What the columns of a product list mean."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import CASE_AXES, DEFAULTS, REQUIRED_AXES, canonical_name
from gridclear.errors import InputError, unknown_name_error
from gridclear.estimation import columns as demand_columns
from gridclear.io.reading.reader import read_table
from gridclear.io.reading.roles import (
    PRODUCT,
    OptionalHeadings,
    Schema,
    column_flag,
    normalise_heading,
)
from gridclear.io.reading.table import Table

_SHARE = r"(share|fraction|proportion|percent|pct)?(of)?"
_WAITING = r"(customers)?(who|that)?(would|will)?wait(ing|ers)?"
_STOCK = r"(stock|inventory)"
SCHEMA = Schema(
    {
        "p1": r"p1|price1?|msrp|rrp"
        r"|(regular|full|list|original|initial|normal|base|retail|ticket)price",
        "p2": r"p2|price2|(clearance|sale|markdown|discount|discounted|reduced|promo|outlet)price",
        "alpha": rf"alpha|α|{_SHARE}myopic(customers)?{_SHARE}",
        "strategic": rf"{_SHARE}(strategic(customers)?|{_WAITING}){_SHARE}",
        "capacity": rf"capacity|c|soh"
        rf"|(opening|current|remaining|initial|total)?{_STOCK}(level|units|qty|quantity)?"
        rf"|(units|qty|quantity|{_STOCK})?(onhand|instock|available)(units|qty|quantity)?",
        "risk_aversion": r"riskaversion|ρ",
        "patience": r"patience|δ",
        "salvage": r"(salvage|scrap|residual)(value|price)(perunit)?|salvage",
        "demand": r"demand(curve|function|model|type)?",
        "release": r"(units|qty|quantity)?(to)?release(units|qty|quantity)?",
        "product": PRODUCT,
        "a": r"a",
        "b": r"b",
    },
    required=[],
    weak=r"c|price|(list|retail|base|ticket)price|msrp|rrp",
)
DOMAINS = {dim: dim for dim in (*CASE_AXES, "release")} | {
    "strategic": "alpha",
    "a": "parameter",
    "b": "parameter",
}
# Headings that may be an axis which would otherwise take its default.
_DOUBTS = {
    "capacity": rf".*({_STOCK}|capacit|onhand|availab|supply|remaining|left|balance|bestand).*"
    r"|(oh)?(qty|quantity|units|pieces)",
    "salvage": r".*(salvage|scrap|residual).*",
    "risk_aversion": r".*(avers|riskattitude).*|rho",
    "patience": r".*patien.*|delta",
}


def read_cases(
    source: Any, flags: Collection[str], options: Mapping[str, Any], unused: Collection[str] = ()
) -> tuple[Table, dict[str, Any]]:
    """The list, and the options that are left for its demand tables.

    `flags` are the axes that were given for every row, and no column plays an `unused` role.
    """
    columns, theirs = _share_out(options.get("columns", {}))
    needed = [dim for dim in REQUIRED_AXES if dim not in (*flags, *unused)]
    otherwise = ["strategic" if dim == "alpha" else dim for dim in needed]
    schema = replace(SCHEMA, required=[needed, otherwise] if needed != otherwise else [needed])
    if twice := [dim for dim in flags if columns.get(dim)]:
        raise InputError(f"{twice[0]} is both a flag and a --column. Drop one of them.")
    table = read_table(
        source,
        schema.with_columns(dict.fromkeys(unused) | columns),
        options.get("encoding"),
        options.get("decimal"),
    )
    for dim in flags:  # a flag overrules a guess from a heading, but not the axis's own name
        if any(
            canonical_name(normalise_heading(table.headings[i])) == dim.replace("_", "")
            for i in table.claims.pop(dim, ())
        ):
            raise InputError(
                f"{dim} is both a flag and a column of {table.name}. Drop one of them."
            )
    if "alpha" in flags:
        table.claims.pop("strategic", None)
    _raise_doubts(table, flags)
    return table, {**options, "columns": theirs}


def _share_out(columns: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The roles that are the product list's, and those that are its demand tables'."""
    own, theirs = SCHEMA.patterns, demand_columns.SCHEMA.patterns
    if strangers := columns.keys() - {*own, *theirs}:
        raise unknown_name_error("role of a column:", strangers.pop(), {**own, **theirs})
    if headings := columns.get("product"):  # either table may already head it in a usual way
        columns = {**columns, "product": OptionalHeadings(headings)}
    for_list = {role: columns[role] for role in columns if role in own}
    return for_list, {role: columns[role] for role in columns if role in theirs}


def _raise_doubts(table: Table, flags: Collection[str]) -> None:
    named = table.schema.named
    for position in table.claims.get("alpha", ()) if "alpha" not in named else ():
        if re.search("strateg|wait", table.headings[position], re.IGNORECASE):
            reason = "could be α, the myopic share, or 1 − α, the share who wait"
            raise table.doubt(
                position, reason, "alpha", column_flag("strategic", table.headings[position])
            )
    for role, pattern in _DOUBTS.items():
        for position in table.unclaimed() if role not in {*table.claims, *flags, *named} else ():
            word = normalise_heading(table.headings[position])
            is_like = re.fullmatch(pattern, word) or difflib.get_close_matches(
                word, [role], cutoff=0.8
            )
            if is_like and re.search(r"\d", "".join(table.texts(position))):
                raise table.doubt(
                    position, f"looks like {role}, which would change the answer", role
                )


def read_inputs(table: Table, flags: Mapping[str, float], decimal: str | None) -> dict[str, Floats]:
    """Each axis, a and b for every row. Faults in single cells are noted in the table."""
    inputs = table.numbers(DOMAINS, decimal)
    for role in inputs.keys() & {*REQUIRED_AXES, "strategic"}:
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
    return {dim: np.full(len(table.lines), value) for dim, value in absent.items()} | inputs
