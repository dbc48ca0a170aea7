"""Optimal prices with risk aversion or impatience, by a search over both prices.

Each pair of prices is solved exactly for θ, the chance of being served at p2. A scan of sample
prices finds the local maxima of revenue, and the Nelder–Mead simplex method refines them. That
needs no derivatives, which matters because the best prices tend to lie on kinks.
"""

import math
from typing import NamedTuple

from gridclear.kernels.demand.families import KernelCurve, demand
from gridclear.kernels.fixed_prices.behavioural import solve_behaviour
from gridclear.kernels.jit import as_routine, inline, inline_ir, kernel, routine
from gridclear.kernels.records import Floats, Rows, Scratch
from gridclear.kernels.results import Results

_RTOL = 1e-13  # Revenues with this relative difference count as equal.
_NEAR_BEST = 0.97  # Points that earn this share of the best revenue so far are worth refining.
_MAX_STARTS = 12
_MAX_MOVES = 400
_LINE_SAMPLES = 64
_OPTIMAL, _NAIVE = range(2)  # A search follows the revenue of one of these two policies.

SEARCH_OUTPUTS = ("theta_opt", "revenue_opt", "revenue_naive")

Vertex = tuple[float, float, float]  # the revenue, p1 and p2


class SearchWorkspace(NamedTuple):
    """The scratch memory of a search with n sample prices. It also holds the case to solve."""

    rows: Rows  # It has n rows.
    capacity: Floats  # Its shape is (1, 1).
    tile: Scratch
    lanes: Scratch
    results: Results  # It has n values for each of `SEARCH_OUTPUTS`.
    # The scan's optimal and naive revenues, with a border, have shape (2, n + 2, n + 2).
    revenues: Floats


_solve = as_routine(solve_behaviour)


@inline_ir
def _solve_first(curve: KernelCurve, work: SearchWorkspace, n: int) -> None:
    """Solve the first n rows of the workspace into its results."""
    rows = Rows(work.rows.p1[:n], *work.rows[1:])
    _solve(curve, rows, work.capacity, work.tile, work.lanes, work.results)


@routine
def _vertex(curve: KernelCurve, work: SearchWorkspace, p1: float, p2: float, kind: int) -> Vertex:
    """Return the revenue of one kind at these prices, with the prices.

    p2 is raised to salvage if it is lower. The revenue is −∞ unless p2 < p1.
    """
    p2 = max(p2, work.rows.salvage[0])
    if not p2 < p1:
        return -math.inf, p1, p2
    work.rows.p1[0], work.rows.p2[0] = p1, p2
    _solve_first(curve, work, 1)
    return (work.results.revenue_naive if kind == _NAIVE else work.results.revenue_opt)[0], p1, p2


@inline
def _ranked(a: Vertex, b: Vertex, c: Vertex) -> tuple[Vertex, Vertex, Vertex]:
    """Return three vertices in descending order of revenue."""
    a, b = (b, a) if b[0] > a[0] else (a, b)
    b, c = (c, b) if c[0] > b[0] else (b, c)
    a, b = (b, a) if b[0] > a[0] else (a, b)
    return a, b, c


@inline
def _distance(a: Vertex, b: Vertex) -> float:
    """Return the larger of the differences between two vertices' prices."""
    return max(abs(a[1] - b[1]), abs(a[2] - b[2]))


@routine
def _simplex(
    curve: KernelCurve,
    work: SearchWorkspace,
    start: Vertex,
    steps: tuple[float, float],
    kind: int,
    known: Vertex,
) -> Vertex:
    """Return the local maximum that Nelder–Mead reaches from `start`, with its optimal revenue.

    `steps` gives the first simplex its size in p1 and p2. If one is 0, the search keeps to a line.
    It stops early once it is clearly below the `known` maximum, or is converging to it.
    """
    best, mid, worst = _ranked(
        start,
        _vertex(curve, work, start[1] + steps[0], start[2], kind),
        _vertex(curve, work, start[1], start[2] - steps[1], kind),
    )
    for move in range(_MAX_MOVES):
        spread, size = best[0] - worst[0], max(_distance(best, mid), _distance(best, worst))
        if spread <= _RTOL * best[0] or size <= _RTOL * best[1]:
            break
        is_same = _distance(best, known) < size < 0.01 * max(steps)
        if move >= 4 and best[0] <= known[0] and (best[0] + 8.0 * spread < known[0] or is_same):
            break

        p1, p2 = 0.5 * (best[1] + mid[1]), 0.5 * (best[2] + mid[2])
        direction1, direction2 = p1 - worst[1], p2 - worst[2]
        found = _vertex(curve, work, p1 + direction1, p2 + direction2, kind)
        if found[0] > best[0] or found[0] <= mid[0]:
            factor = 2.0 if found[0] > best[0] else (0.5 if found[0] > worst[0] else -0.5)
            other = _vertex(curve, work, p1 + factor * direction1, p2 + factor * direction2, kind)
            found = other if other[0] > found[0] else found
        if found[0] <= worst[0]:  # No trial point is an improvement, so the simplex shrinks.
            mid = _vertex(curve, work, p1, p2, kind)
            p1, p2 = 0.5 * (best[1] + worst[1]), 0.5 * (best[2] + worst[2])
            found = _vertex(curve, work, p1, p2, kind)
        best, mid, worst = _ranked(best, mid, found)
    return _vertex(curve, work, best[1], best[2], _OPTIMAL)


