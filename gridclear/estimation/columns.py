"""What the columns of a demand table mean: sales, a sample of valuations, or answers to offers."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.errors import InputError
from gridclear.io.reading.numbers import CURRENCY, looks_numeric
from gridclear.io.reading.roles import PRODUCT, Schema, column_flag, normalise_heading
from gridclear.io.reading.table import Table

_HOW_MANY = r"((total|n|no|num|number|count)(of)?)?"
_ASKED = rf"{_HOW_MANY}(respondents|asked|offered|surveyed|interviewed|responses)|samplesize"
SCHEMA = Schema(
    {
        "price": r"p|(unit|sales?|selling|list|retail|net|actual|average|avg|mean|offer|offered)?"
        r"prices?(per\w+|in\w+|usd|eur|gbp|paid|offered)?|bid(amount|price)?",
        "quantity": rf"[qd]|{_HOW_MANY}(order|ordered|weekly|daily|monthly|unit|sales)?"
        r"(quantity|quantities|qty|units|demand|buyers|customers|volume|sales|itemssold)"
        r"(sold|demanded|ordered|per\w+)?",
        "product": PRODUCT,
        "valuation": r"valuations?|(max|maximum)?(wtp|willingnesstopay)|reservationprices?",
        "offered": _ASKED,
        "weight": r"n|counts?|number|freq(uency)?|(survey|sample|sampling)?weights?|wgt|share"
        rf"|percent|{_HOW_MANY}(people|persons|votes|answers)|anzahl",
        "accepted": rf"y|{_HOW_MANY}(yes|accept(s|ed)?|bought|purchased?)"
        r"|(would|will)?buy|answer|response",
        "refused": rf"no|{_HOW_MANY}(no|refused|declined|rejected)",
    },
    required=[("price", "quantity"), ("price", "accepted"), ("valuation",)],
    lone_column="valuation",
    weak=r"[pqd]|(list|retail|average|avg|mean)prices?|(total)?sales|customers|units",
    vetoes={
        "quantity": rf"(?<![a-z])({CURRENCY}|dollars?|euros?|value)(?![a-z])|cumul",
        "weight": r"cumul|\b(k?g|lbs?|oz)\b",
        "refused": r"\.\s*$",
    },
)
_GROUPING = r"name|description|title|category|brand|type|variant|model|code|id|index"
_PAID = r"(promo\w*|discount\w*|markdown|clearance|reduced)price|(amount)?paid|discount|markdown"
_PERIOD = r".*(date|week|day|month|period|year|quarter|time).*"
_ANSWERS = dict.fromkeys(
    ["yes", "y", "true", "1", "1.0", "accept", "accepted"], 1.0
) | dict.fromkeys(["no", "n", "false", "0", "0.0", "refuse", "refused", "reject", "rejected"], 0.0)


class Observations(NamedTuple):
    """Each row's price or valuation, and its counts."""

    kind: str  # sales, valuations or offers
    prices: Floats
    counts: Floats  # units sold, customers with that valuation, or offers accepted
    offered: Floats | None = None


def observations(table: Table, decimal: str | None) -> Observations:
    """Faults in single cells are noted in the table. A doubt about a whole column is an error."""
    has, named = table.claims.keys(), table.schema.named
    if "valuation" in has and (named.get("valuation") or not {"price", "quantity"} <= has):
        return _valuations(table, decimal)
    counts_buyers = "quantity" in has and re.search(
        "buyers|customers", normalise_heading(table.heading("quantity"))
    )
    if "quantity" not in has or named.get("accepted"):
        return _offers(table, "accepted", decimal)
    if named.get("offered") or named.get("refused"):
        return _offers(table, "quantity", decimal)
    if not named.get("quantity"):
        if "offered" in has and counts_buyers:
            return _offers(table, "quantity", decimal)
        bases = table.claims.get("weight") or _unclaimed(table, "visitors|visits|shown|views")
        if rivals := table.claims.get("offered") or (counts_buyers and bases):
            settled = column_flag("quantity", table.heading("quantity"))
            raise table.doubt(rivals[0], "may count those who were asked", "offered", settled)
    if not named.get("price") and (rivals := _unclaimed(table, _PAID)):
        raise InputError(
            f"{table.name}: the column {table.headings[rivals[0]].strip()!r} may change the price "
            "that was paid. Name the column that holds what customers paid, as with "
            f"{column_flag('price', table.heading('price'))} (columns=)."
        )
    return _sales(table, decimal)


