"""The engine's one import of the seller's tools, for curves that come from data.

Import this only inside the function that needs it, so that a sweep never loads the readers.
"""

from gridclear.retail.estimation.demand_table import DemandTable
from gridclear.retail.estimation.from_data import from_offers, from_sales, from_valuations

__all__ = ["DemandTable", "from_offers", "from_sales", "from_valuations"]
