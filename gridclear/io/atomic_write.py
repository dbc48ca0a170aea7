"""Writing a file, at a path or a URL, so that it appears whole or not at all."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from gridclear.errors import InputError
from gridclear.io.locations import (
    Location,
    connect,
    local_path,
    make_folder,
    remote_errors,
    rename_over,
)

# An interrupted command exits without running `finally`, so it deletes these paths itself.
temporary_paths: set[Path] = set()
# These are the tables that the current command has read, which its output must not replace.
inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def atomic_write(location: Location, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary local path, which replaces `location` if the `with` body succeeds."""
    path, name = local_path(location), str(location)
    if path is None:
        store, key = connect(name, to_write=True)
        with remote_errors(name):
            exists = not overwrite and store.isfile(key)
    else:
        exists = path.exists()
        _prepare_target(path, name)
    if exists and not overwrite:
        raise InputError(
            f"{name} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )

    partial = Path(path.parent if path else tempfile.gettempdir(), f".{uuid.uuid4().hex}.partial")
    temporary_paths.add(partial)
    try:
        yield partial
        if path is None:
            with remote_errors(name, "write"):
                make_folder(store, key.rpartition("/")[0])
                store.put_file(str(partial), key)
        else:
            rename_over(partial, path)
    except OSError as error:
        raise OSError(
            f"Cannot write {name}: {error.strerror or error}. Put that right and run again; no "
            "file was changed."
        ) from error
    finally:
        with suppress(OSError):  # A read-only disk refuses even to delete a missing file.
            partial.unlink()
        temporary_paths.discard(partial)


def _prepare_target(path: Path, name: str) -> None:
    """Create the folder of a local output. Raise if the output is an input or a folder."""
    if path.resolve() in (inputs.get() or ()):
        raise InputError(f"{name} is one of the inputs, and would be lost. Choose another name.")
    if path.is_dir():
        raise InputError(f"{name} is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"A file is in the way of {name}. Choose another path.") from None
