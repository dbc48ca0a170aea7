"""Regressions that fit a falling curve to noisy points, given in ascending order of price.

SciPy is imported where it is used, because importing it is slow.
"""

import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.statistics.clipped_line import count_rows_on_line
from gridclear.model.checks import Floats
from gridclear.model.demand.knots import Knots


def isotonic(prices: Floats, quantities: Floats, weights: Floats | None = None) -> Knots:
    """Return the knots that never rise and are nearest to the points, by least squares."""
    from scipy.optimize import isotonic_regression

    distinct, which = np.unique(prices, return_inverse=True)
    totals = np.bincount(which, weights)
    means = np.bincount(which, quantities if weights is None else quantities * weights) / totals
    return distinct, isotonic_regression(means, weights=totals, increasing=False).x


def linear(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """Return a and b of max(a − b·p, 0), by least squares.

    Above the last price with steady sales, points where the curve is 0 have no influence.
    """
    line = _least_squares_line(prices, quantities)
    n_steady = count_steady_rows(prices, quantities)
    if n_steady == len(prices):
        return line
    n_rows = count_rows_on_line(prices, quantities, n_steady)
    return _least_squares_line(prices[:n_rows], quantities[:n_rows])


def count_steady_rows(prices: Floats, quantities: Floats) -> int:
    """Return the number of points up to the last price with steady sales.

    Sales at a price are steady if it sold twice, or if it and the next lower price both sold.
    """
    if np.count_nonzero(quantities) == len(quantities):
        return len(prices)
    distinct, which = np.unique(prices, return_inverse=True)
    n_sold = np.bincount(which, quantities > 0)
    is_steady = (n_sold > 1) | ((n_sold > 0) & np.append(True, n_sold[:-1] > 0))
    return int(np.searchsorted(prices, distinct[is_steady].max(initial=-1), "right"))


def _least_squares_line(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """Return a and b of the line a − b·p through the points, or raise if it does not fall."""
    mean_price, mean_quantity = prices.sum() / len(prices), quantities.sum() / len(prices)
    centred = prices - mean_price
    b = -(centred @ (quantities - mean_quantity)) / (centred @ centred)
    if not b > 0:
        raise _not_falling_error(
            "quantities", ", or let --fit poisson borrow other products' slopes"
        )
    return mean_quantity + b * mean_price, b


def _not_falling_error(what: str, remedy: str = "") -> InputError:
    return InputError(
        f"On the whole the {what} do not fall with price, so no demand curve fits them. Check that "
        f"the columns are not swapped{remedy}."
    )


def exponential(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """Return a and b of a·exp(−b·p), by least squares in the quantity."""
    from scipy import optimize

    _least_squares_line(prices, quantities)  # This raises if the quantities do not fall.
    lowest, span = prices.min(), np.ptp(prices)
    x, q = (prices - lowest) / span, quantities / quantities.max()  # Both now lie in [0, 1].

    # The error can have several minima. At a given rate the best height has a closed form, so a
    # scan of the rate finds the lowest one for the optimiser to start in.
    distinct, which = np.unique(x, return_inverse=True)
    totals, counts = np.bincount(which, q), np.bincount(which)
    scanned = []
    for rate in np.geomspace(1e-3, min(40 / distinct[1], 1e6), 200):
        shape = np.exp(-rate * distinct)
        height = (shape @ totals) / (shape**2 @ counts)
        scanned.append((height * (shape @ totals), height, rate))
    height, rate = optimize.least_squares(
        lambda t: t[0] * np.exp(-t[1] * x) - q, max(scanned)[1:], bounds=(0, np.inf),
        xtol=1e-14, ftol=1e-14, gtol=1e-14,
    ).x  # fmt: skip
    with np.errstate(over="ignore"):
        return height * quantities.max() * np.exp(rate * lowest / span), rate / span


def distribution(name: str, prices: Floats, accepted: Floats, offered: Floats) -> dict[str, float]:
    """Fit a normal, logistic or lognormal distribution of valuations by maximum likelihood.

    This is a probit or logit regression of acceptance on the price, or on its logarithm. The result
    has the names of the parameters in a curve's text, such as `normal:mean=50,sd=10`.
    """
    from scipy import optimize, stats

    if name == "lognormal" and prices[0] == 0:
        raise InputError(
            "Under a lognormal fit everyone accepts the price 0. Leave those rows out."
        )
    x = np.log(prices) if name == "lognormal" else prices
    refused, centre, spread = offered - accepted, x.mean(), x.std()
    if not (accepted / offered - accepted.sum() / offered.sum()) @ (offered * x) < 0:
        raise _not_falling_error("shares who accept")
    if x[accepted > 0].max() <= x[refused > 0].min():
        raise InputError(
            f"No price that was accepted is above one that was refused, so the likeliest {name} "
            "curve is a step. Use the isotonic fit."
        )
    standard = stats.logistic if name == "logistic" else stats.norm
    design = np.array([np.ones(len(x)), (centre - x) / spread])

    def score(coefficients: Floats) -> Floats:
        """Return the gradient of the log-likelihood per person asked."""
        z = coefficients @ design
        log_density = standard.logpdf(z)
        gradient = accepted * np.exp(log_density - standard.logcdf(z))
        gradient -= refused * np.exp(log_density - standard.logsf(z))
        return design @ gradient / offered.sum()

    root = optimize.root(score, [0.0, 0.5], tol=1e-12)  # The log-likelihood is concave.
    if not np.abs(score(root.x)).max() < 1e-9:
        raise InputError(f"The {name} fit did not converge. Use the isotonic fit.")
    scale = float(spread / root.x[1])
    middle = float(centre + root.x[0] * scale)
    if name == "lognormal":
        return {"median": float(np.exp(middle)), "sigma": scale}
    return {"mean": middle, "scale" if name == "logistic" else "sd": scale}
