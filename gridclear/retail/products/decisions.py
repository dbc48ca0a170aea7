"""The table of `gridclear advise`: a row for each product or stock, with its decision."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from gridclear.io.writing.text import Columns
from gridclear.model.demand.collection import by_label, has_no_buyers, warn_caveats
from gridclear.model.demand.curve import fit_summary_of
from gridclear.parallel.progress import progress_bar
from gridclear.retail.advice import sentences
from gridclear.retail.advice.choices import Advice, checked_size, iter_advice, rows_to_columns
from gridclear.retail.advice.decision import Decision, decide
from gridclear.retail.products import list_columns
from gridclear.retail.products.offers import ListedOffers
from gridclear.retail.products.shared_rows import shares_of
from gridclear.retail.products.solving import caveats_column, output_columns, warn_of_problems

_AMOUNTS = "revenue|release|units_left|margin"  # The names of figures that add up start so.
_DECISION_COLUMNS = ("action", "sale_price", "markdown_percent", "units_left_min", "units_left_max")


class ProductDecision(NamedTuple):
    """What is shown of one product's decision. Without advice it has only a name and a problem."""

    name: str
    problem: str = ""
    figures: Mapping[str, Any] = {}  # the columns of the table, and a few more
    caveats: str = ""  # reasons to doubt the data
    remarks: str = ""  # about selling out, leftovers and the chance of a loss
    results: Sequence[str] = ()  # These figures are the table's first columns of results.
    parts: Sequence[Mapping[str, Any]] = ()  # Each size's own figures, if it was solved alone.
    description: str = ""
    stores: str = ""  # These are named if the product has other decisions too.
    is_counted: bool = True  # An alternative for an earlier row's demand is left out of totals.

    @property
    def title(self) -> str:
        """The name, with any stores."""
        return f"{self.name} ({self.stores})" if self.stores else self.name


class AdviceTable(NamedTuple):
    """The result of `advise_offers`."""

    columns: Columns
    decisions: list[ProductDecision]  # Rows that share a product have one.
    by_row: list[ProductDecision]  # Each valid row has its own part.
    backtest: str = ""  # For a plan, how its forecast did on the history.


def advise_offers(
    listed: ListedOffers,
    confidence: float,
    progress: bool,
    workers: int | None,
    on_decision: Callable[[tuple[str, Decision]], object] = lambda named: None,
) -> AdviceTable:
    """Return the table and the decisions for each stock of each offer.

    A Decision holds arrays of scenarios, so it goes to `on_decision` with its name, and not kept.
    """
    table, offers = listed.table, [offer for offer in listed.offers if offer]
    labelled_caveats: dict[str, list[str]] = {}
    decisions: list[ProductDecision | None] = []
    with progress_bar(progress, sum(map(checked_size, offers)), len(offers)) as advance:
        found = iter_advice(offers, confidence, advance, workers)
        each = (islice(found, len(o.grid.axes["capacity"])) if o else [None] for o in listed.offers)
        for i, advice in enumerate(chain.from_iterable(each)):
            if advice is None:
                decisions.append(None)
                continue
            decision = decide(advice)
            on_decision((listed.names[i], decision))
            row: dict[str, Any] = {"capacity": advice.capacity, "p1": advice.p1, "p2": advice.p2}
            row["release_whole"] = decision.release_whole
            row |= {"advice": sentences.describe_decision(decision)} | advice.metrics()
            caveats = advice.caveats(listed.cost(i))
            labelled_caveats |= {label: reasons for label, reasons in caveats.items() if reasons}
            of_list = list_columns.stock_caveats(table, listed.rows_of(i))
            of_list += _default_curve_caveats(advice)
            doubts = "; ".join(dict.fromkeys(chain(of_list if table else (), *caveats.values())))
            remarks = " ".join(sentences.remarks(decision, with_losses=True))
            figures = row | _figures(decision)
            decisions.append(ProductDecision(listed.names[i], "", figures, doubts, remarks, [*row]))
    if table is None:
        warn_caveats(labelled_caveats)
    return as_table(listed, decisions)


