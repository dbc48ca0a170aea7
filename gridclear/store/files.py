"""Access to the files of a cube, in a local folder, at a URL or in a zip archive.

The classes read and write through the same methods. A *key* is the path of a file within the
cube. A write lands whole or not at all, and a failure is a CubeError that names the remedy.
"""

import errno
import os
import posixpath
import shutil
import sys
import tempfile
import threading
import time
import weakref
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from io import BytesIO, FileIO
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, NoReturn

from gridclear.errors import CubeError, InputError
from gridclear.io.locations import (
    Location,
    connect,
    is_web,
    local_path,
    make_folder,
    remote_errors,
    rename_over,
    suffix,
)

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem, FSMap

PRIVATE = "_gridclear"  # This folder of a cube holds gridclear's own records.
LOCK = f"{PRIVATE}/lock"
PARTIAL = r"\.\d+-\d+\.partial"  # A file's name ends so while it is being written.

_DELETES_AT_ONCE = 16
_SPOOLED_BYTES = 2**22  # A larger file waits on the local disk until it is uploaded.
_LOCK_IS_TAKEN = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)


class NewFile(NamedTuple):
    """A file that is being written. No reader sees any of it before `commit`."""

    write: Callable[[bytes | memoryview], object]
    commit: Callable[[], None]


def files_at(location: Location) -> "Files":
    """Return the files of the cube at a path or a URL."""
    name, path = str(location), local_path(location)
    if path is not None:
        is_zipped = path.is_file() and zipfile.is_zipfile(path)
        return ZippedFiles(name, path) if is_zipped else LocalFiles(name, path)
    if suffix(name) == ".zip":
        with suppress(CubeError):  # A folder may have such a name too.
            return ZippedFiles(name, None)
    return RemoteFiles(name)


