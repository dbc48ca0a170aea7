"""Chunks as bytes: little-endian, Blosc-LZ4 without shuffle, and then a CRC32C checksum.

These are standard Zarr codecs, so any Zarr reader can decode them. Calling them directly avoids
Zarr's cost for each call, and its copies.
"""

from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc
from numpy.typing import NDArray

_LEVEL = 1  # At level 5 a sweep takes over a tenth longer, for 4% fewer bytes.
_BLOSC_BLOCK = 2**16
CHECKSUM_BYTES = 4
_HEADER_BYTES = 16


def zarr_compressors() -> list[dict[str, Any]]:
    """Return the same codecs as Zarr's metadata describes them."""
    settings = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "noshuffle"}
    settings |= {"blocksize": _BLOSC_BLOCK, "typesize": 1}
    return [{"name": "blosc", "configuration": settings}, {"name": "crc32c"}]


def encode(chunk: NDArray[Any]) -> tuple[bytes, bytes]:
    """Return the compressed bytes of a chunk and their checksum, which together are its file.

    There is no shuffle, because it would break up the long runs of equal values in a cube.
    """
    if chunk.dtype == object:  # These are text labels.
        chunk = np.frombuffer(VLenUTF8().encode(chunk.copy()), np.uint8)
    chunk = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
    # Given floats, Blosc would cut each block into eight parts, so it is given bytes.
    packed = blosc.compress(
        chunk.reshape(-1).view(np.uint8), b"lz4", _LEVEL, blosc.NOSHUFFLE, _BLOSC_BLOCK
    )
    return packed, _checksum(packed)


def find_damage(stored: bytes | None) -> str | None:
    """Return what is wrong with a chunk's file, such as "is missing", or None if it is intact."""
    if stored is None:
        return "is missing"
    if len(stored) < _HEADER_BYTES + CHECKSUM_BYTES:
        return "is cut short"
    if _checksum(stored[:-CHECKSUM_BYTES]) != stored[-CHECKSUM_BYTES:]:
        return "fails its checksum"
    return None


def decode(stored: bytes | None, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    """Return the chunk in a file. Raise ValueError, saying what is wrong, if it is damaged."""
    if damage := find_damage(stored):
        raise ValueError(damage)
    assert stored is not None
    if dtype == "object":
        return VLenUTF8().decode(blosc.decompress(stored[:-CHECKSUM_BYTES])).reshape(shape)
    chunk = np.empty(shape, np.dtype(dtype).newbyteorder("<"))
    if int.from_bytes(stored[4:8], "little") != chunk.nbytes:  # Blosc's header holds the size.
        raise ValueError("has the wrong size")
    blosc.decompress(memoryview(stored)[:-CHECKSUM_BYTES], chunk)
    return chunk


def checksum_as_int(checksum: bytes) -> int:
    """Return the four bytes of a checksum as an integer."""
    return int.from_bytes(checksum, "little")


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")
