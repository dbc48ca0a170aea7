"""The styles of a figure: colours for a screen, or black and grey for a journal's column.

This module can be imported where Matplotlib is not installed.
"""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from gridclear.errors import import_optional, unknown_name_error
from gridclear.kernels.results import ITEMS, MONEY, PRICE

# These are Paul Tol's "bright" colours, which readers with any colour blindness can tell apart.
LINE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#CCBB44", "#66CCEE", "#EE6677")
# Regimes are in the order of their codes, from 1. They differ in lightness, from each other and
# from a blank cell. Rationing is the darkest, because its region is often a sliver.
REGIME_COLOURS = ["#DDDDDD", "#4477AA", "#661144", "#CCAA33"]
DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^Dvx+"  # Their count is coprime to that of the dashes, so pairs seldom repeat.

_GENERIC_UNITS = re.compile(rf"\s\(({PRICE}|{MONEY}|{ITEMS})\)$")
_settings_lock = threading.RLock()  # Matplotlib's settings are global.


class Style(NamedTuple):
    """The colours of a figure, and the Matplotlib settings under which it is drawn and saved."""

    is_print: bool
    line_colours: tuple[str, ...]
    regime_colours: list[str]
    settings: Mapping[str, Any]

    def label(self, text: str) -> str:
        """Return an axis's label. Print drops units such as "currency", which name no real one."""
        return _GENERIC_UNITS.sub("", text).replace("(percent)", "(%)") if self.is_print else text


DEFAULT = Style(False, LINE_COLOURS, REGIME_COLOURS, {})
PRINT = Style(
    True,
    ("black", "0.45") * 3,
    ["0.88", "0.44", "black", "0.67"],
    {
        **dict.fromkeys(["font.size", "axes.labelsize"], 8),
        **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 7),
        **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
        **dict.fromkeys(["xtick.major.size", "ytick.major.size", "axes.titlepad"], 3),
        **dict.fromkeys(["xtick.major.pad", "ytick.major.pad", "axes.labelpad"], 2),
        "lines.linewidth": 1.1,
        "lines.markersize": 4,
        "legend.columnspacing": 1,
        "legend.handletextpad": 0.5,
        "savefig.dpi": 600,
    },
)


def choose_style(name: str) -> Style:
    """Return the style with this name, or raise InputError."""
    styles = {"default": DEFAULT, "print": PRINT}
    if not isinstance(name, str) or name not in styles:
        raise unknown_name_error("style", str(name), styles)
    return styles[name]


@contextmanager
def using_settings(settings: Mapping[str, Any]) -> Iterator[None]:
    """Change Matplotlib's settings within a block."""
    with _settings_lock, import_optional("matplotlib", "plot", "Plotting").rc_context(settings):
        yield
