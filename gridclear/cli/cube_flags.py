"""The flags that name a cube or a grid, select a part of it, and say where the work runs."""

import logging
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gridclear.cli.model_flags import add_model_flags, flag_of, grid_flags, grid_from
from gridclear.cli.output import say
from gridclear.errors import CubeError, InputError, import_optional, warn
from gridclear.model.axes import AXES
from gridclear.model.variables import canonical_name, split_names

if TYPE_CHECKING:
    from gridclear.sources.base import View

_CONNECT_SECONDS = 10


def add_cube_argument(parser: ArgumentParser) -> None:
    """Add the argument of a command that needs a stored cube."""
    parser.add_argument("cube", metavar="CUBE", help="a cube's path or URL, or a .nc export")


def add_source_flags(parser: ArgumentParser) -> None:
    """Add the argument and flags that give a cube or a grid, which `cube_or_grid` opens."""
    text = "a cube's path or URL, a .nc export, or a .toml spec; a grid may also be just flags"
    parser.add_argument("cube", nargs="?", metavar="CUBE|GRID", help=text)
    add_model_flags(parser, "AXIS")


def add_incomplete_flag(parser: ArgumentParser) -> None:
    """Add --allow-incomplete."""
    parser.add_argument(
        "--allow-incomplete",
        action="store_true",
        help="read an unfinished cube; its missing cells look like invalid ones",
    )


def add_part_flags(parser: ArgumentParser) -> None:
    """Add --sel and --allow-incomplete, which say what part of a cube is read."""
    parser.add_argument(
        "--sel",
        action="append",
        default=[],
        metavar="AXIS=CHOICE",
        help="a part: alpha=0.5, alpha=0.2,0.5 or alpha=0.2:0.5 (both ends included)",
    )
    add_incomplete_flag(parser)


def add_where_flag(parser: ArgumentParser) -> None:
    """Add --where, which `condition` reads."""
    text = "comparisons joined by and, or, not"
    parser.add_argument("--where", action="append", metavar="CONDITION", help=text)


def condition(args: Namespace) -> str | None:
    """Return one condition from every --where, or None if there is none."""
    return args.where and " and ".join(f"({text})" for text in args.where)


def add_group_flags(parser: ArgumentParser) -> None:
    """Add the flags that say how cells are chosen, grouped and weighted for statistics."""
    add = parser.add_argument
    add(
        "--by",
        action="extend",
        type=split_names,
        metavar="AXES",
        help="axes to group by, or regime",
    )
    add_where_flag(parser)
    add("--weights", metavar="EXPRESSION", help="the weight of a cell in means and quantiles")
    add("--quantiles", metavar="LIST", help="such as 0.5,0.99")


def add_variables_flag(parser: ArgumentParser, text: str) -> None:
    """Add --variables, which collects a list of names, with `text` as its help."""
    add = parser.add_argument
    add("--variables", action="extend", type=split_names, metavar="NAMES", help=text)


def add_worker_flags(parser: ArgumentParser) -> None:
    """Add --workers and --scheduler, of which only one may be given."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler")


def cube_or_grid(args: Namespace) -> "View":
    """Return a view of the selected part of the cube or grid that the command line gives.

    If a stored cube is unfinished or has caveats, the user is told so.
    """
    from gridclear.sources.base import View
    from gridclear.store.opening import as_view, open_source

    source, flags = args.cube, grid_flags(args)
    if source is None and not flags:
        raise InputError(
            f"Give a cube, a TOML spec, or a grid's flags. See: gridclear {args.command} --help"
        )
    if source is None or source.lower().endswith(".toml"):
        source = grid_from(source, flags)
    elif grid_only := [name for name in flags if name not in ("encoding", "decimal", "model")]:
        dim, value = (grid_only[0], flags[grid_only[0]]) if grid_only[0] in AXES else ("alpha", 0.5)
        flag = "--parameter" if grid_only[0] == "parameters" else flag_of(grid_only[0])
        raise InputError(
            f"{flag} describes a grid, but {source} is a cube. To take a "
            f"part of it, use --sel, as in --sel {dim}={value}."
        )
    if isinstance(source, str):
        view = View(open_source(source, args.allow_incomplete, flags.get("model")))
    else:
        view = as_view(source)
    args.own_axes = view.source.model.parameters if view.source.model else ()
    if progress := view.source.attrs.get("incomplete"):
        say(f"The cube is unfinished: only {progress} are done.")
    if isinstance(source, str) and (caveats := view.source.attrs.get("caveats")):
        warn(str(caveats))
    return view.select(_parse_selection(args.sel, args.own_axes)) if "sel" in args else view


def _parse_selection(items: list[str], own_axes: tuple[str, ...]) -> dict[str, str]:
    """Return the choice for each axis from the values of --sel, each of which may name several."""
    choices: dict[str, str] = {}
    for item in items:
        name = ""
        pieces = re.split(r"([,;\s]+)(?=[^\W\d][\w-]*\s*=)", item.strip())
        for separator, part in zip(["", *pieces[1::2]], pieces[::2], strict=True):
            key, has_choice, choice = (text.strip() for text in part.partition("="))
            # A curve's label, such as linear:a=1,b=2, has commas and equals signs of its own.
            if name == "demand" and canonical_name(key) not in (*AXES, *own_axes):
                choices[name] += separator + part
                continue
            if not has_choice:
                raise InputError(f"Cannot read --sel {part!r}. Write it like --sel alpha=0.5.")
            if key in choices:
                raise InputError(f"--sel names {key} twice. List its values: {key}=0.2,0.5.")
            choices[name := key] = choice
    return choices


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
    """Connect to the Dask scheduler of --scheduler, if given, for the body of a `with`."""
    if args.scheduler is None:
        yield
        return
    distributed = import_optional("distributed", "distributed", "--scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # Failures are reported below.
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
