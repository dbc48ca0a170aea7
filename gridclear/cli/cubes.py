"""The commands that make and look after a cube: sweep, info and verify."""

import math
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridclear.cli import shared
from gridclear.errors import InputError
from gridclear.model.axes import describe_axis
from gridclear.model.grid import count_valid_cells, describe
from gridclear.store import verification
from gridclear.store.estimate import estimate, show_bytes
from gridclear.store.files import Files, files_at
from gridclear.store.header import repair_command
from gridclear.store.layout import Layout
from gridclear.store.opening import is_single_file, open_source
from gridclear.store.reader import StoredCube, describe_progress
from gridclear.store.sweeping import header_to_keep, write_cube
from gridclear.variables import choose_variables


def sweep(args: Namespace) -> None:
    grid = shared.grid_from(args.spec, args)
    layout = Layout.plan(grid, choose_variables(shared.joined(args.variables), grid.axes))
    default = f"outputs/{Path(args.spec or 'sweep').stem}.zarr"
    files = files_at(default if args.output is None else args.output)
    with shared.cluster(args):
        if args.dry_run:
            _dry_run(layout, files, args)
            return
        started = time.perf_counter()
        swept = write_cube(layout, files, args.overwrite, args.workers, shared.shows_progress())
        seconds = time.perf_counter() - started

    if swept.n_computed == 0:
        shared.say(f"{files.name} is already complete: nothing to do.")
    else:
        n_cells = grid.n_cells * swept.n_computed // swept.n_blocks
        if n_kept := swept.n_blocks - swept.n_computed:
            shared.say(f"Resumed with {describe_progress(n_kept, swept.n_blocks)} already done.")
        shared.say(
            f"Swept {n_cells:,} cells into {files.name} in {_show_seconds(seconds)} "
            f"({shared.describe_speed(n_cells, seconds)}); {shared.describe_valid(grid.axes)}."
        )
    for name, text in (describe(grid) | {"variables": ", ".join(layout.variables)}).items():
        shared.say(f"  {name:<10} {text}")


def _dry_run(layout: Layout, files: Files, args: Namespace) -> None:
    if args.output is not None:
        header_to_keep(layout, files, args.overwrite)
    expected = estimate(layout, args.workers)
    facts: dict[str, Any] = {"cells": layout.grid.n_cells, "chunks": layout.n_chunks}
    if args.format == "table":
        facts = {name: f"{count:,}" for name, count in facts.items()}
        facts |= {"time": f"about {_show_seconds(expected.seconds)}"}
        facts |= {"disk": f"about {show_bytes(expected.n_bytes)}"}
    else:
        facts |= {"seconds": expected.seconds, "bytes": expected.n_bytes}
    shared.print_facts(describe(layout.grid) | facts | _valid(layout.grid.axes, args), args)
    free = files.free_bytes()
    if free is not None and expected.n_bytes > free:
        shared.say(f"Only {show_bytes(free)} is free. `gridclear stats GRID` stores nothing.")


def _show_seconds(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def info(args: Namespace) -> None:
    source = open_source(args.cube, allow_incomplete=True)
    attrs, is_table = source.attrs, args.format == "table"
    n_cells = math.prod(map(len, source.axes.values()))
    progress = attrs.get("incomplete")
    facts: dict[str, Any] = {"cube": args.cube, "status": "unfinished" if progress else "complete"}
    if progress and is_table:
        facts["status"] += f": {progress} are done"
    facts["cells"] = f"{n_cells:,}" if is_table else n_cells
    facts |= {name: describe_axis(values) for name, values in source.axes.items()}
    facts |= {"demand": attrs.get("demand", ""), "variables": ", ".join(source.variables)}
    if isinstance(source, StoredCube):
        n_bytes = source.files.used_bytes()
        shapes = dict.fromkeys(" × ".join(map(str, c)) for c in source.layout.chunks.values())
        facts |= {"chunk_shape": "; ".join(shapes), "format": source.format}
        if is_table:
            facts["size"] = "not known" if n_bytes is None else show_bytes(n_bytes)
        else:
            facts |= {
                "bytes": math.nan if n_bytes is None else n_bytes,
                "blocks": source.layout.n_blocks,
                "blocks_done": source.n_done,
            }
    facts |= {name: attrs.get(name, "") for name in ("created", "gridclear_version")}
    shared.print_facts(facts | _valid(source.axes, args), args)


def _valid(axes: Mapping[str, Any], args: Namespace) -> dict[str, Any]:
    n_valid = count_valid_cells(axes)
    return {"valid_cells": f"{n_valid:,}" if args.format == "table" else n_valid}


def verify(args: Namespace) -> int:
    files = files_at(args.cube)
    if is_single_file(files):
        raise InputError(
            f"{args.cube} is a file, and verify takes a Zarr cube. An export's checksums are "
            "tested whenever it is read."
        )
    with shared.cluster(args):
        check = verification.repair if args.repair else verification.verify
        found = check(files, args.workers, shared.shows_progress())

    keys = sorted(found.faults)
    if keys or args.format != "table":
        shared.print_rows([{"file": keys, "fault": [found.faults[key] for key in keys]}], args)
    counts = {"faulty files": len(keys), "unfinished blocks": found.n_unfinished}
    problems = ", ".join(f"{kind}: {count:,}" for kind, count in counts.items() if count)
    if found.added:
        shared.say(
            f"Another program added {', '.join(found.added)}, which is kept but not checked."
        )
    if not problems:
        shared.say(f"{files.name} is complete, and every chunk is sound.")
    elif args.repair:
        shared.say(f"Repaired {files.name} ({problems}).")
    else:
        shared.say(f"Not sound ({problems}). Run: {repair_command(files)}")
        return 1
    return 0
