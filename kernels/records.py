"""The values that kernels pass to each other and to their callers.

A *cell* is one combination of prices, customers and capacity. A *row* is a cell without its
capacity. A *tile* is scratch memory that holds a few hundred rows as columns, so that loops over
them vectorise. θ is the chance of being served at the clearance price p2.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridclear.kernels.jit import inline
from gridclear.kernels.results import Results

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Index = int | np.uintp  # An unsigned index spares Numba the test for a negative one.
signed: Callable[[Index], int] = np.intp  # type: ignore[assignment]


class Row(NamedTuple):
    """The prices, the myopic share and the demands that cells of any capacity have in common."""

    p1: float
    p2: float
    alpha: float
    demand1: float  # D(p1)
    demand2: float  # D(p2)
    slack1: float  # The two slacks bound the rounding errors of those demands.
    slack2: float


class Point(NamedTuple):
    """A point on the curve of revenue against θ."""

    theta: float
    early: float  # d1, the demand at p1


class SegmentEnd(NamedTuple):
    """Where a smooth segment of a demand curve ends, and how steeply it began."""

    price: float
    quantity: float
    descent: float  # −D′ at its start, or at p1 if it is curved


class Axes(NamedTuple):
    """The coordinates of a block of the grid. Each axis ascends."""

    p1: Floats
    p2: Floats
    alpha: Floats
    capacity: Floats
    salvage: Floats  # It has a value for each entry of `alpha`, or is empty for none.


class Rows(NamedTuple):
    """The inputs of rows with any behaviour, as flat arrays of one length."""

    p1: Floats
    p2: Floats
    alpha: Floats
    risk_aversion: Floats
    patience: Floats
    salvage: Floats


TILE_ROWS = 256
LANES = 8  # The widest vector register holds this many floats. Narrower ones divide it.
_CACHE_LINE = 64

# A tile has scratch columns for `TILE_ROWS` rows, and those in use fit in the L1 cache. The fields
# of one record sit at fixed offsets, so the compiler can see that they do not overlap.
_PER_ROW = (*Row._fields, "capacity", "peak_theta", "peak_early", "salvage", "market")
_PER_CAPACITY = ("crossing_theta", "crossing_early", "best_theta", "best_early")
_PER_ROOT = ("root_price", "root_target", "root", "root_decay")
_PER_SEGMENT = (  # These are for fixed_prices/one_segment.py.
    *("markdown", "gamma", "impatience", "descent", "first_odds", "most_log_odds", "end_theta"),
    *("end_demand", "rises_until", "curved_until", "sales_slope", "sales_curvature"),
)


class Record(Protocol):
    """One element of a structured array. Numba reads its fields, all arrays, as attributes."""

    def __getattr__(self, field: str) -> NDArray[Any]: ...


Tile = Record  # It has the fields of `_TILE`.
Scratch = NDArray[np.void]  # An array of one record is how Python passes that record to a kernel.


def record_type(floats: Sequence[str], integers: Sequence[str]) -> np.dtype[np.void]:
    """Return the type of a record in which each named field has room for `TILE_ROWS` numbers."""
    # One more cache line keeps the same row of every column from falling in one set of the cache.
    length = TILE_ROWS + _CACHE_LINE // 8
    fields = [(name, "f8" if name in floats else "i8", length) for name in (*floats, *integers)]
    return np.dtype(fields, align=True)


_TILE = record_type((*_PER_ROW, *_PER_CAPACITY, *_PER_ROOT, *_PER_SEGMENT), ["root_row"])


def aligned_empty(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return a flat array that starts on a cache line, so that no vector store straddles two."""
    n_bytes = size * np.dtype(dtype).itemsize
    raw = np.empty(n_bytes + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + n_bytes].view(dtype)


def new_tile() -> Scratch:
    """Return a tile, which one call of a kernel at a time may use."""
    return aligned_empty(1, _TILE)


@inline
def span(start: int, stop: int) -> range:
    """Return a range of unsigned positions. A signed index would keep a loop from vectorising."""
    return range(np.uintp(start), np.uintp(stop))


@inline
def get_row(tile: Tile, i: Index) -> Row:
    """Return a row from the columns of a tile."""
    return Row(
        tile.p1[i],
        tile.p2[i],
        tile.alpha[i],
        tile.demand1[i],
        tile.demand2[i],
        tile.slack1[i],
        tile.slack2[i],
    )


@inline
def set_row(tile: Tile, i: Index, row: Row) -> None:
    """Write a row into the columns of a tile."""
    tile.p1[i], tile.p2[i], tile.alpha[i] = row.p1, row.p2, row.alpha
    tile.demand1[i], tile.demand2[i] = row.demand1, row.demand2
    tile.slack1[i], tile.slack2[i] = row.slack1, row.slack2


@inline
def get_peak(tile: Tile, i: Index) -> Point:
    """Return the peak of revenue that has been stored for a row of a tile."""
    return Point(tile.peak_theta[i], tile.peak_early[i])


@inline
def _put(array: NDArray[np.number] | None, index: int, value: float) -> None:
    """Store a value, unless the array is None. Numba decides that while it compiles."""
    if array is not None:
        array[np.uintp(index)] = value  # An unsigned index needs no test for a negative one.


def _write_put_results() -> Callable[[Results, int, Results], None]:
    """Return a function that stores one cell's results at a position in each array asked for.

    Numba cannot loop over fields of several types, so there is a generated line for each. Its unary
    plus makes a result that a kernel left out, and so is None, an error in the interpreter too.
    """
    lines = [f"    _put(out.{name}, i, +cell.{name})" for name in Results._fields]
    names: dict[str, Any] = {"__name__": __name__, "_put": _put}
    exec("\n".join(["def put_results(out, i, cell):", *lines]), names)
    return inline(names["put_results"])


put_results = _write_put_results()
