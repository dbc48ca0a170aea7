"""The record of finished blocks, from which a stopped sweep resumes.

It is a Zarr array with one byte for each block, whose chunks are called *pages* here. A block is
marked only once all its chunks are in place, so a mark can be late but never early.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files
from gridclear.store.layout import FileTask

# A function that writes files, each given as its key and its content.
Put = Callable[[list[tuple[str, bytes]]], None]

LEDGER = f"{PRIVATE}/done"
_PAGE = 2**16
_SAVE_SECONDS = 0.5


def page_size(n_all_blocks: int) -> int:
    """Return the number of blocks in each page of the record."""
    return min(n_all_blocks, _PAGE)


class Ledger:
    """Which blocks of a cube are finished: `number in ledger`. Marks are kept until `save`."""

    def __init__(self, files: Files, n_all_blocks: int) -> None:
        self._files, self._n_numbers = files, n_all_blocks
        self._size = page_size(n_all_blocks)
        self._pages: dict[int, NDArray[np.uint8]] = {}
        self._unsaved: set[int] = set()
        self._next_save = 0.0

    def __contains__(self, number: int) -> bool:
        page, within = divmod(number, self._size)
        return bool(self._page(page)[within])

    def has_finished(self, task: FileTask) -> bool:
        """Return whether all the blocks of a file are marked. A kill can leave only some."""
        return all(block.number in self for block in task.blocks)

    def count(self) -> int:
        """Return how many blocks are finished. This reads every page, so later answers agree."""
        return sum(int(np.count_nonzero(self._page(page))) for page in self._page_numbers())

    def keys(self) -> Iterator[str]:
        """Return the keys of the record's files."""
        return map(self._key, self._page_numbers())

    def mark(self, number: int) -> None:
        """Note that a block is finished."""
        page, within = divmod(number, self._size)
        self._page(page)[within] = 1
        self._unsaved.add(page)

    def forget(self) -> None:
        """Count every block as unfinished, whatever is stored."""
        self._pages = {page: np.zeros(self._size, np.uint8) for page in self._page_numbers()}

    @property
    def is_due(self) -> bool:
        """Whether enough time has passed to save again. Saving after every block would be slow."""
        return time.monotonic() >= self._next_save

    def save(self, put: Put) -> None:
        """Write the pages that have new marks."""
        put([(self._key(page), codec.encode(self._page(page))) for page in sorted(self._unsaved)])
        self._unsaved.clear()
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, self._files.pause)

    def save_all(self, put: Put) -> None:
        """Write every page, even one of blank blocks, so that a missing page shows damage."""
        self._unsaved.update(self._page_numbers())
        self.save(put)
        self._next_save = time.monotonic() + self._files.pause

    def _page_numbers(self) -> range:
        return range(-(-self._n_numbers // self._size))

    def _key(self, page: int) -> str:
        return f"{LEDGER}/c.{page}"

    def _page(self, page: int) -> NDArray[np.uint8]:
        """Return a page's marks, reading it on first use. A missing or damaged page has none."""
        if page not in self._pages:
            try:
                marks = codec.decode(self._files.get(self._key(page)), (self._size,), "uint8")
            except ValueError:
                marks = np.zeros(self._size, np.uint8)
            self._pages[page] = marks
        return self._pages[page]
