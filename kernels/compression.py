"""LZ4 compression of floats, which also finds their range. It is no part of the paper's model.

A cube repeats whole floats, in runs and from row to row. So this compares floats where the LZ4
library compares bytes, and only the floats that repeat nothing can change the range. That takes
half the time of the library and a pass for the range, and gives fewer bytes.

The output is a standard LZ4 block: a series of sequences, each with some *literal* bytes and then a
*match*, which tells the decoder to copy earlier bytes. See lz4_Block_format.md in LZ4's source.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.jit import inline, kernel

_FLOAT_BYTES = 8
_FARTHEST = 2**16 // _FLOAT_BYTES - 1  # A match has 16 bits for its distance in bytes.
_SHORTEST_MATCH = 4  # The format counts a match's length from this many bytes.
_NIBBLE = 15  # A length of this or more continues in further bytes.
_LAST_LITERALS = 2  # The format wants no match in the last 12 bytes.
_STRIDE = 8  # A match is extended by this many floats at a time, which vectorises.
_HASH_BITS = 12
_HASH_FACTOR, _HASH_SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - _HASH_BITS)


class Output(NamedTuple):
    """The working memory of `compress_floats`."""

    octets: NDArray[np.uint8]
    last_seen: NDArray[np.int32]  # For each hash, this is the position of a float that had it.


def new_output(n_floats: int) -> Output:
    """Return the working memory for up to this many floats, even if none of them repeats."""
    octets = np.empty(9 * n_floats + 8 * _FLOAT_BYTES, np.uint8)
    return Output(octets, np.empty(2**_HASH_BITS, np.int32))


@kernel
def compress_floats(
    floats: NDArray[np.float64], bits: NDArray[np.uint64], out: Output, size: int
) -> tuple[int, float, float]:
    """Compress one or more floats into `out.octets`.

    Parameters
    ----------
    floats, bits : ndarray
        The values, in any unit, and a view of the same memory. Their bits are compared, so that
        NaN equals itself and −0 differs from 0.
    out : Output
    size : int
        The number of bytes to leave free at the start, at most 32.

    Returns
    -------
    tuple
        The number of bytes used, and the least and the largest value that is not NaN. If there is
        no such value, those are ∞ and −∞.
    """
    for slot in range(len(out.last_seen)):
        out.last_seen[slot] = 0
    low, high = np.inf, -np.inf
    start, limit = 0, len(bits) - _LAST_LITERALS
    while True:
        stop, distance = _find_match(bits, max(start, 1), limit, out.last_seen)
        end = _end_of_match(bits, stop, limit, distance) if distance else stop
        n_literal = _FLOAT_BYTES * (stop - start)
        n_match = max(_FLOAT_BYTES * (end - stop) - _SHORTEST_MATCH, 0)

        out.octets[np.uintp(size)] = min(n_literal, _NIBBLE) << 4 | min(n_match, _NIBBLE)
        size = _continue_length(out.octets, size + 1, n_literal)
        literals = out.octets[size : size + n_literal].view(np.uint64)
        size += n_literal
        for i in range(stop - start):
            literals[np.uintp(i)], value = bits[np.uintp(start + i)], floats[np.uintp(start + i)]
            low = value if value < low else low
            high = value if value > high else high
        if distance == 0:
            return size, low, high
        # A run of zeros repeats a single byte, which the decoder copies faster.
        offset = 1 if distance == 1 and bits[np.uintp(stop)] == 0 else _FLOAT_BYTES * distance
        out.octets[np.uintp(size)], out.octets[np.uintp(size + 1)] = offset & 255, offset >> 8
        size = _continue_length(out.octets, size + 2, n_match)
        start = end


@inline
def _find_match(
    bits: NDArray[np.uint64], start: int, limit: int, last_seen: NDArray[np.int32]
) -> tuple[int, int]:
    """Return the first float from `start` that repeats an earlier one, and how far back that is.

    If there is none before `limit`, return the end of the floats and 0. Positions are unsigned
    throughout, which spares Numba's test for a negative index.
    """
    for i in range(start, limit):
        word = bits[np.uintp(i)]
        if bits[np.uintp(i - 1)] == word:
            return i, 1
        slot = word * _HASH_FACTOR >> _HASH_SHIFT
        earlier = int(last_seen[slot])
        last_seen[slot] = i
        if (bits[np.uintp(earlier)] == word) & (i - earlier <= _FARTHEST):
            return i, i - earlier
    return len(bits), 0


@inline
def _end_of_match(bits: NDArray[np.uint64], start: int, limit: int, distance: int) -> int:
    """Return the first position after `start` that differs from the float `distance` before it."""
    end = start + 1
    while end + _STRIDE <= limit:
        difference = np.uint64(0)
        for k in range(_STRIDE):
            difference |= bits[np.uintp(end + k)] ^ bits[np.uintp(end + k - distance)]
        if difference:
            break
        end += _STRIDE
    while end < limit and bits[np.uintp(end)] == bits[np.uintp(end - distance)]:
        end += 1
    return end


@inline
def _continue_length(octets: NDArray[np.uint8], size: int, length: int) -> int:
    """Append the part of a length that its nibble cannot hold, and return the new size."""
    rest = length - _NIBBLE
    while rest >= 0:
        octets[np.uintp(size)] = min(rest, 255)
        size += 1
        rest -= 255
    return size
