"""Clearance sales with strategic customers, solved over very large grids.

The model is that of D. Zhang and W. L. Cooper, "Managing Clearance Sales in the Presence of
Strategic Customers", Production and Operations Management 17(4), 2008, 416–431. Start with `Grid`,
and pass it to `sweep`, `gap_stats`, `query`, `plot` or `advise`.

The names in `__all__` are the public interface; the modules behind them are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridclear.errors import CubeError, InputError, InputWarning

if TYPE_CHECKING:
    from gridclear.advice.advising import advise
    from gridclear.analysis.exporting import export
    from gridclear.analysis.gaps import gap_stats
    from gridclear.analysis.queries import query
    from gridclear.analysis.worst import worst_case
    from gridclear.cases.equilibrium import equilibria
    from gridclear.cases.pricing import optimal_prices
    from gridclear.cases.solving import solve
    from gridclear.demand.curve import Demand
    from gridclear.model.grid import Grid
    from gridclear.model.selection import select
    from gridclear.plotting.plots import plot
    from gridclear.store.opening import open_cube
    from gridclear.store.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "CubeError",
    "Demand",
    "Grid",
    "InputError",
    "InputWarning",
    "advise",
    "equilibria",
    "export",
    "gap_stats",
    "open_cube",
    "optimal_prices",
    "plot",
    "query",
    "select",
    "solve",
    "sweep",
    "worst_case",
]

# These are loaded on first use, so that `gridclear --help` does not import the numerical stack.
_MODULES = {
    "Demand": "demand.curve",
    "Grid": "model.grid",
    "advise": "advice.advising",
    "equilibria": "cases.equilibrium",
    "export": "analysis.exporting",
    "gap_stats": "analysis.gaps",
    "open_cube": "store.opening",
    "optimal_prices": "cases.pricing",
    "plot": "plotting.plots",
    "query": "analysis.queries",
    "select": "model.selection",
    "solve": "cases.solving",
    "sweep": "store.sweeping",
    "worst_case": "analysis.worst",
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module on first use."""
    if name not in _MODULES:
        raise AttributeError(f"module 'gridclear' has no attribute {name!r}")
    return getattr(import_module(f"gridclear.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