@inline_ir
def _scan(curve: KernelCurve, work: SearchWorkspace, prices: Floats, to_beat: float) -> None:
    """Fill `work.revenues` for the pairs of sample prices that could come near the best.

    Pairs that sell out at p1, or whose upper bound is too low, are left at −∞.
    """
    capacity, salvage, revenues = work.capacity[0, 0], work.rows.salvage[0], work.revenues
    revenues[:] = -math.inf
    for i, p1 in enumerate(prices):
        demand1, first, n = demand(curve, p1)[0], 0, 0
        for j, p2 in enumerate(prices[:i]):
            at_most = (p2 - salvage) * min(demand(curve, p2)[0], capacity) + (p1 - p2) * demand1
            if at_most >= _NEAR_BEST * to_beat and demand1 <= capacity * (1.0 + 1e-9):
                first = j if n == 0 else first
                n = j - first + 1
        for k in range(n):
            work.rows.p1[k], work.rows.p2[k] = p1, prices[first + k]
        _solve_first(curve, work, n)
        for k in range(n):
            # At θ = 0 or 1 the optimal revenue has a plateau, which would hide local maxima.
            if 0.0 < work.results.theta_opt[k] < 1.0:
                revenues[0, i + 1, first + k + 1] = work.results.revenue_opt[k]
            revenues[1, i + 1, first + k + 1] = work.results.revenue_naive[k]
            to_beat = max(to_beat, work.results.revenue_opt[k])


@inline
def _next_local_maximum(revenues: Floats, n: int, below: float) -> tuple[float, int, int, int]:
    """Return the scan's highest local maximum under `below`, as (revenue, kind, i, j).

    i and j are the positions of p1 and p2 among the sample prices.
    """
    best = (-math.inf, 0, 0, 0)
    for kind in range(2):
        for i in range(2, n + 1):
            for j in range(1, i):
                revenue = revenues[kind, i, j]
                if best[0] < revenue < below:
                    around = revenue
                    for k in range(j - 1, j + 2):
                        column = revenues[kind, :, k]
                        around = max(around, column[i - 1], column[i], column[i + 1])
                    best = (revenue, kind, i - 1, j - 1) if revenue >= around else best
    return best


@inline
def _step_at(prices: Floats, i: int) -> float:
    """Return a first step for the simplex, which is half the spacing of the samples around one."""
    return 0.25 * (prices[min(i + 1, len(prices) - 1)] - prices[max(i - 1, 0)])


@inline
def _nearest(prices: Floats, price: float) -> float:
    """Return the sample that is nearest to a price."""
    nearest = prices[0]
    for sample in prices:
        nearest = sample if abs(sample - price) < abs(nearest - price) else nearest
    return nearest


@kernel
def search_behaviour_prices(
    curve: KernelCurve, work: SearchWorkspace, prices: Floats, p1: float, p2: float, is_peak: bool
) -> tuple[float, float]:
    """Search for the prices that earn most from risk-averse or impatient customers.

    This extends problem (26) in §5 and goes beyond the paper. Its bound (29) does not hold for
    these customers, so the result is not proved to be optimal.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    work : SearchWorkspace
        Working memory, already filled with α (share), risk aversion, patience, salvage
        (currency/item) and the capacity (items).
    prices : ndarray
        Ascending sample prices (currency/item).
    p1, p2 : float
        A first guess (currency/item).
    is_peak : bool
        Whether the guess is already a local maximum. If so, it is returned unless the scan leads to
        a better one.

    Returns
    -------
    p1, p2 : float
        The best prices found (currency/item).
    """
    best = guess = _vertex(curve, work, p1, p2, _OPTIMAL)
    _scan(curve, work, prices, best[0])
    below = math.inf
    for _ in range(_MAX_STARTS):
        below, kind, i, j = _next_local_maximum(work.revenues, len(prices), below * (1.0 - 1e-11))
        if not below > _NEAR_BEST**2 * best[0]:
            break
        start, steps = ((below, prices[i], prices[j]), (_step_at(prices, i), _step_at(prices, j)))
        start = _simplex(curve, work, start, (steps[0], 0.0), kind, best)
        restart = _vertex(curve, work, start[1], start[2], kind)
        found = _simplex(curve, work, restart, steps, kind, best)
        found = start if start[0] > found[0] else found
        best = found if found[0] > best[0] else best

    if is_peak and best[0] <= guess[0] * (1.0 + 100 * _RTOL):
        return guess[1], guess[2]

    # Along p1, local maxima appear as r passes knots, and the samples can miss them.
    left = here = (-math.inf, best[2], best[2])
    for k in range(1, _LINE_SAMPLES + 1):
        p1 = here[2] + (prices[-1] - here[2]) * (k / _LINE_SAMPLES) ** 2
        right = _vertex(curve, work, p1, here[2], _OPTIMAL)
        if left[0] < here[0] * (1.0 - _RTOL) and here[0] >= max(right[0], _NEAR_BEST * best[0]):
            found = _simplex(curve, work, here, (0.5 * (p1 - here[1]), 0.0), _OPTIMAL, best)
            best = found if found[0] > best[0] else best
        left, here = here, right

    # A simplex stalls beside a ridge. The samples include the kinks that make ridges, so the search
    # is repeated with one price held at its nearest sample.
    step, unset = (best[1] - best[2]) / 16, (-math.inf, 0.0, 0.0)
    for _ in range(8):
        before = best[0]
        for k in range(3):
            p1 = _nearest(prices, best[1]) if k == 1 else best[1]
            p2 = _nearest(prices, best[2]) if k == 0 else best[2]
            start = _vertex(curve, work, p1, p2, _OPTIMAL)
            steps = (step * (k != 1), step * (k != 0))
            found = _simplex(curve, work, start, steps, _OPTIMAL, best if k < 2 else unset)
            best = found if found[0] >= best[0] * (1.0 + (_RTOL if k == 2 else -_RTOL)) else best
        if best[0] <= before * (1.0 + 100 * _RTOL):
            break
    return best[1], best[2]