class LocalFiles:
    """A cube in a folder. `name` is its path as the user wrote it, for messages."""

    can_list = True
    pause = 0.0  # See RemoteFiles.

    def __init__(self, name: str, root: Path) -> None:
        self.name, self.root = name, root

    def get(self, key: str) -> bytes | None:
        """Return the content of a file, or None if there is none."""
        return self._read(key, lambda file: FileIO(file, closefd=False).readall())

    def part(self, key: str, offset: int, length: int) -> bytes | None:
        """Return a range of a file's bytes, cut off at its end, or None if there is no file."""
        return self._read(key, lambda file: _read_at(file, length, offset))

    def tail(self, key: str, length: int) -> bytes | None:
        """Return the last bytes of a file, or None if there is none."""
        return self._read(
            key, lambda file: _read_at(file, length, max(os.fstat(file).st_size - length, 0))
        )

    def _read(self, key: str, read: Callable[[int], bytes]) -> bytes | None:
        """Return what `read` gets from a file's descriptor.

        A file object makes more system calls, and after each a thread must wait for the GIL.
        """
        try:
            descriptor = os.open(f"{self.root}/{key}", os.O_RDONLY | getattr(os, "O_BINARY", 0))
            try:
                return read(descriptor)
            finally:
                os.close(descriptor)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise CubeError(f"Cannot read {self.name}/{key}: {error.strerror}.") from error

    def holds(self, key: str, content: bytes) -> bool:
        """Return whether a file has exactly this content."""
        return self.part(key, 0, len(content) + 1) == content

    def put(self, key: str, content: bytes) -> None:
        """Write a file."""
        with self.create(key) as file:
            file.write(content)
            file.commit()

    @contextmanager
    def create(self, key: str) -> Iterator[NewFile]:
        """Yield a file to write in parts. Until its commit it has a temporary name."""
        path = f"{self.root}/{key}"
        partial = f"{path}.{os.getpid()}-{threading.get_ident()}.partial"

        def commit() -> None:
            file.close()
            rename_over(partial, path)

        try:
            with open(partial, "wb") as file:  # noqa: PTH123 - hot path
                yield NewFile(file.write, commit)
        except BaseException as error:
            with suppress(OSError):
                Path(partial).unlink()
            if isinstance(error, OSError):
                raise self._cannot_write(error) from error
            raise

    def make_folder(self, key: str) -> None:
        """Create a folder and its parents, if they do not exist."""
        try:
            (self.root / key).mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"A file is in the way of {self.name}. Choose another path.") from None
        except OSError as error:
            raise self._cannot_write(error) from error

    def remove(self, folder: str, names: Sequence[str]) -> None:
        """Delete files from a folder, and then the folder if it is empty."""
        for name in names:
            try:
                (self.root / folder / name).unlink(missing_ok=True)
            except OSError as error:
                raise _cannot_delete(self.name, folder, name, error.strerror) from error
        with suppress(OSError):
            (self.root / folder).rmdir()

    def is_file(self) -> bool:
        """Return whether the location is a single file, and so cannot be a Zarr cube."""
        return self.root.exists() and not self.root.is_dir()

    def entries(self, folder: str = "") -> list[str]:
        """Return the names in a folder of the cube."""
        path = self.root / folder
        return [entry.name for entry in path.iterdir()] if path.is_dir() else []

    def used_bytes(self) -> int:
        """Return the total size of the cube's files."""
        total = 0
        for folder, _, names in os.walk(self.root):
            for name in names:
                with suppress(FileNotFoundError):  # A writer has just renamed it.
                    total += Path(folder, name).stat().st_size
        return total

    def free_bytes(self) -> int | None:
        """Return the free space on the disk, even if the cube does not exist yet."""
        existing = next(path for path in (self.root, *self.root.parents) if path.exists())
        return shutil.disk_usage(existing).free

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Lock the cube for writing. The operating system unlocks it if this process dies.

        Where the file system has no locks, the caller goes on without one. The filelock package is
        not used: without `flock` it falls back to a lock that a dead process holds for ever.
        """
        self.make_folder(PRIVATE)
        with ExitStack() as stack:
            if (descriptor := _open_lock_file(self.root / LOCK)) is not None:
                stack.callback(os.close, descriptor)  # This releases the lock, as exiting would.
            if descriptor is not None and not _lock_descriptor(descriptor):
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
    """A cube on an object store or a web server. Its methods are those of LocalFiles."""

    # Some stores take one write a second to a key. It is also how long `holds` trusts an answer,
    # and so how long a writer waits between deleting a fingerprint and the chunks.
    pause = 1.0

    def __init__(self, url: str) -> None:
        self.name = url.rstrip("/")
        self.can_list = not is_web(url)  # A web server's index pages are not reliable.
        self._store, self._root, self._query = self._connect()
        self._confirmed: dict[tuple[str, bytes], float] = {}
        self._written: OrderedDict[str, float] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return RemoteFiles, (self.name,)  # A worker connects with its own credentials.

    def _connect(self) -> tuple["AbstractFileSystem", str, str]:
        """Return the file system, the cube's folder in it, and the query of a shared link."""
        store, path = connect(self.name)
        root, *query = path.partition("?") if is_web(self.name) else (path,)
        return store, root, "".join(query)

    def get(self, key: str) -> bytes | None:
        with remote_errors(self.name):
            try:
                return bytes(self._store.cat_file(self._path(key)))
            except Exception as error:
                # A web server that lists nothing may answer Forbidden for what it lacks.
                is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
                if is_absent or getattr(error, "status", 0) == 403:
                    return None
                raise

    def part(self, key: str, offset: int, length: int) -> bytes | None:
        content = self._get_range(key, lambda path: (offset, offset + length))
        return content[offset : offset + length] if content and len(content) > length else content

    def tail(self, key: str, length: int) -> bytes | None:
        """Return the last bytes of a file, or all of it if the server ignores ranges."""

        def last_bytes(path: str) -> tuple[int, int | None]:
            # A range from the end saves a request, but some stores, such as Azure's, take none.
            if "s3" in self._store.protocol:
                return -length, None
            size = self._store.size(path)
            return max(size - length, 0), size

        return self._get_range(key, last_bytes)

    def _get_range(self, key: str, find: Callable[[str], tuple[int, int | None]]) -> bytes | None:
        """Return the range of a file that `find` gives for its path, or else the whole file."""
        # Stores report a missing file or a range past its end in many ways, and `get` settles it.
        with suppress(Exception):
            start, end = find(path := self._path(key))
            return bytes(self._store.cat_file(path, start=start, end=end))
        return self.get(key)

    def _path(self, key: str) -> str:
        return f"{self._root.rstrip('/')}/{key}{self._query}"

    def holds(self, key: str, content: bytes) -> bool:
        """Return whether a file had this content within the last `pause`, to save requests."""
        now = time.monotonic()
        if now >= self._confirmed.get((key, content), -self.pause) + self.pause:
            if self.get(key) != content:
                return False
            self._confirmed[key, content] = now
        return True

    def put(self, key: str, content: bytes) -> None:
        """Upload a file, after waiting out the `pause` if the same key was just written."""
        with self._lock:
            stale = time.monotonic() - self.pause
            while self._written and next(iter(self._written.values())) < stale:
                self._written.popitem(last=False)
            wait = self._written.pop(key, stale) - stale
        time.sleep(max(wait, 0.0))
        with remote_errors(self.name, "write"):
            self._store.pipe_file(self._path(key), content)
        with self._lock:
            self._written[key] = time.monotonic()

    @contextmanager
    def create(self, key: str) -> Iterator[NewFile]:
        def commit() -> None:
            file.seek(0)
            self.put(key, file.read())

        try:
            with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES) as file:
                yield NewFile(file.write, commit)
        except OSError as error:
            raise CubeError(
                f"Cannot write in {tempfile.gettempdir()}: {error.strerror}. Make room or set "
                "TMPDIR, and run the same sweep again; finished blocks are kept."
            ) from error

    def make_folder(self, key: str) -> None:
        with remote_errors(self.name, "write"):
            make_folder(self._store, posixpath.join(self._root, key))

    def remove(self, folder: str, names: Sequence[str]) -> None:
        """Delete files one by one: fsspec's `rm` expands wildcards and hides some errors."""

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
            paths = {name.rstrip("/") for name in found} - {path}  # A folder may list itself.
            return sorted(name.rpartition("/")[2] for name in paths)
        return []

    def download(self, path: Path) -> None:
        """Copy the single object that is at this URL."""
        with remote_errors(self.name):
            self._store.get_file(self._root + self._query, str(path))

    def mapper(self) -> "FSMap":
        """Return the files as a mapping, so that Zarr can list them."""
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
        """Check that the store can be written. It has no locks, so the lease uses a token."""
        connect(self.name, to_write=True)
        self.make_folder(PRIVATE)
        yield


