"""The `advise` command: the prices and the release with the least worst-case regret."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from gridclear.cli import output
from gridclear.cli.case_flags import add_cases_flag, add_markdown_flag, price_flags, refuse_model
from gridclear.cli.model_flags import AXIS_FORMS, add_model_flags, grid_flags, warn_if_nobody_buys
from gridclear.cli.table_flags import read_options
from gridclear.errors import InputError

if TYPE_CHECKING:
    from gridclear.retail.advice.decision import Decision
    from gridclear.retail.products.decisions import ProductDecision
    from gridclear.retail.products.offers import ListedOffers

_WIDTH = 80  # A list is printed in this many columns.
_TABLE_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods", ".csv", ".tsv", ".parquet", ".gz")

SUMMARY = "say what to charge and how many to put in the sale, when the customers are uncertain"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("spec", nargs="?", metavar="GRID", help="a TOML spec; flags override it")
    add_model_flags(parser, "AXIS", without=["theta"])
    add_markdown_flag(parser, "20%,30%,50%")
    add_cases_flag(parser, "p1, p2, alpha")
    text = "plan the next N periods of a sales history: choose the sale price and when it starts"
    parser.add_argument("--horizon", type=int, metavar="N", help=text)
    text = "with --horizon, the cents of every sale price, such as 0.99"
    parser.add_argument("--price-ending", type=float, metavar="CENTS", help=text)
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
        "advise --cases stock.csv --markdown 20%,40% --demand orders.csv --horizon 10 -o plan.xlsx",
    )


def run(args: Namespace) -> None:
    """Advise on each stock or each row of --cases, and print sentences or a table."""
    from gridclear.plotting import figures
    from gridclear.retail.products import decision_sheet
    from gridclear.retail.products.decisions import advise_offers
    from gridclear.retail.products.plans import plan_offers
    from gridclear.retail.products.solving import with_own_types

    if args.horizon is not None and output.wants_picture(args):
        raise InputError("A plan has no picture. Save it as a table, such as plan.xlsx.")
    listed, confidence, progress = _read_offers(args), _confidence(args), output.shows_progress()
    drawn: list[tuple[str, Decision]] = []
    if is_drawn := output.wants_picture(args):
        figures.check_panels(len(listed.names))
    keep = drawn.append if is_drawn else lambda titled: None
    if args.horizon is None:
        advice = advise_offers(listed, confidence, progress, args.workers, keep)
    else:
        advice = plan_offers(listed, args.price_ending, confidence, progress)
    columns, decisions, _, backtest = advice
    if is_drawn:
        from gridclear.plotting.advice import draw_advice

        output.save_picture(draw_advice(drawn, style=args.style), args)
    if output.wants_workbook(args):
        question = price_flags(args), args.scale, args.horizon, confidence
        report = decision_sheet.as_report(advice, listed, decision_sheet.Question(*question))
        output.print_rows(
            [with_own_types(listed.table, columns) if listed.table else columns], args, report
        )
    elif not output.is_for_reading(args):
        output.print_rows([columns], args)
    elif listed.table and len(decisions) > 1:
        output.print_paragraphs(map(_paragraph, decisions), _WIDTH)
        output.print_summary(decision_sheet.as_summary(decisions, bool(args.horizon)), _WIDTH)
    else:  # Without a list, caveats have been given as warnings.
        shown = decisions if listed.table else [each._replace(caveats="") for each in decisions]
        output.print_paragraphs(map(_paragraph, shown))
    if backtest and output.is_for_reading(args):
        print()
        summary = decision_sheet.summarise_plan(advice, listed)
        output.print_paragraphs(filter(None, [summary, backtest]), _WIDTH)
    elif backtest:
        output.say(backtest)


def _confidence(args: Namespace) -> float:
    """Return the confidence from the flag, or else from the spec, or else the default."""
    from gridclear.grids.spec import read_spec

    spec = read_spec(Path(args.spec)) if args.spec and args.spec != "-" else {}
    return spec.get("confidence", 0.9) if args.confidence is None else args.confidence


def _paragraph(decision: ProductDecision) -> str:
    """Return one result in words, after its name if it has one."""
    text = decision.figures.get("advice") or f"No advice. {decision.problem}"
    text = f"{decision.title}: {text}" if decision.name else text
    return f"{text} Caution: {decision.caveats}." if decision.caveats else text


def _read_offers(args: Namespace) -> ListedOffers:
    """Return the rows of --cases, or else the one offer of the spec and the flags."""
    from gridclear.grids.spec import grid_arguments
    from gridclear.model.demand.curve import make_demand
    from gridclear.retail.advice.choices import make_offer
    from gridclear.retail.products.list_advice import axes_of_flags, history_options
    from gridclear.retail.products.offers import plan_offer, read_offers, single_offer
    from gridclear.retail.products.row_curves import NEEDS_HISTORY, read_history

    if args.spec is not None and args.spec.lower().endswith(_TABLE_SUFFIXES):
        raise InputError(f"{args.spec} is a table, not a spec. A product list goes after --cases.")
    if len(args.product or ()) > 1:
        raise InputError("Products are not scenarios. Name one --product, or list them in --cases.")
    flags = axes_of_flags(price_flags(args))
    demands = args.demand or ["linear"]
    options, demands = history_options(read_options(args), demands, args.horizon, args.price_ending)
    if args.cases is not None:
        if args.spec is not None:
            raise InputError(f"Both {args.spec} and --cases ask a question. Drop one of them.")
        refuse_model(args)
        return read_offers(args.cases, flags, demands, options)
    if args.horizon is not None:
        if args.spec or args.model or args.parameter or "p1" not in flags:
            raise InputError(
                "--horizon takes no spec or model, and needs --p1 or --cases. Use one."
            )
        if demands == ["linear"]:
            raise InputError(NEEDS_HISTORY)
        curve = make_demand(*read_history(demands[0], options).estimate_one())
        return single_offer(plan_offer(flags | {"demand": curve, "current_price": None}))
    markdown = flags.pop("markdown", None)
    overrides = grid_flags(args) | flags | ({} if markdown is None else {"p2": 0})
    offer = make_offer(markdown, **grid_arguments(args.spec, overrides, one_product=True))
    warn_if_nobody_buys(offer.grid.demand, offer.grid.axes["p2"][0])
    return single_offer(offer)
