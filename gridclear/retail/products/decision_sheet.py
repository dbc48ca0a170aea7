"""The decisions as a merchandiser reads them: on a sheet of the workbook, and in a terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from gridclear.io.writing.text import Columns
from gridclear.io.writing.xlsx import Report, ReportColumn
from gridclear.model.axes import AXES
from gridclear.model.demand.collection import with_edge_curves
from gridclear.retail.advice.decision import Action
from gridclear.retail.advice.sentences import format_amount, format_price
from gridclear.retail.products.decisions import AdviceTable, ProductDecision
from gridclear.retail.products.offers import ListedOffers

_NO_ADVICE, _ALL_LEFT = "no advice", "all left"
_PRICE, _AMOUNT, _PERCENT = "#,##0.00", "#,##0", "0%"


class Question(NamedTuple):
    """What was asked, apart from the list."""

    flags: Mapping[str, str]
    scale: float | None
    horizon: int | None
    confidence: float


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
_PLAN_FIGURES = (
    _Figure("Full price", "full_price", _PRICE, "the price that the markdown is off.", False),
    _Figure("Price now", "p1", _PRICE, "today's price, which stays until the start.", False),
    _FIGURES[1]._replace(meaning="the new price; empty if the price stays as it is."),
    *(_FIGURES[2], _FIGURES[4]._replace(meaning="the units that you have today.")),
    _Figure("Revenue, expected", "revenue_expected", _AMOUNT, "the forecast over the horizon."),
    _Figure("Revenue, low", "revenue_min", _AMOUNT, "the revenue in the worst scenario."),
    _Figure("Revenue, high", "revenue_max", _AMOUNT, "the same in the best scenario."),
    _Figure(
        "Gain over no sale",
        "gain_over_no_sale",
        _AMOUNT,
        "how much more this is expected to earn than today's price. The rows are in this order.",
    ),
    _Figure(
        "Sell-through, low", "sell_through_min", _PERCENT, "the least share of stock sold.", False
    ),
    _Figure("Sell-through, high", "sell_through_max", _PERCENT, "the largest share.", False),
    _Figure("Margin, low", "margin_min", _AMOUNT, "the least takings less the cost of what sells."),
    _Figure("Margin, high", "margin_max", _AMOUNT, "the most."),
)
_PLAN_ACTIONS = {
    Action.NO_SALE: "keep price",
    Action.EVERYTHING: "mark down",
    Action.SALVAGE: "salvage",
}
_SALE_ASSUMES = (
    "Each product sells first at its full price, and then in one sale. Some customers wait for the "
    "sale if they expect to be served."
)
_PLAN_ASSUMES = (
    "Customers arrive period by period, as forecast from the recent sales and their trend. A "
    "holiday ahead is not foreseen. Each product keeps today's price until its one markdown, which "
    "some customers wait for."
)
_FLAG_NAMES = {name: axis.everyday_name for name, axis in AXES.items()}
_FLAG_NAMES["markdown"] = "the markdowns on offer"


def _by_gain(decisions: Sequence[ProductDecision]) -> list[int]:
    """Return the positions of the decisions, with the largest gain first and no advice last."""
    gains = [decision.figures.get("gain_over_no_sale", -math.inf) for decision in decisions]
    return np.argsort(np.negative(gains), kind="stable").tolist()


def as_report(advice: AdviceTable, listed: ListedOffers, question: Question) -> Report:
    """Return the decision sheet. A plan's has a heading, and a sheet of price changes."""
    rows, is_plan = (
        [advice.decisions[i] for i in _by_gain(advice.decisions)],
        bool(question.horizon),
    )
    actions = [row.figures.get("action", _NO_ADVICE) for row in rows]
    actions = [(_PLAN_ACTIONS.get(a, a) if is_plan else a).capitalize() for a in actions]
    columns = [_text_column("Product", [row.title for row in rows], 28, "Total")]
    meanings = ["Product: as in your list, or else its line there."]
    if listed.descriptions:
        columns.append(_text_column("Name", [row.description for row in rows], 26))
        meanings.append("Name: as in your list.")
    counted = [row for row in rows if row.is_counted]
    on_sale = f"{_count(_marked_down(counted)):,} of {_count(counted):,} on sale"
    if is_plan:
        columns += [
            _text_column("Action", actions, 14),
            _text_column("Start", [*map(_start, rows)], 14),
        ]
        meanings += [
            "Action: whether to lower the price of all that is left.",
            "Start: the first day of the markdown, or else how many periods to wait.",
        ]
    else:
        columns.append(ReportColumn("Action", actions, 31, total=on_sale))
        meanings.append(
            "Action: what to do once the weeks at the full price are over. Holding stock back pays "
            "where the fear of missing out makes customers buy at the full price; what is held "
            "back is not marked down later."
        )
    for figure in _PLAN_FIGURES if is_plan else _FIGURES:
        if not figure.key.startswith("margin") or figure.key in advice.columns:
            columns.append(_number_column(figure, rows))
            meanings.append(f"{figure.heading}: {figure.meaning}")
    trust, cautions = [*map(_evidence, rows)], [_caution(row, is_plan) for row in rows]
    columns.append(
        ReportColumn("Evidence", trust, 12, total=f"{trust.count('doubtful'):,} doubtful")
    )
    heading = "Be careful of, or why there is no advice"
    columns.append(ReportColumn(heading, cautions, 58, is_printed=False))
    meanings += [
        'Evidence: "doubtful" if a weakness of the data could change the advice, so check before '
        'you act; "assumed" if demand was given as a formula, and not estimated from data.',
        "Be careful of: why it is doubtful, what else to expect, or why there is no advice.",
    ]
    if listed.table is None:  # The rows are alternative stocks of one product.
        columns = [column._replace(total=None) for column in columns]
    doubts = [f"{row.title}: {_caution(row, True)}" for row in rows if row.problem or row.caveats]
    notes = {"Check before you act": doubts} if doubts else {}
    notes |= {"What the columns mean": meanings, "Assumptions": _assumptions(listed, question)}
    if not is_plan:  # Programs expect this sheet's headings in its first row.
        return Report(
            "decisions", columns, notes, (), f"Markdown advice, {date.today()}: {on_sale}"
        )
    first = next((row.figures["first_day"] for row in rows if row.figures), None)
    top = [
        "Markdown plan",
        f"Made on {date.today()}{f', for the time from {first}' if first else ''}.",
        *filter(None, [summarise_plan(advice, listed), advice.backtest]),
    ]
    return Report("decisions", columns, notes, top, attached=[price_changes(advice, listed)])


