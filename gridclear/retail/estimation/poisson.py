"""Poisson regression of sales on price, for many products at once.

Each product has its own model: E[units] = exp(store effect + γ·controls − b·price). The estimate
maximises the Poisson likelihood, which is consistent whatever the true spread of sales (Poisson
pseudo-maximum likelihood). A store effect has a closed form given the other coefficients, so
Newton's method runs on b and γ alone, with one set of array operations for all products. That is
why this does not call statsmodels for each product; the tests compare the two.
"""

from typing import NamedTuple

import numpy as np

from gridclear.model.checks import Floats, Integers

_MAX_STEPS = 100
_FEW_REGRESSORS = 8  # With more, matrix products are quicker than sums of whole arrays.
_NEGLIGIBLE = 1e-9  # A regressor with a smaller share of its variation left is collinear.
_LEAST_VARIATION = 1e-3  # Prices that vary by a smaller share differ only by rounding.


class Panel(NamedTuple):
    """Sales with one row for each product, store and period, in that order.

    A *series* is one product in one store. Every series must have sold something.
    """

    product: Integers  # Products and series are numbered from 0 without gaps.
    series: Integers
    period: Integers
    units: Floats
    price: Floats
    is_open: Floats  # 1 for a series that still sells, and so counts in the level; or 0
    controls: Floats  # This has a row for each control.


class Slopes(NamedTuple):
    """Each product's b from its own sales. It is NaN where they do not determine it."""

    b: Floats
    standard_error: Floats  # the usual one, clustered by period, as statsmodels gives it
    variance: Floats  # This allows for a short history. It is infinite if that is too short.
    freedom: Floats  # the degrees of freedom of the variance


class Levels(NamedTuple):
    """Each product's demand at a given b, for one period and all stores."""

    pivot: Floats  # At this price an error in b does not change the demand.
    demand: Floats  # the demand at the pivot
    variance: Floats  # the variance of its logarithm
    freedom: Floats
    share: Floats  # For each row, this is its expected sales over the curve's value at its price.


