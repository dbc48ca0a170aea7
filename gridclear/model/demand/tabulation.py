"""Approximates a smooth demand curve by knots, closely enough for a tolerance on revenue."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridclear import limits
from gridclear.errors import InputError
from gridclear.model.checks import Floats, format_value, positive_parameter
from gridclear.model.demand.knots import Knots, TableCurve, extend_to_axes

DemandFunction = Callable[[Any], Any]  # It takes an array of prices, or only one price at a time.

# The names of each distribution's centre and spread, in a curve's text.
DISTRIBUTIONS = {
    "normal": ("mean", "sd"),
    "logistic": ("mean", "scale"),
    "lognormal": ("median", "sigma"),
}

# Revenue collects the errors of D(p1), D(p2) and D(r), so each gets a part of the tolerance.
_SAFETY = 8
_PROBES = np.array([0.25, 0.5, 0.75])  # The error is measured at these parts of each segment.
_SCAN_POINTS = 8193


def tabulate_function(function: DemandFunction, max_price: float, tolerance: float) -> TableCurve:
    """Tabulate a user's demand function from price 0 to `max_price`, or raise if it jumps."""
    max_price = positive_parameter("max_price", max_price)
    tolerance = positive_parameter("tolerance", tolerance)
    prices, quantities = _tabulate(function, np.linspace(0, max_price, 33), tolerance)
    # Refinement ends with a jump inside a segment that is too narrow to divide.
    jumps = ~_is_divisible(prices) & (-np.diff(quantities) > 0.01 * quantities[0])
    if jumps.any():
        raise InputError(
            f"The demand function jumps at price {prices[jumps.argmax()]:.9g}, and the model needs "
            "a continuous curve. Replace the step with a steep slope."
        )
    return TableCurve(prices, quantities, "function", tolerance)


def _is_divisible(prices: Floats) -> NDArray[np.bool_]:
    """Return whether each segment is wide enough, in floating point, to be divided further."""
    return np.diff(prices) > 1e-13 * np.maximum(prices[1:], 1e-6 * prices[-1])


def _tabulate(function: DemandFunction, first_prices: Floats, tolerance: float) -> Knots:
    """Return knots at which price × error is well below tolerance × the largest revenue.

    Refinement starts from `first_prices`, which ascend from 0 to the highest price. Each pass
    divides the segments whose error is too large.
    """
    if not 1e-9 <= tolerance <= 0.1:
        raise InputError(f"tolerance = {tolerance} is out of range. Use 1e-9 to 0.1.")
    x = first_prices
    # A fixed scan catches a dip or a step that falls between a segment's probes.
    scan = np.linspace(0, x[-1], _SCAN_POINTS)[1:-1]
    at_scan = _evaluate(function, scan)
    while True:
        widths = np.diff(x)
        inside = (x[:-1, None] + widths[:, None] * _PROBES).ravel()
        q = _evaluate(function, x)
        prices = np.concatenate([inside, scan])
        quantities = np.concatenate([_evaluate(function, inside), at_scan])
        _check_falls(np.append(x, prices), np.append(q, quantities))

        revenues = prices * quantities
        allowed = max(tolerance * revenues.max() / _SAFETY, np.finfo(float).tiny * q[0])
        # An error at a low price moves sales, and those are worth about the best single price.
        errors = np.abs(np.interp(prices, x, q) - quantities)
        errors *= np.maximum(prices, prices[revenues.argmax()])
        worst = np.zeros(len(widths))
        np.maximum.at(worst, np.searchsorted(x[1:-1], prices, side="right"), errors)

        coarse = (worst > allowed) & _is_divisible(x)
        if not coarse.any():
            end_matters = x[-1] * q[-1] > allowed * _SAFETY
            return extend_to_axes(x, np.minimum.accumulate(q), warn_if_extended=end_matters)

        # A chord's error goes with the square of its length.
        pieces = np.ones(len(widths), int)
        pieces[coarse] = np.ceil(1.05 * np.sqrt(np.minimum(worst[coarse], 64 * allowed) / allowed))
        if pieces.sum() > limits.CURVE_KNOTS:
            raise InputError(
                f"The curve needs more than {limits.CURVE_KNOTS:,} knots for tolerance = "
                f"{tolerance}. Use a larger tolerance."
            )
        marks = np.append(0, np.cumsum(pieces))
        x = np.interp(np.arange(marks[-1] + 1), marks, x)


