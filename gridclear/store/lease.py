"""The right to write a cube, which one run holds at a time and makes every change through.

Where the file system has locks, a lock keeps a second writer out. Elsewhere, as on an object store,
each writer stores a random token in the cube. A later writer takes over by replacing the token, and
the earlier one stops when it notices.
"""

import re
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from gridclear.errors import CubeError
from gridclear.model.axes import AXES
from gridclear.model.variables import VARIABLES
from gridclear.parallel import scheduling
from gridclear.store.chunk_stats import CHUNK_STATS
from gridclear.store.detect import ROOT, SPARE_ROOT, recorded_parameters
from gridclear.store.edits import FINGERPRINT
from gridclear.store.files import PARTIAL, PRIVATE, Files, NewFile
from gridclear.store.header import spare_axis_key
from gridclear.store.layout import Layout
from gridclear.store.ledger import LEDGER

_TOKEN = f"{PRIVATE}/writer"
_ARRAYS = (LEDGER, *AXES, *VARIABLES)
_ARRAY_FILE = r"(zarr\.json|c(\.\d+)+)"
_OWN_PARTIAL = re.compile(rf"({_ARRAY_FILE}|fingerprint|writer|(spare|extremes)\.\w+){PARTIAL}")


@dataclass(frozen=True)
class Lease:
    """One run's right to write. Its token is random, so no old copy of the cube can have it."""

    files: Files
    token: bytes
    fingerprint: bytes  # The fingerprint of the sweep that this run writes.

    def check(self, _: object = None) -> None:
        """Raise CubeError if another run has taken over, or if this worker cannot see the cube.

        The unused argument lets it run as a task on a cluster.
        """
        if self.files.get(_TOKEN) != self.token:
            raise self._lost()

    def put(self, contents: Iterable[tuple[str, bytes]]) -> None:
        """Write files in order, each given as its key and its content."""
        with self._publishing() as keys:
            for key, content in contents:
                self.files.put(key, content)
                keys.append(key)

    @contextmanager
    def create(self, keys: Sequence[str]) -> Iterator[list[NewFile]]:
        """Yield files to write in parts, which are committed if the `with` body succeeds."""
        with ExitStack() as stack:
            yield (new_files := [stack.enter_context(self.files.create(key)) for key in keys])
            with self._publishing() as published:
                for key, file in zip(keys, new_files, strict=True):
                    file.commit()
                    published.append(key)

    @contextmanager
    def _publishing(self) -> Iterator[list[str]]:
        """Check the lease around a change. Yield a list for the keys of the files written.

        If another sweep took over meanwhile, the files may have landed in its cube, where they
        would pass their checksums. So they are deleted again, which that cube reports as damage.
        """
        self.check()
        keys: list[str] = []
        try:
            yield keys
        finally:  # A write also fails if the new writer has deleted its temporary file.
            if self.files.get(_TOKEN) != self.token:
                if FINGERPRINT in keys or self.files.get(FINGERPRINT) != self.fingerprint:
                    self._remove(keys)
                raise self._lost()

    def clear(self) -> None:
        """Delete a cube's own files, and nothing else that is in its folder.

        The description goes first, so that a delete that is interrupted leaves no cube to misread.
        """
        files = self.files
        self.check()
        present = {*files.entries(), *(f"{PRIVATE}/{name}" for name in files.entries(PRIVATE))}
        parameters = recorded_parameters(files)
        descriptions = (FINGERPRINT, SPARE_ROOT, ROOT, *map(spare_axis_key, (*AXES, *parameters)))
        self._remove(key for key in descriptions if key in present)
        self._remove(sorted(key for key in present if re.fullmatch(rf"{CHUNK_STATS}\.\d+", key)))
        for array in self._folders((*parameters, *_ARRAYS)):
            files.remove(array, [n for n in files.entries(array) if re.fullmatch(_ARRAY_FILE, n)])
        if FINGERPRINT in present:
            time.sleep(files.pause)  # By then no reader still trusts the old fingerprint.

    def delete(self, keys: Iterable[str]) -> None:
        """Delete files."""
        self.check()
        self._remove(keys)

    def remove_partials(self) -> None:
        """Delete the half-written files that a killed writer left behind."""
        for folder in ("", *self._folders((PRIVATE, *_ARRAYS))):
            if names := list(filter(_OWN_PARTIAL.fullmatch, self.files.entries(folder))):
                self.files.remove(folder, names)

    def _folders(self, wanted: Iterable[str]) -> list[str]:
        """Return those of the folders that may exist, which spares listing the others."""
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
    """Take the right to write a cube for as long as the context lasts."""
    with files.exclusive():
        lease = Lease(files, uuid.uuid4().hex.encode(), layout.fingerprint.encode())
        had_writer = files.get(_TOKEN) is not None
        files.put(_TOKEN, lease.token)
        if had_writer:
            time.sleep(files.pause)  # This lets the earlier writer's last uploads arrive.
        if scheduling.active_client(workers):  # Workers that cannot see the cube must fail now.
            scheduling.run(lease.check, [None], lambda item, result: None, workers)
        yield lease
