"""The least and the largest of a chunk's values, in one pass."""

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.jit import kernel

_MAGNITUDE = 2**63 - 1
_INFINITY = 0x7FF << 52


@kernel
def find_range(floats: NDArray[np.int64], ends: NDArray[np.int64]) -> None:
    """Both arrays are viewed as integers, whose loop vectorises. NaN is skipped, unless all are."""
    low, high = _MAGNITUDE, -_MAGNITUDE
    for i in range(len(floats)):
        bits = floats[i]
        is_number = (bits & _MAGNITUDE) <= _INFINITY
        key = bits ^ ((bits >> 63) & _MAGNITUDE)  # it compares as the float does
        low = min(low, key if is_number else _MAGNITUDE)
        high = max(high, key if is_number else -_MAGNITUDE)
    ends[0], ends[1] = low, high
    for i in range(len(ends)):  # apart, since LLVM will not vectorise the loop above otherwise
        ends[i] ^= (ends[i] >> 63) & _MAGNITUDE
