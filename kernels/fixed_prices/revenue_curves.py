"""Revenue as a function of θ, and demand as a function of price.

θ is the chance of being served at p2. Ψ is the revenue without a limit on capacity. Π is the
revenue with one, and is NaN at a θ that the capacity cannot sustain. Strategic customers buy early
at valuations above p1 + (p1 − p2)·odds, where the *odds* depend only on θ and on behaviour.
"""

import math

from gridclear.kernels.arithmetic import log
from gridclear.kernels.demand.families import KernelCurve, demand, make_row
from gridclear.kernels.jit import inline, kernel
from gridclear.kernels.policies import threshold_odds
from gridclear.kernels.records import Floats, Row, Rows


@inline
def _fill_nan(values: Floats) -> None:
    for t in range(len(values)):
        values[t] = math.nan


@inline
def _fill_odds(thetas: Floats, risk_aversion: float, patience: float, odds: Floats) -> None:
    """Fill the odds at each θ for customers with any risk aversion and patience."""
    if risk_aversion == 0.0 and patience == 1.0:
        for t in range(len(thetas)):
            odds[t] = thetas[t] / (1.0 - thetas[t])
        return
    for t in range(len(thetas)):
        odds[t] = threshold_odds(1.0 - risk_aversion, -log(patience), thetas[t])


@inline
def _fill_strategic(curve: KernelCurve, row: Row, odds: Floats, strategic: Floats) -> None:
    """Fill the demand above the threshold at each θ, which is the same for any α."""
    for t in range(len(odds)):
        strategic[t] = demand(curve, row.p1 + (row.p1 - row.p2) * odds[t])[0]


@inline
def _fill_psi(
    row: Row, salvage: float, thetas: Floats, strategic: Floats, psi: Floats, sales: Floats
) -> None:
    """Fill Ψ and the units sold at each θ."""
    for t in range(len(thetas)):
        early = row.alpha * row.demand1 + (1.0 - row.alpha) * strategic[t]
        sold = early + thetas[t] * (row.demand2 - early)
        psi[t], sales[t] = (row.p2 - salvage) * sold + (row.p1 - row.p2) * early, sold


@inline
def _fill_pi(
    row: Row,
    salvage: float,
    capacity: float,
    thetas: Floats,
    psi: Floats,
    sales: Floats,
    pi: Floats,
) -> None:
    """Fill Π for one capacity: Ψ where sales fit, and NaN elsewhere. θ = 0 is always attainable."""
    # θ̄ as computed must count as attainable, so the margin covers its rounding as well.
    limit = capacity + 4.0 * (row.slack1 + row.slack2)
    for t in range(len(thetas)):
        value = psi[t]  # It is loaded either way, so that the choice needs no branch.
        pi[t] = value if sales[t] <= limit else math.nan
    if thetas[0] == 0.0:
        pi[0] = (row.p1 - salvage) * min(row.demand1, capacity)


@kernel
def curves_rows(
    curve: KernelCurve,
    rows: Rows,
    capacities: Floats,
    thetas: Floats,
    scratch: Floats,
    psi: Floats,
    pi: Floats,
) -> None:
    """Compute the revenue at each θ, for rows with any behaviour.

    Ψ and Π are equations (8) and (35) of the paper. Risk aversion, impatience and salvage go beyond
    it.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    rows : Rows
        Each row's p1, p2 and salvage (currency/item), α (share), risk aversion and patience (no
        unit).
    capacities, thetas : ndarray
        Capacities (items) and ascending values of θ (share). The first axis of each has an entry
        for each row, or one for all.
    scratch : ndarray
        Working memory, with three rows as long as the θ axis.
    psi, pi : ndarray
        Arrays to fill (currency), over (row, θ) and (row, capacity, θ).
    """
    odds, strategic, sales = scratch[0], scratch[1], scratch[2]
    customers = (math.nan, math.nan)
    row = make_row(curve, 0.0, 0.0, 0.0)
    for i in range(len(rows.p1)):
        if not rows.p2[i] < rows.p1[i]:
            _fill_nan(psi[i])
            for k in range(capacities.shape[1]):
                _fill_nan(pi[i, k])
            continue
        row_thetas = thetas[i if len(thetas) > 1 else 0]
        is_new = len(thetas) > 1 or customers != (rows.risk_aversion[i], rows.patience[i])
        if is_new:
            customers = (rows.risk_aversion[i], rows.patience[i])
            _fill_odds(row_thetas, rows.risk_aversion[i], rows.patience[i], odds)
        if is_new or rows.p1[i] != row.p1 or rows.p2[i] != row.p2:
            row = make_row(curve, rows.p1[i], rows.p2[i], 0.0)
            _fill_strategic(curve, row, odds, strategic)
        row = Row(row.p1, row.p2, rows.alpha[i] + 0.0, *row[3:])
        _fill_psi(row, rows.salvage[i], row_thetas, strategic, psi[i], sales)
        levels = capacities[i if len(capacities) > 1 else 0]
        for k in range(len(levels)):
            _fill_pi(row, rows.salvage[i], levels[k], row_thetas, psi[i], sales, pi[i, k])


@kernel
def demand_at(curve: KernelCurve, prices: Floats, out: Floats) -> None:
    """Compute the demand D(p) at each price.

    Equations (12) and (13) of the paper are the linear and exponential curves with a = b = 1.

    Parameters
    ----------
    curve : Linear, Exponential or Piecewise
        The demand curve, which gives items for a price in currency/item.
    prices : ndarray
        The prices (currency/item). NaN gives NaN.
    out : ndarray
        The array to fill (items).
    """
    for i in range(len(prices)):
        out[i] = demand(curve, prices[i])[0] if prices[i] == prices[i] else math.nan
