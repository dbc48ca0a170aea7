"""The part of a cube that a picture shows, and nothing more."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridclear import limits
from gridclear.cases.solving import solve
from gridclear.core.checks import Floats, check_markdown, format_value
from gridclear.core.variables import BASIC_AXES, CASE_AXES, is_regime
from gridclear.demand.collection import curves_at
from gridclear.errors import InputError
from gridclear.io.writing.text import regime_codes
from gridclear.kernels.runtime.choice import Job
from gridclear.model.selection import Positions, is_numeric
from gridclear.parallel.scheduling import run_on_threads
from gridclear.parallel.tiling import Block
from gridclear.sources.base import Labels, View


def fix_at_middles(view: View, dims: Collection[str]) -> View:
    """Fix these axes at their middle values; a price, at the middle of those that are valid."""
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


def without_repeats(view: View, names: Sequence[str], dims: Iterable[str]) -> View:
    """Each label of these axes once. Where one is repeated, its cells must agree."""
    for dim in dims:
        labels = view.axes[dim] if is_numeric(view.axes[dim]) else view.axes[dim].astype(str)
        _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
        for later in np.setdiff1d(np.arange(len(labels)), firsts):
            one, other = view.take({dim: firsts[which[later]]}), view.take({dim: later})
            for name in (name for name in names if dim in view.dims(name)):
                for block in one.tiling(one.edges(name)):
                    a, b = one.read(name, block), other.read(name, block)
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
    return is_regime(name, view.source.variables[name].dtype)


def drawing_order(labels: Labels) -> Positions:
    """Numbers ascend. Other labels keep their order."""
    return np.argsort(labels, kind="stable") if is_numeric(labels) else np.arange(len(labels))


def in_drawing_order(view: View, dim: str) -> Labels:
    return view.axes[dim][drawing_order(view.axes[dim])]


def read_picture(view: View, name: str, drawn: Sequence[str]) -> Floats:
    """A variable over the drawn axes, each in drawing order, as its maximum over any others."""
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
    picture = np.full(shape, np.nan)

    def place(block: Block, values: NDArray[Any]) -> None:
        part = picture[tuple(block.slices[dim] for dim in kept)]
        np.fmax(part, values, out=part)

    blocks = view.tiling(view.edges(name))
    largest = Job(lambda block: np.fmax.reduce(view.read(name, block), others), blocks.n_blocks)
    run_on_threads(largest, blocks, place)
    if holds_regimes(view, name):
        picture[regime_codes(picture) <= 0] = np.nan
    picture = picture[np.ix_(*(drawing_order(view.axes[dim]) for dim in kept))]
    return picture.transpose([kept.index(dim) for dim in drawn])


def solve_cell(view: View) -> xr.Dataset:
    """The results for a view of one cell, with Ψ and Π over a fine θ axis through θ̄ and θ*."""
    view.require_axes(BASIC_AXES)
    cell = {dim: view.axes[dim][0].item() for dim in CASE_AXES if dim in view.axes}
    check_markdown(cell["p1"], cell["p2"])
    View(view.source).demand()  # one cell may be the same under another curve
    demand = curves_at(view.demand(), view.axes)[0]
    solved = solve(**cell, demand=demand)
    thetas = np.append(np.linspace(0, 1, 401), [solved.theta_max, solved.theta_opt])
    return solve(**cell, demand=demand, theta=thetas)