def as_table(
    listed: ListedOffers, found: Sequence[ProductDecision | None], further: Sequence[str] = ()
) -> AdviceTable:
    """Return the table for the decision on each offer, and None for each row that has no offer.

    `further` names figures that come after all the other columns.
    """
    table, by_row = listed.table, dict(enumerate(found))
    for first, rows in listed.shared.items():
        if whole := by_row[first]:
            parts = whole.parts or _shared_out(whole, [listed.stocks[row] for row in rows])
            for row, part in zip(rows, parts, strict=True):
                by_row[row] = whole._replace(figures={**whole.figures, **part})
    own = [
        decision
        or ProductDecision(listed.names[i], table.problems[table.lines[i]] if table else "")
        for i, decision in by_row.items()
    ]

    def figures(names: Sequence[str]) -> Columns:
        return rows_to_columns([{k: d.figures.get(k, math.nan) for k in names} for d in own])

    results = rows_to_columns([{k: d.figures[k] for k in d.results} for d in own])
    added = figures(_DECISION_COLUMNS) | {"problem": np.array([d.problem for d in own], object)}
    added |= figures(further)
    later = {row for rows in listed.shared.values() for row in rows[1:]}
    names = [*listed.descriptions] or [""] * (len(own) + len(listed.skipped))
    decisions = [whole or part for whole, part in zip(found, own, strict=True)]
    decisions += [ProductDecision(*row) for row in listed.skipped]
    stores = _stores_of_decisions(listed)
    decisions = [
        d._replace(
            description=names[i], stores=stores.get(i, ""), is_counted=i not in listed.alternatives
        )
        for i, d in enumerate(decisions)
        if i not in later
    ]
    if table is None:
        return AdviceTable(results | added, decisions, own)
    if "capacity" in table.assigned:
        results.pop("capacity", None)
    notes = [decision.caveats for decision in own]
    warn_of_problems(table)
    caveats_part = caveats_column(table, notes) if any(notes) else {}
    return AdviceTable(output_columns(table, {}, results, caveats_part, added), decisions, own)


def _stores_of_decisions(listed: ListedOffers) -> dict[int, str]:
    """Return the stores of each offer whose product has several offers."""
    if not (listed.table and (positions := listed.table.candidates.get("store"))):
        return {}
    texts, firsts = listed.table.texts(positions[0]), [i for i, o in enumerate(listed.offers) if o]
    counts, found = Counter(listed.names[i] for i in firsts), {}
    for i in (i for i in firsts if counts[listed.names[i]] > 1):
        first, *others = dict.fromkeys(texts[row].strip() for row in listed.rows_of(i))
        found[i] = f"{first} and {len(others):,} more" if others else first
    return found


def _shared_out(whole: ProductDecision, stocks: Sequence[float]) -> list[dict[str, Any]]:
    """Return, for each row that shares a product, its part of the amounts, by its stock."""
    amounts = {k: v for k, v in whole.figures.items() if re.match(_AMOUNTS, k)}
    ends = np.cumsum(shares := shares_of(np.array(stocks))) * whole.figures["release_whole"]
    releases = np.diff(ends.round() if ends[-1] % 1 < 1e-6 else ends, prepend=0)
    return [
        {k: share * v for k, v in amounts.items()} | {"release_whole": release, "capacity": stock}
        for share, release, stock in zip(shares.tolist(), releases, stocks, strict=True)
    ]


def _default_curve_caveats(advice: Advice) -> list[str]:
    """Return a caveat if nobody buys under a curve, as happens when a list is given no demand."""
    lowest = advice.problem.axes["p2"][0]
    if not any(has_no_buyers(curve, lowest) for curve in by_label(advice.demand).values()):
        return []
    return [f"under its demand curve nobody buys even at {lowest:g}, so check or give --demand"]


def _figures(decision: Decision) -> dict[str, object]:
    """Return the columns of a decision, and the further figures of the decision sheet."""
    return decision.as_row() | {
        "units": decision.advice.release if decision.has_sale else math.nan,
        "has_data": any(map(fit_summary_of, by_label(decision.advice.demand).values())),
        "full_price": decision.advice.full_price,
        "revenue_low": decision.revenue.min(),
        "revenue_high": decision.revenue.max(),
        "gain_over_no_sale": decision.gain_over_no_sale.mean(),
        "gain_over_everything": decision.gain_over_everything.mean(),
    }
