"""The `fit` command: the demand curve of each product in a table, and its diagnostics."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output
from gridclear.cli.table_flags import add_table_flags, read_options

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
    """Fit each product, and print a row for each. Draw the fits too if a picture is asked for."""
    import numpy as np

    from gridclear.demand.collection import warn_caveats
    from gridclear.demand.curve import make_demands
    from gridclear.estimation.demand_table import DemandTable

    table = DemandTable(args.table, read_options(args))
    if table.fit is None and table.observations.kind == "sales":
        output.say("These are linear fits. Other commands need --fit linear to use them.")
        table.fit = "linear"
    if table.products or args.product:
        estimates = table.estimate_products(args.product)
    else:
        estimates = {"": table.estimate_one()}
    caveats, rows = {}, []
    for label, (_, summary) in estimates.items():
        caveats[label] = summary.caveats(summary.prices[0], summary.prices[-1])
        rows.append({"product": label, **summary.as_row()} if label else summary.as_row())
    warn_caveats(caveats)

    if output.wants_picture(args):
        from gridclear.plotting.fits import draw_fits

        output.save_picture(draw_fits(make_demands(estimates)), args)
    output.print_columns({name: np.array([row[name] for row in rows]) for name in rows[0]}, args)
