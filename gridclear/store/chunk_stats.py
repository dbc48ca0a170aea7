"""The minimum and maximum of each chunk, from which a query knows which chunks it can skip.

The record is optional. An entry that is missing, damaged or out of date counts as unknown, and its
chunk is then read. Each entry holds its chunk's checksum, which shows whether it is still current.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gridclear.model.checks import Floats
from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files, LocalFiles
from gridclear.store.layout import Layout, chunk_key
from gridclear.store.ledger import Put
from gridclear.store.shards import ChunkFiles

CHUNK_STATS = f"{PRIVATE}/extremes"  # The cube format fixes this name.
_PAGE = 2**10  # The number of blocks in one file of the record.
_LOW, _HIGH, _CHECKSUM = _FIELDS = range(3)
_REQUESTS_AT_ONCE = 16

ChunkEntry = tuple[float, float, float]  # A chunk's minimum, maximum and checksum.


def stats_of_chunk(name: str, values: NDArray[np.generic], encoded: bytes) -> ChunkEntry:
    """Return the entry for a chunk. Both ends are NaN if it has no valid cell."""
    if name == "regime":  # Subtracting 1 turns an invalid cell's 0 into 255, which min ignores.
        low = values.min() or int((values.view(np.uint8) - np.uint8(1)).min()) + 1
        high = values.max()
    else:
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return float(low), float(high), codec.checksum_of(encoded)


class ChunkStats:
    """A cube's record of minima and maxima, read and written in files called *pages*.

    A page is an array over (block, variable, field), with NaN for what is not known.
    """

    def __init__(self, files: Files, layout: Layout) -> None:
        self._files, self._layout = files, layout
        self._shape = (min(layout.n_all_blocks, _PAGE), len(layout.variables), len(_FIELDS))
        self._pages: dict[int, Floats] = {}
        self._unsaved: set[int] = set()
        self.faults: dict[str, str] = {}  # What is wrong with the pages read so far, by key.

    def note(self, number: int, entries: dict[str, ChunkEntry]) -> None:
        """Record the entries of a numbered block. Call it only once its chunks are in place."""
        for name, entry in entries.items():
            self._entry(number, name)[:] = entry
        self._unsaved.add(self._page_of(number))

    def checksum(self, number: int, name: str) -> float:
        """Return the checksum that is recorded for a chunk, or NaN if there is none."""
        return float(self._entry(number, name)[_CHECKSUM])

    def check(self, number: int, name: str, entry: ChunkEntry) -> None:
        """Compare the record with the entry of an intact chunk, note any error, and correct it."""
        recorded = self._entry(number, name)
        if not np.array_equal(recorded, entry, equal_nan=True):
            if recorded[_CHECKSUM] == entry[_CHECKSUM]:
                self.faults[self._key(self._page_of(number))] = "does not match the chunks"
            self.note(number, {name: entry})

    @property
    def is_saved(self) -> bool:
        """Whether every change to the record has been written."""
        return not self._unsaved

    def save(self, put: Put) -> None:
        """Write the pages that have changed, and release the memory of the others."""
        pages = sorted(self._unsaved)
        put([(self._key(n), codec.encode(self._with_fingerprint(self._page(n)))) for n in pages])
        self._unsaved.clear()
        self._pages = {page: self._pages[page] for page in pages}

    def ranges(self, name: str, places: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """Return the minimum and maximum of a variable's chunks, by number, or NaN if unknown."""
        group = self._layout.group_of(name)
        pages, within = np.divmod(group.first_number + places, self._shape[0])
        found = np.empty((*places.shape, len(_FIELDS)))
        for page in np.unique(pages).tolist():
            entries = self._page(page)[:, self._layout.variables.index(name)]
            found[pages == page] = entries[within[pages == page]]
        is_known = ~np.isnan(found[..., _CHECKSUM])
        indices = np.array(np.unravel_index(places[is_known], group.tiling.counts))
        is_known[is_known] = self._are_current(name, indices, found[is_known][:, _CHECKSUM])
        low, high = (np.where(is_known, found[..., end], np.nan) for end in (_LOW, _HIGH))
        return low, high

    def _are_current(
        self, name: str, indices: NDArray[np.intp], checksums: Floats
    ) -> NDArray[np.bool_]:
        """Return whether chunks, given over (axis, chunk), still have the recorded checksums."""
        shape = self._layout.chunks_per_file(name)
        places, within = np.divmod(indices, np.array(shape)[:, None])
        numbers = np.ravel_multi_index(tuple(places), tuple(places.max(axis=1, initial=0) + 1))
        _, first, file_of = np.unique(numbers, return_index=True, return_inverse=True)
        slots = np.ravel_multi_index(tuple(within), shape)
        by_file = np.full((len(first), math.prod(shape)), np.nan)
        by_file[file_of, slots] = checksums
        keys = [chunk_key(name, place) for place in places[:, first].T.tolist()]
        check = partial(ChunkFiles(self._files, self._layout).are_unchanged, name)
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            found = (map if isinstance(self._files, LocalFiles) else pool.map)(check, keys, by_file)
            return np.array(list(found), bool).reshape(by_file.shape)[file_of, slots]

    def _page_of(self, number: int) -> int:
        return number // self._shape[0]

    def _entry(self, number: int, name: str) -> Floats:
        """Return a chunk's entry as a view into its page, so that it can be assigned to."""
        page = self._page(self._page_of(number))
        return page[number % len(page), self._layout.variables.index(name)]

    def _key(self, page: int) -> str:
        return f"{CHUNK_STATS}.{page}"

    def _with_fingerprint(self, values: Floats) -> NDArray[np.uint8]:
        """Return a page as bytes after the sweep's fingerprint, so no other sweep trusts it."""
        prefix = np.frombuffer(self._layout.fingerprint.encode(), np.uint8)
        return np.append(prefix, values.astype("<f8").view(np.uint8))

    def _page(self, page: int) -> Floats:
        """Return a page, reading it on first use. One that is damaged or another sweep's is NaN."""
        if page not in self._pages:
            values, prefix = np.full(self._shape, np.nan), self._layout.fingerprint.encode()
            stored = self._files.get(self._key(page))
            if stored is not None and (damage := codec.find_damage(stored)):
                self.faults[self._key(page)] = damage
                self._unsaved.add(page)
            with suppress(ValueError):
                decoded = codec.decode(stored, (len(prefix) + values.nbytes,), "uint8")
                if decoded[: len(prefix)].tobytes() == prefix:
                    values = decoded[len(prefix) :].view("<f8").reshape(self._shape)
            self._pages[page] = values
        return self._pages[page]
