"""The optimal prices on plain arrays: from closed forms where they exist, else from a search."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gridclear.kernels.demand.exponential import Exponential
from gridclear.kernels.demand.linear import Linear
from gridclear.kernels.demand.piecewise import Piecewise, make_piecewise
from gridclear.kernels.fixed_prices.lanes import new_lanes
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
from gridclear.kernels.records import Rows, new_tile
from gridclear.kernels.results import Results
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import Feature, ruling_out
from gridclear.model.checks import Floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.curve import Demand, curve_tolerance, inverse_demand, kernel_curve
from gridclear.solvers.any_prices import search_any_prices
from gridclear.solvers.fixed_prices import (
    Cells,
    allocate,
    axis_values,
    is_plain,
    plain_cells,
    solve_cells,
    take_cells,
)

_PREFERENCES = ruling_out(Feature.CLOSED_FORM_PRICES)
_SAMPLED_KNOTS = 48
# Sample prices for the search, as shares of the range of prices. A peak of revenue just above the
# floor, the price at which demand equals the stock, can be very narrow.
_STEPS_ABOVE_FLOOR = np.array([0, 1, 4]) / 16384
_EVEN_STEPS = np.linspace(0, 1, 9)
_NEARBY_STEPS = np.array([-64, -32, -16, -8, -3, -1, 0, 1, 3, 8, 16, 32, 64]) / 512


def percent_lost(best: Floats, earned: Floats) -> Floats:
    """Return the percentage by which `earned` falls short of `best`, or 0 where `best` is nothing.

    A shortfall of the size of rounding counts as 0. Only a net loss takes the result past 100.
    """
    gap = (best - earned) * np.divide(100.0, best, out=np.zeros_like(best), where=best > 1e-300)
    return np.where(gap < 1e-12, 0.0, np.where(earned < 0, gap, np.minimum(gap, 100.0)))


def needs_search(demand: Demand, cells: Cells) -> bool:
    """Return whether any of these cases has no closed form, and so is far slower to price."""
    has_closed_form = not isinstance(kernel_curve(demand), Piecewise)
    return not (has_closed_form and is_plain(cells, _PREFERENCES))


def best_prices(demand: Demand, model: ModelSnapshot | None, cells: Cells) -> dict[str, Floats]:
    """Return the `PRICE_FIELDS` of each case. Any prices among the cells are ignored."""
    best = _best_built_in_prices(demand, cells)
    is_general = ~plain_cells(cells, ruling_out(Feature.FAST_KERNELS)) & (
        axis_values(cells, "capacity") < math.inf
    )
    for case in np.flatnonzero(is_general | (model is not None)):
        one = take_cells(cells, slice(case, case + 1))
        p1, p2 = search_any_prices(demand, model, one, best["p1_opt"][case], best["p2_opt"][case])
        solved = solve_cells(demand, model, one | {"p1": p1, "p2": p2})._asdict()
        solved |= {"p1_opt": p1, "p2_opt": p2}
        for name, values in best.items():
            values[case] = solved[name][0] if name in solved else math.nan
    return best


def _best_built_in_prices(demand: Demand, cells: Cells) -> dict[str, Floats]:
    """Return `best_prices` for the built-in customers in a market of known size."""
    cells = {dim: axis_values(cells, dim) for dim in (*Rows._fields[2:], "capacity")}
    alpha, capacity, salvage = (axis_values(cells, dim) for dim in ("alpha", "capacity", "salvage"))
    best = _risk_neutral(demand, alpha, capacity, salvage)
    is_behavioural = ~plain_cells(cells, _PREFERENCES)
    best["upper_bound"][is_behavioural] = best["shadow_price"][is_behavioural] = np.nan

    # Risk-averse or impatient customers pay at least as much, so the search starts at those prices.
    cases = np.flatnonzero(is_behavioural & (best["revenue_opt"] > 0) & (alpha < 1))
    if len(cases):
        searched = take_cells(cells, cases)
        searched |= _search_prices(demand, searched, best["p1_opt"][cases], best["p2_opt"][cases])
        solved = solve_cells(demand, None, searched)._asdict() | {
            "p1_opt": searched["p1"],
            "p2_opt": searched["p2"],
        }
        # On the steep step of a sample of valuations, rounding can sell more than the stock.
        excess = np.maximum(solved["units_sold"] - capacity[cases], 0.0)
        solved["revenue_opt"] -= excess * (searched["p2"] - salvage[cases])
        is_no_worse = solved["revenue_opt"] >= best["revenue_opt"][cases] * (1 - 1e-12)
        for name in solved.keys() & best.keys():
            best[name][cases[is_no_worse]] = solved[name][is_no_worse]
    return best


def _risk_neutral(
    demand: Demand, alpha: Floats, capacity: Floats, salvage: Floats
) -> dict[str, Floats]:
    """Return the optimum for risk-neutral, patient customers (§3 and §5 of the paper).

    Salvage moves the curve down the price axis, so the paper's results hold for prices net of it.
    """
    curve = kernel_curve(demand)
    with np.errstate(divide="ignore", invalid="ignore"):  # There may be no stock, or no buyers.
        if isinstance(curve, Linear):
            a = np.maximum(curve.a - curve.b * salvage, 0.0)
            top_price, share = a / curve.b, np.nan_to_num(capacity / a, nan=1.0, posinf=1.0)
            sales = np.minimum(share, 2 / (4 - alpha))
            p1, p2 = top_price * (1 - sales / 2), top_price * (1 - sales)
            revenue = top_price * a * sales * (1 - (4 - alpha) * sales / 4)
            shadow_price = np.where(sales < share, 0.0, top_price * (1 - (4 - alpha) * sales / 2))
        elif isinstance(curve, Exponential):
            a, free_price = curve.a * np.exp(-curve.b * salvage), 1 - alpha / math.e
            low = np.fmax(np.log(a) - np.log(capacity), free_price)  # Their ratio can underflow.
            sales = np.minimum(capacity, a * np.exp(-free_price))
            revenue = np.where(sales > 0, sales * (alpha / math.e + low) / curve.b, 0.0)
            p1, p2, shadow_price = (low + 1) / curve.b, low / curve.b, (low - free_price) / curve.b
        else:
            return _risk_neutral_table(demand, curve, alpha, capacity, salvage)
    full_clearance = np.ones_like(revenue)
    fields = (
        p1 + salvage,
        p2 + salvage,
        full_clearance,
        full_clearance,
        revenue,
        revenue,
        shadow_price,
    )
    return dict(zip(PRICE_FIELDS, np.array(fields), strict=True))


def _risk_neutral_table(
    demand: Demand, curve: Piecewise, alpha: Floats, capacity: Floats, salvage: Floats
) -> dict[str, Floats]:
    """Return `_risk_neutral` for a table, which is shifted once for each value of salvage."""
    best = np.zeros((len(alpha), len(PRICE_FIELDS)))
    values = np.unique(salvage[salvage < curve.prices[-1]])
    solve = Job(solve_unrationed_prices, len(values))
    search = Job(search_rationed_prices, len(values))
    for value, market_size in zip(values, demand(values), strict=True):
        cases, first = salvage == value, np.searchsorted(curve.prices, value, "right")
        prices = np.append(0.0, curve.prices[first:] - value)
        net = make_piecewise(prices, np.append(market_size, curve.quantities[first:]))
        # The knots of a tabulated curve make ripples, from which rationing would seem to gain.
        negligible = curve_tolerance(demand) * (net.prices * net.quantities).max() / 4
        out, responses = best[cases], np.empty(len(net.prices), np.int64)
        problems, lowest_p2 = (net, alpha[cases], capacity[cases], negligible), np.empty(len(out))
        if solve(*problems, responses, lowest_p2, out):
            search(*problems, lowest_p2, out)
        best[cases] = out
    # A sample of valuations has steps so steep that no float is exactly the price at which demand
    # equals the stock. The revenue could then count more units than there are.
    with np.errstate(invalid="ignore"):
        revenue = best[:, PRICE_FIELDS.index("revenue_opt")]
        np.fmin(revenue, best[:, 0] * capacity, out=revenue)
    best[:, :2] += salvage[:, None]
    return dict(zip(PRICE_FIELDS, best.T, strict=True))


def _search_prices(demand: Demand, cells: Cells, p1: Floats, p2: Floats) -> dict[str, Floats]:
    """Return the best prices found for risk-averse or impatient customers, from first guesses.

    The guesses `p1` and `p2` are overwritten. Peaks of revenue narrow as the two prices approach
    each other, and come in clusters as r passes knots. So a scan of the whole range is followed by
    a finer one around the best prices.
    """
    curve, capacity = kernel_curve(demand), axis_values(cells, "capacity")
    customers = np.array([axis_values(cells, dim) for dim in Rows._fields[2:]])
    lowest = axis_values(cells, "salvage")[:, None]
    most_sales = np.minimum(capacity[:, None], demand(lowest))
    floor = np.maximum(inverse_demand(curve, most_sales), lowest)
    top = inverse_demand(curve, most_sales / 100)
    knots = curve.prices if isinstance(curve, Piecewise) else np.empty(0)
    if isinstance(curve, Piecewise) and len(knots) > _SAMPLED_KNOTS:
        # Optimal prices tend to sit where the curve turns steeper, so only those knots are kept.
        knots = knots[np.diff(curve.descents, prepend=0) > 0]

    search_one = Job(search_behaviour_prices, 2 * len(p1))

    def search(*samples: Floats, is_second: bool = False) -> None:
        """Improve each case's prices. Each array has a row of sample prices for each case."""
        ascending = np.sort(np.maximum(np.hstack(samples), lowest))
        work = _workspace(ascending.shape[1])
        for i, prices in enumerate(ascending):
            for row, value in zip(work.rows[2:], customers[:, i], strict=True):
                row.fill(value)
            work.capacity[0, 0] = capacity[i]
            distinct = prices[np.append(True, np.diff(prices) > 1e-9 * prices[1:])]
            p1[i], p2[i] = search_one(curve, work, distinct, p1[i], p2[i], is_second)

    search(
        floor + (top - floor) * _EVEN_STEPS,
        floor - (floor - lowest) * _EVEN_STEPS**2,
        inverse_demand(curve, most_sales * _EVEN_STEPS[1:-1]),
        p2[:, None] + (top - lowest) * _NEARBY_STEPS[1::2],
        np.tile(knots[:: len(knots) // _SAMPLED_KNOTS + 1], (len(p1), 1)),
    )
    search(
        *(centre[:, None] + (top - lowest) * _NEARBY_STEPS for centre in (p1, p2)),
        floor + (top - lowest) * _STEPS_ABOVE_FLOOR,
        is_second=True,
    )
    return {"p1": p1, "p2": p2}


def _workspace(n: int) -> SearchWorkspace:
    """Return the scratch memory for a search with `n` sample prices."""
    rows, results = Rows(*np.empty((len(Rows._fields), n))), Results(**allocate(SEARCH_OUTPUTS, n))
    heights = np.empty((2, n + 2, n + 2))
    return SearchWorkspace(rows, np.empty((1, 1)), new_tile(), new_lanes(), results, heights)


def pricing_gaps(
    demand: Demand, model: ModelSnapshot | None, axes: Mapping[str, Floats], revenues: Floats
) -> Floats:
    """Return the percentage that a block's flat revenues lose against optimal prices."""
    dims = [dim for dim in axes if dim not in ("p1", "p2", "theta")]
    is_slow = isinstance(kernel_curve(demand), Piecewise) or len(dims) > 2 or model
    find = _cached_best_revenues if is_slow else _best_revenues
    best = find(demand, model, tuple((dim, axes[dim].tobytes()) for dim in dims))
    return percent_lost(best, revenues.reshape(-1, len(best))).ravel()


def _best_revenues(
    demand: Demand, model: ModelSnapshot | None, axes: tuple[tuple[str, bytes], ...]
) -> Floats:
    """Return the revenue at optimal prices for every combination of these axes, flat.

    Each axis comes as its name and its bytes, so that the arguments can be the key of a cache.
    """
    combinations = np.meshgrid(*(np.frombuffer(values) for _, values in axes), indexing="ij")
    cells = {dim: values.ravel() for (dim, _), values in zip(axes, combinations, strict=True)}
    return best_prices(demand, model, cells)["revenue_opt"].copy()


# Blocks that differ only in their prices need the same optimal revenues. They come in turn, so the
# cache must hold all of them; a search is too slow for that ever to take much memory.
_cached_best_revenues = lru_cache(maxsize=2**16)(_best_revenues)
