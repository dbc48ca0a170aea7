"""One run's hold on a cube, through which it makes every change.

A lock keeps a second writer out where there are locks. Elsewhere the later writer takes over by
replacing the token, and the earlier one stops.
"""

import re
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gridclear.core.variables import AXES, VARIABLES
from gridclear.errors import CubeError
from gridclear.parallel import scheduling
from gridclear.store.chunk_stats import EXTREMES
from gridclear.store.files import PARTIAL, PRIVATE, Files
from gridclear.store.header import ROOT, SPARE_ROOT, STAMP, spare_axis_key
from gridclear.store.layout import Layout
from gridclear.store.ledger import LEDGER

_TOKEN = f"{PRIVATE}/writer"
_ARRAYS = (LEDGER, *AXES, *VARIABLES)
_ARRAY_FILE = r"(zarr\.json|c(\.\d+)+)"
_OWN_PARTIAL = re.compile(rf"({_ARRAY_FILE}|fingerprint|writer|(spare|extremes)\.\w+){PARTIAL}")


@dataclass(frozen=True)
class Lease:
    """Its token is new, so an old copy of the cube does not have it."""

    files: Files
    token: bytes
    stamp: bytes  # the fingerprint of what this run writes

    def check(self, _: object = None) -> None:
        if self.files.get(_TOKEN) != self.token:
            raise self._lost()

    def put(self, contents: Iterable[tuple[Any, ...]]) -> None:
        """Write files, each given as its key and its parts.

        Any that may have landed in another sweep's cube are taken back, which that cube reports as
        damage. Left there, they would pass their checksums.
        """
        self.check()
        keys = []
        for key, *parts in contents:
            self.files.put(key, *parts)
            keys.append(key)
        if self.files.get(_TOKEN) != self.token:
            if STAMP in keys or self.files.get(STAMP) != self.stamp:
                self._remove(keys)
            raise self._lost()

    def clear(self) -> None:
        """Remove a cube, and nothing else that is in its folder. Cut short, it leaves no cube."""
        files = self.files
        self.check()
        present = {*files.entries(), *(f"{PRIVATE}/{name}" for name in files.entries(PRIVATE))}
        descriptions = (STAMP, SPARE_ROOT, ROOT, *map(spare_axis_key, AXES))
        self._remove(key for key in descriptions if key in present)
        self._remove(sorted(key for key in present if re.fullmatch(rf"{EXTREMES}\.\d+", key)))
        for array in self._folders(_ARRAYS):
            files.remove(array, [n for n in files.entries(array) if re.fullmatch(_ARRAY_FILE, n)])
        if STAMP in present:
            time.sleep(files.pause)  # until no reader trusts the old stamp

    def remove_partials(self) -> None:
        """Remove what a writer that was killed had half written."""
        for folder in ("", *self._folders((PRIVATE, *_ARRAYS))):
            if names := list(filter(_OWN_PARTIAL.fullmatch, self.files.entries(folder))):
                self.files.remove(folder, names)

    def _folders(self, wanted: Iterable[str]) -> list[str]:
        entries = self.files.entries()
        return [folder for folder in wanted if folder.partition("/")[0] in entries]

    def _remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            folder, _, name = key.rpartition("/")
            self.files.remove(folder, [name])

    def _lost(self) -> CubeError:
        return CubeError(
            f"A worker cannot see {self.files.name}, or another sweep has taken it over. Put the "
            "cube on storage that every worker shares, and write it from one place."
        )


@contextmanager
def acquire_lease(files: Files, layout: Layout, workers: int | None) -> Iterator[Lease]:
    with files.exclusive():
        held = Lease(files, uuid.uuid4().hex.encode(), layout.fingerprint.encode())
        had_writer = files.get(_TOKEN) is not None
        files.put(_TOKEN, held.token)
        if had_writer:
            time.sleep(files.pause)  # for its last uploads to land
        if scheduling.active_client(workers):  # fail before anything is replaced
            scheduling.run(held.check, [None], lambda item, result: None, workers)
        yield held
