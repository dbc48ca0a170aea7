"""The figure of `gridclear advise`: regret against the release, with a line for each scenario."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gridclear.plotting.figures import fit_height, new_figure, new_panel_grid, print_size
from gridclear.plotting.styles import MARKERS, Style, choose_style, using_settings
from gridclear.retail.advice.decision import Decision
from gridclear.retail.advice.sentences import instruction, scenario_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_SCENARIOS = 200  # More lines than this would hide each other.
_X_LABEL, _REGRET_LABEL = "units put in the sale", "short of the best choice (%)"


def draw_advice(titled: Sequence[tuple[str, Decision]], *, style: str = "default") -> "Figure":
    """Return a figure with a panel of regrets for each pair of a title and its decision.

    The advice is where the largest regret is lowest. A single decision has room for more: another
    panel shows its revenues, and the legend names its scenarios.
    """
    look = choose_style(style)
    with using_settings(look.settings):
        return _draw_figure(titled, look)


def _draw_figure(titled: Sequence[tuple[str, Decision]], look: Style) -> "Figure":
    if len(titled) > 1:
        figure, panels = new_panel_grid(len(titled), (3.8, 3.0), _X_LABEL, _REGRET_LABEL, look)
        for panel, (title, decision) in zip(panels, titled, strict=True):
            _draw_scenarios(decision, title, look, None, panel)
    else:
        size = print_size(2, 1) if look.is_print else (7.5, 7)
        figure, panels = new_figure(size, 2, 1, look, sharex=True, height_ratios=[3, 2])
        _draw_scenarios(titled[0][1], titled[0][0], look, *panels)
        panels[0].set_ylabel("revenue")
        y_label = textwrap.fill(_REGRET_LABEL, 18) if look.is_print else _REGRET_LABEL
        panels[1].set(xlabel=_X_LABEL, ylabel=y_label)
    # Many lines share a label, which the legend lists once.
    lines = {str(line.get_label()): line for panel in panels for line in panel.lines}
    handles = [line for label, line in lines.items() if not label.startswith("_")]
    n_columns = 1 if look.is_print and max(map(len, lines)) > 26 else 2
    options: dict = {"ncols": n_columns, "fontsize": None if look.is_print else 9}
    legend = figure.legend(handles=handles, loc="outside upper center", frameon=False, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)
    if look.is_print:
        fit_height(figure, panels, 0.72 if len(titled) > 1 else 0.6)
    return figure


def _draw_scenarios(
    decision: Decision, title: str, look: Style, revenue_panel: "Axes | None", panel: "Axes"
) -> None:
    """Draw each scenario's regret on `panel`, and its revenue if there is a panel for that.

    A dashed line marks the advised release. A few scenarios get a colour and a marker each.
    Otherwise they are grey, except the one in which the advice has its largest regret.
    """
    advice, problem = decision.advice, decision.advice.problem
    earned = advice.revenues([advice.release])
    most = advice.most_units.max()
    advised = most if math.isinf(advice.release) else advice.release
    end = max(most, advised) * 1.08 or 1.0
    releases = np.union1d(np.linspace(0, end, 101 if len(earned) > 5_000 else 401), advised)
    revenues = advice.revenues(releases)
    regrets = 100 * problem.regrets(revenues)
    worst = int(problem.regrets(earned).argmax())
    varied = [dim for dim, values in problem.uncertain.items() if len(values) > 1] or ["alpha"]
    sample = np.linspace(0, len(earned) - 1, _MAX_SCENARIOS).round().astype(int)
    note = f" (about {_MAX_SCENARIOS} are drawn)" if len(earned) > _MAX_SCENARIOS else ""
    drawn = {panel: regrets} | ({revenue_panel: revenues} if revenue_panel else {})

    # The sample always includes the scenarios with the largest regret and the extreme revenues.
    for i in np.union1d(sample, [worst, earned.argmin(), earned.argmax()]).tolist():
        style: dict = {"color": "0.6", "linewidth": 0.7, "label": "a scenario" + note}
        name = textwrap.fill(scenario_in_words({d: problem.scenario(i)[d] for d in varied}), 48)
        if revenue_panel and len(earned) <= len(look.line_colours):
            style = {"color": look.line_colours[i], "label": name, "marker": MARKERS[i]}
            style |= {"markevery": (8 * i, 50), "markersize": 3 if look.is_print else 4.5}
        elif i == worst and problem.regrets(earned).max() > 1e-9:
            name = f"hurts most: {name}" if revenue_panel else "the scenario that hurts most"
            colour = "black" if look.is_print else look.line_colours[1]
            style = {"color": colour, "zorder": 3, "label": name}
        for each, values in drawn.items():
            each.plot(releases, values[i], **style)
    for each in drawn:
        each.axvline(advised, color="black", linestyle="--", linewidth=1, label="the advice")
    largest = regrets.max(axis=0)
    panel.plot(releases, largest, "k:", linewidth=2, zorder=4, label="the largest shortfall")
    panel.plot(advised, largest[releases == advised], "ko", zorder=5)
    # The choice is made among the small regrets, which would look flat on the full scale.
    top = min(largest.max(), max(2 * largest.min(), 1.3 * largest[-1], largest.max() / 3))
    panel.set_ylim(-0.03 * (top or 1), 1.05 * (top or 1))
    if revenue_panel:
        digits = "{x:,.6g}" if abs(revenues).max() < 1e6 else "{x:,.0f}"
        revenue_panel.yaxis.set_major_formatter(digits)
    text = f"{title:.40}: {instruction(decision)}" if title else instruction(decision)
    widths = (46, 22) if look.is_print else (80, 38)
    text = textwrap.fill(text, widths[0] if revenue_panel else widths[1])
    (revenue_panel or panel).set_title(text, fontsize="medium", parse_math=False)
