"""Running a command: exit statuses, one-line errors and interrupts."""

import codecs
import contextvars
import gc
import io
import logging
import os
import signal
import sys
import threading
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from gridclear.cli.output import check_output
from gridclear.cli.parser import parse
from gridclear.errors import CubeError, InputError, InputWarning
from gridclear.io import atomic_write

_GRACE_SECONDS = 0.8  # to finish the blocks in hand; the store needs no tidy ending
_SPELLINGS = {"×": "x", "−": "-", "≥": ">=", "≤": "<=", "…": "..."}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    codecs.register_error("gridclear", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gridclear")
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if getattr(args, "saved_to", None) is not None:
            check_output(args)
        with warnings.catch_warnings(), _remarks_on_stderr():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            status = contextvars.copy_context().run(_run_command, args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except InputError as error:
        _report("error", error)
        return 2
    except (CubeError, ImportError, OSError) as error:
        _report("error", error)
    except MemoryError:
        _report("error", "Out of memory. Ask for a smaller part, or use fewer --workers.")
    except Exception as error:
        if os.environ.get("GRIDCLEAR_DEBUG"):
            raise
        _report("error", f"{error!r}. This is a bug; set GRIDCLEAR_DEBUG=1 for the traceback.")
    return 1


def run() -> NoReturn:
    """The console script: `main`, and the settings that belong to a whole process."""
    gc.set_threshold(200_000, 1_000)  # imports and big tables make many objects and little garbage
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")

    def stop(number: int, _: Any) -> NoReturn:
        timer = threading.Timer(_GRACE_SECONDS, _exit_interrupted, [number])
        timer.daemon = True
        timer.start()
        raise KeyboardInterrupt(number)

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    try:
        status = main()
    except KeyboardInterrupt as interrupt:
        _exit_interrupted(interrupt.args[0] if interrupt.args else signal.SIGINT)
    gc.freeze()  # spares the interpreter a last search through the compiler's objects
    sys.exit(status)


def _run_command(args: Namespace) -> int:
    atomic_write.inputs.set(set())
    return args.run(args) or 0


@contextmanager
def _remarks_on_stderr() -> Iterator[None]:
    """The library logs what it assumed, such as the columns that it used."""
    log, handler = logging.getLogger("gridclear"), logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """For a terminal that lacks a character: α as alpha, × as x, and the rest as escapes."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    name = unicodedata.name(letter, "").lower()
    escaped = letter.encode("ascii", "backslashreplace").decode()
    spelling = name.split()[-1] if name.startswith("greek") else _SPELLINGS.get(letter, escaped)
    return spelling, error.start + 1


_exiting = threading.Lock()


def _exit_interrupted(number: int) -> NoReturn:
    _exiting.acquire()  # the timer and the main thread may both get here
    for path in list(atomic_write.unfinished):
        path.unlink(missing_ok=True)
    resumes = sys.argv[1:2] == ["sweep"] or "--repair" in sys.argv
    advice = " Finished blocks are kept: run the same command again to resume." * resumes
    print(f"\ngridclear: stopped.{advice}", file=sys.stderr, flush=True)
    os._exit(128 + number)


def _report(kind: str, message: object) -> None:
    text = "".join(letter if letter.isprintable() else " " for letter in str(message))
    print(f"gridclear: {kind}: {text}", file=sys.stderr)
