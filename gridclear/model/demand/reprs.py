"""What a prompt or a notebook shows of a curve."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from gridclear.model.checks import Floats

if TYPE_CHECKING:
    from gridclear.retail.estimation.summary import FitSummary

_WIDTH, _HEIGHT = 260, 110  # The sketch has this many pixels.


def describe_fit(summary: FitSummary | None) -> list[str]:
    """Return lines on the data behind a curve, and on how far to trust it."""
    if summary is None:
        return []
    low, high = summary.seen_prices
    row, fit = summary.as_row(), f"{summary.method} fit" if summary.parameters else summary.method
    lines = [f"{fit} from {summary.n_rows:,} rows, at prices from {low:.6g} to {high:.6g}"]
    if summary.uncertainty:
        lines.append(
            f"elasticity {row['elasticity']:.2f}; b is {row['b_low']:.3g} to {row['b_high']:.3g}, "
            "with 90% confidence"
        )
    return lines + [f"caution: {caveat}" for caveat in summary.fit_caveats()]


def as_html(
    name: str, demand: Callable[[Floats], Floats], top_price: float, summary: FitSummary | None
) -> str:
    """Return a curve's name and fit, and a sketch of it from the price 0 to `top_price`."""
    quantities = demand(np.linspace(0, top_price, _WIDTH))
    heights = _HEIGHT * (1 - quantities / (quantities[0] or 1))
    points = " ".join(f"{x},{y:.1f}" for x, y in enumerate(heights))
    text = "<br>".join([f"<b>Demand {escape(name)}</b>", *map(escape, describe_fit(summary))])
    return (
        f'<p>{text}</p><svg width="{_WIDTH + 70}" height="{_HEIGHT + 30}" font-size="12" '
        'fill="currentColor"><g transform="translate(60 10)">'
        f'<path d="M0,0 V{_HEIGHT} H{_WIDTH}" fill="none" stroke="currentColor"/>'
        f'<polyline points="{points}" fill="none" stroke="#4477AA" stroke-width="2"/>'
        f'<g text-anchor="end"><text x="-5" y="5">{quantities[0]:.4g}</text>'
        f'<text x="-5" y="{_HEIGHT // 2}">units</text><text x="-5" y="{_HEIGHT + 15}">0</text>'
        f'<text x="{_WIDTH // 2 + 15}" y="{_HEIGHT + 15}">price</text>'
        f'<text x="{_WIDTH}" y="{_HEIGHT + 15}">{top_price:.4g}</text></g></g></svg>'
    )
