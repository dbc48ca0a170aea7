"""Choosing and reading the part of a cube that a plot or the explorer shows."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import xarray as xr

from gridclear import limits
from gridclear.cases.solving import solve
from gridclear.errors import InputError
from gridclear.grids.selection import Positions, is_numeric
from gridclear.io.writing.text import regime_codes
from gridclear.model.axes import BASIC_AXES
from gridclear.model.checks import Floats, check_markdown, format_value
from gridclear.model.demand.collection import curves_at
from gridclear.model.variables import is_regime
from gridclear.parallel.scheduling import run_on_threads
from gridclear.parallel.tiling import Block
from gridclear.sources.base import Labels, View


def fix_at_middles(view: View, dims: Collection[str]) -> View:
    """Return the view with each of these axes fixed at its middle value.

    A price takes the middle of those that leave p2 below p1, so that the picture is not blank.
    """
    for dim in (dim for dim in view.axes if dim in dims):
        axes = view.axes
        valid = axes[dim]
        if dim == "p1" and "p2" in axes:
            valid = valid[valid > axes["p2"].min()]
        elif dim == "p2" and "p1" in axes:
            valid = valid[valid < axes["p1"].max()]
        choices = np.unique(valid if len(valid) else axes[dim]) if is_numeric(valid) else valid
        view = view.select({dim: choices[len(choices) // 2]})
    return view


def drop_duplicates(view: View, names: Sequence[str], dims: Iterable[str]) -> View:
    """Return the view with each label of these axes once, since a label has one place in a picture.

    Concatenated cubes can repeat a label. It is an InputError if the named variables then differ.
    """
    for dim in dims:
        labels = view.axes[dim] if is_numeric(view.axes[dim]) else view.axes[dim].astype(str)
        _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
        for later in np.setdiff1d(np.arange(len(labels)), firsts):
            one, other = view.take({dim: firsts[inverse[later]]}), view.take({dim: later})
            for name in (name for name in names if dim in view.dims(name)):
                for block in one.tiling(one.edges(name)):
                    a, b = one.read(name, block), other.read(name, block)
                    # Invalid cells are NaN, which differs from itself.
                    if not ((a == b) | ((a != a) & (b != b))).all():
                        raise InputError(
                            f"{dim} = {format_value(labels[later])} stands more than once, with "
                            f"different values of {name}. Keep one, as "
                            f"drop_duplicates({dim!r}) does."
                        )
        if len(firsts) < len(labels):
            view = view.take({dim: np.sort(firsts)})
    return view


def holds_regimes(view: View, name: str) -> bool:
    """Return whether a variable holds regime codes, and not something derived from them."""
    return is_regime(name, view.source.variables[name].dtype)


def drawing_order(labels: Labels) -> Positions:
    """Return the positions of labels in drawing order: numbers ascending, and text as given."""
    return np.argsort(labels, kind="stable") if is_numeric(labels) else np.arange(len(labels))


def sorted_labels(view: View, dim: str) -> Labels:
    """Return the labels of one of the view's axes in drawing order."""
    return view.axes[dim][drawing_order(view.axes[dim])]


def read_slice(view: View, name: str, drawn: Sequence[str]) -> Floats:
    """Return a variable over the `drawn` axes, in that order, with each one in drawing order.

    Any other axis is reduced to its maximum a block at a time, so that memory holds little more
    than the result. Invalid cells are NaN.
    """
    dims = view.dims(name)
    kept = [dim for dim in dims if dim in drawn]
    shape = [len(view.axes[dim]) for dim in kept]
    if math.prod(shape) > limits.PLOT_CELLS:
        raise InputError(
            f"That picture has {math.prod(shape):,} cells, and the limit is {limits.PLOT_CELLS:,}. "
            "Select a part."
        )
    if view.source.variables[name].dtype.kind not in "fiub":
        raise InputError(f"{name} does not hold numbers. Draw another variable.")
    others = tuple(i for i, dim in enumerate(dims) if dim not in drawn)
    result = np.full(shape, np.nan)

    def keep_maximum(block: Block, values: Floats) -> None:
        part = result[tuple(block.slices[dim] for dim in kept)]
        np.fmax(part, values, out=part)

    def largest(block: Block) -> Floats:
        return np.fmax.reduce(view.read(name, block), others)

    blocks = view.tiling(view.edges(name))
    run_on_threads(largest, blocks, keep_maximum, n_items=blocks.n_blocks)
    if holds_regimes(view, name):
        result[regime_codes(result) <= 0] = np.nan
    result = result[np.ix_(*(drawing_order(view.axes[dim]) for dim in kept))]
    return result.transpose([kept.index(dim) for dim in drawn])


def solve_cell(view: View) -> xr.Dataset:
    """Solve a view's only cell again, with Ψ and Π over a fine θ axis that includes θ̄ and θ*.

    This gives a smooth revenue curve even where the cube has a coarse θ axis, or none.
    """
    view.require_axes(BASIC_AXES)
    cell = {dim: view.axes[dim][0].item() for dim in view.case_axes}
    check_markdown(cell["p1"], cell["p2"])
    # Check the recorded curve against the whole cube, since one cell may suit a wrong curve too.
    View(view.source).demand()
    demand = curves_at(view.demand(), view.axes)[0]
    model = view.source.model
    parameters = {name: cell.pop(name) for name in model.parameters} if model else None
    cell |= {"demand": demand, "model": model and model.as_model(), "parameters": parameters}
    solved = solve(**cell)
    thetas = np.append(np.linspace(0, 1, 401), [solved.theta_max, solved.theta_opt])
    return solve(**cell, theta=thetas)
