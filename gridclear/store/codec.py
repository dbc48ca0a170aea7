"""Chunks as bytes: little-endian, Blosc-LZ4 without shuffle, and then a CRC32C checksum.

These are standard Zarr codecs, so any Zarr reader can decode them. Calling them directly avoids
Zarr's cost for each call, and its copies.

A chunk's *stamp* names the sweep and the place that it was written for. It follows the compressed
data inside the Blosc frame, where decoders do not look.
"""

import hashlib
import math
import struct
import threading
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc
from numpy.typing import NDArray

from gridclear.kernels.compression import Output, compress_floats, new_output

Encoded = bytes | memoryview

_LEVEL = 1  # Level 5 takes over a third longer, for 4% fewer bytes.
_BLOSC_BLOCK = 2**16
CHECKSUM_BYTES = 4
_HEADER_BYTES = 16
# This starts a Blosc frame: the versions of Blosc's and LZ4's formats; the flags for LZ4 with no
# shuffle and no split of a block; the size of an item; and five sizes.
_FRAME, _FRAME_FORMAT = struct.Struct("<4B5I"), (2, 1, 0x30, 1)
_IS_UNCOMPRESSED = 0x02  # With this flag, Blosc allows nothing after the data.
_STAMP_PREFIX = b"\xffgridclear"  # No text holds the first byte, so no label looks like a stamp.
_DIGEST_BYTES = 8
_STAMP_BYTES = len(_STAMP_PREFIX) + _DIGEST_BYTES

MISPLACED = "was written for another place or another sweep"


class _Scratch(threading.local):
    """Each thread's memory for compression. Fresh memory would cost page faults."""

    _n_floats = 0

    def output(self, n_floats: int) -> Output:
        if n_floats > self._n_floats:
            self._n_floats, self._output = n_floats, new_output(n_floats + _STAMP_BYTES)
        return self._output


_scratch = _Scratch()


def zarr_compressors() -> list[dict[str, Any]]:
    """Return the same codecs as Zarr's metadata describes them."""
    settings = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "noshuffle"}
    settings |= {"blocksize": _BLOSC_BLOCK, "typesize": 1}
    return [{"name": "blosc", "configuration": settings}, {"name": "crc32c"}]


def zarr_codecs(dtype: str, chunk_in_shard: tuple[int, ...] | None = None) -> list[dict[str, Any]]:
    """Return the whole list of an array's codecs. With shards, it needs the shape of a chunk."""
    little_endian: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
    first = {"name": "bytes"} if dtype.endswith("int8") else little_endian
    if dtype == "string":
        first = {"name": "vlen-utf8", "configuration": {}}
    codecs = [first, *zarr_compressors()]
    if chunk_in_shard is None:
        return codecs
    sharding = {"chunk_shape": chunk_in_shard, "codecs": codecs, "index_location": "end"}
    sharding["index_codecs"] = [little_endian, {"name": "crc32c"}]
    return [{"name": "sharding_indexed", "configuration": sharding}]


def make_stamp(fingerprint: str, key: str) -> bytes:
    """Return the stamp of a sweep's chunk. Its key is the one that it would have without shards."""
    digest = hashlib.blake2b(f"{fingerprint}/{key}".encode(), digest_size=_DIGEST_BYTES)
    return _STAMP_PREFIX + digest.digest()


def stamp_of(stored: bytes) -> bytes | None:
    """Return the stamp of an encoded chunk, if it has one."""
    ending = stored[-_STAMP_BYTES - CHECKSUM_BYTES : -CHECKSUM_BYTES]
    return ending if ending.startswith(_STAMP_PREFIX) else None


def is_own_frame(stored: bytes) -> bool:
    """Return whether a chunk starts as `encode_floats` starts one, which Blosc never does."""
    return stored.startswith(bytes(_FRAME_FORMAT))


