"""Poisson regression of sales on price, for many products at once.

Each product has its own model: E[units] = exp(store effect + γ·controls − b·price). The estimate
maximises the Poisson likelihood, which is consistent whatever the true spread of sales (Poisson
pseudo-maximum likelihood). A store effect has a closed form given the other coefficients, so
Newton's method runs on b and γ alone, with one set of array operations for all products. That is
why this does not call statsmodels for each product; the tests compare the two.

Terms that all products share, such as period effects, join those models into one regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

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
    offset: Floats | float = 0.0  # a known part of the logarithm of expected sales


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
    effects: Floats  # For each product, a row of the coefficients of its controls.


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
        self._scaled_coefficients = np.zeros(self._scales.shape)
        self._predictor = np.zeros(len(panel.units))
        self.maximise(offset)

    @property
    def coefficients(self) -> Floats:
        """The coefficients, over (regressor, product)."""
        return self._scaled_coefficients / self._scales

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

    def maximise(self, offset: Floats | float, n_steps: int = _MAX_STEPS) -> None:
        """Take steps of Newton's method from the last estimates, and set `fitted`."""
        units, product = self.panel.units, self.panel.product
        totals = self.by_series(units)
        for n_left in range(n_steps, -1, -1):
            predictor = self._predictor + offset + self.panel.offset
            relative = np.exp(np.maximum(predictor - self.by_series(predictor, np.maximum), -200))
            self.fitted = relative * totals / self.by_series(relative)
            if not n_left:
                return
            step, change = self._least_squares(self.centre(self.regressors), units - self.fitted)
            # The fit of a period that alone has some control, and sold nothing, never reaches 0.
            if np.abs(change[self.fitted > _NEGLIGIBLE * totals]).max() < 1e-10:
                return
            # A full step can overshoot, since the exponential grows faster than Newton assumes.
            largest = np.maximum.reduceat(np.abs(change), self._product_starts)
            damping = np.log1p(largest + 1e-300) / (largest + 1e-300)
            self._scaled_coefficients += damping * step
            self._predictor += damping[product] * change

    def shared_moments(self, design: sparse.csr_array) -> tuple[Floats, Floats, Floats, Floats]:
        """Return what Newton's method needs for the terms of a design that all products share.

        That is their information and their score once each product's own coefficients have adapted
        (a Schur complement); how far each term lowers each product's first coefficient; and the
        variance of that coefficient without them, if sales were Poisson.
        """
        errors, centred = self.panel.units - self.fitted, self.centre(self.regressors)

        def sums(weights: Floats, starts: Integers) -> Floats:
            layout = weights, np.arange(len(weights)), np.append(starts, len(weights))
            return (sparse.csr_array(layout) @ design).toarray()

        of_series = sums(self.fitted / np.sqrt(self.by_series(self.fitted)), self._series_starts)
        cross = np.stack([sums(self.fitted * x, self._product_starts) for x in centred], axis=1)
        inverse = self._inverse_information(centred)
        responses = inverse @ cross
        flat = responses.reshape(-1, design.shape[1])
        information = (design.T @ (design * self.fitted[:, None])).toarray()
        information -= of_series.T @ of_series + cross.reshape(flat.shape).T @ flat
        score = design.T @ errors - flat.T @ self.by_product(centred * errors).T.ravel()
        scale = self._scales[0]
        return information, score, responses[:, 0] / scale[:, None], inverse[:, 0, 0] / scale**2

    def residual(self, values: Floats, regressors: Floats) -> Floats:
        """Return what the store effects and these regressors leave unexplained of the values."""
        centred = self.centre(values)
        return centred - self._least_squares(self.centre(regressors), centred * self.fitted)[1]

    def _clusters(self) -> tuple[Integers, Integers]:
        """Return the number of each row's product and period, and the product of each number."""
        panel = self.panel
        keys = panel.product * (panel.period.max() + 1) + panel.period
        _, first_row, cluster = np.unique(keys, return_index=True, return_inverse=True)
        return cluster, panel.product[first_row]

    def dispersion_terms(self) -> list[float]:
        """Return the totals of the periods' squared errors, of the units, and of the freedom."""
        errors = np.bincount(self._clusters()[0], self.panel.units - self.fitted)
        n_free = len(errors) - len(self.n_rows) - np.isfinite(self._scales).sum()
        return [float(errors @ errors) * len(errors) / max(n_free, 1), self.fitted.sum(), n_free]

    def variances(self, influence: Floats) -> tuple[Floats, Floats, Floats]:
        """Return two variances of each product's Σ influence·units, and the second's freedom.

        Both cluster by period, since stores share their shocks. The first is the usual sandwich.
        That is too small in a short history, where the curve passes close to the few periods of a
        markdown. So the second divides each period's term by 1 − leverage (Bell and McCaffrey's
        correction), and is at least what the spread of all the periods implies.
        """
        panel, fitted = self.panel, self.fitted
        (cluster, product), errors = self._clusters(), panel.units - fitted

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


