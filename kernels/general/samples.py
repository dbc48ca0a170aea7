"""Sampling one row over θ: where to put its nodes, and what a sample earns and sells.

The *excess* of a sample says whether the stock can sustain its θ. In a market of known size it is
the sales S, to compare with any capacity. In a random one it is f·S − G(d1 + d2) for one capacity,
to compare with 0.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, bits_of, float_of, larger, smaller
from gridclear.kernels.demand.families import KernelCurve, make_row
from gridclear.kernels.general.customers import (
    ALPHA,
    MOST_NODES,
    NODES,
    ONE,
    P1,
    P2,
    SALVAGE,
    Work,
    ask,
)
from gridclear.kernels.general.market import (
    chance_in_stock,
    expected_sales,
    locate_in_table,
    sold_share,
    table_scale,
)
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.records import Floats, Index, signed, span

_MOST_PARTS = 8.0
_JUMP_RATIO, _LEAST_JUMP = 2.0, 2.0**-14
# An interval is not divided once it is this narrow, relative to its distance from θ = 0 or 1.
_NARROWEST, _NARROWEST_OF_ALL = 2.0**-12, 2.0**-44
# With no customers in the sale any θ would be sustainable, so there are taken to be this few.
_FEWEST_LATE, _FEWEST_OF_ALL = 2.0**-22, 1e-290


class Mesh(NamedTuple):
    """How finely a row is sampled."""

    thetas: Floats  # the first nodes, from 0 to 1
    resolution: float  # Nodes are added until demand changes by at most this share of its range.


class Seller(NamedTuple):
    """What turns the demands of a row into revenue."""

    margin1: float  # p1 − salvage
    margin2: float
    slack: float  # a bound on the rounding error of a demand
    is_random: bool
    total: float  # d1 + d2 if that is the same at every θ, and otherwise NaN
    wants_only_gaps: bool


class Sample(NamedTuple):
    """What has been measured at one θ."""

    theta: float
    regular: float  # the units sold at p1
    clearance: float
    revenue: float
    excess: float


@inline
def get_sample(work: Work, i: int) -> Sample:
    """Return the sample at a position."""
    return Sample(
        work.theta[i], work.regular[i], work.clearance[i], work.revenue[i], work.excess[i]
    )


@inline
def _total(work: Work, i: Index) -> float:
    return work.early[i] + work.late[i]


@inline
def _late_at_least(work: Work, i: Index) -> float:
    return larger(work.late[i], _FEWEST_LATE * work.early[i] + _FEWEST_OF_ALL)


@routine
def _ranges(work: Work, stop: int) -> tuple[float, float, float]:
    """Return the range of d1 over the nodes, that of d1 + d2, and the largest d1 + d2."""
    # The bits of demands sort as they do, and only a minimum of integers vectorises.
    least_early = most_early = bits_of(work.early[NODES])
    least_total = most_total = bits_of(work.early[NODES] + work.late[NODES])
    for i in span(NODES, stop):
        early, total = bits_of(work.early[i]), bits_of(work.early[i] + _late_at_least(work, i))
        least_early, most_early = min(least_early, early), max(most_early, early)
        least_total, most_total = min(least_total, total), max(most_total, total)
    size = float_of(most_total)
    return float_of(most_early) - float_of(least_early), size - float_of(least_total), size


@inline
def _change(work: Work, i: Index) -> float:
    """Return how much demand changes over the interval that starts at a node."""
    return abs(work.early[i + ONE] - work.early[i]) + abs(_total(work, i + ONE) - _total(work, i))


@routine
def _divide_steep_intervals(work: Work, start: int, stop: int, step: float) -> tuple[int, int]:
    """Add nodes where demand changes by more than `step`, or jumps. Return the span that changed.

    An interval is taken to hold a jump if it is far steeper than one of the two on each side.
    """
    slopes, first = work.revenue, stop
    for i in span(max(start - 2, NODES), stop - 1):
        slopes[i] = _change(work, i) / (work.theta[i + ONE] - work.theta[i])
    slopes[NODES - 2] = slopes[NODES - 1] = slopes[stop - 1] = slopes[stop] = math.inf
    for i in span(start, stop - 1):
        change, left, right = _change(work, i), work.theta[i], work.theta[i + ONE]
        before = smaller(slopes[i - ONE], slopes[i - ONE - ONE])
        after = smaller(slopes[i + ONE], slopes[i + ONE + ONE])
        jumps = (slopes[i] > _JUMP_RATIO * larger(before, after)) & (change > _LEAST_JUMP * step)
        narrowest = larger(_NARROWEST * smaller(right, 1.0 - left), _NARROWEST_OF_ALL)
        is_steep = ((change > step) | jumps) & (right - left > narrowest)
        # Demand may change unevenly, so twice as many parts usually spare another round.
        n_wanted = _MOST_PARTS if jumps else smaller(2.0 * change / step, _MOST_PARTS)
        work.excess[i] = n_wanted if is_steep else 1.0
        first = min(first, signed(i) if is_steep else stop)
    end = first
    for k in range(first, stop - 1):
        n_parts = int(work.excess[k]) if end + (stop - k) + _MOST_PARTS < NODES + MOST_NODES else 1
        work.spare[end] = work.theta[k]
        for part in range(1, n_parts):
            work.spare[end + part] = work.theta[k] + part / n_parts * (
                work.theta[k + 1] - work.theta[k]
            )
        end += n_parts
    if end < stop or first == stop:
        return stop, stop
    work.spare[end] = 1.0
    for i in span(first, end + 1):
        work.theta[i] = work.spare[i]
    return first, end + 1


@routine
def sample_row(curve: KernelCurve, customers: Any, work: Work, mesh: Mesh) -> tuple[int, float]:
    """Fill the nodes of the row in `work.inputs`. Return their end, and any constant d1 + d2."""
    start, stop = NODES, NODES + len(mesh.thetas)
    for i in range(len(mesh.thetas)):
        work.theta[NODES + i] = mesh.thetas[i]
    ask(curve, customers, work, start, stop)
    early_range, total_range, size = _ranges(work, stop)
    step = larger(mesh.resolution * (early_range + total_range), 1e-12 * size)
    while start < stop:
        start, stop = _divide_steep_intervals(work, start, stop, step)
        if start < stop:
            ask(curve, customers, work, start, stop)
            total_range = larger(total_range, _ranges(work, stop)[1])
    is_constant = total_range <= ROUNDING * size
    return stop, _total(work, NODES) if is_constant else math.nan


@inline
def make_seller(
    curve: KernelCurve,
    work: Work,
    size: float,
    is_random: bool,
    total: float,
    wants_only_gaps: bool,
) -> Seller:
    """Return the seller of the row in `work.inputs`, whose demands are of about this size."""
    row = make_row(curve, work.inputs[P1], work.inputs[P2], work.inputs[ALPHA])
    slack = larger(row.slack1, row.slack2) + ROUNDING * size
    salvage = work.inputs[SALVAGE]
    return Seller(row.p1 - salvage, row.p2 - salvage, slack, is_random, total, wants_only_gaps)


@inline
def copy_capacity(work: Work, seller: Seller, lane: int, start: int, stop: int) -> None:
    """Have `measure` assume a lane's capacity over a span."""
    if seller.is_random:
        capacity, all_sales = work.capacity[lane], work.all_sales[lane]
        for i in span(start, stop):
            work.capacity[i], work.all_sales[i] = capacity, all_sales


