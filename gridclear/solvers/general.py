"""The general solver on plain arrays: for a user's model, or a market of random size."""

import threading
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear.errors import InputError
from gridclear.kernels.demand.piecewise import Piecewise
from gridclear.kernels.general.customers import (
    BUILT_IN,
    BUILT_IN_PARAMETERS,
    INPUTS,
    MARKET_CV,
    N_LANES,
    NODES,
    P1,
    P2,
    DemandFunction,
    new_work,
)
from gridclear.kernels.general.samples import Mesh
from gridclear.kernels.general.solver import GeneralRows, curves_general, solve_general
from gridclear.kernels.results import RESULTS, Results
from gridclear.model.axes import DEFAULTS
from gridclear.model.checks import Floats
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.collection import Demands, curves_at
from gridclear.model.demand.curve import Demand, curve_tolerance, kernel_curve
from gridclear.solvers.user_models import CompileError, user_model

_NEAR_END = 2.0**-32  # A node this near each end shows which way revenue slopes there.
_BUILT_IN_INTERVALS, _MODEL_INTERVALS = 13, 45  # Less is known of a user's customers.
_COARSEST, _FOR_SMOOTH_TABLES, _FINEST = 1 / 4, 1 / 64, 1 / 1024
_CHECKSUM_SAMPLES, _CHECKSUM_LENGTH = 4096, 4
# Compiled code is compared with Python on this many rows at first, and then on one in each call.
_FIRST_ROWS_COMPARED, _THETAS_COMPARED = 64, 2
_GOLDEN = (1 + 5**0.5) / 2


class _Scratch(threading.local):
    """The working memory of the kernels. Each thread has its own."""

    def __init__(self) -> None:
        self.work = new_work()


_scratch = _Scratch()


def solve_rows(
    demand: Demand,
    model: ModelSnapshot | None,
    rows: Mapping[str, Floats],
    capacities: Floats,
    out: Results,
) -> None:
    """Fill `out` over (row, capacity): every cell for a model, else those with a random market.

    `out` has the two gaps, or every result.
    """
    curves = [demand, *(user_model(model).curves if model else ())]
    thetas = _first_nodes(_MODEL_INTERVALS if model else _BUILT_IN_INTERVALS)
    mesh = Mesh(thetas, min(map(_resolution, curves)))
    empty = (np.empty(0, variable.dtype) for variable in RESULTS.values())
    arrays = Results(*(e if given is None else given for given, e in zip(out, empty, strict=True)))
    nodes = range(NODES, NODES + len(thetas))
    _run(solve_general, demand, model, rows, capacities, nodes, mesh, _scratch.work, arrays)


def fill_row_curves(
    demand: Demand,
    model: ModelSnapshot | None,
    rows: Mapping[str, Floats],
    capacities: Floats,
    thetas: Floats,
    psi: Floats,
    pi: Floats,
) -> None:
    """Fill Ψ over (row, θ) and Π over (row, capacity, θ), for the cells that `solve_rows` fills."""
    lanes = range(min(thetas.shape[1], N_LANES))
    _run(curves_general, demand, model, rows, capacities, lanes, thetas, _scratch.work, psi, pi)


