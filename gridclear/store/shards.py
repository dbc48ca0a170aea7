"""Packing chunks into their files, and finding them there again, with or without shards.

A *shard* is Zarr's file for several chunks: the chunks, and then an *index* of their offsets and
lengths. A chunk's position in the index is its *slot*. In a cube without shards, a file is just its
one chunk.

Zarr allows spare bytes before the index. gridclear lists the chunks' checksums there, so that one
small read shows whether any chunk was written over. A program that rewrites the shard drops them.
"""

import math
import threading
import time
from collections import OrderedDict
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.store import codec
from gridclear.store.codec import CHECKSUM_BYTES, Encoded
from gridclear.store.files import Files, NewFile
from gridclear.store.layout import Layout, Place

_ABSENT = 2**64 - 1  # the offset and the length of a chunk that is not stored
_SPAN_BYTES = 16
_KEPT_INDEXES, _KEPT_BYTES, _KEPT_SECONDS = 256, 2**28, 0.05


class ChunkFileWriter:
    """Adds chunks to a new file. `n_slots` is None for a cube without shards."""

    def __init__(self, file: NewFile, n_slots: int | None) -> None:
        self._file, self._is_shard, self._size = file, n_slots is not None, 0
        self._spans = np.full((n_slots or 1, 2), _ABSENT, "<u8")
        self._checksums = np.zeros(n_slots or 1, "<u4")

    def add(self, slot: int, chunk: Encoded) -> None:
        """Append an encoded chunk."""
        self._file.write(chunk)
        self._spans[slot], self._checksums[slot] = (
            (self._size, len(chunk)),
            codec.checksum_of(chunk),
        )
        self._size += len(chunk)

    def finish(self) -> None:
        """Append a shard's list of checksums and its index."""
        if self._is_shard:
            listed, index = self._checksums.tobytes(), codec.with_checksum(self._spans.tobytes())
            # The list's own checksum covers the index too, so the list is valid with no other.
            self._file.write(listed + codec.checksum(listed + index) + index)


class Index(NamedTuple):
    """Where a shard's chunks are."""

    spans: NDArray[np.uint64]  # the offset and the length of the chunk in each slot
    checksums: NDArray[np.uint32] | None  # There are none if another program wrote the shard.

    @classmethod
    def parse(cls, tail: bytes | None, n_slots: int) -> "Index":
        """Return the index at the end of a shard, or raise ValueError to say what is wrong."""
        if tail is None:
            raise ValueError("is missing")
        size = _index_bytes(n_slots)
        index, listed = tail[-size:], tail[-_tail_bytes(n_slots) : -size - CHECKSUM_BYTES]
        if len(index) < size or codec.find_damage(index):
            raise ValueError("is cut short, or has a damaged index")
        has_list = codec.checksum(listed + index) == tail[-size - CHECKSUM_BYTES : -size]
        spans = np.frombuffer(index, "<u8", 2 * n_slots).reshape(n_slots, 2)
        return cls(spans, np.frombuffer(listed, "<u4") if has_list else None)

    def span(self, slot: int) -> tuple[int, int]:
        """Return the offset and the length of a chunk. Raise ValueError if there is none."""
        offset, length = self.spans[slot].tolist()
        if offset == _ABSENT:
            raise ValueError("lacks a chunk")
        return offset, length


def _index_bytes(n_slots: int) -> int:
    return _SPAN_BYTES * n_slots + CHECKSUM_BYTES


def _tail_bytes(n_slots: int) -> int:
    """Return the size of the list of checksums and the index together."""
    return CHECKSUM_BYTES * (n_slots + 1) + _index_bytes(n_slots)


class _OpenShard(NamedTuple):
    """A shard's index, and all of its content if the server ignores byte ranges."""

    chunks: Index
    content: bytes
    last_used: float


class ChunkFiles:
    """Reads the encoded chunks of a cube. It is safe under threads.

    Its methods raise ValueError for a damaged file, with a phrase such as "is missing".
    """

    def __init__(self, files: Files, layout: Layout) -> None:
        self._files, self._layout = files, layout
        self._recent: OrderedDict[str, _OpenShard] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Files, Layout]]:
        return ChunkFiles, (self._files, self._layout)

    def get(self, name: str, place: Place) -> bytes | None:
        """Return one chunk, reading no other. The caller must still test its checksum."""
        key, slot = self._layout.locate(name, place)
        if (n_slots := self._layout.n_slots(name)) is None:
            return self._files.get(key)
        shard, trusted_for = self._recent.get(key), max(self._files.pause, _KEPT_SECONDS)
        if shard and time.monotonic() < shard.last_used + trusted_for:
            # The shard may have been written again since. Then its index is read again, below.
            with suppress(ValueError):
                if chunk := self._read(key, shard, slot):
                    return chunk
        tail = self._files.tail(key, _tail_bytes(n_slots))
        content = tail if tail and len(tail) > _tail_bytes(n_slots) else b""
        return self._read(key, _OpenShard(Index.parse(tail, n_slots), content, 0.0), slot)

    def _read(self, key: str, shard: _OpenShard, slot: int) -> bytes | None:
        """Return a chunk of an open shard, and keep the shard open for the next one."""
        offset, length = shard.chunks.span(slot)
        chunk = shard.content[offset : offset + length] or self._files.part(key, offset, length)
        listed = shard.chunks.checksums
        if listed is not None and chunk and codec.checksum_of(chunk) != listed[slot]:
            raise ValueError("fails its checksum")
        # Only the list shows that an old index still points at the right chunk.
        if listed is not None or shard.content:
            with self._lock:
                self._recent[key] = shard._replace(last_used=time.monotonic())
                self._recent.move_to_end(key)
                while len(self._recent) > _KEPT_INDEXES or (
                    shard.content
                    and sum(len(s.content) for s in self._recent.values()) > _KEPT_BYTES
                ):
                    self._recent.popitem(last=False)
        return chunk

    def get_all(self, name: str, key: str) -> tuple[dict[int, bytes], str | None]:
        """Return the chunks in a file by slot, and any fault of the file that spares them."""
        content, n_slots = self._files.get(key), self._layout.n_slots(name)
        if content is None:
            raise ValueError("is missing")
        if n_slots is None:
            return {0: content}, None
        index = Index.parse(content, n_slots)
        spans = enumerate(index.spans.tolist())
        chunks = {slot: content[at : at + length] for slot, (at, length) in spans if at != _ABSENT}
        n_spare = len(content) - _index_bytes(n_slots) - sum(map(len, chunks.values()))
        is_list_lost = n_spare and index.checksums is None
        return chunks, "has a damaged list of checksums" if is_list_lost else None

    def index(self, name: str, key: str) -> Index:
        """Return the index of a shard, as it is now."""
        n_slots = self._layout.n_slots(name)
        assert n_slots is not None
        return Index.parse(self._files.tail(key, _tail_bytes(n_slots)), n_slots)

    def are_unchanged(
        self, name: str, key: str, checksums: NDArray[np.float64]
    ) -> NDArray[np.bool_]:
        """Return, for each slot of a file, whether its chunk still has the given checksum.

        xarray can write over a chunk, and file dates do not show that reliably. A damaged file
        counts as unchanged, because its true values are still the same.
        """
        if self._layout.n_slots(name) is None:
            is_same = (
                codec.checksum_of(self._files.tail(key, CHECKSUM_BYTES) or b"") == checksums[0]
            )
            return np.array([is_same or codec.find_damage(self._files.get(key)) is not None])
        try:
            listed = self.index(name, key).checksums
        except ValueError:
            return np.ones(len(checksums), bool)
        return checksums == (math.nan if listed is None else listed)
