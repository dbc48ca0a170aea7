"""Sizes past which a request is refused at once. docs/large-runs.md lists them."""

AXIS_LENGTH = 10_000_000
GRID_CELLS = 10**15
STATISTICS_NUMBERS = 250_000_000
CURVE_KNOTS = 100_000
CURVES = 10_000
KNOTS_OF_ALL_CURVES = 2_000_000
TABLE_BYTES = 512 * 2**20
TOP_ROWS = 1_000_000
PLOT_CELLS = 25_000_000
# Products of prices and quantities below this cannot overflow.
MAGNITUDE = 1e100
