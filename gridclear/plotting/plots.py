"""The public `plot` function, which checks its arguments and opens the cube for drawing."""

import itertools
import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from gridclear import limits
from gridclear.errors import InputError, import_optional
from gridclear.model.variables import canonical_name, split_names
from gridclear.plotting.pyplot_display import shown_by_pyplot
from gridclear.plotting.styles import choose_style, using_settings
from gridclear.sources.base import NO_VALID_CELL
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap, Normalize
    from matplotlib.figure import Figure

    from gridclear.store.opening import CubeLike


@shown_by_pyplot
def plot(
    cube: "CubeLike",
    variable: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    row: str | None = None,
    col: str | None = None,
    hue: str | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    col_wrap: int | None = None,
    figsize: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: "str | Normalize | None" = None,
    levels: int | Sequence[float] | None = None,
    robust: bool = False,
    add_legend: bool = True,
    add_colorbar: bool = True,
    style: str = "default",
    allow_incomplete: bool = False,
    **choices: Any,
) -> "Figure":
    """Draw a map of a variable over two axes, or lines over one.

    An axis that is neither drawn nor fixed shows its maximum for a gap, and otherwise its middle
    value. The title says which. Statistics get a panel for each policy.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube, a slice of one, or its statistics. For a grid, only what is drawn is solved.
    variable : str or list of str, optional
        A name, or an expression as in `describe`. By default "regime", or the histogram or the mean
        from `describe`. Lines may have several, with the same units.
    x, y : str, optional
        By default the first two axes that vary. `x` alone gives lines, and `x="theta"` one cell's
        revenue over θ, even from a cube with no θ axis.
    row, col : str, optional
        Axes to give a panel for each value. All panels share their scales.
    hue : str, optional
        An axis to give a line for each value.
    ax : matplotlib.axes.Axes, optional
        A panel of your own to draw in. Lines that are there already stay, and share a legend.
    title : str, optional
        In place of ours; "" gives none. It may hold maths, as in Matplotlib.
    col_wrap : int, optional
        The most panels side by side, with `col` alone.
    figsize : (float, float), optional
        In inches.
    cmap, vmin, vmax, norm, levels, robust : optional
        The colour scale of a map, as in xarray; `norm` may also be "log". `cmap` colours hues too.
    add_legend, add_colorbar : bool
        Whether to add the key.
    style : {"default", "print"}
        "print" is for a journal: black and grey, 3.4 inches wide, and saved at 600 dpi.
    allow_incomplete : bool
        Read an unfinished cube.
    **choices
        Values or ranges of axes, as in `select`.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it. In a script, save it with its `savefig`, or call `pyplot.show`.

    Examples
    --------
    >>> grid = gridclear.Grid("0.1:0.9:0.02", "0.1:0.9:0.02", [0.2, 0.8], "0.1:1:0.1")
    >>> gridclear.plot(grid, "regime", col="alpha", capacity=0.7).savefig("regimes.pdf")
    >>> gridclear.plot(grid, "gap_naive", x="capacity", hue="alpha").savefig("gaps.png")
    """
    roles = _check_roles({"row": row, "col": col, "hue": hue, "y": y, "x": x}, col_wrap)
    if figsize and not all(0 < side < math.inf for side in figsize[:2]):
        raise InputError("figsize is a width and a height in inches. Give finite numbers above 0.")
    # Matplotlib is optional, so the modules that need it are imported only here.
    import_optional("matplotlib", "plot", "Plotting")
    from gridclear.plotting.colours import ColourScale
    from gridclear.plotting.drawing import Drawing

    colours = ColourScale(cmap, vmin, vmax, norm, levels, robust)
    look = choose_style(style)
    # The user's own panel keeps the user's sizes of text.
    settings = using_settings(look.settings) if look.settings and ax is None else nullcontext()
    with open_view(cube, allow_incomplete) as whole, settings:
        view = whole.select(choices)
        if not view.has_valid_cells:
            raise InputError(NO_VALID_CELL)
        drawing = Drawing(
            view, roles, colours, ax, col_wrap, figsize, add_legend, add_colorbar, look
        )
        return drawing.draw(None if variable is None else split_names(variable), title)


def _check_roles(given: dict[str, str | None], col_wrap: int | None) -> dict[str, str]:
    """Return the axis of each role (row, col, hue, y or x) that is given, if they go together."""
    roles = {role: canonical_name(str(dim)) for role, dim in given.items() if dim is not None}
    for (a, dim), (b, other) in itertools.combinations(roles.items(), 2):
        if dim == other:
            raise InputError(f"{b} and {a} are both {dim}. Choose two different axes.")
    if {"hue", "y"} <= roles.keys():
        raise InputError("hue gives lines, and y a map. Drop one, or use row or col for panels.")
    is_wrappable = "col" in roles and "row" not in roles
    if col_wrap is not None and not (is_wrappable and col_wrap in range(1, limits.PLOT_PANELS + 1)):
        raise InputError("col_wrap is a number of panels, from 1. Use it with col, and no row.")
    return roles