class _Regression:
    """The fitted sales of a panel, with the weighted sums that estimates and variances need."""

    def __init__(self, panel: Panel, regressors: Floats, offset: Floats | float = 0.0) -> None:
        self.panel = panel
        self._product_starts = np.flatnonzero(np.diff(panel.product, prepend=-1))
        self._series_starts = np.flatnonzero(np.diff(panel.series, prepend=-1))
        self.fitted = np.ones(len(panel.units))
        self.n_rows = self.by_product(self.fitted)

        # Regressors of one scale let one threshold find collinearity.
        centred = self.centre(regressors)
        spread = np.sqrt(self.by_product(centred**2) / self.n_rows)
        size = np.sqrt(self.by_product(regressors**2) / self.n_rows)
        self._scales = np.where(spread > _NEGLIGIBLE * size, spread, np.inf)
        self.regressors = centred / self._scales[:, panel.product]
        self.coefficients = self._maximise(offset) / self._scales

    def by_product(self, values: Floats) -> Floats:
        """Return the sum over each product's rows."""
        return np.add.reduceat(values, self._product_starts, axis=-1)

    def by_series(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Return, for each row, the sum or another reduction over the rows of its series."""
        return combine.reduceat(values, self._series_starts, axis=-1)[..., self.panel.series]

    def centre(self, values: Floats) -> Floats:
        """Return values less the mean of their series, weighted by fitted sales."""
        return values - self.by_series(self.fitted * values) / self.by_series(self.fitted)

    def _information(self, centred: Floats) -> Floats:
        """Return each product's information matrix."""
        if len(centred) > _FEW_REGRESSORS:
            weighted = np.split(centred * np.sqrt(self.fitted), self._product_starts[1:], axis=1)
            return np.array([own @ own.T for own in weighted])
        matrices = np.empty((len(self.n_rows), len(centred), len(centred)))
        for i, regressor in enumerate(centred):
            matrices[:, i] = self.by_product(centred * (regressor * self.fitted)).T
        return matrices

    def _inverse_information(self, centred: Floats) -> Floats:
        """Return each product's inverse information matrix, ignoring collinear regressors."""
        values, vectors = np.linalg.eigh(self._information(centred))
        is_informative = values > _NEGLIGIBLE * self.by_product(self.fitted)[:, None]
        inverses = 1 / np.where(is_informative, values, np.inf)
        return (vectors * inverses[:, None]) @ vectors.transpose(0, 2, 1)

    def _least_squares(self, centred: Floats, weighted_values: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and fitted values of a regression weighted by fitted sales."""
        moments = self.by_product(centred * weighted_values)
        if len(centred) > _FEW_REGRESSORS:  # A tiny ridge is ten times as fast as eigenvalues.
            ridge = 1e-12 * self.by_product(self.fitted)[:, None, None] * np.eye(len(centred))
            matrices = self._information(centred) + ridge
            coefficients = np.linalg.solve(matrices, moments.T[..., None])[..., 0].T.astype(float)
        else:
            coefficients = np.einsum("pij,jp->ip", self._inverse_information(centred), moments)
        return coefficients, (coefficients[:, self.panel.product] * centred).sum(axis=0)

    def _maximise(self, offset: Floats | float) -> Floats:
        """Set `fitted` by Newton's method, and return the coefficients of the scaled regressors."""
        units, product = self.panel.units, self.panel.product
        coefficients, totals = np.zeros(self._scales.shape), self.by_series(units)
        predictor = np.zeros(len(units)) + offset
        for _ in range(_MAX_STEPS):
            relative = np.exp(np.maximum(predictor - self.by_series(predictor, np.maximum), -200))
            self.fitted = relative * totals / self.by_series(relative)
            step, change = self._least_squares(self.centre(self.regressors), units - self.fitted)
            largest = np.maximum.reduceat(np.abs(change), self._product_starts)
            # The fit of a period that alone has some control, and sold nothing, never reaches 0.
            if np.abs(change[self.fitted > _NEGLIGIBLE * totals]).max() < 1e-10:
                break
            # A full step can overshoot, since the exponential grows faster than Newton assumes.
            damping = np.log1p(largest + 1e-300) / (largest + 1e-300)
            coefficients += damping * step
            predictor += damping[product] * change
        return coefficients

    def residual(self, values: Floats, regressors: Floats) -> Floats:
        """Return what the store effects and these regressors leave unexplained of the values."""
        centred = self.centre(values)
        return centred - self._least_squares(self.centre(regressors), centred * self.fitted)[1]

    def variances(self, influence: Floats) -> tuple[Floats, Floats, Floats]:
        """Return two variances of each product's Σ influence·units, and the second's freedom.

        Both cluster by period, since stores share their shocks. The first is the usual sandwich.
        That is too small in a short history, where the curve passes close to the few periods of a
        markdown. So the second divides each period's term by 1 − leverage (Bell and McCaffrey's
        correction), and is at least what the spread of all the periods implies.
        """
        panel, fitted = self.panel, self.fitted
        keys = panel.product * (panel.period.max() + 1) + panel.period
        _, first_row, cluster = np.unique(keys, return_index=True, return_inverse=True)
        product, errors = panel.product[first_row], panel.units - fitted

        def by_period(values: Floats) -> Floats:
            return np.bincount(cluster, values).astype(float)

        def total(values: Floats) -> Floats:
            return np.bincount(product, values).astype(float)

        centred, expected = self.centre(self.regressors), by_period(fitted)
        inverse = self._inverse_information(centred)
        moments = np.reshape([by_period(fitted * row) for row in centred], (-1, len(expected)))
        leverage = by_period(fitted**2 / self.by_series(fitted))
        for i, moment in enumerate(moments):
            leverage += moment * (inverse[product, i].T * moments).sum(axis=0)
        unexplained = np.maximum(1 - leverage / expected, 0.0)

        n_periods, n_free = np.bincount(product), total(unexplained)
        n_stores = np.bincount(panel.product[self._series_starts])
        n_spare_rows = self.n_rows - n_stores - np.isfinite(self._scales).sum(axis=0)
        squares = by_period(influence * errors) ** 2
        weights = by_period(influence**2 * fitted)
        with np.errstate(divide="ignore", invalid="ignore"):  # A short history has no freedom left.
            usual = total(squares) * n_periods / (n_periods - 1) * (self.n_rows - 1) / n_spare_rows
            corrected = total(squares / np.maximum(unexplained, 1e-6))
            dispersion = total(by_period(errors) ** 2 / expected) / n_free
            from_spread = dispersion * total(by_period(influence * fitted) ** 2 / expected)
            # A few periods may carry most of the weight, and then only those count in full.
            freedom = np.minimum(n_free, total(weights) ** 2 / total(weights**2) + 1)
        is_known = (n_free > 0.5) & (n_spare_rows > 0)
        variance = np.where(is_known, np.maximum(corrected, from_spread), np.inf)
        return np.where(is_known, usual, np.inf), variance, np.fmax(freedom, 1.0)


def estimate_slopes(panel: Panel) -> Slopes:
    """Return each product's b, with its uncertainty."""
    model = _Regression(panel, np.vstack([-panel.price, panel.controls]))
    variation = model.residual(-panel.price, model.regressors[1:])
    information = model.by_product(model.fitted * variation**2)
    # This also rules out a product that sold at its lowest price alone, whose b is infinite.
    is_determined = information > model.by_product(
        model.fitted * (_LEAST_VARIATION * panel.price) ** 2
    )
    influence = variation / np.where(is_determined, information, np.inf)[panel.product]
    usual, variance, freedom = model.variances(influence)
    return Slopes(
        np.where(is_determined, model.coefficients[0], np.nan),
        np.where(is_determined, np.sqrt(usual), np.nan),
        np.where(is_determined, variance, np.inf),
        freedom,
    )


def estimate_levels(panel: Panel, b: Floats) -> Levels:
    """Return the level of each product's curve at this b, with the controls at their average.

    With μ the fitted sales of a row, demand at a price p is the sum, over the series that still
    sell, of the mean of μ·exp(−b·(p − price)) over their rows. It is summed at the *centre*, the
    mean price weighted by μ, where the exponents are small. It is reported at the *pivot*, the
    price at which its logarithm is uncorrelated with b. Its variance comes from the delta method: a
    row's *influence* is the derivative of that logarithm by its μ.
    """
    product = panel.product
    model = _Regression(panel, panel.controls, -b[product] * panel.price)
    centre = model.by_product(model.fitted * panel.price) / model.by_product(model.fitted)
    at_centre = model.fitted * np.exp(np.minimum(b[product] * (panel.price - centre[product]), 200))
    contribution = panel.is_open * at_centre / model.by_series(np.ones(len(product)))
    demand = model.by_product(contribution)
    weight = contribution / demand[product]

    explained_price = panel.price - model.residual(panel.price, model.regressors)
    pivot = model.by_product(weight * explained_price)
    influence = weight / model.fitted
    _, variance, freedom = model.variances(influence - model.residual(influence, model.regressors))
    at_pivot = demand * np.exp(b * (centre - pivot))
    return Levels(pivot, at_pivot, variance, freedom, at_centre / demand[product])