def _unclaimed(table: Table, pattern: str) -> list[int]:
    return [
        i for i in table.unclaimed() if re.fullmatch(pattern, normalise_heading(table.headings[i]))
    ]


def _filled(table: Table, domains: dict[str, str], decimal: str | None) -> list[Floats]:
    columns = table.numbers(domains, decimal)
    for role, values in columns.items():
        table.require_filled(role, values)
    return list(columns.values())


def _sales(table: Table, decimal: str | None) -> Observations:
    prices, quantities = _filled(table, {"price": "price", "quantity": "quantity"}, decimal)
    position = table.found["quantity"]
    if "quantity" not in table.schema.named:
        other = f"name the units with {column_flag('quantity')}"
        cells = table.columns[position]
        if not isinstance(cells, np.ndarray) and re.search(CURRENCY, "\n".join(cells[:1000])):
            raise table.doubt(position, "holds money, not units", "quantity", other)
        with np.errstate(all="ignore"):
            units = quantities[quantities > 0] / prices[quantities > 0]
        is_multiple = len({*prices[:1000]}) > 1 and np.allclose(
            units, units.round(), rtol=0, atol=1e-6
        )
        # Round counts are often multiples of round prices, but then 10 divides them too.
        is_telling = len(units) >= 3 and (quantities % 5 != 0).any() and (units.round() > 1).any()
        if "sales" in normalise_heading(table.heading("quantity")) and is_multiple and is_telling:
            raise table.doubt(
                position, "is always a multiple of the price, as revenue is", "quantity", other
            )
    return Observations("sales", prices, quantities)


def _valuations(table: Table, decimal: str | None) -> Observations:
    named, claims = table.schema.named, table.claims
    if "price" in claims and "valuation" not in named:
        raise InputError(
            f"{table.name} has valuations, and also {table.heading('price')!r}. To use the "
            f"valuations alone, give {column_flag('valuation', table.heading('valuation'))} "
            "(columns=)."
        )
    if "weight" not in named:
        if "weight" not in claims and "quantity" in claims:
            reason = "may count the customers with each valuation, or all who would pay it"
            raise table.doubt(
                claims["quantity"][0],
                reason,
                "weight",
                f"{column_flag('price', table.heading('valuation'))} for the latter",
            )
        if counts := claims.pop("weight", []) + claims.pop("offered", []):
            claims["weight"] = counts
        for position in table.unclaimed() if "weight" not in claims else ():
            if re.search(r"cumul|^\W*(%|total)\W*$", table.headings[position], re.IGNORECASE):
                other = f"{column_flag('weight', None)}. Running totals are price and quantity"
                raise table.doubt(position, "may count customers", "weight", other)
    values, *weights = _filled(table, {"valuation": "valuation", "weight": "quantity"}, decimal)
    if weights and "weight" not in named and np.array_equal(weights[0], 1 + np.arange(len(values))):
        raise table.doubt(table.found["weight"], "may only number the rows", "weight")
    return Observations("valuations", values, weights[0] if weights else np.ones(len(values)))