@routine
def measure(work: Work, seller: Seller, start: int, stop: int) -> None:
    """Fill the sales at each price, the revenue and the excess over a span, from its demands."""
    margin1, margin2 = seller.margin1, seller.margin2
    if not seller.is_random:
        for i in span(start, stop):
            regular, clearance = work.early[i], work.theta[i] * work.late[i]
            work.regular[i], work.clearance[i] = regular, clearance
            work.revenue[i] = margin1 * regular + margin2 * clearance
            work.excess[i] = regular + clearance
        return
    if seller.total != seller.total:
        for i in span(start, stop):
            total = work.early[i] + _late_at_least(work, i)
            work.all_sales[i] = expected_sales(work, total, work.capacity[i])
    fill_sold_shares(work, start, stop)
    for i in span(start, stop):
        sample = _random_sample(work, seller, i, i, work.spare[i])
        work.regular[i], work.clearance[i], work.revenue[i], work.excess[i] = sample[1:]


@routine
def fill_sold_shares(work: Work, start: int, stop: int) -> None:
    """Put the `sold_share` of each d1 in `spare`. Apart from the table's reads, it vectorises."""
    scale = table_scale(work)
    for i in span(start, stop):
        at, x = locate_in_table(scale, work.early[i], work.capacity[i])
        work.table_position[i], work.spare[i] = at, x
    for i in span(start, stop):
        work.spare[i] = sold_share(work, work.table_position[i], work.spare[i])


@inline
def _random_sample(work: Work, seller: Seller, i: Index, lane: Index, share: float) -> Sample:
    """Return the sample at a position in a random market, with the capacity of a lane."""
    chance = chance_in_stock(work.early[i], work.capacity[lane], share)
    regular, served = chance * work.early[i], chance * work.theta[i]
    clearance = served * work.late[i]
    revenue = seller.margin1 * regular + seller.margin2 * clearance
    excess = served * _late_at_least(work, i) - (work.all_sales[lane] - regular)
    return Sample(work.theta[i], regular, clearance, revenue, excess)


@inline
def measure_node(work: Work, seller: Seller, i: Index, lane: Index) -> Sample:
    """Return what `measure` would find at one node in a random market, if d1 + d2 is constant."""
    at, x = locate_in_table(table_scale(work), work.early[i], work.capacity[lane])
    return _random_sample(work, seller, i, lane, sold_share(work, at, x))
