"""Least squares for a line that is clipped at zero."""

from gridclear.kernels.jit import kernel
from gridclear.kernels.records import Floats


@kernel
def count_rows_on_line(prices: Floats, quantities: Floats, least: int) -> int:
    """Return how many observations lie where the best fit of max(a − b·p, 0) is above zero.

    That fit is the ordinary least-squares line through those first observations alone, and each
    later one adds its squared quantity to the error. One pass with running sums tries every split.
    Fitting demand goes beyond the paper, whose linear curve is equation (12).

    Parameters
    ----------
    prices : ndarray
        The observed prices (currency/item), ascending.
    quantities : ndarray
        The quantity (items) observed at each.
    least : int
        The fewest observations that the line may be fitted to.
    """
    later_squares = 0.0
    for quantity in quantities:
        later_squares += quantity * quantity
    margin = 1e-12 * later_squares  # A tie goes to the line through more observations.

    best, least_error = len(prices), later_squares
    mean_price = mean_quantity = price_squares = products = quantity_squares = 0.0
    for i in range(len(prices)):
        price_step, quantity_step = prices[i] - mean_price, quantities[i] - mean_quantity
        mean_price += price_step / (i + 1)
        mean_quantity += quantity_step / (i + 1)
        price_squares += price_step * (prices[i] - mean_price)
        products += price_step * (quantities[i] - mean_quantity)
        quantity_squares += quantity_step * (quantities[i] - mean_quantity)
        later_squares -= quantities[i] * quantities[i]
        if i + 1 < least or not products < 0.0:
            continue
        slope = products / price_squares
        is_last = i + 1 == len(prices)
        if is_last or (
            prices[i + 1] > prices[i]
            and mean_quantity + slope * (prices[i + 1] - mean_price) <= 0.0
        ):
            error = quantity_squares - slope * products + later_squares
            if error <= least_error + margin:
                best, least_error = i + 1, min(error, least_error)
    return best
