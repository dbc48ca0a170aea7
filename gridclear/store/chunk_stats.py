"""The least and the largest value of each chunk, by which a query knows what it need not read.

The record is only ever a help. Whatever is missing, damaged or out of date is simply not known.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gridclear.core.checks import Floats
from gridclear.kernels.statistics.value_range import find_range
from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files, LocalFiles
from gridclear.store.layout import Layout, Piece, chunk_key
from gridclear.store.ledger import Put

EXTREMES = f"{PRIVATE}/extremes"
_PAGE = 2**10  # blocks
_LOW, _HIGH, _CHECKSUM = _FIELDS = range(3)
_REQUESTS_AT_ONCE = 16

ChunkEntry = tuple[float, float, float]


def stats_of_chunk(name: str, values: NDArray[np.generic], checksum: bytes) -> ChunkEntry:
    """For a chunk's valid cells. Both ends are NaN if none has a value."""
    if name == "regime":  # the code of an invalid cell wraps round to the top
        ends = np.array([int((values.view(np.uint8) - np.uint8(1)).min()) + 1, values.max()], float)
    else:
        floats, ends = np.require(values, float, ["C", "W"]).reshape(-1), np.empty(2)
        find_range(floats.view(np.int64), ends.view(np.int64))
    return ends[0].item(), ends[1].item(), codec.as_number(checksum)


class ChunkStats:
    """Pages over (block, variable, field), with NaN for what is not known."""

    def __init__(self, files: Files, layout: Layout) -> None:
        self._files, self._layout = files, layout
        self._shape = (min(layout.n_numbers, _PAGE), len(layout.variables), len(_FIELDS))
        self._pages: dict[int, Floats] = {}
        self._unsaved: set[int] = set()
        self.faults: dict[str, str] = {}  # of the pages that have been read

    def note(self, piece: Piece, entries: dict[str, ChunkEntry]) -> None:
        """Once these chunks are in place."""
        for name, entry in entries.items():
            self._noted(piece, name)[:] = entry
        self._unsaved.add(self._page_of(piece))

    def has_changed(self, piece: Piece, name: str, entry: ChunkEntry) -> bool:
        noted = self._noted(piece, name)[_CHECKSUM]
        return bool(not np.isnan(noted) and noted != entry[_CHECKSUM])

    def check(self, piece: Piece, entries: dict[str, ChunkEntry]) -> None:
        """Compare the record with what sound chunks hold, and then put it right."""
        for name, entry in entries.items():
            noted = self._noted(piece, name)
            if not np.array_equal(noted, entry, equal_nan=True):
                if noted[_CHECKSUM] == entry[_CHECKSUM]:
                    self.faults[self._key(self._page_of(piece))] = "does not match the chunks"
                self.note(piece, {name: entry})

    @property
    def is_saved(self) -> bool:
        return not self._unsaved

    def save(self, put: Put) -> None:
        """Each page is sealed with the fingerprint, so that no other sweep's is believed."""
        pages = sorted(self._unsaved)
        put([(self._key(n), b"".join(codec.encode(self._sealed(self._page(n))))) for n in pages])
        self._unsaved.clear()
        self._pages = {page: self._pages[page] for page in pages}

    def of(self, name: str, places: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The two ends for chunks, given by their numbers in the variable's own tiling."""
        group = next(g for g in self._layout.groups.values() if name in g.variables)
        pages, within = np.divmod(group.first_number + places, self._shape[0])
        found = np.empty((*places.shape, len(_FIELDS)))
        for page in np.unique(pages).tolist():
            held = self._page(page)[:, self._layout.variables.index(name)]
            found[pages == page] = held[within[pages == page]]
        is_noted = ~np.isnan(found[..., _CHECKSUM])
        indices = np.transpose(np.unravel_index(places[is_noted], group.tiling.counts)).tolist()
        keys = [chunk_key(name, place) for place in indices]
        is_noted[is_noted] = self._still_hold(keys, found[is_noted][:, _CHECKSUM].tolist())
        low, high = (np.where(is_noted, found[..., end], np.nan) for end in (_LOW, _HIGH))
        return low, high

    def _still_hold(self, keys: list[str], checksums: list[float]) -> list[bool]:
        """xarray can write over a chunk, and a copy can give it any date."""

        def holds(key: str, checksum: float) -> bool:
            return (
                codec.as_number(self._files.tail(key, codec.CHECKSUM_BYTES)) == checksum
                or codec.fault_in(self._files.get(key)) is not None  # damage changes no true value
            )

        if isinstance(self._files, LocalFiles):
            return list(map(holds, keys, checksums))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(holds, keys, checksums))

    def _page_of(self, piece: Piece) -> int:
        return piece.number // self._shape[0]

    def _noted(self, piece: Piece, name: str) -> Floats:
        """A chunk's entry, in place in its page."""
        page = self._page(self._page_of(piece))
        return page[piece.number % len(page), self._layout.variables.index(name)]

    def _key(self, page: int) -> str:
        return f"{EXTREMES}.{page}"

    def _sealed(self, values: Floats) -> NDArray[np.uint8]:
        seal = np.frombuffer(self._layout.fingerprint.encode(), np.uint8)
        return np.append(seal, values.astype("<f8").view(np.uint8))

    def _page(self, page: int) -> Floats:
        if page not in self._pages:
            values = np.full(self._shape, np.nan)
            blank, stored = self._sealed(values), self._files.get(self._key(page))
            n_seal = len(blank) - values.nbytes
            if stored is not None and (fault := codec.fault_in(stored)):
                self.faults[self._key(page)] = fault
                self._unsaved.add(page)
            with suppress(ValueError):
                sealed = codec.decode(stored, blank.shape, "uint8")
                if np.array_equal(sealed[:n_seal], blank[:n_seal]):
                    values = sealed[n_seal:].view("<f8").reshape(self._shape)
            self._pages[page] = values
        return self._pages[page]
