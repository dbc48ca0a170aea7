"""Advice over a horizon: each product's markdown plan, as figures, sentences and caveats."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import BEHAVIOUR_AXES, DEFAULTS
from gridclear.model.checks import Floats
from gridclear.model.demand.collection import cost_caveats, warn_caveats
from gridclear.model.demand.curve import Demand, fit_summary_of
from gridclear.parallel.progress import progress_bar
from gridclear.retail.advice.choices import Offer, check_confidence, slope_matters
from gridclear.retail.advice.decision import Action
from gridclear.retail.advice.schedule import Schedule, Stock, chargeable
from gridclear.retail.advice.sentences import format_span
from gridclear.retail.advice.wording import format_amount, format_percent, format_price
from gridclear.retail.estimation.summary import LEAST_MARKDOWN, FitSummary, Outlook
from gridclear.retail.products import list_columns
from gridclear.retail.products.decisions import AdviceTable, ProductDecision, as_table
from gridclear.retail.products.offers import ListedOffers
from gridclear.retail.products.parts import Part, demands_of, last_price_of
from gridclear.retail.products.row_curves import NEEDS_HISTORY
from gridclear.retail.products.shared_rows import are_parts, item_of, shares_of

_PLAN_COLUMNS = ("start", "start_date", "revenue_expected", "sell_through_min", "sell_through_max")
_MARGIN_COLUMNS = ("margin_min", "margin_max")
_MISSED = 8  # Where this many sales were due, having none is no accident.
_UNEVEN = 2  # A size or store may well sell this many times the average of them, or that much less.
_POOLED = (
    "the sales do not tell its sizes or stores apart, so demand is shared out by stock, and less "
    "sells if the wanted ones run out; add them to the sales"
)


class _Row(NamedTuple):
    """One row of a product's stock."""

    part: Part
    stock: float
    item: Hashable = ()  # its size, store and codes, whether or not the sales have them
    share: float = 1.0  # of its part's demand, for its offer; the product's others have the rest


def plan_offers(
    listed: ListedOffers, price_ending: float | None, confidence: float, progress: bool
) -> AdviceTable:
    """Return the table and the plans for each stock of each offer, whose curves have outlooks."""
    check_confidence(confidence)
    _check_ending(price_ending)
    table, found, backtests = listed.table, list[ProductDecision | None](), {}
    rows_of, doubts = _rows_of_offers(listed), _repeated_rows(listed)
    each = [(o, s) for o in listed.offers for s in (o.grid.axes["capacity"] if o else [0.0])]
    plan = Job(_plan, len(each))
    with progress_bar(progress, None, len(each)) as advance:
        for i, (offer, stock) in enumerate(each):
            if offer is None:
                found.append(None)
                continue
            rows, fit = rows_of[i] if table else [_Row((), stock)], _fit_of(offer)
            cost = fit.cost if math.isnan(listed.cost(i)) else listed.cost(i)
            decision = plan(offer, fit, rows, cost, price_ending, confidence)
            of_list = [*list_columns.stock_caveats(table, listed.rows_of(i)), doubts.get(i)]
            caveats = filter(None, [*of_list, *listed.caveats, decision.caveats])
            found.append(decision._replace(name=listed.names[i], caveats="; ".join(caveats)))
            backtests[_outlook(fit).backtest] = True
            advance(1)
    if table is None:
        warn_caveats({"": [*dict.fromkeys(d.caveats for d in found if d and d.caveats)]})
    has_cost = any(d and not math.isnan(d.figures["margin_min"]) for d in found)
    result = as_table(listed, found, _PLAN_COLUMNS + _MARGIN_COLUMNS * has_cost)
    return result._replace(backtest=" ".join(backtests))


