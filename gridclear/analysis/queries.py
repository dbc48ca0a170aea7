"""Queries, which list, rank or count the valid cells of a view, in bounded memory."""

import itertools
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gridclear import limits
from gridclear.analysis.expressions import with_expressions
from gridclear.analysis.grouping import GroupedTopK, Groups, choose_groups, count_matches
from gridclear.analysis.scans import BlockReader, Scan
from gridclear.errors import InputError
from gridclear.grids.grid import count_valid_cells
from gridclear.grids.selection import Positions
from gridclear.io.writing.text import Columns, with_regime_names
from gridclear.kernels.results import REGIMES
from gridclear.kernels.runtime.choice import Job
from gridclear.model.variables import (
    VARIABLES,
    canonical_name,
    choose_stored,
    choose_variables,
    split_names,
)
from gridclear.parallel.scheduling import batches, count_threads, for_each
from gridclear.parallel.tiling import Block
from gridclear.sources.base import GridSource, View
from gridclear.store.opening import open_view

if TYPE_CHECKING:
    import pandas as pd

    from gridclear.store.opening import CubeLike

_SORTED_ROWS = 2**19  # A stream of rows is sorted about this many at a time.
_POSITION = ""  # This names the column of cell positions. No variable can have this name.


def query(
    cube: "CubeLike",
    where: str | None = None,
    *,
    top: int | None = None,
    sort: str | None = None,
    ascending: bool = False,
    by: str | Iterable[str] | None = None,
    variables: str | Iterable[str] | None = None,
    count: bool = False,
    allow_incomplete: bool = False,
    progress: bool = False,
) -> "pd.DataFrame":
    """Return the valid cells that meet a condition, or the best of them, as rows.

    Parameters
    ----------
    cube : Dataset, path or Grid
        A cube or a slice of one. For a grid nothing is stored.
    where : str, optional
        Comparisons of axes, variables, numbers and regimes, with arithmetic as in `describe`, and,
        or, not and brackets. It is parsed, and never run as code.
    top : int, optional
        Only this many rows: the first, or the best by `sort`. With `by`, this many in each group.
    sort : str, optional
        A variable, an axis or an expression to rank by. Ties keep the order of the axes.
    ascending : bool
        Rank the smallest first.
    by : str or list of str, optional
        The axes to group by, and perhaps "regime".
    variables : str or list of str, optional
        The columns after the axes. By default those stored, but for `psi` and `pi`. One that a cube
        did not store is computed.
    count : bool
        Give each group's `count` of matches instead, and their `share` of its valid cells.
    allow_incomplete : bool
        Read an unfinished cube.
    progress : bool
        Show a progress bar while ranking or counting.

    Returns
    -------
    pandas.DataFrame
        With regimes by name. Past five million rows it raises InputError: use `export` then.

    Examples
    --------
    >>> grid = gridclear.Grid("0.1:0.9:0.1", "0.1:0.9:0.1", [0.2, 0.8], 0.5)
    >>> gridclear.query(grid, top=1, sort="revenue_opt", by="alpha", variables="regime")
        p1   p2  alpha  capacity          regime
    0  0.7  0.5    0.2       0.5  full_clearance
    1  0.7  0.5    0.8       0.5  full_clearance
    """
    import pandas as pd

    with open_view(cube, allow_incomplete) as view:
        request = Query(view, variables, where, top=top, sort=sort, by=by, count=count)
        if count or top is not None:
            rows = pd.DataFrame(request.summary(ascending=ascending, progress=progress))
        else:
            rows = pd.DataFrame(request.all_rows(), copy=False)
        rows.attrs = {k: v for k, v in view.source.attrs.items() if k in ("incomplete", "caveats")}
    if request.sort is not None and top is None:
        keys = rows.pop(request.sort) if request.sort in request.unshown else rows[request.sort]
        keys = keys.map(REGIMES.index) if request.sort == "regime" else keys
        rows = rows.loc[keys.dropna().sort_values(ascending=ascending, kind="stable").index]
    return rows.reset_index(drop=True)