def _marked_down(rows: Sequence[ProductDecision]) -> list[ProductDecision]:
    return [row for row in rows if row.figures.get("sale_price", math.nan) >= 0]


def _count(rows: Iterable[ProductDecision]) -> int:
    """Return the number of products. One whose stores have their own decisions counts once."""
    return len({row.name if row.stores else i for i, row in enumerate(rows)})


def _start(row: ProductDecision) -> str:
    """Return when a plan's markdown starts, in a few characters."""
    if not (start := row.figures.get("start", math.nan)) >= 0:
        return ""
    return row.figures["start_date"] or (f"after {start}" if start else "at once")


def summarise_plan(advice: AdviceTable, listed: ListedOffers) -> str:
    """Return a paragraph on a whole list's plans, or nothing if there is no list."""
    rows = [row for row in advice.decisions if row.figures and row.is_counted]
    if listed.table is None or not rows:
        return ""
    marked, limited = _marked_down(rows), [r for r in rows if r.figures["capacity"] < math.inf]
    keys = "revenue_expected", "gain_over_no_sale", "gain_if_flatter"
    revenue, gain, least = (sum(row.figures[key] for row in rows) for key in keys)
    has_salvage = any(o and o.grid.axes.get("salvage", np.zeros(1)).any() for o in listed.offers)
    sold, stock = (sum(r.figures[k] for r in limited) for k in ("units_expected", "capacity"))
    n_at_once = _count(row for row in marked if row.figures["start"] == 0)
    text = (
        f"Mark down {_count(marked):,} of {_count(rows):,} products, {n_at_once:,} of them at once."
        f" Over {rows[0].figures['horizon']} the plan is expected to earn {format_amount(revenue)}"
    )
    text += " more than salvaging all the stock" * has_salvage
    text += f", and to sell {sold / stock:.0%} of the stock." if stock else "."
    text += f" It gains {format_amount(max(gain, 0))} over today's prices"
    is_less = least < 0.99 * gain
    text += f", or {format_amount(least)} if customers respond weakly to price." if is_less else "."
    counts = {"Doubtful": _count(row for row in rows if row.caveats)}
    counts["Without advice"] = sum(not row.figures for row in advice.decisions)
    return text + "".join(f" {name}: {n:,}." for name, n in counts.items() if n)


def price_changes(advice: AdviceTable, listed: ListedOffers) -> Report:
    """Return a sheet with a row for each row of the list whose price changes, by their start."""
    changed = [i for i, row in enumerate(advice.by_row) if _marked_down([row])]
    changed.sort(key=lambda i: advice.by_row[i].figures["start"])
    figures, columns = [advice.by_row[i].figures for i in changed], []
    if table := listed.table:
        roles = ("product", "size", "store")
        for position in sorted({i for role in roles for i in table.candidates.get(role, ())}):
            texts = table.texts(position)
            columns.append(_text_column(table.headings[position], [texts[i] for i in changed], 40))
    if table and not columns:
        columns.append(_text_column("product", [listed.names[i] for i in changed], 40))
    for heading, key in {
        "current price": "p1",
        "new price": "sale_price",
        "start": "start",
    }.items():
        pattern = "0" if key == "start" else "0.00"
        columns.append(ReportColumn(heading, [row[key] for row in figures], 14, pattern))
    days = [date.fromisoformat(row["start_date"]) if row["start_date"] else None for row in figures]
    return Report(
        "price changes", [*columns, ReportColumn("start date", days, 14, "yyyy-mm-dd")], {}
    )


