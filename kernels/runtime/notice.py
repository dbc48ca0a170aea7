"""Telling the user that kernels are being compiled."""

import sys
import threading

from gridclear.notebook import in_notebook

_has_compiled = threading.Event()


def note_compilation() -> None:
    """Record that this process waits for the compiler. The first time, tell a person why."""
    note = "gridclear: compiling for this machine. This happens once for each kind of work."
    if not _has_compiled.is_set() and in_notebook():
        print(note, flush=True)
    elif not _has_compiled.is_set() and sys.stderr is not None and sys.stderr.isatty():
        print(f"\r\033[K{note}", file=sys.stderr, flush=True)  # It overwrites any progress bar.
    _has_compiled.set()


def has_compiled() -> bool:
    """Return whether this process has waited for the compiler, which dominates a short run."""
    return _has_compiled.is_set()