def default_variables(view: View, used: Iterable[str | None] = ()) -> list[str]:
    """Return the variables to show when the user names none.

    `used` are the names that the query sorts or groups by. Variables over θ would repeat each row
    for every θ, so they are included only if θ is selected or used, or if there are no others.
    """
    used, names = {*used}, list(view.source.variables)
    if isinstance(view.source, GridSource) and names == list(choose_variables("all", view.axes)):
        names = [name for name in names if VARIABLES[name].default or name in used]
    without_theta = [name for name in names if "theta" not in view.dims(name)]
    wants_theta = "theta" in view.chosen or not used.isdisjoint(["psi", "pi", "theta"])
    return names if wants_theta or not without_theta else without_theta


class Query:
    """A checked query of a view. Its arguments are those of `query` and of `Scan`.

    Its rows have the axes, and then the chosen variables. Only chunks that may hold a match are
    read. `unshown` are the variables that it sorts or groups by, but was not asked to show.
    """

    def __init__(
        self,
        view: View,
        variables: str | Iterable[str] | None,
        where: str | None = None,
        *,
        top: int | None = None,
        sort: str | None = None,
        by: str | Iterable[str] | None = None,
        count: bool = False,
        keeps_masked: bool = False,
    ) -> None:
        self._top, self._is_count, self._where = top, count, where
        if not isinstance(sort, str | None):
            raise InputError(f"sort is {sort!r:.60}. Give a name or an expression, as text.")
        self.sort = sort if sort is None or sort in view.source.variables else canonical_name(sort)
        self._by = choose_groups(view, by)
        used = [name for name in (self.sort, *self._by) if name is not None]
        named = default_variables(view, used) if variables is None else split_names(variables)
        named = list(view.source.variables) if named == ["all"] else named
        if variables is None:  # A sort key that has to be computed is shown too.
            named += [name for name in used if name not in (*view.source.variables, *view.axes)]
        self._view = view = with_expressions(view, [*named, *used])
        stored = view.source.variables
        self._check(variables)
        self._variables = list(dict.fromkeys([*view.source.inputs, *choose_stored(named, stored)]))
        self._scan = Scan(view, self._variables, used, where, keeps_masked)
        self._job = Job(self._matches, self._scan.tiling.n_blocks)
        self.unshown = [name for name in used if name in stored and name not in self._variables]

    def _check(self, variables: str | Iterable[str] | None) -> None:
        """Raise InputError if the options contradict each other, or the sort key is unusable."""
        top, sort, view = self._top, self.sort, self._view
        if top is not None and (not isinstance(top, Integral) or top < 1):
            raise InputError(f"top = {top!r} is no number of rows. Use 1 or more.")
        if self._is_count and (top, sort, variables) != (None, None, None):
            raise InputError("A count has no top, sort or variables. Drop those, or the count.")
        if self._by and top is None and not self._is_count:
            raise InputError(
                "by groups a ranking or a count. Add --top (top=) or --count (count=)."
            )
        if sort is not None and sort not in view.axes:
            choose_stored([sort], view.source.variables)  # This raises if it is not stored.
        if sort is not None and (view.source.variables | view.axes)[sort].dtype.kind not in "fiub":
            raise InputError(f"{sort} has labels, which have no rank. Sort by a number.")

    def summary(self, *, ascending: bool = False, progress: bool = False) -> Columns:
        """Return the count of each group or, if `top` was given, its top rows."""
        groups = Groups(self._scan, self._by, self._top or 1)
        if self._top is None:
            return with_regime_names(count_matches(groups, progress))
        top_k = GroupedTopK(groups, self._top, self.sort, -1.0 if ascending else 1.0)
        positions, keys = top_k.find(progress)
        # The search has read the sort key as floats. Other variables are read only at its cells.
        stored = self._view.source.variables
        known = {n: keys for n in self._variables if n == self.sort and stored[n].dtype == float}
        unread = [name for name in self._variables if name not in known]

        def gather(block_and_cells: tuple[Block, Positions]) -> Columns:
            block, within = block_and_cells
            return self._gather(self._scan.reader(block, unread), within)

        parts = for_each(gather, list(self._scan.tiling.blocks_of(positions)))
        ranks = np.argsort(np.argsort(positions))  # This undoes the sorting by position.
        columns = {name: values[ranks] for name, values in self._columns(parts, unread).items()}
        return {n: (columns | known)[n] for n in [*self._scan.tiling.dims, *self._variables]}

    def rows(self) -> Iterator[Columns]:
        """Yield the matching rows in batches. The first is empty, and gives the columns' types.

        Rows are in the order of the axes, unless there are too many to sort at once.
        """
        yield self._columns([])
        # Only blocks with the same range of the first axis have rows that interleave.
        for _, slab in itertools.groupby(self._scan.blocks(), lambda block: block.place[:1]):
            parts, n_rows = [], 0
            for part in self._matches_in_order(slab):
                parts.append(part)
                n_rows += len(part[_POSITION])
                if n_rows >= _SORTED_ROWS:
                    yield self._columns(parts)
                    parts, n_rows = [], 0
            if n_rows:
                yield self._columns(parts)

    def known_shape(self) -> tuple[int, int]:
        """Return the numbers of rows and columns of `rows`. Rows are 0 if only reading tells."""
        axes = {dim: self._view.axes[dim] for dim in self._scan.tiling.dims}
        is_known = self._where is None and self._view.source.has_model_layout
        return count_valid_cells(axes) if is_known else 0, len(axes) + len(self._variables)

    def sample(self, n_blocks: int) -> tuple[Iterator[Columns], float]:
        """Return `rows` for a few blocks only, and how many times as many blocks there are."""
        blocks = self._scan.tiling.sample(n_blocks)
        sampled = (self._columns([part]) for part in self._matches_in_order(blocks))
        scale = self._scan.tiling.n_blocks / max(len(blocks), 1)
        return itertools.chain([self._columns([])], sampled), scale

    def all_rows(self) -> Columns:
        """Return all matching rows in the order of the axes, with the `unshown` variables too.

        If there are too many it raises InputError, before reading if their number is known.
        """
        self._variables += self.unshown
        expected, _ = self.known_shape()
        parts: list[Columns] = []
        n_rows, matches = 0, self._matches_in_order(self._scan.blocks())
        while max(expected, n_rows) <= limits.FRAME_ROWS:
            if (part := next(matches, None)) is None:
                return self._columns(parts)
            parts.append(part)
            n_rows += len(part[_POSITION])
        raise InputError(
            f"More than {limits.FRAME_ROWS:,} rows match, too many for a DataFrame. Narrow "
            "the query, or write them with gridclear.export or gridclear query -o rows.parquet."
        )

    def _matches_in_order(self, blocks: Iterable[Block]) -> Iterator[Columns]:
        """Yield the matching rows of each block in turn, reading a few at a time on threads."""
        for few in batches(blocks, 2 * count_threads(None)):
            yield from filter(None, for_each(self._job, few))

    def _matches(self, block: Block) -> Columns | None:
        """Return the positions and the variables of a block's matching cells, or None if none."""
        reader = self._scan.reader(block, self._scan.condition_names or self._variables)
        if (mask := self._scan.matching(reader, self._scan.valid(reader))) is None:
            return None
        reader.wanted = self._variables
        return self._gather(reader, np.flatnonzero(np.broadcast_to(mask, block.shape)))

    def _gather(self, reader: BlockReader, within: Positions) -> Columns:
        """Return the positions in the view, and the wanted variables, of some cells of a block."""
        positions = self._scan.tiling.flat_positions(reader.block, within)
        return {_POSITION: positions} | {name: reader.take(name, within) for name in reader.wanted}

    def _columns(self, parts: list[Columns], names: list[str] | None = None) -> Columns:
        """Join results of `_gather` into one table, sorted by position and with the axes added.

        It empties the parts as it goes, to free their memory.
        """

        def concatenate(name: str, dtype: DTypeLike) -> NDArray[Any]:
            return np.concatenate([np.empty(0, dtype), *(part.pop(name) for part in parts)])

        positions = concatenate(_POSITION, np.intp)
        order = np.argsort(positions, kind="stable")
        indices = self._scan.tiling.indices(positions[order])
        columns: Columns = {dim: self._view.axes[dim][index] for dim, index in indices.items()}
        for name in self._variables if names is None else names:
            columns[name] = concatenate(name, self._view.source.variables[name].dtype)[order]
        return with_regime_names(columns)
