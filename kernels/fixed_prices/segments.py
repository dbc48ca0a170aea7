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

MIN_LOG_ODDS = -60.0  # A peak at a lower ln(x/Δ) gains less than rounding.
_ODDS_TOLERANCE = 1e-5
_THETA_TOLERANCE, _HALLEY_TOLERANCE = 2e-8, 1e-4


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
    """Take one step of Halley's method towards the θ at which weight·d1 + θ·d2 equals the level.

    It returns the new bracket, and an estimate of d1 that is accurate after the last step.
    """
    odds = threshold_odds(segment.gamma, segment.impatience, bracket.guess)
    return crossing_step_at(curve, segment, level, bracket, step, weight, odds)


@inline
def crossing_step_at(
    curve: KernelCurve,
    segment: Segment,
    level: float,
    bracket: Bracket,
    step: int,
    weight: float,
    odds: float,
) -> tuple[Bracket, float]:
    """Do `crossing_step`, given x/Δ at the guess."""
    theta, per_theta = bracket.guess, 1.0 / (segment.gamma * bracket.guess)
    early, descent = early_at(curve, segment, segment.markdown * odds)
    stretch = segment.markdown * odds * (1.0 + odds) * per_theta  # dx/dθ
    switch_rate = larger(descent * stretch, 0.0)  # −dd1/dθ, which is 0/0 at either end
    growth, damping = (1.0 + 2.0 * odds) * per_theta, decay_rate(curve) * stretch
    switch_change = switch_rate * (growth - segment.gamma * per_theta - damping)
    switch_change = switch_change if abs(switch_change) < math.inf else 0.0

    waiting = segment.demand2 - early
    excess = (weight * early - level) + theta * waiting
    excess = excess if abs(excess) > ROUNDING / 16 * level else 0.0
    slope = waiting - (weight - theta) * switch_rate
    bend = (2.0 * switch_rate - (weight - theta) * switch_change) / slope
    slope -= 0.5 * excess * bend if abs(excess * bend) < abs(slope) else 0.0
    # The error after a step is about its cube, measured against the scale on which slopes change.
    least = theta * larger(_THETA_TOLERANCE * (1.0 - theta), ROUNDING / 4)
    tolerance = larger(_HALLEY_TOLERANCE / (abs(bend) + growth + damping), least)
    stepped = newton_step(bracket, excess, slope, tolerance, step)
    moved = stepped.guess - theta
    return stepped, early - moved * (switch_rate + 0.5 * moved * switch_change)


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
def x_at_odds(segment: Segment, log_odds: float) -> float:
    """Return x from ln(x/Δ), in which the equation of a peak is nearly linear at both extremes."""
    small = decay(abs(log_odds))[0]
    return segment.markdown * (small if log_odds < 0.0 else 1.0 / small)


@inline
def peak_equation(
    curve: KernelCurve, segment: Segment, k: float, point: Node, descent: float
) -> tuple[float, float]:
    """Return the loss ratio or the curvature ratio, and the slope of its logarithm in ln(x/Δ).

    The root is where either first reaches 1. So if the segment has no peak, the search ends at some
    other point up to which revenue rises.
    """
    x, theta, gamma, rate = point.x, point.theta, segment.gamma, decay_rate(curve)
    phi, growth = x / (x + segment.markdown), descent / (segment.demand2 - point.early)
    loss = larger(loss_ratio(segment, k, point, descent), 0.0)
    loss_slope = 1.0 + phi - gamma * (1.0 - phi) * (1.0 + k) / (1.0 - theta + k)
    loss_slope -= x * (rate + growth)
    curving = larger(curvature_ratio(curve, segment, point, descent), 0.0)
    curving_slope = 1.0 + phi - 2.0 * x / (2.0 * x + (1.0 - gamma) * segment.markdown)
    curving_slope -= 2.0 * x * growth * (rate + growth) / (rate + 2.0 * growth)

    # This compares the two steps, with 2·(r − 1)/(r + 1) in place of ln r.
    loss_step = (1.0 - loss) * (1.0 + curving) * curving_slope
    is_nearer = (1.0 - curving) * (1.0 + loss) * loss_slope < loss_step
    if (loss < 1.0) & ((curving >= 1.0) | is_nearer):
        return curving, curving_slope
    return loss, loss_slope if curving < 1.0 else math.nan


@inline
def peak_step_at(bracket: Bracket, ratio: float, slope: float, step: int) -> Bracket:
    """Take one Newton step towards a peak, given `peak_equation` at the guess."""
    return newton_step(bracket, log(ratio), slope, _ODDS_TOLERANCE, step)


@routine
def find_peak(curve: KernelCurve, segment: Segment, k: float, end: float) -> Node:
    """Return the peak of Ψ or S (see k above) before x = `end`, or some other point if none."""
    low = larger(log(segment.start / segment.markdown), MIN_LOG_ODDS)
    # Past x = 2/b the curvature condition has changed, and a flat segment has no peak.
    high = log(smaller(end, 2.0 / decay_rate(curve)) / segment.markdown)
    bracket, step = Bracket(low, low, high if segment.descent > 0.0 else low), 0
    while True:
        x = x_at_odds(segment, bracket.guess)
        early, descent = early_at(curve, segment, x)
        point = Node(x, theta_at(segment, x), early)
        if not is_open(bracket) or step == MAX_STEPS:
            return point if bracket.guess > MIN_LOG_ODDS else Node(0.0, 0.0, segment.first_early)
        ratio, slope = peak_equation(curve, segment, k, point, descent)
        bracket, step = peak_step_at(bracket, ratio, slope, step), step + 1
