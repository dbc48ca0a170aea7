"""Every optional axis, and a model, changes the answer of every entry point or is refused by name.

The axes, the functions and the commands come from gridclear's own tables, so that a new one fails
here until it is supported.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridclear
from gridclear import Grid, InputError
from gridclear.cli.main import main
from gridclear.cli.model_flags import flag_of
from gridclear.cli.parser import _COMMANDS
from gridclear.explorer.tables import advice_table
from gridclear.model.axes import AXES, BEHAVIOUR_AXES
from gridclear.plotting.slices import solve_cell
from gridclear.store.opening import as_view
from tests import models

pytestmark = pytest.mark.slow

CASE = {"p1": 0.5, "p2": 0.3, "alpha": 0.7, "capacity": 0.62}
MARKET = {"alpha": 0.0, "capacity": 0.62}
MODEL = {"model": models.waiting_cost, "parameters": {"cost": 0.05}}
MODEL_FLAGS = [f"--model={models.__file__}:waiting_cost", "--parameter=cost=0.05"]


def value_of(axis):
    """Return a value of an axis that is some way from its default."""
    default = AXES[axis].default
    return default + (0.45 if default == AXES[axis].domain.lowest else -0.45)


def exported(options):
    gridclear.export(Grid(**CASE, **options), "x.csv", variables="revenue_opt", overwrite=True)
    return pd.read_csv("x.csv").revenue_opt


def stored(options):
    gridclear.sweep(Grid(**CASE, **options), "x.zarr", overwrite=True)
    return gridclear.open_cube("x.zarr").revenue_opt


def explored(options):
    view = as_view(Grid(**CASE, **options))
    table = advice_table(view, solve_cell(view)).partition("<table")[2]
    return np.nan_to_num(pd.to_numeric(re.findall(r">([^<>]+)</td>", table), errors="coerce"))


# Each returns numbers that depend on the customers and the market.
FUNCTIONS = {
    "advise": lambda o: gridclear.advise(Grid(**CASE, **o)).revenue_max,
    "advise_products": lambda o: gridclear.advise_products(pd.DataFrame([CASE]), **o).revenue_max,
    "describe": lambda o: gridclear.describe(Grid(**CASE, **o), "revenue_opt").value_mean,
    "equilibria": lambda o: gridclear.equilibria(**CASE, beta=0.3, **o).revenue,
    "export": exported,
    "gap_stats": lambda o: gridclear.gap_stats(Grid(**CASE, **o)).gap_max,
    "open_cube": stored,
    "optimal_prices": lambda o: gridclear.optimal_prices(**MARKET, **o).revenue_opt,
    "plot": lambda o: max(
        np.nanmax(line.get_ydata())
        for line in gridclear.plot(Grid(**CASE, **o), x="theta").axes[0].lines
        if len(line.get_ydata()) > 2 and np.isnan(line.get_ydata()).any()
    ),
    "query": lambda o: gridclear.query(Grid(**CASE, **o)).revenue_opt,
    "solve": lambda o: gridclear.solve(**CASE, **o).revenue_opt,
    "sweep": lambda o: gridclear.sweep(Grid(**CASE, **o)).revenue_opt,
    "worst_case": lambda o: gridclear.worst_case(Grid(**CASE, **o), "naive").gap,
    "a release": lambda o: gridclear.solve(**CASE, **o, release=0.1).revenue_release,
    "pi": lambda o: gridclear.sweep(Grid(**CASE, **o, theta=0.5)).pi,
    "surplus": lambda o: gridclear.describe(Grid(**CASE, **o), "surplus_strategic_opt").value_mean,
    "gap_pricing": lambda o: (
        gridclear.query(Grid(**CASE, **o), variables="gap_pricing").gap_pricing
    ),
    "the explorer": explored,
}
FLAGS = " ".join(f"--{name}={value}" for name, value in CASE.items())
COMMANDS = {
    "advise": f"advise {FLAGS} --show=revenue_max",
    "advise --cases": "advise --cases=list.csv --show=revenue_max",
    "describe": f"describe {FLAGS} revenue_opt --show=value_mean",
    "prices": "prices --alpha=0 --capacity=0.62 --show=revenue_opt",
    "prices --cases": "prices --cases=list.csv --show=revenue_opt",
    "query": f"query {FLAGS} --show=revenue_opt",
    "solve": f"solve {FLAGS} --show=revenue_opt",
    "solve --cases": "solve --cases=list.csv --show=revenue_opt",
    "solve --release": f"solve {FLAGS} --release=0.1 --show=revenue_release",
    "stats": f"stats {FLAGS} --show=gap_max",
    "stats --refine": f"stats {FLAGS} --refine --show=refined_gap",
    "sweep": f"sweep {FLAGS} -o x.zarr --overwrite",
    "export": f"export {FLAGS} x.nc --overwrite",
    "plot": f"plot {FLAGS} --x=theta -o x.png",
}
# These take no axis. `explore` is covered through its panel, above.
UNAFFECTED = {"backtest", "fit_demand", "reproduce_paper", "select"}
UNAFFECTED |= {"bench", "compile", "explore", "fit", "info", "paper", "verify"}


def test_every_entry_point_is_walked():
    functions = {name for name in gridclear.__all__ if inspect.isfunction(getattr(gridclear, name))}
    assert functions - FUNCTIONS.keys() <= UNAFFECTED
    assert set(_COMMANDS) - COMMANDS.keys() <= UNAFFECTED
    optional = {name for name, axis in AXES.items() if axis.is_optional}
    assert optional == {*BEHAVIOUR_AXES, "demand", "theta"}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("axis", [*BEHAVIOUR_AXES, "demand", "model"])
def test_a_function(name, axis, cli):
    special = {"model": MODEL, "demand": {"demand": ["exponential"]}}
    plain = np.ravel(FUNCTIONS[name]({}))
    try:
        changed = np.ravel(FUNCTIONS[name](special.get(axis) or {axis: value_of(axis)}))
    except InputError as error:
        refusal = str(error)
    else:
        assert not np.allclose(changed.astype(float), plain.astype(float), rtol=1e-6, atol=0)
        return
    assert re.search(f"does not support (a )?{axis}", refusal)


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize("axis", [*BEHAVIOUR_AXES, "demand", "model"])
def test_a_command(name, axis, cli, capsys):
    case = MARKET if name.startswith("prices") else CASE

    def answer(*flags, row=case):
        pd.DataFrame([row]).to_csv("list.csv", index=False)
        words = COMMANDS[name].split()
        status = main([*words, *flags])
        out, err = capsys.readouterr()
        if status:
            assert re.search(f"does not support (a |--)?{axis}", err), err
            return None
        if name in ("sweep", "export"):
            return gridclear.query("x.zarr" if name == "sweep" else "x.nc").revenue_opt.item()
        return Path("x.png").read_bytes() if name == "plot" else out

    value = "exponential" if axis == "demand" else axis != "model" and value_of(axis)
    plain = answer()
    assert plain
    assert answer(*MODEL_FLAGS if axis == "model" else [f"{flag_of(axis)}={value}"]) != plain
    if "--cases" in name and axis != "model":
        assert answer(row=case | {axis: value}) != plain
