"""Long columns of text, kept as bytes.

Making a Python string of each of a million cells takes longer than everything else that is done
with a file of order lines. The functions here take any column of text, and avoid that if they can.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.model.checks import Integers

WORD_BYTES = 8


class PackedText(Sequence[str]):
    """Cells in an array of UTF-8 bytes, whose width is a multiple of `WORD_BYTES`."""

    def __init__(self, encoded: NDArray[np.bytes_]) -> None:
        self.encoded = encoded

    def __len__(self) -> int:
        return len(self.encoded)

    def __getitem__(self, index: Any) -> Any:
        found = self.encoded[index]
        return found.decode() if isinstance(found, bytes) else PackedText(found.copy())

    def __iter__(self) -> Iterator[str]:
        return iter(self._decoded)

    @cached_property
    def _decoded(self) -> list[str]:
        return list(map(bytes.decode, self.encoded.tolist()))

    def as_matrix(self, dtype: type[np.unsignedinteger]) -> NDArray[Any]:
        """Return the bytes as integers, with a row for each cell. Zeros pad the short cells."""
        return self.encoded.view(dtype).reshape(len(self), -1)


def select_rows(cells: Sequence[str], is_kept: NDArray[np.bool_]) -> Sequence[str]:
    """Return the cells that are marked."""
    if isinstance(cells, PackedText):
        return cells[is_kept]
    return list(compress(cells, is_kept.tolist()))


def factorize_text(cells: Sequence[str]) -> tuple[Integers, list[str]]:
    """Return each cell's index among the different texts, and those in order of appearance."""
    import pandas as pd  # slow to import

    if not isinstance(cells, PackedText):
        codes, distinct = pd.factorize(np.array(cells, object))
        return codes, distinct.tolist()
    codes, n_distinct = np.zeros(len(cells), np.intp), 1
    for words in filter(np.any, cells.as_matrix(np.uint64).T):
        own, values = pd.factorize(words)
        if n_distinct > 1 and len(values) > 1:
            own, values = pd.factorize(codes * len(values) + own)
        if len(values) > 1:
            codes, n_distinct = own, len(values)
    example = np.empty(n_distinct, np.intp)
    example[codes] = np.arange(len(codes))
    return codes, list(cells[example])


def up_to(cells: Sequence[str], mark: str) -> Sequence[str]:
    """Return each cell up to and including the first of an ASCII character, if it has one."""
    if not isinstance(cells, PackedText):
        return [cell[: cell.find(mark) + 1] or cell for cell in cells]
    letters = cells.as_matrix(np.uint8)
    width = letters.shape[1]
    at = np.strings.find(cells.encoded, mark.encode()) % width  # No mark gives the last place.
    is_kept = np.tri(width, dtype=np.uint8).take(at, axis=0)
    return PackedText((letters * is_kept).view(cells.encoded.dtype).ravel())


def mentions(cells: Sequence[str], words: Sequence[str]) -> bool:
    """Return whether any cell holds one of these lower-case ASCII words, in either case."""
    if not isinstance(cells, PackedText):
        text = "\n".join(cells).lower()
        return any(word in text for word in words)
    content = cells.encoded.tobytes()
    # A search for one byte is many times as fast, and rules out a column of numbers or dates.
    likely = [w for w in words if all(c in content or c - 32 in content for c in w.encode())]
    return bool(likely) and any(map(content.lower().__contains__, map(str.encode, likely)))
