"""The `bench` command, which measures gridclear on this machine beside its rivals."""

import tempfile
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from gridclear.cli import cube_flags, output
from gridclear.errors import CubeError, InputError, import_optional, unknown_name_error
from gridclear.io.locations import suffix
from gridclear.model.variables import PICTURE_FORMATS

SUMMARY = "measure this machine's speed, against NumPy and a Numba loop"
_SUITES = (
    "By default the suites are storeless, stored, from_a_cube and scaling, which take about a "
    "minute and 1 GB in TMPDIR. The others are theta_axis, customers, expressions, exponential, "
    "table and risk_averse. Only scaling uses --scheduler, which replaces --workers.\n\n"
)


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `bench`."""
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="the benchmarks to run")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="save the results as .json, or as a .png or .pdf chart",
    )
    add("--compare", metavar="FILE", help="show each result beside that of a saved run")
    add("--quick", action="store_true", help="only check the answers, on small grids")
    cube_flags.add_worker_flags(parser)
    output.add_format_flag(parser)
    parser.epilog = _SUITES + output.examples(
        "bench",
        "bench -o before.json",
        "bench stored --compare before.json",
        "bench scaling --workers 8",
    )


def run(args: Namespace) -> None:
    """Check each suite's answers, time it, and print and save the results."""
    import dask

    from gridclear.benchmarks import report, suites
    from gridclear.benchmarks.harness import Result, Settings, keep_freed_memory
    from gridclear.parallel.scheduling import count_threads

    known = {suite.__name__: suite for suite in suites.INSTALLED}
    if unknown := [name for name in args.suites if name not in known]:
        raise unknown_name_error("suite", unknown[0], known)
    chosen = [known[name] for name in dict.fromkeys(args.suites)] or suites.USUAL
    _check_flags(args, known["scaling"] in chosen)
    saved = None if args.compare is None else report.read(args.compare)
    connect = partial(cube_flags.cluster, args)
    with connect():
        pass  # A wrong address must not cost the user a minute.
    settings = Settings(args.quick, Path(tempfile.gettempdir()), most_rounds=3, connect=connect)
    keep_freed_memory()

    results: list[Result] = []
    with dask.config.set(num_workers=count_threads(args.workers)):
        machine = report.machine()
        output.say(report.describe_machine(machine))
        for suite in chosen:
            output.say(f"Checking {'' if args.quick else 'and timing '}{suite.__name__}…")
            try:
                results += suites.run_suite(suite, settings)
            except AssertionError as error:
                raise CubeError(
                    f"In {suite.__name__}, gridclear and a rival gave different answers. "
                    f"Please report this: {' '.join(str(error).split()):.300}"
                ) from error
    output.say("The answers agree.")
    if args.quick:
        return
    if saved and saved.machine != machine:
        output.say(f"The saved run had {report.describe_machine(saved.machine, besides=machine)}")
    columns = report.columns(results, saved and saved.results, output.is_for_reading(args))
    try:
        output.print_rows([columns], args)
    finally:  # A mistake in --show must not lose the run.
        if args.output is not None:
            report.save(report.Run(machine, results), args.output)
            output.say(f"Wrote {args.output}.")


def _check_flags(args: Namespace, has_scaling: bool) -> None:
    """Raise InputError for flags that cannot be honoured, before any time is spent."""
    if args.scheduler is not None and not has_scaling:
        raise InputError("Only the suite scaling uses --scheduler. Name it, or drop that flag.")
    if args.quick and (args.output or args.compare or args.show or args.format != "table"):
        raise InputError("--quick times nothing, so it has no results to show or save. Drop it.")
    if args.output is None:
        return
    if args.compare and Path(args.compare).resolve() == Path(args.output).resolve():
        raise InputError(f"{args.output} is the run to compare with. Save under another name.")
    if suffix(args.output) in PICTURE_FORMATS:
        import_optional("matplotlib", "plot", "Plotting")
    elif suffix(args.output) != ".json":
        raise InputError(
            f"Cannot save to {args.output}. End the name in .json, .png, .svg or .pdf."
        )
