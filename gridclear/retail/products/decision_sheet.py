"""The decisions as a merchandiser reads them: on a sheet of the workbook, and in a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridclear.io.writing.text import Columns
from gridclear.io.writing.xlsx import Report, ReportColumn
from gridclear.model.axes import AXES
from gridclear.model.demand.collection import with_edge_curves
from gridclear.model.demand.read_options import ReadOptions
from gridclear.retail.advice.decision import Action
from gridclear.retail.advice.sentences import format_amount, format_price
from gridclear.retail.products.decisions import ProductDecision
from gridclear.retail.products.offers import ListedOffers

_NO_ADVICE, _ALL_LEFT = "no advice", "all left"
_PRICE, _AMOUNT, _PERCENT = "#,##0.00", "#,##0", "0%"


class _Figure(NamedTuple):
    """A column of numbers on the sheet."""

    heading: str
    key: str  # its name among a decision's figures
    number_format: str
    meaning: str
    has_total: bool = True


_FIGURES = (
    _Figure("Full price", "p1", _PRICE, "what to charge before the sale.", False),
    _Figure(
        "Sale price",
        "sale_price",
        _PRICE,
        "what to charge in the sale; empty if there is none.",
        False,
    ),
    _Figure(
        "Mark-down", "markdown", _PERCENT, "how far the sale price is below the full price.", False
    ),
    _Figure(
        "Units to mark down",
        "units",
        _AMOUNT,
        f'the most units to sell at the sale price. "{_ALL_LEFT}" means that there is no limit.',
        False,
    ),
    _Figure(
        "Stock",
        "capacity",
        _AMOUNT,
        "the units that you have, before any are sold at the full price.",
    ),
    _Figure(
        "Revenue, low",
        "revenue_low",
        _AMOUNT,
        "the season's revenue at both prices in the worst scenario.",
    ),
    _Figure("Revenue, high", "revenue_high", _AMOUNT, "the same in the best scenario."),
    _Figure(
        "Gain over no sale",
        "gain_over_no_sale",
        _AMOUNT,
        "how much more this earns than holding no sale, on average over the scenarios; 0 where "
        "that is the advice. The rows are in this order.",
    ),
    _Figure(
        "Gain over marking all down",
        "gain_over_everything",
        _AMOUNT,
        "how much more it earns, on average, than marking down all that is left: to the same sale "
        "price or, if there is no sale, to the best one on offer.",
    ),
    _Figure(
        "Units left, low",
        "units_left_min",
        _AMOUNT,
        "the fewest units unsold at the end, in any scenario.",
    ),
    _Figure("Units left, high", "units_left_max", _AMOUNT, "the most units unsold at the end."),
)
_FLAG_NAMES = {name: axis.everyday_name for name, axis in AXES.items()}
_FLAG_NAMES["markdown"] = "the markdowns on offer"


def _by_gain(decisions: Sequence[ProductDecision]) -> list[int]:
    """Return the positions of the decisions, with the largest gain first and no advice last."""
    gains = [decision.figures.get("gain_over_no_sale", -math.inf) for decision in decisions]
    return np.argsort(np.negative(gains), kind="stable").tolist()


def as_report(
    decisions: Sequence[ProductDecision],
    listed: ListedOffers,
    flags: Mapping[str, str],
    options: ReadOptions,
    confidence: float,
) -> Report:
    """Return the decision sheet. The last four arguments are for its assumptions."""
    rows = [decisions[i] for i in _by_gain(decisions)]
    actions = [row.figures.get("action", _NO_ADVICE).capitalize() for row in rows]
    columns = [_text_column("Product", [row.name for row in rows], 28, "Total")]
    meanings = ["Product: as in your list, or else its line there."]
    if listed.descriptions:
        columns.append(_text_column("Name", [row.description for row in rows], 26))
        meanings.append("Name: as in your list.")
    n_sales = sum(not math.isnan(row.figures.get("sale_price", math.nan)) for row in rows)
    columns.append(
        ReportColumn("Action", actions, 31, total=f"{n_sales:,} of {len(rows):,} on sale")
    )
    meanings.append(
        "Action: what to do once the weeks at the full price are over. Holding stock back pays "
        "where the fear of missing out makes customers buy at the full price; what is held back "
        "is not marked down later."
    )
    for figure in _FIGURES:
        columns.append(_number_column(figure, rows))
        meanings.append(f"{figure.heading}: {figure.meaning}")
    trust = list(map(_evidence, rows))
    n_doubtful = trust.count("doubtful")
    columns.append(ReportColumn("Evidence", trust, 12, total=f"{n_doubtful:,} doubtful"))
    columns.append(
        ReportColumn("Be careful of, or why there is no advice", [*map(_caution, rows)], 58)
    )
    meanings += [
        'Evidence: "doubtful" if the data behind the advice are weak, so check them before you '
        'act; "assumed" if demand was given as a formula, and not estimated from data.',
        "Be careful of: why it is doubtful, what else to expect, or why there is no advice.",
    ]
    if listed.table is None:  # The rows are alternative stocks of one product.
        columns = [column._replace(total=None) for column in columns]
    notes = {
        "What the columns mean": meanings,
        "Assumptions": _assumptions(listed, flags, options, confidence),
    }
    return Report("decisions", columns, notes)


def _text_column(heading: str, cells: list[str], widest: int, total: str = "") -> ReportColumn:
    return ReportColumn(heading, cells, min(max(10, *map(len, cells)) + 4, widest), total=total)


def _number_column(figure: _Figure, rows: Sequence[ProductDecision]) -> ReportColumn:
    """Return a column of figures, with as many decimals as its numbers need."""
    key, divisor = ("markdown_percent", 100) if figure.key == "markdown" else (figure.key, 1)
    values = np.array([row.figures.get(key, math.nan) for row in rows]) / divisor
    finite, pattern = values[np.isfinite(values)], figure.number_format
    if pattern == _PERCENT and not np.allclose(finite, finite.round(2)):
        pattern = "0.0%"
    elif pattern == _AMOUNT and any(0 < row.figures.get("revenue_high", 0) < 10 for row in rows):
        pattern = "#,##0.000"  # A textbook's market has one customer.
    unlimited = _ALL_LEFT if key == "units" else "no limit"
    cells = [unlimited if value == math.inf else value for value in values.tolist()]
    total = float(finite.sum()) if figure.has_total and len(finite) else None
    width = max(11, len(f"{np.abs(finite).sum():,.0f}") + 3)
    return ReportColumn(figure.heading, cells, width, pattern, total)


def _evidence(row: ProductDecision) -> str:
    """Return one word on how far a row's advice can be trusted."""
    if row.problem:
        return _NO_ADVICE
    return "doubtful" if row.caveats else "sound" if row.figures["has_data"] else "assumed"


