"""Falling curves fitted to noisy rows, which come in ascending order of price.

SciPy's optimisers are imported where they are used, because that is slow.
"""

import numpy as np

from gridclear.core.checks import Floats
from gridclear.errors import InputError
from gridclear.estimation.knots import Knots
from gridclear.kernels.statistics.clipped_line import count_rows_on_line


def isotonic(prices: Floats, quantities: Floats, weights: Floats | None = None) -> Knots:
    """The nearest table that never rises."""
    from scipy.optimize import isotonic_regression

    distinct, which = np.unique(prices, return_inverse=True)
    totals = np.bincount(which, weights)
    means = np.bincount(which, quantities if weights is None else quantities * weights) / totals
    return distinct, isotonic_regression(means, weights=totals, increasing=False).x


def linear(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """a and b of max(a − b·p, 0), by least squares."""
    line = _line(prices, quantities)
    n_rows = count_rows_on_line(prices, quantities)
    return line if n_rows == len(prices) else _line(prices[:n_rows], quantities[:n_rows])


def _line(prices: Floats, quantities: Floats) -> tuple[float, float]:
    mean_price, mean_quantity = prices.sum() / len(prices), quantities.sum() / len(prices)
    centred = prices - mean_price
    b = -(centred @ (quantities - mean_quantity)) / (centred @ centred)
    if not b > 0:
        raise _does_not_fall("quantities")
    return mean_quantity + b * mean_price, b


def _does_not_fall(what: str) -> InputError:
    return InputError(
        f"On the whole the {what} do not fall with price, so no demand curve fits them. Check that "
        "the columns are not swapped."
    )


def exponential(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """a and b of a·exp(−b·p), by least squares."""
    from scipy import optimize

    _line(prices, quantities)  # refuses rows that rise
    lowest, span = prices.min(), np.ptp(prices)
    x, q = (prices - lowest) / span, quantities / quantities.max()
    height, rate = optimize.least_squares(
        lambda t: t[0] * np.exp(-t[1] * x) - q, [1.0, 1.0], bounds=(0, np.inf), xtol=1e-14,
        ftol=1e-14, gtol=1e-14,
    ).x  # fmt: skip
    with np.errstate(over="ignore"):
        return height * quantities.max() * np.exp(rate * lowest / span), rate / span


def distribution(name: str, prices: Floats, accepted: Floats, offered: Floats) -> dict[str, float]:
    """The parameters of the likeliest distribution of valuations, as a curve's text names them."""
    from scipy import optimize, stats

    if name == "lognormal" and prices[0] == 0:
        raise InputError(
            "Under a lognormal fit everyone accepts the price 0. Leave those rows out."
        )
    x = np.log(prices) if name == "lognormal" else prices
    refused, centre, spread = offered - accepted, x.mean(), x.std()
    if not (accepted / offered - accepted.sum() / offered.sum()) @ (offered * x) < 0:
        raise _does_not_fall("shares who accept")
    if x[accepted > 0].max() <= x[refused > 0].min():
        raise InputError(
            f"No price that was accepted is above one that was refused, so the likeliest {name} "
            "curve is a step. Use the isotonic fit."
        )
    shape = stats.logistic if name == "logistic" else stats.norm
    design = np.array([np.ones(len(x)), (centre - x) / spread])

    def score(coefficients: Floats) -> Floats:
        z = coefficients @ design
        density = shape.logpdf(z)
        pull = accepted * np.exp(density - shape.logcdf(z)) - refused * np.exp(
            density - shape.logsf(z)
        )
        return design @ pull / offered.sum()

    found = optimize.root(score, [0.0, 0.5], tol=1e-12)  # the likelihood is concave
    if not np.abs(score(found.x)).max() < 1e-9:
        raise InputError(f"The {name} fit did not converge. Use the isotonic fit.")
    scale = float(spread / found.x[1])
    middle = float(centre + found.x[0] * scale)
    if name == "lognormal":
        return {"median": float(np.exp(middle)), "sigma": scale}
    return {"mean": middle, "scale" if name == "logistic" else "sd": scale}
