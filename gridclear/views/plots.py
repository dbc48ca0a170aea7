"""Maps and lines of a cube, as Matplotlib figures. No display is needed."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.engine.sources import NO_VALID_CELL, View, is_placeholder
from gridclear.errors import InputError, require
from gridclear.store.opening import as_view
from gridclear.tables.replacing import replacing
from gridclear.values import Floats
from gridclear.variables import (
    AXES,
    CELL_DIMS,
    REGIMES,
    VARIABLES,
    canonical,
    choose_axes,
    choose_stored,
    label,
)
from gridclear.views.slices import (
    LINE_COLOURS,
    REGIME_COLOURS,
    fix_at_middles,
    read_picture,
    solve_cell,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridclear.store.opening import CubeLike

_FORMATS = (".png", ".svg", ".pdf")
_CURVES = ("psi", "pi")


def plot(
    cube: "CubeLike",
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    *,
    allow_incomplete: bool = False,
    **choices: Any,
) -> "Figure":
    """A map of a variable over two axes, or lines over `x` alone.

    Keywords fix axes as in `select`. An axis that is neither drawn nor fixed shows its maximum for
    a gap, and otherwise its middle value; the title says which. Lines may have several variables,
    parted by commas. `x="theta"` draws one cell's Ψ and Π, even from a cube with no θ axis.
    """
    view = as_view(cube, allow_incomplete).select(choices)
    if not view.has_valid_cells:
        raise InputError(NO_VALID_CELL)
    figure, panel = new_figure()
    x, y = x and canonical(x), y and canonical(y)
    is_one_cell = all(len(view.axes[dim]) == 1 for dim in CELL_DIMS)
    if y is None and (x == "theta" or (x is None and (variable in _CURVES or is_one_cell))):
        if variable is not None and not set(variable.split(",")) <= set(_CURVES):
            raise InputError(f"{variable} is one number here. Draw it over an axis that varies.")
        fixed = fix_at_middles(view, CELL_DIMS)
        draw_revenue_curve(panel, solve_cell(fixed))
        _set_title(panel, "revenue over θ", view, fixed, CELL_DIMS)
        return figure

    stored = view.source.variables
    names = choose_stored(variable or ("regime" if "regime" in stored else stored[0]), stored)
    dims = VARIABLES[names[0]].dims
    drawn = _drawn_axes(view, dims, x, y)
    kinds = {(VARIABLES[name].units, VARIABLES[name].dims) for name in names}
    if len(kinds) > 1 or (len(names) > 1 and len(drawn) > 1):
        raise InputError(
            f"Cannot draw {', '.join(names)} together. A map takes one variable, and lines take "
            "variables with the same units."
        )
    others = [dim for dim in dims if dim not in drawn]
    fixed = view if names[0].startswith("gap_") else fix_at_middles(view, others)
    pictures = {name: read_picture(fixed, name, drawn[::-1]) for name in names}
    positions = [
        _label_axis(axis, dim, view.axes[dim])
        for axis, dim in zip((panel.xaxis, panel.yaxis), drawn, strict=False)
    ]
    if len(drawn) == 2:
        _draw_map(panel, names[0], positions, pictures[names[0]])
    else:
        _draw_lines(panel, positions[0], pictures)
    _set_title(
        panel, " and ".join(VARIABLES[name].long_name for name in names), view, fixed, others
    )
    return figure


def new_figure() -> tuple["Figure", Any]:
    figure = require("matplotlib.figure", "plot", "Plotting").Figure((7, 5), layout="constrained")
    panel = figure.add_subplot()
    panel.set_prop_cycle(color=LINE_COLOURS)
    panel.spines[["top", "right"]].set_visible(False)
    return figure, panel


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot draw to {path.name}. End the name in .png, .svg or .pdf.")


def save(figure: "Figure", path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=130)


def draw_revenue_curve(panel: Any, cell: Any) -> None:
    panel.plot(cell.theta, cell.psi, "--", color="0.45", label="Ψ, without a capacity limit")
    panel.plot(cell.theta, cell.pi, linewidth=2.5, marker="o", markevery=[0], label="Π, attainable")
    panel.axvline(
        float(cell.theta_max),
        color="0.2",
        linestyle=":",
        label=_typeset(f"θ̄ = {cell.theta_max:.4g}"),
    )
    optimum = f"optimum: θ* = {cell.theta_opt:.4g}, revenue {cell.revenue_opt:.6g}"
    panel.plot(cell.theta_opt, cell.revenue_opt, "*", markersize=15, label=optimum)
    panel.set(xlabel=label("theta"), ylabel=f"revenue ({VARIABLES['pi'].units})")
    panel.legend()


def _typeset(text: str) -> str:
    return text.replace("θ̄", r"$\bar{\theta}$")  # the font sets the combining bar inside the θ


def _drawn_axes(view: View, dims: tuple[str, ...], x: str | None, y: str | None) -> list[str]:
    labelled = [dim for dim in dims if not is_placeholder(view.axes[dim])]
    named = choose_axes(filter(None, [x, y]), labelled)
    if x is not None and x == y:
        raise InputError(f"x and y are both {x}. Choose two different axes.")
    if x is not None:
        return named
    free = [dim for dim in labelled if len(view.axes[dim]) > 1 and dim != y]
    if not free:
        raise InputError("No other axis varies here. Fix fewer axes, or name one with x.")
    return free[:1] + (named or free[1:2])


def _label_axis(axis: Any, dim: str, values: Floats) -> Floats:
    """Label an axis and return where its values go. Infinity goes one step past the rest."""
    axis.set_label_text(label(dim))
    finite = values[np.isfinite(values)]
    if len(finite) == len(values):
        return values
    step = np.ptp(finite) / min(len(finite) - 1, 8) if len(finite) > 1 else 1.0
    positions = np.where(np.isfinite(values), values, finite.max(initial=0.0) + step)
    shown = finite[:: max(len(finite) // 5, 1)]
    shown = shown[shown < positions.max() - step / 2]
    axis.set_ticks([*shown, positions.max()], [*(f"{value:.4g}" for value in shown), "∞"])
    return positions


def _edges(centres: Floats) -> Floats:
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (centres[0] or 1.0)
    middles = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _draw_map(panel: Any, name: str, positions: list[Floats], values: Any) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    edges = map(_edges, positions)
    if name != "regime":
        mesh = panel.pcolormesh(*edges, values, cmap="viridis", rasterized=True)
        panel.figure.colorbar(mesh, label=_typeset(label(name)))
        return
    colours = ListedColormap(list(REGIME_COLOURS.values()))
    valid = np.ma.masked_equal(values, 0)
    panel.pcolormesh(*edges, valid, cmap=colours, vmin=0.5, vmax=colours.N + 0.5, rasterized=True)
    keys = [
        Patch(color=colour, label=key.replace("_", " ")) for key, colour in REGIME_COLOURS.items()
    ]
    panel.figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _draw_lines(panel: Any, positions: Floats, pictures: dict[str, Any]) -> None:
    for (name, values), dashes in zip(pictures.items(), ["-", "--", ":", "-."] * 2, strict=False):
        marker = "." if len(positions) <= 50 else None
        if name == "regime":
            values, dashes, marker = np.ma.masked_equal(values, 0), "", "s"
            panel.set_yticks(range(1, len(REGIMES)), [key.replace("_", " ") for key in REGIMES[1:]])
        panel.plot(positions, values, linestyle=dashes, marker=marker, label=_typeset(label(name)))
    first = next(iter(pictures))
    panel.set_ylabel(_typeset(label(first)) if len(pictures) == 1 else VARIABLES[first].units)
    if len(pictures) > 1:
        panel.legend()


def _set_title(panel: Any, subject: str, asked: View, shown: View, dims: Any) -> None:
    notes = []
    for dim in (dim for dim in dims if not is_placeholder(shown.axes[dim])):
        symbol, values = AXES[dim].symbol, shown.axes[dim]
        if len(values) > 1:
            notes.append(f"maximum over {symbol} ({values.min():.6g} to {values.max():.6g})")
        else:
            is_default = len(asked.axes[dim]) > 1
            notes.append(f"{symbol} = {values[0]:.6g}" + " (middle value)" * is_default)
    attrs = shown.source.attrs
    if "demand" in attrs:
        notes.append(f"demand: {str(attrs['demand'])[:80]}")
    if "incomplete" in attrs:
        notes.append("UNFINISHED CUBE")
    lines = [
        subject[0].upper() + subject[1:] if subject[0].isascii() else subject,
        *textwrap.wrap(", ".join(notes), 72),
    ]
    panel.set_title("\n".join(lines).replace("= inf", "= ∞"), fontsize=10, parse_math=False)
