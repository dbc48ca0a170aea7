"""The public functions that answer case by case: `solve`, `optimal_prices` and `equilibria`."""