def encode(chunk: NDArray[Any], stamp: bytes = b"") -> bytes:
    """Return the compressed bytes of a chunk and any stamp, followed by their checksum.

    There is no shuffle, because it would break up the long runs of equal values in a cube.
    """
    if chunk.dtype == object:  # These are text labels.
        chunk = np.frombuffer(VLenUTF8().encode(chunk.copy()), np.uint8)
    chunk = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
    # Given floats, Blosc would cut each block into eight parts, so it is given bytes.
    octets = chunk.reshape(-1).view(np.uint8)
    frame = blosc.compress(octets, b"lz4", _LEVEL, blosc.NOSHUFFLE, _BLOSC_BLOCK)
    if stamp and frame[2] & _IS_UNCOMPRESSED:  # A block that keeps its size is uncompressed too.
        frame = _one_block_header(len(octets), len(octets), stamp) + octets.tobytes()
    elif stamp:  # The header ends in the size of the frame.
        frame = frame[:12] + (len(frame) + len(stamp)).to_bytes(4, "little") + frame[_HEADER_BYTES:]
    return with_checksum(frame + stamp)


def encode_floats(chunk: NDArray[np.float64], stamp: bytes = b"") -> tuple[Encoded, float, float]:
    """Return what `encode` does, but faster, with the least and the largest value or else NaN.

    The bytes are in this thread's buffer, which its next call overwrites. Copying them would hold
    the GIL, and so keep the other workers waiting.
    """
    floats = np.require(chunk, np.float64, ["C", "W", "A"]).reshape(-1)
    out = _scratch.output(len(floats))
    end, low, high = compress_floats(floats, floats.view(np.uint64), out, _FRAME.size)
    ends = (low, high) if low <= high else (math.nan, math.nan)
    if end >= floats.nbytes:  # A block that keeps its size is read as uncompressed.
        end = _FRAME.size + floats.nbytes
        out.octets[_FRAME.size : end] = floats.view(np.uint8)
    size = end + len(stamp)
    encoded = out.octets.data[: size + CHECKSUM_BYTES]
    encoded[: _FRAME.size] = _one_block_header(floats.nbytes, end - _FRAME.size, stamp)
    encoded[end:size] = stamp
    encoded[size:] = checksum(out.octets[:size])
    return encoded, *ends


def _one_block_header(n_bytes: int, n_compressed: int, stamp: bytes) -> bytes:
    """Return the start of a Blosc frame that has one block and then a stamp."""
    # These are the sizes of the chunk, the block and the frame, and then where the block starts.
    sizes = n_bytes, n_bytes, _FRAME.size + n_compressed + len(stamp), _FRAME.size - 4
    return _FRAME.pack(*_FRAME_FORMAT, *sizes, n_compressed)


def find_damage(stored: bytes | None, stamp: bytes | None = None) -> str | None:
    """Return what is wrong with an encoded chunk, such as "is missing", or None if it is intact.

    With `stamp`, a chunk that has another stamp is wrong too.
    """
    if stored is None:
        return "is missing"
    if len(stored) < _HEADER_BYTES + CHECKSUM_BYTES:
        return "is cut short"
    if checksum(np.frombuffer(stored, np.uint8)[:-CHECKSUM_BYTES]) != stored[-CHECKSUM_BYTES:]:
        return "fails its checksum"
    return MISPLACED if stamp and stamp_of(stored) not in (None, stamp) else None


def decode(stored: bytes | None, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    """Return a chunk's values. Raise ValueError, saying what is wrong, if it is damaged."""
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


def checksum(data: bytes | NDArray[np.uint8]) -> bytes:
    """Return the CRC32C of some bytes."""
    return google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")


def with_checksum(data: bytes) -> bytes:
    """Return some bytes followed by their checksum."""
    return data + checksum(data)


def checksum_of(stored: Encoded) -> int:
    """Return the checksum that an encoded chunk ends in, without testing it."""
    return int.from_bytes(stored[-CHECKSUM_BYTES:], "little")
