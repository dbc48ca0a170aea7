"""The `advise` command: the prices and the release with the least worst-case regret."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridclear.cli import output
from gridclear.cli.case_flags import add_cases_flag
from gridclear.cli.model_flags import AXIS_FORMS, add_model_flags, axis_flags, grid_from
from gridclear.cli.table_flags import read_options
from gridclear.errors import InputError

if TYPE_CHECKING:
    from gridclear.io.reading.table import Table
    from gridclear.model.grid import Grid

SUMMARY = "say what to charge and how many to put in the sale, when the customers are uncertain"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("spec", nargs="?", metavar="GRID", help="a TOML spec; flags override it")
    add_model_flags(parser, "AXIS", without=["theta"])
    add_cases_flag(parser, "p1, p2, alpha")
    parser.add_argument(
        "--confidence",
        type=float,
        metavar="SHARE",
        help="add scenarios from the edge of a Poisson fit's confidence region (default: 0.9; 0 "
        "takes the curve as exact)",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    output.add_output_flags(parser, may_draw=True)
    parser.epilog = (
        "--p1 and --p2 are the prices on offer, and --capacity is the stock. Every combination of\n"
        "the others is a scenario. --alpha is the share who would NOT wait for a sale.\n"
        f"{AXIS_FORMS} What is uncertain may also be just two ends (0.4:0.8).\n\n"
    ) + output.examples(
        "advise --p1 100 --p2 60 --alpha 0.4:0.8:0.1 --capacity 800 --demand jackets.csv",
        "advise --p1 90:160:5 --p2 50:90:5 --alpha 0.3:0.9 --demand jackets.csv -o advice.png",
        "advise --cases stock.csv --alpha 0.3:0.9 --demand orders.csv --fit poisson -o advice.xlsx",
    )


def run(args: Namespace) -> None:
    """Advise on each stock or each row of --cases, and print sentences or a table."""
    from gridclear.advice import sentences
    from gridclear.advice.advising import rows_to_columns
    from gridclear.demand.collection import warn_caveats
    from gridclear.plotting import figures
    from gridclear.products import advising, list_columns
    from gridclear.products.solving import caveats_column, output_columns

    table, grids = _read_grids(args)
    names = _result_names(table, grids)
    if is_drawn := output.wants_picture(args):
        figures.check_panels(len(names))
    rows: list[dict[str, Any]] = []
    caveats: list[dict[str, list[str]]] = []
    drawn = []
    costs = list_columns.read_costs(table) if table else {}
    found = advising.advise_each(grids, _confidence(args), output.shows_progress(), args.workers)
    for i, advice in enumerate(found):
        if advice is None:
            rows.append({})
            caveats.append({})
            continue
        row = {"capacity": advice.capacity, "p1": advice.p1, "p2": advice.p2}
        row["release_whole"] = advice.in_whole_units().release
        rows.append(row | {"advice": sentences.describe_advice(advice)} | advice.metrics())
        caveats.append(advice.caveats(costs.get(table.lines[i], math.nan) if table else math.nan))
        if is_drawn:  # Otherwise each Advice, with its arrays, can be freed.
            drawn.append((names[i], advice))

    columns = rows_to_columns(rows)
    if table is None:
        warn_caveats({label: found for each in caveats for label, found in each.items() if found})
    else:
        notes = ["; ".join(dict.fromkeys(chain(*each.values()))) for each in caveats]
        if "capacity" in table.assigned:
            del columns["capacity"]
        last = caveats_column(table, notes) if any(notes) else {}
        columns = output_columns(table, {}, columns, last)
    if is_drawn:
        from gridclear.plotting.advice import draw_advice

        output.save_picture(draw_advice(drawn), args)
    if output.is_for_reading(args):
        cautions = columns.get("caveats", [""] * len(rows))
        problems = columns.get("problem", [""] * len(rows))
        texts = [
            row.get("advice") or f"No advice. {why}"
            for row, why in zip(rows, problems, strict=True)
        ]
        output.print_paragraphs(map(_paragraph, names, texts, cautions))
    else:
        output.print_rows([columns], args)


def _confidence(args: Namespace) -> float:
    """Return the confidence from the flag, or else from the spec, or else the default."""
    from gridclear.model.spec import read_spec

    spec = read_spec(Path(args.spec)) if args.spec and args.spec != "-" else {}
    return spec.get("confidence", 0.9) if args.confidence is None else args.confidence


def _paragraph(name: str, advice: str, caution: str) -> str:
    """Return one result in words. Its name and its caution may be empty."""
    text = f"{name}: {advice}" if name else advice
    return f"{text} Caution: {caution}." if caution else text


def _read_grids(args: Namespace) -> tuple[Table | None, list[Grid | None]]:
    """Return the product list and a grid for each row, or None and the one grid of the flags."""
    from gridclear.core.axes import make_axis
    from gridclear.io.reading.ranges import with_steps
    from gridclear.products.advising import read_grids

    # An uncertain axis may be given by its two ends alone, but a price needs its step.
    for dim in axis_flags(args).keys() - {"p1", "p2", "capacity"}:
        setattr(args, dim, with_steps(getattr(args, dim)))
    if len(args.product or ()) > 1:
        raise InputError("Products are not scenarios. Name one --product, or list them in --cases.")
    if args.cases is None:
        return None, [grid_from(args.spec, args, one_product=True)]
    if args.spec is not None:
        raise InputError(f"Both {args.spec} and --cases ask a question. Drop one of them.")
    flags = {dim: make_axis(dim, text) for dim, text in axis_flags(args).items()}
    return read_grids(args.cases, flags, args.demand or ["linear"], read_options(args))


def _result_names(table: Table | None, grids: Sequence[Grid | None]) -> list[str]:
    """Return a name for each result: its product, its line, or its stock if there are several."""
    if table is None:
        stocks = [stock for grid in grids if grid for stock in grid.axes["capacity"]]
        return [f"Stock of {stock:,.10g}" for stock in stocks] if len(stocks) > 1 else [""]
    lines = [f"{table.place.title()} {line}" for line in table.lines]
    if not (candidates := table.candidates.get("product")):
        return lines
    products = table.texts(table.assigned.get("product", candidates[0]))
    return [product.strip() or line for product, line in zip(products, lines, strict=True)]
