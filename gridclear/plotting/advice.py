"""Revenue against the release in each scenario, with the advice marked."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.advice.advising import Advice
from gridclear.advice.sentences import instruction, scenario_in_words
from gridclear.plotting.figures import LINE_COLOURS, new_figure, panels_in_a_square

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = len(LINE_COLOURS)
_MOST_DRAWN = 200


def draw_advice(titled: Sequence[tuple[str, Advice]]) -> "Figure":
    """A panel for each. One alone also shows its regrets, and names its scenarios."""
    if len(titled) > 1:
        figure, panels = panels_in_a_square(len(titled), (3.8, 3.0))
        for panel, (title, advice) in zip(panels, titled, strict=True):
            _draw(advice.in_whole_units(), title, panel, None)
        figure.supylabel("revenue", fontsize="medium")
        figure.supxlabel("units put in the sale", fontsize="medium")
    else:
        figure, panels = new_figure((7.5, 7), 2, sharex=True, height_ratios=[3, 2])
        _draw(titled[0][1].in_whole_units(), titled[0][0], *panels)
        panels[0].set_ylabel("revenue")
        panels[1].set(xlabel="units put in the sale", ylabel="short of the best choice (%)")
    keys = {k: h for p in panels for h, k in zip(*p.get_legend_handles_labels(), strict=True)}
    legend = figure.legend(
        keys.values(), keys, loc="outside upper center", ncols=2, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _draw(advice: Advice, title: str, panel: Any, regret_panel: Any) -> None:
    problem = advice.problem
    earned = advice.revenues([advice.release])
    most = max(problem.scenarios.most_units.max(), advice.release) * 1.08 or 1.0
    releases = np.union1d(np.linspace(0, most, 101 if len(earned) > 5_000 else 401), advice.release)
    revenues = advice.revenues(releases)
    regrets = 100 * problem.regrets(revenues)
    worst = int(problem.regrets(earned).argmax())
    varied = [dim for dim, values in problem.uncertain.items() if len(values) > 1] or ["alpha"]
    spread = np.linspace(0, len(earned) - 1, _MOST_DRAWN).round().astype(int)
    sampled = f" (about {_MOST_DRAWN} are drawn)" * (len(earned) > _MOST_DRAWN)

    for i in np.union1d(spread, [worst, earned.argmin(), earned.argmax()]).tolist():
        style = {"color": "0.6", "linewidth": 0.7, "label": "a scenario" + sampled}
        name = textwrap.fill(scenario_in_words({d: problem.scenario(i)[d] for d in varied}), 48)
        if regret_panel and len(earned) <= _MOST_NAMED:
            style = {"color": LINE_COLOURS[i], "label": name}
        elif i == worst and problem.regrets(earned).max() > 1e-9:
            name = f"hurts most: {name}" if regret_panel else "the scenario that hurts most"
            style = {"color": LINE_COLOURS[1], "zorder": 3, "label": name}
        panel.plot(releases, revenues[i], **style)
        if regret_panel:
            regret_panel.plot(releases, regrets[i], **style)
    for each in filter(None, [panel, regret_panel]):
        each.axvline(advice.release, color="black", linestyle="--", linewidth=1, label="the advice")
    if regret_panel:  # the choice is made near the bottom, which would otherwise be a flat line
        largest = regrets.max(axis=0)
        regret_panel.plot(releases, largest, "k:", zorder=4, label="the largest shortfall")
        regret_panel.plot(advice.release, largest[releases == advice.release], "ko", zorder=5)
        top = min(largest.max(), max(2 * largest.min(), 1.3 * largest[-1], largest.max() / 3))
        regret_panel.set_ylim(-0.03 * (top or 1), 1.05 * (top or 1))
    panel.yaxis.set_major_formatter("{x:,.6g}" if abs(revenues).max() < 1e6 else "{x:,.0f}")
    heading = f"{title:.40}: " * bool(title) + instruction(advice)
    panel.set_title(
        textwrap.fill(heading, 80 if regret_panel else 38), fontsize=10, parse_math=False
    )
