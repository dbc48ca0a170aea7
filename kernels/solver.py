"""The fixed-price problem over a block of the grid, or over separate cases.

Rows pass through a small tile. The vector lanes then run along each row's capacities or, where
there are too few of those, across the rows.
"""

import math
from typing import Any

import numpy as np

from gridclear.kernels import policies
from gridclear.kernels.families import Curve, advance, find_peaks, is_closed_form, make_row, start
from gridclear.kernels.jit import inline, kernel, routine
from gridclear.kernels.records import (
    TILE_ROWS,
    Axes,
    Floats,
    Point,
    Results,
    Row,
    Tile,
    get_row,
    put_results,
    set_row,
)

LANES = 8  # float64 values in the widest vector register; narrower ones divide it


@inline
def _has_room(row: Row, capacity: float) -> bool:
    return policies.is_ample(row, capacity) & (not policies.is_sold_out(row, capacity))


@inline
def _peak(tile: Tile, i: int) -> Point:
    return Point(tile.peak_theta[i], tile.peak_early[i])


@routine
def _across_rows(curve: Curve, tile: Tile, n_rows: int, out: Results, offset: int) -> None:
    """Each row of the tile at its own capacity."""
    n_ample = 0
    for i in range(n_rows):
        row = get_row(tile, i)
        n_ample += _has_room(row, tile.capacity[i]) & (row.p2 < row.p1)

    if n_ample == n_rows:
        for i in range(n_rows):
            row = get_row(tile, i)
            peak = advance(curve, row, start(curve, row, _peak(tile, i)), math.inf)[2]
            put_results(out, offset + i, policies.ample(row, tile.capacity[i], peak))
        return

    for i in range(n_rows):
        row, capacity = get_row(tile, i), tile.capacity[i]
        _, crossing, peak = advance(curve, row, start(curve, row, _peak(tile, i)), capacity)
        cell = policies.any_capacity(row, capacity, crossing, peak)
        put_results(out, offset + i, cell if row.p2 < row.p1 else policies.invalid())


@inline
def _binding_range(row: Row, capacities: Floats) -> tuple[int, int]:
    """Where capacity binds, widened to whole vectors. Below it is sold out, above it ample."""
    n = len(capacities)
    low = 0
    while low + LANES <= n and policies.is_sold_out(row, capacities[low + LANES - 1]):
        low += LANES
    high = low
    while high < n and not _has_room(row, capacities[high]):
        high += LANES
    return low, min(high, n)


@inline
def _solve_binding(
    curve: Curve, row: Row, cursor: Any, capacities: Floats, tile: Tile, out: Results, at: int
) -> Any:
    """At most a tile's worth of one row's capacities. Returns the cursor.

    There are two loops so that the second vectorises even where the first cannot.
    """
    peak = Point(0.0, row.demand1)
    for k in range(len(capacities)):
        cursor, crossing, peak = advance(curve, row, cursor, capacities[k])
        tile.crossing_theta[k], tile.crossing_early[k] = crossing
        if not is_closed_form(curve):
            tile.best_theta[k], tile.best_early[k] = peak
    for k in range(len(capacities)):
        crossing = Point(tile.crossing_theta[k], tile.crossing_early[k])
        if not is_closed_form(curve):
            peak = Point(tile.best_theta[k], tile.best_early[k])
        put_results(out, at + k, policies.any_capacity(row, capacities[k], crossing, peak))
    return cursor


@routine
def _along_capacities(
    curve: Curve, tile: Tile, n_rows: int, capacities: Floats, out: Results, offset: int
) -> None:
    """Each row of the tile, all of one p1, at every capacity."""
    n = len(capacities)
    low = high = 0
    for i in range(n_rows):
        row = get_row(tile, i)
        if i == 0 or row.p2 != tile.p2[i - 1]:
            low, high = _binding_range(row, capacities)
        at = offset + i * n

        for k in range(low):
            put_results(out, at + k, policies.sold_out(row, capacities[k]))

        cursor = start(curve, row, _peak(tile, i))
        for k in range(low, high, TILE_ROWS):
            binding = capacities[k : min(k + TILE_ROWS, high)]
            cursor = _solve_binding(curve, row, cursor, binding, tile, out, at + k)

        if high < n:
            peak = advance(curve, row, cursor, math.inf)[2]
            for k in range(high, n):
                put_results(out, at + k, policies.ample(row, capacities[np.uintp(k)], peak))


