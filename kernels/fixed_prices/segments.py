"""Sales and revenue along one smooth segment of a curve, for risk-averse or impatient customers.

θ is the chance of being served at p2, and Δ is p1 − p2. d1 customers buy early, at p1, and d2 wait
for p2. S is the units sold, and Ψ the revenue. ρ is risk aversion, δ patience and s salvage.

With γ = 1 − ρ, a strategic customer buys early at a valuation above p1 + x, where x/z = φ =
(δ·θ)^(1/γ) and z = x + Δ. Write m = −dd1/dx (the *descent*), and k = Δ/(p2 − s) for Ψ or 0 for S.
Then Ψ, or S, rises where

    γ·θ·Δ·d2 > (1 − θ + k)·m·x·z.

Divided by m·x·z, the left side less the right falls while z·(b + 2·m/d2) < 2 + ρ·Δ/x, and rises
after, with b the curve's rate of decay (0 if it is straight). That *curvature condition* changes at
most once. So a segment has at most one peak, which lies before the change.
"""

import math
from typing import NamedTuple

from gridclear.kernels.arithmetic import (
    MAX_STEPS,
    ROUNDING,
    Bracket,
    decay,
    is_open,
    larger,
    log,
    newton_step,
    smaller,
)
from gridclear.kernels.demand.families import KernelCurve, decay_rate, fall_over
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import theta_at, threshold_odds

_MIN_LOG_ODDS = -60.0  # A peak at a lower ln(x/Δ) gains less than rounding.
_ODDS_TOLERANCE = 1e-6
_THETA_TOLERANCE = 2e-8


class Segment(NamedTuple):
    """One smooth part of a demand curve, with the prices and the customers of one row."""

    markdown: float  # Δ
    gamma: float
    impatience: float  # −ln δ
    demand2: float
    start: float  # x where the segment begins
    first_early: float  # d1 where it begins
    last_early: float  # d1 where it ends
    descent: float  # m where it begins


class Node(NamedTuple):
    """A point of the revenue curve, with its x as well as its θ and d1."""

    x: float
    theta: float
    early: float


@inline
def early_at(curve: KernelCurve, segment: Segment, x: float) -> tuple[float, float]:
    """Return d1 and the descent m at x."""
    fall, slope_ratio = fall_over(curve, larger(x - segment.start, 0.0))
    early = larger(segment.first_early - segment.descent * fall, segment.last_early)
    return early, segment.descent * slope_ratio


@inline
def sales_at(segment: Segment, point: Node) -> float:
    """Return the units sold at a point, d1 + θ·d2."""
    return point.early + point.theta * (segment.demand2 - point.early)


@inline
def crossing_step(
    curve: KernelCurve, segment: Segment, level: float, bracket: Bracket, step: int, weight: float
) -> tuple[Bracket, float]:
    """Take one Newton step towards the θ at which weight·d1 + θ·d2 equals the level.

    It returns the new bracket, and an estimate of d1 that is accurate after the last step.
    """
    theta = bracket.guess
    odds = threshold_odds(segment.gamma, segment.impatience, theta)
    early, descent = early_at(curve, segment, segment.markdown * odds)
    waiting = segment.demand2 - early
    switch_rate = descent * segment.markdown * odds * (1.0 + odds) / (segment.gamma * theta)
    switch_rate = larger(switch_rate, 0.0)  # −dd1/dθ, which is 0/0 at either end
    excess = (weight * early - level) + theta * waiting
    excess = excess if abs(excess) > ROUNDING / 16 * level else 0.0
    slope = waiting - (weight - theta) * switch_rate
    tolerance = theta * larger(_THETA_TOLERANCE * (1.0 - theta), ROUNDING / 4)
    stepped = newton_step(bracket, excess, slope, tolerance, step)
    return stepped, early - switch_rate * (stepped.guess - theta)


