"""The commands that show results: plot, explore and paper."""

from argparse import Namespace

from gridclear.cli import shared
from gridclear.errors import require


def plot(args: Namespace) -> None:
    from gridclear.views import plots

    plots.check_picture_path(args.output)
    figure = plots.plot(shared.open_view(args.cube, args), args.variable, args.x, args.y)
    plots.save(figure, args.output)
    shared.say(f"Wrote {args.output}.")


def explore(args: Namespace) -> None:
    require("bokeh", "explore", "The explorer")
    from gridclear.views.explorer_server import serve

    serve(
        shared.open_view(args.cube, args),
        args.cube,
        args.port,
        announce=lambda url: shared.say(f"Exploring {args.cube} at {url} (Ctrl-C stops it)."),
        open_browser=not args.no_browser,
    )


def paper(args: Namespace) -> int:
    require("matplotlib", "plot", "The paper's report")
    from gridclear.paper.report import write_report

    page, checks = write_report(args.output)
    verdicts = [check.verdict for check in checks]
    shared.say(
        f"Wrote {page}: {verdicts.count('agrees')} printed values agree, "
        f"{verdicts.count('corrected')} are corrected and {verdicts.count('MISMATCH')} mismatch."
    )
    for check in checks:
        if check.verdict == "MISMATCH":
            shared.say(f"  {check.where}: printed {check.printed}, computed {check.computed:.6g}")
    return int("MISMATCH" in verdicts)
