"""Ψ and Π as functions of θ, and demand as a function of price."""

import math
from typing import Any

from gridclear.kernels.families import Curve, demand, make_row
from gridclear.kernels.jit import inline, kernel
from gridclear.kernels.policies import revenue_at
from gridclear.kernels.records import Axes, Floats, Point, Row


@inline
def _fill_psi(curve: Curve, row: Row, thetas: Floats, psi: Floats, needed: Floats) -> None:
    """Ψ, and the least capacity at which each θ is attainable. Both are NaN in an invalid row."""
    if row.p2 >= row.p1:
        psi[:] = math.nan
        needed[:] = math.nan
        return
    # θ̄ as computed must count as attainable, so the margin covers its rounding as well.
    margin = 4.0 * (row.slack1 + row.slack2)
    for t in range(len(thetas)):
        theta = thetas[t]
        threshold = row.p1 + (row.p1 - row.p2) * theta / (1.0 - theta)
        early = row.alpha * row.demand1 + (1.0 - row.alpha) * demand(curve, threshold)[0]
        psi[t] = revenue_at(row, Point(theta, early))
        needed[t] = early + theta * (row.demand2 - early) - margin


@inline
def _fill_pi(
    row: Row, capacity: float, thetas: Floats, psi: Floats, needed: Floats, pi: Floats
) -> None:
    for t in range(len(thetas)):
        pi[t] = psi[t] if needed[t] <= capacity else math.nan
    if thetas[0] == 0.0 and row.p2 < row.p1:
        pi[0] = row.p1 * min(row.demand1, capacity)


@kernel
def curves_block(
    curve: Curve, axes: Axes, thetas: Floats, scratch: Floats, psi: Any, pi: Any
) -> None:
    """Fill flat Ψ over (p1, p2, α, θ) or flat Π over (p1, p2, α, c, θ); the other is None.

    `thetas` ascends, and `scratch` has shape (2, len(thetas)).
    """
    n, at = len(thetas), 0
    for p1 in axes.p1:
        for p2 in axes.p2:
            for alpha in axes.alpha:
                row = make_row(curve, p1, p2, alpha)
                if psi is not None:
                    _fill_psi(curve, row, thetas, psi[at : at + n], scratch[1])
                    at += n
                if pi is not None:
                    _fill_psi(curve, row, thetas, scratch[0], scratch[1])
                    for capacity in axes.capacity:
                        _fill_pi(row, capacity, thetas, scratch[0], scratch[1], pi[at : at + n])
                        at += n


@kernel
def curves_cases(
    curve: Curve, cases: Axes, thetas: Floats, scratch: Floats, psi: Floats, pi: Floats
) -> None:
    """Fill Ψ and Π, of shape (case, θ).

    `thetas` has ascending rows: one for each case, or one for all. `scratch` is as long as a row.
    """
    for i in range(len(cases.p1)):
        row = make_row(curve, cases.p1[i], cases.p2[i], cases.alpha[i])
        row_thetas = thetas[i if len(thetas) > 1 else 0]
        _fill_psi(curve, row, row_thetas, psi[i], scratch)
        _fill_pi(row, cases.capacity[i], row_thetas, psi[i], scratch, pi[i])


@kernel
def demand_at(curve: Curve, prices: Floats, out: Floats) -> None:
    """D(p) for each price."""
    for i in range(len(prices)):
        out[i] = demand(curve, prices[i])[0] if prices[i] == prices[i] else math.nan
