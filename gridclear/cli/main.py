"""Running a command: exit statuses, one-line errors and interrupts."""

import codecs
import gc
import io
import logging
import os
import shutil
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from gridclear.cli.output import check_output, say
from gridclear.cli.parser import parse
from gridclear.errors import CubeError, InputError, InputWarning
from gridclear.io import atomic_write

# After an interrupt, running blocks get this long to finish. A cube survives an abrupt exit.
_GRACE_SECONDS = 0.8
_ASCII_FORMS = {"×": "x", "−": "-", "≥": ">=", "≤": "<=", "…": "..."}
_exiting = threading.Lock()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    codecs.register_error("gridclear", _transliterate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gridclear")
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        if getattr(args, "saved_to", None) is not None:
            check_output(args)
        with warnings.catch_warnings(), _command_context():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            status = args.run(args) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader, such as head, has closed the pipe.
        _discard_output()
        return 0
    except InputError as error:
        _report("error", error)
        return 2
    except (CubeError, ImportError, OSError) as error:
        _report("error", error)
        try:
            sys.stdout.flush()
        except OSError:  # It is standard output that cannot be written, as on a full disk.
            _discard_output()
    except MemoryError:
        _report("error", "Out of memory. Ask for a smaller part, or use fewer --workers.")
    except Exception as error:
        if os.environ.get("GRIDCLEAR_DEBUG"):
            raise
        _report("error", f"{error!r}. This is a bug; set GRIDCLEAR_DEBUG=1 for the traceback.")
    return 1


def run() -> NoReturn:
    """Run `main` as the console script, with the settings that affect the whole process."""
    gc.set_threshold(200_000, 1_000)  # Imports and tables make many objects but little garbage.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        # Without a buffer, as under -u, a write that a full disk cuts short raises no error.
        buffering = 1 if sys.stdout.write_through else -1
        sys.stdout = open(sys.stdout.fileno(), "w", buffering, "utf-8", closefd=False)  # noqa: SIM115
    if not os.environ.get("GRIDCLEAR_DEBUG"):
        # Libraries print tracebacks as they clean up after a failure that is already reported.
        sys.unraisablehook = lambda _: None
        logging.getLogger("distributed.client").disabled = True

    def stop(number: int, _: object) -> NoReturn:
        """Interrupt the main thread, and force an exit if it has not stopped in time."""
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
    gc.freeze()  # This skips a last, slow garbage collection of the compiler's objects.
    sys.exit(status)


class _SayingHandler(logging.Handler):
    """Shows the library's log as the command's own messages."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _command_context() -> Iterator[None]:
    """Set the library up for one command, and restore its state afterwards.

    Its log, which reports assumptions such as the columns used, is shown on standard error. The
    files that it reads are recorded, so that the command's output cannot overwrite them.
    """
    token = atomic_write.inputs.set(set())
    log, handler = logging.getLogger("gridclear"), _SayingHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        atomic_write.inputs.reset(token)


def _discard_output() -> None:
    """Drop what standard output still holds, which Python would fail to write again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """Replace a character that a stream cannot encode: α by alpha, × by x, others by escapes."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    name = unicodedata.name(letter, "").lower()
    escaped = letter.encode("ascii", "backslashreplace").decode()
    spelling = name.split()[-1] if name.startswith("greek") else _ASCII_FORMS.get(letter, escaped)
    return spelling, error.start + 1


def _exit_interrupted(number: int) -> NoReturn:
    """Delete half-written files and exit at once, with the usual status for this signal number."""
    _exiting.acquire()  # The timer and the main thread may both get here.
    for path in list(atomic_write.temporary_paths):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
    resumes = sys.argv[1:2] == ["sweep"] or "--repair" in sys.argv
    advice = " Finished blocks are kept: run the same command again to resume." if resumes else ""
    print(f"\ngridclear: stopped.{advice}", file=sys.stderr, flush=True)
    os._exit(128 + number)


def _report(kind: str, message: object) -> None:
    """Print an error or a warning on standard error, without control characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(message))
    say(f"gridclear: {kind}: {text}")
