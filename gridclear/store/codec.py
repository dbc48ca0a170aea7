"""Chunks as bytes: little-endian, Blosc-LZ4 without shuffle, then a CRC32C.

These are standard Zarr codecs. Calling them directly skips Zarr's per-call cost and its copies.
"""

from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc
from numpy.typing import NDArray

_LEVEL = 1  # at 5 a sweep takes over a tenth longer, for 4% fewer bytes
_BLOCK = 2**16
CHECKSUM_BYTES = 4
_HEADER_BYTES = 16


def zarr_compressors() -> list[dict[str, Any]]:
    """The same steps, as Zarr's metadata names them."""
    settings = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "noshuffle", "blocksize": _BLOCK}
    settings["typesize"] = 1
    return [{"name": "blosc", "configuration": settings}, {"name": "crc32c"}]


def encode(chunk: NDArray[Any]) -> tuple[bytes, bytes]:
    """The two parts of a chunk's file. Shuffling would break up the runs of equal values."""
    if chunk.dtype == object:  # text labels
        chunk = np.frombuffer(VLenUTF8().encode(chunk.copy()), np.uint8)
    chunk = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
    # As bytes, because Blosc would cut each block into as many parts as a value has bytes.
    packed = blosc.compress(
        chunk.reshape(-1).view(np.uint8), b"lz4", _LEVEL, blosc.NOSHUFFLE, _BLOCK
    )
    return packed, _checksum(packed)


def fault_in(stored: bytes | None) -> str | None:
    """What is wrong with a chunk's file, if anything."""
    if stored is None:
        return "is missing"
    if len(stored) < _HEADER_BYTES + CHECKSUM_BYTES:
        return "is cut short"
    if _checksum(stored[:-CHECKSUM_BYTES]) != stored[-CHECKSUM_BYTES:]:
        return "fails its checksum"
    return None


def decode(stored: bytes | None, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    """The chunk in a file. Raises ValueError with the fault, if there is one."""
    if fault := fault_in(stored):
        raise ValueError(fault)
    assert stored is not None
    if dtype == "object":
        return VLenUTF8().decode(blosc.decompress(stored[:-CHECKSUM_BYTES])).reshape(shape)
    chunk = np.empty(shape, np.dtype(dtype).newbyteorder("<"))
    if int.from_bytes(stored[4:8], "little") != chunk.nbytes:  # the size in Blosc's header
        raise ValueError("has the wrong size")
    blosc.decompress(memoryview(stored)[:-CHECKSUM_BYTES], chunk)
    return chunk


def as_number(checksum: bytes) -> int:
    return int.from_bytes(checksum, "little")


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")
