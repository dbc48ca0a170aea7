"""Searches for the maximum of any function, without derivatives. Their seeds are fixed.

A function here maps rows of points to their values, so that many points share one call of a kernel.
"""

from collections.abc import Callable

import numpy as np

from gridclear.model.checks import Floats

Objective = Callable[[Floats], Floats]

_RANDOM_POINTS = 2**17
_RANDOM_STARTS = 64
_MIN_DISTANCE = 0.04  # Starting points differ by this much along some axis.
_POLISHED_POINTS = 4
_POPULATION = 48
_MEMBERS, _MOST_GENERATIONS = 16, 300


def maxima_in_unit_cube(objective: Objective, starts: Floats) -> Floats:
    """Return a few local maxima of a function in the unit cube, from `starts` and random points."""
    from scipy import optimize  # slow to import

    random, n_dims = np.random.default_rng(0), starts.shape[1]
    # The sample overshoots and is clipped, so that it covers faces and corners too.
    sample = random.uniform(-0.05, 1.05, (_RANDOM_POINTS, n_dims)).clip(0, 1)
    ranked = sample[np.argsort(-objective(sample))[:4000]]
    climbed = _hill_climb(objective, np.vstack([starts, far_apart(ranked, _RANDOM_STARTS)]), random)
    maxima = []
    for start in far_apart(climbed, _POLISHED_POINTS):
        population = (start + random.normal(0, _MIN_DISTANCE / 2, (_POPULATION, n_dims))).clip(0, 1)
        result = optimize.differential_evolution(
            lambda points: -objective(points.T),
            [(0, 1)] * n_dims,
            strategy="currenttobest1bin",
            init=np.vstack([start, population]),
            recombination=1.0,  # Steps in all coordinates at once can follow a slanting ridge.
            tol=1e-9,
            maxiter=400,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=random,
        )
        maxima.append(result.x)
    return np.array(maxima)


def _hill_climb(objective: Objective, points: Floats, random: np.random.Generator) -> Floats:
    """Move all the points uphill by random steps that shrink, and return them highest first."""
    rows = np.arange(len(points))
    for step_size in np.geomspace(2 * _MIN_DISTANCE, 1e-3, 40):
        steps = random.normal(0, step_size, (len(points), _POPULATION, points.shape[1]))
        # A knot of the curve makes a ridge along an axis, so some coordinates are held still.
        steps *= random.random(steps.shape) < 0.7
        steps[:, 0] = 0  # One trial stays where it is, so no point moves downhill.
        trials = (points[:, None] + steps).clip(0, 1)
        values = objective(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
        points = trials[rows, values.argmax(1)]
    return points[np.argsort(-values.max(1), kind="stable")]


def far_apart(ranked: Floats, count: int, distance: float = _MIN_DISTANCE) -> Floats:
    """Return the first `count` points that are not within `distance` of one already taken."""
    chosen: list[Floats] = []
    while len(ranked) and len(chosen) < count:
        chosen.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(1) > distance]
    return np.array(chosen)


def evolve(
    objective: Objective, starts: Floats, spread: float, highest: float
) -> tuple[Floats, float]:
    """Return the best point from 0 to `highest` that evolves from some starts, and its value.

    This is differential evolution with a population around each start. SciPy's takes one population
    at a time, and its own work would be ten times that of the kernels.
    """
    random, each = np.random.default_rng(0), np.arange(len(starts))
    offsets = (
        random.normal(0, spread, (_MEMBERS, starts.shape[1])) * (np.arange(_MEMBERS) > 0)[:, None]
    )
    points = (starts[:, None] + offsets).clip(0, highest)

    def values_of(members: Floats) -> Floats:
        return objective(members.reshape(-1, starts.shape[1])).reshape(members.shape[:2])

    values = values_of(points)
    for _ in range(_MOST_GENERATIONS):
        leaders, top = points[each, values.argmax(1)][:, None], values.max(1)
        if (top - np.median(values, axis=1) <= 1e-14 * np.abs(top)).all():
            break
        weights = random.uniform(0.4, 1.0, (_MEMBERS, 1))
        a, b = random.permutation(_MEMBERS), random.permutation(_MEMBERS)
        trials = (points + weights * (leaders - points + points[:, a] - points[:, b])).clip(
            0, highest
        )
        is_better = (found := values_of(trials)) > values
        points[is_better], values[is_better] = trials[is_better], found[is_better]
    return points.reshape(values.size, -1)[values.argmax()], float(values.max())
