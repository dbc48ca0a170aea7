"""The `Model` class, for customers of the user's own, and the snapshot of one that a job uses."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import update_wrapper
from types import FunctionType
from typing import Any, Self

import cloudpickle

from gridclear import limits
from gridclear.errors import InputError, unknown_name_error
from gridclear.model.closures import plain_function, self_contained
from gridclear.model.variables import is_reserved

MODEL_ATTRIBUTES = ("model", "model_source", "model_parameters")
_FIRST_ARGUMENTS = ("theta", "p1", "p2", "alpha", "demand")


class Model:
    """Customers of your own, as a function that says how many want to buy at each price.

    Use it as a decorator, and give the result as `model` to `Grid`, `solve` or `optimal_prices`.

    Parameters
    ----------
    function : function
        Its first arguments are `theta, p1, p2, alpha, demand`: the chance of being served in the
        clearance that customers expect, the prices, the myopic share, and the demand curve, to call
        at any price. It returns the customers who want to buy at p1, and those who want to at p2.
        Any later arguments are its parameters, and each one that is given becomes an axis. Division
        by zero gives infinity. Numba compiles it for large jobs.

    Examples
    --------
    >>> @gridclear.Model
    ... def inattentive(theta, p1, p2, alpha, demand, aware=1.0):
    ...     threshold = p2 + (p1 - p2) / (1 - theta)
    ...     waiting = aware * (1 - alpha)
    ...     early = (1 - waiting) * demand(p1) + waiting * demand(threshold)
    ...     return early, demand(p2) - early
    >>> solved = gridclear.solve(0.3, 0.1, 0.8, model=inattentive, parameters={"aware": [1, 0.5]})
    >>> solved.theta_opt.values.round(4)
    array([0.2929, 1.    ])
    """

    __name__: str
    _pickled: bytes | None = None  # Only a model that was made from a snapshot has this.

    def __init__(self, function: Callable[..., Any]) -> None:
        plain = plain_function(function)
        if plain is None:
            raise InputError(
                f"A model is a plain function, not {function!r:.60}. Write one with def, and put "
                "@gridclear.Model above it."
            )
        update_wrapper(self, plain, updated=())
        self._function, self._source = plain, getattr(function, "_source", "") or _source_of(plain)
        self._defaults = _parameters_of(plain)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the function as it was written."""
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<Model {self._function.__name__}{inspect.signature(self._function)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._function is other._function

    def __hash__(self) -> int:
        return hash(self._function)

    def __reduce__(self) -> tuple[Any, ...]:
        # The function's name stands for this object, so pickle could not find the function by it.
        return _unpickle_model, (_pickled(self._function), self._source)


def _unpickle_model(pickled: bytes, source: str) -> Model:
    model = Model(cloudpickle.loads(pickled))
    model._source = source
    return model


@dataclass(frozen=True)
class ModelSnapshot:
    """A model as it was when a job began, with the values of the globals that it uses.

    One that comes from a cube's record has only text, which is never run.
    """

    name: str
    source: str
    parameters: tuple[str, ...]  # those that are axes
    pickled: bytes | None = field(default=None, repr=False)

    @classmethod
    def take(cls, model: Model | None, axes: Collection[str]) -> Self | None:
        """Return a model as it is now, for work over these axes."""
        if model is None:
            return None
        parameters = tuple(name for name in model._defaults if name in axes)
        pickled = model._pickled or _pickled(model._function)
        return cls(model.__name__, model._source, parameters, pickled)

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> Self | None:
        """Return what a result's attributes say of its model, or None if it is built in."""
        if "model_source" not in attrs:
            return None
        name, source, parameters = (str(attrs.get(key, "")) for key in MODEL_ATTRIBUTES)
        return cls(name, source, tuple(parameters.split()))

    def as_model(self) -> Model:
        """Return the function as it was, or raise InputError if it is only recorded."""
        if self.pickled is None:
            raise self.absence_error()
        model = _unpickle_model(self.pickled, self.source)
        model._pickled = self.pickled
        return model

    def with_function(self, model: Model) -> Self:
        """Return a recorded model with a user's function, which must have its parameters."""
        parameter_axes(model, dict.fromkeys(self.parameters))
        return replace(self, pickled=model._pickled or _pickled(model._function))

    def absence_error(self) -> InputError:
        """Return the error for work that needs the function of a model that is only recorded."""
        return InputError(
            f"This needs the function of the model {self.name}, and a cube holds only its text. "
            f"Give it with --model FILE.py:{self.name}, or use the Grid, or open_cube(path, "
            f"model={self.name})."
        )


def model_attributes(model: ModelSnapshot | None) -> dict[str, Any]:
    """Return the attributes in which a result records its model, if it is a user's."""
    if model is None:
        return {}
    texts = model.name, model.source, " ".join(model.parameters)
    return dict(zip(MODEL_ATTRIBUTES, texts, strict=True))


def as_model(model: object) -> Model | None:
    """Return a user's `model` argument as a Model. A plain function will do."""
    return model if model is None or isinstance(model, Model) else Model(model)  # type: ignore[arg-type]


def parameter_axes(model: Model | None, parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the given parameters in the function's order. Raise unless they suit the model."""
    if not (parameters is None or hasattr(parameters, "keys")):
        raise InputError(f'parameters is {parameters!r:.60}. Give a dict, as in {{"cost": 0.1}}.')
    given = {} if parameters is None else {name: parameters[name] for name in parameters.keys()}  # noqa: SIM118
    if model is None:
        if given:
            raise InputError(
                f"The parameter {next(iter(given))} belongs to a model, and none is given. Add "
                "model= (--model), or drop it."
            )
        return {}
    name, defaults = model._function.__name__, model._defaults
    for unknown in given.keys() - defaults.keys():
        if not defaults:
            raise InputError(f"The model {name} has no parameters. Drop {unknown}.")
        raise unknown_name_error(f"parameter of {name}:", unknown, defaults)
    for missing in defaults.keys() - given.keys():
        if defaults[missing] is inspect.Parameter.empty:
            raise InputError(
                f"The model {name} needs its parameter {missing}. Give it in parameters= "
                "(--parameter), or give it a default."
            )
    return {key: given[key] for key in defaults if key in given}


def _parameters_of(function: FunctionType) -> dict[str, Any]:
    """Return the default of each parameter of a model's function, or raise if it is unfit."""
    arguments = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    first, later = arguments[: len(_FIRST_ARGUMENTS)], arguments[len(_FIRST_ARGUMENTS) :]
    code = function.__code__
    where = f"The model {function.__name__} (line {code.co_firstlineno} of {code.co_filename})"
    # Other names will do, but ours in other places are surely a mistake.
    is_misplaced = any(
        given.name != wanted
        and (given.name in _FIRST_ARGUMENTS or given.default is not given.empty)
        for given, wanted in zip(first, _FIRST_ARGUMENTS, strict=False)
    )
    is_variadic = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    if is_misplaced or is_variadic or code.co_argcount < len(_FIRST_ARGUMENTS):
        raise InputError(
            f"{where} takes ({', '.join(map(str, arguments))}). Its arguments must be "
            f"{', '.join(_FIRST_ARGUMENTS)}, and then any parameters by name."
        )
    if len(later) > limits.MODEL_PARAMETERS:
        raise InputError(
            f"{where} has more than {limits.MODEL_PARAMETERS} parameters. Make some globals."
        )
    names = [argument.name.casefold() for argument in later]  # Some file systems ignore case.
    for argument, name in zip(later, names, strict=True):
        if is_reserved(name) or names.count(name) > 1:
            raise InputError(
                f"{where} has a parameter {argument.name}, which is already the name of an axis or "
                f"a result. Rename it, say to my_{argument.name.lstrip('_')}."
            )
    return {argument.name: argument.default for argument in later}


def _source_of(function: FunctionType) -> str:
    try:
        return textwrap.dedent(inspect.getsource(function))
    except (OSError, SyntaxError):
        return f"# The source of {function.__name__} was not available.\n"


def _pickled(function: FunctionType) -> bytes:
    """Return a function with all that it uses, so that any process can run it as it is now."""
    try:
        return cloudpickle.dumps(self_contained(function))
    except InputError:
        raise
    except Exception as error:  # Each kind of object fails in its own way.
        raise InputError(
            f"The model {function.__name__} uses an object that cannot be copied ({error}). Use "
            "only numbers, tuples, arrays, curves and other such functions."
        ) from error
