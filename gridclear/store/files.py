"""The files of a cube, in a folder or at an object-store URL. A write lands whole or not at all."""

import os
import posixpath
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gridclear.errors import CubeError, InputError, require

Location = str | os.PathLike[str]

PRIVATE = "_gridclear"  # the folder of gridclear's own records inside a cube
LOCK = f"{PRIVATE}/lock"
_PARTIAL = ".partial"


def files_at(location: Location) -> "Files":
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"{location!r:.80} is not a cube's location. Give a path or a URL.")
    text = os.fspath(location).removeprefix("file://")
    return RemoteFiles(text) if "://" in text else LocalFiles(text)


class LocalFiles:
    def __init__(self, path: str) -> None:
        self.name = path
        self.root = Path(path).expanduser().absolute()  # workers start in other folders

    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123 - hot path
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise CubeError(f"Cannot read {self.name}/{key}: {error.strerror}.") from error

    def put(self, key: str, *parts: bytes) -> None:
        path = f"{self.root}/{key}"
        partial = f"{path}.{os.getpid()}-{threading.get_ident()}{_PARTIAL}"
        try:
            with open(partial, "wb") as file:  # noqa: PTH123 - hot path
                file.writelines(parts)
            os.replace(partial, path)  # noqa: PTH105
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
            (self.root / folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            (self.root / folder).rmdir()

    def remove_partials(self) -> None:
        for path in self.root.rglob(f"*[0-9]-[0-9]*{_PARTIAL}"):
            path.unlink(missing_ok=True)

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
        lock = FileLock(self.root / LOCK, blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise CubeError(
                f"Another process is writing {self.name}. Wait for it, or stop it and run again."
            ) from None
        except OSError as error:
            raise self._cannot_write(error) from error
        try:
            yield
        finally:
            lock.release()

    def _cannot_write(self, error: OSError) -> CubeError:
        return CubeError(
            f"Cannot write {self.name}: {error.strerror}. Put that right and run the same sweep "
            "again; finished blocks are kept."
        )


class RemoteFiles:
    """Through fsspec, which finds credentials and endpoints in its usual places."""

    def __init__(self, url: str) -> None:
        self.name = url.rstrip("/")
        self._connect()

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFiles, (self.name,)  # a worker connects with its own credentials

    def _connect(self) -> None:
        import fsspec

        if self.name.startswith("s3://"):
            require("s3fs", "s3", "A cube at an s3:// URL")
        try:
            self._fs, self._root = fsspec.url_to_fs(self.name, use_listings_cache=False)
        except ValueError as error:
            raise InputError(
                f"Cannot use {self.name}: {error}. Give a path or an s3:// URL."
            ) from None

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each store's client has its own kinds
            raise CubeError(
                f"Cannot reach {self.name}: {error}. Check the bucket, the credentials and the "
                "network, then run again."
            ) from error

    def get(self, key: str) -> bytes | None:
        with self._reaching(), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(f"{self._root}/{key}"))
        return None

    def put(self, key: str, *parts: bytes) -> None:
        with self._reaching():
            self._fs.pipe_file(f"{self._root}/{key}", b"".join(parts))

    def make_folder(self, key: str) -> None:
        """Object stores have no folders."""

    def remove(self, folder: str, names: Sequence[str]) -> None:
        with self._reaching(), suppress(FileNotFoundError):
            if names:
                self._fs.rm([posixpath.join(self._root, folder, name) for name in names])

    def remove_partials(self) -> None:
        """An upload that is cut short leaves no object."""

    def is_file(self) -> bool:
        with self._reaching():
            return bool(self._fs.isfile(self._root))

    def entries(self, folder: str = "") -> list[str]:
        with self._reaching(), suppress(FileNotFoundError):
            paths = self._fs.ls(posixpath.join(self._root, folder), detail=False)
            return [path.rpartition("/")[2] for path in paths if not path.endswith("/")]
        return []

    def used_bytes(self) -> int:
        with self._reaching():
            return int(self._fs.du(self._root))

    def free_bytes(self) -> int | None:
        return None

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """There is no lock. A writer that finds another's token in the cube stops instead."""
        yield


Files = LocalFiles | RemoteFiles
