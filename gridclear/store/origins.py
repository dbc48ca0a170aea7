"""Telling who wrote an intact chunk: this sweep for this place, gridclear for another, or a user.

A checksum cannot tell, because a file that was copied to the wrong place passes its own. So each
chunk has a *stamp* of its sweep and place. Chunks of releases without stamps are recognised by how
they are encoded, and compared with the checksums in the record of chunk statistics.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from gridclear.store import codec
from gridclear.store.chunk_stats import ChunkStats
from gridclear.store.files import Files
from gridclear.store.layout import FileTask, Layout, Place, chunk_key, spare_axis_key
from gridclear.store.shards import ChunkFiles

_CHUNK_FILE = re.compile(r"c((?:\.\d+)+)")


class Origins:
    """Checks the origin of a cube's chunks. It is safe under threads, and can go to a worker."""

    def __init__(self, files: Files, layout: Layout, is_amended: bool) -> None:
        self.files, self.layout, self.is_amended = files, layout, is_amended
        self.chunk_files, self._stats = ChunkFiles(files, layout), ChunkStats(files, layout)

    def __reduce__(self) -> tuple[type, tuple[Files, Layout, bool]]:
        return Origins, (self.files, self.layout, self.is_amended)

    @cached_property
    def has_stamps(self) -> bool:
        """Whether the sweep wrote stamps. No other program rewrites the spare labels."""
        return codec.stamp_of(self.files.get(spare_axis_key("p1")) or b"") is not None

    def check(self, name: str, place: Place, stored: bytes | None) -> None:
        """Raise ValueError if gridclear wrote this chunk for another place or another sweep."""
        if stored is None:
            return
        if stamp := codec.stamp_of(stored):
            is_misplaced = stamp != self.layout.stamp(name, place)
        else:
            is_misplaced = self.is_changed(name, place, stored) and (
                codec.is_own_frame(stored) or self._is_in_own_shard(name, place)
            )
        if is_misplaced:
            raise ValueError(codec.find_damage(stored) or codec.MISPLACED)

    def is_changed(self, name: str, place: Place, stored: bytes) -> bool:
        """Return whether a chunk is known to differ from what the sweep left at its place."""
        if codec.stamp_of(stored) == self.layout.stamp(name, place):
            return False
        group = self.layout.group_of(name)
        if group.tiling.is_blank(place):
            return True
        recorded = self._stats.checksum(group.first_number + group.tiling.block(place).number, name)
        if np.isnan(recorded):
            return self.has_stamps and not codec.is_own_frame(stored)
        return recorded != codec.checksum_of(stored)

    def may_have_changed(self, name: str, task: FileTask) -> bool:
        """Return whether a file may differ from what the sweep wrote, reading only its end.

        Where nothing is recorded, only an amended cube or one with stamps gives cause for doubt.
        """
        recorded = np.full(self.layout.n_slots(name) or 1, np.nan)
        slots = [self.layout.locate(name, block.place)[1] for block in task.blocks]
        recorded[slots] = [self._stats.checksum(block.number, name) for block in task.blocks]
        if not slots or np.isnan(recorded[slots]).any():
            return not slots or self.is_amended or self.has_stamps
        key = chunk_key(name, task.place)
        return not self.chunk_files.are_unchanged(name, key, recorded)[slots].all()

    def stray_files(self) -> Iterator[FileTask]:
        """Yield each file that stands where every cell is invalid. A sweep writes none there."""
        for names, _, _, files in self.layout.groups.values():
            for name in names:
                for found in filter(None, map(_CHUNK_FILE.fullmatch, self.files.entries(name))):
                    place = tuple(map(int, found[1][1:].split(".")))
                    is_inside = len(place) == len(files.counts) and all(
                        i < count for i, count in zip(place, files.counts, strict=True)
                    )
                    if is_inside and files.is_blank(place):
                        yield FileTask((name,), place, ())

    def _is_in_own_shard(self, name: str, place: Place) -> bool:
        """Return whether only a sweep can have put a chunk in its shard.

        Other programs drop a shard's list of checksums. But the repair of an amended cube lists the
        user's chunks too.
        """
        if self.layout.shards and not self.is_amended:
            with suppress(ValueError):
                key, _ = self.layout.locate(name, place)
                return self.chunk_files.index(name, key).checksums is not None
        return False