@inline
def count_valid_rows(axes: Axes, p1: float) -> int:
    """How many (p2, α) rows have p2 < p1. They come first, because p2 ascends."""
    n = 0
    while n < len(axes.p2) and axes.p2[n] < p1:
        n += 1
    return n * len(axes.alpha)


@routine
def solve_rows(
    curve: Curve, axes: Axes, p1: float, rows: tuple[int, int], tile: Tile, out: Results, at: int
) -> None:
    """Solve a range of valid (p2, α) rows of one p1 into `out`, from position `at` on."""
    n_alpha, n_capacity = len(axes.alpha), len(axes.capacity)
    across = is_closed_form(curve) and n_capacity < LANES
    copies = n_capacity if across else 1
    position, stop = rows
    i2, i_alpha = divmod(position, n_alpha)

    while position < stop:
        n_rows = min(TILE_ROWS // copies, stop - position)
        filled = 0
        while filled < n_rows:
            pair = make_row(curve, p1, axes.p2[i2], 0.0)
            run = min(n_alpha - i_alpha, n_rows - filled)
            _fill(tile, filled * copies, pair, axes.alpha[i_alpha : i_alpha + run], axes, copies)
            filled += run
            i_alpha += run
            if i_alpha == n_alpha:
                i2, i_alpha = i2 + 1, 0

        find_peaks(curve, tile, n_rows * copies)
        if across:
            _across_rows(curve, tile, n_rows * copies, out, at)
        else:
            _along_capacities(curve, tile, n_rows, axes.capacity, out, at)
        position += n_rows
        at += n_rows * n_capacity


@inline
def _fill(tile: Tile, at: int, pair: Row, alphas: Floats, axes: Axes, copies: int) -> None:
    """Put one price pair in the tile, `copies` times for each α, once for each capacity."""
    first_capacity = axes.capacity[0]
    for i in range(len(alphas) * copies):
        set_row(tile, at + i, pair)
        tile.capacity[np.uintp(at + i)] = first_capacity
    if copies == 1:
        for i in range(len(alphas)):
            tile.alpha[np.uintp(at + i)] = alphas[i]
        return
    for i in range(len(alphas)):
        for k in range(copies):
            tile.alpha[at + i * copies + k] = alphas[i]
            tile.capacity[at + i * copies + k] = axes.capacity[k]


@kernel
def solve_block(curve: Curve, axes: Axes, scratch: Any, out: Results) -> None:
    """Fill `out` with the cells of (p1, p2, α, c) in C order."""
    per_p1 = len(axes.p2) * len(axes.alpha) * len(axes.capacity)
    for i1 in range(len(axes.p1)):
        n_rows = count_valid_rows(axes, axes.p1[i1])
        solve_rows(curve, axes, axes.p1[i1], (0, n_rows), scratch[0], out, i1 * per_p1)
        for k in range(n_rows * len(axes.capacity), per_p1):
            put_results(out, i1 * per_p1 + k, policies.invalid())


@kernel
def solve_cases(curve: Curve, cases: Axes, scratch: Any, out: Results) -> None:
    """Fill `out` case by case. Here the four arrays have one length and any order."""
    tile = scratch[0]
    for first in range(0, len(cases.p1), TILE_ROWS):
        n_rows = min(TILE_ROWS, len(cases.p1) - first)
        for i in range(n_rows):
            k = np.uintp(first + i)
            set_row(tile, i, make_row(curve, cases.p1[k], cases.p2[k], cases.alpha[k]))
            tile.capacity[i] = cases.capacity[k]
        find_peaks(curve, tile, n_rows)
        _across_rows(curve, tile, n_rows, out, first)
