"""Creating and saving Matplotlib figures.

Figures are made without pyplot, so no display is needed. This module can be imported where
Matplotlib is not installed.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.io.atomic_write import atomic_write
from gridclear.io.locations import Location, suffix
from gridclear.model.variables import PICTURE_FORMATS
from gridclear.plotting.styles import DEFAULT, LINE_COLOURS, Style, using_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Size = tuple[float, float]  # A width and a height, in inches.

# The regimes are in the order of their codes, from 1.
REGIME_NAMES = ["sold out", "no clearance", "rationed", "full clearance"]
_COLUMN_WIDTH = 3.4
_PAGE_HEIGHT = 9
_TRUETYPE = {"pdf.fonttype": 42, "ps.fonttype": 42}  # Journals refuse Matplotlib's default, Type 3.


def new_figure(
    size: Size = (7, 5),
    n_panels: int = 1,
    n_columns: int = 1,
    style: Style = DEFAULT,
    **options: Any,
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its panels, row by row. `options` go to Matplotlib's `subplots`.

    Every column gets at least one panel, and the last row may be incomplete.
    """
    module = import_optional("matplotlib.figure", "plot", "Plotting")
    figure = module.Figure(size, layout="constrained")
    save_in_style(figure, style)
    figure.subplots(math.ceil(n_panels / n_columns), n_columns, **options)
    for spare in figure.axes[max(n_panels, n_columns) :]:
        spare.remove()
    for panel in figure.axes:
        panel.set_prop_cycle(color=LINE_COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        if style.is_print:  # Ticks are made when they are shown, outside the style's settings.
            panel.tick_params(labelsize=style.settings["xtick.labelsize"])
    return figure, figure.axes


def new_panel_grid(
    n_panels: int, panel_size: Size, x_label: str, y_label: str, style: Style
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its panels, in a nearly square grid with one pair of axis labels."""
    check_panels(n_panels)
    n_columns = math.ceil(math.sqrt(n_panels))
    n_rows = math.ceil(n_panels / n_columns)
    size = (max(panel_size[0] * n_columns, 7), max(panel_size[1] * n_rows + 0.8, 4.5))
    if style.is_print:  # These panels have their own ticks and long titles, so two fill a column.
        n_columns = 1 if n_panels == 1 else 2 if n_panels <= 10 else max(n_columns, 4)
        size = print_size(n_panels, n_columns, _COLUMN_WIDTH / 2)
    figure, panels = new_figure(size, n_panels, n_columns, style)
    figure.supylabel(y_label, fontsize="medium")
    figure.supxlabel(x_label, fontsize="medium")
    return figure, panels


def print_size(n_panels: int, n_columns: int, least_width: float = 0.85) -> Size:
    """Return a column's width, or more if the panels need it, and a height for `fit_height`."""
    width = max(_COLUMN_WIDTH, least_width * n_columns)
    return width, 2 + width / n_columns * math.ceil(n_panels / n_columns)


def fit_height(figure: "Figure", panels: Sequence["Axes"], aspect: float) -> None:
    """Set the height that gives the first panel this height-to-width ratio, if a page allows."""
    most = max(_PAGE_HEIGHT, figure.get_figheight() * (figure.get_figwidth() > _COLUMN_WIDTH))
    for _ in range(2):  # The ticks change with the height, and the margins with the ticks.
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        width, height = panels[0].bbox.size
        rows = {round(panel.bbox.y0): panel.bbox.height / figure.dpi for panel in panels}
        wanted = figure.get_figheight() + sum(rows.values()) * (aspect * width / height - 1)
        figure.set_figheight(round(min(wanted, most), 2))


def save_in_style(figure: "Figure", style: Style) -> None:
    """Make the figure's own `savefig` embed TrueType fonts, and use the style's resolution."""
    vars(figure)["savefig"] = partial(_savefig, figure, {**_TRUETYPE, **style.settings})


def _savefig(figure: "Figure", settings: dict[str, Any], fname: Any, **options: Any) -> None:
    from matplotlib.backends.backend_pdf import PdfPages

    if isinstance(fname, PdfPages):  # It embeds fonts on closing, and the text must match them.
        settings = {key: value for key, value in settings.items() if key not in _TRUETYPE}
    with using_settings(settings):
        type(figure).savefig(figure, fname, **options)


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
        raise InputError(f"Cannot draw to {path}. End the name in .png, .svg, .pdf or .eps.")


def save(figure: "Figure", path: Location) -> bytes:
    """Write a figure in the format of the path's suffix, and return the bytes, for embedding."""
    with (
        atomic_write(path) as temporary,
        using_settings({"savefig.dpi": 130}),
    ):  # Print has its own.
        figure.savefig(temporary, format=suffix(path)[1:])
        return temporary.read_bytes()