def _run(
    kernel: Any,
    demand: Demand,
    model: ModelSnapshot | None,
    rows: Mapping[str, Floats],
    capacities: Floats,
    asked: range,
    *rest: Any,
) -> None:
    """Call a kernel of the general solver. Raise InputError if the model fails in some cell.

    After a row, the positions `asked` of the scratch memory hold demands that the model gave.
    """
    names = (*INPUTS, *(model.parameters if model else BUILT_IN_PARAMETERS))
    inputs = np.empty((len(rows["alpha"]), len(names)))
    for column, name in zip(inputs.T, names, strict=True):
        column[:] = rows[name] if name in rows else DEFAULTS[name]
    order = np.argsort(inputs[:, MARKET_CV], kind="stable").astype(np.int64, copy=False)
    if model is None:
        order = order[inputs[order, MARKET_CV] > 0]
        kernel(kernel_curve(demand), BUILT_IN, GeneralRows(inputs, order, capacities), *rest)
        return
    user, curve = user_model(model), kernel_curve(demand)
    problem, valid = (
        GeneralRows(inputs, order, capacities),
        np.flatnonzero(inputs[:, P2] < inputs[:, P1]),
    )

    def interpret_row(row: NDArray[np.int64]) -> None:
        """Raise any error of a row from the interpreter, which alone can say what and where."""
        user.callback.interpret(kernel, curve, problem._replace(order=row), *rest)

    def agrees_with_python() -> bool:
        """Solve some rows again, and return whether the compiled model gave Python's demands."""
        for _ in range(max(_FIRST_ROWS_COMPARED - user.n_rows_compared, 1)):
            # Multiples of the golden ratio spread evenly over the rows, and over θ.
            shares = (user.n_rows_compared * 3 + np.arange(1 + _THETAS_COMPARED)) * _GOLDEN % 1
            row = valid[[int(shares[0] * len(valid))]]
            _, is_compiled = user.callback.run(kernel, curve, problem._replace(order=row), *rest)
            positions = (asked[int(share * len(asked))] for share in shares[1:])
            if not (is_compiled and user.compare_compiled(curve, _scratch.work[0], positions)):
                return False
        return True

    try:
        failed, was_compiled = user.callback.run(kernel, curve, problem, *rest)
        if was_compiled and failed < 0 and len(valid) and asked and not agrees_with_python():
            failed, _ = user.callback.run(kernel, curve, problem, *rest)
    except CompileError:
        interpret_row(valid[:1])
        raise
    if failed >= 0:
        interpret_row(np.array([failed]))
        cell = ", ".join(f"{n} = {v:.15g}" for n, v in zip(names, inputs[failed], strict=True))
        raise InputError(
            f"Once compiled, the model {model.name} fails, or gives a demand that is negative or "
            f"not finite, at {cell}. Look for a rounding error near 0, or a random number."
        )


@lru_cache
def _first_nodes(n_intervals: int) -> Floats:
    """Return values of θ from 0 to 1 that crowd towards 1, where demand changes fastest."""
    left = 1 - np.arange(1, n_intervals) / n_intervals
    inner = 1 - left * left * (2 - left)
    return np.concatenate([[0, _NEAR_END], inner, [1 - _NEAR_END, 1]])


def _resolution(demand: Demand) -> float:
    """Return the share of the range of demand that one interval may span.

    Each falling segment of a table then spans two intervals or more, so a peak at its start shows.
    """
    curve = kernel_curve(demand)
    if not isinstance(curve, Piecewise):
        return _COARSEST
    drops = -np.diff(curve.quantities)
    if curve_tolerance(demand) or not drops.any():
        return _FOR_SMOOTH_TABLES
    return float(np.clip(drops[drops > 0].min() / drops.sum() / 2, _FINEST, _FOR_SMOOTH_TABLES))


def model_checksum(
    demand: Demands, model: ModelSnapshot, axes: Mapping[str, NDArray[Any]]
) -> tuple[float, ...]:
    """Return weighted sums of a model's demands at fixed points all over a grid.

    Unlike a digest, they can be compared to within rounding, which differs between machines.
    """
    # NumPy promises that this generator's stream never changes.
    random = np.random.RandomState(0)
    n = _CHECKSUM_SAMPLES
    p1 = random.choice(axes["p1"][axes["p1"] > axes["p2"][0]], n)
    p2 = axes["p2"][random.randint(np.searchsorted(axes["p2"], p1))]
    alpha, *values = (random.choice(axes[dim], n) for dim in ("alpha", *model.parameters))
    thetas = random.uniform(-0.02, 1.02, n).clip(0, 1)
    curves = [DemandFunction(kernel_curve(curve)) for curve in curves_at(demand, axes)]
    call, found = user_model(model).call, np.empty((n, 2))
    with np.errstate(all="ignore"):
        for i, k in enumerate(random.randint(len(curves), size=n)):
            found[i] = call(thetas[i], p1[i], p2[i], alpha[i], curves[k], [v[i] for v in values])
    weights = random.uniform(size=(_CHECKSUM_LENGTH, 2 * n))
    return tuple((weights * found.ravel()).sum(axis=1).tolist())
