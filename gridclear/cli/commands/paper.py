"""The `paper` command, which checks the paper's printed results."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output
from gridclear.errors import import_optional

SUMMARY = "recompute the paper's tables and figures"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `paper`."""
    parser.add_argument(
        "-o", "--output", default="outputs/paper", metavar="FOLDER", help="default: %(default)s"
    )
    parser.epilog = output.examples("paper -o outputs/paper")


def run(args: Namespace) -> int:
    """Write the report, and return 1 if a computed value does not match the paper."""
    import_optional("matplotlib", "plot", "The paper's report")
    from gridclear.paper.report import write_report

    page, checks = write_report(args.output)
    verdicts = [check.verdict for check in checks]
    output.say(
        f"Wrote {page}: {verdicts.count('agrees')} printed values agree, "
        f"{verdicts.count('corrected')} are corrected and {verdicts.count('MISMATCH')} mismatch."
    )
    for check in checks:
        if check.verdict == "MISMATCH":
            output.say(f"  {check.where}: printed {check.printed}, computed {check.computed:.6g}")
    return int("MISMATCH" in verdicts)
