"""Advice in sentences, for a person who has not read the paper."""

import math
from collections.abc import Mapping
from typing import Any

from gridclear.advice.advising import Advice

_RIVALS = {"no_clearance": "holding no sale", "naive": "releasing everything"}
_PHRASES = {
    "risk_aversion": "their risk aversion is {:g}",
    "patience": "their patience is {:g}",
    "salvage": "an unsold unit is worth {:g}",
    "demand": "demand is {}",
}


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def price(value: float) -> str:
    """Exactly, since a cent can cross a customer's valuation."""
    return (
        f"{value:,.2f}" if round(value, 10) == round(value, 1) != round(value) else f"{value:,.12g}"
    )


def percent(value: float) -> str:
    return f"{value:,.0f}%" if value >= 9.95 else f"{value:.2g}%" if value >= 1e-3 else "0.001%"


def scenario_in_words(scenario: Mapping[str, Any]) -> str:
    *first, last = (
        f"{100 * (1 - value):.4g}% of customers would wait for a sale"
        if dim == "alpha"
        else _PHRASES[dim].format(value)
        for dim, value in scenario.items()
    )
    return f"{', '.join(first)} and {last}" if first else last


def instruction(advice: Advice) -> str:
    p1, p2 = map(price, (advice.p1, advice.p2))
    if advice.release == 0:
        return f"Charge {p1}, and hold no sale."
    stock = "" if math.isinf(advice.capacity) else f" of your {advice.capacity:,.10g}"
    units = "unit" if advice.release == 1 and not stock else "units"
    limit = "up to " * bool(advice.question.market.most_units.min() < advice.release * (1 - 1e-9))
    sale = f"put {limit}{amount(advice.release)}{stock} {units} in the sale"
    return f"Charge {p1}, then mark down to {p2} and {sale}."


def sentences(advice: Advice) -> str:
    """What to do, what it earns, and how it compares. The figures are those of whole units."""
    advice = advice.in_whole_units()
    question, figures = advice.question, advice.figures()

    def earned(prefix: str) -> str:
        low, high = (amount(figures[f"{prefix}_{end}"]) for end in ("min", "max"))
        return low if low == high else f"{low} to {high}"

    outcome = f"That earns {earned('revenue')}"
    salvage = question.uncertain.get("salvage", [0])
    if salvage[-1] > 0:
        outcome += " more than salvaging all the stock"
    varied = {dim: figures[f"worst_{dim}"] for dim, v in question.uncertain.items() if len(v) > 1}
    outcome += f" across the {question.n_scenarios:,} scenarios" * bool(varied)
    if (question.best <= 0).all():
        outcome += "; no price on offer earns anything"
    elif figures["regret_max"] == 0:
        outcome += ", the most on offer" + " in each" * bool(varied)
    else:
        outcome += f", at worst {percent(figures['regret_max'])} short of the best choice"
        outcome += f" in hindsight (if {scenario_in_words(varied)})" if varied else ""

    if salvage[0] > advice.p1 and (question.best <= 0).all() and figures["revenue_max"] < 0:
        return f"Salvage the stock: an unsold unit is worth more than {price(advice.p1)}."
    if advice.release and salvage[-1] > advice.p2:
        outcome += f", provided that you hold no sale if salvage proves above {price(advice.p2)}"

    comparisons = []
    for rival, name in _RIVALS.items():
        regret, range_ = figures[f"regret_{rival}"], earned(f"revenue_{rival}")
        if (regret, range_) == (figures["regret_max"], earned("revenue")):
            comparisons += [f"{name} earns as much as the advice"] * (
                rival == "naive" or advice.release > 0
            )
        else:
            short = f" ({'up to ' * bool(varied)}{percent(regret)} short)" if regret else ""
            comparisons.append(f"{name} earns {range_}{short}")
    if advice.release == 0 and question.market.most_units.max() == 0:
        ending = "Releasing everything would earn the same, since no unit would go in the sale."
        return f"{instruction(advice)} {outcome}. {ending}"
    prices = "these prices" if advice.release else f"a sale price of {price(advice.p2)}"
    return f"{instruction(advice)} {outcome}. At {prices}, {', and '.join(comparisons)}."
