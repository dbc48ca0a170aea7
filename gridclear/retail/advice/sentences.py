"""Advice in sentences, for a person who has not read the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridclear.model.axes import AXES
from gridclear.model.checks import Floats
from gridclear.retail.advice.decision import Action, Decision
from gridclear.retail.advice.wording import (
    format_amount,
    format_percent,
    format_price,
    release_in_words,
)

_POLICY_NAMES = {"no_clearance": "holding no sale", "naive": "marking everything down"}
_MUCH_UNSOLD = 0.25  # Leftovers of this share of the stock get a remark.
_NOTABLE_LOSS = 0.01  # So does a chance of earning this much less than with no sale.


def scenario_in_words(scenario: Mapping[str, Any]) -> str:
    """Return a clause such as "20% of customers would wait for a sale and demand is linear"."""
    *first, last = (
        f"{100 * (1 - value):.4g}% of customers would wait for a sale"
        if dim == "alpha"
        else AXES[dim].clause.format(value)
        for dim, value in scenario.items()
    )
    return f"{', '.join(first)} and {last}" if first else last


def instruction(decision: Decision) -> str:
    """Return the sentence that says what to charge and what to mark down."""
    advice = decision.advice
    p1 = format_price(advice.p1)
    if decision.action is Action.SALVAGE:
        return f"Salvage the stock: an unsold unit is worth more than {p1}."
    if decision.action is Action.NO_SALE:
        return f"Charge {p1}, and hold no sale."
    release = release_in_words(
        advice.release,
        advice.p2,
        advice.capacity,
        [curve(0.0) for curve in advice.problem.curves],
        may_sell_fewer=advice.most_units.min() < advice.release * (1 - 1e-9),
    )
    return f"Charge {p1}, then {release}."


def describe_decision(decision: Decision) -> str:
    """Return a paragraph on what to do, what it earns and how it compares."""
    if decision.action is Action.SALVAGE:
        return instruction(decision)
    metrics = decision.advice.metrics()
    outcome = [_outcome(decision, metrics), *_unprofitable_scenario(decision)]
    return " ".join(
        [instruction(decision), *outcome, _comparison(decision, metrics), *remarks(decision)]
    )


def _outcome(decision: Decision, metrics: Mapping[str, Any]) -> str:
    """Return the sentence on what a decision earns, and how close that is to the best choice."""
    problem = decision.advice.problem
    outcome = f"That earns {_revenue_range(metrics, 'revenue')}"
    if problem.uncertain.get("salvage", [0])[-1] > 0:
        outcome += " more than salvaging all the stock"
    worst = {dim: metrics[f"worst_{dim}"] for dim, v in problem.uncertain.items() if len(v) > 1}
    if worst:
        outcome += f" across the {problem.n_scenarios:,} scenarios"
    if (problem.best <= 0).all():
        return f"{outcome}; no price on offer earns anything."
    # Regret is a share of the best revenue, so it covers only the scenarios where that is positive.
    where = " where anything can be earned" if _unprofitable_scenario(decision) else ""
    if metrics["regret_max"] == 0:
        return f"{outcome}, the most on offer{' in each' if worst else ''}{where}."
    shortfall = f"at worst {format_percent(metrics['regret_max'])} short of the best choice"
    hindsight = f" in hindsight (if {scenario_in_words(worst)})" if worst else ""
    return f"{outcome}, {shortfall}{hindsight}{where}."


def _unprofitable_scenario(decision: Decision) -> list[str]:
    """Return a sentence on the largest avoidable loss in a scenario where nothing can be earned."""
    problem = decision.advice.problem
    avoidable = np.where(problem.best <= 0, problem.best - decision.revenue, 0.0)
    if avoidable.max() <= 1e-9 * np.abs(decision.revenue).max():
        return []
    i = avoidable.argmax()
    scenario = {dim: v for dim, v in problem.scenario(i).items() if len(problem.uncertain[dim]) > 1}
    condition = f"If {scenario_in_words(scenario)}, it" if scenario else "It"
    lost, least = format_amount(-decision.revenue[i]), format_amount(abs(problem.best[i]))
    return [f"{condition} loses {lost}, where the best choice would lose {least}."]


def _comparison(decision: Decision, metrics: Mapping[str, Any]) -> str:
    """Return the sentence that compares a decision with the two simple policies."""
    advice = decision.advice
    if not (decision.has_sale or advice.problem.sale_prices(advice.p1).any()):
        return "No sale price on offer is between that and 0."
    if not decision.has_sale and advice.most_units.max() == 0:
        if decision.sells_out.all():
            return "Nothing would be left for a sale."
        return f"No unit would sell in a sale at {format_price(advice.p2)}."
    clauses, up_to = [], "up to " if advice.problem.n_scenarios > 1 else ""
    others = {Action.NO_SALE: ["naive"], Action.EVERYTHING: ["no_clearance"]}
    for policy in others.get(decision.action, _POLICY_NAMES):
        regret, earned = metrics[f"regret_{policy}"], _revenue_range(metrics, f"revenue_{policy}")
        shortfall = f" ({up_to}{format_percent(regret)} short)" if regret else ""
        clauses.append(f"{_POLICY_NAMES[policy]} earns {earned}{shortfall}")
    prices = "these prices" if decision.has_sale else f"a sale price of {format_price(advice.p2)}"
    return f"At {prices}, {', and '.join(clauses)}."


def remarks(decision: Decision, *, with_losses: bool = False) -> list[str]:
    """Return sentences on selling out and on leftovers, and perhaps on the chance of a loss."""
    stock, left, found = decision.advice.capacity, decision.units_left, []
    if stock == 0:
        return ["There is no stock to sell."]
    if decision.action is Action.SALVAGE:
        return []
    if decision.sells_out.all():
        found.append("It sells out at the full price, so a higher price may pay.")
    elif decision.sells_out.any():
        found.append("It may sell out at the full price.")
    if left.max() >= _MUCH_UNSOLD * stock:
        found.append(
            f"Of the stock, {format_span(left.round() if stock >= 10 else left)} units stay unsold."
        )
    loss = -decision.gain_over_no_sale
    if with_losses and (loss > _NOTABLE_LOSS * np.abs(decision.revenue)).any():
        found.append(f"The sale could earn up to {format_amount(loss.max())} less than no sale.")
    if with_losses and decision.action is Action.SOME and decision.gain_over_everything.mean() < 0:
        found.append(
            "Marking everything down earns more on average, but could earn "
            f"{format_amount(decision.gain_over_everything.max())} less."
        )
    return found


def format_span(values: Floats | list[float]) -> str:
    """Return the range of some amounts, or the one amount if they read alike."""
    low, high = format_amount(min(values)), format_amount(max(values))
    return low if low == high else f"{low} to {high}"


def _revenue_range(metrics: Mapping[str, Any], prefix: str) -> str:
    return format_span([metrics[f"{prefix}_min"], metrics[f"{prefix}_max"]])
