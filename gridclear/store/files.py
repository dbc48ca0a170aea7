"""The files of a cube, in a folder or at a URL. A write lands whole or not at all."""

import errno
import os
import posixpath
import shutil
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from gridclear.errors import CubeError, InputError
from gridclear.io.locations import Location, connect, is_web, local_path, remote_errors, rename_over

PRIVATE = "_gridclear"  # the folder of gridclear's own records inside a cube
LOCK = f"{PRIVATE}/lock"
PARTIAL = r"\.\d+-\d+\.partial"  # how the name of a file ends while it is being written

_DELETES_AT_ONCE = 16


def files_at(location: Location) -> "Files":
    path = local_path(location)
    return RemoteFiles(str(location)) if path is None else LocalFiles(str(location), path)


class LocalFiles:
    can_list = True
    pause = 0.0

    def __init__(self, name: str, root: Path) -> None:
        self.name, self.root = name, root

    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123 - hot path
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise CubeError(f"Cannot read {self.name}/{key}: {error.strerror}.") from error

    def tail(self, key: str, length: int) -> bytes:
        """The end of a file, or nothing."""
        with suppress(OSError), open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123
            file.seek(-length, os.SEEK_END)
            return file.read(length)
        return b""

    def holds(self, key: str, content: bytes) -> bool:
        return self.get(key) == content

    def put(self, key: str, *parts: bytes) -> None:
        path = f"{self.root}/{key}"
        partial = f"{path}.{os.getpid()}-{threading.get_ident()}.partial"
        try:
            with open(partial, "wb") as file:  # noqa: PTH123 - hot path
                file.writelines(parts)
            rename_over(partial, path)
        except OSError as error:
            with suppress(OSError):
                Path(partial).unlink()
            raise self._cannot_write(error) from error

    def make_folder(self, key: str) -> None:
        try:
            (self.root / key).mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"A file is in the way of {self.name}. Choose another path.") from None
        except OSError as error:
            raise self._cannot_write(error) from error

    def remove(self, folder: str, names: Sequence[str]) -> None:
        """Remove files from a folder, and then the folder if it is empty."""
        for name in names:
            try:
                (self.root / folder / name).unlink(missing_ok=True)
            except OSError as error:
                raise _cannot_delete(self.name, folder, name, error.strerror) from error
        with suppress(OSError):
            (self.root / folder).rmdir()

    def is_file(self) -> bool:
        return self.root.exists() and not self.root.is_dir()

    def entries(self, folder: str = "") -> list[str]:
        path = self.root / folder
        return [entry.name for entry in path.iterdir()] if path.is_dir() else []

    def used_bytes(self) -> int:
        total = 0
        for folder, _, names in os.walk(self.root):
            for name in names:
                with suppress(FileNotFoundError):  # a writer renamed it
                    total += Path(folder, name).stat().st_size
        return total

    def free_bytes(self) -> int | None:
        existing = next(path for path in (self.root, *self.root.parents) if path.exists())
        return shutil.disk_usage(existing).free

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """The right to write. The operating system takes it back from a process that dies."""
        self.make_folder(PRIVATE)
        with try_lock(self.root / LOCK) as is_free:
            if not is_free:
                raise CubeError(
                    f"Another process is writing {self.name}. Wait for it, or stop it and run "
                    "again."
                )
            yield

    def _cannot_write(self, error: OSError) -> CubeError:
        return CubeError(
            f"Cannot write {self.name}: {error.strerror}. Put that right and run the same sweep "
            "again; finished blocks are kept."
        )


