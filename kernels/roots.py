"""Newton's method within a bracket, as a step without branches, so that many roots share a loop.

A root's steps depend on nothing but its own equation. It has the same bits alone and in a vector.
"""

from typing import NamedTuple

from gridclear.kernels.arithmetic import clip, larger
from gridclear.kernels.jit import inline

MOST_STEPS = 160
_PROBING_STEPS = 3  # in these the far end is tried, since there may be no root
_PATIENT_STEPS = 12  # after these, every other step halves the bracket
_STRIDE = 2.0  # roots lie near the top of a wide bracket


class Bracket(NamedTuple):
    """The function is negative at `low`. The root is found once the two ends meet."""

    low: float
    guess: float
    high: float


@inline
def is_open(bracket: Bracket) -> bool:
    return bracket.low < bracket.high


@inline
def narrowed(bracket: Bracket, value: float, slope: float, close: float, step: int) -> Bracket:
    """The bracket, given the function and its slope at the guess. A NaN slope means bisect.

    A Newton step shorter than `close` is the last.
    """
    guess = bracket.guess
    low, high = (guess, bracket.high) if value < 0.0 else (bracket.low, guess)
    newton = guess - value / slope if value != 0.0 else guess
    is_found = (abs(newton - guess) <= close) | (high - low <= close)

    is_usable = (low < newton) & (newton < high) & ((step < _PATIENT_STEPS) | (step & 1 == 0))
    fallback = larger(0.5 * (low + high), high - _STRIDE)
    fallback = high if (step < _PROBING_STEPS) & (value < 0.0) else fallback
    following = newton if is_usable else fallback
    root = clip(newton, low, high)
    stepped = Bracket(root, root, root) if is_found else Bracket(low, following, high)
    return stepped if is_open(bracket) else bracket
