"""The functions that each demand family supplies. A curve's type picks the family.

θ is the chance of being served at p2. A *peak* is a local maximum of revenue in θ, and the
*crossing* is the point at which sales first reach the capacity. The plain model needs these:

demand(curve, price)
    Return D(p), and the size of the terms that made it, which bounds its rounding error.
find_peaks(curve, tile, n_rows)
    Fill the tile's `peak_theta` and `peak_early`, if the family has closed forms.
find_crossings(curve, tile, n_rows, capacity, is_first)
    Likewise fill its `crossing_theta` and `crossing_early`. The first call for these rows may store
    what later calls, for no more of them, share.
start(curve, row, peak)
    Return a cursor, which is the state of a search along θ, at θ = 0.
advance(curve, row, cursor, capacity)
    Return the next cursor, the crossing, and the best peak. Capacities must come in ascending
    order. The crossing means nothing unless the capacity binds. With closed forms this has no
    branches, and the peak is the same at any capacity.

With risk aversion, impatience or salvage, a curve is treated as a chain of smooth segments:

first_segment(curve, price)
    Return the number of the segment that a price is on.
get_segment(curve, number, demand1)
    Return its `SegmentEnd`.
decay_rate(curve)
    Return −D″/D′, which is 0 on a straight segment.
fall_over(curve, distance)
    Return how far D falls over a distance, and its slope there, both per unit of the first slope.
"""

from collections.abc import Callable
from typing import Any

from gridclear.kernels.arithmetic import ROUNDING
from gridclear.kernels.demand import exponential, linear, packed, piecewise
from gridclear.kernels.jit import by_type, inline
from gridclear.kernels.records import Row

KernelCurve = linear.Linear | exponential.Exponential | piecewise.Piecewise

_FAMILIES = {
    linear.Linear: linear,
    exponential.Exponential: exponential,
    piecewise.Piecewise: piecewise,
    packed.AnyCurve: packed,  # It supplies only `demand` and the functions for segments.
}
_CLOSED_FORMS = (linear.Linear, exponential.Exponential)


def _by_family(name: str) -> Callable[..., Any]:
    """Return a helper that calls the function of this name in the module of a curve's family."""
    modules = _FAMILIES.items()
    return by_type({kind: getattr(each, name) for kind, each in modules if hasattr(each, name)})


def by_form(closed: Callable[..., Any], table: Callable[..., Any]) -> Callable[..., Any]:
    """Return a helper that calls `closed` for a family with closed forms, and otherwise `table`."""
    return by_type({kind: closed if kind in _CLOSED_FORMS else table for kind in _FAMILIES})


@inline
def _true(curve: KernelCurve) -> bool:
    return True


@inline
def _false(curve: KernelCurve) -> bool:
    return False


is_closed_form = by_form(_true, _false)
demand = _by_family("demand")
find_peaks = _by_family("find_peaks")
find_crossings = _by_family("find_crossings")
start = _by_family("start")
advance = _by_family("advance")
first_segment = _by_family("first_segment")
get_segment = _by_family("get_segment")
decay_rate = _by_family("decay_rate")
fall_over = _by_family("fall_over")


@inline
def make_row(curve: KernelCurve, p1: float, p2: float, alpha: float) -> Row:
    """Return the row for these prices and this myopic share, with its demands and their slacks."""
    demand1, size1 = demand(curve, p1)
    demand2, size2 = demand(curve, p2)
    alpha += 0.0  # This turns −0 into 0, whose reciprocal has the right sign.
    return Row(p1, p2, alpha, demand1, demand2, ROUNDING * size1, ROUNDING * size2)
