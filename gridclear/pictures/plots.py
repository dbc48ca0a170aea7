"""Maps and lines of a cube, as Matplotlib figures. No display is needed."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from gridclear.engine.sources import NO_VALID_CELL, Labels, View
from gridclear.errors import InputError
from gridclear.model.selection import is_numeric
from gridclear.pictures.figures import REGIME_COLOURS, new_figure
from gridclear.pictures.slices import (
    drawing_order,
    fix_at_middles,
    holds_regimes,
    read_picture,
    solve_cell,
    without_repeats,
)
from gridclear.store.opening import viewing
from gridclear.tables.writing import readable
from gridclear.values import Floats
from gridclear.variables import (
    REGIMES,
    VARIABLES,
    canonical,
    choose_axes,
    choose_stored,
    describe,
    label,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridclear.store.opening import CubeLike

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
    with viewing(cube, allow_incomplete) as whole:
        view = whole.select(choices)
        if not view.has_valid_cells:
            raise InputError(NO_VALID_CELL)
        figure, (panel,) = new_figure()
        x, y = x and canonical(x), y and canonical(y)
        cell_dims = [dim for dim in view.axes if dim != "theta"]
        is_one_cell = all(len(view.axes[dim]) == 1 for dim in cell_dims)
        if y is None and (x == "theta" or (x is None and (variable in _CURVES or is_one_cell))):
            if variable is not None and not set(variable.split(",")) <= set(_CURVES):
                raise InputError(
                    f"{variable} is one number here. Draw it over an axis that varies."
                )
            fixed = fix_at_middles(view, cell_dims)
            draw_revenue_curve(panel, solve_cell(fixed))
            _set_title(panel, "revenue over θ", view, fixed, cell_dims, fixed.attrs_of([]))
        else:
            _draw_variables(panel, view, variable, x, y)
    return figure


def _draw_variables(
    panel: Any, view: View, variable: str | None, x: str | None, y: str | None
) -> None:
    stored = view.source.variables
    names = choose_stored(variable or ("regime" if "regime" in stored else [*stored][:1]), stored)
    dims = view.dims(names[0])
    drawn = _drawn_axes(view, dims, x, y)
    kinds = {(describe(name).units, view.dims(name)) for name in names}
    if len(kinds) > 1 or (len(names) > 1 and len(drawn) > 1):
        raise InputError(
            f"Cannot draw {', '.join(names)} together. A map takes one variable, and lines take "
            "variables with the same units."
        )
    others = [dim for dim in dims if dim not in drawn]
    if names[0].startswith("gap_"):
        shown = without_repeats(view, names, drawn)
    else:
        shown = without_repeats(fix_at_middles(view, others), names, dims)
    pictures = {name: read_picture(shown, name, drawn[::-1]) for name in names}
    positions = [
        _label_axis(axis, dim, shown.axes[dim][drawing_order(shown.axes[dim])])
        for axis, dim in zip((panel.xaxis, panel.yaxis), drawn, strict=False)
    ]
    as_regimes = holds_regimes(view, names[0])
    if len(drawn) == 2:
        _draw_map(panel, names[0], positions, pictures[names[0]], as_regimes)
    else:
        _draw_lines(panel, positions[0], pictures, as_regimes)
    _set_title(
        panel,
        " and ".join(describe(name).long_name for name in names),
        view,
        shown,
        others,
        shown.attrs_of(names),
    )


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
    return text.replace("$", r"\$").replace(
        "θ̄", r"$\bar{\theta}$"
    )  # the font sets the combining bar inside the θ


def _drawn_axes(view: View, dims: tuple[str, ...], x: str | None, y: str | None) -> list[str]:
    named = choose_axes(filter(None, [x, y]), dims)
    if x is not None and x == y:
        raise InputError(f"x and y are both {x}. Choose two different axes.")
    if x is not None:
        return named
    free = [dim for dim in dims if len(view.axes[dim]) > 1 and dim != y]
    if not free:
        raise InputError("No other axis varies here. Fix fewer axes, or name one with x.")
    return free[:1] + (named or free[1:2])


def _label_axis(axis: Any, dim: str, values: Labels) -> Floats:
    """Label an axis and return where its values go. Infinity goes one step past the rest."""
    axis.set_label_text(label(dim), parse_math=False)
    if not is_numeric(values):
        axis.set_ticks(range(len(values)), list(map(str, values)), parse_math=False)
        return np.arange(len(values), dtype=float)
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


def _draw_map(
    panel: Any, name: str, positions: list[Floats], values: Any, as_regimes: bool
) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    edges = map(_edges, positions)
    if not as_regimes:
        mesh = panel.pcolormesh(*edges, values, cmap="viridis", rasterized=True)
        panel.figure.colorbar(mesh, label=_typeset(label(name)))
        return
    colours = ListedColormap(list(REGIME_COLOURS.values()))
    panel.pcolormesh(*edges, values, cmap=colours, vmin=0.5, vmax=colours.N + 0.5, rasterized=True)
    keys = [
        Patch(color=colour, label=key.replace("_", " ")) for key, colour in REGIME_COLOURS.items()
    ]
    panel.figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _draw_lines(panel: Any, positions: Floats, pictures: dict[str, Any], as_regimes: bool) -> None:
    for (name, values), dashes in zip(pictures.items(), ["-", "--", ":", "-."] * 2, strict=False):
        marker = "." if len(positions) <= 50 else None
        if as_regimes:
            dashes, marker = "", "s"
            panel.set_yticks(range(1, len(REGIMES)), [key.replace("_", " ") for key in REGIMES[1:]])
        panel.plot(positions, values, linestyle=dashes, marker=marker, label=_typeset(label(name)))
    first = next(iter(pictures))
    panel.set_ylabel(_typeset(label(first)) if len(pictures) == 1 else describe(first).units)
    if len(pictures) > 1:
        panel.legend()


def _set_title(
    panel: Any, subject: str, asked: View, shown: View, dims: Any, attrs: dict[str, Any]
) -> None:
    notes = []
    for dim in dims:
        symbol, values = describe(dim).symbol or dim, shown.axes[dim]
        low, high = readable(values[drawing_order(values)[[0, -1]]])
        if len(set(values)) > 1:
            notes.append(f"maximum over {symbol} ({low} to {high})")
        else:
            is_default = len(set(asked.axes[dim])) > 1
            notes.append(f"{symbol} = {low}" + " (middle value)" * is_default)
    if "demand" in attrs and "demand" not in shown.axes:
        notes.append(f"demand: {str(attrs['demand'])[:80]}")
    if "incomplete" in attrs:
        notes.append("UNFINISHED CUBE")
    lines = [
        subject[0].upper() + subject[1:] if subject[0].isascii() else subject,
        *textwrap.wrap(", ".join(notes), 72),
    ]
    panel.set_title("\n".join(lines).replace("= inf", "= ∞"), fontsize=10, parse_math=False)
