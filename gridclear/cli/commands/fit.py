"""The `fit` command."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gridclear.cli import output
from gridclear.cli.table_flags import add_table_flags, table_flags

if TYPE_CHECKING:
    from gridclear.estimation.summary import FitSummary

SUMMARY = "show the demand curve of each product in a table, and how well it fits"


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("table", metavar="FILE", help="sales, valuations or offers; - for a pipe")
    add_table_flags(parser)
    output.add_output_flags(parser, may_draw=True)
    parser.epilog = "Without --fit, sales get the linear fit.\n\n" + output.examples(
        "fit history.csv --scale 12 -o curves.png",
        "fit survey.csv --column price=T1 --column accepted=Y --column refused=N --fit logistic",
    )


def run(args: Namespace) -> None:
    from gridclear.demand.collection import warn_caveats
    from gridclear.demand.curve import fit_summary_of
    from gridclear.estimation.demand_table import DemandTable

    options = table_flags(args)
    fit, _ = options.pop("fit", None), options.pop("product", None)
    table = DemandTable(args.table, **options)
    if fit is None and table.needs_a_fit:
        output.say("These are linear fits. Other commands need --fit linear to use them.")
        fit = "linear"
    curves = (
        table.curves(fit, args.product)
        if table.products or args.product
        else {"": table.one_curve(fit)}
    )
    evidence = {label: seen for label, curve in curves.items() if (seen := fit_summary_of(curve))}
    warn_caveats({label: seen.caveats(*seen.prices[[0, -1]]) for label, seen in evidence.items()})

    if output.wants_picture(args):
        from gridclear.plotting.fits import draw_fits

        output.save_picture(draw_fits(curves), args)
    output.print_columns(_rows(evidence), args)


def _rows(evidence: Mapping[str, FitSummary]) -> dict[str, Any]:
    import numpy as np

    rows = [
        ({"product": label} if label else {})
        | {"fit": seen.method, **seen.parameters, "rows": seen.n_rows}
        | {"price_min": seen.prices[0], "price_max": seen.prices[-1], "r_squared": seen.r_squared}
        for label, seen in evidence.items()
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
