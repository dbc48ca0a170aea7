"""What a user's path or URL means. No character in one is a wildcard."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridclear.errors import CubeError, InputError, import_optional

Location = str | os.PathLike[str]

_URL = re.compile(r"(\w+::)*(?P<scheme>[a-zA-Z][\w+.-]+)://")
_URL_THROUGH_PATHLIB = re.compile(r"(s3|gs|gcs|az|abfs|https?|file):[/\\]")
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
_RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5)


def local_path(location: Location) -> Path | None:
    """The absolute path that a location names, or None if it is on a server."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"{location!r:.80} is not a location. Give a path or a URL.")
    text = os.fspath(location)
    if url := _URL.match(text):
        if url[0].lower() != "file://":
            return None
        from urllib.request import url2pathname

        text = url2pathname(re.sub("^localhost(?=/)", "", text[url.end() :]))
    elif _URL_THROUGH_PATHLIB.match(text) and not Path(text).exists():
        raise InputError(f"{text} looks like a URL that lost a slash in a Path. Give it as text.")
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path's fails on ~name.csv


def suffix(location: Location) -> str:
    name = str(location).partition("?")[0] if is_web(str(location)) else location
    return Path(local_path(location) or name).suffix.lower()


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def netcdf_path(path: Path) -> Path:
    if os.sep == "/" and "\\" in str(path):
        raise InputError(
            "The NetCDF library takes \\ for /, so it cannot use this path. Rename it."
        )
    return path


def connect(url: str, *, to_write: bool = False) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path in it."""
    import fsspec

    start = _URL.match(url)
    assert start is not None
    scheme = start["scheme"].lower()
    url = start[0].lower() + url[start.end() :]
    if scheme in _EXTRAS:
        import_optional(*_EXTRAS[scheme], f"A URL that starts with {scheme}://")
    if to_write and is_web(url):
        raise InputError(f"{url} can only be read. Write to a folder or an object store.")
    if "?versionId=" in url:  # s3fs would take every key below it for one object
        raise InputError(f"{url} names a version of an object. Leave out ?versionId=.")
    options: dict[str, Any] = {"use_listings_cache": False}
    if scheme == "s3":
        options["max_concurrency"] = 1  # otherwise s3fs asks for the size before each read
    try:
        kind = fsspec.get_filesystem_class(scheme)
        if kind.async_impl and "::" not in start[0]:  # in the key of an object, :: chains nothing
            return kind(**kind._get_kwargs_from_urls(url) | options), kind._strip_protocol(url)
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except ValueError as error:
        raise InputError(f"Cannot use {url}: {error}. Give a path or an s3:// URL.") from None


@contextmanager
def remote_errors(url: str, action: str = "reach") -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each store's client has its own kinds
        raise CubeError(
            f"Cannot {action} {url}: {error}. Check the bucket, the credentials and the network, "
            "then run again."
        ) from error


def rename_over(source: Location, target: Location) -> None:
    """`os.replace`, which on Windows fails now and then while a scanner holds either file."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            return os.replace(source, target)  # noqa: PTH105 - hot path
        time.sleep(pause)
    return os.replace(source, target)  # noqa: PTH105
