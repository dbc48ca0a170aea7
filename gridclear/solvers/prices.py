"""Optimal prices as plain arrays: closed forms where there are some, and otherwise a search."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gridclear.core.checks import Floats
from gridclear.core.variables import BEHAVIOUR_AXES
from gridclear.demand.curve import Demand, curve_tolerance, kernel_curve
from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import Piecewise, make_piecewise
from gridclear.kernels.fixed_prices.behavioural import new_lanes
from gridclear.kernels.optimal_prices.behavioural import (
    SEARCH_OUTPUTS,
    SearchWorkspace,
    search_behaviour_prices,
)
from gridclear.kernels.optimal_prices.risk_neutral import (
    PRICE_FIELDS,
    search_rationed_prices,
    solve_unrationed_prices,
)
from gridclear.kernels.records import Results, Rows, new_tile
from gridclear.kernels.runtime.choice import Job
from gridclear.solvers.fixed_prices import (
    Cells,
    allocate,
    axis_values,
    is_plain,
    plain_cells,
    solve_cells,
    take_cells,
)

_SAMPLED_KNOTS = 48
_JUST_ABOVE = np.array([0, 1, 4]) / 16384  # the floor, where a hill can be very narrow
_EVEN = np.linspace(0, 1, 9)
_NEARBY = np.array([-64, -32, -16, -8, -3, -1, 0, 1, 3, 8, 16, 32, 64]) / 512  # of the whole range


def percent_lost(best: Floats, earned: Floats) -> Floats:
    """The gap, with losses of the size of rounding as 0. Only a net loss takes it past 100."""
    gap = (best - earned) * np.divide(100.0, best, out=np.zeros_like(best), where=best > 1e-300)
    return np.where(gap < 1e-12, 0.0, np.where(earned < 0, gap, np.minimum(gap, 100.0)))


def needs_search(demand: Demand, cells: Cells) -> bool:
    has_closed_form = not isinstance(kernel_curve(demand), Piecewise)
    return not (has_closed_form and is_plain(cells, ["risk_aversion", "patience"]))


def best_prices(demand: Demand, cells: Cells) -> dict[str, Floats]:
    """`PRICE_FIELDS` for each case. Any prices among the cells are ignored."""
    alpha, capacity, salvage = (axis_values(cells, dim) for dim in ("alpha", "capacity", "salvage"))
    best = _risk_neutral(demand, alpha, capacity, salvage)
    departs = ~plain_cells(cells, ["risk_aversion", "patience"])
    best["upper_bound"][departs] = best["shadow_price"][departs] = np.nan

    # Those prices earn at least as much from these customers, and the search starts from them.
    cases = np.flatnonzero(departs & (best["revenue_opt"] > 0) & (alpha < 1))
    if len(cases):
        some = take_cells(cells, cases)
        some |= _searched(demand, some, best["p1_opt"][cases], best["p2_opt"][cases])
        solved = solve_cells(demand, some)._asdict() | {"p1_opt": some["p1"], "p2_opt": some["p2"]}
        is_offer = solved["revenue_opt"] >= best["revenue_opt"][cases] * (1 - 1e-12)
        for name in solved.keys() & best.keys():
            best[name][cases[is_offer]] = solved[name][is_offer]
    return best


def _risk_neutral(
    demand: Demand, alpha: Floats, capacity: Floats, salvage: Floats
) -> dict[str, Floats]:
    """Salvage moves the curve down, so the paper's results hold for the prices net of it."""
    curve = kernel_curve(demand)
    with np.errstate(divide="ignore", invalid="ignore"):  # no stock, or nobody above salvage
        if isinstance(curve, Linear):
            a = np.maximum(curve.a - curve.b * salvage, 0.0)
            top_price, share = a / curve.b, np.nan_to_num(capacity / a, nan=1.0, posinf=1.0)
            sales = np.minimum(share, 2 / (4 - alpha))
            p1, p2 = top_price * (1 - sales / 2), top_price * (1 - sales)
            revenue = top_price * a * sales * (1 - (4 - alpha) * sales / 4)
            shadow_price = np.where(sales < share, 0.0, top_price * (1 - (4 - alpha) * sales / 2))
        elif isinstance(curve, Exponential):
            a, free_price = curve.a * np.exp(-curve.b * salvage), 1 - alpha / math.e
            low = np.fmax(-np.log(capacity / a), free_price)
            sales = np.minimum(capacity, a * np.exp(-free_price))
            revenue = np.where(sales > 0, sales * (alpha / math.e + low) / curve.b, 0.0)
            p1, p2, shadow_price = (low + 1) / curve.b, low / curve.b, (low - free_price) / curve.b
        else:
            return _risk_neutral_table(demand, curve, alpha, capacity, salvage)
    everything = np.ones_like(revenue)
    fields = (p1 + salvage, p2 + salvage, everything, everything, revenue, revenue, shadow_price)
    return dict(zip(PRICE_FIELDS, np.array(fields), strict=True))


