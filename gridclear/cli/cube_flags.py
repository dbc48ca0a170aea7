"""The flags that name a cube, and a part of it."""

import logging
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from gridclear.cli.model_flags import add_model_flags, flag_of, grid_flags, grid_from
from gridclear.cli.output import say
from gridclear.core.variables import AXES, canonical_name
from gridclear.errors import CubeError, InputError, import_optional, warn

if TYPE_CHECKING:
    from gridclear.sources.base import View


def add_cube_argument(parser: ArgumentParser) -> None:
    parser.add_argument("cube", metavar="CUBE", help="a cube's path or URL, or a .nc export")


def add_source_flags(parser: ArgumentParser) -> None:
    text = "a cube's path or URL, a .nc export, or a .toml spec; a grid may also be just flags"
    parser.add_argument("cube", nargs="?", metavar="CUBE|GRID", help=text)
    add_model_flags(parser, "AXIS")


def add_incomplete_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--allow-incomplete",
        action="store_true",
        help="read an unfinished cube; its missing cells look like invalid ones",
    )


def add_part_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--sel",
        action="append",
        default=[],
        metavar="AXIS=CHOICE",
        help="a part: alpha=0.5, alpha=0.2,0.5 or alpha=0.2:0.5 (both ends included)",
    )
    add_incomplete_flag(parser)


def add_variables_flag(parser: ArgumentParser, text: str) -> None:
    parser.add_argument("--variables", action="append", metavar="NAMES", help=text)


def joined(names: list[str] | None) -> str | None:
    """The values of a flag that may be repeated, as one list."""
    return None if names is None else ",".join(names)


def cube_or_grid(args: Namespace) -> "View":
    source, flags = args.cube, grid_flags(args)
    if source is None and not flags:
        raise InputError(
            f"Give a cube, a TOML spec, or a grid's flags. See: gridclear {args.command} --help"
        )
    if source is None or source.lower().endswith(".toml"):
        return _open_view(grid_from(source, args), args)
    if strays := [name for name in flags if name not in ("encoding", "decimal")]:
        dim, value = (strays[0], flags[strays[0]]) if strays[0] in AXES else ("alpha", 0.5)
        raise InputError(
            f"{flag_of(strays[0])} describes a grid, but {source} is a cube. To take a "
            f"part of it, use --sel, as in --sel {dim}={value}."
        )
    return _open_view(source, args)


def _open_view(cube: Any, args: Namespace) -> "View":
    from gridclear.store.opening import as_view

    view = as_view(cube, args.allow_incomplete)
    if progress := view.source.attrs.get("incomplete"):
        say(f"The cube is unfinished: only {progress} are done.")
    if caveats := view.source.attrs.get("caveats") if isinstance(cube, str) else None:
        warn(str(caveats))
    return view.select(_selection(args.sel)) if "sel" in args else view


def _selection(items: list[str]) -> dict[str, str]:
    choices: dict[str, str] = {}
    for item in items:
        name = ""
        pieces = re.split(r"([,;\s]+)(?=[^\W\d][\w-]*\s*=)", item.strip())
        for separator, part in zip(["", *pieces[1::2]], pieces[::2], strict=True):
            key, has_choice, choice = (text.strip() for text in part.partition("="))
            if name == "demand" and canonical_name(key) not in AXES:  # a parameter within a label
                choices[name] += separator + part
                continue
            if not has_choice:
                raise InputError(f"Cannot read --sel {part!r}. Write it like --sel alpha=0.5.")
            if key in choices:
                raise InputError(f"--sel names {key} twice. List its values: {key}=0.2,0.5.")
            choices[name := key] = choice
    return choices


# The flags that say where the work runs.

_CONNECT_SECONDS = 10


def add_worker_flags(parser: ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler")


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
    """Make the scheduler of --scheduler, if any, the active one."""
    if args.scheduler is None:
        yield
        return
    distributed = import_optional("distributed", "distributed", "--scheduler")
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
