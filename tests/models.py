"""Models for the tests. They are in a module of their own, so that --model can load them."""

import math

from gridclear import Model


@Model
def built_in(theta, p1, p2, alpha, demand, rho=0.0, delta=1.0):
    chance = (delta * theta) ** (1 / (1 - rho)) if rho else delta * theta
    early = alpha * demand(p1) + (1 - alpha) * demand(p2 + (p1 - p2) / (1 - chance))
    return early, demand(p2) - early


@Model
def waiting_cost(theta, p1, p2, alpha, demand, cost=0.0):
    gain = theta * (p1 - p2) - cost
    indifferent = p1 + gain / (1 - theta) if gain > 0 else p1
    early = alpha * demand(p1) + (1 - alpha) * demand(indifferent)
    return early, demand(p2) - early


@Model
def erratic(theta, p1, p2, alpha, demand, jump=0.0):
    """Neither demand is monotone, their sum varies, and d2 jumps at θ = 0.6."""
    early = demand(p1) * (1 - 0.5 * (1 - alpha) * theta + 0.1 * math.sin(14 * theta))
    return early, (demand(p2) - demand(p1)) * (1 + 0.5 * math.cos(9 * theta)) + jump * (theta > 0.6)