class RemoteFiles:
    """An object store or a web server, through fsspec."""

    # Some stores take one write a second to a key. It is also how long `holds` trusts an answer,
    # and so how long a writer waits between disowning a cube and changing it.
    pause = 1.0

    def __init__(self, url: str) -> None:
        self.name = url.rstrip("/")
        self.can_list = not is_web(url)  # index pages are not reliable
        self._store, root = connect(self.name)
        self._root, *query = root.partition("?") if is_web(url) else (root,)
        self._query = "".join(query)  # such as the token of a shared link
        self._confirmed: dict[tuple[str, bytes], float] = {}
        self._written: OrderedDict[str, float] = OrderedDict()
        self._guard = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFiles, (self.name,)  # a worker connects with its own credentials

    def get(self, key: str) -> bytes | None:
        with remote_errors(self.name):
            try:
                return bytes(self._store.cat_file(f"{self._root.rstrip('/')}/{key}{self._query}"))
            except Exception as error:
                # A web server that lists nothing may answer Forbidden for what it lacks.
                if isinstance(error, FileNotFoundError) or getattr(error, "status", 0) == 403:
                    return None
                raise

    def tail(self, key: str, length: int) -> bytes:
        with remote_errors(self.name), suppress(FileNotFoundError):
            return bytes(self._store.cat_file(f"{self._root}/{key}", start=-length))
        return b""

    def holds(self, key: str, content: bytes) -> bool:
        """Whether the key had this content at some time within the last `pause`."""
        now = time.monotonic()
        if now >= self._confirmed.get((key, content), -self.pause) + self.pause:
            if self.get(key) != content:
                return False
            self._confirmed[key, content] = now
        return True

    def put(self, key: str, *parts: bytes) -> None:
        with self._guard:
            stale = time.monotonic() - self.pause
            while self._written and next(iter(self._written.values())) < stale:
                self._written.popitem(last=False)
            wait = self._written.pop(key, stale) - stale
        time.sleep(max(wait, 0.0))
        with remote_errors(self.name, "write"):
            self._store.pipe_file(f"{self._root}/{key}", b"".join(parts))
        with self._guard:
            self._written[key] = time.monotonic()

    def make_folder(self, key: str) -> None:
        """Object stores have no folders."""

    def remove(self, folder: str, names: Sequence[str]) -> None:
        """Key by key: fsspec's `rm` expands wildcards, and drops the errors of single keys."""

        def remove_one(name: str) -> None:
            try:
                with suppress(FileNotFoundError):
                    self._store.rm_file(posixpath.join(self._root, folder, name))
            except Exception as error:
                raise _cannot_delete(self.name, folder, name, error) from error

        with ThreadPoolExecutor(_DELETES_AT_ONCE) as pool:
            list(pool.map(remove_one, names))
        if names and (left := set(names).intersection(self.entries(folder))):
            raise _cannot_delete(self.name, folder, min(left), "it is still there")

    def is_file(self) -> bool:
        with remote_errors(self.name):
            return self.can_list and bool(self._store.isfile(self._root))

    def entries(self, folder: str = "") -> list[str]:
        path = posixpath.join(self._root, folder).rstrip("/")
        with remote_errors(self.name), suppress(FileNotFoundError):
            found = self._store.ls(path, detail=False) if self.can_list else []
            paths = {name.rstrip("/") for name in found} - {path}  # less the folder's own marker
            return sorted(name.rpartition("/")[2] for name in paths)
        return []

    def download(self, path: Path) -> None:
        """Copy the single object that is at this URL."""
        with remote_errors(self.name):
            self._store.get_file(self._root + self._query, str(path))

    def mapper(self) -> Any:
        """For Zarr to read."""
        return self._store.get_mapper(self._root)

    def used_bytes(self) -> int | None:
        if not self.can_list:
            return None
        with remote_errors(self.name):
            return sum(item["size"] for item in self._store.find(self._root, detail=True).values())

    def free_bytes(self) -> int | None:
        return None

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """There is no lock. A writer that finds another's token in the cube stops instead."""
        connect(self.name, to_write=True)
        yield


Files = LocalFiles | RemoteFiles


def _cannot_delete(cube: str, folder: str, name: str, cause: object) -> CubeError:
    return CubeError(
        f"Cannot delete {posixpath.join(cube, folder, name)}: {cause}. Get the right to delete "
        "there and run again, or choose another output path."
    )


# An operating-system lock on a file, where one can be had.
#
# filelock is not used: without `flock` it falls back to a lock that a dead process holds for ever.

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
