"""Finding many roots at once, for risk-averse or impatient customers.

The equations of segments.py are queued in *lanes*, which are columns of scratch memory, so that
their steps use vector instructions. Each step is cut into several short loops: the processor
overlaps the iterations of a short loop, but waits for each iteration of a long one.
"""

from collections.abc import Callable

from gridclear.kernels.arithmetic import MAX_STEPS, Bracket, decay, is_open
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.fixed_prices.segments import (
    Node,
    Segment,
    crossing_step_at,
    early_at,
    peak_equation,
    peak_step_at,
    x_at_odds,
)
from gridclear.kernels.jit import inline, routine
from gridclear.kernels.policies import odds_exponent, odds_of_exponent, theta_exponent
from gridclear.kernels.records import (
    LANES,
    Index,
    Record,
    Scratch,
    aligned_empty,
    record_type,
    span,
)

# Each lane holds one equation, whose `level` is a capacity, or for a peak Δ/(p2 − salvage). A run
# is a set of lanes with consecutive capacities of one row that cross on one segment. It records the
# best point before that segment, and the best one up to its end.
_PER_LANE = (*Segment._fields, *Bracket._fields, *Node._fields, "level", "ratio", "slope")
_PER_RUN = ("before_theta", "before_early", "within_theta", "within_early")
_LANES = record_type((*_PER_LANE, *_PER_RUN), ("run_row", "run_cell", "run_length", "n_open"))
Lanes = Record  # It has the fields of `_LANES`.


def new_lanes() -> Scratch:
    """Return the lanes, which one call of a kernel at a time may use."""
    return aligned_empty(1, _LANES)


@inline
def lane_segment(lanes: Lanes, j: Index) -> Segment:
    """Return the segment on which a lane's root lies."""
    return Segment(
        lanes.markdown[j],
        lanes.gamma[j],
        lanes.impatience[j],
        lanes.demand2[j],
        lanes.start[j],
        lanes.first_early[j],
        lanes.last_early[j],
        lanes.descent[j],
    )


@inline
def _lane_bracket(lanes: Lanes, j: Index) -> Bracket:
    """Return the current bracket around a lane's root."""
    return Bracket(lanes.low[j], lanes.guess[j], lanes.high[j])


@inline
def load_lane(lanes: Lanes, j: Index, segment: Segment, level: float, bracket: Bracket) -> None:
    """Write an equation and its first bracket into a lane."""
    lanes.markdown[j], lanes.gamma[j], lanes.impatience[j], lanes.demand2[j] = segment[:4]
    lanes.start[j], lanes.first_early[j], lanes.last_early[j], lanes.descent[j] = segment[4:]
    lanes.low[j], lanes.guess[j], lanes.high[j] = bracket
    lanes.level[j] = level


@routine
def locate_guesses(lanes: Lanes, start: int, stop: int) -> None:
    """Fill x and θ from the guesses for peaks, which are values of ln(x/Δ)."""
    for j in span(start, stop):
        lanes.x[j] = x_at_odds(lane_segment(lanes, j), lanes.guess[j])
    for j in span(start, stop):
        lanes.theta[j] = theta_exponent(lane_segment(lanes, j), lanes.x[j])
    for j in span(start, stop):
        lanes.theta[j] = decay(lanes.theta[j])[0]


@inline
def _step_to_peaks(curve: KernelCurve, lanes: Lanes, start: int, stop: int, step: int) -> None:
    locate_guesses(lanes, start, stop)
    for j in span(start, stop):
        segment = lane_segment(lanes, j)
        early, descent = early_at(curve, segment, lanes.x[j])
        point = Node(lanes.x[j], lanes.theta[j], early)
        lanes.ratio[j], lanes.slope[j] = peak_equation(
            curve, segment, lanes.level[j], point, descent
        )
    for j in span(start, stop):
        stepped = peak_step_at(_lane_bracket(lanes, j), lanes.ratio[j], lanes.slope[j], step)
        lanes.low[j], lanes.guess[j], lanes.high[j] = stepped


@inline
def _step_to_crossings(curve: KernelCurve, lanes: Lanes, start: int, stop: int, step: int) -> None:
    for j in span(start, stop):
        lanes.ratio[j] = odds_exponent(lanes.gamma[j], lanes.impatience[j], lanes.guess[j])
    for j in span(start, stop):
        lanes.ratio[j] = odds_of_exponent(lanes.ratio[j])
    for j in span(start, stop):
        before, segment = _lane_bracket(lanes, j), lane_segment(lanes, j)
        after, early = crossing_step_at(
            curve, segment, lanes.level[j], before, step, 1.0, lanes.ratio[j]
        )
        lanes.low[j], lanes.guess[j], lanes.high[j] = after
        kept = lanes.early[j] + 0.0  # Without the sum, the choice would become a slow masked store.
        lanes.early[j] = early if is_open(before) else kept


def _make_solver(take_step: Callable[..., None]) -> Callable[..., None]:
    """Return a helper that repeats `take_step` until all the roots are found."""

    @routine
    def solve_lanes(curve: KernelCurve, lanes: Lanes, n_lanes: int) -> None:
        """Find the roots in the first `n_lanes` lanes, skipping vectors that have converged."""
        n_vectors = -(-n_lanes // LANES)
        lanes.n_open[:n_vectors] = 1
        for step in range(MAX_STEPS):
            first, total = 0, 0
            for vector in range(n_vectors + 1):
                n_open = 0
                if vector < n_vectors and lanes.n_open[vector] > 0:
                    for j in span(vector * LANES, min(vector * LANES + LANES, n_lanes)):
                        n_open += is_open(_lane_bracket(lanes, j))
                    lanes.n_open[vector], total = n_open, total + n_open
                if n_open == 0:
                    if first < vector:
                        take_step(curve, lanes, first * LANES, min(vector * LANES, n_lanes), step)
                    first = vector + 1
            if total == 0:
                return

    return solve_lanes


solve_peaks = _make_solver(_step_to_peaks)
solve_crossings = _make_solver(_step_to_crossings)