class SharedTerms(NamedTuple):
    """The estimates of terms that all products share. One that was not chosen is 0."""

    coefficients: Floats
    variances: Floats
    b_variance: Floats  # what the doubt about them adds to each product's
    share_free: float  # the share of the residuals' degrees of freedom that they leave


class SharedRegression:
    """The regression of several panels, with a choice of further terms that all products share.

    `design` has a column for each term, and the rows of all the panels.
    """

    def __init__(self, panels: Sequence[Panel], design: sparse.csr_array) -> None:
        ends = np.cumsum([len(panel.units) for panel in panels])
        self._parts = [
            (_slope_regression(panel), design[end - len(panel.units) : end])
            for panel, end in zip(panels, ends, strict=True)
        ]
        self._ridge = 1e-10 * sum(panel.units.sum() for panel in panels)  # for redundant terms
        self._update()

    def _update(self) -> None:
        n_terms, responses, variances = self._parts[0][1].shape[1], [], []
        self._information, self._score = np.zeros((n_terms, n_terms)), np.zeros(n_terms)
        for model, design in self._parts:
            information, score, response, variance = model.shared_moments(design)
            self._information += information
            self._score += score
            responses.append(response)
            variances.append(variance)
        self._responses, self._own_variances = np.concatenate(responses), np.concatenate(variances)

    def _solve(self, terms: list[int], right_side: Floats) -> Floats:
        matrix = self._information[np.ix_(terms, terms)] + self._ridge * np.eye(len(terms))
        return np.linalg.solve(matrix, right_side).astype(float)

    def determines(self, terms: list[int]) -> bool:
        """Return whether the last of these terms can be told from the rest, and from prices."""
        return bool(self._solve(terms, np.eye(len(terms))[-1])[-1] * self._ridge < 1e-4)

    def inflation(self, terms: list[int]) -> float:
        """Return the factor by which these terms raise the variance of the mean elasticity."""
        prices = np.concatenate(
            [model.by_product(model.panel.price) / model.n_rows for model, _ in self._parts]
        )
        variances = self._own_variances * prices**2
        if not (weights := 1 / np.where(variances > 0, variances, np.inf)).any():
            return 1.0
        response = (weights * prices) @ self._responses[:, terms]
        return 1 + response @ self._solve(terms, response) / weights.sum()

    def fit(self, terms: list[int]) -> SharedTerms:
        """Estimate these terms together with every product's own."""
        coefficients, variances = np.zeros((2, len(self._score)))
        for _ in range(_MAX_STEPS):
            step = self._solve(terms, self._score[terms])
            if step @ self._score[terms] < 1e-8 * self._ridge:
                break
            largest = np.abs(step).max()
            coefficients[terms] += step * np.log1p(largest) / largest
            for model, design in self._parts:
                model.maximise(design @ coefficients, n_steps=2)
            self._update()
        inverse = self._solve(terms, np.eye(len(terms)))
        squares, units, n_free = np.sum([m.dispersion_terms() for m, _ in self._parts], axis=0)
        n_used = len(terms) - self._ridge * np.trace(inverse)
        share_free = max(n_free - n_used, 0.0) / max(n_free, 1.0)
        covariance = inverse * squares / units / max(share_free, 1e-3)
        variances[terms], responses = np.diag(covariance), self._responses[:, terms]
        b_variance = ((responses @ covariance) * responses).sum(axis=1)
        return SharedTerms(coefficients, variances, np.abs(b_variance), share_free)


def _slope_regression(panel: Panel) -> _Regression:
    return _Regression(panel, np.vstack([-panel.price, panel.controls]))


def estimate_slopes(panel: Panel) -> Slopes:
    """Return each product's b, with its uncertainty."""
    model = _slope_regression(panel)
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
    exposure = np.broadcast_to(np.exp(panel.offset), product.shape)
    contribution = panel.is_open * at_centre / model.by_series(exposure)
    demand = model.by_product(contribution)
    weight = contribution / demand[product]

    explained_price = panel.price - model.residual(panel.price, model.regressors)
    pivot = model.by_product(weight * explained_price)
    influence = weight / model.fitted
    _, variance, freedom = model.variances(influence - model.residual(influence, model.regressors))
    at_pivot = demand * np.exp(b * (centre - pivot))
    share = at_centre / demand[product]
    return Levels(pivot, at_pivot, variance, freedom, share, model.coefficients.T)
