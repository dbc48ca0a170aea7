"""The disk cache of compiled kernels, which processes and machines can share without a lock.

Numba's own cache keeps one index for all of a function's signatures, so two processes that add to
it at once can leave it pointing at the wrong code. It also misses an edit to a helper in another
file, and never reads a folder that it cannot write to. Here each entry has an index of its own:

    <kernel>-<variant>-<digest of the code>-<digest of the processor and the settings>.nbi

Storing machine code needs parts of Numba that are private. If one of them changes, or a file cannot
be read or written, that costs a compilation and nothing more.
"""

import hashlib
import os
import pickle
import pkgutil
import re
import sys
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle

from gridclear.kernels.runtime.source import KERNELS, KERNELS_FOLDER, code_digest, short_digest

# Every other setting of Numba is taken to change the code, so that a new one is safe by default.
_HARMLESS_SETTINGS = re.compile(
    r"CACHE|THREAD|CUDA|DUMP|COLOR|WARN|TRACEBACKS|SHOW_HELP|DISABLE_JIT|GDB|^_"
)


def cache_folders() -> list[Path]:
    """Return the folders to read, in order. They end with the first that can be written, if any."""
    # This is Numba's name for the folder, so the files of older releases are found and pruned.
    subfolder = f"{KERNELS_FOLDER.name}_{hashlib.sha1(os.fsencode(KERNELS_FOLDER)).hexdigest()}"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    candidates = [Path(chosen, subfolder)] if chosen else []
    candidates += [KERNELS_FOLDER / "__pycache__", _user_cache() / "numba" / subfolder]
    for i, folder in enumerate(candidates):
        if _is_writable(folder):
            return candidates[: i + 1]
    return candidates


def writable_folder() -> Path | None:
    """Return the folder that new code is saved in, if there is one."""
    folder = cache_folders()[-1]
    return folder if _is_writable(folder) else None


def may_be_cached(kernel: FunctionType, variant: str) -> bool:
    """Return False if the cache certainly lacks a variant. This is quick, and needs no Numba."""
    prefix = f"{kernel.__name__}-{variant}-"
    return any(name.startswith(prefix) for folder in cache_folders() for name in _listing(folder))


class CacheEntry:
    """The files that hold one kernel's code for one signature, processor and set of settings."""

    def __init__(
        self,
        kernel: FunctionType,
        variant: str,
        signature: tuple[Any, ...],
        flags: Mapping[str, object],
    ) -> None:
        self._kernel, self._variant = kernel, variant
        self._signature, self._flags = signature, flags

    def load_into(self, dispatcher: Any) -> bool:
        """Give the cached code to a Numba dispatcher. Return whether there was any."""
        for folder in cache_folders():
            with suppress(Exception):  # Unpickling a damaged file fails in many ways.
                from numba.core.compiler import CompileResult

                checksum, pickled = self._index(folder, dispatcher).load(None) or (None, b"")
                if checksum == zlib.crc32(pickled):  # Damaged machine code might still run.
                    (context := dispatcher.targetctx).refresh()
                    dispatcher.add_overload(CompileResult._rebuild(context, *pickle.loads(pickled)))
                    return True
        return False

    def save_from(self, dispatcher: Any) -> None:
        """Store the code that a Numba dispatcher has compiled, and delete what is out of date."""
        if folder := writable_folder():
            with suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                pickled = cloudpickle.dumps(dispatcher.overloads[self._signature]._reduce())
                index = self._index(folder, dispatcher)
                index.flush()  # The index that is there may be damaged.
                index.save(None, (zlib.crc32(pickled), pickled))
            prune(folder)

    def _index(self, folder: Path, dispatcher: Any) -> Any:
        """Return Numba's reader and writer for this entry's two files in a folder."""
        import numba
        from numba.core.caching import IndexDataCacheFile

        settings = sorted(
            (name, repr(value))
            for name, value in vars(numba.config).items()
            if name.isupper() and not _HARMLESS_SETTINGS.search(name)
        )
        processor = dispatcher.targetctx.codegen().magic_tuple()
        machine = short_digest((self._signature, processor, settings, self._flags))
        name = f"{self._kernel.__name__}-{self._variant}-{_version(self._kernel)}-{machine}"
        return IndexDataCacheFile(str(folder), name, None)


def prune(folder: Path) -> None:
    """Delete the code of kernels that have since changed. That of other processors is kept."""
    for module in pkgutil.walk_packages([str(KERNELS_FOLDER)], "gridclear.kernels."):
        import_module(module.name)
    current = "|".join(rf"{kernel.__name__}-\w+-{_version(kernel)}-" for kernel in KERNELS)
    for name in _listing(folder):
        if name.endswith((".nbi", ".nbc")) and not re.match(current, name):
            with suppress(OSError):  # It may belong to another account, or be gone already.
                (folder / name).unlink()


def _version(kernel: FunctionType) -> str:
    """Return a digest of a kernel's code and of the tools that compile it."""
    import llvmlite
    import numba

    tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    return short_digest((code_digest(kernel), tools))


def _listing(folder: Path) -> list[str]:
    """Return the names in a folder, or none if it cannot be read."""
    try:
        return os.listdir(folder)  # noqa: PTH208 - Paths would take ten times as long.
    except OSError:
        return []


def _is_writable(folder: Path) -> bool:
    """Return whether files can be made in a folder, which need not exist yet."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    return os.access(nearest, os.W_OK | os.X_OK) and _can_create(nearest, nearest != folder)


@cache
def _can_create(parent: Path, is_folder: bool) -> bool:
    """Try to make a file or a folder in `parent`, since on Windows `os.access` passes any folder.

    `tempfile` will not do: it trusts `os.access` there, and tries other names without end.
    """
    create, remove = (Path.mkdir, Path.rmdir) if is_folder else (Path.touch, Path.unlink)
    try:
        create(trial := parent / f".{uuid.uuid4().hex}")
    except OSError:
        return False
    with suppress(OSError):  # A virus scanner may hold it.
        remove(trial)
    return True


def _user_cache() -> Path:
    """Return the user's cache folder, by the convention of the operating system."""
    default = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform)
    folder = default or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(folder))  # noqa: PTH111 - Path's raises if there is no home.
