"""The `stats` command, which summarises the revenue that simple policies lose."""

from __future__ import annotations

import math
import time
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from gridclear.cli import cube_flags, output
from gridclear.cli.model_flags import AXIS_FORMS, PAPER_GRID
from gridclear.errors import InputError
from gridclear.model import variables

if TYPE_CHECKING:
    from gridclear.io.writing.text import Columns
    from gridclear.sources.base import View

SUMMARY = "policy-gap statistics of a cube, or of a grid with nothing stored"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `stats`."""
    cube_flags.add_source_flags(parser)
    add = parser.add_argument
    cube_flags.add_group_flags(parser)
    add("--policy", help="two_extreme or naive (default: both)")
    thresholds = ",".join(f"{threshold:g}" for threshold in variables.DEFAULT_THRESHOLDS)
    add("--thresholds", default=thresholds, metavar="LIST", help=f"percent (default: {thresholds})")
    add("--refine", action="store_true", help="also find the worst case between the grid's points")
    cube_flags.add_part_flags(parser)
    cube_flags.add_worker_flags(parser)
    output.add_output_flags(parser)
    parser.epilog = f"{AXIS_FORMS}\nFrom a grid, nothing is stored.\n\n" + output.examples(
        "stats paper.zarr --by alpha,capacity --policy naive --format csv",
        "stats paper.zarr --by alpha --pivot capacity --show n_zero,gap_max --digits 2",
        "stats paper.zarr --sel alpha=0.2:0.5 --quantiles 0.5,0.99",
        f"stats {PAPER_GRID} --refine",
    )


def run(args: Namespace) -> None:
    """Print the statistics of the policy gaps and, for a grid, how fast it was solved."""
    from gridclear.analysis.gaps import summarise
    from gridclear.model.coordinates import describe_axes
    from gridclear.sources.base import GridSource
    from gridclear.sources.computed import with_variables

    policy = None if args.policy is None else variables.choose_policy(args.policy)
    if args.pivot not in (None, "policy"):
        args.by = [*(args.by or ()), args.pivot]
    view = cube_flags.cube_or_grid(args)
    if policy:
        view = with_variables(view, [f"gap_{policy}"])
    if args.refine and (args.where or "regime" in (args.by or ())):
        raise InputError("--refine searches the whole of each range. Drop --where and --by regime.")
    progress = output.shows_progress()
    started = time.perf_counter()
    with cube_flags.cluster(args):
        columns = summarise(
            view,
            args.by,
            args.thresholds,
            args.quantiles,
            where=cube_flags.condition(args),
            weights=args.weights,
            workers=args.workers,
            progress=progress,
        ).columns()
        seconds = time.perf_counter() - started
        if policy:
            is_chosen = columns["policy"] == policy
            columns = {name: values[is_chosen] for name, values in columns.items()}
        if args.refine:
            columns |= _refine_worst_cases(view, columns, args)
    output.print_rows([columns], args)
    if isinstance(view.source, GridSource):
        axes = view.axes_of(["gap_naive"])
        n_cells = math.prod(map(len, axes.values()))
        output.say(
            f"{n_cells:,} cells in {seconds:.3g} s ({output.describe_speed(n_cells, seconds)}), "
            f"nothing stored; {output.describe_valid(axes)}. {describe_axes(axes)}"
            + ("" if "demand" in axes else f"; demand: {view.source.attrs['demand']}")
        )


def _refine_worst_cases(view: View, columns: Columns, args: Namespace) -> Columns:
    """Return `refined_*` columns, with the worst case of each row between the grid's points.

    The search keeps the axes that the row is grouped by fixed, and stays within the others' bounds.
    """
    import numpy as np

    from gridclear.analysis.worst import worst_case

    policies = dict.fromkeys(columns["policy"])
    found = [worst_case(view, policy, by=args.by, workers=args.workers) for policy in policies]
    return {
        f"refined_{name}": np.concatenate([each[name].values.ravel() for each in found])
        for name in found[0].data_vars
    }
