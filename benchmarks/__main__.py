"""Run any benchmark, from a clone: python -m benchmarks [--quick] [SUITE ...]."""

import argparse
from pathlib import Path

from gridclear.benchmarks import (
    advice,
    any_curve,
    behaviour,
    estimation,
    expressions,
    histories,
    in_memory,
    models,
    plans,
    processes,
    queries,
    releases,
    report,
    sweeps,
    workbooks,
)
from gridclear.benchmarks.harness import Settings, keep_freed_memory
from gridclear.benchmarks.suites import INSTALLED, USUAL, run_suite

_DEFAULT_SUITES = (  # Together these take about five minutes.
    *USUAL,
    queries.selective,
    queries.grouped,
    queries.slices,
    any_curve.fixed_prices,
    any_curve.fine_curves,
    behaviour.risk_aversion,
    advice.advice,
)
_OPTIONAL_SUITES = (
    *INSTALLED,
    expressions.copying,
    any_curve.free_prices,
    histories.history,
    estimation.simulated_shop,
    plans.weekly_shop,
    estimation.order_lines,
    workbooks.workbook,
    processes.growth,
    behaviour.behaviour_memory,
    advice.advice_memory,
    sweeps.usual_pipeline,
    sweeps.overheads,
    sweeps.skipping,
    sweeps.shapes,
    in_memory.kernels,
    in_memory.curves,
    in_memory.cases,
    behaviour.many_curves,
    models.own_model,
    models.random_market,
    models.model_processes,
    behaviour.behaviour_prices,
    releases.first_runs,
    releases.warm_runs,
    releases.shards,
    processes.start_up,
    processes.point,
    processes.case_table,
    processes.large,
)
SUITES = {suite.__name__: suite for suite in (*_DEFAULT_SUITES, *_OPTIONAL_SUITES)}


def main() -> None:
    """Run the chosen suites, print each result as it comes, and save them all in outputs/."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="check the answers, and time nothing")
    parser.add_argument("--baseline", default="50d2cc4", metavar="COMMIT", help="to compare with")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(SUITES)}")

    keep_freed_memory()
    outputs, machine = Path("outputs"), report.machine()
    outputs.mkdir(exist_ok=True)
    if not args.quick:
        print(report.describe_machine(machine), report.HEADER, sep="\n\n")
    results = []
    for name in args.suites or list(SUITES)[: None if args.quick else len(_DEFAULT_SUITES)]:
        for result in run_suite(SUITES[name], Settings(args.quick, outputs, args.baseline)):
            results.append(result)
            if not args.quick:
                print(report.table_row(result), flush=True)
        if args.quick:
            print(f"{name}: answers agree", flush=True)
    if not args.quick:
        stem = outputs / "-".join(["benchmarks", *args.suites])
        for ending in (".json", ".png"):
            report.save(report.Run(machine, results), stem.with_suffix(ending))
        print(f"\nWrote {stem}.json")


if __name__ == "__main__":
    main()
