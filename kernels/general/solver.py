"""The policies and the revenue curves of rows with any customers and any market.

A row is sampled once, at its nodes. A scan of those refines each peak that they show, and gives
each capacity the two nodes around its first crossing. The crossings are then found together.
"""

import math
from typing import Any, NamedTuple

from gridclear.kernels.arithmetic import ROUNDING, larger, smaller
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.general.customers import (
    BUILT_IN,
    MARKET_CV,
    N_LANES,
    NODES,
    P1,
    P2,
    Work,
    ask,
)
from gridclear.kernels.general.market import prepare_market
from gridclear.kernels.general.samples import (
    Mesh,
    Seller,
    copy_capacity,
    fill_sold_shares,
    get_sample,
    make_seller,
    measure,
    sample_row,
)
from gridclear.kernels.general.scans import scan, scan_random, set_peak
from gridclear.kernels.general.searches import find_crossings, maximise
from gridclear.kernels.jit import inline, inline_ir, kernel, routine
from gridclear.kernels.policies import Outcome, best_policy, invalid
from gridclear.kernels.records import Floats, Index, Integers, Scratch, put_results, signed, span
from gridclear.kernels.results import NO_CLEARANCE, SOLD_OUT, Results


class GeneralRows(NamedTuple):
    """The rows to solve."""

    inputs: Floats  # over (row, input)
    order: Integers  # the rows that are wanted, with those of one `market_cv` together
    capacities: Floats  # an ascending row of them for each row, or one for all


@routine
def _start_lanes(work: Work, seller: Seller, capacities: Floats, stop: int) -> int:
    """Give each capacity a lane. Return how many are sold out, which come first."""
    early, n_sold_out = work.early[NODES], 0
    most_sales = work.early[stop - 1] + work.late[stop - 1]
    if seller.is_random:
        for lane in range(len(capacities)):
            work.capacity[lane], work.early[lane] = capacities[lane], seller.total
        fill_sold_shares(work, 0, len(capacities))
        for lane in range(len(capacities)):
            work.all_sales[lane] = smaller(seller.total, work.capacity[lane]) * work.spare[lane]
            work.early[lane] = early
        fill_sold_shares(work, 0, len(capacities))
        for lane in range(len(capacities)):
            capacity = work.capacity[lane]
            work.first_sales[lane] = smaller(early, capacity) * work.spare[lane]
            slack = seller.slack * smaller(capacity / most_sales, 1.0)
            work.level[lane] = work.tolerance[lane] = 0.5 * slack
            n_sold_out += work.first_sales[lane] >= capacity * (1.0 - ROUNDING)
    else:
        for lane in range(len(capacities)):
            capacity = capacities[lane]
            # Sales that come within rounding reach the capacity, unless it covers everyone.
            is_ample = abs(capacity - most_sales) <= seller.slack
            work.level[lane] = capacity + seller.slack if is_ample else capacity - seller.slack
            work.tolerance[lane], work.first_sales[lane] = (
                0.5 * seller.slack,
                smaller(early, capacity),
            )
            n_sold_out += capacity <= early + seller.slack
    return n_sold_out


@inline_ir
def _solve_lanes(
    curve: KernelCurve, customers: Any, work: Work, seller: Seller, capacities: Floats, stop: int
) -> tuple[int, int, int]:
    """Measure each capacity's lane at θ̄, and find its best peak.

    Return how many are sold out, and the span of the lanes that were solved, as `scan` does.
    """
    end, n_sold_out = len(capacities), _start_lanes(work, seller, capacities, stop)
    first = n_sold_out if seller.margin2 >= 0.0 else end  # No policy clears below salvage.
    for i in span(0, 0 if seller.wants_only_gaps else first):
        work.theta[i] = work.clearance[i] = work.peak_theta[i] = 0.0
        work.regular[i] = work.first_sales[i]
    if seller.is_random:
        first, end = scan_random(curve, customers, work, seller, stop, (first, end))
    elif first < end:
        first, end = scan(curve, customers, work, seller, stop, (first, end))
    find_crossings(curve, customers, work, seller, first, end)
    for i in span(first, end):
        if work.valley[i] < work.theta[i]:
            around, limit = (work.valley[i], work.theta[i]), get_sample(work, signed(i))
            found = maximise(curve, customers, work, seller, signed(i), False, around, limit)
            if found.theta < limit.theta and found.revenue > _peak(work, seller, i).revenue:
                set_peak(work, i, found, math.nan)
        short = capacities[i] - work.excess[i]  # The level was a rounding error short of that.
        if not seller.is_random and abs(short) <= 2.0 * seller.slack:
            work.clearance[i] += short
    return n_sold_out, first, end


