"""Turns each row of a product list, whose cells may hold ranges, into an offer to advise on."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from gridclear.errors import InputError
from gridclear.model.axes import BEHAVIOUR_AXES, CASE_AXES, DEFAULTS, REQUIRED_AXES
from gridclear.model.checks import Floats, format_value
from gridclear.model.demand.collection import DemandsLike
from gridclear.model.demand.curve import Demand, closed_form, fit_summary_of
from gridclear.model.demand.parsing import expand_ranges
from gridclear.model.demand.read_options import PlanOptions, ReadOptions
from gridclear.retail.advice.choices import Offer, make_offer
from gridclear.retail.estimation.summary import LEAST_MARKDOWN, Outlook
from gridclear.retail.products import list_columns, shared_rows
from gridclear.retail.products.parts import Part, last_price_of, match_parts
from gridclear.retail.products.row_curves import find_curves, keep_valid_rows
from gridclear.retail.reading.ranges import read_ranges
from gridclear.retail.reading.roles import normalise_heading
from gridclear.retail.reading.table import Table

_DESCRIPTION = r"(product|item|article|style)?(name|description|title)"
_ORIGINAL = r"full|original|regular|list|initial|msrp|rrp"  # Such a price may not be today's.
_USUAL_MARKDOWNS = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
# For each role, the values in each row's cell, or None where the cell is empty or faulty.
_Ranges = Mapping[str, Sequence[Floats | None]]


class ListedOffers(NamedTuple):
    """What `gridclear advise` is asked about: the valid rows of a product list, or one grid."""

    table: Table | None
    offers: list[Offer | None]  # A row whose product has no curve has None.
    names: list[str]  # There is one for each stock of each offer.
    costs: Mapping[int, float] = {}  # by line
    skipped: Sequence[tuple[str, str]] = ()  # the name and the faults of each bad row
    descriptions: Sequence[str] = ()  # If the list has them: the valid rows', then the bad rows'.
    # The rows that share a product, by the first of them, which has the offer for all their stock.
    shared: Mapping[int, Sequence[int]] = {}
    stocks: Sequence[float] = ()  # each row's own
    # The offers that repeat the demand of an earlier offer, each with that one.
    alternatives: Mapping[int, int] = {}
    # For a plan: each row's sizes and store that the sales have, and caveats on those they lack.
    parts: Sequence[Part] = ()
    caveats: Sequence[str] = ()

    def rows_of(self, first: int) -> Sequence[int]:
        """Return the rows that an offer is for."""
        return self.shared.get(first, [first])

    def cost(self, row: int) -> float:
        """Return the cost of one unit that the list gives in a row, or NaN."""
        return self.costs.get(self.table.lines[row], np.nan) if self.table else np.nan


def single_offer(offer: Offer) -> ListedOffers:
    """Return one offer as a list. Its results are named for their stock, if there are several."""
    stocks = offer.grid.axes["capacity"]
    return ListedOffers(
        None, [offer], [f"Stock of {s:,.10g}" for s in stocks] if len(stocks) > 1 else [""]
    )


def read_offers(
    source: object, flags: Mapping[str, Floats], demands: Sequence[Any], options: ReadOptions
) -> ListedOffers:
    """Return the prices and the scenarios of each valid row of a product list.

    `flags` stand in for columns that the list lacks, and `demands` for its empty demand cells.
    """
    is_plan = isinstance(options, PlanOptions)
    optional = ["p2", "alpha"] if is_plan else []
    table = list_columns.read_product_list(source, flags, options, ["release"], optional)
    ranges = _read_axes(table, flags, is_plan)
    current = _first_values(ranges, {}, "current_price", np.nan, len(table.lines))
    stocks = _first_values(ranges, flags, "capacity", np.inf, len(table.lines))
    inputs = {
        key: _first_values(ranges, {}, key, np.nan, len(stocks))
        for key in ranges.keys() & {"a", "b"}
    }
    defaults = [each for d in demands for each in (expand_ranges(d) if isinstance(d, str) else [d])]
    groups = find_curves(table, inputs | {"capacity": stocks}, defaults, allow_several=True)
    curves: dict[int, dict[str, Demand]] = defaultdict(dict)
    for group in groups:
        for row in group.rows:
            curves[row][group.name] = group.curve
    is_original = "p1" in table.assigned and bool(re.search(_ORIGINAL, table.heading("p1").lower()))
    outlooks = {row: found for g in groups if (found := _outlook_of(g.curve)) for row in g.rows}
    parts, caveats = match_parts(table, outlooks.values()) if is_plan else ([], [])
    if is_plan and is_original:
        for row, outlook in outlooks.items():
            if np.isnan(current[row]) and (full := ranges["p1"][row]) is not None:
                last = last_price_of(parts[row], outlook)
                current[row] = round(last, 2) if last < (1 - LEAST_MARKDOWN) * full[-1] else np.nan
    others = [x for role, x in ranges.items() if role not in ("capacity", "current_price")]
    products = shared_rows.group_rows(
        table, groups, lambda row: str([current[row], *(x[row] for x in others)])
    )
    is_sound, offers = table.faultless_rows() & ~np.isin(table.lines, [*table.problems]), {}
    shared, alternatives = dict[int, list[int]](), dict[int, int]()
    # Only a plan divides the demand between stores whose prices differ.
    item_of = partial(shared_rows.item_of, table) if is_plan else lambda row: ()
    for together in products:
        sound = [left for rows in together if (left := [row for row in rows if is_sound[row]])]
        shared |= {rows[0]: rows for rows in sound if len(rows) > 1}
        alternatives |= shared_rows.find_alternatives(sound, item_of) if len(sound) > 1 else {}
    for rows in shared.values():
        is_sound[rows[1:]] = False
    for row in sorted(row for row in curves if is_sound[row]):
        own = {
            dim: column[row] for dim, column in ranges.items() if dim in (*CASE_AXES, "markdown")
        }
        axes: dict[str, Any] = {dim: DEFAULTS[dim] for dim in own.keys() & DEFAULTS.keys()}
        axes |= {dim: axis for dim, axis in own.items() if axis is not None}
        axes |= {**flags, **({"capacity": stocks[shared[row]].sum()} if row in shared else {})}
        try:
            axes["demand"] = _demand_of_row(curves[row], ranges, row)
            axes["current_price"] = None if np.isnan(current[row]) else current[row]
            offers[row] = plan_offer(axes) if is_plan else make_offer(**axes)
        except InputError as error:
            if not table.assigned:  # Every axis came from a flag, so no cell is to blame.
                raise
            named = [dim for dim in BEHAVIOUR_AXES if dim in str(error)]
            role = next(
                r for r in (*named, "p2", "markdown", *table.assigned) if r in table.assigned
            )
            for each in shared.pop(row, [row]):
                table.add_fault(each, role, str(error).removesuffix("."))
    costs, names, reasons = list_columns.read_costs(table), _product_names(table), defaultdict(list)
    for fault in sorted(table.faults):
        reasons[fault[0]].append(f"Correct {table.describe_fault(fault)}.")
    described = _descriptions(table, names)
    kept = np.flatnonzero(keep_valid_rows(table, may_skip_problems=False)).tolist()
    skipped = [(names[row], " ".join(found)) for row, found in reasons.items()]
    described = described and [described[row] for row in (*kept, *reasons)]
    place = {row: i for i, row in enumerate(kept)}
    shared = {place[row]: [place[each] for each in rows] for row, rows in shared.items()}
    return ListedOffers(
        table,
        [*map(offers.get, kept)],
        [names[row] for row in kept],
        costs,
        skipped,
        described,
        shared,
        stocks[kept].tolist(),
        {place[a]: place[b] for a, b in alternatives.items() if a in place and b in place},
        parts and [parts[row] for row in kept],
        caveats,
    )


def _outlook_of(curve: Demand) -> Outlook | None:
    return fit.outlook if (fit := fit_summary_of(curve)) else None


def plan_offer(arguments: dict[str, Any]) -> Offer:
    """Return the offer of a plan, which needs neither α, sale prices nor a `current_price`."""
    price, full = arguments["current_price"], arguments["p1"][-1]
    defaults: dict[str, Any] = {"alpha": 1.0}
    defaults |= {} if "p2" in arguments else {"markdown": _USUAL_MARKDOWNS}
    offer = make_offer(**defaults | arguments | {"current_price": price or full})
    return offer._replace(knows_price=price is not None, estimates_alpha="alpha" not in arguments)


def _read_axes(table: Table, flags: Mapping[str, Floats], is_plan: bool) -> _Ranges:
    """Return the values in each cell. A row that lacks an axis or has two stocks gets a fault."""
    ranges = read_ranges(table, list_columns.DOMAINS, need_step=("p1", "p2", "markdown"))
    faulty = {fault[:2] for fault in table.faults}
    for role in ranges.keys() & ({"p1"} if is_plan else {*REQUIRED_AXES, "strategic", "markdown"}):
        for row, axis in enumerate(ranges[role]):
            if axis is None and (row, table.assigned[role]) not in faulty:
                table.add_fault(row, role, "is empty; give a number or a range")
    for role, what in {"capacity": "stocks", "current_price": "prices"}.items():
        for row, axis in enumerate(ranges.get(role, ())):
            if axis is not None and len(axis) > 1:
                table.add_fault(row, role, f"has several {what}; give one, or a row for each")
    if len(flags.get("capacity", [0])) > 1:
        raise InputError("With --cases each row has one stock. Give one, or a column of them.")
    if "strategic" in ranges:
        if "alpha" in ranges:
            positions = [table.assigned["alpha"], table.assigned["strategic"]]
            raise table.conflict_error("alpha", positions)
        ranges["alpha"] = [s if s is None else np.round(1 - s, 15) for s in ranges.pop("strategic")]
    return ranges


def _first_values(
    ranges: _Ranges, flags: Mapping[str, Floats], role: str, default: float, n_rows: int
) -> Floats:
    """Return the first value of a role in each row."""
    axes = ranges.get(role, [flags.get(role)] * n_rows)
    return np.array([default if axis is None else axis[0] for axis in axes])


def _demand_of_row(curves: dict[str, Demand], ranges: _Ranges, row: int) -> DemandsLike:
    """Return the `demand` of a row's grid: its curves, with each of its values of a and b."""
    given = [ranges[key][row] if key in ranges else None for key in "ab"]
    if all(axis is None for axis in given):
        return curves if len(curves) > 1 else next(iter(curves.values()))
    families = [form.kind for form in map(closed_form, curves.values()) if form]
    # The list is cut off to bound its memory. Grid refuses far fewer curves than this.
    chosen = islice(product(families, *([1.0] if axis is None else axis for axis in given)), 10**5)
    texts = [f"{family}:a={format_value(a)},b={format_value(b)}" for family, a, b in chosen]
    return texts if len(texts) > 1 else texts[0]


def _product_names(table: Table) -> list[str]:
    """Return each row's product, or else its line."""
    lines = [f"{table.place.title()} {line}" for line in table.lines]
    if not (candidates := table.candidates.get("product")):
        return lines
    products = table.texts(table.assigned.get("product", candidates[0]))
    return [product.strip() or line for product, line in zip(products, lines, strict=True)]


def _descriptions(table: Table, names: list[str]) -> list[str]:
    """Return the list's column of names, if it has one beside its column of products."""
    words = enumerate(map(normalise_heading, table.headings))
    columns = (table.texts(i) for i, word in words if re.fullmatch(_DESCRIPTION, word))
    stripped = ([text.strip() for text in column] for column in columns)
    return next((texts for texts in stripped if texts != names), [])
