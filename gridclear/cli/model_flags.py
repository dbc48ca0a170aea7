"""The flags that describe the model: its axes and its demand curve.

The numerical modules are imported inside functions, so that `--help` starts quickly.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from gridclear.cli.table_flags import add_table_flags, read_options
from gridclear.errors import InputError, warn
from gridclear.model.axes import AXES, NUMERIC_AXES
from gridclear.model.demand.read_options import DEFAULT_OPTIONS

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from gridclear.grids.grid import Grid
    from gridclear.model.demand.collection import Demands

AXIS_FORMS = """\
An axis is a value (0.5), a list (0.2,0.5,inf), a range with a step (0.05:0.95:0.05)
or a range with a count (0:1:n=101)."""
PAPER_GRID = "--p1 0.05:0.95:0.05 --p2 0.05:0.9:0.05 --alpha 0.2,0.5,0.8 --capacity 0.1:1:0.1"


def flag_of(name: str) -> str:
    """Return the flag for a name, such as --risk-aversion for risk_aversion."""
    return "--" + name.replace("_", "-")


def add_model_flags(parser: ArgumentParser, metavar: str, without: Iterable[str] = ()) -> None:
    """Add a flag for each axis except those in `without`, and the flags for demand and tables."""
    add = parser.add_argument_group("the model").add_argument
    for name in (name for name in NUMERIC_AXES if name not in without):
        axis = AXES[name]
        flags = [flag_of(word) for word in (name, *axis.aliases) if word.isascii()]
        default = "" if axis.default is None else f" (default: {axis.default:g})"
        add(*flags, metavar=metavar, help=axis.long_name + default)
    add(
        "--demand",
        action="append",
        metavar="CURVE",
        help="linear (default), exponential:a=500,b=0.02, normal:mean=50,sd=10, "
        "logistic:mean=,scale=, lognormal:median=,sigma=, or a table's file. Repeat it, "
        "or give a range such as linear:b=1:2:0.5, for an axis of curves",
    )
    add_function_flag(
        add, "customers of your own: a gridclear.Model in a Python file, which is run"
    )
    add("--parameter", action="append", metavar=f"NAME={metavar}", help="a parameter of --model")
    add_table_flags(parser)


def add_function_flag(add_argument: Callable[..., object], text: str) -> None:
    """Add --model, with `text` as its help."""
    add_argument("--model", metavar="FILE.py:NAME", help=text)


def function_flags(args: Namespace) -> dict[str, Any]:
    """Return the arguments `model` and `parameters` that the flags give. This runs the file."""
    parameters: dict[str, str] = {}
    for item in vars(args).get("parameter") or ():
        name, has_values, values = (part.strip() for part in item.partition("="))
        if not has_values:
            raise InputError(f"Cannot read --parameter {item}. Write it like --parameter cost=0.1.")
        if name in parameters:
            raise InputError(f"--parameter gives {name} twice. List its values: {name}=0.1,0.2.")
        parameters[name] = values
    found: dict[str, Any] = {"parameters": parameters} if parameters else {}
    if args.model is not None:
        from gridclear.cli.model_files import load_model

        found["model"] = load_model(args.model)
    args.own_axes = tuple(parameters)
    return found


def axis_flags(args: Namespace) -> dict[str, str]:
    """Return the text of each numeric axis that was given as a flag."""
    return {name: text for name in NUMERIC_AXES if (text := vars(args).get(name)) is not None}


def demand_flag(args: Namespace) -> str | list[str] | None:
    """Return the text of one curve, a list of several, or None if --demand was not given."""
    return args.demand[0] if args.demand and len(args.demand) == 1 else args.demand


def grid_flags(args: Namespace) -> dict[str, Any]:
    """Return the flags that were given, under their keys in a spec."""
    flags = axis_flags(args) | {"demand": demand_flag(args)} | vars(read_options(args))
    given = {key: value for key, value in flags.items() if value != vars(DEFAULT_OPTIONS).get(key)}
    return given | function_flags(args)


def grid_from(spec: str | None, flags: dict[str, Any]) -> "Grid":
    """Return the grid that a spec and the `grid_flags` describe. The flags override the spec."""
    from gridclear.grids.grid import Grid
    from gridclear.grids.spec import grid_arguments

    grid = Grid(**grid_arguments(spec, flags))
    warn_if_nobody_buys(grid.demand, grid.axes["p2"][0])
    return grid


def demand_from(args: Namespace, capacity: "ArrayLike", *, sets_prices: bool = False) -> "Demands":
    """Return the curves that the flags name, with a warning if the stock dwarfs their market."""
    from gridclear.model.demand.collection import as_demands, texts_of
    from gridclear.model.demand.parsing import warn_if_unsized

    text = demand_flag(args) or "linear"
    curve = as_demands(text, read_options(args))
    warn_if_unsized(texts_of(text), capacity, sets_prices=sets_prices)
    return curve


def warn_if_nobody_buys(demand: "Demands", lowest_price: float) -> None:
    """Warn if a curve has no buyers at the lowest price, as the default has at real prices."""
    from gridclear.model.demand.collection import by_label, has_no_buyers

    for curve in by_label(demand).values():
        if has_no_buyers(curve, lowest_price):
            warn(
                f"Under {curve} next to nobody buys at {lowest_price:g}, the lowest price. Give "
                "your own curve, such as --demand linear:a=2000,b=10."
            )
            return
