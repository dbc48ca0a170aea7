"""Making and saving Matplotlib figures. No display is needed."""

import math
from typing import TYPE_CHECKING, Any

from gridclear import limits
from gridclear.core.variables import PICTURE_FORMATS
from gridclear.errors import InputError, import_optional
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Paul Tol's "bright" colours, which readers with any colour blindness can tell apart.
REGIME_COLOURS = {
    "sold_out": "#BBBBBB",
    "no_clearance": "#4477AA",
    "rationed": "#AA3377",
    "full_clearance": "#CCBB44",
}
REGIME_NAMES = [name.replace("_", " ") for name in REGIME_COLOURS]
LINE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#CCBB44", "#66CCEE", "#EE6677")


def new_figure(
    size: tuple[float, float] = (7, 5), n_rows: int = 1, n_columns: int = 1, **options: Any
) -> tuple["Figure", list[Any]]:
    """A figure and its panels, row by row."""
    figure = import_optional("matplotlib.figure", "plot", "Plotting").Figure(
        size, layout="constrained"
    )
    panels = figure.subplots(n_rows, n_columns, squeeze=False, **options).ravel().tolist()
    for panel in panels:
        panel.set_prop_cycle(color=LINE_COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def check_panels(count: int) -> None:
    if count > limits.PLOT_PANELS:
        raise InputError(
            f"That picture has {count:,} panels, and the limit is {limits.PLOT_PANELS}. Choose "
            "fewer, as with --product or --sel."
        )


def panels_in_a_square(count: int, each: tuple[float, float]) -> tuple["Figure", list[Any]]:
    check_panels(count)
    n_columns = math.ceil(math.sqrt(count))
    n_rows = math.ceil(count / n_columns)
    size = (max(each[0] * n_columns, 7), max(each[1] * n_rows + 0.8, 4.5))
    figure, panels = new_figure(size, n_rows, n_columns)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def check_picture_path(path: Location) -> None:
    if suffix(path) not in PICTURE_FORMATS:
        raise InputError(f"Cannot draw to {path}. End the name in .png, .svg or .pdf.")


def save(figure: "Figure", path: Location) -> bytes:
    """Returns what was written."""
    with atomic_write(path) as partial:
        figure.savefig(partial, format=suffix(path)[1:], dpi=130)
        return partial.read_bytes()
