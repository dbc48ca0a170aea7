"""Falling curves fitted to noisy price/quantity rows, by least squares in the quantity."""

import numpy as np
from scipy import optimize

from gridclear.demand.knots import Knots
from gridclear.errors import InputError
from gridclear.values import Floats


def isotonic(prices: Floats, quantities: Floats) -> Knots:
    """The nearest table that never rises."""
    distinct, which, counts = np.unique(prices, return_inverse=True, return_counts=True)
    means = np.bincount(which, quantities) / counts
    return distinct, optimize.isotonic_regression(means, weights=counts, increasing=False).x


def linear(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """a and b of a − b·p."""
    centred = prices - prices.mean()
    b = -(centred @ (quantities - quantities.mean())) / (centred @ centred)
    if not b > 0:
        raise InputError(
            "On the whole the quantities do not fall with price, so no demand curve fits them. "
            "Check that the columns are not swapped."
        )
    return quantities.mean() + b * prices.mean(), b


def exponential(prices: Floats, quantities: Floats) -> tuple[float, float]:
    """a and b of a·exp(−b·p)."""
    linear(prices, quantities)  # refuses rows that rise
    lowest, span = prices.min(), np.ptp(prices)
    x, q = (prices - lowest) / span, quantities / quantities.max()
    height, rate = optimize.least_squares(
        lambda t: t[0] * np.exp(-t[1] * x) - q, [1.0, 1.0], bounds=(0, np.inf), xtol=1e-14,
        ftol=1e-14, gtol=1e-14,
    ).x  # fmt: skip
    with np.errstate(over="ignore"):
        return height * quantities.max() * np.exp(rate * lowest / span), rate / span
