"""Sales and revenue along one smooth stretch of a curve, for risk-averse or impatient customers.

With γ = 1 − ρ, a strategic customer buys early above r = p1 + x, where x/z = φ = (δ·θ)^(1/γ) and
z = x + Δ. Write m = −dd1/dx, and k = Δ/(p2 − s) for Ψ or 0 for S. Then Ψ, or S, rises where

    γ·θ·Δ·d2 > (1 − θ + k)·m·x·z.

Divided by m·x·z, the left side less the right falls while z·(b + 2·m/d2) < 2 + ρ·Δ/x, and rises
after, with b the curve's rate of decay (0 if it is straight). That condition changes at most once.
So a stretch has at most one peak, which lies before the change.
"""

import math
from typing import NamedTuple

from gridclear.kernels.arithmetic import (
    MOST_STEPS,
    ROUNDING,
    Bracket,
    decay,
    is_open,
    larger,
    log,
    narrowed,
    smaller,
)
from gridclear.kernels.demand.families import KernelCurve, bend, decay_rate
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import theta_at, threshold_odds

_LEAST_ODDS = -60.0  # ln(x/Δ); a peak before it gains less than rounding
_CLOSE_ODDS = 1e-6
_CLOSE_THETA = 2e-8


class Stretch(NamedTuple):
    markdown: float  # Δ
    gamma: float
    impatience: float  # −ln δ
    demand2: float
    start: float  # x where it begins
    first_early: float  # d1 there
    last_early: float  # d1 where it ends
    descent: float  # m where it begins


class Node(NamedTuple):
    """A point of the revenue curve."""

    x: float
    theta: float
    early: float


@inline
def early_at(curve: KernelCurve, stretch: Stretch, x: float) -> tuple[float, float]:
    """d1 and m."""
    fall, flattening = bend(curve, larger(x - stretch.start, 0.0))
    early = larger(stretch.first_early - stretch.descent * fall, stretch.last_early)
    return early, stretch.descent * flattening


@inline
def sales_at(stretch: Stretch, node: Node) -> float:
    return node.early + node.theta * (stretch.demand2 - node.early)


@inline
def crossing_step(
    curve: KernelCurve, stretch: Stretch, level: float, bracket: Bracket, step: int, weight: float
) -> tuple[Bracket, float]:
    """A step towards the θ where weight·d1 + θ·d2 is the level, and d1 there if it is the last."""
    theta = bracket.guess
    odds = threshold_odds(stretch.gamma, stretch.impatience, theta)
    early, descent = early_at(curve, stretch, stretch.markdown * odds)
    waiting = stretch.demand2 - early
    deserting = descent * stretch.markdown * odds * (1.0 + odds) / (stretch.gamma * theta)
    deserting = larger(deserting, 0.0)  # −dd1/dθ, which is 0/0 at either end
    excess = (weight * early - level) + theta * waiting
    excess = excess if abs(excess) > ROUNDING / 16 * level else 0.0
    slope = waiting - (weight - theta) * deserting
    close = theta * larger(_CLOSE_THETA * (1.0 - theta), ROUNDING / 4)
    stepped = narrowed(bracket, excess, slope, close, step)
    return stepped, early - deserting * (stepped.guess - theta)


@inline
def bend_ratio(curve: KernelCurve, stretch: Stretch, node: Node, descent: float) -> float:
    """Below 1 while a peak can still lie ahead."""
    turning = decay_rate(curve) + 2.0 * descent / (stretch.demand2 - node.early)
    averse = (1.0 - stretch.gamma) * stretch.markdown
    return node.x * (node.x + stretch.markdown) * turning / (2.0 * node.x + averse)


@inline
def loss_ratio(stretch: Stretch, k: float, node: Node, descent: float) -> float:
    """What a rise in θ loses over what it gains. It is 1 at a peak."""
    loss = (1.0 - node.theta + k) * descent * node.x * (node.x + stretch.markdown)
    return loss / (stretch.gamma * node.theta * stretch.markdown * (stretch.demand2 - node.early))


@inline
def _node_at_odds(curve: KernelCurve, stretch: Stretch, log_odds: float) -> tuple[Node, float]:
    small = decay(abs(log_odds))[0]
    x = stretch.markdown * (small if log_odds < 0.0 else 1.0 / small)
    early, descent = early_at(curve, stretch, x)
    return Node(x, theta_at(stretch, x), early), descent


@inline
def peak_bracket(curve: KernelCurve, stretch: Stretch, end: float) -> Bracket:
    """The unknown is ln(x/Δ), in which the equation is nearly straight at both extremes."""
    low = larger(log(stretch.start / stretch.markdown), _LEAST_ODDS)
    high = log(smaller(end, 2.0 / decay_rate(curve)) / stretch.markdown)
    return Bracket(low, low, high if stretch.descent > 0.0 else low)


@inline
def peak_step(
    curve: KernelCurve, stretch: Stretch, k: float, bracket: Bracket, step: int
) -> tuple[Bracket, float]:
    """A step towards the peak or, if there is none, to some other point. Also d1 at the guess."""
    node, descent = _node_at_odds(curve, stretch, bracket.guess)
    x, theta, gamma, rate = node.x, node.theta, stretch.gamma, decay_rate(curve)
    chance, pull = x / (x + stretch.markdown), descent / (stretch.demand2 - node.early)

    # The logarithms of the two ratios, and their slopes. The first of them to reach 0 is the root.
    loss = log(larger(loss_ratio(stretch, k, node, descent), 0.0))
    loss_slope = 1.0 + chance - gamma * (1.0 - chance) * (1.0 + k) / (1.0 - theta + k)
    loss_slope -= x * (rate + pull)
    bending = log(larger(bend_ratio(curve, stretch, node, descent), 0.0))
    bending_slope = 1.0 + chance - 2.0 * x / (2.0 * x + (1.0 - gamma) * stretch.markdown)
    bending_slope -= 2.0 * x * pull * (rate + pull) / (rate + 2.0 * pull)

    bends_first = (loss < 0.0) & ((bending >= 0.0) | (loss * bending_slope < bending * loss_slope))
    value = bending if bends_first else loss
    slope = bending_slope if bends_first else (loss_slope if bending < 0.0 else math.nan)
    return narrowed(bracket, value, slope, _CLOSE_ODDS, step), node.early


@inline
def peak_found(curve: KernelCurve, stretch: Stretch, bracket: Bracket) -> Node:
    node = _node_at_odds(curve, stretch, bracket.guess)[0]
    return node if bracket.guess > _LEAST_ODDS else Node(0.0, 0.0, stretch.first_early)


@routine
def find_peak(curve: KernelCurve, stretch: Stretch, k: float, end: float) -> Node:
    """One peak alone."""
    bracket, step = peak_bracket(curve, stretch, end), 0
    while is_open(bracket) and step < MOST_STEPS:
        bracket = peak_step(curve, stretch, k, bracket, step)[0]
        step += 1
    return peak_found(curve, stretch, bracket)