def tabulate_named_distribution(
    name: str, market_size: float = 1, tolerance: float = 1e-6, **parameters: float
) -> TableCurve:
    """Tabulate one of the `DISTRIBUTIONS`, whose centre and spread are in `parameters`."""
    from scipy import stats  # slow to import

    centre_key, spread_key = DISTRIBUTIONS[name]
    if centre_key not in parameters or spread_key not in parameters:
        raise InputError(
            f"{name} demand lacks a parameter. Write {name}:{centre_key}=…,{spread_key}=…."
        )
    centre, spread = parameters[centre_key], positive_parameter(spread_key, parameters[spread_key])
    if name == "lognormal":
        distribution = stats.lognorm(spread, scale=positive_parameter(centre_key, centre))
    else:
        distribution = (stats.norm if name == "normal" else stats.logistic)(centre, spread)
    return tabulate_distribution(distribution, market_size, tolerance)


def tabulate_distribution(distribution: Any, market_size: float, tolerance: float) -> TableCurve:
    """Tabulate the market size times the chance that a valuation exceeds the price.

    The table ends where the revenue from any higher price is negligible.
    """
    market_size = positive_parameter("market_size", market_size)
    tolerance = positive_parameter("tolerance", tolerance)
    # SciPy's frozen distributions and its newer random variables name these differently.
    survival = getattr(distribution, "sf", None) or getattr(distribution, "ccdf", None)
    inverse = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
    not_continuous = InputError(
        f"{distribution!r:.80} is not a continuous SciPy distribution. Pass one such as "
        "scipy.stats.norm(50, 10), or use Demand.from_valuations for a sample."
    )
    if survival is None or inverse is None or not hasattr(distribution, "pdf"):
        raise not_continuous
    try:
        buyers = float(survival(0.0))
    except TypeError as error:
        raise InputError(f"The distribution lacks its parameters ({error}). Give them.") from None
    if not buyers > 0:
        raise InputError(
            f"The distribution gives chance {buyers} to a positive valuation. Check its parameters."
        )
    shares = buyers * np.concatenate([np.linspace(1, 0, 33)[1:-1], 10.0 ** -np.arange(2, 31, 0.5)])
    prices = np.asarray(inverse(shares), float)
    # SciPy's newer discrete variables have a pdf too.
    if hasattr(distribution, "pmf") and np.any(distribution.pmf(prices) > 0):
        raise not_continuous
    revenues = np.nan_to_num(prices * shares, nan=0.0, posinf=0.0)
    matters = revenues > tolerance * revenues.max() / _SAFETY**2
    if matters[-1] or not matters.any():
        raise InputError(
            "Revenue does not fall to 0 as the price grows: the distribution's tail is too heavy. "
            "Truncate it, or use Demand.from_function with a max_price."
        )
    prices = prices[: np.flatnonzero(matters)[-1] + 2]
    first_prices = np.unique(np.append(0.0, prices[np.isfinite(prices) & (prices > 0)]))
    knots = _tabulate(lambda price: market_size * survival(price), first_prices, tolerance)
    return TableCurve(*knots, _describe_distribution(distribution), tolerance)


def _describe_distribution(distribution: Any) -> str:
    """Return a short name for a SciPy distribution, such as "norm(50, 10)"."""
    name = getattr(getattr(distribution, "dist", None), "name", None)
    if name is None:
        return f"{type(distribution).__name__} distribution"
    keywords = [f"{key}={format_value(value)}" for key, value in distribution.kwds.items()]
    return f"{name}({', '.join([*map(format_value, distribution.args), *keywords])})"


def _evaluate(function: DemandFunction, prices: Floats) -> Floats:
    """Return a user's function at these prices, with negative quantities raised to 0."""
    with np.errstate(all="ignore"):
        try:
            quantities = np.asarray(function(prices.copy()), float)
        except (TypeError, ValueError):
            quantities = np.empty(())
        if quantities.shape != prices.shape:  # The function takes one price at a time.
            quantities = np.array([_evaluate_one(function, price) for price in prices.tolist()])
    bad = ~(np.abs(quantities) <= limits.MAGNITUDE)
    if bad.any():
        raise InputError(
            f"The demand function returns {quantities[bad][0]} at price "
            f"{format_value(prices[bad][0])}. Make it finite from 0 to max_price."
        )
    return np.maximum(quantities, 0.0)


def _evaluate_one(function: DemandFunction, price: float) -> float:
    """Return a user's function at one price, or raise an error that names the price."""
    try:
        return float(function(price))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"The demand function fails at price {format_value(price)} ({error}). Make it return a "
            "number from 0 to max_price."
        ) from error


def _check_falls(prices: Floats, quantities: Floats) -> None:
    """Raise if the quantities rise with price by more than rounding could explain."""
    order = np.argsort(prices)
    x, q = prices[order], quantities[order]
    rises = np.flatnonzero(q - np.minimum.accumulate(q) > 1e-12 * q.max())
    if len(rises):
        high = rises[0]
        low = q[:high].argmin()
        raise InputError(
            f"The demand function rises with price: {q[low]:.9g} at {x[low]:.6g}, then "
            f"{q[high]:.9g} at {x[high]:.6g}. Correct it, or tabulate it and use Demand.table "
            "with fit='isotonic'."
        )
