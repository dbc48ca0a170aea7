"""What several commands do with their flags and their output."""

import logging
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from gridclear.engine.evaluation import has_compiled
from gridclear.engine.sources import View
from gridclear.errors import CubeError, InputError, require, warn
from gridclear.model.demand import Demand
from gridclear.model.grid import Grid, count_valid_cells
from gridclear.model.spec import grid_arguments
from gridclear.store.opening import as_view
from gridclear.tables import writing
from gridclear.tables.writing import Columns
from gridclear.variables import AXES

_WRITERS = {"table": writing.write_table, "csv": writing.write_csv, "json": writing.write_json}
_CONNECT_SECONDS = 10


def say(message: str) -> None:
    print(message, file=sys.stderr)


def describe_speed(n_cells: int, seconds: float) -> str:
    if has_compiled():
        return "including a first compilation"
    rate = n_cells / seconds
    return f"{rate / 1e6:,.0f} million cells/s" if rate >= 1e7 else f"{rate:,.0f} cells/s"


def describe_valid(axes: Mapping[str, Any]) -> str:
    share = count_valid_cells(axes) / math.prod(map(len, axes.values()))
    return f"{100 * share:.3g}% of them are valid, with p2 < p1"


def shows_progress() -> bool:
    return sys.stderr.isatty()


def print_rows(batches: Iterable[Columns], args: Namespace) -> None:
    _WRITERS[args.format](batches, sys.stdout)


def print_columns(columns: Columns, args: Namespace) -> None:
    """Like `print_rows`, but a single readable row goes down the page."""
    if args.format == "table" and writing.count_rows(columns) == 1:
        writing.write_record(columns, sys.stdout)
    else:
        print_rows([columns], args)


def print_facts(facts: Mapping[str, Any], args: Namespace) -> None:
    print_columns({name: np.array([value]) for name, value in facts.items()}, args)


def grid_flags(args: Namespace) -> dict[str, str]:
    flags = {name: getattr(args, name) for name in (*AXES, "demand", "fit")}
    return {name: value for name, value in flags.items() if value is not None}


def reading_flags(args: Namespace) -> dict[str, Any]:
    return {"encoding": args.encoding, "decimal": args.decimal}


def grid_from(spec: str | None, args: Namespace) -> Grid:
    grid = Grid(**grid_arguments(spec, grid_flags(args), **reading_flags(args)))
    warn_if_nobody_buys(grid.demand, grid.axes["p2"][0])
    return grid


def warn_if_nobody_buys(demand: Demand, lowest_price: float) -> None:
    """The usual cause is real prices under the default curve."""
    if demand(lowest_price) < 1e-9 * demand(0.0):
        warn(
            f"Under {demand} next to nobody buys at {lowest_price:g}, the lowest price. Give your "
            "own curve, such as --demand linear:a=2000,b=10."
        )


def joined(names: list[str] | None) -> str | None:
    """The values of a flag that may be repeated, as one list."""
    return None if names is None else ",".join(names)


def selection(args: Namespace) -> dict[str, str]:
    choices = {}
    for item in args.sel:
        for part in re.split(r"[,;\s]+(?=[^\W\d]\w*\s*=)", item.strip()):
            name, has_choice, choice = (text.strip() for text in part.partition("="))
            if not has_choice:
                raise InputError(f"Cannot read --sel {part!r}. Write it like --sel alpha=0.5.")
            if name in choices:
                raise InputError(f"--sel names {name} twice. List its values: {name}=0.2,0.5.")
            choices[name] = choice
    return choices


def open_view(cube: Any, args: Namespace) -> View:
    view = as_view(cube, args.allow_incomplete)
    if progress := view.source.attrs.get("incomplete"):
        say(f"The cube is unfinished: only {progress} are done.")
    return view.select(selection(args)) if "sel" in args else view


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
    """Make the scheduler of --scheduler, if any, the active one."""
    if args.scheduler is None:
        yield
        return
    distributed = require("distributed", "distributed", "--scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures are reported here
    try:
        client = distributed.Client(args.scheduler, timeout=_CONNECT_SECONDS)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{args.scheduler!r} is not a scheduler's address ({error}). Write tcp://HOST:PORT."
        ) from None
    except OSError:
        raise CubeError(
            f"No scheduler answers at {args.scheduler}. Start one, or check the address."
        ) from None
    with client:
        yield