def _text_column(heading: str, cells: list[str], widest: int, total: str = "") -> ReportColumn:
    return ReportColumn(heading, cells, min(max([8, *map(len, cells)]) + 4, widest), total=total)


def _number_column(figure: _Figure, rows: Sequence[ProductDecision]) -> ReportColumn:
    """Return a column of figures, with as many decimals as its numbers need."""
    key, divisor = ("markdown_percent", 100) if figure.key == "markdown" else (figure.key, 1)
    values = np.array([row.figures.get(key, math.nan) for row in rows]) / divisor
    finite, pattern = values[np.isfinite(values)], figure.number_format
    if figure.key == "markdown" and not np.allclose(finite, finite.round(2)):
        pattern = "0.0%"
    elif pattern == _AMOUNT and any(0 < row.figures.get("revenue_high", 0) < 10 for row in rows):
        pattern = "#,##0.000"  # A textbook's market has one customer.
    unlimited = _ALL_LEFT if key == "units" else "no limit"
    cells = [unlimited if value == math.inf else value for value in values.tolist()]
    counted = values[np.isfinite(values) & [row.is_counted for row in rows]]
    total = float(counted.sum()) if figure.has_total and len(counted) else None
    width = max(10, len(f"{np.abs(finite).sum():,.0f}") + 3)
    return ReportColumn(figure.heading, cells, width, pattern, total)


def _evidence(row: ProductDecision) -> str:
    """Return one word on how far a row's advice can be trusted."""
    if row.problem:
        return _NO_ADVICE
    return "doubtful" if row.caveats else "sound" if row.figures["has_data"] else "assumed"


def _caution(row: ProductDecision, is_brief: bool) -> str:
    """Return the sentences of a row's last column. Brief ones leave out what to expect."""
    doubts = f"{row.caveats[:1].upper()}{row.caveats[1:]}." if row.caveats else ""
    return " ".join(filter(None, [row.problem, doubts, "" if is_brief else row.remarks]))


def _assumptions(listed: ListedOffers, question: Question) -> list[str]:
    """Return what the figures rest on, in sentences."""
    flags, scale, horizon, confidence = question
    found = [
        f"{_PLAN_ASSUMES if horizon else _SALE_ASSUMES} No new stock arrives, and products do not "
        "affect each other.",
        "A scenario is one combination of what is uncertain, such as the share of customers who "
        "wait. The advice is the choice that falls least short of the best one, whichever is true.",
        "Revenue is before costs. If unsold units have a salvage value, it is the gain over "
        "salvaging all the stock. Totals leave out products that have no advice, and stock that "
        "has no limit.",
    ]
    if listed.alternatives:
        found.append("Where rows are alternatives for one product, totals count only the first.")
    if listed.table:
        found.append(
            f'Prices, stock and customers come from {listed.table.name}. The sheet "results" has '
            "each product's own inputs, and every figure in full."
        )
        found += [" ".join(dict.fromkeys(listed.table.notes))] if listed.table.notes else []
    if scale:
        found.append(
            f"The season is {scale:g} times an average period of the sales, and covers "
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


def as_summary(decisions: Sequence[ProductDecision], is_plan: bool) -> Columns:
    """Return the main columns of the decision sheet as text that fits in 80 columns."""
    short = {Action.NO_SALE: "no sale", Action.SALVAGE: "salvage", _NO_ADVICE: _NO_ADVICE}
    rows, extent = [], "start" if is_plan else "units"
    for decision in map(decisions.__getitem__, _by_gain(decisions)):
        figures = decision.figures
        row = dict.fromkeys(["sale price", "off", extent, "revenue", "gain"], "")
        action = short.get(figures.get("action", _NO_ADVICE), "mark down")
        if action == "mark down":
            row["sale price"] = format_price(round(figures["sale_price"], 4))
            row["off"] = f"{figures['markdown_percent']:.0f}%"
            units = figures.get("units", math.inf)
            row[extent] = _start(decision) or (
                format_amount(units) if units < math.inf else _ALL_LEFT
            )
        if figures:
            keys = ["revenue_expected"] if is_plan else ["revenue_low", "revenue_high"]
            ends = dict.fromkeys(format_amount(figures[key]) for key in keys)
            row |= {"revenue": "–".join(ends), "gain": format_amount(figures["gain_over_no_sale"])}
        doubt = "yes" if decision.caveats else ""
        rows.append({"product": decision.title, "action": action, **row, "doubt": doubt})
    return {name: [row[name] for row in rows] for name in rows[0]}
