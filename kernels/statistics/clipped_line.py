"""Least squares for a line that is clipped at zero."""

from gridclear.kernels.jit import kernel
from gridclear.kernels.records import Floats


@kernel
def count_rows_on_line(prices: Floats, quantities: Floats) -> int:
    """How many of the rows, by ascending price, the best max(a − b·p, 0) is above zero for.

    The best line is the ordinary fit to those rows alone; each later row costs its whole quantity.
    """
    later = 0.0
    for quantity in quantities:
        later += quantity * quantity
    margin = 1e-12 * later  # a tie goes to the line through more rows

    best, least_error = len(prices), later
    mean_price = mean_quantity = price_squares = products = quantity_squares = 0.0
    for i in range(len(prices)):
        across, up = prices[i] - mean_price, quantities[i] - mean_quantity
        mean_price += across / (i + 1)
        mean_quantity += up / (i + 1)
        price_squares += across * (prices[i] - mean_price)
        products += across * (quantities[i] - mean_quantity)
        quantity_squares += up * (quantities[i] - mean_quantity)
        later -= quantities[i] * quantities[i]
        if not products < 0.0:
            continue
        slope = products / price_squares
        is_last = i + 1 == len(prices)
        if is_last or (
            prices[i + 1] > prices[i]
            and mean_quantity + slope * (prices[i + 1] - mean_price) <= 0.0
        ):
            error = quantity_squares - slope * products + later
            if error <= least_error + margin:
                best, least_error = i + 1, min(error, least_error)
    return best
