"""Ψ and Π as functions of θ, and demand as a function of price."""

import math

from gridclear.kernels.arithmetic import log
from gridclear.kernels.demand.families import KernelCurve, demand, make_row
from gridclear.kernels.jit import inline, kernel
from gridclear.kernels.policies import threshold_odds
from gridclear.kernels.records import Axes, Floats, Row, Rows


@inline
def _fill_odds(thetas: Floats, odds: Floats) -> None:
    """θ/(1 − θ), so that the threshold r = p1 + Δ·odds costs no division."""
    for t in range(len(thetas)):
        odds[t] = thetas[t] / (1.0 - thetas[t])


@inline
def _fill_any_odds(thetas: Floats, risk_aversion: float, patience: float, odds: Floats) -> None:
    if risk_aversion == 0.0 and patience == 1.0:
        _fill_odds(thetas, odds)
        return
    for t in range(len(thetas)):
        odds[t] = threshold_odds(1.0 - risk_aversion, -log(patience), thetas[t])


@inline
def _fill_psi(
    curve: KernelCurve,
    row: Row,
    salvage: float,
    thetas: Floats,
    odds: Floats,
    psi: Floats,
    sales: Floats,
) -> None:
    """Ψ and S. Both are NaN in an invalid row."""
    if row.p2 >= row.p1:
        psi[:] = math.nan
        sales[:] = math.nan
        return
    markdown = row.p1 - row.p2
    for t in range(len(thetas)):
        at_threshold = demand(curve, row.p1 + markdown * odds[t])[0]
        early = row.alpha * row.demand1 + (1.0 - row.alpha) * at_threshold
        sold = early + thetas[t] * (row.demand2 - early)
        psi[t], sales[t] = (row.p2 - salvage) * sold + markdown * early, sold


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
    # θ̄ as computed must count as attainable, so the margin covers its rounding as well.
    limit = capacity + 4.0 * (row.slack1 + row.slack2)
    for t in range(len(thetas)):
        value = psi[t]  # loaded either way, which makes the choice a plain blend
        pi[t] = value if sales[t] <= limit else math.nan
    if thetas[0] == 0.0 and row.p2 < row.p1:
        pi[0] = (row.p1 - salvage) * min(row.demand1, capacity)


@kernel
def curves_block(
    curve: KernelCurve, axes: Axes, thetas: Floats, scratch: Floats, psi: Floats, pi: Floats
) -> None:
    """Fill flat Ψ over (p1, p2, α, θ) and flat Π over (p1, p2, α, c, θ). There may be no c.

    `thetas` ascends, and `scratch` has shape (2, len(thetas)).
    """
    n, odds, sales = len(thetas), scratch[0], scratch[1]
    _fill_odds(thetas, odds)
    psi_at = pi_at = 0
    for p1 in axes.p1:
        for p2 in axes.p2:
            for alpha in axes.alpha:
                row, row_psi = make_row(curve, p1, p2, alpha), psi[psi_at : psi_at + n]
                _fill_psi(curve, row, 0.0, thetas, odds, row_psi, sales)
                psi_at += n
                for capacity in axes.capacity:
                    _fill_pi(row, 0.0, capacity, thetas, row_psi, sales, pi[pi_at : pi_at + n])
                    pi_at += n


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
    """Fill Ψ over (row, θ) and Π over (row, c, θ), for any customers.

    `capacities` and `thetas` have a row for each of `rows`, or one for all. θ ascends along it,
    and `scratch` has two such rows.
    """
    odds, sales = scratch[0], scratch[1]
    customers = (math.nan, math.nan)
    for i in range(len(rows.p1)):
        row_thetas = thetas[i if len(thetas) > 1 else 0]
        if len(thetas) > 1 or customers != (rows.risk_aversion[i], rows.patience[i]):
            customers = (rows.risk_aversion[i], rows.patience[i])
            _fill_any_odds(row_thetas, rows.risk_aversion[i], rows.patience[i], odds)
        row = make_row(curve, rows.p1[i], rows.p2[i], rows.alpha[i])
        _fill_psi(curve, row, rows.salvage[i], row_thetas, odds, psi[i], sales)
        for k, capacity in enumerate(capacities[i if len(capacities) > 1 else 0]):
            _fill_pi(row, rows.salvage[i], capacity, row_thetas, psi[i], sales, pi[i, k])


@kernel
def demand_at(curve: KernelCurve, prices: Floats, out: Floats) -> None:
    """D(p) for each price."""
    for i in range(len(prices)):
        out[i] = demand(curve, prices[i])[0] if prices[i] == prices[i] else math.nan
