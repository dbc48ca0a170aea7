"""The families of demand curves: linear, exponential and piecewise linear."""
