"""Elementary functions and a root finder that vectorise, which the C library's do not."""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.jit import inline

# Quantities closer than this, relative to the terms that made them, count as equal.
ROUNDING = 8 * 2.0**-52

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.6931471803691238  # It ends in 21 zero bits, so its multiples are exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDING_SHIFT = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_UNDERFLOW = 708.0
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(2 / k for k in range(3, 23, 2))
_BITS_OF_ONE, _BITS_OF_ROOT_HALF, _BITS_OF_SHIFT = (
    np.array([1.0, math.sqrt(0.5), _ROUNDING_SHIFT]).view(np.int64).tolist()
)


@inline
def larger(a: float, b: float) -> float:
    """Return the larger of the two, or b if a is NaN."""
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    """Return the smaller of the two, or b if a is NaN."""
    return a if a < b else b


@inline
def clip(value: float, low: float, high: float) -> float:
    """Return the value held within [low, high], or low if it is NaN."""
    return smaller(larger(value, low), high)


@inline
def bits_of(value: float) -> np.int64:
    """Return the bits of a float. For non-negative floats they sort as the floats do."""
    return np.float64(value).view(np.int64)


@inline
def float_of(bits: np.int64) -> float:
    """Return the float that has these bits."""
    return np.int64(bits).view(np.float64)


@inline
def decay(x: float) -> tuple[float, float]:
    """Return exp(−x) and 1 − exp(−x) for x ≥ 0, each to about one unit in the last place."""
    exponent = -smaller(x, _UNDERFLOW)
    shifted = exponent * _LOG2_E + _ROUNDING_SHIFT
    power = shifted - _ROUNDING_SHIFT
    t = (exponent - power * _LN2_HIGH) - power * _LN2_LOW

    # This is the series of exp(t) − 1, grouped so that its terms can be computed in parallel.
    c = _TAYLOR
    t2 = t * t
    t4 = t2 * t2
    low = (c[2] + c[3] * t) + t2 * (c[4] + c[5] * t)
    middle = (c[6] + c[7] * t) + t2 * (c[8] + c[9] * t)
    high = (c[10] + c[11] * t) + t2 * (c[12] + c[13] * t)
    expm1 = t + t2 * (low + t4 * (middle + t4 * high))

    scale = float_of((bits_of(shifted) + 1023) << 52) if x < _UNDERFLOW else 0.0
    return scale + scale * expm1, (1.0 - scale) - scale * expm1


@inline
def quadratic_step(value: float, slope: float, curvature: float) -> float:
    """Return the step to the root of a rising function's second-order Taylor expansion.

    It triples the correct digits and, unlike Newton's step, copes with a near-double root.
    """
    divisor = slope + np.sqrt(larger(slope * slope - 2.0 * value * curvature, 0.0))
    return -2.0 * value / divisor if divisor > 0.0 else 0.0


@inline
def log(x: float) -> float:
    """Return ln x for x ≥ 0, to about one unit in the last place.

    It is always finite: 0 gives about −709, and infinity about 710.
    """
    shifted = bits_of(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    power = float_of((shifted >> 52) + _BITS_OF_SHIFT) - (_ROUNDING_SHIFT + 1023.0)
    # The mantissa lies between √½ and √2.
    mantissa = float_of((shifted & (2**52 - 1)) + _BITS_OF_ROOT_HALF)

    # The logarithm of the mantissa is 2·atanh(s), which is summed as a series.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    c, t = _ATANH, s * s
    t2 = t * t
    t4 = t2 * t2
    low = (c[0] + c[1] * t) + t2 * (c[2] + c[3] * t)
    middle = (c[4] + c[5] * t) + t2 * (c[6] + c[7] * t)
    series = 2.0 * s + s * t * (low + t4 * (middle + t4 * (c[8] + c[9] * t)))
    return power * _LN2_HIGH + (series + power * _LN2_LOW)


# The rest is Newton's method within a bracket. A step has no branches, so that many roots can share
# a vectorised loop. It depends only on its own equation, so a root has the same bits alone and in a
# vector.

MAX_STEPS = 160
_PROBING_STEPS = 3  # These first steps try the far end, because there may be no root.
_NEWTON_STEPS = 12  # After this many, every other step halves the bracket.
_MAX_DROP = 2.0  # Roots lie near the top of a wide bracket, so bisection stays this close to it.


class Bracket(NamedTuple):
    """An interval around a root, and the next guess. The function is negative at `low`."""

    low: float
    guess: float
    high: float


@inline
def is_open(bracket: Bracket) -> bool:
    """Return whether the root is still to be found. The two ends meet once it has been."""
    return bracket.low < bracket.high


@inline
def newton_step(
    bracket: Bracket, value: float, slope: float, tolerance: float, step: int
) -> Bracket:
    """Return the bracket after one step, given the function's value and slope at the guess.

    It bisects where Newton's step would leave the bracket, or the slope is NaN. A step shorter than
    `tolerance` closes the bracket, which later steps leave as it is. `step` counts those so far.
    """
    guess = bracket.guess
    low, high = (guess, bracket.high) if value < 0.0 else (bracket.low, guess)
    newton = guess - value / slope if value != 0.0 else guess
    is_found = (abs(newton - guess) <= tolerance) | (high - low <= tolerance)

    is_usable = (low < newton) & (newton < high) & ((step < _NEWTON_STEPS) | (step & 1 == 0))
    fallback = larger(0.5 * (low + high), high - _MAX_DROP)
    fallback = high if (step < _PROBING_STEPS) & (value < 0.0) else fallback
    next_guess = newton if is_usable else fallback
    root = clip(newton, low, high)
    return Bracket(root, root, root) if is_found else Bracket(low, next_guess, high)
