"""The `paper` command, which checks the paper's printed results."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import output

SUMMARY = "recompute the paper's tables and figures"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `paper`."""
    parser.add_argument(
        "-o", "--output", default="outputs/paper", metavar="FOLDER", help="default: %(default)s"
    )
    parser.epilog = output.examples("paper -o outputs/paper")


def run(args: Namespace) -> int:
    """Write the report, and return 1 if a computed value does not match the paper."""
    from gridclear.paper.reproducing import reproduce_paper

    checks = reproduce_paper(args.output)
    verdicts = checks["verdict"].tolist()
    output.say(
        f"Wrote {checks.attrs['report']}: {verdicts.count('agrees')} printed values agree, "
        f"{verdicts.count('corrected')} are corrected and {verdicts.count('MISMATCH')} mismatch."
    )
    for where, _, printed, computed, verdict in checks.itertuples(index=False):
        if verdict == "MISMATCH":
            output.say(f"  {where}: printed {printed}, computed {computed:.6g}")
    return int("MISMATCH" in verdicts)