def _risk_neutral_table(
    demand: Demand, curve: Piecewise, alpha: Floats, capacity: Floats, salvage: Floats
) -> dict[str, Floats]:
    best = np.zeros((len(alpha), len(PRICE_FIELDS)))
    values = np.unique(salvage[salvage < curve.prices[-1]])
    solve, search = (
        Job(solve_unrationed_prices, len(values)),
        Job(search_rationed_prices, len(values)),
    )
    for value, most in zip(values, demand(values), strict=True):
        cases, first = salvage == value, np.searchsorted(curve.prices, value, "right")
        prices = np.append(0.0, curve.prices[first:] - value)
        net = make_piecewise(prices, np.append(most, curve.quantities[first:]))
        # The knots of a tabulated curve make ripples, from which rationing would seem to gain.
        negligible = curve_tolerance(demand) * (net.prices * net.quantities).max() / 4
        out, responses = best[cases], np.empty(len(net.prices), np.int64)
        problems, lowest_p2 = (net, alpha[cases], capacity[cases], negligible), np.empty(len(out))
        if solve(*problems, responses, lowest_p2, out):
            search(*problems, lowest_p2, out)
        best[cases] = out
    # On a sample's narrow ramp, no float is quite the price at which demand meets the stock.
    with np.errstate(invalid="ignore"):
        revenue = best[:, PRICE_FIELDS.index("revenue_opt")]
        np.fmin(revenue, best[:, 0] * capacity, out=revenue)
    best[:, :2] += salvage[:, None]
    return dict(zip(PRICE_FIELDS, best.T, strict=True))


def _searched(demand: Demand, cells: Cells, p1: Floats, p2: Floats) -> dict[str, Floats]:
    """Better prices for each case, from these first guesses.

    Hills narrow as the two prices approach each other, and come in clusters as r passes knots. So
    a scan of the whole range is followed by a finer one, around the best prices.
    """
    curve, capacity = kernel_curve(demand), axis_values(cells, "capacity")
    customers = np.array([axis_values(cells, dim) for dim in Rows._fields[2:]])
    lowest = axis_values(cells, "salvage")[:, None]
    fitting = np.minimum(capacity[:, None], demand(lowest))
    floor = np.maximum(_price_for(curve, fitting), lowest)  # where demand fits the stock
    top = _price_for(curve, fitting / 100)
    knots = curve.prices if isinstance(curve, Piecewise) else np.empty(0)
    if isinstance(curve, Piecewise) and len(knots) > _SAMPLED_KNOTS:  # keep the tops of cliffs
        knots = knots[np.diff(curve.descents, prepend=0) > 0]

    search_one = Job(search_behaviour_prices, 2 * len(p1))

    def search(*samples: Floats, is_second: bool = False) -> None:
        ascending = np.sort(np.maximum(np.hstack(samples), lowest))
        work = _workspace(ascending.shape[1])
        for i, prices in enumerate(ascending):
            for row, value in zip(work.rows[2:], customers[:, i], strict=True):
                row.fill(value)
            work.capacity[0, 0] = capacity[i]
            distinct = prices[np.append(True, np.diff(prices) > 1e-9 * prices[1:])]
            p1[i], p2[i] = search_one(curve, work, distinct, p1[i], p2[i], is_second)

    search(
        floor + (top - floor) * _EVEN,
        floor - (floor - lowest) * _EVEN**2,
        _price_for(curve, fitting * _EVEN[1:-1]),
        p2[:, None] + (top - lowest) * _NEARBY[1::2],
        np.tile(knots[:: len(knots) // _SAMPLED_KNOTS + 1], (len(p1), 1)),
    )
    search(
        *(centre[:, None] + (top - lowest) * _NEARBY for centre in (p1, p2)),
        floor + (top - lowest) * _JUST_ABOVE,
        is_second=True,
    )
    return {"p1": p1, "p2": p2}


def _workspace(n: int) -> SearchWorkspace:
    rows, results = Rows(*np.empty((len(Rows._fields), n))), Results(**allocate(SEARCH_OUTPUTS, n))
    heights = np.empty((2, n + 2, n + 2))
    return SearchWorkspace(rows, np.empty((1, 1)), new_tile(), new_lanes(), results, heights)


def _price_for(curve: KernelCurve, quantity: Floats) -> Floats:
    if isinstance(curve, Linear):
        return (curve.a - quantity) / curve.b
    if isinstance(curve, Exponential):
        return np.log(curve.a / quantity) / curve.b
    return np.interp(quantity, curve.quantities[::-1], curve.prices[::-1])


def pricing_gaps(demand: Demand, axes: Mapping[str, Floats], revenues: Floats) -> Floats:
    """The percent that a block's flat revenues lose against optimal prices."""
    dims = [dim for dim in axes if dim in ("alpha", *BEHAVIOUR_AXES, "capacity")]
    is_slow = isinstance(kernel_curve(demand), Piecewise) or len(dims) > 2
    find = _searched_revenues if is_slow else _best_revenues
    best = find(demand, tuple((dim, axes[dim].tobytes()) for dim in dims))
    return percent_lost(best, revenues.reshape(-1, len(best))).ravel()


def _best_revenues(demand: Demand, axes: tuple[tuple[str, bytes], ...]) -> Floats:
    """Revenue at optimal prices over every combination of these axes, flat."""
    spread = np.meshgrid(*(np.frombuffer(values) for _, values in axes), indexing="ij")
    cells = {dim: values.ravel() for (dim, _), values in zip(axes, spread, strict=True)}
    return best_prices(demand, cells)["revenue_opt"].copy()


# Every price block asks for the same values in turn, so all must fit. A search is too slow for
# them ever to take much memory.
_searched_revenues = lru_cache(maxsize=2**16)(_best_revenues)
