"""Reading a *spec*: a TOML file with the arguments of Grid and options for its demand table."""

import os
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from gridclear.errors import InputError, unknown_name_error
from gridclear.io.decoding import read_text
from gridclear.model.axes import AXES, REQUIRED_AXES
from gridclear.model.demand.collection import as_demands, refuse_table_options
from gridclear.model.demand.parsing import is_table_source
from gridclear.model.demand.read_options import ReadOptions
from gridclear.model.variables import canonical_name

_TABLE_KEYS = tuple(field.name for field in fields(ReadOptions))
_KEYS = (*AXES, *_TABLE_KEYS, "confidence", "model", "parameters")


def grid_arguments(
    path: str | os.PathLike[str] | None, overrides: dict[str, Any], *, one_product: bool = False
) -> dict[str, Any]:
    """Return the arguments for Grid from the spec at `path`, if any, updated with `overrides`.

    A demand table is read here, because Grid does not take the options for reading one. A table
    that the spec names is found relative to the spec. `one_product` is passed to `as_demands`.
    """
    spec = {} if path is None else read_spec(Path(path))
    if "model" in spec:
        raise InputError(
            f"{path} names a model, but a spec never names code. Give it as --model FILE.py:NAME, "
            "or as model= in Grid.from_file."
        )
    spec.pop("confidence", None)  # It is for the advise command, and is no part of a grid.
    overrides = _checked_keys(overrides, "the arguments")
    folder = Path() if path is None or "demand" in overrides else Path(path).parent
    if "demand" in overrides:
        # The spec's table options describe the table that is being replaced.
        spec = {key: value for key, value in spec.items() if key not in _TABLE_KEYS}
    arguments = spec | overrides
    for key in spec.keys() & overrides.keys() & {"columns", "parameters"}:
        if isinstance(spec[key], dict) and isinstance(overrides[key], dict):
            arguments[key] = spec[key] | overrides[key]

    if missing := [key for key in REQUIRED_AXES if key not in arguments]:
        remedy = f"Give --{missing[0]} 0.1:0.9:0.1, say"
        if path is not None:
            remedy = f'Add a line such as {missing[0]} = "0.1:0.9:0.1" to {path}'
        raise InputError(f"The grid lacks {', '.join(missing)}. {remedy}.")
    options = {key: arguments.pop(key) for key in _TABLE_KEYS if key in arguments}
    demand = arguments.get("demand", "linear")
    # A named curve stays as text, so that Grid can warn if its market size was left out.
    if isinstance(demand, str) and not is_table_source(demand):
        refuse_table_options(ReadOptions(**options))
        return arguments
    # TOML has no None, so "" or "none" says that no column has a role.
    if isinstance(columns := options.get("columns"), dict):
        options["columns"] = {role: None if h in ("", "none") else h for role, h in columns.items()}
    demands = as_demands(demand, ReadOptions(**options), folder, one_product=one_product)
    return arguments | {"demand": demands}


def read_spec(path: Path) -> dict[str, Any]:
    """Return the keys and values of a spec, whatever its encoding and line endings."""
    text = read_text(path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return _checked_keys(tomllib.loads(text), str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Ranges and names go in straight quotes, as in "
            'p1 = "0:1:0.1", and paths use / rather than \\.'
        ) from None


def _checked_keys(given: dict[str, Any], where: str) -> dict[str, Any]:
    """Return the values under their canonical keys. Raise for an unknown or repeated key."""
    spec: dict[str, Any] = {}
    for written, value in given.items():
        key = canonical_name(written.strip().lower())
        if key not in _KEYS:
            raise unknown_name_error(f"key in {where}:", written, _KEYS)
        if key in spec:
            raise InputError(f"{key} is given twice in {where}, once as {written!r}. Keep one.")
        spec[key] = value
    return spec
