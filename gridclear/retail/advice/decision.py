"""Advice as a decision that someone can carry out, with what it gains and what it leaves unsold."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.kernels.fixed_prices.releases import REGRET_TOLERANCE
from gridclear.model.checks import Floats
from gridclear.retail.advice.choices import Advice


class Action(StrEnum):
    """What to do with a product, in the words of the column `action`."""

    NO_SALE = "hold no sale"
    EVERYTHING = "mark down whatever is left"
    SOME = "mark down some, and hold the rest back"
    SALVAGE = "salvage the stock"


class Decision(NamedTuple):
    """An action, with its outcomes. Each array has an entry for each scenario."""

    action: Action
    advice: Advice  # Its release is in whole units, and is infinite if nothing is held back.
    release_whole: float  # This is finite either way.
    revenue: Floats
    units_left: Floats  # NaN if the stock has no limit
    sells_out: NDArray[np.bool_]  # true where the whole stock sells at the full price
    gain_over_no_sale: Floats
    gain_over_everything: Floats

    @property
    def has_sale(self) -> bool:
        """Whether any units are marked down."""
        return self.action in (Action.EVERYTHING, Action.SOME)

    def as_row(self) -> dict[str, object]:
        """Return the columns of `gridclear advise` that describe the decision."""
        price = self.advice.p2 if self.has_sale else math.nan
        return {
            "action": self.action.value,
            "sale_price": price,
            "markdown_percent": round(100 * (1 - price / self.advice.full_price), 9),
            "units_left_min": self.units_left.min(),
            "units_left_max": self.units_left.max(),
        }


def decide(advice: Advice) -> Decision:
    """Return the decision for some advice. It holds stock back only where that earns more."""
    advice, problem, stock = advice.in_whole_units(), advice.problem, advice.capacity
    whole = advice.release
    _, sold, revenues, _ = problem.scenarios.outcomes(advice.p1, advice.p2, [whole, 0.0, math.inf])
    # Marking everything down is simpler, so it wins unless its worst or mean case is worse.
    shortfalls = np.array([problem.regrets(revenues).max(0), problem.shortfalls(revenues).mean(0)])
    is_simpler = (shortfalls[:, 2] <= shortfalls[:, 0] + REGRET_TOLERANCE).all()
    action, chosen = (Action.EVERYTHING, 2) if is_simpler else (Action.SOME, 0)
    if whole == 0:
        action, chosen = Action.NO_SALE, 1
    revenue, left = revenues[:, chosen], stock - sold[:, chosen]

    salvage = problem.uncertain.get("salvage", [0.0])[0]
    if salvage > advice.p1 and (problem.best <= 0).all() and revenue.max() < 0:
        action, revenue, left = Action.SALVAGE, np.zeros_like(revenue), np.full_like(left, stock)
    everything = revenues[:, 2] if whole > 0 else _best_full_markdown(advice)
    return Decision(
        action,
        advice._replace(release=math.inf if action is Action.EVERYTHING else whole),
        whole,
        revenue,
        np.where(left > 1e-9 * stock, left, 0.0 if stock < math.inf else math.nan),
        sold[:, 1] >= stock * (1 - 1e-9),
        revenue - revenues[:, 1],
        revenue - everything,
    )


def _best_full_markdown(advice: Advice) -> Floats:
    """Return the revenues of marking everything down to the price on offer that suits that best.

    Advice to hold no sale has no sale price of its own to compare at.
    """
    problem, best = advice.problem, np.array([-math.inf])
    for price in problem.sale_prices(advice.p1):
        revenues = problem.scenarios.outcomes(advice.p1, price, [math.inf]).revenue[:, 0]
        best = revenues if revenues.mean() > best.mean() else best
    return best