def _caution(row: ProductDecision) -> str:
    """Return the sentences of a row's last column."""
    doubts = f"{row.caveats[:1].upper()}{row.caveats[1:]}." if row.caveats else ""
    return " ".join(filter(None, [row.problem, doubts, row.remarks]))


def _assumptions(
    listed: ListedOffers, flags: Mapping[str, str], options: ReadOptions, confidence: float
) -> list[str]:
    """Return what the figures rest on, in sentences."""
    found = [
        "Each product sells first at its full price, and then in one sale. Some customers wait for "
        "the sale if they expect to be served. No new stock arrives, and products do not affect "
        "each other.",
        "A scenario is one combination of what is uncertain, such as the share of customers who "
        "wait. The advice is the choice that falls least short of the best one, whichever is true.",
        "Revenue is before costs. If unsold units have a salvage value, it is the gain over "
        "salvaging all the stock. Totals leave out products that have no advice, and stock that "
        "has no limit.",
    ]
    if listed.table:
        found.append(
            f'Prices, stock and customers come from {listed.table.name}. The sheet "results" has '
            "each product's own inputs, and every figure in full."
        )
        found += [" ".join(dict.fromkeys(listed.table.notes))] if listed.table.notes else []
    if options.scale:
        found.append(
            f"The season is {options.scale:g} times an average period of the sales, and covers "
            "both prices. No allowance is made for the time of year."
        )
    demands = (offer.grid.demand for offer in listed.offers if offer)
    if any(with_edge_curves(demand, confidence) is not demand for demand in demands):
        found.append(
            f"The scenarios allow for error in estimated demand, at {confidence:.0%} confidence."
        )
    return found + [
        f"For every product, {_FLAG_NAMES[dim]}: {text}." for dim, text in flags.items()
    ]


def as_summary(decisions: Sequence[ProductDecision]) -> Columns:
    """Return the main columns of the decision sheet as text that fits in 80 columns."""
    short = {Action.NO_SALE: "no sale", Action.SALVAGE: "salvage", _NO_ADVICE: _NO_ADVICE}
    rows = []
    for decision in map(decisions.__getitem__, _by_gain(decisions)):
        figures, row = (
            decision.figures,
            dict.fromkeys(["sale price", "off", "units", "revenue", "gain"], ""),
        )
        action = short.get(figures.get("action", _NO_ADVICE), "mark down")
        if action == "mark down":
            row["sale price"] = format_price(round(figures["sale_price"], 4))
            row["off"] = f"{figures['markdown_percent']:.0f}%"
            row["units"] = (
                _ALL_LEFT if math.isinf(figures["units"]) else format_amount(figures["units"])
            )
        if figures:
            ends = dict.fromkeys(
                format_amount(figures[f"revenue_{end}"]) for end in ("low", "high")
            )
            row |= {"revenue": "–".join(ends), "gain": format_amount(figures["gain_over_no_sale"])}
        doubt = "yes" if decision.caveats else ""
        rows.append({"product": decision.name, "action": action, **row, "doubt": doubt})
    return {name: [row[name] for row in rows] for name in rows[0]}