@inline
def _outcome(seller: Seller, theta: float, regular: float, clearance: float) -> Outcome:
    revenue = seller.margin1 * regular + seller.margin2 * clearance
    return Outcome(theta, revenue, clearance, regular + clearance)


@inline
def _peak(work: Work, seller: Seller, lane: Index) -> Outcome:
    return _outcome(
        seller, work.peak_theta[lane], work.peak_regular[lane], work.peak_clearance[lane]
    )


@inline
def _results(
    work: Work, seller: Seller, lane: Index, capacity: float, is_sold_out: bool
) -> Results:
    """Return the results of a solved lane."""
    none = _outcome(seller, 0.0, work.first_sales[lane], 0.0)
    naive = _outcome(seller, work.theta[lane], work.regular[lane], work.clearance[lane])
    # In a random market, no one share of the leftover brings a θ about.
    beta = work.peak_clearance[lane] / (capacity - work.peak_regular[lane])
    beta = math.nan if seller.is_random else beta
    tie = 2.0 * abs(seller.margin1) * smaller(seller.slack, 1e3 * ROUNDING * naive.units_sold)
    idle = SOLD_OUT if is_sold_out else NO_CLEARANCE
    return best_policy(none, naive, _peak(work, seller, lane), beta, tie, idle)


@routine
def _put_lanes(
    work: Work,
    seller: Seller,
    capacities: Floats,
    lanes: tuple[int, int, int],
    out: Results,
    at: int,
) -> None:
    """Store the results of the `lanes` from `_solve_lanes`, from a position on."""
    n_sold_out, first, end = lanes
    if not seller.wants_only_gaps:
        for i in span(0, len(capacities)):
            cell = _results(work, seller, i, capacities[i], signed(i) < n_sold_out)
            put_results(out, at + signed(i), cell)
        return
    two_extreme, naive = out.gap_two_extreme[at:], out.gap_naive[at:]
    for i in span(0, first):
        two_extreme[i] = naive[i] = 0.0
    for i in span(first, end):
        cell = _results(work, seller, i, capacities[i], False)
        two_extreme[i], naive[i] = cell.gap_two_extreme, cell.gap_naive
    last_two_extreme, last_naive = two_extreme[end - 1], naive[end - 1]
    for i in span(end, len(capacities)):
        two_extreme[i], naive[i] = last_two_extreme, last_naive


@inline
def _load_row(work: Work, rows: GeneralRows, row: int) -> None:
    """Copy a row's inputs to `work`, and prepare its market."""
    for i in range(rows.inputs.shape[1]):
        work.inputs[i] = rows.inputs[row, i]
    work.has_failed[0] = 0.0
    if work.inputs[MARKET_CV] > 0.0:
        prepare_market(work, work.inputs[MARKET_CV])


@inline
def _count_random(work: Work, capacities: Floats) -> int:
    """Return how many of the first capacities face a random market. An unlimited one does not."""
    count = len(capacities) if work.inputs[MARKET_CV] > 0.0 else 0
    while count > 0 and capacities[count - 1] == math.inf:
        count -= 1
    return count