def _offers(table: Table, role: str, decimal: str | None) -> Observations:
    claims, named = table.claims, table.schema.named
    claims["accepted"] = claims.pop(role)
    table.use("accepted")
    answers = [cell.strip().lower() for cell in table.texts(table.found["accepted"])]
    totals = [other for other in ("offered", "refused") if other in claims]
    in_words = any(answer in _ANSWERS and not looks_numeric(answer) for answer in answers)
    if totals and not in_words:
        domains = {"price": "price", "accepted": "quantity"} | dict.fromkeys(totals, "quantity")
        prices, accepted, total, *_ = _filled(table, domains, decimal)
        is_share = [
            "%" in table.heading(r) + table.texts(table.found[r])[0]
            for r in ("accepted", totals[0])
        ]
        if is_share[0] != is_share[1]:
            raise InputError(
                f"{table.name}: one of {table.heading('accepted')!r} and "
                f"{table.heading(totals[0])!r} is a percentage. Give both as numbers of people."
            )
        offered = total if totals[0] == "offered" else accepted + total
        for row in np.flatnonzero(accepted > offered).tolist():
            table.note(row, "accepted", "is more than were asked")
        return Observations("offers", prices, accepted, offered)

    accepted = np.array([_ANSWERS.get(answer, np.nan) for answer in answers])
    if not in_words and any(looks_numeric(answer) and answer not in _ANSWERS for answer in answers):
        if "weight" in claims and "weight" not in named:
            position = claims["weight"][0]
            other = f"{column_flag('offered', table.headings[position])} for all who were asked"
            raise table.doubt(position, "may count those who said no", "refused", other)
        other = f"name {column_flag('offered')} or {column_flag('refused')} to go with it"
        raise table.doubt(
            table.found["accepted"],
            "holds counts, but not of how many were asked",
            "quantity",
            other,
        )
    for row in np.flatnonzero(np.isnan(accepted)).tolist():
        table.note(row, "accepted", f"{answers[row]!r:.40} is not yes or no")
    prices, *weights = _filled(table, {"price": "price", "weight": "quantity"}, decimal)
    offered = weights[0] if weights else np.ones(len(prices))
    return Observations("offers", prices, accepted * offered, offered)


def has_periods(table: Table) -> bool:
    return bool(_unclaimed(table, _PERIOD))


def products(table: Table, prices: Floats) -> tuple[list[str], NDArray[np.intp]] | None:
    """The products in order of appearance, and each row's; −1 where it has none."""
    if "product" not in table.claims:
        if "product" not in table.schema.named:
            _doubt_groups(table, prices)
        return None
    (labels, codes), *others = (_groups(table, i) for i in table.claims["product"])
    if any(not np.array_equal(codes, other) for _, other in others):
        raise table.rivalry("product", table.claims["product"])
    table.found["product"] = table.claims["product"][0]
    for row in np.flatnonzero(codes < 0).tolist():
        table.note(row, "product", "is empty; name the product")
    return labels, codes


def _groups(table: Table, position: int) -> tuple[list[str], NDArray[np.intp]]:
    import pandas as pd

    cells, texts = pd.factorize(np.array(table.texts(position), object))
    stripped, labels = pd.factorize(np.array([text.strip() or None for text in texts], object))
    codes = stripped[cells]
    is_written = codes >= 0
    if not (is_written[1:] & (codes[1:] == codes[:-1])).any():  # each heads a block of rows
        codes = codes[np.maximum.accumulate(np.where(is_written, np.arange(len(codes)), 0))]
    return labels.tolist(), codes


def _doubt_groups(table: Table, prices: Floats) -> None:
    """Another column may tell products apart, which would then be pooled into one curve."""
    if "price" not in table.found:
        return
    for position in table.unclaimed():
        heading = normalise_heading(table.headings[position])
        if re.fullmatch(_PERIOD, heading):
            continue
        labels, codes = _groups(table, position)
        if not 2 <= len(labels) <= len(codes) / 2:
            continue
        lows, highs = np.full(len(labels) + 1, np.inf), np.zeros(len(labels) + 1)
        np.fmin.at(lows, codes, prices)
        np.fmax.at(highs, codes, prices)
        lows, highs = lows[:-1], highs[:-1]
        are_codes = all(re.fullmatch(r"\d{3,}", x) for x in labels) and (highs > lows).all()
        are_names = are_codes or not all(map(looks_numeric, labels))
        is_far_apart = lows.max() > 2 * highs.min() and are_names
        if (highs > lows).sum() >= 2 and (re.fullmatch(_GROUPING, heading) or is_far_apart):
            raise table.doubt(position, "seems to tell products apart", "product")
