"""The `fit` command: the demand curve of each product in a table, and its diagnostics."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output
from gridclear.cli.table_flags import add_table_flags, read_options
from gridclear.errors import InputError

SUMMARY = "show the demand curve of each product in a table, and how well it fits"


def add_flags(parser: ArgumentParser) -> None:
    text = "sales, valuations or offers; several files are one history, and - is a pipe"
    parser.add_argument("table", nargs="+", metavar="FILE", help=text)
    add_table_flags(parser)
    text = "forecast the last N periods from those before, and show each product's error"
    parser.add_argument("--backtest", type=int, metavar="N", help=text)
    output.add_output_flags(parser, may_draw=True)
    parser.epilog = (
        "Without --fit, sales get the linear fit where that is sound, and else the Poisson fit.\n\n"
    ) + output.examples(
        "fit orders.csv --fit poisson --column control=advertised --scale 12 -o curves.png",
        "fit orders.csv --backtest 4",
        "fit survey.csv --column price=T1 --column accepted=Y --column refused=N --fit logistic",
    )


def run(args: Namespace) -> None:
    """Fit each product, and print a row for each. Draw the fits too if a picture is asked for."""
    from gridclear.retail.estimation.fit_table import backtest_table, fit_table

    options, progress = read_options(args), output.shows_progress()
    if args.backtest is None:
        rows, curves = fit_table(args.table, options, progress)
    elif output.wants_picture(args):
        raise InputError("A backtest has no picture. Save it as a table, such as backtest.csv.")
    else:
        rows = backtest_table(args.table, args.backtest, options, progress)
        output.say(rows.attrs["summary"])
    if output.wants_picture(args):
        from gridclear.plotting.fits import draw_fits

        output.save_picture(draw_fits(curves, style=args.style), args)
    output.print_columns({name: column.to_numpy() for name, column in rows.items()}, args)
