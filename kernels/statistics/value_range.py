"""The least and the largest of a chunk's values, in one pass."""

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.jit import kernel

_MAGNITUDE = 2**63 - 1
_INFINITY = 0x7FF << 52


@kernel
def find_range(floats: NDArray[np.int64], ends: NDArray[np.int64]) -> None:
    """Find the least and the largest of some floats, skipping NaN.

    The floats are passed as their bits, because a loop over integers vectorises. This serves the
    chunk statistics of a stored cube, and is no part of the paper's model.

    Parameters
    ----------
    floats : ndarray
        The values, in any unit, viewed as int64.
    ends : ndarray
        Two floats, viewed as int64, to fill with the least and the largest. Both are NaN if all the
        values are.
    """
    low, high = _MAGNITUDE, -_MAGNITUDE
    for i in range(len(floats)):
        bits = floats[i]
        is_number = (bits & _MAGNITUDE) <= _INFINITY
        key = bits ^ ((bits >> 63) & _MAGNITUDE)  # These integers sort as the floats do.
        low = min(low, key if is_number else _MAGNITUDE)
        high = max(high, key if is_number else -_MAGNITUDE)
    ends[0], ends[1] = low, high
    for i in range(len(ends)):  # Decoding in a loop of its own lets LLVM vectorise the loop above.
        ends[i] ^= (ends[i] >> 63) & _MAGNITUDE
