"""Decides whether a table holds sales, valuations or answers to offers, and reads its columns.

Headings are only guesses. Where a wrong guess would change the curve, these functions raise an
error that names the `--column` flag which settles it.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from gridclear.errors import InputError
from gridclear.model.checks import Floats
from gridclear.retail.reading.numbers import CURRENCY, looks_numeric
from gridclear.retail.reading.roles import (
    COST,
    PRODUCT,
    SIZE,
    STORE,
    Schema,
    column_flag,
    normalise_heading,
)
from gridclear.retail.reading.table import Table

# Patterns match headings after `normalise_heading`, so they have no spaces or capitals.
_HOW_MANY = r"((total|n|no|num|number|count)(of)?)?"
_ASKED = rf"{_HOW_MANY}(respondents|asked|offered|surveyed|interviewed|responses)|samplesize"
OUT_OF_STOCK = r"outofstock|stockouts?|soldout|^oos$"
_RUNNING = r"cumul|running|(?<![a-z])([ymqws]td|to.date)(?![a-z])"
NOT_A_SALE = r"test|training|transfer"  # A yes under such a heading may mark a row as no sale.
DISCOUNTS = ("discount", "discount_percent", "discount_per_unit")
_PRICE_OR_TOTAL = r"(item|line|total)price|(net|gross|total)?amount|(sub)?total|value"
SCHEMA = Schema(
    {
        "price": r"p|(lineitem)?"
        r"(unit|sales?|sell(ing)?|list|retail|net|gross|actual|average|avg|mean|offer|offered)?"
        r"prices?(per\w+|in\w+|each|usd|eur|gbp|paid|offered)?|bid(amount|price)?",
        "quantity": rf"[qd]|{_HOW_MANY}(order|ordered|weekly|daily|monthly|unit|sales|lineitem)?"
        r"(quantity|quantities|qty|units|demand|buyers|customers|volume|sales|itemssold)"
        r"(sold|demanded|ordered|purchased|per\w+)?"
        r"|(net|gross|item|line)(quantity|qty|units|items)(sold)?",
        "product": rf"{PRODUCT}|(product|item)(variantsku|title)",
        "size": SIZE,
        "valuation": r"valuations?|(max|maximum)?(wtp|willingnesstopay)|reservationprices?",
        "offered": _ASKED,
        "weight": r"n|counts?|number|freq(uency)?|\w*(weights?|wgt|wght)\d*|\w{0,6}wt\d*|share"
        rf"|(weight|wgt|wt)\w+|percent|{_HOW_MANY}(people|persons|votes|answers)|anzahl",
        "accepted": rf"y|{_HOW_MANY}(yes|accept(s|ed)?|bought|purchased?)"
        r"|(would|will)?buy|answer|response",
        "refused": rf"no|{_HOW_MANY}(no|refused|declined|rejected)",
        "revenue": r"(gross|net|total|line|sales|(ordered)?product)?"
        r"(revenue|turnover|takings|sales)(value|amount)?(usd|eur|gbp)?"
        rf"|line(total|amount|value)|ext(ended)?(price|amount)|{_PRICE_OR_TOTAL}",
        "date": r"(order|invoice|sales?|purchase|transaction|calendar|business|fiscal|iso|year)?"
        r"(date|datetime|timestamp|datum|day|week|wk|month|quarter|year|period)"
        r"(id|no|nr|num|number|key|start(ing)?|end(ing)?|commencing|of(sale|year)|date)*"
        r"|(created|ordered|sold|purchased)(at|on)|fy",
        "store": STORE,
        "order": r"(amazon|sales)?(order|invoice|transaction|receipt|basket)"
        r"(id|no|nr|num|number|ref)?",
        "in_stock": r"(is)?(instock|available)|availability|(closing|ending|end|remaining)?"
        rf"(stock|inventory|onhand)(level|units|qty|left|remaining|onhand|status)?|(is)?({OUT_OF_STOCK})",
        "status": r"\w*(status|type)"
        r"|(is)?(cancell?ed|cancel|void(ed)?|deleted)(at|on|date|reason|flag)?",
        "discount": r"\w*(disc(ount)?s?|coupons?|vouchers?|markdown|rebates)"
        r"(amount|amt|value|pct|percent(age)?|rate|total|applied|perunit)?",
        "returned": r"(is|was|order|total|units|qty|quantity|items)?(return|refund)(ed|s)?"
        r"(flag|units|qty|quantity|items|amount)?"
        r"|(units|qty|quantity|items)cancell?ed|cancell?ed(units|qty|quantity|items)",
        "control": "(?!)",  # Only the user can say that a column is one of these four.
        "discount_percent": "(?!)",
        "discount_per_unit": "(?!)",
        "tax": "(?!)",
        "cost": COST,
    },
    required=[
        ("price", "quantity"),
        ("price", "accepted"),
        ("valuation",),
        ("revenue", "quantity"),
        ("cost", "quantity"),
    ],
    lone_column="valuation",
    weak=r"[pqd]|(list|retail|average|avg|mean)prices?|(total)?sales|customers|units",
    vetoes={
        "quantity": rf"(?<![a-z])({CURRENCY}|dollars?|euros?|value)(?![a-z])|{_RUNNING}",
        "weight": r"cumul|\b(k?g|lbs?|oz)\b|body|birth|ship|pack",
        "refused": r"\.\s*$",
        "date": r"^\s*weekends?\s*$",
        "discount": r"ship|tax|\bvat\b",
    },
)
# This matches a column that has no role, but that may say when a row was sold.
PERIOD = r".*(date|week|day|month|period|year|quarter|time).*|when|\w+ed(at|on)|paid(at|on)"
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}
_YES = ("yes", "y", "true", "1", "1.0", "accept", "accepted")
_NO = ("no", "n", "false", "0", "0.0", "refuse", "refused", "reject", "rejected")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)


class Observations(NamedTuple):
    """The numbers in a demand table, with one element of each array for each row."""

    kind: Literal["sales", "valuations", "offers"]
    prices: Floats  # The price of each row, or its valuation.
    counts: Floats  # The units sold, the customers with that valuation, or the offers accepted.
    offered: Floats | None = None  # The number of people asked, in a table of offers.


def read_observations(table: Table) -> Observations:
    """Work out the kind of table from its headings, and return its numbers.

    A fault in a single cell is recorded in the table. An ambiguous column is an error.
    """
    _settle_candidates(table)
    roles, named = table.candidates.keys(), table.schema.named
    if "valuation" in roles and (named.get("valuation") or not {"price", "quantity"} <= roles):
        return _read_valuations(table)
    if "price" not in roles:
        return _read_sales(table)
    if "quantity" not in roles or named.get("accepted"):
        return _read_offers(table, "accepted")
    if named.get("offered") or named.get("refused"):
        return _read_offers(table, "quantity")
    if not named.get("quantity"):
        # Beside a count of those who were asked, "buyers" are those who accepted.
        counts_buyers = re.search("buyers|customers", normalise_heading(table.heading("quantity")))
        if "offered" in roles and counts_buyers:
            return _read_offers(table, "quantity")
        visitors = table.candidates.get("weight") or unrecognised_like(
            table, "visitors|visits|shown|views"
        )
        if suspects := table.candidates.get("offered") or (counts_buyers and visitors):
            settled = column_flag("quantity", table.heading("quantity"))
            raise table.role_error(
                suspects[0], "may count those who were asked", "offered", settled
            )
    return _read_sales(table)


def _settle_candidates(table: Table) -> None:
    """Choose among the columns that claim a role, where their values or neighbours show which."""
    candidates, named = table.candidates, table.schema.named
    words = list(map(normalise_heading, table.headings))
    # A bare "sales" counts units only if nothing else does, and no other sales are money.
    vague = [i for i in candidates.get("quantity", ()) if words[i] in ("sales", "totalsales")]
    is_money = any("sales" in words[i] for i in candidates.get("revenue", ()))
    if vague and "quantity" not in named and (is_money or len(candidates["quantity"]) > len(vague)):
        if not (others := [i for i in candidates["quantity"] if i not in vague]):
            other = f"name the units with {column_flag('quantity')}"
            raise table.role_error(vague[0], "seems to hold money", "quantity", other)
        candidates["quantity"] = others
        if not {"revenue", "price"} & {*named, *candidates}:
            candidates["revenue"] = vague
    sample = table.select(np.arange(len(table.lines)) % (len(table.lines) // 5000 + 1) == 0)
    for role in ("price", "revenue", "quantity", "product", "date", "order", "in_stock"):
        table.prefer(role, lambda i: any(sample.distinct(i)[0]))
        # A year that never changes still belongs to its weeks, and two equal cells show nothing.
        if role != "date" and len(table.lines) > 2:
            table.prefer(role, lambda i: len({*sample.distinct(i)[0]} - {""}) > 1)
    for pattern in ("net", "gross", "product"):
        table.prefer("revenue", lambda i: words[i].startswith(pattern))  # noqa: B023
    for role in ("price", "quantity"):
        table.prefer(role, lambda i: not words[i].startswith("gross"))

    # Shopify calls an order's number its name, and WooCommerce the selling price a cost.
    if "name" in words and "lineitemquantity" in words and "order" not in named:
        candidates["order"] = [words.index("name")]
    if "quantity" in candidates and not {"price", "revenue", "valuation"} & candidates.keys():
        position = candidates.pop("cost")[0]
        if words[position] != "itemcost" or "order" not in candidates:
            other = f"name what was paid with {column_flag('price')}"
            raise table.role_error(
                position, "may be your cost or the selling price", "price", other
            )
        candidates["price"] = [position]


def unrecognised_like(table: Table, pattern: str) -> list[int]:
    """Return the positions of the columns that have no role and whose heading matches."""
    headings = {i: normalise_heading(table.headings[i]) for i in table.unrecognised()}
    return [i for i, heading in headings.items() if re.fullmatch(pattern, heading)]


def _required_numbers(table: Table, **domains: str) -> list[Floats]:
    """Return the numbers of those roles that the table has, recording empty cells as faults."""
    columns = table.numbers(domains)
    for role, values in columns.items():
        table.require_filled(role, values)
    return list(columns.values())


def _read_sales(table: Table) -> Observations:
    """Read prices and units sold, or raise if a column of either seems to hold revenue.

    A return has negative units. A row that sold nothing needs no price, and then has NaN.
    """
    role = price_role(table)
    heading = normalise_heading(table.heading(role))
    if (
        role == "revenue"
        and role not in table.schema.named
        and re.fullmatch(_PRICE_OR_TOTAL, heading)
    ):
        reason = "could be the total of a row, or the price of one unit"
        other = column_flag("price", table.heading(role))
        raise table.role_error(table.candidates[role][0], reason, role, other)
    amounts, quantities = table.numbers({role: "net amount", "quantity": "net quantity"}).values()
    # A column of sale prices is often empty where the regular price was paid.
    regular = set(SCHEMA.candidates(table.headings).get("price", ())) - {table.assigned[role]}
    if role == "price" and role in table.schema.named and len(regular) == 1:
        amounts = np.where(np.isnan(amounts), table.loose_numbers(*regular)[0], amounts)
    _check_one_currency(table, table.assigned[role])
    if re.search(_RUNNING, table.heading("quantity"), re.IGNORECASE) and has_periods(table):
        raise InputError(
            f"{table.name}: the column {table.heading('quantity')!r} is a running total. Give each "
            "period's own units, which are its total less the one before."
        )
    table.require_filled("quantity", quantities)
    table.require_filled(role, np.where(quantities == 0, 0.0, amounts))
    if role == "revenue" and "returned" in table.candidates:  # Refunds may exceed a total's sales.
        amounts = np.where((amounts < 0) & (quantities >= 0), np.nan, amounts)
    for row in np.flatnonzero((amounts < 0) & (quantities >= 0)).tolist():
        remedy = "use a finite price of 0 or more, and a negative quantity for a return"
        table.add_fault(row, role, f"'{amounts[row]:g}' is out of range; {remedy}")
    prices = np.abs(amounts)
    if role == "revenue":
        prices /= np.where(quantities == 0, np.nan, np.abs(quantities))
    if "quantity" not in table.schema.named:
        position = table.assigned["quantity"]
        other = f"name the units with {column_flag('quantity')}"
        cells = table.columns[position]
        if not isinstance(cells, np.ndarray) and re.search(CURRENCY, "\n".join(cells[:1000])):
            raise table.role_error(position, "holds money, not units", "quantity", other)
        heading = normalise_heading(table.heading("quantity"))
        if "sales" in heading and _looks_like_revenue(prices, quantities):
            reason = "is always a multiple of the price, as revenue is"
            raise table.role_error(position, reason, "quantity", other)
    return Observations("sales", prices, quantities)


def _check_one_currency(table: Table, position: int) -> None:
    """Raise if the amounts in a column are in several currencies, by their signs or by a column."""
    cells = table.columns[position]
    texts = "" if isinstance(cells, np.ndarray) else "\n".join(dict.fromkeys(cells))
    found = [{_SIGNS.get(sign, sign) for sign in re.findall(CURRENCY, texts)}]
    found += [
        {*table.distinct(i)[0]} - {""} for i in unrecognised_like(table, r"\w*currency(code)?")
    ]
    if mixed := next((sorted(each) for each in found if len(each) > 1), None):
        raise InputError(
            f"{table.name} has amounts in {mixed[0]} and in {mixed[1]}. Convert them to one "
            "currency, or put each in a file of its own."
        )


def price_role(table: Table) -> str:
    """Return the role of the column that the prices of sales come from."""
    named = table.schema.named
    is_overruled = named.get("revenue") and not named.get("price")
    return "price" if "price" in table.candidates and not is_overruled else "revenue"


def _looks_like_revenue(prices: Floats, quantities: Floats) -> bool:
    """Return whether each quantity is a whole multiple of its price, and not just by chance."""
    with np.errstate(all="ignore"):
        units = quantities[quantities > 0] / prices[quantities > 0]
    # Round counts are often multiples of round prices, but then 5 divides them too.
    is_telling = len(units) >= 3 and (quantities % 5 != 0).any() and (units.round() > 1).any()
    is_multiple = np.allclose(units, units.round(), rtol=0, atol=1e-6)
    return bool(is_telling and is_multiple and len({*prices[:1000]}) > 1)


def _read_valuations(table: Table) -> Observations:
    """Read a sample of valuations. A row is one customer, unless a column gives weights."""
    named, candidates = table.schema.named, table.candidates
    if "price" in candidates and "valuation" not in named:
        raise InputError(
            f"{table.name} has valuations, and also {table.heading('price')!r}. To use the "
            f"valuations alone, give {column_flag('valuation', table.heading('valuation'))} "
            "(columns=)."
        )
    if "weight" not in named:
        if "weight" not in candidates and "quantity" in candidates:
            reason = "may count the customers with each valuation, or all who would pay it"
            other = f"{column_flag('price', table.heading('valuation'))} for the latter"
            raise table.role_error(candidates["quantity"][0], reason, "weight", other)
        if counts := candidates.pop("weight", []) + candidates.pop("offered", []):
            candidates["weight"] = counts
        else:
            for position in [*table.unrecognised(), *candidates.get("revenue", ())]:
                if re.search(r"cumul|^\W*(%|total)\W*$", table.headings[position], re.IGNORECASE):
                    other = f"{column_flag('weight', None)}. Running totals are price and quantity"
                    raise table.role_error(position, "may count customers", "weight", other)
    values, *weights = _required_numbers(table, valuation="valuation", weight="quantity")
    if weights and "weight" not in named and np.array_equal(weights[0], 1 + np.arange(len(values))):
        raise table.role_error(table.assigned["weight"], "may only number the rows", "weight")
    return Observations("valuations", values, weights[0] if weights else np.ones(len(values)))


def _read_offers(table: Table, role: str) -> Observations:
    """Read answers to offers, taking the acceptances from the column that has `role`.

    That column holds either counts, beside a column of those who were asked or who refused, or a
    yes or no for each respondent.
    """
    candidates, named = table.candidates, table.schema.named
    candidates["accepted"] = candidates.pop(role)
    table.assign("accepted")
    answers = [cell.strip().lower() for cell in table.texts(table.assigned["accepted"])]
    totals = [other for other in ("offered", "refused") if other in candidates]
    in_words = any(answer in _ANSWERS and not looks_numeric(answer) for answer in answers)
    if totals and not in_words:
        counts = dict.fromkeys(["accepted", *totals], "quantity")
        prices, accepted, total, *_ = _required_numbers(table, price="price", **counts)
        tops = [table.heading(r) + table.texts(table.assigned[r])[0] for r in counts]
        if ("%" in tops[0]) != ("%" in tops[1]):
            raise InputError(
                f"{table.name}: one of {table.heading('accepted')!r} and "
                f"{table.heading(totals[0])!r} is a percentage. Give both as numbers of people."
            )
        offered = total if totals[0] == "offered" else accepted + total
        for row in np.flatnonzero(accepted > offered).tolist():
            table.add_fault(row, "accepted", "is more than were asked")
        return Observations("offers", prices, accepted, offered)

    accepted = np.array([_ANSWERS.get(answer, np.nan) for answer in answers])
    if not in_words and any(looks_numeric(answer) and answer not in _ANSWERS for answer in answers):
        if "weight" in candidates and "weight" not in named:
            position = candidates["weight"][0]
            other = f"{column_flag('offered', table.headings[position])} for all who were asked"
            raise table.role_error(position, "may count those who said no", "refused", other)
        other = f"name {column_flag('offered')} or {column_flag('refused')} to go with it"
        reason = "holds counts, but not of how many were asked"
        raise table.role_error(table.assigned["accepted"], reason, "quantity", other)
    for row in np.flatnonzero(np.isnan(accepted)).tolist():
        table.add_fault(row, "accepted", f"{answers[row]!r:.40} is not yes or no")
    prices, *weights = _required_numbers(table, price="price", weight="quantity")
    offered = weights[0] if weights else np.ones(len(prices))
    return Observations("offers", prices, accepted * offered, offered)


def has_periods(table: Table) -> bool:
    """Return whether a column holds dates or periods, as in a history of sales."""
    return bool(date_like_columns(table))


def date_like_columns(table: Table) -> list[int]:
    """Return the candidates for the date, or else the columns that sound like one."""
    if "date" in table.candidates or "date" in table.schema.named:
        return table.candidates.get("date", [])
    return [i for i in unrecognised_like(table, PERIOD) if i not in table.also_used]
