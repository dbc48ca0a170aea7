"""The `compile` command, which fills the cache of compiled kernels."""

import time
from argparse import ArgumentParser, Namespace

from gridclear.cli import output

SUMMARY = "compile every kernel ahead of time, as for a container image or a cluster"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `compile`."""
    parser.add_argument(
        "--workers", type=int, metavar="N", help="processes (default: one for each core, up to 8)"
    )
    parser.epilog = (
        "The code goes in NUMBA_CACHE_DIR if that is set, and otherwise in the installation or\n"
        "your home folder. It serves machines with the same kind of processor.\n\n"
    ) + output.examples("compile", "compile --workers 4")


def run(args: Namespace) -> None:
    """Compile the kernels that are not yet cached, and report progress."""
    from gridclear.precompile import precompile

    started = time.perf_counter()

    def report(n_done: int, n_kernels: int) -> None:
        # These are lines and not a bar, because the usual reader is the log of an image's build.
        seconds = time.perf_counter() - started
        output.say(f"Compiled {n_done} of {n_kernels} kernels in {seconds:.0f} s.")

    folder = precompile(args.workers, report)
    output.say(f"The cache is in {folder}." if folder else "The cache is already complete.")
