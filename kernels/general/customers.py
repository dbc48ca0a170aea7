"""Asking the customers of a row for d1 and d2, and the scratch memory that their answers go to.

The solver passes a span of positions in the `Work` record. Whoever stands for the customers reads
`theta` there, and fills `early` and `late` with d1 and d2. For a user's model that is a callback,
so the solver is compiled once for all models.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gridclear import limits
from gridclear.kernels.arithmetic import larger, log
from gridclear.kernels.demand.families import KernelCurve, demand, is_closed_form
from gridclear.kernels.general.market import TABLE_FIELDS
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import threshold_odds
from gridclear.kernels.records import Record, Scratch, aligned_empty, span
from gridclear.kernels.runtime.source import call_back

# A row's inputs start with these, and go on with the customers' parameters.
INPUTS = ("p1", "p2", "alpha", "salvage", "market_cv")
P1, P2, ALPHA, SALVAGE, MARKET_CV, FIRST_PARAMETER = range(len(INPUTS) + 1)
BUILT_IN = 0  # This stands in for a callback.
BUILT_IN_PARAMETERS = ("risk_aversion", "patience")

# The positions are a *lane* for each of several capacities, the *probes* of a search for a maximum,
# and the *nodes*, at which a row is first sampled.
N_LANES, N_PROBES, MOST_NODES = 256, 16, 2**14
PROBES, NODES = N_LANES, N_LANES + N_PROBES
_N_POSITIONS = NODES + MOST_NODES + 8
_PER_POSITION = ("theta", "early", "late", "capacity", "all_sales", "regular", "clearance")
_PER_POSITION += ("revenue", "excess", "spare", "is_peak", "is_valley")  # type: ignore[assignment]
_PER_LANE = ("level", "tolerance", "low", "high", "last_theta", "last_excess", "first_sales")
_PER_LANE += ("valley", "peak_theta", "peak_regular", "peak_clearance")  # type: ignore[assignment]
_WORK = np.dtype(
    [
        *((name, "f8", _N_POSITIONS) for name in _PER_POSITION),
        *((name, "f8", N_LANES + 8) for name in _PER_LANE),  # 8 more spread them over the cache.
        ("table_position", "i8", _N_POSITIONS),
        ("inputs", "f8", FIRST_PARAMETER + limits.MODEL_PARAMETERS),
        ("has_failed", "f8", 1),
        *TABLE_FIELDS,
    ],
    align=True,
)
_ROUNDING_ALLOWED = 1e-12  # D(p2) − d1 can be negative by about this share, and counts as 0.

ONE = np.uintp(1)  # Adding this keeps a position unsigned.

Work = Record  # It has the fields of `_WORK`.


def new_work() -> Scratch:
    """Return the scratch memory, which one call of a kernel at a time may use."""
    work = aligned_empty(1, _WORK)
    work["table_cv"] = math.nan
    return work


class DemandFunction(NamedTuple):
    """A curve as a model calls it. It remembers D(p1) and D(p2), to spare a table's searches."""

    curve: KernelCurve
    p1: float = math.nan
    demand1: float = math.nan
    p2: float = math.nan
    demand2: float = math.nan

    def __call__(self, price: float) -> float:
        return call_demand(self, price)


@inline
def call_demand(function: DemandFunction, price: float) -> float:
    """Return D(p) at any price, and NaN for NaN."""
    if not is_closed_form(function.curve) and (price == function.p1 or price == function.p2):
        return function.demand1 if price == function.p1 else function.demand2
    quantity = demand(function.curve, larger(price * 1.0, 0.0))[0]
    return quantity if price == price else math.nan


@inline
def is_sound(early: float, late: float) -> bool:
    """Return whether two demands are finite, and not negative by more than rounding."""
    least = -_ROUNDING_ALLOWED * (early + late)
    return (early >= least) & (late >= least) & (early + late < math.inf)


def make_callback(call: Callable[..., Any], read_parameters: Callable[..., Any]) -> Callable:
    """Return the callback for a model. It returns whether every demand was sound.

    `call` takes the model's first five arguments, and what `read_parameters` finds in the inputs.
    """

    def callback(curve: KernelCurve, work: Work, start: int, stop: int) -> bool:
        p1, p2, alpha = work.inputs[P1], work.inputs[P2], work.inputs[ALPHA]
        function = DemandFunction(curve, p1, demand(curve, p1)[0], p2, demand(curve, p2)[0])
        parameters, n_unsound = read_parameters(work.inputs), 0
        for i in span(start, stop):
            early, late = call(work.theta[i], p1, p2, alpha, function, parameters)
            n_unsound += not is_sound(early * 1.0, late * 1.0)
            work.early[i], work.late[i] = larger(early * 1.0, 0.0), larger(late * 1.0, 0.0)
        return n_unsound == 0

    return callback


@routine
def _ask_built_in(curve: KernelCurve, work: Work, start: int, stop: int) -> None:
    """Fill d1 and d2 for the paper's customers, with any risk aversion and patience."""
    p1, p2, alpha = work.inputs[P1], work.inputs[P2], work.inputs[ALPHA]
    gamma, patience = 1.0 - work.inputs[FIRST_PARAMETER], work.inputs[FIRST_PARAMETER + 1]
    if gamma == 1.0:
        for i in span(start, stop):
            work.late[i] = patience * work.theta[i] / (1.0 - patience * work.theta[i])
    else:
        impatience = -log(patience)
        for i in span(start, stop):
            work.late[i] = threshold_odds(gamma, impatience, work.theta[i])
    myopic, total = alpha * demand(curve, p1)[0], demand(curve, p2)[0]
    for i in span(start, stop):
        early = myopic + (1.0 - alpha) * demand(curve, p1 + (p1 - p2) * work.late[i])[0]
        work.early[i], work.late[i] = early, larger(total - early, 0.0)


@routine
def ask(curve: KernelCurve, customers: Any, work: Work, start: int, stop: int) -> None:
    """Fill d1 and d2 over a span, from `customers`: a callback, or `BUILT_IN`."""
    if customers == BUILT_IN:
        _ask_built_in(curve, work, start, stop)
    elif not call_back(customers, curve, work, start, stop):
        work.has_failed[0] = 1.0
        for i in span(start, stop):  # Every search ends at once on these.
            work.early[i] = work.late[i] = 0.0
