"""The `sweep` command, which solves a grid and stores it as a cube."""

from __future__ import annotations

import time
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from gridclear.cli import cube_flags, output
from gridclear.cli.model_flags import AXIS_FORMS, PAPER_GRID, add_model_flags, grid_flags, grid_from
from gridclear.model.variables import VARIABLES, choose_variables

if TYPE_CHECKING:
    from gridclear.store.files import Files
    from gridclear.store.layout import Layout

SUMMARY = "solve a grid into a Zarr cube, or resume one"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `sweep`."""
    parser.add_argument("spec", nargs="?", metavar="GRID", help="a TOML spec; flags override it")
    parser.add_argument("-o", "--output", metavar="CUBE", help="default: outputs/<spec>.zarr")
    add_model_flags(parser, "AXIS")
    listed = ", ".join(f"{name}*" if entry.default else name for name, entry in VARIABLES.items())
    cube_flags.add_variables_flag(parser, f"all, or some of (* by default): {listed}")
    parser.add_argument("--overwrite", action="store_true", help="replace a cube at that path")
    parser.add_argument(
        "--shards",
        action=BooleanOptionalAction,
        help="store several chunks in each file (default: if the cube is large)",
    )
    parser.add_argument("--dry-run", action="store_true", help="estimate time and disk, and stop")
    cube_flags.add_worker_flags(parser)
    output.add_format_flag(parser)
    parser.epilog = f"{AXIS_FORMS}\n\n" + output.examples(
        f"sweep {PAPER_GRID} -o paper.zarr",
        "sweep sweep.toml --demand exponential --variables all -o cube.zarr",
        "sweep sweep.toml --dry-run",
    )


def run(args: Namespace) -> None:
    """Write or resume the cube and report what was done, or only estimate the cost."""
    from gridclear.grids.grid import caveats_of_grid, describe_grid
    from gridclear.model.demand.collection import warn_caveats
    from gridclear.store.files import files_at
    from gridclear.store.layout import Layout
    from gridclear.store.reader import describe_progress
    from gridclear.store.sweeping import write_cube

    grid = grid_from(args.spec, grid_flags(args))
    warn_caveats(caveats_of_grid(grid))
    layout = Layout.plan(grid, choose_variables(args.variables, grid.axes), args.shards)
    default = f"outputs/{Path(args.spec or 'sweep').stem}.zarr"
    files = files_at(default if args.output is None else args.output)
    with cube_flags.cluster(args):
        if args.dry_run:
            _dry_run(layout, files, args)
            return
        started = time.perf_counter()
        swept = write_cube(
            layout, files, args.overwrite, args.workers, output.shows_progress(), args.shards
        )
        seconds = time.perf_counter() - started

    if swept.n_computed == 0:
        output.say(f"{files.name} is already complete: nothing to do.")
    else:
        n_cells = grid.n_cells * swept.n_computed // swept.n_blocks
        if n_kept := swept.n_blocks - swept.n_computed:
            output.say(f"Resumed with {describe_progress(n_kept, swept.n_blocks)} already done.")
        output.say(
            f"Swept {n_cells:,} cells into {files.name} in {_format_seconds(seconds)} "
            f"({output.describe_speed(n_cells, seconds)}); {output.describe_valid(grid.axes)}."
        )
    for name, text in (describe_grid(grid) | {"variables": ", ".join(swept.variables)}).items():
        output.say(f"  {name:<10} {text}")


def _dry_run(layout: Layout, files: Files, args: Namespace) -> None:
    """Print the estimated time and disk space of a sweep, and say if the disk is too small."""
    from gridclear.grids.grid import count_valid_cells, describe_grid
    from gridclear.store.sweep_cost import estimate, format_bytes
    from gridclear.store.sweeping import header_to_keep

    if args.output is not None:
        header_to_keep(layout, files, args.overwrite, args.shards)
    expected = estimate(layout, args.workers)
    counts = {"cells": layout.grid.n_cells, "chunks": layout.n_chunks}
    record: dict[str, object] = {name: output.format_count(n, args) for name, n in counts.items()}
    if output.is_for_reading(args):
        record["time"] = f"about {_format_seconds(expected.seconds)}"
        record["disk"] = f"about {format_bytes(expected.n_bytes)}"
    else:
        record |= {"seconds": expected.seconds, "bytes": expected.n_bytes}
    record["valid_cells"] = output.format_count(count_valid_cells(layout.grid.axes), args)
    record["files"] = output.format_count(layout.n_files, args)
    output.print_record(describe_grid(layout.grid) | record, args)
    free = files.free_bytes()
    if free is not None and expected.n_bytes > free:
        output.say(f"Only {format_bytes(free)} is free. `gridclear stats GRID` stores nothing.")


def _format_seconds(seconds: float) -> str:
    """Return a duration in the largest unit of which it has at least two."""
    for unit, length in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
