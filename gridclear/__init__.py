"""Clearance sales with strategic customers, solved over very large grids.

The model is that of D. Zhang and W. L. Cooper, "Managing Clearance Sales in the Presence of
Strategic Customers", Production and Operations Management 17(4), 2008, 416–431. Start with `Grid`,
and pass it to `sweep`, `gap_stats`, `query`, `plot` or `advise`.

The names in `__all__` are the public interface; the modules behind them are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridclear.errors import CubeError as CubeError
from gridclear.errors import InputError as InputError
from gridclear.errors import InputWarning as InputWarning

if TYPE_CHECKING:
    from gridclear.analysis.descriptions import describe as describe
    from gridclear.analysis.exporting import export as export
    from gridclear.analysis.gaps import gap_stats as gap_stats
    from gridclear.analysis.queries import query as query
    from gridclear.analysis.worst import worst_case as worst_case
    from gridclear.cases.equilibrium import equilibria as equilibria
    from gridclear.cases.pricing import optimal_prices as optimal_prices
    from gridclear.cases.solving import solve as solve
    from gridclear.grids.grid import Grid as Grid
    from gridclear.grids.selection import select as select
    from gridclear.model.customers import Model as Model
    from gridclear.model.demand.curve import Demand as Demand
    from gridclear.paper.reproducing import reproduce_paper as reproduce_paper
    from gridclear.plotting.plots import plot as plot
    from gridclear.retail.advice.dataset import advise as advise
    from gridclear.retail.estimation.fit_table import backtest as backtest
    from gridclear.retail.estimation.fit_table import fit_demand as fit_demand
    from gridclear.retail.products.list_advice import advise_products as advise_products
    from gridclear.store.opening import open_cube as open_cube
    from gridclear.store.sweeping import sweep as sweep

__version__ = "0.1.0"

# These are loaded on first use, so that `gridclear --help` does not import the numerical stack.
_MODULES = {
    "Demand": "model.demand.curve",
    "Grid": "grids.grid",
    "Model": "model.customers",
    "advise": "retail.advice.dataset",
    "advise_products": "retail.products.list_advice",
    "backtest": "retail.estimation.fit_table",
    "describe": "analysis.descriptions",
    "equilibria": "cases.equilibrium",
    "export": "analysis.exporting",
    "fit_demand": "retail.estimation.fit_table",
    "gap_stats": "analysis.gaps",
    "open_cube": "store.opening",
    "optimal_prices": "cases.pricing",
    "plot": "plotting.plots",
    "query": "analysis.queries",
    "reproduce_paper": "paper.reproducing",
    "select": "grids.selection",
    "solve": "cases.solving",
    "sweep": "store.sweeping",
    "worst_case": "analysis.worst",
}

# Type checkers cannot evaluate what follows, so they go by the `as` imports above.
if not TYPE_CHECKING:
    __all__ = ["CubeError", "InputError", "InputWarning", *_MODULES]

    def __getattr__(name: str) -> object:
        """Import a public name from its module on first use."""
        if name not in _MODULES:
            raise AttributeError(f"module 'gridclear' has no attribute {name!r}")
        return getattr(import_module(f"gridclear.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted([*__all__, "__version__"])
