"""The flags that say where the work runs."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from gridclear.errors import CubeError, InputError, require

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
