"""The `advise` command."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gridclear.cli import output
from gridclear.cli.case_flags import add_cases_flag
from gridclear.cli.model_flags import AXIS_FORMS, add_model_flags, axis_flags, grid_from
from gridclear.cli.table_flags import table_flags
from gridclear.errors import InputError

if TYPE_CHECKING:
    from gridclear.io.reading.table import Table
    from gridclear.model.grid import Grid

SUMMARY = "say what to charge and how many to put in the sale, when the customers are uncertain"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("spec", nargs="?", metavar="GRID", help="a TOML spec; flags override it")
    add_model_flags(parser, "AXIS", without=["theta"])
    add_cases_flag(parser, "p1, p2, alpha")
    parser.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    output.add_output_flags(parser, may_draw=True)
    parser.epilog = (
        "--p1 and --p2 are the prices on offer, and --capacity is the stock. Every combination of\n"
        "the others is a scenario. --alpha is the share who would NOT wait for a sale.\n"
        f"{AXIS_FORMS} What is uncertain may also be just two ends (0.4:0.8).\n\n"
    ) + output.examples(
        "advise --p1 100 --p2 60 --alpha 0.4:0.8:0.1 --capacity 800 --demand jackets.csv",
        "advise --p1 90:160:5 --p2 50:90:5 --alpha 0.3:0.9 --demand jackets.csv -o advice.png",
        "advise --cases stock.csv --alpha 0.3:0.9 --demand history.csv --fit linear -o advice.xlsx",
    )


def run(args: Namespace) -> None:
    from gridclear.advice import sentences
    from gridclear.advice.advising import rows_to_columns
    from gridclear.demand.collection import warn_caveats
    from gridclear.plotting import figures
    from gridclear.products import advising
    from gridclear.products.solving import beside_inputs, caveats_column

    table, grids = _questions(args)
    names = _names(table, grids)
    if is_drawn := output.wants_picture(args):
        figures.check_panels(len(names))
    rows: list[dict[str, Any]] = []
    drawn, caveats = [], []
    for advice in advising.advise_each(grids, output.shows_progress(), args.workers):
        whole = {
            "release_whole": advice.in_whole_units().release,
            "advice": sentences.describe_advice(advice),
        }
        first = {"capacity": advice.capacity, "p1": advice.p1, "p2": advice.p2}
        rows.append(first | whole | advice.metrics())
        caveats.append(advice.caveats())
        drawn += [advice] * is_drawn

    columns = rows_to_columns(rows)
    if table is None:
        warn_caveats({label: found for each in caveats for label, found in each.items() if found})
    else:
        notes = ["; ".join(dict.fromkeys(sum(each.values(), []))) for each in caveats]  # noqa: RUF017
        if "capacity" in table.found:
            del columns["capacity"]
        columns = beside_inputs(
            table, {}, columns, caveats_column(table, notes) if any(notes) else {}
        )
    if is_drawn:
        from gridclear.plotting.advice import draw_advice

        output.save_picture(draw_advice(list(zip(names, drawn, strict=True))), args)
    if output.is_for_reading(args):
        texts = (f"{n}: " * bool(n) + row["advice"] for n, row in zip(names, rows, strict=True))
        cautions = (
            f" Caution: {note}." * bool(note) for note in columns.get("caveats", [""] * len(rows))
        )
        output.print_paragraphs(map(str.__add__, texts, cautions))
    else:
        output.print_rows([columns], args)


def _questions(args: Namespace) -> tuple[Table | None, list[Grid]]:
    from gridclear.core.axes import make_axis
    from gridclear.io.reading.ranges import with_steps
    from gridclear.products.advising import read_questions

    for dim in axis_flags(args).keys() - {"p1", "p2", "capacity"}:
        setattr(args, dim, with_steps(getattr(args, dim)))
    if len(args.product or ()) > 1:
        raise InputError("Products are not scenarios. Name one --product, or list them in --cases.")
    if args.cases is None:
        return None, [grid_from(args.spec, args, one_product=True)]
    if args.spec is not None:
        raise InputError(f"Both {args.spec} and --cases ask a question. Drop one of them.")
    flags = {dim: make_axis(dim, text) for dim, text in axis_flags(args).items()}
    return read_questions(args.cases, flags, args.demand or ["linear"], **table_flags(args))


def _names(table: Table | None, grids: Sequence[Grid]) -> list[str]:
    if table is None:
        stocks = grids[0].axes["capacity"]
        return [f"Stock of {stock:,.10g}" * (len(stocks) > 1) for stock in stocks]
    lines = [f"{table.place.title()} {line}" for line in table.lines]
    if not (claims := table.claims.get("product")):
        return lines
    products = table.texts(table.found.get("product", claims[0]))
    return [product.strip() or line for product, line in zip(products, lines, strict=True)]
