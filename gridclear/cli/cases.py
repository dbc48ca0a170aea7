"""The commands that work case by case: solve and prices."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridclear import limits
from gridclear.analysis.products import solve_table
from gridclear.cli import shared
from gridclear.engine import cases as engine
from gridclear.engine.pricing import optimal_prices
from gridclear.errors import InputError
from gridclear.model.axes import make_axis
from gridclear.model.demand import Demand
from gridclear.model.demand_text import as_demand, warn_if_unsized
from gridclear.tables.writing import Columns, with_regime_names
from gridclear.values import check_markdown, single
from gridclear.variables import AXES, CELL_DIMS


def solve(args: Namespace) -> None:
    flags = {dim: getattr(args, dim) for dim in CELL_DIMS if getattr(args, dim) is not None}
    given = {dim: _one_number(dim, text) for dim, text in flags.items()}
    if args.cases is not None:
        if args.theta is not None:
            raise InputError("--theta applies to one case, not to --cases. Drop one of them.")
        demand, reading = args.demand or "linear", shared.reading_flags(args)
        shared.print_rows([solve_table(Path(args.cases), given, demand, args.fit, **reading)], args)
        return
    if missing := [f"--{dim}" for dim in CELL_DIMS[:3] if dim not in given]:
        raise InputError(f"The case lacks {', '.join(missing)}. Add that, or give --cases TABLE.")
    check_markdown(given["p1"], given["p2"])
    curve = _demand(args, given.get("capacity", math.inf), sets_prices=False)
    shared.warn_if_nobody_buys(curve, given["p2"])
    solved = engine.solve(demand=curve, theta=args.theta, **given)
    shared.print_columns(_rows(solved), args)


def prices(args: Namespace) -> None:
    if args.alpha is None:
        raise InputError("The share of myopic customers is missing. Add --alpha 0.5, say.")
    specs = {"alpha": args.alpha, "capacity": "inf" if args.capacity is None else args.capacity}
    alpha, capacity = (xr.DataArray(make_axis(dim, spec), dims=dim) for dim, spec in specs.items())
    if alpha.size * capacity.size > limits.AXIS_LENGTH:
        raise InputError(
            f"That makes {alpha.size * capacity.size:,} cases, and the limit is "
            f"{limits.AXIS_LENGTH:,}. Use coarser axes."
        )
    curve = _demand(args, capacity.values, sets_prices=True)
    shared.print_columns(_rows(optimal_prices(alpha, capacity, curve)), args)


def _one_number(dim: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise InputError(
            f"--{dim} {text} is not one number. Write it like 0.6 or 1200; for many, use sweep."
        ) from None
    return single(dim, number)


def _demand(args: Namespace, capacity: ArrayLike, *, sets_prices: bool) -> Demand:
    text = args.demand or "linear"
    curve = as_demand(text, args.fit, **shared.reading_flags(args))
    warn_if_unsized(text, capacity, sets_prices=sets_prices)
    return curve


def _rows(dataset: xr.Dataset) -> Columns:
    names = [*(dim for dim in AXES if dim in dataset.coords), *map(str, dataset.data_vars)]
    sizes = dict(dataset.sizes)
    columns = {name: np.ravel(dataset[name].variable.set_dims(sizes)) for name in names}
    return with_regime_names(columns)
