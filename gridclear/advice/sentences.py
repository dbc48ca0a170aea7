"""Advice in sentences, for a person who has not read the paper."""

import math
from collections.abc import Mapping
from typing import Any

from gridclear.advice.advising import Advice

_POLICY_NAMES = {"no_clearance": "holding no sale", "naive": "releasing everything"}
_PHRASES = {
    "risk_aversion": "their risk aversion is {:g}",
    "patience": "their patience is {:g}",
    "salvage": "an unsold unit is worth {:g}",
    "demand": "demand is {}",
}


def format_amount(value: float) -> str:
    """Return a revenue or a number of units, to four digits or as a whole number."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def format_price(value: float) -> str:
    """Return a price with every digit, since one cent can decide whether a customer buys."""
    has_one_decimal = round(value, 10) == round(value, 1) != round(value)  # 12.5 reads as 12.50.
    return f"{value:,.2f}" if has_one_decimal else f"{value:,.12g}"


def format_percent(value: float) -> str:
    """Return a percentage to two digits. A tiny one shows as 0.001%, so it never reads as none."""
    return f"{value:,.0f}%" if value >= 9.95 else f"{value:.2g}%" if value >= 1e-3 else "0.001%"


def scenario_in_words(scenario: Mapping[str, Any]) -> str:
    """Return a clause such as "20% of customers would wait for a sale and demand is linear"."""
    *first, last = (
        f"{100 * (1 - value):.4g}% of customers would wait for a sale"
        if dim == "alpha"
        else _PHRASES[dim].format(value)
        for dim, value in scenario.items()
    )
    return f"{', '.join(first)} and {last}" if first else last


def instruction(advice: Advice) -> str:
    """Return the sentence that says what to charge and how many units to put in the sale."""
    p1, p2 = map(format_price, (advice.p1, advice.p2))
    if advice.release == 0:
        return f"Charge {p1}, and hold no sale."
    stock = "" if math.isinf(advice.capacity) else f" of your {advice.capacity:,.10g}"
    units = "unit" if advice.release == 1 and not stock else "units"
    may_sell_fewer = advice.problem.scenarios.most_units.min() < advice.release * (1 - 1e-9)
    count = ("up to " if may_sell_fewer else "") + format_amount(advice.release)
    return f"Charge {p1}, then mark down to {p2} and put {count}{stock} {units} in the sale."


def describe_advice(advice: Advice) -> str:
    """Return a paragraph on what to do, what it earns and how it compares, in whole units."""
    advice = advice.in_whole_units()
    problem, metrics = advice.problem, advice.metrics()
    salvage = problem.uncertain.get("salvage", [0])
    nothing_earns = (problem.best <= 0).all()
    if salvage[0] > advice.p1 and nothing_earns and metrics["revenue_max"] < 0:
        return f"Salvage the stock: an unsold unit is worth more than {format_price(advice.p1)}."

    outcome = f"That earns {_revenue_range(metrics, 'revenue')}"
    if salvage[-1] > 0:
        outcome += " more than salvaging all the stock"
    worst = {dim: metrics[f"worst_{dim}"] for dim, v in problem.uncertain.items() if len(v) > 1}
    if worst:
        outcome += f" across the {problem.n_scenarios:,} scenarios"
    if nothing_earns:
        outcome += "; no price on offer earns anything"
    elif metrics["regret_max"] == 0:
        outcome += ", the most on offer in each" if worst else ", the most on offer"
    else:
        outcome += f", at worst {format_percent(metrics['regret_max'])} short of the best choice"
        outcome += f" in hindsight (if {scenario_in_words(worst)})" if worst else ""
    if advice.release and salvage[-1] > advice.p2:
        sale_price = format_price(advice.p2)
        outcome += f", provided that you hold no sale if salvage proves above {sale_price}"
    return f"{instruction(advice)} {outcome}. {_comparison(advice, metrics)}"


def _comparison(advice: Advice, metrics: Mapping[str, Any]) -> str:
    """Return the sentence that compares the advice with holding no sale and with releasing all."""
    if advice.release == 0 and advice.problem.scenarios.most_units.max() == 0:
        return "Releasing everything would earn the same, since no unit would go in the sale."
    clauses, up_to = [], "up to " if advice.problem.n_scenarios > 1 else ""
    for policy, name in _POLICY_NAMES.items():
        regret, earned = metrics[f"regret_{policy}"], _revenue_range(metrics, f"revenue_{policy}")
        if (regret, earned) != (metrics["regret_max"], _revenue_range(metrics, "revenue")):
            shortfall = f" ({up_to}{format_percent(regret)} short)" if regret else ""
            clauses.append(f"{name} earns {earned}{shortfall}")
        elif policy == "naive" or advice.release > 0:  # Otherwise the policy is the advice itself.
            clauses.append(f"{name} earns as much as the advice")
    prices = "these prices" if advice.release else f"a sale price of {format_price(advice.p2)}"
    return f"At {prices}, {', and '.join(clauses)}."


def _revenue_range(metrics: Mapping[str, Any], prefix: str) -> str:
    low, high = (format_amount(metrics[f"{prefix}_{end}"]) for end in ("min", "max"))
    return low if low == high else f"{low} to {high}"
