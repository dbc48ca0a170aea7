"""Shrinking each product's elasticity towards the others', as far as its own data are weak.

True elasticities are taken to be normal about a common mean, with a spread τ (the random-effects
model of meta-analysis). A file of few products says little about τ, and a point estimate of it is
then often 0, which would pool them entirely. So results are averaged over the posterior of τ.
"""

from typing import NamedTuple

import numpy as np

from gridclear.model.checks import Floats

_SPREADS = np.geomspace(0.01, 30, 60)[:, None]  # the values of τ that are averaged over
_TYPICAL_SPREAD = 1.0  # the mean of τ's exponential prior, in units of elasticity


class Shrunk(NamedTuple):
    """Each product's elasticity after shrinking. It is NaN where there is nothing to go on."""

    elasticity: Floats
    variance: Floats
    borrowed: Floats  # the weight of the other products, from 0 to 1
    common: float  # the mean elasticity of all products
    common_variance: float


def shrink(elasticities: Floats, variances: Floats) -> Shrunk:
    """Return the posterior of each elasticity, from estimates and their variances.

    At least one variance must be finite. A product with an infinite one takes the others'
    elasticity. So does one whose estimate is not negative, since demand never rises with price.
    """
    own = np.where(np.isfinite(variances), elasticities, 0.0)
    weights = 1 / (variances + _SPREADS**2)  # over (τ, product)
    total = weights.sum(axis=1, keepdims=True)
    means = (weights * own).sum(axis=1, keepdims=True) / total

    # This is the restricted likelihood of τ times its prior, for a grid that is even in log τ.
    log_weights = np.log(weights, out=np.zeros_like(weights), where=weights > 0)
    log_density = 0.5 * (log_weights - weights * (own - means) ** 2).sum(axis=1, keepdims=True)
    log_density += np.log(_SPREADS / np.sqrt(total)) - _SPREADS / _TYPICAL_SPREAD
    posterior = np.exp(log_density - log_density.max())
    posterior /= posterior.sum()

    def average(centres: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance over τ, from those at each τ."""
        mean = (posterior * centres).sum(axis=0)
        return mean, (posterior * (spreads + (centres - mean) ** 2)).sum(axis=0)

    with np.errstate(divide="ignore", invalid="ignore"):  # A product may have no others.
        others_mean = (means * total - weights * own) / (total - weights)
        others_variance = _SPREADS**2 + 1 / (total - weights)
        borrowed = np.where(own < 0, variances / (variances + others_variance), 1.0)
        elasticity, variance = average(
            own + np.where(borrowed > 0, borrowed * (others_mean - own), 0.0),
            np.where(borrowed > 0, borrowed * others_variance, variances),
        )
    common, common_variance = average(means, 1 / total)
    share = np.where(own < 0, (posterior * borrowed).sum(axis=0), 1.0)
    return Shrunk(elasticity, variance, share, common.item(), common_variance.item())
