"""An operating-system lock on a file, where one can be had.

filelock is not used: without `flock` it falls back to a lock that a dead process holds for ever.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)


@contextmanager
def try_lock(path: Path) -> Iterator[bool]:
    """Yields False if another process holds the lock. It never waits.

    Where the file system has no locks it yields True, and the caller goes on without one.
    """
    with ExitStack() as stack:
        descriptor = _open(path)
        if descriptor is not None:
            stack.callback(os.close, descriptor)  # which releases the lock, as dying does
        yield descriptor is None or _lock(descriptor)


def _open(path: Path) -> int | None:
    for mode in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):  # the file may be another account's
        try:
            return os.open(path, mode, 0o666)
        except OSError:
            continue
    return None


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _HELD
    return True