class ZippedFiles(RemoteFiles):
    """A cube in a zip archive, at its top or in a folder. It can only be read."""

    def __init__(self, name: str, path: Path | None) -> None:
        self._archive = path  # There is none for an archive at a URL.
        super().__init__(name)
        self.can_list = True

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ZippedFiles, (self.name, self._archive)

    def _connect(self) -> tuple["AbstractFileSystem", str, str]:
        from fsspec.implementations.zip import ZipFileSystem

        with remote_errors(self.name):
            if self._archive is not None:
                file: IO[bytes] = self._archive.open("rb")
            else:  # An archive is read from its end, and a web server may not send ranges.
                outer, path = connect(self.name)
                file = BytesIO(outer.cat_file(path)) if is_web(self.name) else outer.open(path)
            store = ZipFileSystem(file, skip_instance_cache=True)
        weakref.finalize(store, file.close)
        store.ls("")  # The first use fills its directory, which is not safe under threads.
        members = (member.rpartition("/") for member in store.zip.namelist())
        folders = {folder for folder, _, file in members if file in ("zarr.json", ".zgroup")}
        root = min(folders, key=len, default="")
        if root and not all(f"{folder}/".startswith(f"{root}/") for folder in folders):
            raise InputError(f"{self.name} holds more than one cube. Unpack it, and name one.")
        return store, root, ""

    def _get_range(self, key: str, find: object) -> bytes | None:
        return self.get(key)  # A member can be unpacked only from its start.

    def _path(self, key: str) -> str:
        return posixpath.join(self._root, key)

    def exclusive(self) -> NoReturn:
        raise InputError(f"{self.name} is a zip archive, which can only be read. Unpack it first.")


Files = LocalFiles | RemoteFiles


def _cannot_delete(cube: str, folder: str, name: str, cause: object) -> CubeError:
    return CubeError(
        f"Cannot delete {posixpath.join(cube, folder, name)}: {cause}. Get the right to delete "
        "there and run again, or choose another output path."
    )


def _read_at(descriptor: int, length: int, offset: int) -> bytes:
    if sys.platform == "win32":
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, length)
    return os.pread(descriptor, length, offset)


def _open_lock_file(path: Path) -> int | None:
    """Return a descriptor of the lock file, or None if it cannot be opened at all."""
    for mode in (os.O_RDWR | os.O_CREAT, os.O_RDONLY):  # The file may belong to another account.
        with suppress(OSError):
            return os.open(path, mode, 0o666)
    return None


def _lock_descriptor(descriptor: int) -> bool:
    """Try to lock an open file. Return False only if another process has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _LOCK_IS_TAKEN
    return True