@inline
def curvature_ratio(curve: KernelCurve, segment: Segment, point: Node, descent: float) -> float:
    """Return the ratio of the curvature condition's sides. A peak can lie ahead only below 1."""
    curvature = decay_rate(curve) + 2.0 * descent / (segment.demand2 - point.early)
    risk_term = (1.0 - segment.gamma) * segment.markdown
    return point.x * (point.x + segment.markdown) * curvature / (2.0 * point.x + risk_term)


@inline
def loss_ratio(segment: Segment, k: float, point: Node, descent: float) -> float:
    """Return what a rise in θ loses, divided by what it gains. It is 1 at a peak."""
    loss = (1.0 - point.theta + k) * descent * point.x * (point.x + segment.markdown)
    return loss / (segment.gamma * point.theta * segment.markdown * (segment.demand2 - point.early))


@inline
def _point_at_odds(curve: KernelCurve, segment: Segment, log_odds: float) -> tuple[Node, float]:
    """Return the point at which ln(x/Δ) has this value, and the descent there."""
    small = decay(abs(log_odds))[0]
    x = segment.markdown * (small if log_odds < 0.0 else 1.0 / small)
    early, descent = early_at(curve, segment, x)
    return Node(x, theta_at(segment, x), early), descent


@inline
def peak_bracket(curve: KernelCurve, segment: Segment, end: float) -> Bracket:
    """Return the first bracket, with its guess at the low end, for a peak before x = `end`.

    The unknown is ln(x/Δ), in which the equation is nearly linear at both extremes. The bracket
    stops at x = 2/b, past which the curvature condition has changed. A flat segment has no peak.
    """
    low = larger(log(segment.start / segment.markdown), _MIN_LOG_ODDS)
    high = log(smaller(end, 2.0 / decay_rate(curve)) / segment.markdown)
    return Bracket(low, low, high if segment.descent > 0.0 else low)


@inline
def peak_step(
    curve: KernelCurve, segment: Segment, k: float, bracket: Bracket, step: int
) -> tuple[Bracket, float]:
    """Take one Newton step towards the peak, and return the new bracket and d1 at the old guess.

    If the segment has no peak, the steps converge to some other point on it.
    """
    point, descent = _point_at_odds(curve, segment, bracket.guess)
    x, theta, gamma, rate = point.x, point.theta, segment.gamma, decay_rate(curve)
    phi, growth = x / (x + segment.markdown), descent / (segment.demand2 - point.early)

    # The root is where the logarithm of either ratio first reaches 0.
    loss = log(larger(loss_ratio(segment, k, point, descent), 0.0))
    loss_slope = 1.0 + phi - gamma * (1.0 - phi) * (1.0 + k) / (1.0 - theta + k)
    loss_slope -= x * (rate + growth)
    curving = log(larger(curvature_ratio(curve, segment, point, descent), 0.0))
    curving_slope = 1.0 + phi - 2.0 * x / (2.0 * x + (1.0 - gamma) * segment.markdown)
    curving_slope -= 2.0 * x * growth * (rate + growth) / (rate + 2.0 * growth)

    curves_first = (loss < 0.0) & ((curving >= 0.0) | (loss * curving_slope < curving * loss_slope))
    value = curving if curves_first else loss
    slope = curving_slope if curves_first else (loss_slope if curving < 0.0 else math.nan)
    return newton_step(bracket, value, slope, _ODDS_TOLERANCE, step), point.early


@inline
def peak_from_bracket(curve: KernelCurve, segment: Segment, bracket: Bracket) -> Node:
    """Return the point that a search for a peak has converged to."""
    point = _point_at_odds(curve, segment, bracket.guess)[0]
    return point if bracket.guess > _MIN_LOG_ODDS else Node(0.0, 0.0, segment.first_early)


@routine
def find_peak(curve: KernelCurve, segment: Segment, k: float, end: float) -> Node:
    """Return the peak of Ψ or S (see k above) before x = `end`, or some other point if none."""
    bracket, step = peak_bracket(curve, segment, end), 0
    while is_open(bracket) and step < MAX_STEPS:
        bracket = peak_step(curve, segment, k, bracket, step)[0]
        step += 1
    return peak_from_bracket(curve, segment, bracket)