@kernel
def solve_general(
    curve: KernelCurve,
    customers: Any,
    rows: GeneralRows,
    mesh: Mesh,
    scratch: Scratch,
    out: Results,
) -> int:
    """Solve rows at each of their capacities.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    customers : callback or BUILT_IN
        For the built-in customers, cells with a market of known size are left as they are.
    rows : GeneralRows
    mesh : Mesh
    scratch : ndarray
        Working memory from `new_work`.
    out : Results
        Flat arrays to fill, over (row, capacity). All but the two gaps may be empty together.

    Returns
    -------
    int
        The first row in which a callback failed, or −1.
    """
    work = scratch[0]
    for row in rows.order:
        _load_row(work, rows, row)
        capacities = rows.capacities[row if len(rows.capacities) > 1 else 0]
        at, n_random = row * len(capacities), _count_random(work, capacities)
        if not work.inputs[P2] < work.inputs[P1]:
            for i in span(at, at + len(capacities)):
                out.gap_two_extreme[i] = out.gap_naive[i] = math.nan
            for k in range(at, at + len(capacities) if len(out.theta_opt) > 0 else 0):
                put_results(out, k, invalid())
            continue
        stop, total = sample_row(curve, customers, work, mesh)
        size = larger(work.early[NODES], work.early[stop - 1] + work.late[stop - 1])
        start, end = 0, n_random if customers == BUILT_IN else len(capacities)
        while start < end:
            is_random = start < n_random
            some = capacities[start : min(start + N_LANES, n_random if is_random else end)]
            seller = make_seller(curve, work, size, is_random, total, len(out.theta_opt) == 0)
            lanes = _solve_lanes(curve, customers, work, seller, some, stop)
            _put_lanes(work, seller, some, lanes, out, at + start)
            start += len(some)
        if work.has_failed[0] > 0.0:
            return row
    return -1


@kernel
def curves_general(
    curve: KernelCurve,
    customers: Any,
    rows: GeneralRows,
    thetas: Floats,
    scratch: Scratch,
    psi: Floats,
    pi: Floats,
) -> int:
    """Compute the revenue at each θ, without a limit on capacity and with one.

    Parameters
    ----------
    curve, customers, rows, scratch
        As for `solve_general`.
    thetas : ndarray
        Values of θ (share), with a row of them for each row, or one for all.
    psi, pi : ndarray
        Arrays to fill (currency), over (row, θ) and (row, capacity, θ).

    Returns
    -------
    int
        The first row in which a callback failed, or −1.
    """
    work = scratch[0]
    for row in rows.order:
        _load_row(work, rows, row)
        capacities = rows.capacities[row if len(rows.capacities) > 1 else 0]
        if not work.inputs[P2] < work.inputs[P1]:
            psi[row, :] = pi[row, :, :] = math.nan
            continue
        n_random = _count_random(work, capacities)
        for start in range(0, thetas.shape[1], N_LANES):
            some = thetas[row if len(thetas) > 1 else 0, start : start + N_LANES]
            for i in range(len(some)):
                work.theta[i] = some[i]
            ask(curve, customers, work, 0, len(some))
            if customers != BUILT_IN:
                known = make_seller(curve, work, 0.0, False, math.nan, False)
                measure(work, known, 0, len(some))
                for i in range(len(some)):
                    psi[row, start + i] = work.revenue[i]
            for k in range(n_random if customers == BUILT_IN else len(capacities)):
                seller = make_seller(curve, work, 0.0, k < n_random, math.nan, False)
                _fill_pi(work, seller, capacities[k], pi[row, k, start : start + len(some)])
        if work.has_failed[0] > 0.0:
            return row
    return -1


@routine
def _fill_pi(work: Work, seller: Seller, capacity: float, pi: Floats) -> None:
    """Fill Π from the demands in the lanes. It is NaN at a θ that the stock cannot sustain."""
    work.capacity[0] = capacity
    copy_capacity(work, seller, 0, 0, len(pi))
    measure(work, seller, 0, len(pi))
    level = 0.0 if seller.is_random else capacity
    for i in range(len(pi)):
        # θ̄ as computed must count as attainable, so the margin covers its rounding as well.
        margin = 4.0 * (seller.slack + ROUNDING * (work.early[i] + work.late[i]))
        pi[i] = work.revenue[i] if work.excess[i] <= level + margin else math.nan
        if work.theta[i] == 0.0:
            pi[i] = seller.margin1 * min(work.regular[i], capacity)
