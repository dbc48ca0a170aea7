"""`advise`: the advice for each stock of a grid, as a Dataset."""

from typing import TYPE_CHECKING

from gridclear.errors import InputError
from gridclear.grids.grid import Grid, provenance
from gridclear.model.demand.collection import warn_caveats
from gridclear.model.variables import cf_attributes
from gridclear.parallel.progress import progress_bar
from gridclear.retail.advice.choices import Offer, checked_size, iter_advice, rows_to_columns
from gridclear.retail.advice.decision import decide
from gridclear.retail.advice.sentences import instruction

if TYPE_CHECKING:
    import xarray as xr

_STOCKS_IN_WORDS = 5  # The advice for this many stocks is also put in a sentence, for the repr.


def advise(
    grid: Grid, *, confidence: float = 0.9, progress: bool = False, workers: int | None = None
) -> "xr.Dataset":
    """Return the prices and the release that are good in every scenario.

    A choice's regret in a scenario is the percentage by which it earns less than the best choice on
    offer for that scenario. The advice is the choice whose largest regret is smallest; of several,
    the one with the smallest mean regret.

    Parameters
    ----------
    grid : Grid
        The question. `p1` and `p2` are the prices on offer, and each `capacity` is a stock to
        advise on. Every combination of the other axes is a scenario; `theta` plays no part.
    confidence : float
        For each curve from a Poisson fit, add four scenarios from the edge of the region that holds
        the true curve with this probability: steeper, flatter, higher and lower. 0 adds none.
    progress : bool
        Show a progress bar.
    workers : int, optional
        The number of threads; by default, all cores.

    Returns
    -------
    xarray.Dataset
        Over `capacity`: `p1`, `p2`, the units to `release`, `regret_max` in percent, `revenue_min`,
        `revenue_max`, and `worst_<axis>` for the scenario that has that regret. For holding no sale
        at those prices: `regret_no_clearance`, `revenue_no_clearance_min` and `_max`. For
        releasing everything: the same with `naive`. For the first five stocks, an attribute such as
        `advice_at_800` says what to do.

    Examples
    --------
    >>> grid = gridclear.Grid(100, "50:90:10", "0.4:0.8:0.1", 800, demand="linear:a=1500,b=9")
    >>> advice = gridclear.advise(grid).squeeze()
    >>> float(advice.p2), round(float(advice.release))
    (80.0, 540)
    """
    import xarray as xr

    if not isinstance(grid, Grid):
        raise InputError(f"advise takes a Grid, not {grid!r:.60}. For a spec, use Grid.from_file.")
    rows, in_words = [], {}
    caveats: dict[str, list[str]] = {}
    with progress_bar(progress, checked_size(Offer(grid)), 1) as advance:
        for advice in iter_advice([Offer(grid)], confidence, advance, workers):
            rows.append(advice.metrics())
            if len(rows) <= _STOCKS_IN_WORDS:
                in_words[f"advice_at_{advice.capacity:.15g}"] = instruction(decide(advice))
            caveats |= {label: found for label, found in advice.caveats().items() if found}
    data = {
        name: ("capacity", values, cf_attributes(name))
        for name, values in rows_to_columns(rows).items()
    }
    coords = {"capacity": ("capacity", grid.axes["capacity"], cf_attributes("capacity"))}
    attrs = {key: value for key, value in provenance(grid, None).items() if key != "caveats"}
    return xr.Dataset(data, coords, in_words | attrs | warn_caveats(caveats))
