"""Writing a file so that it appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridclear.errors import InputError

# Files being written now, for an exit that cannot wait for `finally`.
unfinished: set[Path] = set()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write, which takes the place of `path` if the block succeeds."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"A file is in the way of {path}. Choose another path.") from None
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    unfinished.add(partial)
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Put that right and run again; no "
            "file was changed."
        ) from error
    finally:
        partial.unlink(missing_ok=True)
        unfinished.discard(partial)
