"""The models of docs/your-own-model.md, for --model examples/models.py:NAME."""

import gridclear


@gridclear.Model
def waiting_cost(theta, p1, p2, alpha, demand, cost=0.0):
    gain = theta * (p1 - p2) - cost
    indifferent = p1 + gain / (1 - theta) if gain > 0 else p1
    early = alpha * demand(p1) + (1 - alpha) * demand(indifferent)
    return early, demand(p2) - early


@gridclear.Model
def bargain_hunters(theta, p1, p2, alpha, demand, hunters=0.0):
    indifferent = p2 + (p1 - p2) / (1 - theta)
    early = alpha * demand(p1) + (1 - alpha) * demand(indifferent)
    return early, demand(p2) - early + hunters * theta * demand(p2)


strategic = gridclear.Demand.exponential(a=1, b=1.5)


@gridclear.Model
def two_curves(theta, p1, p2, alpha, demand):
    indifferent = p2 + (p1 - p2) / (1 - theta)
    early = alpha * demand(p1) + (1 - alpha) * strategic(indifferent)
    everyone = alpha * demand(p2) + (1 - alpha) * strategic(p2)
    return early, everyone - early
