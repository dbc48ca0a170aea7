"""Closed forms for exponential demand (§4.2 of the paper), as listed in families.py.

θ is the chance of being served at p2, Δ is p1 − p2, and r is the lowest valuation at which a
strategic customer buys early. Within the formulas, prices are in units of 1/b. Only the behavioural
kernels use the functions for segments.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.kernels.arithmetic import clip, decay, larger, quadratic_step
from gridclear.kernels.demand import linear
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Point, Row, SegmentEnd, Tile, get_row, span

_EXP_MINUS_2 = math.exp(-2.0)

# With q = sqrt(1 − e·z), −W0(−z) = (1 − q)·(1 + q·P(q)) to within 1e-6 for z in [0, 1/e].
# P is a least-squares fit at Chebyshev points of q.
_LAMBERT = (-0.41420766, 0.252071601, -0.174958761, 0.115942165, -0.0564523439, 0.0133671836)


class Exponential(NamedTuple):
    """D(p) = a·exp(−b·p)."""

    a: float
    b: float


@inline
def demand(curve: Exponential, price: float) -> tuple[float, float]:
    """Return D(p), and the size of the terms that made it, which bounds its rounding error."""
    exponent = curve.b * price
    quantity = curve.a * decay(exponent)[0]
    return quantity, larger(quantity * (1.0 + exponent), 0.0)


@inline
def _peak_integral(p2: float, z: float, remaining: float, decayed: float) -> float:
    """Return F(z) = ∫ t·(2 − p2 − t)·exp(−t) dt from 0 to z, given exp(−z) and 1 − exp(−z)."""
    return remaining * z * (p2 + z) - p2 * decayed


@routine
def find_peaks(curve: Exponential, tile: Tile, n_rows: int) -> None:
    """Store each row's interior peak of revenue in the tile, or θ = 0 if it has none.

    The peak is where z = r − p2 solves F(z) = p2·α·(1 − D(p1)/D(p2))/(1 − α) between Δ and 2 − p2.
    F is `_peak_integral`. The tile's `market` is the demand where these prices would be 0.
    """
    for i in range(n_rows):
        row = get_row(tile, i)
        p1, p2 = curve.b * row.p1, curve.b * row.p2
        per_demand2 = 1.0 / row.demand2
        decayed = (row.demand2 - row.demand1) * per_demand2
        target = p2 * row.alpha * decayed / (1.0 - row.alpha)
        lowest = _peak_integral(p2, p1 - p2, row.demand1 * per_demand2, decayed)
        highest = _EXP_MINUS_2 * tile.market[i] * per_demand2 * (4.0 - p2) - p2
        exists = (p1 < 2.0) & (p2 < p1) & (lowest < target) & (target < highest)
        tile.root_target[i] = target if exists else 0.0
        tile.root_decay[i] = highest
        tile.peak_theta[i], tile.peak_early[i] = 0.0, row.demand1

    # Few rows have a peak, so they are packed together to keep every vector lane busy.
    n_roots = 0
    for i in range(n_rows):
        tile.root_row[n_roots] = i
        n_roots += tile.root_target[i] > 0.0
    for k in range(n_roots):
        i = tile.root_row[k]
        tile.root_price[k] = curve.b * tile.p2[i]
        tile.root_target[k], tile.root_decay[k] = tile.root_target[i], tile.root_decay[i]

    _solve_roots(tile, n_roots)

    for k in range(n_roots):
        i = tile.root_row[k]
        row = get_row(tile, i)
        at_threshold = row.demand2 * tile.root_decay[k]
        tile.peak_theta[i] = larger(1.0 - curve.b * (row.p1 - row.p2) / tile.root[k], 0.0)
        tile.peak_early[i] = row.alpha * row.demand1 + (1.0 - row.alpha) * at_threshold


@inline
def _solve_roots(tile: Tile, n_roots: int) -> None:
    """Solve F(z) = `root_target` for each peak that `find_peaks` has packed into the tile.

    `root_decay` must hold F(2 − p2). This leaves z in `root`, and exp(−z) in `root_decay`.
    """
    for k in range(n_roots):
        # F is flat at both ends, so the square roots of its distances from them give a first guess.
        span = 2.0 - tile.root_price[k]
        odds = np.sqrt(tile.root_decay[k] / tile.root_target[k] - 1.0)
        tile.root[k] = span / (1.0 + odds * (1.0 + span * (0.25 + 0.03 * span)))
    for _ in range(3):  # The errors after the three steps are at most 1e-2, 1e-6 and rounding.
        for k in range(n_roots):
            p2, z = tile.root_price[k], tile.root[k]
            span = 2.0 - p2
            remaining, decayed = decay(z)
            slope = remaining * z * (span - z)
            residual = _peak_integral(p2, z, remaining, decayed) - tile.root_target[k]
            step = quadratic_step(residual, slope, remaining * (span - 2.0 * z) - slope)
            step = clip(step, -z, span - z)
            tile.root[k] = z + step
            tile.root_decay[k] = remaining * (1.0 - step * (1.0 - 0.5 * step))


start = linear.start  # With closed forms, the cursor is just the peak.


@inline
def lambert_estimate(z_times_e: float) -> float:
    """Return −W0(−z) to within 1e-6, where W0 is the main branch of Lambert's function."""
    q = np.sqrt(larger(1.0 - z_times_e, 0.0))
    c, q2 = _LAMBERT, q * q
    fit = (c[0] + c[1] * q) + q2 * ((c[2] + c[3] * q) + q2 * (c[4] + c[5] * q))
    return (1.0 - q) * (1.0 + q * fit)


