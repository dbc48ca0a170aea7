"""Between θ and the lowest valuation r = p1 + x at which a strategic customer buys early."""

from typing import Any

from gridclear.kernels.arithmetic import decay, larger, log
from gridclear.kernels.jit import inline


@inline
def threshold_odds(gamma: float, impatience: float, theta: float) -> float:
    """x/Δ, which is φ/(1 − φ)."""
    chance, rest = decay((impatience - log(theta)) / gamma)
    return chance / rest


@inline
def theta_at(market: Any, x: float) -> float:
    """`market` is any record with a markdown, a gamma and an impatience."""
    exponent = -market.gamma * log(x / (x + market.markdown)) - market.impatience
    return decay(larger(exponent, 0.0))[0]
