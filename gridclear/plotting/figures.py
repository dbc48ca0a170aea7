"""Creating and saving Matplotlib figures, and the colours that all pictures share.

Figures are made without pyplot, so no display is needed. This module can be imported where
Matplotlib is not installed.
"""

import math
from typing import TYPE_CHECKING, Any

from gridclear import limits
from gridclear.core.variables import PICTURE_FORMATS
from gridclear.errors import InputError, import_optional
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Size = tuple[float, float]  # A width and a height, in inches.

# These are Paul Tol's "bright" colours, which readers with any colour blindness can tell apart.
LINE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#CCBB44", "#66CCEE", "#EE6677")
# The regimes are in the order of their codes, from 1.
REGIME_NAMES = ["sold out", "no clearance", "rationed", "full clearance"]
REGIME_COLOURS = ["#BBBBBB", "#4477AA", "#AA3377", "#CCBB44"]


def new_figure(
    size: Size = (7, 5), n_panels: int = 1, n_columns: int = 1, **options: Any
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its panels, row by row. `options` go to Matplotlib's `subplots`.

    Every column gets at least one panel, and the last row may be incomplete.
    """
    module = import_optional("matplotlib.figure", "plot", "Plotting")
    figure = module.Figure(size, layout="constrained")
    figure.subplots(math.ceil(n_panels / n_columns), n_columns, **options)
    for spare in figure.axes[max(n_panels, n_columns) :]:
        spare.remove()
    for panel in figure.axes:
        panel.set_prop_cycle(color=LINE_COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def new_panel_grid(
    n_panels: int, panel_size: Size, x_label: str, y_label: str
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its panels, in a nearly square grid with one pair of axis labels."""
    check_panels(n_panels)
    n_columns = math.ceil(math.sqrt(n_panels))
    n_rows = math.ceil(n_panels / n_columns)
    size = (max(panel_size[0] * n_columns, 7), max(panel_size[1] * n_rows + 0.8, 4.5))
    figure, panels = new_figure(size, n_panels, n_columns)
    figure.supylabel(y_label, fontsize="medium")
    figure.supxlabel(x_label, fontsize="medium")
    return figure, panels


def check_panels(count: int) -> None:
    """Raise an InputError if one figure cannot hold this many panels."""
    if count > limits.PLOT_PANELS:
        raise InputError(
            f"That picture has {count:,} panels, and the limit is {limits.PLOT_PANELS}. Choose "
            "fewer, as with --product or --sel."
        )


def check_picture_path(path: Location) -> None:
    """Raise an InputError unless the path's suffix names a format that `save` can write."""
    if suffix(path) not in PICTURE_FORMATS:
        raise InputError(f"Cannot draw to {path}. End the name in .png, .svg or .pdf.")


def save(figure: "Figure", path: Location) -> bytes:
    """Write a figure in the format of the path's suffix, and return the bytes, for embedding."""
    with atomic_write(path) as partial:
        figure.savefig(partial, format=suffix(path)[1:], dpi=130)
        return partial.read_bytes()