@inline
def advance(
    curve: Exponential, row: Row, peak: Point, capacity: float
) -> tuple[Point, Point, Point]:
    """Return the cursor, the point where sales reach the capacity, and the peak.

    At that point x = r − p1 solves x = u + v·(1 − exp(−x)), so x = u + v + W0(−v·exp(−u − v)). That
    form loses digits near W's branch point, so it is only the guess for one step on the equation
    itself.
    """
    u, v = _crossing_terms(curve, row, capacity)
    x = _guess_crossing(u, v, decay(larger(u + v, 0.0))[0])
    return peak, _refine_crossing(curve, row, u, v, x, decay(x)), peak


@inline
def _crossing_terms(curve: Exponential, row: Row, capacity: float) -> tuple[float, float]:
    """Return u and v of `advance`."""
    per_shortfall = curve.b * (row.p1 - row.p2) / (row.demand2 - capacity)
    return (capacity - row.demand1) * per_shortfall, (1.0 - row.alpha) * row.demand1 * per_shortfall


@inline
def _guess_crossing(u: float, v: float, remaining: float) -> float:
    """Return the guess of `advance`, given exp(−u − v)."""
    return larger(u + v - lambert_estimate(math.e * v * remaining), 0.0)


@inline
def _refine_crossing(
    curve: Exponential, row: Row, u: float, v: float, x: float, at_x: tuple[float, float]
) -> Point:
    """Return the crossing after one step from x, given exp(−x) and 1 − exp(−x)."""
    remaining, decayed = at_x
    step = quadratic_step((x - u) - v * decayed, 1.0 - v * remaining, v * remaining)
    x += step
    remaining *= 1.0 - step * (1.0 - 0.5 * step)
    theta = clip(x / (x + curve.b * (row.p1 - row.p2)), 0.0, 1.0)
    return Point(theta, row.alpha * row.demand1 + (1.0 - row.alpha) * row.demand1 * remaining)


@inline
def find_crossings(
    curve: Exponential, tile: Tile, n_rows: int, capacity: float, is_first: bool
) -> None:
    """Store each row's crossing in the tile, as `advance` gives it.

    The processor overlaps the iterations of short loops, which makes these twice as fast as one.
    """
    u, v, x, remaining = tile.root_price, tile.root_target, tile.root, tile.root_decay
    for i in span(0, n_rows):
        u[i], v[i] = _crossing_terms(curve, get_row(tile, i), capacity)
    for i in span(0, n_rows):
        remaining[i] = decay(larger(u[i] + v[i], 0.0))[0]
    for i in span(0, n_rows):
        x[i] = _guess_crossing(u[i], v[i], remaining[i])
    for i in span(0, n_rows):
        remaining[i], tile.crossing_early[i] = decay(x[i])
    for i in span(0, n_rows):
        at_x = remaining[i], tile.crossing_early[i]
        crossing = _refine_crossing(curve, get_row(tile, i), u[i], v[i], x[i], at_x)
        tile.crossing_theta[i], tile.crossing_early[i] = crossing


@inline
def first_segment(curve: Exponential, price: float) -> int:
    """Return 0, because the whole curve is one smooth segment."""
    return 0


@inline
def get_segment(curve: Exponential, number: int, demand1: float) -> SegmentEnd:
    """Return the price and the quantity at the end of the one segment, and −D′ at p1."""
    return SegmentEnd(math.inf, 0.0, curve.b * demand1)


@inline
def decay_rate(curve: Exponential) -> float:
    """Return −D″/D′."""
    return curve.b


@inline
def fall_over(curve: Exponential, distance: float) -> tuple[float, float]:
    """Return the fall in D over a distance, and the slope there, per unit of the first slope."""
    remaining, decayed = decay(curve.b * distance)
    return decayed * (1.0 / curve.b), remaining