def _rows_of_offers(listed: ListedOffers) -> dict[int, list[_Row]]:
    """Return the rows of each offer. Offers that meet one part's demand share it by their stock."""
    if not (table := listed.table):
        return {}
    curves = {i: id(_fit_of(offer)) for i, offer in enumerate(listed.offers) if offer}
    stocks: dict[tuple[str, int, Part], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for i, curve in curves.items():
        for row in () if i in listed.alternatives else listed.rows_of(i):
            stocks[listed.names[i], curve, listed.parts[row]][i] += listed.stocks[row]
    shares = {
        (i, key[-1]): share
        for key, own in stocks.items()
        if len(own) > 1
        for i, share in zip(own, shares_of(np.array([*own.values()])), strict=True)
    }

    def as_row(i: int, row: int) -> _Row:
        part = listed.parts[row]
        return _Row(part, listed.stocks[row], item_of(table, row), shares.get((i, part), 1.0))

    return {i: [as_row(i, row) for row in listed.rows_of(i)] for i in curves}


def _repeated_rows(listed: ListedOffers) -> dict[int, str]:
    """Return a caveat for each offer whose stock or demand may be counted twice."""
    found = {
        first: "it has rows that no size or store tells apart, whose stocks are added"
        for first, rows in listed.shared.items()
        if listed.table and not are_parts(listed.table, rows)
    }
    twice = "its rows have other prices or customers, and each gets all the demand; do not add them"
    return found | dict.fromkeys([*listed.alternatives, *listed.alternatives.values()], twice)


def _check_ending(ending: Any) -> None:
    if ending is None:
        return
    if not (isinstance(ending, Real) and round(100 * float(ending), 6) in range(100)):
        raise InputError(
            f"The price ending {ending!r:.40} is not the cents of a price. Give one such as 0.99, "
            "or 0 for whole prices."
        )


def _fit_of(offer: Offer) -> FitSummary:
    """Return the seasonal fit behind an offer, or raise if a plan cannot be made for it."""
    grid = offer.grid
    fit = fit_summary_of(grid.demand) if isinstance(grid.demand, Demand) else None
    if not (fit and fit.outlook):
        raise InputError(NEEDS_HISTORY)
    for dim in grid.axes.keys() & {*BEHAVIOUR_AXES} - {"salvage"}:
        if (grid.axes[dim] != DEFAULTS[dim]).any():
            raise InputError(f"A horizon does not support {dim}. Leave out one of them.")
    if len(grid.axes["p1"]) > 1:
        raise InputError("A plan starts from today's price, so p1 cannot have several. Give one.")
    return fit


def _outlook(fit: FitSummary) -> Outlook:
    assert fit.outlook
    return fit.outlook


def _plan(
    offer: Offer,
    fit: FitSummary,
    rows: Sequence[_Row],
    cost: float,
    ending: float | None,
    confidence: float,
) -> ProductDecision:
    """Return the plan for the rows of one offer."""
    axes, outlook = offer.grid.axes, _outlook(fit)
    price, stocks = axes["p1"].item(), np.array([row.stock for row in rows])
    demands = demands_of([row.part for row in rows], outlook)
    unknown = [row.part for row in rows if row.stock and row.part not in demands]
    if not demands:
        rows, demands = [row._replace(part=()) for row in rows], {(): 1.0}
    names = [row.part for row in rows]
    sizes = [*dict.fromkeys(names)]
    size_of_row = np.array([*map(sizes.index, names)])
    shares = np.array([demands.get(x, 0.0) * rows[names.index(x)].share for x in sizes])
    units = np.bincount(size_of_row, stocks).astype(float)
    stock = Stock(price, chargeable(axes["p2"], price, ending), units, shares)
    alphas = axes["alpha"]
    if offer.estimates_alpha:
        alphas = np.unique(1 - np.nan_to_num(outlook.share_waiting) * np.array([0, 0.5, 1]))
    schedule = Schedule(stock, fit, alphas, axes.get("salvage", np.zeros(1)), confidence)

    results = _results(schedule)
    figures = results | _choice(schedule, offer.full_price or price, outlook)
    figures |= _amounts(schedule, np.ones(len(sizes)), cost)
    of_rows = []
    for row, size in enumerate(size_of_row if len(rows) > 1 else ()):
        of_size = size_of_row == size
        share = shares_of(stocks[of_size])[of_size[:row].sum()]
        of_rows.append(_amounts(schedule, share * (np.arange(len(sizes)) == size), cost))
    remarks = _remarks(figures)
    figures["advice"] = f"{_describe(schedule, figures, outlook)} {remarks}".strip()
    caveats = _caveats(schedule, fit, unknown, confidence)
    caveats += _price_caveats(schedule, offer, sizes, outlook)
    caveats += [_POOLED] * (not unknown and _pooling_matters(schedule, rows, sizes))
    caveats += cost_caveats(figures["sale_price"], cost, schedule.salvages[0])
    return ProductDecision("", "", figures, "; ".join(caveats), remarks, [*results], of_rows)


def _pooling_matters(schedule: Schedule, rows: Sequence[_Row], parts: Sequence[Part]) -> bool:
    """Return whether the sales would depend on how a part's demand falls on its several items."""
    if any(row.share < 1 and row.stock for row in rows):
        return True
    stocks: dict[Part, dict[Hashable, float]] = {part: defaultdict(float) for part in parts}
    for row in rows:
        stocks[row.part][row.item] += row.stock
    for own, demand in zip(stocks.values(), schedule.expected_demand(), strict=True):
        mean, least, most = demand / len(own), min(own.values()), max(own.values())
        # It does not if none could run out, or if all of them will.
        if len(own) > 1 and least < _UNEVEN * mean and most > mean / _UNEVEN:
            return True
    return False


def _results(schedule: Schedule) -> dict[str, Any]:
    """Return the columns of all advice, in their order. `_amounts` fills in those that add up."""
    regret = 100 * schedule.regret.round(12)
    worst = regret[schedule.chosen].argmax()
    row = dict.fromkeys(["capacity", "p1", "p2", "release_whole", "advice", "release"], math.nan)
    row |= {"p1": schedule.stock.price, "regret_max": regret[schedule.chosen, worst]}
    row |= {"p2": schedule.prices[schedule.at_once] if schedule.at_once else math.nan}
    row |= dict.fromkeys(["revenue_min", "revenue_max"], math.nan)
    row |= {"worst_alpha": schedule.alphas[worst], "worst_demand": schedule.curves[worst].item()}
    for policy, choice in {"no_clearance": 0, "naive": schedule.at_once}.items():
        row[f"regret_{policy}"] = regret[choice].max()
        row |= dict.fromkeys([f"revenue_{policy}_min", f"revenue_{policy}_max"], math.nan)
    return row


def _is_salvaged(schedule: Schedule) -> bool:
    return bool(schedule.salvages.min() > schedule.stock.price)


def _choice(schedule: Schedule, full_price: float, outlook: Outlook) -> dict[str, Any]:
    """Return the columns that say what to do, and when."""
    row: dict[str, Any] = dict.fromkeys(["sale_price", "markdown_percent", "start"], math.nan)
    row |= {"start_date": "", "full_price": full_price, "has_data": True}
    row["first_day"] = outlook.calendar.start_after(0)
    row["horizon"] = outlook.periods(len(outlook.path))
    if _is_salvaged(schedule) or not schedule.chosen:
        return row | {
            "action": (Action.SALVAGE if _is_salvaged(schedule) else Action.NO_SALE).value
        }
    price, start = schedule.prices[schedule.chosen], int(schedule.starts[schedule.chosen])
    row |= {"action": Action.EVERYTHING.value, "sale_price": price, "start": start}
    row["markdown_percent"] = round(100 * (1 - price / full_price), 9)
    return row | {"start_date": str(outlook.calendar.start_after(start) or "")}


def _amounts(schedule: Schedule, part: Floats, cost: float) -> dict[str, float]:
    """Return the figures that add up, for the rows that have this part of each size."""
    choices, is_sold = [schedule.chosen, 0, schedule.at_once], not _is_salvaged(schedule)
    takings, sold = schedule.takings[choices] @ part, schedule.sold[choices] @ part
    takings[0], sold[0] = is_sold * takings[0], is_sold * sold[0]
    revenue = takings - schedule.salvages * sold
    stock = schedule.stock.units[part > 0] @ part[part > 0]
    counted = stock if stock < math.inf else math.nan
    ranges = {
        "revenue": revenue[0],
        "revenue_no_clearance": revenue[1],
        "revenue_naive": revenue[2],
        "units_left": np.maximum(counted - sold[0], 0.0),
        "sell_through": np.minimum(sold[0] / (counted or math.nan), 1.0),
        "margin": takings[0] - cost * sold[0],
    }
    values, found = np.array([*ranges.values()]), dict[str, float]()
    for name, low, high in zip(ranges, values.min(axis=1), values.max(axis=1), strict=True):
        found |= {f"{name}_min": low, f"{name}_max": high}
    expected, release = revenue @ schedule.weights, is_sold * (schedule.in_sale() @ part).max()
    return found | {
        "capacity": stock,
        "release": release,
        "release_whole": math.ceil(round(release, 6)),
        "revenue_expected": expected[0],
        "gain_over_no_sale": expected[0] - expected[1],
        "gain_if_flatter": (revenue[0] - revenue[1])[schedule.is_flattest].mean(),
        "units_expected": sold[0] @ schedule.weights,
    }


def _describe(schedule: Schedule, figures: Mapping[str, Any], outlook: Outlook) -> str:
    """Return a paragraph on what to do, what it earns and how it compares."""
    price, start = format_price(schedule.stock.price), figures["start"]
    if _is_salvaged(schedule):
        return f"Salvage the stock: an unsold unit is worth more than {price}."
    day = f" (from {figures['start_date']})" if figures["start_date"] else ""
    markdown = f"to {format_price(schedule.prices[schedule.chosen])}"
    if not schedule.chosen:
        action = f"Keep the price at {price}"
    elif start:
        action = f"Keep {price} for {outlook.periods(start)}, then mark down {markdown}{day}"
    else:
        action = f"Mark down from {price} {markdown} at once{day}"
    expected = format_amount(figures["revenue_expected"])
    span = format_span([figures["revenue_min"], figures["revenue_max"]])
    earns = expected if span == expected else f"about {expected} ({span})"
    earns += " more than salvaging all the stock" * bool(schedule.salvages.any())
    if regret := figures["regret_max"]:
        earns += f", at worst {format_percent(regret)} short of the best plan in hindsight"
    text = f"{action}. Over {figures['horizon']} that earns {earns}."
    if schedule.chosen:
        kept = format_amount(schedule.revenue[0] @ schedule.weights)
        return f"{text} Keeping the price would earn about {kept}."
    return text if schedule.at_once else f"{text} No lower price is on offer."


def _remarks(figures: Mapping[str, Any]) -> str:
    """Return a sentence on how much of the stock sells."""
    if figures["capacity"] == 0:
        return "There is no stock to sell."
    low, high = (f"{figures[f'sell_through_{end}']:.0%}" for end in ("min", "max"))
    if math.isinf(figures["capacity"]) or figures["action"] == Action.SALVAGE:
        return ""
    share = low if low == high else f"{low} to {high}"
    return "It sells out." if share == "100%" else f"It sells {share} of the stock."


def _caveats(
    schedule: Schedule, fit: FitSummary, unknown: Sequence[Part], confidence: float
) -> list[str]:
    """Return the reasons to doubt a plan that could change it."""
    if not schedule.stock.units.any():
        return []
    outlook, price = _outlook(fit), schedule.stock.price
    matters = not confidence or slope_matters(schedule.curves, schedule.regret[schedule.chosen])
    found = fit.caveats(schedule.prices[schedule.chosen], price, slope_matters=matters)
    a, b = fit.parameters["a"], fit.parameters["b"]
    n_missed = outlook.n_idle - (1 - outlook.calendar.ends[1])
    if n_missed * a * math.exp(-b * outlook.last_prices[()]) >= _MISSED:
        found.append(
            f"it has no sales in the last {outlook.periods(outlook.n_idle)}; if it was on sale "
            "then, add rows of no units, or the forecast is too high"
        )
    if unknown:
        names = ", ".join(dict.fromkeys(" ".join(part) for part in unknown))
        effect = "assumed to sell none" if len(unknown) < len(schedule.stock.units) else "pooled"
        found.append(f"the sales have no {names}, which is {effect}; check its spelling")
    return found


def _price_caveats(
    schedule: Schedule, offer: Offer, parts: Sequence[Part], outlook: Outlook
) -> list[str]:
    """Return a caveat if the sales suggest that the plan would raise a price."""
    if not schedule.stock.units.any():
        return []
    price, last = schedule.stock.price, min(last_price_of(part, outlook) for part in parts)
    if last < (1 - LEAST_MARKDOWN) * price and not offer.knows_price:
        return [
            f"its sales end at the price {last:.6g}, but the plan starts from {price:.6g}; if it "
            "is still marked down, add a column current_price"
        ]
    lowest, new = min(outlook.last_prices.values()), schedule.prices[schedule.chosen]
    has_stores = any(label.startswith("store ") for label in parts[0])
    if not has_stores and lowest < (1 - LEAST_MARKDOWN) * min(last, new):
        return [f"some stores already charge {lowest:.6g}; to plan each, list the stock by store"]
    return []
