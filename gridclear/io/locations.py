"""Interpreting a *location*, which is a user's path or URL. No character in one is a wildcard."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gridclear.errors import CubeError, InputError, hide_secrets, import_optional

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]

_URL = re.compile(r"(\w+::)*(?P<scheme>[a-zA-Z][\w+.-]+)://")
_URL_THROUGH_PATHLIB = re.compile(r"(s3|gs|gcs|az|abfs|https?|file):[/\\]")
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
_RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5)


def local_path(location: Location) -> Path | None:
    """Return the absolute path that a location names, or None if it is on a server."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"{location!r:.80} is not a location. Give a path or a URL.")
    text = os.fspath(location)
    if url := _URL.match(text):
        if url[0].lower() == "local://":  # This is fsspec's name for a plain path.
            return local_path(text[url.end() :])
        if url[0].lower() != "file://":
            return None
        from urllib.request import url2pathname

        text = url2pathname(re.sub("^localhost(?=/)", "", text[url.end() :]))
    elif _URL_THROUGH_PATHLIB.match(text) and not Path(text).exists():
        raise InputError(f"{text} looks like a URL that lost a slash in a Path. Give it as text.")
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path's fails on ~name.csv


def suffix(location: Location) -> str:
    """Return a location's suffix in lower case, ignoring the query of a web address."""
    name = str(location).partition("?")[0] if is_web(str(location)) else location
    return Path(local_path(location) or name).suffix.lower()


def is_web(url: str) -> bool:
    """Return whether a URL is HTTP or HTTPS."""
    return url.lower().startswith(("http://", "https://"))


def netcdf_path(path: Path) -> Path:
    """Return the path, or raise if the NetCDF library would misread it."""
    if os.sep == "/" and "\\" in str(path):
        raise InputError(
            "The NetCDF library takes \\ for /, so it cannot use this path. Rename it."
        )
    return path


def connect(url: str, *, to_write: bool = False) -> tuple["AbstractFileSystem", str]:
    """Return the fsspec file system of a URL, and the path within it."""
    import fsspec

    start = _URL.match(url)
    assert start is not None
    scheme = start["scheme"].lower()
    url = start[0].lower() + url[start.end() :]
    if scheme in _EXTRAS:
        import_optional(*_EXTRAS[scheme], f"A URL that starts with {scheme}://")
    if to_write and is_web(url):
        raise InputError(f"{url} can only be read. Write to a folder or an object store.")
    if "?versionId=" in url:  # s3fs would take every key below it for one object.
        raise InputError(f"{url} names a version of an object. Leave out ?versionId=.")
    options: dict[str, object] = {"use_listings_cache": False}
    if scheme == "s3":
        options["max_concurrency"] = 1  # Otherwise s3fs asks for the size before each read.
    try:
        kind = fsspec.get_filesystem_class(scheme)
        # url_to_fs would take a :: in an object's key for a chain of file systems.
        if kind.async_impl and "::" not in start[0]:
            return kind(**kind._get_kwargs_from_urls(url) | options), kind._strip_protocol(url)
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except ValueError as error:
        raise InputError(f"Cannot use {url}: {error}. Give a path or an s3:// URL.") from None


def make_folder(store: "AbstractFileSystem", path: str) -> None:
    """Create a folder on a file system that has real ones, such as SFTP or HDFS.

    The object stores, which are fsspec's asynchronous file systems, need none, and would create a
    misspelt bucket.
    """
    if not getattr(store, "fs", store).async_impl:  # A cache or a prefix wraps another as `fs`.
        store.makedirs(path, exist_ok=True)


@contextmanager
def remote_errors(url: str, action: str = "reach") -> Iterator[None]:
    """Turn any failure to use a remote store into a CubeError that says what to check."""
    try:
        yield
    except Exception as error:  # Each store's client has its own exception types.
        raise CubeError(
            f"Cannot {action} {url}: {error}. Check the bucket, the credentials and the network, "
            "then run again."
        ) from (error if hide_secrets(url) == url else None)  # The client's error quotes the link.


def rename_over(source: Location, target: Location) -> None:
    """Call `os.replace`, with retries, as it fails on Windows while a scanner holds either file."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            return os.replace(source, target)  # noqa: PTH105 - hot path
        time.sleep(pause)
    return os.replace(source, target)  # noqa: PTH105
